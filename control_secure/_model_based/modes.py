"""The eigenspaces of a plant, and what each sensor sees of them.

Sensors J observe a plant unless ``A v = s v`` and ``C[J] v = 0`` for some v (the
Popov-Belevitch-Hautus test). So the redundancy is ``min |support(C v)| - 1`` over all
eigenvectors v: a count where eigenvalues are simple, and a search over each eigenspace
where they are not. Redundancy 2M names M liars (Fawzi, Tabuada and Diggavi, 2014).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.cluster.hierarchy import linkage, to_tree

from .._numerics.arrays import RANK_TOL
from .system import Plant, balancing, normalized, unit_rows, without_debris

#: The rounding error that the entries of a normalised A are taken to have.
_ROUNDING = 2e-14


@dataclass(frozen=True)
class Mode:
    """An eigenvalue, and its eigenvectors in the plant's own states.

    `view` is what each sensor sees of each eigenvector, on a scale of 1, and
    entries up to `threshold` are rounding error. Of a conjugate pair only one
    is listed.
    """

    value: complex
    vectors: NDArray[Any]
    view: NDArray[Any]
    threshold: float
    fades: bool


def modes_of(plant: Plant) -> list[Mode]:
    """Return the modes of a plant."""
    if not len(plant.A):
        return []
    plant = without_debris(plant)
    scale = balancing(plant.A, plant.C)
    balanced = plant.rescaled(scale)
    a, shift, size = normalized(balanced.A)
    c = unit_rows(balanced.C)
    modes = []
    for value, space, error in _eigenspaces(a):
        if value.imag >= -RANK_TOL:
            pole = complex(value.real * size + shift, value.imag * size * (value.imag > RANK_TOL))
            room = RANK_TOL / 100 * size
            fades = pole.real < -room if plant.dt == 0 else abs(pole) < 1 - room - 1e-14
            threshold = float(np.clip(error, RANK_TOL / 10, 1000 * RANK_TOL))
            modes.append(Mode(pole, scale[:, None] * space, c @ space, threshold, fades))
    return modes


def _eigenspaces(a: NDArray[Any]) -> Iterator[tuple[complex, NDArray[Any], float]]:
    """Yield each distinct eigenvalue, orthonormal eigenvectors, and their likely error.

    Rounding scatters a repeated eigenvalue widely, but leaves the mean and the
    power sums of the scattered values almost exact. Those find the clusters.
    """
    values, left, right = scipy.linalg.eig(a, left=True)
    if len(a) == 1:
        yield complex(values[0]), right, 0.0
        return
    error = _ROUNDING / np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), 1e-30)
    distances = np.abs(values - values[:, None])
    pending = [to_tree(linkage(distances[np.triu_indices(len(a), 1)], "single"))]
    while pending:
        node = pending.pop()
        members = node.pre_order()
        mean = complex(values[members].mean())
        if node.is_leaf():
            gaps = np.delete(distances[node.id], node.id) + 1e-300
            yield mean, right[:, members], float(np.sum(np.delete(error, node.id) / gaps))
            continue
        offsets = values[members] - mean
        if abs(np.sum(offsets**2)) < 10 * RANK_TOL and np.all(
            np.abs(offsets) < 1e3 * error[members]
        ):
            _, singular, axes = np.linalg.svd(a - mean * np.eye(len(a)))
            if count := int(np.sum(singular < RANK_TOL)):
                gap = singular[-count - 1] if count < len(a) else 1.0
                yield mean, axes[-count:].conj().T, 100 * (singular[-count] + _ROUNDING) / gap
                continue
        pending += [node.left, node.right]
