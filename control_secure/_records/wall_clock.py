"""The dates of a log's rows as its own clock shows them, for rows that were lost too."""

import re
import warnings
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .._numerics.arrays import Array, Mask
from .dates import in_full

_ZONE = r"(?<=\d)\s*(Z|UTC|GMT|[A-Z]{1,3}[SDE]T|[-+]\d\d:?\d\d)$"


def wall_clock(stamps: Any, t: Array, dayfirst: bool | None) -> tuple[pd.DatetimeIndex, bool]:
    """Return the dates that `stamps` spell, without their zone, and whether the day comes first.

    Of the two orders, it is the one that goes with the times `t`, which are in seconds.
    """
    text = pd.Series(in_full(stamps), dtype=object).str.strip()
    if re.search(r":.*" + _ZONE, text[0]):
        text = text.str.replace(_ZONE, "", regex=True)
    found, elapsed = [], pd.to_timedelta(t - t[0], "s")
    orders = (
        [False] if re.match(r"\d{4}", text[0]) else ["." in text[0][:6], "." not in text[0][:6]]
    )
    for order in orders if dayfirst is None or len(orders) == 1 else [dayfirst]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.DatetimeIndex(pd.to_datetime(text, dayfirst=order, errors="coerce"))
        starts = dates - elapsed
        start = starts.dropna()[:1].append(pd.DatetimeIndex([pd.Timestamp(0)]))[0]
        # Only summer time moves the clock against the time that has passed.
        sound = np.asarray(abs(starts - start) < timedelta(hours=2))
        found.append((np.sum(sound), dates.where(sound, start + elapsed), order))
    return max(found, key=lambda each: each[0])[1:]


def dates_after(stamps: Any, seconds: Array, dayfirst: bool | None) -> tuple[Any, Mask]:
    """Return the dates so many `seconds` after some stamps, and which have the stamps' own form.

    The others are written as the stamp plus the time since, as in ``'04/07/16 23 + 1:00:00'``.
    """
    given, later = pd.Series(stamps, dtype=object), pd.to_timedelta(seconds.round(6), "s")
    which, distinct = pd.factorize(given)
    parts = pd.Series(distinct).str.extract(rf"(?s)^(.*?:.*?)({_ZONE})")
    bare, zone = parts[0].fillna(pd.Series(distinct)), parts[1].fillna("").to_numpy(object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # pandas recognises a 12-hour clock only in the morning.
        first = bare[0].replace("PM", "AM")
        form = guess_datetime_format(first, bool(dayfirst) and not re.match(r"\d{4}", first))
    form = form or "%H:%M:%S" + ".%f" * ("." in bare[0])

    def spelled(dates: Any) -> Any:
        text = dates.strftime(form)
        return (text.str[: len(bare[0])] if form.endswith("%f") else text).to_numpy(object)

    known = pd.DatetimeIndex(pd.to_datetime(bare, format=form, errors="coerce"))
    sure = (spelled(known) == bare.to_numpy(object))[which]
    if dayfirst is None and not form.startswith(("%Y", "%H")):
        # Only within one day does it not matter whether the day or the month comes first.
        sure &= (known[which] + later).normalize() == known[which].normalize()
    dates = np.empty(len(given), object)
    dates[sure] = spelled((known[which] + later)[sure]) + zone[which[sure]]
    dates[~sure] = given[~sure] + [f" + {gap}" for gap in later[~sure].to_pytimedelta()]
    return dates, sure
