"""Causes of misfit other than a lying sensor."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import fdtri

from ..._core.diagnosis import Finding
from ..._core.numerics import Array
from ..._core.reconstruction import Trace
from ..._core.search import Outcome, Subset
from ..._verdict import names
from ..learning.windows import Windows

#: Signals may exceed the clean record's by this factor and still count as covered.
_COVERED = 1.25
#: With more suspects than this, they are doubted together.
_MOST_TRIALS = 32
#: Evidence below this many times its limit is too faint to blame most sensors on.
_FAINT = 2.5
#: On an irregular plant, evidence below this many times its limit blames no one.
_BARELY = 1.1


def driven_beyond(
    isolation: Any,
    sensors: Subset,
    kept: Subset,
    outcome: Outcome,
    findings: Mapping[int, Finding],
) -> tuple[Subset, int, str]:
    """Return the sensors whose misfit harder driving could explain, its start, and the reason.

    A nonlinearity's error grows at least with the square of the signals, so
    blame stands only where the evidence exceeds its limit by more than that.
    """
    detector, clean = isolation.detector, isolation.baseline.y
    low, high = np.nanmin(clean, axis=0), np.nanmax(clean, axis=0)

    def reach(sensor: int) -> Array:
        off_centre = np.abs(2 * isolation.y[:, sensor] - low[sensor] - high[sensor])
        return np.asarray(np.nan_to_num(off_centre) / (high[sensor] - low[sensor] + 0.1))

    drive = reduce(np.maximum, map(reach, kept - outcome.undecided), isolation.drive)
    shapeless = {j for j in sensors - kept if j not in findings or _is_shapeless(findings[j])}
    if isolation.baseline.margin > 1 and 1 < len(shapeless) <= _MOST_TRIALS:
        # On an irregular plant, suspects that leave their range together may be telling the truth.
        together = np.sort([reach(j) for j in shapeless], axis=0)[-2]
        drive = np.maximum(drive, np.minimum(together, 2.0))
    if drive.max() <= _COVERED:
        return frozenset(), 0, ""
    suspects = sensors - kept if outcome.best is not None else frozenset()
    trials = {frozenset([j]): kept | {j} for j in suspects} if len(suspects) <= _MOST_TRIALS else {}
    doubted: Subset = frozenset()
    hardest, start = 1.0, len(drive)
    for blamed, subset in (trials or {suspects | outcome.undecided: sensors}).items():
        found = detector.evidence(subset)
        first = max(found.end - found.test.length - 32, 0)
        near = drive[first : found.end + 1]
        if near.max() > _COVERED and (outcome.best is None or found.ratio < 2 * near.max() ** 2):
            doubted, hardest = doubted | blamed, max(hardest, near.max())
            start = min(start, first + int(np.argmax(near > _COVERED)))
    if 3 * len(doubted & shapeless) >= len(shapeless) > 2:
        doubted |= shapeless
    reason = (
        f"The plant was driven beyond what was learned, {hardest:.2g} times as far as the clean "
        "record covers, which may be why the undecided sensors did not fit; learn from a record "
        "that covers this operation."
    )
    return doubted, start, reason


def _is_shapeless(found: Finding) -> bool:
    """Tell whether a wrong model could give an attack of this kind."""
    return found.kind in ("other", "gain", "noise") or (found.kind == "replay" and not found.delay)


def plant_changed(
    isolation: Any,
    findings: Mapping[int, Finding],
    traces: Mapping[int, Trace],
    sensors: Subset,
) -> str:
    """Return a reason if several sensors are blamed for answering the inputs in a new way.

    One such sensor is taken to lie. Several are likelier to share a changed
    plant, unless each merely has a gain or a delay and they are a minority.
    """
    if not findings:
        return ""
    detector = isolation.detector
    strongest, rest = detector.evidence(sensors), sensors.difference(findings)
    faint = strongest.ratio < _FAINT and not isolation.learned.exact
    exact, spread = isolation.learned.exact, isolation.learned.scaling.y_spread
    majority = 2 * len(findings) > len(sensors)

    def is_dynamic(sensor: int) -> bool:
        found = findings[sensor]
        if not (_is_shapeless(found) or found.kind == "delay"):
            return False
        deviation = (isolation.record.y[:, sensor] - traces[sensor].estimate) / spread[sensor]
        part = slice(found.start, min(found.stop, found.start + 4000))
        return _follows_inputs(isolation.u[part], deviation[part, None], 1e-6 if exact else 0.01)

    plain = all(found.kind in ("gain", "delay") for found in findings.values())
    if faint and strongest.test.shape in ("gain", "lag") and not majority:
        # The others may show the same, too faintly for a test that was not aimed.
        changed = max(detector.retest(strongest, rest, 0.05 / len(rest)).values()) > 1
    elif majority and not exact:
        changed = faint or 2 * sum(map(is_dynamic, findings)) >= len(findings)
    else:
        changed = len(findings) > 1 and not plain and all(map(is_dynamic, findings))
    if not changed:
        return ""
    return (
        f"Several sensors, most clearly {names(isolation.record, findings)}, answer the inputs "
        "in a new way, so the plant itself has probably changed; if it has, learn its behavior "
        "again."
    )


def plant_disturbed(isolation: Any, findings: Mapping[int, Finding], sensors: Subset) -> str:
    """Return a reason if sensors jumped together, and agree with the rest from then on."""
    starts = [found.start for found in findings.values()]
    if isolation.learned.exact or len(starts) < 2 or not 0 < max(starts) <= min(starts) + 4:
        return ""
    cut = min(starts)
    parts = slice(max(cut - 1, 2)), slice(cut + 1, None)
    if any(found.stop <= cut + 2 for found in findings.values()) or len(isolation.y) - cut < 16:
        return ""
    if any(isolation.part(rows).detector.misfit(sensors) > 1 for rows in parts):
        return ""
    return (
        f"At {isolation.record.when(cut)} several sensors jumped together, and all agree "
        "before and after, so the plant itself was probably disturbed."
    )


def too_faint(isolation: Any, findings: Mapping[int, Finding], kept: Subset) -> Subset:
    """Return the sensors that only just misfit, if the limits are known to be rough."""
    if isolation.baseline.margin == 1 or len(findings) > _MOST_TRIALS:
        return frozenset()
    return frozenset(j for j in findings if isolation.detector.misfit(kept | {j}) < _BARELY)


def _follows_inputs(u: Array, deviation: Array, chance: float) -> bool:
    """Test whether past inputs help to predict a deviation, beyond its own past."""
    lag = int(np.clip(len(u) // (6 * u.shape[1]), 1, 12))
    driven, alone = Windows(u, deviation, lag), Windows(u[:, :1], deviation, lag)
    spare, added = len(driven.ends) - driven.columns, driven.columns - alone.columns
    if not added:
        return True
    if spare < 3:
        return False
    gain = alone.factor[-1, -1] ** 2 / (
        driven.factor[-1, -1] ** 2 + 1e-24 * np.nansum(deviation**2)
    )
    return bool((gain - 1) * spare / added > fdtri(added, spare, 1 - chance))
