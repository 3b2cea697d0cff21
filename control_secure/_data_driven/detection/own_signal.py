"""Faults that a sensor's own readings give away, beside how it read in the clean record."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._numerics.arrays import NOISE_FLOOR, Array, Mask, moving_mean, stretches
from ..._stages.description.diagnosis import best_stretch
from ..._stages.events import Finding
from ..._stages.score.exact.spans import spans_of
from ..learning.staleness import CUT_OFF, FRESH, INTERPOLATED
from .repetition import find_repetitions
from .thresholds import Baseline

#: Exact repetition is so unlikely that it gets only this share of the false-alarm rate.
_REPETITION_SHARE = 0.01
#: Samples over which a sensor's movement is measured.
_WINDOW = 48
#: A sensor is frozen if it moves this many times less than its noise, which would go on even if
#: the plant came to rest.
_QUIETER = 6.0
#: One that moved by only this share of its noise, so often in the clean record, rests on the steps
#: of its converter.
_CALM, _HABITUAL = 0.5, 3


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
    clean = baseline.conditioning.wrapping.as_logged(baseline.y, y)
    found = find_repetitions(measured, clean, steps, noisy, _REPETITION_SHARE * false_alarm)
    noisy &= habits.habit == FRESH
    for j, fault in _stillness(measured, noisy, noise) if baseline.linear else ():
        calm = moving_mean(_movement(baseline.y[:, [j]], noise[[j]]), _WINDOW)[:, 0] < _CALM
        is_known = any(k == j and f.start < fault.stop and fault.start < f.stop for k, f in found)
        if len(spans_of(calm)) < _HABITUAL and not is_known:
            found.append((j, fault))
    return found


def with_end_of_delay(
    baseline: Baseline, u: Array, y: Array, sensor: int, found: Finding, false_alarm: float
) -> Finding:
    """Return a copy that seems to last to the end of `y`, with the stop that the model shows.

    A delay repeats readings only as it begins. It ends where the readings, moved back, cease to
    be likelier than they are as recorded. It lasts unless the evidence for an end is decisive.
    """
    if not found.delay or found.stop < len(y) or found.start + found.delay >= len(y):
        return found
    first, lag, scores = max(found.start - _WINDOW, 0), found.delay, baseline.full().scores
    undone = y[first:-lag].copy()
    undone[found.start - first :, sensor] = y[found.start + lag :, sensor]
    late, timely = (
        scores(u[first:][: len(x)], x).surprise[found.start - first :] for x in (undone, y[first:])
    )
    gain = np.cumsum(timely)[lag - 1 :] - np.cumsum(np.append(0.0, late))
    if gain.max() - gain[-1] < np.log(len(y) / false_alarm):
        return found
    return replace(found, stop=found.start + lag + int(gain.argmax()))


def _movement(y: Array, noise: Array) -> Array:
    return np.fmin(np.abs(np.diff(y, axis=0, prepend=np.nan)) / noise, 2.0)


def _stillness(y: Array, noisy: Mask, noise: Array) -> Iterator[tuple[int, Finding]]:
    """Yield the sensors that lose their Gaussian noise. If many do, it is the logger."""
    if len(y) < 2 * _WINDOW:
        return
    movement = _movement(y, noise)
    usual = moving_mean(movement, _WINDOW)
    still = noisy & (usual < 1 / _QUIETER)
    still &= still.sum(axis=1, keepdims=True) <= max(noisy.sum() // 4, 1)
    for j in np.flatnonzero(still.any(axis=0)).tolist():
        for run in (x for x in stretches(usual[:, j] < 2 / _QUIETER) if still[x, j].any()):
            around = slice(max(run.start - _WINDOW, 0), run.stop + _WINDOW)
            edges = best_stretch(2 / _QUIETER - movement[around, j])
            start, stop = (around.start + edge for edge in edges)
            yield j, Finding("freeze", start, len(y) if stop > len(y) - 4 else stop, 0.0)
