"""What the stages find, with channels by position and times in samples."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from .._numerics.arrays import Array, Subset

#: The most sensors named as showing a plant event.
SHOWN = 4


@dataclass(frozen=True)
class Finding:
    """An attack on the samples from `start` up to `stop`; a `note` names an everyday one."""

    kind: str
    start: int
    stop: int
    size: float
    delay: int | None = None
    note: str = ""

    def scaled(self, unit: float) -> "Finding":
        """Return the finding in units where one of the present units is `unit`."""
        return self if self.kind == "gain" else replace(self, size=self.size * unit)


@dataclass(frozen=True)
class Trace:
    """What a suspect sensor should have read, and the evidence against it, by sample."""

    estimate: Array
    evidence: Array | None = None


@dataclass(frozen=True)
class Hypothesis:
    """A set of causes: lying sensors, faulty inputs, and a plant event or none."""

    sensors: Subset = frozenset()
    inputs: Subset = frozenset()
    plant: bool = False

    def __len__(self) -> int:
        return len(self.sensors) + len(self.inputs) + self.plant

    def __or__(self, other: "Hypothesis") -> "Hypothesis":
        return Hypothesis(
            self.sensors | other.sensors, self.inputs | other.inputs, self.plant or other.plant
        )

    def __sub__(self, other: "Hypothesis") -> "Hypothesis":
        return Hypothesis(
            self.sensors - other.sensors, self.inputs - other.inputs, self.plant and not other.plant
        )

    def __iter__(self) -> Iterator["Hypothesis"]:
        """Yield each cause as a hypothesis of its own."""
        yield from (Hypothesis(sensors=frozenset([j])) for j in sorted(self.sensors))
        yield from (Hypothesis(inputs=frozenset([i])) for i in sorted(self.inputs))
        yield from [PLANT] * self.plant


HEALTHY, PLANT = Hypothesis(), Hypothesis(plant=True)


@dataclass(frozen=True)
class Event:
    """An incident on the samples from `start` up to `stop`, with channels by position.

    `cause` and `confidence` are as in `Incident`. `rivals` are the causes among which an unknown
    one lies. `basis` says what the conclusion rests on; `reason_of` has a sentence for each.
    `traces` start at sample `origin`; an input's estimate is what it did.
    """

    cause: str
    start: int
    stop: int
    channels: tuple[int, ...]
    basis: str
    undecided: Subset = frozenset()
    findings: Mapping[int, Finding] = field(default_factory=dict)
    rivals: Hypothesis = HEALTHY
    traces: Mapping[int, Trace] = field(default_factory=dict)
    origin: int = 0
    #: The unknown inputs under which it fits, (n + p, k).
    allowed: Array | None = None
    confidence: float = 1.0

    @property
    def is_settled(self) -> bool:
        """Whether one cause explains it, and has no rival."""
        return self.basis in ("others", "own past", "copy", "kind", "direction", "undone", "range")


def shifted(event: Event, samples: int) -> Event:
    """Return an event so many samples later."""
    findings = {
        j: replace(f, start=f.start + samples, stop=f.stop + samples)
        for j, f in event.findings.items()
    }
    return replace(
        event,
        start=event.start + samples,
        stop=event.stop + samples,
        findings=findings,
        origin=event.origin + samples,
    )


def in_units(event: Event, sensors: tuple[Array, Array], inputs: tuple[Array, Array]) -> Event:
    """Return an event in the record's units, given the level and the spread of each channel."""
    level, spread = inputs if event.cause == "input" else sensors
    return replace(
        event,
        findings={j: found.scaled(float(spread[j])) for j, found in event.findings.items()},
        traces={
            j: Trace(t.estimate * spread[j] + level[j], t.evidence) for j, t in event.traces.items()
        },
    )
