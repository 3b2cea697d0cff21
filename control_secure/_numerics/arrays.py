"""Tolerances, rank decisions and the factorisations that all else uses.

Every tolerance is relative, and applies to channels scaled to unit size.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Subset = frozenset[int]

#: A singular value below this share of the largest is rounding error.
RANK_TOL = 1e-10
#: The noise that a noise-free sensor is taken to have. It leaves room for
#: the rounding error of an ill-conditioned model.
NOISE_FLOOR = 1e-6
#: Eigenvalues of a learned model that are this close count as one: rounding splits a
#: triple eigenvalue by about the cube root of the machine precision.
SAME_EIGENVALUE = 1e-5
#: Scaled readings are cut off here, so that their squares stay finite.
HUGE = 1e60
#: Entries in the largest temporary array that a loop over blocks makes.
BLOCK_CELLS = 2**19
#: Samples that neighbouring blocks of a long record share.
OVERLAP = 4096
#: The largest record: sensors, inputs, and samples times channels.
MAX_SENSORS, MAX_INPUTS, MAX_CELLS = 4000, 200, 2 * 10**8


def check_size(name: str, samples: int, inputs: int, sensors: int) -> None:
    """Refuse a record that would exhaust memory."""
    for what, count, limit in (
        ("sensors", sensors, MAX_SENSORS),
        ("inputs", inputs, MAX_INPUTS),
        ("values", samples * (inputs + sensors), MAX_CELLS),
    ):
        if count > limit:
            raise ValueError(
                f"{name} is too large: it has {count:,} {what}, and the limit is {limit:,}; "
                "split it into parts"
            )


def indices(sensors: Subset) -> Indices:
    """Return a set of sensors as sorted positions."""
    return np.array(sorted(sensors), dtype=np.intp)


def subset_of(mask: Mask) -> Subset:
    """Return the sensors that a mask marks."""
    return frozenset(np.flatnonzero(mask).tolist())


def rank_of(singular_values: NDArray[Any], tol: float = RANK_TOL) -> int:
    """Count the singular values above `tol` times the largest."""
    return int(np.sum(singular_values > tol * singular_values.max(initial=0.0)))


def matrix_rank(matrix: Array, tol: float = RANK_TOL) -> int:
    """Return the numerical rank of a matrix."""
    return rank_of(np.linalg.svd(matrix, compute_uv=False), tol) if matrix.size else 0


def null_space(matrix: NDArray[Any], threshold: float) -> NDArray[Any]:
    """Return orthonormal columns that `matrix` shrinks below `threshold`."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return right[int(np.sum(values > threshold)) :].conj().T


def triangular(*blocks: Array) -> Array:
    """Return the R of a QR factorisation of the stacked blocks."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def triangular_of(blocks: Iterable[Array], columns: int) -> Array:
    """Return a square R for blocks of rows that come one at a time."""
    factor: Array = np.zeros((0, columns))
    for block in blocks:
        factor = triangular(factor, block)
    return np.vstack([factor, np.zeros((columns - len(factor), columns))])


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Cut `rows` rows into slices that are small enough to expand."""
    step = max(BLOCK_CELLS // max(columns, 1), 2 * columns)
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


def overlapping_blocks(samples: int, longest: int = 0) -> list[tuple[slice, slice]]:
    """Cut a long record into blocks; return each, and the part of it that is its own."""
    count = -(-samples // max(longest, 3 * OVERLAP))
    edges = np.linspace(0, samples, count + 1).astype(int).tolist()
    blocks = []
    for start, stop in pairwise(edges):
        first = max(start - OVERLAP // 2, 0)
        blocks.append((slice(first, stop + OVERLAP // 2), slice(start - first, stop - first)))
    return blocks


def complete_rows(data: Array) -> Mask:
    """Return which rows hold no NaN."""
    # NumPy reduces narrow rows slowly.
    complete = np.ones(len(data), dtype=bool)
    complete[np.flatnonzero(np.isnan(data)) // max(data.shape[1], 1)] = False
    return complete


def cut_at_gaps(u: Array, y: Array) -> Array:
    """Return `u` with NaN wherever `y` has one, so that a gap cuts the record and is not filled."""
    return np.where(complete_rows(y)[:, None], u, np.nan)


def stretches(mask: Mask) -> list[slice]:
    """Return the runs of True in `mask`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(int(a), int(b)) for a, b in zip(edges[::2], edges[1::2], strict=True)]


def longest_stretch(mask: Mask) -> slice:
    """Return the longest run of True in `mask`, empty if there is none."""
    return max(stretches(mask), key=lambda run: run.stop - run.start, default=slice(0, 0))


def rms(values: Array) -> Array:
    """Return the root mean square down the first axis, skipping NaN."""
    seen = ~np.isnan(values)
    total = np.sum(np.square(values), axis=0, where=seen)
    return np.asarray(np.sqrt(total / np.maximum(seen.sum(axis=0), 1)))


def sound_cholesky(gram: Array) -> Array | None:
    """Return R with R'R = `gram`, or None if forming `gram` cost too many digits.

    This is several times quicker than QR of the data, but keeps half the digits.
    """
    try:
        factor = np.asarray(np.linalg.cholesky(gram).T, dtype=float)
    except np.linalg.LinAlgError:
        return None
    return factor if np.all(np.diag(factor) ** 2 > 1e-9 * np.diag(gram)) else None


def solve_lower(lower: Array, right: Array) -> Array:
    """Solve a lower triangular system by halves.

    SciPy's solver runs in a second pool of threads, which then fights NumPy's.
    """
    half = len(lower) // 2
    if half < 12:
        return np.asarray(np.linalg.inv(lower.T).T @ right)
    top = solve_lower(lower[:half, :half], right[:half])
    return np.vstack(
        [top, solve_lower(lower[half:, half:], right[half:] - lower[half:, :half] @ top)]
    )


def observability_factor(transition: Array, output: Array, steps: int) -> Array:
    """Return R (n, n) with ``R'R = sum (A^k)' C' C A^k`` over k < `steps`, by doubling."""

    def summed(part: Array, join: Callable[[Array, Array, Array], Array]) -> Array:
        total, power, left = None, transition, steps
        while True:
            if left & 1:
                total = part if total is None else join(part, total, power)
            left >>= 1
            if not left or np.abs(power).max(initial=0.0) < 1e-18:
                return part if left or total is None else total
            part, power = join(part, part, power), power @ power

    gram = summed(output.T @ output, lambda first, later, power: first + power.T @ later @ power)
    if (factor := sound_cholesky(gram)) is not None:
        return factor
    return summed(triangular(output), lambda first, later, power: triangular(first, later @ power))


def independent_columns(data: Array) -> Indices:
    """Return the columns of scaled `data` that the earlier ones do not give.

    Missing entries count as zero.
    """
    gram = np.zeros((data.shape[1], data.shape[1]))
    for part in row_blocks(*data.shape):
        block = np.nan_to_num(data[part])
        gram += block.T @ block / len(data)
    chosen = []
    for column in range(len(gram)):
        if gram[column, column] > 100 * NOISE_FLOOR**2:
            chosen.append(column)
            gram = gram - np.outer(gram[column], gram[column]) / gram[column, column]
    return np.array(chosen, dtype=np.intp)


def bridged(data: Array) -> Array:
    """Return `data` with straight lines across the gaps of each column."""
    gaps = np.isnan(data)
    data = data.copy() if gaps.any() else data
    for j in np.flatnonzero(gaps.any(axis=0)):
        known = np.flatnonzero(~gaps[:, j])
        data[:, j] = np.interp(np.arange(len(data)), known, data[known, j]) if len(known) else 0.0
    return data


def run_lengths(mask: Mask) -> Indices:
    """Return for how many rows each column of `mask` has been True, at each row."""
    count = np.cumsum(mask, axis=0)
    return np.asarray(count - np.maximum.accumulate(np.where(mask, 0, count), axis=0))


def moving_mean(values: Array, length: int) -> Array:
    """Return the mean over `length` rows around each row."""
    return np.asarray(uniform_filter1d(values, max(length, 1), axis=0, mode="reflect"))


def long_gaps(data: Array, longest: int) -> Mask:
    """Return the NaN that lie in runs of more than `longest` down a column."""
    gaps = np.isnan(data)
    if not gaps.any():
        return gaps
    return np.asarray(run_lengths(gaps) + run_lengths(gaps[::-1])[::-1] - 1 > longest)


def covariance_root(covariance: Array) -> Array:
    """Return F with F'F a covariance, which may be singular or badly scaled."""
    size = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    values, axes = np.linalg.eigh(covariance / size / size[:, None])
    return np.asarray(np.sqrt(np.maximum(values, 0.0))[:, None] * axes.T * size)
