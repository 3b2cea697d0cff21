"""The plants that the network is fitted on. None of the trials' plants is among them."""

from functools import cache

import numpy as np
from scipy.ndimage import maximum_filter1d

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


def with_standby(rng, log):
    """Give a plant a machine that all but rests in the clean record, and runs now and then later.

    Its command is one more input and its flow one more sensor. It moves a few of the others.
    """
    count, flow = log.y.shape[1], between(rng, 0.002, 0.1)
    effect = np.nanstd(log.y, axis=0) * rng.standard_normal(count) * between(rng, 0.3, 4)
    effect *= rng.random(count) < 2.5 / count
    lags = rng.choice([1, 1, 1, 4, 20], count)

    def extended(u, y, starts, longest):
        on = np.zeros(len(y))
        for start in rng.integers(1, len(y), starts):
            on[start : start + int(between(rng, 1, longest))] = 1
        moved = effect * np.transpose([lagged(on, lag) for lag in lags])
        own = on * (1 + flow * lagged(rng.standard_normal(len(y)), 3))
        return np.c_[u, on], np.c_[y + moved, own], on > 0

    runs = []
    for u, y, upset in log.runs:
        u, y, on = extended(u, y, rng.integers(1, 4 + len(y) // 200), between(rng, 5, 300))
        lasting = maximum_filter1d(np.convolve(on, np.ones(49), "same") > 20, 49)
        runs.append((u, y, np.where(lasting, 1, np.where(on, np.nan, upset))))
    return Log(*extended(log.u, log.y, rng.choice([0, 1, 1, 2, 4]), 12)[:2], runs, log.units)


#: Each way to make a `Log`, and its share of the plants. The rest are feedback loops.
FAMILIES = {
    _as_it_is: 0.09,
    _variant: 0.31,
    _upset: 0.09,
    logs._simulated: 0.21,
    outdoors: 0.15,
    vehicle: 0.03,
}
