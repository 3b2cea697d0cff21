"""Noise levels for a model that comes without them."""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar

from .._filtering.gaps import smooth
from .._filtering.kalman import Filter, Model
from .._numerics.arrays import Array, observability_factor
from .._stages.description.reconstruction import estimate
from .detectors import ColouredNoiseDetector, GaussianDetector, detector_for

#: Noise is estimated on no more rows than this, in so many blocks.
_MOST_ROWS, _BLOCKS = 4000, 8
#: Noise with a slower pole could not be told from a bias.
_SLOWEST = 0.98
#: Coloured noise is given this share of white noise, which keeps its filter well conditioned.
_WHITE_PART = 0.02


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
    rough = quiet_power(np.diff(y, axis=0), clean) / 2 + 1e-12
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
        observed = quiet_power(process_score @ sources, clean)
        if not clean:
            observed[half:], expected[half:] = observed[half:].sum(), expected[half:].sum()
        change = quiet_power(sensor_score, clean) / present / kalman.point_information
        sensor = sensor * np.clip(change, 0.01, 100.0)
        process = process * np.clip(observed / expected, 0.1, 10.0)
        if turn > 8 and np.all(np.abs(change - 1) < 0.003):
            break
    room = 1 + (4 if clean else 10) / np.sqrt(len(y))
    noisy = replace(noisy, Q=room * noisy.Q, R=room * noisy.R)
    return noisy, float(np.linalg.slogdet(kalman.covariance)[1])


def quiet_power(values: Array, clean: bool) -> Array:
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


def with_coloured_noise(model: Model, u: Array, y: Array) -> Model:
    """Return `model` with states for noise that has one pole a, the likeliest.

    The plant commutes with the filter ``1 - a / z``, so the filtered record is one of the same
    plant with white noise (Q, R). The record itself then obeys, with 2n + p states::

        x+ = A x + B u + d,   d+ = a d + w,   y = C x + D u + v,   v+ = a v + e
    """

    @cache
    def fitted(pole: float) -> tuple[Model, float]:
        return with_estimated_noise(
            model, u[1:] - pole * u[:-1], y[1:] - pole * y[:-1], clean=False
        )

    options = {"xatol": 0.01}
    pole = minimize_scalar(lambda a: fitted(a)[1], bounds=(0.0, _SLOWEST), options=options).x
    white, (p, n) = fitted(pole)[0], model.C.shape
    a = scipy.linalg.block_diag(model.A, pole * np.eye(n + p))
    a[:n, n : 2 * n] = np.eye(n)
    return Model(
        a,
        np.vstack([model.B, np.zeros((n + p, model.B.shape[1]))]),
        np.c_[model.C, np.zeros((p, n)), np.eye(p)],
        model.D,
        scipy.linalg.block_diag(model.Q, white.Q, white.R),
        model.R + _WHITE_PART * white.R,
        np.zeros((2 * n + p, p)),
    )


def best_noise(models: list[Model], u: Array, y: Array) -> tuple[Model, type[GaussianDetector]]:
    """Return the model that fits a suspect record best, with its noise, and a detector for it."""
    fits = [with_estimated_noise(model, u, y, clean=False) for model in models]
    best = int(np.argmin([size for _, size in fits]))
    kind = detector_for(fits[best][0], u, y)
    if kind is ColouredNoiseDetector:
        coloured = with_coloured_noise(models[best], u, y)
        if (whitened := detector_for(coloured, u, y)) is not kind:
            return coloured, whitened
    return fits[best][0], kind
