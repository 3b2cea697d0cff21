"""Whether a record fits a known model, for any subset of the sensors."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, ndtri

from .._filtering.gaps import predict, smooth
from .._filtering.kalman import Model
from .._filtering.whiteness import coloured, heavy_tailed
from .._numerics.arrays import (
    OVERLAP,
    Array,
    Subset,
    indices,
    overlapping_blocks,
    subset_of,
)
from .._numerics.missing import mostly_silent
from .._stages.score.exact.consensus import KalmanDetector
from .._stages.score.exact.search import search
from .._stages.score.exact.spans import Alarms


class GaussianDetector(KalmanDetector):
    """A detector for Gaussian noise.

    The innovations s (T, p) of a true model are white, so over any window of L samples
    ``sum s / sqrt(L)`` is standard normal and ``sum s^2`` is chi-square with L degrees of
    freedom (Basseville and Nikiforov, 1993).
    """

    #: Innovations are clipped at so many deviations, and thresholds are so many times wider.
    clip, widening = np.inf, 1.0

    def __init__(
        self, model: Model, u: Array, y: Array, false_alarm: float, samples: int = 0
    ) -> None:
        super().__init__(model, u, y)
        #: The rate is for a whole record, of so many samples.
        self.false_alarm, self.samples = false_alarm, samples or len(y)
        self._ratios: dict[Subset, Array] = {}

    def ratios(self, kept: Subset) -> Array:
        """Return the evidence against each sensor of `kept`, over its limit."""
        if kept not in self._ratios:
            self._ratios[kept] = self._measure(kept)
        return self._ratios[kept]

    def error_scale(self, kept: Subset) -> Array:
        return np.full(self.y.shape[1], self.widening)

    def scores(self, kept: Subset, rows: slice = slice(OVERLAP)) -> Array:
        """Return each sensor's innovations given the others', in deviations."""
        kalman = self.filter(kept)
        errors = predict(kalman, self.u[rows], self.y[rows][:, indices(kept)])[1]
        return np.asarray(errors @ kalman.weight / np.sqrt(np.diag(kalman.weight)))

    def alarms(self, kept: Subset, rows: slice) -> Iterator[Alarms]:
        for n, ratio in self._statistics(kept, rows):
            yield Alarms(n, np.arange(n, n + len(ratio)), ratio.max(axis=1))

    def _statistics(self, kept: Subset, rows: slice) -> Iterator[tuple[int, Array]]:
        """Yield each window length, and the larger ratio of each window and sensor."""
        white = self.scores(kept, rows)
        white /= np.maximum(np.abs(white).max(axis=1, keepdims=True) / self.clip, 1.0)
        white /= self.widening
        sums, squares = (
            np.cumsum(np.vstack([0 * white[:1], x]), axis=0) for x in (white, white**2)
        )
        lengths = [2**k for k in range(len(white).bit_length())]
        for n in lengths:
            windows = min(self.samples, 8 * self.samples / n)
            chance = self.false_alarm / (2 * len(lengths) * self.y.shape[1] * windows)
            shift = np.abs(sums[n:] - sums[:-n]) / np.sqrt(n) / -ndtri(chance / 2)
            power = np.abs(squares[n:] - squares[:-n]) - n
            yield n, np.maximum(shift, np.sqrt(np.maximum(power, 0.0) / (chdtri(n, chance) - n)))

    def _measure(self, kept: Subset) -> Array:
        worst = np.zeros(len(kept))
        for around, _ in overlapping_blocks(len(self.y)):
            for n, ratio in self._statistics(kept, around):
                if not self._ratios and ratio.max() > worst.max():
                    self.peak = around.start + int(ratio.max(axis=1).argmax()) + n // 2
                worst = np.maximum(worst, ratio.max(axis=0))
        return worst


class HeavyTailDetector(GaussianDetector):
    """A detector for heavy-tailed noise, where no few samples may decide."""

    clip, widening = 3.0, 1.3


class ColouredNoiseDetector(GaussianDetector):
    """A detector for coloured noise, of which only the size is known.

    It blames on gross, lasting evidence alone, and doubts what white noise
    would not give.
    """

    clip, widening = 10.0, 3.0

    def doubted(self, kept: Subset) -> Subset:
        """Return the sensors of a subset that fits which may lie all the same."""
        strict = GaussianDetector(self.model, self.u, self.y, self.false_alarm)
        return frozenset(indices(kept)[strict.ratios(kept) > 1].tolist())


def detector_for(model: Model, u: Array, y: Array) -> type[GaussianDetector]:
    """Return the kind of detector that suits a record whose noise had to be estimated."""
    present = subset_of(~mostly_silent(y))
    if not present:
        return GaussianDetector
    # Gross liars would hide the shape of the noise.
    rough = ColouredNoiseDetector(model, u, y, 0.01)
    white = rough.scores(present - (search(rough, present, None, frozenset()).best or set()))
    if coloured(white):
        return ColouredNoiseDetector
    return HeavyTailDetector if heavy_tailed(white) else GaussianDetector


class BoundedNoiseDetector(GaussianDetector):
    """A detector for sensor noise within known bounds, the square roots of the model's R.

    Any residual r of a least-squares fit is orthogonal to every trajectory,
    so if the bounds hold, r'y is at most the sum of ``|r|`` times the bounds.
    Alternating projections look for an r that breaks this: a proof of misfit.
    """

    def spans(self, kept: Subset) -> list[slice]:
        return [slice(0, len(self.y))] * (self.misfit(kept) > 1)

    def _measure(self, kept: Subset) -> Array:
        kalman, chosen = self.filter(kept), indices(kept)
        bounds = np.sqrt(np.diag(self.model.R))[chosen]
        y = self.y[:, chosen]

        def unexplained(u: Array, readings: Array) -> Array:
            return np.nan_to_num(smooth(kalman, u, readings)[2]) * bounds

        residual = point = unexplained(self.u, y)
        suspicion, best = np.abs(residual).max(axis=0), 0.0
        if not self._ratios:
            self.peak = int(np.abs(residual).max(axis=1).argmax())
        for _ in range(60):
            excess = point - np.clip(point, -1.0, 1.0)
            if best > 1.5 or np.abs(excess).max() < 1e-3:
                break
            witness = unexplained(0 * self.u, np.where(np.isnan(y), np.nan, excess * bounds))
            best = max(best, float(np.sum(witness * residual) / (np.abs(witness).sum() + 1e-9)))
            point = point - 1.9 * (excess - witness)
        return np.asarray(suspicion / max(suspicion.max(), 1e-300) * best / 1.001)
