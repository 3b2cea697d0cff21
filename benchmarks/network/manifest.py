"""What a fit says of itself, so that it can be made again and is known to match the features."""

import numpy as np
from scipy.signal import lfilter

from control_secure._filtering.kalman import Filter, Model
from control_secure._stages.score.network.features import Features, Masking, Scaled

from .. import records
from .plants import FAMILIES


def digest():
    """Return the mean and the RMS of each feature of a fixed small record, with a liar masked.

    These are numbers and no hash, since the last digits differ between machines.
    """
    rng, gains = np.random.default_rng(0), np.array([[1.0], [0.5], [-1.0]])
    u = np.c_[np.ones(1500), rng.standard_normal(1500)]
    y = lfilter([0, 0.6], [1, -0.8], u[:, 1:], axis=0) @ gains.T
    y = np.round(y + 0.1 * rng.standard_t(4, y.shape), 1)
    noise = 1e-4 * np.eye(1), 0.02 * np.eye(3), np.zeros((1, 3))
    model = Model(0.8 * np.eye(1), np.array([[0, 0.6]]), gains, np.zeros((3, 2)), *noise)
    features = Features(Filter(model), lambda u, y: u, u[:1000], y[:1000], np.full(3, 1.1))
    masked = np.zeros((4, 500), dtype=bool)
    masked[2, 200:300], y[1200:1300, 1], y[1400:1420, 0] = True, 5.0, np.nan
    record = Scaled(u[1000:], y[1000:], np.abs(u[1000:, 1]), masked[2, ::-1], np.arange(4) == 0)
    masking = Masking(masked, 8.0 * masked - 5, features.views(record.u, record.y))
    shown = features(record, features.views(record.u, record.y, masked), masking)
    columns = [*shown.readings.reshape(2000, -1).T, *shown.channels.T, *shown.links[:, :, 1]]
    return [[round(float(x), 4) for x in (own.mean(), np.sqrt(np.mean(own**2)))] for own in columns]


def manifest(seed, rounds):
    shares = {make.__name__.strip("_"): share for make, share in FAMILIES.items()}
    return {
        "command": f"python -m benchmarks.network.fit FOLDER --seed {seed} --rounds {rounds}",
        "seed": seed,
        "measured plants": [*records.MEASURED, "plane_engine"],
        "families": shares | {"loops": round(1 - sum(shares.values()), 6)},
        "digest": digest(),
    }
