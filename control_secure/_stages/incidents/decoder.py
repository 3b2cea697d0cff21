"""From a table of log odds to spans and their statuses.

For a level h, the rows s[k] = 1 of a span are those of the path that has the greatest::

    sum s[k] (odds[k] - h)  -  c (the number of times that s changes)

which is Viterbi's for two states. A channel is at fault on the path for the given level, and in
doubt on that for a lower one. To blame an honest sensor costs more than to doubt a false one, so a
sensor's span is a fault only if its mean odds are well above the level.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array, Subset, stretches
from ..score.table import DOUBT, SURE, Table

#: The cost c for a fault, which may be one row long, and that for a doubt or an upset plant.
_EDGE, _LASTING_EDGE = 0.75, 20.0
#: The odds of an upset spread by at most so many rows.
_BLUR = 128
#: While the plant is upset, a sensor is in doubt from log odds this far below the level.
_DOUBT_IN_UPSET = 4.0
#: No span passes through a reading with these log odds.
_BARRIER = -1e3


class Span(NamedTuple):
    """Some `rows` of a `channel`, or of the plant if that is None, and their mean log `odds`.

    The channel `is_blamed`, or else some sensors may be `undecided`.
    """

    channel: int | None
    rows: slice
    odds: float
    is_blamed: bool = False
    undecided: Subset = frozenset()


def decoded(table: Table) -> list[Span]:
    """Return the plant's upsets, the faults and the doubts that are not settled already."""
    upset = table.upset - table.level
    found = [_upset(table, _sharpened(upset, run)) for run in best_runs(upset, _LASTING_EDGE)]
    settled: dict[int, list[slice]] = {}
    for j, rows, _ in table.cells(table.settled):
        settled.setdefault(j, []).append(rows)
    for j in np.flatnonzero(np.fmax.reduce(table.false, axis=1) > table.level - DOUBT).tolist():
        gain = table.false[j] - table.level
        for rows in settled.get(j, ()):
            gain[rows] = _BARRIER
        is_sensor = j >= table.inputs
        faults = [run for run in best_runs(gain, _EDGE) if _mean(gain[run]) > SURE * is_sensor]
        can_doubt, can_blame = j not in table.trusted, j not in table.trusted | table.computed
        own = frozenset([j - table.inputs] * can_doubt)
        spans = [(run, can_blame) for run in faults if is_sensor or can_blame]
        spans += [(run, False) for run in _doubts(gain, faults) if is_sensor and can_doubt]
        found += [
            Span(j, run, _mean(table.false[j, run]), sure, frozenset() if sure else own)
            for run, sure in spans
        ]
    return found if table.most is None else _limited(found, table, table.most)


def _limited(spans: list[Span], table: Table, most: int) -> list[Span]:
    """Blame the likeliest sensors, at `most` so many in a row, and doubt the rest."""
    liars, found = np.zeros(len(table.upset), np.intp), []
    for span in sorted(spans, key=lambda span: -span.odds):
        if span.is_blamed and span.channel is not None and span.channel >= table.inputs:
            if liars[span.rows].max() < most:
                liars[span.rows] += 1
            else:
                own = frozenset([span.channel - table.inputs])
                span = span._replace(is_blamed=False, undecided=own)
        found.append(span)
    return found


def _mean(odds: Array) -> float:
    return -np.inf if np.isnan(odds).all() else float(np.nanmean(odds))


def _sharpened(gain: Array, run: slice) -> slice:
    """Return a run with its blurred edges put at half its mean height."""
    high = np.flatnonzero(gain[run] > _mean(gain[run]) / 2)
    early, late = np.minimum([high[0], run.stop - run.start - 1 - high[-1]], _BLUR).tolist()
    return slice(run.start + early, run.stop - late)


def _upset(table: Table, rows: slice) -> Span:
    means = enumerate(map(_mean, table.false[table.inputs :, rows]))
    doubted = (j for j, odds in means if odds > table.level - _DOUBT_IN_UPSET)
    undecided = frozenset(j for j in doubted if table.inputs + j not in table.trusted)
    return Span(None, rows, _mean(table.upset[rows]), False, undecided)


def _doubts(gain: Array, faults: list[slice]) -> list[slice]:
    """Return the rows in doubt. The odds fade around a fault, which is no doubt of its own."""
    free = np.ones(len(gain), dtype=bool)
    for run in faults:
        free[run] = False
    return [
        slice(run.start + part.start, run.start + part.stop)
        for run in best_runs(gain + DOUBT, _LASTING_EDGE)
        if free[run].mean() > 0.5
        for part in stretches(free[run])
        if not np.isnan(gain[run][part]).all()
    ]


def best_runs(gain: Array, cost: float) -> list[slice]:
    """Return the runs whose `gain`, less the `cost` of each start and stop, sums to the most.

    A run starts and stops where the gain changes sign, so only those rows are tried. NaN is 0.
    """
    total = np.append(0.0, np.cumsum(np.nan_to_num(gain), dtype=float))
    # The best sum so far, and the best less `total` with a run open, each with its linked runs.
    closed: tuple[float, _Runs] = 0.0, None
    opened: tuple[float, int, _Runs] = -np.inf, 0, None
    for run in stretches(gain > 0):
        if (fresh := closed[0] - cost - total[run.start]) > opened[0]:
            opened = fresh, run.start, closed[1]
        if (ended := opened[0] + total[run.stop] - cost) > closed[0]:
            closed = ended, _Link(slice(opened[1], run.stop), opened[2])
    runs, link = [], closed[1]
    while link:
        runs.append(link.run)
        link = link.earlier
    return runs[::-1]


class _Link(NamedTuple):
    run: slice
    earlier: "_Runs"


_Runs = _Link | None
