"""How many steps an input takes to reach each sensor."""

from typing import Any

import numpy as np
from slycot import tb01id

from .._numerics.arrays import RANK_TOL, Array
from .._records.arguments import number
from .._records.record import System
from .system import Plant, plant_of, staircase, unit_rows


def relative_degree(sys: System, *, tol: float | None = None, operating_point: Any = None) -> Array:
    """Compute the relative degree of each sensor.

    It is 0 for a sensor with direct feedthrough, and otherwise the least r for
    which ``C[j] @ A**(r - 1) @ B`` is not zero. Sampling with a zero-order
    hold makes almost every degree 1, however faint that first answer is.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or NonlinearIOSystem
        In continuous or discrete time.
    tol : float, optional
        Entries of D and of ``C A**k B`` up to this size count as zero. By
        default only rounding error does: the balanced plant is brought to
        orthogonal staircase form, and 1e-12 of a sensor's row is zero there.
    operating_point : OperatingPoint or (states, inputs), optional
        Where to linearise a nonlinear plant.

    Returns
    -------
    ndarray
        One entry for each sensor; `inf` for one that no input reaches.

    Examples
    --------
    >>> cs.relative_degree(cs.plants.mass_spring_damper())
    array([4., 6., 5.])
    """
    plant = plant_of(sys, operating_point=operating_point)
    if tol is None:
        return staircase_degrees(plant)
    if number(tol, "tol") < 0:
        raise ValueError(f"tol is a size, so it cannot be {tol}")
    degrees = np.full(len(plant.C), np.inf)
    parameter, reached = plant.D, plant.B
    for step in range(len(plant.A) + 1):
        degrees[np.isinf(degrees) & np.any(np.abs(parameter) > tol, axis=1)] = step
        if np.isfinite(degrees).all():
            break
        parameter, reached = plant.C @ reached, plant.A @ reached
    return degrees


def staircase_degrees(plant: Plant) -> Array:
    """Return the first block of the controllability staircase that each sensor sees."""
    degrees = np.where(plant.D.any(axis=1), 0.0, np.inf)
    if not plant.B.any():
        return degrees
    parts = (plant.A, unit_rows(plant.B.T).T, unit_rows(plant.C))
    copies = (np.array(part, order="F") for part in parts)
    _, a, b, c, _ = tb01id(*plant.B.shape, len(plant.C), 1e30, *copies, job="A")
    basis, sizes = staircase(a, b)
    view = np.abs(unit_rows(c) @ basis)
    for step, stop in enumerate(np.cumsum(sizes), start=1):
        # Each step of the staircase adds to the rounding error of the next.
        seen = view[:, :stop].max(axis=1) > RANK_TOL * 10.0 ** min(step - 3, 2)
        degrees[np.isinf(degrees) & seen] = step
    return degrees
