"""The hypothesis that the model has ceased to hold, as a rival of lying sensors.

It has as many free parameters as sensors that may read anything. So it is a rival only of faults
that no shape with a few parameters describes.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtri

from ...._numerics.arrays import OVERLAP, Array, Subset
from ...description.diagnosis import SPIKE
from ...events import HEALTHY, PLANT, Finding, Hypothesis, Trace
from .bank import COVERED
from .isolator import MOST_CAUSES, Isolator
from .spans import GAP

#: The kinds that a wrong model does not give.
_SENSOR_KINDS = ("bias", "ramp", "freeze", "delay", "noise", SPIKE)
#: The chance that a noise-free attack is taken for a change of the plant.
_CHANGE_CHANCE = 1e-6
#: Samples in which a mode that a plant event has moved is taken to show.
_TRANSIENT = 4 * GAP


def changed_plant(
    isolator: Isolator,
    best: Hypothesis,
    findings: dict[int, list[Finding]],
    traces: dict[int, Trace],
) -> tuple[Subset, str] | None:
    """Return the suspects whose misfit it explains as well, and on what basis."""
    free = [
        j for j in findings if any(f.kind not in _SENSOR_KINDS and not f.delay for f in findings[j])
    ]
    if moved := _failing_with_event(isolator, best, findings):
        return moved, "ambiguous"
    if not free or not isolator.bank.plant_events:
        return None
    if isolator.bank.exact:
        u, y = isolator.detector(best).signals(isolator.kept(best))
        if sum(findings[j][0].kind != "gain" for j in free) < 2 or not all(
            j in free and _follows_inputs(u, y[:, j] - traces[j].estimate, findings[j][0])
            for j in findings
        ):
            return None
    elif beyond := frozenset(j for j in free if _is_nonlinear(isolator, best, j, findings[j][0])):
        return beyond, "beyond"
    fits = len(findings) > 1 and isolator.fits_any_state()
    return (frozenset(findings), "ambiguous") if fits else None


def _failing_with_event(
    isolator: Isolator, best: Hypothesis, findings: dict[int, list[Finding]]
) -> Subset:
    """Return the sensors that fit until a plant event, but not through its first samples.

    The event may have moved a mode that they see, and that the clean record left at rest.
    """
    if not (best.sensors and best.plant and isolator.bank.model_error):
        return frozenset()
    rows, kept = isolator.rows, isolator.kept(best)
    onset = rows.start + isolator.first_span(best - PLANT).start
    before, through = (
        isolator.bank.detector(slice(rows.start, min(stop, rows.stop)), isolator.unknown(best))
        for stop in (max(onset - 1, rows.start + 2), onset + _TRANSIENT)
    )
    early = (j for j in findings if rows.start + findings[j][0].start < onset + _TRANSIENT)
    return frozenset(
        j for j in early if before.misfit(kept | {j}) <= 1 < through.misfit(kept | {j})
    )


def _is_nonlinear(isolator: Isolator, best: Hypothesis, sensor: int, found: Finding) -> bool:
    """Test a misfit against the error beyond the learned range, the square of the signals."""
    onset = next((span.start for span in isolator.spans if span.stop > found.start), found.start)
    drive = isolator.bank.drive(isolator.rows, isolator.kept(best))
    hardest = drive[max(onset - GAP, 0) : onset + GAP // 3].max(initial=0.0) / COVERED
    rest = best - Hypothesis(frozenset([sensor])) if len(best) <= MOST_CAUSES else HEALTHY
    return bool(isolator.detector(rest).misfit(isolator.kept(rest)) < 2 * hardest**2 - 1)


def _follows_inputs(u: Array, deviation: Array, found: Finding) -> bool:
    """Test whether past inputs help to predict a deviation, as they do if the plant has changed."""
    rows = np.c_[deviation, u][found.start : min(found.stop, found.start + OVERLAP)]
    lag = int(np.clip(len(rows) // (6 * rows.shape[1]), 1, 12))
    if len(rows) < 3 * (lag + 1) * rows.shape[1]:
        return False
    windows = np.nan_to_num(sliding_window_view(rows, lag + 1, axis=0))
    target, own = windows[:, 0, -1], np.c_[windows[:, 0, :-1], np.ones(len(windows))]
    driven = np.c_[own, windows[:, 1:].reshape(len(windows), -1)]
    alone, left = (np.sum((target - x @ np.linalg.lstsq(x, target)[0]) ** 2) for x in (own, driven))
    added, spare = driven.shape[1] - own.shape[1], len(target) - driven.shape[1]
    gain = alone / (left + 1e-12 * target @ target + 1e-300)
    return bool(added and (gain - 1) * spare / added > fdtri(added, spare, 1 - _CHANGE_CHANCE))
