"""The score for plants whose noise is not Gaussian and stationary, fitted across many plants.

``python -m benchmarks.score.fit`` writes the file that it is read from.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import IO

import numpy as np
from scipy.special import expit

from ..._numerics.arrays import Array
from .trees import Trees

#: The default false-alarm rate, at which a candidate is accepted if it is likelier real than not.
TYPICAL_FALSE_ALARM = 0.01
#: A sensor is undecided over a span whose log odds fall short by no more than this.
DOUBT = 2.0


@dataclass(frozen=True)
class Score:
    """The log odds that a span of one `channel` is false, and that a sample of the `plant` misfits.

    The best of many overlapping spans is likelier real than its own odds say. `calibration` is the
    slope and the intercept that correct for it (Platt, 1999).
    """

    channel: Trees
    plant: Trees
    calibration: Array

    @classmethod
    def read(cls, stream: IO[bytes]) -> "Score":
        with np.load(stream, allow_pickle=False) as arrays:
            trees = (Trees.from_arrays(arrays, name) for name in ("channel", "plant"))
            return cls(next(trees), next(trees), arrays["calibration"])

    def confidence(self, odds: float) -> float:
        """Return the chance that an accepted span is mostly false readings."""
        return float(expit(self.calibration @ [odds, 1.0]))


@cache
def shipped() -> Score:
    """Return the score that comes with the package."""
    with files(__package__).joinpath("score.npz").open("rb") as stream:
        return Score.read(stream)


def threshold(false_alarm: float) -> float:
    """Return the log odds from which a candidate is accepted.

    A hundred times fewer false alarms ask for ten times the odds. No more can be asked, because
    the examples that the trees were fitted to do not resolve rarer errors.
    """
    return float(np.log(TYPICAL_FALSE_ALARM / false_alarm) / 2)
