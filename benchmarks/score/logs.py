"""The logs that the score is fitted on: measured ones, variants of them, and simulated ones."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import records
from .faults import between
from .simulated import SimulatedPlant, compressed, wander

SIMULATED = "simulated"


class Log(NamedTuple):
    """Clean inputs and readings, and honest live runs: inputs, readings, and rows of plant faults.

    `units` is the size, for each channel, of the faults to write in, over its deviation.
    """

    u: np.ndarray
    y: np.ndarray
    runs: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    units: float = 1.0


class Source(NamedTuple):
    """A way to make a `Log` of some `plant`, and how many rows of faulty copies it is worth."""

    plant: str
    make: Callable[[np.random.Generator], Log]
    rows: int


def _healthy(u, y):
    return u, y, np.zeros(len(y), dtype=bool)


def _as_it_is(name, rng):
    u, y, *live = records.measured(name)
    return Log(u, y, [_healthy(*live)])


def _variant(name, rng):
    """Make another plant of a record: fewer channels, a longer period, other clean rows."""
    u, y, live_u, live_y = records.measured(name)
    sensors = rng.permutation(y.shape[1])[: int(between(rng, 3, min(y.shape[1], 16) + 1))]
    inputs = np.flatnonzero(rng.random(u.shape[1]) < rng.choice([0, 0.6, 1, 1]))
    step = rng.integers(1, 1 + np.clip(len(y) // 2000, 1, 4))
    both = np.r_[y, live_y]
    for j in sensors[rng.random(len(sensors)) < rng.choice([0, 0, 0, 0.3])]:
        both[:, j] += np.nanstd(y[:, j]) * wander(rng, len(both)) * rng.choice([0, 0.3, 1])
        both[:, j] = compressed(rng, both[:, j]) if rng.random() < 0.6 else both[:, j]
    y, live_y = np.vsplit(both, [len(y)])
    parts = [(a[::step, inputs], b[::step, sensors]) for a, b in ((u, y), (live_u, live_y))]
    (u, y), live = parts[:: rng.choice([1, -1])]
    rows = slice(-int(between(rng, min(600, len(y)), 2 * len(y))), None)
    return Log(u[rows], y[rows], [_healthy(*live)])


def _fewer(rng, log):
    sensors = np.sort(rng.permutation(log.y.shape[1])[: rng.integers(8, 17)])
    return Log(log.u, log.y[:, sensors], [(u, y[:, sensors], rows) for u, y, rows in log.runs])


def _tennessee(few, rng):
    faulty = np.arange(960) >= records.TENNESSEE_ONSET
    runs = [(*records.tennessee(f"fault{k}"), faulty) for k in range(1, 22) if k not in (3, 9, 15)]
    log = Log(*records.tennessee("clean"), runs)
    return _fewer(rng, log) if few else log


def _flow_rig(run, few, rng):
    u, y, live_u, live_y, fault = records.flow_rig(run)
    # Each run leaves its clean rows' operating points, and does not return after its fault.
    after = np.maximum.accumulate(fault) & ~fault
    log = Log(u, y, [(live_u, live_y, np.where(after, np.nan, fault))])
    return _fewer(rng, log) if few else log


def _plane(rng):
    u, y, live_u, live_y = records.stored("plane_engine")
    return Log(u, y, [(live_u, live_y, np.arange(len(live_y)) >= 400)])


def _simulated(rng):
    plant, clean = SimulatedPlant(rng), int(between(rng, 300, 6000))
    seed, live = rng.integers(2**32), int(between(rng, 800, 6000))
    # Every run goes on from the same clean rows, as a drifting sensor has to.
    made = [plant.record(np.random.default_rng(seed), 2 * max(clean, live), k) for k in (0, 2, 4)]
    middle = max(clean, live)
    runs = [tuple(part[middle : middle + live] for part in each) for each in made]
    u, y = (part[middle - clean : middle] for part in made[0][:2])
    return Log(u, y, runs, float(np.clip(np.median(plant.noise) * between(rng, 3, 60), 0.2, 1)))


def sources(variants=6, simulated=180):
    """Return every source, in an order that fixes their seeds."""
    found = []
    for name in records.MEASURED:
        found.append(Source(name, partial(_as_it_is, name), 48_000))
        found += [Source(name, partial(_variant, name), 20_000)] * variants
    for few in (False, True):
        found.append(Source("tennessee", partial(_tennessee, few), 30_000))
        for run in records.FLOW_RIG_RUNS:
            found.append(Source("flow_rig", partial(_flow_rig, run, few), 16_000))
    found.append(Source("plane_engine", _plane, 6000))
    return found + [Source(SIMULATED, _simulated, 10_000)] * simulated
