"""Linear recursions over whole records, in few steps of the interpreter."""

from math import isqrt

import numpy as np

from .arrays import Array


def propagate(transition: Array, forcing: Array) -> Array:
    """Return x[0], ..., x[T-1] for ``x[k+1] = transition x[k] + forcing[k]``, from rest.

    The record is cut into about sqrt(T) pieces that advance side by side, so
    the interpreter takes 3 sqrt(T) steps instead of T.
    """
    samples, order = forcing.shape
    length = max(isqrt(samples // 2), 1)
    work = _in_pieces(forcing, length)
    step = np.ascontiguousarray(transition.T)
    ends = work[:, 0]
    for k in range(1, length):
        ends = ends @ step + work[:, k]
    leap = np.linalg.matrix_power(step, length)
    state = np.zeros((len(work), order))
    for piece in range(1, len(work)):
        state[piece] = state[piece - 1] @ leap + ends[piece - 1]
    for k in range(length):
        state, work[:, k] = state @ step + work[:, k], state
    return work.reshape(len(work) * length, order)[:samples]


def respond(transition: Array, into: Array, out: Array, drive: Array) -> Array:
    """Return ``out x[k]`` for ``x[k+1] = transition x[k] + into drive[k]``, from rest.

    With many more states than channels, only one state in so many is formed,
    and the impulse response bridges the samples between.
    """
    (order, inputs), outputs = into.shape, len(out)
    length = min(isqrt(2 * order**2 // max(inputs * outputs, 1)), len(drive) // 64, 32)
    if length < 4 or not inputs * outputs:
        return propagate(transition, drive @ into.T) @ out.T
    reached, seen = [into.T], [out.T]
    for _ in range(1, length):
        reached.append(reached[-1] @ transition.T)
        seen.append(transition.T @ seen[-1])
    view = np.hstack(seen)
    impulse, bridge = into.T @ view, np.zeros((length, inputs, length * outputs))
    for k in range(1, length):
        bridge[k - 1, :, k * outputs :] = impulse[:, : -k * outputs]
    pieces = _in_pieces(drive, length).reshape(-1, length * inputs)
    leap = np.linalg.matrix_power(transition, length)
    response = propagate(leap, pieces @ np.vstack(reached[::-1])) @ view
    response += pieces @ bridge.reshape(length * inputs, -1)
    return np.asarray(response.reshape(-1, outputs)[: len(drive)])


def free_response(transition: Array, start: Array, samples: int) -> Array:
    """Return ``transition**k start`` for each k below `samples`."""
    return powers(start, transition.T, samples)


def powers(rows: Array, matrix: Array, count: int, most: float = np.inf) -> Array:
    """Return ``rows matrix**k`` for each k below `count`, by doubling.

    The entries of each square of the matrix are cut off at `most`.
    """
    found = rows[None]
    while len(found) < count:
        matrix = (matrix @ matrix).clip(-most, most) if len(found) > 1 else matrix
        found = np.concatenate([found, found[: count - len(found)] @ matrix])
    return found[:count]


class Squares:
    """A `matrix` F, which keeps the squares F^2, F^4, ... that it has needed."""

    def __init__(self, matrix: Array) -> None:
        self._known: tuple[Array, ...] = (matrix,)

    def __getitem__(self, level: int) -> Array:
        known = self._known
        while len(known) <= level:
            self._known = known = (*known, known[-1] @ known[-1])
        return known[level]

    def spread(self, start: Array, samples: int, first: int = 0) -> Array:
        """Return ``G^k start`` for each k below `samples`, with ``G = F^(2^first)``."""
        found = start[None]
        for level in range(first, first + (samples - 1).bit_length()):
            found = np.concatenate([found, found[: samples - len(found)] @ self[level].T])
        return found

    def gather(self, rows: Array, first: int = 0) -> Array:
        """Return the sum of ``rows[k] G^k``, by halving."""
        for level in range(first, first + (len(rows) - 1).bit_length()):
            even = rows[::2].copy()
            even[: len(rows) // 2] += rows[1::2] @ self[level]
            rows = even
        return rows[0]


class FreeResponse:
    """The map O from a state x to ``C F^k x`` for k = 0, 1, ..., and its transpose.

    With many more states than outputs, only one state in so many is formed.
    """

    def __init__(self, transition: Array, out: Array) -> None:
        self.squares, self._outputs = Squares(transition), len(out)
        # That is one in 4 from four states for each output, in 16 from eight, and at most in 32.
        self._level = min(2 * (len(transition) // max(4 * len(out), 1)).bit_length(), 5)
        self._view = np.vstack(list(powers(out, transition, 2**self._level)))

    def __call__(self, start: Array, samples: int) -> Array:
        """Return ``O start``, (samples, p)."""
        states = self.squares.spread(start, -(-samples // 2**self._level), self._level)
        return np.asarray((states @ self._view.T).reshape(-1, self._outputs)[:samples])

    def transposed(self, rows: Array) -> Array:
        """Return ``O' rows``, (n,)."""
        pieces = _in_pieces(rows, 2**self._level).reshape(-1, len(self._view))
        return self.squares.gather(pieces @ self._view, self._level)


def _in_pieces(rows: Array, length: int) -> Array:
    """Return a copy of `rows`, padded with zeros and cut into pieces of `length`."""
    count = -(-len(rows) // length)
    padded = np.zeros((count * length, rows.shape[1]))
    padded[: len(rows)] = rows
    return padded.reshape(count, length, rows.shape[1])


def polynomial(matrix: Array, weights: Array) -> Array:
    """Return the sum of ``weights[k] matrix**k``, in about 2 sqrt(len(weights)) products."""
    powers = [np.eye(len(matrix))]
    for _ in range(isqrt(len(weights)) + 1):
        powers.append(powers[-1] @ matrix)
    leap, total = powers.pop(), np.zeros(matrix.shape)
    for part in np.tensordot(_in_pieces(weights[:, None], len(powers))[::-1, :, 0], powers, 1):
        total = total @ leap + part
    return total
