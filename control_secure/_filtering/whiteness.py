"""Whether innovations look like white Gaussian noise.

Each column is a sensor, in deviations. Rows of zeros are gaps. Most columns
have to show a fault, so that one odd or lying sensor does not decide.
"""

import numpy as np

from .._numerics.arrays import Array, rms

#: Innovations are clipped at this many deviations.
CLIP = 4.5
#: Samples in a block whose own mean is removed, so that a bias is not taken for colour.
_BLOCK = 24
#: A ratio of mean size to RMS this far below the normal law's marks heavy tails. Student's
#: law with 8 degrees of freedom lies there. One sample gives the ratio this standard error.
_TAIL_SHORTFALL, _TAIL_ERROR = 0.03, 0.25
#: A lag-one correlation below this changes the variance of a sum by under a tenth.
_WHITE = 0.05
#: A sensor whose innovations are under this many deviations has no noise to examine.
NOISELESS = 0.3


def heavy_tailed(innovations: Array) -> bool:
    """Tell whether the mean size is too low, beside the RMS, for a normal law.

    That shows even in a short record which happens to hold no large value. Such
    a record gets the benefit of one standard error.
    """
    bulk = np.abs(_bulk(innovations))
    if not bulk.size:
        return False
    lack = np.sqrt(2 / np.pi) - np.median(bulk.mean(axis=0) / rms(bulk))
    return bool(lack + _TAIL_ERROR / np.sqrt(bulk.size) > _TAIL_SHORTFALL)


def coloured(innovations: Array) -> bool:
    """Tell whether neighbouring samples go together."""
    bulk = _bulk(innovations)
    count = len(bulk) // _BLOCK
    if not count * bulk.size:
        return False
    blocks = bulk[: count * _BLOCK].reshape(count, _BLOCK, -1)
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    link = np.sum(blocks[:, 1:] * blocks[:, :-1], axis=1) / (np.sum(blocks**2, axis=1) + 1e-30)
    return bool(np.median(link) + 1 / _BLOCK > max(_WHITE, 2 / np.sqrt(blocks.size)))


def _bulk(innovations: Array) -> Array:
    """Return the clipped innovations, without gaps and without sensors that have no noise."""
    bulk = np.clip(innovations[innovations.any(axis=1)], -CLIP, CLIP)
    return np.asarray(bulk[:, rms(bulk) > NOISELESS])
