"""Random plants, and noisy records of them in open and closed loop."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg
from scipy.signal import lfilter
from scipy.stats import ortho_group

from .records import response


def random_plant(rng, states, inputs, sensors, radii=(0.5, 0.97), feedthrough=False):
    """Return a stable discrete plant with dense matrices and poles of the given sizes."""
    blocks = [[[rng.choice([-1, 1]) * rng.uniform(*radii)]]] * (states % 2)
    for _ in range(states // 2):
        pole = rng.uniform(*radii) * np.exp(1j * rng.uniform(0.05, 3.0))
        blocks.append([[pole.real, pole.imag], [-pole.imag, pole.real]])
    turn = ortho_group.rvs(states, random_state=rng) if states > 1 else np.eye(1)
    a = turn @ scipy.linalg.block_diag(*blocks) @ turn.T
    b, c = rng.standard_normal((states, inputs)), rng.standard_normal((sensors, states))
    return ct.ss(a, b, c, feedthrough * rng.standard_normal((sensors, inputs)), 1)


def run(plant, u, start=None):
    """Return the noise-free readings for inputs with time down the rows."""
    states = np.empty((len(u), plant.nstates))
    state, driven = np.zeros(plant.nstates) if start is None else start, u @ plant.B.T
    for k in range(len(u)):
        states[k], state = state, plant.A @ state + driven[k]
    return states @ plant.C.T + u @ plant.D.T


def draw(rng, shape, kind):
    """Return unit noise: 'white', 'coloured', 'correlated' or 'heavy'."""
    if kind == "heavy":
        return rng.standard_t(3, shape) / np.sqrt(3)
    white = rng.standard_normal(shape)
    if kind == "coloured":
        return lfilter([0.6], [1, -0.8], white, axis=0)
    return 0.6 * white + 0.8 * rng.standard_normal((shape[0], 1)) if kind == "correlated" else white


@dataclass
class Rig:
    """A plant with a disturbance at its inputs and noise on its sensors.

    Both are shares of the signals' sizes. With `feedback`, an LQG controller
    closes the loop, and the excitation is added to its output.
    """

    plant: ct.StateSpace
    sensor_noise: float = 0.05
    process_noise: float = 0.1
    feedback: bool = False
    kind: str = "white"

    def __post_init__(self):
        a, b, c = self.plant.A, self.plant.B, self.plant.C
        self.gain, self.observer = np.zeros(b.T.shape), np.zeros(c.T.shape)
        if self.feedback:
            reach = sum(
                np.sum((c @ np.linalg.matrix_power(a, k) @ b) ** 2, axis=1) for k in range(10)
            )
            weight = c.T / (reach + 1e-12 * reach.max()) @ c
            weight = (
                (weight + weight.T) / 2 + 1e-9 * np.diag(np.diag(weight)) + 1e-30 * np.eye(len(a))
            )
            cost = scipy.linalg.solve_discrete_are(a, b, weight, np.eye(b.shape[1]))
            self.gain = np.linalg.solve(np.eye(b.shape[1]) + b.T @ cost @ b, b.T @ cost @ a)
        quiet = self._loop(np.random.default_rng(0).standard_normal((2000, b.shape[1])))
        self.size = quiet.std(axis=0)
        if self.feedback:
            noise = np.diag((max(self.sensor_noise, 1e-3) * self.size) ** 2 + 1e-30)
            shaken = max(self.process_noise, 1e-2) ** 2 * b @ b.T
            error = scipy.linalg.solve_discrete_are(a.T, c.T, (shaken + shaken.T) / 2, noise)
            self.observer = a @ error @ c.T @ np.linalg.inv(c @ error @ c.T + noise)

    def _loop(self, excitation):
        a = self.plant.A - self.plant.B @ self.gain
        return run(ct.ss(a, self.plant.B, self.plant.C, self.plant.D, True), excitation)

    def arrays(self, rng, samples, excitation=1.0, falsify=None, monitor=None, actuate=None):
        """Return the inputs, the readings and the states.

        `falsify(k, readings)` gives the readings at sample k from the true
        ones so far. A `monitor` stands between them and the controller.
        `actuate(k, inputs)` gives what the actuators do at sample k.
        """
        a, b, c, d = self.plant.A, self.plant.B, self.plant.C, self.plant.D
        u = excitation * rng.standard_normal((samples, b.shape[1]))
        shaken = self.process_noise * draw(rng, u.shape, self.kind) @ b.T
        true = self.sensor_noise * self.size * draw(rng, (samples, len(c)), self.kind)
        if not (self.feedback or falsify or monitor or actuate):
            every = np.eye(len(a))
            states = run(ct.ss(a, every, every, 0, 1), u @ b.T + shaken)
            return u, true + states @ c.T + u @ d.T, states
        y, states = np.empty(true.shape), np.empty((samples, len(a)))
        state, estimate = np.zeros(len(a)), np.zeros(len(a))
        for k in range(samples):
            u[k] -= self.gain @ estimate
            done = u[k] if actuate is None else actuate(k, u[: k + 1])
            true[k] += c @ state + d @ done
            y[k] = true[k] if falsify is None else falsify(k, true[: k + 1])
            seen = y[k] if monitor is None else monitor.update(u[k], y[k]).outputs
            if self.feedback:
                estimate = (
                    a @ estimate + b @ u[k] + self.observer @ (seen - c @ estimate - d @ u[k])
                )
            states[k], state = state, a @ state + b @ done + shaken[k]
        return u, y, states

    def record(self, rng, samples, **options):
        """Return a labelled response."""
        u, y, _ = self.arrays(rng, samples, **options)
        made = response(u, y, float(self.plant.dt))
        made.input_labels, made.output_labels = self.plant.input_labels, self.plant.output_labels
        return made


def true_noise(rig):
    """Return a rig's covariances, as arguments."""
    return {
        "sensor_noise": (rig.sensor_noise * rig.size) ** 2,
        "process_noise": rig.process_noise**2 * rig.plant.B @ rig.plant.B.T,
    }


def true_kalman(rig):
    """Return the gain of a rig's own Kalman predictor, and the covariance of its innovations."""
    a, c, given = rig.plant.A, rig.plant.C, true_noise(rig)
    shaken, noise = given["process_noise"], np.diag(given["sensor_noise"])
    error = scipy.linalg.solve_discrete_are(a.T, c.T, (shaken + shaken.T) / 2, noise)
    covariance = c @ error @ c.T + noise
    return a @ error @ c.T @ np.linalg.inv(covariance), covariance


def sampled(model):
    """Return a model in discrete time, at a period that resolves its typical mode."""
    if model.dt:
        return model
    speeds = np.abs(model.poles())
    period = 0.5 / np.median(speeds[speeds > 1e-6])
    return ct.c2d(model, min(period, 0.2 / max(model.poles().real.max(), 1e-9)))


def needs_feedback(plant):
    return bool(np.abs(plant.poles()).max() > 0.9999)
