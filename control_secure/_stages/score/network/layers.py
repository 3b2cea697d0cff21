"""The network: from a record's features to the log odds of a false reading and of an upset plant.

All channels share its weights, so their number and order do not matter. It works at 4, 16 and 128
rows a step. A block first carries evidence along time, forwards and backwards, by a gated linear
recurrence (Feng and others, "Were RNNs all we needed?", 2024)::

    h[k] = (1 - z[k]) h[k - 1] + z[k] v[k],      z = sigmoid(x Wz),   v = x Wv

and then across channels, by a soft maximum of what the others say: ``log(links exp(x W))``.

Arrays are (channel, step, width). The fit runs this same code, with PyTorch's operations.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...._numerics.arrays import Array
from .features import FEATURES, MISSING, Shown

#: ``python -m benchmarks.network.fit`` writes this file.
WEIGHTS = Path(__file__).with_name("weights.npz")
#: The rows in a step of each level.
_FINE, _MIDDLE, STRIDE = 4, 16, 128
#: The widths of a row, of the finest level, of the others, of a recurrence and of what a channel
#: tells.
_ROW, _NARROW, _WIDE, _MEMORY, _TOLD = 16, 48, 96, 32, 16
#: The gates begin between quick and slow, and the odds at those of a rare fault.
_GATES, _PRIOR = np.linspace(-5, 1, _MEMORY, dtype=np.float32), -3.0


class Network:
    """The network with some `weights`, by name."""

    def __init__(self, weights: Mapping[str, Any]) -> None:
        self.weights = weights

    def __call__(self, shown: Shown) -> tuple[Array, Array]:
        """Return the log odds that each reading (c, T) is false, and that a row (T,) is upset."""
        rows = shown.readings.shape[1]
        false, upset = self.forward(padded(shown.readings, rows), shown.channels, shown.links)
        return false[:, :rows], upset.mean(axis=0).repeat(_FINE)[:rows]

    def forward(self, readings: Any, channels: Any, links: Any) -> tuple[Any, Any]:
        """Return the log odds of a false reading (c, T), and those of an upset (c, T / 4)."""
        count, linear, relu = len(readings), self.linear, self.relu
        context = relu(linear("context", channels, _WIDE))[:, None]

        def folded(x: Any, steps: int) -> Any:
            return x.reshape(count, -1, steps * x.shape[2])

        fine = linear("stem", folded(readings, _FINE), _NARROW)
        fine = relu(
            fine * (1 + linear("gain", context, _NARROW) / 4)
            + linear("shift", context, _NARROW) / 4
        )
        fine = fine + relu(linear("near", self._beside(fine), _NARROW))
        x = linear("down", folded(fine, _MIDDLE // _FINE), _WIDE) + linear("middle", context, _WIDE)
        x = self._block("first", self._across("opening", x, links), links)
        parts = x.reshape(count, -1, STRIDE // _MIDDLE, _WIDE)
        slow = linear("further", self.join([parts.mean(2), self.greatest(parts)]), _WIDE)
        slow = slow + linear("coarse", context, _WIDE)
        for k in range(3):
            slow = self._block(f"slow{k}", slow, links)
        x = (parts + linear("back", self.norm(slow), _WIDE)[:, :, None]).reshape(x.shape)
        x = self.norm(self._along("closing", self._block("last", x, links)))
        fine = fine + linear("up", x, _NARROW * _MIDDLE // _FINE).reshape(fine.shape)
        edge = relu(linear("edge", self._beside(fine), 32))
        odds = linear("odds", edge, _FINE + 1) + _PRIOR
        # A row's own features say on which side of an edge it lies.
        place = linear("place", edge, _FINE * _ROW).reshape(count, -1, _ROW)
        own = linear("sharpen", relu(linear("row", readings, _ROW) + place), 1)
        return odds[..., :_FINE].reshape(count, -1) + own[..., 0], odds[..., _FINE]

    def _block(self, name: str, x: Any, links: Any) -> Any:
        return self._across(name, self._along(name, x), links)

    def _along(self, name: str, x: Any) -> Any:
        seen = self.norm(x)
        gates, values = (self.linear(f"{name}.{n}", seen, 2 * _MEMORY) for n in ("gate", "value"))
        return x + self.linear(f"{name}.recall", self.recurrence(gates, values), _WIDE)

    def _across(self, name: str, x: Any, links: Any) -> Any:
        seen, heard = self.norm(x), []
        for k, link in enumerate(links):
            told = self.exp(self.linear(f"{name}.tell{k}", seen, _TOLD).clip(-8, 8))
            heard.append(self.log(link @ told.reshape(len(x), -1) + 1e-4).reshape(told.shape))
        hidden = self.relu(self.linear(f"{name}.hear", self.join([seen, *heard]), 128))
        return x + self.linear(f"{name}.answer", hidden, _WIDE)

    def _beside(self, x: Any) -> Any:
        """Return each step with the one before and the one after."""
        longer = self.join([x[:, :1], x, x[:, -1:]], 1)
        return self.join([longer[:, :-2], x, longer[:, 2:]])

    def linear(self, name: str, x: Any, width: int) -> Any:
        flat = x.reshape(-1, x.shape[-1]) @ self.weights[name].T
        flat += self.weights[f"{name}.bias"]
        return flat.reshape(*x.shape[:-1], width)

    def recurrence(self, gates: Any, values: Any) -> Any:
        """Return h, whose first half runs forwards and whose second half runs backwards."""
        opening = opened(turned(gates))
        return turned_back(accumulated(1 - opening, opening * turned(values)))

    def norm(self, x: Any) -> Any:
        return x / np.sqrt(np.einsum("ckw,ckw->ck", x, x)[..., None] / x.shape[-1] + 1e-5)

    def relu(self, x: Any) -> Any:
        return np.maximum(x, 0)

    def greatest(self, parts: Any) -> Any:
        return parts.max(axis=2)

    def join(self, parts: Sequence[Any], axis: int = -1) -> Any:
        return np.concatenate(parts, axis)

    def exp(self, x: Any) -> Any:
        return np.exp(x)

    def log(self, x: Any) -> Any:
        return np.log(x)


@cache
def shipped() -> Network:
    """Return the network that comes with the package."""
    with np.load(WEIGHTS, allow_pickle=False) as arrays:
        return Network({x: arrays[x].astype(np.float32) for x in arrays if x != "manifest"})


def padded(readings: Array, rows: int) -> Array:
    """Return some readings' features, with missing ones up to `rows` or the next whole step."""
    whole = np.zeros((len(readings), -(-rows // STRIDE) * STRIDE, FEATURES), readings.dtype)
    whole[:, : readings.shape[1]], whole[:, readings.shape[1] :, MISSING] = readings, 1.0
    return whole


def turned(x: Array) -> Array:
    """Return x (c, steps, 2 n) as (steps, 2, c, n), with time reversed in the second half."""
    halves = x[..., :_MEMORY], x[:, ::-1, _MEMORY:]
    return np.stack([half.swapaxes(0, 1) for half in halves], axis=1)


def turned_back(x: Array) -> Array:
    return np.concatenate([x[:, 0].swapaxes(0, 1), x[::-1, 1].swapaxes(0, 1)], axis=2)


def opened(gates: Array) -> Array:
    return np.asarray(0.5 + 0.5 * np.tanh((gates + _GATES) / 2))


def accumulated(kept: Array, added: Array) -> Array:
    """Return ``h[k] = kept[k] h[k - 1] + added[k]``, in place of `added`."""
    for share, before, now in zip(kept[1:], added, added[1:], strict=False):
        now += share * before
    return added
