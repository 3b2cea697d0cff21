"""One record judged by a model: the verdict, the states and their error bound."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise
from math import comb

import numpy as np

from .._filtering.kalman import Filter, Model, start_spread
from .._numerics.arrays import (
    HUGE,
    Array,
    Subset,
    bridged,
    check_size,
    complete_rows,
    indices,
    subset_of,
)
from .._numerics.missing import mostly_silent
from .._records import arguments
from .._records.record import Record, System
from .._stages.events import Event, in_units
from .._stages.score.exact.explanations import exact_events
from .._stages.score.exact.odds import exact_table
from .._verdict import Verdict, make_verdict, names, support_caveat
from .bank import ModelBank
from .detectors import BoundedNoiseDetector, ColouredNoiseDetector, GaussianDetector
from .observability import SensorSubsetObservability
from .offsets import ORIGIN, Point
from .sampling import Units

#: The error bound is the worst over at most this many subsets.
_MOST_SUBSETS = 100
#: The state is estimated without a liar from so many samples before its onset to as many after
#: its end, since neither is known exactly.
_NEAR = 1024
#: Sensors of one plant seldom differ by more than this factor in their ratio of noise to signal.
_ODD_NOISE = 10.0
#: A step is nearly always seen if it moves its statistic by so many deviations.
_SEEN = 6.0


@dataclass(frozen=True)
class StateEstimate:
    """The result of `secure_state_estimate`.

    Attributes
    ----------
    time : ndarray
        The record's times.
    states : ndarray, shape (states, samples)
        The trajectory that the best explanation gives; NaN where there is none.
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
        point: Point = ORIGIN,
    ) -> None:
        self.sys, self.record, self.point = sys, record, point
        sensors = len(record.sensors)
        check_size("response", len(record.t), len(record.inputs), sensors)
        self.most = None if max_attacked is None else arguments.attack_count(max_attacked, sensors)
        self.trusted, self.trusted_inputs = arguments.trusted_channels(
            trusted, record.sensors, record.inputs
        )
        self.false_alarm = arguments.probability(false_alarm, "false_alarm")
        self.noise_is_estimated = False
        self.absent = subset_of(mostly_silent(record.y))
        self.sensors = frozenset(range(sensors)) - self.absent

    def solve(
        self,
        models: list[Model],
        units: Units,
        kind: type[GaussianDetector],
        note: str = "",
        make_bank: Callable[..., ModelBank] = ModelBank,
    ) -> StateEstimate:
        """Judge the record by whichever of `models` needs the fewest causes."""
        record, order = self.record, len(units.state)
        if len(record.t) < (needed := order // len(record.sensors) + 1):
            raise ValueError(
                f"response has too few samples: any {len(record.t)} fit a plant with {order} "
                f"states; at least {needed} are needed, and {order} are enough"
            )
        u, y = units.signals(self.point.removed(record))
        settings = (
            len(record.inputs),
            kind,
            self.false_alarm,
            self.most,
            self.trusted,
            self.trusted_inputs,
        )
        banks, whole = [make_bank(model, u, y, *settings) for model in models], slice(0, len(y))
        if self.sensors:
            banks.sort(key=lambda bank: bank.detector(whole).misfit(self.sensors))
        bank, events = banks[0], exact_events(banks[0])
        for rival in banks[1:]:
            if events and _cost(other := exact_events(rival)) < _cost(events):
                bank, events = rival, other
        states, bound = _states(bank, events), None
        liars = frozenset(j for event in events if event.cause == "sensor" for j in event.channels)
        doubted: Subset = frozenset()
        if kind is ColouredNoiseDetector and self.sensors - liars:
            doubted = (
                ColouredNoiseDetector(bank.model, u, y, self.false_alarm).doubted(
                    self.sensors - liars
                )
                - self.trusted
            )
        if kind is BoundedNoiseDetector:
            hidden = (
                len(frozenset().union(*map(_dropped, events))) if self.most is None else self.most
            )
            bound = self._error_bound(bank, liars, states, hidden - len(liars))
            bound = (bound[:, :order] * units.state).T
        drowned: Subset = frozenset()
        if self.noise_is_estimated:
            drowned = (_drowned(bank, states) & self.sensors) - liars - self.trusted
        hint = ""
        if self.point is ORIGIN and any(e.start == 0 and e.cause != "sensor" for e in events):
            hint = "The record misfits from the start; is an operating_point missing?"
        reasons = [
            f"Most samples of {names(record, self.absent)} are missing." if self.absent else "",
            f"The misfit of {names(record, doubted)} may be due to the noise, which is coloured."
            if doubted
            else "",
            f"The noise on {names(record, drowned)} exceeds the signal, and may be an attack."
            if drowned
            else "",
            self._caveat(),
            note,
            hint,
        ]
        table = exact_table(bank, events, len(record.inputs))
        inputs = np.zeros(len(record.inputs)), np.ones(len(record.inputs))
        events = [in_units(event, (0 * units.sensor, units.sensor), inputs) for event in events]
        verdict = make_verdict(
            record,
            events,
            self.absent | doubted | drowned,
            reasons,
            untested=~complete_rows(u),
            odds=table.false,
            level=table.level,
            blind=_blind(bank),
        )
        return StateEstimate(
            record.t.copy(), (states[:, :order] * units.state + self.point.x).T, verdict, bound
        )

    def _caveat(self) -> str:
        spare = SensorSubsetObservability(self.sys, 0, budget=200).bounds[1]
        if spare < 0:
            return "The plant is unobservable, so part of the state is unknown."
        return "" if self.trusted else support_caveat(self.most, spare)

    def _error_bound(self, bank: ModelBank, liars: Subset, states: Array, hidden: int) -> Array:
        """Bound the error if `hidden` more of the sensors that are not proven liars lie.

        The error is a free response. On honest sensors its output is at most
        the residual plus the bound, which confines it to an ellipsoid.
        """
        model, (samples, order) = bank.model, states.shape
        doubted = sorted(self.sensors - liars - self.trusted)
        hidden = min(hidden, len(doubted))
        if comb(len(doubted), hidden) <= _MOST_SUBSETS:
            groups = [frozenset(g) for g in combinations(doubted, len(doubted) - hidden)]
        else:
            groups = [frozenset(doubted[start :: hidden + 1]) for start in range(hidden + 1)]
        residual = bank.y - states @ model.C.T - bank.u @ model.D.T
        room = (np.abs(residual) / np.sqrt(np.diag(model.R)) + 1) ** 2
        bound = np.zeros(states.shape)
        for group in (group | self.trusted & self.sensors for group in groups):
            if not group or np.isnan(room[:, indices(group)]).any():
                return bound + np.inf
            kalman = Filter(model, indices(group))
            spread = 1e4 * start_spread(bank.y[:, indices(group)])
            basis, variance = kalman.start_uncertainty(min(samples, kalman.memory), spread)
            start, deviation = basis * np.sqrt(variance), np.empty((samples, order))
            for k in range(samples):
                deviation[k], start = np.linalg.norm(start, axis=1), kalman.transition @ start
            if variance.max(initial=0.0) > spread**2 / 2:
                return bound + np.inf
            deviation += np.sqrt(np.diag(kalman.error))
            bound = np.maximum(bound, np.sqrt(room[:, indices(group)].sum()) * deviation)
        return bound


def _blind(bank: ModelBank) -> Subset:
    """Return the sensors on which a step of their own deviation, halfway, could go unseen."""
    information = Filter(bank.model).step_information(max(len(bank.y) // 2, 1))
    return subset_of(bridged(bank.y.clip(-HUGE, HUGE)).std(axis=0) * np.sqrt(information) < _SEEN)


def _drowned(bank: ModelBank, states: Array) -> Subset:
    """Return the sensors whose readings, unlike the others', are mostly noise."""
    signal = bridged(states @ bank.model.C.T + bank.u @ bank.model.D.T).std(axis=0)
    ratio = np.sqrt(np.diag(bank.model.R)) / (signal + 1e-100)
    typical = np.quantile(ratio, 0.5, method="lower")
    return subset_of((ratio > max(1.0, _ODD_NOISE * typical)) & (signal > 0))


def _dropped(event: Event) -> Subset:
    """Return the sensors that an event's best explanation does without."""
    return (
        frozenset(event.channels) & (event.rivals.sensors | set(event.findings))
        if event.cause != "input"
        else frozenset()
    )


def _cost(events: list[Event]) -> float:
    """Count the causes that some events call for."""
    return sum(
        np.inf if event.basis == "unexplained" else len(_dropped(event)) or 1 for event in events
    )


def _states(bank: ModelBank, events: list[Event]) -> Array:
    """Smooth the state in each stretch between the edges of events, allowing for those near it."""
    samples, model = len(bank.y), bank.model
    states = np.full((samples, model.order), np.nan)
    edges = sorted(
        {
            0,
            samples,
            *(
                min(max(edge, 0), samples)
                for e in events
                for edge in (e.start - _NEAR, e.stop + _NEAR)
            ),
        }
    )
    for start, stop in pairwise(edges):
        near = [e for e in events if e.start - _NEAR < stop and start < e.stop + _NEAR]
        known = [e for e in near if e.basis != "unexplained"]
        # An event allows for a lone sensor's fault among its unknown inputs.
        kept = bank.sensors.difference(*map(_dropped, known * (len(bank.sensors) > 1)))
        if not kept:
            continue
        unknown = [e.allowed for e in known if e.allowed is not None]
        u = bank.u[start:stop].copy()
        for event in near:
            # A missing input cuts the record, and leaves no states.
            u[
                max(event.start - start, 0) : max(event.stop - start, 0)
                * (event.basis == "unexplained")
            ] = np.nan
        allowing = model.disturbed(np.hstack(unknown)) if unknown else model
        states[start:stop] = bank.states(kept, allowing, slice(start, stop), u)
    return states
