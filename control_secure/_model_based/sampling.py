"""A plant and a record, brought to one sampling period and to units of size 1."""

import re
from dataclasses import dataclass, replace

import control as ct
import numpy as np
import scipy.linalg

from .._filtering.kalman import Model
from .._numerics.arrays import HUGE, NOISE_FLOOR, Array, observability_factor
from .._records.record import Channels, Record, align
from .system import Plant, balancing, unit_rows

#: The process noise that a noise-free plant is given, so that its filter is stable.
PROCESS_FLOOR = 1e-9


def matched(plant: Plant, record: Record, name: str) -> Record:
    """Return `record` with the plant's channels; default labels are matched by position."""

    def named(ours: tuple[str, ...], theirs: tuple[str, ...]) -> bool:
        default = any(all(re.fullmatch(r"[uy]\[\d+\]", s) for s in side) for side in (ours, theirs))
        return set(ours) == set(theirs) or not default

    if not record.u.shape[1] and not (plant.B.any() or plant.D.any()):
        record = replace(record, u=np.zeros((len(record.t), len(plant.inputs))))
    by_label = named(plant.inputs, record.inputs), named(plant.sensors, record.sensors)
    return align(
        record, name, Channels(plant.inputs, plant.sensors, plant.dt or None, *by_label), "sys"
    )


@dataclass(frozen=True)
class Sampled:
    """A discrete-time plant whose input is the record's, and then the next sample's.

    `hold` is 'zoh', or 'foh' where input samples are joined by straight lines.
    """

    plant: Plant
    hold: str

    @classmethod
    def candidates(cls, plant: Plant, dt: float) -> list["Sampled"]:
        """Return each way in which a record at period `dt` can have come from `plant`."""
        if plant.either_time:
            # python-control simulates such a plant in either way, so the record has to tell.
            return [
                way
                for own in (0.0, dt)
                for way in cls.candidates(replace(plant, dt=own, either_time=False), dt)
            ]
        order, inputs = plant.B.shape
        held = plant
        if plant.dt == 0 and order:
            scale = balancing(plant.A, plant.C)
            even = plant.rescaled(scale)
            sampled = ct.c2d(ct.ss(even.A, np.eye(order), np.eye(order), 0, 0), dt)
            held = replace(even, A=np.array(sampled.A), B=sampled.B @ even.B).rescaled(1 / scale)
        wide = replace(held, B=np.c_[held.B, 0 * held.B], D=np.c_[held.D, 0 * held.D], dt=dt)
        if held is plant or not plant.B.any():
            return [cls(wide, "zoh")]
        # control.c2d's 'foh' changes the meaning of the states, which are to be estimated.
        generator = np.eye(order + 2 * inputs, k=inputs)
        generator[:order] = np.c_[even.A, even.B, 0 * even.B] * dt
        slope = scale[:, None] * scipy.linalg.expm(generator)[:order, order + inputs :]
        return [cls(wide, "zoh"), cls(replace(wide, B=np.c_[held.B - slope, slope]), "foh")]


@dataclass(frozen=True)
class Units:
    """The size of each state and each sensor."""

    state: Array
    sensor: Array

    @classmethod
    def of(cls, plant: Plant, record: Record) -> "Units":
        """Take the sensors' sizes from the record, and the states' from what they show."""
        scale = balancing(plant.A, plant.C)
        even = plant.rescaled(scale)
        sizes = np.where(np.isfinite(record.y), np.abs(record.y), 0.0)
        sensor = np.minimum(np.quantile(sizes[:: len(sizes) // 2000 + 1], 0.9, axis=0), 1e150)
        sensor = np.maximum(sensor, 1e-4 * np.minimum(sizes.max(axis=0), 1e4 * sensor.max()))
        rows = np.linalg.norm(even.C, axis=1)
        shown = sensor[rows * sensor > 0] / rows[rows * sensor > 0]
        typical = float(np.sort(shown)[(len(shown) - 1) // 2]) if len(shown) else 1.0
        # A liar may shrink or inflate its readings, but not its row of C.
        sensor = np.where(rows > 0, np.maximum(sensor, 1e-4 * typical * rows), sensor)
        sensor = np.where(sensor > 0, sensor, 1.0)
        radius = np.abs(np.linalg.eigvals(even.A)).max(initial=1.0)
        steps = min(len(record.t), 4 * len(scale) + 4)
        seen = np.linalg.norm(
            observability_factor(even.A / radius, unit_rows(even.C), steps), axis=0
        )
        seen = np.maximum(seen / np.sqrt(steps), 1e-3 * seen.max(initial=1e-100) / np.sqrt(steps))
        return cls(scale * typical / seen, sensor)

    def model(self, plant: Plant) -> Model:
        """Return the scaled plant, with no more noise than rounding error."""
        own, (sensors, order) = plant.rescaled(self.state), plant.C.shape
        column = self.sensor[:, None]
        noise = PROCESS_FLOOR**2 * np.eye(order), NOISE_FLOOR**2 * np.eye(sensors)
        return Model(
            own.A, own.B, own.C / column, own.D / column, *noise, np.zeros((order, sensors))
        )

    def signals(self, record: Record) -> tuple[Array, Array]:
        """Return each input beside its next sample, and the scaled readings."""
        following = np.vstack([record.u[1:], record.u[-1:]])
        following = np.where(np.isnan(following), record.u, following)
        with np.errstate(over="ignore"):
            return np.c_[record.u, following], np.clip(record.y / self.sensor, -HUGE, HUGE)
