"""What the network is shown: each channel's residuals, in units of the clean record's.

Nothing here proposes a span or compares with a limit. Any change calls for a new fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...._filtering.kalman import Filter
from ...._numerics.arrays import Array, Mask, run_lengths
from ...residuals.usual import Usual
from ...residuals.views import OWN, REGRESSION, Extension, Residuals, Views

#: The features of a reading. So many come first that change sign with it, and one marks a gap.
FEATURES, ODD, MISSING = 44, 18, 18
#: These say by what logarithm an innovation, and a lasting deviation, pass the clean greatest.
SPIKE, DEPARTURE = slice(36, 38), slice(40, 42)
#: The features of a channel as a whole.
FACTS = 32
#: A step is the mean over so many rows ahead, less that over as many behind.
_STEP_ROWS = 12, 128
#: A deviation is lasting if its mean over so many rows shows it.
_LASTING_ROWS = 65


@dataclass(frozen=True)
class Scaled:
    """A scaled record `u` (T, 1 + m), `y` (T, p), whose channels are the inputs, then the sensors.

    The inputs are `drive` (T,) times their clean range, and do something `novel` (T,) in some rows.
    Some channels are `trusted` (c,).
    """

    u: Array
    y: Array
    drive: Array
    novel: Mask
    trusted: Mask

    def __getitem__(self, rows: slice) -> "Scaled":
        return Scaled(self.u[rows], self.y[rows], self.drive[rows], self.novel[rows], self.trusted)


class Masking(NamedTuple):
    """The readings (c, T) that are `masked`, by what log `odds`, and the `plain` residuals."""

    masked: Mask
    odds: Array
    plain: Residuals


class Shown(NamedTuple):
    """The features of the `readings` (c, T, FEATURES) and of the `channels` (c, FACTS).

    Each of the `links` (3, c, c) weighs the other channels: by how their deviations go with a
    channel's own, by how their readings do, and all alike.
    """

    readings: Array
    channels: Array
    links: Array


class Features:
    """The `views` of a plant, and what is usual in its clean record `u`, `y`.

    The model's errors on new data are `optimism` (p,) times those on that record.
    """

    def __init__(
        self, kalman: Filter, extended: Extension, u: Array, y: Array, optimism: Array
    ) -> None:
        self.views = Views(kalman, extended, u, y)
        clean, inputs = self.views.take_clean(), self.views.inputs
        channels, rows = clean.reading.shape
        #: The RMS of each deviation, (view, c, 1).
        self.spread = _size(clean.deviation)
        self.usual = Usual(clean, np.append(np.full(inputs, np.median(optimism)), optimism))
        #: The mean scale of each innovation, (view, c, 1).
        self.scale = clean.scale.mean(axis=2, keepdims=True) + 1e-9
        self._total = float(np.median(clean.explained.total)) + 1e-3
        self._range = clean.reading.min(axis=1)[:, None], clean.reading.max(axis=1)[:, None]
        self._steps = [_size(each) for each in _steps(clean.deviation)]
        self._motion = _size(_motion(clean))
        rests = _rests(clean)
        self._rest = np.log(2.0 + rests.max(axis=1, keepdims=True))
        white, level = np.abs(clean.innovation / clean.scale), clean.deviation / self.spread
        self._peaks = _sizes(white, level).max(axis=2, keepdims=True) + 0.1
        lasting = (np.abs(uniform_filter1d(level, n)).max(axis=2) for n in (1, 32, 512))
        facts = [
            _log(self.spread[:OWN, :, 0]) / 3,
            _log(self.scale[..., 0] / self.spread[..., 0]) / 2,
            *(_log(each + 0.05) / 2 for each in np.quantile(white, [0.5, 0.99, 1], axis=2)),
            *(_log(each + 0.03) / 2 for each in lasting),
            np.mean(rests > 0, axis=1),
            self._rest[:, 0] / 4,
            _log(np.append(np.ones(inputs), optimism)),
            np.mean(~clean.present, axis=1),
            np.arange(channels) < inputs,
            np.ptp(clean.reading, axis=1) < 1e-9,
            np.full(channels, np.log(channels / 8)),
            np.full(channels, np.log(rows / 2000)),
        ]
        self._facts = np.vstack(facts).T.clip(-5, 5)
        related = [_likeness(clean.deviation[REGRESSION]), _likeness(clean.reading)]
        links = np.array([*related, np.ones((channels, channels))]) * (1 - np.eye(channels))
        self._links = (links / (links.sum(axis=2, keepdims=True) + 1e-30)).astype(np.float32)

    def __call__(self, record: Scaled, live: Residuals, masking: Masking | None = None) -> Shown:
        """Return the features of a record's residuals, which were formed with some `masking`."""
        masked, odds, plain = masking or (False, np.array(-4.0), live)
        reading, deviation, bend = live.reading, live.deviation, np.abs(np.diff(live.reading, 2))
        white, motion = live.innovation / live.scale, _motion(live) / self._motion
        total, plain_total = (each.explained.total + self._total for each in (live, plain))
        straight = np.pad(bend < 1e-3 * np.abs(np.diff(reading)[:, 1:]), ((0, 0), (1, 1)))
        pull = white[REGRESSION].clip(-5, 5)
        sizes = _sizes(white, level := deviation / self.spread)
        odd = [
            *level,
            *white,
            *(step / size for step, size in zip(_steps(deviation), self._steps, strict=True)),
            reading - deviation[REGRESSION],
            2 * deviation[REGRESSION],
            live.innovation[OWN] / self.scale[OWN],
            3 * (reading - reading.clip(*self._range)),
            # What the masking has changed.
            *(plain.deviation[:OWN] - deviation[:OWN]) / self.spread[:OWN],
            (plain.innovation[REGRESSION] - live.innovation[REGRESSION]) / self.scale[REGRESSION],
        ]
        even = [
            ~live.present,
            *(_log(np.abs(white) + 0.03) / 2),
            _log(live.scale[REGRESSION] / self.scale[REGRESSION]),
            (rests := _rests(live)) > 0,
            np.log1p(rests) / self._rest,
            straight[:, : reading.shape[1]],
            # The scores of a wrong gain and of a delay.
            np.arcsinh(pull * motion),
            np.arcsinh(pull * np.diff(motion, prepend=0.0)),
            # The share of the misfit that it explains, or did until it was masked.
            *(
                np.where(masked, before / plain_total, now / total).clip(-2, 2)
                for before, now in zip(plain.explained[1:], live.explained[1:], strict=True)
            ),
            _log(total / self._total) / 3,
            _log(plain_total / total) / 2,
            _log(record.drive.clip(0.5, 1e9)) + record.novel,
            masked,
            masking is not None,
            odds.clip(-8, 8) / 4 + 1,
            # How far it passes all that the clean record showed.
            *_log(np.maximum(sizes / self._peaks, 1)),
            # On which side of an edge it lies.
            *(2 * sizes[2:4] / (maximum_filter1d(sizes[2:4], 9) + 2)),
        ]
        planes = np.empty((FEATURES, *reading.shape), np.float32)
        for plane, values in zip(planes, odd + even, strict=True):
            plane[:] = values
        np.arcsinh(planes[:ODD], out=planes[:ODD])
        planes[np.isnan(planes)] = 0.0
        readings = np.ascontiguousarray(planes.clip(-7, 7, out=planes).transpose(1, 2, 0))
        return Shown(readings, np.c_[self._facts, record.trusted].astype(np.float32), self._links)


def _log(values: Array) -> Array:
    return np.log((values + 1e-5).astype(np.float32))


def _size(series: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(series**2, axis=-1, keepdims=True)) + 1e-5)


def _sizes(white: Array, level: Array) -> Array:
    """Return the sizes (6, c, T) of two views' innovations, deviations and lasting deviations."""
    lasting = uniform_filter1d(level[:OWN].clip(-1e3, 1e3), _LASTING_ROWS)
    return np.abs(np.concatenate([white[:OWN], level[:OWN], lasting]))


def _steps(deviation: Array) -> list[Array]:
    """Return the step into each row: a brief one for each view, and a long one for two."""
    found: list[Array] = []
    for rows, views in zip(_STEP_ROWS, (deviation, deviation[:OWN]), strict=True):
        padded = np.pad(views, ((0, 0), (0, 0), (rows + 1, rows - 1)), "symmetric")
        sums = np.cumsum(padded.clip(-1e4, 1e4), axis=2) / rows
        found.extend(sums[..., 2 * rows :] - 2 * sums[..., rows:-rows] + sums[..., : -2 * rows])
    return found


def _motion(residuals: Residuals) -> Array:
    """Return the regression's estimate (c, T), less its mean nearby."""
    estimate = residuals.reading - residuals.deviation[REGRESSION]
    return np.asarray(estimate - uniform_filter1d(estimate, 17))


def _rests(residuals: Residuals) -> Array:
    """Return for how many rows each reading (c, T) has stayed the same."""
    same = (np.diff(residuals.reading, prepend=np.nan) == 0) & residuals.present
    return run_lengths(same.T).T.astype(np.float32)


def _likeness(series: Array) -> Array:
    """Return the squared correlations of some series (c, T), and a little for every pair."""
    centred = series - series.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-30
    return np.asarray((centred @ centred.T) ** 2 + 1e-3)
