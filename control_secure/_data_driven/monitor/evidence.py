"""The exact score, looking backwards: how well each cause accounts for the latest innovations.

The whitened innovations are summed in blocks that grow with their age. A step along a column
[d; b] that began t samples ago adds to them the signature (Willsky and Jones, 1976)::

    S[t] = L d + sum over i < t of  L C F^i (b - K d)

A fault is a step, a pulse or a ramp from one block on, or is free in each block since. With k
parameters that explain a sum of squares q, its log likelihood ratio is that of a g-prior,
``q / 2 - k (1 + log(q / k)) / 2``. The state before the oldest block is unknown.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._numerics.arrays import Array, Indices, Mask, solve_lower
from ..._numerics.recursions import powers
from ..._stages.events import PLANT, Hypothesis
from ..._stages.score.exact.likelihood import parameter_price
from .predictor import UNSEEN, Update
from .state import WINDOW

#: Innovations are scaled down to the first norm at most, lest the model's error pass for evidence,
#: and each block of them to the second, since a fault need not begin just where a block does. The
#: second also holds while the filter has not settled.
_LARGEST, LARGEST_BLOCK = 100.0, 15.0
#: So many sensors, and so many inputs, are tried as the first cause, and one fewer as each further
#: one. A hypothesis has at most so many.
_TRIED, MOST_CAUSES = 3, 3
#: A further cause is sought if a sensor's score is left above this.
_LEFT_OVER = 4.0
#: The most parameters of a fault that is free in each block.
_MOST_PARAMETERS = 100
#: Each sensor's prior odds are 1 over their number. The log odds of all the inputs together, of
#: the plant and of no cause that can be named are these, and each further cause costs the last.
_INPUTS, _PLANT, _NAMELESS, _FURTHER = -0.7, -0.7, -2.0, -1.0
#: A column that adds less than this share of its power is no parameter.
_RIDGE = 1e-8
#: The most Gauss-Newton steps for a disturbance's direction, and the least gain in the sum of
#: squares that is worth one.
_TURNS, _SETTLED = 6, 1.0


def _ratio(explained: Array, parameters: Array | float) -> Array:
    return np.asarray(explained / 2 - parameter_price(explained / 2, parameters))


class _Nested:
    """The regressions of `target` on the first 1, 2, ... of the rows of `design`."""

    def __init__(self, design: Array, target: Array) -> None:
        gram = design @ design.T
        power = np.diag(gram) + 1e-6 * np.diag(gram).max(initial=0.0) + 1e-200
        self.lower = np.asarray(np.linalg.cholesky(gram + np.diag(_RIDGE * power)), dtype=float)
        self.along = solve_lower(self.lower, (design @ target)[:, None])[:, 0]
        self.counts = np.diag(self.lower) ** 2 > 100 * _RIDGE * power

    def weights(self, count: int | None = None) -> Array:
        return np.linalg.solve(self.lower[:count, :count].T, self.along[:count])

    def ratio(self, more: int = 0) -> float:
        """Return the log likelihood ratio of the whole, which took some `more` parameters."""
        return float(_ratio(self.along @ self.along, self.counts.sum() + more))


@dataclass(frozen=True)
class Fit:
    """A `hypothesis` with its log `odds`, whose fault began with the `blocks`-th latest block."""

    hypothesis: Hypothesis
    odds: float
    blocks: int


class Limits(NamedTuple):
    """A hypothesis is made of the `suspects` (c,), with at most so many `sensors` and `causes`.

    Some inputs have a `sole` sensor that answers them.
    """

    suspects: Mask
    sensors: int
    causes: int
    sole: dict[int, int]


class Evidence:
    """The `sums` (K, p) of the latest `lags` whitened innovations, under a filter's `update`.

    `columns` are the inputs' columns of [D; B], as rows. A hypothesis knows an input by its place
    among them.
    """

    def __init__(self, update: Update, lags: Indices, sums: Array, columns: Array) -> None:
        self.update, self.lags, self._inputs = update, lags, columns
        self._edges, self._sensors = np.append(0, lags), sums.shape[1]
        self._roots = np.sqrt(np.diff(self._edges))[:, None]
        blocks = np.diff(sums, axis=0, prepend=0.0) / self._roots
        is_exact = (self._roots == 1) & (update.is_nearly_steady | (lags[:, None] == 1))
        roughest = np.abs(blocks * ~is_exact).max()
        self._scale = float(max(np.linalg.norm(blocks) / _LARGEST, roughest / LARGEST_BLOCK, 1.0))
        self._frozen: Array = np.zeros(self._sensors)
        self._designs: dict[Hypothesis, Array] = {}
        self._varying: dict[Hypothesis, float] = {}
        self._response = update.response[:, : min(lags[-1] + 1, WINDOW) + 2]
        start = self._blocks(np.diff(self._response, axis=1), lags[-1:], 0.0)[:, 0]
        self._start = solve_lower(_Nested(start, blocks.ravel()).lower, start)
        self._target = self._beside_start(blocks.ravel() / self._scale)

    def weighed(self, limits: Limits, gross: Mask, frozen: Array, drive: float) -> dict[Fit, float]:
        """Return hypotheses with their probabilities; the empty one stands for no named cause.

        Many sensors are tried only if they are `gross`. Each sensor's own readings may give log
        odds that it is `frozen`. Beyond the learned range, by `drive`, anything is likelier.
        """
        suspects, self._frozen = limits.suspects, frozen
        fits = [self._nameless(drive)]
        parent, left = Fit(Hypothesis(), -np.inf, 0), self._target
        for _ in range(min(limits.causes, MOST_CAUSES)):
            causes = self._promising(left, limits, parent.hypothesis)
            grown = [self._fit(parent.hypothesis | cause) for cause in causes]
            grown = [fit for fit in grown if fit.odds > parent.odds]
            if not grown:
                break
            fits, parent = fits + grown, max(grown, key=lambda fit: fit.odds)
            design, nested = self._free(parent)
            left = self._target - nested.weights() @ design
        many = Hypothesis(frozenset(np.flatnonzero(gross & suspects[-self._sensors :]).tolist()))
        if 1 < len(many) <= min(limits.sensors, self.update.used.sum() / 2):
            fits += [self._fit(many)] * all(fit.hypothesis != many for fit in fits)
        for other in [each for fit in fits[1:] for each in self._exchanged(fit, limits)]:
            same = [fit for fit in fits if fit.hypothesis == other.hypothesis]
            fits = [fit for fit in fits if fit not in same]
            fits.append(max([other, *same], key=lambda fit: fit.odds))
        return dict(zip(fits, softmax([fit.odds for fit in fits]).tolist(), strict=True))

    def columns(self, hypothesis: Hypothesis) -> Array:
        """Return the column of each cause, (k, p + n)."""
        sensors = np.eye(self._sensors, self._inputs.shape[1])[sorted(hypothesis.sensors)]
        plant = [self._direction[0]] if hypothesis.plant else []
        return np.vstack([sensors, self._inputs[sorted(hypothesis.inputs)], *plant])

    def unit_columns(self, hypothesis: Hypothesis) -> Array:
        """Return `columns`, scaled so that a pulse along each is as large as the innovations."""
        columns, update = self.columns(hypothesis), self.update
        now, state = np.hsplit(columns, [self._sensors])
        later = np.tensordot(state - now @ update.gain.T, np.diff(self._response, 2, axis=1), 1)
        power = np.sum((now @ update.whitener.T) ** 2, axis=1) + np.sum(later**2, axis=(1, 2))
        peak = np.abs(self._target.reshape(-1, self._sensors) / self._roots).max()
        size = self._scale * peak / np.sqrt(power + 1e-100)
        return np.asarray(columns * size.clip(max=1e10)[:, None])

    def state_error(self, fit: Fit) -> tuple[Array, Array]:
        """Return what a fault has done to the predicted state, and rows for the doubt in that."""
        now, state = np.hsplit(self.columns(fit.hypothesis), [self._sensors])
        ages = np.minimum(self.lags[: fit.blocks] - 1, WINDOW)
        pulses = powers(
            state - now @ self.update.gain.T, self.update.transition.T, ages[-1], UNSEEN
        )
        steps = np.cumsum(np.concatenate([0 * state[None], pulses]), axis=0)[ages]
        steps, nested = np.concatenate(steps), self._free(fit)[1]
        error = self._scale * nested.weights() @ steps
        # The signatures are those of a steady filter and of a learned model.
        return error, np.vstack([solve_lower(nested.lower, steps), error / 20])

    def _beside_start(self, rows: Array) -> Array:
        return np.asarray(rows - rows @ self._start.T @ self._start)

    def _blocks(self, summed: Array, onsets: Indices, slope: Array | float) -> Array:
        """Return the blocks (k, onsets, K p) of signatures whose sums go on with `slope`."""
        ages = np.maximum(onsets[:, None] - self._edges, 0)
        known = np.minimum(ages, summed.shape[1] - 1)
        sums = summed[:, known] + (ages - known)[..., None] * slope
        blocks = (sums[:, :, :-1] - sums[:, :, 1:]) / self._roots
        return np.asarray(blocks.reshape(len(summed), len(onsets), self._target_size))

    @property
    def _target_size(self) -> int:
        return len(self.lags) * self._sensors

    def _steps(self, summed: Array, onsets: Indices) -> Array:
        slope = (summed[:, -1] - summed[:, -2])[:, None, None]
        return self._beside_start(self._blocks(summed, onsets, slope))

    def _design(self, hypothesis: Hypothesis, blocks: int) -> Array:
        """Return the steps of each cause from each of the latest blocks on, (blocks, k, K p)."""
        for cause in hypothesis:
            if len(self._designs.get(cause, ())) < blocks:
                now, state = np.hsplit(self.columns(cause)[0], [self._sensors])
                summed = np.tensordot(state - self.update.gain @ now, self._response, 1)
                summed += np.outer(np.arange(len(summed)), self.update.whitener @ now)
                self._designs[cause] = self._steps(summed[None], self.lags[:blocks])[0]
        return np.stack([self._designs[cause][:blocks] for cause in hypothesis], axis=1)

    def _free(self, fit: Fit) -> tuple[Array, _Nested]:
        design = np.concatenate(self._design(fit.hypothesis, fit.blocks))
        return design, _Nested(design, self._target)

    def _fit(self, hypothesis: Hypothesis) -> Fit:
        """Return a hypothesis with its likeliest shape and onset."""
        count = len(hypothesis)
        steps = self._design(hypothesis, min(max(_MOST_PARAMETERS // count, 1), len(self.lags)))
        fitted = self._direction[1] - 1 if hypothesis.plant else 0
        free = _Nested(np.concatenate(steps), self._target)
        explained, counts = (np.cumsum(x)[count - 1 :: count] for x in (free.along**2, free.counts))
        ramps = np.cumsum(steps * self._roots[: len(steps), :, None] ** 2, axis=0)
        shapes = np.array([steps, ramps, np.diff(steps, axis=0, prepend=0.0)])
        gram, scores = shapes @ shapes.mT, shapes @ self._target
        gram += (_RIDGE * gram.max(axis=(2, 3), keepdims=True) + 1e-200) * np.eye(count)
        shaped = np.sum(np.linalg.solve(gram, scores[..., None])[..., 0] * scores, axis=2)
        # All blocks bear on a direction, so its parameters cost more than those of one block.
        varying = _ratio(explained, counts) - parameter_price(explained / 2, fitted)
        ratios = np.maximum(varying, _ratio(shaped, count + fitted).max(axis=0))
        self._varying[hypothesis] = float(varying.max())
        odds = float(ratios.max()) + self._prior(hypothesis)
        return Fit(hypothesis, odds, int(ratios.argmax()) + 1)

    def _prior(self, hypothesis: Hypothesis) -> float:
        prior = _FURTHER * (len(hypothesis) - 1) - len(hypothesis.sensors) * np.log(self._sensors)
        prior += len(hypothesis.inputs) * (_INPUTS - np.log(max(len(self._inputs), 1)))
        prior += _PLANT * hypothesis.plant + self._frozen[sorted(hypothesis.sensors)].sum()
        return float(prior)

    def _exchanged(self, fit: Fit, limits: Limits) -> Iterator[Fit]:
        """Yield a fit with an input in place of its sole sensor, or the reverse.

        A fault of either that is free in each sample does just as well. Only the blocks would make
        them differ.
        """
        for i, j in limits.sole.items():
            if limits.suspects[[i, j - self._sensors]].all() and self.update.used[j]:
                pair = Hypothesis(frozenset([j]), frozenset([i]))
                other = fit.hypothesis - pair | pair - fit.hypothesis
                if len(other) == len(fit.hypothesis) and len(other.sensors) <= limits.sensors:
                    yield Fit(other, self._varying[fit.hypothesis] + self._prior(other), fit.blocks)

    def _nameless(self, drive: float = 1.0) -> Fit:
        energy = np.cumsum(np.sum(self._target.reshape(-1, self._sensors) ** 2, axis=1))
        ratios = _ratio(energy, self.update.used.sum() * np.arange(1.0, len(energy) + 1))
        odds = ratios.max() + _NAMELESS + 4 * np.log(max(drive, 1.0))
        return Fit(Hypothesis(), float(odds), int(ratios.argmax()) + 1)

    def _scores(self, left: Array) -> Array:
        """Return each channel's score (K, c) over the latest blocks, if the filter stood still."""
        sums = np.cumsum(left.reshape(-1, self._sensors) * self._roots, axis=0)
        seen = np.r_[self.update.law.predictor.first_effects, np.eye(self._sensors)]
        seen = seen @ self.update.whitener.T
        seen /= np.linalg.norm(seen, axis=1, keepdims=True) + 1e-200
        return np.asarray(np.abs(sums @ seen.T) / np.sqrt(self.lags)[:, None])

    def _promising(self, left: Array, limits: Limits, parent: Hypothesis) -> list[Hypothesis]:
        """Return the causes to add to a hypothesis that has `left` some of the innovations."""
        scores, inputs = self._scores(left).max(axis=0), len(self._inputs)
        if parent and scores.max() < _LEFT_OVER:
            return []
        scores[inputs:] += self._frozen
        left_in = np.append(np.ones(inputs, bool), self.update.used) & limits.suspects
        left_in[[*parent.inputs, *(inputs + j for j in parent.sensors)]] = False
        ranked, tried = (
            [k for k in np.argsort(-scores).tolist() if left_in[k]],
            _TRIED - len(parent),
        )
        causes = [Hypothesis(frozenset([k - inputs])) for k in ranked if k >= inputs]
        causes = causes[: tried * (len(parent.sensors) < limits.sensors)]
        causes += [Hypothesis(inputs=frozenset([k])) for k in ranked if k < inputs][:tried]
        causes += [PLANT] * bool(len(self._response) and self._direction[1])
        return [cause for cause in causes if cause - parent]

    @cached_property
    def _direction(self) -> tuple[Array, int]:
        """The column of the disturbance that fits best, and its freedom.

        It is a step or a pulse, unless one that is free in each block is worth its parameters.
        """
        blocks = {self._nameless().blocks, int(self._scores(self._target).max(axis=1).argmax()) + 1}
        # An event shows one sample after it acts.
        onsets = np.unique([self.lags[k - 1] + earlier for k in blocks for earlier in (1, 2)])
        shapes = np.array([[1.0, 0.0], [1.0, -1.0]])
        designs = (self._in_states(np.r_[k, k - 1], sizes) for sizes in shapes for k in onsets)
        best = max((_Nested(design, self._target) for design in designs), key=_Nested.ratio)
        direction, freedom = best.weights(), int(best.counts.sum())
        # A fault of one sample has no course to fit.
        if freedom and max(blocks) > 1:
            turned, free = self._turned(direction, self.lags[: max(blocks) + 2])
            direction = turned if free.ratio(freedom - 1) > best.ratio() else direction
        return np.append(np.zeros(self._sensors), direction), freedom

    def _turned(self, direction: Array, onsets: Indices) -> tuple[Array, _Nested]:
        """Improve the `direction` (n,) of steps of any sizes at the `onsets`; return their fit too.

        The signature is linear in the direction and in the sizes, so a Gauss-Newton step is one
        regression on both.
        """
        tried: list[tuple[Array, _Nested]] = []
        for _ in range(_TURNS):
            steps = self._steps(np.tensordot(direction, self._response, 1)[None], onsets)[0]
            tried.append((direction, free := _Nested(steps, self._target)))
            both = _Nested(np.r_[steps, self._in_states(onsets, free.weights())], self._target)
            if both.along @ both.along < free.along @ free.along + _SETTLED:
                break
            direction = direction + both.weights()[len(steps) :]
        return max(tried, key=lambda each: each[1].along @ each[1].along)

    def _in_states(self, onsets: Indices, sizes: Array) -> Array:
        """Return the blocks (n, K p) of steps with these `onsets` and `sizes`, in each state."""
        ages = np.maximum(onsets[:, None] - self._edges, 0)
        summed = self._response[:, : ages.max() + 2]
        known = np.minimum(ages, summed.shape[1] - 1)
        shares = np.zeros((len(self._edges), summed.shape[1]))
        np.add.at(shares, (np.arange(len(shares)), known), sizes[:, None])
        shares[:, -2:] += np.outer(sizes @ (ages - known), [-1, 1])
        blocks = (-np.diff(shares, axis=0) / self._roots) @ summed
        return self._beside_start(blocks.reshape(len(summed), self._target_size))
