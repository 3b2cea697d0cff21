"""Failures as they happen in the field: long, often gross, and often of several sensors."""

from copy import deepcopy

import numpy as np

from ..score.faults import Fault, between, faded, falsified, lagged


def _error(rng, count):
    """Return an added error of about unit size."""
    phase = np.arange(1, count + 1) / count
    rough = lagged(np.append(0, rng.standard_normal(count)), between(rng, 1, 300))[1:]
    rough /= rough.std() + 1e-9
    shapes = [
        1 + 0 * phase,
        1 + 0 * phase,
        1 + rough * between(rng, 0.03, 0.3),
        2 * phase,
        2 * phase ** between(rng, 0.5, 3),  # fouling, until a service visit
        np.minimum(phase / between(rng, 0.01, 0.5), 1),  # a source of interference comes near
        np.linspace(1, rng.uniform(-1.2, 2), count),  # a bad calibration, which then drifts
        rng.random() + rough / 2,
        np.maximum(rough - rng.uniform(-0.5, 0.5), 0),  # a loose contact
    ]
    return shapes[rng.integers(len(shapes))]


def _failed(rng, kind, signal, rows, clean, unit):
    """Return what a failed channel reads over `rows`. Its `kind` lies between 0 and 1."""
    true, size = signal[rows], rng.choice([-1, 1]) * unit * between(rng, 0.4, 25)
    mean, last = np.nanmean(clean), np.nan_to_num(true[0], nan=np.nanmean(clean))
    if kind < 0.55:
        return true + size * _error(rng, len(true)) * (1 + 20 * (kind < 0.03))
    if kind < 0.65:
        return 0 * true + last
    if kind < 0.73:  # It reads zero, the end of its range, or an error code.
        return 0 * true + rng.choice([0, mean + 3 * size, mean + 1000 * size])
    if kind < 0.79:  # Out of its medium, it follows the signal faintly, about another level.
        return mean + size + rng.random() * (lagged(np.nan_to_num(true, nan=mean), 20) - mean)
    if kind < 0.83:
        return true * (1 + np.clip(size / max(abs(mean), 3 * np.nanstd(clean)), -0.9, 3))
    return falsified(rng, signal, rows, clean, 2 * unit)


def _together(rng, z, rows, clean, units, left):
    """Return what some of the sensors that are `left` read while they fail at once, by channel."""
    how, most = rng.random(), min(len(left) // 2 + 1, len(left) - 1, 8)
    chosen = left[: rng.integers(2, most + 1) if how < 0.45 and most > 1 else 1]
    if how < 0.09:  # An attacker replays them, so that they agree with each other.
        source = np.roll(z, rng.integers(len(z) // 8, len(z) // 2), axis=0)[rows]
        return {j: source[:, j] for j in chosen}
    kinds, generators = rng.random(len(chosen)), rng.spawn(len(chosen))
    if how < 0.18:  # Twins have one fault.
        known = np.nan_to_num(clean[:, left] - np.nanmean(clean[:, left], axis=0))
        likeness = np.abs(known.T @ known[:, 0]) / (np.linalg.norm(known, axis=0) + 1e-300)
        chosen = [left[k] for k in np.argsort(-likeness)[: min(len(chosen), 2)]]
        kinds[:], generators = kinds[0], [deepcopy(generators[0]) for _ in chosen]
    elif how < 0.3:  # A probe hangs, or loses its supply.
        kinds[:] = rng.uniform(0.55, 0.79)
    return {
        j: faded(own, z[rows, j], _failed(own, kind, z[:, j], rows, clean[:, j], units[j]))
        for j, kind, own in zip(chosen, kinds, generators, strict=False)
    }


def _ageing(rng, z, rows, units, left):
    """Return what a sensor or two read as they drift, with no edge to give them away."""
    phase = np.linspace(0, 1, rows.stop - rows.start) ** between(rng, 0.7, 1.5)
    sizes = rng.choice([-1, 1]) * between(rng, 1, 25) * rng.uniform(0.4, 1, 2)
    chosen = left[: 1 + (len(left) > 4 and rng.random() < 0.45)]
    return {j: z[rows, j] + size * units[j] * phase for j, size in zip(chosen, sizes, strict=False)}


def with_failures(rng, z, clean, units, inputs):
    """Return a copy of the channels `z` (T, c) with up to three failures, and their faults."""
    true, z, faults = z, z.copy(), []
    left = list(rng.permutation(inputs + np.flatnonzero(units[inputs:] > 0)))
    for _ in range(rng.choice([1, 1, 2, 3])):
        if not left or (faults and len(left) < 3):
            break
        start = rng.integers(len(z) - 60) * (rng.random() > 0.2)
        if not faults and rng.random() < 0.33:
            rows = slice(start // 2, len(z))
            found = _ageing(rng, true, rows, units, left)
        else:
            length = int(between(rng, max(len(z) / 100, 40), (3 if start else 30) * len(z)))
            rows = slice(start, min(start + length, len(z)))
            found = _together(rng, true, rows, clean, units, left)
        for j, false in found.items():
            left.remove(j)
            if np.sqrt(np.mean(np.nan_to_num(false - true[rows, j]) ** 2)) > 0.03 * units[j]:
                z[rows, j] = false + 0 * true[rows, j]
                faults.append(Fault(int(j), rows.start, rows.stop))
    return z, faults


def with_glitches(rng, z, clean, units):
    """Return a copy of the channels with a few spikes and error codes, and their faults.

    A spike is sized by the clean range, or else by the channel's `units`.
    """
    z, faults, rows = z.copy(), [], None
    reach = np.nanmax(np.abs(clean - np.nanmean(clean, axis=0)), axis=0)
    for j in rng.choice(np.flatnonzero(reach > 0), int(between(rng, 1, 4 + len(z) / 60))):
        if rows is None or rng.random() < 0.85:
            start = rng.integers(len(z))
            rows = slice(start, min(start + rng.choice([1, 1, 1, 2, 3, 10]), len(z)))
        if (kind := rng.random()) < 0.2:
            z[rows, j] = rng.choice([-1, 1]) * reach[j] * between(rng, 30, 1e5)
        else:
            size = reach[j] if kind < 0.6 else 8 * units[j]
            z[rows, j] += rng.choice([-1, 1]) * size * between(rng, 0.6, 6)
        faults.append(Fault(int(j), rows.start, rows.stop))
    return z, faults


def with_surprises(rng, z, clean, inputs):
    """Return the channels after something that is no channel's fault, and the upset rows."""
    z, upset, kind = z.copy(), np.zeros(len(z)), rng.random()
    mean, deviation = np.nanmean(clean, axis=0), np.nanstd(clean, axis=0)
    if kind < 0.5:  # The plant is driven harder, which shows that it is not quite linear.
        harder = (z - mean) * between(rng, 1.2, 2.5)
        excess = np.tanh(np.abs(harder) / (3 * deviation + 1e-300)) ** 2
        bend = rng.normal(0, between(rng, 0.02, 0.2), len(mean)) * (np.arange(len(mean)) >= inputs)
        return mean + harder * (1 + bend * excess), upset * np.nan
    if kind < 0.8 or np.count_nonzero(deviation[inputs:]) < 4:  # A sensor reports less often.
        z[np.arange(len(z)) % int(between(rng, 2, 30)) > 0, rng.integers(inputs, len(mean))] = (
            np.nan
        )
        return z, upset
    rows = slice(start := rng.integers(len(z) - 30), start + int(between(rng, 10, 1000)))
    z[rows, inputs:] += (deviation * between(rng, 1, 30) * rng.normal(1, 0.5, len(mean)))[inputs:]
    upset[rows] = 1
    return z, upset


def with_seasons(rng, z, clean, wander):
    """Return the channels in another season, which is no fault.

    Each then departs from the others, slowly and without an edge, by some times the `wander` that
    the clean record showed. Its swings change a little too.
    """
    (rows, count), centred = z.shape, np.nan_to_num(z - np.nanmean(clean, axis=0))
    time = np.arange(rows)[:, None, None] / np.exp(
        rng.uniform(np.log(2500), np.log(60_000), (3, count))
    )
    level, gain = (np.sin(2 * np.pi * (time + rng.random((3, count)))).mean(1) for _ in range(2))
    vigour = between(rng, 1.5, 8) * min(np.sqrt(rows / 6000), 1)
    deviation = np.nanstd(clean, axis=0)
    sizes = np.minimum(vigour * wander * rng.lognormal(0, 0.6, count), 1.5)
    added = sizes * (deviation * level + gain * centred.clip(-2 * deviation, 2 * deviation) / 5)
    # A reading that rests goes on doing so.
    moves = np.arange(rows)[:, None] * (np.diff(z, axis=0, prepend=np.nan) != 0)
    return z + np.take_along_axis(added, np.maximum.accumulate(moves), axis=0)


def with_miscount(rng, z, counters):
    """Let one of some `counters` gain too little, or nothing, for a while. It never catches up."""
    z, j, start = z.copy(), rng.choice(counters), rng.integers(10, len(z) - 30)
    stop = min(start + int(between(rng, 30, 2000)), len(z))
    steps = np.nan_to_num(np.diff(z[start - 1 : stop, j])) * rng.choice([1, 1, rng.uniform(0.2, 1)])
    z[start:, j] -= np.cumsum(np.pad(steps, (0, len(z) - stop)))
    return z, Fault(int(j), start, stop)


def with_spill(rng, z, true, fault, units):
    """Let a little of a `fault` reach another channel, which then counts neither way."""
    z, rows = z.copy(), slice(fault.start, fault.stop)
    j = rng.choice(np.delete(np.arange(len(units)), fault.channel))
    error = np.nan_to_num(z - true)[rows, fault.channel] / units[fault.channel]
    z[rows, j] += rng.choice([-1, 1]) * between(rng, 0.05, 0.3) * units[j] * error
    return z, fault._replace(channel=int(j))
