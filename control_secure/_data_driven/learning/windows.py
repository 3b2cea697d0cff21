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

from ..._numerics.arrays import (
    NOISE_FLOOR,
    Array,
    Indices,
    complete_rows,
    row_blocks,
    sound_cholesky,
    triangular,
    triangular_of,
)
from ..._progress import progress

#: The least ridge: above rounding error, below any mode worth learning.
LEAST_RIDGE = 1e-14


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
        broken = ~(complete_rows(self.u) & complete_rows(self.z))
        count = np.concatenate([[0], np.cumsum(broken)])
        span = self.lag + 1
        return np.flatnonzero(count[span:] == count[:-span])[:: self.step] + self.lag

    def _past(self, ends: Indices) -> Array:
        """Return the `lag` samples before each of `ends`, newest first."""
        first = ends[0] - self.lag
        near = slice(first, ends[-1])
        pairs = np.hstack([self.z[near], self.u[near, 1:]])
        return pairs[(ends - first)[:, None] - np.arange(1, self.lag + 1)].reshape(len(ends), -1)

    def blocks(self, present: Array | None = None) -> Iterator[Array]:
        """Yield the windows, one to a row, a block at a time, followed by `present` at k."""
        for part in progress(list(row_blocks(len(self.ends), self.columns)), "learning"):
            ends = self.ends[part]
            extra = [] if present is None else [present[ends]]
            yield np.hstack([self.u[ends], self._past(ends), self.z[ends], *extra])

    @cached_property
    def factor(self) -> Array:
        """R with R'R the sum of the windows' outer products."""
        factor = sound_cholesky(self._gram()) if self.step == 1 else None
        return triangular_of(self.blocks(), self.columns) if factor is None else factor

    def ridged(self, ridge: float, regressors: int, chosen: Indices | None = None) -> Array:
        """Return the factor of the `chosen` columns, with a ridge on the first `regressors`."""
        chosen = np.arange(self.columns) if chosen is None else chosen
        rows = len(self.ends)
        # The constant is free.
        penalty = ridge * np.sqrt(rows) * np.r_[0, np.arange(1, len(chosen)) < regressors]
        if ridge < NOISE_FLOOR:
            return triangular(self.factor[:, chosen], np.diag(penalty)[1:regressors])
        gram = self._square.take(chosen, axis=0).take(chosen, axis=1)
        gram[np.diag_indices_from(gram)] += penalty**2 + rows * LEAST_RIDGE
        return np.asarray(np.linalg.cholesky(gram).T)

    @cached_property
    def _square(self) -> Array:
        """The Gram matrix again, but positive to the last digit."""
        return self.factor.T @ self.factor

    def _gram(self) -> Array:
        """Sum the outer products without forming the windows.

        The products of samples k - i and k - j differ from those of k - i - 1 and
        k - j - 1 only where a run of windows begins or ends.
        """
        lag, inputs = self.lag, self.u.shape[1]
        width = inputs + self.z.shape[1]
        gram = np.zeros((lag + 1, width, lag + 1, width))
        edges = np.zeros((lag * width, lag * width))
        for part in progress(list(row_blocks(len(self.ends), 4 * width)), "learning"):
            near = slice(self.ends[part][0] - lag, self.ends[part][-1] + 1)
            samples = np.hstack([self.u[near], self.z[near]])
            samples[np.isnan(samples)] = 0.0
            ends = self.ends[part] - near.start
            newest = np.zeros(samples.shape)
            newest[ends] = samples[ends]
            for back in range(lag + 1):
                gram[0, :, back] += newest[lag:].T @ samples[lag - back : len(samples) - back]
            apart = np.diff(ends) > 1
            first, last = ends[np.r_[True, apart]], ends[np.r_[apart, True]]
            rows = samples[np.r_[first - 1, last][:, None] - np.arange(lag)].reshape(
                2 * len(first), -1
            )
            edges += (np.repeat([1.0, -1.0], len(first)) * rows.T) @ rows
        gram[:, :, 0] = gram[0].transpose(1, 2, 0)
        for back, edge in enumerate(edges.reshape(lag, width, lag, width)):
            gram[back + 1, :, 1:] = gram[back, :, :-1] + edge
        past = width * np.arange(1, lag + 1)[:, None] + np.r_[inputs:width, 1:inputs]
        chosen = np.r_[:inputs, past.ravel(), inputs:width]
        return gram.reshape((lag + 1) * width, -1).take(chosen, axis=0).take(chosen, axis=1)


def joined(runs: Sequence[Array]) -> Array:
    """Return runs end to end, with a row of NaN between them."""
    if len(runs) == 1:
        return runs[0]
    gap = np.full((1, runs[0].shape[1]), np.nan)
    return np.vstack([part for run in runs for part in (gap, run)][1:])


def pieces(samples: int, most: int) -> list[slice]:
    """Return stretches spread over a record that hold `most` rows at most."""
    if samples <= most:
        return [slice(0, samples)]
    count = int(np.clip(most // 2000, 2, 6))
    length = most // count - 1
    return [slice(s, s + length) for s in np.linspace(0, samples - length, count).astype(int)]


def take(data: Array, rows: list[slice]) -> Array:
    return joined([data[part] for part in rows]).copy()
