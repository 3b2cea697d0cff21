"""Periods such as ``2026-03-01 08:00/2026-03-01 17:00``, and the rows of a log that lie in them."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.arrays import Array, Mask
from .wall_clock import wall_clock

_TIME_OF_DAY = r"\d\d?:\d\d(:\d\d)?"
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Period:
    """From `first` to `last`, both included; either may be empty. They are numbers or dates."""

    first: str
    last: str

    def __str__(self) -> str:
        return f"{self.first}/{self.last}"

    def rows(self, t: Array, stamps: Any, dayfirst: bool | None) -> Mask:
        """Return which rows lie in it. Times of day alone stand for every day."""
        bounds = self.first, self.last
        try:
            low, high = float(self.first or "-inf"), float(self.last or "inf")
        except ValueError:
            if stamps is None:
                raise ValueError(
                    f"exclude is {self}, but the log has no dates; give its times as numbers"
                ) from None
        else:
            self._check(low <= high)
            slack = 1e-9 * np.abs(t).max()
            return np.asarray((t >= low - slack) & (t <= high + slack))
        dates, order = wall_clock(stamps, t, dayfirst)
        if all(re.fullmatch(_TIME_OF_DAY, bound) for bound in bounds):
            first, last = (self._date(bound, order, "").time() for bound in bounds)
            after, before = dates.time >= first, dates.time <= last
            return np.asarray(after & before if first <= last else after | before)
        start = self._date(self.first, order, stamps[0]) if self.first else dates.min()
        end = self._date(self.last, order, stamps[0]) if self.last else dates.max()
        # A date alone means the whole of that day.
        end += (_DAY - pd.Timedelta(1, "us")) * int(":" not in self.last)
        self._check(start <= end or not all(bounds))
        return np.asarray((dates >= start) & (dates <= end))

    def _check(self, is_in_order: bool) -> None:
        if not is_in_order:
            raise ValueError(f"exclude is {self}, which ends before it starts")

    def _date(self, bound: str, dayfirst: bool, stamp: str) -> pd.Timestamp:
        """Return a bound on the wall clock of a log that has this `stamp`."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                date = pd.to_datetime(bound, dayfirst=dayfirst and not re.match(r"\d{4}", bound))
                if date.tzinfo and (zone := pd.Timestamp(stamp).tzinfo):
                    date = date.tz_convert(zone)
        except ValueError:
            raise ValueError(
                f"exclude has {bound!r}, which is no date; write it as 2026-03-01 08:00"
            ) from None
        return date.tz_localize(None)


def periods_of(exclude: Any) -> tuple[Period, ...]:
    """Return the periods in ``'START/END'``, in a pair, or in a list of either."""
    if exclude is None:
        return ()
    if isinstance(exclude, str):
        parts = exclude.split("/")
        if len(parts) % 2 or not exclude.strip("/ "):
            raise ValueError(f"exclude is {exclude!r}, but a period is written START/END")
        halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return (Period(*("/".join(half).strip() for half in halves)),)
    if not isinstance(exclude, Iterable):
        raise TypeError(f"exclude takes 'START/END', a pair or a list of them, not {exclude!r}")
    items = list(exclude)
    if len(items) == 2 and all(map(_is_bound, items)):
        return (Period(*("" if item is None else str(item) for item in items)),)
    return tuple(period for item in items for period in periods_of(item))


def _is_bound(item: Any) -> bool:
    if isinstance(item, str):
        return not item.count("/") % 2
    return item is None or isinstance(item, Real | np.datetime64) or hasattr(item, "year")
