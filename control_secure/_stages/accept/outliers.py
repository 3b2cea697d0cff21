"""Spikes that lie farther out than any in the clean record.

One upsets every estimate around it, and would pass for a plant event or for the edge of a fault. So
it is left out before anything else is judged. Heavy-tailed noise has such spikes too. If its tail
falls with the power a, a sample passes r times the largest of N others with the chance r^-a / N.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..candidates.spans import GAP
from ..events import Event
from ..evidence.diagnosis import LONGEST_SPIKE
from ..evidence.misfit import excursions, worst_ratios
from ..evidence.table import Reference
from ..residuals.views import OWN, Residuals
from ..score import fitted
from .claims import CERTAIN, Claim, Log, described

#: The a of the heaviest tail that is taken for noise: Student's law with 3 degrees of freedom.
_POWER = 3
#: The samples beside a spike's peak belong to it from this share of its size.
_FLANK = 0.25


def without_outliers(
    reference: Reference, log: Log, live: Residuals
) -> tuple[Log, Residuals, list[Claim]]:
    """Return a log and its `live` residuals without the spikes, and a claim for each.

    An upset plant has transients of its own, so the rows around a spike have to fit without it.
    """
    claims = list(_spikes(reference, live, log.suspects))
    while claims:
        u, y = log.without(claims)
        mended = reference.views(u, y)
        left = maximum_filter1d(worst_ratios(mended, reference.peaks).max(axis=0), GAP)
        if (alone := [claim for claim in claims if left[claim.start] <= 1]) == claims:
            return replace(log, u=u, y=y), mended, claims
        claims = alone
    return log, live, []


def spike_events(
    reference: Reference, log: Log, live: Residuals, claims: list[Claim], threshold: float
) -> dict[Claim, Event | None]:
    """Describe the spikes whose odds pass a `threshold`, each without those that came with it."""
    events, cells = {}, log.cells(claims)
    for j in sorted({claim.channel for claim in claims if claim.odds > threshold}):
        own, seen = [claim for claim in claims if claim.channel == j], live
        if cells[:, cells[j]].sum() > cells[j].sum():
            u, y = log.without(set(claims).difference(own))
            seen = reference.views(u, y, log.cells(own))
        for claim in (claim for claim in own if claim.odds > threshold):
            events[claim] = described(claim._replace(odds=CERTAIN), seen, reference, log)
    return events


def _spikes(reference: Reference, live: Residuals, suspects: list[int]) -> Iterator[Claim]:
    """Yield claims, with the `fitted.threshold` of each one's chance in a healthy record."""
    sizes, (rare, largest) = excursions(live), reference.excursions
    # A spike shows in the other channels' deviations too, but seldom in every view.
    lead, ratios = np.log1p(sizes / rare).sum(axis=0), np.max((sizes / largest)[:OWN], axis=0)
    best, tests = lead.max(axis=0), OWN * live.present.sum() / reference.samples
    for k in np.flatnonzero(best == maximum_filter1d(best, GAP)).tolist():
        # Only a channel's own view is free of the others' spikes. Those of most are the plant's.
        group = np.flatnonzero(sizes[OWN, :, k] > largest[OWN, :, 0]).tolist()
        if not 1 < len(group) < (len(lead) - reference.views.inputs) / 2:
            group = [int(lead[:, k].argmax())]
        near = np.arange(max(k + 1 - LONGEST_SPIKE, 0), min(k + LONGEST_SPIKE, len(best)))
        for j in (j for j in group if j in suspects and ratios[j, k] > 1):
            rows = near[ratios[j, near] > max(_FLANK * ratios[j, k], 1)].tolist()
            odds = fitted.threshold(tests / np.prod(ratios[j, rows]) ** _POWER)
            if rows[-1] - rows[0] < LONGEST_SPIKE:
                yield Claim(min(odds, CERTAIN), j, rows[0], rows[-1] + 1)
