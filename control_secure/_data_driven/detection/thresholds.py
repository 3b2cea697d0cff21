"""Thresholds for the statistics of each sensor subset, where the linear model holds.

A threshold is the normal quantile that keeps the false-alarm rate over all statistics, windows
and sensors (Bonferroni's bound), for errors that include the learned model's own::

    h = z(chance) * inflation * sqrt(1 + (1 + leverage) L / N) + allowance

for a window of L samples after N clean ones. The leverage is that of the inputs, and of a state
beyond the clean record's. The allowance is what tolerated errors add.

Under heavy tails each innovation's influence on a sum is bounded (Huber, 1964), so the sums stay
about normal. Only the test of a single reading takes its quantile from the `Tail`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..._filtering.gaps import predict, predict_states
from ..._filtering.kalman import Filter, Model
from ..._filtering.whiteness import CLIP
from ..._numerics.arrays import HUGE, Array, Subset, indices, moving_mean
from ..._numerics.recent import recent
from ..._stages.score.exact.feedback import ClosedLoop, closed_loop
from ..._stages.score.network.features import Features
from ..learning.staleness import CUT_OFF
from .conditioning import Conditioning
from .statistics import LASTING, Residuals, Signatures, Statistic
from .tails import Tail

#: Numbers that the filters of recently used subsets may hold.
_CACHE_CELLS = 2**24
#: Samples in which a filter is taken to settle to an offset.
SETTLING = 256
#: Noise more coloured than this is drift, for which the exact score does not hold.
_MOST_COLOUR = 6.0
#: The model's error for the worst of several sensors, over that for a typical one.
_WORST = 3.0
#: A sensor with noise of the first variance says nothing. Where the theory fails, no channel is
#: believed to have less than the second: a model can learn a few rare events by heart.
_SILENT, _LEAST_NOISE = 1e6, 1e-6
#: Under heavy tails an innovation is clipped here, and the spike test gets so many times its share
#: of the false alarms, of which the sums use few.
_HUBER, _SPIKE_SHARES = 2.5, 10
#: A state has leverage on a window's sum if it lasts for so many samples.
_HELD = 64
#: So many models with unknown inputs are kept.
_MOST_DISTURBED = 12


@dataclass(frozen=True, eq=False)
class Baseline:
    """A model and what healthy data looks like beside it, in scaled units.

    `u` and `y` are an excerpt of the `samples` clean samples. Errors on new
    data are `inflation` times those on it. Each sensor's offset may wander by
    `drift`, and any deviation within `tolerance` is no attack. The exact score serves if
    the `linear` model holds. The model's error then makes the sums for lasting shapes, and for
    those that follow the signal, larger by their `dispersion`. The noise is Gaussian unless it has
    a `tail`.
    """

    model: Model
    u: Array
    y: Array
    samples: int
    inflation: Array
    drift: Array
    tolerance: Array
    conditioning: Conditioning
    linear: bool = True
    dispersion: tuple[float, float] = (1.0, 1.0)
    tail: Tail | None = None

    @property
    def gaussian(self) -> bool:
        """Whether the linear model holds, and with Gaussian noise."""
        return self.linear and self.tail is None

    def measured(self, y: Array) -> Array:
        """Return the readings made continuous, and NaN where they are held or interpolated."""
        habits, y = self.conditioning.staleness, self.conditioning.wrapping.continuous(y)
        if not habits.skipped.any():
            return y
        return np.where(habits.missing(y) & (habits.habit != CUT_OFF), np.nan, y)

    def hedged(self) -> Model:
        """Return the model for a network, in which every channel has some noise."""
        inputs = _LEAST_NOISE * (np.arange(self.model.B.shape[1]) > 0)
        return self.model.noisier(np.full(self.y.shape[1], _LEAST_NOISE), inputs)

    def features(self, left_out: Subset = frozenset()) -> Features:
        """Return what the network needs of the clean record, without some sensors."""
        if left_out not in self._features:
            out, terms = np.isin(range(self.y.shape[1]), list(left_out)), self.conditioning.terms
            kalman = Filter(self.hedged().noisier(_SILENT * out))
            clean = terms.extended, self.u, np.where(out, 0.0, self.measured(self.y))
            self._features[left_out] = Features(kalman, *clean, self.inflation)
        return self._features[left_out]

    def disturbed(self, unknown: Array) -> "Baseline":
        """Return the baseline whose model allows for unknown inputs."""

        def make() -> Baseline:
            return replace(self, model=self.model.disturbed(unknown))

        return recent(self._disturbed, unknown.tobytes(), make, _MOST_DISTURBED)

    def subset(self, kept: Subset) -> "Thresholds":
        """Return the thresholds of some of the sensors."""
        if len(kept) == self.y.shape[1]:
            return self._full
        size = self.model.order + len(kept)
        most = 3 + _CACHE_CELLS // (60 * size * self.model.order + 5 * size**2)
        return recent(
            self._recent,
            kept,
            lambda: Thresholds(self, kept, Filter(self.model, indices(kept))),
            most,
        )

    def full(self) -> "Thresholds":
        """Return the thresholds of all the sensors."""
        return self._full

    @cached_property
    def _full(self) -> "Thresholds":
        return Thresholds(self, frozenset(range(self.y.shape[1])), Filter(self.model))

    @cached_property
    def closed_loop(self) -> ClosedLoop | None:
        """The plant under the control law of the clean record, if that has one."""
        signals = self._full.signals(self.u, self.y)
        return closed_loop(self._full.kalman, *signals, self.u.shape[1] - 1)

    @cached_property
    def covered(self) -> Array:
        """The least and the greatest clean reading, (2, p); unbounded for a sensor with a trend."""
        bounds = np.array([np.nanmin(self.y, axis=0), np.nanmax(self.y, axis=0)])
        lasting = np.abs(self.model.C @ self.model.lasting_modes).max(axis=1, initial=0.0) > 0.1
        return np.where(
            lasting | self.conditioning.wanders | (self.conditioning.wrapping.group >= 0),
            [[-HUGE], [HUGE]],
            bounds,
        )

    @cached_property
    def _recent(self) -> dict[Subset, "Thresholds"]:
        return {}

    @cached_property
    def _disturbed(self) -> dict[bytes, "Baseline"]:
        return {}

    @cached_property
    def _features(self) -> dict[Subset, Features]:
        return {}


def _leverage(states: Array, weight: Array) -> Array:
    held = moving_mean(states.clip(-1e50, 1e50), _HELD)
    return np.asarray(np.sum(held @ weight * held, axis=1))


class Thresholds:
    """The filter of one subset, and the threshold of each of its statistics."""

    def __init__(self, baseline: Baseline, kept: Subset, kalman: Filter) -> None:
        self.baseline, self.chosen, self.kalman = baseline, indices(kept), kalman
        self.signatures = Signatures(self.kalman)
        self._allowances: dict[Statistic, Array] = {}

    def signals(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return the model's inputs and all readings, conditioned for this filter."""
        model = self.kalman.model if len(self.chosen) == y.shape[1] else self.baseline.model
        return self.baseline.conditioning.signals(model, self.kalman, self.chosen, u, y)

    def scores(
        self, u: Array, y: Array, drive: Array | None = None, guide: Filter | None = None
    ) -> Residuals:
        """Filter a record of all sensors, whose inputs are `drive` times the clean range.

        The statistics that follow the signal take it from the filter `guide`, if there is one.
        """
        u, y = self.signals(u, y)
        predicted, innovations = predict(self.kalman, u, y[:, self.chosen])
        if guide is not None:
            predicted = predict(guide, u, y[:, self.chosen])[0]
        return Residuals(self.signatures, predicted, innovations, self.clip, drive)

    @property
    def clip(self) -> Array:
        """The most deviations that one innovation adds to a statistic over many."""
        return (_HUBER if self.baseline.tail else CLIP) + self.allowance(Statistic("spike", 1))

    def threshold(self, test: Statistic, chance: float, leverage: float) -> Array:
        """Return the threshold that theory gives, for a `chance` of one window exceeding it.

        The model's own error adds variance in proportion to the window's
        length, and to how hard the inputs drive the plant (`leverage`).
        """
        inflation = self.baseline.inflation[self.chosen]
        share = test.length / self.baseline.samples
        if test.shape == "scatter":
            level = (1 + (inflation**2 - 1) * max(leverage, 1.0)) ** (1 / 3)
            width = -ndtri(chance) * np.sqrt(1 + share)
            return np.asarray(level * width + (level - 1) * np.sqrt(4.5 * test.length))
        width = -ndtri(chance / 2) * np.sqrt(1 + share * (1 + leverage))
        if test.shape == "spike" and self.baseline.tail:
            width = max(width, self.baseline.tail.reach(chance * _SPIKE_SHARES))
        lasting, following = self.baseline.dispersion
        if test.shape in LASTING:
            inflation = np.maximum(self._low_frequency_inflation(test.length), lasting)
        elif test.length > 1:
            inflation = inflation * following
        return np.asarray(width * inflation + self.allowance(test))

    def _low_frequency_inflation(self, length: int) -> Array:
        """Return the inflation of a sum over `length` samples.

        Where noise is coloured, the errors of its model gather at low frequencies:
        by the factor 2 c - 1, if a first-order filter shrinks an offset c times.
        """
        inflation, information = self.baseline.inflation[self.chosen], self.signatures[length].step
        slow = np.minimum(length * self._settled / information, 1.0)
        excess = _WORST * (inflation**2 - 1) * (2 * self._colour - 2) * slow
        return np.asarray(np.sqrt(inflation**2 + excess))

    @cached_property
    def _colour(self) -> Array:
        """Each sensor's c. One whose colour the model missed is taken to be like most others."""
        colour = np.sqrt(np.diag(self.kalman.weight) / self._settled)
        return np.asarray(np.clip(np.maximum(colour, np.median(colour)), 1.0, _MOST_COLOUR))

    @cached_property
    def _settled(self) -> Array:
        """What each sample tells of a sensor's offset, once the filter has settled to it."""
        return np.asarray(np.abs(np.diag(self.offset_coupling(SETTLING))) + 1e-300)

    def leverage_of(self, u: Array, y: Array) -> Array:
        """Return how far ``x' inv(P) x`` (T,) passes the clean record's greatest, for some signals.

        x is this filter's estimate of the state, as far as it lasts, and P its covariance in the
        clean record. Modes that do not die away have no leverage.
        """
        (weight, usual), states = self._clean_states, self._states(u, y)
        return np.maximum(_leverage(states, weight) - usual, 0.0)

    def _states(self, u: Array, y: Array) -> Array:
        return predict_states(self.kalman, u, y[:, self.chosen])

    @cached_property
    def _clean_states(self) -> tuple[Array, float]:
        baseline, lasting = self.baseline, self.baseline.model.lasting_modes
        states = self._states(*self.signals(baseline.u, baseline.y))
        rest = np.eye(len(lasting)) - lasting @ lasting.T
        covariance = rest @ (states.T @ states / len(states) + self.kalman.error) @ rest
        weight = np.linalg.pinv(covariance, 1e-9, hermitian=True)
        return weight, float(_leverage(states, weight).max())

    def allowance(self, test: Statistic) -> Array:
        """Return the most that tolerated deviations add to a statistic."""
        tolerance = self.baseline.tolerance[self.chosen]
        if test.shape == "scatter" or not tolerance.any():
            return np.zeros(len(self.chosen))
        if test not in self._allowances:
            n, coupling = test.length, np.abs(self.offset_coupling(test.length))
            information = self.signatures[n].step
            np.fill_diagonal(coupling, information / n)
            self._allowances[test] = n * coupling @ tolerance / np.sqrt(information)
        return self._allowances[test]

    def offset_coupling(self, length: int) -> Array:
        """Return the score on each sensor of a unit offset on each, `length` samples on."""
        kalman = self.kalman
        settled = np.eye(len(self.chosen)) - kalman.model.C @ self.signatures[length].step_state
        return np.asarray(settled.T @ kalman.weight @ settled)
