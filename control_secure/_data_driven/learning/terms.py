"""Nonlinear terms: products of channels, which enter the linear model as extra inputs.

With v = [1, u[k], y[k - lag], max(0, H [1, u[k]])], a term is ``v[a] v[b] v[c]``. The lag is 1
if inputs act at once and 0 if not, so no reading predicts itself. Each factor is held to the
clean range, because a polynomial is worthless outside it. A product with a switch models a
switched plant, and a hinge, a row of H, models a dead zone or a saturation.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ..._numerics.arrays import Array, Indices, complete_rows, rms

#: The most terms, the most channels to form them from, and the most rows to choose them on.
_MOST_TERMS, _MOST_CHANNELS, _MOST_ROWS = 16, 48, 6000
#: Nor more rows times channels than this, which still shows a term that is worth having.
_MOST_CELLS = 120_000
#: A term has to remove this share of some sensor's innovation variance: less would not
#: change any threshold noticeably.
_LEAST_GAIN = 0.02
#: A term has to rest on so many rows, in effect. On fewer, any product with a switch that is
#: seldom on fits as well as any other, and rounding would choose among them.
_FEWEST_ROWS = 4
#: A term may act so many samples later, as far as so many columns of innovations allow.
_MOST_LEADS, _MOST_TARGETS = 8, 64
#: So many sensors get a hinge of their own to try, fitted in so many rounds.
_MOST_HINGES, _HINGE_ROUNDS = 2, 6


@dataclass(frozen=True)
class Terms:
    """`factors` (terms, 3) holds positions in v, and `bounds` (2, 1 + m + p) the clean range."""

    factors: Indices
    bounds: Array
    hinges: Array
    lag: int
    level: Array
    spread: Array

    @classmethod
    def none(cls, inputs: int, channels: int) -> "Terms":
        return cls(
            np.zeros((0, 3), np.intp),
            np.zeros((2, channels)),
            np.zeros((0, inputs)),
            0,
            np.zeros(0),
            np.ones(0),
        )

    def __len__(self) -> int:
        return len(self.factors)

    def channels(self, u: Array, y: Array) -> Array:
        """Return v; a missing reading counts as the clean mean."""
        y = np.vstack([y[:1], y[:-1]]) if self.lag else y
        return self.hinged(np.c_[u, np.nan_to_num(y)])

    def hinged(self, both: Array) -> Array:
        """Return v for one or many rows of [1, u, y]."""
        v = np.clip(both, *self.bounds)
        hinges = np.maximum(v[..., : self.hinges.shape[1]] @ self.hinges.T, 0.0)
        return np.concatenate([v, hinges], axis=-1)

    def of_channels(self, v: Array) -> Array:
        """Return the scaled terms of one or many rows of v."""
        a, b, c = self.factors.T
        return (v[..., a] * v[..., b] * v[..., c] - self.level) / self.spread

    def extended(self, u: Array, y: Array) -> Array:
        """Return the model's inputs: `u`, then the terms."""
        return np.c_[u, self.of_channels(self.channels(u, y))] if len(self) else u

    def uses(self, channel: int) -> Indices:
        """Return the terms that have position `channel` of v as a factor."""
        return np.flatnonzero((self.factors == channel).any(axis=1))


def promising_terms(
    u: Array, y: Array, innovations: Array, feedthrough: bool, usable: Indices
) -> Terms:
    """Choose terms by their correlation with a linear model's `innovations` (T, p).

    The candidates are the squares, products and cubes of the inputs and the `usable`
    sensors. They enter by orthogonal forward selection, each ranked by the log likelihood
    that it gains, ``-sum log(1 - r[j]^2)`` for partial correlations r with the
    innovations of that sample and the next few.
    """
    both = np.c_[u, y]
    none = Terms.none(u.shape[1], both.shape[1])
    rows = np.flatnonzero(complete_rows(both) & innovations.any(axis=1))
    chosen = np.r_[1 : u.shape[1], u.shape[1] + usable][:_MOST_CHANNELS].tolist()
    rows = rows[:: len(rows) // min(_MOST_ROWS, _MOST_CELLS // max(len(chosen), 1)) + 1]
    if len(rows) < 20 * len(chosen) or not chosen:
        return none
    terms = replace(
        none,
        bounds=np.array([np.nanmin(both, axis=0), np.nanmax(both, axis=0)]),
        lag=int(feedthrough),
    )
    terms = _selected(terms, u, y, innovations, rows, chosen)
    if len(terms) and u.shape[1] > 1:
        hinges = [
            _hinge(u, y[:, j], feedthrough)
            for j in _most_bent(terms.extended(u, y)[rows], innovations[rows], u.shape[1])
        ]
        terms = _selected(replace(terms, hinges=np.array(hinges)), u, y, innovations, rows, chosen)
    return terms


def _most_bent(extended: Array, innovations: Array, inputs: int) -> Indices:
    """Return the sensors whose innovations go most with the terms."""
    link = extended[:, inputs:].T @ innovations / (rms(innovations) + 1e-300)
    return np.argsort(-np.sum(link**2, axis=0))[:_MOST_HINGES]


def _hinge(u: Array, y: Array, feedthrough: bool) -> Array:
    """Fit one sensor's ARX model with a term ``max(0, h'u[k-d])``, and return h.

    It starts from the lag d and the direction of the largest linear weights. Each round
    refits h on the samples where the hinge is open, which is a Gauss-Newton step.
    """
    past = np.arange(_MOST_LEADS, min(len(y), _MOST_ROWS))[:, None] - np.arange(_MOST_LEADS + 1)
    past = past[complete_rows(np.c_[u, y])[past].all(axis=1)]
    driven = u[past[:, int(not feedthrough) :]]
    linear = np.c_[driven[:, :, 1:].reshape(len(past), -1), y[past[:, 1:4]], driven[:, 0, 0]]

    def weights(regressors: Array) -> Array:
        gram = regressors.T @ regressors + 1e-6 * np.eye(regressors.shape[1])
        return np.linalg.solve(gram, regressors.T @ y[past[:, 0]])

    gains = weights(linear)[:-4].reshape(driven.shape[1], -1)
    lag = int(np.argmax(np.sum(gains**2, axis=1)))
    hinge, acting = np.append(0.0, gains[lag]), driven[:, lag]
    for _ in range(_HINGE_ROUNDS):
        step = weights(np.c_[acting * (acting @ hinge > 0)[:, None], linear])[: len(hinge)]
        hinge = step * np.sign(step[1:] @ hinge[1:])
    return np.asarray(hinge / (np.linalg.norm(hinge) + 1e-300))


def _selected(
    terms: Terms, u: Array, y: Array, innovations: Array, rows: Indices, chosen: list[int]
) -> Terms:
    v = terms.channels(u, y)[rows].T.copy()
    hinges = range(len(v) - len(terms.hinges), len(v))
    factors = np.array(
        [
            *((0, *pair) for pair in combinations_with_replacement(chosen, 2)),
            *((a, a, a) for a in chosen),
            *((0, 0, h) for h in hinges),
        ]
    )
    candidates = np.array([v[a] * v[b] * v[c] for a, b, c in factors])
    leads = int(np.clip(_MOST_TARGETS // y.shape[1], 2, _MOST_LEADS))
    level, squares = candidates.mean(axis=1), np.vecdot(candidates, candidates)
    spread = np.sqrt(np.abs(squares / len(rows) - level**2))
    basis = np.linalg.qr(v[[0, *chosen]].T)[0].T
    errors = np.hstack([innovations[np.minimum(rows + k, len(y) - 1)] for k in range(leads)])
    errors /= rms(errors) + 1e-300
    errors -= basis.T @ (basis @ errors)
    left = squares - np.sum((candidates @ basis.T) ** 2, axis=1)
    link, power, picked = candidates @ errors, np.sum(errors**2, axis=0) + 1e-9, list[int]()
    needed = max(_LEAST_GAIN, 3 * np.log(link.size) / len(rows))
    while len(picked) < _MOST_TERMS:
        new = left > 1e-3 * len(rows) * spread**2 + 1e-9
        shares = np.minimum(link**2 / np.where(new, left, np.inf)[:, None] / power, 0.999)
        gains = -np.sum(np.log1p(-shares) * (shares > needed), axis=1)
        if not gains.any():
            break
        best = int(np.argmax(gains))
        direction = (candidates[best] - basis @ candidates[best] @ basis) / np.sqrt(left[best])
        if np.sum(direction**4) > 1 / _FEWEST_ROWS:
            left[best] = 0.0
            continue
        picked.append(best)
        basis, along, removed = (
            np.vstack([basis, direction]),
            candidates @ direction,
            direction @ errors,
        )
        link -= np.outer(along, removed)
        left, power = left - along**2, power - removed**2
    return replace(terms, factors=factors[picked], level=level[picked], spread=spread[picked])
