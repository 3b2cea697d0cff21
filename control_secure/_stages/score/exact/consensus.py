"""What any Kalman-filter detector can do from its model: guess the liars, and prove them."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...._filtering.gaps import predict, predict_states
from ...._filtering.kalman import Filter, Model, start_spread
from ...._numerics.arrays import (
    SAME_EIGENVALUE,
    Array,
    Indices,
    Subset,
    complete_rows,
    indices,
    longest_stretch,
    overlapping_blocks,
    rms,
)
from .search import Detector
from .spans import Alarms, misfitting, spans_of

#: Readings this many deviations from an estimate are beyond any noise.
_GROSS = 7.0
#: Below this many sensors, dropping the worst one at a time is guess enough.
_FEW = 6
#: Guesses and proofs look at this many samples around the strongest evidence.
_PROOF_ROWS = 2048
#: The search may spend about so many floating-point operations, in no fewer and no more fits.
_OPERATIONS, _FITS = 2e10, (60, 3000)
#: A guess is done when no sensor's residual lies between these multiples of its noise.
_HONEST, _STRAY = 2.0, 4.0
#: Rounds of reweighting: the convex ones, and all.
_CONVEX_ROUNDS, _ROUNDS = 3, 24
#: Fewer gross residuals than this could be outliers.
_ENOUGH = 3


class KalmanDetector(Detector):
    """A bank of Kalman filters of `model` on the scaled record `u` (T, m), `y` (T, p)."""

    def __init__(self, model: Model, u: Array, y: Array) -> None:
        self.model, self.u, self.y = model, u, y
        #: Where the evidence against the largest subset so far peaks.
        self.peak = 0
        size = model.order + y.shape[1] + 10
        self.budget = int(np.clip(_OPERATIONS / (size**2 * (20 * size + 3 * len(y))), *_FITS))
        self.budget += 2 * y.shape[1]
        self._spans: dict[Subset, list[slice]] = {}
        self._latest: tuple[Subset, Array] | None = None
        self._filters = lru_cache(4)(lambda kept: Filter(model, indices(kept)))

    def filter(self, kept: Subset) -> Filter:
        """Return the filter of some sensors."""
        return self._filters(kept)

    def signals(self, kept: Subset) -> tuple[Array, Array]:
        """Return the model's inputs and all readings, as the filter of `kept` takes them."""
        return self.u, self.y

    def nonlinear_part(self, kept: Subset) -> Array:
        """Return what `signals` took off the readings, to make them a linear plant's."""
        return np.zeros((1, self.y.shape[1]))

    @abstractmethod
    def ratios(self, kept: Subset) -> Array:
        """Return the evidence against each sensor of `kept`, over its threshold."""

    @abstractmethod
    def alarms(self, kept: Subset, rows: slice) -> Iterable[Alarms]:
        """Return the statistics of `kept` on a block of the record."""

    def misfit(self, kept: Subset) -> float:
        return float(self.ratios(kept).max())

    def ranking(self, kept: Subset) -> list[int]:
        return indices(kept)[np.argsort(-self.ratios(kept), kind="stable")].tolist()

    def spans(self, kept: Subset) -> list[slice]:
        """Return the spans in which `kept` misfits."""
        if kept not in self._spans:
            marked = np.zeros(len(self.y), dtype=bool)
            for around, inner in overlapping_blocks(len(marked)) if self.misfit(kept) > 1 else ():
                marked[around][inner] = misfitting(self.alarms(kept, around), len(marked[around]))[
                    inner
                ]
            self._spans[kept] = spans_of(marked)
        return self._spans[kept]

    def innovations(self, kept: Subset) -> Array:
        """Return the innovations of the filter of `kept`, (T, kept)."""
        if self._latest is None or self._latest[0] != kept:
            (u, y), errors = self.signals(kept), np.empty((len(self.y), len(kept)))
            for around, inner in overlapping_blocks(len(y)):
                errors[around][inner] = predict(
                    self.filter(kept), u[around], y[around][:, indices(kept)]
                )[1][inner]
            self._latest = kept, errors
        return self._latest[1]

    def spread(self, kept: Subset) -> float:
        """Return by what factor a typical sensor's errors may exceed the model's."""
        return float(np.median(self.error_scale(kept)[indices(kept)]))

    def error_scale(self, kept: Subset) -> Array:
        """Return, for each sensor, by what factor its errors may exceed the model's."""
        return np.ones(self.y.shape[1])

    def guess(self, sensors: Subset, trusted: Subset) -> Subset:
        """Find the consensus by iteratively reweighted least squares.

        Each round adds a variance s[j] to sensor j, from its RMS innovation r[j]. The
        first rounds take s ~ r, which minimises ``sum r[j]``: the convex decoder of Fawzi,
        Tabuada and Diggavi (2014), which a colluding minority cannot trap. The later
        rounds take s = r^2, which minimises ``sum log r[j]`` and converges much faster.
        """
        if len(sensors) < _FEW:
            return frozenset()
        chosen = indices(sensors)
        model = self.model.subset(chosen)
        u, y = self._near_peak(sensors)
        y = y[:, chosen]
        noise = (
            np.sqrt(np.diag(self.filter(sensors).covariance)) * self.error_scale(sensors)[chosen]
        )
        doubted = ~np.isin(chosen, indices(trusted))
        size = np.maximum(rms(y), 1.0)
        extra = np.where(size > 10 * np.median(size), size**2, 0.0)
        for turn in range(_ROUNDS):
            kalman = Filter(model.noisier(np.where(doubted, extra, 0.0)))
            residual = rms(np.where(np.isnan(y), np.nan, predict(kalman, u, y)[1]))
            strays = doubted & (residual > _HONEST * noise)
            if strays.sum() <= len(chosen) / 2 and not np.any(strays & (residual < _STRAY * noise)):
                break
            previous = extra
            extra = np.maximum(residual**2 - noise**2, 0.0)
            if turn < _CONVEX_ROUNDS:
                extra = np.sqrt(extra * np.median(extra))
            elif np.all(np.abs(extra - previous) <= 0.05 * (extra + noise**2)):
                break
        return frozenset(chosen[strays].tolist()) if not strays.all() else frozenset()

    def contradicted(self, kept: Subset, suspects: Subset, lost: int) -> Subset:
        """Return the suspects that what is left of `kept` would still contradict.

        Suspect j is if ``|y[j] - C[j] x - D[j] u| > _GROSS sqrt(R[j, j] + g C[j] P C[j]')``,
        where x and P come from `kept`, and g is `_variance_growth`.
        """
        if not suspects or lost >= len(kept):
            return frozenset()
        kalman, chosen = self.filter(kept), indices(suspects)
        u, y = self._near_peak(kept)
        run = longest_stretch(complete_rows(u))
        u, y, own = u[run], y[run], y[run][:, indices(kept)]
        output = self.model.C[chosen]
        states = predict_states(kalman, u, own)
        residual = y[:, chosen] - states @ output.T - u @ self.model.D[chosen].T
        basis, variance = kalman.start_uncertainty(min(len(y), kalman.memory), start_spread(own))
        # The error of the fitted start, sampled at doubling times, as it only fades.
        spread, power = basis * np.sqrt(variance), kalman.transition
        start, done = np.zeros(residual.shape), 0
        while done < len(y):
            start[done : 2 * done + 1] = 2 * np.sum((output @ spread) ** 2, axis=1)
            spread, power, done = power @ spread, power @ power, 2 * done + 1
        state = np.sum(output @ kalman.error * output, axis=1) + start
        present = np.mean(~np.isnan(own), axis=0).min() ** 2 + 1e-9
        state *= self._variance_growth(kept, chosen, lost)[None] / present
        deviation = np.sqrt(np.diag(self.model.R)[chosen] + state)
        gross = np.abs(residual) > _GROSS * self.error_scale(kept)[chosen] * deviation
        enough = gross.sum(axis=0) >= min(_ENOUGH, len(y))
        return frozenset(chosen[enough].tolist())

    def _near_peak(self, kept: Subset) -> tuple[Array, Array]:
        start = max(min(self.peak - _PROOF_ROWS // 2, len(self.y) - _PROOF_ROWS), 0)
        u, y = self.signals(kept)
        return u[start : start + _PROOF_ROWS], y[start : start + _PROOF_ROWS]

    def _variance_growth(self, kept: Subset, suspects: Indices, lost: int) -> Array:
        """Return how much losing sensors can widen the variance of each suspect's estimate.

        For each mode the worst loss is of those that see it best. What counts
        is how much more of some mode a suspect sees than all that are left.
        """
        before, after = np.full((2, len(suspects)), 1e-30)
        for view in self._views:
            own, width = view[:, indices(kept)], view.shape[2]
            # Each loss spoils at most one group of sensors, so the weakest groups remain.
            groups = len(kept) // width
            grouped = own[:, : groups * width].reshape(len(own), groups, width, width)
            least = np.abs(grouped) if width == 1 else np.linalg.svd(grouped, compute_uv=False)
            parts = np.sort(least.min(axis=tuple(range(2, least.ndim))) ** 2, axis=1)
            seen = np.sum(np.abs(view[:, suspects]) ** 2, axis=2)
            total = np.sum(np.abs(view) ** 2, axis=(1, 2))[:, None] + 1e-30
            left = parts[:, : max(groups - lost, 0)].sum(axis=1, keepdims=True)
            before = np.maximum(before, np.max(seen / total, axis=0))
            after = np.maximum(after, np.max(seen / (left + 1e-30 * total), axis=0))
        return np.asarray(after / before)

    @cached_property
    def _views(self) -> list[Array]:
        """What each sensor sees of each eigenspace: arrays (space, sensor, direction)."""
        if not self.model.order:
            return []
        values, vectors = np.linalg.eig(self.model.A)
        output = self.model.C / np.sqrt(np.diag(self.model.R))[:, None]
        _, cluster = connected_components(np.abs(values - values[:, None]) < SAME_EIGENVALUE)
        sizes = np.bincount(cluster)
        views = []
        for size in np.unique(sizes):
            spaces = [vectors[:, cluster == which] for which in np.flatnonzero(sizes == size)]
            bases = np.linalg.qr(np.array(spaces))[0]
            views.append(np.tensordot(output, bases, (1, 1)).transpose(1, 0, 2))
        return views
