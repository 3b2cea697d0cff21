"""The events of a whole record: find the spans that misfit, then isolate within each.

One cause for several spans is the smallest explanation, so that is tried first. Failing it,
the rows are cut at a quiet gap. Each part gets its own initial state, so a bad span leaves
no mark on what follows it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .description import basis_of, describe, shifted, unexplained
from .diagnosis import Finding, diagnose
from .hypotheses import HEALTHY, Bank, Event, Hypothesis
from .isolation import Explanation, Isolator
from .numerics import OVERLAP, long_gaps, stretches
from .pacing import spent
from .progress import progress
from .reconstruction import traces_of
from .search import Subset
from .spans import GAP

#: Samples before and after a span that are judged with it, if the record has them to spare.
_MARGIN = 256
#: A gap in a sensor of more samples than this is judged without the sensor, not filled.
_LONGEST_FILL = 512
#: A cause that runs into another misfit is believed by itself if it is of such a kind, which
#: a plant event's gradual start is not.
_ABRUPT = ("bias", "noise", "freeze", "delay")
#: The work that isolation may take, in microseconds of a core: so much, and so much more for
#: each reading. Spans that are left when it runs out are undecided.
_WORK, _WORK_FOR_EACH = 5e7, 50.0

Known = Sequence[tuple[int, Finding]]
#: The first cause of a span is sought in so many samples, and has to explain as many alone.
_OPENING = GAP // 2


def find_events(bank: Bank, known: Known = ()) -> list[Event]:
    """Return the events of a record, by start. `known` are sensors that gave themselves away."""
    samples = len(bank.y)
    useless = [(j, slice(found.start, found.stop)) for j, found in known]
    for j in np.flatnonzero(np.isnan(bank.y).sum(axis=0) > _LONGEST_FILL).tolist():
        useless += [(j, gap) for gap in stretches(long_gaps(bank.y[:, j], _LONGEST_FILL))]
    edges = sorted({0, samples, *(edge for _, span in useless for edge in (span.start, span.stop))})
    events, deadline = [], spent() + _WORK + _WORK_FOR_EACH * bank.y.size
    for start, stop in progress(list(pairwise(edges)), "finding incidents"):
        # Leaving a sensor out for longer does no harm, and gives a short piece its lead-in.
        margin = GAP * any(span.start < stop and start < span.stop for _, span in useless)
        rows = slice(max(start - margin, 0), min(stop + margin, samples))
        given = frozenset(
            j for j, span in useless if span.start < rows.stop and rows.start < span.stop
        )
        events += _within(bank, rows, given, deadline)
    events += [_self_evident(bank, j, found, known) for j, found in known]
    return _merged(_absorbed(events) if bank.irregular else events)


def _within(bank: Bank, rows: slice, given: Subset, deadline: float) -> list[Event]:
    """Return the events in some rows."""
    pool = bank.sensors - given
    if not pool or rows.stop - rows.start < 2:
        return []
    spans = [
        slice(rows.start + span.start, rows.start + span.stop) for span in bank.spans(rows, pool)
    ]
    pending, events = [(rows, spans)] * bool(spans), []
    for _ in progress(iter(lambda: bool(pending), False), "isolating causes"):
        rows, spans = pending.pop()
        rows = slice(max(rows.start, spans[0].start - OVERLAP), rows.stop)
        if spent() > deadline:
            own = [slice(span.start - rows.start, span.stop - rows.start) for span in spans]
            rivals = Hypothesis(pool - bank.trusted)
            events += [
                replace(event, cause="unknown", basis="budget", rivals=rivals)
                for event in unexplained(Isolator(bank, rows, own, given))
            ]
            continue
        if len(spans) == 1:
            events += _one_span(bank, rows, given, deadline)
            continue
        if spans[-1].stop - spans[0].start <= 2 * OVERLAP and (
            isolator := _isolator(bank, rows, given)
        ):
            explanation = isolator.explain(1) if not bank.exact else isolator.explain()
            if explanation.best is not None:
                events += describe(isolator, explanation)
                continue
        middle = (spans[0].start + spans[-1].stop) / 2
        cut = 1 + int(
            np.argmax(
                [
                    (b.start - a.stop) / (1 + abs(b.start - middle) / _MARGIN)
                    for a, b in pairwise(spans)
                ]
            )
        )
        left, right = spans[cut - 1].stop, spans[cut].start
        pending.append(
            (slice(max(right - _MARGIN, left + (right - left) // 4), rows.stop), spans[cut:])
        )
        pending.append((slice(rows.start, right - min((right - left) // 4, GAP)), spans[:cut]))
    return events


def _isolator(bank: Bank, rows: slice, given: Subset) -> Isolator | None:
    """Return the isolator of some rows, or None if they fit."""
    spans = bank.spans(rows, bank.sensors - given)
    return Isolator(bank, rows, spans, given) if spans else None


def _one_span(bank: Bank, rows: slice, given: Subset, deadline: float) -> list[Event]:
    """Explain rows with one span, whose causes may act together or follow each other."""
    isolator = _isolator(bank, rows, given)
    if isolator is None:
        return []
    together = describe(isolator, isolator.explain())
    if _is_settled(together) or isolator.span.stop - isolator.span.start < 2 * _OPENING:
        return together
    opening = _isolator(bank, slice(rows.start, rows.start + isolator.span.start + _OPENING), given)
    first = opening.explain(1) if opening else Explanation(None)
    if first.best is None or first.doubtful or first.best.plant:
        return together
    later = isolator.detector(first.best).spans(isolator.kept(first.best))
    if not later or later[0].start < isolator.span.start + _OPENING:
        return together
    cut = rows.start + later[0].start
    before = describe(
        Isolator(bank, slice(rows.start, cut), [slice(isolator.span.start, later[0].start)], given),
        first,
    )
    if not _is_settled(before):
        return together
    after = _within(bank, slice(cut, rows.stop), given, deadline)
    abrupt = all(found.kind in _ABRUPT for event in before for found in event.findings.values())
    if _is_settled(after):
        return before + after
    if not abrupt or not first.best.sensors or bank.max_attacked is not None or bank.trusted:
        return together
    # The sensor may go on lying through other incidents, which are then judged without it.
    others = _within(
        bank, slice(max(cut - _MARGIN, rows.start), rows.stop), given | first.best.sensors, deadline
    )
    if (
        sum(e.stop - e.start for e in others)
        < sum(e.stop - e.start for e in after if not e.is_settled) / 2
    ):
        return describe(isolator, first) + others
    return before + after


def _is_settled(events: list[Event]) -> bool:
    return all(event.is_settled for event in events)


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
        "sensor",
        found.start,
        found.stop,
        (sensor,),
        basis,
        frozenset(),
        {sensor: found},
        HEALTHY,
        traces,
    )
    return shifted(event, rows.start)


def _absorbed(events: list[Event]) -> list[Event]:
    """Withdraw blame that rests on a sensor's own past, if it begins in a plant event.

    That past shows nothing of how an irregular plant makes the sensor read when it is upset.
    Nor is a misfit blamed that has no fault's shape and starts when the plant event does.
    """
    upsets = [event for event in events if event.cause in ("plant", "unknown")]

    def judged(event: Event) -> Event:
        copied = any(found.delay for found in event.findings.values())
        shapeless = all(found.kind == "other" for found in event.findings.values())
        during = any(upset.start - GAP <= event.start <= upset.stop + GAP for upset in upsets)
        together = any(abs(upset.start - event.start) < GAP for upset in upsets)
        weak = (event.basis == "own past" and during) or (shapeless and together)
        if event.cause != "sensor" or copied or not weak:
            return event
        sensors = frozenset(event.channels)
        return replace(
            event,
            cause="unknown",
            basis="ambiguous",
            undecided=sensors,
            findings={},
            rivals=Hypothesis(sensors, plant=True),
        )

    return [judged(event) for event in events]


def _merged(events: list[Event]) -> list[Event]:
    """Sort events, and join those of one cause that the cutting of the record has parted."""
    merged: list[Event] = []
    latest: dict[object, int] = {}
    for event in sorted(events, key=lambda event: (event.start, event.stop)):
        key = event.cause, event.channels if event.findings else event.rivals
        if key in latest and event.start - (earlier := merged[latest[key]]).stop < (
            GAP if not event.findings else 2
        ):
            main = max(earlier, event, key=lambda each: each.stop - each.start)
            stop = max(earlier.stop, event.stop)
            findings = {
                j: replace(f, start=earlier.start, stop=stop) for j, f in main.findings.items()
            }
            undecided = earlier.undecided | event.undecided
            merged[latest[key]] = replace(
                main, start=earlier.start, stop=stop, undecided=undecided, findings=findings
            )
        else:
            latest[key] = len(merged)
            merged.append(event)
    return merged
