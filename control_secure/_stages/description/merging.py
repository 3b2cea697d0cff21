"""Events of one cause that the cutting of a record has parted, joined again."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..events import Event, Trace
from ..score.exact.spans import GAP


def merged(events: Iterable[Event]) -> list[Event]:
    """Sort events, and join those of one cause that touch."""
    found: list[Event] = []
    latest: dict[object, int] = {}
    for event in sorted(events, key=lambda event: (event.start, event.stop)):
        key = event.cause, event.channels if event.findings else event.rivals
        if key in latest and event.start - found[latest[key]].stop < (2 if event.findings else GAP):
            found[latest[key]] = _joined(found[latest[key]], event)
        else:
            latest[key] = len(found)
            found.append(event)
    return found


def joined_trace(events: list[Event], channel: int, rows: slice) -> Trace:
    """Return what some events know of a channel in `rows`; each knows its own span best."""
    estimate, evidence = np.full((2, rows.stop - rows.start), np.nan)
    for inside in (False, True):
        for event in (each for each in events if channel in each.traces):
            own = event.traces[channel]
            first, last = event.origin, event.origin + len(own.estimate)
            if inside:
                first, last = max(event.start, first), min(event.stop, last)
            source = slice(first - event.origin, last - event.origin)
            estimate[first - rows.start : last - rows.start] = own.estimate[source]
            if own.evidence is not None:
                evidence[first - rows.start : last - rows.start] = own.evidence[source]
    return Trace(estimate, None if np.isnan(evidence).all() else evidence)


def _joined(earlier: Event, later: Event) -> Event:
    both = sorted([earlier, later], key=lambda each: each.stop - each.start)
    main, start, stop = both[1], earlier.start, max(earlier.stop, later.stop)
    ends = [each.origin + len(own.estimate) for each in both for own in each.traces.values()]
    rows = slice(min(earlier.origin, later.origin), max([stop, *ends]))
    return replace(
        main,
        start=start,
        stop=stop,
        undecided=earlier.undecided | later.undecided,
        findings={j: replace(f, start=start, stop=stop) for j, f in main.findings.items()},
        traces={j: joined_trace(both, j, rows) for j in main.traces},
        origin=rows.start,
        confidence=max(earlier.confidence, later.confidence),
    )
