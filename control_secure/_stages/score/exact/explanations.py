"""The events of a record under the exact score.

One channel for several spans is the smallest explanation, so that is tried first. Failing it,
the rows are cut at a quiet gap. Each part gets its own initial state, so a bad span leaves no
mark on what follows it. Where no few causes explain a span, its first liar is masked.
"""

from bisect import bisect
from itertools import pairwise, takewhile

import numpy as np

from ...._numerics.arrays import OVERLAP, Subset, long_gaps, stretches
from ...._progress import progress
from ...description.merging import merged
from ...events import Event, Hypothesis
from .bank import Bank
from .findings import describe
from .isolator import UNEXPLAINED, Explanation, Isolator
from .lone import lone_events
from .self_evident import Known, self_evident, widened
from .spans import GAP, MARGIN, marked_by

#: A gap in a sensor of more samples than this is judged without the sensor, not filled.
_LONGEST_FILL = 512
#: The first samples of a span, so many in turn, are asked for its first liar.
_OPENINGS = (GAP // 2, 2 * GAP, 8 * GAP)
#: An event may be misdated by so many samples.
_EDGE = GAP // 3

#: Some rows, and the spans in them that misfit.
Part = tuple[slice, list[slice]]
#: Sensors, each with rows in which it is of no use.
Useless = list[tuple[int, slice]]


def exact_events(bank: Bank, known: Known = ()) -> list[Event]:
    """Return the events of a record, by start. `known` are sensors that gave themselves away."""
    samples = len(bank.y)
    known = [
        (j, f)
        for j, f in known
        if f.kind != "freeze" or bank.unexcited(slice(f.start, f.start + GAP)) is None
    ]
    useless = [(j, widened(found, samples)) for j, found in known]
    useless += long_silences(bank)
    events = [self_evident(bank, j, found, known) for j, found in known]

    for rows, out in progress(pieces(useless, samples), "finding incidents"):
        # Rows that need no other sensor left out give a short piece its lead-in.
        start, stop = rows.start, rows.stop
        first = start - GAP if out and _out(useless, start - GAP, stop) == out else start
        last = stop + GAP if out and _out(useless, start, stop + GAP) == out else stop
        events += _within(bank, slice(max(first, 0), min(last, samples)), out)
    return merged(events)


def long_silences(bank: Bank) -> Useless:
    """Return the gaps that are too long to fill."""
    gappy = np.flatnonzero(np.isnan(bank.y).sum(axis=0) > _LONGEST_FILL).tolist()
    return [(j, gap) for j in gappy for gap in stretches(long_gaps(bank.y[:, j], _LONGEST_FILL))]


def pieces(useless: Useless, samples: int) -> list[tuple[slice, Subset]]:
    """Cut a record where sensors become `useless` or cease to be; return each piece with those."""
    edges = sorted({0, samples, *(edge for _, span in useless for edge in (span.start, span.stop))})
    return [(slice(*ends), _out(useless, *ends)) for ends in pairwise(edges)]


def _out(useless: Useless, start: int, stop: int) -> Subset:
    return frozenset(j for j, span in useless if span.start < stop and start < span.stop)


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
        found = (_of_one_span if len(spans) == 1 else _of_all_spans)(isolator) if isolator else []
        if found or len(spans) == 1:
            found = _followed(bank, rows, masked, found, pending)
            events += found
            for rest in _uncovered(isolator, found) if isolator and found else ():
                events += _within(bank, rest, masked)
        else:
            pending.extend(_halves(rows, spans))
    return events


def _uncovered(isolator: Isolator, events: list[Event]) -> list[slice]:
    """Return the stretches between sensors' `events` that misfit, by ringing or by another fault.

    A filter without those sensors cannot tell, but one that starts anew there can.
    """
    if any(event.cause != "sensor" for event in events):
        return []
    first, samples = isolator.rows.start, isolator.rows.stop - isolator.rows.start
    spans = [slice(max(e.start - first - _EDGE, 0), e.stop - first + _EDGE) for e in events]
    misfits = marked_by(isolator.spans, samples)
    rests = (run for run in stretches(~marked_by(spans, samples)) if misfits[run].sum() > GAP)
    return [slice(first + run.start, first + run.stop) for run in rests]


def _followed(
    bank: Bank, rows: slice, masked: Subset, found: list[Event], pending: list[Part]
) -> list[Event]:
    """Return the events `found` in some rows, or in more if a sensor still lies where they end.

    A filter can follow a lasting fault, whose end would then pass for the start of another. So the
    next span is taken from the `pending` parts, as long as sensors alone explain all.
    """
    while pending and any(e.cause == "sensor" and e.stop == rows.stop for e in found):
        *rest, (following, _) = _cut(*pending[-1], 1) if len(pending[-1][1]) > 1 else pending[-1:]
        rows = slice(rows.start, following.stop)
        isolator = _isolator(bank, rows, masked) if rows.stop - rows.start <= 2 * OVERLAP else None
        longer = _of_one_span(isolator) if isolator else []
        if not longer or any(e.cause != "sensor" for e in longer):
            break
        found, pending[-1:] = longer, rest
    return found


def _of_one_span(isolator: Isolator) -> list[Event]:
    """Return the events of the best explanation, or of channels that fail one after another.

    A slow plant event also shows in one sensor first. So where one fits, the channels have to begin
    well apart.
    """
    if isolator.is_lone:
        return lone_events(isolator)
    explanation = isolator.explain()
    found = _by_kind(isolator, explanation.doubtful) if _is_tie(isolator, explanation) else []
    found = found or describe(isolator, explanation)
    other = _after_first_liar(isolator) if _unsettled(found) else []
    starts = sorted(event.start for event in other)[:2]
    if not other or (all(e.is_settled for e in found) and np.ptp(starts) < 2 * GAP):
        return found
    return other if 2 * _unsettled(other) < _unsettled(found) else found


def _is_tie(isolator: Isolator, explanation: Explanation) -> bool:
    """Tell whether a noise-free sensor ties with inputs that it alone answers."""
    best, tied = explanation.best, explanation.doubtful
    return bool(
        isolator.bank.exact and best and len(best) == len(tied.sensors) == 1 and tied.inputs
    )


def _by_kind(isolator: Isolator, tied: Hypothesis) -> list[Event]:
    """Return the events of one of the `tied` channels, if their sensor's readings single it out."""
    bank = isolator.bank
    alone = _isolator(bank, isolator.rows, bank.sensors - tied.sensors)
    found = lone_events(alone, tied) if alone and alone.is_lone else []
    return found if all(event.is_settled for event in found) else []


def _of_all_spans(isolator: Isolator) -> list[Event]:
    """Return the events of one channel that explains several spans, if one does."""
    # Any channel explains all that one sensor shows.
    explanation = UNEXPLAINED if isolator.is_lone else isolator.explain(1)
    # Some direction of the state explains much of any two spans.
    if (best := explanation.best) is None or best.plant or len(best) > 1:
        return []
    if _is_tie(isolator, explanation):
        return []
    found = _without_echoes(isolator, describe(isolator, explanation))
    # Its shape decides between two channels, and a random one says little of several faults.
    several = len(found) > 1 and not isolator.shape_of(best)
    return [] if several and isolator.has_rival(best) else found


def _without_echoes(isolator: Isolator, events: list[Event]) -> list[Event]:
    """Drop the events whose rows fit under a filter that starts anew after the one before.

    A filter that rings misfits long after a fault, where the estimate's own error is then all that
    there is to describe.
    """
    real = events[:1]
    for event in events[1:]:
        rows = slice(real[-1].stop + _EDGE, min(event.stop + _EDGE, isolator.rows.stop))
        if rows.start + GAP > event.start or isolator.bank.detector(rows).misfit(isolator.pool) > 1:
            real.append(event)
    return real


def _isolator(bank: Bank, rows: slice, masked: Subset) -> Isolator | None:
    """Return the isolator of some rows, or None if they fit."""
    spans = bank.spans(rows, bank.sensors - masked)
    return Isolator(bank, rows, spans, masked) if spans else None


def _unsettled(events: list[Event]) -> int:
    """Count the samples that no one channel explains."""
    return sum(e.stop - e.start for e in events if not (e.is_settled and e.findings))


def _halves(rows: slice, spans: list[slice]) -> list[Part]:
    """Cut the rows at a long gap near the middle of their spans."""
    middle = (spans[0].start + spans[-1].stop) / 2
    gaps = [(b.start - a.stop) / (1 + abs(b.start - middle) / MARGIN) for a, b in pairwise(spans)]
    return _cut(rows, spans, 1 + int(np.argmax(gaps)))


def _cut(rows: slice, spans: list[slice], cut: int) -> list[Part]:
    """Cut the rows after so many of their spans; the later part comes first."""
    left, right = spans[cut - 1].stop, spans[cut].start
    return [
        (slice(max(right - MARGIN, left + (right - left) // 4), rows.stop), spans[cut:]),
        (slice(rows.start, right - min((right - left) // 4, GAP)), spans[:cut]),
    ]


def _after_first_liar(isolator: Isolator) -> list[Event]:
    """Accept the one sensor that explains how a span opens, if any does, and go on without it."""
    bank, rows = isolator.bank, isolator.rows
    if not (first := _opener(isolator)) or isolator.fits(first):
        return []
    if rows.stop - rows.start <= 2 * OVERLAP and (ended := _ended_alone(isolator, first)):
        return ended + _within(bank, slice(ended[-1].stop + _EDGE, rows.stop), isolator.given)
    later = _within(bank, rows, isolator.given | first.sensors)
    # The first liar's estimate must not rest on the later ones.
    liars = isolator.given.union(*(e.channels for e in later if e.cause in ("sensor", "unknown")))
    alone = _isolator(bank, rows, liars) if bank.sensors - liars > first.sensors else None
    return describe(alone or isolator, Explanation(first)) + later


def _ended_alone(isolator: Isolator, liar: Hypothesis) -> list[Event]:
    """Return the events of a first `liar` that are over before the other sensors misfit.

    A filter that rings carries them into the next fault, which one that starts anew does not.
    """
    bank, first, kept = isolator.bank, isolator.rows.start, isolator.kept(liar)

    def misfits(stop: int) -> bool:
        return bank.detector(slice(first, stop)).misfit(kept) > 1

    stops = range(first + isolator.span.start + 1, isolator.rows.stop)
    stop = stops.start + bisect(stops, False, key=misfits) - GAP
    opening = _isolator(bank, slice(first, stop), isolator.given) if stop > stops.start else None
    events = describe(opening, Explanation(liar)) if opening else []
    return list(takewhile(lambda e: e.is_settled and e.stop + _EDGE < stop, events))


def _opener(isolator: Isolator) -> Hypothesis | None:
    """Return the sensor that alone explains the shortest opening of a span that can tell."""
    rows = isolator.rows
    for length in _OPENINGS if isolator.has_lead_in else ():
        if (stop := rows.start + isolator.span.start + length) >= rows.stop:
            break
        if opening := _isolator(isolator.bank, slice(rows.start, stop), isolator.given):
            first = opening.explain(1)
            if first.best is None or not first.doubtful:
                return first.best if first.best and first.best.sensors else None
    return None
