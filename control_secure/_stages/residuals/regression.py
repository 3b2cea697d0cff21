"""Each channel regressed on the others, one octave of frequencies at a time.

The channels z (c, T) are split into bands that sum to z, by the a trous wavelet transform. In
band b, channel j is estimated from the others at 2r + 1 times, 2^b samples apart::

    z_b[j, k] ~ sum over i != j, |h| <= r of  w[j, i, h] z_b[i, k + h 2^b]

so a slow relation that does not last cannot spoil a fast one. With P the inverse of the ridged
Gram matrix and J the taps of channel j, every regression is ``w[j] = -P[:, J] P[J, J]^-1``. Each
channel's r and ridge in each band are those with the least error on contiguous held-out folds.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from ..._numerics.arrays import Array, Indices

_OCTAVES, _FOLDS = 5, 4
#: An estimate lacks some of its samples this near the end of a record.
END = 64
#: No tap is further off than this, since the slowest band itself reaches as far again.
_FARTHEST = END // 2
#: Shares of each regressor's power; the last gives no regression at all.
_RIDGES = (1e-6, 1e-3, 2e-2, 0.3, 1e3)
#: The most channels that are regressed on each other, and the regressors that wider taps may fill.
_GROUP, _REGRESSORS = 64, 72


@dataclass(frozen=True)
class Regression:
    """For each group of channels and each band, the weights (channels, taps, channels)."""

    groups: list[Indices]
    weights: list[list[Array]]

    @classmethod
    def fitted(cls, z: Array) -> tuple["Regression", Array]:
        """Fit to a gapless clean record; also return its estimates, taken out of fold."""
        groups, weights, estimate = groups_of(z), [], np.zeros(z.shape)
        for group in groups:
            reach = int(np.clip(_REGRESSORS // (2 * len(group)), 1, 6))
            fits = []
            for band, part in enumerate(_bands(z[group])):
                own = min(reach, _FARTHEST >> band)
                copies = np.array([_moved(part, h << band) for h in range(-own, own + 1)])
                # A slow band says nothing new at every sample.
                fits.append(fit_taps(copies, 1 << max(band - 1, 0)))
            weights.append([own for own, _ in fits])
            estimate[group] = sum(held for _, held in fits)
        return cls(groups, weights), estimate

    def __call__(self, z: Array) -> Array:
        """Return the estimate of each channel of a gapless record."""
        estimate = np.zeros(z.shape)
        for group, weights in zip(self.groups, self.weights, strict=True):
            estimate[group] = sum(
                taps @ _moved(part, h << band)
                for band, (part, own) in enumerate(zip(_bands(z[group]), weights, strict=True))
                for h, taps in enumerate(own.swapaxes(0, 1), -(own.shape[1] // 2))
            )
        return estimate

    def end_errors(self, z: Array) -> Array:
        """Return what cutting pieces out of a record adds to their estimates, (8, c, 2 END)."""
        z = np.pad(z, ((0, 0), (0, max(4 * END - z.shape[1], 0))), "symmetric")
        starts = np.linspace(0, z.shape[1] - 4 * END, 8).astype(int)
        pieces = [z[:, start : start + 4 * END] for start in starts]
        return np.array([self(each[:, END:-END]) - self(each)[:, END:-END] for each in pieces])


def groups_of(z: Array) -> list[Indices]:
    """Cut the channels into groups whose members go together."""
    if len(z) <= _GROUP:
        return [np.arange(len(z))]
    part = z[:, :: z.shape[1] // 2000 + 1]
    part = part / (np.linalg.norm(part, axis=1, keepdims=True) + 1e-30)
    distance = np.maximum(1 - np.abs(part @ part.T), 0.0)[np.triu_indices(len(z), 1)]
    return np.array_split(leaves_list(linkage(distance, "average")), -(-len(z) // _GROUP))


def _moved(z: Array, ahead: int) -> Array:
    """Return z[:, k + ahead], with the first and the last sample held beyond the ends."""
    if not ahead:
        return z
    moved, kept = np.empty(z.shape), max(z.shape[1] - abs(ahead), 0)
    if ahead > 0:
        moved[:, :kept], moved[:, kept:] = z[:, ahead:], z[:, -1:]
    else:
        moved[:, z.shape[1] - kept :], moved[:, :-ahead] = z[:, :kept], z[:, :1]
    return moved


def _bands(z: Array) -> Iterator[Array]:
    for band in range(_OCTAVES):
        slower = (2 * z + _moved(z, 1 << band) + _moved(z, -1 << band)) / 4
        yield z - slower
        z = slower
    yield z


def fit_taps(copies: Array, stride: int = 1) -> tuple[Array, Array]:
    """Regress each channel of the middle one of some `copies` (taps, c, T) on the other channels.

    Return the weights (c, taps, c), and the estimates out of fold. One row in `stride` is fitted.
    """
    (count, channels, samples), taps = copies.shape, np.concatenate(copies)
    widest = count // 2
    folds = [slice(k * samples // _FOLDS, (k + 1) * samples // _FOLDS) for k in range(_FOLDS)]
    parts = [np.ascontiguousarray(taps[:, fold][:, ::stride]) for fold in folds]
    held = np.array([part @ part.T for part in parts])
    grams = held.sum(axis=0) - np.concatenate([held, 0 * held[:1]])
    least, best = np.full(channels, np.inf), np.zeros((_FOLDS + 1, channels, len(taps)))
    for reach in sorted({0, 1, widest}):
        used = slice((widest - reach) * channels, (widest + reach + 1) * channels)
        for ridge in _RIDGES[: len(_RIDGES) - bool(reach)]:
            errors = _error_filters(grams[:, used, used], channels, ridge)
            # The mean of the folds' deviations, so that one wild fold does not decide alone.
            loss = np.sqrt(np.abs(np.sum(errors[:-1] @ held[:, used, used] * errors[:-1], axis=2)))
            wins = loss.sum(axis=0) < 0.995 * least
            least[wins], best[:, wins] = loss.sum(axis=0)[wins], 0.0
            best[:, wins, used] = -errors[:, wins]
    weights = best.reshape(_FOLDS + 1, channels, -1, channels)
    weights[:, np.arange(channels), :, np.arange(channels)] = 0.0
    flat = weights.reshape(best.shape)
    return weights[-1], np.hstack([own @ taps[:, f] for own, f in zip(flat, folds, strict=False)])


def _error_filters(grams: Array, channels: int, ridge: float) -> Array:
    """Return the rows (folds, c, taps c) that give each channel less its estimate."""
    power = np.diagonal(grams, axis1=1, axis2=2)
    size = np.sqrt(power + 1e-12 * power.max() + 1e-30)[:, :, None]
    count = grams.shape[1] // channels
    inverse = np.linalg.inv(grams / size / size.mT + ridge * np.eye(grams.shape[1]))
    rows = (inverse / size / size.mT).reshape(len(grams), count, channels, -1).transpose(0, 2, 1, 3)
    own = np.einsum("fjabj->fjab", rows.reshape(*rows.shape[:3], count, channels))
    return np.asarray(np.einsum("fja,fjan->fjn", np.linalg.inv(own)[:, :, count // 2], rows))
