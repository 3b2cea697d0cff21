"""What a user would otherwise do. Every rival is told that at most one sensor lies.

A rival takes a scaled clean record, and yields its settings, each with a function from a
scaled window to an alarm statistic and the sensor that it would blame.
"""

import contextlib
import io
import warnings
from functools import partial

import numpy as np
import scipy.linalg

from . import trial

#: Statistics are averaged over so many samples.
SMOOTHING = 50


def _peaks(power):
    sums = np.cumsum(power, axis=0)
    return np.max(sums[SMOOTHING:] - sums[:-SMOOTHING], axis=0)


def _lagged(u, y, lags):
    """Return rows of the present sample, sensors first, and then the earlier ones."""
    both = np.c_[y, u]
    return np.hstack([both[lags - k : len(both) - k] for k in range(lags + 1)])


def pca(u, y):
    """PCA with reconstruction-based contributions (Alcala and Qin, 2009), static and lagged."""

    def blame(lags, residual, u, y):
        errors = _lagged(u, y, lags) @ residual
        own = [residual[j :: y.shape[1] + u.shape[1]].T for j in range(y.shape[1])]
        gains = [np.sum((errors @ scipy.linalg.orth(each)) ** 2, axis=1) for each in own]
        return _peaks(np.sum(errors**2, axis=1)), int(np.argmax(_peaks(np.transpose(gains))))

    for lags in (0, 2):
        values, vectors = np.linalg.eigh(np.cov(_lagged(u, y, lags).T))
        for share in (0.9, 0.99, 0.999):
            left = max(np.searchsorted(np.cumsum(values), (1 - share) * values.sum()), 1)
            yield f"{lags} lags, {share:.1%}", partial(blame, lags, vectors[:, :left])


def virtual_sensors(u, y):
    """Ridge regression of each sensor on the other channels; the largest residual is blamed."""

    def blame(lags, weights, u, y):
        peaks = _peaks((_lagged(u, y, lags) @ weights) ** 2)
        return peaks.max(), int(np.argmax(peaks))

    for lags in (0, 3, 10):
        rows = _lagged(u, y, lags)
        gram, weights = rows.T @ rows / len(rows), np.eye(rows.shape[1], y.shape[1])
        for j in range(y.shape[1]):
            others = np.flatnonzero(np.arange(len(gram)) % (y.shape[1] + u.shape[1]) != j)
            ridge = gram[np.ix_(others, others)] + 1e-3 * np.eye(len(others))
            weights[others, j] = -np.linalg.solve(ridge, gram[others, j])
        yield f"{lags} lags", partial(blame, lags, weights / (rows @ weights).std(axis=0))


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


def n4sid(u, y):
    """Blame the sensor without which a Kalman filter fits best; it settles for 100 samples."""

    def peak(model, u, y, kept, gain, whitener):
        free = (y - u @ model.D.T)[:, kept]
        transition, driven = model.A - gain @ model.C[kept], u @ model.B.T + free @ gain.T
        states = np.zeros(driven.shape)
        for k in range(1, len(u)):
            states[k] = transition @ states[k - 1] + driven[k - 1]
        return _peaks(np.sum(((free - states @ model.C[kept].T) @ whitener.T) ** 2, axis=1)[100:])

    def blame(model, bank, usual, u, y):
        peaks = [peak(model, u, y, *member) for member in bank] / usual
        return peaks[0], int(np.argmin(peaks[1:]))

    for order in (4, 10, 30) if u.shape[1] else ():
        try:
            model, bank = n4sid_bank(u, y, order)
        except (ValueError, np.linalg.LinAlgError):
            continue  # The record is too short for this order, or the model has no filter.
        usual = np.array([peak(model, u, y, *member) for member in bank])
        yield f"order {order}", partial(blame, model, bank, usual)


RIVALS = {"PCA": pca, "Virtual sensors": virtual_sensors, "N4SID": n4sid}


def best_exact(rival, record, windows):
    """Return the share named exactly at the settings and the threshold that turn out best.

    False alarms and wrong blame may each be 5%.
    """
    sizes = [(x.mean(axis=0), np.maximum(x.std(axis=0), 1e-12)) for x in record[:2]]

    def scaled(*signals):
        return [(x - level) / spread for x, (level, spread) in zip(signals, sizes, strict=True)]

    best = 0.0
    for _, blame in rival(*scaled(*record[:2])):
        rows = [(k, j, *blame(*scaled(u, y))) for k, j, u, y in trial.windows_of(record, windows)]
        for limit in [row[2] for row in rows]:
            found = trial.shares(
                (kind, j, {named} if alarm >= limit else set(), set())
                for kind, j, alarm, named in rows
            )
            if max(found["false alarm"], found["wrong blame"]) <= 0.05:
                best = max(best, found["exact"])
    return best
