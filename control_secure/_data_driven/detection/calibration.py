"""What held-out clean samples add to the thresholds that theory gives."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..._core.kalman import Filter
from ..._core.numerics import (
    OVERLAP,
    Array,
    Mask,
    complete_rows,
    cut_at_gaps,
    rms,
)
from ..._core.whiteness import CLIP, heavy_tailed
from .detector import chance
from .statistics import statistics_for
from .thresholds import DRIFT_MARGIN, TYPICAL_FALSE_ALARM, Baseline, Thresholds
from .volatility import Volatility

#: A clean record that breaks the theory of stationary Gaussian noise shows a plant
#: that can do what it has not done yet. Its limits are raised by this factor.
_IRREGULAR_MARGIN = 1.35
#: The chance of finding drift in a record that has none.
_DRIFT_CHANCE = 1e-3


def calibrated(baseline: Baseline, trial: Filter, held_out: Mask, u: Array, y: Array) -> Baseline:
    """Add what the trial model shows on the samples that it was not fitted to.

    A sensor's `inflation` is its RMS innovation there over that on the fitted samples. Its
    `drift` is the offset that explains its mean smoothing error there, if that is significant.
    """
    everyone = frozenset(range(y.shape[1]))
    thresholds = Thresholds(baseline, everyone, trial)
    u = cut_at_gaps(u, y)
    scores = thresholds.scores(u, y)
    own = baseline.full().scores(baseline.u, baseline.y).spikes
    if heavy_tailed(own) and (volatility := Volatility.of(baseline.u, baseline.y, own)):
        baseline = replace(baseline, volatility=volatility)
        thresholds = Thresholds(baseline, everyone, trial)
        scores = thresholds.scores(u, y)
    known = complete_rows(u)
    spikes = np.clip(scores.spikes, -CLIP, CLIP)
    held, fitted = rms(spikes[held_out & known]), rms(spikes[~held_out & known])
    rows = max(int(np.sum(held_out & known)), 1)
    ratio = np.where(fitted > 0.1, held / np.maximum(fitted, 0.1), 1.0)
    typical = max(float(np.median(ratio)), 1.0)
    inflation = np.maximum(ratio - 1.5 / np.sqrt(rows), typical) * (1 + 1 / np.sqrt(len(y)))

    # An offset between the later and the earlier samples, beyond chance, is drift.
    length = 1 << min(max(rows // 3, 2), OVERLAP).bit_length() - 1
    later = scores.pointwise()[held_out & known]
    later = later if len(later) else np.zeros((1, y.shape[1]))
    blocks = [part.mean(axis=0) for part in np.array_split(later, max(rows // length, 1))]
    # A model that nearly follows an offset would put a huge one behind a small score.
    couplings = (each.offset_coupling(length) for each in (thresholds, baseline.full()))
    information = np.maximum(*map(np.diag, couplings)) + 1e-300
    offset = np.max(np.abs(blocks), axis=0) / information
    scatter = np.sqrt(thresholds.signatures[length].step) / length / information
    scatter *= inflation * np.sqrt(1 + 2 * length / (len(y) - rows))
    drifts = offset > scatter * -ndtri(_DRIFT_CHANCE / y.shape[1])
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
    baseline = replace(baseline, inflation=inflation, drift=drift)
    irregular = (
        drift.any()
        or baseline.volatility is not None
        or heavy_tailed(scores.spikes)
        or any(
            np.any(
                scores(test)
                > inflation
                * thresholds.nominal(test, chance(TYPICAL_FALSE_ALARM, test, *y.shape), 1.0)
            )
            for test in statistics_for(len(y))
            if test.length in (1, 32, 128, 512) and test.shape in ("spike", "scatter", "lag")
        )
    )
    # The fewer the samples for each channel, the more is left that it has not done.
    margin = _IRREGULAR_MARGIN + 2 * (u.shape[1] + y.shape[1]) / len(y)
    return replace(baseline, margin=margin if irregular else 1.0)
