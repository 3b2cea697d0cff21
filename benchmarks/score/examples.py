"""Labelled evidence: the candidates and the samples of logs with faults written in."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from control_secure._data_driven.behavior.fitting import CleanRecord, fit_behavior
from control_secure._data_driven.detection.own_signal import own_signal_faults
from control_secure._data_driven.isolation.bank import LearnedBank
from control_secure._data_driven.isolation.fitted import log_of
from control_secure._records.record import Channels, unpack_runs
from control_secure._stages.candidates.stretches import best_apart
from control_secure._stages.evidence.explained import Explanations
from control_secure._stages.evidence.misfit import misfit_of
from control_secure._stages.evidence.table import candidates_of
from control_secure._stages.score.fitted import HOPELESS

from ..records import response
from .faults import between, with_consequences, with_faults, with_mishaps, with_upsets

#: One sample in so many is kept as an example of a plant's misfit.
_SAMPLED = 30
#: Two in five of those samples lie in a fault. They weigh this much, since logs have fewer.
_RARER = 0.3
#: In this share of the faulty parts, the faults may upset the plant.
_ACTED_ON = 0.3


class Examples(NamedTuple):
    """A row of `values` for each example, its `target` from 0 to 1, and its `weight`."""

    names: list[str]
    values: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    @classmethod
    def joined(cls, parts):
        return cls(parts[0].names, *(np.concatenate([p[k] for p in parts]) for k in (1, 2, 3)))


def learned_from(log):
    """Learn without the check of the clean record, which would need the score."""
    with warnings.catch_warnings(action="ignore"):
        runs = unpack_runs(response(log.u, log.y), "clean")
        record = CleanRecord(runs, Channels.of(runs[0]))
        return fit_behavior(record, record.y, None, None)


def copies(rng, log, used, rows, masked=0.35, longest=None, acted_on=0.0):
    """Yield the channels, the faults and the upset rows of each run, then of faulty parts.

    In a share of those, faults are `masked`, and in another `acted_on` by a controller. A run
    gives at most its `longest` rows.
    """
    clean, runs = np.c_[log.u[:, used], log.y], len(log.runs)
    units, made = np.nanstd(clean, axis=0) * log.units, 0
    while rows > 0 or made < runs:
        u, y, upset = log.runs[made % runs]
        z, faults, upset = np.c_[u[:, used], y], [], upset * 1.0
        if made < runs and longest:
            first = rng.integers(max(len(z) - longest, 0) + 1)
            z, upset = (part[first : first + longest] for part in (z, upset))
        elif made >= runs:
            length = between(rng, 200, 1000) if rng.random() < 0.6 else between(rng, 2000, 6000)
            first = rng.integers(max(len(z) - int(length), 0) + 1)
            z, upset = (part[first : first + int(length)] for part in (z, upset))
            if rng.random() < 0.25:
                z, upset = with_mishaps(rng, z), upset * np.nan
            elif rng.random() < 0.25:
                z, more = with_upsets(rng, z, units)
                upset = upset + more
            z, faults = with_faults(rng, z, clean, units, len(used))
            if acted_on and rng.random() < acted_on:
                z, upset = with_consequences(rng, z, faults, units), upset * np.nan
        yield _partly_masked(rng, z, faults) if rng.random() < masked else (z, faults), upset
        rows, made = rows - max(len(z), 800), made + 1


def _partly_masked(rng, z, faults):
    """Mask some faults, or their later parts, as earlier rounds of accepting would have."""
    z, left = z.copy(), []
    for fault in faults:
        cut = rng.choice([fault.stop, fault.start, rng.integers(*fault[1:])], p=[0.5, 0.35, 0.15])
        z[cut : fault.stop, fault.channel] = np.nan
        left += [fault._replace(stop=cut)] * bool(cut > fault.start)
    return z, left


def _of_candidates(rng, own, explanations, faults, miner):
    """Return the examples for choosing a span, and those for judging the chosen one."""
    overlap, edges, false = np.zeros((3, len(own.start)))
    for _, start, stop in (fault for fault in faults if fault.channel == own.channel):
        both = np.maximum(own.overlap(start, stop), 0)
        overlap = np.maximum(overlap, both / (own.stop - own.start + stop - start - both))
        edges += (own.start == start) / 2 + (own.stop == stop) / 2
        false += both / (own.stop - own.start)
    fit = np.clip((overlap - 0.4) / 0.6, 0, 1) * (0.6 + 0.4 * edges)
    odds = miner(own.names, own.values) if miner else np.full(len(fit), -7.5)
    # Few of the plainly false are kept, and those weigh more.
    chance = np.select([overlap > 0.7, overlap > 0.4], [0.7, 0.1], 0.002) + 15 * expit(odds)
    kept = rng.random(len(fit)) < chance
    span = Examples(own.names, own.values[:, kept].T, fit[kept], 1 / chance[kept].clip(0, 1))
    # Another fit of the trees could have chosen any of the nearly best.
    chosen = [
        best_apart(odds + rng.gumbel(0, 0.4, len(odds)), own.start, own.stop, HOPELESS)
        for _ in range(3)
    ]
    kept, counts = np.unique(np.concatenate(chosen).astype(int), return_counts=True)
    real = np.clip((false[kept] - 0.3) / 0.4, 0, 1)
    own = explanations.added_to(own, kept)
    return span, Examples(own.names, own.values.T, real, counts / 2)


def examples_of(rng, log, learned, rows, miner=None):
    """Return the examples for each set of trees, from about so many `rows` of a log.

    A `miner` is a rough score of spans. The false ones that it rates highly are all kept.
    """
    baseline, used, channel, plant = learned.baseline, learned.scaling.used, [], []
    reference, steps = baseline.reference(), learned.sensor_steps / learned.scaling.y_spread
    for (z, faults), upset in copies(rng, log, used, rows, acted_on=_ACTED_ON):
        u = np.tile(learned.scaling.u_level, (len(z), 1))
        u[:, used] = z[:, : len(used)]
        bank = LearnedBank(learned, baseline, u, z[:, len(used) :], 0.01)
        seen = log_of(bank, own_signal_faults(baseline, baseline.tolerance, bank.y, steps, 0.01))
        live = reference.views(seen.u, seen.y)
        explanations = Explanations(reference, live)
        for own in candidates_of(reference, live, seen.suspects, seen.copied):
            channel.append(_of_candidates(rng, own, explanations, faults, miner))
        for _, start, stop in faults:
            upset[start:stop] += 1
        names, values, _ = misfit_of(live, reference.peaks, reference.samples)
        kept = (rng.random(len(z)) < 1 / _SAMPLED) & ~np.isnan(upset)
        target = upset[kept].clip(0, 1)
        plant.append(Examples(names, values[:, kept].T, target, np.where(target > 0, _RARER, 1.0)))
    return *map(Examples.joined, zip(*channel, strict=True)), Examples.joined(plant)
