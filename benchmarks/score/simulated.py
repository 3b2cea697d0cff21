"""Random plants whose noise is not Gaussian and stationary, with labelled plant faults."""

import numpy as np
from scipy.signal import lfilter

from .faults import between, lagged


def _noise(rng, shape, kind):
    white = rng.standard_normal(shape)
    if kind == "heavy":
        return rng.standard_t(3, shape) / np.sqrt(3)
    if kind == "coloured":
        return 3 * lagged(np.vstack([0 * white[:1], white]), 5)[1:]
    if kind == "spells":
        return white * np.exp(
            8 * lagged(np.append(0, rng.standard_normal(shape[0])), 100)[1:, None]
        )
    return white


def _drive(rng, samples, kind, pace):
    """Return a signal of about unit size that changes in some `pace` samples."""
    white, hold = rng.standard_normal(samples), int(pace)
    if kind == "held":
        return np.repeat(1.7 * rng.uniform(-1, 1, samples // hold + 1), hold)[:samples]
    if kind == "switched":
        return 2.0 * (np.cumsum(rng.random(samples) < 0.3 / pace) % 2) - 1
    smooth = lagged(np.append(0, white), pace)[1:] * np.sqrt(2 * pace - 1)
    if kind == "daily":
        return 1.2 * np.sin(np.arange(samples) / (pace + 10) + rng.uniform(0, 7)) + 0.4 * smooth
    return white if kind == "white" else smooth


def compressed(rng, x):
    """Return `x` as a historian gives it: straight lines between few stored points."""
    time = np.arange(len(x))
    stored = (rng.random(len(x)) < 1 / between(rng, 5, 600)) & ~np.isnan(x)
    stored[np.flatnonzero(~np.isnan(x))[[0, -1]]] = True
    return np.interp(time, time[stored], x[stored])


def wander(rng, samples):
    """Return a slow signal that no other channel knows of, such as warming, of about unit size."""
    pace = between(rng, 100, 3000)
    path = lagged(
        lagged(np.append(0, rng.standard_normal(samples)), pace), pace / between(rng, 1, 30)
    )
    return path[1:] * np.sqrt(2 * pace)


def _habit(rng):
    """Return how an honest sensor turns its signal and its noise into readings."""
    level, step, hold = rng.uniform(-1.2, 0.3), between(rng, 0.03, 0.4), rng.integers(2, 12)

    seed = rng.integers(2**32)

    def stored(x):
        return np.interp(np.arange(len(x)), np.arange(len(x))[::hold], x[::hold])

    habits = [
        lambda x, e: np.maximum(x + e, level),
        lambda x, e: np.round((x + e) / step) * step,
        lambda x, e: np.repeat((x + e)[::hold], hold)[: len(x)],
        lambda x, e: stored(x + e),
        lambda x, e: 0.1 * np.cumsum(x) + e,
        lambda x, e: np.cumsum(x + 5 + e),
        lambda x, e: np.roll(x, 5 * hold) + e,
        lambda x, e: np.exp(x / 2) * (1 + e),
        lambda x, e: (x + 2) ** 2 + e,
        lambda x, e: np.tanh(x) + e,
        lambda x, e: x + 3 * e * np.exp(np.clip(x, -3, 3)),
        lambda x, e: np.maximum(x - level, 0) * (1 + 8 * e),
        lambda x, e: x + np.maximum(3 * lagged(e / e.std(), 4) + x / 2 + level - 1, 0),
        *[lambda x, e: x / 3 + e + wander(np.random.default_rng(seed), len(x))] * 2,
        *[lambda x, e: compressed(own := np.random.default_rng(seed), x + wander(own, len(x)))] * 3,
    ]
    return habits[rng.integers(len(habits))]


class SimulatedPlant:
    """Modes that recorded inputs and hidden disturbances drive, seen by imperfect sensors."""

    def __init__(self, rng):
        self.is_plain = rng.random() < 0.35
        self.inputs = rng.integers(self.is_plain, 4)
        self.sensors, modes = int(between(rng, 1.8, 21)), rng.integers(2, 8)
        # A structure has many more modes than sensors, so one liar upsets every estimate.
        if is_structure := self.is_plain and rng.random() < 0.45:
            self.sensors, modes = rng.integers(2, 6), rng.integers(6, 20)
        drives = self.inputs + rng.integers(1, 4)
        kinds = ["white"] if self.is_plain else ["held", "held", "switched", "daily", "smooth"]
        self.drives = [(rng.choice(kinds), between(rng, 4, 80)) for _ in range(drives)]
        # A rig that rests at one set point after another shows few of them in its clean record.
        if has_set_points := not self.is_plain and self.inputs and rng.random() < 0.45:
            self.drives[: self.inputs] = [("held", between(rng, 400, 1500))] * self.inputs
        angles = rng.uniform(0.05, 3, modes) * (rng.random(modes) < (0.9 if self.is_plain else 0.1))
        angles += (angles == 0) * (rng.random(modes) < 0.2) * rng.uniform(0.01, 0.1, modes)
        slowest = 30 if self.is_plain and not is_structure else 150
        radii = np.exp([-1 / between(rng, 1.5 + 5 * is_structure, slowest) for _ in range(modes)])
        self.poles = radii * np.exp(1j * angles)
        self.into = rng.standard_normal((drives, modes)) + 1j * rng.standard_normal((drives, modes))
        self.into[self.inputs :] *= between(rng, 0.03, 0.3 if self.is_plain else 1.5)
        self.into[self.inputs :] /= 1 + 9 * is_structure
        self.out = rng.standard_normal((modes, self.sensors))
        self.out *= rng.random(self.out.shape) < (1 if self.is_plain else rng.uniform(0.4, 1))
        self.out[rng.integers(modes, size=self.sensors), range(self.sensors)] += 1
        self.noise = between(rng, 0.005, 0.15) * np.exp(0.5 * rng.standard_normal(self.sensors))
        self.noise /= 1 + 2 * is_structure
        self.kind = rng.choice(["heavy", "heavy", "coloured", "spells", "white"])
        self.drift = between(rng, 0.01, 0.3) * (rng.random() < (0.2 if self.is_plain else 0.5))
        self.bend = between(rng, 0.02, 0.4) * (not self.is_plain) * (rng.random() < 0.6)
        odd = rng.random(self.sensors) < (0 if self.is_plain else rng.uniform(0, 0.4))
        odd |= rng.random(self.sensors) < 0.35 * has_set_points
        self.habits = {j: _habit(rng) for j in np.flatnonzero(odd)}
        self.rests = rng.random(self.sensors) < 0.3
        self.size = self._states(self._drives(rng, 3000), 0).std(axis=0) + 1e-9

    def _drives(self, rng, samples):
        return np.transpose([_drive(rng, samples, *each) for each in self.drives])

    def _states(self, drives, pushed):
        forcing = (drives + self.bend * drives**2) @ self.into + pushed
        states = [lfilter([0, 1], [1, -p], f) for p, f in zip(self.poles, forcing.T, strict=True)]
        return np.transpose(states).real

    def record(self, rng, samples, upsets=0):
        """Return inputs, readings, and the rows in which the plant is upset.

        The seed of `rng` fixes the drives and the noise, whatever the number of `upsets`.
        """
        rng, own = rng.spawn(2)
        total, settled = samples + 300, slice(300, None)
        drives, pushed = self._drives(rng, total), np.zeros((total, len(self.poles)), complex)
        gains, off = np.ones((total, len(self.poles))), np.zeros(total, dtype=bool)
        calm, weight = drives.copy(), np.abs(self.into).mean(axis=0)
        for _ in range(upsets):
            start = own.integers(300 + samples // 2, total - 20)
            rows = slice(start, start + int(between(own, 20, 600)))
            count, kind = len(drives[rows]), own.integers(6)
            direction = between(own, 0.5, 5) * weight * own.standard_normal(len(weight))
            if kind == 0:  # a disturbance that lasts, or grows
                pushed[rows] += np.outer(np.linspace(own.integers(2), 1, count), direction)
            elif kind == 1:  # a kick
                pushed[start] += 3 * self.size * own.standard_normal(len(weight))
            elif kind == 2:  # a restless disturbance
                pushed[rows] += np.outer(
                    _drive(own, count, "smooth", between(own, 1, 30)), direction
                )
            elif kind == 3:  # a changed plant
                gains[rows] = np.exp(0.7 * own.standard_normal(len(weight)))
            elif kind == 4:  # harder driving, or a new operating point
                drives[rows] = drives[rows] * between(own, 1, 3) + own.normal(0, 2, len(self.into))
            elif self.inputs:  # a commanded stop, in which some sensors read just zero
                drives[rows, 0], off[rows] = -between(own, 2, 10), True
        upset = self._states(drives, pushed + (gains - 1) * (drives @ self.into)) / self.size
        scale = np.linalg.norm(self.out, axis=0)
        signal, usual = (x @ self.out / scale for x in (upset, self._states(calm, 0) / self.size))
        noise = self.noise * _noise(rng, signal.shape, self.kind)
        noise += self.drift * np.cumsum(rng.standard_normal(signal.shape), axis=0) / 60
        y = signal + noise
        for j, habit in self.habits.items():
            y[:, j] = habit(np.clip(signal[:, j], -30, 30), noise[:, j])
        y[np.ix_(off, self.rests)] = -6.0
        moved = np.sqrt(np.mean((signal - usual) ** 2, axis=1))
        return drives[settled, : self.inputs], y[settled], (moved > 0.3)[settled]
