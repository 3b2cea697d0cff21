"""Filters whose innovations are charted, and summed over spans of many lengths."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array, Indices, Mask
from .charts import BATCH, CHARTS, SHIFTS, Charts
from .judge import Sample
from .predictor import Predictor, Track, Update
from .state import WINDOW, Memory

#: So many of the latest innovations are each a block of their own.
SINGLE = 12
#: The ages at which blocks of innovations end: in samples, and then in whole windows.
_LAGS = np.r_[1 : SINGLE + 1, 14, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, WINDOW]
_WINDOWS = np.array([1, 2, 3, 4, 6, 8, 12, 16])


@dataclass
class Watched(Track):
    """A track that may be `running`, with its `charts` (CHARTS, p).

    Its whitened innovations and its scores lie in the ring `seen` (WINDOW, 2 p), and the former's
    sums over whole windows in the ring `totals`.
    """

    running: bool
    charts: Array
    seen: Array
    totals: Array

    @classmethod
    def new(cls, predictor: Predictor, running: bool) -> "Watched":
        """Return a track with a row of `unknown` for each input, and then for each state."""
        (sensors, order), inputs = predictor.model.C.shape, len(predictor.first_effects)
        track = np.zeros(order), predictor.start(), np.zeros(sensors, bool)
        shapes = (CHARTS, sensors), (WINDOW, 2 * sensors), (_WINDOWS[-1], sensors)
        unknown = np.zeros((inputs + order, sensors + order))
        return cls(*track, unknown, running, *map(np.zeros, shapes))

    def forget(self) -> None:
        """Let what the filter has seen be no evidence any more."""
        self.charts[:], self.seen[:], self.totals[:] = 0.0, 0.0, 0.0

    def sums(self, memory: Memory, finely: int = 0) -> tuple[Indices, Array]:
        """Return some lags, and the sums of so many of the latest innovations.

        The sample that is being screened counts. If `finely`, they are 1, 2, ... up to that.
        """
        count, white = (
            min(memory.seen + 1 - memory.ready, finely or WINDOW),
            self.seen[:, : len(self.out)],
        )
        sums = np.cumsum(white[(memory.seen - np.arange(count)) % WINDOW], axis=0)
        lags = np.arange(1, count + 1) if finely else np.append(_LAGS[count > _LAGS], count)
        whole, part = divmod(memory.seen, WINDOW)
        windows = _WINDOWS[(whole - _WINDOWS) * WINDOW >= memory.ready]
        if finely or not len(windows):
            return lags, sums[lags - 1]
        earlier = self.totals[(whole - np.arange(windows[-1])) % len(self.totals)].cumsum(axis=0)
        far = np.append(lags, part + 1 + WINDOW * windows)
        return far, np.vstack([sums[lags - 1], sums[part] + earlier[windows - 1]])


class Look(NamedTuple):
    """One sample through one filter: its `update`, prediction `errors` and `alarms` (CHARTS, p)."""

    update: Update
    errors: Array
    alarms: Mask


class Scoring(NamedTuple):
    """The map from prediction errors to `scores`, and the charts' increments ``slope s - drift``.

    A sum of scores has the deviation `colour` for each root of a sample.
    """

    scores: Array
    slope: Array
    drift: Array
    colour: Array


class Lookout:
    """Takes samples into `Watched` tracks. An error within the `tolerance` (p,) raises no alarm."""

    def __init__(self, predictor: Predictor, charts: Charts, tolerance: Array) -> None:
        self._predictor, self.charts, self._tolerance = predictor, charts, tolerance
        self._known: dict[Update, Scoring] = {}

    def scoring(self, update: Update) -> Scoring:
        if update not in self._known:
            sensors = len(update.used)
            scores = (update.errors / update.deviation[:, None])[-sensors:]
            colour, allowance = np.ones(sensors), np.zeros(sensors)
            if self._tolerance.any() or not update.used.all():
                # Outside the filter, a sensor's errors are correlated in time.
                lasting = scores @ update.lasting
                noise = np.vstack([self._predictor.noise, update.law.unknown])
                colour = np.where(
                    update.used, 1.0, np.linalg.norm(lasting @ noise.T, axis=1).clip(1)
                )
                allowance = (
                    np.maximum(np.abs(scores), np.abs(lasting[:, :sensors])) @ self._tolerance
                )
            self._known = dict(list(self._known.items())[-3:])
            self._known[update] = Scoring(
                scores, *self.charts.increments(colour, allowance), colour
            )
        return self._known[update]

    def look(self, memory: Memory, track: Watched, sample: Sample) -> Look:
        """Take a sample into a filter's charts and rings, but not yet into its state."""
        heard = sample.present & ~sample.absurd
        update = self._predictor.update(track, heard & ~track.out, sample.lacking)
        errors = (sample.readings - self._predictor.model.C.dot(track.state)) * heard
        scoring, slope, drift, colour = self.scoring(update)
        if len(update.law.unknown):
            # A fault of the plant can carry the state far, and the model's error grows with that.
            drift = drift + np.abs(slope) * self.charts.model_error(track.state)
        scores, shifts = scoring.dot(errors) * heard, track.charts[:SHIFTS]
        if memory.seen >= memory.ready:
            np.maximum(shifts + (slope * scores - drift) * heard, 0.0, out=shifts)
        alarms = track.charts >= 1
        calm = ~alarms.any(axis=0)
        track.charts *= calm
        white = update.whitener.dot(errors)
        track.seen[memory.seen % WINDOW] = np.append(white, scores * calm / colour)
        return Look(update, errors, alarms)

    def take_batch(self, memory: Memory, track: Watched) -> bool:
        """After each BATCH, update the slower charts and the sums; tell if all is calm."""
        sensors, charts = len(track.out), track.charts[SHIFTS:]
        if not memory.seen % WINDOW:
            track.totals[memory.seen // WINDOW % len(track.totals)] = track.seen.sum(0)[:sensors]
        if memory.seen - BATCH < memory.ready:
            return True
        rows = slice(first := (memory.seen - BATCH) % WINDOW, first + BATCH)
        y = memory.rows[rows, :sensors]
        charts += self.charts.of_batch(track.seen[rows, sensors:], y[1:] == y[:-1])
        return bool(np.maximum(charts, 0.0, out=charts).max() < 1)
