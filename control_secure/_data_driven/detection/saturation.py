"""Readings beyond a level at which the healthy sensor saturates.

A linear model follows a saturating sensor badly, so its limits there are wide.
But no driving takes such a sensor past its rail.
"""

from functools import lru_cache

import numpy as np

from ..._core.diagnosis import Finding
from ..._core.gaps import predict
from ..._core.numerics import Array
from .thresholds import Baseline

#: On a rail, this share of the clean readings lies within `_NEAR` deviations of the extreme,
#: and a fifth as many predictions lie beyond it.
_SHARE, _NEAR = 0.1, 0.1
#: So many readings, over twice `_NEAR` past a rail, are no outliers.
_ENOUGH = 8


def past_saturation(baseline: Baseline, y: Array) -> dict[int, Finding]:
    """Return the sensors of a scaled record that read past their rails."""
    low, high = _saturation_levels(baseline)
    room = 2 * _NEAR + baseline.tolerance + baseline.drift
    beyond = (y < low - room) | (y > high + room)
    sensors = np.flatnonzero(beyond.sum(axis=0) >= _ENOUGH).tolist()
    return {j: Finding("other", int(beyond[:, j].argmax()), len(y), 0.0) for j in sensors}


@lru_cache(4)
def _saturation_levels(baseline: Baseline) -> tuple[Array, Array]:
    """Return each sensor's lower and upper rail, infinite where it has none."""
    y, rails = baseline.y, np.full((2, baseline.y.shape[1]), np.inf)
    for side, sign in enumerate((-1, 1)):
        extreme = np.nanmax(sign * y, axis=0)
        crowded = (np.mean(sign * y > extreme - _NEAR, axis=0) > _SHARE) & (extreme > 3 * _NEAR)
        if crowded.any():
            # Inputs can crowd readings too; only a rail stops them short of the prediction.
            kalman = baseline.full().kalman
            predicted = y - predict(kalman, *baseline.full().signals(baseline.u, y))[1]
            crowded &= np.mean(sign * predicted > extreme + _NEAR / 2, axis=0) > _SHARE / 5
        rails[side] = sign * np.where(crowded, extreme, np.inf)
    return rails[0], rails[1]
