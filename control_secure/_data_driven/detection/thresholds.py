"""Thresholds for the statistics of each sensor subset, from theory and clean data.

A threshold starts from the normal quantile that keeps the false-alarm rate over all
statistics, windows and sensors (Bonferroni's bound)::

    h = z(chance) * inflation * margin * sqrt(1 + (1 + leverage) L / N) + allowance

for a window of L samples after N clean ones. It is raised where the same statistic on
the clean record is significantly wider or longer-tailed than that, and never lowered.
"""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri

from ..._core.consensus import indices
from ..._core.kalman import Filter, Model
from ..._core.numerics import Array, rms
from ..._core.search import Subset
from ..._core.whiteness import CLIP, heavy_tailed
from .statistics import Residuals, Signatures, Statistic

#: The default false-alarm rate, for which summaries of a behavior are stated.
TYPICAL_FALSE_ALARM = 0.01
#: Numbers that the filters of recently used subsets may hold.
_CACHE_CELLS = 2**24
#: The largest clean innovations that a power-law tail is fitted to.
_TAIL = 20
#: A sensor's drift may go on to this many times what the clean record showed.
DRIFT_MARGIN = 2.0
#: Samples in which a filter is taken to settle to an offset.
_SETTLING = 256
#: Noise more coloured than this is drift, which has its own allowance.
_MOST_COLOUR = 6.0
#: The model's error for the worst of several sensors, over that for a typical one.
_WORST = 3.0
#: The largest tail index; Student's law with 3 degrees of freedom has a third.
_HEAVIEST = 0.35
#: A threshold is at least the first of these times a surprising clean peak, and at most the
#: second.
_PAST_PEAK = 1.2, 2.0
#: A clean spread counts as real from the first to the second of these standard errors above 1.
_REAL_SPREAD = 1.5, 3.5
#: A clean peak counts as surprising from the first to the second of these, in minus the
#: logarithm of its chance under a normal law.
_SURPRISING = 3.0, 6.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """A model and what healthy data looks like beside it, in scaled units.

    `u` and `y` are an excerpt of the `samples` clean samples. Errors on new
    data are `inflation` times those on it. Each sensor's offset may wander by
    `drift`, and any deviation within `tolerance` is no attack. Every limit is
    raised by `margin`.
    """

    model: Model
    u: Array
    y: Array
    samples: int
    inflation: Array
    drift: Array
    tolerance: Array
    margin: float = 1.0

    def subset(self, kept: Subset) -> "Thresholds":
        """Return the limits of some of the sensors."""
        recent = self._recent
        if kept not in recent:
            size = self.model.order + len(kept)
            while len(recent) > 2 + _CACHE_CELLS // (60 * size * self.model.order + 5 * size**2):
                recent.popitem(last=False)
            some = indices(kept) if len(kept) < self.y.shape[1] else None
            recent[kept] = Thresholds(self, kept, Filter(self.model, some))
        recent.move_to_end(kept)
        return recent[kept]

    def full(self) -> "Thresholds":
        """Return the limits of all the sensors."""
        return self.subset(frozenset(range(self.y.shape[1])))

    def clean_residuals(self, thresholds: "Thresholds") -> Residuals:
        """Return the scores of the clean excerpt; only the latest are kept, being large."""
        if thresholds not in self._scores:
            self._scores.clear()
            self._scores[thresholds] = thresholds.scores(self.u, self.y)
        return self._scores[thresholds]

    @cached_property
    def _recent(self) -> "OrderedDict[Subset, Thresholds]":
        return OrderedDict()

    @cached_property
    def _scores(self) -> "dict[Thresholds, Residuals]":
        return {}


class Thresholds:
    """The filter of one subset, and the limit of each of its statistics."""

    def __init__(self, baseline: Baseline, kept: Subset, kalman: Filter) -> None:
        self.baseline, self.chosen, self.kalman = baseline, indices(kept), kalman
        self.signatures = Signatures(self.kalman)
        self._clean: dict[Statistic, tuple[Array, Array, Array]] = {}
        self._allowances: dict[Statistic, Array] = {}

    def scores(self, u: Array, y: Array) -> Residuals:
        """Filter a record of all sensors."""
        return Residuals(self.signatures, u, y[:, self.chosen], self.clip)

    @property
    def clip(self) -> Array:
        """The most deviations that one innovation adds to a statistic over many."""
        return CLIP + self.allowance(Statistic("spike", 1))

    def nominal(self, test: Statistic, chance: float, leverage: float) -> Array:
        """Return the limit that theory gives, for a `chance` of one window exceeding it.

        The model's own error adds variance in proportion to the window's
        length, and to how hard the inputs drive the plant (`leverage`).
        """
        inflation = self.baseline.inflation[self.chosen]
        share = test.length / self.baseline.samples
        if test.shape == "scatter":
            level = (1 + (inflation**2 - 1) * max(leverage, 1.0)) ** (1 / 3)
            width = -ndtri(chance) * np.sqrt(1 + share)
            width *= self.baseline.margin
            return np.asarray(level * width + (level - 1) * np.sqrt(4.5 * test.length))
        width = -ndtri(chance / 2) * np.sqrt(1 + share * (1 + leverage))
        spread = inflation * self.baseline.margin
        if test.shape in ("step", "ramp"):
            spread = np.maximum(spread, self._low_frequency_inflation(test.length))
        return np.asarray(width * spread + self.allowance(test))

    def _low_frequency_inflation(self, length: int) -> Array:
        """Return the inflation of a sum over `length` samples.

        Where noise is coloured, the errors of its model gather at low frequencies:
        by the factor 2 c - 1, if a first-order filter shrinks an offset c times.
        A sensor whose colour the model missed is taken to be like most others.
        """
        inflation, information = self.baseline.inflation[self.chosen], self.signatures[length].step
        slow = np.minimum(length * self._settled / information, 1.0)
        colour = np.sqrt(np.diag(self.kalman.weight) / self._settled)
        colour = np.clip(np.maximum(colour, np.median(colour)), 1.0, _MOST_COLOUR)
        excess = _WORST * (inflation**2 - 1) * (2 * colour - 2) * slow
        return np.asarray(np.sqrt(inflation**2 + excess))

    @cached_property
    def _settled(self) -> Array:
        """What each sample tells of a sensor's offset, once the filter has settled to it."""
        return np.asarray(np.abs(np.diag(self.offset_coupling(_SETTLING))) + 1e-300)

    def threshold(self, test: Statistic, chance: float, leverage: float) -> Array:
        """Return the limit that theory and the clean record give together."""
        least = self.nominal(test, chance, leverage)
        allowance = self.allowance(test)
        count = self._count(test)
        spread, peak, tail = self._clean_summary(test)
        # The spread is itself an estimate: ignore chance excess, and pad real excess.
        error = np.sqrt(0.5 * test.length / len(self.baseline.y))
        real = np.interp((spread - 1) / error, _REAL_SPREAD, (0.0, 1.0))
        factor = 1 + real * (spread * (1 + 2 * min(error, 0.25)) - 1)
        # A wide but short-tailed statistic is judged by its peak instead.
        ceiling = peak * ndtri(chance / 2) / ndtri(0.5 / (count + 1)) * self.baseline.margin
        limit = np.maximum(least - allowance, np.minimum((least - allowance) * factor, ceiling))
        # A peak that a normal law would not give is extrapolated as an exponential one.
        surprise = -log_ndtr(-peak / np.maximum(spread, 1.0)) - np.log(2 * count)
        longer = np.interp(surprise, _SURPRISING, (0.0, 1.0))
        reach = np.clip(np.log(chance) / -np.log(2 * count + 20), *_PAST_PEAK)
        extreme = peak * reach
        if test.shape == "spike":
            longer = np.maximum(longer, tail[2])
            extreme = np.maximum(
                _PAST_PEAK[0] * peak, tail[0] * (_TAIL / count / chance) ** tail[1]
            )
        limit += allowance
        return np.asarray(limit + longer * np.maximum(extreme - limit, 0.0))

    def allowance(self, test: Statistic) -> Array:
        """Return the most that tolerated deviations add to a statistic."""
        tolerance, drift = self.baseline.tolerance[self.chosen], self.baseline.drift[self.chosen]
        if test.shape == "scatter" or not (tolerance.any() or drift.any()):
            return np.zeros(len(self.chosen))
        if test not in self._allowances:
            n, coupling = test.length, np.abs(self.offset_coupling(test.length))
            # Drift has no sudden start, so the filter has long settled to it.
            settled = self.offset_coupling(max(n, _SETTLING))
            # The other sensors will not all go past what they have done, as one may.
            own = np.abs(np.diag(settled)) + 1e-300
            spread = (settled**2 @ drift**2 - (own * drift) ** 2) / DRIFT_MARGIN**2
            wander = np.sqrt(n * (np.abs(spread) / own + own * drift**2))
            information = self.signatures[n].step
            np.fill_diagonal(coupling, information / n)
            self._allowances[test] = n * coupling @ tolerance / np.sqrt(information) + wander
        return self._allowances[test]

    def offset_coupling(self, length: int) -> Array:
        """Return the score on each sensor of a unit offset on each, `length` samples on."""
        kalman = self.kalman
        settled = np.eye(len(self.chosen)) - kalman.model.C @ self.signatures[length].step_state
        return np.asarray(settled.T @ kalman.weight @ settled)

    def _count(self, test: Statistic) -> float:
        return test.chances(len(self.baseline.y))

    def _clean_summary(self, test: Statistic) -> tuple[Array, Array, Array]:
        """Return a statistic's spread and peak on clean data, and a spike's `_tail`."""
        if test not in self._clean:
            length = test.length
            while length > max(len(self.baseline.y) // 3, 2):
                length //= 2
            values = self.baseline.clean_residuals(self)(Statistic(test.shape, length))
            spread = rms(values) * (np.sqrt(2) if test.shape == "scatter" else 1.0) + 1e-100
            peak, tail = values.max(axis=0), np.zeros((3, values.shape[1]))
            if length < test.length:
                # Whatever exceeds white noise is taken to last, and so to add up.
                growth = np.sqrt(1 + np.maximum(1 - spread**-2, 0.0) * (test.length / length - 1))
                spread, peak = spread * growth, peak * growth
            if test.shape == "spike":
                tail = _tail(values)
            self._clean[test] = spread, peak, tail
        return self._clean[test]


def _tail(sizes: Array) -> Array:
    """Return each column's power-law tail: its start, its index, and 1 if it surely applies.

    The index is Hill's (1975): the mean of ``log(x / start)`` over the largest values x.
    """
    top = np.sort(sizes, axis=0)[-_TAIL - 1 :] + 1e-300
    index = np.minimum(np.log(top / top[0]).mean(axis=0), _HEAVIEST)
    heavy = np.full(len(index), heavy_tailed(sizes))
    return np.array([top[0], np.maximum(index, heavy * np.median(index)), heavy])
