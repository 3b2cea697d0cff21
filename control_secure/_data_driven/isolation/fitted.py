"""A record beside a behavior that no linear model holds for."""

from dataclasses import replace

import numpy as np

from ..._numerics.arrays import Array, rms
from ..._stages.accept.claims import Log
from ..._stages.accept.fitted import fitted_events
from ..._stages.accept.self_evident import Known
from ..._stages.bank import COVERED
from ..._stages.events import Event
from .bank import LearnedBank

#: A copy is beyond chance if it has so many corners. A historian's straight lines between
#: rounded values have few, and do come again.
_CORNERS = 16


def _corners(values: Array) -> int:
    steps = np.diff(values)
    return int(np.sum(np.abs(np.diff(steps)) > np.abs(steps[1:]) / 20))


def log_of(bank: LearnedBank, copies: Known) -> Log:
    """Return a bank's record as the fitted score takes it."""
    baseline, used = bank.baseline, bank.learned.scaling.used.tolist()
    y = np.where(
        np.isin(range(bank.y.shape[1]), list(bank.sensors)),
        baseline.measured(bank.y),
        np.nan,
    )
    y[:, sorted(bank.left_out)] = 0.0
    copied, replayed = np.zeros((2, len(used) + y.shape[1], len(y)), dtype=bool)
    for j, found in copies:
        rows = np.arange(found.start, found.stop)
        if found.delay:  # A delay shows as a copy only while it begins.
            rows = rows[np.logical_and.accumulate(bank.y[rows, j] == bank.y[rows - found.delay, j])]
        copied[len(used) + j, rows] = True
        whole = found.kind == "replay" and len(rows) == found.stop - found.start
        replayed[len(used) + j, rows] = whole and _corners(bank.y[rows, j]) >= _CORNERS
    if baseline.conditioning.wrapping.period.any() and (false := copied[len(used) :].T).any():
        # A stuck vane must not hold the others of its group to one turn.
        free = baseline.conditioning.wrapping.continuous(np.where(false, np.nan, bank.y))
        y = np.where(false | np.isnan(y) | (baseline.conditioning.wrapping.group < 0), y, free)
    suspects = [k for k, position in enumerate(used) if position in bank.inputs]
    suspects += [len(used) + j for j in sorted(bank.sensors - bank.trusted)]
    beyond = (bank.drive(slice(None), bank.sensors) > COVERED) | bank.novel.any(axis=1)
    drive = bank.drive(slice(None), frozenset()) / COVERED
    tolerance = np.append(np.zeros(len(used)), baseline.tolerance)
    trusted = tuple(len(used) + j for j in sorted(bank.sensors & bank.vouched))
    return Log(
        bank.u, y, copied, replayed, beyond, drive, suspects, tolerance, bank.max_attacked, trusted
    )


def by_fitted_score(bank: LearnedBank, copies: Known) -> list[Event]:
    """Return the scaled events of a bank's record."""
    reference, used = bank.baseline.reference(bank.left_out), bank.learned.scaling.used.tolist()
    log = log_of(bank, copies)

    def labelled(event: Event) -> Event:
        """Put an input in its place among all, and name a sensor's fault after an exact copy."""
        if not event.findings:
            inputs = frozenset(used[i] for i in event.rivals.inputs)
            return replace(event, rivals=replace(event.rivals, inputs=inputs))
        ((k, found),) = event.findings.items()
        if event.cause == "input":
            findings, traces = {used[k]: found}, {used[k]: event.traces[k]}
            return replace(event, channels=(used[k],), findings=findings, traces=traces)
        for j, copy in copies:
            if j == k and abs(copy.start - found.start) <= 2:
                estimate = event.traces[k].estimate[found.start - event.origin :]
                errors = log.y[found.start : found.stop, k] - estimate[: found.stop - found.start]
                found = replace(found, kind=copy.kind, delay=copy.delay, size=float(rms(errors)))
                # An exact copy is blamed even where the other channels agree with it.
                event = replace(event, basis="copy") if event.basis == "others" else event
        return replace(event, findings={k: found})

    return list(map(labelled, fitted_events(reference, log, bank.false_alarm)))
