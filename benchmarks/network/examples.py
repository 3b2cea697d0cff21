"""Labelled examples: each pass of the network over the logs of a random plant."""

import warnings
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from control_secure._data_driven.isolation.bank import LearnedBank
from control_secure._data_driven.isolation.scores import scaled_record
from control_secure._stages.score.network.features import DEPARTURE, SPIKE, Shown
from control_secure._stages.score.network.layers import Network
from control_secure._stages.score.network.passes import passes

from ..score.examples import learned_from
from ..score.faults import between, with_consequences, with_faults, with_mishaps, with_upsets
from ..score.logs import Log
from . import failures
from .loops import RandomLoop
from .plants import FAMILIES, with_standby

#: The readings that a plant gives, in at most so many logs, and the most in one log.
_READINGS, _LOGS, _LONGEST = 130_000, 14, 200_000
#: A brief fault counts for more than its rows: it is weighted by the root of this over its length.
_BRIEF = 200
#: That is at most the weight of the rows so near to an edge, on which the dating depends.
_HEAVIEST, _NEAR = 8, 4
#: The rows of a spike, and those near it, have this weight.
_SPIKE = 24
#: No record vouches for an honest reading whose lasting deviation is so many times the clean
#: record's greatest, so it is labelled false with this chance. Real logs have unlabelled faults, so
#: beyond that, or in such a spike, its weight falls with the square.
_DEPARTED, _UNVOUCHED = 3, 0.3
#: Logs are padded to one of these lengths.
LENGTHS = np.unique(np.outer([128, 384], 2 ** np.arange(9)))


class Example(NamedTuple):
    """What is `shown`, and the chance that a reading is `false` (c, T) and a row `upset` (T,).

    A reading counts with its `weight`. NaN in `upset` is unknown.
    """

    shown: Shown
    false: np.ndarray
    weight: np.ndarray
    upset: np.ndarray


def _length(rng, most):
    """Return a length that needs little padding, up to the `most`."""
    longest = LENGTHS[max(np.searchsorted(LENGTHS, most, "right") - 1, 0)]
    return longest - rng.integers(min(longest // 4, 128))


def _logs(rng, log, learned):
    """Yield inputs, channels, faults, upset rows, spans that do not count, and honest channels."""
    used, left = learned.scaling.used, _READINGS
    clean = np.c_[log.u[:, used], log.y]
    deviation = np.nanstd(clean, axis=0)
    residual = learned.baseline.features().spread[:2, :, 0].min(axis=0)
    counters = np.flatnonzero(np.mean(np.diff(clean, axis=0) < 0, axis=0) < 0.002)
    counters = counters[(deviation[counters] > 0) & (counters >= len(used))]
    wander, habits = learned.baseline.features().usual.shift(1024), learned.baseline.conditioning
    # A season would spoil the habits of a sensor, which its readings keep exactly.
    plain = (habits.wrapping.period + habits.wrapping.top == 0) & ~habits.wanders
    moved = np.r_[[False] * len(used), plain & ~habits.staleness.skipped]
    for _ in range(_LOGS):
        u, y, upset = log.runs[rng.integers(len(log.runs))]
        ends = [(128, 1200), (1000, 6000), (5000, 50_000)][rng.choice(3, p=[0.38, 0.49, 0.13])]
        length = _length(rng, min(between(rng, *ends), len(y) + 100, _LONGEST / clean.shape[1]))
        first = rng.integers(max(len(y) - length, 0) + 1) * (rng.random() > 0.15)
        u, z, upset = (x[first : first + length] for x in (u, np.c_[u[:, used], y], upset * 1.0))
        faults, unknown, kind = [], [], rng.random()
        # Some faults are sized by the signal, and some by how well the others know it.
        units = deviation * (log.units if rng.random() < 0.7 else np.clip(4 * residual, 0.03, 1))
        if (befalls := rng.random()) < 0.08:
            z, upset = with_mishaps(rng, z), upset * np.nan
        elif befalls < 0.17:
            z, more = with_upsets(rng, z, units)
            upset = np.where(more > 0, 1, upset)
        elif befalls < 0.27:
            z, more = failures.with_surprises(rng, z, clean, len(used))
            upset = upset + more
        if moved.any() and len(z) > 2000 and rng.random() < 0.35:
            z = np.where(moved, failures.with_seasons(rng, z, clean, wander), z)
        true = z
        if len(counters) and kind > 0.6:
            z, fault = failures.with_miscount(rng, z, counters)
            faults, unknown = [fault], [fault._replace(start=fault.stop, stop=len(z))]
        elif kind > (0.5 if len(z) > 4000 else 0.76):
            z, faults = failures.with_failures(rng, z, clean, units, len(used))
            if len(faults) == 1 < len(units) and rng.random() < 0.3:
                z, *unknown = failures.with_spill(rng, z, true, *faults, units)
        elif kind > (0.33 if len(z) > 1000 else 0.36):
            z, faults = with_faults(rng, z, clean, units, len(used))
            if rng.random() < 0.25:
                z, upset = with_consequences(rng, z, faults, units), upset * np.nan
        if rng.random() < 0.27:
            z, more = failures.with_glitches(rng, z, clean, units)
            faults += more
        yield u, z, faults, upset, unknown, true
        if (left := left - z.size) < 0:
            return


def _plant(rng):
    """Return what is learned of a random plant, and its logs."""
    shares = [*FAMILIES.values(), 1 - sum(FAMILIES.values())]
    if make := [*FAMILIES, None][rng.choice(len(shares), p=shares)]:
        log = make(rng)
        learned = learned_from(log := with_standby(rng, log) if rng.random() < 0.12 else log)
        return learned, _logs(rng, log, learned)
    loop = RandomLoop(rng)
    clean = loop.record(rng, int(between(rng, 1500, 5000)))
    if not np.all(np.abs(clean[:, loop.inputs :]) < 20 * loop.y_size):
        raise ValueError("the loop is unstable")
    learned = learned_from(Log(*np.hsplit(clean, [loop.inputs]), []))
    if len(learned.scaling.used) < loop.inputs:
        raise ValueError("its inputs move together")
    runs = loop.runs(rng, 20, _length(rng, between(rng, 400, 2000)))
    return learned, ((z[:, : loop.inputs], z, *labels, [], None) for z, *labels in runs)


def _excess(logarithms):
    """Return by what factor (c, T) both views pass _DEPARTED, in the channels where it is most."""
    size = np.exp(logarithms.min(axis=2))
    return np.where(size > size.max(axis=0) / 2, size / _DEPARTED, 1).clip(1, 100)


def _examples(rng, network, learned, u, z, faults, upset, unknown, true):
    used, baseline = learned.scaling.used, learned.baseline
    false, weight = np.zeros(z.T.shape, bool), np.ones(z.T.shape, np.float16)
    for j, start, stop in faults:
        false[j, start:stop] = True
        weight[j, start:stop] = np.clip(np.sqrt(_BRIEF / (stop - start)), 1, _HEAVIEST)
    edges = np.diff(false, prepend=false[:, :1])
    weight[maximum_filter1d(edges, 2 * _NEAR)] = _HEAVIEST
    for j, start, stop in (each for each in faults if each.stop - each.start < _NEAR):
        weight[j, max(start - _NEAR, 0) : stop + _NEAR] = _SPIKE
    for j, start, stop in unknown:
        weight[j, start:stop] = 0
    # Now and then some channels are trusted, and a few of those wrongly.
    chance = np.where(false.any(axis=1), 0.02, 0.4) * (rng.random() < 0.12)
    trusted = np.flatnonzero(rng.random(len(false)) < chance)
    inputs = frozenset(used[trusted[trusted < len(used)]].tolist())
    sensors = frozenset((trusted[trusted >= len(used)] - len(used)).tolist())

    def record(z):
        own = u.copy()
        own[:, used] = z[:, : len(used)]
        y = z[:, len(used) :]
        return scaled_record(LearnedBank(learned, baseline, own, y, 0.01, None, sensors, inputs))

    made = passes(network, features := baseline.features(), record(z))
    found = list(islice(made, rng.choice([1, 2, 3], p=[0.15, 0.35, 0.5])))
    chances = false.astype(np.float16)
    if true is not None:
        honest = record(true)
        shown = features(honest, features.views(honest.u, honest.y)) if faults else found[0].shown
        lasting, spike = (
            _excess(shown.readings[..., each]) ** (~false & (upset != 1))
            for each in (DEPARTURE, SPIKE)
        )
        # An angle that winds on is known to leave its clean level.
        lasting[len(used) :][baseline.conditioning.wrapping.group >= 0] = 1
        chances[lasting > 1] = _UNVOUCHED
        weight /= np.maximum(lasting, spike) ** 2
    for each in found:
        shown = each.shown._replace(readings=each.shown.readings.astype(np.float16))
        yield Example(shown, chances, weight * each.residuals.present, upset.astype(np.float16))


def examples_of(seed, weights):
    """Return the examples of the plant with some `seed`, for the network with these `weights`."""
    rng, network = np.random.default_rng(seed), Network(weights)
    with warnings.catch_warnings(action="ignore"):
        try:
            learned, logs = _plant(rng)
        except ValueError:  # It cannot be controlled, or cannot be learned.
            return []
        return [x for log in logs for x in _examples(rng, network, learned, *log)]
