"""What a user would otherwise do.

A rival takes a scaled clean record, and yields for each of its settings a function from a scaled
log to each sensor's squared residual, (T, p).
"""

import contextlib
import io
import warnings
from functools import partial

import numpy as np
import scipy.linalg
from scipy.ndimage import uniform_filter1d

from . import log_trial


def _lagged(u, y, lags):
    """Return rows of the present sample, sensors first, and then the earlier ones."""
    both = np.pad(np.c_[y, u], ((lags, 0), (0, 0)), "edge")
    return np.hstack([both[lags - k : len(both) - k] for k in range(lags + 1)])


def pca(u, y):
    """PCA with reconstruction-based contributions (Alcala and Qin, 2009), static and lagged."""

    def power(lags, residual, u, y):
        errors = _lagged(u, y, lags) @ residual
        own = [residual[j :: y.shape[1] + u.shape[1]].T for j in range(y.shape[1])]
        return np.transpose([np.sum((errors @ scipy.linalg.orth(x)) ** 2, axis=1) for x in own])

    for lags in (0, 2):
        values, vectors = np.linalg.eigh(np.cov(_lagged(u, y, lags).T))
        for share in (0.9, 0.99, 0.999):
            left = max(np.searchsorted(np.cumsum(values), (1 - share) * values.sum()), 1)
            yield partial(power, lags, vectors[:, :left])


def virtual_sensors(u, y):
    """Ridge regression of each sensor on the other channels."""

    def power(lags, weights, u, y):
        return (_lagged(u, y, lags) @ weights) ** 2

    for lags in (0, 3, 10):
        rows = _lagged(u, y, lags)
        gram, weights = rows.T @ rows / len(rows), np.eye(rows.shape[1], y.shape[1])
        for j in range(y.shape[1]):
            others = np.flatnonzero(np.arange(len(gram)) % (y.shape[1] + u.shape[1]) != j)
            ridge = gram[np.ix_(others, others)] + 1e-3 * np.eye(len(others))
            weights[others, j] = -np.linalg.solve(ridge, gram[others, j])
        yield partial(power, lags, weights / ((rows @ weights).std(axis=0) + 1e-12))


def n4sid_bank(u, y, order):
    """Return SIPPY's N4SID model of scaled data, and a Kalman filter without each sensor."""
    from sippy_unipi import system_identification

    horizon = max(20, order // y.shape[1] + 2)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = system_identification(
            y.T, u.T, "N4SID", SS_fixed_order=order, SS_f=horizon, SS_D_required=True
        )
    a, c, q, r, s = model.A, model.C, model.Q, model.R, model.S
    bank = []
    for left_out in [None, *range(y.shape[1])]:
        kept = [j for j in range(y.shape[1]) if j != left_out]
        noise = r[np.ix_(kept, kept)]
        error = scipy.linalg.solve_discrete_are(
            a.T, c[kept].T, (q + q.T) / 2, (noise + noise.T) / 2, s=s[:, kept]
        )
        covariance = c[kept] @ error @ c[kept].T + noise
        gain = (a @ error @ c[kept].T + s[:, kept]) @ np.linalg.inv(covariance)
        bank.append((kept, gain, np.linalg.inv(np.linalg.cholesky(covariance))))
    return model, bank


def best_in_hindsight(record):
    """Return the log trial's figures for the rival, settings, window and limit of greatest F1.

    In each row the sensor with the largest mean residual is blamed, if that is over the limit.
    """
    u, clean, live_u, live_y = (*record[:2], *(part[: log_trial.ROWS] for part in record[2:]))

    def scaled(x, like):
        return np.nan_to_num((x - np.nanmean(like, axis=0)) / (np.nanstd(like, axis=0) + 1e-12))

    logs, found = [(live_y, []), *log_trial.faulty_logs(clean, live_y)], []
    learned = scaled(u, u), scaled(clean, clean)
    for power in (*pca(*learned), *virtual_sensors(*learned)):
        powers = [power(scaled(live_u, u), scaled(y, clean)) for y, _ in logs]
        for window in (10, 30, 100):
            usual = np.quantile(uniform_filter1d(power(*learned), window, 0).max(axis=1), 0.99)
            means = [uniform_filter1d(each, window, 0) for each in powers]
            worst = [each * (each == each.max(axis=1, keepdims=True)) for each in means]
            for limit in usual * 2.0 ** np.arange(-1, 7):
                codes = [2 * (each > limit) for each in worst]
                found.append(log_trial.figures(list(zip((f for _, f in logs), codes, strict=True))))
    return max(found, key=lambda figures: figures["F1"])
