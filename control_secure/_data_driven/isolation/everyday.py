"""Everyday faults: two sensors swapped, a clock that is off, and a change of unit.

Each can be undone, with next to nothing fitted. So where a span misfits, and fits once one of them
is undone, that is its cause, even if the sensors are too few to outvote the liars.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import HUGE, Array
from ..._stages.description.diagnosis import LONGEST_DELAY
from ..._stages.events import SHOWN, Event, Finding, Trace
from ..._stages.score.exact.spans import GAP
from .bank import LearnedBank

#: Two units, and the factor and the offset from the first to the second.
_UNITS = (
    ("\N{DEGREE SIGN}C", "\N{DEGREE SIGN}F", 1.8, 32.0),
    ("bar", "psi", 14.5038, 0.0),
    ("psi", "kPa", 6.89476, 0.0),
    ("m", "ft", 3.28084, 0.0),
    ("in", "mm", 25.4, 0.0),
    ("m/s", "km/h", 3.6, 0.0),
    ("radians", "degrees", 180 / np.pi, 0.0),
    ("a rate per second", "one per minute", 60.0, 0.0),
    *((f"a unit {k} times as large", "this one", float(k), 0.0) for k in (10, 100, 1000)),
)
#: A repair is tried on so many rows of a span, and a clock may be off by so many.
_ROWS, _LAGS = 128, 256
#: A unit or a clock is tried if it leaves less than the first share of the estimate's deviation,
#: and a unit if the two deviations agree to the second factor.
_NEARER, _SAME_SIZE = 0.6, 1.2
#: Its readings also have to be right to this share, which an arbitrary gain seldom is by chance.
_SAME_FACTOR = 0.02
#: A swap is tried if each reading is within so many clean deviations of the other sensor's level,
#: and so many swaps are.
_PLAUSIBLE, _TRIED = 6.0, 3
#: It is accepted if it leaves at most the first of these times the misfit that masking the sensors
#: does, or the limit, and the misfit was the second times that before. If the rows still misfit,
#: it has to have been as many times greater again.
_FITS, _MENDED = 1.5, 1.5


@dataclass(frozen=True)
class Fault:
    """Some `sensors` were exchanged, or one read `lag` rows late, or `factor` x + `offset` for x.

    It lasted from `start` up to `stop`, and `note` says so in words.
    """

    sensors: tuple[int, ...]
    start: int
    stop: int
    note: str
    lag: int = 0
    factor: float = 1.0
    offset: float = 0.0
    confidence: float = 0.0

    def undone(self, y: Array, rows: slice) -> Array:
        """Return some rows of the readings as they should have been, or NaN if none says."""
        own, at = y[rows].copy(), np.arange(*rows.indices(len(y)))
        inside = (at >= self.start) & (at < self.stop)
        source = at[inside] + self.lag
        known = (source >= self.start) & (source < self.stop)
        for j, k in zip(self.sensors, self.sensors[::-1], strict=True):
            read = np.where(known, y[source.clip(0, len(y) - 1), k], np.nan)
            own[inside, j] = (read - self.offset) / self.factor
        return own

    def event(self, bank: LearnedBank, y: Array) -> Event:
        """Return it as a scaled event."""
        rows, findings, scaling = slice(self.start, self.stop), {}, bank.learned.scaling
        true = scaling.readings(self.undone(y, rows))
        for j in self.sensors:
            size = float(_distance(bank.y[rows, j], true[:, j]))
            kind = "swapped" if len(self.sensors) > 1 else "delay" if self.lag else "gain"
            size = self.factor if kind == "gain" else size
            findings[j] = Finding(
                kind, self.start, self.stop, float(size), self.lag or None, self.note
            )
        traces = {j: Trace(true[:, j]) for j in self.sensors}
        found = Event("sensor", self.start, self.stop, self.sensors, "undone", findings=findings)
        return replace(found, traces=traces, origin=self.start, confidence=self.confidence)


def everyday_faults(bank: LearnedBank, y: Array, events: list[Event]) -> list[Fault]:
    """Return the faults that explain some of the `events` of the unscaled readings `y`."""
    found, y = list[Fault](), y.clip(-HUGE, HUGE) if events else y
    for event in sorted(events, key=lambda each: each.start - each.stop):
        # Without noise, rival explanations are exact, and none is to be preferred.
        if event.cause == "input" or (bank.exact and event.basis == "ambiguous"):
            continue
        if event.stop - event.start < GAP // 2 or any(_is_within(event, each) for each in found):
            continue
        # Its edges are not yet known well.
        margin = min((event.stop - event.start) // 5, 2 * GAP)
        rows = slice(event.start + margin, min(event.stop - margin, event.start + margin + _ROWS))
        near = [e for e in events if e.start < rows.stop and e.stop > rows.start]
        liars = {j for e in near if e.cause == "sensor" for j in e.channels}
        beside = {j for e in near if e.cause != "input" for j in e.channels}
        # Under the exact score no liar enters an estimate, so none can mislead it.
        beside -= liars if bank.baseline.linear else set()
        allowed = [
            fault
            for fault in (*_swaps(bank, y, event, rows, beside), *_others(bank, y, event, rows))
            if set(fault.sensors) <= bank.sensors - bank.trusted
            and (bank.max_attacked is None or len(fault.sensors) <= bank.max_attacked)
        ]
        if allowed and (best := _best(bank, y, rows, allowed, liars)):
            best = replace(best, confidence=max(event.confidence, best.confidence))
            best = _with_edges(bank, y, best, rows, near)
            # A few rows of a long misfit may be mended by chance, so it has to hold in most.
            found += [best] * (2 * _shared(event, best) > event.stop - event.start)
    return found


def _best(
    bank: LearnedBank, y: Array, rows: slice, faults: list[Fault], liars: set[int]
) -> Fault | None:
    """Return the fault that mends some rows, if any does. Other `liars` are masked."""

    def misfit(fault: Fault, readings: Array, *masked: int) -> float:
        out = np.isin(range(y.shape[1]), [*liars.difference(fault.sensors), *masked])
        return 0.0 if out.all() else bank.misfit_of(rows, np.where(out, np.nan, readings))

    after = [misfit(fault, fault.undone(y, rows)) for fault in faults]
    best, left = faults[int(np.argmin(after))], min(after)
    # A swap blames two sensors, so it has to do better than a lie of either alone.
    alone = [[j] for j in best.sensors] if len(best.sensors) > 1 else [[]]
    before = min(misfit(best, y[rows], *masked) for masked in alone)
    if before < max(_MENDED * left * max(left, 1), 1):
        return None
    if left > _FITS * max(misfit(best, y[rows], *best.sensors), 1):
        return None
    return replace(best, confidence=before / (before + left))


def _is_within(event: Event, fault: Fault) -> bool:
    """Tell whether most of an event lies in a fault's span, and shows in its sensors."""
    mostly = 2 * _shared(event, fault) > event.stop - event.start
    return mostly and bool({*event.channels} & {*fault.sensors})


def _shared(event: Event, fault: Fault) -> int:
    return min(event.stop, fault.stop) - max(event.start, fault.start)


def _distance(a: Array, b: Array) -> Array:
    """Return the RMS difference along the last axis, over the values that both have."""
    power = np.minimum(np.abs(a - b), 1e100) ** 2
    counts = np.sum(~np.isnan(power), axis=-1)
    return (
        np.where(2 * counts > power.shape[-1], np.nansum(power, -1) / counts.clip(1), np.inf) ** 0.5
    )


def _estimates(bank: LearnedBank, event: Event, rows: slice) -> Iterator[tuple[int, Array]]:
    """Yield the first few sensors that an event has an estimate of, with that in their units."""
    scaling = bank.learned.scaling
    for j, trace in list(event.traces.items())[:SHOWN]:
        estimate = trace.estimate[rows.start - event.origin : rows.stop - event.origin]
        yield j, estimate * scaling.y_spread[j] + scaling.y_level[j]


def _swaps(
    bank: LearnedBank, y: Array, event: Event, rows: slice, beside: set[int]
) -> Iterator[Fault]:
    """Yield swaps with a sensor that misfits `beside` it, or that reads more like its estimate."""
    scaling, labels = bank.learned.scaling, bank.learned.channels.sensors
    strangeness: dict[tuple[int, ...], float] = {}
    for j, estimate in _estimates(bank, event, rows):
        distances = _distance(y[rows].T, estimate)
        theirs = _distance(y[rows, j], scaling.y_level[:, None]) / scaling.y_spread
        own = _distance(y[rows].T, scaling.y_level[j : j + 1]) / scaling.y_spread[j]
        # The estimate is itself misled by the other sensor, so it need only be nearer.
        hinted = np.isin(range(len(own)), list(beside)) | (distances < distances[j])
        for k in np.flatnonzero(hinted & (np.maximum(own, theirs) < _PLAUSIBLE)).tolist():
            if k != j and (k in beside or distances[k] == distances.min()):
                strangeness[min(j, k), max(j, k)] = distances[k] / (distances[j] + 1e-100)
    for j, k in sorted(strangeness, key=strangeness.__getitem__)[:_TRIED]:
        yield Fault((j, k), event.start, event.stop, f"a swap of {labels[j]} and {labels[k]}")


def _others(bank: LearnedBank, y: Array, event: Event, rows: slice) -> Iterator[Fault]:
    """Yield the changes of unit, and the errors of the clock, that go with an estimate."""
    span = event.start, event.stop
    for j, estimate in _estimates(bank, event, rows):
        if j in event.findings and event.findings[j].kind == "delay":
            continue
        faults = [
            Fault((j,), *span, f"a change of unit from {a} to {b}", 0, factor, offset)
            for old, new, k, c in _UNITS
            for a, b, factor, offset in ((old, new, k, c), (new, old, 1 / k, -c / k))
        ]
        known = ~np.isnan(y[rows, j] + estimate)
        if known.sum() < 2 * GAP or not np.ptp(y[rows, j][known]) * np.ptp(estimate[known]) > 0:
            continue
        read, expected = y[rows, j][known], estimate[known]
        # One unit or another brings any reading near, so its level, its size and its course count.
        for fault in faults:
            undone = (read - fault.offset) / fault.factor
            alike = abs(np.log(undone.std() / expected.std())) < np.log(_SAME_SIZE)
            due = fault.factor * expected + fault.offset
            alike &= abs(read @ due - due @ due) < _SAME_FACTOR * (due @ due)
            if alike and _distance(undone, expected) < _NEARER * expected.std():
                yield fault
        # A clock that is set far back in the middle of a record is the same as a replay.
        lags = np.arange(-_LAGS, 1 + (_LAGS if event.start < GAP else LONGEST_DELAY))
        at = np.add.outer(lags, np.arange(rows.start, rows.stop))
        inside = (at >= event.start) & (at < event.stop)
        errors = np.where(inside, y[at.clip(0, len(y) - 1), j], np.nan) - estimate
        means = np.nansum(errors, axis=1) / np.sum(~np.isnan(errors), axis=1).clip(1)
        left = _distance(errors, means[:, None])
        # A smooth signal that is shifted looks like one with a bias, a drift or a gain.
        shapes = np.c_[np.vander(np.flatnonzero(known) / len(known), 3), expected]
        rival = _distance(read, shapes @ np.linalg.lstsq(shapes, read)[0])
        if left.min() < _NEARER * min(rival, expected.std()):
            lag = int(lags[left.argmin()])
            note = f"a clock that is {abs(lag)} sample(s) {'behind' if lag > 0 else 'ahead'}"
            yield Fault((j,), *span, note, lag)


def _with_edges(
    bank: LearnedBank, y: Array, fault: Fault, tried: slice, near: list[Event]
) -> Fault:
    """Find the span around the rows `tried` over which undoing a fault gains most likelihood.

    It lies about the `near` events of its sensors. A filter takes a while to get over each edge,
    so the samples beside that are then tried one by one.
    """
    own = [each for each in near if {*each.channels} & {*fault.sensors}]
    first, last = min(each.start for each in own) - GAP, max(each.stop for each in own) + GAP
    rows, throughout = slice(max(first, 0), min(last, len(y))), replace(fault, start=0, stop=len(y))
    gain = bank.surprise_of(rows, y[rows]) - bank.surprise_of(rows, throughout.undone(y, rows))
    middle = (tried.start + tried.stop) // 2
    earlier, later = np.split(gain, [middle - rows.start])
    before, after = (1 + int(np.argmax(np.cumsum(x))) for x in (earlier[::-1], later))
    fault = replace(fault, start=middle - before, stop=middle + after)
    reach = GAP + abs(fault.lag)
    for is_stop in (False, True):
        edge = fault.stop if is_stop else fault.start
        low, high = (middle + 1, len(y)) if is_stop else (0, middle)
        edges = range(max(edge - reach, low), min(edge + GAP, high) + 1)
        moved = [replace(fault, stop=k) if is_stop else replace(fault, start=k) for k in edges]
        rows = slice(max(edge - 2 * reach, 0), min(edge + 2 * reach, len(y)))
        undone = np.array([each.undone(y, rows) for each in moved])
        # A reading that is unknown surprises nobody, and so is charged as a usual one.
        costs = [bank.surprise_of(rows, x).sum() + np.isnan(x).sum() / 4 for x in undone]
        fault = moved[int(np.argmin(costs))]
    return fault
