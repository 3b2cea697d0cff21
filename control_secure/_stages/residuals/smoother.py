"""Each channel against the smoothed estimate from all others, from one pass of one filter.

A fault f along a column [b; d] of the model moves the smoother's score ``s = b' r + d' v``
(de Jong and Penzer, 1998) by ``O * f``. With g = b - K d and the filter's Gramian N::

    O[0] = d' V^-1 d + g' N g,      O[h] = (d' V^-1 C + g' N F) F^(h-1) g

So s over the spectrum of O is the channel's deviation from what the others say, for every
sensor and input at once, with no filter for each subset.
"""

import numpy as np
from scipy import fft

from ..._filtering.gaps import smooth
from ..._filtering.kalman import Filter, Model
from ..._numerics.arrays import Array, overlapping_blocks

#: The lags of O are formed in so many strides of so many.
_STRIDES, _STRIDE = 64, 32
#: Where the others tell less than this of a channel's unit variance, its deviation fades to 0.
_LEAST_INFORMATION = 1e-3


def fault_columns(model: Model, inputs: int) -> tuple[Array, Array]:
    """Return b (n, c) and d (p, c) for the `inputs` after the constant one, then the sensors."""
    sensors, own = len(model.C), slice(1, 1 + inputs)
    state = np.c_[-model.B[:, own], np.zeros((model.order, sensors))]
    return state, np.c_[-model.D[:, own], np.eye(sensors)]


class Smoother:
    """The deviations of the `inputs` after a model's constant one, and then of its sensors."""

    def __init__(self, kalman: Filter, inputs: int) -> None:
        self.kalman, model = kalman, kalman.model
        self._state, self._direct = fault_columns(model, inputs)
        into, seen = self._state - kalman.gain @ self._direct, self._direct.T @ kalman.weight
        echo = into.T @ kalman.gramian
        now = np.sum(seen * self._direct.T, axis=1) + np.sum(echo * into.T, axis=1)
        near, far = [into.T], [seen @ model.C + echo @ kalman.transition]
        for _ in range(_STRIDE - 1):
            near.append(near[-1] @ kalman.transition.T)
        leap = np.linalg.matrix_power(kalman.transition, _STRIDE)
        for _ in range(min(kalman.memory // _STRIDE, _STRIDES - 1)):
            far.append(far[-1] @ leap)
        later = np.stack(far, axis=1) @ np.stack(near, axis=2)
        self._information = np.c_[now / 2, later.reshape(len(now), -1)]

    def __call__(self, u: Array, y: Array) -> Array:
        """Return the deviations (c, T) of a record whose only gaps are rows of NaN in `u`."""
        scores = np.empty((len(self._information), len(y)))
        for around, inner in overlapping_blocks(len(y)):
            _, process, sensor = smooth(self.kalman, u[around], y[around])
            own = process[inner] @ self._state + sensor[inner] @ self._direct
            scores[:, around][:, inner] = np.nan_to_num(own.T)
        size = fft.next_fast_len(len(y) + _STRIDES * _STRIDE + 1, real=True)
        spectrum = 2 * fft.rfft(self._information, size).real
        # What the cut-off lags leave below zero shows how far the spectrum can be believed.
        floor = _LEAST_INFORMATION + 2 * np.maximum(-spectrum.min(axis=1, keepdims=True), 0.0)
        return np.asarray(fft.irfft(fft.rfft(scores, size) / (spectrum + floor), size)[:, : len(y)])
