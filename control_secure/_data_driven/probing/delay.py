"""Delayed sensors, with no clean record."""

from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._records.arguments import probability, sensor_indices
from ..._records.record import Record, Response, unpack_runs
from ..._stages.events import Finding, Trace
from ..._verdict import Verdict, make_verdict, names, sensor_events
from .rise import rises


def identify_delay(
    response: Response, relative_degree: Any, *, false_alarm: float = 0.01
) -> Verdict:
    """Name delayed sensors and their delays, with no clean record.

    A sensor is delayed if it first answers the input later than its relative
    degree allows. Under noise an answer may merely be too faint to see, and a
    sensor of which that cannot be ruled out is undecided. A chain of more than
    about twelve lags answers so like a delay that noise can make it pass for one.

    Parameters
    ----------
    response : TimeResponseData or list of them
        An impulse or a step from rest, with a trace for each input, or a
        response to any exciting input from any state.
    relative_degree : int, array_like or mapping
        For each sensor, the samples that the sampled plant takes to answer.
    false_alarm : float, optional
        The chance that this call blames a sensor that is not delayed.

    Returns
    -------
    Verdict
        Its `delay` holds the delays in samples. For several traces, the
        reconstruction and the plot are those of the first.

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> live = cs.attacks.delay(ct.impulse_response(plant), "l3", samples=5)
    >>> cs.identify_delay(live, cs.relative_degree(plant)).delay
    {'l3': 5}
    """
    runs = unpack_runs(response, "response")
    record = runs[0]
    degrees = _degrees(relative_degree, record)
    chance = probability(false_alarm, "false_alarm") / len(degrees)
    findings, traces, undecided, early = {}, {}, [], []
    all_rises, complete = rises(runs, degrees, chance)
    for sensor, own in enumerate(all_rises):
        degree = degrees[sensor]
        proven = [(r, lag) for r in own if np.isfinite(degree) and (lag := r.delay(int(degree)))]
        if proven and complete:
            rise, lag = proven[0]
            start = rise.start if len(runs) == 1 else 0
            estimate = record.y[:, sensor].copy()
            estimate[start:] = np.append(estimate, [np.nan] * lag)[start + lag :]
            error = (record.y[:, sensor] - estimate)[start:]
            size = np.sqrt(np.nansum(error**2) / max(np.sum(~np.isnan(error)), 1))
            findings[sensor] = Finding("delay", start, len(record.t), float(size), lag)
            traces[sensor] = Trace(estimate)
        elif not own or not own[0].first <= degree < np.inf:
            undecided.append(sensor)
        elif own[0].first < degree:
            early.append(sensor)
    reasons = {
        "All sensors are delayed, so none can be trusted; or the input acts late.": (
            len(findings) == len(degrees)
        ),
        f"No answer of {names(record, undecided)} shows when it is due, but it may only be too "
        "faint, or due to an input that was not moved; a larger test would tell.": undecided,
        f"{names(record, early)} answered sooner than relative_degree says.": early,
    }
    return make_verdict(
        record,
        sensor_events(findings, traces, false_alarm),
        undecided,
        [r for r in reasons if reasons[r]],
    )


def _degrees(value: Any, record: Record) -> Array:
    degrees = np.full(len(record.sensors), np.nan)
    try:
        if hasattr(value, "items"):
            for sensor, degree in value.items():
                degrees[sensor_indices(sensor, record.sensors, "relative_degree")] = degree
        elif np.ndim(value) == 0 or np.shape(value) == degrees.shape:
            degrees[:] = value
    except TypeError as error:
        raise TypeError(
            "relative_degree must hold numbers; relative_degree(sys) gives them"
        ) from error
    if not np.all((degrees >= 0) & (degrees == np.floor(degrees))):
        raise ValueError(
            f"relative_degree needs a whole number of samples, 0 or more, for each of the "
            f"{len(degrees)} sensors; relative_degree(sys) gives them"
        )
    return degrees
