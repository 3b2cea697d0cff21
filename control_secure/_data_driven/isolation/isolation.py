"""One record, aligned with a learned behavior, on its way to a verdict."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._core.consensus import indices, subset_of
from ..._core.diagnosis import Finding
from ..._core.numerics import NOISE_FLOOR, mostly_missing
from ..._core.reconstruction import Trace, describe, healthy_taps
from ..._core.search import Outcome, Subset, search
from ..._records.record import Record
from ..._verdict import Verdict, make_verdict, names, outcome_reason
from ..behavior.contents import Learned
from ..detection.detector import CalibratedDetector
from ..detection.repetition import find_repetitions
from ..detection.saturation import past_saturation
from ..detection.sensitivity import sensitivity
from ..detection.thresholds import Baseline
from ..learning.rounding import rounding_steps
from .doubts import driven_beyond, plant_changed, plant_disturbed, too_faint


class Isolation:
    """The scaled record, and its judge under a `baseline`."""

    def __init__(
        self, learned: Learned, record: Record, false_alarm: float, baseline: Baseline
    ) -> None:
        self.learned, self.record, self.baseline = learned, record, baseline
        scaling = learned.scaling
        self.u, self.y = scaling.inputs(record.u), scaling.readings(record.y)
        #: Whether the last verdict found no explanation.
        self.unexplained = False
        leverage, self.drive = learned.envelope.drive(scaling.all_inputs(record.u))
        self.detector = CalibratedDetector(self.baseline, self.u, self.y, false_alarm, leverage)

    def fits(self) -> bool:
        """Tell whether the sensors that are present are all attack-free."""
        present = subset_of(~mostly_missing(self.y))
        return not present or (self.detector.misfit(present) <= 1 and not self._copies)

    def verdict(self, max_attacked: int | None, trusted: Subset, caveat: str = "") -> Verdict:
        """Search, diagnose, and withdraw any blame that has a likelier cause."""
        record, everyone = self.record, frozenset(range(self.y.shape[1]))
        absent = subset_of(mostly_missing(self.y))
        woken = self._woken() - absent
        sensors = everyone - absent - woken
        reasons = [
            f"Most samples of {names(record, absent)} are missing." if absent else "",
            f"{names(record, woken)} never moved in the clean record, but did here."
            if woken
            else "",
        ]
        copies = {j: f for j, f in self._copies.items() if j in sensors - trusted}
        outcome = Outcome(frozenset(), frozenset(), frozenset())
        if sensors:
            outcome = search(self.detector, sensors, max_attacked, trusted, frozenset(copies))
        self.unexplained = outcome.best is None
        attacked, undecided = outcome.attacked, outcome.undecided
        kept = sensors - (outcome.best or frozenset())
        traces, findings = self._describe(kept, attacked | undecided, attacked, copies)
        reasons.append(outcome_reason(outcome, record, max_attacked))
        if attacked.difference(copies) or undecided:
            contested = sensors.difference(copies)
            doubted, start, reason = frozenset[int](), 0, ""
            if not self.learned.exact:
                doubted, start, reason = driven_beyond(self, contested, kept, outcome, findings)
            uncopied = {j: found for j, found in findings.items() if j not in copies}
            if doubted:
                undecided |= doubted - self._attacked_before(start, max_attacked, trusted)
                reasons[-1] = reason if undecided else ""
            elif reason := plant_disturbed(self, uncopied, contested) or plant_changed(
                self, uncopied, traces, contested
            ):
                undecided, reasons[-1] = contested, reason
            elif faint := too_faint(self, uncopied, kept):
                undecided |= faint
                reasons.append(
                    f"The evidence against {names(record, faint)} is barely over its limit, on a "
                    "plant whose clean record was irregular too."
                )
        spread = self.learned.scaling.y_spread
        return make_verdict(
            record,
            {j: found for j, found in findings.items() if j not in undecided},
            undecided | absent | woken,
            [*reasons, caveat],
            traces,
            sensitivity(self.baseline, len(self.y), self.detector.false_alarm) * spread,
        )

    def _attacked_before(self, stop: int, max_attacked: int | None, trusted: Subset) -> Subset:
        """Return the sensors that the samples before `stop` incriminate by themselves."""
        if not max(32, self.baseline.model.order // self.y.shape[1] + 2) <= stop < len(self.y):
            return frozenset()
        early = self.part(slice(stop)).verdict(max_attacked, trusted)
        return frozenset(early._details.findings)

    def part(self, rows: slice) -> "Isolation":
        """Return the same isolation into some rows of the record."""
        record = self.record
        own = replace(record, t=record.t[rows], u=record.u[rows], y=record.y[rows], stamps=None)
        return Isolation(self.learned, own, self.detector.false_alarm, self.baseline)

    def _woken(self) -> Subset:
        """Return the sensors that move now but did not before, unless there is no noise."""
        if self.learned.exact:
            return frozenset()
        constant = np.nanmax(np.abs(self.learned.baseline.y), axis=0) < 1e-9
        room = 10 * NOISE_FLOOR + self.baseline.tolerance
        return subset_of(constant & (np.nanmax(np.abs(self.y), axis=0, initial=0.0) > room))

    @cached_property
    def _copies(self) -> dict[int, Finding]:
        """The sensors whose own readings give them away."""
        baseline = self.learned.baseline
        if self.learned.exact:
            return {}
        noise = np.sqrt(np.diag(baseline.model.R))
        steps = rounding_steps(self.record.y) / self.learned.scaling.y_spread
        noisy = (noise > np.maximum(steps / 2, 100 * NOISE_FLOOR)) & (self.baseline.tolerance == 0)
        copies = find_repetitions(self.y, baseline.y, steps, noisy, self.detector.false_alarm / 100)
        return past_saturation(self.baseline, self.y) | copies

    def _describe(
        self, kept: Subset, suspects: Subset, attacked: Subset, copies: dict[int, Finding]
    ) -> tuple[dict[int, Trace], dict[int, Finding]]:
        """Estimate the suspects from the sensors in `kept`, and diagnose the attacked."""
        if not suspects - kept:
            return {}, {}
        baseline, scaling = self.baseline, self.learned.scaling
        floors = {
            j: float(np.hypot(NOISE_FLOOR, baseline.tolerance[j] / 2)) for j in suspects - kept
        }
        taps = {j: np.array([1 / floor]) for j, floor in floors.items()}
        if not self.learned.exact:
            clean = baseline.u[:1024], baseline.y[:1024]
            taps = healthy_taps(
                baseline.model, self.detector.filter(kept), indices(kept), floors, *clean
            )
        # A healthy deviation already holds drift and irregularity, but not the model's inflation.
        error_scale = self.detector.roundoff(kept) * baseline.inflation
        taps = {j: own / error_scale[j] for j, own in taps.items()}
        scale = scaling.y_level, scaling.y_spread
        traces, findings = describe(self.detector, kept, taps, attacked, copies, scale)
        # Without noise a copy proves nothing, but it can name an attack that is proven.
        unnamed = np.isin(
            np.arange(len(error_scale)),
            [
                j
                for j in findings
                if findings[j].kind in ("other", "replay") and not findings[j].delay
            ],
        )
        if self.learned.exact and unnamed.any():
            for j, copy in find_repetitions(
                self.y, baseline.y, 0 * error_scale, unnamed, 1e-6
            ).items():
                if copy.kind == "replay" and abs(copy.start - findings[j].start) < 2:
                    findings[j] = replace(findings[j], kind="replay", delay=copy.delay)
        return traces, findings
