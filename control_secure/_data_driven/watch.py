"""The monitor's logic, as functions of a `Memory`.

Each sample is screened against the filter's prediction, and gross readings are
held back. Cheap cumulative sums watch for smaller lies. Either calls a review,
which judges the latest window as `identify_attacks` would; only a review
changes a sensor's standing. The filter is then run again over the window
without the lies, so that a slow attack leaves no trace in the state.
"""

from math import hypot
from typing import NamedTuple

import numpy as np

from .._core.numerics import Array, Mask
from .._core.search import Subset
from .._records.arguments import PerSensor
from .._records.record import Record
from .adjustment import adjusted
from .behavior import Learned
from .identify import Inquiry
from .judge import chance
from .memory import (
    ATTACKED,
    BLIND,
    CALM,
    CAUSE,
    HELD,
    NEXT_REVIEW,
    SEEN,
    SETTLED,
    TRUSTED,
    UNDECIDED,
    WAIT,
    Memory,
)
from .statistics import Test
from .tracker import START_SPREAD, Tracker, Update

#: Samples that a review looks at.
WINDOW = 256
#: Why sensors are undecided, by `Memory.counters[CAUSE]`.
CAUSES = (
    "The monitor has too few samples yet to judge.",
    "A reading is far from its prediction, and is held back until that is explained.",
    "Several sets of liars explain the latest samples.",
    "The latest samples do not fit the learned behavior: too many sensors lie, or the plant has "
    "changed, was disturbed, or is driven beyond what was learned. Readings pass unchecked.",
)
STARTING, SUDDEN, AMBIGUOUS, LOST = range(4)
#: No scaled reading beyond this is ever passed on.
_ABSURD = 1e12
#: With every sensor held back for more samples than this, it is the estimate that is wrong.
_LONGEST_BLIND = 3
#: The longest pause between reviews while there is cause for them.
_LONGEST_WAIT = 16


class Screened(NamedTuple):
    """One sample after screening. `standing` and `used` are None if all is calm."""

    readings: Array
    outputs: Array
    scores: Array
    standing: Array | None = None
    used: Mask | None = None
    cause: int = SUDDEN


class Watch:
    """The settings of a monitor. It holds no memory of the samples."""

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
        self.max_attacked, self.trusted, self.tolerance = max_attacked, trusted, tolerance
        self.inputs, self.sensors = len(learned.input_steps), len(learned.sensor_steps)
        baseline = adjusted(learned, tolerance, learned.input_steps, learned.sensor_steps)
        self.model, self.tracker = baseline.model, Tracker(baseline)
        self.feedthrough = bool(self.model.D[:, 1:].any())
        self.false_alarm = min(WINDOW / samples_between_alarms, 0.5)
        order, everyone = self.model.order, np.ones(self.sensors, dtype=bool)
        self.warm_up = min(order + 2, 4 * order // self.sensors + 8, WINDOW)
        self._doubtable = ~np.isin(np.arange(self.sensors), list(trusted))

        limits, spike = self.tracker.limits(everyone), Test("spike", 1)
        self._gate = limits.limit(spike, chance(self.false_alarm, spike, WINDOW, self.sensors), 1.0)
        self._unit = baseline.optimism * baseline.margin
        offset = limits.allowance(Test("step", WINDOW)) / np.sqrt(WINDOW) / self._unit
        self._drain = np.concatenate(
            [0.25 + offset, 0.25 + offset, 0.9 + offset**2 / 2, 0 * offset + 1]
        )
        self._alarm = 10 + 2 * np.log(2 * self.sensors)
        repeats = np.mean(baseline.y[1:] == baseline.y[:-1], axis=0)
        self._repeat = np.where(repeats < 0.1, 4.0, 0.0) * (not learned.exact)
        self._calm_scores, self._calm_state = self._calm_matrices(self.tracker.steady(everyone))
        self._calm_gate = float(np.min(self._gate / self._unit)) ** 2 / 2

    def memory(self, vector: Array | None = None) -> Memory:
        """Return a fresh memory, or views of `vector`."""
        return Memory(self.model.order, self.inputs, self.sensors, WINDOW, vector)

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

    def screen(self, memory: Memory, y: Array, u: Array) -> Screened:
        """Judge one sample without changing `memory`; `u` matters only with feedthrough."""
        u = u if self.feedthrough else self.scaling.u_level
        if memory.counters[CALM] and hypot(*y.tolist(), *u.tolist()) < 1e100:
            scores = self._calm_scores.dot(np.concatenate((memory.state, y, u, (1.0,))))
            if (
                hypot(*scores.tolist()) ** 2 < 4 * self._calm_gate
                or scores.max() ** 2 < 2 * self._calm_gate
            ):
                return Screened(y, y.copy(), scores)
        counters, standing = memory.counters, memory.standing.copy()
        starting = counters[SEEN] < self.warm_up
        readings, (inputs, unknown) = self._scaled(y), self._scaled_inputs(u)
        predicted = self.model.C @ memory.state + self.model.D @ inputs
        errors, offered = readings - predicted, (standing < HELD) & ~np.isnan(readings)
        blind = starting or counters[CAUSE] == LOST
        used, update, gross = self._gated(memory, readings, errors, offered, unknown, blind)
        estimates = predicted + update.to_sensors @ (update.whitener @ errors[used])
        outputs = np.where(used, y, estimates * self.scaling.y_spread + self.scaling.y_level)
        scores = np.clip(np.nan_to_num(errors / update.deviation), -1e3, 1e3)
        scores[used] = np.clip(update.scores(errors[used]), -1e3, 1e3)
        scores /= self._unit
        cause = int(counters[CAUSE]) if np.isin(standing, (UNDECIDED, HELD)).any() else SUDDEN
        if starting:
            standing[(standing == TRUSTED) & self._doubtable] = UNDECIDED
            cause = LOST if counters[CAUSE] == LOST else STARTING
        standing[offered & ~used] = HELD
        standing[gross & self._doubtable & used.any()] = ATTACKED
        return Screened(y, outputs, np.append(scores, -scores), standing, used, cause)

    def advance(self, memory: Memory, screened: Screened, u: Array) -> None:
        """Take a screened sample and its input into `memory`."""
        counters, y, charts = memory.counters, screened.readings, memory.charts
        seen, sensors = int(counters[SEEN]), self.sensors
        row = np.concatenate((memory.state, y, u, (1.0,)))
        repeated = y == memory.window[(seen - 1) % WINDOW, :sensors]
        memory.window[seen % WINDOW] = row[len(memory.state) : -1]
        scores = screened.scores
        charts += np.concatenate(
            (scores, -0.5 * scores[:sensors] * scores[sensors:], repeated * self._repeat)
        )
        charts -= self._drain
        np.maximum(charts, 0.0, out=charts)
        if screened.used is None and hypot(*u.tolist()) < 1e100:
            memory.state[:] = self._calm_state.dot(row)
            counters[SEEN] = seen + 1
            if charts.max() < self._alarm:
                return
            sudden = False
        else:
            sudden = self._advance_slowly(memory, screened, u)
        unsure = counters[SEEN] == self.warm_up or np.isin(memory.standing, (UNDECIDED, HELD)).any()
        alarmed = charts.max() >= self._alarm
        if counters[BLIND] > _LONGEST_BLIND or self._was_kick(memory):
            self._restart(memory)
        elif counters[SEEN] >= self.warm_up and (
            sudden or ((unsure or alarmed) and counters[SEEN] >= counters[NEXT_REVIEW])
        ):
            self._review(memory)
        counters[CALM] = (
            counters[SETTLED] and not memory.standing.any() and counters[SEEN] >= self.warm_up
        )

    def _scaled(self, y: Array) -> Array:
        return self.scaling.readings(y[None])[0]

    def _scaled_inputs(self, u: Array) -> tuple[Array, Mask | None]:
        """Return the model's inputs, zero where unknown, and which those are if any."""
        with np.errstate(over="ignore"):
            inputs = self.scaling.inputs(u[None])[0]
        unknown = ~(np.abs(inputs) < _ABSURD)
        return np.where(unknown, 0.0, inputs), unknown if unknown.any() else None

    def _update(self, memory: Memory, used: Mask, unknown: Mask | None) -> Update:
        if (
            memory.counters[SETTLED]
            and unknown is None
            and np.array_equal(used, memory.standing < HELD)
        ):
            return self.tracker.steady(used)
        factor = memory.factor if memory.counters[SEEN] else START_SPREAD * np.eye(self.model.order)
        return self.tracker.update(factor, used, unknown)

    def _gated(
        self,
        memory: Memory,
        readings: Array,
        errors: Array,
        offered: Mask,
        unknown: Mask | None,
        blind: bool,
    ) -> tuple[Mask, Update, Mask]:
        """Return the readings fit for use, their update, and those that are plainly false."""
        gross = offered & (np.abs(readings) > _ABSURD)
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

    def _filter(self, memory: Memory, y: Array, u: Array, used: Mask) -> None:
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
        memory.state[:] = np.clip(state, -_ABSURD, _ABSURD)
        memory.factor[:] = update.factor / max(
            np.abs(update.factor).max(initial=0.0) / START_SPREAD / 1e3, 1.0
        )
        steady = unknown is None and used.any() and np.array_equal(used, memory.standing < HELD)
        memory.counters[SETTLED] = steady and self.tracker.has_settled(update, used)

    def _advance_slowly(self, memory: Memory, screened: Screened, u: Array) -> bool:
        """Advance through anything irregular; return whether a reading was held back."""
        y, counters = screened.readings, memory.counters
        offered = (memory.standing < HELD) & ~np.isnan(y)
        used = offered if screened.used is None else screened.used
        self._filter(memory, y, u, used)
        counters[SEEN] += 1
        counters[BLIND] = (counters[BLIND] + 1) * (offered.any() and not used.any())
        out = memory.standing == ATTACKED
        memory.age[memory.standing >= HELD] += 1
        # A sensor outside the filter has correlated errors, which its charts would mistake.
        memory.charts.reshape(4, -1)[:, memory.standing >= HELD] = 0.0
        behaves = out & (np.abs(screened.scores[: self.sensors]) * self._unit < self._gate)
        memory.quiet[:] = (memory.quiet + ~np.isnan(y)) * behaves
        if np.any(memory.quiet >= self.probation):
            self._pardon(memory, memory.quiet >= self.probation)
        return bool(np.any(offered & ~used))

    def _inquiry(self, memory: Memory, left_out: Mask, most: int = WINDOW) -> Inquiry:
        y, u = np.split(memory.recent(most), [self.sensors], axis=1)
        y[:, left_out] = np.nan
        u[~(np.abs(u) < 1e100)] = np.nan
        channels = self.learned.channels
        record = Record(np.arange(len(y), dtype=float), u, y, channels.inputs, channels.sensors)
        return Inquiry(self.learned, record, self.false_alarm, self.tracker.baseline)

    def _review(self, memory: Memory) -> None:
        """Judge the window, and set each sensor's standing by the verdict."""
        counters, standing = memory.counters, memory.standing
        out = standing == ATTACKED
        inquiry, before = self._inquiry(memory, out), standing.copy()
        counters[WAIT] = (
            min(2 * counters[WAIT], _LONGEST_WAIT)
            if counters[SEEN] < counters[NEXT_REVIEW] + 2
            else 0
        )
        counters[WAIT] = max(counters[WAIT], 1)
        counters[NEXT_REVIEW] = counters[SEEN] + counters[WAIT]
        np.minimum(memory.charts, self._alarm - 2, out=memory.charts)
        if inquiry.fits():
            if counters[CAUSE] != LOST or counters[SEEN] >= WINDOW / 4:
                standing[~out], counters[CAUSE] = TRUSTED, STARTING
        else:
            most = None if self.max_attacked is None else max(self.max_attacked - int(out.sum()), 0)
            verdict = inquiry.verdict(most, self.trusted)
            doubted = np.isin(verdict.sensors, verdict.undecided) & ~out
            doubted &= np.isnan(inquiry.y).mean(axis=0) <= 0.5
            standing[~out] = TRUSTED
            for sensor, found in verdict._details.findings.items():
                # An attack may have begun well before it showed.
                standing[sensor], memory.age[sensor] = (
                    ATTACKED,
                    2 * (len(inquiry.y) - found.start) + 2,
                )
            rest = (standing == TRUSTED) & ~doubted & ~np.isnan(inquiry.y).all(axis=0)
            if doubted.any() and not rest.any():
                standing[doubted] = UNDECIDED
                counters[CAUSE] = LOST if inquiry.unexplained else AMBIGUOUS
            elif doubted.any():
                memory.age[doubted & (before < HELD)] = _LONGEST_WAIT
                standing[doubted], counters[CAUSE] = HELD, AMBIGUOUS
        if not np.array_equal(standing >= HELD, before >= HELD):
            self._refilter(memory)

    def _was_kick(self, memory: Memory) -> bool:
        """Tell whether sensors that jumped together were only following a jump of the state."""
        out, since = memory.standing == ATTACKED, self.warm_up + 8
        fresh = out & (memory.age <= since + 12)
        if fresh.sum() < 2 or memory.age[fresh].min() != since + 4 or self.probation == np.inf:
            return False
        return self._inquiry(memory, out & ~fresh, since - 2).fits()

    def _pardon(self, memory: Memory, due: Mask) -> None:
        """Trust again the sensors whose probation is over, if it passes a review."""
        length = int(np.clip(self.probation, self.warm_up, WINDOW))
        memory.quiet[due] = 0.75 * self.probation
        for sensor in np.flatnonzero(due):
            others = (memory.standing >= HELD) & (np.arange(self.sensors) != sensor)
            if memory.counters[SEEN] >= length and self._inquiry(memory, others, length).fits():
                older = (int(memory.counters[SEEN]) + np.arange(WINDOW - length)) % WINDOW
                memory.window[older, sensor] = np.nan
                memory.standing[sensor] = memory.quiet[sensor] = memory.counters[SETTLED] = 0

    def _refilter(self, memory: Memory) -> None:
        """Estimate the state anew from the window, without the suspect readings."""
        rows = memory.recent(WINDOW)
        memory.state[:], memory.factor[:] = 0.0, START_SPREAD * np.eye(self.model.order)
        memory.counters[SETTLED] = memory.charts[:] = 0
        for age, row in zip(range(len(rows), 0, -1), rows, strict=True):
            y, u = row[: self.sensors], row[self.sensors :]
            honest = (memory.standing < HELD) | (memory.age < age)
            self._filter(memory, y, u, honest & (np.abs(self._scaled(y)) < _ABSURD))

    def _restart(self, memory: Memory) -> None:
        """Forget the estimate, and any blame that came with its going astray."""
        recent = (memory.standing != ATTACKED) | (memory.age < WINDOW / 4)
        memory.standing[recent] = UNDECIDED
        memory.counters[:] = memory.state[:] = memory.charts[:] = 0
        memory.counters[CAUSE] = LOST
