"""From clean, scaled data to a baseline: a model, and how far to believe it."""

from dataclasses import replace

import numpy as np

from ..._filtering.kalman import Filter
from ..._numerics.arrays import Array, overlapping_blocks
from ..detection.calibration import calibrated
from ..detection.conditioning import Conditioning
from ..detection.thresholds import Baseline
from ..learning.outliers import outlying, pointwise_scores
from ..learning.selection import fit
from ..learning.structure import best_fit
from ..learning.windows import pieces, take

#: Rows on which the settings are chosen, rows kept for calibration, and both in cells.
_CHOICE_ROWS, _EXCERPT_ROWS, _EXCERPT_CELLS = 24_000, 16_384, 2**21
#: A noise-free model needs no calibration; this many rows show its signals.
_EXACT_ROWS = 512
#: The accuracy of a noise-free model is worth any number of samples.
_EXACT_WORTH = 10**12


def learn(
    u: Array,
    y: Array,
    logged: Array,
    habits: Conditioning,
    order: int | None,
    feedthrough: bool | None,
) -> tuple[Baseline, bool]:
    """Return the baseline of a record whose first input is 1, and whether it is noise-free.

    `y` is continuous, and has imputed values for the stale readings that `logged` has.
    """
    rows = pieces(len(u), _CHOICE_ROWS)
    part_u, part_y = take(u, rows), take(y, rows)
    logged, skipped = take(logged, rows), habits.staleness.skipped
    best = best_fit(part_u, part_y, order, feedthrough, habits.wrapping.group < 0)
    choice, habits = (
        best.choice,
        replace(
            habits,
            terms=best.terms,
            dead_time=best.prefilter.delays,
            wanders=np.count_nonzero(best.prefilter.loadings, axis=1) > 0,
        ),
    )
    model, samples, zeros = best.model, len(part_u), np.zeros(y.shape[1])
    if choice.trial is None:
        first = [slice(0, _EXACT_ROWS)]
        excerpt = take(part_u, first), take(best.mended, first)
        return Baseline(model, *excerpt, _EXACT_WORTH, zeros + 1, zeros, zeros, habits), True
    if len(rows) > 1 and best.is_plain:
        y, kalman = y.copy(), Filter(model)
        for around, _ in overlapping_blocks(len(y)):
            y[around][outlying(pointwise_scores(kalman, u[around], y[around]))] = np.nan
        if np.mean(np.convolve(np.isnan(y).any(axis=1), np.ones(choice.structure.lag)) == 0) > 0.5:
            model, samples = fit(u, y, choice), len(u)
    rows = pieces(len(part_u), min(_EXCERPT_ROWS, _EXCERPT_CELLS // y.shape[1]))
    excerpt_u, excerpt_y = (
        take(part_u, rows),
        take(np.where(skipped, logged, best.observed()), rows),
    )
    excerpt_u[np.isnan(excerpt_y).all(axis=1)] = np.nan
    trial = best.trial()
    model, loose = (habits.staleness.loosened(each, part_y) for each in (model, trial.model))
    trial = trial if loose is trial.model else Filter(loose)
    baseline = Baseline(model, excerpt_u, excerpt_y, samples, zeros + 1, zeros, zeros, habits)
    mended = np.where(skipped, logged, best.prefilter.readings(best.mended))
    return calibrated(baseline, trial, choice.held_out, part_u, mended), False
