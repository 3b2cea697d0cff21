"""How a monitor changes its mind.

The gate and the CUSUMs say when something is wrong, and when it is over. A review says what it
is. Until then the sensors that show it are undecided, and only plainly false readings are
replaced.
"""

from math import hypot

import numpy as np

from ..._filtering.kalman import Filter
from ..._numerics.arrays import Array, Mask, covariance_root, triangular
from ..._stages.candidates.spans import GAP
from ..._stages.events import Event
from ..learning.staleness import INTERPOLATED
from .gate import ABSURD, Gate, GatedSample
from .review import Review, Reviewer
from .state import (
    ALARM,
    ALLOWING,
    ATTACKED,
    CALM,
    CHARTS,
    CONFIRMED,
    DOUBT,
    DUE,
    FIRST,
    FLOOR,
    GLITCH,
    GROSS,
    HELD,
    HOLD,
    JUMPED,
    LAST,
    LASTING,
    QUIET,
    SEEN,
    SETTLED,
    SLICES,
    SUBTLE,
    TRUSTED,
    UNDECIDED,
    UNKNOWNS,
    UPSET,
    WAIT,
    WINDOW,
    MonitorState,
)
from .tuning import CLIP, START_SPREAD

#: Why sensors are undecided, by `MonitorState.counters[DOUBT]`.
DOUBTS = (
    "The latest samples do not fit the learned behavior, and are under review.",
    "The monitor has too few samples yet to judge.",
    "Several causes explain the latest samples.",
    "The latest samples do not fit the learned behavior: too many sensors lie, or the plant has "
    "changed, was disturbed, or is driven beyond what was learned. Readings pass unchecked.",
    "A faulty input or a disturbance leaves too little to check them against.",
)
REVIEWING, STARTING, AMBIGUOUS, LOST, BLINDED = range(5)
#: A CUSUM calls for a review at this share of its threshold.
_REVIEW_LEVEL = 0.6
#: An alarm sets it back by this much, so that only a fault that goes on raises the next.
_SETBACK = 3 * CLIP
#: Up to this order, the window can be filtered again within one step.
_SMALL_ORDER = 24
#: A review waits so many samples for evidence, and at most so many while there is cause.
_SHORTEST_WAIT, _LONGEST_WAIT = 4, 64
#: The filter has settled when its prediction errors are this near the steady ones.
_SETTLED = 0.005


class Supervisor:
    """Takes gated samples into a `MonitorState`."""

    def __init__(self, reviewer: Reviewer, probation: float) -> None:
        self.reviewer, self.probation, learned = reviewer, probation, reviewer.learned
        self.inputs, self.sensors = len(learned.input_steps), len(learned.sensor_steps)
        staleness = learned.baseline.conditioning.staleness
        self._unseen = bool(np.any(staleness.skipped & (staleness.habit == INTERPOLATED)))
        self._unseen |= bool(learned.baseline.conditioning.wrapping.top.any())

    def memory(self, vector: Array | None = None) -> MonitorState:
        """Return a fresh memory, or views of `vector`."""
        return MonitorState(
            self.reviewer.learned.baseline.model.order, self.inputs, self.sensors, vector
        )

    def gate(self, memory: MonitorState) -> Gate:
        return self.reviewer.gate(memory.steps)

    def statuses(self, memory: MonitorState, gate: Gate, sample: GatedSample) -> tuple[Array, str]:
        """Return each sensor's status at a gated sample, and why any is undecided."""
        status = (memory.status if sample.status is None else sample.status).copy()
        suspect = memory.alarmed > 0
        if sample.misfits:
            suspect = suspect | ~sample.used | (sample.jump is not None)
            suspect &= ~np.isnan(sample.readings)
        status[suspect & (status == TRUSTED) & gate.doubtable] = UNDECIDED
        return status, DOUBTS[
            STARTING if memory.counters[SEEN] < gate.warm_up else int(memory.counters[DOUBT])
        ]

    def advance(
        self, memory: MonitorState, gate: Gate, sample: GatedSample, u: Array
    ) -> Review | None:
        """Take a gated sample and its input into `memory`; return any review that ends."""
        counters, y, cusums, tuning = memory.counters, sample.readings, memory.cusums, gate.tuning
        seen, scores = int(counters[SEEN]), sample.scores
        row = np.concatenate((memory.state, y, u, (1.0,)))
        repeated = y == memory.window[(seen - 1) % WINDOW, : self.sensors]
        memory.window[seen % WINDOW] = row[len(memory.state) : -1]
        if sample.status is None and hypot(*u.tolist()) < 1e100:
            memory.state[:] = gate.calm_state.dot(row)
            counters[SEEN] = seen + 1
            negative = -scores
            cusums += np.concatenate(
                (
                    scores,
                    negative,
                    scores,
                    negative,
                    -0.5 * scores * negative,
                    repeated * tuning.repeat,
                )
            )
            cusums -= tuning.drift
            np.maximum(cusums, 0.0, out=cusums)
            if not counters[DUE] and (cusums / tuning.threshold).max() < _REVIEW_LEVEL:
                return None
        else:
            self._advance_slowly(memory, gate, sample, u, repeated)
        self._watch(memory, gate, sample)
        review = self._schedule(memory, gate)
        counters[CALM] = (
            gate.is_plain
            and counters[SETTLED]
            and counters[SEEN] >= gate.warm_up
            and not (
                memory.status.any() or counters[ALARM] or counters[ALLOWING] or counters[UPSET]
            )
        )
        return review

    def _advance_slowly(
        self, memory: MonitorState, gate: Gate, sample: GatedSample, u: Array, repeated: Mask
    ) -> None:
        counters, model, tuning = memory.counters, gate.model, gate.tuning
        if sample.status is None:
            everyone = np.ones(self.sensors, dtype=bool)
            sample = sample._replace(
                status=memory.status,
                scaled=gate.scaling.readings(sample.readings[None])[0],
                used=everyone,
            )
        assert sample.status is not None
        used, lag = sample.used, gate.conditioning.terms.lag
        inputs, lacking = gate.inputs(u, memory.previous if lag else sample.scaled)
        memory.previous[:] = sample.scaled
        if sample.jump is not None and counters[ALLOWING] < LASTING:
            self._allow(memory, sample.jump.T, HOLD)
        update = gate.update(memory, used, lacking, sample.jump)
        driven, free = model.B @ inputs, sample.scaled - model.D @ inputs
        if counters[ALLOWING] == LASTING:
            errors = free - model.C @ memory.shadow
            memory.shadow[:] = np.clip(
                model.A @ memory.shadow + driven + tuning.gain @ errors, -ABSURD, ABSURD
            )
            scores = tuning.steady.scores(errors) / tuning.unit * (sample.status < HELD)
            memory.shadow_cusums += tuning.increments(scores, np.zeros(self.sensors))
            np.clip(memory.shadow_cusums, 0.0, tuning.threshold, out=memory.shadow_cusums)
            counters[QUIET] = (counters[QUIET] + 1) * bool(
                np.all(memory.shadow_cusums < tuning.threshold)
            )
        white = update.whitener @ (free - model.C @ memory.state)[used]
        # An unstable plant that no sensor sees must not overflow the estimate.
        memory.state[:] = np.clip(
            model.A @ memory.state + driven + update.to_state @ white, -ABSURD, ABSURD
        )
        memory.factor[:] = update.factor / max(
            np.abs(update.factor).max(initial=0.0) / START_SPREAD / 1e3, 1.0
        )
        steady = tuning.steady.deviation
        plain = used.all() and lacking is None and not counters[ALLOWING]
        counters[SETTLED] = plain and bool(
            np.all(np.abs(update.deviation - steady) <= _SETTLED * steady)
        )
        counters[SEEN] += 1
        judged = (sample.status < HELD) & (used.any() and counters[SEEN] > gate.warm_up)
        memory.cusums += tuning.increments(sample.scores * judged, repeated * judged)
        np.maximum(memory.cusums, 0.0, out=memory.cusums)
        # A sensor outside the filter has correlated errors, which its CUSUMs would mistake.
        memory.cusums.reshape(CHARTS, -1)[:, sample.status >= HELD] = 0.0
        self._follow_liars(memory, gate, sample)

    def _follow_liars(self, memory: MonitorState, gate: Gate, sample: GatedSample) -> None:
        """Take in the sensors that the gate has put out, and readmit those that behave."""
        assert sample.status is not None
        status, tuning = memory.status, gate.tuning
        alone = ~sample.used & (sample.status < HELD) & (sample.misfits and sample.used.any())
        memory.strikes[:] = np.maximum(
            memory.strikes + np.where(alone & ~np.isnan(sample.readings), 1.0, -0.5), 0.0
        ) * (sample.status < HELD)
        released = (sample.status < HELD) & (status >= HELD)
        status[released] = memory.blame[released] = 0
        new = (sample.status >= HELD) & (status < HELD)
        status[new], memory.blame[new], memory.age[new] = (
            sample.status[new],
            GROSS,
            GLITCH * (memory.alarmed[new] > 0),
        )
        out, present = status >= HELD, ~np.isnan(sample.readings)
        behaves = out & ~new & (np.abs(sample.scores) * tuning.unit < tuning.gate)
        memory.quiet[:] = (memory.quiet + present) * behaves
        memory.age += out
        # A lie that has grown gross needs no review to show when it ends.
        grown = np.abs(sample.scores) * tuning.unit > 2 * tuning.gate
        memory.blame[(status == ATTACKED) & (memory.blame == SUBTLE) & grown] = CONFIRMED
        # Nor does one that outlasts a glitch while all the other sensors stay calm.
        calm = not (sample.misfits or memory.counters[ALARM] or memory.counters[UPSET])
        if calm and out.sum() == 1 and sample.used.any():
            lasting = (memory.blame == GROSS) & (memory.age > GLITCH) & (memory.quiet == 0)
            status[out & lasting & grown & gate.doubtable] = ATTACKED
        gross = memory.blame != SUBTLE
        glitch = (
            (memory.blame == GROSS) & (memory.age - memory.quiet <= GLITCH) & (memory.quiet > 0)
        )
        back = (memory.quiet >= self.probation) & gross & (status == ATTACKED)
        back |= glitch & (self.probation < np.inf)
        back |= (status == HELD) & gross & (memory.quiet >= HOLD)
        status[back] = memory.blame[back] = 0
        if new.any():
            self._call_review(memory, 3 * _SHORTEST_WAIT)

    def _watch(self, memory: MonitorState, gate: Gate, sample: GatedSample) -> None:
        """Raise and drop the alarms, and stop allowing for what is over."""
        counters, threshold = memory.counters, gate.tuning.threshold
        level = (memory.cusums / threshold).reshape(CHARTS, -1).max(axis=0)
        over = memory.cusums >= threshold
        memory.cusums[over] = np.maximum(threshold - _SETBACK, _REVIEW_LEVEL * threshold)[over]
        upset = sample.misfits and (sample.jump is not None or not sample.used.any())
        glitch = counters[JUMPED] and not sample.misfits
        counters[JUMPED] = sample.misfits and not sample.used.any()
        counters[UPSET] = 2 * HOLD if sample.jump is not None else max(counters[UPSET] - 1, 0)
        alarmed = level >= 1
        if sample.misfits and not counters[JUMPED]:
            alarmed |= upset | (~sample.used & (memory.status < HELD) & ~np.isnan(sample.readings))
        memory.alarmed[:] = np.where(alarmed, HOLD, np.maximum(memory.alarmed - 1, 0)) * (
            memory.status < HELD
        )
        if counters[ALARM] and not memory.alarmed.any():
            memory.cusums[:] = counters[UPSET] = 0
        counters[ALARM] = memory.alarmed.max()
        if counters[ALLOWING] < LASTING:
            counters[ALLOWING] = max(counters[ALLOWING] - 1, 0)
        elif counters[QUIET] >= GAP and np.all(memory.shadow_cusums < _REVIEW_LEVEL * threshold):
            counters[ALLOWING] = 0
        if not (counters[ALARM] or counters[ALLOWING]):
            memory.status[memory.status == UNDECIDED] = TRUSTED
            counters[DOUBT] *= bool(np.any(memory.status == HELD))
        if (alarmed.any() or level.max() >= _REVIEW_LEVEL) and not glitch:
            self._call_review(memory, max(counters[WAIT], _SHORTEST_WAIT))
        if counters[SEEN] == gate.warm_up:
            self._call_review(memory, _SHORTEST_WAIT)

    def _call_review(self, memory: MonitorState, wait: float) -> None:
        counters = memory.counters
        counters[DUE] = min(counters[DUE] or np.inf, counters[SEEN] + wait)

    def _schedule(self, memory: MonitorState, gate: Gate) -> Review | None:
        """Start a review that is due, give it a slice, and act on it if it is done."""
        counters = memory.counters
        if not counters[SLICES]:
            if (
                not 0 < counters[DUE] <= counters[SEEN]
                or counters[SEEN] - counters[FLOOR] < gate.warm_up
            ):
                return None
            rows = memory.recent(int(min(counters[SEEN] - counters[FLOOR], WINDOW)))
            rows[:, : self.sensors][
                :, (memory.blame == CONFIRMED) & (memory.status == ATTACKED)
            ] = np.nan
            memory.snapshot[: len(rows)] = rows
            lasting = counters[ALLOWING] == LASTING and counters[ALARM] + np.any(
                memory.blame == GROSS
            )
            memory.assumed[:] = np.append(memory.unknown, memory.blur) * bool(lasting)
            counters[FIRST], counters[LAST] = counters[SEEN] - len(rows), counters[SEEN]
        counters[SLICES] += 1
        review = self.reviewer.poll(memory)
        if review is None:
            return None
        counters[SLICES] = counters[DUE] = 0
        if review.steps is not None:
            memory.steps[:], memory.factor[:] = (
                review.steps,
                self.reviewer.gate(review.steps).tuning.steady_factor,
            )
            memory.cusums[:] = memory.alarmed[:] = counters[SETTLED] = counters[
                ALLOWING
            ] = counters[UPSET] = 0
            memory.status[memory.blame == GROSS] = TRUSTED
            self._call_review(memory, 1)
        else:
            self._act(memory, gate, review.events)
        return review

    def _act(self, memory: MonitorState, gate: Gate, events: list[Event]) -> None:
        """Set each sensor's status, and what the filter allows for, by the events of a review."""
        counters, status, blame = memory.counters, memory.status, memory.blame
        rows, since = int(counters[LAST] - counters[FIRST]), counters[SEEN] - counters[LAST]
        going = [event for event in events if event.stop >= rows - 1]
        before, positions = status.copy(), np.arange(self.sensors)
        liars = np.isin(positions, [j for e in going if e.cause == "sensor" for j in e.channels])
        ambiguous = np.isin(
            positions,
            [
                j
                for e in going
                if e.basis == "ambiguous" and not (e.rivals.inputs or e.rivals.plant)
                for j in e.undecided
            ],
        )
        doubted = np.isin(positions, [j for e in going for j in e.undecided]) & gate.doubtable
        reviewed = (memory.age > since) | (before < HELD)
        ended = {j: e.stop for e in events if e.cause == "sensor" for j in e.channels}
        # Blame from one sample falls if the review saw that sample and found another cause.
        cleared = reviewed & (blame == GROSS) & ~np.isin(positions, list(ended))
        cleared |= (blame == GROSS) & ~liars & ~reviewed & np.any(liars & (before < HELD))
        cleared |= (before == HELD) & (blame == SUBTLE)
        for j in np.flatnonzero((before == ATTACKED) & (blame == SUBTLE) & ~liars).tolist():
            memory.quiet[j] = min(memory.quiet[j], since + rows - ended.get(j, -np.inf))
            cleared[j] = memory.quiet[j] >= self.probation
        status[cleared | (before == UNDECIDED)] = TRUSTED
        status[doubted & (status == TRUSTED)] = UNDECIDED
        if 2 * np.sum((status < HELD) & ~ambiguous & ~liars) < self.sensors:
            # Too few would be left to estimate from, so only the likeliest is held back.
            ambiguous &= np.isin(positions, [j for e in going for j in e.channels])
        if np.any((status < HELD) & ~ambiguous & ~liars):
            status[ambiguous & (status < HELD)], blame[ambiguous] = HELD, SUBTLE
        recovered = (before < HELD) & (blame == 0) & (memory.quiet > 0) & ~(memory.alarmed > 0)
        liars &= ~recovered
        blame[np.isin(positions, list(ended)) & (blame == GROSS) & (before >= HELD)] = CONFIRMED
        subtle = liars & ((before < HELD) | (blame == SUBTLE))
        (
            status[liars | ((blame == CONFIRMED) & (before == HELD))],
            blame[subtle],
            memory.quiet[subtle],
        ) = ATTACKED, SUBTLE, 0
        blame[status < HELD] = 0
        if np.any(dropped := (status >= HELD) & (before < HELD)):
            # The state has followed these sensors, so it is free to move back.
            free = (
                30 * gate.tuning.steady.deviation[dropped, None] * gate.tuning.bias_effect[dropped]
            )
            factor = gate.tuning.steady_factor if counters[SETTLED] else memory.factor
            memory.factor[:], memory.age[dropped] = (
                triangular(2 * factor, free)[: len(factor)],
                since + 1,
            )
        if (
            np.any(dropped)
            and np.any(status < HELD)
            and gate.model.order <= _SMALL_ORDER
            and not counters[ALLOWING]
            and gate.is_plain
        ):
            self._refilter(memory, gate)
        allowed = next((e.allowed for e in going if e.allowed is not None), None)
        if allowed is not None:
            self._allow(memory, allowed, LASTING)
        if np.any(status != before) or allowed is not None:
            counters[SETTLED] = 0
        if (going and all(e.is_settled for e in going)) or np.any(dropped):
            memory.cusums[:] = memory.alarmed[:] = counters[ALARM] = counters[UPSET] = 0
        elif not events:
            np.minimum(
                memory.cusums, 0.9 * _REVIEW_LEVEL * gate.tuning.threshold, out=memory.cusums
            )
        bases = {event.basis for event in going if event.undecided}
        counters[DOUBT] = (
            LOST
            if bases & {"unexplained", "beyond"}
            else AMBIGUOUS
            if "ambiguous" in bases
            else BLINDED * bool(bases)
        )
        if over := [
            e.stop for e in events if e not in going and all(e.stop < g.start for g in going)
        ]:
            counters[FLOOR] = counters[FIRST] + max(over)
        unsettled = counters[ALARM] or np.any(status == HELD)
        counters[WAIT] = min(2 * counters[WAIT] + _SHORTEST_WAIT, _LONGEST_WAIT) if unsettled else 0
        young = any(event.start > rows - _LONGEST_WAIT for event in going)
        if young or self._unseen or np.any((status >= HELD) & (blame != CONFIRMED)):
            self._call_review(memory, counters[WAIT] or min(_LONGEST_WAIT, self.probation / 2))

    def _refilter(self, memory: MonitorState, gate: Gate) -> None:
        """Estimate the state anew from the window, so that a slow lie leaves no trace in it."""
        y, u = np.hsplit(
            memory.recent(int(min(memory.counters[SEEN] - memory.counters[FLOOR], WINDOW))),
            [self.sensors],
        )
        kept = np.flatnonzero(memory.status < HELD)
        with np.errstate(over="ignore"):
            u, y = gate.scaling.inputs(u), gate.scaling.readings(y)[:, kept]
        kalman, model = Filter(gate.model, kept), gate.model
        # Modes that the kept sensors cannot see are better left where they are.
        if np.all(np.abs(np.c_[u, y]) < ABSURD) and kalman.model.A is model.A:
            states, innovations = kalman.run(u, y)
            memory.state[:] = model.A @ states[-1] + model.B @ u[-1] + kalman.gain @ innovations[-1]
            memory.factor[:] = covariance_root(kalman.error)

    def _allow(self, memory: MonitorState, columns: Array, samples: float) -> None:
        """Have the filter allow for unknown inputs: the strongest few, and a blur for the rest."""
        sizes = np.linalg.norm(columns, axis=0)
        ranked = np.argsort(-sizes)
        memory.unknown[:] = 0.0
        memory.unknown[:, : min(len(ranked), UNKNOWNS)] = columns[:, ranked[:UNKNOWNS]]
        memory.blur[:] = sizes[ranked[UNKNOWNS:]].max(initial=0.0)
        if memory.counters[ALLOWING] < samples == LASTING:
            memory.shadow[:], memory.counters[QUIET] = memory.state, 0
            memory.shadow_cusums[:] = self.gate(memory).tuning.threshold * (
                np.arange(CHARTS * self.sensors) < 2 * self.sensors
            )
        memory.counters[ALLOWING] = samples
