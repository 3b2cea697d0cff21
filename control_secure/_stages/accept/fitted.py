"""The events of a record under the fitted score.

In each round the best candidates that do not overlap are accepted, their readings are masked,
and the residuals are formed again. What then still misfits is put down to the plant.
"""

from ..candidates.spans import GAP
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._numerics.arrays import Array, Mask, overlapping_blocks, rms, stretches, subset_of
from ..._progress import progress
from ..candidates.spans import spans_of
from ..candidates.stretches import best_apart
from ..events import Event, Hypothesis, Trace, shifted
from ..evidence.diagnosis import UNINFORMED, as_actuator, diagnose, evidence_over_time
from ..evidence.misfit import misfit_of
from ..evidence.table import Reference, candidates_of
from ..residuals.views import OWN, Residuals
from ..score import fitted
from .merging import merged

#: At most so many channels are found to be false at one time.
_ROUNDS = 6
#: The log odds of an exact replay.
_CERTAIN = 10.0
#: A span is a new one if less than this share of it is masked already.
_NEW = 0.3
#: The readings that are judged at once, and the least rows of estimate kept around an event.
_BLOCK_CELLS, _CONTEXT = 2**19, 256
#: The most sensors named as showing a plant event.
_SHOWN = 4


@dataclass(frozen=True)
class Log:
    """A scaled record `u` (T, 1 + m), `y` (T, p), whose channels are the inputs, then the sensors.

    `copied` (c, T) marks readings that repeat others exactly, and `replayed` those that do so
    while they vary, which chance does not. `beyond` (T,) marks the rows outside the learned range.
    Only the `suspects` may be false, and at most `most` sensors at a time.
    An error within the `tolerance` (c,) is no event.
    """

    u: Array
    y: Array
    copied: Mask
    replayed: Mask
    beyond: Mask
    suspects: list[int]
    tolerance: Array
    most: int | None = None


class _Claim(NamedTuple):
    odds: float
    channel: int
    start: int
    stop: int

    def overlap(self, other: "_Claim") -> int:
        return min(self.stop, other.stop) - max(self.start, other.start)


def fitted_events(reference: Reference, log: Log, false_alarm: float) -> list[Event]:
    """Return the events of a record, by start. An input is known by its place among the used."""
    events, inputs, whole = (
        _in_blocks(reference, log, false_alarm),
        log.u.shape[1] - 1,
        log.replayed.copy(),
    )
    # If part of one exact copy is false, all of it is.
    for event in (each for each in events if each.cause == "sensor"):
        for run in stretches(log.copied[j := inputs + event.channels[0]]):
            inside = run.start <= event.start and event.stop <= run.stop
            whole[j, run] |= inside and run.stop - run.start > event.stop - event.start + GAP
    if np.any(whole != log.replayed):
        events = _in_blocks(reference, replace(log, replayed=whole), false_alarm)
    return events


def _in_blocks(reference: Reference, log: Log, false_alarm: float) -> list[Event]:
    events = []
    blocks = overlapping_blocks(len(log.y), _BLOCK_CELLS // len(log.copied))
    for around, inner in progress(blocks, "finding incidents"):
        part = replace(log, copied=log.copied[:, around], beyond=log.beyond[around])
        part = replace(part, replayed=log.replayed[:, around])
        part = replace(part, u=log.u[around].copy(), y=log.y[around].copy())
        for event in _Block(reference, part, fitted.threshold(false_alarm)).events():
            start, stop = max(event.start, inner.start), min(event.stop, inner.stop)
            findings = {j: replace(f, start=start, stop=stop) for j, f in event.findings.items()}
            event = replace(event, start=start, stop=stop, findings=findings)
            events += [shifted(event, around.start)] * (start < stop)
    return merged(events)


class _Block:
    """Some rows of a log, whose readings are masked as candidates are accepted."""

    def __init__(self, reference: Reference, log: Log, threshold: float) -> None:
        self.reference, self.log, self.threshold = reference, log, threshold
        self.score, self.inputs = fitted.shipped(), reference.views.inputs
        self.live, self.masked = reference.views(log.u, log.y), list[_Claim]()

    def events(self) -> list[Event]:
        replays = [
            _Claim(_CERTAIN, j, run.start, run.stop)
            for j in self.log.suspects
            for run in stretches(self.log.replayed[j])
        ]
        events, claims = self._accept(replays), self._claims(self.log.suspects)
        for _ in range(_ROUNDS):
            allowed = [c for c in claims if c.odds > self.threshold and self._has_room(c)]
            if not allowed:
                break
            odds, _, start, stop = map(np.array, zip(*allowed, strict=True))
            events += self._accept([allowed[k] for k in best_apart(odds, start, stop)])
            claims = self._claims(sorted({claim.channel for claim in claims}))
        doubted = (
            c for c in claims if c.channel >= self.inputs and c.odds > self.threshold - fitted.DOUBT
        )
        events += [_doubted(event) for claim in doubted if (event := self._described(claim))]
        return events + self._plant_events()

    def _accept(self, claims: list[_Claim]) -> list[Event]:
        """Describe some claims, and go on without their readings."""
        events = [event for claim in claims if (event := self._described(claim))]
        for _, j, start, stop in claims:
            values = self.log.u[:, 1 + j] if j < self.inputs else self.log.y[:, j - self.inputs]
            values[start:stop] = np.nan
        self.masked += claims
        self.live = self.reference.views(self.log.u, self.log.y) if claims else self.live
        return events

    def _claims(self, suspects: list[int]) -> list[_Claim]:
        """Return the candidates that have any hope, and are the best in their rows."""
        claims = []
        for own in candidates_of(self.reference, self.live, suspects, self.log.copied):
            odds, masked = self.score.span(own.names, own.values), np.zeros(len(own.start))
            for _, _, start, stop in (c for c in self.masked if c.channel == own.channel):
                masked += np.maximum(np.minimum(own.stop, stop) - np.maximum(own.start, start), 0)
            odds[masked >= _NEW * (own.stop - own.start)] = -np.inf
            best = best_apart(odds, own.start, own.stop, fitted.HOPELESS)
            real = self.score.real(own.names, own.values[:, best]).tolist()
            spans = zip(real, own.start[best].tolist(), own.stop[best].tolist(), strict=True)
            claims += [_Claim(odds, own.channel, start, stop) for odds, start, stop in spans]
        return claims

    def _has_room(self, claim: _Claim) -> bool:
        liars = {c.channel for c in self.masked if c.overlap(claim) > 0} | {claim.channel}
        return self.log.most is None or sum(j >= self.inputs for j in liars) <= self.log.most

    def _described(self, claim: _Claim) -> Event | None:
        """Return the event that a claim amounts to, or None if its error is tolerated."""
        (odds, j, start, stop), live = claim, self.live
        side = max(stop - start, _CONTEXT)
        rows = slice(max(start - side, 0), stop + side)
        span, present = slice(start - rows.start, stop - rows.start), live.present[j, rows]
        view = _clearest_view(live, self.reference, claim)
        reading = np.where(present, live.reading[j, rows], np.nan)
        estimate: Array = live.reading[j, rows] - live.deviation[view, j, rows]
        if rms((reading - estimate)[span]) <= self.log.tolerance[j]:
            return None
        # A normal law's deviation is sqrt(pi / 2) times its mean size.
        taps = live.taps[view, j] / np.mean(live.scale[view, j, rows]) / np.sqrt(np.pi / 2)
        evidence = evidence_over_time(reading - estimate, taps)
        if j < self.inputs:
            cause, reading, estimate = (
                "input",
                np.where(present, estimate, np.nan),
                live.reading[j, rows],
            )
            found = as_actuator(diagnose(reading, estimate, taps, span=span), reading - estimate)
            trace = Trace(reading, evidence)
        else:
            cause, found = "sensor", diagnose(reading, estimate, taps, span=span)
            j, trace = j - self.inputs, Trace(estimate, evidence)
        basis = "own past" if self.reference.spread[view, claim.channel] > UNINFORMED else "others"
        event = Event(
            cause, span.start, span.stop, (j,), basis, findings={j: found}, traces={j: trace}
        )
        return shifted(replace(event, confidence=float(expit(odds))), rows.start)

    def _plant_events(self) -> list[Event]:
        """Return the spans that misfit; the sensors that pass their clean peaks are undecided."""
        names, values, ratios = misfit_of(self.live, self.reference.peaks, self.reference.samples)
        odds, events = self.score.plant(names, values), []
        suspects = frozenset(j - self.inputs for j in self.log.suspects)
        for span in spans_of(odds > self.threshold):
            own = ratios[self.inputs :, span]
            undecided, ranked = (
                subset_of(own.max(axis=1) > 1),
                np.argsort(-own.mean(axis=1)).tolist(),
            )
            shown = tuple(j for j in ranked[:_SHOWN] if j == ranked[0] or j in undecided)
            rows = slice(max(span.start - _CONTEXT, 0), span.stop + _CONTEXT)
            traces = {}
            for j in (self.inputs + j for j in shown):
                deviation = self.live.deviation[self.reference.spread[:OWN, j].argmin(), j, rows]
                traces[j - self.inputs] = Trace(self.live.reading[j, rows] - deviation)
            events.append(
                Event(
                    "plant",
                    span.start,
                    span.stop,
                    shown,
                    "beyond" if self.log.beyond[span].mean() > 0.5 else "unexplained",
                    undecided.union(shown) & suspects,
                    traces=traces,
                    origin=rows.start,
                    confidence=float(expit(odds[span]).mean()),
                )
            )
        return events


def _clearest_view(live: Residuals, reference: Reference, claim: _Claim) -> int:
    """Return the view of the other channels in which a span stands out most."""
    sizes = rms(live.deviation[:OWN, claim.channel, claim.start : claim.stop].T)
    return int(np.argmax(sizes / reference.spread[:OWN, claim.channel]))


def _doubted(event: Event) -> Event:
    sensors = frozenset(event.channels)
    rivals = Hypothesis(sensors)
    return replace(
        event, cause="unknown", basis="weak", undecided=sensors, findings={}, rivals=rivals
    )
