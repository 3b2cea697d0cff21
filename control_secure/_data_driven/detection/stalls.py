"""A logger that repeats one whole row, which no model of the plant need contradict."""

import numpy as np

from ..._numerics.arrays import NOISE_FLOOR, Array, Mask, stretches
from ..._stages.events import SHOWN, Event
from .thresholds import Baseline

#: A stall has at least so many repeats, and so many times the most in the clean record.
_FEWEST, _LONGER = 24, 3


def least_repeats(baseline: Baseline, steps: Array, is_suspect: bool = False) -> float:
    """Return how often a row has to be repeated to be a stall, given the scaled rounding `steps`.

    It takes two sensors whose noise shows through their rounding; one alone would be frozen. If
    the clean record `is_suspect` itself, its two longest rests may be stalls.
    """
    noise = np.sqrt(np.diag(baseline.model.R))
    if np.sum(noise > np.maximum(steps / 2, 100 * NOISE_FLOOR)) < 2:
        return np.inf
    rests = sorted(run.stop - run.start for run in stretches(repeats(baseline.u, baseline.y)))
    return max(_FEWEST, _LONGER * max(rests[:-2] if is_suspect else rests, default=0))


def repeats(u: Array, y: Array) -> Mask:
    """Return the rows that equal the row before in all that they have, if that is two readings."""
    same = np.zeros(len(y), dtype=bool)
    same[1:] = np.count_nonzero(y[1:] == y[:-1], axis=1) >= 2
    for data in (u, y):
        rows = np.flatnonzero(same)
        same[rows] = ~np.any((data[rows] < data[rows - 1]) | (data[rows] > data[rows - 1]), axis=1)
    return same


def stalled_rows(u: Array, y: Array, least: float) -> Mask:
    """Return the repeated rows that come in runs of at `least` so many."""
    stalled = np.zeros(len(y), dtype=bool)
    for run in stretches(repeats(u, y)):
        stalled[run] = run.stop - run.start >= least
    return stalled


def stall_event(rows: slice, sensors: int) -> Event:
    """Return the event of some stalled rows, which leaves every sensor undecided."""
    shown, everyone = tuple(range(min(sensors, SHOWN))), frozenset(range(sensors))
    return Event("unknown", rows.start, rows.stop, shown, "stall", everyone)
