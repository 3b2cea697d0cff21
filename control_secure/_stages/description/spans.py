"""From spans to events: each one's kind, size, estimate and basis. No span or status changes."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._numerics.arrays import rms
from ..events import SHOWN, Event, Hypothesis, Trace, shifted
from ..incidents.decoder import Span
from ..residuals.views import FARTHEST, OWN, channels_of
from ..score.network.features import Features, Scaled
from ..score.network.odds import Scored
from .diagnosis import (
    LONGEST_SPIKE,
    SPIKE,
    UNINFORMED,
    as_actuator,
    diagnose_near,
    evidence_over_time,
)

#: The least rows of estimate that are kept around an event.
_CONTEXT = 256


def described(span: Span, found: Scored, features: Features, record: Scaled) -> Event:
    """Return the event of a span, whose channel is counted as the network counts them."""
    side = max(span.rows.stop - span.rows.start, _CONTEXT)
    rows = slice(max(span.rows.start - side, 0), span.rows.stop + side)
    inner = slice(span.rows.start - rows.start, span.rows.stop - rows.start)
    near = Scored(*(part[..., rows] for part in found))
    if span.channel is None:
        event = _of_plant(inner, near, features, record[rows])
    else:
        event = _of_channel(span.channel, inner, near, features, record[rows])
    if span.channel is not None and not span.is_blamed:
        basis, rivals = "weak" if span.undecided else "trusted", frozenset(event.channels)
        event = replace(event, cause="unknown", basis=basis, findings={}, rivals=Hypothesis(rivals))
    event = replace(event, undecided=span.undecided, confidence=float(expit(span.odds)))
    return shifted(event, rows.start)


def as_computed(span: Span) -> Event:
    """Return the event of a computed sensor, which repeats a false reading."""
    own, rows = span.undecided, span.rows
    event = Event("unknown", rows.start, rows.stop, tuple(own), "computed", own)
    return replace(event, rivals=Hypothesis(own), confidence=float(expit(span.odds)))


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
    taps = features.views.taps[view, j] / features.scale[view, j] / np.sqrt(np.pi / 2)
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
    """Return an upset, with the sensors that show it most."""
    inputs = features.views.inputs
    spread, deviation = features.spread[:OWN, inputs:, 0], near.deviation[:, inputs:]
    sizes = np.max(rms(deviation[..., span].transpose(2, 0, 1)) / spread, axis=0)
    shown = tuple(np.argsort(-sizes)[:SHOWN].tolist())
    readings = channels_of(record.u, record.y)[0][inputs:]
    traces = {j: Trace(readings[j] - deviation[spread[:, j].argmin(), j]) for j in shown}
    is_beyond = np.mean((record.drive[span] > 1) | record.novel[span]) > 0.5
    basis = "beyond" if is_beyond else "unexplained"
    return Event("plant", span.start, span.stop, shown, basis, traces=traces)
