"""What a behavior holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._incident import Incident
from ..._numerics.arrays import Array, Mask
from ..._records.knowledge import Knowledge
from ..._records.record import Channels
from ..._stages.score.table import TYPICAL_FALSE_ALARM
from ..detection.sensitivity import sensitivity
from ..detection.thresholds import Baseline
from ..learning.excitation import Envelope
from ..learning.formulas import Formula, formulas_of
from ..learning.scaling import Scaling
from ..learning.staleness import HELD
from .redundancy import learned_redundancy

#: `Behavior.sensitivity` is stated for a live record of this length.
_TYPICAL_SAMPLES = 500
#: A sensor has to change so often to show how long it holds a value.
_FEWEST_HOLDS = 10


@dataclass(frozen=True)
class Learned:
    """Everything that a behavior holds, and so everything that its file does."""

    channels: Channels
    scaling: Scaling
    baseline: Baseline
    envelope: Envelope
    samples: int
    exact: bool
    input_steps: Array
    sensor_steps: Array
    #: Windows of the inputs that the clean record never showed; see `unexcited_directions`.
    unexcited: Array
    #: Whether it held only free responses, which name no inputs.
    unforced: bool = False
    set_aside: tuple[Incident, ...] = ()
    knowledge: Knowledge = Knowledge()  # noqa: RUF009 (it is frozen)

    @cached_property
    def sensitivity(self) -> Array:
        """The smallest scaled bias on each sensor that would be named."""
        return sensitivity(self.baseline, _TYPICAL_SAMPLES, TYPICAL_FALSE_ALARM)

    @cached_property
    def constant(self) -> Mask:
        """Which sensors never moved."""
        return np.asarray(np.nanmax(np.abs(self.baseline.y), axis=0) < 1e-9)

    @property
    def unchecked(self) -> Mask:
        """Which sensors never moved, or could have a bias of their own deviation unseen."""
        return self.constant | (self.sensitivity > 1)

    @cached_property
    def holds(self) -> Array:
        """The rows for which each sensor nearly always kept its value; 0 unless it is slow.

        The tests were calibrated on such held values, so they fill as many empty rows.
        """
        holds, y = np.zeros(len(self.sensor_steps)), self.baseline.y
        for j in np.flatnonzero(self.baseline.conditioning.staleness.habit == HELD):
            if len(lasts := np.diff(np.flatnonzero(np.abs(np.diff(y[:, j])) > 0))) >= _FEWEST_HOLDS:
                holds[j] = np.quantile(lasts, 0.1, method="lower") - 1
        return holds

    @cached_property
    def formulas(self) -> list[Formula]:
        """The computed sensors. Without noise, they cannot be told from redundant ones."""
        scaling, baseline = self.scaling, self.baseline
        inputs = (self.input_steps / scaling.u_spread)[scaling.used]
        steps = np.r_[0.0, inputs, self.sensor_steps / scaling.y_spread]
        return [] if self.exact else formulas_of(baseline.u, baseline.y, steps)

    def bounds(self, knowledge: Knowledge, y: Array) -> Array:
        """Return the bounds (2, p) of readings `y`: as stated, or else by `Wrapping.bounds`."""
        level, spread = self.scaling.y_level, self.scaling.y_spread
        wrapping = self.baseline.conditioning.wrapping.scaled(-level / spread, 1 / spread)
        stated = knowledge.bounds(self.channels.sensors)
        return np.where(np.isinf(stated), wrapping.bounds(y), stated)

    @cached_property
    def adjustments(self) -> dict[bytes, Baseline]:
        """The baselines that `adjusted` has lately returned."""
        return {}

    @cached_property
    def redundancy(self) -> int:
        return learned_redundancy(self.baseline, self.exact)
