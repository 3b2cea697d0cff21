"""The matrices and the three algorithms of the paper, as printed.

They are here for comparison and teaching; several give wrong answers, and each
docstring says which function to use instead. The paper is S. C. Anand, M. S.
Chong and A. M. H. Teixeira, "Data-Driven Identification of Attack-free Sensors
in Networked Control Systems".

A *subset* is a tuple of the labels of N - M sensors, where M is `max_attacked`,
and n is the plant's `order`.
"""

import itertools as _itertools
import math as _math
from collections.abc import Iterator as _Iterator
from dataclasses import dataclass as _dataclass
from typing import Any as _Any

import numpy as _np

from ._numerics import arrays as _numerics
from ._numerics.arrays import Array as _Array
from ._progress import progress as _progress
from ._records import arguments as _arguments
from ._records import record as _record
from ._records.record import Response as _Response

__all__ = [
    "Result",
    "algorithm1",
    "algorithm2",
    "algorithm3",
    "data_matrices",
    "hankel",
    "rank_condition",
    "subset_models",
]

_Subset = tuple[str, ...]
#: One model for each subset is refused beyond this many.
_MOST_SUBSETS = 20_000


@_dataclass(frozen=True)
class Result:
    """The answer of one of the paper's algorithms.

    Attributes
    ----------
    attack_free : tuple of str
        The sensors that the algorithm calls attack-free.
    scores : dict
        What it compared: each subset's residual or rank, or each sensor's
        extra delay.
    sample : int or None
        The sample at which Algorithm 1 stopped; None if it never did.
    """

    attack_free: tuple[str, ...]
    scores: dict[_Any, float]
    sample: int | None = None


def hankel(signal: _Any, start: int, rows: int, columns: int) -> _Array:
    """Return the block Hankel matrix whose block (i, j) is sample ``start + i + j``.

    `signal` has time on its last axis.
    """
    data = _np.atleast_2d(_np.asarray(signal, dtype=float))
    needed = _arguments.whole(start, "start") + _arguments.whole(rows, "rows", 1) - 1
    needed += _arguments.whole(columns, "columns", 1)
    if data.shape[1] < needed:
        raise ValueError(f"signal has too few samples: {data.shape[1]}, where {needed} are needed")
    return _np.vstack([data[:, start + i : start + i + columns] for i in range(rows)])


def data_matrices(
    response: _Response, sensors: _arguments.Sensors, order: int
) -> tuple[_Array, _Array, _Array]:
    """Return the inputs U, the extended states X, and X one sample on.

    Column k of X stacks the `sensors`, then the inputs, at samples k to
    k + n - 1; column k of U is the input at sample k + n. There are
    ``samples - order - 1`` columns, as in the paper's example.
    """
    record = _record.unpack(response, "response")
    chosen = _arguments.sensor_indices(sensors, record.sensors, "sensors")
    stacked, following = _regression(record, chosen, order, len(record.t) - order - 1)
    return stacked[: record.u.shape[1]], stacked[record.u.shape[1] :], following


def rank_condition(response: _Response, sensors: _arguments.Sensors, order: int) -> tuple[int, int]:
    """Return the rank of [U; X], and the m(n + 1) + (N - M)n that Lemma 1 asks for.

    The lemma is wrong for more than one sensor: the rank of an observable
    subset is m(n + 1) + n, and the model predicts exactly all the same. Use
    `control_secure.excitation_order` to judge a record.
    """
    inputs, states, _ = data_matrices(response, sensors, order)
    return _numerics.matrix_rank(_np.vstack([inputs, states])), len(inputs) + len(states)


def subset_models(clean: _Response, order: int, max_attacked: int) -> dict[_Subset, _Array]:
    """Return Λ for each subset: it maps [u; x] to the next extended state."""
    record = _record.unpack(clean, "clean")
    models = {}
    for labels, chosen in _subsets(record, max_attacked):
        stacked, following = _regression(record, chosen, order, len(record.t) - order - 1)
        models[labels] = following @ _np.linalg.pinv(stacked, _numerics.RANK_TOL / 100)
    return models


def algorithm1(
    clean: _Response | dict[_Subset, _Array],
    response: _Response,
    order: int,
    max_attacked: int,
    *,
    threshold: float = 0.0,
) -> Result:
    """Step through a record until some subset predicts it worse than another.

    As printed, with `threshold` 0, it stops at the first step of any record,
    since rounding errors are never equal. It also trusts the first n samples
    and is misled by slight noise. Use `control_secure.identify_attacks`.

    Parameters
    ----------
    clean : TimeResponseData or dict
        A clean record, or its `subset_models`.
    response : TimeResponseData
        The record to judge, with the same channels in the same order.
    order, max_attacked : int
        The paper's n and M.
    threshold : float, optional
        Residuals up to this count as equal.

    Returns
    -------
    Result
        The subset of least residual at the step where it stopped.
    """
    record = _record.unpack(response, "response")
    if not isinstance(clean, dict):
        channels = _record.Channels.of(_record.unpack(clean, "clean"))
        record = _record.align(record, "response", channels, "clean")
        clean = subset_models(clean, order, max_attacked)
    subsets, residuals = [], []
    for (labels, chosen), model in zip(_subsets(record, max_attacked), clean.values(), strict=True):
        stacked, following = _regression(record, chosen, order, len(record.t) - order)
        subsets.append(labels)
        residuals.append(_np.linalg.norm(following - model @ stacked, axis=0))
    table = _np.array(residuals)
    stops = _np.flatnonzero(table.max(axis=0) > _np.maximum(table.min(axis=0), threshold))
    if not len(stops):
        return Result(record.sensors, dict(zip(subsets, table.max(axis=1).tolist(), strict=True)))
    scores = dict(zip(subsets, table[:, stops[0]].tolist(), strict=True))
    return Result(min(scores, key=scores.__getitem__), scores, int(stops[0]) + order)


def algorithm2(response: _Response, order: int, max_attacked: int) -> Result:
    """Call the subset whose data matrix has the largest rank replay-free.

    This is wrong: a frozen sensor adds a rank as easily as it removes some,
    and on the paper's own example an attacked pair wins. Use
    `control_secure.identify_replay`.
    """
    record = _record.unpack(response, "response")
    scores: dict[_Subset, float] = {
        labels: rank_condition(response, chosen, order)[0]
        for labels, chosen in _subsets(record, max_attacked)
    }
    return Result(max(scores, key=scores.__getitem__), scores)


def algorithm3(response: _Response, relative_degree: _Any, *, threshold: float = 0.0) -> Result:
    """Call the sensors that answer an impulse with the least extra delay attack-free.

    A reading above `threshold` in size counts as an answer. Some sensors are
    called attack-free even when all are delayed, and any noise counts as an
    answer. Use `control_secure.identify_delay`.
    """
    record = _record.unpack(response, "response")
    if _np.shape(relative_degree) != (len(record.sensors),):
        raise ValueError(
            f"relative_degree needs one entry for each of {len(record.sensors)} sensors"
        )
    answered = _np.abs(record.y) > threshold
    extra = _np.where(answered.any(axis=0), answered.argmax(axis=0), _np.inf) - relative_degree
    scores = dict(zip(record.sensors, extra.tolist(), strict=True))
    return Result(tuple(label for label in scores if scores[label] == extra.min()), scores)


def _subsets(record: _record.Record, max_attacked: int) -> _Iterator[tuple[_Subset, list[int]]]:
    sensors = len(record.sensors)
    kept = sensors - _arguments.attack_count(max_attacked, sensors)
    if (count := _math.comb(sensors, kept)) > _MOST_SUBSETS:
        raise ValueError(
            f"max_attacked={max_attacked} of {sensors} sensors takes {count:.2g} models, and the "
            f"limit is {_MOST_SUBSETS}; use identify_attacks"
        )
    for chosen in _progress(list(_itertools.combinations(range(sensors), kept)), "subsets"):
        yield tuple(record.sensors[j] for j in chosen), list(chosen)


def _regression(
    record: _record.Record, chosen: list[int], order: int, columns: int
) -> tuple[_Array, _Array]:
    """Return [U; X], and X one sample on."""
    if _arguments.whole(order, "order", 1) + 2 > len(record.t):
        raise ValueError(
            f"the record has too few samples: {len(record.t)}, where {order + 2} are needed"
        )
    z, u = record.y[:, chosen].T, record.u.T
    now, later = (
        _np.vstack([hankel(z, start, order, columns), hankel(u, start, order, columns)])
        for start in (0, 1)
    )
    return _np.vstack([hankel(u, order, 1, columns), now]), later
