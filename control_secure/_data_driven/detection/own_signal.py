"""Faults that a sensor's own readings give away, beside how it read in the clean record."""

import numpy as np

from ..._core.diagnosis import Finding, best_stretch
from ..._core.numerics import NOISE_FLOOR, Array, Mask, complete_rows, moving_mean, stretches
from ..learning.staleness import CUT_OFF, HELD, INTERPOLATED
from .repetition import find_repetitions
from .saturation import past_saturation
from .thresholds import Baseline

#: Exact repetition is so unlikely that it gets only this share of the false-alarm rate.
_REPETITION_SHARE = 0.01
#: Samples over which a sensor's movement, or its holding, is measured.
_WINDOW = 48
#: A sensor is frozen if it moves this many times less than in its quietest clean window, and
#: than its noise, which would go on even if the plant came to rest.
_QUIETER = 3.0


def own_signal_faults(
    baseline: Baseline, tolerance: Array, y: Array, steps: Array, false_alarm: float
) -> list[tuple[int, Finding]]:
    """Return the faults in a scaled record `y` that is rounded to `steps`."""
    noise = np.diag(baseline.full().kalman.weight) ** -0.5
    noisy = (
        np.maximum(noise, np.sqrt(np.diag(baseline.model.R)))
        > np.maximum(steps / 2, 100 * NOISE_FLOOR)
    ) & (tolerance == 0)
    # Between a historian's stored points, a flat or a repeated stretch is nothing unusual.
    noisy &= baseline.conditioning.staleness.habit != INTERPOLATED
    # Whether a sensor rightly rests at its cut-off is for the model to say.
    habits = baseline.conditioning.staleness
    measured = np.where(habits.missing(y) & (habits.habit == CUT_OFF), np.nan, y)
    found = find_repetitions(measured, baseline.y, steps, noisy, _REPETITION_SHARE * false_alarm)
    others = [
        *past_saturation(baseline, y).items(),
        *_changed_habits(baseline, measured, noisy, noise),
    ]
    for sensor, fault in others:
        if not any(j == sensor and f.start < fault.stop and fault.start < f.stop for j, f in found):
            found.append((sensor, fault))
    return found


def _changed_habits(
    baseline: Baseline, y: Array, noisy: Mask, noise: Array
) -> list[tuple[int, Finding]]:
    """Find sensors that go quiet, and sample-and-hold ones that stop holding.

    Either has to happen to few sensors at once, or else it is the plant or the logger.
    """
    clean = baseline.y[complete_rows(baseline.y)]
    if len(y) < 2 * _WINDOW or len(clean) < 8 * _WINDOW:
        return []
    usual, steps = np.abs(np.diff(clean, axis=0)), np.abs(np.diff(y, axis=0, prepend=y[:1]))
    least = np.minimum(moving_mean(usual, _WINDOW).min(axis=0), noise / 2)
    movement = np.where(np.isnan(steps), usual.mean(axis=0), np.minimum(steps, usual.max(axis=0)))
    quiet = noisy & (moving_mean(movement, _WINDOW) < least / _QUIETER)
    held = (baseline.conditioning.staleness.habit == HELD) & (
        moving_mean(1.0 * (usual == 0), _WINDOW).min(axis=0) > 1 / _QUIETER
    )
    restless = held & (moving_mean(1.0 * ~(steps > 0), _WINDOW) < 1 / _WINDOW / 2)
    # A sensor that never holds in this record may only have been logged in another way.
    restless &= ~restless.all(axis=0)
    found = []
    for kind, marked, candidates in (("freeze", quiet, noisy), ("other", restless, held)):
        marked &= marked.sum(axis=1, keepdims=True) <= max(candidates.sum() // 4, 1)
        for j in np.flatnonzero(marked.any(axis=0)).tolist():
            for run in stretches(marked[:, j]):
                around = slice(max(run.start - _WINDOW, 0), run.stop + _WINDOW)
                odd = (
                    movement[around, j] < least[j] / 2 if kind == "freeze" else steps[around, j] > 0
                )
                share = np.mean(usual[:, j] < least[j] / 2 if kind == "freeze" else usual[:, j] > 0)
                start, stop = (around.start + edge for edge in best_stretch(odd - (1 + share) / 2))
                found.append((j, Finding(kind, start, len(y) if stop > len(y) - 4 else stop, 0.0)))
    return found
