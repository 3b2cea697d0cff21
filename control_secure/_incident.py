"""One incident: when it was, and whether a sensor, an input or the plant did it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ._numerics.arrays import Array
from ._records.record import Channels, listing
from ._stages.events import Event, Finding
from ._tables import ByLabel, printable

#: An error of no known kind is told by its mean, if that is this share of its RMS.
_MOSTLY_BIAS = 0.9


@dataclass(frozen=True, repr=False)
class Incident:
    """A span of a record that misfits, and its cause. Incidents may overlap.

    Attributes
    ----------
    start : float
        The time of the first sample that misfits.
    end : float or None
        The time of the first sample that fits again; None if none does.
    cause : str
        'sensor'; 'input', if an actuator did not do what the record says or its
        record is false; 'plant', for a disturbance, a change, or operation beyond
        what was learned; or 'unknown', if several causes would explain it.
    channels : tuple of str
        The lying sensors, the faulty inputs, or the sensors that show a plant or
        unknown incident, clearest first.
    undecided : tuple of str
        The sensors that cannot be vouched for while it lasts.
    kind, size : mapping
        By label, as in `Verdict`. For an input they describe what it really did,
        against its record.
    reason : str
        What contradicts the channels, or the rival causes.
    confidence : float
        The chance, from 0 to 1, that the incident is real. It is NaN in a behavior that was
        saved before incidents had one.
    """

    start: float
    end: float | None
    cause: str
    channels: tuple[str, ...]
    undecided: tuple[str, ...]
    kind: Mapping[str, str] = field(hash=False)
    size: Mapping[str, float] = field(hash=False)
    reason: str
    #: The start and the end as the record spells them.
    _when: tuple[str, str] = field(default=("", ""), compare=False)
    confidence: float = field(default=np.nan, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain JSON types, with both times also as the log had them."""
        return {
            "start": self.start,
            "end": self.end,
            "from": self._when[0],
            "until": self._when[1] or None,
            "cause": self.cause,
            "channels": list(self.channels),
            "undecided": list(self.undecided),
            "kind": dict(self.kind),
            "size": {label: x if np.isfinite(x) else None for label, x in self.size.items()},
            "reason": self.reason,
            "confidence": self.confidence if np.isfinite(self.confidence) else None,
        }

    @classmethod
    def _from_dict(cls, plain: Mapping[str, Any]) -> "Incident":
        """Undo `to_dict`."""
        sizes = ((str(k), np.nan if x is None else float(x)) for k, x in plain["size"].items())
        return cls(
            float(plain["start"]),
            None if plain["end"] is None else float(plain["end"]),
            str(plain["cause"]),
            tuple(map(str, plain["channels"])),
            tuple(map(str, plain["undecided"])),
            ByLabel(
                (str(label), str(plain["kind"][label]))
                for label in plain["channels"]
                if plain["kind"]
            ),
            ByLabel(sizes),
            str(plain["reason"]),
            (str(plain["from"]), str(plain["until"] or "")),
            np.nan if plain.get("confidence") is None else float(plain["confidence"]),
        )

    def _span(self) -> str:
        start, end = self._when
        return f"{start} to {end}" if end else f"from {start}"

    def _percent(self) -> str:
        return f"{min(self.confidence, 0.99):.0%}"

    def _what(self) -> str:
        def fault(label: str) -> str:
            size = self.size[label]
            return f"{label} ({self.kind[label]}{f' {size:.3g}' if np.isfinite(size) else ''})"

        if self.kind:
            return f"{self.cause} {listing([fault(label) for label in self.channels], 4)}"
        return self.cause + f", seen in {listing(self.channels, 4)}" * bool(self.channels)

    def __str__(self) -> str:
        return printable(f"{self._span()}: {self._what()}. {self.reason}")

    __repr__ = __str__


def incident_of(
    event: Event, channels: Channels, times: tuple[float, float | None], when: tuple[str, str]
) -> Incident:
    """Label an event whose sizes are in the record's units."""
    labels = channels.inputs if event.cause == "input" else channels.sensors
    found: list[tuple[str, Finding]] = [
        (labels[j], event.findings[j]) for j in event.channels if j in event.findings
    ]
    return Incident(
        *times,
        event.cause,
        tuple(labels[j] for j in event.channels),
        tuple(channels.sensors[j] for j in sorted(event.undecided)),
        ByLabel((label, each.kind) for label, each in found),
        ByLabel((label, float(each.size)) for label, each in found),
        reason_of(event, channels),
        when,
        event.confidence,
    )


def sentence_of(incident: Incident, event: Event, y: Array) -> str:
    """Say in a few words what happened, given the record's readings."""
    labels = incident.channels
    if incident.cause == "input":
        return f"the input {incident._what().removeprefix('input ')} did not act as logged"
    if incident.cause != "sensor":
        if event.basis in ("weak", "barred", "trusted", "computed"):
            return f"{listing(labels, 4)} may have read wrong"
        if event.basis == "stall":
            return "the log repeated one row"
        lead = (
            "the plant acted unusually"
            if incident.cause == "plant"
            else "a misfit of unknown cause"
        )
        return lead + f", seen in {listing(labels, 4)}" * bool(labels)
    if "swapped" in incident.kind.values():
        return f"{' and '.join(labels)} were swapped"
    deeds = []
    for label, j in zip(labels, event.channels, strict=True):
        found, about = event.findings[j], ""
        if found.kind == "other" and j in event.traces:
            estimate = event.traces[j].estimate[max(found.start - event.origin, 0) :]
            errors = np.nan_to_num(
                y[found.start : found.stop, j][: len(estimate)]
                - estimate[: found.stop - found.start]
            )
            if abs(mean := float(errors.mean())) > _MOSTLY_BIAS * found.size:
                found, about = replace(found, kind="bias", size=mean), "about "
        deeds.append(f"{label} {_deed(label, found, about)}")
    return listing(deeds, 4)


def _deed(label: str, found: Finding, about: str) -> str:
    unit = re.search(r"[\[(]([^\d\[(][^\[(]*)[\])]$", label)
    size = f"{float(f'{abs(found.size):.3g}'):g}" + (f" {unit[1]}" if unit else "")
    high, lag = found.size > 0, found.delay or 0
    if not np.isfinite(found.size) and found.kind not in ("freeze", "replay", "delay"):
        return "read wrong"
    deed = {
        "bias": f"read {about}{size} too {'high' if high else 'low'}",
        "ramp": f"drifted until it read {size} too {'high' if high else 'low'}",
        "gain": f"had a gain of {found.size:.3g}",
        "noise": f"had added noise of {size} RMS",
        "delay": f"was {abs(lag)} sample(s) {'late' if lag > 0 else 'early'}",
        "freeze": "was frozen",
        "replay": "repeated readings of another time",
        "spike": f"spiked {'up' if high else 'down'} by {size}",
        "range": f"read up to {size} {'above' if high else 'below'} its range",
    }.get(found.kind, f"was off by {size} RMS")
    return deed + f", as after {found.note}" * bool(found.note and not lag)


def reason_of(event: Event, channels: Channels) -> str:
    """Say in one sentence what an event's conclusion rests on."""

    def named(labels: tuple[str, ...], chosen: Iterable[int]) -> str:
        return listing([labels[j] for j in sorted(chosen)])

    rivals, it = event.rivals, "it" if len(event.channels) == 1 else "them"
    if event.basis == "ambiguous" and not (rivals.inputs or rivals.plant):
        return (
            "Several sets of liars explain the record, and they differ in "
            f"{named(channels.sensors, rivals.sensors)}."
        )
    if event.basis == "ambiguous":
        causes = [f"a lie of {named(channels.sensors, rivals.sensors)}"] * bool(rivals.sensors)
        causes += [f"a fault of the input {channels.inputs[i]}" for i in sorted(rivals.inputs)]
        causes += ["a plant that was disturbed or has changed"] * rivals.plant
        return f"It is explained as well by {' as by '.join(causes)}."
    if event.basis == "undone":
        return f"The record fits once {event.findings[event.channels[0]].note} is allowed for."
    doubted = named(channels.sensors, event.undecided)
    departs = "depart" if len(event.undecided) > 1 else "departs"
    return {
        "others": "The sensors agree with each other once this input is taken as unknown."
        if event.cause == "input"
        else f"The other channels contradict {it}, and fit without {it}.",
        "own past": (
            f"Nothing but its own past speaks against {it}: the other channels say too little."
        ),
        "kind": "Such a fault accounts for the readings, and no other cause does as well.",
        "input alone": f"The input contradicts {it}.",
        "direction": (
            "The plant was disturbed or has changed; the sensors agree once that is allowed for."
        ),
        "beyond": (
            "The plant was driven beyond what was learned; learn from a record that covers this "
            "operation."
        ),
        "weak": f"{doubted} {departs} from the other channels, but not surely enough for blame.",
        "barred": f"The other channels contradict {doubted}, but max_attacked allows no more.",
        "computed": f"{doubted} is computed from readings that are false or in doubt.",
        "trusted": f"The other channels contradict {named(channels.sensors, rivals.sensors)}, "
        "which is trusted: either that trust is misplaced, or the plant has changed.",
        "copy": "Its readings repeat earlier ones exactly, which a live sensor's do not.",
        "stall": "Every channel repeats one row exactly: the logger has stalled, or the plant is "
        "switched off.",
        "pending": "The monitor has not found its cause.",
        "unexcited": "The clean record never showed what "
        f"{named(channels.inputs, rivals.inputs) or 'the input'} did here; learn from a "
        "record in which "
        "it is stepped up and down, or driven by a random signal.",
        "range": "It reads past the limits of its range.",
        "error code": "It reads far outside its range, as an error code does.",
        "budget": (
            "The search ran out of its budget before it could settle "
            f"{named(channels.sensors, rivals.sensors)}."
        ),
        "unexplained": (
            "No explanation by sensors or inputs fits: the plant was disturbed or has changed, "
            "or too many sensors lie."
        ),
    }[event.basis]
