"""Accepting causes one sample at a time, where the noise is not Gaussian and stationary.

At each tick, a recurrent network turns each channel's evidence into the log odds that it is
false. The likeliest one above the threshold is blamed, and its readings are replaced, so that the
others recover. While they do not, a disturbance contests it, and it is not named. Between ticks,
only a reading that is far beyond any clean one is held back.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from ..._filtering.gaps import predict_states
from ..._filtering.kalman import Model
from ..._numerics.arrays import Array, Indices, Mask, bridged, complete_rows, rms
from ..._stages.residuals.views import MEMORY
from ..._stages.score.exact.spans import GAP
from ..._stages.score.table import TYPICAL_FALSE_ALARM, level_of
from ..behavior.contents import Learned
from ..detection.thresholds import Baseline
from ..learning.staleness import CUT_OFF
from . import network
from .judge import USUAL_BETWEEN, Judge, Sample, Settings
from .predictor import Track, Update
from .running import LENGTHS, ROWS, SERIES, TICK, Rows, RunningReference
from .state import ATTACKED, BASES, HELD, PLANT, UNDECIDED, UNKNOWN, WINDOW, Memory

#: A reading is held back if its score is this many times the clean record's largest, for at most
#: so many samples, in which the score has to make up its mind.
_GROSS, _LONGEST_HOLD = 2.0, 3 * TICK
#: The most readings that are held back at once.
_MOST_HELD = 3
#: A channel is named at once if its log odds pass the threshold by this much.
_OVERWHELMING = 3.0
#: A cause stands until its log odds are the first of these below the threshold. A sensor is in
#: doubt from the second.
_HYSTERESIS, _DOUBT = 0.5, 1.6


@dataclass
class FittedMemory:
    """The filter, a ring (ROWS, 5, c) of the fields of `Rows` but the errors, and the evidence.

    That is its `means`, and the network's `hidden` state. Some causes were `showing` at the last
    tick, and each was last `clear` at some sample. `blamed` are the channels that are taken as
    false, and those that stay so are `named`. `doubt` is each other sensor's status, and each has
    been `held` for so many samples.
    """

    track: Track
    ring: Array
    means: Array
    hidden: Array
    showing: Mask
    named: Mask
    blamed: Mask
    doubt: Indices
    held: Indices
    clear: Indices


class FittedJudge(Judge):
    PROBATION, SETTLED = TICK, 2e-3

    def __init__(self, learned: Learned, settings: Settings) -> None:
        self._computed = np.isin(
            range(len(learned.sensor_steps)), [f.tag for f in learned.formulas]
        )
        super().__init__(learned, settings)
        stale = self.habits.staleness
        cut = stale.skipped & (stale.habit == CUT_OFF)
        #: The range of each sensor, which is bounded if it is cut off.
        self._range = (
            np.where(cut & (stale.level < 0), stale.level, -np.inf),
            np.where(cut & (stale.level > 0), stale.level, np.inf),
        )
        self._is_cut = bool(cut.any())
        self._is_linear &= not self._is_cut
        self.network, self.reference = network.shipped(), self._reference()
        self.threshold = level_of(TYPICAL_FALSE_ALARM * USUAL_BETWEEN / settings.between)
        self._gate = self.reference.gate[self.inputs :]
        self._tolerance = np.append(np.zeros(self.inputs), self.baseline.tolerance)
        #: The most that coarser rounding than the clean record's takes from a reading.
        self._half = np.zeros(self.sensors)
        self._prepare_for_calm()

    def _filtered(self, baseline: Baseline) -> tuple[Model, Mask]:
        # Whether a reading was measured, or held or interpolated, may show only later.
        usual = ~(self.habits.staleness.skipped | self._computed)
        return baseline.hedged(), usual | ~usual.any()

    def _reference(self) -> RunningReference:
        """Run the steady filter over the clean record, and learn what is usual."""
        baseline, predictor = self.baseline, self.predictor
        u, y = baseline.u, self.habits.wrapping.continuous(baseline.y)
        model, kept = predictor.model, np.flatnonzero(predictor.usual)
        inputs = self.habits.terms.extended(u, bridged(y))
        states = predict_states(predictor.kalman, inputs, bridged(y)[:, kept])
        update = predictor.steady.update(predictor.usual)
        errors = np.nan_to_num(y - states @ model.C.T - inputs @ model.D.T) @ update.errors.T
        z, rows = np.c_[u[:, 1:], y], complete_rows(u)
        errors[:, self.inputs :] = y - (y - errors[:, self.inputs :]).clip(*self._range)
        errors[np.isnan(z)] = 0.0
        scores = errors / update.deviation * np.append(np.ones(self.inputs), baseline.inflation)
        computed = np.append(np.zeros(self.inputs, bool), self._computed)
        found = bridged(z)[rows], errors[rows], scores[rows], np.isnan(z)[rows]
        return RunningReference(*found, self.inputs, computed)

    def _widen(self, finer: Self) -> None:
        old, new = (x.predictor.steady.update(x.predictor.usual).deviation for x in (finer, self))
        added = np.sqrt(np.abs(new**2 - old**2))
        self.reference = finer.reference.rounded(added, added / new)
        self._half = np.sqrt(3 * np.abs(np.diag(self.predictor.model.R - finer.predictor.model.R)))
        self._is_linear = False
        self._gate = self.reference.gate[self.inputs :]
        self._tolerance = np.append(np.zeros(self.inputs), self.baseline.tolerance)

    def _keep_out(self, memory: Memory, before: FittedMemory, sensors: Mask) -> None:
        own = memory.own
        own.named[self.inputs :] = own.blamed[self.inputs :] = sensors
        own.clear[:] = memory.seen
        own.hidden[own.named], own.track.out = before.hidden[own.named], own.track.out | sensors

    def _own_memory(self) -> FittedMemory:
        (sensors, order), channels = self.model.C.shape, self.inputs + self.sensors
        out, unknown = ~self.predictor.usual, np.zeros((0, sensors + order))
        return FittedMemory(
            Track(np.zeros(order), self.predictor.start(), out, unknown),
            ring=np.zeros((ROWS, 5, channels)),
            means=np.zeros((len(LENGTHS), SERIES, channels)),
            hidden=self.network.start(channels),
            showing=np.zeros(channels + 2, bool),
            named=np.zeros(channels, bool),
            blamed=np.zeros(channels, bool),
            doubt=np.zeros(sensors, np.intp),
            held=np.zeros(sensors, np.intp),
            clear=np.zeros(channels + 2, np.intp),
        )

    def _tracks(self, memory: Memory) -> list[Track]:
        return [memory.own.track]

    def _calm_rows(self, update: Update, errors: Array, readings: Array, one: Array) -> list[Array]:
        scores, channels = update.errors @ errors / update.deviation[:, None], len(update.errors)
        gross = scores[self.inputs :] * (update.used / self._gate / _GROSS)[:, None]
        unused = np.zeros((2 * channels, one.size))
        return [unused[: self.inputs], readings, unused[:channels], scores, unused, gross]

    def _screen_calmly(self, memory: Memory, found: Array) -> bool:
        if not np.abs(found[-self.sensors :]).max() <= 1:
            return False
        row = memory.own.ring[memory.seen % ROWS]
        row[:] = found[: row.size].reshape(row.shape)
        memory.safe[memory.seen % WINDOW] = row[0]
        return True

    def _conclude_calmly(self, memory: Memory, inputs: Array) -> None:
        last = memory.seen - 1
        memory.own.ring[last % ROWS, 0, : self.inputs] = inputs
        memory.safe[last % WINDOW, : self.inputs] = inputs
        if not memory.seen % TICK:
            memory.calm = self._tick(memory)

    def _screen(self, memory: Memory, sample: Sample) -> tuple[Array, Array, Array | float]:
        own, track, starting = memory.own, memory.own.track, memory.seen < memory.ready
        predicted = self.model.C.dot(track.state)
        errors = (sample.readings - predicted) * sample.present
        offered = sample.present & ~(sample.absurd | track.out)
        update = self.predictor.update(track, offered, sample.lacking)
        status = np.maximum(own.doubt, UNDECIDED * starting) * self.doubtable
        if misfits := not starting and self._excess(update, errors).max() > _GROSS:
            update = self._without_gross(own, update, errors)
            # Either the readings are held back, or it is not theirs alone.
            gross = self._excess(update, errors) > _GROSS
            status[self.doubtable & gross], misfits = UNDECIDED, gross.any()
        held = offered & ~update.used
        own.held = (own.held + 1) * (held | (own.held >= _LONGEST_HOLD) & (own.held < 2 * GAP))
        status[held | sample.absurd] = HELD
        for j in np.flatnonzero(sample.absurd & self.doubtable & offered.any()).tolist():
            own.named[cause := self.inputs + j] = own.blamed[self.inputs + j] = True
            self._blame(memory, cause, memory.seen, 1.0)
            memory.causes.stop[cause] = memory.seen + 1
        status[own.named[self.inputs :]] = ATTACKED
        memory.status, left = status, update.errors.dot(errors)
        estimates = predicted + errors - left[self.inputs :]
        if self._is_cut:
            estimates = (estimates + sample.direct).clip(*self._range) - sample.direct
            left[self.inputs :] = sample.readings - estimates
        correction = update.gain.dot(errors)
        track.state = self.model.A.dot(track.state) + correction
        if starting or not memory.seen % TICK:
            track.factor = update.factor
        upset = memory.causes.going[PLANT] and memory.seen > memory.causes.start[PLANT] + GAP
        if misfits and upset and not memory.seen % TICK:
            # Such a correction may well be wrong, and a slow filter would take long to undo it.
            track.factor = self.predictor.padded(track.factor, TICK * correction[None])
        readings, _, scores, absent, replaced = own.ring[memory.seen % ROWS]
        left[self.inputs :] *= sample.present
        scores[:], absent[self.inputs :] = left / update.deviation, ~sample.present
        # The regressions were fitted without the rounding error, so its estimate is taken out.
        rounding = (self._half**2 / 3 * (scores / update.deviation)[self.inputs :]).clip(
            -self._half, self._half
        )
        readings[self.inputs :] = estimates + sample.direct + left[self.inputs :].clip(-1e3, 1e3)
        readings[self.inputs :] -= rounding
        replaced[self.inputs :] = status >= HELD
        return left, estimates, rounding

    def _excess(self, update: Update, errors: Array) -> Array:
        """Return each used sensor's score over the clean record's largest."""
        scores = update.errors.dot(errors) / update.deviation
        return np.asarray(np.abs(scores[self.inputs :]) * update.used / self._gate)

    def _without_gross(self, own: FittedMemory, update: Update, errors: Array) -> Update:
        """Return the update without a few readings, if the others then agree."""
        fewer, allowed = update, self.doubtable & (own.held < _LONGEST_HOLD)
        for _ in range(min(_MOST_HELD, update.used.sum() // 2)):
            # One clean outlier widens a sensor's gate, so the largest score is tried as well.
            excess = self._excess(fewer, errors)
            worst = sorted({excess.argmax(), (excess * self._gate).argmax()})
            kept = [fewer.used & (np.arange(self.sensors) != j) for j in worst if allowed[j]]
            if not kept:
                break
            fewer = min(map(update.law.update, kept), key=lambda x: self._excess(x, errors).max())
            if self._excess(fewer, errors).max() <= 1:
                return fewer
        return update

    def _conclude(self, memory: Memory, lacking: Mask | None) -> bool:
        own, last = memory.own, memory.seen - 1
        readings, _, _, absent, _ = own.ring[last % ROWS]
        safe = memory.safe[last % WINDOW, : self.inputs]
        absent[: self.inputs] = lacking is not None and lacking[1 : 1 + self.inputs]
        if lacking is not None:
            np.copyto(
                safe,
                memory.safe[(last - 1) % WINDOW, : self.inputs],
                where=absent[: self.inputs] > 0,
            )
        readings[: self.inputs] = safe
        return not memory.seen % TICK and self._tick(memory) and not own.held.any()

    def _tick(self, memory: Memory) -> bool:
        """Score the latest samples, and tell whether nothing is amiss."""
        odds = self.network(self.evidence(memory), memory.own.hidden)
        self.accept(memory, odds[:, 0], float(odds[:, 1].mean()))
        return not (memory.own.blamed.any() or memory.own.doubt.any())

    def _doubts_rounding(self, memory: Memory) -> bool:
        return memory.seen % WINDOW == 4 * TICK or memory.seen in (GAP * 2, WINDOW // 2)

    def evidence(self, memory: Memory) -> Array:
        """Take the latest tick into the running means, and return `RunningReference.evidence`."""
        own, first = memory.own, memory.ready - self.warm_up
        times = np.arange(memory.seen - ROWS, memory.seen).clip(first)
        new, estimate = times[MEMORY:] % ROWS, self.reference.estimate(memory.safe[times % WINDOW])
        own.ring[new, 1] = (own.ring[new, 0] - estimate) * (1 - own.ring[new, 3])
        readings, deviation, *rest = own.ring[times % ROWS].swapaxes(0, 1)
        rows = Rows(readings, deviation, memory.errors[times % WINDOW], *rest)
        return self.reference.evidence(rows, own.means, max((memory.seen - first) // TICK, 1))

    def accept(self, memory: Memory, odds: Array, misfit: float) -> None:
        """Set the causes and the statuses by each channel's log `odds`, and those of any misfit."""
        own, causes, now = memory.own, memory.causes, memory.seen
        if now < memory.ready:
            return
        excess = np.where(self._suspected(memory), odds - self.threshold, -np.inf)
        false = own.blamed & (excess > -_HYSTERESIS)
        rising = np.where(own.blamed, -np.inf, excess)
        if own.blamed[self.inputs :].sum() >= self.most:
            rising[self.inputs :] = -np.inf
        false[rising.argmax()] |= rising.max() > 0
        own.blamed = false | (own.named & (now - causes.stop[:PLANT] < self.probation))
        own.track.out = own.blamed[self.inputs :] | ~self.predictor.usual
        # The odds are slow to fall, so a doubt needs readings that are still unusual.
        scores = own.ring[np.arange(now - TICK, now) % ROWS, 2]
        unusual = self.reference.is_unusual(scores, own.means) & ~own.blamed
        weak = (excess > np.where(unusual, -_DOUBT, -_HYSTERESIS)) & ~own.blamed
        weak[: self.inputs] = False
        against = self._disturbance(own)
        contested = false & ~own.named & (excess - against <= -_HYSTERESIS)
        if contested.any():
            misfit = max(misfit, (against - excess)[contested].min())
        elif misfit < self.threshold and not (unusual.any() or own.blamed.any()):
            own.clear[PLANT] = now
        upset = _is_upset(memory, misfit > self.threshold and unusual.any(), contested.any())
        weak |= contested
        showing = np.append(false, [upset, weak.any() and not upset])
        # Heavy-tailed noise passes any limit for one tick, so a cause counts from its second.
        before, own.showing = own.showing | causes.going, showing
        before[UNKNOWN] |= before.any()
        showing = showing & (before | np.append(excess > _OVERWHELMING, [False, False]))
        showing[:PLANT] &= ~contested
        own.named = own.blamed & (own.named | showing[:PLANT])
        doubted = (weak & (showing[UNKNOWN] | showing[PLANT])) | (unusual & showing[PLANT])
        own.doubt = np.where(own.blamed, HELD, UNDECIDED * doubted)[self.inputs :]
        causes.rivals[:PLANT], causes.rivals[PLANT] = weak, contested.any()
        self._note(
            memory, showing, np.append(odds, [misfit, odds.max(where=weak, initial=-np.inf)])
        )

    def _disturbance(self, own: FittedMemory) -> Array:
        """Return what each channel's log odds lose to a disturbance as the rival cause.

        Once a liar is left out, the other sensors fit, but under a disturbance they still do not.
        A rise of one clean deviation is as likely to be chance as not. Fewer sensors show less of
        a disturbance, so their mean counts in inverse proportion to their share.
        """
        used = ~own.track.out
        weights = used * self.predictor.usual.sum() / max(used.sum(), 1) ** 2
        rise = np.maximum(self.reference.rise(own.means)[self.inputs :] @ weights, 0.0)
        against = np.logaddexp(0, 2 * rise - 2) - np.logaddexp(0, -2)
        return np.append(np.zeros(self.inputs), np.full(self.sensors, against))

    def _suspected(self, memory: Memory) -> Mask:
        """Return the channels that may be blamed, and whose errors are not within tolerance."""
        if not self._tolerance.any():
            return self.suspects
        sizes = rms(memory.own.ring[:, 1]), rms(memory.recent(memory.errors, ROWS))
        return np.asarray(self.suspects & ~(np.minimum(*sizes) < self._tolerance))

    def _note(self, memory: Memory, showing: Mask, odds: Array) -> None:
        """Open the causes that are `showing`, and close those that have not shown for a while."""
        clear, causes, now = memory.own.clear, memory.causes, memory.seen
        for cause in np.flatnonzero(showing).tolist():
            self._blame(memory, cause, min(clear[cause], now - 2 * TICK), float(expit(odds[cause])))
        if causes.going[UNKNOWN] and showing.any() and not showing[UNKNOWN]:
            causes.withdraw(UNKNOWN)
        causes.stop[showing], clear[odds < self.threshold - 2 * _DOUBT] = now, now
        causes.going &= now - causes.stop < GAP
        if showing[PLANT]:
            causes.basis[PLANT] = BASES.index(
                "beyond" if self._drive(memory) > 1 else "unexplained"
            )
        causes.basis[UNKNOWN] = BASES.index("ambiguous" if causes.rivals[PLANT] else "weak")


def _is_upset(memory: Memory, misfits: bool, contested: bool) -> bool:
    """Tell whether the plant is a cause, if the sample `misfits` or a sensor is `contested`.

    Neither counts at first, since the others take a while to recover from a liar among them.
    """
    own, causes = memory.own, memory.causes
    lasting = causes.going & (memory.seen - causes.start > 2 * GAP)
    if contested and (causes.going[PLANT] or lasting[UNKNOWN]):
        return True
    return misfits and not np.any(own.blamed & ~(own.named & lasting[:PLANT]))
