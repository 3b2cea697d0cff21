"""Missing readings: which are usual for a slow channel, and which are silence."""

import numpy as np

from .arrays import Array, Mask, long_gaps, run_lengths

#: A channel is silent once it has missed so many rows, and so many of its own intervals.
SILENT_ROWS, _SILENT_INTERVALS = 24, 3
#: An interval is usual if there are at least so many.
_FEWEST_INTERVALS = 3


def usual_interval(column: Array) -> float:
    """Return the median number of rows from one reading to the next; 1 if there are too few."""
    intervals = np.diff(np.flatnonzero(~np.isnan(column)))
    return float(np.median(intervals)) if len(intervals) >= _FEWEST_INTERVALS else 1.0


def silences(data: Array) -> Mask:
    """Return the NaN (T, p) that lie in gaps far longer than their column's usual interval."""
    silent = np.isnan(data)
    for j in np.flatnonzero(silent.any(axis=0)):
        longest = max(SILENT_ROWS, int(_SILENT_INTERVALS * usual_interval(data[:, j])))
        silent[:, j] = long_gaps(data[:, j], min(longest, len(data) // 2))
    return silent


def mostly_silent(data: Array) -> Mask:
    """Return which columns are silent in most rows, and so cannot be judged."""
    return np.asarray(silences(data).mean(axis=0) > 0.5)


def held_for(data: Array, rows: Array | float) -> Array:
    """Return `data` with each column's last value in up to so many `rows` of NaN after it."""
    age = run_lengths(np.isnan(data))
    latest = (np.arange(len(data))[:, None] - age * (age <= rows)).clip(0)
    return np.take_along_axis(data, latest, axis=0)
