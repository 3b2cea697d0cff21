"""A nonlinear plant, tested by a bank of extended Kalman filters.

Each filter linearises the plant about its own estimate, sample by sample::

    e[k] = y[k] - h(x[k], u[k]),   V[k] = H P H' + R,   H = dh/dx
    x[k+1] = f(x[k] + P H' V^-1 e[k], u[k]),   P = F (P - P H' V^-1 H P) F' + Q

The statistics are those of a linear plant, on these innovations. What the framework needs in
closed form, such as the signature of a fault, comes from the mean of the linearisations.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import least_squares

from .._filtering.kalman import Model
from .._numerics.arrays import OVERLAP, Array, Indices, Subset, bridged, indices
from .._numerics.recursions import propagate
from .._records.record import Record
from .bank import ModelBank
from .detectors import GaussianDetector
from .dynamics import Dynamics, NotFiniteError

#: The initial state is fitted to at least so many samples.
_OPENING = 6
#: The fitted initial state is taken to be off by this many times what the fit says.
_START_ROOM = 10.0
#: Linearisation errors are taken to be this share of the state's change.
_LINEARISATION = 1e-4
#: The score of every sample after a filter has left the plant's domain.
_LOST = 1e3


@dataclass(frozen=True)
class Pass:
    """What one filter made of some rows: each is (T, ...), and scaled by the sensors' units."""

    states: Array
    expected: Array
    innovations: Array
    scores: Array
    jacobians: Array


class ExtendedFilter:
    """The filters of a plant on one record. With `joined`, input samples are joined by lines."""

    def __init__(self, dynamics: Dynamics, record: Record, guess: Array, joined: bool) -> None:
        self.dynamics, self.record, self.guess = dynamics, record, guess
        self.u = bridged(record.u)
        self.following = np.vstack([self.u[1:], self.u[-1:]]) if joined else self.u
        # A sensor's unit may add any constant, so its size is how far it moves.
        y = bridged(np.clip(record.y, -1e100, 1e100))
        level = np.median(y, axis=0)
        spread = np.quantile(np.abs(y - level), 0.9, axis=0)
        self.unit = np.where(
            spread > 0, spread + 1e-6 * np.abs(level), np.abs(level) + (level == 0)
        )
        self.y = np.clip(record.y / self.unit, -1e30, 1e30)

    def run(self, rows: slice, kept: Subset, q: Array, r: Array, s: Array) -> Pass:
        """Filter some rows with the `kept` sensors and these noise covariances."""
        span, chosen, order = range(*rows.indices(len(self.y))), indices(kept), len(self.guess)
        states, expected = np.full((len(span), order), np.nan), np.full((len(span), len(r)), np.nan)
        innovations, scores = np.full((2, len(span), len(chosen)), _LOST)
        total, done = 0.0, 0
        try:
            x, error = self._start(span, chosen, r)
            for done, k in enumerate(span):
                t, u, seen = self.record.t[k], self.u[k], ~np.isnan(self.y[k, chosen])
                used, (a, b, c, d) = chosen[seen], self._linearised(k, x)
                predicted = self.dynamics.output(t, x, u) / self.unit
                weight = np.linalg.inv(c[used] @ error @ c[used].T + r[np.ix_(used, used)])
                innovations[done] = scores[done] = 0.0
                innovations[done, seen] = surprise = self.y[k, used] - predicted[used]
                scores[done, seen] = weight @ surprise / np.sqrt(np.diag(weight))
                gain = error @ c[used].T @ weight
                states[done] = x = x + gain @ surprise
                expected[done], total = (
                    predicted + c @ gain @ surprise,
                    total + np.block([[a, b], [c, d]]),
                )
                following = self.dynamics.flow(t, x, u, self.following[k], self.record.dt)
                keep, cross = np.eye(order) - gain @ c[used], s[:, used] @ weight
                error = (
                    a @ (keep @ error @ keep.T + gain @ r[np.ix_(used, used)] @ gain.T) @ a.T + q
                )
                shared = a @ gain @ s[:, used].T
                error += (
                    np.diag((_LINEARISATION * (following - x)) ** 2)
                    - cross @ s[:, used].T
                    - shared
                    - shared.T
                )
                x = following + cross @ surprise
        except (NotFiniteError, np.linalg.LinAlgError, OverflowError):
            pass  # The filter has followed a liar out of the plant's domain.
        return Pass(
            states,
            expected,
            innovations,
            np.nan_to_num(scores, nan=_LOST),
            np.asarray(total / (done + 1)),
        )

    def _linearised(self, k: int, x: Array) -> tuple[Array, Array, Array, Array]:
        a, b, c, d = self.dynamics.jacobians(x, self.u[k], self.record.t[k])
        if not self.dynamics.sys.dt:
            generator = np.vstack([np.c_[a, b], np.zeros((b.shape[1], sum(b.shape)))])
            a, b = np.hsplit(scipy.linalg.expm(generator * self.record.dt)[: len(a)], [len(a)])
        return a, b, c / self.unit[:, None], d / self.unit[:, None]

    def _start(self, span: range, chosen: Indices, r: Array) -> tuple[Array, Array]:
        """Fit the initial state to the first samples; return it, and its error's covariance."""
        noise, wide = np.sqrt(np.diag(r))[chosen], _START_ROOM * np.maximum(np.abs(self.guess), 1.0)

        def misfit(x: Array, count: int) -> Array:
            parts = [(x - self.guess) / wide]
            for k in span[:count]:
                t, u = self.record.t[k], self.u[k]
                parts.append(
                    (self.y[k] - self.dynamics.output(t, x, u) / self.unit)[chosen] / noise
                )
                x = self.dynamics.flow(t, x, u, self.following[k], self.record.dt)
            return np.nan_to_num(np.concatenate(parts))

        x = self.guess
        for count in (1, max(_OPENING, 2 * len(x) // len(chosen))):
            fit = least_squares(misfit, x, args=(count,), max_nfev=30)
            x = fit.x
        return x, np.linalg.inv(fit.jac.T @ fit.jac / _START_ROOM**2 + np.diag(wide**-2))


class ExtendedDetector(GaussianDetector):
    """The Gaussian statistics, on the innovations of extended Kalman filters."""

    def __init__(self, bank: "ExtendedBank", rows: slice, model: Model) -> None:
        super().__init__(model, bank.u[rows], bank.y[rows], bank.false_alarm, len(bank.y))
        self.passes = lru_cache(None)(
            lambda kept: bank.extended.run(rows, kept, model.Q, model.R, model.S)
        )

    def scores(self, kept: Subset, rows: slice = slice(OVERLAP)) -> Array:
        return self.passes(kept).scores[rows].copy()

    def innovations(self, kept: Subset) -> Array:
        return self.passes(kept).innovations

    def signals(self, kept: Subset) -> tuple[Array, Array]:
        """Return readings on which the linear filter of `kept` has the same innovations."""
        kalman, own = self.filter(kept), self.passes(kept)
        states = propagate(self.model.A, own.innovations @ kalman.gain.T)
        y = states @ self.model.C.T + self.y - np.nan_to_num(own.expected)
        y[:, indices(kept)] = states @ kalman.model.C.T + own.innovations
        return 0 * self.u, y

    def nonlinear_part(self, kept: Subset) -> Array:
        return np.nan_to_num(self.y - self.signals(kept)[1])

    def guess(self, sensors: Subset, trusted: Subset) -> Subset:
        return frozenset()

    def contradicted(self, kept: Subset, suspects: Subset, lost: int) -> Subset:
        return frozenset()


class ExtendedBank(ModelBank):
    """A record beside a nonlinear plant, whose mean linearisation is `model`."""

    def __init__(self, extended: ExtendedFilter, *settings: Any) -> None:
        self.extended = extended
        super().__init__(*settings)

    def states(self, kept: Subset, model: Model, rows: slice, u: Array) -> Array:
        return self.extended.run(rows, kept, model.Q, model.R, model.S).states

    def _detector(self, rows: slice, model: Model) -> GaussianDetector:
        return ExtendedDetector(self, rows, model)
