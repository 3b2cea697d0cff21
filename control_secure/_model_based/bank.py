"""The tests that a given model offers on one record."""

from functools import lru_cache

import numpy as np

from .._filtering.gaps import smooth
from .._filtering.kalman import Filter, Model
from .._numerics.arrays import (
    NOISE_FLOOR,
    Array,
    Subset,
    indices,
    overlapping_blocks,
    subset_of,
)
from .._numerics.missing import mostly_silent
from .._stages.score.exact.bank import Bank
from .._stages.score.exact.consensus import KalmanDetector
from .detectors import BoundedNoiseDetector, GaussianDetector


class ModelBank(Bank):
    """A scaled record beside a `model`, tested by detectors of one `kind`.

    The first columns of `u` are the `inputs` of the record, and the next as many are their
    values one sample later.
    """

    def __init__(
        self,
        model: Model,
        u: Array,
        y: Array,
        inputs: int,
        kind: type[GaussianDetector],
        false_alarm: float,
        max_attacked: int | None,
        trusted: Subset,
        trusted_inputs: Subset,
    ) -> None:
        self.model, self.u, self.y, self.kind = model, u, y, kind
        self.false_alarm, self.max_attacked, self.trusted = false_alarm, max_attacked, trusted
        self.absent = subset_of(mostly_silent(y))
        self.sensors = frozenset(range(y.shape[1])) - self.absent
        self.exact = bool(np.diag(model.R).max() < 2 * NOISE_FLOOR**2)
        # Bounds on the sensors' noise leave no room for anything else that is unknown.
        self.plant_events = kind is not BoundedNoiseDetector
        effect = np.vstack([model.B, model.D])
        self.inputs = {
            i: np.c_[effect[:, i] + effect[:, inputs + i], effect[:, inputs + i]]
            for i in range(inputs * self.plant_events)
            if i not in trusted_inputs and effect[:, [i, inputs + i]].any()
        }
        self._nominal = lru_cache(4)(lambda start, stop: self._detector(slice(start, stop), model))

    def detector(
        self, rows: slice, unknown: Array | None = None, power: float = 0.0
    ) -> KalmanDetector:
        if unknown is None:
            return self._nominal(rows.start, rows.stop)
        return self._detector(rows, self.model.disturbed(unknown))

    def column(self, position: int) -> int:
        return position

    def states(self, kept: Subset, model: Model, rows: slice, u: Array) -> Array:
        """Return the smoothed states of some rows, whose inputs are `u`."""
        kalman, y = Filter(model, indices(kept)), self.y[rows][:, indices(kept)]
        states = np.empty((len(y), model.order))
        for around, inner in overlapping_blocks(len(y)):
            states[around][inner] = smooth(kalman, u[around], y[around])[0][inner]
        return states

    def _detector(self, rows: slice, model: Model) -> GaussianDetector:
        return self.kind(model, self.u[rows], self.y[rows], self.false_alarm, len(self.y))
