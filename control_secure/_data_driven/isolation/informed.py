"""The events of a record, given what the engineer knows of the plant."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._numerics.arrays import Array, Mask
from ..._stages.description.reconstruction import traces_of
from ..._stages.events import Event
from ..._stages.score.limits import range_events
from ..._stages.score.table import Table, entered
from .bank import LearnedBank
from .everyday import everyday_faults
from .scores import events_of, scores_of

#: So many stretches past a limit get an estimate, from so many rows on each side.
_MOST_STRETCHES, _CONTEXT = 50, 128


def informed_events(
    bank_of: Callable[[Array], LearnedBank], y: Array, bounds: Array, steps: Array
) -> tuple[LearnedBank, Table, list[Event], Mask]:
    """Return the bank of the readings `y`, their table, their scaled events, and the saturated.

    A reading past its `bounds` (2, p) is false. One at a bound may say only that the truth lies
    beyond. Such readings, and a fault that can be undone, are taken out of a record that is then
    scored in its place. The readings are rounded to `steps`.
    """
    past = (y < bounds[0]) | (y > bounds[1])
    within = np.where(past, np.nan, y) if past.any() else y
    bank = bank_of(within)
    events = events_of(scores := scores_of(bank, steps))
    saturated, faults = _saturated(bank, y, bounds, events), everyday_faults(bank, y, events)
    if saturated.any() or faults:
        within = np.where(saturated, np.nan, within)
        for fault in faults:
            rows = slice(fault.start, fault.stop)
            within[rows, fault.sensors] = fault.undone(y, rows)[:, fault.sensors]
        events = events_of(scores := scores_of(bank_of(within), steps))
    certain = [fault.event(bank, y) for fault in faults]
    if certain := certain + _range_events(bank, y, bounds, events + certain):
        events = events_of(scores := scores._replace(table=entered(scores.table, certain)))
    return bank, scores.table, events, saturated


def _saturated(bank: LearnedBank, y: Array, bounds: Array, events: list[Event]) -> Mask:
    """Return the readings at a bound that misfit, unless the others put the truth well inside."""
    found, scaling = np.zeros(y.shape, dtype=bool), bank.learned.scaling
    for j in np.flatnonzero(np.isfinite(bounds).any(axis=0)).tolist():
        outwards = 1 * (y[:, j] == bounds[1, j]) - (y[:, j] == bounds[0, j])
        misfits, refuted = np.zeros((2, len(y)), dtype=bool)
        for event in events:
            rows = slice(event.start, event.stop)
            misfits[rows] = True
            if event.cause == "sensor" and j in event.traces and outwards[rows].any():
                estimate = event.traces[j].estimate[
                    rows.start - event.origin : rows.stop - event.origin
                ]
                excess = (estimate - scaling.readings(y[rows])[:, j]) * outwards[rows]
                refuted[rows] |= np.nansum(excess) < 0
        if np.any(misfits & ~refuted & (outwards != 0)):
            found[:, j] = ~refuted & (outwards != 0)
    return found


def _range_events(bank: LearnedBank, y: Array, bounds: Array, events: list[Event]) -> list[Event]:
    """Return the scaled events past the `bounds`, unless another fault of the sensor has them."""
    found, spread = list[Event](), bank.learned.scaling.y_spread
    for event in sorted(range_events(y, bounds), key=lambda each: each.start - each.stop):
        ((j, own),) = event.findings.items()
        others = (e.findings[j] for e in events if e.cause == "sensor" and j in e.findings)
        if any(other.start <= own.start and own.stop <= other.stop for other in others):
            continue
        event = replace(event, findings={j: own.scaled(1 / spread[j])})
        if len(found) < _MOST_STRETCHES and (kept := bank.sensors - {j}):
            rows = slice(max(own.start - _CONTEXT, 0), min(own.stop + _CONTEXT, len(y)))
            traces = traces_of(bank.detector(rows), kept, {j: None})
            event = replace(event, traces=traces, origin=rows.start)
        found.append(event)
    return found
