"""Thresholds for the statistics of each sensor subset, from theory and clean data.

A threshold starts from the normal quantile that keeps the false-alarm rate over all
statistics, windows and sensors (Bonferroni's bound)::

    h = z(chance) * inflation * margin * sqrt(1 + (1 + leverage) L / N) + allowance

for a window of L samples after N clean ones. It is raised where the same statistic on
the clean record is significantly wider or longer-tailed than that, and never lowered.
"""

from collections import OrderedDict
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri

from ..._core.consensus import indices
from ..._core.kalman import Filter, Model
from ..._core.numerics import HUGE, Array, rms
from ..._core.pacing import spend
from ..._core.search import Subset
from ..._core.whiteness import CLIP, heavy_tailed
from .conditioning import Conditioning
from .statistics import Residuals, Signatures, Statistic
from .volatility import Volatility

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
#: The model's error for the worst of several sensors or spells, over that for a typical one.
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
#: So many models with unknown inputs are kept.
_MOST_DISTURBED = 12
#: Clean rows on which any hypothesis but the healthy one is calibrated.
_SUBSET_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Baseline:
    """A model and what healthy data looks like beside it, in scaled units.

    `u` and `y` are an excerpt of the `samples` clean samples. Errors on new
    data are `inflation` times those on it. Each sensor's offset may wander by
    `drift`, and any deviation within `tolerance` is no attack. Every threshold is
    raised by `margin`, and follows the `volatility` if there is one.
    """

    model: Model
    u: Array
    y: Array
    samples: int
    inflation: Array
    drift: Array
    tolerance: Array
    conditioning: Conditioning
    margin: float = 1.0
    volatility: Volatility | None = None
    #: The baseline without unknown inputs, if this one has some.
    nominal: "Baseline | None" = None

    def disturbed(self, unknown: Array) -> "Baseline":
        """Return the baseline whose model allows for unknown inputs."""
        known = self._disturbed
        if (key := unknown.tobytes()) not in known:
            while len(known) >= _MOST_DISTURBED:
                known.popitem(last=False)
            known[key] = replace(
                self, model=self.model.disturbed(unknown), nominal=self.nominal or self
            )
        known.move_to_end(key)
        return known[key]

    def afresh(self) -> "Baseline":
        """Return a copy that shares only what is known of the healthy hypothesis.

        What it costs to judge a record with it then depends on no earlier record.
        """
        own = replace(self)
        vars(own).update(_full=self.full().afresh(), covered=self.covered)
        return own

    def subset(self, kept: Subset) -> "Thresholds":
        """Return the thresholds of some of the sensors."""
        if len(kept) == self.y.shape[1]:
            return self._full
        recent = self._recent
        if kept not in recent:
            size = self.model.order + len(kept)
            while len(recent) > 2 + _CACHE_CELLS // (60 * size * self.model.order + 5 * size**2):
                recent.popitem(last=False)
            recent[kept] = Thresholds(self, kept, Filter(self.model, indices(kept)))
        recent.move_to_end(kept)
        return recent[kept]

    def full(self) -> "Thresholds":
        """Return the thresholds of all the sensors."""
        return self._full

    @cached_property
    def _full(self) -> "Thresholds":
        return Thresholds(self, frozenset(range(self.y.shape[1])), Filter(self.model))

    def clean_residuals(self, thresholds: "Thresholds") -> Residuals:
        """Return the scores of the clean excerpt; being large, few are kept."""
        if thresholds not in self._scores:
            for other in [each for each in self._scores if not each.is_full]:
                del self._scores[other]
            self._scores[thresholds] = thresholds.scores(
                self.u[-thresholds.rows :], self.y[-thresholds.rows :]
            )
        return self._scores[thresholds]

    @cached_property
    def covered(self) -> Array:
        """The least and the greatest clean reading, (2, p); unbounded for a sensor with a trend."""
        bounds = np.array([np.nanmin(self.y, axis=0), np.nanmax(self.y, axis=0)])
        lasting = np.abs(self.model.C @ self.model.lasting_modes).max(axis=1, initial=0.0) > 0.1
        return np.where(lasting | self.conditioning.wanders, [[-HUGE], [HUGE]], bounds)

    @cached_property
    def _recent(self) -> "OrderedDict[Subset, Thresholds]":
        return OrderedDict()

    @cached_property
    def _disturbed(self) -> "OrderedDict[bytes, Baseline]":
        return OrderedDict()

    @cached_property
    def _scores(self) -> "dict[Thresholds, Residuals]":
        return {}


class Thresholds:
    """The filter of one subset, and the threshold of each of its statistics."""

    def __init__(self, baseline: Baseline, kept: Subset, kalman: Filter) -> None:
        self.baseline, self.chosen, self.kalman = baseline, indices(kept), kalman
        self.signatures = Signatures(self.kalman)
        self._clean: dict[Statistic, tuple[Array, Array, Array]] = {}
        self.is_full = len(kept) == baseline.y.shape[1] and baseline.nominal is None
        #: The clean rows that calibrate it.
        self.rows = len(baseline.y) if self.is_full else min(len(baseline.y), _SUBSET_ROWS)
        self._allowances: dict[Statistic, Array] = {}

    def afresh(self) -> "Thresholds":
        """Return a copy whose filter will forget what it works out from here on."""
        own = copy(self)
        own.kalman = self.kalman.afresh()
        own.signatures = self.signatures.of(own.kalman)
        return own

    def signals(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return the model's inputs and all readings, conditioned for this filter."""
        model = self.kalman.model if self.is_full else self.baseline.model
        return self.baseline.conditioning.signals(model, self.kalman, self.chosen, u, y)

    def scores(self, u: Array, y: Array, drive: Array | None = None) -> Residuals:
        """Filter a record of all sensors, whose inputs are `drive` times the clean range."""
        variance, baseline = None, self.baseline
        if baseline.volatility is not None:
            continuous = baseline.conditioning.wrapping.continuous(y, self.chosen)
            variance = baseline.volatility.variances(u, continuous, self.chosen)
        u, y = self.signals(u, y)
        return Residuals(self.signatures, u, y[:, self.chosen], self.clip, variance, drive)

    @property
    def clip(self) -> Array:
        """The most deviations that one innovation adds to a statistic over many."""
        return CLIP + self.allowance(Statistic("spike", 1))

    def nominal(self, test: Statistic, chance: float, leverage: float) -> Array:
        """Return the threshold that theory gives, for a `chance` of one window exceeding it.

        The model's own error adds variance in proportion to the window's
        length, and to how hard the inputs drive the plant (`leverage`).
        """
        spend(80)
        inflation = self.baseline.inflation[self.chosen]
        share = test.length / self.baseline.samples
        if test.shape == "scatter":
            # On an irregular plant the model's error comes in spells.
            worst = _WORST if self.baseline.margin > 1 else 1.0
            level = (1 + (inflation**2 - 1) * max(leverage, worst)) ** (1 / 3)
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
        """Return the threshold that theory and the clean record give together.

        A hypothesis is calibrated on fewer rows, so it also gets what the full set needed.
        """
        own = self._calibrated(test, chance, leverage)
        if self.rows == len(self.baseline.y):
            return own
        full = (self.baseline.nominal or self.baseline).full()
        excess = full.threshold(test, chance, leverage) - full.nominal(test, chance, leverage)
        return np.maximum(own, self.nominal(test, chance, leverage) + excess[self.chosen])

    def _calibrated(self, test: Statistic, chance: float, leverage: float) -> Array:
        least = self.nominal(test, chance, leverage)
        allowance = self.allowance(test)
        spend(200)
        count = self._count(test)
        spread, peak, tail = self._clean_summary(test)
        # The spread is itself an estimate: ignore chance excess, and pad real excess.
        error = np.sqrt(0.5 * test.length / self.rows)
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
        return test.chances(self.rows)

    def _clean_summary(self, test: Statistic) -> tuple[Array, Array, Array]:
        """Return a statistic's spread and peak on clean data, and a spike's `_tail`."""
        if test not in self._clean:
            length = test.length
            while length > max(self.rows // 3, 2):
                length //= 2
            values = self.baseline.clean_residuals(self)(Statistic(test.shape, length))
            spread = rms(values) * (np.sqrt(2) if test.shape == "scatter" else 1.0) + 1e-100
            peak, tail = values.max(axis=0), np.zeros((3, values.shape[1]), values.dtype)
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
