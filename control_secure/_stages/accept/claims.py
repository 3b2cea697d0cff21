"""A record as the fitted score takes it, and the events that its findings amount to."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._numerics.arrays import Array, Mask, rms, subset_of
from ..candidates.spans import GAP
from ..events import HEALTHY, SHOWN, Event, Hypothesis, Trace, shifted
from ..evidence.diagnosis import UNINFORMED, as_actuator, diagnose_near, evidence_over_time
from ..evidence.table import Reference
from ..residuals.views import FARTHEST, OWN, Residuals

#: The log odds of an exact copy that chance or rest would not give.
CERTAIN = 10.0
#: The least rows of estimate that are kept around an event.
_CONTEXT = 256


@dataclass(frozen=True)
class Log:
    """A scaled record `u` (T, 1 + m), `y` (T, p), whose channels are the inputs, then the sensors.

    `copied` (c, T) marks readings that repeat others exactly, and `replayed` those that do so
    while they vary, which chance does not. `beyond` (T,) marks the rows outside the learned range,
    and the inputs are `drive` (T,) times that range. Only the `suspects` may be false, and at
    most `most` sensors at a time. An error within the `tolerance` (c,) is no event. The `trusted`
    sensors are tested, but never blamed.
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
    trusted: tuple[int, ...] = ()

    def __getitem__(self, rows: slice) -> "Log":
        by_row = {name: getattr(self, name)[rows] for name in ("u", "y", "beyond", "drive")}
        return replace(self, copied=self.copied[:, rows], replayed=self.replayed[:, rows], **by_row)

    def without(self, claims: Iterable["Claim"]) -> list[Array]:
        """Return the inputs and the readings, with NaN where `claims` lie."""
        both = np.c_[self.u, self.y]
        for _, j, start, stop, _ in claims:
            # Edges are not known exactly, and what is left of a lie upsets the other channels.
            margin = min((stop - start) // 8, GAP // 2)
            both[max(start - margin, 0) : stop + margin, 1 + j] = np.nan
        return np.hsplit(both, [self.u.shape[1]])

    def cells(self, claims: Iterable["Claim"]) -> Mask:
        """Return the readings (c, T) that `claims` cover."""
        marked = np.zeros_like(self.copied)
        for claim in claims:
            marked[claim.channel, claim.rows] = True
        return marked


class Claim(NamedTuple):
    """That a channel was false from `start` up to `stop`, and the log `odds` of that.

    Spans that are nearly as likely lie within the start and the stop of the `hull`.
    """

    odds: float
    channel: int
    start: int
    stop: int
    hull: tuple[int, int] | None = None

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def overlap(self, other: "Claim") -> int:
        return min(self.stop, other.stop) - max(self.start, other.start)

    def is_mostly_in(self, other: "Claim") -> bool:
        return 2 * self.overlap(other) > self.stop - self.start

    def is_part_of(self, other: "Claim") -> bool:
        return self.channel == other.channel and self.is_mostly_in(other)

    def widened(self) -> "Claim":
        return Claim(self.odds, self.channel, *self.hull) if self.hull else self


def described(claim: Claim, live: Residuals, reference: Reference, log: Log) -> Event | None:
    """Return the event that a claim amounts to, or None if its error is tolerated."""
    (_, j, start, stop, _), inputs = claim, reference.views.inputs
    side = max(stop - start, _CONTEXT)
    rows = slice(max(start - side, 0), stop + side)
    span, spread = slice(start - rows.start, stop - rows.start), reference.spread[:OWN, j]
    view = int(np.argmax(rms(live.deviation[:OWN, j, start:stop].T) / spread))
    reading, error = live.reading[j, rows], live.deviation[view, j, rows]
    if j >= inputs:  # The residuals have an error code cut off, but its size is to be told.
        cut = np.nan_to_num(log.y[rows, j - inputs].clip(-FARTHEST, FARTHEST) - reading)
        reading, error = reading + cut, error + cut
    seen = np.where(live.present[j, rows], error, np.nan)
    if rms(seen[span]) <= log.tolerance[j]:
        return None
    # A normal law's deviation is sqrt(pi / 2) times its mean size.
    taps = live.taps[view, j] / np.mean(live.scale[view, j, rows]) / np.sqrt(np.pi / 2)
    if j < inputs:
        cause, found = (
            "input",
            as_actuator(diagnose_near(reading - seen, reading, taps, span), seen),
        )
    else:
        cause, j = "sensor", j - inputs
        found = diagnose_near(reading + 0 * seen, reading - error, taps, span)
    if claim.odds == CERTAIN:
        found = replace(found, start=span.start, stop=span.stop)
    # The model's errors on the clean record are not out of fold, so they count double.
    basis = "own past" if np.min(spread * [1, 2]) > UNINFORMED else "others"
    traces = {j: Trace(reading - error, evidence_over_time(seen, taps))}
    event = Event(cause, found.start, found.stop, (j,), basis, findings={j: found}, traces=traces)
    return shifted(event, rows.start)


def concluded(
    event: Event | None, odds: float, blamed: bool, rivals: Hypothesis = HEALTHY
) -> list[Event]:
    """Return a claim's event with its confidence.

    Unless `blamed`, a sensor is only undecided: its fault is faint, or it has `rivals`.
    """
    if event is None or not (blamed or event.cause == "sensor"):
        return []
    event, sensors = replace(event, confidence=float(expit(odds))), frozenset(event.channels)
    basis, rivals = "ambiguous" if rivals else "weak", rivals | Hypothesis(sensors)
    doubt = replace(event, cause="unknown", basis=basis, undecided=sensors, findings={})
    return [event if blamed else replace(doubt, rivals=rivals)]


def plant_event(
    span: slice, ratios: Array, live: Residuals, reference: Reference, log: Log
) -> Event:
    """Return a span that misfits; a sensor is undecided if its `ratios` to clean peaks pass 1."""
    inputs, rows = (
        reference.views.inputs,
        slice(max(span.start - _CONTEXT, 0), span.stop + _CONTEXT),
    )
    own = ratios[inputs:, span]
    past, ranked = subset_of(own.max(axis=1) > 1), np.argsort(-own.mean(axis=1)).tolist()
    shown, traces = tuple(j for j in ranked[:SHOWN] if j == ranked[0] or j in past), {}
    for j in shown:
        view, k = reference.spread[:OWN, inputs + j].argmin(), inputs + j
        traces[j] = Trace(live.reading[k, rows] - live.deviation[view, k, rows])
    basis = "beyond" if log.beyond[span].mean() > 0.5 else "unexplained"
    undecided = past.union(shown) & {j - inputs for j in log.suspects}
    return Event(
        "plant", span.start, span.stop, shown, basis, undecided, traces=traces, origin=rows.start
    )
