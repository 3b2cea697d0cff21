"""What a user would otherwise do. Both rivals are told that at most one sensor lies."""

import contextlib
import io
import warnings

import numpy as np
import scipy.linalg

from control_secure import paper

from .records import response


def algorithm1(u, y, order):
    """The paper's Algorithm 1 on scaled data, with its limit at twice the clean peak."""
    level, spread = y.mean(axis=0), y.std(axis=0)
    u_level, u_spread = u.mean(axis=0), u.std(axis=0)

    def scaled(u, y):
        return response((u - u_level) / u_spread, (y - level) / spread)

    models = paper.subset_models(scaled(u, y), order, 1)
    peak = max(paper.algorithm1(models, scaled(u, y), order, 1, threshold=np.inf).scores.values())

    def blame(u, y):
        result = paper.algorithm1(models, scaled(u, y), order, 1, threshold=2 * peak)
        return {j for j in range(y.shape[1]) if f"y[{j}]" not in result.attack_free}

    return {f"order {order}": blame}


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


def n4sid(u, y, order):
    """Blame the sensor without which a Kalman filter fits best, if the full filter does not.

    The statistic is the innovations' power over 50 samples, after 100 in which
    the filter settles. There is a detector for each limit, as a multiple of the clean peak.
    """
    level, spread = y.mean(axis=0), y.std(axis=0)
    u_level, u_spread = u.mean(axis=0), u.std(axis=0)
    model, bank = n4sid_bank((u - u_level) / u_spread, (y - level) / spread, order)

    def peak(u, y, kept, gain, whitener):
        u = (u - u_level) / u_spread
        free = ((y - level) / spread - u @ model.D.T)[:, kept]
        transition, driven = model.A - gain @ model.C[kept], u @ model.B.T + free @ gain.T
        states = np.zeros(driven.shape)
        for k in range(1, len(u)):
            states[k] = transition @ states[k - 1] + driven[k - 1]
        power = np.sum(((free - states @ model.C[kept].T) @ whitener.T) ** 2, axis=1)
        return np.convolve(power[100:], np.ones(50), "valid").max()

    clean_peaks, seen = np.array([peak(u, y, *member) for member in bank]), {}

    def detector(limit):
        def blame(u, y):
            key = hash(y.tobytes())
            if key not in seen:
                seen[key] = [peak(u, y, *member) for member in bank] / clean_peaks
            return {int(np.argmin(seen[key][1:]))} if seen[key][0] > limit else set()

        return blame

    return {f"order {order}, limit {limit}": detector(limit) for limit in (1, 1.2, 1.5, 2, 4, 8)}
