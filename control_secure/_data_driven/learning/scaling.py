"""The change from a record's units to the learned model's."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import HUGE, Array, Indices, independent_columns, rms, row_blocks

#: A channel that varies by less than this share of its level is constant.
_CONSTANT = 1e-13


@dataclass(frozen=True)
class Scaling:
    """Each channel's level and spread, and the inputs that the model uses.

    Constant inputs, and inputs that repeat others, are left out.
    """

    u_level: Array
    u_spread: Array
    y_level: Array
    y_spread: Array
    used: Indices

    @classmethod
    def of(cls, u: Array, y: Array, period: Array) -> "Scaling":
        """Measure a clean record, in which sensors with a `period` have been unwrapped."""
        (u_level, u_spread), (y_level, y_spread) = _level_and_spread(u), _level_and_spread(y)
        # However often it winds, a reading varies no more than one spread evenly over its period.
        y_spread = np.where(period > 0, np.minimum(y_spread, period / np.sqrt(12)), y_spread)
        return cls(
            u_level, u_spread, y_level, y_spread, independent_columns((u - u_level) / u_spread)
        )

    @property
    def units(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The level and the spread of the sensors, and those of the inputs."""
        return (self.y_level, self.y_spread), (self.u_level, self.u_spread)

    def all_inputs(self, u: Array) -> Array:
        return np.asarray(np.clip((u - self.u_level) / self.u_spread, -HUGE, HUGE))

    def inputs(self, u: Array) -> Array:
        """Return a constant 1 and the scaled inputs that the model uses."""
        return np.hstack([np.ones((len(u), 1)), self.all_inputs(u)[:, self.used]])

    def readings(self, y: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = y - self.y_level
            scaled /= self.y_spread
        return np.clip(scaled, -HUGE, HUGE, out=scaled)


def _level_and_spread(data: Array) -> tuple[Array, Array]:
    parts = list(row_blocks(*data.shape))
    seen = np.maximum(sum(np.sum(~np.isnan(data[part]), axis=0) for part in parts), 1)
    level = sum(np.nansum(data[part], axis=0) for part in parts) / seen
    low, high = np.fmin.reduce(data), np.fmax.reduce(data)
    constant = ~(high - low > _CONSTANT * np.abs(level))
    size = np.where(constant, 1.0, high - low)
    spread = size * rms((data - level) / size)
    level = np.where(constant, np.nan_to_num(low), level)
    return level, np.where(constant, np.where(level == 0, 1.0, np.abs(level)), spread)
