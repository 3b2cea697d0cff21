"""Claims weighed by observers that each leave a channel out, where the trees are in doubt."""

from collections.abc import Iterable

import numpy as np

from ..._numerics.arrays import Array, Subset
from ..candidates.spans import GAP
from ..evidence.observers import Observers
from ..score import fitted
from .claims import Claim, Log

#: A claim is held against so many other channels.
RIVALS = 2
#: That is done on at most so many of its middle rows, after so many in which the filters settle.
_CONTESTED, _LEAD_IN = 512, 128
#: A shorter ramp is all edges, which are for the trees to judge.
_LEAST_DRIFT = 64


class Isolation:
    """The `observers` of a plant, on some rows of a `log`."""

    def __init__(self, observers: Observers, log: Log) -> None:
        self._observers, self._log = observers, log

    def lead(
        self, claim: Claim, masked: Iterable[Claim], ratios: Array, rivals: list[int], needed: float
    ) -> float:
        """Return a claim's lead over no channel being false, and over the best of its `rivals`.

        They are tried only if the first lead is more than is `needed`, which it seldom is.
        `ratios` (T,) is the misfit of the claim's own channel.
        """
        spare = max(claim.stop - claim.start - _CONTESTED, 0) // 2
        start, stop = claim.start + spare, claim.stop - spare
        near = claim._replace(start=start - GAP, stop=stop + GAP)
        out = frozenset(c.channel for c in masked if c.overlap(near) > 0) - {claim.channel}
        first = max(start - _LEAD_IN, 0)
        u, y = self._log.u[first : near.stop], self._log.y[first : near.stop]

        def left(*without: int) -> Array:
            return self._observers.misfit(out.union(without), u, y)[start - first : stop - first]

        # The regression sees a slow fault that a filter comes to follow.
        others = [fitted.excess(np.maximum(left(), ratios[start:stop]))]
        own = fitted.excess(left(claim.channel))
        if fitted.lead(own, others[0]) > needed:
            others += [fitted.excess(left(j)) for j in rivals if j not in out]
        return fitted.lead(own, min(others))

    def drifts(self, channels: list[int], without: Subset) -> list[Claim]:
        """Return the likeliest fault of the `channels` that lasts to the last row, if it is a ramp.

        It has no edge, so the trees neither find nor believe it. Its odds come from how far taking
        it away mends the misfit.
        """
        observers, u, y = self._observers, self._log.u, self._log.y
        best, *rivals = observers.lasting_faults(without, u, y, channels)[: 2 + RIVALS]
        if not best.is_ramp or len(y) - best.onset < _LEAST_DRIFT:
            return []
        records = [best.removed(u, y), (u, y), *(rival.removed(u, y) for rival in rivals)]
        own, *others = (fitted.excess(observers.misfit(without, *x)[best.onset :]) for x in records)
        odds = fitted.drift(fitted.lead(own, min(others)))
        return [Claim(odds, best.channel, best.onset, len(y))]
