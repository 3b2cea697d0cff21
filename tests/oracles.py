"""Answers by brute force and exact arithmetic, which share no code with the package."""

from fractions import Fraction
from itertools import combinations

import numpy as np

from benchmarks.simulation import run


def brute_force(plant, u, y, max_attacked=None, trusted=()):
    """Return the attacked and the undecided sensors of a noise-free record, by definition."""
    sensors = y.shape[1]
    free = y - run(plant, u)
    blocks = np.array([plant.C @ np.linalg.matrix_power(plant.A, k) for k in range(len(y))])

    def fits(kept):
        matrix, target = blocks[:, kept].reshape(-1, plant.nstates), free[:, kept].ravel()
        residual = target - matrix @ np.linalg.lstsq(matrix, target, rcond=1e-11)[0]
        return np.abs(residual).max() < 1e-9 * max(np.abs(target).max(), 1.0)

    found = []
    for size in range(sensors if max_attacked is None else max_attacked + 1):
        for removed in map(set, combinations(set(range(sensors)) - set(trusted), size)):
            least = not any(smaller <= removed for smaller in found)
            if least and fits([j for j in range(sensors) if j not in removed]):
                found.append(removed)
        if found and max_attacked is None:
            break
    if not found:
        return set(), set(range(sensors))
    return set.intersection(*found), set.union(*found) - set.intersection(*found)


def positions(verdict):
    """Return the attacked and the undecided sensors of a verdict, by index."""
    return tuple(
        {verdict.sensors.index(s) for s in group} for group in (verdict.attacked, verdict.undecided)
    )


def exact_rank(rows):
    rows, rank = [[Fraction(int(x)) for x in row] for row in rows], 0
    while rows:
        pivot = rows.pop()
        column = next((i for i, x in enumerate(pivot) if x), None)
        if column is not None:
            rank += 1
            rows = [
                [x - row[column] / pivot[column] * p for x, p in zip(row, pivot, strict=True)]
                for row in rows
            ]
    return rank


def observes(a, c):
    """Tell whether integer rows `c` observe the integer matrix `a`."""
    rows, block = [], c.astype(object)
    for _ in range(len(a)):
        rows, block = [*rows, *block], block @ a.astype(object)
    return exact_rank(rows) == len(a)


def exact_redundancy(a, c):
    for lost in range(len(c)):
        if not all(
            observes(a, c[list(kept)]) for kept in combinations(range(len(c)), len(c) - lost)
        ):
            return lost - 1
    return len(c) - 1


def integer_plant(rng):
    """Return integer A and C; repeated, defective and complex eigenvalues are common."""
    order, sensors = rng.integers(2, 7), rng.integers(2, 7)
    a = np.diag(np.sort(rng.integers(-2, 3, order))) + np.diag(rng.integers(0, 2, order - 1), 1)
    if rng.random() < 0.3:
        a = rng.integers(-2, 3, (order, order)) * (rng.random((order, order)) < 0.5)
    elif rng.random() < 0.3 and order >= 4:
        a[:4, :4] = np.kron(np.eye(2, dtype=int), [[0, 1], [-1, 0]]) + rng.integers(2) * np.eye(
            4, k=2, dtype=int
        )
    c = rng.integers(-2, 3, (sensors, order)) * (rng.random((sensors, order)) < 0.7)
    for _ in range(rng.integers(0, 4)):
        i, j = rng.choice(order, 2, replace=False)
        shear = np.zeros((order, order), dtype=int)
        shear[i, j] = 1
        unit = np.eye(order, dtype=int)
        a, c = (unit - shear) @ a @ (unit + shear), c @ (unit + shear)
    return a, c
