"""What follows from one channel's residuals, sample by sample, for any span to be summed over."""

from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._numerics.arrays import Array, Indices
from .views import MEMORY, Residuals

#: Innovations count up to so many scales in a sum, so that one outlier cannot carry it.
_CLIP = 5.0
#: A jump shows in so many innovations, and is held against so many around it.
_JUMP_SAMPLES, _NEIGHBOURS = 6, 61


def running(series: Array) -> Array:
    """Return the sums of the first 0, 1, 2, ... samples, along the last axis."""
    sums = np.zeros((*series.shape[:-1], series.shape[-1] + 1))
    np.cumsum(series, axis=-1, out=sums[..., 1:])
    return sums


def between(sums: Array, start: Indices, stop: Indices) -> Array:
    """Return the sums over some spans, from `running`."""
    return np.asarray(sums.take(stop, axis=-1) - sums.take(start, axis=-1))


def _ahead(series: Array, taps: Array) -> Array:
    """Return ``sum taps[h] series[k + h]`` for each view."""
    padded = np.concatenate([series, 0 * taps[:, 1:]], axis=1)
    return np.array([np.correlate(*pair, "valid") for pair in zip(padded, taps, strict=True)])


class Series:
    """One channel. Arrays are (view, T), and those of jumps (view, T + 1)."""

    def __init__(self, residuals: Residuals, channel: int) -> None:
        self.reading, self.present = residuals.reading[channel], residuals.present[channel]
        self.samples, self.taps = len(self.reading), residuals.taps[:, channel]
        self.deviation, self.scale = residuals.deviation[:, channel], residuals.scale[:, channel]
        self.innovation = residuals.innovation[:, channel] * self.present
        self.white = np.clip(self.innovation / self.scale, -1e4, 1e4)
        self.clipped = np.clip(self.white, -_CLIP, _CLIP)
        #: The logarithm of the scaled innovations' size, which no outlier dominates.
        self.loudness = np.log(np.abs(self.white) + 0.1) * self.present
        signature = np.cumsum(self.taps, axis=1)[:, :_JUMP_SAMPLES]
        information = _ahead(self.scale**-2, signature**2)
        score = _ahead(self.white / self.scale, signature) * self.present
        #: The size of a step into each sample, and that in its own standard errors.
        self.step, self.jump = np.zeros((2, len(score), self.samples + 1))
        self.step[:, :-1], self.jump[:, :-1] = score / information, np.abs(score) / information**0.5

    @cached_property
    def local_jump(self) -> Array:
        """`jump` over its typical size nearby."""
        share = uniform_filter1d(np.append(self.present, 0.0), _NEIGHBOURS) + 1e-3
        nearby = uniform_filter1d(np.sqrt(self.jump), _NEIGHBOURS) / share
        return np.asarray(self.jump / (nearby**2 + 0.1))

    @cached_property
    def _moments(self) -> Array:
        """Running sums of the likelihood's gradient g, times 1, k and k^2: (3, view, T + 1)."""
        pull, time = _ahead(self.clipped / self.scale, self.taps), np.arange(self.samples) + 0.5
        return running(np.array([pull, pull * time, pull * time**2]))

    @cached_property
    def _precision(self) -> Array:
        return running(self.scale**-2)

    def shapes(self, start: Indices, stop: Indices) -> Array:
        """Return the scores of a bias, a ramp and a hump on some spans, (3, view, spans).

        Each is ``sum f g / |taps * f|`` for its shape f, and so about standard normal. The norm
        has a part from the level of f, one from its edges, and one from its slope.
        """
        flat, first, second = between(self._moments, start, stop)
        length, middle = stop - start, (start + stop) / 2
        tilt = (first - middle * flat) / length
        bend = (second - 2 * middle * first + middle**2 * flat) / length**2
        response = np.cumsum(self.taps, axis=1)
        level = response[:, -1:] ** 2 * length
        edge = np.sum((response - response[:, -1:]) ** 2, axis=1, keepdims=True) + 1e-12
        slope = (self.taps @ np.arange(MEMORY + 1))[:, None] ** 2 / length + edge / length**2
        norms = np.array([level + 2 * edge, level / 3 + edge + slope, (level + 10 * slope) / 1.875])
        precision = np.abs(between(self._precision, start, stop)) / length + 1e-30
        return np.array([flat, flat / 2 + tilt, flat - 4 * bend]) / np.sqrt(norms * precision)
