"""A sparse autoregression, for records with few samples beside their sensors.

Each sensor has its own equation, on the sensors before it and on the past of all::

    y[k, j] = sum g[j, i] y[k, i] + D[j] u[k] + sum H[l][j] [y[k-l], u[k-l]] + e[k, j]

with i < j and l = 1 ... lag. The errors e are then independent, so the noise covariance
is as sparse as the dynamics. Terms enter by forward selection.
"""

import numpy as np

from ..._filtering.kalman import Model
from ..._numerics.arrays import NOISE_FLOOR, Array, Mask
from .windows import Windows

#: The most terms in one equation.
_MOST_TERMS = 24


def forward_selection(gram: Array, target: int, candidates: Mask, rows: int) -> list[int]:
    """Return the columns that help to predict column `target`, starting with column 0.

    A column enters if it raises twice the log likelihood by more than ``log rows +
    log candidates``: Schwarz's criterion, with a charge for having been picked.
    """
    price = np.log(rows * max(candidates.sum(), 1)) / rows
    own = np.diag(gram)
    link, left, basis = gram[target].copy(), own.copy(), np.zeros((0, len(gram)))
    chosen, column = list[int](), 0
    while len(chosen) <= _MOST_TERMS:
        chosen.append(column)
        direction = (gram[column] - basis[:, column] @ basis) / np.sqrt(left[column])
        basis = np.vstack([basis, direction])
        link -= direction[target] * direction
        left -= direction**2
        usable = candidates & (left > 1e-10 * own + rows * NOISE_FLOOR**2)
        gain = np.divide(link**2, left, np.zeros(len(gram)), where=usable)
        column = int(np.argmax(gain))
        if gain[column] <= -np.expm1(-price) * left[target] + rows * NOISE_FLOOR**2:
            break
    return chosen


def sparse_model(windows: Windows, feedthrough: bool) -> Model:
    """Return the autoregression in observer form, with a state for each lag of each equation."""
    inputs, sensors, rows = windows.u.shape[1], windows.z.shape[1], len(windows.ends)
    gram, first = windows.factor.T @ windows.factor, windows.columns - sensors
    weights, variance = np.zeros((sensors, windows.columns)), np.zeros(sensors)
    for j in range(sensors):
        candidates = np.arange(windows.columns) < first + j
        candidates[1:inputs] = feedthrough
        chosen = forward_selection(gram, first + j, candidates, rows)
        columns, target = windows.factor[:, chosen], windows.factor[:, first + j]
        weights[j, chosen] = np.linalg.lstsq(columns, target)[0]
        variance[j] = np.sum((target - columns @ weights[j, chosen]) ** 2) / (rows - len(chosen))
    past = weights[:, inputs:first].reshape(sensors, windows.lag, windows.stride)
    lags = np.max(past.any(axis=2) * np.arange(1, windows.lag + 1), axis=1)
    into = np.vstack([past[j, : lags[j]] for j in range(sensors)])
    order, ends = len(into), np.cumsum(lags)[lags > 0]
    shift = np.eye(order, k=1)
    shift[ends - 1] = 0.0
    coupling = np.linalg.inv(np.eye(sensors) - weights[:, first:])
    output = np.zeros((sensors, order))
    output[:, ends - lags[lags > 0]] = coupling[:, lags > 0]
    gain, direct = into[:, :sensors], coupling @ weights[:, :inputs]
    noise = coupling * variance @ coupling.T
    process = gain @ noise @ gain.T
    return Model(
        A=shift + gain @ output,
        B=np.c_[np.zeros(order), into[:, sensors:]] + gain @ direct,
        C=output,
        D=direct,
        Q=process + np.diag(1e-6 * np.diag(process) + NOISE_FLOOR**2),
        R=noise + np.diag(1e-6 * np.diag(noise) + NOISE_FLOOR**2),
        S=gain @ noise,
    )
