"""The score for plants that no linear model holds for, fitted across many plants.

``python -m benchmarks.score.fit`` writes the file that it is read from.
"""

from dataclasses import dataclass, fields
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import IO

import numpy as np

from ..._numerics.arrays import Array
from .trees import Trees

#: The default false-alarm rate, at which a candidate is accepted if it is likelier real than not.
TYPICAL_FALSE_ALARM = 0.01
#: A span that falls short of that by no more than the first of these is masked on trial, and one
#: within the second leaves its sensor undecided.
TRIED, DOUBT = 1.0, 1.6
#: A plant incident blames no sensor, so it is spared this much of `for_its_size`.
PLANT_ROOM = 0.25
#: The readings of a typical record among those that the trees were fitted on.
_READINGS = 25_000
#: A candidate whose `span` odds are below this is not weighed any further.
HOPELESS = -5.0
#: A brief fault, or a second one at one time, gains nothing from a short record, and its odds are
#: at least halved: healthy records have outliers, and masking one liar blurs the other estimates.
MINOR = 0.7
#: A smaller lead is more likely to be chance than not.
EVEN_LEAD = 0.2


@dataclass(frozen=True)
class Score:
    """Three sets of trees, each giving log odds.

    `span` says that a candidate is just the span of a fault, and so chooses among those that
    overlap. `real` says that the chosen one is mostly false readings. `plant` says that a sample
    lies in some fault, of any cause.
    """

    span: Trees
    real: Trees
    plant: Trees

    @classmethod
    def read(cls, file: IO[bytes] | Path) -> "Score":
        with np.load(file, allow_pickle=False) as arrays:
            return cls(*(Trees.from_arrays(arrays, field.name) for field in fields(cls)))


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


def for_its_size(readings: int) -> float:
    """Return what the size of a record takes from the log odds of whatever stands out in it.

    A larger one has more that does so by chance.
    """
    return float(np.clip(np.log(readings / _READINGS) / 2.5, -0.7, 1.5))


def with_rival(odds: float, misfit: Array | float, drive: Array) -> float:
    """Correct a span's log odds for the plant as a rival cause, which divides them by 1 + its own.

    Its own are those of the `misfit` (log odds, by sample) that masking the span leaves. Where the
    inputs are `drive` times the learned range, nothing is known of how a sensor should read, and
    they are at least the variance of a quadratic error, ``drive^4``. A lie that a controller acts
    on upsets the plant in part of its span, so the misfit counts by its lower quartile.
    """
    beyond = np.where(drive > 1, 4 * np.log(np.maximum(drive, 1)), -np.inf)
    left = np.quantile(misfit, 0.25, method="lower")
    return float(odds - np.median(np.logaddexp(0, np.maximum(left, beyond))))


def excess(misfit: Array) -> float:
    """Return the mean logarithm of a `misfit`, which is in units of the clean record's greatest.

    Any smaller one is as good as that.
    """
    return float(np.mean(np.log(np.maximum(misfit, 1.0))))


def drift(lead: float) -> float:
    """Return the log odds of a drift, given the `lead` that taking it away has over its rivals."""
    return min(lead / EVEN_LEAD - 1, 2.0) * 2


def common_cause(rise: float) -> float:
    """Return what a span's log odds lose to a disturbance, given the `rise` in the others' excess.

    Its log odds are those of a `drift` with that lead, but have no bound. What they are without
    any rise, the trees have allowed for.
    """
    odds = np.logaddexp(0, 2 * (np.array([0.0, max(rise, 0.0)]) / EVEN_LEAD - 1))
    return float(odds[1] - odds[0])


def lead(own: float, rival: float) -> float:
    """Return the log odds for a cause that leaves the `excess` `own`, against one with `rival`.

    A liar upsets the residuals of the others too, so that it need not stand out among them. But
    only a filter without it fits. If the better of the two still misfits, something else is at
    work too, and the comparison is weighted by one over that variance.
    """
    return float((rival - own) * np.exp(-2 * min(own, rival)))
