"""What a verdict knows of each sample, for its timeline, its plots and its report."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ._core.diagnosis import Finding
from ._core.hypotheses import Event
from ._core.numerics import long_gaps
from ._core.reconstruction import Trace
from ._core.spans import GAP
from ._records.record import Record

STATUSES = ("attack-free", "undecided", "attacked")


@dataclass(frozen=True)
class Details:
    """What plots and reports need besides the public fields, by position.

    `events` go with the incidents, in the record's units. `unjudged` are the sensors that
    are undecided throughout, and `notes` say how the verdict came about.
    """

    record: Record
    events: tuple[Event, ...]
    unjudged: frozenset[int]
    notes: tuple[str, ...] = ()

    @cached_property
    def findings(self) -> dict[int, Finding]:
        """Each attacked sensor's longest fault, stretched from its first onset to its last end."""
        found: dict[int, list[Finding]] = {}
        for event in self.events:
            for j, finding in event.findings.items() if event.cause == "sensor" else ():
                found.setdefault(j, []).append(finding)
        return {
            j: replace(
                max(own, key=lambda f: f.stop - f.start),
                start=min(f.start for f in own),
                stop=max(f.stop for f in own),
            )
            for j, own in sorted(found.items())
        }

    def trace(self, sensor: int) -> Trace | None:
        """Return what is known of a sensor's estimate and evidence, over the whole record."""
        events = [e for e in self.events if e.cause != "input" and sensor in e.traces]
        if not events:
            return None
        estimate, evidence = np.full((2, len(self.record.t)), np.nan)
        for inside in (False, True):
            for event in events:
                own = event.traces[sensor]
                first, last = event.origin, event.origin + len(own.estimate)
                first, last = (
                    (max(event.start, first), min(event.stop, last)) if inside else (first, last)
                )
                estimate[first:last] = own.estimate[first - event.origin : last - event.origin]
                if own.evidence is not None:
                    evidence[first:last] = own.evidence[first - event.origin : last - event.origin]
        return Trace(estimate, None if np.isnan(evidence).all() else evidence)

    def statuses(self) -> NDArray[np.int8]:
        """Return each sample's position in STATUSES, (T, p)."""
        codes = long_gaps(self.record.y, GAP).astype(np.int8)
        codes[:, sorted(self.unjudged)] = 1
        for event in self.events:
            codes[event.start : event.stop, sorted(event.undecided)] = 1
        for event in self.events:
            for j, found in event.findings.items() if event.cause == "sensor" else ():
                codes[found.start : found.stop, j] = 2
        return codes
