"""The verdict that a record's table and its scaled events amount to."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, Indices, Mask, Subset, complete_rows, long_gaps, stretches
from ..._records.knowledge import LeftOut, without
from ..._records.record import Record
from ..._stages.events import Event, Trace, in_units
from ..._stages.score.exact.spans import GAP
from ..._stages.score.table import Table
from ..._verdict import Verdict, make_verdict, names
from ..detection.sensitivity import sensitivity
from ..detection.stalls import stall_event
from .bank import LearnedBank


def verdict_of(
    bank: LearnedBank,
    record: Record,
    table: Table,
    events: list[Event],
    caveat: str,
    left_out: LeftOut,
    saturated: Mask,
    stalled: Mask,
    blind: Subset,
) -> Verdict:
    """Return the verdict that a table and its scaled events amount to.

    They are of the rows that were not `left_out`, and in which the logger was not `stalled`.
    """
    judged, rows, breaks = without(record, (*left_out, ("", stalled)))
    scaling, baseline = bank.learned.scaling, bank.baseline
    wrapping = baseline.conditioning.wrapping
    period = wrapping.period * scaling.y_spread
    if wrapping.top.any():
        lost = np.nan_to_num(wrapping.continuous(bank.y) - bank.y) * (wrapping.top > 0)
        events = [_restarted(event, lost) for event in events]
    events = [
        _beside_readings(in_units(event, *scaling.units), judged.y, period) for event in events
    ]
    reasons = [
        f"Most samples of {names(record, bank.absent)} are missing." if bank.absent else "",
        f"{names(record, bank.woken)} never moved in the clean record, but did here."
        if bank.woken
        else "",
        caveat,
    ]
    least = sensitivity(baseline, len(rows), bank.false_alarm) * scaling.y_spread
    notes = [f"Set aside from the clean record: {incident}" for incident in bank.learned.set_aside]
    # The network estimates an input across a short gap.
    untested = np.zeros(len(record.t), dtype=bool)
    untested[rows] = ~breaks & (
        ~complete_rows(bank.u) if baseline.linear else long_gaps(bank.u, GAP).sum(axis=1) > 0
    )
    at_limit = np.zeros(record.y.shape, dtype=bool)
    at_limit[rows] = saturated
    events = [part for event in events for part in _in_whole(event, rows, breaks, len(record.t))]
    events += [stall_event(run, len(record.sensors)) for run in stretches(stalled)]
    odds = np.full((len(table.false), len(record.t)), np.nan, np.float32)
    odds[:, rows] = table.false
    return make_verdict(
        record,
        events,
        bank.absent | bank.woken,
        reasons,
        least,
        untested,
        odds=odds,
        level=table.level,
        notes=tuple(notes),
        left_out=left_out,
        saturated=at_limit,
        blind=blind,
        constant=bank.constant,
    )


def _restarted(event: Event, lost: Array) -> Event:
    """Take from the estimates of totals what their readings have `lost` by restarting."""
    traces = {
        j: replace(own, estimate=own.estimate - lost[event.origin :, j][: len(own.estimate)])
        for j, own in event.traces.items()
        if event.cause != "input"
    }
    return replace(event, traces={**event.traces, **traces})


def _beside_readings(event: Event, y: Array, period: Array) -> Event:
    """Put the estimates of wrapping sensors on the branch of their readings."""
    traces = dict(event.traces)
    for j, trace in traces.items() if event.cause != "input" else ():
        if period[j]:
            turns = np.round(
                (trace.estimate - y[event.origin :, j][: len(trace.estimate)]) / period[j]
            )
            traces[j] = replace(trace, estimate=trace.estimate - period[j] * np.nan_to_num(turns))
    return replace(event, traces=traces)


def _in_whole(event: Event, rows: Indices, breaks: Mask, samples: int) -> list[Event]:
    """Return an event of some `rows` of a record in the samples of the whole.

    A channel's fault goes on across the `breaks`, and any other event is cut there.
    """
    if len(rows) == samples:
        return [event]
    runs = stretches(~breaks[event.start : event.stop])
    spans = [(event.start + run.start, event.start + run.stop) for run in runs]
    if event.findings and spans:
        spans = [(spans[0][0], spans[-1][1])]

    def placed(start: int, stop: int) -> dict[str, Any]:
        stop = samples if stop == len(rows) and event.findings else int(rows[stop - 1]) + 1
        return {"start": int(rows[start]), "stop": stop}

    def spread_out(values: Array) -> Array:
        own = rows[event.origin : event.origin + len(values)]
        whole = np.full(samples - own[0] if own[-1] == rows[-1] else np.ptp(own) + 1, np.nan)
        whole[own - own[0]] = np.where(breaks[event.origin :][: len(values)], np.nan, values)
        return whole

    traces = {
        j: Trace(
            spread_out(own.estimate), None if own.evidence is None else spread_out(own.evidence)
        )
        for j, own in event.traces.items()
    }
    findings = {j: replace(f, **placed(f.start, f.stop)) for j, f in event.findings.items()}
    moved = replace(event, findings=findings, traces=traces, origin=int(rows[event.origin]))
    return [replace(moved, **placed(*span)) for span in spans]
