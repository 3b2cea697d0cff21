"""A Kalman filter that takes any subset of the sensors at each sample.

It is in square-root form, since a noise-free model starts some twenty decades
of variance above where it settles. Once settled, its factors are cached.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..._core.consensus import subset_of
from ..._core.numerics import Array, Mask, triangular
from ..detection.thresholds import Baseline, Thresholds

#: The deviation of each scaled state before the first sample.
START_SPREAD = 1e4
#: The deviation of a scaled input that is missing.
_MISSING_INPUT = 3.0
#: The filter has settled when its prediction errors are this near the steady ones.
_SETTLED = 0.005


@dataclass(frozen=True)
class Update:
    """What the errors of the sensors in use say at one sample.

    `whitener` makes them independent. From the result, `to_sensors` corrects
    every predicted reading and `to_state` the next state, whose error has the
    factor `factor`. `deviation` is each reading's, before any correction.
    """

    whitener: Array
    to_sensors: Array
    to_state: Array
    factor: Array
    deviation: Array

    def scores(self, errors: Array) -> Array:
        """Return each error given the others, in deviations."""
        size = np.linalg.norm(self.whitener, axis=0)
        return np.asarray(self.whitener @ errors @ self.whitener / size)


class SquareRootFilter:
    """The updates of one model."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline, model = baseline, baseline.model
        self._system = np.vstack([model.C, model.A]).T
        self._direct = np.vstack([model.D, model.B]).T
        self._noise = _root(np.block([[model.R, model.S.T], [model.S, model.Q]]))
        self._steady = lru_cache(8)(self._steady_update)

    def thresholds(self, used: Mask) -> Thresholds:
        """Return the steady filter of some sensors, and its thresholds."""
        return self.baseline.subset(subset_of(used))

    def steady(self, used: Mask) -> Update:
        """Return the update of a filter that has long had just these sensors."""
        return self._steady(used.tobytes())

    def update(self, factor: Array, used: Mask, missing_inputs: Mask | None = None) -> Update:
        """Return the update from a state whose error has covariance ``factor' factor``."""
        rows = [factor @ self._system, self._noise]
        if missing_inputs is not None:
            rows.append(_MISSING_INPUT * self._direct[missing_inputs])
        array, sensors, count = np.vstack(rows), len(used), int(used.sum())
        both = triangular(np.c_[array[:, :sensors][:, used], array[:, sensors:]])
        whitener = np.asarray(np.linalg.inv(both[:count, :count]).T, dtype=float)
        white = array[:, :sensors][:, used] @ whitener.T
        deviation = np.linalg.norm(array[:, :sensors], axis=0)
        to_sensors = array[:, :sensors].T @ white
        return Update(whitener, to_sensors, both[:count, count:].T, both[count:, count:], deviation)

    def has_settled(self, update: Update, used: Mask) -> bool:
        """Tell whether the steady filter of the same sensors would do as well."""
        steady = self.steady(used).deviation
        return bool(np.all(np.abs(update.deviation - steady) <= _SETTLED * steady))

    def _steady_update(self, key: bytes) -> Update:
        used = np.frombuffer(key, dtype=bool)
        return self.update(_root(self.thresholds(used).kalman.error), used)


def _root(covariance: Array) -> Array:
    """Return F with F'F a covariance, which may be singular or badly scaled."""
    size = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    values, axes = np.linalg.eigh(covariance / size / size[:, None])
    return np.asarray(np.sqrt(np.maximum(values, 0.0))[:, None] * axes.T * size)
