"""What a verdict knows of each sample, for its timeline, its plots and its report."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._numerics.arrays import Array, Mask, Subset, stretches, subset_of
from ._numerics.missing import silences
from ._records.knowledge import LeftOut, rows_of
from ._records.record import Record, listing
from ._stages.description.merging import joined_trace
from ._stages.events import Event, Finding, Trace
from ._stages.score.table import PRIOR, Table, entered

STATUSES = ("attack-free", "undecided", "attacked", "unchecked")
#: The flags of QARTOD, the quality control manuals of the U.S. Integrated Ocean Observing System.
PASS, NOT_EVALUATED, SUSPECT, FAIL, MISSING = 1, 2, 3, 4, 9
#: The most spans that a sentence lists, and the most sentences on silent sensors.
_MOST_SPANS, _MOST_SILENT = 3, 8


@dataclass(frozen=True)
class Details:
    """What plots and reports need besides the public fields, by position.

    `events` go with the incidents, in the record's units. `unjudged` are the sensors that
    are undecided throughout, `untested` the rows in which all are, and `notes` say
    how the verdict came about. Some rows were `left_out`, and some readings `saturated`.
    No test has power against a bias on the `blind` sensors, or any on the `constant` ones.
    The `odds` (m + p, T) and the `level` are those of the score's table, if there was one.
    """

    record: Record
    events: tuple[Event, ...]
    unjudged: frozenset[int]
    untested: Mask
    notes: tuple[str, ...] = ()
    left_out: LeftOut = ()
    saturated: Mask | None = None
    blind: Subset = frozenset()
    constant: Subset = frozenset()
    odds: Array | None = None
    level: float = 0.0

    @cached_property
    def faults(self) -> dict[int, list[Finding]]:
        """Each attacked sensor's faults, by start."""
        found: dict[int, list[Finding]] = {}
        for event in self.events:
            for j, finding in event.findings.items() if event.cause == "sensor" else ():
                found.setdefault(j, []).append(finding)
        return dict(sorted(found.items()))

    @cached_property
    def findings(self) -> dict[int, Finding]:
        """Each attacked sensor's longest fault, stretched from its first onset to its last end."""
        return {
            j: replace(
                max(own, key=lambda f: f.stop - f.start),
                start=min(f.start for f in own),
                stop=max(f.stop for f in own),
            )
            for j, own in self.faults.items()
        }

    @cached_property
    def judged(self) -> Mask:
        """The rows that were not left out."""
        return ~rows_of(self.left_out, len(self.record.t))

    @cached_property
    def silent(self) -> Mask:
        """Where each sensor had stopped answering, (T, p)."""
        return silences(self.record.y) & self.judged[:, None]

    def never_passed(self) -> Subset:
        """Return the sensors of which no reading passed a test."""
        return subset_of(~np.any(self.sample_flags() == PASS, axis=0))

    def trace(self, sensor: int) -> Trace | None:
        """Return what is known of a sensor's estimate and evidence, over the whole record."""
        events = [e for e in self.events if e.cause != "input" and sensor in e.traces]
        return joined_trace(events, sensor, slice(0, len(self.record.t))) if events else None

    def statuses(self) -> NDArray[np.int8]:
        """Return each sample's position in STATUSES, (T, p)."""
        flags = self.sample_flags()
        doubted = np.isin(range(flags.shape[1]), list(self.unjudged)) & self.judged[:, None]
        cases = [flags == FAIL, (flags == SUSPECT) | doubted, flags == NOT_EVALUATED]
        codes = [np.int8(STATUSES.index(x)) for x in ("attacked", "undecided", "unchecked")]
        return np.select(cases, codes, np.int8(0))

    def sample_flags(self) -> NDArray[np.int8]:
        """Return each sample's flag (T, p). A missing reading has that of its incident, if any."""
        flags = np.full(self.record.y.shape, PASS, np.int8)
        flags[np.isnan(self.record.y)] = flags[self.untested] = NOT_EVALUATED
        flags[:, sorted(self.unjudged | self.blind | self.constant)] = NOT_EVALUATED
        if self.saturated is not None:
            flags[self.saturated] = NOT_EVALUATED
        for event in self.events:
            flags[event.start : event.stop, sorted(event.undecided)] = SUSPECT
        for event in self.events:
            for j, found in event.findings.items() if event.cause == "sensor" else ():
                flags[found.start : found.stop, j] = FAIL
        flags[~self.judged] = NOT_EVALUATED
        return flags

    def scores(self) -> pd.DataFrame:
        """Return the table's log odds. What it did not test has those of its status alone."""
        record, level = self.record, self.level
        missing = np.isnan(np.c_[record.u, record.y]).T | ~self.judged
        plain = np.full(missing.shape, min(PRIOR, level + PRIOR))
        entered(Table(plain, plain[0], len(record.inputs), level), self.events)
        odds = plain if self.odds is None else self.odds
        odds = np.where(missing, np.nan, np.where(np.isnan(odds), plain, odds))
        time = pd.Index(record.t, name="time", copy=True)
        return pd.DataFrame(odds.T, time, [*record.inputs, *record.sensors])

    def flags(self) -> pd.DataFrame:
        """Return a flag for each reading, in the rows of the log if there was one."""
        record, flags = self.record, self.sample_flags()
        flags[np.isnan(record.y)] = MISSING
        times = record.t if record.stamps is None else record.stamps
        if source := record.source:
            flags, times = flags[source.samples], source.spelled
            flags[source.samples < 0] = NOT_EVALUATED
        return pd.DataFrame(flags, pd.Index(times, name="time", copy=True), record.sensors)

    def not_judged(self) -> list[dict[str, Any]]:
        """Return each reason for which rows were left out, with their count and their spans."""
        return [{"reason": reason, **self._stretches(rows)} for reason, rows in self.left_out]

    def silences(self) -> dict[str, dict[str, Any]]:
        """Return the count and the spans of the rows in which each sensor had stopped answering."""
        columns = zip(self.record.sensors, self.silent.T, strict=True)
        return {label: self._stretches(rows) for label, rows in columns if rows.any()}

    def omissions(self) -> list[str]:
        """Say what was not judged, and why."""
        said = []
        for each in self.not_judged():
            if each["samples"]:
                said.append(f"Not judged, {each['reason']}: {_in_words(each)}.")
            elif each["reason"].startswith("excluded"):
                said.append(f"No row of this log is {each['reason']}.")
        together: dict[bytes, tuple[Mask, list[str]]] = {}
        for j in np.flatnonzero(self.silent.any(axis=0)):
            rows = self.silent[:, j]
            together.setdefault(rows.tobytes(), (rows, []))[1].append(self.record.sensors[j])
        groups = sorted(together.values(), key=lambda group: -group[0].sum())
        said += [
            f"{listing(labels)} stopped answering: missing for {_in_words(self._stretches(rows))}."
            for rows, labels in groups[:_MOST_SILENT]
        ]
        if rest := [label for _, labels in groups[_MOST_SILENT:] for label in labels]:
            said.append(f"So did {listing(rest)}, for less long.")
        counts = [] if self.saturated is None else self.saturated.sum(axis=0).tolist()
        return said + [
            f"Not judged, being at its limit: {count} readings of {label}."
            for label, count in zip(self.record.sensors, counts, strict=False)
            if count
        ]

    def _stretches(self, rows: Mask) -> dict[str, Any]:
        when = self.record.when
        spans = [[when(run.start), when(run.stop - 1)] for run in stretches(rows)]
        return {"samples": int(rows.sum()), "spans": spans}


def _in_words(rows: dict[str, Any]) -> str:
    spans = listing([" to ".join(span) for span in rows["spans"]], _MOST_SPANS)
    return f"{rows['samples']} samples, {spans}"
