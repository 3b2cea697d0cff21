"""The fitted score on an unstable plant, where a false reading cannot wait for its verdict.

A controller acts on a lie long before the network is sure of it, and a filter that has followed the
lie then misleads the network too. The exact score tells much sooner which sensor is the likeliest
liar, but would also blame every outlier. So it runs alongside as a guard, which holds readings back
and picks the suspects, while the fitted score alone opens incidents.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import Array, Mask
from ..._stages.score.exact.spans import GAP
from ..behavior.contents import Learned
from ..detection.thresholds import Baseline
from .exact import ExactJudge
from .fitted import FittedJudge, FittedMemory
from .judge import Sample, Settings
from .state import HELD, WINDOW, Memory

#: A guard of a higher order makes the worst step over a thousand times as long as a filter's.
_MOST_STATES = 24


def needs_guard(baseline: Baseline) -> bool:
    """Tell whether a mode grows e-fold within a WINDOW. A guard would hold back honest drift."""
    if baseline.model.order > _MOST_STATES or baseline.drift.any():
        return False
    return baseline.model.radius > 1 + 1 / WINDOW


@dataclass
class GuardedMemory(FittedMemory):
    guard: Memory


class GuardedJudge(FittedJudge):
    def __init__(self, learned: Learned, settings: Settings) -> None:
        super().__init__(learned, settings)
        self._guard = ExactJudge(learned, replace(settings, probation=GAP))

    def screen(self, memory: Memory, y: Array, u: Array) -> Array:
        if not memory.idle:
            guard = memory.own.guard
            self._guard.of(guard).screen(guard, y, u)
            memory.calm &= guard.status.max() < HELD
        return super().screen(memory, y, u)

    def apply(self, memory: Memory, u: Array) -> None:
        if not memory.idle:
            self._guard.of(memory.own.guard).apply(memory.own.guard, u)
        super().apply(memory, u)

    def _own_memory(self) -> GuardedMemory:
        return GuardedMemory(**vars(super()._own_memory()), guard=self._guard.memory())

    def _screen(self, memory: Memory, sample: Sample) -> tuple[Array, Array, Array | float]:
        own, held = memory.own, memory.own.guard.status >= HELD
        before = own.doubt, own.track.out
        own.doubt, own.track.out = np.maximum(own.doubt, HELD * held), own.track.out | held
        found = super()._screen(memory, sample)
        own.doubt, own.track.out = before
        if held.any():
            # The guard has taken out of its state what the lie had put in.
            own.track.state = self._guard._tracks(own.guard)[0].state
        return found

    def _suspected(self, memory: Memory) -> Mask:
        doubted = np.append(np.ones(self.inputs, bool), memory.own.guard.status > 0)
        return np.asarray(super()._suspected(memory) & (doubted | memory.own.blamed))
