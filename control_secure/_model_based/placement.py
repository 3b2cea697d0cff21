"""The fewest sensors to add, or to protect, so that a plant survives attacks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from .._numerics.arrays import Mask, null_space
from .._numerics.sparsest import sparsest
from .._records.arguments import whole
from .._records.record import System
from .modes import modes_of
from .observability import BUDGET
from .system import plant_of

Goal = Literal["name", "detect"]
#: Seconds for one integer program; after that, the best cover so far is taken.
_PATIENCE = 20.0


def sensors_to_add(
    sys: System, candidates: Any, max_attacked: int, *, goal: Goal = "name"
) -> tuple[str, ...]:
    """Choose the fewest candidate sensors with which a plant survives attacks.

    Parameters
    ----------
    sys : StateSpace
        The plant with its present sensors.
    candidates : StateSpace, mapping or array_like
        The rows of C that could be added: a system with the same states, a
        mapping from label to row, or a matrix, whose rows are ``candidate[i]``.
    max_attacked : int
        How many sensors, old or new, may lie.
    goal : {'name', 'detect'}, optional
        Whether the liars must be named, or only the attack detected.

    Returns
    -------
    tuple of str
        The labels to add; empty if none is needed.

    Raises
    ------
    ValueError
        If all the candidates together are not enough.

    Examples
    --------
    >>> rows = {"l1": [1, 0, 0, 0, 0, 0], "l3_spare": [0, 0, 0, 0, 1, 0]}
    >>> cs.sensors_to_add(cs.plants.mass_spring_damper(), rows, 1)
    ('l3_spare',)
    """
    plant, needed = plant_of(sys), _witnesses(max_attacked, goal)
    if hasattr(candidates, "output_labels"):
        offered = plant_of(candidates, "candidates")
        labels, rows = offered.sensors, offered.C
    elif hasattr(candidates, "items"):
        labels, rows = tuple(candidates), np.array([row for _, row in candidates.items()], float)
    else:
        rows = np.atleast_2d(np.array(candidates, dtype=float))
        labels = tuple(f"candidate[{i}]" for i in range(len(rows)))
    if rows.shape[1:] != (len(plant.A),) or not np.isfinite(rows).all():
        raise ValueError(f"candidates must be rows of C, each of {len(plant.A)} finite numbers")
    present = len(plant.C)
    modes = modes_of(replace(plant, C=np.vstack([plant.C, rows])))

    def shortfalls(chosen: Mask) -> Iterator[tuple[Mask, int]]:
        fitted = np.append(np.ones(present, dtype=bool), chosen)
        for mode in modes:
            least = sparsest(mode.view[fitted], mode.threshold, BUDGET)
            if _falls_short(least.lower, least.upper, needed):
                seen = np.abs(mode.view @ least.direction) > mode.threshold
                if seen.sum() < needed:
                    raise ValueError(
                        f"candidates are not enough: {needed} sensors must see the mode at "
                        f"{mode.value:.4g}, and only {seen.sum()} can; offer more that see it"
                    )
                yield seen[present:], needed - int(seen[:present].sum())

    return _cover(labels, shortfalls)


def sensors_to_protect(sys: System, max_attacked: int, *, goal: Goal = "name") -> tuple[str, ...]:
    """Choose the fewest sensors to make tamper-proof so that a plant survives attacks.

    Pass the result as `trusted` to `identify_attacks`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The plant.
    max_attacked : int
        How many of the other sensors may lie.
    goal : {'name', 'detect'}, optional
        Whether the liars must be named, or only the attack detected.

    Returns
    -------
    tuple of str
        The labels to protect; empty if none needs it.

    Raises
    ------
    ValueError
        If the plant is unobservable.
    """
    plant, needed = plant_of(sys), _witnesses(max_attacked, goal)
    modes = modes_of(plant)

    def shortfalls(chosen: Mask) -> Iterator[tuple[Mask, int]]:
        for mode in modes:
            unguarded = null_space(mode.view[chosen], mode.threshold)
            if unguarded.size:
                least = sparsest(mode.view @ unguarded, mode.threshold, BUDGET)
                if not least.upper:
                    raise ValueError(
                        f"sys is unobservable: no sensor sees the mode at {mode.value:.4g}, so "
                        "protection cannot help; use sensors_to_add"
                    )
                if _falls_short(least.lower, least.upper, needed):
                    yield least.seen & ~chosen, 1

    return _cover(plant.sensors, shortfalls)


def _witnesses(max_attacked: int, goal: str) -> int:
    """Return how many sensors have to see each mode."""
    if goal not in ("name", "detect"):
        raise ValueError(f"goal must be 'name' or 'detect', not {goal!r}")
    return whole(max_attacked, "max_attacked") * (2 if goal == "name" else 1) + 1


def _falls_short(lower: int, upper: int, needed: int) -> bool:
    if lower < needed <= upper:
        raise ValueError(
            "sys has an eigenvalue repeated too often to settle this within the search's budget; "
            "ask for a smaller max_attacked"
        )
    return upper < needed


def _cover(
    labels: tuple[str, ...], shortfalls: Callable[[Mask], Iterator[tuple[Mask, int]]]
) -> tuple[str, ...]:
    """Choose the fewest labels, adding each demand (these sensors, so many) as it is missed."""
    chosen = np.zeros(len(labels), dtype=bool)
    demands: list[tuple[Mask, int]] = []
    while missed := list(shortfalls(chosen)):
        demands += missed
        rows, counts = zip(*demands, strict=True)
        solution = milp(
            np.ones(len(labels)),
            constraints=LinearConstraint(np.array(rows, dtype=float), lb=counts),
            integrality=1,
            bounds=Bounds(0, 1),
            options={"time_limit": _PATIENCE},
        )
        chosen = solution.x > 0.5
    return tuple(label for label, take in zip(labels, chosen, strict=True) if take)
