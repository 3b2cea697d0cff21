"""The events of a record beside a learned behavior, and the verdict that they amount to."""

from dataclasses import replace

import numpy as np

from ..._core.consensus import subset_of
from ..._core.description import in_units
from ..._core.diagnosis import Finding
from ..._core.hypotheses import Event, Hypothesis
from ..._core.imitation import COVERED
from ..._core.incidents import find_events
from ..._core.numerics import Array
from ..._core.spans import GAP
from ..._records.record import Record
from ..._verdict import Verdict, make_verdict, names
from ..detection.own_signal import own_signal_faults
from ..detection.repetition import find_repetitions
from ..detection.sensitivity import sensitivity
from .bank import LearnedBank


def events_of(bank: LearnedBank, steps: Array) -> list[Event]:
    """Return the scaled events of a record whose sensors are rounded to `steps`."""
    scaled = steps / bank.learned.scaling.y_spread
    known = (
        []
        if bank.exact
        else own_signal_faults(
            bank.learned.baseline, bank.baseline.tolerance, bank.y, scaled, bank.false_alarm
        )
    )

    def is_telling(sensor: int, found: Finding) -> bool:
        """Beyond the learned range, an honest sensor may rest or saturate."""
        drive = bank.drive(slice(found.start, found.stop), bank.sensors - {sensor})
        return bool(found.delay) or not bank.irregular or bool(np.mean(drive > COVERED) < 0.5)

    suspects = bank.sensors - bank.trusted
    events = find_events(bank, [(j, f) for j, f in known if j in suspects and is_telling(j, f)])
    events = [_beyond_excitation(event, bank) for event in events]
    return [_with_copies_named(event, bank) for event in events] if bank.exact else events


def verdict_of(bank: LearnedBank, record: Record, events: list[Event], caveat: str = "") -> Verdict:
    """Return the verdict that some scaled events amount to."""
    scaling, baseline = bank.learned.scaling, bank.baseline
    period = baseline.conditioning.wrapping.period * scaling.y_spread
    events = [
        _beside_readings(in_units(event, *scaling.units), record.y, period) for event in events
    ]
    reasons = [
        f"Most samples of {names(record, bank.absent)} are missing." if bank.absent else "",
        f"{names(record, bank.woken)} never moved in the clean record, but did here."
        if bank.woken
        else "",
        caveat,
    ]
    least = sensitivity(baseline, len(record.t), bank.false_alarm) * scaling.y_spread
    notes = [f"Set aside from the clean record: {incident}" for incident in bank.learned.set_aside]
    return make_verdict(
        record, events, bank.absent | bank.woken, reasons, least, scaling.y_spread, notes
    )


def _beyond_excitation(event: Event, bank: LearnedBank) -> Event:
    """Put a misfit down to the plant if an input had just done what the clean record never did."""
    near = np.asarray(bank.novel[max(event.start - GAP, 0) : event.start + GAP].any(axis=0))
    if not near.any() or event.basis == "own past":
        return event
    channels, traces = (event.channels, event.traces) if event.cause != "input" else ((), {})
    inputs = Hypothesis(inputs=subset_of(near[: len(bank.learned.input_steps)]))
    undecided = event.undecided if event.basis == "direction" else bank.sensors
    return Event(
        "plant",
        event.start,
        event.stop,
        channels,
        "unexcited",
        undecided,
        {},
        inputs,
        traces,
        event.origin,
    )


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
