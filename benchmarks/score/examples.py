"""What is learned of a log, and copies of its runs with faults written in."""

import warnings

import numpy as np

from control_secure._data_driven.behavior.fitting import CleanRecord, fit_behavior
from control_secure._records.record import Channels, unpack_runs

from ..records import response
from .faults import between, with_faults, with_mishaps, with_upsets


def learned_from(log):
    """Learn without the check of the clean record, which would need the score."""
    with warnings.catch_warnings(action="ignore"):
        runs = unpack_runs(response(log.u, log.y), "clean")
        record = CleanRecord(runs, Channels.of(runs[0]))
        return fit_behavior(record, record.y, None, None)


def copies(rng, log, used, rows, masked=0.35, longest=None):
    """Yield the channels, the faults and the upset rows of each run, then of faulty parts.

    In a share of those, faults are `masked`. A run gives at most its `longest` rows.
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
