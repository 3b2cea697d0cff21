"""The state of a known plant, from a record in which some sensors lie."""

from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from .._core.consensus import indices
from .._core.diagnosis import Finding
from .._core.gaps import smooth
from .._core.kalman import Filter, Model, start_spread
from .._core.numerics import Array, check_size, overlapping_blocks
from .._core.reconstruction import Trace, describe
from .._core.search import Outcome, Subset, search
from .._records import arguments
from .._records.record import Record, Response, System, unpack
from .._verdict import Verdict, make_verdict, names, outcome_reason, support_caveat
from .judge import BoundJudge, CovarianceJudge
from .noise import with_estimated_noise
from .observability import SensorSubsetObservability
from .sampling import Sampled, Units, matched
from .system import plant_of

#: With fewer samples than this, the noise cannot be told from the record.
_FEWEST_FOR_NOISE = 30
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


def secure_state_estimate(
    sys: System,
    response: Response,
    *,
    max_attacked: int | None = None,
    trusted: arguments.Sensors = (),
    sensor_noise: Any = None,
    process_noise: Any = None,
    noise_bound: arguments.PerSensor | None = None,
    false_alarm: float = 0.01,
) -> StateEstimate:
    """Estimate the state of a known plant, and name the sensors that lie.

    The initial state is unknown. Given no noise, the record is taken as
    noise-free if it fits so, and otherwise the noise is estimated from its
    quietest stretches.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The plant. One in continuous time is sampled at the record's period,
        with inputs held or joined by straight lines, whichever fits.
    response : TimeResponseData
        The record. NaN marks a missing sample.
    max_attacked, trusted, false_alarm
        As for `identify_attacks`.
    sensor_noise, process_noise : array_like, optional
        The covariance of the noise on the sensors, and of that added to the
        states at each sample: a matrix, its diagonal, or one variance.
    noise_bound : float, array_like or mapping, optional
        In place of covariances, the most that each honest reading is off. The
        result then has an `error_bound`, which allows for liars that stay
        hidden, up to `max_attacked` in all.

    Returns
    -------
    StateEstimate

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> true = ct.forced_response(plant, U=cs.exciting_input(12, seed=0), X0=1.0)
    >>> result = cs.secure_state_estimate(plant, cs.attacks.bias(true, "v3", 0.05))
    >>> result.verdict.attacked, np.allclose(result.states, true.states, atol=1e-4)
    (('v3',), True)
    """
    plant = plant_of(sys)
    record = matched(plant, unpack(response, "response"), "response")
    case = Case(sys, record, max_attacked, trusted, false_alarm)
    if noise_bound is not None and not (sensor_noise is None and process_noise is None):
        raise ValueError("noise_bound and the covariances describe the same noise; give one kind")
    ways = Sampled.candidates(plant, record.dt)
    units = Units.of(ways[0].plant, record)
    models = [units.model(way.plant) for way in ways]
    if noise_bound is not None:
        bounds = np.nan_to_num(arguments.per_sensor(noise_bound, record.sensors, "noise_bound"))
        models = [model.noisier((bounds / units.sensor) ** 2) for model in models]
        return case.solve(models, units, BoundJudge)
    if sensor_noise is None:
        exact = case.solve(models, units, CovarianceJudge)
        if len(record.t) < _FEWEST_FOR_NOISE or _is_noise_free(exact):
            return exact
        # The record may be noise-free, and break the limits that the caller set.
        free = Case(sys, record, None, (), false_alarm)
        limited = case.most is not None or case.trusted
        if limited and _is_noise_free(free.solve(models, units, CovarianceJudge)):
            return exact
    q = _covariance(process_noise, units.state, "process_noise")
    r = _covariance(sensor_noise, units.sensor, "sensor_noise")
    models = [replace(model, Q=model.Q + q, R=model.R + r) for model in models]
    if sensor_noise is not None:
        return case.solve(models, units, CovarianceJudge)
    u, y = units.signals(record)
    fits = [with_estimated_noise(model, u, y, clean=False) for model in models]
    note = "The noise was estimated from this record; give sensor_noise for a surer answer."
    return case.solve([min(fits, key=lambda fit: fit[1])[0]], units, CovarianceJudge, note)


def _is_noise_free(result: StateEstimate) -> bool:
    """Tell whether a verdict that assumed no noise can stand."""
    verdict, (order, samples) = result.verdict, result.states.shape
    kept = [label not in verdict.attacked + verdict.undecided for label in verdict.sensors]
    if 2 * sum(kept) >= len(kept):
        return True
    if np.isnan(result.states).any() or samples <= order + 2:
        return False
    # A sensor that fits exactly shows a noise-free plant, unless it just stands still.
    readings = verdict._details.record.y[:, kept]
    noisy = set(verdict.kind.values()) == {"noise"}
    return not noisy and (not any(kept) or bool(np.any(np.abs(np.diff(readings, axis=0)) > 0)))


def _covariance(value: Any, unit: Array, name: str) -> Array:
    """Return a covariance, given as a matrix, a diagonal or a number, in scaled units."""
    size = len(unit)
    matrix = np.asarray(0.0 if value is None else value, dtype=float)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ValueError(
            f"{name} must be one variance, {size} of them, or a {size} by {size} matrix"
        )
    matrix = (matrix + matrix.T) / 2 / unit / unit[:, None]
    if size and np.linalg.eigvalsh(matrix)[0] < -1e-9 * np.abs(matrix).max():
        raise ValueError(f"{name} is a covariance, so it must be positive semidefinite")
    return np.asarray(matrix + 1e-9 * np.diag(np.diag(matrix)))


class Case:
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
        self.absent = frozenset(np.flatnonzero(np.isnan(record.y).mean(axis=0) > 0.5).tolist())
        self.sensors = frozenset(range(sensors)) - self.absent

    def solve(
        self, models: list[Model], units: Units, kind: type[CovarianceJudge], note: str = ""
    ) -> StateEstimate:
        """Judge the record by whichever of `models` needs the fewest liars."""
        record, order = self.record, models[0].order
        if len(record.t) < (needed := order // len(record.sensors) + 1):
            raise ValueError(
                f"response has too few samples: any {len(record.t)} fit a plant with {order} "
                f"states; at least {needed} are needed, and {order} are enough"
            )
        u, y = units.signals(record)
        judges = [kind(model, u, y, self.false_alarm) for model in models]
        judge, outcome = judges[0], Outcome(frozenset(), frozenset(), None)
        if self.sensors:
            judges.sort(key=lambda judge: judge.misfit(self.sensors))
            judge, outcome = judges[0], search(judges[0], self.sensors, self.most, self.trusted)
            if outcome.best != frozenset() and len(judges) > 1:
                other = search(judges[1], self.sensors, self.most, self.trusted)
                if _liars(other) < _liars(outcome):
                    judge, outcome = judges[1], other
        states, bound = np.full((len(y), order), np.nan), None
        traces: dict[int, Trace] = {}
        findings: dict[int, Finding] = {}
        if outcome.best is not None:
            kept = self.sensors - outcome.best
            kalman, chosen = judge.filter(kept), indices(kept)
            for around, inner in overlapping_blocks(len(y)):
                states[around][inner] = smooth(kalman, u[around], y[around][:, chosen])[0][inner]
            traces, findings = _describe(judge, kept, outcome, units)
        if kind is BoundJudge:
            hidden = len(outcome.best or ()) if self.most is None else self.most
            bound = self._error_bound(judge, outcome, states, hidden - len(outcome.attacked))
            bound = (bound * units.state).T
        reasons = [
            f"Most samples of {names(record, self.absent)} are missing." if self.absent else "",
            outcome_reason(outcome, record, self.most),
            self._caveat(),
            note,
        ]
        verdict = make_verdict(record, findings, outcome.undecided | self.absent, reasons, traces)
        return StateEstimate(record.t.copy(), (states * units.state).T, verdict, bound)

    def _caveat(self) -> str:
        spare = SensorSubsetObservability(self.sys, 0, budget=200).bounds[1]
        if spare < 0:
            return "The plant is unobservable, so part of the state is unknown."
        return "" if self.trusted else support_caveat(self.most, spare)

    def _error_bound(
        self, judge: CovarianceJudge, outcome: Outcome, states: Array, hidden: int
    ) -> Array:
        """Bound the error if `hidden` more of the sensors that are not proven liars lie.

        The error is a free response. On honest sensors its output is at most
        the residual plus the bound, which confines it to an ellipsoid.
        """
        model, (samples, order) = judge.model, states.shape
        doubted = sorted(self.sensors - outcome.attacked - self.trusted)
        hidden = min(hidden, len(doubted))
        if comb(len(doubted), hidden) <= _MOST_SUBSETS:
            groups = [frozenset(g) for g in combinations(doubted, len(doubted) - hidden)]
        else:
            groups = [frozenset(doubted[start :: hidden + 1]) for start in range(hidden + 1)]
        residual = judge.y - states @ model.C.T - judge.u @ model.D.T
        room = (np.abs(residual) / np.sqrt(np.diag(model.R)) + 1) ** 2
        bound = np.zeros(states.shape)
        for group in (group | self.trusted & self.sensors for group in groups):
            if not group or outcome.best is None or np.isnan(room[:, indices(group)]).any():
                return bound + np.inf
            kalman = Filter(model, indices(group))
            spread = 1e4 * start_spread(judge.y[:, indices(group)])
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
    judge: CovarianceJudge, kept: Subset, outcome: Outcome, units: Units
) -> tuple[dict[int, Trace], dict[int, Finding]]:
    """Estimate the sensors that are not `kept`, and diagnose the attacked ones."""
    model, kalman = judge.model, judge.filter(kept)
    variance = np.diag(model.R) + np.sum(model.C @ kalman.error * model.C, axis=1)
    taps = {j: np.array([variance[j] ** -0.5]) for j in outcome.best or ()}
    return describe(judge, kept, taps, outcome.attacked, {}, (0 * units.sensor, units.sensor))
