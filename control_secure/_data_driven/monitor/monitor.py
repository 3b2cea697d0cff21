"""A monitor that takes one sample at a time."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._incident import Incident, incident_of
from ..._numerics.arrays import Array
from ..._records.arguments import PerSensor, Sensors, attack_count, number, trusted_channels
from ..._records.record import listing
from ..._stages.candidates.spans import GAP
from ..behavior.behavior import Behavior
from ..isolation.self_check import behavior_of
from .gate import GatedSample
from .log import Entry, IncidentLog
from .review import Reviewer
from .state import ATTACKED, WINDOW
from .supervisor import Supervisor

#: The default mean time between false alarms, in samples.
_SAMPLES_BETWEEN_ALARMS = 1e6
#: The most events that a monitor keeps.
_MOST_EVENTS = 1000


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

    Memory and the work of a step are bounded. When something misfits, the
    latest 256 samples are reviewed as by `identify_attacks`, a slice in each of
    the following steps. Until then the sensors that show it are undecided.

    Parameters
    ----------
    reference : Behavior, TimeResponseData or list of them
        The healthy behavior, or clean records to learn it from.
    mean_time_between_false_alarms : float, optional
        In the record's time unit. By default a million sampling periods.
    retrust : bool, optional
        Whether a sensor that behaves again is trusted again.
    probation : float, optional
        For how long it has to behave. By default 256 sampling periods, or 24
        if the noise is not Gaussian and stationary, since brief misfits are then common.
    max_attacked, trusted, tolerance
        As for `identify_attacks`.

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

    _reviewer_class: type[Reviewer] = Reviewer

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
    ) -> None:
        self.behavior = behavior = behavior_of(reference)
        between = _samples(
            mean_time_between_false_alarms, "mean_time_between_false_alarms", behavior
        )
        gaussian = behavior._learned.baseline.gaussian
        length = _samples(probation, "probation", behavior) or (WINDOW if gaussian else GAP)
        reviewer = self._reviewer_class(
            behavior._learned,
            between or _SAMPLES_BETWEEN_ALARMS,
            None if max_attacked is None else attack_count(max_attacked, len(behavior.sensors)),
            trusted_channels(trusted, behavior.sensors, behavior.inputs),
            tolerance,
        )
        self._supervisor = Supervisor(reviewer, length if retrust else np.inf)
        self._sensors, self._inputs = behavior.sensors, behavior.inputs
        self.reset()

    def reset(self) -> None:
        """Forget every sample, event and incident."""
        self._memory = self._supervisor.memory()
        self._gate = self._supervisor.gate(self._memory)
        self._events: deque[MonitorEvent] = deque(maxlen=_MOST_EVENTS)
        self._log = IncidentLog(self.behavior._learned.scaling)
        self._pending: tuple[GatedSample, Array | None] | None = None
        self._flagged: dict[str, str] = {}
        self._count = 0

    @property
    def incidents(self) -> list[Incident]:
        """The latest thousand incidents, oldest first; one in progress has `end` None.

        An incident appears as soon as something misfits, often with the cause
        'unknown'. Its cause and its start are put right once it is reviewed.
        """
        entries = sorted(self._log.entries, key=lambda entry: entry.event.start)
        return [
            self._incident(entry, lambda sample: f"{sample * self.behavior.dt:.12g}")
            for entry in entries
        ]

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
        step = self._screen(y, inputs)
        self._advance(inputs)
        return step

    def screen(self, y: Any) -> MonitorStep:
        """Take the readings of a sample whose input is still to be chosen.

        Compute the input from the result's `outputs`, then pass it to `apply`.
        """
        if self._gate.feedthrough:
            raise ValueError(
                "y depends on the input of the same sample in this behavior, so it cannot be "
                "screened first; use update(u, y), or learn with feedthrough=False"
            )
        return self._screen(y, self._gate.scaling.u_level)

    def apply(self, u: Any) -> None:
        """Take the input that was applied at the sample last given to `screen`."""
        self._advance(_vector(u, self._inputs, "u"))

    def _screen(self, y: Any, u: Array) -> MonitorStep:
        if self._pending is not None:
            raise ValueError(
                "y came before the last sample's u; call apply(u) after each screen(y)"
            )
        sample = self._gate.screen(self._memory, _vector(y, self._sensors, "y"), u)
        if sample.status is None and not self._flagged:
            self._pending = sample, None
            return MonitorStep(sample.outputs)
        status, reason = self._supervisor.statuses(self._memory, self._gate, sample)
        self._pending = sample, status
        flagged = {
            self._sensors[j]: "attacked" if code == ATTACKED else "undecided"
            for j, code in enumerate(status.tolist())
            if code
        }
        attacked, undecided = (
            tuple(label for label in flagged if flagged[label] == word)
            for word in ("attacked", "undecided")
        )
        if self._count < self._gate.warm_up:
            # That nothing is known at the start is no news.
            flagged = dict.fromkeys(attacked, "attacked")
        if flagged != self._flagged:
            time = self._count * self.behavior.dt
            self._events.extend(
                MonitorEvent(time, label, flagged.get(label, "attack-free"))
                for label in self._sensors
                if flagged.get(label) != self._flagged.get(label)
            )
            self._flagged = flagged
        return MonitorStep(sample.outputs, attacked, undecided, reason if undecided else "")

    def _advance(self, u: Array) -> None:
        if self._pending is None:
            raise ValueError("u came before its sample's y; call screen(y) before each apply(u)")
        (sample, status), self._pending = self._pending, None
        review = self._supervisor.advance(self._memory, self._gate, sample, u)
        self._count += 1
        if status is not None or self._log.open:
            self._log.note(self._memory, sample, self._memory.status if status is None else status)
        if review is not None:
            self._gate = self._supervisor.gate(self._memory)
            self._log.review(self._memory, review.events)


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
