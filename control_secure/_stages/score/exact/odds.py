"""The exact score's table.

A bias over a window of n samples on a channel shows in the sum of the smoother's scores s::

    z = sum s[k] / sqrt(n O[0] + 2 sum (n - h) O[h])

with O their autocovariance (de Jong and Penzer, 1998). If its size is normal, and adds the variance
v to z, its Bayes factor is ``exp(z^2 v / (2 + 2 v)) / sqrt(1 + v)``. A reading's odds are the mean
factor of the windows around it, times the prior odds, against a healthy row or the best rival.

The tests keep the false-alarm rate and the search proves who lies, so these odds only order the
readings of one status.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...._filtering.whiteness import CLIP
from ...._numerics.arrays import Array, Subset, indices, overlapping_blocks
from ...events import Event
from ...residuals.smoother import score_covariance
from ..table import DOUBT, PRIOR, Table, entered, level_of
from .bank import Bank
from .explanations import long_silences, pieces

#: The lengths n, and the variance v.
_WINDOWS, _VARIANCE = (1, 5, 17, 65, 257), 16.0


def exact_table(bank: Bank, events: list[Event], inputs: int) -> Table:
    """Return the table of a record with so many `inputs`, whose search has found the `events`."""
    samples, level = len(bank.y), level_of(bank.false_alarm)
    evidence = np.full((inputs + bank.y.shape[1], samples), np.nan, np.float32)
    for rows, silent in pieces(long_silences(bank), samples):
        if (kept := bank.sensors - silent) and rows.stop - rows.start > 1:
            channels = [*bank.inputs, *(inputs + indices(kept))]
            for around, inner in overlapping_blocks(rows.stop - rows.start):
                block = slice(rows.start + around.start, min(rows.start + around.stop, rows.stop))
                evidence[:, block][channels, inner] = _odds(bank, block, kept)[:, inner]
    with np.errstate(invalid="ignore"):
        false = -np.logaddexp(np.float32(2 * DOUBT - level), -evidence)
    table = Table(false, np.full(samples, np.nan, np.float32), inputs, level)
    return entered(table, events, evidence)


def _odds(bank: Bank, rows: slice, kept: Subset) -> Array:
    """Return the log odds of the bank's inputs and of the `kept` sensors, in some rows."""
    detector, order = bank.detector(rows), bank.model.order
    kalman, chosen = detector.filter(kept), order + indices(kept)
    unit = np.eye(order + bank.y.shape[1])
    columns = np.column_stack([*(own[:, 0] for own in bank.inputs.values()), unit[:, chosen]])
    state, direct = columns[:order], columns[chosen]
    weighted = kalman.weighted(detector.innovations(kept)) / detector.spread(kept)
    largest = np.max(np.abs(weighted) / np.sqrt(np.diag(kalman.weight)), axis=1, keepdims=True)
    scores = kalman.scores(weighted / np.maximum(largest / CLIP, 1.0), state, direct).T
    covariance = score_covariance(kalman, state, direct, _WINDOWS[-1])
    factor = np.zeros(scores.shape)
    for n in _WINDOWS:
        variance = 2 * np.abs(covariance @ np.maximum(n - np.arange(covariance.shape[1]), 0))
        sums = n * uniform_filter1d(scores, n, mode="constant")
        power = sums**2 / (variance[:, None] + 1e-99)
        # Gross evidence is compressed, lest it overflow.
        factor += np.exp(30 * np.arcsinh(power.clip(0, 1e6) * _VARIANCE / (1 + _VARIANCE) / 60))
    odds = factor * np.exp(PRIOR) / len(_WINDOWS) / np.sqrt(1 + _VARIANCE)
    second, best = np.sort(np.vstack([0 * odds[:1], odds]), axis=0)[-2:]
    rival = second + (best - second) * (odds < best)
    return np.asarray(np.log(odds / (1 + rival)))
