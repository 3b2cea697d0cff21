"""Tags that a logger computes from other channels. They repeat a lie, and so vouch for nothing."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import NOISE_FLOOR, Array, Indices, Mask, complete_rows

#: A formula leaves at most this share of the variance of its tag's steps from sample to sample,
#: since it cancels the noise too.
_CANCELLED = 0.05
#: A channel is a source if its weight is so many standard errors from zero.
_SIGNIFICANT = 10.0
#: The most rows that are examined.
_ROWS = 2048


@dataclass(frozen=True)
class Formula:
    """``y[tag] = weights @ z[sources]``, where z is the inputs, led by 1, and then the sensors.

    `room` is the most that rounding adds to the error.
    """

    tag: int
    sources: Indices
    weights: Array
    room: float

    def value(self, u: Array, y: Array) -> Array:
        parts = [u[:, k] if k < u.shape[1] else y[:, k - u.shape[1]] for k in self.sources]
        return np.asarray(self.weights @ parts)

    def broken(self, u: Array, y: Array) -> Mask:
        """Return the rows in which the tag is not what its sources give."""
        return np.asarray(np.abs(y[:, self.tag] - self.value(u, y)) > self.room)


def formulas_of(u: Array, y: Array, steps: Array) -> list[Formula]:
    """Return the sensors of a noisy record that are affine functions of the channels before them.

    `steps` is the rounding of each column of ``[u, y]``. An error of rounding alone has the
    variance ``sum (weight step)^2 / 12``.
    """
    z = np.c_[u[:_ROWS], y[:_ROWS]]
    z, inputs = z[complete_rows(z)], u.shape[1]
    if len(z) < 2 * z.shape[1]:
        return []
    gram, rough = z.T @ z / len(z), np.var(np.diff(z, axis=0), axis=0)
    floor = (10 * NOISE_FLOOR) ** 2
    # Row k of the inverse factor holds channel k's error from its regression on the earlier ones.
    errors = np.linalg.inv(np.linalg.cholesky(gram + floor / 100 * np.eye(len(gram))))
    left = np.diag(errors) ** -2
    found: list[Formula] = []
    for k in np.flatnonzero(left < _CANCELLED * rough - floor).tolist():
        if k < inputs or left[k] > left[k] * errors[k] ** 2 @ (steps**2 / 6 + floor):
            continue
        free = np.setdiff1d(range(k), [inputs + each.tag for each in found])
        inverse = np.linalg.inv(gram[np.ix_(free, free)] + floor / 100 * np.eye(len(free)))
        clarity = (inverse @ gram[free, k]) ** 2 * len(z) / np.diag(inverse) / (left[k] + floor)
        sources = np.union1d(0, free[clarity > _SIGNIFICANT**2])
        weights = np.linalg.lstsq(z[:, sources], z[:, k])[0]
        room = steps[k] + np.abs(weights) @ steps[sources] + 100 * NOISE_FLOOR
        formula = Formula(k - inputs, sources, weights, float(room))
        if sources[-1] >= inputs and formula.broken(u, y).mean() < 0.01:
            found.append(formula)
    return found
