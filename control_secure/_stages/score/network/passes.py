"""The network's passes over a record.

A liar upsets the estimates of the other channels too. So the likeliest liars of one pass are kept
out of every estimate in the next, which shows whether the rest then fit. The network is told its
earlier odds and what the masking has changed, and may take those odds back. It is fitted on its
own passes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...._numerics.arrays import Array, Mask
from ...residuals.views import Residuals
from ..table import CERTAIN
from .features import Features, Masking, Scaled, Shown
from .layers import Network

#: The most passes. They end sooner if fewer than this share of the masked readings would change.
_PASSES, _SETTLED = 3, 0.2
#: A reading is masked from even odds. Each pass also tries one more of a row's likeliest liars:
#: from these log odds, or from the lower ones if those last for either of these rows.
_TRIED, _TRIED_IF_LASTING, _LASTING = -1.4, -2.6, (65, 1025)
#: An edge is not known exactly, so the mask reaches so many rows further.
_MARGIN = 3


class Pass(NamedTuple):
    """The `residuals`, what the network was `shown` of them, and its log odds."""

    residuals: Residuals
    shown: Shown
    false: Array
    upset: Array


def passes(
    network: Network, features: Features, record: Scaled, certain: Mask | bool = False
) -> Iterator[Pass]:
    """Yield the passes over a record, whose `certain` readings are false. The last one counts."""
    plain, masking = features.views(record.u, record.y), None
    for tried in range(1, _PASSES + 1):
        residuals = features.views(record.u, record.y, masking.masked) if masking else plain
        false, upset = network(shown := features(record, residuals, masking))
        false = np.where(certain, np.float32(CERTAIN), false)
        yield Pass(residuals, shown, false, upset)
        if tried == _PASSES:
            return
        before = masking.masked if masking else False
        masked = _suspects(false, plain.present & ~record.trusted[:, None], tried)
        if np.sum(masked ^ before) <= _SETTLED * np.sum(masked | before):
            return
        masking = Masking(masked, false, plain)


def _suspects(odds: Array, possible: Mask, tried: int) -> Mask:
    """Return the readings to mask: the likely false ones, and so many more `tried` in each row.

    A stretch is ranked by its mean odds, lest the choice flicker between two suspects.
    """
    lasting = np.maximum(*(uniform_filter1d(odds.clip(-8, 0), rows) for rows in _LASTING))
    doubted = possible & ((odds > _TRIED) | (lasting > _TRIED_IF_LASTING))
    stretch = np.cumsum(np.diff(doubted, prepend=False))[doubted.ravel()]
    rank = np.full(odds.shape, -np.inf)
    rank[doubted] = (np.bincount(stretch, odds[doubted]) / np.bincount(stretch).clip(1))[stretch]
    least = np.sort(rank, axis=0)[-min(tried, max(len(odds) // 2, 1))]
    return np.asarray(maximum_filter1d(doubted & ((odds > 0) | (rank >= least)), 2 * _MARGIN + 1))
