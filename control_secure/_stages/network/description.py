"""From spans to events: each one's kind, size, estimate and basis. No span or status changes."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._numerics.arrays import rms
from ..decoder import Span
from ..events import SHOWN, Event, Hypothesis, Trace, shifted
from ..evidence.diagnosis import (
    LONGEST_SPIKE,
    SPIKE,
    UNINFORMED,
    as_actuator,
    diagnose_near,
    evidence_over_time,
)
from ..residuals.views import FARTHEST, OWN, channels_of
from .features import Features, Scaled
from .table import Scored

#: The least rows of estimate that are kept around an event.
_CONTEXT = 256


def described(span: Span, found: Scored, features: Features, record: Scaled) -> Event:
    """Return a span's event. An input is known by its place among those that are used."""
    side = max(span.rows.stop - span.rows.start, _CONTEXT)
    rows = slice(max(span.rows.start - side, 0), span.rows.stop + side)
    inner = slice(span.rows.start - rows.start, span.rows.stop - rows.start)
    near = Scored(found.table, found.deviation[..., rows], found.scale[..., rows])
    if span.channel is None:
        event = _of_plant(inner, near, features, record[rows])
    else:
        event = _of_channel(span.channel, inner, near, features, record[rows])
    return replace(shifted(event, rows.start), confidence=float(expit(span.odds)))


def as_doubt(event: Event, basis: str) -> Event:
    """Return a sensor's event with no blame in it."""
    sensors = frozenset(event.channels)
    doubt = replace(event, cause="unknown", basis=basis, findings={}, rivals=Hypothesis(sensors))
    return replace(doubt, undecided=frozenset() if basis == "trusted" else sensors)


def _of_channel(j: int, span: slice, near: Scored, features: Features, record: Scaled) -> Event:
    inputs, spread = features.views.inputs, features.spread[:OWN, j, 0]
    view = int(np.argmax(rms(near.deviation[:, j, span].T) / spread))
    # The residuals have an error code cut off, but its size is to be told.
    estimate = channels_of(record.u, record.y)[0][j] - near.deviation[view, j]
    reading = (record.u[:, 1 + j] if j < inputs else record.y[:, j - inputs]).clip(
        -FARTHEST, FARTHEST
    )
    error = reading - estimate
    # A normal law's deviation is sqrt(pi / 2) times its mean size.
    taps = features.views.taps[view, j] / np.mean(near.scale[view, j]) / np.sqrt(np.pi / 2)
    if j < inputs:
        cause, fault = (
            "input",
            as_actuator(diagnose_near(estimate + 0 * error, reading, taps, span), error),
        )
    else:
        cause, j, fault = "sensor", j - inputs, diagnose_near(reading, estimate, taps, span)
    fault = replace(fault, start=span.start, stop=span.stop)
    if span.stop - span.start <= LONGEST_SPIKE and span.stop < len(error):
        peak = max(np.nan_to_num(error[span]), key=abs) * (-1 if cause == "input" else 1)
        fault = replace(fault, kind=SPIKE, size=float(peak), delay=None)
    # The model's errors on the clean record are not out of fold, so they count double.
    basis = "own past" if np.min(spread * [1, 2]) > UNINFORMED else "others"
    traces = {j: Trace(estimate, evidence_over_time(error, taps))}
    return Event(cause, span.start, span.stop, (j,), basis, findings={j: fault}, traces=traces)


def _of_plant(span: slice, near: Scored, features: Features, record: Scaled) -> Event:
    """Return an upset. While it lasts no sensor can be vouched for, unless it is trusted."""
    inputs = features.views.inputs
    spread, deviation = features.spread[:OWN, inputs:, 0], near.deviation[:, inputs:]
    sizes = np.max(rms(deviation[..., span].transpose(2, 0, 1)) / spread, axis=0)
    shown = tuple(np.argsort(-sizes)[:SHOWN].tolist())
    readings = channels_of(record.u, record.y)[0][inputs:]
    traces = {j: Trace(readings[j] - deviation[spread[:, j].argmin(), j]) for j in shown}
    is_beyond = np.mean((record.drive[span] > 1) | record.novel[span]) > 0.5
    heard = ~record.trusted[inputs:] & ~np.isnan(record.y[span]).all(axis=0)
    undecided = frozenset(np.flatnonzero(heard).tolist())
    basis = "beyond" if is_beyond else "unexplained"
    return Event("plant", span.start, span.stop, shown, basis, undecided, traces=traces)
