"""Readings that are no measurements: held, interpolated, or cut off at a level."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ..._filtering.kalman import Model
from ..._numerics.arrays import NOISE_FLOOR, Array, Indices, Mask, bridged, rms, run_lengths

#: What a sensor does between measurements.
FRESH, HELD, INTERPOLATED, CUT_OFF = range(4)
#: Holding every other sample gives a share of a half, which rounding alone seldom does.
_MOSTLY = 0.4
#: Of readings on lines, at least half stay straight in long strides. This allows for chance.
_STILL_STRAIGHT = 0.2
#: A cut-off shows in so many equal readings, and a regression needs so many measurements.
_FEWEST_RESTS, _FEWEST_FRESH = 4, 60
#: Stale readings are left out if their RMS error is this many times that of the others.
_WORTHWHILE = 1.5
#: A reading that stays stale this many times longer than ever before is taken at its word.
_LONGER = 3
#: Single precision, in which historians interpolate, has this relative error over three values.
_SINGLE = 5e-7
#: Time constants, in samples, of the filters that let a static regression follow dynamics.
_TIME_CONSTANTS = (2, 5, 15, 50)
#: Over more samples than this, a regression is no stand-in for a held or interpolated sensor.
_LONGEST_SKIP = 100


def with_memory(x: Array) -> Array:
    """Return the columns of `x`, their last two values, and low-pass filtered copies."""
    late = np.vstack([x[:1], x[:1], x])
    slow = (lfilter([1 / n], [1, 1 / n - 1], x - x[0], axis=0) + x[0] for n in _TIME_CONSTANTS)
    return np.hstack([x, late[1:-1], late[:-2], *slow])


def _stays_straight(column: Array, lined: Mask, within: float) -> bool:
    """Tell whether readings that are `lined` with their neighbours lie on longer lines too.

    Rounding hides the bend of any smooth signal from one sample to the next. But a line is as
    straight in strides of an eighth of its length, over three quarters of it. Hidden corners join
    lines, so no stride is longer than a quarter of the shortest line that counts as long.
    """
    half = int(np.median(run_lengths(lined)[lined]))
    k = max(min(half, _LONGEST_SKIP) // 4, 1)
    bends = np.abs(column[2 * k :] - 2 * column[k:-k] + column[: -2 * k])
    return bool(np.sum(bends <= within) > _STILL_STRAIGHT * lined.sum())


@dataclass(frozen=True)
class Staleness:
    """Each sensor's `habit`, in scaled units.

    `level` is where it is cut off, or how nearly straight an interpolated stretch is.
    `longest` is its longest stale stretch in the clean record, and stale readings are
    treated as missing where `skipped`.
    """

    habit: Indices
    level: Array
    longest: Array
    skipped: Mask

    @classmethod
    def none(cls, sensors: int) -> "Staleness":
        return cls(
            np.zeros(sensors, np.intp),
            np.zeros(sensors),
            np.zeros(sensors),
            np.zeros(sensors, bool),
        )

    @classmethod
    def of(cls, u: Array, y: Array, offset: Array, steps: Array) -> tuple["Staleness", Array]:
        """Recognise the habits of a clean record; return them, and `y` with the skipped imputed.

        `offset` is the scaled distance from 0 to each sensor's level, and `steps` its
        rounding. The imputed value is a regression on the other channels, plus its noise.
        """
        own, imputed = cls.none(y.shape[1]), y
        straight = 2.01 * steps + _SINGLE * (np.abs(offset) + 3)
        same = np.diff(y, axis=0) == 0
        lined = (np.abs(np.diff(y, 2, axis=0)) <= straight) & ~same[1:]
        for j in np.flatnonzero(
            (same.sum(axis=0) > _FEWEST_RESTS) | (lined.mean(axis=0) > _MOSTLY)
        ):
            column = y[:, j]
            ends = np.nanmin(column), np.nanmax(column)
            rests = [np.mean(same[:, j] & (column[1:] == end)) for end in ends]
            if ends[0] == ends[1]:
                continue
            if max(rests) > same[:, j].mean() / 2:
                own.habit[j], own.level[j] = CUT_OFF, ends[int(np.argmax(rests))]
            elif lined[:, j].mean() > max(same[:, j].mean(), _MOSTLY):
                if _stays_straight(column, lined[:, j], straight[j]):
                    own.habit[j], own.level[j] = INTERPOLATED, straight[j]
            elif same[:, j].mean() > _MOSTLY:
                own.habit[j] = HELD
        stale = own.stale(y)
        own.longest[:] = run_lengths(stale).max(axis=0)
        odd = np.flatnonzero(own.habit)
        # The imputation needs other channels that are mostly measurements.
        if 0 < 2 * len(odd) <= y.shape[1]:
            others = with_memory(bridged(np.c_[u, np.delete(y, odd, axis=1)]))
            imputed, rng = y.copy(), np.random.default_rng(0)
            for j in odd:
                fresh = ~stale[:, j] & ~np.isnan(y[:, j])
                if own.longest[j] > _LONGEST_SKIP and own.habit[j] != CUT_OFF:
                    continue
                if fresh.sum() < max(_FEWEST_FRESH, 2 * others.shape[1]):
                    continue
                fitted = others @ np.linalg.lstsq(others[fresh], y[fresh, j], 1e-6)[0]
                noise = rms((y[:, j] - fitted)[fresh]) / np.sqrt(1 - others.shape[1] / fresh.sum())
                # A reading is cut off only if the signal runs up to that level and would go on.
                past = np.median((fitted - own.level[j])[stale[:, j]]) * own.level[j] > 0
                past &= np.quantile(np.abs(y[fresh, j] - own.level[j]), 0.02) < 10 * noise
                if rms((y[:, j] - fitted)[stale[:, j]]) > _WORTHWHILE * noise and (
                    past or own.habit[j] != CUT_OFF
                ):
                    own.skipped[j] = True
                    guess = fitted + noise * rng.standard_normal(len(y))
                    imputed[:, j] = np.where(stale[:, j], guess, y[:, j])
        return own, imputed

    def stale(self, y: Array) -> Mask:
        """Return which readings follow their sensor's habit."""
        stale = (self.habit == CUT_OFF) & (np.abs(y - self.level) < 1e-9)
        stale[1:] |= (self.habit == HELD) & (np.diff(y, axis=0) == 0)
        stale[1:-1] |= (self.habit == INTERPOLATED) & (np.abs(np.diff(y, 2, axis=0)) <= self.level)
        # Whether the record opens or closes on a measurement cannot be seen.
        stale[0] |= np.isin(self.habit, (HELD, INTERPOLATED))
        stale[-1] |= self.habit == INTERPOLATED
        return np.asarray(stale)

    def loosened(self, model: Model, y: Array) -> Model:
        """Return `model` with a free slope on each sensor that is interpolated over long spans.

        The few corners in its clean record `y` do not show how sharp the next may be, so its
        slope may change at any sample by as much as it ever was.
        """
        sparse = np.flatnonzero((self.habit == INTERPOLATED) & (self.longest > _LONGEST_SKIP))
        if not len(sparse):
            return model
        slope = np.nanquantile(np.abs(np.diff(y[:, sparse], axis=0)), 0.95, axis=0)
        pole, unit = 1 - 1 / _LONGEST_SKIP, np.eye(len(sparse))
        return replace(
            model,
            A=block_diag(model.A, np.kron([[pole, 1], [0, pole]], unit)),
            B=np.pad(model.B, ((0, 2 * len(unit)), (0, 0))),
            C=np.c_[model.C, np.eye(len(model.C))[:, sparse], np.zeros((len(model.C), len(unit)))],
            Q=block_diag(model.Q, np.diag(np.tile(slope**2 + NOISE_FLOOR**2, 2))),
            S=np.pad(model.S, ((0, 2 * len(unit)), (0, 0))),
        )

    def missing(self, y: Array) -> Mask:
        """Return the readings to treat as missing."""
        stale = self.stale(y) & self.skipped
        usual = run_lengths(stale) <= _LONGER * self.longest
        return np.asarray(stale & (usual | (self.habit == CUT_OFF)))
