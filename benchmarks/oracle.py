"""A test that knows the plant, to show which steps and ramps a window can put down to a channel."""

import control as ct
import numpy as np
from scipy.signal import fftconvolve

from .simulation import run, true_kalman

#: The attacks whose shapes it knows.
SHAPES = ("bias", "ramp")
#: A channel is named at these odds against every other, as the exact score does by default.
ODDS = 20


class Oracle:
    """The generalised likelihood ratio test of a rig's own Kalman filter (Willsky and Jones, 1976).

    With whitened innovations e (T, p), and the signature g (T, p) of a unit step or ramp on a
    sensor or an input, a fault from sample t has the log likelihood ratio::

        (sum g[k]' e[t + k])^2 / (2 sum g[k]' g[k])

    It takes the noise to be white, and judges the last `samples` of a record that starts at rest.
    """

    def __init__(self, rig, samples):
        a, b, c, d = rig.plant.A, rig.plant.B, rig.plant.C, rig.plant.D
        gain, covariance = true_kalman(rig)
        white = np.linalg.inv(np.linalg.cholesky(covariance))
        direct = np.c_[np.eye(len(c)), -d]
        self.filter = ct.ss(a - gain @ c, np.c_[gain, b - gain @ d], -white @ c, white @ direct, 1)
        units = np.eye(direct.shape[1])
        steps = np.array([run(self.filter, np.tile(unit, (samples, 1))) for unit in units])
        self.signatures, self.samples = np.array([steps, steps.cumsum(axis=1)]), samples

    def ratios(self, u, y):
        """Return the best log likelihood ratio of each sensor, and then of each input."""
        errors = run(self.filter, np.c_[y, u])[::-1][: self.samples]
        scores = fftconvolve(self.signatures, errors[None, None], axes=2).sum(axis=3)
        information = np.sum(self.signatures**2, axis=3).cumsum(axis=2)
        # An input that acts with a delay has no information at first.
        information += 1e-12 * information[:, :, -1:] + 1e-300
        return np.max(scores[:, :, : self.samples] ** 2 / information, axis=(0, 2)) / 2


def named(ratios, limit):
    """Return the channel whose ratio is beyond the `limit` and clear of all others, or None."""
    second, best = np.sort(ratios)[-2:]
    return int(ratios.argmax()) if best > max(limit, second + np.log(ODDS)) else None
