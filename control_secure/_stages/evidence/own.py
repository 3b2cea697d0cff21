"""What one channel's own residuals say of a span, against the samples on either side of it.

Every number is a score, a correlation or a logarithmic ratio, so it has no unit. Most come once
for each view.
"""

from functools import cached_property

import numpy as np

from ..._numerics.arrays import Array, Indices
from ..residuals.series import Series, between, running
from ..residuals.views import OWN

#: The value of evidence that needs samples which the record lacks. It is below any other.
LACKING = -99.0
#: A span is compared with no fewer and no more samples on each side.
CONTEXT = 24, 400
#: The windows of a span.
_INSIDE, _BEFORE, _AFTER, _FIRST, _MIDDLE, _LAST, _JUST_BEFORE, _JUST_AFTER = range(8)

Evidence = dict[str, Array]


def log_of(x: Array, floor: float = 1e-6) -> Array:
    return np.asarray(np.log(np.abs(x) + floor))


def _share(part: Array, whole: Array) -> Array:
    return (part / (np.abs(whole) + 1e-9)).clip(-4.0, 4.0)


class Sums:
    """The running sums of one channel, over the samples that it has."""

    def __init__(self, series: Series) -> None:
        self.series, self.count = series, running(series.present * 1.0)
        self.deviation = np.clip(series.deviation, -1e4, 1e4)
        raw = np.minimum(np.abs(series.white), 30.0) * series.scale / series.scale.mean(1)[:, None]
        self.basic = self._running(self.deviation, self.deviation**2, series.loudness, raw)

    def _running(self, *series: Array) -> Array:
        return running(np.array(series) * self.series.present)

    @cached_property
    def links(self) -> Array:
        """Products that show how the readings go with their estimates."""
        own, deviation = self.series, self.deviation
        x, slope = own.clipped, np.zeros(deviation.shape)
        estimate = deviation[OWN] - deviation
        estimate[OWN] = deviation[OWN]
        slope[:, 1:-1] = estimate[:, 2:] - estimate[:, :-2]
        previous = np.roll(x, 1, axis=1)
        products = estimate, estimate**2, deviation * estimate, slope**2, deviation * slope
        return self._running(*products, x**2, x * previous, x * x[OWN], np.abs(own.white))

    def means(self, sums: Array, start: Indices, stop: Indices) -> Array:
        """Return the means over some windows, NaN where one has no samples."""
        count = between(self.count, start, stop)
        return between(sums, start, stop) / np.where(count > 0, count, np.nan)

    def windows(self, start: Indices, stop: Indices) -> tuple[Indices, Indices]:
        """Return the starts and the stops of each span's windows, (8, spans)."""
        length = stop - start
        side, edge = np.clip(length, *CONTEXT), np.clip(length // 6, 1, 60)
        near = np.maximum(edge, 6)
        first = start, start - side, stop + 2, start, start + length // 3, stop - edge
        last = stop, start, stop + 2 + side, start + edge, stop - length // 3, stop
        bounds = [[*first, start - near, stop], [*last, start, stop + near]]
        low, high = np.clip(np.array(bounds), 0, self.series.samples)
        return low, high

    def sizes(self, start: Indices, stop: Indices) -> Evidence:
        """Return the evidence that is also held against other spans of the same length."""
        low, high = self.windows(start, stop)
        level, power, loudness, raw = self.means(self.basic, low[:3], high[:3]).transpose(
            0, 2, 1, 3
        )
        bias, ramp, hump = log_of(self.series.shapes(start, stop), 0.1)
        return {
            "shift": log_of(level[_INSIDE] - _beside(level, 0.0)),
            "level": log_of(level[_INSIDE]),
            "spread": log_of(power[_INSIDE] - level[_INSIDE] ** 2, 1e-10) / 2,
            "bias": bias,
            "ramp": ramp,
            "hump": hump,
            "loudness": loudness[_INSIDE],
            "unscaled size": log_of(raw[_INSIDE], 1e-3),
        }

    def contrasts(self, start: Indices, stop: Indices) -> Evidence:
        """Return the shape of the deviation, its edges, and how the span differs from its sides."""
        own, (low, high) = self.series, self.windows(start, stop)
        level, power, loudness, raw = self.means(self.basic, low, high).transpose(0, 2, 1, 3)
        variance = np.abs(power - level**2) + 1e-12
        shift = level[_INSIDE] - _beside(level, 0.0)
        level, shift, sign = level * np.sign(shift), np.abs(shift), np.sign(shift)
        sides = _beside(level, 0.0)
        into, out = own.step[:, start] * sign, -own.step[:, stop] * sign
        raw, spread, power = log_of(raw, 1e-3), np.log(variance) / 2, log_of(power, 1e-12) / 2
        found = {
            "shift over the sides' spread": log_of(shift) - _beside(spread),
            "shift over its spread": log_of(shift) - spread[_INSIDE],
            "rise": _share(level[_FIRST] - level[_JUST_BEFORE], shift),
            "fall": _share(level[_LAST] - level[_JUST_AFTER], shift),
            "early shift": _share(level[_FIRST] - sides, shift),
            "middle shift": _share(level[_MIDDLE] - sides, shift),
            "late shift": _share(level[_LAST] - sides, shift),
            "shift just before": _share(level[_JUST_BEFORE] - level[_BEFORE], shift),
            "shift just after": _share(level[_JUST_AFTER] - level[_AFTER], shift),
            "sides apart": _share(level[_AFTER] - level[_BEFORE], shift),
            "level of the sides": _share(_beside(level), shift),
            "step in": _share(into, shift),
            "step out": _share(out, shift),
            "steps unlike": _share(into - out, np.abs(into) + np.abs(out)),
            "size of step in": log_of(into),
            "size of step out": log_of(out),
            "spread over the sides": spread[_INSIDE] - _beside(spread),
            "unscaled size over the sides": raw[_INSIDE] - _beside(raw),
            "unscaled size in": raw[_FIRST] - raw[_JUST_BEFORE],
            "unscaled size out": raw[_LAST] - raw[_JUST_AFTER],
        }
        for name, values in {"power": power, "loudness": loudness}.items():
            found[f"{name} over the greater side"] = values[_INSIDE] - np.fmax(*values[1:3])
            found[f"{name} over the lesser side"] = values[_INSIDE] - np.fmin(*values[1:3])
            found[f"{name} in"] = values[_FIRST] - values[_JUST_BEFORE]
            found[f"{name} out"] = values[_LAST] - values[_JUST_AFTER]
            found[f"{name} at its least"] = np.fmin.reduce(values[3:6]) - _beside(values)
        means = self.means(self.links, low[:3], high[:3]).transpose(0, 2, 1, 3)
        estimate, square, cross, slope, lagging, energy, zigzag, together, size = means
        swing = np.abs(square - estimate**2) + 1e-12
        cross = cross - level[:3] * sign * estimate
        with np.errstate(invalid="ignore"):
            links = {
                "gain error": cross / np.sqrt(swing * variance[:3]),
                "lag": lagging / np.sqrt(np.abs(slope * variance[:3]) + 1e-20),
                "unexplained": np.log(variance[:3] / swing) / 2,
                "reading over estimate": np.log(variance[:3, OWN:] / swing) / 2,
                "zigzag": zigzag / (energy + 1e-9),
                "own innovation shared": together
                / np.sqrt(np.abs(energy * energy[:, OWN:]) + 1e-9),
                "loudness over own": loudness[:3] - loudness[:3, OWN:],
                "peakedness": log_of(size, 0.1) - loudness[:3],
            }
        for name, values in links.items():
            views = slice(None if name in ("zigzag", "peakedness") else OWN)
            found[name] = values[_INSIDE][views]
            found[f"{name} over the sides"] = (values[_INSIDE] - _beside(values))[views]
        return found


def _beside(values: Array, otherwise: float = np.nan) -> Array:
    """Return the mean of the two sides, or of the one that there is."""
    mean = (np.fmax(values[_BEFORE], values[_AFTER]) + np.fmin(values[_BEFORE], values[_AFTER])) / 2
    return np.where(np.isnan(mean), otherwise, mean)
