"""The plants that the network is fitted on. None of the trials' plants is among them."""

from functools import cache

import numpy as np

from .. import records
from ..score import logs
from ..score.faults import between, lagged
from ..score.logs import Log
from ..score.simulated import compressed, wander
from .fields import outdoors, vehicle

#: The live parts of these are other runs, and do not go on from their clean parts.
_APART = ("mirror", "drone", "tennessee")

_measured = cache(records.measured)


def _as_it_is(rng):
    u, y, live_u, live_y = _measured(rng.choice(records.MEASURED))
    return Log(u, y, [(live_u, live_y, np.zeros(len(live_y)))])


def _altered(rng, y):
    """Return other sensors of the same plant: twins, mixtures, and ones that are compressed."""
    columns = list((y / (np.nanstd(y, axis=0) + 1e-30)).T)
    for _ in range(rng.choice([0, 0, 0, 1, 2, 4])):
        first, second = (columns[k] for k in rng.integers(len(columns), size=2))
        own = first + rng.choice([0, 0.1, 1]) * rng.normal() * second
        own = lagged(np.nan_to_num(own, nan=np.nanmean(own)), rng.choice([1, 1, 3]))
        columns.append(own + between(rng, 0.003, 0.2) * rng.standard_t(5, len(y)))
    for j in np.flatnonzero(rng.random(len(columns)) < rng.choice([0, 0, 0, 0.3])):
        own, step = (
            columns[j] + wander(rng, len(y)) * rng.choice([0, 0.1, 0.5]),
            between(rng, 0.01, 0.3),
        )
        columns[j] = [compressed(rng, own), np.round(own / step) * step, own][rng.integers(3)]
    return np.transpose(columns + [np.zeros(len(y))] * (rng.random() < 0.05))


def _variant(rng):
    """Make another plant of a record: other channels, a longer period, other clean rows."""
    name = rng.choice(records.MEASURED)
    u, y, live_u, live_y = _measured(name)
    sensors = rng.permutation(y.shape[1])[: int(between(rng, 2.6, min(y.shape[1], 20) + 1))]
    inputs = np.flatnonzero(rng.random(u.shape[1]) < rng.choice([0, 0.6, 1, 1]))
    step = rng.integers(1, 1 + np.clip(len(y) // 2000, 1, 4))
    split, u, y = (
        len(y) // step,
        np.r_[u, live_u][::step, inputs],
        np.r_[y, live_y][::step, sensors],
    )
    y = y if name == "mast" else _altered(rng, y)  # Its vanes are in degrees.
    if not len(inputs) and rng.random() < 0.3:
        split, y = len(y) - split, y[::-1]
    if name not in _APART and rng.random() < 0.4:
        # The live rows leave the clean ones' season, which is no fault.
        split = int(len(y) * rng.uniform(0.15, 0.6))
    clean, live = [slice(split), slice(split, None)][:: rng.choice([1, 1, -1])]
    rows = slice(-int(between(rng, min(600, len(y[clean])), 3 * len(y[clean]))), None)
    return Log(u[clean][rows], y[clean][rows], [(u[live], y[live], np.zeros(len(y[live])))])


def _upset(rng):
    """Return a measured plant with its process faults."""
    few, kind = rng.random() < 0.7, rng.random()
    if kind < 0.5:
        return logs._tennessee(few, rng)
    return (
        logs._flow_rig(rng.choice(records.FLOW_RIG_RUNS), few, rng)
        if kind < 0.9
        else logs._plane(rng)
    )


#: Each way to make a `Log`, and its share of the plants. The rest are feedback loops.
FAMILIES = {
    _as_it_is: 0.03,
    _variant: 0.39,
    _upset: 0.07,
    logs._simulated: 0.21,
    outdoors: 0.11,
    vehicle: 0.04,
}
