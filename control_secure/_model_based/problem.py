"""One record judged by a model: the verdict, the states and their error bound."""

from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from .._core.consensus import indices, subset_of
from .._core.diagnosis import Finding
from .._core.gaps import smooth
from .._core.kalman import Filter, Model, start_spread
from .._core.numerics import Array, check_size, mostly_missing, overlapping_blocks
from .._core.reconstruction import Trace, describe
from .._core.search import Outcome, Subset, search
from .._records import arguments
from .._records.record import Record, System
from .._verdict import Verdict, make_verdict, names, outcome_reason, support_caveat
from .detectors import BoundedNoiseDetector, GaussianDetector
from .observability import SensorSubsetObservability
from .sampling import Units

#: The error bound is the worst over at most this many subsets.
_MOST_SUBSETS = 100


@dataclass(frozen=True)
class StateEstimate:
    """The result of `secure_state_estimate`.

    Attributes
    ----------
    time : ndarray
        The record's times.
    states : ndarray, shape (states, samples)
        The trajectory that the best explanation gives; NaN if there is none.
        If sensors are undecided, other explanations give other states.
    verdict : Verdict
        Which sensors lie.
    error_bound : ndarray or None
        With `noise_bound`, how far each entry of `states` can be off.
    """

    time: Array
    states: Array
    verdict: Verdict
    error_bound: Array | None = None


class EstimationProblem:
    """A record that is matched to a plant, and the question asked of it."""

    def __init__(
        self,
        sys: System,
        record: Record,
        max_attacked: int | None,
        trusted: arguments.Sensors,
        false_alarm: float,
    ) -> None:
        self.sys, self.record = sys, record
        sensors = len(record.sensors)
        check_size("response", len(record.t), len(record.inputs), sensors)
        self.most = None if max_attacked is None else arguments.attack_count(max_attacked, sensors)
        self.trusted = frozenset(arguments.sensor_indices(trusted, record.sensors, "trusted"))
        self.false_alarm = arguments.probability(false_alarm, "false_alarm")
        self.absent = subset_of(mostly_missing(record.y))
        self.sensors = frozenset(range(sensors)) - self.absent

    def solve(
        self, models: list[Model], units: Units, kind: type[GaussianDetector], note: str = ""
    ) -> StateEstimate:
        """Judge the record by whichever of `models` needs the fewest liars."""
        record, order = self.record, models[0].order
        if len(record.t) < (needed := order // len(record.sensors) + 1):
            raise ValueError(
                f"response has too few samples: any {len(record.t)} fit a plant with {order} "
                f"states; at least {needed} are needed, and {order} are enough"
            )
        u, y = units.signals(record)
        detectors = [kind(model, u, y, self.false_alarm) for model in models]
        detector, outcome = detectors[0], Outcome(frozenset(), frozenset(), None)
        if self.sensors:
            detectors.sort(key=lambda detector: detector.misfit(self.sensors))
            detector, outcome = (
                detectors[0],
                search(detectors[0], self.sensors, self.most, self.trusted),
            )
            if outcome.best != frozenset() and len(detectors) > 1:
                other = search(detectors[1], self.sensors, self.most, self.trusted)
                if _liars(other) < _liars(outcome):
                    detector, outcome = detectors[1], other
        states, bound = np.full((len(y), order), np.nan), None
        traces: dict[int, Trace] = {}
        findings: dict[int, Finding] = {}
        doubted: Subset = frozenset()
        if outcome.best is not None:
            kept = self.sensors - outcome.best
            doubted = detector.doubted(kept) - self.trusted
            kalman, chosen = detector.filter(kept), indices(kept)
            for around, inner in overlapping_blocks(len(y)):
                states[around][inner] = smooth(kalman, u[around], y[around][:, chosen])[0][inner]
            traces, findings = _describe(detector, kept, outcome, units)
        if kind is BoundedNoiseDetector:
            hidden = len(outcome.best or ()) if self.most is None else self.most
            bound = self._error_bound(detector, outcome, states, hidden - len(outcome.attacked))
            bound = (bound * units.state).T
        reasons = [
            f"Most samples of {names(record, self.absent)} are missing." if self.absent else "",
            outcome_reason(outcome, record, self.most),
            f"The misfit of {names(record, doubted)} may be due to the noise, which is coloured."
            if doubted
            else "",
            self._caveat(),
            note,
        ]
        undecided = outcome.undecided | self.absent | doubted
        verdict = make_verdict(record, findings, undecided, reasons, traces)
        return StateEstimate(record.t.copy(), (states * units.state).T, verdict, bound)

    def _caveat(self) -> str:
        spare = SensorSubsetObservability(self.sys, 0, budget=200).bounds[1]
        if spare < 0:
            return "The plant is unobservable, so part of the state is unknown."
        return "" if self.trusted else support_caveat(self.most, spare)

    def _error_bound(
        self, detector: GaussianDetector, outcome: Outcome, states: Array, hidden: int
    ) -> Array:
        """Bound the error if `hidden` more of the sensors that are not proven liars lie.

        The error is a free response. On honest sensors its output is at most
        the residual plus the bound, which confines it to an ellipsoid.
        """
        model, (samples, order) = detector.model, states.shape
        doubted = sorted(self.sensors - outcome.attacked - self.trusted)
        hidden = min(hidden, len(doubted))
        if comb(len(doubted), hidden) <= _MOST_SUBSETS:
            groups = [frozenset(g) for g in combinations(doubted, len(doubted) - hidden)]
        else:
            groups = [frozenset(doubted[start :: hidden + 1]) for start in range(hidden + 1)]
        residual = detector.y - states @ model.C.T - detector.u @ model.D.T
        room = (np.abs(residual) / np.sqrt(np.diag(model.R)) + 1) ** 2
        bound = np.zeros(states.shape)
        for group in (group | self.trusted & self.sensors for group in groups):
            if not group or outcome.best is None or np.isnan(room[:, indices(group)]).any():
                return bound + np.inf
            kalman = Filter(model, indices(group))
            spread = 1e4 * start_spread(detector.y[:, indices(group)])
            basis, variance = kalman.start_uncertainty(min(samples, kalman.memory), spread)
            start, deviation = basis * np.sqrt(variance), np.empty((samples, order))
            for k in range(samples):
                deviation[k], start = np.linalg.norm(start, axis=1), kalman.transition @ start
            if variance.max(initial=0.0) > spread**2 / 2:
                return bound + np.inf
            deviation += np.sqrt(np.diag(kalman.error))
            bound = np.maximum(bound, np.sqrt(room[:, indices(group)].sum()) * deviation)
        return bound


def _liars(outcome: Outcome) -> float:
    return np.inf if outcome.best is None else len(outcome.best)


def _describe(
    detector: GaussianDetector, kept: Subset, outcome: Outcome, units: Units
) -> tuple[dict[int, Trace], dict[int, Finding]]:
    """Estimate the sensors that are not `kept`, and diagnose the attacked ones."""
    model, kalman = detector.model, detector.filter(kept)
    variance = np.diag(model.R) + np.sum(model.C @ kalman.error * model.C, axis=1)
    taps = {j: np.array([variance[j] ** -0.5]) for j in outcome.best or ()}
    return describe(detector, kept, taps, outcome.attacked, {}, (0 * units.sensor, units.sensor))
