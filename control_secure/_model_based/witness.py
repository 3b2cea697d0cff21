"""Attacks that no detector can see."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.arrays import Array, null_space
from .._records.arguments import Sensors, sensor_indices
from .._records.record import System
from .modes import modes_of
from .system import Plant, balancing, plant_of, staircase


def undetectable_attack(sys: System, sensors: Sensors, timepts: Any) -> Array | None:
    """Construct an attack on some sensors that no detector can see.

    It is a free response that the other sensors do not observe. Added to a
    record from its first sample, it gives another record of the same plant.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        In continuous or discrete time.
    sensors : str, int or list
        The sensors that the attacker controls.
    timepts : array_like
        The times of the record.

    Returns
    -------
    ndarray or None
        The signal to add, with a row for every sensor and a column for every
        time. It peaks at 1 and may be scaled freely. None if there is no such
        attack.

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> cs.undetectable_attack(plant, ["l3", "v3"], 1.3 * np.arange(48)).shape
    (3, 48)
    >>> cs.undetectable_attack(plant, "l3", 1.3 * np.arange(48)) is None
    True
    """
    plant = plant_of(sys)
    honest = np.ones(len(plant.C), dtype=bool)
    honest[sensor_indices(sensors, plant.sensors, "sensors")] = False
    t = np.asarray(timepts, dtype=float)
    if t.ndim != 1 or not len(t) or not np.all(np.diff(t) > 0):
        raise ValueError("timepts must be a list of rising times")
    steps = np.arange(len(t)) if not plant.dt else (t - t[0]) / plant.dt
    if np.abs(steps - np.round(steps)).max() > 1e-3:
        raise ValueError(f"timepts must be spaced by the sampling period of sys, {plant.dt:g}")
    plant = _observable_part(plant)
    attacks = []
    for mode in modes_of(plant):
        for direction in null_space(mode.view[honest], mode.threshold).T:
            if np.abs(mode.view @ direction).max() > mode.threshold:
                if plant.dt == 0:
                    exponent = mode.value * (t - t[0])
                else:
                    exponent = np.log(mode.value + 1e-300) * np.round(steps)
                shape = np.where(honest, 0.0, plant.C @ mode.vectors @ direction)
                shape = shape / shape[np.argmax(np.abs(shape))]
                attack = np.outer(shape, np.exp(exponent - exponent.real.max())).real
                attacks.append(attack / np.abs(attack).max())
    return max(attacks, key=np.linalg.norm, default=None)


def _observable_part(plant: Plant) -> Plant:
    """Drop what no sensor sees, which can mask the eigenvectors that an attack needs."""
    plant = plant.rescaled(balancing(plant.A, plant.C))
    basis, sizes = staircase(plant.A.T, plant.C.T)
    if sum(sizes) == len(plant.A):
        return plant
    seen = basis[:, : sum(sizes)]
    a, c = seen.T @ plant.A @ seen, plant.C @ seen
    return replace(plant, A=a, B=seen.T @ plant.B, C=c)
