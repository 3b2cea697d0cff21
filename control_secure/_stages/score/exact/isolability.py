"""The inputs that only one sensor answers. A fault of either can then give the same readings."""

import numpy as np

from ...._filtering.kalman import Model
from ...._numerics.arrays import Array
from ...._numerics.recursions import powers

#: The samples of an impulse response that count, and the share of its energy that a learned
#: model's error can put in sensors which do not answer.
_ANSWER, _CROSSTALK = 128, 0.01


def sole_sensors(model: Model, inputs: int, noise: Array) -> dict[int, int]:
    """Return such ones among the `inputs` after the constant one, each with its sensor.

    Each sensor's impulse response is in units of the deviation `noise` (p,) of its innovations.
    """
    own = slice(1, 1 + inputs)
    later = powers(model.B[:, own].T, model.A.T / model.radius, _ANSWER) @ model.C.T
    energy = (model.D[:, own].T ** 2 + np.sum(later**2, axis=0)) / noise**2
    alone = energy.max(axis=1) > (1 - _CROSSTALK) * energy.sum(axis=1)
    return {i: int(energy[i].argmax()) for i in np.flatnonzero(alone).tolist()}
