"""Which of a model's responses a clean record contradicts."""

import numpy as np
from scipy.special import chdtri

from .._filtering.gaps import predict
from .._filtering.kalman import Filter, Model
from .._numerics.arrays import OVERLAP, Array, Mask

#: The lags of the regression, and the chance that a true model has a response marked.
_LAGS, _CHANCE = 8, 1e-4


def wrong_responses(model: Model, u: Array, y: Array) -> Mask:
    """Return, for each sensor and input (p, m), whether the model's response is wrong.

    The innovations of a sensor's own Kalman filter are regressed on their past and on the
    inputs. If the response to an input is right, leaving its lags out costs a chi-square.
    """
    u, y, inputs = u[:OVERLAP], y[:OVERLAP], u.shape[1] // 2
    wrong = np.zeros((y.shape[1], inputs), dtype=bool)
    if len(y) < 3 * _LAGS * (inputs + 2):
        return wrong
    for j in range(y.shape[1]):
        errors = predict(Filter(model, np.array([j])), u, y[:, [j]])[1]
        signals = np.nan_to_num(np.c_[u[:, :inputs], errors])
        lags = np.lib.stride_tricks.sliding_window_view(signals, _LAGS, axis=0).copy()
        target = lags[:, -1, -1].copy()
        lags[:, -1, -1] = 1.0
        whole = _left_over(lags, target)
        for i in range(inputs):
            cost = _left_over(np.delete(lags, i, axis=1), target) - whole
            wrong[j, i] = len(target) * cost > whole * chdtri(_LAGS, _CHANCE / wrong.size)
    return wrong


def _left_over(lags: Array, target: Array) -> float:
    regressors = lags.reshape(len(target), -1)
    return float(np.sum((target - regressors @ np.linalg.lstsq(regressors, target)[0]) ** 2))
