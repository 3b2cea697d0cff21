"""Logs in which each reading has its own time, as one column for each tag.

A historian's long format has a row for each tag and time. Other exports give each tag a pair of
columns, its times and its values.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.arrays import Array, Indices, check_size
from .cells import Column, is_quantity, plain_numbers, text
from .columns import Request, assign, is_monotonic, matches
from .dates import is_date
from .qualities import QUALITY, good_rows
from .timing import Times

_KINDS = "tag|point|item|signal|channel|sensor|variable|var|field|node|name|id"
_TAG, _VALUE = (
    rf"(?i)_?({_KINDS})[\W_]*(name|id|path)?",
    r"(?i)(var|tag)?_?(value|val|reading|wert)",
)
_HOUR = 3600.0
#: The pause between two rounds of polling is at least so many times any other.
PAUSE = 1.3

#: The names and the columns of a wide table, the time first, and what was done to get it.
Wide = tuple[list[str], list[Any], str]


def tag_columns(names: list[str]) -> tuple[int, int, list[int]] | None:
    """Return the columns of the tag, the value and any qualities, if the names show them."""
    forms = _TAG, _VALUE, QUALITY
    tags, values, qualities = (
        [k for k, name in enumerate(names) if re.fullmatch(form, name)] for form in forms
    )
    return (tags[0], values[0], qualities) if tags and len(values) == 1 else None


def one_column_for_each_tag(
    names: list[str], cells: list[Any], request: Request, decimal: str, dayfirst: bool | None
) -> Wide | None:
    """Return the wide table, or None unless a column names tags whose rows cover the same time."""
    if not 3 <= len(names) <= 12 or len(cells[0]) < 6:
        return None
    sample = [column[:200] for column in cells]
    clock = assign(names, sample, Request(None, None, request.time)).time
    rest = [k for k in range(len(names)) if k not in clock]
    quality = good_rows({k: cells[k] for k in rest if re.fullmatch(QUALITY, names[k])}, names)
    worded = [
        k
        for k in rest
        if not any(is_quantity(c) or is_date(text(c)) for c in sample[k]) and text(sample[k][0])
    ]
    numeric = [
        k for k in rest if k not in quality and k not in worded and any(map(is_quantity, sample[k]))
    ]
    value = [k for k in numeric if re.fullmatch(_VALUE, names[k])] or numeric
    tags = [k for k in rest if re.fullmatch(_TAG, names[k]) and [k] != value] + [
        k for k in worded if k not in quality
    ]
    if not clock or len(value) != 1 or not tags:
        return None
    times = Times.of([cells[k] for k in clock], decimal, names[clock[0]])
    rows = times.present()
    for tag in tags:
        codes, labels = pd.factorize(pd.Series(cells[tag][rows]).map(_label))
        if 1 < len(labels) <= len(rows) / 3 and "" not in labels:
            at = times.at(rows, dayfirst)
            spans = pd.Series(at).groupby(codes).agg(np.ptp)
            if spans.median() > 0.8 * np.ptp(at):
                break
    else:
        return None
    if any(matches(name, [names[value[0]]]) for name in request.names()):
        return None
    column = Column.of(plain_numbers(cells[value[0]], decimal), decimal)
    column.doubtful = None if len(column.units) > 1 and not column.words else column.doubtful
    values, good = column.checked(names[value[0]], decimal)[rows], np.ones(len(rows), dtype=bool)
    for own in quality.values():
        good &= own[rows]
    first, wide, fate = _pivoted(at, codes, np.where(good, values, np.nan), list(labels), times)
    note = (
        f"One row for each tag and time: {len(labels)} tags in {names[tag]}, with "
        f"{np.sum(~good)} reading(s) of bad quality missing{fate}"
    )
    return ["time", *labels], [times.spelled[rows[first]], *wide], note


def one_time_for_all(
    names: list[str], cells: list[Any], decimal: str, dayfirst: bool | None
) -> Wide | None:
    """Return the wide table, or None unless times and values alternate, and the times differ."""

    def is_time(k: int) -> bool:
        named = re.search(r"(?i)time|zeit|^t\W*\d*$", names[k])
        return is_date(text(cells[k][0])) or bool(named and is_monotonic(cells[k][:200]))

    if len(names) < 4 or len(names) % 2 or not all(map(is_time, range(0, len(names), 2))):
        return None
    if any(map(is_time, range(1, len(names), 2))):
        return None
    if all(pd.Series(cells[0]).map(_label).equals(pd.Series(x).map(_label)) for x in cells[2::2]):
        return None
    times = Times.of([np.concatenate(cells[::2], dtype=object)], decimal, names[0])
    values = [
        Column.of(plain_numbers(own, decimal), decimal).checked(name, decimal)
        for name, own in zip(names[1::2], cells[1::2], strict=True)
    ]
    rows = times.present()
    first, wide, fate = _pivoted(
        times.at(rows, dayfirst), rows // len(cells[0]), np.hstack(values)[rows], names[1::2], times
    )
    note = f"Each channel has its own column of times{fate}"
    return ["time", *names[1::2]], [times.spelled[rows[first]], *wide], note


def _label(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) and cell == cell else text(cell)


def _pivoted(
    at: Array, codes: Any, values: Array, labels: list[str], times: Times
) -> tuple[Indices, list[Array], str]:
    """Return the rows of the busiest tag, and each tag's value in the same round of polling.

    The last is the end of a sentence on any readings that found no place.
    """
    counts = np.bincount(codes, minlength=len(labels))
    check_size("the log", int(counts.max()), 0, len(labels))
    own, at = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1]), at.copy()
    for rows in own if times.numbers is None else ():
        at[rows] = _without_summer_time(at[rows])
    own = [rows[np.argsort(at[rows], kind="stable")] for rows in own]
    busiest = min(np.flatnonzero(counts == counts.max()).tolist(), key=lambda j: at[own[j][0]])
    ticks = at[own[busiest]]
    if not (period := float(np.median(np.diff(ticks)))) > 0:
        raise ValueError(
            "it has one row for each tag and time, but a tag's times repeat; give finer stamps"
        )
    lags = _lags([at[rows] for rows in own], ticks, period)
    columns, unplaced = [], 0
    for label, rows, lag in zip(labels, own, lags - lags[busiest], strict=True):
        shifted = at[rows] - period * lag
        places = np.searchsorted(ticks, shifted - period / 2)
        inside = places < len(ticks)
        inside[inside] = ticks[places[inside]] <= shifted[inside] + period / 2
        placed = len(np.unique(places[inside]))
        if placed < 0.8 * len(np.unique(shifted)):
            raise ValueError(
                f"each reading has its own time, and the clock of {label} does not go with the "
                "others'; export the tags at one period"
            )
        columns.append(np.full(len(ticks), np.nan))
        columns[-1][places[inside]] = values[rows[inside]]
        unplaced += len(rows) - placed
    fate = f", and {unplaced} left out for a time that is repeated or lies between the others'"
    return own[busiest], columns, fate * bool(unplaced)


def _without_summer_time(at: Array) -> Array:
    """Return one tag's times, in the order of the log, with any hour that comes twice undone."""
    steps = np.diff(at)
    usual = float(np.median(steps)) if len(steps) > 2 else 0.0
    back = np.abs(steps - usual + np.sign(usual) * _HOUR) < abs(usual) / 2
    # A row that is only out of place is followed by a step forward again.
    back &= np.abs(np.append(steps[1:], usual)[: len(steps)]) < _HOUR + abs(usual) / 2
    return np.asarray(at + np.sign(usual) * _HOUR * np.append(0, np.cumsum(back))[: len(at)])


def _lags(times: list[Array], ticks: Array, period: float) -> Array:
    """Return how late in a round each tag is polled, in periods.

    A round begins after the longest pause or, where pauses are alike, as the log does.
    """
    since = (at - ticks[np.maximum(np.searchsorted(ticks, at, "right") - 1, 0)] for at in times)
    phases = np.array([np.angle(np.exp(2j * np.pi * x / period).sum()) for x in since]) / 2 / np.pi
    order = np.argsort(phases, kind="stable")
    pauses = np.diff(phases[order], prepend=phases.max() - 1)
    leads = order[PAUSE * pauses >= pauses.max()].tolist()
    lead = min(leads, key=lambda j: times[j].min(initial=np.inf))
    return np.asarray((phases - phases[lead]) % 1)
