"""The answer to "which sensors can I trust?"."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ._core.diagnosis import Finding
from ._core.numerics import Array
from ._core.reconstruction import Trace
from ._core.search import Outcome
from ._records.record import Record, Response, listing
from ._tables import html_table, text_table

_Value = TypeVar("_Value")


class ByLabel(Mapping[str, _Value]):
    """A read-only mapping from sensor labels."""

    def __init__(self, items: Iterable[tuple[str, _Value]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, label: str) -> _Value:
        return self._items[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True)
class Details:
    """What plots and reports need besides the public fields, by sensor position."""

    record: Record
    findings: Mapping[int, Finding]
    traces: Mapping[int, Trace]


@dataclass(frozen=True, repr=False)
class Verdict:
    """Which sensors are attacked, attack-free or undecided.

    An *explanation* is a least set of sensors, not all of them, without which
    the record fits the plant. Those that count have at most `max_attacked`
    sensors or, when that is None, are the smallest. A verdict is immutable;
    `identify_attacks` and its relatives make one.

    Attributes
    ----------
    sensors : tuple of str
        All labels, in sensor order.
    attacked : tuple of str
        The sensors in every explanation.
    attack_free : tuple of str
        The sensors in no explanation.
    undecided : tuple of str
        The rest.
    reason : str
        Why sensors are undecided, and any caveat. Empty if there is neither.
    onset : mapping
        For each attacked sensor, the time of its first false sample.
    end : mapping
        For each attack that stopped, the time of the first honest sample.
    kind : mapping
        'bias', 'ramp', 'gain', 'noise', 'delay', 'freeze', 'replay' or 'other'.
    size : mapping
        The offset of a bias, the final offset of a ramp, the factor of a
        gain, and otherwise the RMS error; all but the factor in sensor units.
    delay : mapping
        For a delay, or a replay from this record, the lag in samples.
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
        """The response, with each attacked sensor replaced by its estimate.

        Samples of which there is no estimate are NaN.
        """
        record = self._details.record
        y = record.y.copy()
        for sensor in self._details.findings:
            y[:, sensor] = self._details.traces[sensor].estimate
        return replace(
            record, y=y, input_labels=record.inputs, output_labels=self.sensors
        ).response()

    def status(self, sensor: str) -> str:
        """Return 'attacked', 'attack-free' or 'undecided' for a label."""
        if sensor not in self.sensors:
            raise ValueError(f"sensor is {sensor!r}, which is not among {listing(self.sensors)}")
        if sensor in self.attacked:
            return "attacked"
        return "undecided" if sensor in self.undecided else "attack-free"

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain JSON types, with None for a number that is not finite."""
        plain: dict[str, Any] = {
            name: list(getattr(self, name))
            for name in ("sensors", "attacked", "attack_free", "undecided")
        }
        plain["reason"] = self.reason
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
        """Write the verdict, with plots of the suspect sensors, as one HTML file."""
        from ._report.page import write_report

        write_report(self, path, title)

    def _summary(self) -> str:
        groups = {"attacked": self.attacked, "undecided": self.undecided}
        parts = [f"{name}: {listing(labels)}" for name, labels in groups.items() if labels]
        return "; ".join([*parts, f"{len(self.attack_free)} of {len(self.sensors)} attack-free"])

    def _table(self) -> list[list[str]]:
        rows, record = (
            [["sensor", "status", "since", "until", "kind", "size"]],
            self._details.record,
        )
        for sensor, label in enumerate(self.sensors):
            rows.append([label, self.status(label), "", "", "", ""])
            if found := self._details.findings.get(sensor):
                lag = f" by {found.delay} samples" if found.delay else ""
                rows[-1][2:] = [
                    record.when(found.start),
                    record.when(found.stop) if label in self.end else "",
                    found.kind + lag,
                    f"{found.size:.3g}" if np.isfinite(found.size) else "",
                ]
        return rows

    def __str__(self) -> str:
        return text_table(self._table(), self._summary(), self.reason)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(self._table(), self._summary(), self.reason)


def make_verdict(
    record: Record,
    findings: Mapping[int, Finding],
    undecided: Iterable[int],
    reasons: Iterable[str],
    traces: Mapping[int, Trace],
    sensitivity: Array | None = None,
) -> Verdict:
    """Build a verdict; the sensors with `findings` are the attacked ones."""
    labels, doubted = record.sensors, set(undecided) - set(findings)
    named = [(labels[sensor], findings[sensor]) for sensor in sorted(findings)]
    own = replace(record, t=record.t.copy(), u=record.u.copy(), y=record.y.copy())
    return Verdict(
        sensors=labels,
        attacked=tuple(label for label, _ in named),
        attack_free=tuple(
            s for j, s in enumerate(labels) if j not in doubted and j not in findings
        ),
        undecided=tuple(labels[sensor] for sensor in sorted(doubted)),
        reason=" ".join(reason for reason in reasons if reason),
        onset=ByLabel((label, float(record.t[found.start])) for label, found in named),
        end=ByLabel((label, float(record.t[f.stop])) for label, f in named if f.stop < len(own.t)),
        kind=ByLabel((label, found.kind) for label, found in named),
        size=ByLabel((label, float(found.size)) for label, found in named),
        delay=ByLabel((label, found.delay) for label, found in named if found.delay),
        _details=Details(own, dict(findings), dict(traces)),
        _sensitivity=ByLabel(
            () if sensitivity is None else zip(labels, sensitivity.tolist(), strict=True)
        ),
    )


def names(record: Record, sensors: Iterable[int]) -> str:
    """Return some sensors' labels for a message."""
    return listing([record.sensors[sensor] for sensor in sorted(sensors)])


def outcome_reason(outcome: Outcome, record: Record, max_attacked: int | None) -> str:
    """Say why a search left sensors undecided."""
    doubted = names(record, outcome.undecided)
    limit = "" if max_attacked is None else f" at most {max_attacked} of the"
    return {
        "": "",
        "ambiguous": f"Several sets of liars explain the record, and they differ in {doubted}.",
        "unexplained": (
            f"No explanation: the record does not fit without any choice of{limit} untrusted "
            "sensors. Too many sensors lie, or the plant itself has changed."
        ),
        "budget": f"The search ran out of its budget before it could settle {doubted}.",
    }[outcome.cause]


def support_caveat(max_attacked: int | None, redundancy: int) -> str:
    """Say so if `max_attacked` liars are more than a redundancy is sure to name."""
    spare = max(redundancy, 0)
    if not max_attacked or 2 * max_attacked <= spare:
        return ""
    return (
        f"max_attacked={max_attacked} exceeds what these sensors can support: with redundancy "
        f"{spare}, up to {spare} liars are sure to be detected and up to {spare // 2} to be named."
    )
