"""The events of a record under the exact score.

One channel for several spans is the smallest explanation, so that is tried first. Failing it,
the rows are cut at a quiet gap. Each part gets its own initial state, so a bad span leaves no
mark on what follows it. Where no few causes explain a span, its first liar is masked.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._numerics.arrays import OVERLAP, Subset, long_gaps, stretches
from ..._progress import progress
from ..bank import Bank
from ..candidates.spans import GAP
from ..events import Event, Finding, shifted
from ..evidence.diagnosis import basis_of, diagnose
from ..evidence.reconstruction import traces_of
from ..score.exact import MOST_CAUSES, Isolator
from .description import describe
from .merging import merged

#: Samples before and after a span that are judged with it, if the record has them to spare.
_MARGIN = 256
#: A gap in a sensor of more samples than this is judged without the sensor, not filled.
_LONGEST_FILL = 512

Known = Sequence[tuple[int, Finding]]


def exact_events(bank: Bank, known: Known = ()) -> list[Event]:
    """Return the events of a record, by start. `known` are sensors that gave themselves away."""
    samples = len(bank.y)
    known = [
        (j, f)
        for j, f in known
        if f.kind != "freeze" or bank.unexcited(slice(f.start, f.start + GAP)) is None
    ]
    useless = [(j, slice(found.start, found.stop)) for j, found in known]
    for j in np.flatnonzero(np.isnan(bank.y).sum(axis=0) > _LONGEST_FILL).tolist():
        useless += [(j, gap) for gap in stretches(long_gaps(bank.y[:, j], _LONGEST_FILL))]
    edges = sorted({0, samples, *(edge for _, span in useless for edge in (span.start, span.stop))})
    events = [_self_evident(bank, j, found, known) for j, found in known]
    for start, stop in progress(list(pairwise(edges)), "finding incidents"):
        # Leaving a sensor out for longer does no harm, and gives a short piece its lead-in.
        margin = GAP * any(span.start < stop and start < span.stop for _, span in useless)
        rows = slice(max(start - margin, 0), min(stop + margin, samples))
        masked = (j for j, span in useless if span.start < rows.stop and rows.start < span.stop)
        events += _within(bank, rows, frozenset(masked))
    return merged(events)


def _within(bank: Bank, rows: slice, masked: Subset) -> list[Event]:
    """Return the events in some rows."""
    if not bank.sensors - masked or rows.stop - rows.start < 2:
        return []
    spans = bank.spans(rows, bank.sensors - masked)
    spans = [slice(rows.start + span.start, rows.start + span.stop) for span in spans]
    pending, events = [(rows, spans)] * bool(spans), []
    for _ in progress(iter(lambda: bool(pending), False), "isolating causes"):
        rows, spans = pending.pop()
        rows = slice(max(rows.start, spans[0].start - OVERLAP), rows.stop)
        together = len(spans) == 1 or spans[-1].stop - spans[0].start <= 2 * OVERLAP
        isolator = _isolator(bank, rows, masked) if together else None
        if isolator:
            explanation = isolator.explain(MOST_CAUSES if len(spans) == 1 or bank.exact else 1)
            # Some direction of the state explains much of any two spans.
            if len(spans) == 1 or (explanation.best is not None and not explanation.best.plant):
                found = describe(isolator, explanation)
                other = _after_first_liar(isolator) if _unsettled(found) else []
                events += other if other and 2 * _unsettled(other) < _unsettled(found) else found
                continue
        if len(spans) > 1:
            pending.extend(_halves(rows, spans))
    return events


def _isolator(bank: Bank, rows: slice, masked: Subset) -> Isolator | None:
    """Return the isolator of some rows, or None if they fit."""
    spans = bank.spans(rows, bank.sensors - masked)
    return Isolator(bank, rows, spans, masked) if spans else None


def _unsettled(events: list[Event]) -> int:
    """Count the samples that no one channel explains."""
    return sum(e.stop - e.start for e in events if not (e.is_settled and e.findings))


def _halves(rows: slice, spans: list[slice]) -> list[tuple[slice, list[slice]]]:
    """Cut the rows at a long gap near the middle of their spans; the later part comes first."""
    middle = (spans[0].start + spans[-1].stop) / 2
    gaps = [(b.start - a.stop) / (1 + abs(b.start - middle) / _MARGIN) for a, b in pairwise(spans)]
    cut = 1 + int(np.argmax(gaps))
    left, right = spans[cut - 1].stop, spans[cut].start
    return [
        (slice(max(right - _MARGIN, left + (right - left) // 4), rows.stop), spans[cut:]),
        (slice(rows.start, right - min((right - left) // 4, GAP)), spans[:cut]),
    ]


def _after_first_liar(isolator: Isolator) -> list[Event]:
    """Accept the one sensor that explains how a span opens, if any does, and go on without it."""
    bank, rows = isolator.bank, isolator.rows
    opened = rows.start + isolator.span.start + GAP // 2
    opening = (
        _isolator(bank, slice(rows.start, opened), isolator.given)
        if isolator.has_lead_in and opened < rows.stop
        else None
    )
    if not opening or not (first := opening.explain(1)).best or not first.best.sensors:
        return []
    if first.doubtful or isolator.fits(first.best):
        return []
    return describe(isolator, first) + _within(bank, rows, isolator.given | first.best.sensors)


def _self_evident(bank: Bank, sensor: int, found: Finding, known: Known) -> Event:
    """Estimate a sensor that its own readings give away, and see whether the others agree."""
    rows = slice(max(found.start - _MARGIN, 0), min(found.stop + _MARGIN, len(bank.y)))
    kept = bank.sensors - {
        j for j, other in known if other.start < rows.stop and rows.start < other.stop
    }
    found = replace(found, start=found.start - rows.start, stop=found.stop - rows.start)
    traces, basis = {}, "own past"
    if kept:
        detector = bank.detector(rows)
        taps = bank.taps(detector, kept, frozenset([sensor]))
        traces = traces_of(detector, kept, taps)
        reading = detector.signals(kept)[1][:, sensor]
        found = diagnose(reading, traces[sensor].estimate, taps[sensor], found)
        if detector.misfit(kept | {sensor}) > max(detector.misfit(kept), 1):
            basis = basis_of(taps[sensor])
    event = Event(
        "sensor", found.start, found.stop, (sensor,), basis, findings={sensor: found}, traces=traces
    )
    return shifted(replace(event, confidence=1 - bank.false_alarm), rows.start)
