"""Honest sensors with odd habits, and a nonlinear plant."""

import numpy as np
from scipy.signal import lfilter

import control_secure as cs

from .records import response

CLEAN, LIVE = 3000, 600


def lags(rng, samples):
    """Return a held input, and four noise-free sensors on three lags in a row."""
    u = np.repeat(rng.uniform(-1, 1, samples // 8 + 1), 8)[:samples]
    first = lfilter([0, 0.3], [1, -0.9], u + 0.05 * rng.standard_normal(samples))
    second = lfilter([0, 0.1], [1, -0.85], first)
    third = lfilter([0, 0.15], [1, -0.8], second)
    return u[:, None], np.c_[first, second, third, 0.5 * first + 0.3 * second + 0.6 * third]


def _deadband(x):
    held = x.copy()
    for k in range(1, len(x)):
        held[k] = x[k] if abs(x[k] - held[k - 1]) > 0.1 else held[k - 1]
    return held


#: How each habit turns a signal x of deviation about 1, and noise e, into readings.
HABITS = {
    "angle in degrees": lambda x, e: (350 + 20 * (x + e)) % 360,
    "angle in radians, turning": lambda x, e: (
        (0.05 * np.cumsum(x + 0.5) + 0.3 * e + np.pi) % (2 * np.pi) - np.pi
    ),
    "totaliser that rolls over": lambda x, e: (np.round(np.cumsum(x + 5) + 2000)) % 10_000,
    "position": lambda x, e: 0.1 * np.cumsum(x) + e,
    "slow drift": lambda x, e: x + e + np.linspace(0, 1.5, len(x)),
    "deadband": lambda x, e: _deadband(x + e),
    "linear interpolation": lambda x, e: np.interp(
        np.arange(len(x)), np.arange(len(x))[::10], (x + e)[::10]
    ),
    "sample and hold": lambda x, e: np.repeat((x + e)[::10], 10)[: len(x)],
    "cut off at zero": lambda x, e: np.maximum(x + e, 0.0),
    "coarse rounding": lambda x, e: np.round((x + e) * 4) / 4,
    "dead time of 60 samples": lambda x, e: np.roll(x, 60) + e,
}


def habit_case(name, rng):
    """Tell whether a healthy record is clear, and whether a bias of 0.3 deviations is named."""
    u, y = lags(rng, CLEAN + 2000 + LIVE)
    noise = 0.02 * rng.standard_normal(y.shape)
    y = np.c_[y[:, :3] + noise[:, :3], HABITS[name](y[:, 3] / y[:, 3].std(), noise[:, 3])]
    behavior = cs.learn_behavior(response(u[100:CLEAN], y[100:CLEAN]))
    healthy = cs.identify_attacks(behavior, response(u[-LIVE:], y[-LIVE:]))
    y[-LIVE // 2 :, 3] += 0.3 * y[:CLEAN, 3].std()
    biased = cs.identify_attacks(behavior, response(u[-LIVE:], y[-LIVE:]))
    return not healthy.incidents and not healthy.undecided, biased.attacked == ("y[3]",)


TANK_NOISE = 0.01


def tanks(rng, samples):
    """Return the inflow and the levels of three tanks in a row, with square-root outflow."""
    u = np.repeat(rng.uniform(0.3, 1.5, samples // 40 + 1), 40)[:samples]
    levels, y = np.full(3, 0.8), np.empty((samples, 3))
    for k in range(samples):
        y[k], flows = levels, np.sqrt(levels)
        levels = np.maximum(levels + 0.1 * (np.append(u[k], flows[:2]) - flows), 0.0)
    return u[:, None], y + TANK_NOISE * rng.standard_normal(y.shape)


def tank_case(rng):
    """Tell whether a healthy run is clear, and whether a ramp to 6 noise deviations is named."""
    behavior, (u, y) = cs.learn_behavior(response(*tanks(rng, 4000))), tanks(rng, LIVE)
    healthy, j = cs.identify_attacks(behavior, response(u, y)), rng.integers(3)
    y[LIVE // 2 :, j] += np.linspace(0, 6 * TANK_NOISE, LIVE // 2)
    return not healthy.incidents, cs.identify_attacks(behavior, response(u, y)).attacked == (
        f"y[{j}]",
    )
