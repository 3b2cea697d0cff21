"""The answer to "which sensors can I trust?"."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ._details import STATUSES, Details
from ._incident import Incident, incident_of, reason_of, sentence_of
from ._numerics.arrays import HUGE, Array, Mask, Subset, run_lengths, subset_of
from ._records.record import Channels, Record, Response, listing
from ._stages.events import Event, Finding, Trace
from ._stages.score.exact.spans import GAP
from ._tables import ByLabel, html_table, paragraphs, printable, text_table

#: A sensor with long gaps over this share of a record is not vouched for.
_LACKING = 0.25
#: The most reasons of one sort that a verdict repeats.
_MOST_REASONS = 3
#: The most incidents that a printed verdict lists, and that the command line does.
_MOST_LINES, _MOST_BRIEF = 20, 50
#: The most incidents of one sensor that have a row in a printed table.
_MOST_ROWS = 3


@dataclass(frozen=True, repr=False)
class Verdict:
    """Which sensors are attacked, attack-free, undecided or unchecked.

    A sensor is attacked if some incident names it, and otherwise undecided if some
    incident leaves it so. Of the rest, it is attack-free only if a test with power
    ran on it. A verdict is immutable; `identify_attacks` and its relatives make one.

    Attributes
    ----------
    sensors : tuple of str
        All labels, in sensor order.
    attacked : tuple of str
        The sensors that some incident names.
    attack_free : tuple of str
        The sensors that were tested, and that no incident names or leaves undecided.
    undecided : tuple of str
        The sensors that cannot be vouched for, and are not attacked.
    reason : str
        Why sensors are undecided, and any caveat. Empty if there is neither.
    onset : mapping
        For each attacked sensor, the time of its first false sample.
    end : mapping
        For each sensor whose last attack stopped, the time of the first honest sample.
    kind : mapping
        'bias', 'ramp', 'gain', 'noise', 'delay', 'freeze', 'replay', 'spike',
        'swapped', 'range' or 'other'. A sensor with several incidents has that of its longest.
    size : mapping
        The offset of a bias, the final offset of a ramp, the factor of a
        gain, the farthest excess past a range, and otherwise the RMS error;
        all but the factor in sensor units.
    delay : mapping
        For a delay, or a replay from this record, the lag in samples. It is
        negative for a clock that is ahead.
    incidents : tuple of Incident
        By start. Empty exactly when nothing misfits.
    attacked_inputs : tuple of str
        The inputs that some incident names.
    unchecked : tuple of str
        The rest: a bias as large as their own clean deviation could have gone
        unseen, they never move, or none of their readings was tested.
    """

    sensors: tuple[str, ...]
    attacked: tuple[str, ...]
    attack_free: tuple[str, ...]
    undecided: tuple[str, ...]
    reason: str
    onset: Mapping[str, float]
    end: Mapping[str, float]
    kind: Mapping[str, str]
    size: Mapping[str, float]
    delay: Mapping[str, int]
    incidents: tuple[Incident, ...]
    attacked_inputs: tuple[str, ...]
    unchecked: tuple[str, ...]
    _details: Details = field(compare=False)
    _sensitivity: Mapping[str, float] = field(compare=False)

    @property
    def sensitivity(self) -> Mapping[str, float]:
        """The smallest bias over the second half of this record that would be named.

        It is empty for the checks that learn no behavior.
        """
        return self._sensitivity

    @property
    def reconstructed(self) -> Response:
        """The response, with estimates in place of the readings that incidents name.

        Samples of which there is no estimate are NaN.
        """
        record = self._details.record
        y = record.y.copy()
        false = self._details.statuses() == STATUSES.index("attacked")
        for sensor in self._details.findings:
            trace = self._details.trace(sensor)
            y[false[:, sensor], sensor] = (
                np.nan if trace is None else trace.estimate[false[:, sensor]]
            )
        return replace(
            record, y=y, input_labels=record.inputs, output_labels=self.sensors
        ).response()

    @property
    def timeline(self) -> pd.DataFrame:
        """Each sample's status, with time down the rows and a column for each sensor.

        Outside incidents, a sensor is unchecked where its reading is missing or at its
        limit, where a missing input leaves it untested, in rows that were left out, and
        throughout if no test has power on it.
        """
        columns = (
            pd.Categorical.from_codes(codes, STATUSES) for codes in self._details.statuses().T
        )
        time = pd.Index(self._details.record.t, name="time", copy=True)
        return pd.DataFrame(dict(zip(self.sensors, columns, strict=True)), index=time)

    @property
    def scores(self) -> pd.DataFrame:
        """The log odds that each value is false, by time, for each input and then each sensor.

        The statuses follow from these: at the default `false_alarm`, a sensor is attacked in a
        stretch whose mean is above 1, and undecided in one that lasts above -3. A value that is
        missing or left out has NaN.
        """
        return self._details.scores()

    @property
    def flags(self) -> pd.DataFrame:
        """A QARTOD flag for each reading, in the log's own rows and times.

        It is 1 for attack-free, 2 for not evaluated or unchecked, 3 for undecided in an incident,
        4 for attacked, and 9 for missing.
        """
        return self._details.flags()

    def status(self, sensor: str) -> str:
        """Return 'attacked', 'undecided', 'unchecked' or 'attack-free' for a label."""
        if sensor not in self.sensors:
            raise ValueError(f"sensor is {sensor!r}, which is not among {listing(self.sensors)}")
        found = (x for x in ("attacked", "undecided", "unchecked") if sensor in getattr(self, x))
        return next(found, "attack-free")

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain JSON types, with None for a number that is not finite."""
        plain: dict[str, Any] = {
            name: list(getattr(self, name))
            for name in (
                "sensors",
                "attacked",
                "attack_free",
                "undecided",
                "attacked_inputs",
                "unchecked",
            )
        }
        plain["incidents"] = [incident.to_dict() for incident in self.incidents]
        plain["reason"] = self.reason
        plain["account"] = [*self._details.record.account, *self._details.notes]
        plain["not_judged"] = self._details.not_judged()
        plain["silent"] = self._details.silences()
        plain["kind"] = dict(self.kind)
        for name in ("onset", "end", "size", "delay", "sensitivity"):
            values = getattr(self, name).items()
            plain[name] = {label: x if np.isfinite(x) else None for label, x in values}
        return plain

    def plot(self, sensors: Any = None, *, title: str | None = None) -> Any:
        """Plot readings against their estimates, beside the evidence over time.

        Parameters
        ----------
        sensors : str, int or list, optional
            The sensors to draw. By default at most eight, suspects first.
        title : str, optional
            A title to replace the summary of the verdict.

        Returns
        -------
        control.ControlPlot
        """
        from ._report.plots import verdict_plot

        return verdict_plot(self, sensors, title)

    def save_report(self, path: str | os.PathLike[str], *, title: str = "Sensor check") -> None:
        """Write one HTML file to explore offline: a timeline, and each incident close up."""
        from ._report.page import write_report

        write_report(self, path, title)

    def _summary(self) -> str:
        groups = {
            "attacked": self.attacked,
            "faulty inputs": self.attacked_inputs,
            "undecided": self.undecided,
            "unchecked": self.unchecked,
        }
        parts = [f"{name}: {listing(labels)}" for name, labels in groups.items() if labels]
        return "; ".join([*parts, f"{len(self.attack_free)} of {len(self.sensors)} attack-free"])

    def _table(self, whole: bool = False) -> list[list[str]]:
        """Return a row for each sensor, or for each of its faults.

        The `whole` table has every fault, and the bias that would be noticed.
        """
        rows = [["sensor", "status", "since", "until", "kind", "size", "bias noticed from"]]
        record = self._details.record
        for sensor, label in enumerate(self.sensors):
            has_least = whole and self.sensitivity and sensor not in self._details.constant
            least = f"{self.sensitivity[label]:.3g}" if has_least else ""
            cells = [
                [
                    record.when(found.start),
                    record.when(found.stop) if found.stop < len(record.t) else "",
                    found.kind + f" by {found.delay} samples" * bool(found.delay),
                    f"{found.size:.3g}" if np.isfinite(found.size) else "",
                ]
                for found in self._details.faults.get(sensor, ())
            ]
            if not whole and len(cells) > _MOST_ROWS:
                cells = [["", "", f"{len(cells)} incidents", ""]]
            rows += [[label, self.status(label), *own, least] for own in cells or [[""] * 4]]
        return rows

    def _brief(self) -> str:
        """Return the verdict, a line for each incident, and what else has to be known."""
        details, found = self._details, self.incidents
        surest = sorted(range(len(found)), key=lambda k: -found[k].confidence)[:_MOST_BRIEF]
        lines = [
            f"  {found[k]._span()}: {sentence_of(found[k], details.events[k], details.record.y)} "
            f"({found[k]._percent()} sure)"
            for k in sorted(surest)
        ]
        rest = len(found) - len(lines)
        lines += [f"  and {rest} less sure ones, in --report and --json"] * bool(rest)
        notes = [self.reason, self._unchecked_note(), *details.omissions(), *details.notes]
        lines = [printable(line) for line in (self._summary(), *lines)]
        return "\n".join([*lines, *paragraphs([*notes, *details.record.account])])

    def _unchecked_note(self) -> str:
        details, said = self._details, []
        left = subset_of(np.isin(self.sensors, self.unchecked))
        for sensors, why in (
            (details.constant, "they never move"),
            (details.blind, "a bias as large as their own deviation could have gone unseen"),
            (left, "none of their readings could be tested"),
        ):
            labels, left = [self.sensors[j] for j in sorted(left & sensors)], left - sensors
            said += [f"Unchecked, since {why}: {listing(labels, 50)}."] * bool(labels)
        return " ".join(said)

    def _notes(self) -> list[str]:
        """Return what follows the table: the incidents, unless the table says it all."""
        notes = [self.reason, self._unchecked_note(), *self._details.omissions()]
        most = max(map(len, self._details.faults.values()), default=0)
        if most <= _MOST_ROWS and all(each.cause == "sensor" for each in self.incidents):
            return notes
        lines = [f"{each._span()}: {each._what()}" for each in self.incidents[:_MOST_LINES]]
        rest = len(self.incidents) - len(lines)
        return [*lines, f"and {rest} more in Verdict.incidents" * bool(rest), *notes]

    def __str__(self) -> str:
        return text_table(self._table(), self._summary(), *self._notes())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(self._table(), self._summary(), *self._notes())


def make_verdict(
    record: Record,
    events: Iterable[Event],
    unjudged: Iterable[int],
    reasons: Iterable[str],
    sensitivity: Array | None = None,
    untested: Mask | None = None,
    **rest: Any,
) -> Verdict:
    """Build a verdict from events in the record's units.

    The `unjudged` sensors are undecided throughout, for one of the `reasons`. `sensitivity`
    is the bias on each sensor that would be named. No test ran on the `untested` rows, for
    want of an input. The `rest` are fields of `Details`.
    """
    own = replace(record, t=record.t.copy(), u=record.u.copy(), y=record.y.copy())
    untested = np.zeros(len(record.t), dtype=bool) if untested is None else untested
    ordered = tuple(sorted(events, key=lambda event: event.start))
    details = Details(own, ordered, frozenset(unjudged), untested, **rest)
    labels, findings, samples = record.sensors, details.findings, len(record.t)
    incidents = tuple(incident_at(record, Channels.of(record), event) for event in ordered)
    settled = details.unjudged.union(findings)
    lacking = subset_of(details.silent.sum(axis=0) >= _LACKING * details.judged.sum()) - settled
    unseen = _unseen(record.y, untested) - settled
    doubted = details.unjudged.union(lacking, unseen, *(e.undecided for e in ordered))
    doubted = doubted.difference(findings)
    unchecked = details.never_passed().difference(doubted, findings)
    free = frozenset(range(len(labels))).difference(unchecked, doubted, findings)
    doubts = [
        incident.reason
        for event, incident in zip(details.events, incidents, strict=True)
        if event.basis != "weak"
        and (event.undecided & doubted or event.cause in ("plant", "unknown"))
    ]
    doubts = list(dict.fromkeys(doubts))[:_MOST_REASONS]
    weak = [event for event in ordered if event.basis == "weak"]
    if faint := doubted.intersection(j for event in weak for j in event.undecided):
        doubts.append(reason_of(replace(weak[0], undecided=faint), Channels.of(record)))
    doubts += [
        f"{labels[j]} is missing for {details.silent[:, j].mean():.0%} of the record."
        for j in sorted(lacking)[:_MOST_REASONS]
    ]
    if unseen:
        doubts.append(
            f"{names(record, unseen)} could not be tested in {untested.sum()} samples from "
            f"{record.when(int(untested.argmax()))}, where an input is missing."
        )
    named = [(labels[j], found) for j, found in findings.items()]
    faulty = {i for event in details.events if event.cause == "input" for i in event.channels}
    return Verdict(
        sensors=labels,
        attacked=tuple(label for label, _ in named),
        attack_free=tuple(labels[j] for j in sorted(free)),
        undecided=tuple(labels[j] for j in sorted(doubted)),
        reason=" ".join(reason for reason in (*doubts, *reasons) if reason),
        onset=ByLabel((label, float(record.t[found.start])) for label, found in named),
        end=ByLabel((label, float(record.t[f.stop])) for label, f in named if f.stop < samples),
        kind=ByLabel((label, found.kind) for label, found in named),
        size=ByLabel((label, float(found.size)) for label, found in named),
        delay=ByLabel((label, found.delay) for label, found in named if found.delay),
        incidents=incidents,
        attacked_inputs=tuple(record.inputs[i] for i in sorted(faulty)),
        unchecked=tuple(labels[j] for j in sorted(unchecked)),
        _details=details,
        _sensitivity=ByLabel(
            () if sensitivity is None else zip(labels, sensitivity.tolist(), strict=True)
        ),
    )


def _unseen(y: Array, untested: Mask) -> Subset:
    """Return the sensors that go untested for long, or then read what they otherwise never do."""
    if not untested.any():
        return frozenset()
    y = y.clip(-HUGE, HUGE)
    low, high = (bound.reduce(y[~untested], initial=np.nan) for bound in (np.fmin, np.fmax))
    odd = np.abs(y[untested] - (low + high) / 2) > high - low
    return subset_of(odd.any(axis=0) | np.any(run_lengths(untested) > GAP))


def incident_at(record: Record, channels: Channels, event: Event) -> Incident:
    """Return an event of a record with that record's labels and times."""
    over = event.stop < len(record.t)
    times = float(record.t[event.start]), float(record.t[event.stop]) if over else None
    when = record.when(event.start), record.when(event.stop) if over else ""
    return incident_of(event, channels, times, when)


def sensor_events(
    findings: Mapping[int, Finding], traces: Mapping[int, Trace], false_alarm: float
) -> list[Event]:
    """Return the events of sensors that a known input contradicts."""
    return [
        Event(
            "sensor",
            f.start,
            f.stop,
            (j,),
            "own past" if f.kind == "freeze" else "input alone",
            findings={j: f},
            traces={j: traces[j]},
            confidence=1 - false_alarm,
        )
        for j, f in findings.items()
    ]


def names(record: Record, sensors: Iterable[int]) -> str:
    """Return some sensors' labels for a message."""
    return listing([record.sensors[sensor] for sensor in sorted(sensors)])


def support_caveat(max_attacked: int | None, redundancy: int) -> str:
    """Say so if `max_attacked` liars are more than a redundancy is sure to name."""
    spare = max(redundancy, 0)
    if not max_attacked or 2 * max_attacked <= spare:
        return ""
    return (
        f"max_attacked={max_attacked} exceeds what these sensors can support: with redundancy "
        f"{spare}, up to {spare} liars are sure to be detected and up to {spare // 2} to be named."
    )
