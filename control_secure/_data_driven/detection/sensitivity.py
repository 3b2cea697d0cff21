"""The smallest bias that would be named: seen, and told from a bias on another sensor."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from ..._numerics.arrays import Array
from .detector import chance
from .statistics import Statistic, statistics_for
from .thresholds import Baseline, Thresholds

#: The standard normal quantile of a bias that is named 95% of the time.
_POWER = 1.645
#: A bias can be mistaken for another sensor's if their evidence is this correlated.
_CONFUSABLE = 0.5
#: Only so many sensors, the most confusable, are tried as the mistaken one.
_MOST_RIVALS = 32


@lru_cache(4)
def sensitivity(baseline: Baseline, samples: int, false_alarm: float) -> Array:
    """Return the least bias over the second half of a record that is nearly always named.

    A step b over L samples moves its statistic by ``b sqrt(J)``, with J the `Signature`'s
    information. So b is ``(threshold + _POWER deviations) / sqrt(J)``, (p,), at the best L.
    """
    if not baseline.linear:
        least = baseline.features().usual.least_bias(max(samples // 2, 1))
        return np.asarray(least[baseline.u.shape[1] - 1 :] + baseline.tolerance)
    everyone = frozenset(range(baseline.y.shape[1]))
    thresholds, sensors = baseline.full(), len(everyone)
    steps = [
        test for test in statistics_for(max(samples // 2, 1)) if test.shape in ("spike", "step")
    ]

    def least_bias(kept: frozenset[int], test: Statistic, rate: float) -> Array:
        own = baseline.subset(kept)
        width = own.threshold(test, rate, 1.0) - own.allowance(test)
        sizes = np.zeros(sensors)
        needed = own.allowance(test) + width * (1 + _POWER / -ndtri(rate / 2))
        sizes[own.chosen] = _bias_for(own, test, needed)
        return sizes

    tests = list({steps[0], steps[len(steps) // 3], steps[2 * len(steps) // 3], steps[-1]})
    sizes = np.min(
        [least_bias(everyone, test, chance(false_alarm, test, samples, sensors)) for test in tests],
        axis=0,
    )
    coupling = thresholds.offset_coupling(steps[-1].length)
    scale = np.sqrt(np.abs(np.diag(coupling))) + 1e-150
    likeness = np.abs(coupling / scale / scale[:, None] - np.eye(sensors)).max(axis=1)
    for rival in np.argsort(-likeness)[:_MOST_RIVALS].tolist():
        if likeness[rival] > _CONFUSABLE and sensors > 1:
            apart = [least_bias(everyone - {rival}, test, false_alarm / 4) for test in tests]
            sizes = np.maximum(sizes, np.min(apart, axis=0))
    return np.asarray(sizes)


def _bias_for(thresholds: Thresholds, test: Statistic, needed: Array) -> Array:
    """Return the bias on each sensor that lifts a statistic to `needed`.

    Where the filter soon follows a bias, the evidence lies in a few large
    innovations. A step's statistic clips those, so it takes a larger bias.
    """
    ends = [0, *(2**k for k in range((test.length - 1).bit_length())), test.length]
    information = np.array([thresholds.signatures[end].step for end in ends[1:]])
    total = needed * np.sqrt(information[-1])
    bias = total / information[-1]
    if test.shape == "spike":
        return np.asarray(bias)
    parts = np.maximum(np.diff(information, axis=0, prepend=0.0), 0.0)
    most = thresholds.clip * np.sqrt(parts * np.diff(ends)[:, None])
    for _ in parts:
        clipped = bias * parts > most
        lacking = total - np.sum(most, axis=0, where=clipped)
        bias = np.maximum(bias, lacking / (np.sum(parts, axis=0, where=~clipped) + 1e-100))
    return np.asarray(bias)
