"""Each channel against the smoothed estimate from all others, from one pass of one filter.

A fault f along a column [b; d] of the model moves the smoother's score ``s = b' r + d' v``
(de Jong and Penzer, 1998) by ``O * f``. With g = b - K d and the filter's Gramian N::

    O[0] = d' V^-1 d + g' N g,      O[h] = (d' V^-1 C + g' N F) F^(h-1) g

So s over the spectrum of O is the channel's deviation from what the others say, for every
sensor and input at once, with no filter for each subset.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._filtering.gaps import fault_scores
from ..._filtering.kalman import Filter, Model
from ..._numerics.arrays import Array, overlapping_blocks

#: The lags of O are formed in so many strides of so many.
_STRIDES, _STRIDE = 64, 32
#: Where the others tell less than this of a channel's unit variance, its deviation fades to 0.
_LEAST_INFORMATION = 1e-3
#: An oscillation that only one channel shows is taken to have at least this damping ratio.
_LEAST_DAMPING = 0.01


def fault_columns(model: Model, inputs: int) -> tuple[Array, Array]:
    """Return b (n, c) and d (p, c) for the `inputs` after the constant one, then the sensors."""
    sensors, own = len(model.C), slice(1, 1 + inputs)
    state = np.c_[-model.B[:, own], np.zeros((model.order, sensors))]
    return state, np.c_[-model.D[:, own], np.eye(sensors)]


def score_covariance(kalman: Filter, state: Array, direct: Array, lags: int) -> Array:
    """Return O[0] / 2, O[1], ... for each column (c, h), up to about so many `lags`."""
    into, seen = state - kalman.gain @ direct, direct.T @ kalman.weight
    echo = into.T @ kalman.gramian
    now = np.sum(seen * direct.T, axis=1) + np.sum(echo * into.T, axis=1)
    near, far = [into.T], [seen @ kalman.model.C + echo @ kalman.transition]
    for _ in range(_STRIDE - 1):
        near.append(near[-1] @ kalman.transition.T)
    leap = np.linalg.matrix_power(kalman.transition, _STRIDE)
    for _ in range(min(kalman.memory, lags - 1) // _STRIDE):
        far.append(far[-1] @ leap)
    later = np.stack(far, axis=1) @ np.stack(near, axis=2)
    return np.asarray(np.c_[now / 2, later.reshape(len(now), -1)])


class Smoothed(NamedTuple):
    """The `deviation` and the `score` of each channel, (c, T), and ``V^-1 e``, (T, p)."""

    deviation: Array
    score: Array
    weighted: Array


class Explained(NamedTuple):
    """The `total` ``e' V^-1 e`` of each sample, (T,), and what each channel can explain, (c, T).

    A fault of any shape takes the sum of `lasting` from the sum of the total. One that begins at
    a sample takes `sudden` from that sample's.
    """

    total: Array
    lasting: Array
    sudden: Array


class Smoother:
    """The deviations of the `inputs` after a model's constant one, and then of its sensors."""

    def __init__(self, kalman: Filter, inputs: int) -> None:
        self.kalman, model = kalman, kalman.model
        self._state, self._direct = fault_columns(model, inputs)
        self._information = score_covariance(kalman, self._state, self._direct, _STRIDES * _STRIDE)
        # An input first shows in the sample after, unless it feeds through more strongly.
        first = np.array([self._direct, model.C @ self._state])
        sizes = np.linalg.norm(kalman.whitener @ first, axis=1) + 1e-30
        self._first = np.where(sizes[1] > sizes[0], *(first / sizes[:, None])[::-1])

    def explained(self, smoothed: Smoothed) -> Explained:
        weighted = smoothed.weighted
        total = np.einsum("kp,kp->k", weighted @ self.kalman.covariance, weighted)
        parts = total, smoothed.score * smoothed.deviation, (self._first.T @ weighted.T) ** 2
        return Explained(*(part.astype(np.float32) for part in parts))

    def __call__(self, u: Array, y: Array) -> Smoothed:
        """Smooth a record whose only gaps are rows of NaN in `u`."""
        scores, weighted = np.empty((len(self._information), len(y))), np.empty(y.shape)
        for around, inner in overlapping_blocks(len(y)):
            own, errors = fault_scores(self.kalman, u[around], y[around], self._state, self._direct)
            scores[:, around][:, inner], weighted[around][inner] = own[inner].T, errors[inner]
        size = fft.next_fast_len(len(y) + _STRIDES * _STRIDE + 1, real=True)
        spectrum = 2 * fft.rfft(self._information, size).real
        # What the cut-off lags leave below zero shows how far the spectrum can be believed.
        floor = _LEAST_INFORMATION + 2 * np.maximum(-spectrum.min(axis=1, keepdims=True), 0.0)
        spectrum = _without_notches(spectrum, size) + floor
        deviation = fft.irfft(fft.rfft(scores, size) / spectrum, size)[:, : len(y)]
        return Smoothed(deviation, scores, weighted)


def _without_notches(spectrum: Array, size: int) -> Array:
    """Fill the narrow notches of the one-sided `spectrum` (c, size // 2 + 1).

    A mode that the clean record hardly excited can come out undamped. Dividing by its notch
    would make a deviation ring through the whole record once something does excite it.
    """
    beside = np.outer([1 - _LEAST_DAMPING, 1 + _LEAST_DAMPING], np.arange(spectrum.shape[1]))
    below, above = np.rint(np.minimum(beside, size - beside)).astype(np.intp).clip(0, size // 2)
    return np.maximum(spectrum, np.minimum(spectrum[:, below], spectrum[:, above]))
