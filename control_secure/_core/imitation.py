"""Which blame on sensors the plant itself could have earned."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtri

from .diagnosis import SPIKE, Finding
from .hypotheses import Hypothesis
from .isolation import MOST_CAUSES, Isolator
from .numerics import OVERLAP, Array
from .reconstruction import Trace
from .search import Subset
from .spans import GAP

#: Signals may exceed the clean record's by this factor and still count as covered.
COVERED = 1.25
#: The kinds that a wrong or disturbed model does not imitate.
_SENSOR_KINDS = ("bias", "ramp", "freeze", "delay", SPIKE)
#: A misfit under this many times its threshold is not far past it.
_FAINT = 1.6
#: A clean record holds few windows longer than this, so it says little of slower changes.
SLOW = 1024
#: The chance that a noise-free attack is taken for a change of the plant.
_CHANGE_CHANCE = 1e-6


def imitable(
    isolator: Isolator,
    best: Hypothesis,
    findings: dict[int, list[Finding]],
    traces: dict[int, Trace],
) -> tuple[Subset, str] | None:
    """Return the suspects whose misfit the plant could have caused, and on what basis.

    Beyond the learned range, a nonlinearity's error grows with the square of the signals, so
    it can be what starts a misfit there. Within it, a disturbance or a change can show in any
    sensors that the others do not pin down. It is a rival if it would explain several at once,
    or a shapeless or slow misfit not far past what an irregular plant has already done.
    """
    bank = isolator.bank
    if not findings or not bank.plant_events:
        return None
    odd = {
        j for j in findings if any(f.kind not in _SENSOR_KINDS and not f.delay for f in findings[j])
    }
    shapeless = {j for j in odd if findings[j][0].kind not in ("gain", "noise")}
    if bank.exact:
        (u, y), everyone = isolator.detector(best).signals(isolator.kept(best)), frozenset(findings)
        changed = (
            len(shapeless) > 1
            and odd == everyone
            and all(_follows_inputs(u, y[:, j] - traces[j].estimate, findings[j][0]) for j in odd)
        )
        return (everyone, "ambiguous") if changed and isolator.fits_any_state() else None
    drive, beyond, faint = bank.drive(isolator.rows, isolator.kept(best)), set(), set()
    for j in findings if bank.irregular else odd:
        onset = next(
            (s.start for s in isolator.spans if s.stop > findings[j][0].start), findings[j][0].start
        )
        hardest = drive[max(onset - GAP, 0) : onset + GAP // 3].max(initial=0.0) / COVERED
        without = best - Hypothesis(frozenset([j])) if len(best) <= MOST_CAUSES else Hypothesis()
        misfit = isolator.detector(without).misfit(isolator.kept(without))
        if misfit < 2 * hardest**2 - 1:
            beyond.add(j)
        elif bank.irregular and (j in shapeless or _is_slow(findings[j])) and misfit < _FAINT:
            faint.add(j)
    if beyond:
        return frozenset(beyond | faint), "beyond"
    several = len(findings) > 1 and (
        bank.irregular or any(findings[j][0].kind != "noise" for j in odd)
    )
    if (several or faint) and isolator.fits_any_state():
        return frozenset(findings if several else faint), "ambiguous"
    return None


def _is_slow(findings: list[Finding]) -> bool:
    return findings[-1].stop - findings[0].start > SLOW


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
