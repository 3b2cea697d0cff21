"""Faults to write into a log, of many kinds, sizes and lengths. Their labels are exact."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


class Fault(NamedTuple):
    """A false stretch of one channel; the channels are the inputs and then the sensors."""

    channel: int
    start: int
    stop: int


def between(rng, low, high):
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def lagged(x, samples):
    """Return `x` through a first-order lag that starts settled."""
    return lfilter([1 / samples], [1, 1 / samples - 1], x - x[0], axis=0) + x[0]


def _offset(rng, count):
    """Return an added error of about unit size."""
    phase, white = np.linspace(0, 1, count), rng.standard_normal(count)
    slow = lagged(np.append(0, white), between(rng, 2, 100))[1:]
    shapes = [
        (9, lambda: 1 + 0 * phase),
        (4, lambda: 2 * phase ** rng.choice([1, 1, 1, 0.5, 2])),
        (1, lambda: np.minimum(phase / rng.uniform(0.05, 0.6), 1)),
        (1, lambda: 1 - np.exp(-phase * between(rng, 3, 30))),
        (1, lambda: 2 * np.exp(-phase * between(rng, 0.5, 2.5))),
        (3, lambda: 2 * np.sin(np.pi * phase) ** between(rng, 0.6, 1.6)),
        (1, lambda: np.minimum(np.minimum(phase, 1 - phase) / rng.uniform(0.05, 0.5), 1)),
        (1, lambda: np.sin(2 * np.pi * phase * between(rng, 1, max(count / 4, 1)))),
        (1, lambda: np.cumsum(white) * 2 / np.sqrt(count)),
        (3, lambda: white * between(rng, 0.15, 1)),
        (1, lambda: slow / (slow.std() + 1e-9) / 2),
        (0.5, lambda: np.ceil(phase * rng.integers(2, 6) + 1e-9) / 2),
        (0.7, lambda: 2 * white * (rng.random(count) < between(rng, 0.05, 0.4))),
        (0.7, lambda: 2 * np.abs(np.sin(np.cumsum(rng.uniform(0, 0.4, count))))),
        (0.5, lambda: 1.0 * (np.sin(np.arange(count) * between(rng, 0.2, 2)) >= 0)),
    ]
    return _pick(rng, shapes)


def _pick(rng, choices):
    weights = np.array([weight for weight, _ in choices])
    return choices[rng.choice(len(choices), p=weights / weights.sum())][1]()


def falsified(rng, signal, rows, clean, unit):
    """Return what a channel reads over `rows`; an added error is a few times `unit`, or less."""
    true, count = signal[rows], rows.stop - rows.start
    mean, sigma = np.nanmean(clean), np.nanstd(clean)
    size = rng.choice([-1, 1]) * unit * between(rng, 0.2, 6) * (1 + 20 * (rng.random() < 0.03))
    if count < 8:
        return true + 3 * size
    whole = np.where(np.isnan(signal), mean, signal)
    last, at = whole[max(rows.start - 1, 0)], np.arange(rows.start, rows.stop)
    dither = sigma * rng.standard_normal(count) * between(rng, 0.001, 0.06) * (rng.random() < 0.65)
    factor = between(rng, 1.3, 6) ** rng.choice([-1, 1])
    hold, step = int(between(rng, 4, 40)), sigma * between(rng, 0.4, 2)

    def moved(samples):
        return whole[np.clip(at - int(samples), 0, len(whole) - 1)]

    def replayed():
        return np.resize(np.roll(clean, -rng.integers(max(len(clean) - count, 1))), count) + dither

    return _pick(
        rng,
        [
            (26, lambda: true + size * _offset(rng, count)),
            (4, lambda: mean + (true - mean) * factor),
            (0.7, lambda: last + (true - last) * factor),
            (0.7, lambda: true * (1 + size / max(abs(mean), sigma))),
            (0.5, lambda: 2 * mean - true),
            (0.5, lambda: true + size * ((true - mean) / sigma) ** 2),
            (4, lambda: moved(between(rng, 2, 50))),
            (0.5, lambda: moved(-between(rng, 2, 50))),
            (0.8, lambda: lagged(whole[rows], between(rng, 4, 60))),
            (4, lambda: last + dither),
            (1.5, lambda: last + 0 * dither),
            (
                1.2,
                lambda: rng.choice([0, mean + size, np.nanmax(clean), np.nanmin(clean)]) + dither,
            ),
            (4, replayed),
            (1, lambda: moved(between(rng, 50, 1000)) + dither),
            (0.5, lambda: np.round(true / step) * step),
            (0.5, lambda: whole[at - (at - rows.start) % hold]),
            (0.6, lambda: np.clip(true, *np.quantile(whole[rows], np.sort(rng.random(2)) * 0.4))),
        ],
    )


def faded(rng, true, false):
    """Now and then, let a fault come and go as smoothly as a process fault does."""
    if len(true) < 30 or rng.random() < 0.7:
        return false
    pace, share = between(rng, 1.5, min(len(true) / 12, 60)), np.ones(len(true) + 1)
    share[0], share[len(share) - int(4 * pace) * (rng.random() < 0.7) :] = 0, 0
    return true + (false - true) * lagged(lagged(share, pace), between(rng, 1, pace))[1:]


def _spans(rng, samples, many):
    """Yield the spans of faults. With `many` channels, some overlap."""
    if rng.random() < 0.45:
        start = int(samples * rng.uniform(0.01, 0.7)) * (rng.random() > 0.2)
        yield (
            start,
            samples if rng.random() < 0.55 else rng.integers((start + samples) // 2, samples),
        )
        if not many or samples < 1000 or rng.random() < 0.4:
            return
    pause = between(rng, 100, 1000)
    start = int(rng.uniform(0.3, 1) * min(pause, samples * 0.7)) * (rng.random() > 0.05)
    while start < samples - 10:
        length = between(rng, 1, 20) if rng.random() < 0.1 else between(rng, 20, min(1000, samples))
        yield start, (stop := min(start + int(length), samples))
        overlaps = many and rng.random() < 0.2
        start = rng.integers(start, stop) if overlaps else stop + int(pause * rng.uniform(0.2, 1))


def with_faults(rng, z, clean, units, inputs):
    """Return a copy of the channels `z` (T, c) with faults in it, and those faults."""
    z, true, faults = z.copy(), z, []
    usable = np.flatnonzero(np.nanstd(clean, axis=0) > 0)
    chances = np.where(usable < inputs, 0.3, 1.0)
    for start, stop in _spans(rng, len(z), len(usable) > 4):
        # The sensors of one probe, or those that one attacker holds, fail together.
        count = 1 + (len(usable) > 4) * rng.choice(3, p=[0.84, 0.14, 0.02])
        for channel in rng.choice(usable, count, p=chances / chances.sum()):
            if any(
                f.channel == channel and f.stop + 10 > start and stop + 10 > f.start for f in faults
            ):
                continue
            rows = slice(start, stop)
            false = falsified(rng, true[:, channel], rows, clean[:, channel], units[channel])
            false = faded(rng, true[rows, channel], false)
            error = np.nan_to_num(false - true[rows, channel])
            if np.sqrt(np.mean(error**2)) > 0.03 * units[channel]:
                z[rows, channel] = np.where(np.isnan(true[rows, channel]), np.nan, false)
                faults.append(Fault(int(channel), start, stop))
    return z, faults


def _upset(rng, z, units, start, stop, slowest=40):
    """Move a few of the channels `z` by one cause that acts from `start` up to `stop`.

    It reaches each channel through a lag of its own.
    """
    cause, size, pace = np.zeros((len(z) + 1, 1)), between(rng, 1, 12), between(rng, 1.5, slowest)
    cause[1 + start : 1 + stop, 0] = _offset(rng, stop - start)
    cause = lagged(cause, pace)
    for k, channel in enumerate(
        rng.permutation(np.flatnonzero(units > 0))[: int(between(rng, 3, 12))]
    ):
        moved = lagged(cause, between(rng, 1, 2 * pace))[1:, 0]
        moved *= rng.choice([-1, 1]) * size / (np.sqrt(np.mean(moved[start:stop] ** 2)) + 1e-9)
        z[:, channel] += moved * units[channel] * between(rng, 0.3 if k else 1, 1)


def with_upsets(rng, z, units):
    """Return the channels with process faults that reach a few of them, and the upset rows."""
    z, upset = z.copy(), np.zeros(len(z))
    for _ in range(rng.integers(1, 2 + len(z) // 1500) * (np.sum(units > 0) > 3)):
        start = rng.integers(len(z) - 30)
        stop = len(z) if rng.random() < 0.4 else min(start + int(between(rng, 30, 2000)), len(z))
        _upset(rng, z, units, start, stop)
        upset[start:stop] = 1
    return z, upset


def with_consequences(rng, z, faults, units):
    """Return the channels as a controller that acts on the `faults` might leave them.

    Some time into a fault, the plant is upset.
    """
    z = z.copy()
    for channel, start, stop in faults:
        if stop - start >= 20 and np.sum(units > 0) > 3 and rng.random() < 0.6:
            first = rng.integers(start + 2, stop - 5)
            last = min(first + int(between(rng, 4, stop - start)), stop)
            others = units * (np.arange(len(units)) != channel)
            _upset(rng, z, others, first, last, np.clip((last - first) / 4, 1.5, 40))
    return z


def with_mishaps(rng, z):
    """Return the channels with what a logger does to all of them, which is no sensor's fault."""
    z, start = z.copy(), rng.integers(10, len(z) - 10)
    rows = slice(start, start + int(between(rng, 3, 200)))
    kind = rng.integers(4)
    if kind == 0:
        z[start:] = np.roll(z, rng.integers(len(z)), axis=0)[start:]
    elif kind == 1:
        z[rows] = z[start] if rng.random() < 0.5 else np.nan
    elif kind == 2:
        z[rows, rng.integers(z.shape[1])] = np.nan
    else:
        z[rng.random(z.shape) < between(rng, 0.001, 0.05)] = np.nan
    return z
