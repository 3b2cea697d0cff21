"""The state of a known plant, from a record in which some sensors lie."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._filtering.kalman import Model
from .._numerics.arrays import HUGE, Array
from .._records import arguments
from .._records.record import Response, System, unpack
from .._stages.events import Event
from .detectors import BoundedNoiseDetector, GaussianDetector
from .noise import best_noise
from .nonlinear import solve_nonlinear
from .offsets import ORIGIN, Point, with_offsets
from .problem import EstimationProblem, StateEstimate
from .sampling import Sampled, Units, matched
from .system import Plant, is_nonlinear, plant_of, point_of

#: With fewer samples than this, the noise cannot be told from the record.
_FEWEST_FOR_NOISE = 30
_ESTIMATED_NOISE = "The noise was estimated from this record; give sensor_noise for a surer answer."
_ESTIMATED_OFFSETS = (
    "The offsets were estimated from this record, so a bias that lasts throughout is unseen, "
    "and the states are deviations."
)


def secure_state_estimate(
    sys: System,
    response: Response,
    *,
    max_attacked: int | None = None,
    trusted: arguments.Sensors = (),
    sensor_noise: Any = None,
    process_noise: Any = None,
    noise_bound: arguments.PerSensor | None = None,
    false_alarm: float = 0.01,
    operating_point: Any = None,
) -> StateEstimate:
    """Estimate the state of a known plant, and name the sensors that lie.

    The initial state is unknown. Given no noise, the record is taken as
    noise-free if it fits so, and otherwise the noise is estimated from its
    quietest stretches, with one pole if it is coloured. If that does not
    whiten it, only gross attacks are named, and lesser misfits are undecided.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or NonlinearIOSystem
        The plant. One in continuous time is sampled at the record's period,
        with inputs held or joined by straight lines, whichever fits. A
        nonlinear one is followed by extended Kalman filters.
    response : TimeResponseData
        The record. NaN marks a missing sample.
    max_attacked, trusted, false_alarm
        As for `identify_attacks`.
    sensor_noise, process_noise : array_like, optional
        The covariance of the noise on the sensors, and of that added to the
        states at each sample: a matrix, its diagonal, or one variance.
    noise_bound : float, array_like or mapping, optional
        In place of covariances, the most that each honest reading is off. The
        result then has an `error_bound`, which allows for liars that stay
        hidden, up to `max_attacked` in all.
    operating_point : control.OperatingPoint, tuple or 'estimate', optional
        For a linear plant and a record in engineering units, the point that
        the plant was linearised at; a tuple is ``(states, inputs)`` or
        ``(states, inputs, outputs)``. With 'estimate' each sensor's offset is
        fitted, and a constant bias is unseen. For a nonlinear plant, a point
        near which the record starts; by default zero.

    Returns
    -------
    StateEstimate

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> true = ct.forced_response(plant, U=cs.exciting_input(12, seed=0), X0=1.0)
    >>> result = cs.secure_state_estimate(plant, cs.attacks.bias(true, "v3", 0.05))
    >>> result.verdict.attacked, np.allclose(result.states, true.states, atol=1e-4)
    (('v3',), True)
    """
    estimated = isinstance(operating_point, str) and operating_point == "estimate"
    if is_nonlinear(sys) and operating_point is None:
        operating_point = (0.0, 0.0)
    plant = plant_of(sys, operating_point=operating_point)
    record = matched(plant, unpack(response, "response"), "response")
    if noise_bound is not None and not (sensor_noise is None and process_noise is None):
        raise ValueError("noise_bound and the covariances describe the same noise; give one kind")
    point = Point.centre(record) if estimated else ORIGIN
    if not (estimated or operating_point is None or is_nonlinear(sys)):
        point = Point.given(operating_point, sys, plant)
    problem = EstimationProblem(sys, record, max_attacked, trusted, false_alarm, point)
    if not is_nonlinear(sys):
        return _solve_linear(problem, plant, process_noise, sensor_noise, noise_bound, estimated)
    if noise_bound is not None:
        raise ValueError("noise_bound needs a linear sys; give sensor_noise instead")
    q = covariance_of(process_noise, np.ones(len(plant.A)), "process_noise")
    r = covariance_of(sensor_noise, np.ones(len(plant.C)), "sensor_noise")
    guess = point_of(operating_point, sys)[0]
    if sensor_noise is None:
        return solve_nonlinear(problem, guess, q, None, _ESTIMATED_NOISE)
    return solve_nonlinear(problem, guess, q, r, "")


def _solve_linear(
    problem: EstimationProblem,
    plant: Plant,
    process_noise: Any,
    sensor_noise: Any,
    noise_bound: arguments.PerSensor | None,
    offsets: bool,
) -> StateEstimate:
    """Judge a record by the noise that is given, or else by none, or else by that estimated."""
    record = problem.point.removed(problem.record)
    ways = Sampled.candidates(plant, record.dt)
    units = Units.of(ways[0].plant, record)
    models = [units.model(way.plant) for way in ways]

    def solved(
        models: list[Model],
        kind: type[GaussianDetector] = GaussianDetector,
        note: str = "",
        problem: EstimationProblem = problem,
    ) -> StateEstimate:
        if offsets:
            models, note = list(map(with_offsets, models)), f"{note} {_ESTIMATED_OFFSETS}".strip()
        return problem.solve(models, units, kind, note)

    if noise_bound is not None:
        bounds = np.nan_to_num(arguments.per_sensor(noise_bound, record.sensors, "noise_bound"))
        variances = (bounds / units.sensor) ** 2
        return solved([model.noisier(variances) for model in models], BoundedNoiseDetector)
    if sensor_noise is None:
        exact = solved(models)
        if len(record.t) < _FEWEST_FOR_NOISE or _is_noise_free(exact):
            return exact
        # The record may be noise-free, and break the limits that the caller set.
        free = EstimationProblem(
            problem.sys, problem.record, None, (), problem.false_alarm, problem.point
        )
        limited = problem.most is not None or problem.trusted
        if limited and _is_noise_free(solved(models, problem=free)):
            return exact
    q = covariance_of(process_noise, units.state, "process_noise")
    r = covariance_of(sensor_noise, units.sensor, "sensor_noise")
    models = [replace(model, Q=model.Q + q, R=model.R + r) for model in models]
    if sensor_noise is not None:
        return solved(models)
    best, kind = best_noise(models, *units.signals(record))
    problem.noise_is_estimated = True
    return solved([best], kind, _ESTIMATED_NOISE)


def _is_noise_free(result: StateEstimate) -> bool:
    """Tell whether a verdict that assumed no noise can stand."""
    verdict, (order, samples) = result.verdict, result.states.shape
    kept = [label not in verdict.attacked + verdict.undecided for label in verdict.sensors]
    if any(_could_be_noise(event, sum(kept), order) for event in verdict._details.events):
        return False
    if 2 * sum(kept) >= len(kept):
        return True
    if np.isnan(result.states).any() or samples <= order + 2:
        return False
    # A sensor that fits exactly shows a noise-free plant, unless it just stands still.
    readings = verdict._details.record.y[:, kept]
    # Noise on the others is taken as their own, unless it drowns their signal.
    spreads = verdict.reconstructed.y.clip(-HUGE, HUGE).std(axis=1)
    signal = dict(zip(verdict.sensors, spreads, strict=True))
    drowned = any(size > signal[label] for label, size in verdict.size.items())
    noisy = set(verdict.kind.values()) == {"noise"} and not drowned
    return not noisy and (not any(kept) or bool(np.any(np.abs(np.diff(readings, axis=0)) > 0)))


def _could_be_noise(event: Event, sensors: int, order: int) -> bool:
    """Tell whether an event's unknown signals would take up any noise on so many `sensors`.

    Noise misfits from the start. It takes one signal for each sensor, or as few as two if the
    direction of one is fitted to it.
    """
    if event.allowed is None or event.start > order:
        return False
    signals = int(event.allowed.any(axis=0).sum())
    return signals >= sensors or (signals > 1 and event.cause == "plant")


def covariance_of(value: Any, unit: Array, name: str) -> Array:
    """Return a covariance, given as a matrix, a diagonal or a number, in scaled units."""
    size = len(unit)
    matrix = np.asarray(0.0 if value is None else value, dtype=float)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ValueError(
            f"{name} must be one variance, {size} of them, or a {size} by {size} matrix"
        )
    matrix = (matrix + matrix.T) / 2 / unit / unit[:, None]
    if size and np.linalg.eigvalsh(matrix)[0] < -1e-9 * np.abs(matrix).max():
        raise ValueError(f"{name} is a covariance, so it must be positive semidefinite")
    return np.asarray(matrix + 1e-9 * np.diag(np.diag(matrix)))
