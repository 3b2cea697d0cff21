"""The window trial: seven attacks on random windows of a measured record."""

from collections import Counter

import numpy as np

import control_secure as cs

from . import records

KINDS = ("bias", "ramp", "noise", "gain", "delay", "freeze", "replay")
WINDOW = 300


def attacked(y, kind, sensor, start, level, spread, rng):
    """Return readings with one of the trial's attacks on `sensor` from `start`."""
    y = y.copy()
    own, count = y[:, sensor].copy(), len(y) - start
    y[start:, sensor] = {
        "bias": own[start:] + 0.5 * spread,
        "ramp": own[start:] + np.linspace(0, spread, count),
        "noise": own[start:] + 0.3 * spread * rng.standard_normal(count),
        "gain": level + 1.5 * (own[start:] - level),
        "delay": own[start - 5 : -5],
        "freeze": own[start - 1],
        "replay": own[start - 100 : -100],
    }[kind]
    return y


def ours(u, y):
    """Learn with defaults; return a function from a window to its blamed sensors."""
    behavior = cs.learn_behavior(records.response(u, y))

    def blame(u, y):
        verdict = cs.identify_attacks(behavior, records.response(u, y))
        return {verdict.sensors.index(label) for label in verdict.attacked}

    return blame


def window_trial(record, blame, windows, seed=0):
    """Return the shares of exact answers, false alarms and wrong blame, and exact by kind."""
    _, clean, u, y = record
    rng, counts = np.random.default_rng(seed), Counter()
    level, spread = clean.mean(axis=0), clean.std(axis=0)
    for _ in range(windows):
        first = rng.integers(len(y) - WINDOW + 1)
        part = slice(first, first + WINDOW)
        counts["false alarm"] += bool(blame(u[part], y[part]))
        for kind in KINDS:
            j, start = int(rng.integers(y.shape[1])), rng.integers(120, 181)
            blamed = blame(u[part], attacked(y[part], kind, j, start, level[j], spread[j], rng))
            counts[kind] += blamed == {j}
            counts["exact"] += (blamed == {j}) / len(KINDS)
            counts["wrong blame"] += bool(blamed - {j}) / len(KINDS)
    return {key: counts[key] / windows for key in ("exact", "false alarm", "wrong blame", *KINDS)}
