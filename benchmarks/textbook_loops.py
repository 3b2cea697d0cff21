"""Six textbook plants under LQG control with integral action. No score is fitted on them."""

from dataclasses import dataclass

import control as ct
import numpy as np
from scipy.linalg import block_diag

NOISES = ("Gaussian", "heavy", "field")
#: The rows in which a loop settles, those for which a set point holds, and where a plant trips.
_LEAD, _HOLD, _TRIP = 200, 150, 40


@dataclass
class Loop:
    """The plant ``x' = a x + b u + e d``, sampled every `dt`, with a sensor on each state.

    The first states follow set points within +-`span`, one for each input, and an input of size
    `effort` costs as much as that error. The unrecorded load d has the deviation `load`.
    """

    a: list
    b: list
    e: list
    dt: float
    span: float
    effort: float
    load: float

    def __post_init__(self):
        n, m = np.shape(self.b)
        plant = ct.c2d(ct.ss(self.a, np.c_[self.b, self.e], np.eye(n), 0), self.dt)
        self.a, self.b, self.e = plant.A, plant.B[:, :m], self.load * plant.B[:, m]
        summed = np.block([[self.a, np.zeros((n, m))], [np.eye(m, n), np.eye(m)]])
        costs = block_diag(np.diag(np.arange(n) < m), np.eye(m) / 400) / self.span**2
        driven = np.pad(self.b, ((0, m), (0, 0)))
        self.gain = ct.dlqr(summed, driven, costs, np.eye(m) / self.effort**2, method="scipy")[0]
        # A first run, with the state fed back, gives the signals' sizes.
        self.observer, self.u_size, self.y_size = None, np.zeros(m), np.zeros(n)
        u, y = self.run(np.random.default_rng(0), 3000, NOISES[0])
        self.u_size, self.y_size = u.std(axis=0), y.std(axis=0)
        is_stable = np.abs(plant.poles()).max() < 1 + 1e-9
        self.limit = 0.95 * np.abs(u).max(axis=0) if is_stable else np.inf
        pushes = np.c_[20**0.5 * self.e, 1e-3**0.5 * self.b * self.u_size]
        noise = np.diag(0.02 * self.y_size) ** 2
        self.observer = ct.dlqr(self.a.T, np.eye(n), pushes @ pushes.T, noise, method="scipy")[0].T

    def run(self, rng, rows, noise, fault=None):
        """Return the commands and the readings, up to any trip.

        The noise is 2% of each sensor's deviation. If it is heavy, it has Student's law with 5
        degrees of freedom. In the field it is coloured as well, readings are rounded to it, and a
        stable plant's actuators saturate. `fault(k, y, u, d)` returns what those three really are.
        """
        (n, m), total, step = self.b.shape, _LEAD + rows, 0.02 * self.y_size
        shape, in_field = (total + 1, n), noise == "field"
        white = (
            rng.normal(size=shape) if noise == NOISES[0] else rng.standard_t(5, shape) * 0.6**0.5
        )
        errors = step * ((white[1:] + 0.6 * white[:-1]) / 1.36**0.5 if in_field else white[1:])
        points = rng.uniform(-self.span, self.span, (total // _HOLD + 1, m))
        dither, kicks = 0.1 * self.u_size * rng.normal(size=(total, m)), rng.normal(0, 0.2, total)
        (x, estimate), summed, load, log = np.zeros((2, n)), np.zeros(m), 0.0, []
        for k in range(total):
            y, load = x + errors[k], 0.98 * load + kicks[k]
            y = np.round(y / step) * step if in_field else y
            u = dither[k] - self.gain @ np.append(x if self.observer is None else estimate, summed)
            y, done, d = fault(k - _LEAD, y, u, load) if fault else (y, u, load)
            log.append(np.append(u, y))
            if self.observer is not None:
                if np.any(np.abs(x) > _TRIP * self.y_size):
                    break
                estimate = self.a @ estimate + self.b @ u + self.observer @ (y - estimate)
            done = done.clip(-self.limit, self.limit) if in_field else done
            x = self.a @ x + self.b @ done + self.e * d
            summed = summed + y[:m] - points[k // _HOLD]
        return np.hsplit(np.array(log[_LEAD:]), [m])


_TANKS = np.diag([-1 / 62, -1 / 90, -1 / 23, -1 / 30]) + np.diag([1 / 23, 1 / 30], 2)
_PUMPS = [[0.083, 0], [0, 0.063], [0, 0.048], [0.031, 0]]
_PENDULUM = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 2.7, -0.2, 0], [0, 31, -0.45, 0]]
#: Each plant's a, b and e, and then its dt, span, effort and load.
LOOPS = {
    "DC motor": (
        ([[0, 1, 0], [0, -2, 10], [0, -2, -20]], [[0], [0], [20]], [0, 100, 0]),
        (0.01, 1, 10, 0.002),
    ),
    "grid frequency": (
        ([[-0.08, 0, 0.1], [-100, -5, 0], [0, 2, -2]], [[0], [5], [0]], [-0.1, 0, 0]),
        (0.1, 0.002, 0.05, 0.004),
    ),
    "four tanks": ((_TANKS, _PUMPS, [-1, 0, 0, 0]), (3, 2, 2, 0.002)),
    "aircraft pitch": (
        ([[0, 0, 1], [0, -0.7, 1], [0, -2.5, -1]], [[0], [-0.05], [-3]], [0, -0.7, -2.5]),
        (0.05, 0.1, 0.1, 0.002),
    ),
    "inverted pendulum": (
        (_PENDULUM, [[0], [0], [1.8], [4.5]], [0, 0, 0, 1]),
        (0.02, 0.3, 1, 0.02),
    ),
    "flexible drive": (
        ([[-0.1, 0, 5], [0, -0.1, -5], [-80, 80, -1]], [[0], [5], [0]], [-5, 0, 0]),
        (0.01, 1, 3, 0.05),
    ),
}
