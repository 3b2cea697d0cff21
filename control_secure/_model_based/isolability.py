"""Which faults of inputs can be told from which faults of sensors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._records.record import System
from .degree import staircase_degrees
from .system import plant_of


def fault_isolability(sys: System, *, operating_point: Any = None) -> pd.DataFrame:
    """Tabulate whether a fault of each input can be told from one of each sensor.

    A fault f of input i adds ``G[:, i] f`` to the readings, and one of sensor j
    changes reading j alone. So the two can be told apart, whatever their shape,
    exactly if ``G[k, i]`` is not zero for some other sensor k. Under noise that
    path also has to be strong enough to see.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or NonlinearIOSystem
        The plant.
    operating_point : OperatingPoint or (states, inputs), optional
        Where to linearise a nonlinear plant.

    Returns
    -------
    pandas.DataFrame
        True or False, with a row for each input and a column for each sensor.

    Examples
    --------
    >>> plant = ct.ss(-np.eye(2), np.eye(2), [[1, 0], [1, 1]], 0)
    >>> cs.fault_isolability(plant)
          y[0]   y[1]
    u[0]  True   True
    u[1]  True  False
    """
    plant = plant_of(sys, operating_point=operating_point)
    alone = (replace(plant, B=plant.B[:, [i]], D=plant.D[:, [i]]) for i in range(len(plant.inputs)))
    reached = np.reshape(
        [np.isfinite(staircase_degrees(each)) for each in alone], (-1, len(plant.C))
    )
    return pd.DataFrame(
        reached.sum(axis=1, keepdims=True) > reached, list(plant.inputs), list(plant.sensors)
    )
