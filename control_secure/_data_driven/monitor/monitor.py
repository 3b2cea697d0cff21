"""A monitor that takes one sample at a time."""

from collections import deque
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from ..._config import configurable
from ..._files import FilePath
from ..._incident import Incident, incident_of
from ..._numerics.arrays import Array
from ..._records.arguments import PerSensor, Sensors, attack_count, number, trusted_channels
from ..._records.columns import matches
from ..._records.record import listing
from ..behavior.behavior import Behavior
from ..behavior.contents import Learned
from ..isolation.self_check import behavior_of
from .exact import ExactJudge
from .fitted import FittedJudge
from .guarded import GuardedJudge, needs_guard
from .judge import USUAL_BETWEEN, Judge, Settings
from .log import Entry, IncidentLog
from .state import ATTACKED, BASES, PLANT, UNKNOWN

#: The most events that a monitor keeps.
_MOST_EVENTS = 1000
#: Why sensors are undecided, by the basis of an open cause.
_REASONS = dict.fromkeys(
    BASES,
    "The latest samples do not fit the learned behavior: too many sensors lie, or the plant has "
    "changed, was disturbed, or is driven beyond what was learned. Readings pass unchecked.",
) | {
    "starting": "The monitor has too few samples yet to judge.",
    "idle": "The plant is not running, or has not settled yet. Readings pass unchecked.",
    "pending": "The latest samples do not fit the learned behavior, and are under review.",
    "ambiguous": "Several causes explain the latest samples.",
    "weak": "They depart from the other channels, but not surely enough for blame.",
    "stall": "Every channel repeats one row exactly, as when a logger has stalled. Readings pass "
    "unchecked.",
    "direction": "A faulty input or a disturbance leaves too little to check them against.",
}


class MonitorStep(NamedTuple):
    """A monitor's answer to one sample."""

    #: The readings, with missing and distrusted ones replaced by estimates.
    outputs: Array
    #: The labels of the sensors that are known to lie.
    attacked: tuple[str, ...] = ()
    #: The labels of the sensors about which the monitor cannot tell.
    undecided: tuple[str, ...] = ()
    #: Why it cannot; empty if no sensor is undecided.
    reason: str = ""


class MonitorEvent(NamedTuple):
    """A change in one sensor's status."""

    #: The time since the monitor's first sample.
    time: float
    #: The sensor's label.
    sensor: str
    #: The new status: 'attacked', 'undecided' or 'attack-free'.
    status: str


class Monitor:
    """Watch sensors one sample at a time, and stand in for those that lie.

    Memory and the work of a step are bounded, and the same samples always give
    the same answers. A monitor can be copied and pickled at any time.

    Parameters
    ----------
    reference : Behavior, TimeResponseData or list of them
        The healthy behavior, or clean records to learn it from.
    mean_time_between_false_alarms : float, optional
        In the record's time unit. By default a million sampling periods.
    retrust : bool, optional
        Whether a sensor that behaves again is trusted again.
    probation : float, optional
        For how long it has to behave. By default 256 sampling periods, or 4 under
        the fitted score, which itself waits for evidence that a fault is over.
    max_attacked, trusted, tolerance
        As for `identify_attacks`.
    running, settle, exclude, range, config
        As for `identify_attacks`, but `exclude` is for clean records only. While the
        plant does not run, readings pass unchecked. A column of `running` that is no
        channel is looked up in `u` and `y`, which must then be mappings.

    Attributes
    ----------
    behavior : Behavior
        The healthy behavior.

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> clean = ct.forced_response(plant, U=cs.exciting_input(20, seed=0))
    >>> live = cs.attacks.bias(clean, "v3", 0.05, start=26.0)
    >>> monitor = cs.Monitor(clean)
    >>> for u, y in zip(live.u.T, live.y.T):
    ...     step = monitor.update(u, y)
    >>> monitor.events
    [MonitorEvent(time=26.0, sensor='v3', status='attacked')]
    """

    @configurable
    def __init__(
        self,
        reference: Any,
        *,
        mean_time_between_false_alarms: float | None = None,
        retrust: bool = True,
        probation: float | None = None,
        max_attacked: int | None = None,
        trusted: Sensors = (),
        tolerance: PerSensor | None = None,
        running: str | None = None,
        settle: int | None = None,
        exclude: Any = None,
        range: Any = None,
        config: FilePath | None = None,
    ) -> None:
        known = running, settle, exclude, range
        self.behavior = behavior = behavior_of(reference, known)
        between = _samples(
            mean_time_between_false_alarms, "mean_time_between_false_alarms", behavior
        )
        length = _samples(probation, "probation", behavior)
        self._settings = Settings(
            between or USUAL_BETWEEN,
            length if retrust else np.inf,
            None if max_attacked is None else attack_count(max_attacked, len(behavior.sensors)),
            *trusted_channels(trusted, behavior.sensors, behavior.inputs),
            deepcopy(tolerance),
            behavior._learned.knowledge.updated(behavior.sensors, *known),
        )
        self._first_judge = _judge_of(behavior._learned, self._settings)
        self._sensors, self._inputs = behavior.sensors, behavior.inputs
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        # A judge holds only what follows from the behavior and the settings.
        return {name: value for name, value in vars(self).items() if "judge" not in name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._first_judge = _judge_of(self.behavior._learned, self._settings)
        self._judge = self._first_judge.of(state["_memory"])

    def reset(self) -> None:
        """Forget every sample, event and incident."""
        self._judge = self._first_judge
        self._memory, self._log = self._judge.memory(), IncidentLog()
        self._events: deque[MonitorEvent] = deque(maxlen=_MOST_EVENTS)
        #: What the latest sample did to the incidents.
        self._changes: list[tuple[str, Entry]] = []
        self._flagged: dict[str, str] = {}
        self._described: dict[int, Incident] = {}
        self._is_screened = False

    @property
    def incidents(self) -> list[Incident]:
        """The latest thousand incidents, oldest first; one in progress has `end` None.

        An incident appears as soon as something misfits, often with the cause
        'unknown'. Its cause and its start are put right as the evidence grows.
        """
        entries, known, dt = self._log.entries(), self._described, self.behavior.dt
        found = [
            known.get(e.number) or self._incident(e, lambda k: f"{k * dt:.12g}") for e in entries
        ]
        self._described = {e.number: x for e, x in zip(entries, found, strict=True) if not e.going}
        return found

    def _incident(self, entry: Entry, when: Callable[[int], str]) -> Incident:
        event, dt = entry.event, self.behavior.dt
        times = event.start * dt, None if entry.going else event.stop * dt
        spelled = when(event.start), "" if entry.going else when(event.stop)
        return incident_of(event, self.behavior._learned.channels, times, spelled)

    @property
    def events(self) -> list[MonitorEvent]:
        """The latest thousand changes of status, oldest first."""
        return list(self._events)

    def update(self, u: Any, y: Any) -> MonitorStep:
        """Take the inputs `u` and readings `y` of one sample.

        Each is an array in the learned order, or a mapping by label. NaN marks
        a missing value.
        """
        inputs = _vector(u, self._inputs, "u")
        if self._judge.gate.running:
            self._admit(inputs, y, [u, y])
        step = self._screen(y, inputs if self._judge.feedthrough else self._judge.scaling.u_level)
        self._advance(inputs)
        return step

    def screen(self, y: Any) -> MonitorStep:
        """Take the readings of a sample whose input is still to be chosen.

        Compute the input from the result's `outputs`, then pass it to `apply`.
        """
        if self._judge.feedthrough:
            raise ValueError(
                "y depends on the input of the same sample in this behavior, so it cannot be "
                "screened first; use update(u, y), or learn with feedthrough=False"
            )
        if self._judge.gate.running:
            self._admit(self._memory.latest_inputs(), y, [y])
        return self._screen(y, self._judge.scaling.u_level)

    def apply(self, u: Any) -> None:
        """Take the input that was applied at the sample last given to `screen`."""
        self._advance(_vector(u, self._inputs, "u"))

    def _admit(self, u: Array, y: Any, given: list[Any]) -> None:
        gate, mappings = self._judge.gate, [each for each in given if hasattr(each, "keys")]
        columns = {str(name): each[name] for each in mappings for name in each.keys()}  # noqa: SIM118
        names = [*self._sensors, *self._inputs, *columns]
        assert gate.running
        gate.running.columns(names)
        others = [columns[names[matches(name, names)[0]]] for name in gate.others]
        if not self._is_screened:
            self._judge.admit(self._memory, _vector(y, self._sensors, "y"), np.r_[u, others])

    def _take(self, u: Array, y: Array, others: Array, excluded: bool) -> MonitorStep:
        """Do as `update`, given the gate's other columns and whether the sample is excluded."""
        self._judge.admit(self._memory, y, np.append(u, others), excluded)
        step = self._screen(y, u if self._judge.feedthrough else self._judge.scaling.u_level)
        self._advance(u)
        return step

    def _screen(self, y: Any, u: Array) -> MonitorStep:
        if self._is_screened:
            raise ValueError(
                "y came before the last sample's u; call apply(u) after each screen(y)"
            )
        memory = self._memory
        outputs = self._judge.screen(memory, _vector(y, self._sensors, "y"), u)
        status, self._is_screened = memory.status.tolist(), True
        if not (self._flagged or any(status)):
            return MonitorStep(outputs)
        flagged = {
            self._sensors[j]: "attacked" if code == ATTACKED else "undecided"
            for j, code in enumerate(status)
            if code
        }
        attacked, undecided = (
            tuple(label for label in flagged if flagged[label] == word)
            for word in ("attacked", "undecided")
        )
        if memory.seen < memory.ready and not memory.is_stalled:
            # That nothing is known at the start is no news.
            flagged = dict.fromkeys(attacked, "attacked")
        if flagged != self._flagged:
            time = memory.seen * self.behavior.dt
            self._events.extend(
                MonitorEvent(time, label, flagged.get(label, "attack-free"))
                for label in self._sensors
                if flagged.get(label) != self._flagged.get(label)
            )
            self._flagged = flagged
        return MonitorStep(outputs, attacked, undecided, self._reason() if undecided else "")

    def _reason(self) -> str:
        memory, causes = self._memory, self._memory.causes
        if memory.seen < memory.ready and not memory.is_stalled:
            return _REASONS["idle" if memory.idle else "starting"]
        if causes.going[UNKNOWN] or (causes.going[PLANT] and causes.basis[PLANT]):
            return _REASONS[BASES[causes.basis[UNKNOWN if causes.going[UNKNOWN] else PLANT]]]
        blinded = causes.going[PLANT] or causes.going[: self._judge.inputs].any()
        return _REASONS["direction" if blinded else "pending"]

    def _advance(self, u: Array) -> None:
        if not self._is_screened:
            raise ValueError("u came before its sample's y; call screen(y) before each apply(u)")
        self._is_screened, self._changes = False, []
        self._judge.apply(self._memory, u)
        if self._memory.steps is not self._judge.steps:
            self._judge = self._first_judge.of(self._memory)
            self._memory.steps = self._judge.steps
        if self._log.open or any(self._memory.causes.going.tolist()):
            self._changes = self._log.note(self._judge, self._memory)


def _judge_of(learned: Learned, settings: Settings) -> Judge:
    """Take the exact score where the theory holds sample by sample, and otherwise the fitted."""
    baseline = learned.baseline
    skips = (
        baseline.conditioning.staleness.skipped.any() or baseline.conditioning.wrapping.top.any()
    )
    plain = not (skips or learned.formulas)
    if learned.exact or (plain and baseline.gaussian):
        return ExactJudge(learned, settings)
    return (GuardedJudge if plain and needs_guard(baseline) else FittedJudge)(learned, settings)


def _samples(time: float | None, name: str, behavior: Behavior) -> float | None:
    if time is not None and number(time, name) < behavior.dt:
        raise ValueError(f"{name} is a time, and must be at least one period, {behavior.dt:g}")
    return None if time is None else time / behavior.dt


def _vector(values: Any, labels: tuple[str, ...], name: str) -> Array:
    if type(values) is not np.ndarray and hasattr(values, "keys"):
        if lacking := [label for label in labels if label not in values]:
            raise ValueError(f"{name} lacks {listing(lacking)}; give NaN for a missing value")
        values = [values[label] for label in labels]
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    vector = np.array(() if values is None else values, dtype=float).ravel()
    if len(vector) != len(labels):
        raise ValueError(
            f"{name} has {len(vector)} values, but needs {len(labels)}: {listing(labels)}"
        )
    return vector
