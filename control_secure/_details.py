"""What a verdict knows of each sample, for its timeline, its plots and its report."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ._numerics.arrays import Mask, long_gaps
from ._records.record import Record
from ._stages.accept.merging import joined_trace
from ._stages.candidates.spans import GAP
from ._stages.events import Event, Finding, Trace

STATUSES = ("attack-free", "undecided", "attacked")


@dataclass(frozen=True)
class Details:
    """What plots and reports need besides the public fields, by position.

    `events` go with the incidents, in the record's units. `unjudged` are the sensors that
    are undecided throughout, `untested` the rows in which all are, and `notes` say
    how the verdict came about.
    """

    record: Record
    events: tuple[Event, ...]
    unjudged: frozenset[int]
    untested: Mask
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
        return joined_trace(events, sensor, slice(0, len(self.record.t))) if events else None

    def statuses(self) -> NDArray[np.int8]:
        """Return each sample's position in STATUSES, (T, p)."""
        codes = long_gaps(self.record.y, GAP).astype(np.int8)
        codes[:, sorted(self.unjudged)] = codes[self.untested] = 1
        for event in self.events:
            codes[event.start : event.stop, sorted(event.undecided)] = 1
        for event in self.events:
            for j, found in event.findings.items() if event.cause == "sensor" else ():
                codes[found.start : found.stop, j] = 2
        return codes
