"""The events of sensors that their own readings give away, under the exact score."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...._numerics.arrays import Array, rms
from ...description.diagnosis import basis_of, healthy_size
from ...description.reconstruction import traces_of
from ...events import Event, Finding, shifted
from .bank import Bank
from .findings import NOTICED
from .spans import MARGIN

#: The edges of such a fault may be off by so many samples.
_BLUR = 3

Known = Sequence[tuple[int, Finding]]


def widened(found: Finding, samples: int) -> slice:
    """Return the rows that a fault may cover, in a record of so many `samples`."""
    return slice(max(found.start - _BLUR, 0), min(found.stop + _BLUR, samples))


def self_evident(bank: Bank, sensor: int, found: Finding, known: Known) -> Event:
    """Estimate one of the `known` sensors, and see whether the others agree that it lies."""
    rows = slice(max(found.start - MARGIN, 0), min(found.stop + MARGIN, len(bank.y)))
    kept = bank.sensors - {
        j for j, other in known if other.start < rows.stop and rows.start < other.stop
    }
    found = replace(found, start=found.start - rows.start, stop=found.stop - rows.start)
    traces, basis = {}, "own past"
    if kept:
        detector = bank.detector(rows)
        taps = bank.taps(detector, kept, frozenset([sensor]))
        traces = traces_of(detector, kept, taps)
        error = detector.signals(kept)[1][:, sensor] - traces[sensor].estimate
        found = _measured(found, np.nan_to_num(error), taps[sensor])
        if detector.misfit(kept | {sensor}) > max(detector.misfit(kept), 1):
            basis = basis_of(taps[sensor])
    event = Event(
        "sensor", found.start, found.stop, (sensor,), basis, findings={sensor: found}, traces=traces
    )
    return shifted(replace(event, confidence=1 - bank.false_alarm), rows.start)


def _measured(found: Finding, error: Array, taps: Array) -> Finding:
    """Return a fault with its size, and with the samples at its edges that are clearly off."""
    near = widened(found, len(error))
    off = near.start + np.flatnonzero(np.abs(error[near]) > NOTICED * healthy_size(taps))
    start, stop = int(off.min(initial=found.start)), int(off.max(initial=found.stop - 1)) + 1
    return replace(found, start=start, stop=stop, size=float(rms(error[start:stop])))
