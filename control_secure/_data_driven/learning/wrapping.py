"""Angles that wrap, counters that roll over and totals that restart, made continuous."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._numerics.arrays import Array, Indices

#: A turn in degrees and in radians, and the moduli of binary and decimal counters.
_TURNS = (360.0, 2 * np.pi)
_MODULI = (*(2.0**k for k in (8, 10, 12, 15, 16, 20, 24, 31, 32)), *(10.0**k for k in range(2, 13)))
#: A counter moves against its direction in fewer than this share of its steps.
_BACKWARD = 0.1
#: An angle that stays within this share of a turn has one natural branch.
_WITHIN = 0.9
#: Two angles move together if their difference has a mean resultant length above this.
_TOGETHER = 0.7
#: A total restarts from below this share of its greatest value.
_AFRESH = 0.1
#: A reading may pass the end of its period by this share of it, as after a calibration.
_ROOM = 0.01
#: A logger has at most so many error codes.
_CODES = 4


def wrap_periods(y: Array) -> Array:
    """Return the period at which each column is seen to wrap, or 0.

    A column wraps if it stays within one period, and its leaps across most of that
    period are ordinary steps once the period is taken off.
    """
    periods = np.zeros(y.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        span = np.fmax.reduce(y) - np.fmin.reduce(y)
        leaps = np.fmax.reduce(np.abs(np.diff(y, axis=0)), initial=0.0) > 0.8 * span
    for j in np.flatnonzero(leaps):
        column = y[np.isfinite(y[:, j]), j]
        steps = np.diff(column)
        counts = np.mean(steps < 0) < _BACKWARD * np.mean(steps > 0)
        for period in (*_TURNS, *(_MODULI if counts else ())):
            across = np.abs(steps) > period / 2
            low = 0.0 if column.min() >= 0 else -period / 2
            room = 1e-4 * period
            if (
                across.all()
                or not across.any()
                or np.abs(column - low - period / 2).max() > period / 2 + room
            ):
                continue
            usual = 2 * np.quantile(np.abs(steps[~across]), 0.99)
            if np.median(period - np.abs(steps[across])) < usual < period / 2:
                periods[j] = period
    return periods


def groups_of(y: Array, period: Array) -> Indices:
    """Number some wrapping columns so that those which move together have one number."""
    phase = np.nan_to_num(np.exp(2j * np.pi * y / period))
    together = np.abs(phase.T @ phase.conj()) > _TOGETHER * len(y)
    return np.asarray(connected_components(together & (period == period[:, None]))[1])


@dataclass(frozen=True)
class Wrapping:
    """Each sensor's `period`, or 0, and its `group`.

    Sensors of one group wind through many turns together. Group -1 stays within half a
    turn of its `centre`. A total that restarts does so from its `centre`, and has a `top` above
    it; that is 0 for any other sensor.
    """

    period: Array
    centre: Array
    group: Indices
    top: Array

    @classmethod
    def of(cls, y: Array) -> "Wrapping":
        """Recognise wrapping in a clean record."""
        period = wrap_periods(y)
        centre, group = np.zeros(len(period)), np.full(len(period), -1)
        wraps = np.flatnonzero(period)
        if len(wraps):
            phase = np.nan_to_num(np.exp(2j * np.pi * y[:, wraps] / period[wraps]))
            centre[wraps] = np.angle(phase.sum(axis=0)) * period[wraps] / (2 * np.pi)
            winds = np.array(
                [np.ptp(_unwrapped(y[:, j], period[j])) > _WITHIN * period[j] for j in wraps]
            )
            group[wraps] = np.where(winds, groups_of(y[:, wraps], period[wraps]), -1)
        top = np.zeros(len(period))
        for j in np.flatnonzero((period == 0) & (np.fmin.reduce(y) >= 0)):
            steps, high = np.diff(y[:, j]), float(np.nanmax(y[:, j]))
            counts = np.sum(steps < 0) < _BACKWARD * np.sum(steps > 0)
            top[j] = high * (counts and np.count_nonzero(_lost(y[:, j], high)) > 1)
        return cls(period, centre, group, top)

    def continuous(self, y: Array, kept: Indices | None = None) -> Array:
        """Return `y` with each wrapping sensor on the branch that keeps it continuous.

        A group follows the circular mean of its `kept` members, so that noise cannot make
        them slip a turn apart.
        """
        y = y.copy() if self.top.any() else y
        for j in np.flatnonzero(self.top):
            y[:, j] += np.cumsum(_lost(y[:, j] - self.centre[j], self.top[j]))
        if not self.period.any():
            return y
        reference = np.tile(self.centre, (len(y), 1))
        for group in np.unique(self.group[self.group >= 0]):
            members = np.flatnonzero(self.group == group)
            leading = members if kept is None else np.intersect1d(members, kept)
            leading = leading if len(leading) else members
            turns = (y - self.centre)[:, leading] / self.period[leading]
            mean = np.nansum(np.exp(2j * np.pi * turns), axis=1)
            turn = _unwrapped(np.where(mean != 0, np.angle(mean) / (2 * np.pi), np.nan), 1.0)
            reference[:, members] += turn[:, None] * self.period[members]
        wraps = self.period > 0
        y = y.copy()
        y[:, wraps] -= self.period[wraps] * np.round((y - reference)[:, wraps] / self.period[wraps])
        return y

    def as_logged(self, continuous: Array, logged: Array) -> Array:
        """Put some `continuous` readings back on the turn that the `logged` ones lie on."""
        if not self.period.any():
            return continuous
        wraps, y = np.flatnonzero(self.period), continuous.copy()
        above = y[:, wraps] - np.nan_to_num(np.fmin.reduce(logged[:, wraps]))
        y[:, wraps] -= self.period[wraps] * np.floor(above / self.period[wraps] + 1e-9)
        return y

    def bounds(self, y: Array) -> Array:
        """Return the lowest and the highest possible reading (2, p), in the record's units.

        A sensor of period P reads from 0 to P, or from -P/2 to P/2. Which it is may show in the
        readings `y`: they vary in the half turn that it has, and are error codes in the other.
        """
        low, high = -self.period / 2, self.period.copy()
        for j in np.flatnonzero(self.period):
            below, above = (len(np.unique(y[x, j])) for x in (y[:, j] < 0, y[:, j] > high[j] / 2))
            if min(below, above) <= _CODES < max(below, above) / _CODES:
                low[j], high[j] = (0, high[j]) if above > below else (low[j], -low[j])
        room = np.where(self.period > 0, _ROOM * self.period, np.inf)
        return np.array([np.where(self.top > 0, -_AFRESH * self.top, low - room), high + room])

    def lost(self, before: Array, now: Array) -> Array:
        """Return what each total has lost by a restart between two readings above its centre."""
        return _drop(before, now, self.top)

    def scaled(self, level: Array, spread: Array) -> "Wrapping":
        return Wrapping(
            self.period / spread, (self.centre - level) / spread, self.group, self.top / spread
        )


def _lost(total: Array, top: float) -> Array:
    """Return what a total drops at each restart, and 0 at other samples."""
    known, lost = np.flatnonzero(np.isfinite(total)), np.zeros(len(total))
    lost[known[1:]] = _drop(total[known[:-1]], total[known[1:]], top)
    return lost


def _drop(before: Array, now: Array, top: Array | float) -> Array:
    return before * (now < np.minimum(_AFRESH * top, before / 2))


def _unwrapped(column: Array, period: float) -> Array:
    """Unwrap a column, and bridge its gaps."""
    known = np.flatnonzero(np.isfinite(column))
    if not len(known):
        return np.zeros(len(column))
    return np.interp(np.arange(len(column)), known, np.unwrap(column[known], period=period))
