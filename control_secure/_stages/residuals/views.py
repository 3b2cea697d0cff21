"""Three views of each channel's deviation, whitened and scaled as on the clean record.

A channel deviates from its regression on the others, from the model's smoothed estimate, and
from its clean mean. Each deviation d has a prediction-error filter, and its innovations
``e = taps * d`` have a scale that follows how lively the *other* channels are just then::

    E|e[k]| = w' a[k],   w >= 0

The channels are the model's inputs and then its sensors. Arrays are (view, channel, sample).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..._filtering.kalman import Filter
from ..._numerics.arrays import Array, Mask, bridged, long_gaps, rms, run_lengths, stretches
from .regression import END, Regression
from .smoother import Explained, Smoothed, Smoother
from .trend import steepen

VIEWS = ("regression", "model", "own")
REGRESSION, MODEL, OWN = range(3)
#: The prediction-error filter has one weight for the lags between each two of these.
_LAG_EDGES = np.array([0, 1, 2, 3, 4, 6, 10, 18, 32])
MEMORY = int(_LAG_EDGES[-1])
#: No innovation is expected to be smaller than this share of the channel's deviation.
_FINEST = 1e-5
#: Readings are cut off here, in clean deviations, so that running sums keep their digits.
FARTHEST = 1e6
#: An error code is cut off here. It is gross enough, and more would swamp the filling of gaps.
_CODE = 100.0
#: Gaps are filled at most so many times, or until they are off by this share of a clean deviation.
_FILLS, _FILLED = 12, 0.3
#: That has to hold over any so many of their samples, lest a long gap's middle hide its edges.
_LOCAL = 512
#: In the others' estimates, a masked reading deviates by at most so many times its clean RMS.
_CARRIED = 1.0

#: From the inputs (T, 1 + m) and the readings (T, p) to all the inputs of the model.
Extension = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Residuals:
    """One record. `reading` and `present` are (c, T), `taps` (3, c, MEMORY + 1), others (3, c, T).

    Across a gap, a deviation keeps its local mean.
    """

    reading: Array
    present: Mask
    deviation: Array
    innovation: Array
    scale: Array
    taps: Array
    explained: Explained


class Views:
    """What turns a record into `Residuals`, learned from the clean `u` (T, 1 + m), `y` (T, p)."""

    def __init__(self, kalman: Filter, extended: Extension, u: Array, y: Array) -> None:
        self.inputs, self._extended = u.shape[1] - 1, extended
        self._smoother = Smoother(kalman, self.inputs)
        z, present, breaks = channels_of(u, y)
        self._regression, estimate = Regression.fitted(z)
        #: The RMS of each deviation; until the model's is known, the regression's stands in.
        self._spread = np.tile(rms((z - estimate).T) + _FINEST, (len(VIEWS), 1))
        deviation, explained = self._deviations(z, present, breaks, estimate)
        self._spread = rms(deviation.transpose(2, 0, 1)) + _FINEST
        steepen(deviation)
        present = _settled(present, breaks)
        self.taps = prediction_error_taps(deviation, present)
        innovation = _whitened(deviation, self.taps)
        size, count = np.abs(innovation) * present, present.sum(axis=1) + 1e-9
        self._usual = size.sum(axis=2, keepdims=True) / count[:, None] + _FINEST
        errors = self._regression.end_errors(z)
        white = np.array([_whitened(each, self.taps[REGRESSION]) for each in errors])
        ratios = (
            rms(errors) / self._spread[REGRESSION, :, None],
            rms(white) / self._usual[REGRESSION],
        )
        #: The factors that keep the regression's deviation and innovation usual near the ends.
        self._fading = (1 + uniform_filter1d(np.square(ratios), 5)) ** -0.5
        lively = uniform_filter1d(np.minimum(size[OWN] / self._usual[OWN], 10.0), 3)
        self.company = company_of(lively, 1e-6)
        activity = self._activity(z, deviation, innovation)
        self._weights = _scale_weights(activity, size / self._usual, present)
        scale = self._scale(activity)
        self._clean = [Residuals(z, present, deviation, innovation, scale, self.taps, explained)]

    def take_clean(self) -> Residuals:
        """Hand over the clean record's residuals, out of fold. Being large, they are not kept."""
        return self._clean.pop()

    def __call__(self, u: Array, y: Array, masked: Mask | None = None) -> Residuals:
        """Return the residuals of a record, in which NaN is missing.

        The `masked` readings (c, T) have no say in any estimate, but get their own deviations.
        """
        z, present, breaks = channels_of(u, y)
        deviation, explained = self._deviations(z, present, breaks, masked=masked)
        innovation = _whitened(deviation, self.taps)
        scale = self._scale(self._activity(z, deviation, innovation))
        near = min(END, len(y))
        for series, fading in zip((deviation, innovation), self._fading, strict=True):
            series[REGRESSION, :, :near] *= fading[:, :near]
            series[REGRESSION, :, -near:] *= fading[:, -near:]
        present = _settled(present, breaks)
        return Residuals(z, present, deviation, innovation, scale, self.taps, explained)

    def _deviations(
        self,
        z: Array,
        present: Mask,
        breaks: Mask,
        estimate: Array | None = None,
        masked: Mask | None = None,
    ) -> tuple[Array, Explained]:
        last = list[Smoothed]()

        def from_model(z: Array) -> Array:
            u, y = np.c_[np.where(breaks, np.nan, 1.0), z[: self.inputs].T], z[self.inputs :].T
            last[:] = [self._smoother(self._extended(u, y), y)]
            return last[0].deviation

        def across_gaps(view: int, deviation_of: Callable[[Array], Array]) -> Array:
            spread = self._spread[view]
            if masked is None:
                return _across_gaps(deviation_of, z, present, breaks, spread)[0]
            sure = present & ~masked
            start = bridged(np.where(sure, z, np.nan).T).T
            # A fault may have begun before its mask, and must not be carried on beneath it.
            most = np.where(masked, _CARRIED * spread[:, None], np.inf)
            settled, filled, left = _across_gaps(deviation_of, start, sure, breaks, spread, most)
            return np.where(present & masked, z - filled + left, settled)

        if estimate is None:
            regressed = across_gaps(REGRESSION, lambda z: z - self._regression(z))
        else:
            regressed = _bridged(z - estimate, present)
        return np.array([regressed, across_gaps(MODEL, from_model), z]), self._smoother.explained(
            *last
        )

    def _activity(self, z: Array, deviation: Array, innovation: Array) -> Array:
        """Return a (c, 6, T): 1, and the liveliness of the companions and of the estimate."""
        others = self.company @ np.minimum(np.abs(innovation[OWN]) / self._usual[OWN], 30.0)
        moves = _whitened(z - deviation[REGRESSION], self.taps[OWN])
        moves = np.minimum(np.abs(moves) / self._usual[OWN], 30.0)
        peaks = maximum_filter1d(others, 5), maximum_filter1d(moves, 3)
        means = (np.abs(uniform_filter1d(each, 21)) for each in (others, moves))
        return np.stack([np.ones(z.shape), others, *peaks, *means], axis=1)

    def _scale(self, activity: Array) -> Array:
        return np.asarray((self._weights @ activity + 0.1).transpose(1, 0, 2) * self._usual)


def _across_gaps(
    deviation_of: Callable[[Array], Array],
    z: Array,
    present: Mask,
    breaks: Mask,
    spread: Array,
    most: Array | float = np.inf,
) -> tuple[Array, Array, Array]:
    """Let the gaps of `z` follow their estimates, lest the others misfit.

    Return the deviations bridged across the gaps and cut off there at the `most`, the filled `z`,
    and its own deviations. Their clean RMS is `spread` (c,).

    Channels that are missing together each move the other's estimate, so the fixed point is
    sought with Anderson's acceleration.
    """
    gaps = ~present & ~breaks
    share = (gaps / np.maximum(gaps.sum(axis=0), 1))[gaps]
    room = share * np.repeat(_FILLED * spread, gaps.sum(axis=1))
    z, tried, steps = z.copy(), list[Array](), list[Array]()
    for left in range(_FILLS, -1, -1):
        deviation = deviation_of(z)
        settled = _bridged(deviation, present).clip(-most, most)
        steps.append(share * (settled - deviation)[gaps])
        if not left or uniform_filter1d((steps[-1] / room) ** 2, _LOCAL).max(initial=0) <= 1:
            break
        tried.append(z[gaps] + steps[-1])
        weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], 1e-6)[0]
        z[gaps] = tried[-1] - weights @ np.diff(tried, axis=0)
    return settled, z, deviation


def channels_of(u: Array, y: Array) -> tuple[Array, Mask, Mask]:
    """Return the channels with their gaps bridged, which readings there are, and the breaks."""
    both = np.clip(np.c_[u[:, 1:], _with_codes_cut(y)], -FARTHEST, FARTHEST)
    silent = np.where(np.isnan(y).all(axis=1, keepdims=True), np.nan, 0.0)
    breaks = np.isnan(u[:, 0]) | long_gaps(silent, 3)[:, 0]
    return np.ascontiguousarray(bridged(both).T), ~np.isnan(both.T) & ~breaks, breaks


def _with_codes_cut(y: Array) -> Array:
    """Cut off the readings that jump far away, stand still there, and jump back."""
    far = np.abs(y) > _CODE
    y = y.copy() if far.any() else y
    for j in np.flatnonzero(far.any(axis=0)):
        steps = np.abs(np.diff(np.nan_to_num(y[:, j]), prepend=0, append=0))
        for run in stretches(far[:, j] & (steps[:-1] == 0)):
            if min(steps[run.start - 1], steps[run.stop]) > _CODE:
                y[run.start - 1 : run.stop, j] = np.copysign(_CODE, y[run.start, j])
    return y


def _bridged(series: Array, present: Mask) -> Array:
    """Continue each series across its gaps: from its last value, it relaxes to its local mean."""
    gappy, series = ~present.all(axis=1), series.copy()
    if gappy.any():
        own, seen = series[gappy], present[gappy]
        mean = uniform_filter1d(own * seen, MEMORY) / (uniform_filter1d(1.0 * seen, MEMORY) + 1e-9)
        last, mean = (bridged(np.where(seen, each, np.nan).T).T for each in (own, mean))
        away = np.minimum(run_lengths(~seen.T), run_lengths(~seen.T[::-1])[::-1]).T
        series[gappy] = mean + (last - mean) * np.exp(-np.square(away / (MEMORY / 4)))
    return series


def _settled(present: Mask, breaks: Mask) -> Mask:
    """Leave out the first samples of each run, which have no past to be predicted from."""
    return present & ~maximum_filter1d(np.append(True, breaks[:-1]), 3, origin=1)


def company_of(sizes: Array, least: float) -> Array:
    """Return how much each channel's `sizes` (c, T) say of each other's, as rows that sum to 1.

    A weight is the squared correlation, if that is positive, plus the `least`.
    """
    sizes = sizes - sizes.mean(axis=1, keepdims=True)
    sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-30
    together = (np.maximum(sizes @ sizes.T, 0.0) ** 2 + least) * (1 - np.eye(len(sizes)))
    return np.asarray(together / (together.sum(axis=1, keepdims=True) + 1e-30))


def prediction_error_taps(series: Array, present: Mask) -> Array:
    """Fit ``[1, -a]`` to each series by least squares, with a constant over each group of lags."""
    taps = np.zeros((*series.shape[:2], MEMORY + 1))
    taps[..., 0], widths = 1.0, np.diff(_LAG_EDGES)
    groups = int(np.searchsorted(_LAG_EDGES[1:], series.shape[2] // 12, "right"))
    edges = _LAG_EDGES[: groups + 1]
    for view, channel in np.ndindex(series.shape[:2]):
        own = series[view, channel]
        sums = np.append(0.0, np.cumsum(own))
        past = -np.diff([sums[edges[-1] - lag : len(own) - lag] for lag in edges], axis=0)
        past *= present[channel, edges[-1] :] / widths[:groups, None]
        gram = past @ past.T
        gram += (1e-10 * np.trace(gram) + len(own) * _FINEST**2) * np.eye(groups)
        weights = np.linalg.solve(gram, past @ own[edges[-1] :]) / widths[:groups]
        taps[view, channel, 1 : 1 + edges[-1]] = -np.repeat(weights, widths[:groups])
    return taps


def _whitened(series: Array, taps: Array) -> Array:
    white = np.empty(series.shape)
    for index in np.ndindex(series.shape[:-1]):
        padded = np.append(np.full(MEMORY, series[index][0]), series[index])
        white[index] = np.convolve(padded, taps[index], "valid")
    return white


def _scale_weights(activity: Array, size: Array, present: Mask) -> Array:
    """Return w (c, 3, 6), by multiplicative updates of a Laplace likelihood."""
    step = size.shape[2] // 2000 + 1
    activity = np.ascontiguousarray(activity[..., ::step] * present[:, None, ::step])
    size = np.minimum(size[..., ::step].transpose(1, 0, 2), 30.0)
    weights = np.full((*size.shape[:2], activity.shape[1]), 0.1)
    weights[..., 0] = 0.5
    for _ in range(12):
        inverse = 1 / (weights @ activity + 0.1)
        weights *= ((size * inverse**2) @ activity.mT + 1e-9) / (inverse @ activity.mT + 1e-9)
    return weights
