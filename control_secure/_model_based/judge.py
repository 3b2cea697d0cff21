"""Whether a record fits a known model, for any subset of the sensors."""

import numpy as np
from scipy.special import chdtri, ndtri

from .._core.consensus import ModelJudge, indices
from .._core.gaps import predict, smooth
from .._core.kalman import Model
from .._core.numerics import Array, overlapping_blocks
from .._core.search import Subset


class CovarianceJudge(ModelJudge):
    """A judge for Gaussian noise. The innovations of a true model are white, so
    their sums and their power over windows of every length have known laws."""

    def __init__(self, model: Model, u: Array, y: Array, false_alarm: float) -> None:
        super().__init__(model, u, y)
        self.false_alarm = false_alarm
        self._ratios: dict[Subset, Array] = {}

    def misfit(self, kept: Subset) -> float:
        return float(self.ratios(kept).max())

    def ranking(self, kept: Subset) -> list[int]:
        return [int(sensor) for sensor in indices(kept)[np.argsort(-self.ratios(kept))]]

    def ratios(self, kept: Subset) -> Array:
        """Return the evidence against each sensor of `kept`, over its limit."""
        if kept not in self._ratios:
            self._ratios[kept] = self._measure(kept)
        return self._ratios[kept]

    def _measure(self, kept: Subset) -> Array:
        kalman, (samples, sensors) = self.filter(kept), self.y.shape
        worst = np.zeros(len(kept))
        for around, _ in overlapping_blocks(samples):
            y = self.y[around][:, indices(kept)]
            innovations = predict(kalman, self.u[around], y)[1]
            white = innovations @ kalman.weight / np.sqrt(np.diag(kalman.weight))
            sums, squares = (
                np.cumsum(np.vstack([0 * white[:1], x]), axis=0) for x in (white, white**2)
            )
            lengths = [2**k for k in range(len(y).bit_length())]
            for n in lengths:
                windows = min(samples, 8 * samples / n)
                chance = self.false_alarm / (2 * len(lengths) * sensors * windows)
                shift = np.abs(sums[n:] - sums[:-n]) / np.sqrt(n) / -ndtri(chance / 2)
                power = np.abs(squares[n:] - squares[:-n]) - n
                ratio = np.maximum(shift, np.sqrt(np.maximum(power, 0.0) / (chdtri(n, chance) - n)))
                if not self._ratios and ratio.max() > worst.max():
                    self.peak = around.start + int(ratio.max(axis=1).argmax()) + n // 2
                worst = np.maximum(worst, ratio.max(axis=0))
        return worst


class BoundJudge(CovarianceJudge):
    """A judge for sensor noise within known bounds, the square roots of the model's R.

    Any residual r of a least-squares fit is orthogonal to every trajectory,
    so if the bounds hold, r'y is at most the sum of ``|r|`` times the bounds.
    Alternating projections look for an r that breaks this: a proof of misfit.
    """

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
