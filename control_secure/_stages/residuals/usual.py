"""The most that the clean record's residuals show, over windows of several lengths."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._numerics.arrays import Array
from .views import MODEL, OWN, REGRESSION, Residuals

#: The windows of a misfit, and those of a shift, of which so many are tried for each length.
_WINDOWS, _LENGTHS, _TRIED = np.array([2, 8, 32, 128]), 4 ** np.arange(7), 96
#: A shift is against the mean of the two sides, each as long as it is but within these bounds.
_SIDES = 24, 400
#: The model was fitted on the clean record, and is believed to be at most so many times better
#: than the regression is out of fold.
_BETTER = 10.0
#: A bias is named from about so many times the greatest shift that the clean record showed,
#: and from this share of a deviation, below which the network is shown few faults.
_NAMED, _LEAST_NAMED = 6.0, 0.1


class Usual:
    """The `clean` residuals. The model's errors on new data are `optimism` (c,) times as large."""

    def __init__(self, clean: Residuals, optimism: Array) -> None:
        samples, spread = clean.reading.shape[1], np.sqrt(np.mean(clean.deviation**2, 2)) + 1e-6
        peaks = np.array([means.max(axis=3) for means in _means(clean)]) + 1e-4
        # The greatest of few windows is soon passed.
        self._peaks = peaks * (1 + 2 * np.sqrt(_WINDOWS / samples))[:, None, None, None]
        self._peaks[:, :, MODEL] *= np.maximum(
            spread[REGRESSION] / spread[MODEL] / _BETTER, optimism
        )
        lengths = np.minimum(_LENGTHS, max(samples // 3, 1))[:, None]
        side = np.minimum(lengths.clip(*_SIDES), (samples - lengths) // 2).clip(1)
        start = side + (np.linspace(0, 1, _TRIED) * (samples - lengths - 2 * side)).astype(np.intp)
        edges = np.array([start - side, start, start + lengths, start + lengths + side])
        sums = np.cumsum(np.pad(clean.deviation, ((0, 0), (0, 0), (1, 0))), axis=2)
        before, inside, after = np.moveaxis(
            np.diff(sums[..., edges.clip(0, samples)], axis=2), 2, 0
        )
        shifts = np.abs(inside / lengths - (before + after) / side / 2)
        self._shifts = np.log(shifts.max(axis=3).min(axis=0) + 1e-9)

    def misfit(self, live: Residuals) -> float:
        """Return how far the worst channel's window means pass the clean ones, over a record."""
        pairs = zip(_means(live), self._peaks, strict=True)
        ratios = np.max([(means / peak[..., None]).max(axis=(0, 1)) for means, peak in pairs], 0)
        return float(ratios.mean(axis=1).max())

    def shift(self, length: int) -> Array:
        """Return the greatest shift (c,) that lasted so many samples, in its calmest view."""
        return np.exp([np.interp(np.log(length), np.log(_LENGTHS), own) for own in self._shifts])

    def least_bias(self, length: int) -> Array:
        """Estimate the smallest lasting bias (c,) that would be named over so many samples."""
        return np.maximum(_NAMED * self.shift(length), _LEAST_NAMED)


def _means(residuals: Residuals) -> Iterator[Array]:
    """Yield, for each window, the mean sizes (innovation and deviation, view, c, T)."""
    sizes = np.abs([residuals.innovation[:OWN] / residuals.scale[:OWN], residuals.deviation[:OWN]])
    sizes = (np.minimum(sizes, 1e4) * residuals.present).astype(np.float32)
    for length in _WINDOWS:
        yield np.abs(uniform_filter1d(sizes, length, mode="reflect"))
