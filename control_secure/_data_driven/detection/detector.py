"""Whether a live record fits a learned behavior, for any subset of the sensors."""

from dataclasses import dataclass

import numpy as np

from ..._core.consensus import KalmanDetector, indices
from ..._core.kalman import Filter
from ..._core.numerics import NOISE_FLOOR, Array, overlapping_blocks
from ..._core.progress import progress
from ..._core.search import Subset
from .statistics import Statistic, statistics_for
from .thresholds import Baseline

#: A noise-free model keeps its floor up to readings this many times the clean ones.
_ROUNDOFF_RANGE = 30.0
#: Where the clean record obeys the theory, evidence this far over its limit needs no calibration.
_PLAIN = 2.0
#: Up to this many suspects can each be given a fit of their own.
_FEW = 8


@dataclass(frozen=True)
class Evidence:
    """The strongest evidence against a subset: `ratio` is its size over its limit."""

    ratio: float
    test: Statistic
    sensor: int
    end: int
    suspicion: Array


class CalibratedDetector(KalmanDetector):
    """A detector that keeps a `false_alarm` rate on records like the baseline's."""

    def __init__(
        self, baseline: Baseline, u: Array, y: Array, false_alarm: float, leverage: float
    ) -> None:
        super().__init__(baseline.model, u, y)
        self.baseline, self.false_alarm, self.leverage = baseline, false_alarm, leverage
        self.tests = statistics_for(len(y))
        self._largest = np.nanmax(np.abs(y), axis=0, initial=np.nanmax(np.abs(u), initial=1.0))
        self._evidence: dict[Subset, Evidence] = {}

    def filter(self, kept: Subset) -> Filter:
        return self.baseline.subset(kept).kalman

    def error_scale(self, kept: Subset) -> Array:
        baseline = self.baseline
        wander = baseline.drift / np.sqrt(np.diag(self.model.R))
        return np.asarray(
            np.hypot(baseline.inflation, wander) * baseline.margin**2 * self.roundoff(kept)
        )

    def contradicted(self, kept: Subset, suspects: Subset, lost: int) -> Subset:
        # On an irregular plant calibrated fits are safer, as long as few are needed.
        if self.baseline.margin > 1 and len(suspects) <= _FEW:
            return frozenset()
        return super().contradicted(kept, suspects, lost)

    def misfit(self, kept: Subset) -> float:
        return self.evidence(kept).ratio

    def ranking(self, kept: Subset) -> list[int]:
        order = np.argsort(-self.evidence(kept).suspicion, kind="stable")
        return [int(sensor) for sensor in indices(kept)[order]]

    def evidence(self, kept: Subset) -> Evidence:
        """Return the strongest evidence against `kept`."""
        if kept not in self._evidence:
            self._evidence[kept] = found = self._strongest(kept)
            if len(self._evidence) == 1:
                self.peak = found.end - found.test.length // 2
        return self._evidence[kept]

    def narrow(self, sensors: Subset, explanations: list[Subset]) -> list[Subset]:
        """Drop explanations that leave the strongest evidence standing.

        That is one test, chosen beforehand, so its limit is far below the one
        that has to allow for every shape, time and sensor.
        """
        found = self.evidence(sensors)

        def status(kept: Subset) -> bool:
            return (
                found.sensor in kept
                and self.retest(found, kept, self.false_alarm / 4)[found.sensor] > 1
            )

        return [e for e in explanations if not status(sensors - e)] or explanations

    def retest(self, found: Evidence, kept: Subset, chance: float) -> dict[int, float]:
        """Repeat one test, in one window, on each of `kept`; return its ratios."""
        start = max(found.end - 4 * found.test.length - 256, 0)
        thresholds = self.baseline.subset(kept)
        values = thresholds.scores(self.u[start : found.end], self.y[start : found.end])(
            found.test
        )[-1]
        values /= (
            thresholds.threshold(found.test, chance, self.leverage)
            * self.roundoff(kept)[thresholds.chosen]
        )
        return dict(zip(thresholds.chosen.tolist(), values.tolist(), strict=True))

    def roundoff(self, kept: Subset) -> Array:
        """Rounding error grows with the readings, which matters where noise is absent."""
        growth = max(self._largest[indices(kept)].max() / _ROUNDOFF_RANGE, 1.0)
        return np.asarray(np.sqrt(1 + (growth**2 - 1) * NOISE_FLOOR**2 / np.diag(self.model.R)))

    def _strongest(self, kept: Subset) -> Evidence:
        thresholds = self.baseline.subset(kept)
        peaks = {test: np.zeros(len(kept)) for test in self.tests}
        places = {test: np.zeros(len(kept), dtype=int) for test in self.tests}
        for around, _ in progress(overlapping_blocks(len(self.y)), "checking the record"):
            scores = thresholds.scores(self.u[around], self.y[around])
            for test in self.tests:
                values = scores(test)
                at = values.argmax(axis=0)
                peak = values[at, np.arange(len(kept))]
                higher = peak > peaks[test]
                peaks[test][higher] = peak[higher]
                places[test][higher] = around.start + scores.ends(test)[at[higher]]
        roundoff = self.roundoff(kept)[thresholds.chosen]
        chances = {
            test: chance(self.false_alarm, test, len(self.y), self.y.shape[1]) for test in peaks
        }
        ratios = {
            test: peaks[test] / thresholds.nominal(test, chances[test], self.leverage) / roundoff
            for test in peaks
        }
        # Clean data only raises a limit, so most tests never need it.
        best = Evidence(0.0, self.tests[0], int(thresholds.chosen[0]), 0, np.zeros(len(kept)))
        for test in sorted(ratios, key=lambda test: -ratios[test].max()):
            ratio = ratios[test]
            if ratio.max() <= best.ratio:
                break
            if 1 < ratio.max() < (_PLAIN if self.baseline.margin == 1 else np.inf):
                ratio = (
                    peaks[test]
                    / thresholds.threshold(test, chances[test], self.leverage)
                    / roundoff
                )
            if ratio.max() > best.ratio:
                top = int(np.argmax(ratio))
                sensor, end = int(thresholds.chosen[top]), int(places[test][top])
                best = Evidence(float(ratio[top]), test, sensor, end, ratio)
        return best


def chance(false_alarm: float, test: Statistic, samples: int, sensors: int) -> float:
    """Share a false-alarm rate equally among tests, then among windows and sensors."""
    return false_alarm / (len(statistics_for(samples)) * sensors * test.chances(samples))
