"""What a controller says of the readings that it was given.

In closed loop the inputs follow the plant's predicted state x and its innovations e. With the
latest readings and inputs in z, least squares on the clean record gives the control law::

    u[k] = c + L x[k] + M e[k] + G z[k] + r[k]

Plant and law together are one model, whose outputs are [y; u] and whose innovations are [e; r]:
the joint input-output approach (Ljung, 1999, section 13.5). An actuator's fault, a disturbance and
a lie that the controller acts on all leave r as it was. A record that is falsified behind the
controller's back does not, and that is further evidence against its channel.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.special import chdtri

from ...._filtering.gaps import predict, predict_states
from ...._filtering.kalman import Filter, Model
from ...._numerics.arrays import NOISE_FLOOR, Array, bridged, complete_rows, moving_mean
from .likelihood import Evidence, Fit, parameter_price
from .spans import GAP

#: The samples in z. A PID law needs two.
_LAGS = 2
#: An input's own past is its exponential means with these time constants, in samples.
_MEANS = 2.0 ** np.arange(10)
#: The chance of finding feedback in an open loop.
_CHANCE = 0.01
#: The clean samples that each weight of a regression needs.
_SAMPLES_PER_WEIGHT = 10
#: The log odds against an operator's moving the inputs just while something fails: 1 in 20.
_COINCIDENCE = 3.0
#: An input stands still if it moves this share of the least that it did in the clean record.
_STILL = 0.5


class ClosedLoop:
    """The filter of a plant under its control law, which gave the `clean` inputs (T, m)."""

    def __init__(self, kalman: Filter, clean: Array) -> None:
        self.kalman, self._inputs, self._least = kalman, clean.shape[1], _least_motion(clean)

    def falsified(
        self, u: Array, y: Array, spread: float, span: slice, channels: list[int]
    ) -> list[list[Fit]]:
        """Return the fits of a falsified record of each of the `channels` of [y; u].

        They compare with those of `Evidence` for the plant alone. A new set point would disturb r
        too, so what such a move explains is taken off. There are no fits if an input stands still,
        since a controller that saturates or is put in manual would not answer true readings either.
        """
        kalman, (given, both) = self.kalman, _joined(u, y, self._inputs)
        if np.any(_least_motion(both[span.start :, y.shape[1] :]) <= _STILL * self._least):
            return [[] for _ in channels]
        evidence = Evidence(kalman, predict(kalman, given, both)[1], spread, span)
        axes = np.linalg.cholesky(kalman.covariance).T[y.shape[1] :]
        moves = sum(max(0.0, *map(_against_none, evidence.of(kalman.gain @ x, x))) for x in axes)
        price, state = max(moves - _COINCIDENCE, 0.0), np.zeros(kalman.model.order)
        fits = (evidence.of(state, np.eye(len(both.T))[j], both[:, j], True) for j in channels)
        return [[fit._replace(ratio=fit.ratio - price) for fit in own] for own in fits]


def closed_loop(kalman: Filter, u: Array, y: Array, inputs: int) -> ClosedLoop | None:
    """Return the loop of a clean record, or None if that shows no feedback.

    The first of `u` is 1, then come the `inputs`, and then any nonlinear terms. The law has as many
    of its parts as Schwarz's criterion asks for.
    """
    if not inputs:
        return None
    both, model = _joined(u, y, inputs)[1], kalman.model
    states, errors = predict_states(kalman, u, y), predict(kalman, u, y)[1]
    # With feedthrough, an input at one sample is the cause of the readings and not their effect.
    parts = [u[:, :1], states, errors * (not model.D[:, 1:].any())]
    parts += [np.roll(both, lag, axis=0) for lag in range(1, _LAGS + 1)]
    regressors, targets = np.hstack(parts), both[:, y.shape[1] :]
    rows = complete_rows(np.c_[regressors, targets]) & (np.arange(len(u)) >= _LAGS)
    if rows.sum() < _SAMPLES_PER_WEIGHT * (inputs * len(_MEANS) + len(regressors.T)):
        return None
    past = np.hstack([lfilter([0, 1], [n, 1 - n], np.nan_to_num(targets), 0) for n in _MEANS])
    regressors, targets, past = regressors[rows], targets[rows], past[rows]
    counts = np.cumsum([part.shape[1] for part in parts])
    laws = [_regressed(regressors[:, :count], targets) for count in counts]
    best = int(np.argmin([cost for *_, cost in laws] + counts * inputs * np.log(len(targets))))
    if not best:
        return None
    # The state also stands for the inputs' own past, so it has to add to that (Granger, 1969).
    lagged = np.tile(np.arange(len(both.T)) >= y.shape[1], _LAGS)
    own = np.c_[regressors[:, :1], regressors[:, counts[2] :][:, lagged], past]
    added = regressors[:, 1 : counts[min(best, 2)]]
    gained = _regressed(own, targets)[2] - _regressed(np.c_[own, added], targets)[2]
    if gained < chdtri(added.shape[1] * inputs, _CHANCE):
        return None
    weights, covariance, _ = laws[best]
    weights = np.pad(weights, ((0, counts[-1] - counts[best]), (0, 0)))
    return ClosedLoop(Filter(_under_law(kalman, weights.T, covariance)), targets)


def _least_motion(inputs: Array) -> Array:
    """Return each input's mean step over the GAP samples in which it is stillest, (m,)."""
    steps = np.abs(np.diff(bridged(inputs), axis=0)).clip(max=1.0)
    return np.asarray(moving_mean(steps, GAP).min(axis=0, initial=1.0).round(9))


def _against_none(fit: Fit) -> float:
    """Return a fit's ratio, less the price of its variance if it is random."""
    return float(fit.ratio - (0.0 if fit.rows else parameter_price(fit.ratio, 1)))


def _joined(u: Array, y: Array, inputs: int) -> tuple[Array, Array]:
    """Return the inputs and the outputs of the joint model. A missing input still cuts it."""
    given = np.delete(u, slice(1, 1 + inputs), axis=1)
    return np.where(complete_rows(u)[:, None], given, np.nan), np.c_[y, u[:, 1 : 1 + inputs]]


def _regressed(regressors: Array, targets: Array) -> tuple[Array, Array, float]:
    """Return the weights, the covariance of what is left, and minus twice its log likelihood."""
    weights = np.linalg.lstsq(regressors, targets, NOISE_FLOOR)[0]
    left = targets - regressors @ weights
    covariance = left.T @ left / len(left) + NOISE_FLOOR**2 * np.eye(len(left.T))
    return weights, covariance, len(left) * float(np.linalg.slogdet(covariance)[1])


def _under_law(kalman: Filter, law: Array, covariance: Array) -> Model:
    """Return the joint model, of state [x; z], for a `law` [c, L, M, G] and r's `covariance`."""
    plant, inputs = kalman.model, len(law)
    sensors, order = plant.C.shape
    kept = (_LAGS - 1) * (sensors + inputs)
    edges = np.cumsum([order, kept + sensors + inputs, plant.B.shape[1] - inputs, sensors])
    # Each signal is a linear map of [x, z, the inputs that are given, e, r].
    x, z, given, e, r = np.split(np.eye(edges[-1] + inputs), edges)
    u = law @ np.r_[given[:1], x, e, z] + r
    every = np.r_[given[:1], u, given[1:]]
    outputs = np.r_[plant.C @ x + plant.D @ every + e, u]
    following = np.r_[plant.A @ x + plant.B @ every + kalman.gain @ e, outputs, z[:kept]]
    (a, b, w), (c, d, v) = (np.hsplit(each, edges[1:3]) for each in (following, outputs))
    noise = block_diag(kalman.covariance, covariance)
    rounding = NOISE_FLOOR**2 * np.eye(len(a))
    return Model(a, b, c, d, w @ noise @ w.T + rounding, v @ noise @ v.T, w @ noise @ v.T)
