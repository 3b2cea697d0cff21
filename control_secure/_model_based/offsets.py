"""The operating point that a linear model's signals deviate from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from .._filtering.kalman import Model
from .._numerics.arrays import Array, bridged
from .._records.record import Record, System
from .sampling import PROCESS_FLOOR
from .system import Plant, point_of


@dataclass(frozen=True)
class Point:
    """The states, inputs and readings at which a model's own signals are zero."""

    x: Array | float = 0.0
    u: Array | float = 0.0
    y: Array | float = 0.0

    @classmethod
    def given(cls, operating_point: Any, sys: System, plant: Plant) -> "Point":
        """Take a caller's point; readings that it lacks are ``C x + D u``."""
        x, u, y = point_of(operating_point, sys)
        x = x if len(x) == len(plant.A) else np.zeros(len(plant.A))
        return cls(x, u, plant.C @ x + plant.D @ u if y is None else y)

    @classmethod
    def centre(cls, record: Record) -> "Point":
        """Take the middle of a record."""
        return cls(0.0, bridged(record.u).mean(axis=0), np.median(bridged(record.y), axis=0))

    def removed(self, record: Record) -> Record:
        """Return the record's deviations from this point."""
        if self is ORIGIN:
            return record
        return replace(record, u=record.u - self.u, y=record.y - self.y)


ORIGIN = Point()


def with_offsets(model: Model) -> Model:
    """Return the model with one more state for each sensor: a constant that it adds.

    The initial state is unknown, so the constants are fitted with it.
    """
    sensors = len(model.C)
    eye = np.eye(sensors)
    return Model(
        scipy.linalg.block_diag(model.A, eye),
        np.vstack([model.B, np.zeros((sensors, model.B.shape[1]))]),
        np.c_[model.C, eye],
        model.D,
        scipy.linalg.block_diag(model.Q, PROCESS_FLOOR**2 * eye),
        model.R,
        np.vstack([model.S, 0 * eye]),
    )
