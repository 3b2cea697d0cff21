"""Boosted regression trees, stored as plain arrays and evaluated by NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, Indices

#: Trees are added in batches. A candidate that is below these log odds after one is hopeless.
_BATCH, _HOPELESS = 40, -9.0


@dataclass(frozen=True)
class Trees:
    """Complete binary trees of one depth, whose `leaves` (trees, 2^depth) sum to log odds.

    At node k the way goes on to 2k + 1 or, if the evidence `names[feature[k]]` exceeds
    `threshold[k]`, to 2k + 2.
    """

    names: list[str]
    feature: Indices
    threshold: Array
    leaves: Array

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], prefix: str) -> "Trees":
        names, feature, threshold, leaves = (
            arrays[f"{prefix}_{name}"] for name in ("names", "feature", "threshold", "leaves")
        )
        return cls(names.tolist(), feature.astype(np.intp), threshold, leaves)

    def __call__(self, names: list[str], values: Array) -> Array:
        """Return the log odds of each column of `values`, whose rows have these `names`."""
        place = {name: k for k, name in enumerate(names)}
        rows = np.array([place[name] for name in self.names], dtype=np.intp) * values.shape[1]
        flat, inner = values.ravel(), self.feature.shape[1]
        odds, alive = np.zeros(values.shape[1]), np.arange(values.shape[1])
        for first in range(0, len(self.leaves), _BATCH):
            batch = slice(first, first + _BATCH)
            offsets, thresholds = rows[self.feature[batch]], self.threshold[batch]
            # The nodes of one level are counted through all trees, so that k leads to 2k or 2k + 1.
            node = np.arange(len(offsets))[:, None]
            for depth in range(inner.bit_length()):
                level = slice(2**depth - 1, 2 ** (depth + 1) - 1)
                evidence = flat.take(offsets[:, level].take(node) + alive)
                node = 2 * node + (evidence > thresholds[:, level].take(node))
            odds[alive] += self.leaves[batch].take(node).sum(axis=0)
            if not len(alive := alive[odds[alive] > _HOPELESS]):
                break
        return odds
