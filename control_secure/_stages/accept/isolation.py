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
#: The rows on either side of a claim that show what is usual there are as many as its own, within
#: these bounds.
_SIDES = 64, 256
#: No ordinary operation takes a reading so many clean deviations from its mean.
_FAR = 10.0
#: Beside the sensors that far out, at most so many are tried, each at the cost of a filter.
_MOST = 5
#: A shorter ramp is all edges, which are for the trees to judge.
_LEAST_DRIFT = 64


def _middle(span: slice) -> tuple[int, int]:
    spare = max(span.stop - span.start - _CONTESTED, 0) // 2
    return span.start + spare, span.stop - spare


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
        start, stop = _middle(claim.rows)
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

    def liars(self, span: slice, out: Subset, spared: Subset = frozenset()) -> Subset:
        """Return a minority of the sensors without which the rest fit in a `span`, or none.

        The channels in `out` are left out anyway, and the `spared` never. The worst sensor is
        dropped until the rest fit, and then each is tried again. Gross errors upset every
        innovation, so the readings that are far outside their clean range go first.
        """
        start, stop = _middle(span)
        log = self._log[(first := max(start - _LEAD_IN, 0)) : stop + GAP]
        inputs, rows = log.u.shape[1] - 1, slice(start - first, stop - first)
        sensors = [j for j in log.suspects if j >= inputs and j not in out | spared]
        most = min((log.y.shape[1] - 1) // 2, np.inf if log.most is None else log.most)
        room = most - sum(j >= inputs for j in out)

        def left(without: Iterable[int]) -> Array:
            return self._observers.misfits(out.union(without), log.u, log.y)[:, rows]

        def fits(ratios: Array) -> bool:
            return fitted.excess(ratios.max(axis=0)) <= fitted.EVEN_LEAD

        far = np.nan_to_num(np.abs(log.y[rows])).max(axis=0) > _FAR
        found = [j for j in sensors if far[j - inputs]]
        if room < 2 or len(found) > room:
            return frozenset()
        for tries in range(_MOST + 1):
            if fits(ratios := left(found)):
                break
            if len(found) >= room or tries == _MOST or not ratios[sensors].any():
                return frozenset()
            found.append(max(sensors, key=lambda j: ratios[j].mean()))
        for j in found[::-1]:
            if fits(left(set(found) - {j})):
                found.remove(j)
        return frozenset(found)

    def beside_disturbance(self, claim: Claim, masked: Iterable[Claim], margin: float) -> float:
        """Return what a disturbance takes from a claim's log odds, if that may be its `margin`.

        A lie leaves the channels that are not `masked` as they were, but under a disturbance their
        misfit rises and falls with the claim. So it does under a lie that a controller acts on, so
        the rise is weighted by one over the variance that the likeliest disturbance leaves.
        """
        out = frozenset(c.channel for c in masked if c.overlap(claim) > 0)
        side = int(np.clip(claim.stop - claim.start, *_SIDES))
        first = max(claim.start - side, 0)
        u, y = self._log.u[first : claim.stop + side], self._log.y[first : claim.stop + side]
        span, misfit = (
            slice(claim.start - first, claim.stop - first),
            self._observers.misfit(out, u, y),
        )
        beside = np.delete(misfit, span)
        rise = fitted.excess(misfit[span]) - fitted.excess(beside) if len(beside) >= GAP else 0.0
        if fitted.common_cause(rise) < margin:
            return 0.0
        inputs = frozenset(j for j in out if j < u.shape[1] - 1)
        left = self._observers.left_by_disturbance(inputs, u, y)[span].mean()
        return fitted.common_cause(rise / max(left, 1.0))

    def tied_inputs(self, claim: Claim, masked: Iterable[Claim]) -> Subset:
        """Return the inputs whose fault would do as well as a sensor's."""
        out = frozenset(c.channel for c in masked if c.overlap(claim) > 0) - {claim.channel}
        first = max(claim.start - _LEAD_IN, 0)
        log = self._log[first : claim.stop + _LEAD_IN]
        span = slice(claim.start - first, claim.stop - first)
        inputs = self._observers.likelier_inputs(claim.channel, out, log.u, log.y, span)
        return inputs.intersection(log.suspects)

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
