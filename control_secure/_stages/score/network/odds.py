"""The network's odds for a whole record, with what is certain or was stated entered into it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...._numerics.arrays import Array, Mask, overlapping_blocks
from ...._progress import progress
from ...residuals.views import OWN
from ..table import DOUBT
from .features import Features, Scaled
from .layers import shipped
from .passes import passes

#: The readings that are judged at once.
_BLOCK_CELLS = 2**18
#: Faults are rarer in a log than among the examples, by these log odds.
_RARER = 1.0
#: An error is within a tolerance if, over so many rows, it passes that by no more than its noise.
_TOLERATED_ROWS, _NOISE = 9, 3.0


class Scored(NamedTuple):
    """The log odds that each reading is `false` (c, T), and that the plant is `upset` (T,).

    Each reading has a `deviation` from two estimates, (2, c, T).
    """

    false: Array
    upset: Array
    deviation: Array


def scored(features: Features, record: Scaled, certain: Mask) -> Scored:
    """Return the last pass over a record, whose `certain` readings (c, T) are false."""
    false, upset = np.empty(certain.shape, np.float32), np.empty(len(record.y), np.float32)
    deviation = np.empty((OWN, *certain.shape), np.float32)
    for around, inner in progress(
        overlapping_blocks(len(upset), _BLOCK_CELLS // len(false)), "scoring"
    ):
        for last in passes(shipped(), features, record[around], certain[:, around]):
            present = last.residuals.present
            for whole, part in (
                (false, np.where(present | certain[:, around], last.false - _RARER, np.nan)),
                (upset, np.where(present.any(axis=0), last.upset, np.nan)),
                (deviation, last.residuals.deviation[:OWN]),
            ):
                whole[..., around][..., inner] = part[..., inner]
    return Scored(false, upset, deviation)


def tolerate(found: Scored, features: Features, tolerance: Array, level: float) -> None:
    """Put the odds of the errors within a `tolerance` (c,) well below any doubt."""
    for j in np.flatnonzero(tolerance):
        excess = np.abs(found.deviation[:, j]) - _NOISE * features.spread[:OWN, j]
        within = maximum_filter1d(excess, _TOLERATED_ROWS).min(axis=0) <= tolerance[j]
        np.minimum(odds := found.false[j], level - 3 * DOUBT, out=odds, where=within)
