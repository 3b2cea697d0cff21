"""The events of a record beside a learned behavior, and the verdict that they amount to."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, Indices, Mask, Subset, complete_rows, long_gaps, stretches
from ..._records.knowledge import LeftOut, without
from ..._records.record import Record
from ..._stages.accept.exact import exact_events
from ..._stages.accept.merging import merged
from ..._stages.candidates.spans import GAP
from ..._stages.events import Event, Trace, in_units
from ..._verdict import Verdict, make_verdict, names
from ..detection.own_signal import own_signal_faults, with_end_of_delay
from ..detection.repetition import find_repetitions
from ..detection.sensitivity import sensitivity
from ..detection.stalls import stall_event
from .bank import LearnedBank
from .fitted import by_fitted_score


def events_of(bank: LearnedBank, steps: Array) -> list[Event]:
    """Return the scaled events of a record whose sensors are rounded to `steps`.

    A computed sensor repeats its sources, so it is left out wherever its formula holds.
    """
    steps, inputs = steps / bank.learned.scaling.y_spread, bank.u.shape[1]
    formulas = [each for each in bank.learned.formulas if each.tag in bank.sensors]
    if not formulas:
        return _scored(bank, steps)
    events = _scored(bank.without(frozenset(each.tag for each in formulas)), steps)
    breaks = [each.broken(bank.u, bank.y) for each in formulas]
    broken = np.any(breaks, axis=0)
    if broken.any():
        inside = [e for e in _scored(bank, steps) if broken[e.start : e.stop].any()]
        events = merged(inside + [e for e in events if broken[e.start : e.stop].mean() < 0.5])

    def repeating(event: Event) -> Subset:
        false = event.undecided.union(event.findings if event.cause == "sensor" else ())
        rows = slice(event.start, event.stop)
        holding = (f for f, own in zip(formulas, breaks, strict=True) if not own[rows].any())
        return frozenset(
            f.tag for f in holding if false.intersection((f.sources - inputs).tolist())
        )

    return [replace(event, undecided=event.undecided | repeating(event)) for event in events]


def _scored(bank: LearnedBank, steps: Array) -> list[Event]:
    """Return the events by the exact score where the theory holds, and otherwise by the fitted."""
    if bank.exact:
        return [_with_copies_named(event, bank) for event in exact_events(bank)]
    own = own_signal_faults(
        bank.learned.baseline, bank.baseline.tolerance, bank.y, steps, bank.false_alarm
    )
    known = [(j, found) for j, found in own if j in bank.sensors - bank.trusted]
    if not bank.baseline.linear:
        return by_fitted_score(bank, known)
    ended = partial(with_end_of_delay, bank.baseline, bank.u, bank.y, false_alarm=bank.false_alarm)
    return exact_events(bank, [(j, ended(j, found)) for j, found in known])


def verdict_of(
    bank: LearnedBank,
    record: Record,
    events: list[Event],
    caveat: str,
    left_out: LeftOut,
    saturated: Mask,
    stalled: Mask,
    blind: Subset,
) -> Verdict:
    """Return the verdict that some scaled events amount to.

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
    # The fitted score estimates an input across a short gap.
    untested = np.zeros(len(record.t), dtype=bool)
    untested[rows] = ~breaks & (
        ~complete_rows(bank.u) if baseline.linear else long_gaps(bank.u, GAP).sum(axis=1) > 0
    )
    at_limit = np.zeros(record.y.shape, dtype=bool)
    at_limit[rows] = saturated
    events = [part for event in events for part in _in_whole(event, rows, breaks, len(record.t))]
    events += [stall_event(run, len(record.sensors)) for run in stretches(stalled)]
    return make_verdict(
        record,
        events,
        bank.absent | bank.woken,
        reasons,
        least,
        untested,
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


def _with_copies_named(event: Event, bank: LearnedBank) -> Event:
    """Without noise a copy proves nothing, but it can name an attack that is proven."""
    findings = dict(event.findings)
    unnamed = [j for j, f in findings.items() if f.kind in ("other", "replay") and not f.delay]
    if event.cause != "sensor" or not unnamed:
        return event
    chosen = np.isin(range(bank.y.shape[1]), unnamed)
    for j, copy in find_repetitions(bank.y, bank.baseline.y, 0.0 * chosen, chosen, 1e-6):
        if copy.kind == "replay" and abs(copy.start - findings[j].start) < 2:
            findings[j] = replace(findings[j], kind="replay", delay=copy.delay)
    return replace(event, findings=findings)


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
