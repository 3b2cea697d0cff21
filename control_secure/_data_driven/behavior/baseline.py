"""From clean, scaled data to a baseline: a model, and how far to believe it."""

import numpy as np

from ..._core.kalman import Filter
from ..._core.numerics import (
    Array,
    overlapping_blocks,
)
from ..detection.calibration import calibrated
from ..detection.thresholds import Baseline
from ..learning.excitation import order_of
from ..learning.outliers import choose_robustly, outlying, pointwise_scores
from ..learning.selection import Choice, fit
from ..learning.windows import joined

#: Rows on which the settings are chosen, rows kept for calibration, and both in cells.
_CHOICE_ROWS, _EXCERPT_ROWS, _EXCERPT_CELLS = 24_000, 16_384, 2**21
#: A noise-free model needs no calibration; this many rows show its signals.
_EXACT_ROWS = 512
#: Outliers stay in the excerpt, to widen the thresholds, but no larger than this.
_LARGEST_OUTLIER = 25.0


def learn(u: Array, y: Array, order: int | None, feedthrough: bool | None) -> tuple[Baseline, bool]:
    """Return the baseline of a record whose first input is 1, and whether it is noise-free."""
    rows = _pieces(len(u), _CHOICE_ROWS)
    part_u, part_y = _take(u, rows), _take(y, rows)
    choice, mended, scores = choose_robustly(part_u, part_y, order, feedthrough)
    _check_excitation(part_u, choice)
    exact = choice.trial is None
    if len(rows) > 1 and not exact:
        y = y.copy()
        model = fit(part_u, mended, choice)
        kalman = Filter(model)
        for around, _ in overlapping_blocks(len(y)):
            y[around][outlying(pointwise_scores(kalman, u[around], y[around]))] = np.nan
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
    return calibrated(baseline, choice, part_u, mended), False


def _pieces(samples: int, most: int) -> list[slice]:
    """Return stretches spread over a record that hold `most` rows at most."""
    if samples <= most:
        return [slice(0, samples)]
    count = int(np.clip(most // 2000, 2, 6))
    length = most // count - 1
    return [slice(s, s + length) for s in np.linspace(0, samples - length, count).astype(int)]


def _take(data: Array, rows: list[slice]) -> Array:
    return joined([data[part] for part in rows]).copy()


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
