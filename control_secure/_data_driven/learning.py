"""From clean, scaled data to a baseline: a model, and how far to believe it."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtri

from .._core.gaps import fill, predict
from .._core.kalman import Filter
from .._core.numerics import (
    OVERLAP,
    Array,
    Mask,
    complete_rows,
    cut_at_gaps,
    overlapping_blocks,
    rms,
    stretches,
)
from .._core.whiteness import CLIP, heavy_tailed
from .calibration import DRIFT_MARGIN, Baseline, Limits
from .excitation import order_of
from .judge import chance
from .selection import Choice, TooFewSamplesError, choose, choose_exact, fit
from .statistics import tests_for
from .windows import joined

#: Rows on which the settings are chosen, rows kept for calibration, and both in cells.
_CHOICE_ROWS, _EXCERPT_ROWS, _EXCERPT_CELLS = 24_000, 16_384, 2**21
#: A noise-free model needs no calibration; this many rows show its signals.
_EXACT_ROWS = 512
#: A reading this many robust deviations from what the others imply is an outlier.
_OUTLIER = 8.0
#: Outliers stay in the excerpt, to widen the limits, but no larger than this.
_LARGEST_OUTLIER = 25.0
#: Longer gaps are not filled in for learning.
_LONGEST_FILL = 16
#: A clean record that breaks the theory of stationary Gaussian noise shows a plant
#: that can do what it has not done yet. Its limits are raised by this factor.
_IRREGULAR_MARGIN = 1.35


def learn(u: Array, y: Array, order: int | None, feedthrough: bool | None) -> tuple[Baseline, bool]:
    """Return the baseline of a record whose first input is 1, and whether it is noise-free."""
    rows = _pieces(len(u), _CHOICE_ROWS)
    part_u, part_y = _take(u, rows), _take(y, rows)
    choice, mended, scores = _choose_robustly(part_u, part_y, order, feedthrough)
    _check_excitation(part_u, choice)
    exact = choice.trial is None
    if len(rows) > 1 and not exact:
        y = y.copy()
        model = fit(part_u, mended, choice)
        kalman = Filter(model)
        for around, _ in overlapping_blocks(len(y)):
            y[around][_outliers(_pointwise(kalman, u[around], y[around]))] = np.nan
        complete = np.mean(np.convolve(np.isnan(y).any(axis=1), np.ones(choice.structure.lag)) == 0)
        model, samples = (fit(u, y, choice), len(u)) if complete > 0.5 else (model, len(part_u))
    else:
        model, samples = fit(part_u, mended, choice), len(part_u)
    zeros = np.zeros(y.shape[1])
    if exact:
        rows = [slice(0, _EXACT_ROWS)]
        excerpt = _take(part_u, rows), _take(mended, rows)
        return Baseline(model, *excerpt, 10**12, zeros + 1, zeros, zeros), True
    shrink = _LARGEST_OUTLIER / np.maximum(np.abs(scores), _LARGEST_OUTLIER)
    observed = np.where(np.isnan(part_y), mended, mended + shrink * (part_y - mended))
    rows = _pieces(len(part_u), min(_EXCERPT_ROWS, _EXCERPT_CELLS // y.shape[1]))
    excerpt_u, excerpt_y = _take(part_u, rows), _take(observed, rows)
    excerpt_u[np.isnan(excerpt_y).all(axis=1)] = np.nan
    baseline = Baseline(model, excerpt_u, excerpt_y, samples, zeros + 1, zeros, zeros)
    return _validated(baseline, choice, part_u, mended), False


def blank_spikes(y: Array) -> Array:
    """Return `y` without infinities, or lone values so wild that they would spoil the scaling."""
    sample = y[:: max(len(y) // 2000, 1)]
    sample = np.sort(np.where(np.isfinite(sample), sample, np.nan), axis=0)
    count, columns = np.sum(~np.isnan(sample), axis=0), np.arange(y.shape[1])
    low, high = sample[count // 50, columns], sample[count - 1 - count // 50, columns]
    reach = np.where(high > low, 5 * (high - low), np.inf)
    wild = (y < low - reach) | (y > high + reach)
    lone = wild.copy()
    lone[1:] &= ~wild[:-1]
    lone[:-1] &= ~wild[1:]
    lone |= np.isinf(y)
    return np.where(lone, np.nan, y) if lone.any() else y


def _pieces(samples: int, most: int) -> list[slice]:
    """Return stretches spread over a record that hold `most` rows at most."""
    if samples <= most:
        return [slice(0, samples)]
    count = int(np.clip(most // 2000, 2, 6))
    length = most // count - 1
    return [slice(s, s + length) for s in np.linspace(0, samples - length, count).astype(int)]


def _take(data: Array, rows: list[slice]) -> Array:
    return joined([data[part] for part in rows]).copy()


def _choose_robustly(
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
        found = _pointwise(choice.trial, u, mended)
        wild = _outliers(found) & ~np.isnan(blanked)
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


def _pointwise(kalman: Filter, u: Array, y: Array) -> Array:
    """Return each reading's distance from what the others imply; rows with gaps get 0."""
    return kalman.pointwise(predict(kalman, cut_at_gaps(u, y), y)[1])


def _outliers(scores: Array) -> Mask:
    """Return the few readings that stand out, each the worst in its neighbourhood."""
    size = np.abs(scores)
    size = size / np.maximum(np.quantile(size[:: len(size) // 1000 + 1], 0.9, axis=0) / 1.645, 1e-3)
    worst = size.max(axis=1)
    rows = (worst > _OUTLIER) & (worst >= maximum_filter1d(worst, 5))
    return np.asarray(rows[:, None] & (size == worst[:, None]))


def _interpolated(y: Array) -> Array:
    filled, rows = y.copy(), np.arange(len(y))
    for column in filled.T:
        known = ~np.isnan(column)
        column[:] = np.where(
            _long_gaps(column), np.nan, np.interp(rows, rows[known], column[known])
        )
    return filled


def _long_gaps(column: Array) -> Mask:
    long = np.zeros(len(column), dtype=bool)
    for gap in stretches(np.isnan(column)):
        long[gap] = gap.stop - gap.start > _LONGEST_FILL
    return long


def _imputed(kalman: Filter, u: Array, y: Array) -> Array:
    """Fill short gaps with their estimates plus noise, lest the record look too quiet."""
    filled = y.copy()
    for part in stretches(complete_rows(u)):
        filled[part] = fill(kalman, u[part], y[part])
    noise = np.random.default_rng(0).standard_normal(y.shape) / np.sqrt(kalman.point_information)
    filled += np.where(np.isnan(y), noise, 0.0)
    filled[np.transpose([_long_gaps(column) for column in y.T])] = np.nan
    return filled


def _check_excitation(u: Array, choice: Choice) -> None:
    """Refuse inputs that cannot have shown how the plant answers other inputs."""
    inputs = u.shape[1] - 1
    if not inputs:
        return
    needed = choice.order + 2 if choice.trial is None else min(choice.order, 6) + 2
    needed = min(max(needed, 4), max(np.sum(~np.isnan(u[:, 0])) // (2 * inputs + 2), 3), 24)
    found = order_of(u[:, 1:], needed + 1) - 1
    if found < needed:
        raise ValueError(
            f"clean is too poorly excited to learn from: its inputs are persistently exciting of "
            f"order {max(found, 0)} only, and at least {needed} is needed; drive the plant with a "
            "richer input, such as one from exciting_input"
        )


def _validated(baseline: Baseline, choice: Choice, u: Array, y: Array) -> Baseline:
    """Add what the trial model shows on the samples that it was not fitted to."""
    assert choice.trial is not None
    everyone = frozenset(range(y.shape[1]))
    limits = Limits(baseline, everyone, choice.trial)
    u = cut_at_gaps(u, y)
    scores = limits.scores(u, y)
    known = complete_rows(u)
    spikes = np.clip(scores.spikes, -CLIP, CLIP)
    held, fitted = rms(spikes[choice.held_out & known]), rms(spikes[~choice.held_out & known])
    rows = max(int(np.sum(choice.held_out & known)), 1)
    ratio = np.where(fitted > 0.1, held / np.maximum(fitted, 0.1), 1.0)
    typical = max(float(np.median(ratio)), 1.0)
    optimism = np.maximum(ratio - 1.5 / np.sqrt(rows), typical) * (1 + 1 / np.sqrt(len(y)))

    # An offset between the later and the earlier samples, beyond chance, is drift.
    length = 1 << min(max(rows // 3, 2), OVERLAP).bit_length() - 1
    later = scores.pointwise()[choice.held_out & known]
    blocks = [part.mean(axis=0) for part in np.array_split(later, max(rows // length, 1))]
    # A model that nearly follows an offset would put a huge one behind a small score.
    couplings = (own.offset_coupling(length) for own in (limits, baseline.full()))
    information = np.maximum(*map(np.diag, couplings)) + 1e-300
    offset = np.max(np.abs(blocks), axis=0) / information
    scatter = np.sqrt(limits.signatures[length].step) / length / information
    scatter *= optimism * np.sqrt(1 + 2 * length / (len(y) - rows))
    drifts = offset > scatter * -ndtri(1e-3 / y.shape[1])
    # That credits a sensor with its neighbours' drift too, but its own cannot exceed
    # the largest of its plain means.
    means = [part.mean(axis=0) for part in np.array_split(y[known], max(known.sum() // length, 2))]
    offset = np.minimum(offset, np.abs(means).max(axis=0))
    drift = np.where(drifts, DRIFT_MARGIN * offset, 0.0)
    if np.mean(drifts) >= 0.5:
        # Where most sensors drift, one that has not yet may well begin to: as far as is
        # usual, but by no more noise deviations than any has.
        farthest = np.max(drift * np.sqrt(information)) / np.sqrt(information)
        drift = np.maximum(drift, np.minimum(drift.mean(), farthest))
    baseline = replace(baseline, optimism=optimism, drift=drift)
    irregular = (
        drift.any()
        or heavy_tailed(scores.spikes)
        or any(
            np.any(scores(test) > optimism * limits.least(test, chance(0.01, test, *y.shape), 1.0))
            for test in tests_for(len(y))
            if test.length in (1, 32, 128, 512) and test.shape in ("spike", "scatter", "lag")
        )
    )
    return replace(baseline, margin=_IRREGULAR_MARGIN if irregular else 1.0)
