"""The evidence on every candidate of a record, against the clean record and against its rivals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._filtering.kalman import Filter
from ..._numerics.arrays import Array, Indices, Mask
from ..candidates.stretches import proposed
from ..residuals.series import Series, between, running
from ..residuals.views import MODEL, OWN, VIEWS, Extension, Residuals, Views
from .misfit import clean_peaks, excursions, overfit
from .observers import Observers
from .own import CONTEXT, LACKING, Evidence, Sums, log_of

#: What is usual is measured on windows of these lengths, and on at most so many of each.
LENGTHS, _WINDOWS = 4 ** np.arange(7), 96
#: A channel is held against so many others, those that are liveliest when it is.
_RIVALS = 40
#: A bias is named from about so many times the greatest shift that the clean record showed,
#: and from this share of a deviation, below which the trees were shown few faults.
_NAMED, _LEAST_NAMED = 6.0, 0.1
#: A resonant structure's model can truly be so many times better than the regression. One that is
#: better still predicts a sensor from that sensor's own past, which says nothing of who lies.
_OBSERVERS_BETTER = 20.0


@dataclass(frozen=True)
class Usual:
    """One channel over a record: the `low`, `middle` and `high` of `Sums.sizes`, (sizes, view,
    length), and the `jumps` (3, view): its median, a rare one, and the largest."""

    low: Array
    middle: Array
    high: Array
    jumps: Array

    @classmethod
    def of(cls, sums: Sums) -> "Usual":
        samples = sums.series.samples
        lengths = np.minimum(LENGTHS, max(samples // 3, 1))[:, None]
        start = (np.linspace(0, 1, _WINDOWS) * (samples - lengths)).astype(np.intp)
        sizes = np.array(list(sums.sizes(start.ravel(), (start + lengths).ravel()).values()))
        ranked = np.sort(sizes.reshape(*sizes.shape[:2], *start.shape))
        last = np.maximum(np.sum(~np.isnan(ranked), axis=3, keepdims=True) - 1, 0)
        low, middle, high = (np.take_along_axis(ranked, k * last // 2, 3)[..., 0] for k in range(3))
        jumps = np.sort(sums.series.jump)[:, [samples // 2, samples - 1 - samples // 200, -1]]
        return cls(low, middle, high, log_of(jumps.T, 0.3))


def _at_length(table: Array, length: Indices) -> Array:
    """Interpolate the last axis of `table`, which goes with LENGTHS."""
    place = np.minimum(np.log(length) / np.log(4), len(LENGTHS) - 1)
    return np.asarray(table @ np.maximum(1 - np.abs(place - np.arange(len(LENGTHS))[:, None]), 0))


class Reference:
    """The `views` and the `observers` of a plant, and what they show of its clean record `u`, `y`.

    The model's errors on new data are `optimism` (p,) times those on that record.
    """

    def __init__(
        self, kalman: Filter, extended: Extension, u: Array, y: Array, optimism: Array
    ) -> None:
        self.views = views = Views(kalman, extended, u, y)
        clean = views.take_clean()
        self.samples = len(y)
        sums = (Sums(Series(clean, j)) for j in range(len(clean.reading)))
        self.usual = [Usual.of(each) for each in sums]
        self.spread = np.sqrt(np.mean(clean.deviation**2, axis=2)) + 1e-6
        self.range = np.array([clean.reading.min(axis=1), clean.reading.max(axis=1)])
        self.repeats = np.mean(np.diff(clean.reading) == 0, axis=1)
        optimism = np.r_[[np.median(optimism)] * views.inputs, optimism]
        optimism = np.maximum(optimism, overfit(self.spread))
        self.peaks = clean_peaks(clean, optimism)
        #: A rare excursion of each view and channel, and the largest: (2, 3, c, 1).
        self.excursions = np.quantile(excursions(clean), [0.995, 1], axis=2, keepdims=True) + 1e-4
        self.excursions[:, MODEL] *= optimism[:, None]
        allowance = overfit(self.spread, _OBSERVERS_BETTER)[views.inputs :]
        self.observers = Observers(kalman.model, extended, u, y, allowance)
        #: The median of the filter's misfit, and a value that it rarely passes.
        self.totals = np.quantile(clean.explained.total, [0.5, 0.995]) + 1e-3
        self.fineness = np.mean(np.abs(clean.innovation) * clean.present, axis=2) + 1e-6

    def least_bias(self, length: int) -> Array:
        """Estimate the smallest lasting bias (c,) that would be named over so many samples."""
        shifts = _at_length(np.array([usual.high[0] for usual in self.usual]), np.array([length]))
        return np.maximum(_NAMED * np.exp(np.nan_to_num(shifts[..., 0]).min(axis=1)), _LEAST_NAMED)


@dataclass(frozen=True)
class Candidates:
    """Spans of one `channel`, and their evidence: a row of `values` for each of the `names`."""

    channel: int
    start: Indices
    stop: Indices
    names: list[str]
    values: Array

    def overlap(self, start: int, stop: int) -> Indices:
        """Return the rows that each span shares with one other, or minus the gap between them."""
        return np.asarray(np.minimum(self.stop, stop) - np.maximum(self.start, start))


def candidates_of(
    reference: Reference, live: Residuals, suspects: list[int], copied: Mask
) -> Iterator[Candidates]:
    """Yield the candidates of each of the `suspects`. `copied` (c, T) marks exact copies."""
    series = [Series(live, j) for j in range(len(live.reading))]
    rivals = _Rivals(reference, live, series)
    for j in suspects:
        own, sums = series[j], Sums(series[j])
        start, stop = proposed(own, reference.spread[:, j], copied[j])
        held = between(sums.count, start, stop) > 0
        start, stop = start[held], stop[held]
        found = sums.contrasts(start, stop) | rivals.of(j, start, stop)
        found |= _against_the_usual(sums, reference.usual[j], start, stop)
        found |= _circumstances(reference, j, sums, copied[j], start, stop)
        yield Candidates(j, start, stop, *tabulated(found))


def tabulated(found: Evidence) -> tuple[list[str], Array]:
    """Return the names and the rows of some evidence, with a row for each view."""
    names = [
        f"{name}, {view}" if values.ndim == 2 else name
        for name, values in found.items()
        for view in VIEWS[: len(values) if values.ndim == 2 else 1]
    ]
    values = np.vstack(list(found.values()), dtype=np.float32)
    values[~np.isfinite(values)] = LACKING
    return names, values


def _against_the_usual(sums: Sums, clean: Usual, start: Indices, stop: Indices) -> Evidence:
    """Hold a span against those of its length, in the clean record and in this one."""
    own, live, found = sums.series, Usual.of(sums), sums.sizes(start, stop)
    low, middle, high, typical = _at_length(
        np.array([clean.low, clean.middle, clean.high, live.middle]), stop - start
    )
    for k, (name, values) in enumerate(list(found.items())):
        found[f"{name} over the clean most"] = values - high[k]
        found[f"{name} over this record's median"] = values - typical[k]
        if name in ("spread", "unscaled size"):
            found[f"{name} over the clean least"] = values - low[k]
        if name in ("level", "loudness"):
            found[f"median {name} over the clean"] = typical[k] - middle[k]
    edges = np.array([start, stop])
    inner = np.where((edges > 0) & (edges < own.samples), 0.0, np.nan)[:, None]
    jump, local = (
        log_of(x[:, edges], 0.3).swapaxes(0, 1) + inner for x in (own.jump, own.local_jump)
    )
    cubes = running(np.minimum(own.jump, 1e3) ** 4)
    within = between(
        cubes, np.minimum(start + 4, stop), np.maximum(stop - 3, np.minimum(start + 4, stop))
    )
    found["jumps within"] = log_of(within, 1.0) / 4 - np.fmin(*jump)
    for name, (into, out) in {
        "jump": jump,
        "local jump": local,
        "jump over the clean most": jump - clean.jumps[2, :, None],
        "jump over the clean rare": jump - clean.jumps[1, :, None],
        "jump over this record's rare": jump - live.jumps[1, :, None],
    }.items():
        found |= {f"{name} in": into, f"{name} out": out}
        found[f"lesser best {name}"] = np.fmin(into.max(axis=0), out.max(axis=0))
        found[f"greater best {name}"] = np.fmax(into.max(axis=0), out.max(axis=0))
    for name in ("shift", "level", "loudness", "hump", "ramp", "bias"):
        for against in ("the clean most", "this record's median"):
            found[f"best {name} over {against}"] = found[f"{name} over {against}"].max(axis=0)
            found[f"worst {name} over {against}"] = found[f"{name} over {against}"][:OWN].min(
                axis=0
            )
    return found


def _circumstances(
    reference: Reference, channel: int, sums: Sums, copied: Mask, start: Indices, stop: Indices
) -> Evidence:
    """Return what sort of span and channel it is, and what the readings alone give away."""
    own, ones = sums.series, np.ones(len(start))
    steps = np.diff(own.reading, prepend=np.nan)
    marks = running(np.array([steps == 0, copied, np.nan_to_num(steps) ** 2]) * own.present)
    low, high = sums.windows(start, stop)
    repeats, copies, _ = sums.means(marks, low[:3], high[:3])
    motion = sums.means(marks[2], np.minimum(start + 1, stop), stop)
    level, power = sums.means(sums.basic[:2, OWN], start, stop)
    return {
        "length": np.log(stop - start),
        "length over the clean record's": np.log((stop - start) / reference.samples),
        "rows before": np.log1p(np.minimum(start, 100)),
        "rows after": np.log1p(np.minimum(own.samples - stop, 100)),
        "present": between(sums.count, start, stop) / (stop - start),
        "repeats": repeats[0],
        "repeats over the sides": repeats[0] - np.fmax(*repeats[1:]),
        "repeats over the clean": repeats[0] - reference.repeats[channel],
        "copies": copies[0],
        "copy begins": 1.0
        * (copied[np.minimum(start + 1, stop - 1)] & ~copied[np.maximum(start - 2, 0)]),
        "copies beside": np.fmax(*copies[1:]),
        "roughness": log_of(motion, 1e-12) - log_of(power - level**2, 1e-12),
        "channels": ones * np.log(len(reference.usual)),
        "input": ones * (channel < reference.views.inputs),
        "clean spread": np.log(reference.spread[:OWN, channel, None]) * ones,
        "clean innovation": np.log(reference.fineness[:, channel, None]) * ones,
        "clean tail": np.diff(reference.usual[channel].jumps[::2], axis=0).T * ones,
    }


class _Rivals:
    """A liar stands alone: where other channels misfit as much, the plant or one of them did it."""

    def __init__(self, reference: Reference, live: Residuals, series: list[Series]) -> None:
        self._company, self._inputs = reference.views.company, reference.views.inputs
        low, high = reference.range[..., None]
        outside = np.abs(live.reading - np.clip(live.reading, low, high))
        loudness = np.array([own.loudness for own in series]).swapaxes(0, 1)
        level = np.clip(live.deviation, -1e4, 1e4)
        energy = np.minimum((live.innovation / reference.fineness[..., None]) ** 2, 1e8)
        both = np.concatenate([level, loudness, energy, [np.minimum(outside, 1e4)]]) * live.present
        # Time comes first, so that one row holds all the channels.
        self._sums = np.ascontiguousarray(
            running(np.concatenate([both, [live.present]])).transpose(2, 0, 1)
        )
        jumps = np.array([own.jump for own in series], dtype=np.float32)
        self._jumps = np.ascontiguousarray(maximum_filter1d(jumps, 5).transpose(2, 1, 0))
        self._shifts = np.array([usual.high[0] for usual in reference.usual]).swapaxes(0, 1)
        self._levels = np.array([usual.high[1] for usual in reference.usual]).swapaxes(0, 1)
        self._loud = np.array([usual.high[6] for usual in reference.usual]).swapaxes(0, 1)

    def of(self, channel: int, start: Indices, stop: Indices) -> Evidence:
        others = np.argsort(-self._company[channel], kind="stable")
        chosen = np.append(channel, others[others != channel][:_RIVALS])
        side = np.clip(stop - start, *CONTEXT)
        rows = np.clip([start - side, start, stop, stop + side], 0, len(self._sums) - 1)
        sums = self._sums[rows].take(chosen, axis=3)
        inside, beside = (
            (part[:, :-1] / np.maximum(part[:, -1:], 1.0)).astype(np.float32)
            for part in (sums[2] - sums[1], sums[3] - sums[2] + sums[1] - sums[0])
        )
        change, length = inside - beside, stop - start

        def usual(table: Array) -> Array:
            return _at_length(table[:, chosen], length).transpose(2, 0, 1)

        values = {
            "shift": log_of(change[:, :3]) - usual(self._shifts),
            "level": log_of(inside[:, :3]) - usual(self._levels),
            "loudness": inside[:, 3:6] - usual(self._loud),
            "loudness change": change[:, 3:6],
            "stillness": -change[:, 5:6],
            "jump in": log_of(self._jumps[start].take(chosen, axis=2), 0.3),
            "jump out": log_of(self._jumps[stop].take(chosen, axis=2), 0.3),
            # Under a Gaussian law, leaving out the liar explains more of it than any other does.
            "energy": log_of(inside[:, 6:9], 0.1) / 2,
            "added energy": log_of(np.maximum(change[:, 6:9], 0.0), 0.1) / 2,
            "excess": log_of(inside[:, 9:], 3e-3),
        }
        found = {
            "excess": values["excess"][:, 0, 0],
            "added energy": values["added energy"][..., 0].T,
        }
        inputs = values["excess"][:, 0, 1:][:, chosen[1:] < self._inputs]
        found["excess of inputs"] = inputs.max(axis=1, initial=LACKING)
        weights = self._company[channel, chosen[1:]].astype(np.float32)
        both = np.concatenate(list(values.values()), axis=1, dtype=np.float32)
        unknown = np.isnan(both[..., 1:])
        ranked = np.concatenate([np.full((*both.shape[:2], 2), -9, np.float32), both[..., 1:]], 2)
        ranked[..., 2:][unknown] = -9.0
        ranked[..., 2:].sort()
        compared = {
            "of the best rival": ranked[..., -1].T,
            "of the second rival": ranked[..., -2].T,
            "over the best rival": (both[..., 0] - ranked[..., -1]).T,
            "of the companions": (np.where(unknown, 0, both[..., 1:]) @ weights).T,
        }
        last = 0
        for name, own in values.items():
            first, last = last, last + own.shape[1]
            views = slice(first, last) if own.shape[1] > 1 else first
            found |= {f"{name} {how}": each[views] for how, each in compared.items()}
        return found
