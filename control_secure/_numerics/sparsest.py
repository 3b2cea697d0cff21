"""The fewest sensors that must see some direction of an eigenspace."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Mask, null_space


@dataclass(frozen=True)
class Sparsest:
    """Each direction is seen by at least `lower` sensors; `direction` by those in `seen`."""

    lower: int
    seen: Mask
    direction: NDArray[Any]

    @property
    def upper(self) -> int:
        return int(self.seen.sum())


def sparsest(view: NDArray[Any], threshold: float, budget: int) -> Sparsest:
    """Minimise the entries of ``view @ direction`` that exceed `threshold`.

    The problem is NP-hard. A best direction is orthogonal to one row fewer
    than there are columns, so such choices are tried, `budget` at most. The
    rows are first dealt into disjoint bases. A direction that is seen by at
    most w rows of one basis is found among few choices, and any other is seen
    by more than w rows of each: that is the lower bound (Brouwer and
    Zimmermann's, from coding theory).
    """
    width = view.shape[1]

    def along(direction: NDArray[Any]) -> Sparsest:
        seen = np.abs(view @ direction) > threshold
        return Sparsest(int(seen.sum()), seen, direction)

    if width == 1:
        return along(np.ones(1))
    rows = [int(row) for row in np.flatnonzero(np.linalg.norm(view, axis=1) > threshold)]
    bases = _disjoint_bases(view, rows, threshold)
    if not bases:
        return along(np.linalg.svd(view)[2][-1].conj())
    best, lower = along(np.eye(width)[0]), len(bases)
    for weight in range(1, width + 1):
        for done, basis in enumerate(bases):
            others = [row for row in rows if row not in basis]
            for blind in combinations(basis, width - weight):
                for extra in combinations(others, weight - 1):
                    budget -= 1
                    if best.upper <= lower or budget < 0:
                        return Sparsest(min(lower, best.upper), best.seen, best.direction)
                    free = null_space(view[[*blind, *extra]], threshold)
                    best = min(best, along(free[:, -1]), key=lambda found: found.upper)
            lower = weight * len(bases) + done + 1
    return best


def _disjoint_bases(view: NDArray[Any], rows: list[int], threshold: float) -> list[list[int]]:
    """Deal `rows` into sets that each have full column rank, by pivoting."""
    bases: list[list[int]] = []
    while len(rows) >= view.shape[1]:
        rest, basis = view[rows], []
        for _ in range(view.shape[1]):
            size = np.linalg.norm(rest, axis=1)
            pivot = int(np.argmax(size))
            if size[pivot] <= threshold:
                return bases
            basis.append(rows[pivot])
            unit = rest[pivot] / size[pivot]
            rest = rest - np.outer(rest @ unit.conj(), unit)
        bases.append(basis)
        rows = [row for row in rows if row not in basis]
    return bases
