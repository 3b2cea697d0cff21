"""Channels that are logged at a lower rate than the rows, or on change."""

import numpy as np

from .._numerics.arrays import Array
from .._numerics.missing import held_for

#: A slow channel is logged at one interval, give or take a quarter, this often.
_REGULAR = 0.8


def held(values: Array, on_change: bool = False) -> Array:
    """Return `values` (T, c), with each slow column's last value in the rows between.

    A regular one is held for less than two intervals. One that is logged `on_change` is held on.
    """
    sparse = np.flatnonzero(np.isnan(values).mean(axis=0) > 0.4)
    values = values.copy() if len(sparse) else values
    for k in sparse.tolist():
        known = np.flatnonzero(~np.isnan(values[:, k]))
        gaps = np.diff(known)
        if not len(gaps) or (usual := np.median(gaps)) < 2:
            continue
        regular = len(gaps) > 2 and np.mean(np.abs(gaps - usual) <= usual // 4) >= _REGULAR
        changes = on_change and np.mean(np.diff(values[known, k]) != 0) > _REGULAR
        if regular or changes:
            values[:, [k]] = held_for(values[:, [k]], np.inf if changes else np.ceil(2 * usual) - 1)
    return values
