"""Accepting causes one sample at a time, where the noise is Gaussian and stationary.

The `base` filter allows for the causes that are settled. When its charts raise an alarm, further
causes are weighed on its innovations, and a `trial` filter allows for the likeliest. Once that has
stood for a while, it becomes the base. A cause is over when it has long raised no alarm: a sensor
in its own charts, and an input or the plant in those of a `shadow` filter that ignores both.
"""

from copy import deepcopy
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np

from ..._numerics.arrays import Array, Indices, Mask, triangular
from ..._stages.events import Hypothesis
from ..._stages.score.exact.isolability import sole_sensors
from ..._stages.score.exact.spans import GAP
from ..behavior.contents import Learned
from ..learning.excitation import NOVEL, novel_inputs
from .charts import BATCH, SHIFTS, Charts
from .evidence import LARGEST_BLOCK, MOST_CAUSES, Evidence, Fit, Limits
from .judge import Judge, Sample, Settings
from .predictor import Track, Update
from .state import ATTACKED, BASES, HELD, PLANT, UNDECIDED, UNKNOWN, WINDOW, Memory
from .watched import SINGLE, Look, Lookout, Watched

#: A cause is named from this probability, and is in doubt from 1 less that.
_SURE = 0.98
#: The samples for which a cause has to stand, and one whose direction is still being fitted.
_STANDING, _STANDING_PLANT = 8, 64
#: A lie of no more samples than this is a glitch, and earns no probation.
_GLITCH = 3
#: A cause is over after so many times the samples that its alarms have taken.
_PATIENCE = 3
#: An unknown input is given this many times the size that the innovations show, and every state
#: this share of a disturbance's, whose direction is only fitted.
_AMPLE, _BLUR = 30.0, 0.1


@dataclass
class ExactMemory:
    """The three filters, and what is known of each cause.

    A cause may be `tried`, be `named` too, or be `settled`, and has the `patience` of so many
    samples. Those on trial have stood since sample `standing`. The weighing was `opened` just
    before one sample, or that is 0, and the base last `alarmed` and `spiked` just before others.
    The sensors that raised those alarms are `showing`, and `doubt` is the status of each.
    """

    base: Watched
    trial: Watched
    shadow: Watched
    patience: Indices
    tried: Mask
    named: Mask
    settled: Mask
    doubt: Indices
    showing: Mask
    standing: int = 0
    opened: int = 0
    alarmed: int = 0
    spiked: int = 0
    trial_fits: bool = False


class ExactJudge(Judge):
    PROBATION, SETTLED = WINDOW, 1e-4

    def __init__(self, learned: Learned, settings: Settings) -> None:
        super().__init__(learned, settings)
        charts = Charts(self.baseline, settings.between, learned.exact)
        self._lookout = Lookout(self.predictor, charts, self.baseline.tolerance)
        #: The sensors among the causes.
        self._own = slice(self.inputs, PLANT)
        alone = self.predictor.steady.sizes[self.sensors : 2 * self.sensors]
        self._sole = sole_sensors(self.model, self.inputs, alone)
        # The first alarm will need this, and has enough else to do.
        _ = self.predictor.steady.update(self.predictor.usual).response
        self._prepare_for_calm()

    def _widen(self, finer: Self) -> None:
        charts = finer._lookout.charts.for_readings(self.baseline.y)
        self._lookout = Lookout(self.predictor, charts, self.baseline.tolerance)

    def _keep_out(self, memory: Memory, before: ExactMemory, sensors: Mask) -> None:
        memory.own.settled[self._own], memory.own.patience = sensors, before.patience
        self._set_out(memory, sensors)

    def _own_memory(self) -> ExactMemory:
        causes = self.inputs + self.sensors + 2
        base, trial, shadow = (Watched.new(self.predictor, on) for on in (True, False, False))
        patience, (tried, named, settled) = np.zeros(causes, np.intp), np.zeros((3, causes), bool)
        doubt, showing = np.zeros(self.sensors, np.intp), np.zeros(self.sensors, bool)
        return ExactMemory(base, trial, shadow, patience, tried, named, settled, doubt, showing)

    def _tracks(self, memory: Memory) -> list[Track]:
        return [x for x in (memory.own.trial, memory.own.base, memory.own.shadow) if x.running]

    def _calm_rows(self, update: Update, errors: Array, readings: Array, one: Array) -> list[Array]:
        scoring, slope, drift, _ = self._lookout.scoring(update)
        charts = slope[..., None] * (scoring @ errors) - drift[..., None] * one
        return [update.whitener @ errors, scoring @ errors, *charts]

    def _screen_calmly(self, memory: Memory, found: Array) -> bool:
        base, width = memory.own.base, 2 * self.sensors
        charts = base.charts[:SHIFTS] + found[width:].reshape(SHIFTS, -1)
        if not charts.max() < 1:
            return False
        np.maximum(charts, 0.0, out=base.charts[:SHIFTS])
        base.seen[memory.seen % WINDOW] = found[:width]
        return True

    def _conclude_calmly(self, memory: Memory, inputs: Array) -> None:
        if not memory.seen % BATCH:
            memory.calm = self._lookout.take_batch(memory, memory.own.base)

    def _screen(self, memory: Memory, sample: Sample) -> tuple[Array, Array, Array | float]:
        own = memory.own
        for j in np.flatnonzero(sample.absurd).tolist():
            self._convict(memory, j)
        main = base = self._lookout.look(memory, own.base, sample)
        if own.trial.running:
            main = self._lookout.look(memory, own.trial, sample)
            own.trial_fits &= not np.any(main.alarms & ~own.trial.out)
        if self._is_due(memory, base.alarms & ~own.base.out):
            state = own.trial.state
            self._weigh(memory, base)
            if own.trial.state is not state:
                main = self._lookout.look(memory, own.trial, sample)
                # Its state was fitted to this very sample.
                own.trial.forget()
        main = main if own.trial.running else base
        looks = [(own.base, base), (own.trial, main)][: 1 + own.trial.running]
        showing = np.zeros(len(own.tried), dtype=bool)
        # A sensor's estimate is no ground for a new incident while the filter misfits, or rests on
        # a direction that was fitted without that sensor.
        fits = not own.opened or (own.trial.running and own.trial_fits)
        sound = fits and not (own.tried[PLANT] or own.settled[PLANT])
        showing[self._own] = main.alarms.any(axis=0) & (sound | memory.causes.going[self._own])
        if own.shadow.running:
            looks.append((own.shadow, shadow := self._lookout.look(memory, own.shadow, sample)))
            showing[: self.inputs] = showing[PLANT] = np.any(shadow.alarms & ~own.shadow.out)
        for cause in np.flatnonzero(showing & (own.named | own.settled)).tolist():
            self._showed(memory, cause)
        self._set_status(memory, sample)
        errors = main.update.errors.dot(main.errors)
        predicted = self.model.C.dot(self._tracks(memory)[0].state)
        for track, (update, innovations, _) in looks:
            track.state = self.model.A.dot(track.state) + update.gain.dot(innovations)
            track.factor = update.factor
        return errors, predicted + main.errors - errors[self.inputs :], 0.0

    def _is_due(self, memory: Memory, alarms: Mask) -> bool:
        """Note the base's alarms, and tell whether to weigh their causes at this sample."""
        own, now = memory.own, memory.seen + 1
        sudden = alarms[:2].any() and now - own.spiked > _STANDING
        if alarms.any():
            waited = now - own.alarmed if own.opened else 0
            own.patience[UNKNOWN] = _patience(own.patience[UNKNOWN] * bool(own.opened), waited)
            own.opened, own.alarmed = own.opened or now, now
            own.spiked = now if alarms[:2].any() else own.spiked
            own.showing |= alarms.any(axis=0)
        age = now - own.opened
        return bool(own.opened and (sudden or age < _STANDING or not age % _STANDING))

    def _weigh(self, memory: Memory, look: Look) -> None:
        """Put the likeliest causes on trial, and name those that are sure."""
        own, causes, now = memory.own, memory.causes, memory.seen + 1
        # Blocks are too coarse for a gross fault that varies, and one that is gross needs none.
        white = np.abs(look.update.whitener @ look.errors).max()
        finely = white > LARGEST_BLOCK and now - own.opened > SINGLE
        lags, sums = own.base.sums(memory, GAP * int(finely))
        inputs, drive = self._latest_inputs(memory), self._drive(memory)
        novel = novel_inputs(inputs, self.learned.unexcited, NOVEL[self.learned.exact]).any()
        evidence = Evidence(look.update, lags, sums, self.predictor.columns[1 : 1 + self.inputs])
        alone = look.update.law.sizes[self.sensors : 2 * self.sensors]
        gross = look.update.used & (np.abs(look.errors) > 2 * self._lookout.charts.gate * alone)
        # As many causes as there are sensors would explain any readings.
        spare = look.update.used.sum() - _unknown_inputs(own, self.inputs) - 1
        limits = Limits(
            self.suspects & ~own.settled[:PLANT],
            self.most - own.base.out.sum(),
            # A trial that fits shows that no more causes are needed.
            min(own.tried.sum() if own.trial.running and own.trial_fits else MOST_CAUSES, spare),
            self._sole,
        )
        frozen = self._lookout.charts.frozen(memory.recent(memory.rows, BATCH)[:, : self.sensors])
        fits = evidence.weighed(limits, gross, frozen, 1e50 if novel else drive)
        best = max(fits, key=fits.__getitem__)
        marks = np.array([self._marks(fit.hypothesis) for fit in fits])
        if own.trial.running and own.trial_fits:
            if not 0 < len(best.hypothesis) <= own.tried.sum():
                return  # The evidence is approximate, but the trial shows that no more is needed.
            # To replace another sensor's readings jolts a loop, so a tie leaves them as they are.
            same = (marks == own.tried).all(axis=1) & (HELD in own.doubt)
            best = next((fit for fit in compress(fits, same) if fits[fit] > 1 - _SURE), best)
        chance, tried = list(fits.values()) @ marks, self._marks(best.hypothesis)
        if (changed := not np.array_equal(tried, own.tried)) or tried[PLANT]:
            self._try(memory, evidence, best)
        sure = tried & (chance >= np.where(own.named, 0.5, _SURE))
        if changed or tried[UNKNOWN] or np.any(tried & ~sure):
            own.standing = now
        self._name(memory, tried, sure, chance, int(lags[best.blocks - 1]))
        if np.array_equal(tried, own.named):
            return
        own.doubt[own.showing | tried[UNKNOWN]] = UNDECIDED
        some_sensor = np.dot(list(fits.values()), marks[:, self._own].any(axis=1)) > _SURE
        own.doubt[tried[self._own] & (gross | some_sensor)] = HELD
        nameless = "unexcited" if novel else "beyond" if drive > 1 else "unexplained"
        causes.rivals[:PLANT] |= limits.suspects & (spare < 1)
        basis = nameless if tried[UNKNOWN] and (spare > 0 or novel or drive > 1) else "ambiguous"
        young = now - own.opened < GAP or (causes.rivals.sum() == 1 and not tried[UNKNOWN])
        causes.basis[UNKNOWN] = BASES.index("pending" if young else basis)

    def _name(self, memory: Memory, tried: Mask, sure: Mask, chance: Array, span: int) -> None:
        """Blame the causes that are sure, and an unknown one if others are tried too."""
        own, causes, now = memory.own, memory.causes, memory.seen + 1
        own.patience[UNKNOWN] = _patience(own.patience[UNKNOWN], span * (now == own.opened))
        # Only a sensor's name is urgent.
        sure[: self.inputs] &= now - own.standing >= _STANDING
        sure[PLANT] &= now - own.standing >= _STANDING
        sure[UNKNOWN] = False
        causes.withdraw(own.named & ~sure & ~own.settled)
        for cause in np.flatnonzero(sure).tolist():
            self._blame(memory, cause, now - span, chance[cause])
            if not own.named[cause]:
                causes.stop[cause], own.patience[cause] = own.alarmed, own.patience[UNKNOWN]
        own.tried, own.named, causes.rivals = tried, sure, (chance > 1 - _SURE) & ~sure
        own.doubt = UNDECIDED * causes.rivals[self._own].astype(np.intp)
        if np.array_equal(tried, sure):
            causes.withdraw(UNKNOWN)
            own.doubt[:] = 0
        else:
            confidence = 1 - WINDOW / max(self.settings.between, 2 * WINDOW)
            self._blame(memory, UNKNOWN, now - span, confidence)

    def _marks(self, hypothesis: Hypothesis) -> Mask:
        marks = np.zeros(self.inputs + self.sensors + 2, dtype=bool)
        marks[[*hypothesis.inputs, *(self.inputs + j for j in hypothesis.sensors)]] = True
        marks[PLANT], marks[UNKNOWN] = hypothesis.plant, not hypothesis
        return marks

    def _try(self, memory: Memory, evidence: Evidence, fit: Fit) -> None:
        """Start the trial filter from the base, less what the fault has done to it."""
        base, trial, hypothesis = memory.own.base, memory.own.trial, fit.hypothesis
        trial.running = memory.own.trial_fits = bool(hypothesis)
        trial.forget()
        if not hypothesis:
            return
        error, doubt = evidence.state_error(fit)
        trial.state, trial.factor = base.state + error, self.predictor.padded(base.factor, doubt)
        trial.out, trial.unknown = (
            base.out | self._marks(hypothesis)[self._own],
            base.unknown.copy(),
        )
        columns = _AMPLE * evidence.unit_columns(hypothesis)[len(hypothesis.sensors) :]
        trial.unknown[sorted(hypothesis.inputs)] = columns[: len(hypothesis.inputs)]
        if hypothesis.plant:
            rows, direction = (
                trial.unknown[self.inputs :, self.sensors :],
                columns[-1, self.sensors :],
            )
            blur = _BLUR / _AMPLE * np.abs(direction).max()
            rows[:] = triangular(rows, direction[None], blur * np.eye(len(rows)))

    def _convict(self, memory: Memory, sensor: int) -> None:
        """Settle a sensor whose reading is absurd, if it may be blamed."""
        own, cause = memory.own, self.inputs + sensor
        if not own.base.out[sensor]:
            if not self.doubtable[sensor] or own.base.out.sum() >= self.most:
                return
            own.settled[cause], own.patience[cause] = True, GAP
            self._blame(memory, cause, memory.seen, 1.0)
            memory.causes.stop[cause] = memory.seen
            self._set_out(memory, own.settled[self._own])
        self._showed(memory, cause)

    def _set_out(self, memory: Memory, out: Mask) -> None:
        """Give the filters other sensors. What they saw before is then no evidence."""
        own = memory.own
        for track in (own.base, own.shadow, own.trial):
            track.out = out | own.tried[self._own] if track is own.trial else out.copy()
            track.forget()

    def _showed(self, memory: Memory, cause: int) -> None:
        own, causes = memory.own, memory.causes
        waited = (memory.seen - causes.stop[cause]) * causes.going[cause]
        self._blame(memory, cause, memory.seen, causes.confidence[cause])
        own.patience[cause], causes.stop[cause] = (
            _patience(own.patience[cause], waited),
            memory.seen + 1,
        )

    def _set_status(self, memory: Memory, sample: Sample) -> None:
        own = memory.own
        unknowns = _unknown_inputs(own, self.inputs)
        blind = memory.seen < memory.ready or unknowns >= self.sensors - own.base.out.sum()
        status = np.maximum(own.doubt, UNDECIDED * blind) * self.doubtable
        status[sample.absurd] = HELD
        status[(own.settled | own.named)[self._own]] = ATTACKED
        memory.status = status

    def _conclude(self, memory: Memory, lacking: Mask | None) -> bool:
        own = memory.own
        tracks = [] if memory.seen % BATCH else [own.base, own.trial, own.shadow]
        calm = min((self._lookout.take_batch(memory, x) for x in tracks if x.running), default=True)
        if own.opened or own.settled.any() or memory.causes.going.any():
            self._follow(memory)
            return False
        return calm

    def _follow(self, memory: Memory) -> None:
        """Settle the causes that have stood, and let go of those that are over."""
        own, causes = memory.own, memory.causes
        if own.opened:
            shown = own.named & ~own.settled
            shown[self._own], shown[UNKNOWN] = False, causes.going[UNKNOWN]
            causes.stop[shown] = own.alarmed
        quiet, sensors = memory.seen - causes.stop, np.zeros(len(own.tried), dtype=bool)
        sensors[self._own] = True
        glitch = sensors & (causes.stop - causes.start <= _GLITCH) & (quiet > 0)
        # A rough estimate raises no alarm either, so the error has to be seen to fall.
        errors = np.abs(memory.recent(memory.errors, _GLITCH + 2))
        glitch[:PLANT] &= errors[-1] < errors.max(axis=0) / 2
        glitch &= (own.patience <= GAP) & (self.probation < np.inf)
        if own.opened:
            stood = memory.seen - own.standing >= (
                _STANDING_PLANT if own.tried[PLANT] else _STANDING
            )
            if np.array_equal(own.tried, own.named) and (stood or glitch[own.tried].all()):
                self._settle(memory)
            elif memory.seen - own.alarmed >= own.patience[UNKNOWN]:
                self._close(memory)
                own.base.forget()
        over = quiet >= own.patience
        causes.going &= ~over | own.named | (np.arange(len(over)) == len(over) - 1)
        if own.opened:
            return
        served = (quiet >= self.probation) & (over | (own.patience <= GAP))
        if np.any(back := own.settled & sensors & (glitch | served)):
            own.settled &= ~back
            self._set_out(memory, own.settled[self._own])
        if own.shadow.running and over[own.settled & ~sensors].all():
            own.settled &= sensors
            own.base.unknown = own.shadow.unknown
            own.shadow.running = False

    def _settle(self, memory: Memory) -> None:
        own = memory.own
        own.base, own.trial, own.settled = own.trial, own.base, own.settled | own.tried
        if own.base.unknown.any() and not own.shadow.running:
            own.shadow = deepcopy(own.base)
            own.shadow.unknown = 0 * own.base.unknown
        own.shadow.out = own.base.out
        self._close(memory)

    def _close(self, memory: Memory) -> None:
        """End the weighing."""
        own = memory.own
        own.trial.running, own.opened, memory.causes.going[UNKNOWN] = False, 0, False
        own.tried, own.named = np.zeros((2, len(own.tried)), dtype=bool)
        own.doubt, own.showing = 0 * own.doubt, own.showing & False

    def _doubts_rounding(self, memory: Memory) -> bool:
        age = memory.seen - memory.own.opened
        return age in (0, 4, 15, 63, WINDOW - 1) or (memory.own.opened > 0 and not age % WINDOW)


def _unknown_inputs(own: ExactMemory, inputs: int) -> int:
    return int(own.settled[:inputs].sum() + own.settled[PLANT])


def _patience(before: int, waited: int) -> int:
    """Return the samples without an alarm after which a cause is over, given its latest wait."""
    return max(GAP, _PATIENCE * int(waited), int(before) * 9 // 10)
