"""Evidence for the fitted score, looking backwards: running means of each channel's residuals.

A channel deviates from its regression on the others' past and present, from the filter's
estimate, and from its clean mean. Every TICK samples, some series of these are added to
exponential means of several lengths. Each mean is held against the clean record's, and against
that of the other channels.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from ..._numerics.arrays import Array, Mask, rms
from ..._stages.residuals.regression import fit_taps, groups_of
from ..._stages.residuals.views import MEMORY, company_of, prediction_error_taps

#: The samples between two evaluations, and the rows that one of them needs.
TICK = 4
ROWS = MEMORY + TICK
#: The lengths of the means, in ticks.
LENGTHS = np.array([1, 4, 16, 64, 256])
#: The most that one tick pulls at each mean.
_PULL = np.array([np.inf, np.inf, np.inf, 4.0, 4.0])[:, None, None]
#: The regressors are each other channel's means between these lags. The present is in the middle.
_TAPS = (8, 32), (2, 4), (0, 1), (1, 2), (4, 8)
#: No channel is expected to be finer than this share of its deviation.
_FINEST = 1e-4
#: Deviations count up to the first in clean deviations, and innovations up to the second in theirs.
_FARTHEST, _CLIP = 20.0, 6.0
#: The extremes of a clean record are soon passed, but seldom by this factor.
_PAST_PEAK = 1.2
#: The series that have a sign, and all that are averaged.
_SIGNED, SERIES = 6, 20
SIGNED = 7 * _SIGNED + 12
#: Among the means, that of the logarithm of the scores' size over 4 ticks.
_SCORE_SIZE = 1, 7


@dataclass(frozen=True)
class Rows:
    """Scaled rows, (T, c): the `readings`, their `deviation` from the regression, the filter's
    `errors`, those as `scores`, and which readings were `absent` or `replaced`."""

    readings: Array
    deviation: Array
    errors: Array
    scores: Array
    absent: Array
    replaced: Array


def _lagged(z: Array) -> Array:
    """Return the regressors (taps, T - MEMORY, c) of rows (T, c)."""
    sums, count = np.cumsum(z, axis=0), len(z) - MEMORY
    return np.array(
        [(sums[MEMORY - a :][:count] - sums[MEMORY - b :][:count]) / (b - a) for a, b in _TAPS]
    )


def _padded(rows: Array) -> Array:
    return np.pad(rows, ((MEMORY, 0), (0, 0)), "edge")


class RunningReference:
    """What the clean channels `z` (T, c), and a filter's `errors` and `scores`, show to be usual.

    The first `inputs` channels are inputs. The `computed` ones are no regressors.
    """

    def __init__(
        self, z: Array, errors: Array, scores: Array, absent: Mask, inputs: int, computed: Mask
    ) -> None:
        (samples, channels), lagged = z.shape, _lagged(_padded(z)).transpose(0, 2, 1)
        self._weights, estimate = np.zeros((channels, len(_TAPS), channels)), np.zeros(z.T.shape)
        for group in groups_of(z.T):
            for own in (group, group[~computed[group]])[not computed[group].any() :]:
                self._weights[own] = 0.0
                where = np.ix_(own, np.arange(len(_TAPS)), own)
                self._weights[where], estimate[own] = fit_taps(lagged[:, own])
        deviation = (z - estimate.T) * ~absent
        self._taps = prediction_error_taps(np.array([deviation.T, z.T]), ~absent.T)[..., ::-1]
        self.spread, self._fineness = rms(deviation) + _FINEST, np.ones((3, 1, channels))
        self._error_spread, self._range = rms(errors) + _FINEST, np.array([z.min(0), z.max(0)])
        rows = Rows(*map(_padded, (z, deviation, errors, scores, 1.0 * absent, 0 * z)))
        size = np.abs(self._innovations(rows)) * ~absent
        self._fineness = size.sum(axis=1, keepdims=True) / (np.sum(~absent, 0) + 1) + _FINEST
        size = (size / self._fineness)[:, min(MEMORY, samples // 2) :]
        #: The largest clean innovation in each view, in typical ones.
        self._peaks = np.maximum(size.max(axis=1), 4.0)
        self._company = company_of(np.minimum(size[1], 10.0).T, 1e-4).T
        series = self._series(rows)[0]
        means = self._contrasts(self._means_over_time(series))
        self._level, self._swing = means.mean(axis=0), means.std(axis=0) + 1e-3
        self._extremes = _PAST_PEAK * np.abs(series[:, :2]).max(axis=0) + _FINEST
        self._swing[:, :_SIGNED] = rms(means[:, :, :_SIGNED] - self._level[:, :_SIGNED]) + _FINEST
        facts = self.spread, self._error_spread, *self._fineness[:, 0], *self._peaks
        facts += np.full(channels, channels / 8), np.full(channels, samples / 2000)
        self._facts = np.vstack(
            [np.log(facts) / 2, np.arange(channels) < inputs, np.log(self._swing[2, _SIGNED:][:3])]
        )
        self._is_input = np.arange(channels) < inputs

    def rounded(self, added: Array, share: Array) -> "RunningReference":
        """Return what is usual if rounding has `added` so much to the deviation of each channel's
        error, which is this `share` of the whole."""
        other = copy(self)
        other._fineness = self._fineness.copy()
        other._fineness[2] = np.hypot(self._fineness[2], np.sqrt(2 / np.pi) * share)
        other._error_spread = np.hypot(self._error_spread, added)
        other._extremes = self._extremes + 2 * added
        return other

    @property
    def gate(self) -> Array:
        """The largest clean score of each channel."""
        return np.asarray(self._peaks[2] * self._fineness[2, 0])

    def is_unusual(self, scores: Array, means: Array) -> Mask:
        """Return the channels whose latest `scores` (T, c) or means pass the clean extremes."""
        sudden = np.abs(scores).max(axis=0) > _PAST_PEAK * self.gate
        return np.asarray(sudden | np.any(np.abs(means[0, :2]) > self._extremes, axis=0))

    def rise(self, means: Array) -> Array:
        """Return the rise in the size of each channel's recent scores, in clean deviations."""
        above = means[_SCORE_SIZE] - self._level[_SCORE_SIZE]
        return np.asarray(above / self._swing[_SCORE_SIZE])

    def estimate(self, safe: Array) -> Array:
        """Return the regression's estimates of all but the first MEMORY of some rows."""
        return np.tensordot(_lagged(safe), self._weights, ([0, 2], [1, 2]))

    def evidence(self, rows: Rows, means: Array, ticks: int) -> Array:
        """Take a tick's ROWS into the `means` (lengths, SERIES, c), in place.

        Return the evidence (c, k). Its first SIGNED numbers change sign with the channel.
        """
        series, peaks = (each[0] for each in self._series(rows))
        means[:] = means if ticks > 1 else series
        rate = np.maximum(1 / LENGTHS, 1 / ticks)[:, None, None]
        # One wild excursion must not stay in the long means for ages.
        means += rate * (series - means).clip(-_PULL, _PULL)
        found = self._contrasts(means) - self._level
        scaled = np.arcsinh(found / self._swing / 2)
        signed = [
            *scaled[[0, 1, 2, 3, 5, 6, 7], :_SIGNED],
            *np.arcsinh(4 * found[[0, 2, 6], :3]),
            np.arcsinh(peaks / 4),
        ]
        surprise = np.arcsinh(2 * np.abs(peaks) / self._peaks)
        latest = rows.readings[-TICK:]
        excess = np.arcsinh(4 * np.abs(latest - latest.clip(*self._range)).mean(axis=0))
        telling = np.vstack(
            [
                surprise,
                np.abs(scaled[1, :3]),
                np.abs(scaled[6, :3]),
                np.abs(scaled[2, 3:5]),
                found[1, _SIGNED : _SIGNED + 3],
                found[2, _SIGNED : _SIGNED + 3],
                -found[1, _SIGNED + 3],
                excess,
            ]
        )
        state = [rows.absent[-TICK:].mean(axis=0), rows.replaced[-TICK:].mean(axis=0)]
        # A channel that is replaced no longer upsets the others, and so is no rival.
        rivals = telling * (state[1] < 1)
        ranked = np.sort(np.c_[rivals, np.zeros(len(rivals))], axis=1)
        best = np.where(rivals == ranked[:, -1:], ranked[:, -2:-1], ranked[:, -1:])
        driven = excess.max(initial=0.0, where=self._is_input)
        whole = state[1].max(), state[1].mean(), np.log(min(ticks, 256) / 32) / 2, driven
        unsigned = [
            *found[:4, _SIGNED:],
            *scaled[[2, 3], _SIGNED : _SIGNED + 3],
            surprise,
            excess,
            *state,
            best,
            rivals @ self._company,
            self._facts,
            np.outer(whole, np.ones(len(excess))),
        ]
        return np.vstack(signed + unsigned, dtype=np.float32).T

    def _innovations(self, rows: Rows) -> Array:
        """Return those of the deviation and the readings, and the scores: (3, T - MEMORY, c)."""
        past = sliding_window_view(np.array([rows.deviation, rows.readings]), MEMORY + 1, axis=1)
        white = np.einsum("vtch,vch->vtc", past, self._taps)
        return np.concatenate([white, rows.scores[None, MEMORY:]])

    def _series(self, rows: Rows) -> tuple[Array, Array]:
        """Return each tick's series (ticks, SERIES, c), and largest innovations (ticks, 3, c)."""
        fineness = self._fineness
        white = self._innovations(rows) / fineness * (1 - rows.absent[MEMORY:])
        deviation, errors = (x.clip(-_FARTHEST, _FARTHEST) for x in (rows.deviation, rows.errors))
        both = np.array(
            [deviation, errors, rows.readings, rows.readings - deviation, rows.readings - errors]
        )
        sums, now = np.cumsum(both, axis=1), both[:, MEMORY:]
        swings = now - (sums[:, MEMORY:] - sums[:, :-MEMORY]) / MEMORY
        slopes = now - both[:, MEMORY - 1 : -1]
        clipped, size = white.clip(-_CLIP, _CLIP), np.abs
        swings[0] /= self.spread
        swings[1] /= self._error_spread
        series = np.array(
            [
                *now[:3],
                clipped[0],
                clipped[2],
                np.arcsinh(slopes[0] / fineness[0]),
                *np.log(size(white[[0, 2, 1]]) + 0.1),
                np.log(size(slopes[2]) / fineness[1] + 0.01),
                *np.log(size(swings[:2]) + 0.1),
                np.log((size(swings[2]) + fineness[1] / 4) / (size(swings[3]) + fineness[1] / 4)),
                np.log(size(slopes[3]) / fineness[1] + 0.1),
                *np.sign(swings[:2] * swings[3:]),
                *np.sign(swings[:2] * slopes[3:]),
                np.sign(white[0] * white[1]),
                slopes[2] == 0,
            ]
        )
        count = white.shape[1] // TICK
        series, white = (
            x[:, : count * TICK].reshape(len(x), count, TICK, -1) for x in (series, white)
        )
        high, low = white.max(axis=2), white.min(axis=2)
        return series.mean(axis=2).swapaxes(0, 1), np.where(high > -low, high, low).swapaxes(0, 1)

    @staticmethod
    def _means_over_time(series: Array) -> Array:
        """Return the means at every few ticks, (ticks, lengths, SERIES, c)."""
        start, step = series[: LENGTHS[-1]].mean(axis=0), len(series) // 500 + 1
        means = (lfilter([1 / n], [1, 1 / n - 1], series - start, axis=0)[::step] for n in LENGTHS)
        return np.stack(list(means), axis=1) + start

    @staticmethod
    def _contrasts(means: Array) -> Array:
        """Append to the means those of the three shortest lengths less those 16 times longer."""
        return np.concatenate([means, means[..., :-2, :, :] - means[..., 2:, :, :]], axis=-3)
