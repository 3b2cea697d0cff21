"""The claims that the trees choose among a record's candidates."""

import numpy as np

from ..._numerics.arrays import Array
from ..candidates.stretches import best_apart
from ..evidence.explained import Explanations
from ..evidence.table import Candidates, Reference, candidates_of
from ..residuals.views import Residuals
from ..score import fitted
from .claims import Claim, Log

#: A span is a new one if less than this share of it is masked already.
_NEW = 0.3
#: A span is nearly as likely as the best if its log odds fall short by less than this.
_NEARLY = 1.0


def claims_of(
    reference: Reference, live: Residuals, suspects: list[int], log: Log, masked: list[Claim]
) -> list[Claim]:
    """Return the candidates that have any hope, and are the best in their rows."""
    score, explanations = fitted.shipped(), Explanations(reference, live)
    claims, chosen = list[Claim](), list[Candidates]()
    for own in candidates_of(reference, live, suspects, log.copied):
        odds, old = score.span(own.names, own.values), np.zeros(len(own.start))
        for claim in (c for c in masked if c.channel == own.channel):
            old += np.maximum(own.overlap(claim.start, claim.stop), 0)
        odds[old >= _NEW * (own.stop - own.start)] = -np.inf
        if best := best_apart(odds, own.start, own.stop, fitted.HOPELESS):
            claims += [_claim(own, odds, k) for k in best]
            chosen.append(explanations.added_to(own, np.array(best)))
    if not chosen:
        return []
    real = score.real(chosen[0].names, np.hstack([own.values for own in chosen])).tolist()
    return [claim._replace(odds=odds) for claim, odds in zip(claims, real, strict=True)]


def _claim(own: Candidates, odds: Array, best: int) -> Claim:
    """Return the `best` candidate. Its hull adds at most its own length on each side."""
    start, stop = int(own.start[best]), int(own.stop[best])
    near = (odds > odds[best] - _NEARLY) & (own.overlap(start, stop) > 0)
    ends = np.clip([own.start[near], own.stop[near]], 2 * start - stop, 2 * stop - start)
    hull = int(ends.min()), int(ends.max())
    return Claim(odds[best], own.channel, start, stop, hull)
