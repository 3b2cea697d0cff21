"""Windows of a record, and their one triangular factor.

A window holds ``[u[k], z[k-1], u[k-1], ..., z[k-lag], u[k-lag], z[k]]``, where
z are the sensors or their leading components and u starts with a constant 1.
The regressors of a shorter lag are the leading columns of a longer one, so one
factor answers for every lag. Windows that hold a NaN are left out, which is
also what keeps separate runs apart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.numerics import Array, Indices, row_blocks, sound_cholesky, triangular_of
from .._core.progress import progress


@dataclass(frozen=True)
class Windows:
    """The complete windows of `lag` + 1 samples of inputs `u` and signals `z`.

    With a `step`, only one window in so many is taken.
    """

    u: Array
    z: Array
    lag: int
    step: int = 1

    @property
    def stride(self) -> int:
        """Columns that each past sample takes."""
        return self.u.shape[1] - 1 + self.z.shape[1]

    def regressors(self, lag: int) -> int:
        """Return how many leading columns a predictor of `lag` uses."""
        return self.u.shape[1] + lag * self.stride

    @property
    def columns(self) -> int:
        return self.regressors(self.lag) + self.z.shape[1]

    @cached_property
    def ends(self) -> Indices:
        """The last sample of each complete window."""
        broken = np.isnan(self.u).any(axis=1) | np.isnan(self.z).any(axis=1)
        count = np.concatenate([[0], np.cumsum(broken)])
        span = self.lag + 1
        return np.flatnonzero(count[span:] == count[:-span])[:: self.step] + self.lag

    def past(self, ends: Indices) -> Array:
        """Return the `lag` samples before each of `ends`, newest first."""
        first = ends[0] - self.lag
        near = slice(first, ends[-1])
        pairs = np.hstack([self.z[near], self.u[near, 1:]])
        return pairs[(ends - first)[:, None] - np.arange(1, self.lag + 1)].reshape(len(ends), -1)

    def end_blocks(self) -> Iterator[Indices]:
        """Yield `ends` in pieces whose windows fit in little memory."""
        for part in progress(list(row_blocks(len(self.ends), self.columns)), "learning"):
            yield self.ends[part]

    def blocks(self) -> Iterator[Array]:
        """Yield the windows, one to a row, a block at a time."""
        for ends in self.end_blocks():
            yield np.hstack([self.u[ends], self.past(ends), self.z[ends]])

    @cached_property
    def factor(self) -> Array:
        """R with R'R the sum of the windows' outer products."""
        gram = np.zeros((self.columns, self.columns))
        for block in self.blocks():
            gram += block.T @ block
        factor = sound_cholesky(gram)
        return triangular_of(self.blocks(), self.columns) if factor is None else factor


def joined(runs: Sequence[Array]) -> Array:
    """Return runs end to end, with a row of NaN between them."""
    if len(runs) == 1:
        return runs[0]
    gap = np.full((1, runs[0].shape[1]), np.nan)
    return np.vstack([part for run in runs for part in (gap, run)][1:])
