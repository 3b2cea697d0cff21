"""What the page of a report draws, as JSON types. Time is counted in samples."""

import base64
from typing import Any

import numpy as np

from .._details import STATUSES, SUSPECT
from .._numerics.arrays import Array, Indices, Mask
from .._records.record import Record
from .._records.wall_clock import wall_clock
from .._stages.events import Event
from .._tables import printable
from .._verdict import Verdict
from .marks import ESTIMATE, MARKS, READING

#: The points of all the whole channels together, of all the close-ups, and of one close-up's line.
_POINTS, _CLOSE_POINTS, _LINE_POINTS = 100_000, 40_000, 2000
#: The least points of any line, and the least rows around an incident.
_FEWEST, _CONTEXT = 100, 30
#: The channels of a close-up, and the most bars for one status of a sensor.
_MOST_CHANNELS, _MOST_SPANS = 3, 1000
#: The band holds this share of a sensor's deviations from its estimate outside its incidents.
_BAND = 0.95


def thinned(values: Array, most: int) -> Indices:
    """Return at most about `most` rows, among them each stretch's least and greatest value."""
    if len(values) <= most:
        return np.arange(len(values))
    length = -(-2 * len(values) // most)
    pieces = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    extremes = [
        np.where(np.isnan(pieces), -np.inf, sign * pieces).argmax(axis=1) for sign in (1, -1)
    ]
    rows = np.array(extremes) + length * np.arange(len(pieces))
    return np.unique(np.r_[0, rows.ravel(), len(values)].clip(max=len(values) - 1))


def dates_of(record: Record) -> Any:
    """Return each sample's date on the log's own clock, or None if it has none."""
    if record.stamps is None:
        return None
    return wall_clock(record.stamps, record.t, record.source.dayfirst if record.source else None)[0]


def drawn(verdict: Verdict, listed: list[int]) -> dict[str, Any]:
    """Return the channels, the timeline and the `listed` incidents."""
    details, record = verdict._details, verdict._details.record
    columns, flags = [*record.y.T, *record.u.T], details.sample_flags()
    # The rows between a slow sensor's readings would hide the status of those.
    codes, shown = details.statuses(), ~np.isnan(record.y) | details.silent | (flags == SUSPECT)
    shown |= ~details.judged[:, None]
    labels = [*record.sensors, *(f"{label} (input)" for label in record.inputs)]
    events = [details.events[k] for k in listed]
    lines = sum(2 * min(len(event.channels), _MOST_CHANNELS) for event in events)
    points = int(np.clip(_CLOSE_POINTS // max(lines, 1), _FEWEST, _LINE_POINTS))
    return {
        "clock": _clock(record),
        "samples": len(record.t),
        "sensors": len(record.sensors),
        "marks": {key: mark._asdict() for key, mark in MARKS.items()},
        "colours": {"reading": READING, "estimate": ESTIMATE},
        "channels": [
            {"label": printable(label), **_line(own, 0, max(_POINTS // len(columns), _FEWEST))}
            for label, own in zip(labels, columns, strict=True)
        ],
        **{
            status: [_spans(own) for own in (shown & (codes == STATUSES.index(status))).T]
            for status in ("undecided", "unchecked")
        },
        "incidents": [_incident(verdict, event, columns, flags, points) for event in events],
    }


def _clock(record: Record) -> dict[str, Any]:
    """Return the step, and the rows at which the clock is set, with their times."""
    if (dates := dates_of(record)) is None:
        return {"dated": False, "step": record.dt, "set": [[0, record.t[0]]]}
    times = dates.as_unit("us").asi8 / 1000
    rows = np.append(
        0, 1 + np.flatnonzero(np.abs(np.diff(times - 1000 * record.t)) > 1000 * record.dt / 2)
    )
    return {
        "dated": True,
        "step": 1000 * record.dt,
        "set": np.c_[rows, times[rows]][:1000].tolist(),
    }


def _line(values: Array, first: int, most: int) -> dict[str, Any]:
    """Return some rows and values, the latter less a level so that single precision will do."""
    rows = thinned(values, most)
    own = values[rows].clip(-1e30, 1e30)
    level = float(np.nanmedian(own)) if not np.isnan(own).all() else 0.0
    packed = (first + rows).astype("<u4").tobytes() + (own - level).astype("<f4").tobytes()
    return {"level": level, "packed": base64.b64encode(packed).decode()}


def _spans(marked: Mask) -> list[list[int]]:
    """Return the runs of marked rows. Of too many, those that are nearest are joined."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    gaps = edges[1:-1].reshape(-1, 2)
    widest = np.sort(np.argsort(gaps[:, 0] - gaps[:, 1], kind="stable")[: _MOST_SPANS - 1])
    return list(np.r_[edges[:1], gaps[widest].ravel(), edges[-1:]].reshape(-1, 2).tolist())


def _incident(
    verdict: Verdict, event: Event, columns: list[Array], flags: Any, points: int
) -> dict[str, Any]:
    context, sensors = max((event.stop - event.start) // 2, _CONTEXT), len(verdict.sensors)
    first, last = max(event.start - context, 0), min(event.stop + context, len(flags))
    panels, offset = [], sensors * (event.cause == "input")
    for j in event.channels[:_MOST_CHANNELS]:
        readings = columns[offset + j]
        panel = {"channel": offset + j, "reading": _line(readings[first:last], first, points)}
        if trace := event.traces.get(j):
            rows = event.origin + np.arange(len(trace.estimate))
            shown = (rows >= first) & (rows < last)
            panel["estimate"] = _line(trace.estimate[shown], max(first, event.origin), points)
            honest = (rows < event.start) | (rows >= event.stop)
            errors = np.abs(readings[rows] - trace.estimate)
            errors = errors[
                honest & np.isfinite(errors) & (offset > 0 or flags[rows, j] <= SUSPECT)
            ]
            least = 0.0 if offset else verdict.sensitivity.get(verdict.sensors[j], 0.0)
            band = np.quantile(errors, _BAND) if len(errors) > _CONTEXT // 2 else least
            panel["band"] = float(band) if np.isfinite(band) else 0.0
        panels.append(panel)
    return {
        "cause": event.cause,
        "span": [event.start, event.stop],
        "view": [first, last - 1],
        "rows": [offset + j for j in event.channels],
        "panels": panels,
    }
