"""A review: the latest samples, judged as `identify_attacks` would, over several steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, Subset
from ..._pacing import Job, at_once
from ..._records.arguments import PerSensor
from ..._stages.events import Event
from ..._stages.score.fitted import TYPICAL_FALSE_ALARM
from ..behavior.adjustment import COARSER
from ..behavior.contents import Learned
from ..isolation.bank import LearnedBank
from ..isolation.events import events_of
from ..learning.rounding import rounding_steps
from .gate import Gate
from .state import FIRST, LAST, SLICES, UNKNOWNS, MonitorState
from .tuning import Tuning

#: The work of one slice, in steps of a bare Kalman filter with a CUSUM.
_SLICE = 400


@dataclass(frozen=True)
class Review:
    """The scaled `events` of the reviewed rows, or the coarser rounding `steps` that they show."""

    events: list[Event]
    steps: Array | None = None


class Reviewer:
    """The reviews of one monitor, each a slice of work at every step."""

    def __init__(
        self,
        learned: Learned,
        samples_between_alarms: float,
        max_attacked: int | None,
        trusted: tuple[Subset, Subset],
        tolerance: PerSensor | None,
    ) -> None:
        self.learned, self.max_attacked, self.trusted = learned, max_attacked, trusted
        self._settings, self._gates = (tolerance, samples_between_alarms), dict[bytes, Gate]()
        self.gate(np.zeros(len(learned.input_steps) + len(learned.sensor_steps)))
        size = learned.baseline.model.order + len(learned.sensor_steps)
        #: A bare step takes about so many microseconds.
        self.budget = _SLICE * (10 + 4e-4 * size**2)
        self._job: Job | None = None

    def gate(self, steps: Array) -> Gate:
        """Return the gate for some rounding; a review has prepared any that is asked for."""
        return self._gates.get(steps.tobytes()) or self._prepared(steps)

    def poll(self, memory: MonitorState) -> Review | None:
        """Give the review in `memory` its next slice, and return it if it is done."""
        if memory.counters[SLICES] == 1 or self._job is None:
            self._job = Job(self._task(*self._question(memory)), self.budget)
        review: Review | None = self._job.step()
        return review

    def _question(self, memory: MonitorState) -> tuple[bytes, ...]:
        rows = int(memory.counters[LAST] - memory.counters[FIRST])
        return memory.snapshot[:rows].tobytes(), memory.steps.tobytes(), memory.assumed.tobytes()

    def _task(self, rows: bytes, steps: bytes, assumed: bytes) -> Callable[[], Any]:
        # The job must not keep its reviewer alive, or neither would ever be freed.
        own = object.__new__(Reviewer)
        vars(own).update(vars(self), _job=None)
        return lambda: own._review(
            np.frombuffer(rows).reshape(-1, len(steps) // 8),
            np.frombuffer(steps),
            np.frombuffer(assumed),
        )

    def _prepared(self, steps: Array) -> Gate:
        tolerance, between = self._settings
        finer = next((gate.tuning for gate in self._gates.values()), None)
        gate = Gate(
            self.learned, Tuning(self.learned, tolerance, steps, between, finer), *self.trusted
        )
        for old in list(self._gates)[1:-1]:
            del self._gates[old]
        self._gates[steps.tobytes()] = gate
        return gate

    def _review(self, rows: Array, steps: Array, assumed: Array) -> Review:
        tuning, inputs = self.gate(steps).tuning, len(self.learned.input_steps)
        y, u = np.hsplit(rows.copy(), [len(steps) - inputs])
        u[~(np.abs(u) < 1e100)] = np.nan
        shown = np.append(rounding_steps(u), rounding_steps(y))
        if np.any(shown[inputs:] > COARSER * tuning.steps[inputs:]):
            self._prepared(steps := np.maximum(shown, steps))
            return Review([], steps)
        baseline, order = tuning.baseline.afresh(), tuning.model.order
        # The fitted score keeps no rate. There the CUSUMs, which call for reviews, keep it.
        false_alarm = tuning.false_alarm if baseline.gaussian else TYPICAL_FALSE_ALARM
        settings = u, y, false_alarm, self.max_attacked, *self.trusted
        if assumed.any():
            # Beside a fault that is already known, a lying sensor is found far sooner.
            columns = assumed[:-1].reshape(-1, UNKNOWNS)
            allowed = np.c_[columns, assumed[-1] * np.eye(len(columns), order)]
            bank = LearnedBank(self.learned, baseline.disturbed(allowed), *settings)
            bank.seek_one_sensor()
            events = events_of(bank, tuning.steps[inputs:])
            if events and all(event.cause == "sensor" for event in events):
                return Review(events)
        return Review(
            events_of(LearnedBank(self.learned, baseline, *settings), tuning.steps[inputs:])
        )


class StatelessReviewer(Reviewer):
    """A reviewer for a block, which may keep nothing between steps but a cache.

    It does each review at once, and holds the result back for as many steps as a job takes.
    """

    def __init__(self, *settings: Any) -> None:
        super().__init__(*settings)
        self._done = lru_cache(2)(lambda *question: at_once(self._task(*question), self.budget))

    def poll(self, memory: MonitorState) -> Review | None:
        review, slices = self._done(*self._question(memory))
        return review if memory.counters[SLICES] >= slices else None
