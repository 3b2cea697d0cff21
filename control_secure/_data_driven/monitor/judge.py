"""What a monitor does with each sample, whichever score it uses."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from math import hypot
from typing import Any, NamedTuple, Self

import numpy as np

from ..._filtering.kalman import Model
from ..._numerics.arrays import Array, Mask, Subset, run_lengths
from ..._numerics.missing import held_for
from ..._records.arguments import PerSensor
from ..._records.knowledge import Knowledge
from ..._stages.score.exact.bank import COVERED
from ..._stages.score.exact.spans import GAP
from ..behavior.adjustment import COARSER, adjusted
from ..behavior.contents import Learned
from ..detection.stalls import least_repeats, repeats
from ..detection.thresholds import Baseline
from ..learning.rounding import rounding_steps
from .gate import Gate
from .predictor import ABSURD, Predictor, Track, Update
from .state import ATTACKED, HELD, STALL, UNDECIDED, UNKNOWN, WINDOW, Causes, Memory

#: The default mean time between false alarms, in samples.
USUAL_BETWEEN = 1e6
#: Before there is an estimate, a reading is absurd from this many times the median one.
_OUTLYING = 1e3
_ONE = np.ones(1)


@dataclass(frozen=True)
class Settings:
    """A monitor's arguments, with times in samples. A `probation` of None is the score's own."""

    between: float
    probation: float | None
    max_attacked: int | None
    trusted: Subset
    trusted_inputs: Subset
    tolerance: PerSensor | None
    knowledge: Knowledge = Knowledge()  # noqa: RUF009 (it is frozen)


class Sample(NamedTuple):
    """Scaled `readings`, which are 0 where not `present`, less what the inputs add at once.

    `direct` is that part. Some readings may be `absurd`, and some inputs `lacking`.
    """

    readings: Array
    direct: Array
    present: Mask
    absurd: Mask
    lacking: Mask | None


class Judge(ABC):
    """Takes samples into a `Memory`. It keeps nothing of them itself.

    It is for readings and inputs that are rounded to `steps`, as the clean ones were. For a memory
    that has found coarser ones, `of` gives another judge.
    """

    #: The probation, in samples, unless the caller gives one.
    PROBATION: int
    #: The share by which a filter that has settled may still move in a step.
    SETTLED: float

    def __init__(self, learned: Learned, settings: Settings) -> None:
        self.learned, self.settings, self.scaling = learned, settings, learned.scaling
        self.probation = settings.probation or self.PROBATION
        self.model, self.habits = learned.baseline.model, learned.baseline.conditioning
        used, order = self.scaling.used.tolist(), self.model.order
        self.inputs, self.sensors = len(used), len(learned.sensor_steps)
        self.feedthrough = bool(self.model.D[:, 1:].any())
        self.warm_up = min(order + 2, 4 * order // self.sensors + 8, WINDOW)
        #: The inputs and the sensors that may be false.
        self.suspects = ~np.r_[
            np.isin(used, list(settings.trusted_inputs)),
            np.isin(range(self.sensors), list(settings.trusted)),
        ]
        self.doubtable = self.suspects[self.inputs :]
        most = self.sensors if settings.max_attacked is None else settings.max_attacked
        #: The most sensors that may be blamed. One has to be left to contradict them.
        self.most = min(most, self.sensors - 1)
        self._filter_for(np.r_[learned.sensor_steps, learned.input_steps])
        channels = learned.channels
        self.gate = Gate(settings.knowledge, [*channels.sensors, *channels.inputs])
        self.bounds = learned.bounds(settings.knowledge, np.zeros((0, self.sensors)))
        self._is_bounded = bool(np.isfinite(self.bounds).any())
        self._longest_hold = min(int(learned.holds.max()), WINDOW - 1)
        self._coarser: Self | None = None
        # A stretch of the clean record can show a grid that a few odd readings hide in the whole.
        clean = self.baseline.y[-WINDOW:] * self.scaling.y_spread + self.scaling.y_level
        self._finest = COARSER * np.maximum(rounding_steps(clean), learned.sensor_steps)
        every = self.predictor.steady.update(np.ones(self.sensors, bool))
        #: The deviation of each sensor's innovation given the others'.
        self.noise = every.deviation[self.inputs :]
        self._wraps, self._totals = self.habits.wrapping.period > 0, self.habits.wrapping.top > 0
        self._is_continuous = not (self._wraps.any() or self._totals.any())
        self._is_linear = self._is_continuous and not len(self.habits.terms)

    def memory(self) -> Memory:
        """Return the memory before the first sample."""
        channels, steps = self.inputs + self.sensors, self.steps
        rows, safe, errors = (np.zeros((WINDOW, n)) for n in (len(steps), channels, channels))
        status, (lost, last) = np.zeros((2, self.sensors), np.intp), np.zeros((2, self.sensors))
        rest = Causes.none(channels), rows, safe, errors, steps, lost, last, self._own_memory()
        return Memory(
            0, self.warm_up, status[0], status[1], *rest, np.zeros(len(self.gate.comparisons))
        )

    def of(self, memory: Memory) -> Self:
        """Return the judge for a memory's rounding."""
        if memory.steps is self.steps or np.array_equal(memory.steps, self.steps):
            return self
        if self._coarser is None or not np.array_equal(memory.steps, self._coarser.steps):
            self._coarser = None
            other = copy(self)
            other._filter_for(memory.steps)
            other._widen(self)
            other._prepare_for_calm()
            self._coarser = other
        return self._coarser

    def admit(self, memory: Memory, y: Array, rest: Array, excluded: bool = False) -> None:
        """Before `screen`, note whether a sample counts; the `rest` are the gate's other values."""
        runs = self.gate.running is None or self.gate.is_open(memory, np.append(y, rest))
        if (excluded or not runs) and not memory.idle:
            self._start_afresh(memory, memory.seen + 1)
        memory.idle = excluded or not runs

    def screen(self, memory: Memory, y: Array, u: Array) -> Array:
        """Take the readings of a sample and return the outputs; `u` matters with feedthrough."""
        row, scaling = memory.seen % WINDOW, self.scaling
        memory.rows[row, : self.sensors] = y
        if memory.idle:
            memory.status = np.where(memory.status == ATTACKED, ATTACKED, UNDECIDED)
            memory.errors[row], memory.ready = 0.0, memory.seen + 1 + self.warm_up
            return y.copy()
        if memory.seen < memory.ready and memory.is_stalled:
            self._follow_stall(memory, y)
        if self._longest_hold and np.isnan(y).any():
            before = memory.recent(memory.rows, self._longest_hold)[:, : self.sensors]
            y = held_for(np.vstack([before, y]), self.learned.holds)[-1]
        if self._is_bounded and np.any((y <= self.bounds[0]) | (y >= self.bounds[1])):
            memory.calm = False
        if memory.calm and hypot(*y.tolist(), *u.tolist()) < 1e100:
            track, (a, b) = self._tracks(memory)[0], self._cuts
            found = self._taking.dot(np.concatenate((track.state, y, u, _ONE)))
            if self._screen_calmly(memory, found[b:]):
                track.state, memory.errors[row] = found[:a], found[a:b]
                return y.copy()
        memory.calm = False
        readings, present = scaling.readings(y), y == y
        inputs, lacking = self._inputs(memory, u) if self.feedthrough else (None, None)
        direct = self.model.D[:, 0] if inputs is None else self.model.D.dot(inputs)
        absurd = np.abs(readings) > ABSURD
        if memory.seen < memory.ready and present.any():
            typical = np.sort(np.abs(readings[present]))[(present.sum() - 1) // 2]
            absurd |= np.abs(readings) > _OUTLYING * max(typical, 1.0)
        if self._is_bounded:
            absurd |= (y < self.bounds[0]) | (y > self.bounds[1])
            # A reading at a limit agrees with any truth beyond that.
            beyond = self.model.C.dot(self._tracks(memory)[0].state) + direct - readings
            present &= ~np.where(beyond > 0, y == self.bounds[1], y == self.bounds[0])
        turned: Array | float = 0.0
        if not self._is_continuous:
            turned = self._turned(memory, readings, direct, present & ~absurd)
        readings = np.where(present, (readings + turned).clip(-ABSURD, ABSURD), 0.0)
        sample = Sample(readings - direct, direct, present, absurd, lacking)
        memory.since[memory.status < ATTACKED] = memory.seen
        errors, estimates, rounding = self._screen(memory, sample)
        memory.errors[row], swapped = errors, (memory.status >= HELD) | ~present
        safe = np.where(swapped, estimates + direct, readings - rounding)
        memory.safe[row, self.inputs :] = safe
        return np.where(swapped, (safe - turned) * scaling.y_spread + scaling.y_level, y)

    def apply(self, memory: Memory, u: Array) -> None:
        """Take the inputs of the sample that was screened."""
        row, tracks = memory.seen % WINDOW, self._tracks(memory)
        memory.rows[row, self.sensors :] = u
        if memory.idle:
            # A stop says nothing of whether a liar has mended.
            memory.causes.stop[memory.causes.going] += 1
            memory.seen += 1
            return
        if memory.calm and hypot(*u.tolist()) < 1e100:
            found, order = self._driving.dot(np.concatenate((u, _ONE))), self._cuts[0]
            tracks[0].state = tracks[0].state + found[:order]
            memory.seen += 1
            self._conclude_calmly(memory, found[order:])
        else:
            inputs, lacking = self._inputs(memory, u)
            memory.safe[row, : self.inputs] = inputs[1 : 1 + self.inputs]
            for track in tracks:
                self.predictor.drive(track, inputs, lacking)
            memory.seen += 1
            memory.calm = self._conclude(memory, lacking) and self._is_steady(memory)
        if self._doubts_rounding(memory) and self._is_rounded(memory):
            # What coarser rounding may have caused is taken back.
            self._start_afresh(memory, memory.seen - 2 * WINDOW)
        if (
            self._least_repeats < WINDOW
            and memory.rows[row].tobytes() == memory.rows[row - 1].tobytes()
        ):
            self._look_for_stall(memory)

    @abstractmethod
    def _widen(self, finer: Self) -> None:
        """Allow for coarser rounding than another judge's, without a pass of the clean record."""

    @abstractmethod
    def _keep_out(self, memory: Memory, before: Any, sensors: Mask) -> None:
        """Let a new memory of the score go on distrusting some sensors, as the one `before` did."""

    @abstractmethod
    def _own_memory(self) -> Any: ...

    @abstractmethod
    def _tracks(self, memory: Memory) -> list[Track]:
        """Return the filters that are running, the one that gives the outputs first."""

    @abstractmethod
    def _screen(self, memory: Memory, sample: Sample) -> tuple[Array, Array, Array | float]:
        """Set the statuses, and give the filters the readings.

        Return each channel's error (c,), and estimates of the readings and of their rounding (p,).
        """

    @abstractmethod
    def _conclude(self, memory: Memory, lacking: Mask | None) -> bool:
        """Draw what conclusions a whole sample allows, and tell whether nothing is amiss."""

    @abstractmethod
    def _calm_rows(self, update: Update, errors: Array, readings: Array, one: Array) -> list[Array]:
        """Return what `_screen_calmly` needs, as maps, given those of the other arguments."""

    @abstractmethod
    def _screen_calmly(self, memory: Memory, found: Array) -> bool:
        """Do the score's part of `_screen` and return True, unless the sample is not calm."""

    @abstractmethod
    def _conclude_calmly(self, memory: Memory, inputs: Array) -> None:
        """Do as `_conclude` for a calm sample with these scaled inputs."""

    @abstractmethod
    def _doubts_rounding(self, memory: Memory) -> bool:
        """Tell whether it is time to see how the rows are rounded."""

    def _prepare_for_calm(self) -> None:
        """Form all that a calm sample needs as two maps, of [state, y, u, 1] and of [u, 1]."""
        model, scaling = self.model, self.scaling
        if not self._is_linear:
            return
        update = self.predictor.steady.update(self.predictor.usual)
        edges = np.cumsum([model.order, self.sensors, len(scaling.u_level)])
        x, y, u, one = np.split(np.eye(edges[-1] + 1), edges)
        y = (y - scaling.y_level[:, None] * one) / scaling.y_spread[:, None]
        u = (u - scaling.u_level[:, None] * one) / scaling.u_spread[:, None]
        u = np.vstack([one, u[scaling.used]])
        errors = y - model.C @ x - model.D @ u
        found = [model.A @ x + update.gain @ errors, update.errors @ errors]
        self._cuts = model.order, model.order + self.inputs + self.sensors
        self._taking = np.vstack(found + self._calm_rows(update, errors, y, one))
        self._driving = np.vstack([model.B @ u, u[1:]])[:, edges[1] :]

    def _start_afresh(self, memory: Memory, earlier: int) -> None:
        """Forget all but the liars, and take back what began at an `earlier` sample or since."""
        causes, before = memory.causes, memory.own
        liars = (memory.status == ATTACKED) & (memory.since < earlier)
        causes.withdraw(causes.going & (causes.start >= earlier))
        causes.going &= np.r_[np.zeros(self.inputs, bool), liars, False, False]
        memory.own, memory.calm = self._own_memory(), False
        memory.ready = memory.seen + self.warm_up
        self._keep_out(memory, before, liars)

    def _look_for_stall(self, memory: Memory) -> None:
        """Open an incident if the latest rows are all the same. What they caused is taken back."""
        y, u = np.hsplit(memory.recent(memory.rows), [self.sensors])
        if memory.is_stalled or (count := run_lengths(repeats(u, y))[-1]) < self._least_repeats:
            return
        causes, was_open = memory.causes, memory.causes.going[UNKNOWN]
        self._start_afresh(memory, memory.seen - count - GAP)
        if not was_open:  # Otherwise that incident ends first, and this one opens a row later.
            memory.status = np.maximum(memory.status, UNDECIDED)
            self._blame(memory, UNKNOWN, 0, 1.0)
            causes.basis[UNKNOWN] = STALL
            causes.start[UNKNOWN], causes.stop[UNKNOWN] = memory.seen - count, memory.seen

    def _follow_stall(self, memory: Memory, y: Array) -> None:
        """Put off judging while the readings stand still, and start afresh once they move."""
        before = memory.rows[(memory.seen - 1) % WINDOW, : self.sensors]
        if np.any((y < before) | (y > before)):
            self._start_afresh(memory, memory.seen + 1)
        else:
            memory.ready, memory.causes.stop[UNKNOWN] = memory.seen + self.warm_up, memory.seen + 1

    def _is_steady(self, memory: Memory) -> bool:
        if not self._is_linear or memory.seen < memory.ready or memory.status.any():
            return False
        track = self._tracks(memory)[0]
        return self.predictor.steady.is_of(track.factor, track.unknown)

    def _blame(self, memory: Memory, cause: int, start: int, confidence: float) -> None:
        """Note that a cause is at work, since `start` unless that is known already."""
        causes = memory.causes
        if not causes.going[cause]:
            causes.going[cause], causes.start[cause] = True, max(start, causes.stop[cause])
            causes.confidence[cause] = confidence
        causes.confidence[cause] = max(causes.confidence[cause], confidence)

    def _latest_inputs(self, memory: Memory) -> Array:
        return self.scaling.all_inputs(memory.recent(memory.rows, GAP)[:, self.sensors :])

    def _drive(self, memory: Memory) -> float:
        """Return by what factor the latest inputs pass the range that the model covers."""
        drive = self.learned.envelope.drive(self._latest_inputs(memory))[1].max()
        return float(drive / COVERED * (not self.learned.exact))

    def _inputs(self, memory: Memory, u: Array) -> tuple[Array, Mask | None]:
        """Return the model's inputs, zero where unknown, and which those are if any."""
        scaling, terms = self.scaling, self.habits.terms
        inputs = np.ones(1 + self.inputs)
        inputs[1:] = ((u.clip(-1e100, 1e100) - scaling.u_level) / scaling.u_spread)[scaling.used]
        lacking = ~(np.abs(inputs) < ABSURD)
        inputs[lacking] = 0.0
        if len(terms):
            readings = memory.safe[(memory.seen - terms.lag) % WINDOW, self.inputs :]
            inputs = np.append(inputs, terms.of_channels(terms.hinged(np.append(inputs, readings))))
        return inputs, np.append(lacking, np.full(len(terms), True)) if lacking.any() else None

    def _turned(self, memory: Memory, readings: Array, direct: Array, sound: Mask) -> Array:
        """Return what makes angles and totals continuous: whole turns, and what restarts lost."""
        wrapping, totals = self.habits.wrapping, self._totals & sound
        now = readings - wrapping.centre
        memory.lost = memory.lost + np.where(totals, wrapping.lost(memory.last, now), 0.0)
        memory.last = np.where(totals, now, memory.last)
        near = self.model.C.dot(self._tracks(memory)[0].state) + direct
        near = np.where((wrapping.group < 0) | (not memory.seen), wrapping.centre, near)
        turns = np.zeros(self.sensors)
        np.divide(
            near - np.where(sound, readings, wrapping.centre),
            wrapping.period,
            turns,
            where=self._wraps,
        )
        return np.asarray(memory.lost + wrapping.period * np.round(turns))

    def _is_rounded(self, memory: Memory) -> bool:
        """Note it if the logger rounds more coarsely than is allowed for, enough to matter."""
        y, u = np.hsplit(memory.recent(memory.rows), [self.sensors])
        own = np.maximum(rounding_steps(y), self.steps[: self.sensors])
        if np.mean(own > self._finest) < 0.5:
            return False
        steps = np.r_[own, rounding_steps(u)]
        steps = np.where(steps > COARSER * self.steps, steps, self.steps)
        if np.array_equal(self._adjusted(steps).model.R, self.baseline.model.R):
            return False
        memory.steps = steps
        return True

    def _filter_for(self, steps: Array) -> None:
        self.steps, self.baseline = steps, self._adjusted(steps)
        scaled = steps[: self.sensors] / self.scaling.y_spread
        self._least_repeats = least_repeats(self.learned.baseline, scaled)
        model, usual = self._filtered(self.baseline)
        self.predictor = Predictor(model, self.inputs, usual, self.SETTLED)

    def _adjusted(self, steps: Array) -> Baseline:
        sensors, inputs = np.split(steps, [self.sensors])
        return adjusted(self.learned, self.settings.tolerance, inputs, sensors, 0 * sensors)

    def _filtered(self, baseline: Baseline) -> tuple[Model, Mask]:
        """Return the model of the filter, and the sensors that it is given."""
        return baseline.model, np.ones(self.sensors, dtype=bool)
