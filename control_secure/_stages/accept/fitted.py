"""The events of a record under the fitted score.

In each round the best candidates that do not overlap are accepted, their readings are masked,
and the residuals are formed again. What then still misfits is put down to the plant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._numerics.arrays import Array, Mask, overlapping_blocks, rms, stretches, subset_of
from ..._progress import progress
from ..candidates.spans import GAP, spans_of
from ..candidates.stretches import best_apart
from ..events import Event, Hypothesis, Trace, shifted
from ..evidence.diagnosis import UNINFORMED, as_actuator, diagnose, evidence_over_time
from ..evidence.misfit import misfit_of
from ..evidence.table import Reference, candidates_of
from ..residuals.views import OWN, Residuals
from ..score import fitted
from .merging import merged

#: At most so many channels are found to be false at one time.
_ROUNDS = 9
#: An estimate roams if its quartiles are so many clean deviations apart.
_ROAMING = 0.25
#: A channel is not looked at again if its log odds fall short by more than this.
_FORGOTTEN = 3.5
#: The log odds of an exact copy that chance or rest would not give.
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
    while they vary, which chance does not. `beyond` (T,) marks the rows outside the learned range,
    and the inputs are `drive` (T,) times that range.
    Only the `suspects` may be false, and at most `most` sensors at a time.
    An error within the `tolerance` (c,) is no event.
    """

    u: Array
    y: Array
    copied: Mask
    replayed: Mask
    beyond: Mask
    drive: Array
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
    events = []
    blocks = overlapping_blocks(len(log.y), _BLOCK_CELLS // len(log.copied))
    for around, inner in progress(blocks, "finding incidents"):
        part = replace(log, copied=log.copied[:, around], beyond=log.beyond[around])
        part = replace(part, replayed=log.replayed[:, around], drive=log.drive[around])
        part = replace(part, u=log.u[around], y=log.y[around])
        for event in _Block(
            reference, part, fitted.threshold(false_alarm), fitted.for_its_size(log.y.size)
        ).events():
            start, stop = max(event.start, inner.start), min(event.stop, inner.stop)
            findings = {j: replace(f, start=start, stop=stop) for j, f in event.findings.items()}
            event = replace(event, start=start, stop=stop, findings=findings)
            events += [shifted(event, around.start)] * (start < stop)
    return merged(events)


class _Block:
    """Some rows of a log, whose readings are masked as candidates are accepted."""

    def __init__(self, reference: Reference, log: Log, threshold: float, size: float) -> None:
        self.reference, self.log, self.threshold, self.size = reference, log, threshold, size
        self.score, self.inputs = fitted.shipped(), reference.views.inputs
        #: The claims whose readings are masked, in order, each with its event.
        self.masked: dict[_Claim, Event | None] = {}
        self._look(log.u, log.y)

    def events(self) -> list[Event]:
        log = self.log
        runs = [(j, run) for j in log.suspects for run in stretches(log.copied[j])]
        runs = [(j, run) for j, run in runs if log.replayed[j, run].all() or self._is_stuck(j, run)]
        self._mask([_Claim(_CERTAIN, j, run.start, run.stop) for j, run in runs])
        left, order = self._rounds(log.suspects), list(self.masked)
        # What was accepted beside a liar that still counted is weighed again without that one.
        hasty = [
            claim
            for k, claim in enumerate(order)
            if k >= len(runs)
            and any(2 * claim.overlap(c) > claim.stop - claim.start for c in order[k + 1 :])
        ]
        if hasty:
            self._mask([], hasty)
            left = self._rounds(self._channels(hasty + left))
        events = []
        for claim, event in self.masked.items():
            rows = slice(claim.start, claim.stop)
            drive = log.drive[rows] * (claim.channel >= self.inputs)
            odds = fitted.with_rival(claim.odds - self.size, self.misfit[rows], drive)
            odds = _CERTAIN if claim.odds == _CERTAIN else odds
            events += _concluded(event, odds, odds > self.threshold)
        for claim in (each for each in left if each.odds > self.threshold - fitted.DOUBT):
            events += _concluded(self._described(claim), claim.odds, False)
        return events + self._plant_events()

    def _is_stuck(self, channel: int, rows: slice) -> bool:
        """Tell whether a copy goes on while, within the learned range, its estimate roams."""
        estimates = self.live.reading[channel, rows] - self.live.deviation[:OWN, channel, rows]
        roaming = np.subtract(*np.quantile(estimates, [0.75, 0.25], axis=1)).min() > _ROAMING
        return bool(
            roaming and rows.stop - rows.start > 2 * GAP and self.log.beyond[rows].mean() < 0.5
        )

    def _rounds(self, suspects: list[int]) -> list[_Claim]:
        """Mask the best claims, round by round, and return those that are left."""
        claims = self._claims(suspects)
        for _ in range(_ROUNDS):
            allowed = [
                c for c in claims if c.odds > self.threshold - fitted.TRIED and self._has_room(c)
            ]
            if not allowed:
                break
            odds, _, start, stop = map(np.array, zip(*allowed, strict=True))
            self._mask([allowed[k] for k in best_apart(odds, start, stop)])
            claims = self._claims(self._channels(claims))
        return claims

    def _channels(self, claims: list[_Claim]) -> list[int]:
        return sorted({c.channel for c in claims if c.odds > self.threshold - _FORGOTTEN})

    def _look(self, u: Array, y: Array) -> None:
        """Form the residuals, each sample's log odds of a misfit, and each channel's part in it."""
        self.live, peaks = self.reference.views(u, y), self.reference.peaks
        names, values, self.ratios = misfit_of(self.live, peaks, self.reference.samples)
        self.misfit = self.score.plant(names, values)

    def _mask(self, more: list[_Claim], fewer: Sequence[_Claim] = ()) -> None:
        """Go on without the readings of `more` claims, and with those of `fewer`."""
        if more or fewer:
            self.masked = {
                claim: event for claim, event in self.masked.items() if claim not in fewer
            }
            self.masked |= {claim: self._described(claim) for claim in more}
            both = np.c_[self.log.u, self.log.y]
            for _, j, start, stop in self.masked:
                # Edges are not known exactly, and what is left of a lie upsets the other channels.
                margin = min((stop - start) // 8, GAP // 2)
                both[max(start - margin, 0) : stop + margin, 1 + j] = np.nan
            self._look(*np.hsplit(both, [1 + self.inputs]))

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
        (_, j, start, stop), live = claim, self.live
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
        # The model's errors on the clean record are not out of fold, so they count double.
        left = np.min(self.reference.spread[:OWN, claim.channel] * [1, 2])
        basis = "own past" if left > UNINFORMED else "others"
        event = Event(
            cause, found.start, found.stop, (j,), basis, findings={j: found}, traces={j: trace}
        )
        return shifted(event, rows.start)

    def _plant_events(self) -> list[Event]:
        """Return the spans that misfit; the sensors that pass their clean peaks are undecided."""
        odds, ratios, events = self.misfit, self.ratios, []
        suspects = frozenset(j - self.inputs for j in self.log.suspects)
        for span in spans_of(odds > self.threshold + max(self.size - fitted.PLANT_ROOM, 0)):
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


def _concluded(event: Event | None, odds: float, blamed: bool) -> list[Event]:
    """Return a claim's event with its confidence. Unless `blamed`, a sensor is only undecided."""
    if event is None or not (blamed or event.cause == "sensor"):
        return []
    event, sensors = replace(event, confidence=float(expit(odds))), frozenset(event.channels)
    doubt = replace(event, cause="unknown", basis="weak", undecided=sensors, findings={})
    return [event if blamed else replace(doubt, rivals=Hypothesis(sensors))]
