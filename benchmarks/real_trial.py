"""The real trial: records whose sensors really failed, or were really attacked."""

import numpy as np

import control_secure as cs

from . import records
from .records import response

#: A fault counts if it has more readings than this. Most shorter ones are service visits.
_BRIEF = 24
#: A technician's correction of this share of a deviation, without a flag, leaves the truth open.
_CORRECTED = 0.25


def _labels(name, clean):
    """Return the faults of the live rows, as (rows, sensor), and the honest readings (T, p)."""
    with np.load(records.path_of(name)) as record:
        y, first = record["y"], len(clean)
        corrections = np.abs(y - record.get("y_corrected", y))
        honest = np.isfinite(y) & ~(corrections > _CORRECTED * np.nanstd(clean, axis=0))
        for start, stop in record.get("unjudged", []):
            honest[start:stop] = False
        spans = [span for span in record["faults"] if span[2] >= 0]
    faults = []
    for start, stop, j in spans:
        honest[start:stop, j] = False
        rows = start + np.flatnonzero(np.isfinite(y[start:stop, j])) - first
        faults += [(rows, j)] * bool(start >= first)
    return faults, honest[first:]


def figures(name):
    """Return the trial's figures for one record."""
    u, clean, live_u, y = records.stored(name)
    timeline = cs.identify_attacks(response(u, clean), response(live_u, y)).timeline
    blamed, doubted = ((timeline == status).to_numpy() for status in ("attacked", "undecided"))
    (faults, honest), hits = _labels(name, clean), np.zeros(y.shape, dtype=bool)
    for rows, j in faults:
        hits[rows, j] = blamed[rows, j]
    lasting = [(rows, j) for rows, j in faults if len(rows) > _BRIEF]
    precision = hits.sum() / max(hits.sum() + blamed[honest].sum(), 1)
    recall = np.mean([blamed[cells].mean() for cells in lasting])
    return {
        "F1": 2 * precision * recall / max(precision + recall, 1e-9),
        "Precision": precision,
        "Recall": recall,
        "Cleared": np.mean([(blamed | doubted)[cells].mean() < 0.5 for cells in lasting]),
        "False blame": blamed[honest].mean(),
        "Doubt": doubted[honest].mean(),
    }
