"""The tests that a learned behavior offers on one record."""

from copy import copy
from functools import lru_cache

import numpy as np

from ..._numerics.arrays import NOISE_FLOOR, Array, Mask, Subset, indices, subset_of
from ..._numerics.missing import mostly_silent
from ..._stages.description.reconstruction import healthy_taps
from ..._stages.score.exact.bank import COVERED, Bank
from ..._stages.score.exact.consensus import KalmanDetector
from ..._stages.score.exact.feedback import ClosedLoop
from ..behavior.contents import Learned
from ..detection.detector import CalibratedDetector, Exposure
from ..detection.thresholds import Baseline
from ..learning.excitation import NOVEL, novel_inputs

#: Clean rows from which a healthy deviation is learned.
_TAP_ROWS = 1024
#: An input is off below this share of its clean level.
_OFF = 0.05


class LearnedBank(Bank):
    """The record `u`, `y`, in its own units, beside a `baseline` of the behavior.

    The exact score cuts it at the rows that are `breaks`. The network bridges them as it does
    any gap, and so still sees a fault's edge there.
    """

    def __init__(
        self,
        learned: Learned,
        baseline: Baseline,
        u: Array,
        y: Array,
        false_alarm: float,
        max_attacked: int | None = None,
        trusted: Subset = frozenset(),
        trusted_inputs: Subset = frozenset(),
        breaks: Mask | None = None,
    ) -> None:
        self.learned, self.baseline, scaling = learned, baseline, learned.scaling
        self.model, self.u, self.y = baseline.model, scaling.inputs(u), scaling.readings(y)
        if breaks is not None and baseline.linear:
            self.u[breaks] = np.nan
        self.false_alarm, self.max_attacked, self.trusted = false_alarm, max_attacked, trusted
        self.trusted_inputs = trusted_inputs
        self.exact = learned.exact
        self.model_error = 0.0 if self.exact else max(self.model.order, 1) / baseline.samples
        self.absent = subset_of(mostly_silent(self.y))
        #: The sensors that never moved in the clean record, and those of them that do now.
        self.constant = subset_of(learned.constant)
        self.woken = self._woken() - self.absent
        self.sensors = frozenset(range(y.shape[1])) - self.absent - self.woken
        #: The computed sensors that are judged by their sources instead.
        self.left_out: Subset = frozenset()
        effect, first = np.vstack([self.model.B, self.model.D]), self.u.shape[1]
        self.inputs = {
            position: effect[:, [column, *(first + baseline.conditioning.terms.uses(column))]]
            for column, position in enumerate(scaling.used.tolist(), start=1)
            if position not in trusted_inputs and effect[:, column].any()
        }
        scaled = scaling.all_inputs(u)
        self._leverage, self._drive = learned.envelope.drive(scaled)
        #: Where each input does what the clean record never showed, (T, m).
        self.novel = novel_inputs(scaled, learned.unexcited, NOVEL[learned.exact])
        if not self.exact:
            # A plant that is switched off obeys other laws than one that runs.
            off = np.abs(u) < _OFF * np.abs(scaling.u_level)
            self.novel |= off & (np.abs(scaled) > COVERED * learned.envelope.reach)
        self._nominal = lru_cache(4)(
            lambda start, stop: self._detector(slice(start, stop), baseline)
        )

    def detector(
        self, rows: slice, unknown: Array | None = None, power: float = 0.0
    ) -> KalmanDetector:
        if unknown is None:
            return self._nominal(rows.start, rows.stop)
        return self._detector(rows, self.baseline.disturbed(unknown), power=power)

    def column(self, position: int) -> int:
        return 1 + int(self.learned.scaling.used.tolist().index(position))

    def closed_loop(self) -> ClosedLoop | None:
        return self.baseline.closed_loop

    def drive(self, rows: slice, kept: Subset) -> Array:
        baseline, chosen = self.baseline, indices(kept)
        low, high = baseline.covered[:, chosen]
        y = baseline.conditioning.wrapping.continuous(self.y[rows], chosen)[:, chosen]
        reach = np.nan_to_num(np.abs(2 * y - low - high) / (high - low + 0.1))
        return np.maximum(self._drive[rows], reach.max(axis=1, initial=0.0))

    def unexcited(self, rows: slice) -> Subset | None:
        novel = np.asarray(self.novel[rows].any(axis=0))
        return subset_of(novel[: len(self.learned.input_steps)]) if novel.any() else None

    def misfit_of(self, rows: slice, y: Array) -> float:
        """Return how far some rows misfit, over the limit, if they had the unscaled readings y."""
        y = self.learned.scaling.readings(y)
        if self.baseline.linear:
            return self._detector(rows, self.baseline, y).misfit(self.sensors)
        features = self.baseline.features()
        return features.usual.misfit(features.views(self.u[rows], self.baseline.measured(y)))

    def surprise_of(self, rows: slice, y: Array) -> Array:
        """Return minus the log likelihood of each such row."""
        return self.baseline.full().scores(self.u[rows], self.learned.scaling.readings(y)).surprise

    def without(self, computed: Subset) -> "LearnedBank":
        """Return the bank that leaves some computed sensors out."""
        own = copy(self)
        own.left_out, own.sensors = computed, self.sensors - computed
        return own

    def taps(self, detector: KalmanDetector, kept: Subset, suspects: Subset) -> dict[int, Array]:
        assert isinstance(detector, CalibratedDetector)
        baseline = detector.baseline
        floors = {j: float(np.hypot(NOISE_FLOOR, baseline.tolerance[j] / 2)) for j in suspects}
        if self.exact and baseline is self.baseline:
            taps = {j: np.array([1 / floor]) for j, floor in floors.items()}
        elif self.exact:
            taps = super().taps(detector, kept, suspects)
        else:
            clean = baseline.subset(kept).signals(baseline.u[:_TAP_ROWS], baseline.y[:_TAP_ROWS])
            taps = healthy_taps(
                baseline.model, detector.filter(kept), indices(kept), floors, *clean
            )
        # A healthy deviation is that of the clean record, on which the model was fitted.
        scale = detector.error_scale(kept)
        return {j: own / scale[j] for j, own in taps.items()}

    def _detector(
        self, rows: slice, baseline: Baseline, y: Array | None = None, power: float = 0.0
    ) -> CalibratedDetector:
        drive = self._drive[rows] / COVERED * (not self.exact)
        recorded = float(self._leverage[rows].mean())
        leverage = recorded + power * self.model_error * baseline.samples
        extrapolation = self.model_error * max(recorded - 1, 0.0)
        return CalibratedDetector(
            baseline,
            self.u[rows],
            self.y[rows] if y is None else y,
            Exposure(self.false_alarm, len(self.y), leverage, drive, extrapolation),
            None if baseline is self.baseline else self.baseline,
        )

    def _woken(self) -> Subset:
        if self.exact:
            return frozenset()
        room = 10 * NOISE_FLOOR + self.baseline.tolerance
        return self.constant & subset_of(np.nanmax(np.abs(self.y), axis=0, initial=0.0) > room)
