"""Dates and times of day, as seconds."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._numerics.arrays import Array

_DATE = r"(\d{1,4})[./-]\s?(\d{1,2})[./-]\s?(\d{1,4})"
_CLOCK = r"(\d{1,3})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?\s*([AaPp][Mm])?\s*(Z|[A-Z]{3,4})?"
_STAMP = re.compile(rf"(?:{_DATE}(?:[ T,_]+|$))?(?:{_CLOCK}\s*(?:([-+]\d\d?):?(\d\d)?)?)?")
_CLOCK_FIRST = r"(\d\d?:[\d:.,]+(?: ?[AaPp][Mm])?)[ ,]+(\d{1,4}[./-]\d{1,2}[./-]\d{1,4})$"
_DAY = r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_COMPACT = rf"{_DAY}[T_ ]?([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)?$"
_NO_YEAR = r"(\d\d?)([./-])(\d\d?)\.?\s+(?=\d\d?:)"
#: A spreadsheet counts days from here, and its counts for the years 1954 to 2119 lie between these.
_EPOCH, _SERIALS = pd.Timestamp("1899-12-30"), (20_000, 80_000)
#: The seconds between a logger's rows. Others, such as 3 hours, are likelier a rate: 8 in a second.
_INTERVALS = np.outer([1, 60], [1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60])
#: The end of a name that states another unit of time than days.
_IN_UNITS = r"(?i)[\W_]([mu\u00b5n]?s|m?sec(ond)?s?|min(ute)?s?|h|hours?)\W*$|^sec(ond)?s?\b"
#: Minutes and seconds, which a fraction tells from hours and minutes.
_MINUTES = r"\d\d?:\d\d[.,]\d+"
#: Hours east of UTC. Any other zone is accepted as long as it does not change.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {f"{a}{b}T": i - 8 + k for i, a in enumerate("PMCE") for k, b in enumerate("SD")}


def is_date(cell: str) -> bool:
    """Tell whether text looks like a date or a time of day."""
    return bool(re.search(rf"^{_DATE}|^{_COMPACT}|\d:\d\d|^\d\d?[ -][A-Za-z]{{3,9}}[ -]\d\d", cell))


def could_be_days(numbers: Array) -> bool:
    """Tell whether some times all lie where a spreadsheet's counts of days do."""
    known = numbers[~np.isnan(numbers)]
    return bool(len(known) > 1 and _SERIALS[0] < known.min() <= known.max() < _SERIALS[1])


def dates_of_numbers(name: str, numbers: Array) -> Any:
    """Return as dates a column of times such as 20240313, or of a spreadsheet's days; or None.

    Days are known by the column's name, or by a step that loggers use and that is no round number.
    """
    known = numbers[~np.isnan(numbers)]
    if re.search(_IN_UNITS, name):
        return None
    if could_be_days(known):
        steps = np.abs(np.diff(known))
        step = float(steps[np.abs(steps - np.median(steps)) <= np.median(steps) / 2].mean() or 1)
        usual = np.any(np.abs(86400 * step / _INTERVALS - 1) < 2e-3)
        plain = abs(float(f"{step:.2g}") / step - 1) < 2e-3
        if re.search(r"(?i)dat[eu]", name) or (usual and not plain):
            return serial_dates(numbers, 86400 * step > 0.99)
    if len(known) and all(re.fullmatch(_DAY, f"{x:.15g}") for x in (*known[:50], known[-1])):
        return np.array(
            [re.sub(_DAY, r"\1-\2-\3", f"{x:.0f}") * (x == x) for x in numbers.tolist()], object
        )
    return None


def serial_dates(days: Array, whole_seconds: bool) -> Any:
    """Return a spreadsheet's days as dates."""
    dates = (_EPOCH + pd.to_timedelta(days, "D")).round("s" if whole_seconds else "ms")
    return np.where(dates.isna(), "", dates.astype(str).to_numpy(object))


def in_full(stamps: Any) -> Any:
    """Return stamps such as 20240313100000 with separators, and give those without a year one."""
    if re.match(_COMPACT, stamps[0].strip()):
        return [re.sub(_COMPACT, r"\1-\2-\3 \4:\5:\6", x.strip()).rstrip(":") for x in stamps]
    if not re.match(_NO_YEAR, stamps[0].strip()):
        return stamps
    year = 2000 if any(re.match(r"\s*(0?2\D29|29\D0?2)\D", stamp) for stamp in stamps) else 2001
    return [re.sub(_NO_YEAR, rf"\1\2\3\g<2>{year} ", x.strip(), count=1) for x in stamps]


def seconds(stamps: Any, dayfirst: bool | None) -> Array:
    """Return the seconds from the first of `stamps` to each, all read in one way."""
    if (full := in_full(stamps)) is not stamps:
        year = 86400.0 * (365 + ("2000 " in full[0]))
        elapsed = seconds(full, dayfirst)
        return np.unwrap(elapsed, period=year) if ":" in stamps[0] else elapsed
    if re.match(r"\d{4}-?\d\d-?\d\d", stamps[0]) and not dayfirst:
        try:
            return _elapsed(pa.array(stamps, pa.string()).cast(pa.timestamp("ns")).to_pandas())
        except pa.ArrowException:
            pass
        try:
            times = pd.to_datetime(pd.Series(stamps), format="ISO8601", utc=True)
            if times.notna().all():
                return _elapsed(times)
        except ValueError:
            pass
    stamps = [stamp.strip() for stamp in stamps]
    if re.fullmatch(_MINUTES, stamps[0]):
        stamps = [
            f"0:{stamp.zfill(len(stamp) + 2 - stamp.find(':'))}"
            if re.fullmatch(_MINUTES, stamp)
            else stamp
            for stamp in stamps
        ]
        return np.asarray(np.unwrap(seconds(stamps, dayfirst), period=3600.0))
    if re.fullmatch(_CLOCK_FIRST, stamps[0]):
        stamps = [re.sub(_CLOCK_FIRST, r"\2 \1", stamp) for stamp in stamps]
    if not _STAMP.fullmatch(stamps[0]):
        return _spelled_out(stamps)
    dates: dict[tuple[str, ...], int] = {}
    which, clock, unknown = np.empty(len(stamps), dtype=int), np.empty(len(stamps)), set()
    for row, stamp in enumerate(stamps):
        if not (found := _STAMP.fullmatch(stamp)):
            raise ValueError(f"the time {stamp!r} in data row {row + 1} is no date; correct it")
        *date, hour, minute, second, half, zone, east, part = found.groups("")
        hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
        shift = _ZONES.get(zone, 0) + int(east or 0) + int(east[:1] + (part or "0")) / 60
        if zone not in _ZONES:
            unknown.add(zone)
        which[row] = dates.setdefault(tuple(date), len(dates))
        clock[row] = 3600 * (hours - shift) + 60 * int(minute or 0)
        clock[row] += float(second.replace(",", ".") or 0)
    if len(unknown - {""}) > 1:
        raise ValueError(
            f"the time zones {sorted(unknown)} are unknown; write offsets such as +02:00"
        )
    if not any(next(iter(dates))):
        return np.asarray(np.unwrap(clock, period=86400.0) - clock[0])
    readings = [
        86400 * days[which] + (clock - clock[0]) for days in _calendars(list(dates), dayfirst)
    ]
    # The wrong reading of day and month makes the clock leap.
    leaps = [np.abs(np.diff(t, 2)).sum() for t in readings]
    best, *rivals = (t for t, own in zip(readings, leaps, strict=True) if own == min(leaps))
    if not all(np.array_equal(best, other) for other in rivals):
        raise ValueError(
            f"dates such as {stamps[0]!r} could have the day or the month first; "
            "say which with dayfirst"
        )
    return np.asarray(best)


def _calendars(dates: list[tuple[str, ...]], dayfirst: bool | None) -> list[Array]:
    """Return the days since the first date, for each order of the fields that is possible."""
    orders = {True: ["%d %m {}"], False: ["%m %d {}"], None: ["%d %m {}", "%m %d {}"]}[dayfirst]
    if not all(map(all, dates)):
        raise ValueError("some times have a date and some have none; give each its date")
    if len(dates[0][0]) == 4:
        orders = ["%Y %m %d"]
    elif len(dates[0][2]) == 2 and dayfirst is None:
        orders.append("%y %m %d")
    found: list[Array] = []
    for order in orders:
        pattern = order.format("%Y" if len(dates[0][2]) == 4 else "%y")
        days = pd.to_datetime(
            pd.Series([" ".join(d) for d in dates]), format=pattern, errors="coerce"
        )
        if days.notna().all():
            found.append(_elapsed(days) / 86400)
    if not found:
        raise ValueError(f"the dates, which begin with {'-'.join(dates[0])}, fit no calendar order")
    return found


def _spelled_out(stamps: Sequence[str]) -> Array:
    """Read dates with month names, which have only one meaning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Read one by one, dates in figures could each take another order of day and month.
        for pattern in (None, "mixed") if re.search("[A-Za-z]{3}", stamps[0]) else ("ISO8601",):
            times = pd.to_datetime(pd.Series(stamps), format=pattern, errors="coerce", utc=True)
            if times.notna().all():
                return _elapsed(times)
    row = int(np.argmax(times.isna()))
    raise ValueError(
        f"the time {stamps[row]!r} in data row {row + 1} is neither a number nor a date; "
        "correct it, or name another column as time"
    )


def _elapsed(times: "pd.Series") -> Array:
    return np.asarray((times - times.iloc[0]).dt.total_seconds(), dtype=float)
