"""The log trial: a plant's whole log, judged untouched and then with sensor faults written in."""

from functools import partial
from typing import NamedTuple

import numpy as np

import control_secure as cs

from . import records
from .records import response

KINDS = ("bias", "drift", "swell", "noise", "gain", "delay", "freeze", "replay")
#: The live rows that are judged, and the least number of faults.
ROWS, FAULTS = 4000, 48
FREE, UNDECIDED, ATTACKED = range(3)


class Fault(NamedTuple):
    """A fault is plain if its RMS error is at least the sensor's clean deviation."""

    kind: str
    sensor: int
    rows: slice
    is_plain: bool


def false_readings(rng, kind, signal, rows, clean):
    true, count = signal[rows], rows.stop - rows.start
    mean, sigma = np.nanmean(clean), np.nanstd(clean)
    size = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.5), np.log(4)))
    noise, phase = sigma * rng.standard_normal(count), np.linspace(0, 1, count)
    lag, source = rng.integers(3, 31), rng.integers(len(clean) - count)
    earlier = signal[: rows.start]
    return {
        "bias": true + size * sigma,
        "drift": true + 2 * size * sigma * phase,
        "swell": true + 2 * size * sigma * np.sin(np.pi * phase),
        "noise": true + size * noise / 2,
        "gain": mean + (true - mean) * (1 + abs(size)) ** np.sign(size),
        "delay": signal[rows.start - lag : rows.stop - lag],
        "freeze": earlier[np.isfinite(earlier)][-1] + noise / 100,
        "replay": clean[source : source + count] + noise / 100,
    }[kind]


def faulty_logs(clean, y, seed=0):
    """Yield copies of `y` with their faults. Among five sensors or more, a fifth overlap."""
    rng, made, samples = np.random.default_rng(seed), 0, len(y)
    moving = np.flatnonzero(np.nanstd(clean, axis=0) > 0)
    longest = min(800, samples // 2, len(clean) // 2)
    while made < FAULTS:
        false, faults, start, under = y.copy(), [], rng.integers(80, 300), None
        while start < samples - 60:
            stop = min(start + int(np.exp(rng.uniform(np.log(30), np.log(longest)))), samples)
            j = rng.choice(moving if under is None else moving[moving != under.sensor])
            kind, rows = KINDS[made % len(KINDS)], slice(start, stop)
            false[rows, j] = false_readings(rng, kind, y[:, j], rows, clean[:, j])
            power = np.mean(np.nan_to_num(false[rows, j] - y[rows, j]) ** 2)
            faults.append(Fault(kind, j, rows, power >= np.nanvar(clean[:, j])))
            made += 1
            if len(moving) >= 5 and under is None and rng.random() < 0.2:
                start, under = rng.integers(start, stop), faults[-1]
            else:
                end = stop if under is None else max(stop, under.rows.stop)
                start, under = end + rng.integers(60, 300), None
        yield false, faults


def verdicts(name, seed=0):
    """Return the faults of each log of a plant and the verdict on it, the untouched log first."""
    u, clean, live_u, live_y = records.measured(name)
    judge = partial(cs.identify_attacks, cs.learn_behavior(response(u, clean)))
    return judged(judge, clean, live_u[:ROWS], live_y[:ROWS], seed)


def judged(judge, clean, u, y, seed=0):
    """Return what `verdicts` does, from a function that judges a response."""
    logs = [(y, []), *faulty_logs(clean, y, seed)]
    return [(faults, judge(response(u, readings))) for readings, faults in logs]


def statuses(verdicts):
    """Return each log's faults and its timeline as codes."""
    return [
        (faults, (v.timeline == "undecided").to_numpy() + 2 * (v.timeline == "attacked").to_numpy())
        for faults, v in verdicts
    ]


def claims(verdicts):
    """Return the confidence of each incident that is about one sensor, and whether it is real.

    It is real if most of its readings were falsified.
    """
    found = []
    for faults, verdict in verdicts:
        false = np.zeros(verdict.timeline.shape, dtype=bool)
        for fault in faults:
            false[fault.rows, fault.sensor] = True
        for each in verdict.incidents:
            if each.cause in ("sensor", "unknown") and len(each.channels) == 1:
                rows = slice(int(each.start), each.end and int(each.end))
                real = false[rows, verdict.sensors.index(each.channels[0])].mean() > 0.5
                found.append((each.confidence, real))
    return found


def figures(statuses):
    """Return the trial's figures, given each log's faults and its timeline (T, p) of statuses."""
    (_, untouched), *logs = statuses
    named, cleared, hits, claimed = [], [], 0, 0
    for faults, status in logs:
        claimed += np.sum(status == ATTACKED)
        for fault in faults:
            own = status[fault.rows, fault.sensor]
            named.append(np.mean(own == ATTACKED))
            hits += np.sum(own == ATTACKED)
            cleared += [np.mean(own == FREE) > 0.5] * bool(fault.is_plain)
    precision, recall = hits / max(claimed, 1), np.mean(named)
    return {
        "F1": 2 * precision * recall / max(precision + recall, 1e-9),
        "Precision": precision,
        "Recall": recall,
        "Cleared": np.mean(cleared),
        "False blame": np.mean(np.any(untouched == ATTACKED, axis=1)),
        "Doubt": np.mean(untouched == UNDECIDED),
    }
