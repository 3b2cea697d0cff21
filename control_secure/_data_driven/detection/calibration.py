"""What held-out clean samples show: the model's error, drift, and which score applies."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..._filtering.kalman import Filter
from ..._filtering.whiteness import CLIP, heavy_tailed
from ..._numerics.arrays import OVERLAP, Array, Mask, complete_rows, cut_at_gaps, rms
from ..._stages.score.exact.search import CLEAR
from .detector import chance
from .statistics import FOLLOWING, LASTING, Residuals, statistics_for
from .tails import come_in_bursts, tail_of
from .thresholds import Baseline, Thresholds

#: A sensor's drift may go on to this many times what the clean record showed.
_DRIFT_MARGIN = 2.0
#: The chance of finding drift in a record that has none, or a trend, or a misfit.
_CHANCE = 1e-3
#: The standard errors by which chance may widen the greatest of many statistics. More are asked
#: of the lasting shapes, on which the smallest faults depend.
_CHANCE_SPREAD = {LASTING: 4.0, FOLLOWING: 2.5}
#: The windows in which a clean record has to pass the exact tests.
_LENGTHS = [1, 32, 128, 512]
#: Fewer samples do not tell a heavy tail from the restlessness of a plant that is not linear.
_FEWEST_FOR_TAIL = 1000


def calibrated(baseline: Baseline, trial: Filter, held_out: Mask, u: Array, y: Array) -> Baseline:
    """Add what the trial model shows on the samples that it was not fitted to.

    A sensor's `inflation` is its RMS innovation there over the lesser of that on the fitted
    samples and the model's own. Its `drift` is the offset that explains its mean smoothing error
    there, if that is significant.
    """
    thresholds = Thresholds(baseline, everyone := frozenset(range(y.shape[1])), trial)
    u = cut_at_gaps(u, y)
    scores = thresholds.scores(u, y)
    known = complete_rows(u)
    spikes = np.clip(scores.spikes, -CLIP, CLIP)
    held, fitted = rms(spikes[held_out & known]), rms(spikes[~held_out & known])
    rows = max(int(np.sum(held_out & known)), 1)
    ratio = np.where(fitted > 0.1, held / fitted.clip(0.1, 1.0), 1.0)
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
    drifts = offset > scatter * -ndtri(_CHANCE / (2 * np.size(blocks)))
    # That credits a sensor with its neighbours' drift too, but its own cannot exceed
    # the largest of its plain means.
    means = [part.mean(axis=0) for part in np.array_split(y[known], max(known.sum() // length, 2))]
    offset = np.minimum(offset, np.abs(means).max(axis=0))
    drift = np.where(drifts, _DRIFT_MARGIN * offset, 0.0)
    if np.mean(drifts) >= 0.5:
        # Where most sensors drift, one that has not yet may well begin to: as far as is
        # usual, but by no more noise deviations than any has.
        farthest = np.max(drift * np.sqrt(information)) / np.sqrt(information)
        drift = np.maximum(drift, np.minimum(drift.mean(), farthest))
    baseline = replace(baseline, inflation=inflation, drift=drift)
    if drift.any() or _has_trend(scores):
        return replace(baseline, linear=False)
    # The trial was given no outliers, but the excerpt has them.
    own = baseline.full().scores(baseline.u, baseline.y)
    is_heavy = heavy_tailed(own.spikes) or not _passes(own, baseline.full(), [1])
    plain = replace(baseline, tail=tail_of(own.spikes, is_heavy))
    scores = Thresholds(plain, everyone, trial).scores(u, y) if plain.tail else scores
    plain = replace(plain, dispersion=_dispersion(scores))
    fits = _passes(scores, Thresholds(plain, everyone, trial), _LENGTHS)
    # A tail that goes with more than a mild dispersion is the model's error, and no noise.
    fits &= not plain.tail or (max(plain.dispersion) < CLEAR and known.sum() >= _FEWEST_FOR_TAIL)
    fits = fits and not (plain.tail and come_in_bursts(own.spikes))
    return plain if fits else replace(baseline, linear=False)


def _dispersion(scores: Residuals) -> tuple[float, float]:
    """Return the greatest RMS of a clean sum, for lasting shapes and for those that follow.

    A model's error at low frequencies, or that of a mild nonlinearity, is small in each sample
    but adds up, and it reaches every sensor through the state. What chance would give is taken
    as 1, and more than CLEAR is no mild error.
    """

    def greatest(shapes: tuple[str, str]) -> float:
        fitting = statistics_for(scores.samples // 8)
        tests = [test for test in fitting if test.shape in shapes and test.length in _LENGTHS]
        sizes = np.array([rms(scores(test)).max() for test in tests])
        excess = (sizes - 1) / np.sqrt([test.length / scores.samples / 2 for test in tests])
        shown = sizes[excess > _CHANCE_SPREAD[shapes]].max(initial=1.0)
        return float(min(shown, CLEAR))

    return greatest(LASTING), greatest(FOLLOWING)


def _has_trend(scores: Residuals) -> bool:
    samples, sensors = scores.spikes.shape
    time = np.linspace(-1, 1, samples)
    trend = np.abs(time @ np.clip(scores.spikes, -CLIP, CLIP)) / np.linalg.norm(time)
    return bool(np.any(trend > -ndtri(_CHANCE / sensors / 2)))


def _passes(scores: Residuals, thresholds: Thresholds, lengths: list[int]) -> bool:
    """Tell whether clean innovations pass the exact tests of some `lengths`."""
    samples, sensors = scores.spikes.shape
    return all(
        np.all(
            # Any mild nonlinearity follows the signal a little, so a gain has to fail clearly.
            scores(test) / (CLEAR if test.shape == "gain" else 1)
            <= thresholds.threshold(test, chance(_CHANCE, test, samples, sensors), 1.0)
        )
        for test in statistics_for(samples)
        if test.length in lengths
    )
