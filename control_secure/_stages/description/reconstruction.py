"""What suspect sensors should have read."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..._filtering.gaps import smooth
from ..._filtering.kalman import Filter, Model, start_spread
from ..._numerics.arrays import (
    NOISE_FLOOR,
    Array,
    Indices,
    Subset,
    complete_rows,
    covariance_root,
    indices,
    overlapping_blocks,
    triangular,
)
from ..._numerics.recursions import free_response, propagate
from ..events import Trace
from ..score.exact.consensus import KalmanDetector
from .diagnosis import evidence_over_time, filtered, whitening_taps

#: The initial state of an estimate is taken to be about this many times the readings. A
#: wider prior would amplify noise in the modes that the honest sensors hardly see.
_MODEST = 2.0
#: A suspect's own first samples, this many at most, may settle such modes.
_OPENING = 512
#: A free response explains a deviation if the chi-square left is within this quantile,
#: widened by the factor for the error of the whitening filter.
_START_CHANCE, _START_WIDENING = 1e-3, 1.5
#: A free response that grows more than this over a record is too ill-conditioned to use.
_LARGEST_GROWTH = 1e6
#: Samples of simulated noise from which an estimate's error is learned.
_SIMULATED = 1024


def estimate(
    model: Model, kalman: Filter, kept: Indices, wanted: Indices, u: Array, y: Array
) -> Array:
    """Return what the `wanted` sensors of `model` should read, given those in `kept`.

    It is ``C x[k | T] + D u[k] + E(v[k] | kept)``, (T, wanted), from `smooth`.
    """
    readings = np.empty((len(y), len(wanted)))
    dropped = model.A - kalman.model.A
    for around, inner in overlapping_blocks(len(y)):
        states, process, sensor = smooth(kalman, u[around], y[around][:, kept], _MODEST)
        if dropped.any() and model.radius < _LARGEST_GROWTH ** (1 / len(states)):
            # The filter drops lasting modes that it cannot see, but the inputs still move them.
            states = states + propagate(model.A, np.nan_to_num(states) @ dropped.T)
        block = states @ model.C[wanted].T + u[around] @ model.D[wanted].T
        block += process @ model.S[:, wanted] + sensor @ model.R[np.ix_(kept, wanted)]
        readings[around][inner] = block[inner]
    return readings


def healthy_taps(
    model: Model, kalman: Filter, kept: Indices, floors: Mapping[int, float], u: Array, y: Array
) -> dict[int, Array]:
    """Return the filters that whiten some sensors' deviations on a clean record.

    `floors` holds the least noise to assume for each.
    """
    wanted, taps = indices(frozenset(floors)), {}
    deviations = y[:, wanted] - estimate(model, kalman, kept, wanted, u, y)
    start = _OpenStart(model, kalman, kept, y)
    for sensor, deviation in zip(wanted.tolist(), deviations.T, strict=True):
        variance = model.R[sensor, sensor] + model.C[sensor] @ kalman.error @ model.C[sensor]
        rough = np.array([variance**-0.5])
        deviation -= _missed_start(start, sensor, deviation, rough)
        taps[sensor] = whitening_taps(deviation[len(deviation) // 4 :], floors[sensor])
    return taps


def simulated_noise(model: Model) -> list[Array]:
    """Return seeded samples of a model's process noise (T, n) and sensor noise (T, p)."""
    root = covariance_root(np.block([[model.Q, model.S], [model.S.T, model.R]]))
    noise = np.random.default_rng(0).standard_normal((_SIMULATED, len(root))) @ root
    return np.hsplit(noise, [model.order])


def simulated_taps(model: Model, kalman: Filter, kept: Indices, wanted: Subset) -> dict[int, Array]:
    """Return what `healthy_taps` does, from a record that the model's own noise gives.

    The filter's gain is fed back as the input, which keeps an unstable plant's record finite
    and leaves the deviations as they are. There are no taps if it does not.
    """
    transition = model.A - kalman.gain @ kalman.model.C
    if np.abs(np.linalg.eigvals(transition)).max(initial=0.0) > _LARGEST_GROWTH ** (1 / _SIMULATED):
        return {}
    process, sensor = simulated_noise(model)
    y = propagate(transition, process - sensor[:, kept] @ kalman.gain.T) @ model.C.T + sensor
    looped = replace(model, B=-kalman.gain, D=np.zeros((len(model.C), len(kept))))
    floors = dict.fromkeys(wanted, NOISE_FLOOR)
    return healthy_taps(looped, Filter(looped, kept), kept, floors, y[:, kept], y)


def traces_of(
    detector: KalmanDetector,
    kept: Subset,
    taps: Mapping[int, Array | None],
    healthy: Model | None = None,
) -> dict[int, Trace]:
    """Estimate some sensors from those in `kept`, with evidence where they have `taps`.

    If they are kept themselves, with their faults as noise, they are estimated as `healthy`.
    """
    model, kalman, (u, y) = healthy or detector.model, detector.filter(kept), detector.signals(kept)
    estimates = estimate(model, kalman, indices(kept), indices(frozenset(taps)), u, y)
    start, traces = _OpenStart(model, kalman, indices(kept), y), {}
    for sensor, expected in zip(sorted(taps), estimates.T, strict=True):
        evidence = None
        if (own := taps[sensor]) is not None:
            expected += _missed_start(start, sensor, y[:, sensor] - expected, own)
            evidence = evidence_over_time(y[:, sensor] - expected, own)
        traces[sensor] = Trace(expected, evidence)
    return traces


class _OpenStart:
    """What the kept sensors of a record leave open of its start; all suspects share it."""

    def __init__(self, model: Model, kalman: Filter, kept: Indices, y: Array) -> None:
        self.model, self.samples = model, len(y)
        spread = start_spread(y[:, kept])
        basis, variance = kalman.start_uncertainty(min(len(y), kalman.memory), spread)
        self.unknown = basis * np.sqrt(variance)
        self.transition = model.A - kalman.gain @ kalman.model.C

    @cached_property
    def stays_finite(self) -> bool:
        power = self.transition
        for _ in range(self.samples.bit_length()):
            power = np.clip(power @ power, -1e50, 1e50)
        return bool(np.abs(power).max(initial=0.0) < _LARGEST_GROWTH**2)


def _missed_start(start: _OpenStart, sensor: int, deviation: Array, taps: Array) -> Array | float:
    """Return the free response that only the suspect sees, if it begins honestly.

    That is, if a free response explains its deviation for longer than it would
    explain anything.
    """
    output, unknown, head = start.model.C[sensor], start.unknown, deviation[:_OPENING]
    reach, unit = np.linalg.norm(output @ unknown), np.linalg.norm(taps) / len(taps)
    lies_at_once = head[0] ** 2 > _START_WIDENING * chdtri(len(head), _START_CHANCE) * (
        reach**2 + unit**-2
    )
    if reach * taps[0] < 2 or lies_at_once or not start.stays_finite:
        return 0.0
    free = free_response(start.transition.T, output, len(head)) @ unknown
    white = np.transpose([filtered(column, taps) for column in (*free.T, head)])
    white[: len(taps) - 1] = np.c_[free, head][: len(taps) - 1] * unit
    white[~complete_rows(white)] = 0.0
    _, strength, axes = np.linalg.svd(white[:, :-1], full_matrices=False)
    axes = axes[strength > 0.5]
    rows = np.c_[white[:, :-1] @ axes.T, white[:, -1]]

    def factor(count: int) -> Array:
        prior = np.eye(len(axes) + 1) * np.append(np.ones(len(axes)), 0.0)
        return triangular(rows[:count], prior)

    low, high = 0, len(rows) + 1
    while high - low > 1:
        middle = (low + high) // 2
        fits = factor(middle)[-1, -1] ** 2 <= _START_WIDENING * chdtri(middle, _START_CHANCE)
        low, high = (middle, high) if fits else (low, middle)
    # A slow attack is under way well before it shows.
    honest = 2 * low // 3
    if honest <= len(axes) + 1:
        return 0.0
    fit = factor(honest)
    state = unknown @ axes.T @ np.linalg.solve(fit[:-1, :-1], fit[:-1, -1])
    return np.asarray(free_response(start.transition, state, start.samples) @ output)
