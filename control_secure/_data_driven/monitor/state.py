"""A monitor's whole memory: plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, Indices, Mask

#: A sensor's status. One that is HELD is undecided, and its reading is replaced.
TRUSTED, UNDECIDED, HELD, ATTACKED = range(4)
#: The latest samples are kept one by one.
WINDOW = 256
#: A cause is an input, a sensor, or one of these two, which come last.
PLANT, UNKNOWN = -2, -1
#: What the conclusion on one of those two may rest on, as in `Event`.
BASES = ("pending", "ambiguous", "unexplained", "beyond", "unexcited", "direction", "weak", "stall")
STALL = BASES.index("stall")
_LEAVES = np.ndarray, np.generic, int


@dataclass
class Causes:
    """For each cause, (c + 2,): whether it is `going`, and the `confidence` in it.

    It began at sample `start` and last showed just before `stop`; if these are equal, it was a
    mistake. `rivals` are those among which an unknown cause lies, and `basis` indexes BASES.
    """

    going: Mask
    start: Indices
    stop: Indices
    confidence: Array
    rivals: Mask
    basis: Indices

    @classmethod
    def none(cls, channels: int) -> "Causes":
        kinds = bool, np.intp, np.intp, float, bool, np.intp
        return cls(*(np.zeros(channels + 2, kind) for kind in kinds))

    def withdraw(self, mistaken: Mask | int) -> None:
        self.going[mistaken], self.stop[mistaken] = False, self.start[mistaken]


@dataclass
class Memory:
    """What a monitor has to remember, whichever score it uses.

    It has `seen` so many samples, and judges from sample `ready` on. `status` is by sensor, and
    one that is attacked has been so `since` some sample.

    The last WINDOW samples lie in rings: the readings and the inputs as given (`rows`), the scaled
    channels with false and missing values replaced (`safe`), and each channel less its estimate
    (`errors`). `steps` is the rounding that is allowed for. A total has `lost` so much by
    restarting, and its `last` reading is known. `own` is the memory of the score.

    The `truths` are those of the comparisons in `running`, and the plant is `idle` while it has to
    `wait`. All is `calm` while nothing is amiss, and a linear model's steady filter runs alone.
    """

    seen: int
    ready: int
    status: Indices
    since: Indices
    causes: Causes
    rows: Array
    safe: Array
    errors: Array
    steps: Array
    lost: Array
    last: Array
    own: Any
    truths: Array
    wait: int = 0
    idle: bool = False
    calm: bool = False

    @property
    def is_stalled(self) -> bool:
        """Whether the logger is repeating one row."""
        return bool(self.causes.going[UNKNOWN] and self.causes.basis[UNKNOWN] == STALL)

    def latest_inputs(self) -> Array:
        """Return those of the last whole sample, as given."""
        return self.rows[(self.seen - 1) % WINDOW, len(self.status) :] * (
            1 if self.seen else np.nan
        )

    def recent(self, ring: Array, most: int = WINDOW) -> Array:
        """Return up to `most` rows of a ring, oldest first."""
        return ring[np.arange(max(self.seen - min(most, WINDOW), 0), self.seen) % WINDOW]


def as_arrays(data: Any, prefix: str = "") -> dict[str, Any]:
    """Return all the numbers in a memory, by name."""
    arrays = {}
    for name, value in vars(data).items():
        if isinstance(value, _LEAVES):
            arrays[prefix + name] = np.asarray(value)
        else:
            arrays |= as_arrays(value, f"{prefix}{name}.")
    return arrays


def from_arrays(like: Any, arrays: Mapping[str, Any], prefix: str = "") -> Any:
    """Undo `as_arrays`, for a memory of the same shapes and types as `like`."""
    own = {}
    for name, value in vars(like).items():
        if isinstance(value, np.ndarray):
            own[name] = arrays[prefix + name].reshape(value.shape).astype(value.dtype)
        elif isinstance(value, _LEAVES):
            own[name] = type(value)(arrays[prefix + name].item())
        else:
            own[name] = from_arrays(value, arrays, f"{prefix}{name}.")
    return type(like)(**own)
