"""Slow warming: a steady trend that the clean record shows may have gone on since.

A line is fitted to the means of n blocks of each clean deviation, and its slope has to pass
Student's test. A wandering level often looks like a line, so the blocks count as only
``n (1 - r) / (1 + r)``, for the lag-one correlation r of what the line leaves (Santer and others,
2000).
"""

import numpy as np
from scipy.special import stdtrit

from ..._numerics.arrays import Array

#: The count of the blocks, and the chance of finding a trend where there is none.
_BLOCKS, _CHANCE = 64, 1e-2
#: The time between two records is not known. A trend is allowed so many clean records' lengths,
#: counted from the clean record's middle.
_REACH = 2.0


def steepen(deviation: Array) -> None:
    """Let each clean `deviation` (view, c, T) show the levels that its trend may yet reach.

    This is for a rise that is less than the noise. The model and the regression learn a larger one.
    """
    size = deviation.shape[2] // _BLOCKS
    if not size:
        return
    means = deviation[..., : _BLOCKS * size].reshape(*deviation.shape[:2], _BLOCKS, size).mean(3)
    time = (np.arange(_BLOCKS) + 0.5) / _BLOCKS - 0.5
    rise = means @ time / (time @ time)
    left = means - means.mean(axis=2, keepdims=True) - rise[..., None] * time
    power = np.sum(left**2, axis=2) + 1e-18
    r = np.maximum(np.sum(left[..., 1:] * left[..., :-1], axis=2) / power, 0.0)
    freedom = np.maximum(_BLOCKS * (1 - r) / (1 + r) - 2, 1.0)
    error = np.sqrt(power / freedom / (time @ time))
    steady = np.abs(rise) > error * stdtrit(freedom, 1 - _CHANCE / 2)
    for j in np.flatnonzero(steady.any(axis=0)):
        noise = np.std(np.diff(deviation[:, j]), axis=1) / np.sqrt(2)
        if np.all(np.abs(rise[:, j]) < noise):
            line = np.linspace(-0.5, 0.5, deviation.shape[2])
            deviation[:, j] += (2 * _REACH - 1) * np.outer(rise[:, j], line)
