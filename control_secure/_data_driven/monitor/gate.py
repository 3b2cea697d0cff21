"""The screening of each sample against a filter's prediction.

A calm sample costs two matrix products. Anything irregular takes the slow path,
where gross readings are held back and estimates stand in for them.
"""

from math import hypot
from typing import NamedTuple

import numpy as np

from ..._core.numerics import Array, Mask
from ..._core.search import Subset
from ..._records.arguments import PerSensor
from ..behavior.adjustment import adjusted
from ..behavior.contents import Learned
from ..detection.detector import chance
from ..detection.statistics import Statistic
from .square_root import START_SPREAD, SquareRootFilter, Update
from .state import (
    ATTACKED,
    CALM,
    CAUSE,
    HELD,
    SEEN,
    SETTLED,
    TRUSTED,
    UNDECIDED,
    MonitorState,
)

#: Samples that a review looks at.
WINDOW = 256
#: Why sensors are undecided, by `MonitorState.counters[CAUSE]`.
CAUSES = (
    "The monitor has too few samples yet to judge.",
    "A reading is far from its prediction, and is held back until that is explained.",
    "Several sets of liars explain the latest samples.",
    "The latest samples do not fit the learned behavior: too many sensors lie, or the plant has "
    "changed, was disturbed, or is driven beyond what was learned. Readings pass unchecked.",
)
STARTING, SUDDEN, AMBIGUOUS, LOST = range(4)
#: No scaled reading beyond this is ever passed on.
ABSURD = 1e12


class GatedSample(NamedTuple):
    """One sample after screening. `status` and `used` are None if all is calm."""

    readings: Array
    outputs: Array
    scores: Array
    status: Array | None = None
    used: Mask | None = None
    cause: int = SUDDEN


class Gate:
    """A monitor's settings and its filter. It holds no memory of the samples."""

    def __init__(
        self,
        learned: Learned,
        samples_between_alarms: float,
        probation: float,
        max_attacked: int | None,
        trusted: Subset,
        tolerance: PerSensor | None,
    ) -> None:
        self.learned, self.scaling, self.probation = learned, learned.scaling, probation
        self.max_attacked, self.trusted = max_attacked, trusted
        self.inputs, self.sensors = len(learned.input_steps), len(learned.sensor_steps)
        baseline = adjusted(learned, tolerance, learned.input_steps, learned.sensor_steps)
        self.model, self.tracker = baseline.model, SquareRootFilter(baseline)
        self.feedthrough = bool(self.model.D[:, 1:].any())
        self.false_alarm = min(WINDOW / samples_between_alarms, 0.5)
        order, everyone = self.model.order, np.ones(self.sensors, dtype=bool)
        self.warm_up = min(order + 2, 4 * order // self.sensors + 8, WINDOW)
        self._doubtable = ~np.isin(np.arange(self.sensors), list(trusted))

        thresholds, spike = self.tracker.thresholds(everyone), Statistic("spike", 1)
        self._gate = thresholds.threshold(
            spike, chance(self.false_alarm, spike, WINDOW, self.sensors), 1.0
        )
        self._unit = baseline.inflation * baseline.margin
        offset = thresholds.allowance(Statistic("step", WINDOW)) / np.sqrt(WINDOW) / self._unit
        self._drain = np.concatenate(
            [0.25 + offset, 0.25 + offset, 0.9 + offset**2 / 2, 0 * offset + 1]
        )
        self._alarm = 10 + 2 * np.log(2 * self.sensors)
        repeats = np.mean(baseline.y[1:] == baseline.y[:-1], axis=0)
        self._repeat = np.where(repeats < 0.1, 4.0, 0.0) * (not learned.exact)
        self._calm_scores, self._calm_state = self._calm_matrices(self.tracker.steady(everyone))
        self._calm_gate = float(np.min(self._gate / self._unit)) ** 2 / 2

    def memory(self, vector: Array | None = None) -> MonitorState:
        """Return a fresh memory, or views of `vector`."""
        return MonitorState(self.model.order, self.inputs, self.sensors, WINDOW, vector)

    def _calm_matrices(self, update: Update) -> tuple[Array, Array]:
        """Return the maps from [state, readings, inputs, 1], unscaled, to scores and next state."""
        model, scaling = self.model, self.scaling
        edges = np.cumsum([model.order, self.sensors, self.inputs])
        x, y, u, one = np.split(np.eye(edges[-1] + 1), edges)
        y = (y - scaling.y_level[:, None] * one) / scaling.y_spread[:, None]
        u = (u - scaling.u_level[:, None] * one) / scaling.u_spread[:, None]
        u = np.vstack([one, u[scaling.used]])
        white = update.whitener @ (y - model.C @ x - model.D @ u)
        size = np.linalg.norm(update.whitener, axis=0) * self._unit
        scores = update.whitener.T @ white / size[:, None]
        return np.vstack([scores, -scores]), model.A @ x + model.B @ u + update.to_state @ white

    def screen(self, memory: MonitorState, y: Array, u: Array) -> GatedSample:
        """Judge one sample without changing `memory`; `u` matters only with feedthrough."""
        u = u if self.feedthrough else self.scaling.u_level
        if memory.counters[CALM] and hypot(*y.tolist(), *u.tolist()) < 1e100:
            scores = self._calm_scores.dot(np.concatenate((memory.state, y, u, (1.0,))))
            if (
                hypot(*scores.tolist()) ** 2 < 4 * self._calm_gate
                or scores.max() ** 2 < 2 * self._calm_gate
            ):
                return GatedSample(y, y.copy(), scores)
        counters, status = memory.counters, memory.status.copy()
        starting = counters[SEEN] < self.warm_up
        readings, (inputs, unknown) = self._scaled(y), self._scaled_inputs(u)
        predicted = self.model.C @ memory.state + self.model.D @ inputs
        errors, offered = readings - predicted, (status < HELD) & ~np.isnan(readings)
        blind = starting or counters[CAUSE] == LOST
        used, update, gross = self._gated(memory, readings, errors, offered, unknown, blind)
        estimates = predicted + update.to_sensors @ (update.whitener @ errors[used])
        outputs = np.where(used, y, estimates * self.scaling.y_spread + self.scaling.y_level)
        scores = np.clip(np.nan_to_num(errors / update.deviation), -1e3, 1e3)
        scores[used] = np.clip(update.scores(errors[used]), -1e3, 1e3)
        scores /= self._unit
        cause = int(counters[CAUSE]) if np.isin(status, (UNDECIDED, HELD)).any() else SUDDEN
        if starting:
            status[(status == TRUSTED) & self._doubtable] = UNDECIDED
            cause = LOST if counters[CAUSE] == LOST else STARTING
        status[offered & ~used] = HELD
        status[gross & self._doubtable & used.any()] = ATTACKED
        return GatedSample(y, outputs, np.append(scores, -scores), status, used, cause)

    def _scaled(self, y: Array) -> Array:
        return self.scaling.readings(y[None])[0]

    def _scaled_inputs(self, u: Array) -> tuple[Array, Mask | None]:
        """Return the model's inputs, zero where unknown, and which those are if any."""
        with np.errstate(over="ignore"):
            inputs = self.scaling.inputs(u[None])[0]
        unknown = ~(np.abs(inputs) < ABSURD)
        return np.where(unknown, 0.0, inputs), unknown if unknown.any() else None

    def _update(self, memory: MonitorState, used: Mask, unknown: Mask | None) -> Update:
        if (
            memory.counters[SETTLED]
            and unknown is None
            and np.array_equal(used, memory.status < HELD)
        ):
            return self.tracker.steady(used)
        factor = memory.factor if memory.counters[SEEN] else START_SPREAD * np.eye(self.model.order)
        return self.tracker.update(factor, used, unknown)

    def _gated(
        self,
        memory: MonitorState,
        readings: Array,
        errors: Array,
        offered: Mask,
        unknown: Mask | None,
        blind: bool,
    ) -> tuple[Mask, Update, Mask]:
        """Return the readings fit for use, their update, and those that are plainly false."""
        gross = offered & (np.abs(readings) > ABSURD)
        if blind and offered.any():
            # With no estimate to go by, a reading can only be held against the others.
            typical = np.sort(np.abs(readings[offered]))[(offered.sum() - 1) // 2]
            gross |= offered & (np.abs(readings) > 1e3 * max(typical, 1.0))
        used = offered & ~gross
        update = self._update(memory, used, unknown)
        while not blind and used.any():
            alone = np.where(
                used & self._doubtable, np.abs(errors) / update.deviation / self._gate, 0.0
            )
            among = np.zeros(self.sensors)
            among[used] = np.abs(update.scores(errors[used])) / self._gate[used]
            among *= self._doubtable
            if max(alone.max(), among.max()) <= 1:
                break
            gross |= alone > 2
            used = used & ~(alone > 1 if alone.max() > 1 else among == among.max())
            update = self._update(memory, used, unknown)
        return used, update, gross

    def _filter(self, memory: MonitorState, y: Array, u: Array, used: Mask) -> None:
        """Move the state and its factor on by one sample."""
        (inputs, unknown), model = self._scaled_inputs(u), self.model
        update = self._update(memory, used, unknown)
        errors = self._scaled(y) - model.C @ memory.state - model.D @ inputs
        state = (
            model.A @ memory.state
            + model.B @ inputs
            + update.to_state @ (update.whitener @ errors[used])
        )
        # An unstable plant that no sensor sees must not overflow the estimate.
        memory.state[:] = np.clip(state, -ABSURD, ABSURD)
        memory.factor[:] = update.factor / max(
            np.abs(update.factor).max(initial=0.0) / START_SPREAD / 1e3, 1.0
        )
        steady = unknown is None and used.any() and np.array_equal(used, memory.status < HELD)
        memory.counters[SETTLED] = steady and self.tracker.has_settled(update, used)
