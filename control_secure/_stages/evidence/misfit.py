"""How far each sample of a record misfits as a whole, whatever the cause.

For windows of several lengths, each channel's mean scaled innovation and mean deviation are
divided by the most that the clean record showed. A sample's evidence is that of the windows that
end and begin with it, for the worst channel, the third worst and the median one.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._core.numerics import Array
from ..residuals.views import MODEL, OWN, VIEWS, Residuals

WINDOWS = (2, 8, 32, 128)
_SIZES = ("innovation", "deviation")


def _means(residuals: Residuals) -> Iterator[Array]:
    """Yield, for each length, the means (size, view, c, T) of the window around each sample."""
    sizes = np.abs([residuals.innovation / residuals.scale, residuals.deviation])
    sizes = (np.minimum(sizes, 100.0) * residuals.present).astype(np.float32)
    for length in WINDOWS:
        yield np.abs(uniform_filter1d(sizes, length, mode="reflect"))


def clean_peaks(clean: Residuals, optimism: Array) -> Array:
    """Return the greatest means, (length, size, view, c), given the model's `optimism` (c,)."""
    peaks = np.array([means.max(axis=3) for means in _means(clean)]) + 1e-4
    peaks[:, :, MODEL] *= optimism
    return peaks


def misfit_of(live: Residuals, peaks: Array) -> tuple[list[str], Array, Array]:
    """Return the names and the values of the evidence, and each channel's worst ratio, (c, T)."""
    channels, samples = live.reading.shape
    ranks = {"worst": -1, "third": -min(3, channels), "median": (channels - 1) // 2}
    names, values, worst = list[str](), list[Array](), np.zeros((channels, samples))
    for length, means, peak in zip(WINDOWS, _means(live), peaks, strict=True):
        ratios = means / peak[..., None].astype(np.float32)
        worst = np.maximum(worst, ratios[:, :OWN].max(axis=(0, 1)))
        ranked = np.log(np.sort(ratios.swapaxes(2, 3))[..., list(ranks.values())] + 1e-2)
        at = np.arange(samples) + [[1 - length // 2], [length // 2]]
        before, after = ranked[:, :, np.clip(at, 0, samples - 1)].transpose(2, 0, 1, 4, 3)
        values += [np.minimum(before, after), np.maximum(before, after)]
        names += [
            f"{rank} {size} over {length}, {side} side, {view}"
            for side in ("lesser", "greater")
            for size in _SIZES
            for view in VIEWS
            for rank in ranks
        ]
    return names, np.reshape(values, (-1, samples)), worst
