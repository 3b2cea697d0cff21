"""Dead times and unit roots: taken out of a record for learning, and put back into its model.

A fit cannot reach back over a long dead time, and it misses a pole at exactly 1, which
spoils its predictions once the level has moved on. So it is given z in place of y::

    z[k, j] = y[k + d[j], j] - V[j] w[k],      w[k+1] = w[k] + z[k, base] / tau

Each trend in w follows one `base` sensor, and the loadings V share it with the sensors that
are cointegrated with it. Both maps are linear, so the model of y follows exactly.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from ..._filtering.kalman import Model
from ..._numerics.arrays import NOISE_FLOOR, Array, Indices, bridged, complete_rows, rms, stretches
from .staleness import with_memory

#: A signal wanders if the means of so many blocks hold more than this share of its variance.
#: A random walk's hold 5/6 on average; a stationary signal's hold little.
_BLOCKS, _WANDERS = 6, 0.5
#: What a regression leaves of a signal is mostly fast noise, so a smaller share counts. A
#: residual has this much if its correlation lasts for a twelfth of a block.
_RESIDUAL_WANDERS = 0.15
#: A wander below this share of a sensor's deviation is left to the drift allowance.
_SLIGHT = 0.1
#: tau is the record's length over this, so that z settles many times within it.
_SETTLINGS = 50
#: A fit reaches over a dead time of so many samples by itself, and is left half as many.
_REACH = 16
#: The longest dead time sought, and the most states that all together may take.
_LONGEST, _MOST_STATES = 250, 300
#: The chance of finding a link between two independent channels.
_LINK_CHANCE = 1e-4


def slow_share(x: Array) -> Array:
    """Return the share of each column's variance that lies in the means of long blocks."""
    x = x - x.mean(axis=0)
    means = np.array([block.mean(axis=0) for block in np.array_split(x, _BLOCKS)])
    return np.asarray(np.mean(means**2, axis=0) / (np.mean(x**2, axis=0) + NOISE_FLOOR**2))


def trend_loadings(u: Array, y: Array) -> tuple[Indices, Array]:
    """Return the base sensor of each trend, and the loadings V (p, trends).

    A sensor starts a trend if it wanders even after a regression on the inputs, the steady
    sensors and the earlier bases: a residual-based test of cointegration.
    """
    y, sensors = bridged(y), y.shape[1]
    slow, bases, loadings = slow_share(y), list[int](), np.zeros((sensors, sensors))
    suspects = np.flatnonzero(slow > _SLIGHT)
    driven = np.c_[np.ones(len(y)), with_memory(bridged(u[:, 1:]))] if len(suspects) else u
    for j in suspects[np.argsort(-slow[suspects])].tolist():
        steady = [i for i in np.flatnonzero(slow < _WANDERS) if i != j and i not in bases]
        regressors = np.c_[y[:, bases], y[:, steady], driven]
        if len(y) < _BLOCKS * regressors.shape[1]:
            break
        gram = regressors.T @ regressors + 1e-6 * len(y) * np.eye(regressors.shape[1])
        weights = np.linalg.solve(gram, regressors.T @ y[:, j])
        residual = y[:, j] - regressors @ weights
        share = slow_share(residual)
        if share > _RESIDUAL_WANDERS and share * residual.var() > _SLIGHT**2 * y[:, j].var():
            loadings[j, len(bases)] = 1.0
            bases.append(j)
        elif slow[j] > _WANDERS:
            loadings[j, : len(bases)] = weights[: len(bases)] * (
                np.abs(weights[: len(bases)]) > _SLIGHT
            )
    return np.array(bases, dtype=np.intp), loadings[:, : len(bases)]


def dead_times(u: Array, y: Array) -> Indices:
    """Return how many samples each sensor can be moved earlier.

    Its dead time is the first lag at which its prewhitened correlation with an input is
    significant or, if no input reaches it, the lag at which it best follows another sensor.
    """
    samples, inputs = len(y), u.shape[1] - 1
    longest, delays = min(samples // 10, _LONGEST), np.zeros(y.shape[1], dtype=np.intp)
    if longest <= _REACH:
        return delays
    white = bridged(np.c_[u[:, 1:], y])
    white = white - white.mean(axis=0)
    pole = np.sum(white[1:] * white[:-1], axis=0) / (np.sum(white**2, axis=0) + 1e-300)
    white = white[1:] - pole * white[:-1]
    # Two large jumps correlate at whatever lag parts them, so jumps are cut down.
    white = np.clip(white / (rms(white) + NOISE_FLOOR), -3.0, 3.0)
    limit = -ndtri(_LINK_CHANCE / (2 * longest * white.shape[1])) * np.sqrt(samples)
    soon = np.max(
        [
            np.abs(white[k:, inputs:].T @ white[: len(white) - k, :inputs]).max(axis=1, initial=0)
            for k in range(_REACH)
        ],
        axis=0,
    )
    late = np.flatnonzero(soon < limit)
    size = 1 << (samples + longest).bit_length()
    spectra = np.fft.rfft(white, size, axis=0) if len(late) else white
    for j in late:
        for partners in (np.arange(inputs), np.delete(np.arange(inputs, white.shape[1]), j)[:40]):
            product = spectra[:, [inputs + j]] * spectra[:, partners].conj()
            link = np.abs(np.fft.irfft(product, axis=0)[:longest]).max(axis=1, initial=0.0)
            if link.max() > limit:
                first = int(np.argmax(link > max(limit, link.max() / 2)))
                delays[j] = (first - _REACH // 2) * (first >= _REACH)
                break
    return delays * (np.cumsum(delays) <= _MOST_STATES)


@dataclass(frozen=True)
class Prefilter:
    """The map from a record `y` (T, p) to `z`, which has mean 0 and deviation 1."""

    delays: Indices
    bases: Indices
    loadings: Array
    rate: float
    offset: Array
    level: Array
    spread: Array
    z: Array

    @classmethod
    def none(cls, y: Array) -> "Prefilter":
        """Return the map that changes nothing."""
        zeros = np.zeros(y.shape[1])
        delays = zeros.astype(np.intp)
        return cls(delays, delays[:0], np.zeros((len(zeros), 0)), 0.0, zeros, zeros, zeros + 1, y)

    @classmethod
    def of(cls, u: Array, y: Array, delays: Indices) -> "Prefilter":
        """Find the trends of a clean record whose sensors have these dead times."""
        runs = stretches(complete_rows(u))
        early = _shifted(y, -delays)
        for run in runs[1:] if delays.any() else ():
            for j in np.flatnonzero(delays):
                early[max(run.start - delays[j], 0) : run.start, j] = np.nan
        bases, loadings = trend_loadings(u, early)
        rate, trends = 1 / np.clip(len(y) / _SETTLINGS, 10, 200), np.zeros((len(y), len(bases)))
        level, spread = np.zeros(y.shape[1]), np.ones(y.shape[1])
        if not len(bases):
            return replace(cls.none(early), delays=delays)
        for run in runs:
            own = bridged(early[run][:, bases])
            trends[run] = lfilter([0, rate], [1, rate - 1], own - own[0], axis=0) + own[0]
        offset, moved = trends @ loadings.T, loadings.any(axis=1)
        level[moved] = np.nanmean((early - offset)[:, moved], axis=0)
        spread[moved] = rms(early - offset - level)[moved] + NOISE_FLOOR
        z = (early - offset - level) / spread
        return cls(delays, bases, loadings, rate, offset, level, spread, z)

    def readings(self, z: Array) -> Array:
        """Return the readings that a mended copy of `self.z` stands for."""
        return _shifted(z * self.spread + self.level + self.offset, self.delays)

    def restored(self, model: Model) -> Model:
        """Return the model of y, given that of z."""
        if not (len(self.bases) or self.delays.any()):
            return model
        (order, inputs), sensors = model.B.shape, len(self.spread)
        total = order + len(self.bases) + int(self.delays.sum())
        # Each signal is written as a row over [states, inputs, process noise, sensor noise].
        states, u, w, v = np.split(
            np.eye(total + inputs + order + sensors), np.cumsum([total, inputs, order])
        )
        x, trends, lines = np.split(states, [order, order + len(self.bases)])
        z = self.spread[:, None] * (model.C @ x + model.D @ u + v) + self.level[:, None] * u[0]
        y, following = z + self.loadings @ trends, [model.A @ x + model.B @ u + w]
        following.append(trends + self.rate * z[self.bases])
        for j, line in enumerate(np.split(lines, np.cumsum(self.delays)[:-1])):
            if len(line):
                following.append(np.vstack([y[j], line[:-1]]))
                y[j] = line[-1]
        (a, b, process), (c, d, sensor) = (
            np.hsplit(rows, [total, total + inputs]) for rows in (np.vstack(following), y)
        )
        noise = np.block([[model.Q, model.S], [model.S.T, model.R]])
        q, r = process @ noise @ process.T, sensor @ noise @ sensor.T
        floor = NOISE_FLOOR**2 + 1e-4 * np.diag(model.R) * self.spread**2 * (self.delays > 0)
        q += np.diag(1e-6 * np.diag(q) + 1e-6 * NOISE_FLOOR**2)
        return Model(a, b, c, d, q, r + np.diag(floor), process @ noise @ sensor.T)


def _shifted(y: Array, delays: Indices) -> Array:
    """Return each column so many samples later, with NaN where that is unknown."""
    y = y.copy() if delays.any() else y
    for j in np.flatnonzero(delays):
        y[:, j] = np.roll(y[:, j], delays[j])
        y[slice(delays[j]) if delays[j] > 0 else slice(delays[j], None), j] = np.nan
    return y
