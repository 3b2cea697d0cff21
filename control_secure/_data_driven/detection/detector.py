"""Whether a live record fits a learned behavior, for any subset of the sensors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..._filtering.kalman import Filter
from ..._numerics.arrays import NOISE_FLOOR, OVERLAP, Array, Subset, indices, overlapping_blocks
from ..._progress import progress
from ..._stages.score.exact.consensus import KalmanDetector
from ..._stages.score.exact.spans import Alarms
from .statistics import Residuals, Statistic, statistics_for
from .thresholds import Baseline

#: A noise-free model keeps its floor up to readings this many times the clean ones.
_ROUNDOFF_RANGE = 30.0
#: A state's leverage counts up to this, beyond which the model says nothing.
_MOST_LEVERAGE = 400.0


@dataclass(frozen=True)
class Evidence:
    """The strongest evidence against a subset: `ratio` is its size over its limit."""

    ratio: float
    test: Statistic
    sensor: int
    end: int
    suspicion: Array


@dataclass(frozen=True)
class Exposure:
    """What thresholds depend on besides the model.

    The `false_alarm` rate is for a whole record of so many `samples`. Its inputs have a mean
    `leverage`, and in each row they are `drive` times the range that the model covers. They
    add the variance `extrapolation`, over the noise's, to the model's error on the clean record.
    """

    false_alarm: float
    samples: int
    leverage: float
    drive: Array
    extrapolation: float


class CalibratedDetector(KalmanDetector):
    """A detector that keeps a `false_alarm` rate on records like the baseline's.

    A filter that allows for unknown inputs amplifies noise into its predictions, which then
    correlate with its innovations. So the signal is taken from the `nominal` baseline's filter.
    """

    def __init__(
        self,
        baseline: Baseline,
        u: Array,
        y: Array,
        exposure: Exposure,
        nominal: Baseline | None = None,
    ) -> None:
        super().__init__(baseline.model, u, y)
        self.baseline, self.exposure, self._nominal = baseline, exposure, nominal
        self.tests = statistics_for(len(y))
        self._largest = np.nanmax(np.abs(y), axis=0, initial=np.nanmax(np.abs(u), initial=1.0))
        self._evidence: dict[Subset, Evidence] = {}
        #: The running sum of the state's leverage, for the subsets whose misfit it may explain.
        self._leverages: dict[Subset, Array] = {}
        self._signals = lru_cache(2)(lambda kept: baseline.subset(kept).signals(u, y))
        self._residuals = lru_cache(1)(self._filtered)

    def signals(self, kept: Subset) -> tuple[Array, Array]:
        return self._signals(kept)

    def alarms(self, kept: Subset, rows: slice) -> Iterator[Alarms]:
        scores = self._residuals(kept, rows.start, rows.stop)
        for test in statistics_for(scores.samples):
            ratios = np.max(self._values(kept, rows, test) / self._threshold(kept, test), axis=1)
            if np.any(ratios > 1):
                yield Alarms(test.length, scores.ends(test), ratios)

    def _values(self, kept: Subset, rows: slice, test: Statistic) -> Array:
        """Return a statistic, less what the model's error adds where the state is far out.

        That is the variance ``sum leverage[k] / N`` over its window, after N clean samples.
        """
        scores = self._residuals(kept, rows.start, rows.stop)
        if (sums := self._leverages.get(kept)) is None or test.shape == "scatter":
            return scores(test)
        ends = rows.start + scores.ends(test)
        allowed = self.baseline.samples + test.length * (1 + self.exposure.leverage)
        added = (sums[ends] - sums[ends - test.length]) / allowed
        return np.asarray(scores(test) / np.sqrt(1 + added)[:, None])

    def _leverage(self, kept: Subset, suspicion: Array) -> Array:
        """Return the leverage (T,) that the state has without either of the two chief suspects.

        A lie that the filter follows takes the estimate far out too, and must not excuse itself.
        """
        found = np.full(len(self.y), _MOST_LEVERAGE)
        for j in indices(kept)[np.argsort(-suspicion)[:2]].tolist():
            rest, (u, y) = self.baseline.subset(kept - {j}), self.signals(kept - {j})
            for around, inner in overlapping_blocks(len(y)):
                own = found[around][inner]
                np.minimum(own, rest.leverage_of(u[around], y[around])[inner], out=own)
            if not found.any():
                break
        return found

    def _filtered(self, kept: Subset, start: int, stop: int) -> Residuals:
        rows = slice(start, stop)
        guide = self._nominal.subset(kept).kalman if self._nominal else None
        return self.baseline.subset(kept).scores(
            self.u[rows], self.y[rows], self.exposure.drive[rows], guide
        )

    def _threshold(self, kept: Subset, test: Statistic, rate: float = 0.0) -> Array:
        thresholds, exposure = self.baseline.subset(kept), self.exposure
        rate = rate or chance(exposure.false_alarm, test, exposure.samples, self.y.shape[1])
        return np.asarray(
            thresholds.threshold(test, rate, exposure.leverage)
            * self.roundoff(kept)[thresholds.chosen]
        )

    def filter(self, kept: Subset) -> Filter:
        return self.baseline.subset(kept).kalman

    def error_scale(self, kept: Subset) -> Array:
        added = np.sqrt(1 + self.exposure.extrapolation)
        return np.asarray(self.baseline.inflation * added * self.roundoff(kept))

    def ratios(self, kept: Subset) -> Array:
        return self.evidence(kept).suspicion

    def evidence(self, kept: Subset) -> Evidence:
        """Return the strongest evidence against `kept`."""
        if kept not in self._evidence:
            found, share = self._strongest(kept), min(len(self.y), OVERLAP) / self.baseline.samples
            # The states take a run of the filter, and one with unknown inputs has none to go by.
            asked = not self._nominal and 1 < found.ratio < np.sqrt(1 + _MOST_LEVERAGE * share)
            if (
                asked
                and len(kept) > 1
                and (leverage := self._leverage(kept, found.suspicion)).any()
            ):
                self._leverages[kept] = np.append(0.0, np.cumsum(leverage))
                found = self._strongest(kept)
            self._evidence[kept] = found
            if len(self._evidence) == 1:
                self.peak = found.end - found.test.length // 2
        return self._evidence[kept]

    def narrow(self, sensors: Subset, explanations: list[Subset]) -> list[Subset]:
        """Drop explanations that leave the strongest evidence standing.

        That is one test, chosen beforehand, so its limit is far below the one
        that has to allow for every shape, time and sensor.
        """
        found = self.evidence(sensors)

        def stands(kept: Subset) -> bool:
            return found.sensor in kept and self._retest(found, kept) > 1

        return [e for e in explanations if not stands(sensors - e)] or explanations

    def _retest(self, found: Evidence, kept: Subset) -> float:
        """Repeat one test, on one sensor in one window, under the filter of `kept`."""
        scores = self._filtered(kept, max(found.end - 4 * found.test.length - 256, 0), found.end)
        rate = self.exposure.false_alarm / 4
        ratios = scores(found.test)[-1] / self._threshold(kept, found.test, rate=rate)
        return float(ratios[sorted(kept).index(found.sensor)])

    def roundoff(self, kept: Subset) -> Array:
        """Rounding error grows with the readings, which matters where noise is absent."""
        growth = max(self._largest[indices(kept)].max() / _ROUNDOFF_RANGE, 1.0)
        return np.asarray(np.sqrt(1 + (growth**2 - 1) * NOISE_FLOOR**2 / np.diag(self.model.R)))

    def _strongest(self, kept: Subset) -> Evidence:
        chosen = indices(kept)
        peaks = {test: np.zeros(len(kept)) for test in self.tests}
        places = {test: np.zeros(len(kept), dtype=int) for test in self.tests}
        for around, _ in progress(overlapping_blocks(len(self.y)), "checking the record"):
            scores = self._residuals(kept, around.start, around.stop)
            for test in self.tests:
                values = self._values(kept, around, test)
                at = values.argmax(axis=0)
                peak = values[at, np.arange(len(kept))]
                higher = peak > peaks[test]
                peaks[test][higher] = peak[higher]
                places[test][higher] = around.start + scores.ends(test)[at[higher]]
        ratios = {test: peaks[test] / self._threshold(kept, test) for test in peaks}
        test = max(ratios, key=lambda test: ratios[test].max())
        ratio, top = ratios[test], int(np.argmax(ratios[test]))
        return Evidence(float(ratio[top]), test, int(chosen[top]), int(places[test][top]), ratio)


def chance(false_alarm: float, test: Statistic, samples: int, sensors: int) -> float:
    """Share a false-alarm rate equally among tests, then among windows and sensors."""
    return false_alarm / (len(statistics_for(samples)) * sensors * test.chances(samples))
