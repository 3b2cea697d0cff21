"""The ramp or step on one channel that best accounts for a record up to its end.

This is the generalised likelihood ratio of Willsky and Jones (1976). A fault ``a f[k - t]`` from
the onset t adds ``a g[k - t]`` to the whitened innovations. With s the smoother's score::

    chi-square(t) = (sum s[k] f[k - t])^2 / sum |g[k - t]|^2,      over k from t on

A filter that leaves a channel out allows it any fault, so that several such filters can fit a
slow one. Its shape tells them apart.
"""

from typing import NamedTuple

import numpy as np

from ..._filtering.gaps import fault_scores
from ..._filtering.kalman import Filter
from ..._numerics.arrays import Array
from ..._numerics.recursions import respond
from ..residuals.smoother import fault_columns


class Lasting(NamedTuple):
    """A fault of `channel` from `onset` to the end: a ramp of `size` a sample, or else a step."""

    chi_square: float
    channel: int
    is_ramp: bool
    onset: int
    size: float

    def removed(self, u: Array, y: Array) -> list[Array]:
        """Return the inputs (T, 1 + m) and the readings (T, p) without the fault."""
        both, since = np.c_[u, y], np.arange(1, len(y) - self.onset + 1)
        both[self.onset :, 1 + self.channel] -= self.size * since**self.is_ramp
        return np.hsplit(both, [u.shape[1]])


def lasting_faults(
    kalman: Filter, inputs: int, u: Array, y: Array, channels: list[int]
) -> list[Lasting]:
    """Return the likeliest fault of each of the `channels`, the best first.

    They are the `inputs` that follow the constant one in `u`, and then the sensors.
    """
    state, direct = fault_columns(kalman.model, inputs)
    backwards = fault_scores(kalman, u, y, state, direct)[0][::-1]
    into, out = state - kalman.gain @ direct, kalman.whitener @ kalman.model.C
    found = []
    for j in channels:
        step = respond(kalman.transition, into[:, [j]], out, np.ones((len(y), 1)))
        step += kalman.whitener @ direct[:, j]
        information = np.cumsum(np.sum(np.square([step, step.cumsum(axis=0)]), axis=2), axis=1)
        score = np.array([sums := backwards[:, j].cumsum(), sums.cumsum()])
        size = score / (information + 1e-300)
        best = is_ramp, last = divmod(int(np.argmax(score * size)), len(y))
        onset = len(y) - 1 - last
        found.append(Lasting(score[best] * size[best], j, bool(is_ramp), onset, size[best]))
    return sorted(found, reverse=True)
