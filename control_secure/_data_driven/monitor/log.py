"""The incidents of a monitor, which open, change and close as its causes come and go."""

from collections import Counter, deque
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import Array, rms, subset_of
from ..._stages.description.diagnosis import as_actuator, diagnose_near, whitening_taps
from ..._stages.events import SHOWN, Event, Finding, Hypothesis, in_units
from ..._stages.score.limits import range_events
from .judge import Judge
from .state import ATTACKED, BASES, PLANT, UNKNOWN, WINDOW, Memory

#: The most incidents that a monitor keeps.
_MOST_INCIDENTS = 1000
#: A fault's kind is sought when it has been known for so many samples, and when it ends.
_AGES = 12, 48, 160


@dataclass(frozen=True)
class Entry:
    """An incident with its `number`, in the record's units. One that is `going` has no stop yet.

    It was opened at sample `known`.
    """

    number: int
    event: Event
    known: int
    going: bool = True


class IncidentLog:
    """The latest incidents that are over, and those that are `open`, by their causes."""

    def __init__(self) -> None:
        self.closed: deque[Entry] = deque(maxlen=_MOST_INCIDENTS)
        self.open: dict[int, Entry] = {}
        #: How many incidents have been opened, and how many of each cause were no mistake.
        self.count, self.causes = 0, Counter[str]()

    def entries(self) -> list[Entry]:
        both = sorted([*self.closed, *self.open.values()], key=lambda entry: entry.event.start)
        return both[-_MOST_INCIDENTS:]

    def note(self, judge: Judge, memory: Memory) -> list[tuple[str, Entry]]:
        """Follow the causes in `memory`; return each change, and the word for it."""
        causes, changes, mistakes = memory.causes, [], []
        for cause in [cause for cause in self.open if not causes.going[cause]]:
            entry = replace(self.open.pop(cause), going=False)
            if causes.stop[cause] > causes.start[cause]:
                entry = replace(entry, event=_event(judge, memory, cause, entry.event))
                self.closed.append(entry)
                changes.append(("end", entry))
            else:
                self.causes[entry.event.cause] -= 1
                mistakes.append(entry)
        for cause in np.flatnonzero(causes.going).tolist():
            if (old := self.open.get(cause)) is None:
                # A cause that takes the place of a mistaken one is the same incident.
                word, number = (
                    ("update", mistakes.pop().number) if mistakes else ("start", self.count + 1)
                )
                self.count = max(self.count, number)
                entry = Entry(number, _event(judge, memory, cause, None), memory.seen)
                self.causes[entry.event.cause] += 1
            elif memory.seen - old.known in _AGES or not (memory.seen - old.known) % WINDOW:
                entry = replace(old, event=_event(judge, memory, cause, old.event))
                self.causes.update({old.event.cause: -1})
                self.causes[entry.event.cause] += 1
                word = "update" * (_gist(entry.event) != _gist(old.event))
            else:
                continue
            self.open[cause] = entry
            changes += [(word, entry)] * bool(word)
        return [("withdrawn", entry) for entry in mistakes] + changes


def _gist(event: Event) -> tuple[str, ...]:
    return event.cause, *(found.kind for found in event.findings.values())


def _event(judge: Judge, memory: Memory, cause: int, old: Event | None) -> Event:
    """Describe a cause, and seek its kind unless it is too new to have an `old` description."""
    causes, inputs = memory.causes, judge.inputs
    start, stop = int(causes.start[cause]), int(causes.stop[cause])
    confidence, errors = float(causes.confidence[cause]), memory.recent(memory.errors)
    first = memory.seen - len(errors)
    span = slice(max(start - first, 0), max(stop - first, 1))
    if cause < inputs + judge.sensors:
        if old and start < first:
            # Its onset has left the window, so less is known of it now than before.
            return replace(old, stop=stop, confidence=confidence)
        word, j = (
            ("input", int(judge.scaling.used[cause]))
            if cause < inputs
            else ("sensor", cause - inputs)
        )
        y, u = np.hsplit(memory.recent(memory.rows), [judge.sensors])
        recorded = (judge.scaling.all_inputs(u) if cause < inputs else judge.scaling.readings(y))[
            :, j
        ]
        found = _finding(
            recorded, errors[:, cause].clip(-1e12, 1e12), span, cause < inputs, bool(old)
        )
        basis = "others"
        if cause >= inputs and (past := range_events(y[span, [j]], judge.bounds[:, [j]])):
            basis, found = "range", past[0].findings[0].scaled(1 / judge.scaling.y_spread[j])
        event = Event(word, start, stop, (j,), basis, findings={j: found}, confidence=confidence)
        return in_units(event, *judge.scaling.units)
    doubted = subset_of((memory.status > 0) & (memory.status < ATTACKED))
    if old and not causes.going[cause]:
        return replace(old, stop=stop, confidence=confidence)
    basis, rivals = BASES[causes.basis[cause]], causes.rivals
    sensors, others = subset_of(rivals[inputs:PLANT]), judge.scaling.used[rivals[:inputs]].tolist()
    # The fitted score comes after a sample's statuses, so these may not show its doubt yet.
    doubted = (sensors or doubted) if basis == "weak" else doubted
    sizes = rms(errors[span, inputs:].clip(-1e12, 1e12)) / judge.noise
    shown = [j for j in np.argsort(-sizes).tolist() if j in doubted or not doubted]
    plant = cause == len(rivals) + PLANT or basis in ("unexplained", "beyond")
    return Event(
        "plant" if plant else "unknown",
        start,
        stop,
        tuple(shown[:SHOWN]),
        "direction" if plant and basis == "pending" else basis,
        doubted.union(old.undecided if old else ()),
        rivals=Hypothesis(sensors, frozenset(others), bool(rivals[PLANT] or rivals[UNKNOWN])),
        confidence=confidence,
    )


def _finding(recorded: Array, error: Array, span: slice, is_input: bool, closely: bool) -> Finding:
    """Return the kind and the size of a channel's scaled `error` over a span."""
    if not closely:
        return Finding("other", span.start, span.stop, float(rms(error[span])))
    recorded, before = recorded.clip(-1e12, 1e12), error[: span.start]
    taps = whitening_taps(before if len(before) > 1 else np.diff(error))
    if is_input:
        return as_actuator(diagnose_near(recorded + error, recorded, taps, span), error)
    return diagnose_near(recorded, np.nan_to_num(recorded - error), taps, span)
