"""From a table of log odds to spans and their statuses.

For a level h, the rows s[k] = 1 of a span are those of the path that has the greatest::

    sum s[k] (odds[k] - h)  -  c (the number of times that s changes)

which is Viterbi's for two states. A channel is at fault on the path for the given level, and in
doubt on that for a lower one.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, stretches

#: A sensor is in doubt from log odds this far below the level, and the plant is upset from this
#: far above it.
DOUBT, _UPSET = 1.6, 0.0
#: The cost c for a fault, which may be one row long, and that for a doubt or an upset plant.
_EDGE, _LASTING_EDGE = 0.75, 6.0


class Table(NamedTuple):
    """The log odds that each reading is `false` (c, T), and that the plant is `upset` (T,).

    They are NaN where there is no reading.
    """

    false: Array
    upset: Array


class Span(NamedTuple):
    """Some `rows` of a `channel`, or of the plant if that is None, and their mean log `odds`."""

    channel: int | None
    rows: slice
    odds: float
    is_sure: bool = True


def decoded(table: Table, level: float) -> list[Span]:
    """Return the faults, the doubts and the plant's upsets in a table."""

    def spans(channel: int | None, odds: Array, runs: list[slice], is_sure: bool) -> list[Span]:
        return [Span(channel, run, float(np.nanmean(odds[run])), is_sure) for run in runs]

    found = spans(None, table.upset, best_runs(table.upset - level - _UPSET, _LASTING_EDGE), True)
    for j in np.flatnonzero(np.fmax.reduce(table.false, axis=1) > level - DOUBT).tolist():
        odds, free = table.false[j], np.ones(len(table.upset), dtype=bool)
        faults = best_runs(odds - level, _EDGE)
        for run in faults:
            free[run] = False
        # The odds fade around a fault, which is no doubt of its own.
        doubts = [
            slice(run.start + part.start, run.start + part.stop)
            for run in best_runs(odds - level + DOUBT, _LASTING_EDGE)
            if free[run].mean() > 0.5
            for part in stretches(free[run])
            if not np.isnan(odds[run][part]).all()
        ]
        found += spans(j, odds, faults, True) + spans(j, odds, doubts, False)
    return found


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
