"""Noise levels for a model that comes without them."""

from dataclasses import replace

import numpy as np

from .._core.gaps import smooth
from .._core.kalman import Filter, Model
from .._core.numerics import Array, observability_factor
from .._core.reconstruction import estimate

#: Noise is estimated on no more rows than this, in so many blocks.
_MOST_ROWS, _BLOCKS = 4000, 8


def with_estimated_noise(model: Model, u: Array, y: Array, *, clean: bool) -> tuple[Model, float]:
    """Return `model` with the noise that a record shows, and the log size of its errors.

    Each variance is multiplied by the ratio of its score's observed power to
    the expected one until they agree, which is the likelihood's maximum. The
    sources are each sensor, each input and the states. A record that is not
    known to be `clean` is judged by its quietest blocks, and its states share
    one variance, so that an attack cannot pass as noise in one of them.
    """
    u, y = u[:_MOST_ROWS], y[:_MOST_ROWS]
    order = model.order
    u = np.where(np.isnan(y).all(axis=1, keepdims=True), np.nan, u)
    half = model.B.shape[1] // 2
    sources = np.c_[model.B[:, :half] + model.B[:, half:], np.eye(order)]
    seen = np.linalg.norm(model.C @ sources, axis=0) + np.linalg.norm(
        model.C @ model.A @ sources, axis=0
    )
    rough = _power(np.diff(y, axis=0), clean) / 2 + 1e-12
    sensor, process = (
        rough / 4,
        np.median(rough) / 100 / (seen + 1e-3 * seen.max(initial=1e-9)) ** 2,
    )
    if not clean:
        process[half:] = np.min(process[half:], initial=np.inf)
    present = np.maximum(np.mean(~np.isnan(y), axis=0), 0.1)
    # Filling gaps anew at each turn would cost far more than it changes.
    filled, everyone = y, np.arange(len(sensor))
    for turn in range(40):
        noisy = replace(
            model, Q=model.Q + sources * process @ sources.T, R=model.R + np.diag(sensor)
        )
        kalman = Filter(noisy)
        if turn % 10 == 0 and np.isnan(y).any():
            filled = np.where(np.isnan(y), estimate(noisy, kalman, everyone, everyone, u, y), y)
        _, process_score, sensor_score = smooth(kalman, u, filled)
        echo = observability_factor(
            kalman.transition, kalman.whitener @ model.C, min(kalman.memory, len(y))
        )
        expected = np.sum((echo @ sources) ** 2, axis=0) + 1e-300
        observed = _power(process_score @ sources, clean)
        if not clean:
            observed[half:], expected[half:] = observed[half:].sum(), expected[half:].sum()
        change = _power(sensor_score, clean) / present / kalman.point_information
        sensor = sensor * np.clip(change, 0.01, 100.0)
        process = process * np.clip(observed / expected, 0.1, 10.0)
        if turn > 8 and np.all(np.abs(change - 1) < 0.003):
            break
    room = 1 + (4 if clean else 10) / np.sqrt(len(y))
    noisy = replace(noisy, Q=room * noisy.Q, R=room * noisy.R)
    return noisy, float(np.linalg.slogdet(kalman.covariance)[1])


def _power(values: Array, clean: bool) -> Array:
    """Return each column's power, or its variance in the quietest blocks."""
    blocks = np.array_split(values, 1 if clean else int(np.clip(len(values) // 30, 1, _BLOCKS)))
    powers = []
    for block in blocks:
        count = np.maximum(np.sum(~np.isnan(block), axis=0), 1)
        centred = block if clean else block - np.nansum(block, axis=0) / count
        powers.append(np.where(count > 1, np.nansum(centred**2, axis=0) / count, np.inf))
    quiet = np.sort(powers, axis=0)[: -(-len(blocks) // 3)].mean(axis=0)
    # The quietest third of chi-squares lies about one deviation below their mean.
    bias = 1 - np.sqrt(2 * len(blocks) / len(values)) * (len(blocks) > 1)
    return np.asarray(np.where(np.isfinite(quiet), quiet / bias, 1.0))
