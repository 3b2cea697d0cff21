"""The incidents of a monitor: opened by its alarms, named by its reviews, closed as they end."""

from collections import Counter, deque
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import Array
from ..._stages.candidates.spans import GAP
from ..._stages.events import Event, Finding, in_units, shifted
from ..._stages.evidence.diagnosis import SPIKE
from ..learning.scaling import Scaling
from .gate import GatedSample
from .state import (
    ALARM,
    ALLOWING,
    ATTACKED,
    FIRST,
    HELD,
    HOLD,
    LAST,
    LASTING,
    QUIET,
    SEEN,
    SUBTLE,
    MonitorState,
)

#: The most incidents that a monitor keeps.
_MOST_INCIDENTS = 1000


@dataclass(eq=False)
class Entry:
    """An event in the record's units. While it is `going`, its stop is the latest misfit."""

    event: Event
    going: bool = True
    reviewed: bool = False
    withdrawn: bool = False


class IncidentLog:
    """The latest incidents, oldest first."""

    def __init__(self, scaling: Scaling) -> None:
        self._units = scaling.units
        self.entries: deque[Entry] = deque(maxlen=_MOST_INCIDENTS)
        self.open: list[Entry] = []
        #: The latest entries that were opened, closed or withdrawn, each with those it replaces.
        self.changes: deque[tuple[Entry, list[Entry]]] = deque(maxlen=_MOST_INCIDENTS)
        #: How many incidents of each cause there have been.
        self.causes = Counter[str]()

    def note(self, memory: MonitorState, sample: GatedSample, status: Array) -> None:
        """Take in a sample that `memory` has just taken, with each sensor's `status` at it."""
        counters, now = memory.counters, int(memory.counters[SEEN])
        lying = (status == ATTACKED) & (memory.quiet == 0)
        doubted = np.flatnonzero((status > 0) & (status < ATTACKED))
        alarmed = (
            sample.misfits
            or memory.alarmed.max() >= counters[ALARM] > 0
            or bool(np.any(status == HELD))
        )
        for entry in list(self.open):
            event = entry.event
            if event.cause == "sensor":
                own = list(event.channels)
                subtle = (memory.blame[own] == SUBTLE) & (status[own] == ATTACKED)
                active, out = (
                    bool(np.any(lying[own] | subtle)),
                    np.any(memory.status[own] == ATTACKED),
                )
                over = not out or now - event.stop >= GAP
            elif counters[ALLOWING] == LASTING and entry.reviewed:
                active, over = not counters[QUIET], False
            else:
                active = (
                    len(doubted) > 0
                    and alarmed
                    and (
                        sample.misfits
                        or memory.alarmed.max() >= HOLD
                        or bool(np.any(status == HELD))
                    )
                )
                over = not len(doubted) and not counters[ALARM]
            if active:
                entry.event = replace(event, stop=now)
            elif over:
                self._close(entry)
        named = {
            j for entry in self.open if entry.event.cause == "sensor" for j in entry.event.channels
        }
        for j in set(np.flatnonzero(lying).tolist()) - named:
            size = float(sample.readings[j] - sample.outputs[j])
            self._add(
                Event(
                    "sensor",
                    now - 1,
                    now,
                    (j,),
                    "others",
                    findings={j: Finding("other", now - 1, now, size)},
                )
            )
        if len(doubted) and alarmed and all(entry.event.cause == "sensor" for entry in self.open):
            shown = tuple(doubted[np.argsort(-np.abs(sample.scores[doubted]))][:4].tolist())
            self._add(
                Event(
                    "unknown",
                    now - 1,
                    now,
                    shown,
                    "pending",
                    frozenset(doubted.tolist()),
                    confidence=0.5,
                )
            )

    def review(self, memory: MonitorState, events: list[Event]) -> None:
        """Put the events of a review in place of what was known of its samples."""
        first, last = int(memory.counters[FIRST]), int(memory.counters[LAST])
        recent = [
            entry
            for entry in list(self.entries)[-GAP:]
            if entry.event.stop >= first and entry.event.start < last
        ]
        replaced = set()
        for scaled in events:
            event = replace(shifted(in_units(scaled, *self._units), first), traces={}, allowed=None)
            going = event.stop >= last - 1
            same = [
                e
                for e in recent
                if e.event.start < event.stop + GAP
                and event.start < e.event.stop + GAP
                and _is_same(e, event)
            ]
            if known := next((e for e in same if e.reviewed and e.event.start < first + GAP), None):
                # Its onset has left the window, so this review knows less of it than an earlier
                # one.
                event = (
                    known.event
                    if going or known.event.cause == event.cause
                    else replace(event, start=known.event.start)
                )
                event = event if going else replace(event, stop=first + scaled.stop)
            stop = max([event.stop, *(e.event.stop for e in same if going)])
            entry = self._add(replace(event, stop=stop), same)
            if not going or (
                same
                and not any(e.going for e in same)
                and stop < memory.counters[SEEN] - 1
                and event.cause != "sensor"
                and memory.counters[ALLOWING] < LASTING
            ):
                self._close(entry)
            replaced.update(same)
        cleared = [
            e
            for e in recent
            if not e.reviewed
            and e.going
            and e.event.cause == "sensor"
            and not np.any(memory.status[list(e.event.channels)] == ATTACKED)
        ]
        for entry in set(cleared) - replaced:
            entry.withdrawn = True
            self.changes.append((entry, []))
        for entry in replaced.union(cleared):
            self.causes[entry.event.cause] -= 1
            self.entries.remove(entry)
            self.open = [other for other in self.open if other is not entry]

    def _add(self, event: Event, replaced: list[Entry] | None = None) -> Entry:
        entry = Entry(event, True, replaced is not None)
        self.changes.append((entry, replaced or []))
        self.causes[event.cause] += 1
        self.entries.append(entry)
        self.open.append(entry)
        return entry

    def _close(self, entry: Entry) -> None:
        entry.going, event = False, entry.event
        self.open.remove(entry)
        if not any(changed is entry for changed, _ in list(self.changes)[-GAP:]):
            self.changes.append((entry, []))
        if event.stop - event.start <= 3 and not entry.reviewed:
            entry.event = replace(
                event, findings={j: replace(f, kind=SPIKE) for j, f in event.findings.items()}
            )


def _is_same(entry: Entry, event: Event) -> bool:
    """Tell whether a reviewed event is a better account of an entry."""
    old = entry.event
    if old.cause == "sensor":
        return event.cause == "sensor" and bool(set(old.channels) & set(event.channels))
    return event.cause != "sensor" or (
        old.cause == "unknown" and (not entry.reviewed or bool(old.undecided & set(event.channels)))
    )
