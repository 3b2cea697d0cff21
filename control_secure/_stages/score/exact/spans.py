"""The spans of a record that misfit, from the windows whose statistics exceed their thresholds."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...._numerics.arrays import Array, Indices, Mask, stretches

#: Misfits fewer than this many samples apart are one span: a fault near its threshold
#: crosses it only now and then.
GAP = 24
#: Samples before and after a span that are judged with it, if the record has them to spare.
MARGIN = 256


class Alarms(NamedTuple):
    """One statistic over its threshold: `ratios` for the windows of `length` before `ends`."""

    length: int
    ends: Indices
    ratios: Array


def misfitting(alarms: Iterable[Alarms], samples: int) -> Mask:
    """Return the samples in the shortest windows that raise an alarm.

    A longer window counts only where no shorter one within it does, so a gross fault is
    located to the sample and a faint one as well as it can be.
    """
    marked = np.zeros(samples, dtype=bool)
    for length, ends, ratios in sorted(alarms, key=lambda each: each.length):
        before = np.append(0, np.cumsum(marked))
        for run in stretches((ratios > 1) & (before[ends] == before[ends - length])):
            best = ends[run][np.argmax(ratios[run])]
            marked[best - length : best] = True
            marked[ends[run][0] - (length + 1) // 2 : ends[run][-1] - length // 2] = True
    return marked


def spans_of(marked: Mask) -> list[slice]:
    """Return the runs of `marked`, joined across gaps shorter than GAP."""
    spans: list[slice] = []
    for run in stretches(marked):
        if spans and run.start - spans[-1].stop < GAP:
            run = slice(spans.pop().start, run.stop)
        spans.append(run)
    return spans


def marked_by(spans: list[slice], samples: int) -> Mask:
    """Return the samples that lie in any of the `spans`."""
    marked = np.zeros(samples, dtype=bool)
    for span in spans:
        marked[span] = True
    return marked


def shrunk(spans: list[slice], marked: Mask) -> list[slice]:
    """Return each of the `spans` from its first `marked` sample to its last, if it has any."""
    found = (span.start + np.flatnonzero(marked[span]) for span in spans)
    return [slice(int(rows[0]), int(rows[-1]) + 1) for rows in found if len(rows)]
