"""What a behavior holds."""

from dataclasses import dataclass
from functools import cached_property

from ..._core.numerics import Array
from ..._incident import Incident
from ..._records.record import Channels
from ..detection.sensitivity import sensitivity
from ..detection.thresholds import TYPICAL_FALSE_ALARM, Baseline
from ..learning.excitation import Envelope
from ..learning.scaling import Scaling
from .redundancy import learned_redundancy

#: `Behavior.sensitivity` is stated for a live record of this length.
_TYPICAL_SAMPLES = 500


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

    @cached_property
    def sensitivity(self) -> Array:
        """The smallest scaled bias on each sensor that would be named."""
        return sensitivity(self.baseline, _TYPICAL_SAMPLES, TYPICAL_FALSE_ALARM)

    @cached_property
    def redundancy(self) -> int:
        return learned_redundancy(self.baseline, self.exact)
