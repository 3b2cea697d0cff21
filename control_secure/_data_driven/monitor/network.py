"""The monitor's fitted score: a gated recurrent unit, evaluated by NumPy.

Each channel has its own hidden state h, and all share the weights. For evidence x::

    a = max(0, x W0 + b0),      [r, z, c] = a W1 + b1,      [r', z', c'] = h W2
    h = h + sigmoid(z + z') (tanh(c + sigmoid(r + r') c') - h)
    log odds = max(0, [h, a] W3 + b3) W4 + b4

``python -m benchmarks.score.fit_monitor`` writes the file that it is read from.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import IO

import numpy as np
from scipy.special import expit

from ..._numerics.arrays import Array


@dataclass(frozen=True)
class Network:
    """The `weights` W0 to W4, and the `offsets` b0, b1, b3 and b4."""

    weights: list[Array]
    offsets: list[Array]

    @classmethod
    def read(cls, file: IO[bytes] | Path) -> "Network":
        with np.load(file, allow_pickle=False) as arrays:
            return cls([arrays[f"W{k}"] for k in range(5)], [arrays[f"b{k}"] for k in (0, 1, 3, 4)])

    def start(self, channels: int) -> Array:
        return np.zeros((channels, len(self.weights[2])), np.float32)

    def __call__(self, evidence: Array, hidden: Array) -> Array:
        """Take the `evidence` (c, k) into the `hidden` state, in place.

        Return the log odds (c, 2) that each channel is false, and that anything is amiss.
        """
        (w0, w1, w2, w3, w4), (b0, b1, b3, b4), size = self.weights, self.offsets, hidden.shape[1]
        seen = np.maximum(evidence @ w0 + b0, 0)
        new, old = seen @ w1 + b1, hidden @ w2
        gates = expit(new[:, :-size] + old[:, :-size])
        hidden += gates[:, size:] * (
            np.tanh(new[:, -size:] + gates[:, :size] * old[:, -size:]) - hidden
        )
        return np.asarray(np.maximum(np.hstack([hidden, seen]) @ w3 + b3, 0) @ w4 + b4, dtype=float)


@cache
def shipped() -> Network:
    """Return the network that comes with the package."""
    with files(__package__).joinpath("network.npz").open("rb") as stream:
        return Network.read(stream)
