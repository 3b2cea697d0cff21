"""The state of a nonlinear plant, from a record in which some sensors lie."""

from dataclasses import replace
from functools import partial

import control as ct
import numpy as np

from .._filtering.kalman import Model
from .._numerics.arrays import Array
from .detectors import GaussianDetector
from .dynamics import Dynamics
from .extended import ExtendedBank, ExtendedFilter
from .noise import quiet_power
from .problem import EstimationProblem, StateEstimate
from .sampling import PROCESS_FLOOR, Units

#: The least noise, as a share of a sensor's size: an extended filter is not exact.
_LEAST_NOISE = 1e-4
#: The noise and the mean linearisation are taken from at most so many rows.
_ROWS = slice(2000)


def solve_nonlinear(
    problem: EstimationProblem, guess: Array, process: Array, sensor: Array | None, note: str
) -> StateEstimate:
    """Judge a record, given a rough initial state and the covariances in the plant's units."""
    record, dynamics, order = problem.record, Dynamics(problem.sys), len(guess)
    holds = (False,) if problem.sys.dt or not record.inputs else (False, True)
    filters = [ExtendedFilter(dynamics, record, guess, joined) for joined in holds]
    unit, y, everyone = filters[0].unit, filters[0].y, frozenset(range(len(record.sensors)))
    q, s = process + PROCESS_FLOOR**2 * np.eye(order), np.zeros((order, len(unit)))
    floor = _LEAST_NOISE**2 * np.eye(len(unit))
    if sensor is None:
        # A third difference leaves little of a smooth signal, and 20 times a white noise's power.
        r = floor + np.diag(quiet_power(np.diff(y[_ROWS], 3, axis=0), False) / 20)
    else:
        r = floor + sensor / unit / unit[:, None]
    passes = [each.run(_ROWS, everyone, q, r, s) for each in filters]
    best = int(np.argmin([quiet_power(each.scores, False).sum() for each in passes]))
    if sensor is None:
        seen = quiet_power(np.where(np.isnan(y[_ROWS]), np.nan, passes[best].innovations), False)
        r = floor + np.diag(seen) * (1 + 10 / np.sqrt(len(y[_ROWS])))
    if not passes[best].jacobians.ndim:
        raise ValueError(
            "sys is not finite near the start of the record; give an operating_point there"
        )
    (a, b), (c, d) = (np.hsplit(x, [order]) for x in np.vsplit(passes[best].jacobians, [order]))
    model = Model(a, np.c_[b, 0 * b], c, np.c_[d, 0 * d], q, r, s)
    # Only the linear filter's signatures are used, and its states must stay bounded.
    model = replace(model, A=a / model.radius)
    problem.sys = ct.ss(a, b, c, d, True)
    bank = partial(ExtendedBank, filters[best])
    return problem.solve([model], Units(np.ones(order), unit), GaussianDetector, note, bank)
