"""The validation gate: each sample against the filter's prediction.

A calm sample costs two matrix products. One that misfits is isolated at once, as far as one
sample allows.
"""

from math import hypot
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array, Mask, Subset
from ..behavior.contents import Learned
from ..learning.staleness import CUT_OFF, INTERPOLATED
from ..learning.staleness import HELD as SAMPLED
from .instant import OneSample
from .state import (
    ALLOWING,
    ATTACKED,
    CALM,
    GLITCH,
    GROSS,
    HELD,
    JUMPED,
    SEEN,
    SETTLED,
    TRUSTED,
    UNDECIDED,
    UPSET,
    WINDOW,
    MonitorState,
)
from .tuning import START_SPREAD, Tuning, Update

#: No scaled reading beyond this is ever passed on.
ABSURD = 1e12
#: The deviation of a scaled input that is missing.
_MISSING_INPUT = 3.0
#: Rows that the activity of the channels depends on.
_ACTIVITY_ROWS = 18
#: A reading is plainly false if it alone misfits for so many samples.
_STRIKES = 5


class GatedSample(NamedTuple):
    """One sample after the gate. Only the first three fields are set if all is calm.

    `scaled` are the readings as the filter takes them, and `used` those that it does. `jump`
    (k, n + p) holds the columns along which the state or an input has just jumped. If the
    sample `misfits` and is not used at all, the next one tells a glitch from a jump.
    """

    readings: Array
    outputs: Array
    scores: Array
    status: Array | None = None
    scaled: Array = np.zeros(0)
    used: Mask = np.zeros(0, dtype=bool)
    variance: Array | float = 1.0
    jump: Array | None = None
    misfits: bool = False


class Gate:
    """A `tuning`, applied to samples. It holds no memory of them."""

    def __init__(
        self, learned: Learned, tuning: Tuning, trusted: Subset, trusted_inputs: Subset
    ) -> None:
        self.tuning, self.scaling, self.model = tuning, learned.scaling, tuning.model
        self.conditioning, self.sensors = tuning.baseline.conditioning, len(learned.sensor_steps)
        self.feedthrough = bool(self.model.D[:, 1 : 1 + len(self.scaling.used)].any())
        self.gaussian = tuning.baseline.gaussian
        order = self.model.order
        self.warm_up = min(order + 2, 4 * order // self.sensors + 8, WINDOW)
        self.doubtable = ~np.isin(np.arange(self.sensors), list(trusted))
        suspects = [k + 1 for k, i in enumerate(self.scaling.used) if i not in trusted_inputs]
        self._effects = np.vstack([self.model.B, self.model.D]).T[suspects]
        habits = self.conditioning
        self.is_plain = not (
            len(habits.terms)
            or habits.wrapping.period.any()
            or habits.wrapping.top.any()
            or habits.staleness.skipped.any()
            or tuning.baseline.volatility
        )
        if self.is_plain:
            self._calm_scores, self.calm_state = self._calm_matrices(tuning.steady)
        self._calm_gate = float(np.min(tuning.gate / tuning.unit))

    def screen(self, memory: MonitorState, y: Array, u: Array) -> GatedSample:
        """Judge one sample without changing `memory`; `u` matters only with feedthrough."""
        u = u if self.feedthrough else self.scaling.u_level
        if memory.counters[CALM] and hypot(*y.tolist(), *u.tolist()) < 1e100:
            scores = self._calm_scores.dot(np.concatenate((memory.state, y, u, (1.0,))))
            if hypot(*scores.tolist()) < self._calm_gate or np.abs(scores).max() < self._calm_gate:
                return GatedSample(y, y.copy(), scores)
        status, tuning = memory.status.copy(), self.tuning
        inputs, lacking = self.inputs(u, memory.previous)
        predicted = self.model.C @ memory.state + self.model.D @ inputs
        readings, stale = self._conditioned(memory, y, predicted)
        errors, variance = readings - predicted, self._variance(memory, readings, u)
        offered = (status < HELD) & ~np.isnan(readings) & ~stale
        absurd = offered & (np.abs(readings) > ABSURD)
        starting = memory.counters[SEEN] < self.warm_up
        if starting and offered.any():
            # With no estimate to go by, a reading can only be held against the others.
            typical = np.sort(np.abs(readings[offered]))[(offered.sum() - 1) // 2]
            absurd |= offered & (np.abs(readings) > 1e3 * max(typical, 1.0))
        used, false, jump = offered & ~absurd, absurd, None
        update, limits = self.update(memory, used, lacking), tuning.gate * np.sqrt(variance)
        misfits = not starting and bool(np.any(np.abs(update.scores(errors[used])) > limits[used]))
        if misfits:
            used, gross, jump = self._isolated(memory, update, errors, used, variance)
            # A second sensor so soon after the first is a disturbance that spreads.
            fresh = (
                (status >= HELD)
                & (memory.blame == GROSS)
                & (memory.age <= GLITCH)
                & (np.abs(readings) < ABSURD)
            )
            if fresh.any():
                status[fresh], used, gross = TRUSTED, (offered | fresh) & ~absurd, absurd
                jump = OneSample(tuning, update, errors, used, variance).any_jump()
            update, false = self.update(memory, used, lacking, jump), absurd | gross
        estimates = predicted + update.to_sensors @ (update.whitener @ errors[used])
        scores = np.nan_to_num(np.clip((readings - estimates) / _given(update), -1e3, 1e3)) * ~stale
        scores[used] = np.clip(update.scores(errors[used]), -1e3, 1e3)
        if starting:
            status[(status == TRUSTED) & self.doubtable] = UNDECIDED
        status[false] = HELD
        status[false & self.doubtable & used.any() & (absurd | self.gaussian)] = ATTACKED
        swapped = (status >= HELD) | np.isnan(y)
        safe = np.where(swapped | np.isnan(readings), estimates, readings)
        estimates = self._beside(estimates, y) * self.scaling.y_spread + self.scaling.y_level
        scores /= tuning.unit * np.sqrt(variance)
        return GatedSample(
            y, np.where(swapped, estimates, y), scores, status, safe, used, variance, jump, misfits
        )

    def inputs(self, u: Array, readings: Array) -> tuple[Array, Mask | None]:
        """Return the model's inputs, zero where unknown, and which those are if any."""
        with np.errstate(over="ignore"):
            inputs = self.scaling.inputs(u[None])[0]
        lacking, terms = ~(np.abs(inputs) < ABSURD), self.conditioning.terms
        inputs[lacking] = 0.0
        if len(terms):
            inputs = np.append(inputs, terms.of_channels(terms.hinged(np.append(inputs, readings))))
        return inputs, np.append(lacking, np.full(len(terms), True)) if lacking.any() else None

    def update(
        self, memory: MonitorState, used: Mask, lacking: Mask | None, jump: Array | None = None
    ) -> Update:
        """Return the filter's update for the `used` sensors, with all that it allows for."""
        counters, model, order = memory.counters, self.model, self.model.order
        if counters[SETTLED] and lacking is None and jump is None and used.all():
            return self.tuning.steady
        factor = memory.factor if counters[SEEN] else START_SPREAD * np.eye(order)
        columns: list[Array] = [np.zeros((0, order + self.sensors))]
        if lacking is not None:
            columns.append(_MISSING_INPUT * np.vstack([model.B, model.D]).T[lacking])
        if counters[ALLOWING]:
            columns += [
                memory.unknown.T,
                memory.blur * np.eye(order * bool(memory.blur[0]), order + self.sensors),
            ]
        if jump is not None:
            factor = np.vstack([factor, jump[:, :order]])
            columns.append(jump)
        return self.tuning.update(factor, used, np.roll(np.vstack(columns), self.sensors, axis=1))

    def _isolated(
        self,
        memory: MonitorState,
        update: Update,
        errors: Array,
        used: Mask,
        variance: Array | float,
    ) -> tuple[Mask, Mask, Array | None]:
        """Return the readings to use, those that are plainly false, and any jump to allow for."""
        counters, nothing = memory.counters, np.zeros(self.sensors, dtype=bool)
        sample = OneSample(self.tuning, update, errors, used, variance)
        if (jump := sample.faulty_input(self._effects)) is not None:
            return used, nothing, jump
        # While the state is in doubt, so is any blame.
        upset = counters[JUMPED] or counters[UPSET]
        # After an alarm that built up slowly, the state may have followed a liar, and so would
        # wrong an honest sensor.
        if (
            not upset
            and np.any((memory.alarmed > 0) & (memory.strikes == 0))
            and not sample.is_flagrant
        ):
            return used, nothing, None
        if not (upset and (memory.blur[0] or not counters[ALLOWING])):
            liars, plain, gross = sample.liars(self.doubtable)
            if liars.any():
                lasting = (memory.strikes + 1 >= _STRIKES) & self.gaussian
                return used & ~liars, plain & (gross | lasting), None
        return (used, nothing, sample.any_jump()) if upset else (nothing, nothing, None)

    def _conditioned(self, memory: MonitorState, y: Array, predicted: Array) -> tuple[Array, Mask]:
        """Return the scaled readings on the branch of their prediction, and which are stale."""
        readings, staleness = self.scaling.readings(y[None])[0], self.conditioning.staleness
        stale = np.zeros(self.sensors, dtype=bool)
        if staleness.skipped.any():
            last = memory.window[(int(memory.counters[SEEN]) - 1) % WINDOW, : self.sensors]
            past = (predicted - staleness.level) * np.sign(
                staleness.level
            ) > -self.tuning.gate * self.tuning.steady.deviation
            stale |= (staleness.habit == SAMPLED) & ((y == last) | (not memory.counters[SEEN]))
            stale |= (
                (staleness.habit == CUT_OFF) & (np.abs(readings - staleness.level) < 1e-9) & past
            )
            # Only later samples show which interpolated readings were measured, so reviews
            # judge them.
            stale = (stale | (staleness.habit == INTERPOLATED)) & staleness.skipped
        # Reviews also judge the totals that restart.
        return self._turned(readings, predicted), stale | (self.conditioning.wrapping.top > 0)

    def _beside(self, estimates: Array, y: Array) -> Array:
        return self._turned(estimates, self.scaling.readings(y[None])[0])

    def _turned(self, values: Array, near: Array) -> Array:
        """Move each wrapping sensor's value by whole periods, to lie nearest `near`."""
        period = self.conditioning.wrapping.period
        if not period.any():
            return values
        turns = np.divide(values - near, period, np.zeros(self.sensors), where=period > 0)
        return np.asarray(values - period * np.round(np.where(np.abs(turns) < ABSURD, turns, 0.0)))

    def _variance(self, memory: MonitorState, readings: Array, u: Array) -> Array | float:
        volatility = self.tuning.baseline.volatility
        if volatility is None or memory.counters[SEEN] < 2:
            return 1.0
        rows = memory.recent(_ACTIVITY_ROWS)
        inputs = np.vstack(
            [rows[:, self.sensors :], u if self.feedthrough else rows[-1, self.sensors :]]
        )
        y = np.vstack([self.scaling.readings(rows[:, : self.sensors]), readings])
        for k in range(len(y) - 2, -1, -1) if self.conditioning.wrapping.period.any() else ():
            y[k] = self._turned(y[k], y[k + 1])
        kept, variance = np.flatnonzero(memory.status < HELD), np.ones(self.sensors)
        with np.errstate(over="ignore"):
            variance[kept] = volatility.variances(self.scaling.inputs(inputs), y, kept)[-1]
        return variance

    def _calm_matrices(self, update: Update) -> tuple[Array, Array]:
        """Return the maps from [state, readings, inputs, 1], unscaled, to scores and next state."""
        model, scaling = self.model, self.scaling
        edges = np.cumsum([model.order, self.sensors, len(scaling.u_level)])
        x, y, u, one = np.split(np.eye(edges[-1] + 1), edges)
        y = (y - scaling.y_level[:, None] * one) / scaling.y_spread[:, None]
        u = (u - scaling.u_level[:, None] * one) / scaling.u_spread[:, None]
        u = np.vstack([one, u[scaling.used]])
        white = update.whitener @ (y - model.C @ x - model.D @ u)
        size = np.linalg.norm(update.whitener, axis=0) * self.tuning.unit
        return update.whitener.T @ white / size[
            :, None
        ], model.A @ x + model.B @ u + update.to_state @ white


def _given(update: Update) -> Array:
    """Return the deviation of each reading, given those in use."""
    explained = np.sum(update.to_sensors**2, axis=1)
    return np.asarray(
        np.sqrt(np.maximum(update.deviation**2 - explained, 1e-12 * update.deviation**2))
    )
