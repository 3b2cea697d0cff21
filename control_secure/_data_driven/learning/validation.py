"""The lag, the ridge and the order that predict held-out samples best.

A candidate's score is ``log det(E'E / T)`` for its one-step errors E (T, p) on those
samples: minus twice the Gaussian log likelihood of a sample, up to a constant.
"""

from collections.abc import Sequence

import numpy as np

from ..._filtering.gaps import predict
from ..._filtering.kalman import Filter
from ..._numerics.arrays import (
    NOISE_FLOOR,
    Array,
    Mask,
    complete_rows,
    cut_at_gaps,
    solve_lower,
    stretches,
    triangular,
)
from .realization import Realizer, Structure
from .windows import LEAST_RIDGE, Windows

_RIDGES = (1e-4, 1e-3, 1e-2, 1e-1)
#: Fewer held-out windows than this decide nothing.
_FEWEST_WINDOWS = 10
#: A score this near the best, for each signal, is 1% of the errors' deviation.
_NEAR = 0.02
#: Above this order, the search does not look for the very lowest that serves.
_FINE_ORDERS = 32


def best_predictor(train: Windows, test: Windows) -> Structure:
    """Return the lag and the ridge that predict the held-out windows best."""
    if len(test.ends) < _FEWEST_WINDOWS:
        return Structure(max(train.lag // 2, 1), _RIDGES[0], True)
    count, lags = train.regressors(train.lag), range(1, train.lag + 1)
    noise = np.abs(np.diag(train.factor)[count:]).min() / np.sqrt(len(train.ends))
    trials = []
    for ridge in (
        max(0.01 * noise, LEAST_RIDGE),
        *(r for r in _RIDGES if noise / 30 < r < 3 * noise),
    ):
        factor = train.ridged(ridge, count)
        scores = _nested_scores(factor, test.factor, len(test.ends), [*map(train.regressors, lags)])
        trials.append((scores.min(), lags[scores.argmin()], ridge))
    return Structure(*min(trials)[1:], True)


def best_filter(
    realizer: Realizer, train: Windows, test: Windows, mapping: Array, feedthrough: bool
) -> Filter:
    """Return the filter of lowest order that predicts held-out samples as well as any.

    A filter is dear, so the search starts where plain regression on the states
    stops gaining. It climbs, past any plateau, until a filter does as well.
    """
    u, z, largest = test.u, test.z, mapping.shape[1]
    known = complete_rows(u)
    near = known | np.roll(known, 1)
    u, z = u[near][-4000:], z[near][-4000:]
    u = cut_at_gaps(u, z)
    used = np.zeros(len(u), dtype=bool)
    for run in stretches(complete_rows(u)):
        used[run.start + min((run.stop - run.start) // 2, 40) : run.stop] = True
    rows = max(int(used.sum()), 1)
    chance, close = (4 + z.shape[1]) / rows, _NEAR * z.shape[1]
    scores, filters = dict[int, float](), dict[int, Filter]()

    def score(order: int) -> float:
        try:
            filters[order] = Filter(realizer.model(order))
            errors = predict(filters[order], u, z)[1][used]
            scores[order] = float(_log_volume(errors.T @ errors, rows))
        except np.linalg.LinAlgError:
            scores[order] = np.inf
        return scores[order]

    plain = _regression_scores(train, test, mapping, feedthrough)
    order, full = (int(np.argmax(plain <= plain.min() + gap)) for gap in (close, chance))
    best, good = score(order), plain.min() + 2.5 * close
    while order < largest and not (order > _FINE_ORDERS and best < good):
        order = min(order + 1 + 2 * order // 5, full if order < full else largest)
        if score(order) > best - chance and best < good:
            break
        best = min(scores.values())
    enough = min(scores.values()) + chance
    high = min(order for order in scores if scores[order] <= enough)
    low, step = max((order for order in scores if order < high), default=-1), 1
    while high - low > 1 and (high <= _FINE_ORDERS or high not in filters):
        probe = (low + high) // 2 if low >= 0 else max(high - step, 0)
        low, high = (low, probe) if score(probe) <= enough else (probe, high)
        step *= 2
    return filters[high]


def _regression_scores(train: Windows, test: Windows, mapping: Array, feedthrough: bool) -> Array:
    """Score the regressions of the readings on the first 0, 1, 2, ... states."""
    if len(test.ends) < _FEWEST_WINDOWS:
        return np.array([-np.inf])
    inputs, signals = train.u.shape[1], train.z.shape[1]
    lead = inputs if feedthrough else 1
    fitted, held = (
        np.hstack(
            [rows[:, :lead], rows[:, inputs : inputs + len(mapping)] @ mapping, rows[:, -signals:]]
        )
        for rows in (train.factor, test.factor)
    )
    counts = range(lead, lead + mapping.shape[1] + 1)
    factor = triangular(fitted, NOISE_FLOOR * np.eye(fitted.shape[1]))
    return _nested_scores(factor, held, len(test.ends), counts)


def _nested_scores(factor: Array, held: Array, rows: int, counts: Sequence[int]) -> Array:
    """Score on `held` the regressions on the first `counts` columns of a triangular `factor`."""
    most = counts[-1]
    basis = solve_lower(factor[:most, :most].T, held[:, :most].T)
    errors, done, products = held[:, most:].copy(), 0, []
    for count in counts:
        errors -= basis[done:count].T @ factor[done:count, most:]
        products.append(errors.T @ errors)
        done = count
    return _log_volume(np.array(products), rows)


def _log_volume(products: Array, rows: int) -> Array:
    """Return the log determinant of each covariance whose sum over `rows` is given."""
    unit = np.eye(products.shape[-1])
    share = min(len(unit) / rows, 1.0) ** 2 + 1e-6
    covariance = products / rows * (1 + share * unit) + NOISE_FLOOR**2 * unit
    return np.asarray(np.linalg.slogdet(covariance)[1])


def held_out_error(kalman: Filter, u: Array, y: Array, held_out: Mask) -> Array:
    """Return the log of each sensor's mean absolute innovation, given the other sensors'."""
    u = cut_at_gaps(u, y)
    errors = predict(kalman, u, y)[1][held_out & complete_rows(u)] @ kalman.weight
    mean = np.abs(errors).sum(axis=0) / max(len(errors), 1) / np.diag(kalman.weight)
    return np.asarray(np.log(mean + 100 * NOISE_FLOOR))


def log_volume(kalman: Filter, u: Array, y: Array) -> float:
    """Return the score of a filter on a whole record."""
    errors = predict(kalman, cut_at_gaps(u, y), y)[1]
    return float(_log_volume(errors.T @ errors, len(errors)))
