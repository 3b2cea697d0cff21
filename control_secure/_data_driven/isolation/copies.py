"""Readings that repeat others exactly: which of them are surely false, and what they are called."""

from dataclasses import replace

import numpy as np

from ..._numerics.arrays import Array, Mask, rms
from ..._stages.events import Event
from ..._stages.score.exact.self_evident import Known
from ..detection.repetition import find_repetitions
from .bank import LearnedBank

#: A copy is beyond chance if it has so many corners. A historian's straight lines between
#: rounded values have few, and do come again.
_CORNERS = 16


def replayed(y: Array, copies: Known) -> Mask:
    """Return the readings (p, T) that are `copies` while they vary, which chance does not give."""
    found = np.zeros(y.T.shape, dtype=bool)
    for j, copy in copies:
        rows = np.arange(copy.start, copy.stop)
        steps = np.diff(y[rows, j])
        corners = np.sum(np.abs(np.diff(steps)) > np.abs(steps[1:]) / 20)
        # A delay shows as a copy only while it begins.
        is_whole = not copy.delay or np.all(y[rows, j] == y[rows - copy.delay, j])
        found[j, rows] |= copy.kind == "replay" and is_whole and corners >= _CORNERS
    return found


def named_after(event: Event, copies: Known, used: list[int], y: Array) -> Event:
    """Put an input in its place among all, and name a sensor's fault after an exact copy."""
    if not event.findings:
        return event
    ((k, found),) = event.findings.items()
    if event.cause == "input":
        findings, traces = {used[k]: found}, {used[k]: event.traces[k]}
        return replace(event, channels=(used[k],), findings=findings, traces=traces)
    for j, copy in copies:
        if j == k and abs(copy.start - found.start) <= 2:
            estimate = event.traces[k].estimate[found.start - event.origin :]
            errors = y[found.start : found.stop, k] - estimate[: found.stop - found.start]
            found = replace(found, kind=copy.kind, delay=copy.delay, size=float(rms(errors)))
            # An exact copy is blamed even where the other channels agree with it.
            event = replace(event, basis="copy") if event.basis == "others" else event
    return replace(event, findings={k: found})


def with_copies_named(event: Event, bank: LearnedBank) -> Event:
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
