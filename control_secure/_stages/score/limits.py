"""Readings that pass a sensor's stated limits."""

import numpy as np

from ..._numerics.arrays import Array, stretches
from ..events import Event, Finding
from .exact.spans import spans_of

#: With more stretches past its limits than this, a sensor's near ones are joined.
_MOST_STRETCHES = 50


def range_events(y: Array, bounds: Array) -> list[Event]:
    """Return the stretches past the `bounds`. Each has the size of its farthest excess."""
    events = []
    for j in np.flatnonzero(np.isfinite(bounds).any(axis=0)).tolist():
        excess = np.nan_to_num(y[:, j] - y[:, j].clip(*bounds[:, j]))
        runs = stretches(excess != 0)
        for run in runs if len(runs) <= _MOST_STRETCHES else spans_of(excess != 0):
            size = float(excess[run][np.abs(excess[run]).argmax()])
            findings = {j: Finding("range", run.start, run.stop, size)}
            events.append(Event("sensor", run.start, run.stop, (j,), "range", findings=findings))
    return events
