"""How far each sample of a record misfits as a whole, whatever the cause.

For windows of several lengths, each channel's mean scaled innovation and mean deviation are
divided by the most that the clean record showed. A sample's evidence is that of the windows that
end and begin with it, for the worst channel, the third worst and the median one.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from ..._numerics.arrays import Array
from ..residuals.views import MEMORY, MODEL, OWN, REGRESSION, VIEWS, Residuals
from .diagnosis import LONGEST_SPIKE

WINDOWS = (2, 8, 32, 128)
#: The model was fitted on the clean record, and is believed to be at most so many times better
#: than the regression is out of fold.
_BETTER = 10.0
_SIZES = ("innovation", "deviation")


def _means(residuals: Residuals) -> Iterator[Array]:
    """Yield, for each length, the means (size, view, c, T) of the window around each sample."""
    sizes = np.abs([residuals.innovation / residuals.scale, residuals.deviation])
    sizes = (np.minimum(sizes, 1e4) * residuals.present).astype(np.float32)
    for length in WINDOWS:
        yield np.abs(uniform_filter1d(sizes, length, mode="reflect"))


def excursions(residuals: Residuals) -> Array:
    """Return how far each deviation is from a running median, which no spike moves: (3, c, T)."""
    padded = np.pad(residuals.deviation, ((0, 0), (0, 0), (LONGEST_SPIKE,) * 2), "edge")
    # SciPy's median is far quicker in one dimension.
    padded -= median_filter(padded.ravel(), 2 * LONGEST_SPIKE + 1).reshape(padded.shape)
    return np.asarray(np.abs(padded[..., LONGEST_SPIKE:-LONGEST_SPIKE]) * residuals.present)


def widened(peaks: Array, samples: int) -> Array:
    """Widen the `peaks` of so many `samples`, since the greatest of few windows is soon passed."""
    lengths = np.reshape(WINDOWS, (-1, 1, 1, 1))
    return np.asarray((peaks + 1e-4) * (1 + 2 * np.sqrt(lengths / samples)), dtype=peaks.dtype)


def overfit(spread: Array, better: float = _BETTER) -> Array:
    """Return the factors (c,) by which the model's errors, of RMS `spread`, are too small."""
    return np.asarray(np.maximum(spread[REGRESSION] / spread[MODEL] / better, 1.0))


def clean_peaks(clean: Residuals, allowance: Array) -> Array:
    """Return the greatest means, (length, size, view, c), the model's times an `allowance` (c,)."""
    peaks = np.array([means.max(axis=3) for means in _means(clean)])
    peaks = widened(peaks, clean.reading.shape[1])
    peaks[:, :, MODEL] *= allowance
    return peaks


def worst_ratios(live: Residuals, peaks: Array) -> Array:
    """Return only the last of what `misfit_of` does."""
    ratios = (means / peak[..., None] for means, peak in zip(_means(live), peaks, strict=True))
    return np.asarray(np.max([each[:, :OWN].max(axis=(0, 1)) for each in ratios], axis=0))


def misfit_of(live: Residuals, peaks: Array, clean_samples: int) -> tuple[list[str], Array, Array]:
    """Return the names and the values of the evidence, and each channel's worst ratio, (c, T)."""
    channels, samples = live.reading.shape
    ranks = {"worst": -1, "third": -min(3, channels), "median": (channels - 1) // 2}
    names, values, worst = list[str](), list[Array](), np.zeros((channels, samples))
    for length, means, peak in zip(WINDOWS, _means(live), peaks, strict=True):
        ratios = means / peak[..., None].astype(np.float32)
        worst = np.maximum(worst, ratios[:, :OWN].max(axis=(0, 1)))
        ranked = np.log(np.sort(ratios.swapaxes(2, 3))[..., list(ranks.values())] + 1e-2)
        at = np.add.outer([1 - length // 2, length // 2], np.arange(samples))
        before, after = ranked[:, :, np.clip(at, 0, samples - 1)].transpose(2, 0, 1, 4, 3)
        lesser = np.minimum(before, after)
        sides = {"lesser side": lesser, "greater side": np.maximum(before, after)}
        if length < MEMORY:
            # Estimates look both ways, so a gross misfit casts a fainter one around it.
            sides["over its surroundings"] = lesser - maximum_filter1d(lesser, WINDOWS[-1])
        values += sides.values()
        names += [
            f"{rank} {size} over {length}, {side}, {view}"
            for side in sides
            for size in _SIZES
            for view in VIEWS
            for rank in ranks
        ]
    # The peaks of a short clean record with many channels are soon passed.
    names += ["clean samples", "clean samples for each channel"]
    support = np.log([[clean_samples], [clean_samples / channels]]).repeat(samples, axis=1)
    table = np.vstack([np.reshape(values, (-1, samples)), support], dtype=np.float32)
    return names, table, worst
