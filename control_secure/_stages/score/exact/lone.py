"""The events of a span where only one sensor is left to show it.

A fault of that sensor, of any input or of the plant can then give any readings at all. So a channel
is named only if a fault of a known kind, with its few parameters, leaves no misfit.
"""

from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from ...._numerics.arrays import Array
from ...._numerics.recursions import free_response, respond
from ...description.diagnosis import SPIKE, evidence_over_time
from ...events import HEALTHY, Event, Finding, Hypothesis
from .findings import NOTICED, describe
from .isolator import UNEXPLAINED, Explanation, Isolator


def lone_events(isolator: Isolator, among: Hypothesis | None = None) -> list[Event]:
    """Return the events of an isolator whose pool is one sensor, with the channel `among` some."""
    bank, ranking = isolator.bank, isolator.ranking(HEALTHY)
    channels = [cause for cause in ranking if not (cause.plant or (among and cause - among))]
    if (unexcited := isolator.unexcited()) or not channels:
        return describe(isolator, unexcited or UNEXPLAINED)
    best = channels[0]
    doubtful = Hypothesis(isolator.pool - bank.trusted, frozenset(bank.inputs), True)
    found = {c: describe(isolator, Explanation(c)) for c in channels if isolator.has_lead_in}
    left = {c: own for c in found if (own := _left_over(isolator, c, found[c])) is not None}
    costs = {c: own @ own / 2 for c, own in left.items() if _is_noise(own)}
    if costs:
        best = min(costs, key=costs.__getitem__)
        rivals = {c for c in costs if costs[c] < costs[best] + isolator.decisive}
        # Without noise, no random shape can rival one that fits.
        rivals.update(() if bank.exact else isolator.rivals_of(best))
        if rivals == {best}:
            return [replace(event, basis="kind") for event in found[best]]
        doubtful = reduce(or_, rivals, best)
    return describe(isolator, Explanation(best, doubtful, "ambiguous"))


def _is_noise(white: Array) -> bool:
    return bool(evidence_over_time(white, np.ones(1)).max() < NOTICED)


def _left_over(isolator: Isolator, channel: Hypothesis, events: list[Event]) -> Array | None:
    """Return the whitened innovations (T,) less a channel's faults, if those are of known kinds.

    A fault f (T,) along the column [b; d] adds ``d f[k] + C z[k]`` to them, where
    ``z[k+1] = F z[k] + (b - K d) f[k]``. Its parameters and z[0] are fitted by least squares.
    """
    pool, detector = isolator.pool, isolator.detector(HEALTHY)
    kalman, errors = detector.filter(pool), detector.innovations(pool)[:, 0]
    (state, direct), output, faults = isolator.column_of(channel, pool), kalman.model.C, []
    for event in events:
        if not event.findings:
            return None
        ((j, found),) = event.findings.items()
        # A sensor's gain scales its noise too, and its other faults replace that.
        copied = channel.sensors and found.kind != "gain"
        signal = event.traces[j].estimate if copied else isolator.carried(HEALTHY, channel)
        if not (shapes := _shapes(found, np.nan_to_num(signal), isolator.rows.start)):
            return None
        faults += shapes
    into = (state - kalman.gain @ direct)[:, None]
    basis = np.hstack(
        [respond(kalman.transition, into, output, f[:, None]) + direct * f[:, None] for f in faults]
        + [free_response(kalman.transition.T, output[0], len(errors))]
    )
    basis /= np.linalg.norm(basis, axis=0) + 1e-300
    left = errors - basis @ np.linalg.lstsq(basis, errors)[0]
    return np.asarray(left * kalman.whitener[0] / detector.spread(pool))


def _shapes(found: Finding, signal: Array, origin: int) -> list[Array]:
    """Return the signals that span a fault of its kind, on a `signal` that starts at `origin`."""
    time = origin + np.arange(len(signal))
    inside = 1.0 * ((time >= found.start) & (time < found.stop))
    if found.delay:
        return [inside * (signal - np.roll(signal, found.delay))]
    if found.kind == SPIKE:
        return [1.0 * (time == k) for k in range(found.start, found.stop)]
    if found.kind in ("gain", "freeze"):
        return [inside, inside * signal]
    return {"bias": [inside], "ramp": [inside, inside * time]}.get(found.kind, [])
