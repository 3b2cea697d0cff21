"""The rows of a log in the order of time, one to each period."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.arrays import Array, Indices
from .cells import Column, is_number, plain_numbers, text
from .clock import even_grid
from .dates import could_be_days, dates_of_numbers, is_date, seconds
from .wall_clock import dates_after, wall_clock

_HOUR = 3600.0
#: With fewer rows than this, a step back could be anything.
_FEWEST_FOR_CHANGE = 10
#: So many of the first rows show which way time runs.
_FIRST_ROWS = 100_000


def stamp_of(cells: Sequence[Any]) -> str:
    """Return the parts of a date as one, or nothing if any is lacking."""
    parts = [text(cell).removesuffix(" 00:00:00" * (len(cells) > 1)) for cell in cells]
    return " ".join(parts) if all(parts) else ""


def _taken(cells: Any, rows: Indices) -> Any:
    """Return ``cells[rows]``, without a copy if those are all the rows, in order."""
    return cells if len(rows) == len(cells) and np.all(rows[1:] > rows[:-1]) else cells[rows]


@dataclass(frozen=True)
class Times:
    """Each row's time as the log `spelled` it and, unless that is a date, as `numbers`.

    The dates were made from numbers if the log `counted_days`.
    """

    spelled: Any
    numbers: Array | None
    counted_days: bool = False

    @classmethod
    def of(cls, columns: Sequence[Any], decimal: str, name: str = "") -> "Times":
        """Take one column of times, which has this `name`, or the columns of a date's parts."""
        first = [cell for cell in columns[0][:20] if text(cell)]
        if len(columns) == 1 and any(is_number(cell) and not is_date(text(cell)) for cell in first):
            column = Column.of(plain_numbers(columns[0], decimal), decimal)
            numbers = column.checked(name or "time", decimal)
            if (dates := dates_of_numbers(name, numbers)) is not None:
                return cls(dates, None, could_be_days(numbers))
            return cls(columns[0] if decimal == "." else numbers, numbers)
        if len(columns) == 1 and pd.api.types.infer_dtype(columns[0], skipna=False) == "string":
            return cls(columns[0], None)
        return cls(np.array([stamp_of(row) for row in zip(*columns, strict=True)], object), None)

    def present(self) -> Indices:
        return np.flatnonzero(
            self.spelled != "" if self.numbers is None else ~np.isnan(self.numbers)
        )

    def at(self, rows: Indices, dayfirst: bool | None) -> Array:
        """Return the times of some rows; dates become seconds from the first."""
        dated = self.numbers is None
        times = (
            seconds(_taken(self.spelled, rows), dayfirst) if dated else _taken(self.numbers, rows)
        )
        if not np.all(np.abs(times) < 1e100):
            raise ValueError("the time is infinite, or absurdly large, in some row; correct it")
        return times


@dataclass(frozen=True)
class Clock:
    """Even times `t`, and the `values` at them. `counts` says what became of the other rows.

    `stamps` are the dates of a dated log. `logged` is what to write back as each sample's time,
    or None where a lost row's cannot be spelled. `rows` are the samples' in the log, or -1.
    """

    t: Array
    values: Array
    stamps: Any
    logged: Any
    counts: Counter[str]
    rows: Indices


def on_even_clock(
    times: Times | None, values: Array, dt: float | None, dayfirst: bool | None
) -> Clock:
    """Put rows on an even clock, by their times or, given `dt`, by their order."""
    if times is None or dt is not None:
        rows, counts = np.arange(len(values)), Counter[str]()
        if times is not None and _is_newest_first(times, dayfirst):
            rows = rows[::-1]
        if times is not None and times.numbers is not None:
            steps = np.diff(times.numbers[rows])
            if (
                np.isclose(np.median(steps), dt or 1.0, rtol=0.01, atol=0)
                and np.all(steps >= 0)
                and np.isclose(
                    steps.sum(), np.sum(steps > 0) * (dt or 1.0), rtol=0, atol=(dt or 1.0) / 2
                )
            ):
                rows = rows[np.append(steps > 0, True)]
        counts["repeated time(s), of which the last row counts"] = len(values) - len(rows)
        spelled = None if times is None else times.spelled[rows]
        stamps = spelled if times is not None and times.numbers is None else None
        return Clock(
            (dt or 1.0) * np.arange(len(rows), dtype=float),
            values[rows],
            stamps,
            spelled,
            +counts,
            rows,
        )
    read, timed = np.any(~np.isnan(values), axis=1), times.present()
    rows = timed[read[timed]]
    if len(rows) < max(2, 0.8 * read.sum()):
        raise ValueError(
            f"only {len(rows)} of {len(values)} rows have a time and a reading; at least 2, "
            "and most, must"
        )
    try:
        # Rows without readings are failed samples if they are on the clock, and events if not.
        clock = _gridded(times, timed, values, dayfirst)
        rows = timed
    except ValueError:
        if len(rows) == len(timed):
            raise
        clock = _gridded(times, rows, values, dayfirst)
    clock.counts.update(+Counter({"row(s) without a time or a reading": len(values) - len(rows)}))
    return clock


def _is_newest_first(times: Times, dayfirst: bool | None) -> bool:
    try:
        steps = np.diff(times.at(times.present()[:_FIRST_ROWS], dayfirst))
    except (ValueError, IndexError):
        return False  # To go by rows is also the way out of a clock that cannot be read.
    return bool(np.sum(steps < 0) > 4 * np.sum(steps > 0))


def _gridded(times: Times, rows: Indices, values: Array, dayfirst: bool | None) -> Clock:
    counts = Counter[str]()
    at, dated = times.at(rows, dayfirst), times.numbers is None
    steps = np.diff(at)
    if steps.min() < 0 and (steps.max() <= 0 or np.median(steps) < 0):
        rows, at = rows[::-1], at[::-1]
    rows, at = _rising(times, rows, at, values, counts)
    if len(rows) < 2:
        raise ValueError("there is only one distinct row, and at least 2 are needed")
    t, places = even_grid(at)
    source, counts["lost row(s)"] = np.full(len(t), -1), len(t) - len(rows)
    source[places] = rows
    filled, lost = values.T.take(source, axis=1).T, np.flatnonzero(source < 0)
    logged = stamps = _taken(times.spelled, source)
    if len(lost):
        filled[lost], logged = np.nan, logged.astype(object, copy=False)
        if dated:
            before, some = places[np.searchsorted(places, lost) - 1], places[:: len(rows) // 99 + 1]
            order = wall_clock(logged[some], t[some], dayfirst)[1]
            stamps = logged.copy()
            stamps[lost], spelled = dates_after(logged[before], t[lost] - t[before], order)
            logged[lost] = np.where(spelled, stamps[lost], None)
        else:
            logged[lost] = [f"{time:.15g}" for time in t[lost]]
    return Clock(t - t[0] * dated, filled, stamps if dated else None, logged, +counts, source)


def _rising(
    times: Times, rows: Indices, at: Array, values: Array, counts: Counter[str]
) -> tuple[Indices, Array]:
    """Return some rows and their times `at` in order, with each time once."""
    steps, dated = np.diff(at), times.numbers is None

    def same(first: Indices, second: Indices) -> Any:
        a, b = values[rows[first]], values[rows[second]]
        return np.all((a == b) | (np.isnan(a) & np.isnan(b)), axis=1)

    usual = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0
    # Jitter can put the median step of an hourly log a little above an hour.
    if dated and len(rows) >= _FEWEST_FOR_CHANGE and usual <= 1.05 * _HOUR:
        back = np.flatnonzero(np.abs(steps - usual + _HOUR) < usual / 2)
        # An hour that comes again has other readings at the same times.
        back = back[:100]
        first = np.array([np.abs(at[: k + 1] - at[k + 1]).argmin() for k in back], dtype=np.intp)
        back = back[(np.abs(at[first] - at[back + 1]) < usual / 2) & ~same(first, back + 1)]
        # A row that is only out of place is followed by a step forward again.
        if len(back) <= 1 + np.ptp(at) / (300 * 24 * _HOUR) and not np.any(
            steps[np.minimum(back + 1, len(steps) - 1)] > _HOUR + usual / 2
        ):
            at = at + _HOUR * np.searchsorted(back, np.arange(len(at)))
            counts["change(s) of the clock by an hour"] = len(back)
    if np.any(np.diff(at) < 0):
        order = np.argsort(at, kind="stable")
        counts["row(s) put in the order of time"] = int(np.sum(np.diff(at) < 0))
        rows, at = rows[order], at[order]
    again = np.flatnonzero(np.diff(at) == 0)
    copies = again[same(again, again + 1)] if 2 * len(again) < len(rows) - 1 else again[:0]
    counts["row(s) logged twice"] = len(copies)
    if len(copies):
        rows, at = np.delete(rows, copies), np.delete(at, copies)
        again = np.flatnonzero(np.diff(at) == 0)
    if np.any(apart := np.abs(rows[again + 1] - rows[again]) > 1):
        raise ValueError(
            f"the time {times.spelled[rows[again[apart][0]]]} comes twice with different readings: "
            "the clock was set back, or the file holds several runs or tags; log in UTC, split the "
            "file, or give dt to go by rows"
        )
    if len(again):
        rows, at = _without_repeats(rows, at, usual, counts)
    return rows, at


def _without_repeats(
    rows: Indices, at: Array, usual: float, counts: Counter[str]
) -> tuple[Indices, Array]:
    """Spread rows that share a coarse or a late stamp, and of any others keep the last."""
    first = np.flatnonzero(np.diff(at, prepend=-np.inf) > 0)
    sizes = np.diff(first, append=len(at))
    if len(first) > 3 and np.quantile(sizes[1:-1], 0.1) > 1 and np.ptp(sizes[1:-1]) <= 1:
        period = (at[first[-1]] - at[first[1]]) / (first[-1] - first[1])
        counts["row(s) spread evenly within a stamp that is too coarse"] = len(rows) - len(first)
        return rows, at[first[1]] + period * (np.arange(len(at)) - first[1])
    if 2 * len(first) <= len(rows):
        raise ValueError(
            "most times come more than once: the stamps are too coarse; give dt to go by rows"
        )
    at, steps = at.copy(), np.diff(at, prepend=at[0] - usual, append=at[-1] + usual)
    for start, size in zip(first[sizes > 1].tolist(), sizes[sizes > 1].tolist(), strict=True):
        if steps[start + size] > (size - 0.5) * usual:
            at[start : start + size] += usual * np.arange(size)
        elif steps[start] > (size - 0.5) * usual:
            at[start : start + size] -= usual * np.arange(size)[::-1]
    last = np.append(np.diff(at) > 0, True)
    counts["repeated time(s) moved into the gap beside them"] = int(last.sum()) - len(first)
    counts["repeated time(s), of which the last row counts"] = int(np.sum(~last))
    return rows[last], at[last]
