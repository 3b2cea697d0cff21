"""From a long one-step predictor to state-space models of every lower order.

This is predictor-based subspace identification (Chiuso, 2007), which stays consistent
under feedback. With z[k] the signals and s[k] = [z[k], u[k]]::

    z[k] = D u[k] + sum H[i] s[k-i] + e[k]     i = 1 ... lag, by ridge regression
    f[k] = [sum H[i+j] s[k-i]]                 j = 0 ... lag-1: what the past adds to z[k+j]
    x[k] = the leading principal components of f[k]

The matrices then follow by regressing y[k] and x[k+1] on x[k] and u[k].
"""

from dataclasses import dataclass

import numpy as np

from ..._filtering.kalman import Model
from ..._numerics.arrays import NOISE_FLOOR, RANK_TOL, Array, rank_of, sound_cholesky
from .windows import Windows

#: Above this many sensors, a full noise covariance has too many entries to learn.
MANY_SENSORS = 40
#: The most states that a learned model has.
MAX_ORDER = 400
#: The least deviation of a state of a noisy plant; the strongest has 1.
_SMALLEST_STATE = 1e-3
#: Room above the Marchenko-Pastur edge, which the largest eigenvalue scatters about.
_EDGE_ROOM = 1.1


@dataclass(frozen=True)
class Structure:
    """What validation has to choose, apart from the order."""

    lag: int
    ridge: float
    feedthrough: bool
    exact: bool = False
    sparse: bool = False


def state_map(windows: Windows, structure: Structure) -> Array:
    """Return the matrix (lag * stride, n) from past samples to states, the strongest first."""
    lag, stride = structure.lag, windows.stride
    direct, signals, rows = windows.u.shape[1], windows.z.shape[1], len(windows.ends)
    lead = direct if structure.feedthrough else 1
    chosen = np.r_[:lead, direct : windows.regressors(lag), -signals:0]
    count = len(chosen) - signals
    factor = windows.ridged(structure.ridge, count, chosen)
    weights = np.linalg.solve(factor[:count, :count], factor[:count, count:])[lead:]
    noise = factor[count:, count:].T @ factor[count:, count:] / rows
    noise += np.diag(1e-6 * np.diag(noise) + NOISE_FLOOR**2)
    weights = weights @ np.linalg.inv(np.linalg.cholesky(noise)).T
    forecasts = np.zeros((lag * stride, lag * signals))
    for ahead in range(lag):
        kept = weights[ahead * stride :]
        forecasts[: len(kept), ahead * signals : (ahead + 1) * signals] = kept
    past = windows.factor[1 : windows.regressors(lag), direct : windows.regressors(lag)]
    spread = past @ forecasts / np.sqrt(rows)
    if structure.ridge < NOISE_FLOOR:
        _, strength, axes = np.linalg.svd(spread, full_matrices=False)
    else:
        power, axes = np.linalg.eigh(spread.T @ spread)
        strength, axes = np.sqrt(power[::-1] * (power[::-1] > 1e-14 * power[-1])), axes.T[::-1]
    count = min(rank_of(strength, RANK_TOL / 100 if structure.exact else RANK_TOL), MAX_ORDER)
    size = np.full(count, max(strength[0], 1.0))
    if not structure.exact:
        # The noise floor must not swamp a state that is weak only beside a noise-free one.
        size = np.minimum(size, strength[:count] / _SMALLEST_STATE)
    return np.asarray(forecasts @ axes[:count].T / size)


def is_identity(mixing: Array) -> bool:
    return np.array_equal(mixing, np.eye(len(mixing)))


class Realizer:
    """Second moments of states and readings, which give a model of any order.

    `y` are the sensors to be modelled, and ``y @ mixing`` the signals of
    `windows`.
    """

    def __init__(
        self, windows: Windows, y: Array, mixing: Array, mapping: Array, feedthrough: bool
    ) -> None:
        inputs, states, sensors = windows.u.shape[1], mapping.shape[1], y.shape[1]
        self._sizes = inputs, states, sensors
        self._mixing, self._feedthrough, self._rows = mixing, feedthrough, len(windows.ends)
        self._moments = np.zeros((inputs + 2 * states + sensors,) * 2)
        # The factor has the windows' moments, and serves unless `y` holds more than they do.
        past = windows.lag * windows.stride
        for rows in [windows.factor] if is_identity(mixing) else windows.blocks(y):
            u, before, z = np.split(rows[:, : windows.columns], [inputs, inputs + past], axis=1)
            following = np.hstack([z, u[:, 1:]]) @ mapping[: windows.stride]
            following += before[:, : -windows.stride] @ mapping[windows.stride :]
            block = np.hstack([u, before @ mapping, rows[:, -sensors:], following])
            self._moments += block.T @ block / self._rows

    def model(self, order: int) -> Model:
        """Return the model with the `order` strongest states."""
        inputs, states, sensors = self._sizes
        kept = np.r_[: inputs + order, inputs + states : inputs + states + sensors + order]
        moments = self._moments[kept][:, kept]
        u, x, y, following = np.hsplit(np.eye(len(kept)), np.cumsum([inputs, order, sensors]))
        direct = u if self._feedthrough else u[:, :1]
        regressors = np.hstack([x, direct])
        readout = _regress(moments, y, regressors)
        sensor_noise = y - regressors @ readout
        # Under feedback the input follows the sensor noise, so B is right only
        # if that noise is among the regressors.
        regressors = np.hstack([x, u, sensor_noise @ self._mixing])
        update = _regress(moments, following, regressors, self._mixing.shape[1])[: order + inputs]
        process_noise = following - np.hstack([x, u]) @ update
        noise = np.hstack([process_noise, sensor_noise])
        covariance = noise.T @ moments @ noise
        covariance *= self._rows / max(self._rows - order - inputs, 1)
        covariance = _regular((covariance + covariance.T) / 2, order, self._rows)
        feedthrough = np.zeros((y.shape[1], inputs))
        feedthrough[:, : direct.shape[1]] = readout[order:].T
        return Model(
            A=update[:order].T,
            B=update[order:].T,
            C=readout[:order].T,
            D=feedthrough,
            Q=covariance[:order, :order],
            R=covariance[order:, order:],
            S=covariance[:order, order:],
        )


def _regress(moments: Array, targets: Array, regressors: Array, noises: int = 0) -> Array:
    """Fit `targets`; the last `noises` regressors may be mere rounding error."""
    weighted = regressors.T @ moments
    gram = weighted @ regressors
    ridge = 1e-15 * np.abs(np.diag(gram)) + 1e-40
    ridge[len(ridge) - noises :] += NOISE_FLOOR**2
    size = np.sqrt(np.abs(np.diag(gram)) + ridge)[:, None]
    scaled = (gram + np.diag(ridge)) / size / size.T
    return np.asarray(np.linalg.solve(scaled, weighted @ targets / size) / size)


def _regular(covariance: Array, order: int, rows: int) -> Array:
    """Make the joint noise covariance invertible and, for many sensors, low in rank.

    The sample covariance of p independent noises over T rows has eigenvalues up to
    ``(1 + sqrt(p / T))^2`` times their mean (the Marchenko-Pastur edge). Below that, it
    shows nothing.
    """
    variance = np.abs(np.diag(covariance))
    floor = 1e-6 * variance + NOISE_FLOOR**2
    sensors = len(covariance) - order
    if sensors > MANY_SENSORS:
        size = np.sqrt(variance + floor)
        rest = covariance / size / size[:, None]
        # Keep what goes with the process noise and what stands out of the
        # spectrum of independent noises; the remainder is each sensor's own.
        solved = np.linalg.solve(rest[:order, :order] + 1e-6 * np.eye(order), rest[:order, order:])
        own = rest[order:, order:] - rest[order:, :order] @ solved
        values, axes = np.linalg.eigh(own)
        weak = values < _EDGE_ROOM * (1 + np.sqrt(sensors / rows)) ** 2 * np.mean(np.diag(own))
        bulk = (axes[:, weak] * values[weak]) @ axes[:, weak].T
        rest[order:, order:] += np.diag(np.abs(np.diag(bulk))) - bulk
        covariance = rest * size * size[:, None]
    if sound_cholesky(covariance + np.diag(floor) / 2) is None:
        # Where some noises are exactly dependent, rounding can leave a negative variance.
        size = np.sqrt(variance + floor)
        values, axes = np.linalg.eigh(covariance / size / size[:, None])
        covariance = (axes * np.abs(values)) @ axes.T * size * size[:, None]
    return covariance + np.diag(floor)
