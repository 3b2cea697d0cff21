"""The separate faults of one channel, each with its own span."""

from dataclasses import replace

import numpy as np

from .diagnosis import SPIKE, Finding, diagnose
from .imitation import SLOW
from .numerics import Array, stretches
from .spans import GAP


def faults_of(
    reading: Array, estimate: Array, taps: Array, spans: list[slice], irregular: bool
) -> list[Finding]:
    """Diagnose one channel. Irregular noise can pass for a fault, so one that has no shape of
    its own is then held to the `spans` in which the thresholds were exceeded."""
    findings = _diagnosed(reading, estimate, taps, spans)
    if not (irregular and spans):
        return findings
    for index, found in enumerate(findings):
        if found.kind in ("other", "noise", "replay", "freeze") and not found.delay:
            near = [s for s in spans if s.start < found.stop and found.start < s.stop]
            near = near or [min(spans, key=lambda span: abs(span.start - found.start))]
            start, stop = (
                max(found.start, near[0].start - GAP // 4),
                min(found.stop, near[-1].stop + GAP // 4),
            )
            stop = found.stop if len(reading) == found.stop < stop + 2 * GAP else stop
            findings[index] = (
                replace(found, start=start, stop=stop)
                if start < stop
                else replace(found, start=near[0].start, stop=near[-1].stop)
            )
    return [part for found in findings for part in _shown(found, reading - estimate, taps, spans)]


def _shown(found: Finding, deviation: Array, taps: Array, spans: list[slice]) -> list[Finding]:
    """Cut from a finding the long stretches that raise no alarm and deviate no more than usual."""
    shown = np.ones(len(deviation), dtype=bool)
    quiet = np.zeros(len(deviation), dtype=bool)
    quiet[found.start : found.stop] = True
    for span in spans:
        quiet[span] = False
    for run in stretches(quiet):
        if run.stop - run.start > SLOW // 4:
            typical = np.median(np.nan_to_num(np.abs(deviation[run]), nan=np.inf))
            shown[run] = typical > 2 * healthy_size(taps)
    runs = stretches(shown[found.start : found.stop])
    parts = [replace(found, start=found.start + r.start, stop=found.start + r.stop) for r in runs]
    return parts or [found]


def healthy_size(taps: Array) -> float:
    """Return the RMS of the signal that `taps` whiten."""
    return float(np.sqrt(np.mean(1 / np.abs(np.fft.rfft(taps, 4096)) ** 2)))


def _diagnosed(reading: Array, estimate: Array, taps: Array, spans: list[slice]) -> list[Finding]:
    """Diagnose one channel, whose `spans` may be one fault or several.

    A filter can follow a lasting fault, which then shows only as it starts and ends. So a
    fault that is still going at the next span takes that span in.
    """
    whole = diagnose(reading, estimate, taps)
    named = whole.kind not in ("other", SPIKE) and (whole.kind != "replay" or whole.delay)
    if len(spans) < 2 or (
        named and whole.start < spans[0].stop and whole.stop > spans[-1].start - 8
    ):
        return [whole]
    findings, low, first, last = [], 0, 0, 0
    while first < len(spans):
        high = spans[last + 1].start - 1 if last + 1 < len(spans) else len(reading)
        found = diagnose(reading[low:high], estimate[low:high], taps)
        if found.stop == high - low and last + 1 < len(spans):
            last = min(last + 1 + (last - first) // 4, len(spans) - 1)
            continue
        findings.append(replace(found, start=low + found.start, stop=low + found.stop))
        low, first, last = max(findings[-1].stop, spans[last].stop), last + 1, last + 1
        low = min(low, high - 2)
    return findings
