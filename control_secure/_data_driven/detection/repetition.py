"""Readings that repeat exactly, which a noisy sensor's do not.

A sensor that is quantised, saturated or switched off does repeat itself. The
clean record, rounded like the live one, shows how much of that is normal.
"""

import numpy as np
from numpy.typing import NDArray

from ..._numerics.arrays import Array, Indices, Mask, longest_stretch
from ..._stages.description.diagnosis import LONGEST_DELAY
from ..._stages.events import Finding

#: No match has to be longer than this to count; a sensor that would need it is skipped.
_LONGEST_PHRASE = 64
#: A freeze has to last this many times the longest rest in the clean record.
_LONGER = 3
#: The chance that an equal reading is followed by another, if the clean record has none.
_UNSEEN_REPEAT = 0.02
#: A step that changes by less than this share goes straight on, as an interpolated one does.
_STRAIGHT = 0.02
#: The most freezes and replays sought on one sensor.
_MOST_COPIES = 50


def find_repetitions(
    y: Array, clean: Array, steps: Array, noisy: Mask, false_alarm: float
) -> list[tuple[int, Finding]]:
    """Return the freezes and replays among the `noisy` sensors, rounded to `steps`."""
    found = []
    moving = np.flatnonzero(np.fmax.reduce(clean) > np.fmin.reduce(clean))
    chance, first = false_alarm / y.size, len(clean) + 1
    for sensor in np.flatnonzero(noisy).tolist():
        both = np.concatenate([clean[:, sensor], [np.nan], y[:, sensor]])
        if steps[sensor]:
            both = np.round((both - both[np.nanargmin(np.abs(both))]) / steps[sensor])
        others = moving[moving != sensor]
        for _ in range(_MOST_COPIES if np.any(np.diff(np.sort(both)) == 0) else 0):
            finding = _freeze(both[first:], both[: first - 1], y[:, others], chance)
            if not (finding := finding or _replay(y, clean, both, others, chance / len(both))):
                break
            found.append((sensor, finding))
            both[first + finding.start : first + finding.stop] = np.nan
    return found


def _freeze(values: Array, clean: Array, others: Array, chance: float) -> Finding | None:
    same = values[1:] == values[:-1]
    if same.sum() < 3:
        return None
    run, usual = longest_stretch(same), clean[1:] == clean[:-1]
    longest = longest_stretch(usual)
    repeats = (
        (np.sum(usual[1:] & usual[:-1]) + 1) / (np.sum(usual) + 2)
        if usual.any()
        else _UNSEEN_REPEAT
    )
    if run.stop - run.start < max(
        _LONGER * (longest.stop - longest.start), np.log(chance) / np.log(repeats)
    ):
        return None
    if np.sum(usual & (clean[1:] == values[run.start])) > max(2, usual.sum() / 4):
        return None  # a value at which the sensor saturates or rests
    held = others[run.start : run.stop + 1]
    # Where most sensors stand still, it is the plant or the logger that does.
    if 2 * np.sum(np.all(held == held[0], axis=0)) > others.shape[1]:
        return None
    return Finding("freeze", run.start + int(run.start > 0), run.stop + 1, 0.0)


def _phrases(values: Array, length: int) -> tuple[NDArray[np.uint64], Indices]:
    """Return a hash of each stretch of `length` varied values, and where each starts."""
    bits = np.ascontiguousarray(values + 0.0).view(np.uint64)
    bits = bits ^ (bits >> np.uint64(29))
    count = max(len(values) - length + 1, 0)
    hashes = np.zeros(count, dtype=np.uint64)
    for offset in range(length):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + bits[offset : offset + count]
    steps = np.diff(values, prepend=np.nan)
    corners = np.abs(np.diff(steps, append=np.nan)) > _STRAIGHT * np.abs(steps)
    changes, turns = (np.append(0, np.cumsum(x[1:])) for x in (np.abs(steps) > 0, corners))
    varied = 4 * (changes[length - 1 :] - changes[:count]) >= 3 * (length - 1)
    starts = np.flatnonzero(varied & (2 * (turns[length - 1 :] - turns[:count]) >= length))
    return hashes[starts], starts


def _phrase_length(clean: Array, chance: float) -> int:
    """Return how many values in a row match by no more than `chance`, or 0 if too many."""
    bends = np.diff(clean, 2)
    counts = np.unique(bends[~np.isnan(bends)], return_counts=True)[1]
    collision = (counts @ (counts - 1) + 2) / max(counts.sum() ** 2, 4)
    length = 2 + int(np.ceil(np.log(chance) / np.log(min(collision, 0.99))))
    while length <= _LONGEST_PHRASE:
        if np.diff(np.sort(_phrases(clean, max(length // 2, 2))[0])).all():
            return length
        length *= 2
    return 0


def _replay(y: Array, clean: Array, both: Array, others: Indices, chance: float) -> Finding | None:
    """Find a stretch of one sensor's clean and live values, `both`, that comes again."""
    first = len(both) - len(y)
    length = _phrase_length(both[:first], chance)
    if not 0 < length <= len(y):
        return None
    hashes, starts = _phrases(both, length)
    order = np.argsort(hashes, kind="stable")
    pairs = np.flatnonzero(hashes[order][1:] == hashes[order][:-1])
    later, earlier = starts[order[pairs + 1]], starts[order[pairs]]
    lags = (later - earlier)[later >= first]
    if not len(lags):
        return None
    lag = int(np.argmax(np.bincount(lags)))
    matches = np.append(np.zeros(lag, dtype=bool), both[lag:] == both[:-lag])[first:]
    run = longest_stretch(matches)
    source = run.start + first - lag
    then = clean[source:] if source < first else y[source - first :]
    size = min(length, len(then))
    # Where most sensors repeat, the record itself is a copy or the plant is periodic.
    alike = np.all(np.abs(then[:size] - y[run.start : run.start + size])[:, others] < 1e-12, axis=0)
    if run.stop - run.start < length or 2 * alike.sum() > len(others) or not len(others):
        return None
    if source < first:
        return Finding("replay", run.start, run.stop, 0.0)
    # After `lag` samples a delay shows readings that were never reported; a loop goes on copying.
    looped = run.stop - run.start > lag + 1
    stop = len(y) if run.stop - run.start >= lag and not looped else run.stop
    kind = "replay" if looped or lag > LONGEST_DELAY else "delay"
    return Finding(kind, run.start, stop, 0.0, lag)


def own_freezes(y: Array, steps: Array, false_alarm: float) -> dict[int, Finding]:
    """Return the sensors that freeze, judged by how the rest of their own record repeats."""
    found = {}
    for sensor, column in enumerate(y.T):
        known = np.flatnonzero(~np.isnan(column))
        values = column[known]
        run = longest_stretch(values[1:] == values[:-1])
        if run.stop - run.start == len(values) - 1 > 0:
            found[sensor] = Finding("freeze", 0, len(y), np.nan)
        elif run.start > 0 or run.stop > len(values) // 2:
            rest = np.delete(values, np.s_[run.start + 1 : run.stop + 1])
            fine = np.median(np.abs(np.diff(rest))) > 2 * steps[sensor]
            if fine and _freeze(values, rest, y[:, :0], false_alarm / y.size):
                start = int(known[run.start])
                # A first value that continues the signal is the last honest reading.
                jump = abs(values[run.start] - values[run.start - 1]) if run.start else np.inf
                honest = jump < 4 * np.abs(np.diff(values[: run.start]))[-16:].max(initial=0.0)
                honest = honest and values[run.start] != float(f"{values[run.start]:.4g}")
                found[sensor] = Finding("freeze", start + honest, int(known[run.stop]) + 1, np.nan)
    return found
