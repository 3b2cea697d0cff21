"""The plainest model that predicts well: dead times and nonlinear terms only where they pay."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._filtering.gaps import predict
from ..._filtering.kalman import Filter, Model
from ..._numerics.arrays import Array, Mask, cut_at_gaps
from ..._progress import progress
from .excitation import changes_seldom
from .outliers import choose_robustly
from .prefilter import Prefilter, dead_times
from .selection import (
    Choice,
    TooFewSamplesError,
    choose,
    choose_exact,
    fit,
    sparse_choice,
)
from .terms import Terms, promising_terms
from .validation import held_out_error

#: Outliers stay in the record, to widen the thresholds, but no larger than this.
_LARGEST_OUTLIER = 25.0
#: Nonlinear terms, or a dead time, have to shrink a sensor's held-out error by this share.
_WORTHWHILE = 0.1
#: Terms may move the outermost pole of the linear part this far beyond the unit circle.
_STABILITY_ROOM = 0.02


@dataclass(frozen=True)
class Fit:
    """The settings chosen for the prefiltered record.

    `u` holds the terms too. `mended` has no outliers, and `scores` are their sizes.
    """

    prefilter: Prefilter
    terms: Terms
    u: Array
    choice: Choice
    mended: Array
    scores: Array

    @property
    def is_plain(self) -> bool:
        return not (len(self.terms) or len(self.prefilter.bases) or self.prefilter.delays.any())

    @cached_property
    def model(self) -> Model:
        """The model of the readings, fitted to the whole record."""
        return self.prefilter.restored(fit(self.u, self.mended, self.choice))

    def trial(self) -> Filter:
        """Return the filter that was fitted without the held-out samples."""
        assert self.choice.trial is not None
        model = self.prefilter.restored(self.choice.trial.model)
        return self.choice.trial if model is self.choice.trial.model else Filter(model)

    def observed(self) -> Array:
        """Return the readings with gaps filled and outliers cut down."""
        z, shrink = (
            self.prefilter.z,
            _LARGEST_OUTLIER / np.maximum(np.abs(self.scores), _LARGEST_OUTLIER),
        )
        return self.prefilter.readings(self.mended + np.nan_to_num(shrink * (z - self.mended)))

    def errors(self) -> Array:
        """Return the log of each sensor's error on the held-out samples."""
        y = self.prefilter.readings(self.mended)
        return held_out_error(self.trial(), self.u, y, self.choice.held_out)


def best_fit(u: Array, y: Array, order: int | None, feedthrough: bool | None, factors: Mask) -> Fit:
    """Fit a scaled record. Only the sensors marked in `factors` may enter nonlinear terms."""
    linear, prompt = (
        Terms.none(u.shape[1], u.shape[1] + y.shape[1]),
        np.zeros(y.shape[1], dtype=np.intp),
    )

    def fitted(prefilter: Prefilter) -> Fit:
        return Fit(prefilter, linear, u, *choose_robustly(u, prefilter.z, order, feedthrough))

    if exact := choose_exact(u, y, order, feedthrough):
        return Fit(Prefilter.none(y), linear, u, exact, y, np.zeros(1))
    if changes_seldom(u[:, 1:]):
        return fitted(Prefilter.none(y))
    # A given order leaves no states for trends or dead times.
    best = fitted(Prefilter.of(u, y, prompt) if order is None else Prefilter.none(y))
    if best.choice.trial is None:
        return best if best.is_plain else fitted(Prefilter.none(y))
    for step in progress(("dead times", "terms"), "choosing the model's structure"):
        try:
            if step == "terms":
                best = _with_terms(best, order, factors)
            elif order is None and (delays := dead_times(u, y)).any():
                late = fitted(Prefilter.of(u, y, delays))
                if (
                    late.choice.trial
                    and np.mean((late.errors() - best.errors())[delays > 0]) < -_WORTHWHILE
                ):
                    best = late
        except (TooFewSamplesError, np.linalg.LinAlgError):
            continue
    return best


def _with_terms(linear: Fit, order: int | None, factors: Mask) -> Fit:
    """Return `linear` with nonlinear terms, if they help some sensor and harm few."""
    u, z, choice, prefilter = linear.u, linear.mended, linear.choice, linear.prefilter
    assert choice.trial is not None
    innovations = predict(choice.trial, cut_at_gaps(u, z), z)[1] @ choice.trial.weight
    usable = np.flatnonzero(factors & ~prefilter.loadings.any(axis=1))
    y, direct = prefilter.readings(z), choice.structure.feedthrough
    terms = promising_terms(u, y, innovations, direct, usable)
    if not len(terms):
        return linear
    u = terms.extended(u, y)
    plain = linear.errors()
    for sparse in (False, True)[: 1 + (order is None)]:
        other = sparse_choice(choice, u, z) if sparse else choose(u, z, order, direct)
        if other is None or other.trial is None:
            continue
        richer = replace(linear, terms=terms, u=u, choice=other)
        # Terms of the readings can stand in for dynamics, and leave the linear part unstable.
        if richer.model.radius > linear.model.radius + _STABILITY_ROOM:
            continue
        change = richer.errors() - plain
        return richer if change.min() < -_WORTHWHILE and change.mean() < 0 else linear
    return linear
