"""The spans over which one channel may have been false.

They are proposed generously, since a span that is not proposed cannot be named: between jumps,
up to and from a jump, where a smooth hump fits, and where some other law is likelier.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..._numerics.arrays import Array, Indices, Mask, stretches
from ..residuals.series import Series, running
from ..residuals.views import MODEL, OWN, REGRESSION

#: A record gets one jump, and one stretch or hump of each sort, for so many samples.
_PER_JUMP, _PER_STRETCH = 200, 700
#: A jump is paired with so many of the next: among all, among the strong, and among the strongest.
_PAIRED = 4
#: An edge moves to a jump that is this near.
_SNAP = 8


def best_stretches(gain: Array, most: int, least: float) -> list[tuple[int, int]]:
    """Return up to `most` disjoint spans over which `gain` sums to more than `least`."""
    total = running(gain)

    def best(first: int, last: int) -> tuple[float, int, int, int, int]:
        part = total[first : last + 1]
        rise = part - np.minimum.accumulate(part)
        stop = int(rise.argmax())
        return rise[stop], first, first + int(part[: stop + 1].argmin()), first + stop, last

    found, pending = list[tuple[int, int]](), [best(0, len(gain))]
    while (top := max(pending))[0] > least:
        pending.remove(top)
        _, first, start, stop, last = top
        found.append((start, stop))
        if len(found) >= most:
            break
        pending += [best(first, start), best(stop, last)]
    return found


def best_apart(odds: Array, start: Indices, stop: Indices, least: float = -np.inf) -> list[int]:
    """Return the best span above `least`, then the best that does not touch it, and so on."""
    left, taken = np.flatnonzero(odds > least), []
    while len(left):
        taken.append(best := int(left[odds[left].argmax()]))
        left = left[(start[left] > stop[best] + 2) | (stop[left] < start[best] - 2)]
    return taken


def _peaks(score: Array, width: int) -> Indices:
    """Return the places of the local maxima, the highest first."""
    at = np.flatnonzero((score >= maximum_filter1d(score, width)) & (score > 2))
    return at[np.argsort(-score[at], kind="stable")]


def _humps(own: Series, lengths: Indices, most: int) -> list[tuple[int, int]]:
    """Return, for each view and each of the `lengths`, the `most` spans where a hump fits best."""
    lengths = lengths[lengths <= own.samples]
    if not len(lengths):
        return []
    starts = [np.arange(0, own.samples - length + 1, max(length // 8, 1)) for length in lengths]
    counts, start = list(map(len, starts)), np.concatenate(starts)
    scores = np.abs(own.shapes(start, start + np.repeat(lengths, counts))[2])
    parts = zip(lengths, starts, np.hsplit(scores, np.cumsum(counts)[:-1]), strict=True)
    return [
        (k, k + length)
        for length, first, views in parts
        for score in views[views.max(axis=1) > 2]
        for k in first[_peaks(score, 9)[:most]]
    ]


def _gains(own: Series, spread: Array) -> list[Array]:
    """Return each sample's evidence of more noise, less noise, a lost link, and another level."""
    count = max(own.present.sum(), 1)
    loud = own.loudness - own.loudness.sum(axis=1, keepdims=True) / count
    gains = [loud[view] - 0.4 for view in (REGRESSION, MODEL)]
    gains += [np.minimum(own.loudness.max(axis=0), 3.0) - 0.9]
    gains += [loud[view] - loud[OWN] - 0.3 for view in (REGRESSION, MODEL)]
    moves = np.abs(own.reading - uniform_filter1d(own.reading, 15))
    gains += [
        -loud[OWN] - 0.4,
        np.clip(np.log(np.median(moves) / 3 / (moves + 1e-9) + 1e-9), -2, 1),
    ]
    for view in (REGRESSION, MODEL):
        level = uniform_filter1d(own.deviation[view], 7)
        gains.append(np.minimum(np.abs(level) / spread[view], 5.0) / 2 - 1)
        level = level - np.median(level[::4])
        level /= np.median(np.abs(level[::4])) + 1e-9
        gains += [np.clip(sign * level, -2.0, 6.0) / 3 - 0.7 for sign in (1, -1)]
    return [gain * own.present - 0.01 for gain in gains]


def proposed(own: Series, spread: Array, copied: Mask) -> tuple[Indices, Indices]:
    """Return the starts and the stops, given the clean `spread` of each view's deviation."""
    samples, most = own.samples, 2 + own.samples // _PER_STRETCH
    strength = np.sqrt(own.jump * own.local_jump).max(axis=0)
    ranked = _peaks(strength, 5)[: 6 + samples // _PER_JUMP]
    jumps = np.sort(ranked)
    spans = [(0, samples)]
    for gain in _gains(own, spread):
        spans += best_stretches(gain, most, 4.0)
    lengths = np.unique(
        np.geomspace(16, max(samples, 16), max(2 * samples.bit_length() - 7, 1)).astype(int)
    )
    edges = np.array(spans + _humps(own, lengths[::2], most // 3 + 1))
    if len(jumps):
        nearest = np.arange(samples + 1)
        for k in jumps[np.argsort(strength[jumps], kind="stable")].tolist():
            nearest[max(k - _SNAP, 1) : min(k + _SNAP + 1, samples)] = k
        edges = np.vstack([nearest[edges], edges[edges[:, 1] - edges[:, 0] <= _SNAP]])
    ends = np.r_[0, jumps, samples]
    strong = np.r_[0, np.sort(ranked[: len(jumps) // 3]), samples]
    parts = [edges.T, (jumps, jumps + 1), (strong, 0 * strong + samples), (0 * strong, strong)]
    parts += [([run.start], [run.stop]) for run in stretches(copied)]
    for at in (ends, strong, np.sort(ranked[: _PAIRED + 1])):
        parts += [(at[:-k], at[k:]) for k in range(1, _PAIRED + 1)]
    # A drift shows as it ends, and a fault that fades as it starts.
    anchors = strong[1:, None]
    parts += [(anchors - lengths, anchors + 0 * lengths)]
    parts += [(anchors + 0 * lengths[::3], anchors + lengths[::3])]
    start, stop = (np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
    # Too few samples are left after a span that nearly ends the record to show that it is over.
    stop[(stop > samples - _SNAP) & (stop < samples) & (stop - start > 2 * _SNAP)] = samples
    valid = (start >= 0) & (start < stop) & (stop <= samples)
    return np.divmod(np.unique(start[valid] * (samples + 1) + stop[valid]), samples + 1)
