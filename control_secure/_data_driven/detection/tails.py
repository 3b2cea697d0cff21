"""Heavy tails: how far a healthy innovation may lie out, by Student's law fitted to clean ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, stdtrit

from ..._filtering.whiteness import CLIP, NOISELESS
from ..._numerics.arrays import Array, rms

#: The degrees of freedom that are tried.
_FREEDOMS = np.array([2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 10.0, 20.0])[:, None]
#: An innovation is a sum of noises, whose body is lighter than its far tail. So no more than these
#: are believed, and of the fitted ones only this share.
_MOST_FREEDOM, _FAR_SHARE = 6.0, 0.8
#: The chance of finding a tail in Gaussian noise.
_CHANCE = 1e-3
#: A reading that was filled in leaves less than this.
_FILLED = 1e-3
#: Sizes come in bursts if, so many samples apart, they are correlated by more than this.
_APART, _CORRELATED = 5, 0.15


class Tail(NamedTuple):
    """Student's law with so many degrees of `freedom`, and this `scale`."""

    freedom: float
    scale: float

    def reach(self, chance: float) -> float:
        """Return the size that an innovation passes with some `chance`."""
        return float(-self.scale * stdtrit(self.freedom, chance / 2))


def tail_of(innovations: Array, is_evident: bool) -> Tail | None:
    """Return the heaviest of the sensors' likeliest laws, for clean `innovations` (T, p).

    Unless a tail `is_evident`, one of them has to beat the normal law by a likelihood ratio test.
    """
    noisy = np.abs(innovations[:, rms(innovations) > NOISELESS]).T
    fits = [_fitted(sizes[sizes > _FILLED]) for sizes in noisy]
    if not (fits and (is_evident or max(fits)[0] > np.log(len(fits) / _CHANCE))):
        return None
    return max((law for _, law in fits), key=lambda law: law.reach(1e-6))


def come_in_bursts(innovations: Array) -> bool:
    """Tell whether most sensors' large `innovations` (T, p) follow one another, as in gusts.

    That is a changing variance, and no tail of independent noise.
    """
    sizes = np.abs(innovations[np.any(np.abs(innovations) > _FILLED, axis=1)]).clip(0, CLIP)
    sizes -= sizes.mean(axis=0)
    together = np.mean(sizes[_APART:] * sizes[:-_APART], axis=0) / (sizes.var(axis=0) + _FILLED)
    return bool(np.median(together) > _CORRELATED)


def _fitted(sizes: Array) -> tuple[float, Tail]:
    """Return the log likelihood ratio of the best law against the normal one, and that law."""
    scales = np.quantile(sizes, 0.9) / stdtrit(_FREEDOMS, 0.95)
    costs = np.log(scales * _FREEDOMS**0.5) + betaln(_FREEDOMS / 2, 0.5)
    costs = np.mean(costs + (_FREEDOMS + 1) / 2 * np.log1p((sizes / scales) ** 2 / _FREEDOMS), 1)
    normal = np.log(2 * np.pi * np.e * np.mean(sizes**2)) / 2
    best = costs[_FREEDOMS[:, 0] <= _MOST_FREEDOM].argmin()
    law = Tail(float(_FAR_SHARE * _FREEDOMS[best, 0]), float(scales[best, 0]))
    return float(len(sizes) * (normal - costs.min())), law
