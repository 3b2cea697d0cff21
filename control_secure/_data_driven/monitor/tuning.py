"""All that a monitor can work out before its samples come: a filter, and its thresholds."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from ..._filtering.whiteness import heavy_tailed
from ..._numerics.arrays import Array, Mask, covariance_root, triangular
from ..._pacing import spend
from ..._records.arguments import PerSensor
from ..._stages.score.fitted import shipped
from ..behavior.adjustment import adjusted
from ..behavior.contents import Learned
from ..detection.calibration import DRIFT_MARGIN
from ..detection.detector import chance
from ..detection.statistics import Statistic, statistics_for
from ..detection.thresholds import SETTLING, Baseline
from .state import WINDOW

#: The deviation of each scaled state before the first sample.
START_SPREAD = 1e4
#: The drifts of the CUSUMs for a small and a large shift: half of each, in deviations.
_DRIFTS = 0.25, 1.0
#: The drift of the CUSUM of half the squared score, which suits a variance of four.
_SCATTER_DRIFT = 0.92
#: Each repeated reading adds this, where the clean record seldom repeats, less a drift of 1.
_REPEAT, _SELDOM = 4.0, 0.1
#: A CUSUM's threshold is this many times its clean peak, at least.
_PAST_PEAK = 1.2
#: The largest clean scores that a power law is fitted to, and its largest index. Student's law
#: with 3 degrees of freedom has a third.
_TAIL, _HEAVIEST = 20, 0.35
#: No one sample adds more deviations than this to a CUSUM.
CLIP = 6.0
#: The chance that the sensors beside a liar are taken to misfit together.
_JOINT_CHANCE = 1e-3
#: Clean rows that calibrate the thresholds for coarser rounding, which is done between samples.
_RETUNED_ROWS = 2048


@dataclass(frozen=True)
class Update:
    """What the errors of the sensors in use say at one sample.

    `whitener` makes them independent. From the result, `to_sensors` corrects every predicted
    reading and `to_state` the next state, whose error has the factor `factor`. `deviation` is
    each reading's, before any correction, and `spread` the factor of their covariance.
    """

    whitener: Array
    to_sensors: Array
    to_state: Array
    factor: Array
    deviation: Array
    spread: Array

    def scores(self, errors: Array) -> Array:
        """Return each error given the others, in deviations."""
        size = np.linalg.norm(self.whitener, axis=0)
        return np.asarray(self.whitener @ errors @ self.whitener / size)


class Tuning:
    """The filter and the thresholds for readings that are rounded to `steps` (m + p,).

    The filter is in square-root form, since a noise-free model starts some twenty decades of
    variance above where it settles. For P = G'G, one QR factorisation of::

        [ G C'    G A'  ]
        [ root of noise ]

    gives the innovations' whitener, the gain and the next G. Each sensor has CUSUMs
    ``g = max(0, g + s - drift)`` of its score s (Basseville and Nikiforov, 1993).
    """

    def __init__(
        self,
        learned: Learned,
        tolerance: PerSensor | None,
        steps: Array,
        between: float,
        finer: "Tuning | None",
    ) -> None:
        inputs, sensors = len(learned.input_steps), len(learned.sensor_steps)
        own = np.maximum(steps, np.append(learned.input_steps, learned.sensor_steps))
        baseline = adjusted(learned, tolerance, own[:inputs], own[inputs:], np.zeros(sensors))
        if steps.any():
            baseline = replace(
                baseline, u=baseline.u[-_RETUNED_ROWS:], y=baseline.y[-_RETUNED_ROWS:]
            )
        self.baseline, self.model, self.steps = baseline, baseline.model, own
        model, thresholds = baseline.model, baseline.full()
        self.false_alarm = min(WINDOW / between, 0.5)
        self._system = np.vstack([model.C, model.A]).T
        self._noise = triangular(
            covariance_root(np.block([[model.R, model.S.T], [model.S, model.Q]]))
        )
        self._update = lru_cache(3)(self._factorised)
        self.steady_factor = covariance_root(thresholds.kalman.error)
        self.steady = self.update(self.steady_factor, np.ones(sensors, dtype=bool))
        kalman, spike = thresholds.kalman, Statistic("spike", 1)
        #: What a lasting unit bias on each sensor does to the state, (p, n).
        self.bias_effect = thresholds.signatures[WINDOW].step_state.T
        self.gain, self.unit = kalman.gain, baseline.inflation * baseline.margin
        rate = chance(self.false_alarm, spike, WINDOW, sensors)
        wander = _wander(baseline)
        self.gate = thresholds.threshold(spike, rate, 1.0) * baseline.margin + wander
        self.joint = chdtri(np.arange(1, sensors + 1), _JOINT_CHANCE)
        offset = thresholds.allowance(Statistic("step", WINDOW)) / np.sqrt(WINDOW) + wander
        offset /= self.unit
        small, large = (drift + offset for drift in _DRIFTS)
        self.drift = np.concatenate(
            [small, small, large, large, _SCATTER_DRIFT + offset**2 / 2, 1 + 0 * offset]
        )
        # The mean time to a false alarm is about exp(2 drift threshold) / (2 drift^2).
        rarity = np.log(5 * sensors * between)
        levels = [(rarity + np.log(2 * drift**2)) / (2 * drift) for drift in np.repeat(_DRIFTS, 2)]
        self.threshold = np.repeat([*levels, rarity / 0.75, rarity], sensors)
        repeats = np.mean(baseline.y[1:] == baseline.y[:-1], axis=0)
        self.repeat = np.where(repeats < _SELDOM, _REPEAT, 0.0) * (not learned.exact)
        if not baseline.gaussian:
            self._calibrate(baseline, rate)
        if not baseline.gaussian and finer is None:
            baseline.reference(frozenset(each.tag for each in learned.formulas))
            shipped()
        if finer is not None:
            # Its thresholds come from all the clean rows.
            self.gate = np.maximum(self.gate, finer.gate)
            self.threshold = np.maximum(self.threshold, finer.threshold)
        # Every review shares these, so none may be left for the first to fill in.
        for test in statistics_for(WINDOW):
            thresholds.threshold(test, self.false_alarm, 1.0)
        _ = baseline.covered, model.radius, kalman.gramian, kalman.point_information

    def increments(self, scores: Array, repeated: Array | Mask) -> Array:
        """Return what scores (..., p), and readings that are `repeated`, add to the CUSUMs."""
        scores = np.clip(scores, -CLIP, CLIP)
        parts = scores, -scores, scores, -scores, scores**2 / 2, repeated * self.repeat
        return np.concatenate(parts, axis=-1) - self.drift

    def update(self, factor: Array, used: Mask, unknown: Array | None = None) -> Update:
        """Return the update from a state whose error has covariance ``factor' factor``.

        `unknown` (k, p + n) holds further noises on the readings and the next state.
        """
        return self._update(
            factor.tobytes(), used.tobytes(), b"" if unknown is None else unknown.tobytes()
        )

    def _factorised(self, factor: bytes, mask: bytes, unknown: bytes) -> Update:
        used, (order, width) = np.frombuffer(mask, dtype=bool), self._system.shape
        rows = np.frombuffer(factor).reshape(len(factor) // max(8 * order, 1), order) @ self._system
        array = np.vstack([rows, self._noise, np.frombuffer(unknown).reshape(-1, width)])
        sensors, count = len(used), int(used.sum())
        spread = array[:, :sensors]
        both = triangular(np.c_[spread[:, used], array[:, sensors:]])
        whitener = np.asarray(np.linalg.inv(both[:count, :count]).T, dtype=float)
        to_sensors = spread.T @ (spread[:, used] @ whitener.T)
        deviation = np.linalg.norm(spread, axis=0)
        return Update(
            whitener, to_sensors, both[:count, count:].T, both[count:, count:], deviation, spread
        )

    def _calibrate(self, baseline: Baseline, rate: float) -> None:
        """Raise the thresholds above what the clean record gives, one sample at a time."""
        thresholds, u, y = baseline.full(), baseline.u, baseline.y
        scores = thresholds.scores(u, y).spikes
        if baseline.volatility is not None:
            scores /= np.sqrt(baseline.volatility.variances(u, y, thresholds.chosen))
        top = np.sort(np.abs(scores), axis=0)[-_TAIL - 1 :] + 1e-300
        # A power law with the index of Hill (1975), where a normal law would not give the peak.
        index, heavy = (
            np.minimum(np.log(top / top[0]).mean(axis=0), _HEAVIEST),
            heavy_tailed(scores),
        )
        reach = (_TAIL / len(scores) / rate) ** np.maximum(index, heavy * np.median(index))
        surprising = top[-1] > -ndtri(0.05 / len(scores))
        extreme = np.maximum(_PAST_PEAK * top[-1], top[0] * reach * (heavy | surprising))
        self.gate = np.maximum(self.gate, extreme)
        spend(100, 2000 * y.size)
        sums = np.cumsum(
            self.increments(scores / self.unit, np.diff(y, axis=0, prepend=np.nan) == 0), axis=0
        )
        peaks = np.max(sums - np.minimum.accumulate(np.minimum(sums, 0.0), axis=0), axis=0)
        self.threshold = np.maximum(self.threshold, _PAST_PEAK * peaks)


def _wander(baseline: Baseline) -> Array:
    """Return the most that drift adds to each score, once the filter has settled to it."""
    settled, drift = baseline.full().offset_coupling(SETTLING), baseline.drift
    own = np.abs(np.diag(settled)) + 1e-300
    # The other sensors will not all go past what they have done, as one may.
    others = (settled**2 @ drift**2 - (own * drift) ** 2) / DRIFT_MARGIN**2
    return np.asarray(np.sqrt(np.abs(others) / own + own * drift**2))
