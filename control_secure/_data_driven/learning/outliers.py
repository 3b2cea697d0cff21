"""Outliers and gaps in a clean record, mended while the settings of the fit are chosen."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._filtering.gaps import fill, predict
from ..._filtering.kalman import Filter
from ..._numerics.arrays import (
    Array,
    Mask,
    bridged,
    complete_rows,
    cut_at_gaps,
    long_gaps,
    stretches,
)
from .selection import Choice, TooFewSamplesError, choose, choose_exact

#: A reading this many robust deviations from what the others imply is an outlier.
_OUTLIER = 8.0
#: Longer gaps are not filled in for learning.
_LONGEST_FILL = 16


def lone_spikes(y: Array) -> Mask:
    """Return the infinities, and lone values so wild that they would spoil the scaling."""
    sample = y[:: max(len(y) // 2000, 1)]
    sample = np.sort(np.where(np.isfinite(sample), sample, np.nan), axis=0)
    count, columns = np.sum(~np.isnan(sample), axis=0), np.arange(y.shape[1])
    low, high = sample[count // 50, columns], sample[count - 1 - count // 50, columns]
    reach = np.where(high > low, 5 * (high - low), np.inf)
    wild = (y < low - reach) | (y > high + reach)
    lone = wild.copy()
    lone[1:] &= ~wild[:-1]
    lone[:-1] &= ~wild[1:]
    return np.asarray(lone | np.isinf(y))


def choose_robustly(
    u: Array, y: Array, order: int | None, feedthrough: bool | None
) -> tuple[Choice, Array, Array]:
    """Choose settings; return them, `y` with gaps and outliers mended, and outliers' scores."""
    blanked, scores = y, np.zeros(y.shape)
    gaps = np.isnan(y) & complete_rows(u)[:, None]
    mended = y
    try:
        choice = choose(u, y, order, feedthrough)
    except TooFewSamplesError:
        if not gaps.any():
            raise
        mended = _interpolated(y)
        choice = choose(u, mended, order, feedthrough)
    for turn in range(3):
        if choice.trial is None:
            return choice, mended, scores
        found = pointwise_scores(choice.trial, u, mended)
        wild = outlying(found) & ~np.isnan(blanked)
        if not wild.any() and (turn or not gaps.any()) and (turn == 2 or gaps.mean() < 0.02):
            break
        blanked = np.where(wild, np.nan, blanked)
        if wild.any() and (again := choose_exact(u, blanked, order, feedthrough)):
            return again, blanked, scores
        mended = _imputed(choice.trial, u, blanked)
        choice = choose(u, mended, order, feedthrough)
    if blanked is not y and choice.trial is not None:
        scores = np.nan_to_num(y - mended) * np.sqrt(choice.trial.point_information)
    return choice, mended, scores


def pointwise_scores(kalman: Filter, u: Array, y: Array) -> Array:
    """Return each reading's distance from what the others imply; rows with gaps get 0."""
    return kalman.pointwise(predict(kalman, cut_at_gaps(u, y), y)[1])


def outlying(scores: Array) -> Mask:
    """Return the few readings that stand out, each the worst in its neighbourhood."""
    size = np.abs(scores)
    size = size / np.maximum(np.quantile(size[:: len(size) // 1000 + 1], 0.9, axis=0) / 1.645, 1e-3)
    worst = size.max(axis=1)
    rows = (worst > _OUTLIER) & (worst >= maximum_filter1d(worst, 5))
    return np.asarray(rows[:, None] & (size == worst[:, None]))


def _interpolated(y: Array) -> Array:
    return np.where(long_gaps(y, _LONGEST_FILL), np.nan, bridged(y))


def _imputed(kalman: Filter, u: Array, y: Array) -> Array:
    """Fill short gaps with their estimates plus noise, lest the record look too quiet."""
    filled = y.copy()
    for part in stretches(complete_rows(u)):
        filled[part] = fill(kalman, u[part], y[part])
    noise = np.random.default_rng(0).standard_normal(y.shape) / np.sqrt(kalman.point_information)
    filled += np.where(np.isnan(y), noise, 0.0)
    filled[long_gaps(y, _LONGEST_FILL)] = np.nan
    return filled
