"""Causes of misfit other than a lying sensor."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import fdtri

from .._core.consensus import indices
from .._core.diagnosis import Finding
from .._core.numerics import Array
from .._core.search import Outcome, Subset
from .._verdict import Trace, names
from .windows import Windows

if TYPE_CHECKING:
    from .identify import Inquiry

#: Signals may exceed the clean record's by this factor and still count as covered.
_COVERED = 1.1


def driven_beyond(
    inquiry: "Inquiry", sensors: Subset, kept: Subset, outcome: Outcome
) -> tuple[Subset, str] | None:
    """Return the sensors whose misfit harder driving could explain, with the reason.

    A nonlinearity's error grows at least with the square of the signals, so
    blame stands only where the evidence exceeds its limit by more than that.
    """
    judge, clean = inquiry.judge, inquiry.baseline.y
    honest = indices(kept - outcome.undecided)
    low, high = np.nanmin(clean[:, honest], axis=0), np.nanmax(clean[:, honest], axis=0)

    def drive(subset: Subset) -> float:
        found = judge.evidence(subset)
        near = slice(max(found.end - found.test.length - 32, 0), found.end)
        reach = np.abs(2 * inquiry.y[near][:, honest] - low - high) / (high - low + 0.1)
        return max(float(inquiry.drive[near].max()), float(np.nanmax(reach, initial=0.0)))

    suspects = sensors - kept if outcome.best is not None else frozenset()
    trials = {frozenset([j]): kept | {j} for j in suspects} if 0 < len(suspects) <= 8 else {}
    doubted: Subset = frozenset()
    hardest = 1.0
    for blamed, subset in (trials or {suspects | outcome.undecided: sensors}).items():
        factor = drive(subset)
        if factor > _COVERED and (outcome.best is None or judge.misfit(subset) < 2 * factor**2):
            doubted, hardest = doubted | blamed, max(hardest, factor)
    if not doubted:
        return None
    return doubted, (
        f"The plant was driven beyond what was learned, {hardest:.2g} times the clean record's "
        f"range, which may be why {names(inquiry.record, doubted | outcome.undecided)} did not "
        "fit; learn from a record that covers this operation."
    )


def plant_changed(
    inquiry: "Inquiry", findings: Mapping[int, Finding], traces: Mapping[int, Trace], sensors: Subset
) -> str:
    """Return a reason if most sensors are blamed, and all for following other dynamics."""
    if 2 * len(findings) <= len(sensors):
        return ""
    shapeless = {"other"} if inquiry.learned.exact else {"other", "gain", "delay", "noise"}
    scaling = inquiry.learned.scaling
    for sensor, found in findings.items():
        if found.kind not in shapeless and (found.kind != "replay" or found.delay):
            return ""
        deviation = (inquiry.record.y[:, sensor] - traces[sensor].estimate) / scaling.y_spread[sensor]
        part = slice(found.start, min(found.stop, found.start + 4000))
        if not _follows_inputs(inquiry.u[part], deviation[part, None]):
            return ""
    return (
        f"Most sensors ({names(inquiry.record, findings)}) answer the inputs differently than "
        "before, so the plant itself has probably changed; if it has, learn its behavior again."
    )


def _follows_inputs(u: Array, deviation: Array) -> bool:
    """Test whether past inputs help to predict a deviation, beyond its own past."""
    lag = int(np.clip(len(u) // (6 * u.shape[1]), 1, 12))
    driven, alone = Windows(u, deviation, lag), Windows(u[:, :1], deviation, lag)
    spare, added = len(driven.ends) - driven.columns, driven.columns - alone.columns
    if not added:
        return True
    if spare < 3:
        return False
    gain = alone.factor[-1, -1] ** 2 / (driven.factor[-1, -1] ** 2 + 1e-24 * np.nansum(deviation**2))
    return bool((gain - 1) * spare / added > fdtri(added, spare, 0.99))
