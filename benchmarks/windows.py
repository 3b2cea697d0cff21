"""Attacks on windows of a measured record."""

from collections import Counter
from fractions import Fraction

import numpy as np

import control_secure as cs

from . import records

KINDS = ("bias", "ramp", "noise", "gain", "delay", "freeze", "replay")
SHARES = ("exact", "missed", "wrong blame", "false alarm", "doubt")
WINDOW = 300


def attacked(y, kind, sensor, start, level, spread, rng, dither=0.01):
    """Return readings with one of the attacks on `sensor` from `start`.

    A freeze and a replay carry noise of `dither` deviations, so that neither is an exact copy.
    """
    y = y.copy()
    own, count = y[:, sensor].copy(), len(y) - start
    noise = spread * rng.standard_normal(count)
    y[start:, sensor] = {
        "bias": own[start:] + 0.5 * spread,
        "ramp": own[start:] + np.linspace(0, spread, count),
        "noise": own[start:] + 0.3 * noise,
        "gain": level + 1.5 * (own[start:] - level),
        "delay": own[start - 5 : -5],
        "freeze": own[start - 1] + dither * noise,
        "replay": own[start - 100 : -100] + dither * noise,
    }[kind]
    return y


def ours(u, y, trusted=()):
    """Learn with defaults; return a function from a window to its attacked and undecided."""
    behavior = cs.learn_behavior(records.response(u, y))

    def blame(u, y):
        verdict = cs.identify_attacks(behavior, records.response(u, y), trusted=trusted)
        return [set(map(verdict.sensors.index, x)) for x in (verdict.attacked, verdict.undecided)]

    return blame


def windows_of(record, windows, seed=0, even=True, dither=0.01):
    """Yield the kind of attack and its sensor (both None if untouched), inputs and readings.

    The windows are `even`ly spaced, or else drawn at random.
    """
    _, clean, u, y = record
    rng, level, spread = np.random.default_rng(seed), clean.mean(axis=0), clean.std(axis=0)
    for first in np.linspace(0, len(y) - WINDOW, windows).astype(int):
        first = first if even else rng.integers(len(y) - WINDOW + 1)
        part = slice(first, first + WINDOW)
        yield None, None, u[part], y[part]
        for kind in KINDS:
            j, start = int(rng.integers(y.shape[1])), rng.integers(120, 181)
            false = attacked(y[part], kind, j, start, level[j], spread[j], rng, dither)
            yield kind, j, u[part], false


def shares(answers):
    """Return the five shares, and exact by kind, of (kind, sensor, attacked, undecided) rows."""
    counts = Counter()
    for kind, j, blamed, undecided in answers:
        if kind is None:
            counts["windows"] += 1
            counts["false alarm"] += bool(blamed)
            counts["doubt"] += bool(undecided and not blamed)
        else:
            counts[kind] += blamed == {j}
            counts["exact"] += Fraction(blamed == {j}, len(KINDS))
            counts["missed"] += Fraction(j not in blamed | undecided, len(KINDS))
            counts["wrong blame"] += Fraction(bool(blamed - {j}), len(KINDS))
    return {key: float(counts[key] / counts["windows"]) for key in (*SHARES, *KINDS)}


def on_a_record(name, windows, **options):
    """Return the product's shares on a measured record."""
    record = records.measured(name)
    blame = ours(*record[:2])
    made = windows_of(record, windows, **options)
    return shares((kind, j, *blame(u, y)) for kind, j, u, y in made)


def drift_outcomes(name, windows, rows=2 * WINDOW):
    """Yield the kind of channel that drifts to the end of a window, and what became of it."""
    clean_u, clean_y, u, y = records.measured(name)
    spread, inputs = np.nanstd(np.c_[clean_u, clean_y], axis=0), u.shape[1]
    rng, rows = np.random.default_rng(0), min(rows, len(y) - 1)
    behavior = cs.learn_behavior(records.response(clean_u, clean_y))
    for j in rng.choice(np.flatnonzero(spread), windows):
        first, start = rng.integers(len(y) - rows), rng.integers(rows // 3, 2 * rows // 3)
        z = np.c_[u, y][first : first + rows]
        z[start:, j] += rng.choice([-2, 2]) * spread[j] * np.linspace(0, 1, rows - start)
        verdict = cs.identify_attacks(behavior, records.response(*np.hsplit(z, [inputs])))
        kind, label = ("input", f"u[{j}]") if j < inputs else ("sensor", f"y[{j - inputs}]")
        if set(verdict.attacked) - {label}:
            yield kind, "Other sensor blamed"
        elif label in verdict.attacked + verdict.attacked_inputs:
            yield kind, "Named"
        else:
            seen = verdict.incidents if j < inputs else label in verdict.undecided
            yield kind, "Undecided" if seen else "Missed"
