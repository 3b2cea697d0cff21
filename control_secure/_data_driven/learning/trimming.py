"""A robust start: the parts of a "clean" record that disagree with most of it.

A first fit to all of a record would learn its faults. So an autoregression is fitted by least
trimmed squares over blocks: from several starts, it is refitted in turn to the half of the
blocks that it predicts best, and the fit with the least ``log det`` of its errors is kept.
"""

import numpy as np

from ..._numerics.arrays import NOISE_FLOOR, Array, Indices, Mask, bridged
from .windows import Windows

#: The most blocks, and the fewest rows in each.
_BLOCKS, _BLOCK_ROWS = 60, 25
#: The most columns of a window, and its longest lag.
_COLUMNS, _LAG = 130, 4
#: The most windows that are used.
_MOST_ROWS = 24_000
#: The fit starts from so many parts of the record, and is refitted so many times.
_STARTS, _REFITS = 4, 2
#: A block is suspect if a sensor's log error power is so many robust deviations above the usual.
_OUTLYING = 5.0
#: A value this many times the central range of its sensor away from that range is wild.
_WILD = 5.0
#: A value that is visited more often than this, and is within so many ranges, is no error code.
_VISITS, _FAR = 10, 20.0
#: Every real record has restless spells. One is worth a second fit if its error power is the first
#: of these times the usual in two blocks running, or the second in one.
_LASTING, _GROSS = 4.0, 30.0


def _outside(y: Array, ranges: float) -> tuple[Mask, Array]:
    """Return the readings so many central ranges from their sensor's, and where that begins."""
    sample = bridged(np.where(np.isfinite(y), y, np.nan)[:: len(y) // 4000 + 1])
    low, high = np.quantile(sample, [0.2, 0.8], axis=0)
    reach = np.where(high > low, ranges * (high - low), np.inf)
    return np.isfinite(y) & ((y < low - reach) | (y > high + reach)), low


def error_codes(y: Array) -> Mask:
    """Return the readings that are one and the same value, far outside their sensor's range."""
    codes, low = _outside(y, _WILD)
    for j in np.flatnonzero(codes.any(axis=0)):
        column = y[:, j]
        values, counts = np.unique(column[codes[:, j]], return_counts=True)
        # A signal passes through values on its way to an extreme, but a code stands alone.
        others = column[np.isfinite(column) & ~np.isin(column, values[counts > 1])]
        if len(np.unique(others)) < len(others) / 20:
            codes[:, j] = False
            continue
        span = np.ptp(others[~np.isin(others, values)])
        apart = (values < others.min() - span / 2) | (values > others.max() + span / 2)
        # Zero, or a near value that keeps coming back, is where the sensor rests.
        starts = column[1:][(column[1:] != column[:-1]) & codes[1:, j]]
        visits = np.bincount(np.searchsorted(values, starts), minlength=len(values))
        rests = (values == 0) | ((visits > _VISITS) & (np.abs(values - low[j]) < _FAR * span))
        codes[:, j] = np.isin(column, values[apart & (counts > 1) & ~rests])
    return np.asarray(codes)


def suspect_rows(u: Array, y: Array) -> Mask:
    """Return the rows of a scaled record that lie in or beside a block that misfits."""
    suspect, stride = np.zeros(len(y), dtype=bool), u.shape[1] - 1 + y.shape[1]
    lag = min(_COLUMNS // stride - 1, _LAG)
    windows = Windows(u, y, max(lag, 1), len(y) // _MOST_ROWS + 1)
    count = min(len(windows.ends) // _BLOCK_ROWS, _BLOCKS)
    if lag < 1 or count < 3 * _STARTS or len(windows.ends) < 8 * windows.columns:
        return suspect
    blocks, first = (
        np.array_split(np.vstack(list(windows.blocks())), count),
        windows.regressors(lag),
    )
    grams = np.array([block.T @ block / len(block) for block in blocks])
    floor = (10 * NOISE_FLOOR) ** 2 * np.eye(windows.columns)

    def fitted(chosen: Indices) -> tuple[float, Array]:
        """Return the log volume of the errors, and each sensor's power in each block."""
        gram = grams[chosen].mean(axis=0) + floor
        weight = np.linalg.inv(gram)[:, first:]
        powers = np.sum(grams @ weight * weight, axis=1) / np.diag(weight[first:])
        return float(-np.linalg.slogdet(weight[first:])[1]), powers

    fits = []
    for start in range(_STARTS):
        fit = fitted(np.arange(count // 3) + start * (count - count // 3) // (_STARTS - 1))
        for _ in range(_REFITS):
            fit = fitted(np.argsort(fit[1].max(axis=1))[: count // 2 + 1])
        fits.append(fit)
    logs = np.log(np.maximum(min(fits, key=lambda fit: fit[0])[1], 0.0) + 0.05)
    for _ in range(2):
        # The lower half alone gives the spread, which is at least a chi-square's.
        usual = np.median(logs, axis=0)
        spread = np.maximum((usual - np.quantile(logs, 0.16, axis=0)), np.sqrt(2 / len(blocks[0])))
        high = (logs > usual + _OUTLYING * spread) & (logs > usual + np.log(_LASTING))
        lasting = high[1:] & high[:-1]
        if not (lasting.any() or np.any(high & (logs > usual + np.log(_GROSS)))):
            return suspect
        bad = np.any(logs > usual + _OUTLYING * spread, axis=1)
        if bad.mean() > 0.5:
            break
        logs = np.log(np.maximum(fitted(np.flatnonzero(~bad))[1], 0.0) + 0.05)
    for ends, is_bad in zip(np.array_split(windows.ends, count), bad, strict=True):
        suspect[max(ends[0] - _BLOCK_ROWS, 0) : ends[-1] + _BLOCK_ROWS] |= is_bad
    return suspect
