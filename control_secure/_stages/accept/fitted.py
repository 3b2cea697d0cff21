"""The events of a record under the fitted score.

In each round the best candidates that do not overlap are accepted, their readings are masked,
and the residuals are formed again. What then still misfits is put down to the plant.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import expit

from ..._numerics.arrays import Array, Mask, overlapping_blocks, stretches
from ..._progress import progress
from ..candidates.spans import GAP, shrunk, spans_of
from ..candidates.stretches import best_apart
from ..events import Event, Hypothesis, shifted
from ..evidence.misfit import WINDOWS, misfit_of
from ..evidence.table import Reference
from ..residuals.views import OWN, Residuals
from ..score import fitted
from .choice import claims_of
from .claims import CERTAIN, Claim, Log, concluded, described, plant_event
from .isolation import RIVALS, Isolation
from .merging import merged
from .outliers import spike_events, without_outliers

#: At most so many channels are found to be false at one time.
_ROUNDS = 9
#: An estimate roams if its quartiles are so many clean deviations apart.
_ROAMING = 0.25
#: A channel is not looked at again if its log odds fall short by more than this.
_FORGOTTEN = 3.5
#: A claim whose log odds are below this is held against its rivals.
_CLOSE = 2.0
#: The readings that are judged at once.
_BLOCK_CELLS = 2**19


def fitted_events(reference: Reference, log: Log, false_alarm: float) -> list[Event]:
    """Return the events of a record, by start. An input is known by its place among the used."""
    events, levels = [], (fitted.threshold(false_alarm), fitted.for_its_size(log.y.size))
    blocks = overlapping_blocks(len(log.y), _BLOCK_CELLS // len(log.copied))
    for around, inner in progress(blocks, "finding incidents"):
        for event in _Block(reference, log[around], *levels).events():
            start, stop = max(event.start, inner.start), min(event.stop, inner.stop)
            findings = {j: replace(f, start=start, stop=stop) for j, f in event.findings.items()}
            event = replace(event, start=start, stop=stop, findings=findings)
            events += [shifted(event, around.start)] * (start < stop)
    return merged(events)


class _Block:
    """Some rows of a log, whose readings are masked as candidates are accepted."""

    def __init__(self, reference: Reference, log: Log, threshold: float, size: float) -> None:
        self.reference, self.threshold, self.size = reference, threshold, size
        #: The log odds of a misfit from which a sample is in an incident.
        self.limit = threshold + max(size - fitted.PLANT_ROOM, 0)
        live = reference.views(log.u, log.y)
        self.log, mended, outliers = without_outliers(reference, log, live)
        #: The outliers that noise would not give, each with its event.
        self.spikes = spike_events(reference, log, live, outliers, threshold)
        self.score, self.inputs = fitted.shipped(), reference.views.inputs
        self.isolation = Isolation(reference.observers, self.log)
        #: The claims whose readings are masked, in order, each with its event.
        self.masked: dict[Claim, Event | None] = {}
        #: The other channels that misfitted most beside each of them.
        self.rivals: dict[Claim, list[int]] = {}
        self.live, self.ratios, self.misfit = self._judged(mended)

    def events(self) -> list[Event]:
        left, events = self._accept(), []
        odds = {claim: self._in_context(claim) for claim in self.masked}
        # An input that is not blamed makes no event, so its masking must hide no misfit.
        if spared := [c for c in odds if c.channel < self.inputs and odds[c] <= self.threshold]:
            self._mask([], spared)
            left = self._claims(self.log.suspects)
            odds = {claim: self._in_context(claim) for claim in self.masked}
        upsets = self._plant_events()
        for claim, event in self.masked.items():
            events += self._concluded(claim, event, odds[claim])
        for claim in self._doubtful(left + self._instead_of_inputs(odds), upsets):
            doubts = concluded(self._described(claim.widened()), claim.odds, False)
            barred = claim.odds > self.threshold and not self._has_room(claim)
            events += [replace(each, basis="barred") if barred else each for each in doubts]
        for claim, event in self.spikes.items():
            if not any(map(claim.is_part_of, self.masked)):
                events += concluded(event, claim.odds, self._has_room(claim))
        return events + upsets + self._contradicted()

    def _contradicted(self) -> list[Event]:
        """Return the events in which a trusted sensor would be blamed, if it were not trusted."""
        claims = self._claims(list(self.log.trusted)) if self.log.trusted else []
        return [
            replace(event, basis="trusted", undecided=frozenset())
            for claim in claims
            if claim.odds - self._for_its_prior(claim) > self.threshold
            for event in concluded(self._described(claim), claim.odds, False)
        ]

    def _accept(self) -> list[Claim]:
        """Mask the exact copies and then the best claims; return the claims that are left."""
        log = self.log
        runs = [(j, run) for j in log.suspects for run in stretches(log.copied[j])]
        runs = [(j, run) for j, run in runs if log.replayed[j, run].all() or self._is_stuck(j, run)]
        self._mask([Claim(CERTAIN, j, run.start, run.stop) for j, run in runs])
        left, order = self._rounds(log.suspects), list(self.masked)[len(runs) :]
        # What was accepted beside a liar that still counted is weighed again without that one.
        hasty = [c for k, c in enumerate(order) if any(map(c.is_mostly_in, order[k + 1 :]))]
        if hasty:
            self._mask([], hasty)
            left = self._rounds(self._channels(hasty + left))
        before = set(self.masked)
        self._weigh(list(self._groups()))
        return left if set(self.masked) == before else self._rounds(log.suspects)

    def _groups(self) -> Iterator[set[Claim]]:
        """Yield claims, with no odds yet, of several sensors that would account for an upset."""
        for span in self._upsets():
            whole = Claim(-np.inf, 0, span.start, span.stop)
            over = [claim for claim in self.masked if whole.is_mostly_in(claim)]
            out = frozenset(c.channel for c in over)
            sure = frozenset(c.channel for c in over if c.odds > self.threshold)
            liars = self.isolation.liars(span, out)
            # Among sensors that repeat each other, the honest ones may be a minority as well.
            if len(liars) > 1 and not self.isolation.liars(span, sure, spared=liars):
                start, stop = max(span.start - GAP, 0), min(span.stop + GAP, len(self.misfit))
                yield {Claim(-np.inf, j, start, stop) for j in liars}

    def _weigh(self, groups: list[set[Claim]]) -> None:
        """Judge each sensor of some `groups` without its fellows, until one of them is not false.

        Sensors that fail at once upset each other's estimates, so that none stands out alone.
        """
        trial = sorted(set().union(*groups))
        dropped = [c for c in self.masked if c.odds < CERTAIN and any(map(c.is_part_of, trial))]
        self.masked |= dict.fromkeys(trial)
        while groups:
            j = min(claim.channel for group in groups for claim in group)
            own = [claim for claim in trial if claim.channel == j]
            self._mask([], dropped + own, self.log.cells(own))
            self._rounds([j])
            found = {
                c: [x for x in self.masked if x.channel == j and x.overlap(c) > 0] for c in own
            }
            cleared = {c for c in own if all(x.odds <= self.threshold for x in found[c])}
            dropped = [claim for group in groups if group & cleared for claim in group]
            dropped += [x for c in cleared for x in found[c]]
            groups = [rest for g in groups if not g & cleared and (rest := g.difference(own))]
        self._mask([], dropped + trial)

    def _in_context(self, claim: Claim) -> float:
        """Return a masked claim's log odds, given the record's size and its rivals."""
        if claim.odds == CERTAIN:
            return CERTAIN
        odds = self._beside_plant(claim, self.misfit[claim.rows]) - self._for_its_prior(claim)
        if odds >= _CLOSE:
            return odds
        return min(odds + self._lead(claim, self.rivals[claim], self.threshold - odds), _CLOSE)

    def _concluded(self, claim: Claim, event: Event | None, odds: float) -> list[Event]:
        """Return a masked claim's event. Before a sensor is blamed, its rivals are weighed."""
        if odds <= self.threshold or claim.odds == CERTAIN or claim.channel < self.inputs:
            return concluded(event, odds, odds > self.threshold)
        odds -= self.isolation.beside_disturbance(claim, self.masked, odds - self.threshold)
        inputs = self.isolation.tied_inputs(claim, self.masked)
        rivals = Hypothesis(inputs=inputs, plant=odds <= self.threshold)
        return concluded(event, odds, not rivals, rivals)

    def _beside_plant(self, claim: Claim, misfit: Array | float) -> float:
        drive = self.log.drive[claim.rows] * (claim.channel >= self.inputs)
        return fitted.with_rival(claim.odds, misfit, drive)

    def _for_its_prior(self, claim: Claim) -> float:
        better = [c for c in self.masked if c.odds > claim.odds]
        is_minor = claim.stop - claim.start <= GAP or any(map(claim.is_mostly_in, better))
        return max(self.size, fitted.MINOR) if is_minor else self.size

    def _isolated(self, weak: list[Claim]) -> list[Claim]:
        """Return the `weak` claims that are accepted by their lead over all their rivals."""
        needs = [(c, self.threshold - odds) for c, odds in self._hopeful(weak, self.threshold)]
        return [c for c, needed in needs if self._lead(c, self._rivals(c), needed) > needed]

    def _drift(self) -> list[Claim]:
        """Return a drift that may be tried, if the last rows misfit."""
        without = frozenset(claim.channel for claim in self.masked)
        heard = [j for j in self.log.suspects if self.live.present[j, -GAP:].any()]
        heard = [j for j in heard if j not in without]
        if self.ratios[:, -GAP:].max() <= 1 or max(heard, default=-1) < self.inputs:
            return []
        least = self.threshold - fitted.TRIED
        drifts = self.isolation.drifts(heard, without)
        return [claim for claim in drifts if claim.odds > least and self._has_room(claim)]

    def _doubtful(self, left: list[Claim], upsets: list[Event]) -> list[Claim]:
        """Return those of the claims that are `left` which keep a sensor from being cleared.

        Outside the plant's `upsets`, a weak one has its lead over no rival, short of blame.
        """
        least, calm = self.threshold - fitted.DOUBT, np.ones(len(self.log.y))
        for upset in upsets:
            calm[upset.start : upset.stop] = 0
        found = [c for c in left if self._beside_plant(c, -np.inf) > least]
        weak = [c for c in left if c.channel >= self.inputs and c.odds <= least]
        for claim, odds in self._hopeful([c for c in weak if calm[c.rows].mean() >= 0.5], least):
            if (lead := self._lead(claim, [])) > max(least - odds, 0):
                found.append(claim._replace(odds=min(odds + lead, self.threshold)))
        return found

    def _instead_of_inputs(self, odds: dict[Claim, float]) -> list[Claim]:
        """Return the claims of the sensors that would do for a blamed input, given its `odds`."""
        found = []
        for claim in (c for c in odds if c.channel < self.inputs and odds[c] < _CLOSE):
            others = [c for c in self.masked if c != claim and c.overlap(claim) > 0]
            for j in set(self.rivals[claim]) - {*range(self.inputs), *(c.channel for c in others)}:
                rival = claim._replace(channel=j)
                lead = partial(self.isolation.lead, rival, others, self.ratios[j], needed=0.0)
                if lead([]) > fitted.EVEN_LEAD:
                    found.append(rival._replace(odds=min(lead([claim.channel]), 0) - odds[claim]))
        return found

    def _hopeful(self, weak: list[Claim], least: float) -> list[tuple[Claim, float]]:
        """Return the best claims that a lead could raise to `least`, each with its odds so far.

        A slow drift has no edges for the trees to go by, however far it goes. A brief claim is
        all edges, and heavy-tailed noise would give it a lead.
        """
        worst, found = self.ratios.max(axis=0), []
        for claim in (c for c in weak if c.stop - c.start > GAP):
            odds = self._beside_plant(claim, -np.inf) - self.size
            most = fitted.excess(worst[claim.rows])
            found += [(odds + most, claim, odds)] * (most > max(least - odds, 0))
        return [each[1:] for each in sorted(found, reverse=True)[:_ROUNDS]]

    def _lead(self, claim: Claim, rivals: list[int], needed: float = np.inf) -> float:
        return self.isolation.lead(claim, self.masked, self.ratios[claim.channel], rivals, needed)

    def _rivals(self, claim: Claim) -> list[int]:
        sizes = self.ratios[:, claim.rows].mean(axis=1)
        return sorted(set(self.log.suspects) - {claim.channel}, key=lambda j: -sizes[j])[:RIVALS]

    def _upsets(self) -> list[slice]:
        """Return the spans that misfit as a whole."""
        excess = self.misfit - self.limit
        # Heavy-tailed noise passes any limit for a sample or two.
        return [x for x in spans_of(excess > 0) if x.stop - x.start > 3 or excess[x].max() > 1]

    def _plant_events(self) -> list[Event]:
        events = []
        for span in self._trimmed(self._upsets(), self.limit):
            upset = plant_event(span, self.ratios, self.live, self.reference, self.log)
            events.append(replace(upset, confidence=float(expit(self.misfit[span]).mean())))
        return events

    def _trimmed(self, spans: list[slice], limit: float) -> list[slice]:
        """Take from the `spans` beyond a `limit` the ends that fit once their middles are cut out.

        Estimates look both ways, so a gross misfit spreads to the rows around it. The filter's
        innovations look back only, so a middle starts no sooner than they are gross.
        """
        excess = self.misfit - limit
        worst = 2 * excess > maximum_filter1d(np.maximum(excess, 0), WINDOWS[-1])
        for span in spans:
            causal = self.live.explained.total[span]
            gross = causal > np.sqrt(causal.max() * self.reference.totals[1])
            worst[span.start : span.start + gross.argmax()] = False
        if (middles := shrunk(spans, worst)) == spans:
            return spans
        u, y = self.log.without(self.masked)
        for middle in middles:
            u[middle] = y[middle] = np.nan
        still = self._judged(self.reference.views(u, y))[2] > limit - fitted.DOUBT
        return shrunk(spans, worst | (excess > 0) & still)

    def _is_stuck(self, channel: int, rows: slice) -> bool:
        """Tell whether a copy goes on while, within the learned range, its estimate roams."""
        estimates = self.live.reading[channel, rows] - self.live.deviation[:OWN, channel, rows]
        roaming = np.subtract(*np.quantile(estimates, [0.75, 0.25], axis=1)).min() > _ROAMING
        return bool(
            roaming and rows.stop - rows.start > 2 * GAP and self.log.beyond[rows].mean() < 0.5
        )

    def _rounds(self, suspects: list[int]) -> list[Claim]:
        """Mask the best claims, round by round, and return those that are left."""
        claims = self._claims(suspects)
        for _ in range(_ROUNDS):
            free = [c for c in claims if self._has_room(c)]
            allowed = [c for c in free if c.odds > self.threshold - fitted.TRIED]
            if all(c.odds <= self.threshold for c in allowed):
                allowed = self._drift() or allowed or self._isolated(free)
            if not allowed:
                break
            odds, _, start, stop = map(np.array, zip(*(c[:4] for c in allowed), strict=True))
            self._mask([allowed[k] for k in best_apart(odds, start, stop)])
            claims = self._claims(self._channels(claims))
        return claims

    def _channels(self, claims: list[Claim]) -> list[int]:
        return sorted({c.channel for c in claims if c.odds > self.threshold - _FORGOTTEN})

    def _judged(self, live: Residuals) -> tuple[Residuals, Array, Array]:
        """Return the residuals, each channel's misfit, and each sample's log odds of one."""
        names, values, ratios = misfit_of(live, self.reference.peaks, self.reference.samples)
        return live, ratios, self.score.plant(names, values)

    def _mask(
        self, more: list[Claim], fewer: Sequence[Claim] = (), doubted: Mask | None = None
    ) -> None:
        """Go on without the readings of `more` claims, and with those of `fewer`."""
        if more or fewer:
            self.masked = {
                claim: event for claim, event in self.masked.items() if claim not in fewer
            }
            self.masked |= {claim: self._described(claim) for claim in more}
            self.rivals |= {claim: self._rivals(claim) for claim in more}
            u, y = self.log.without(self.masked)
            self.live, self.ratios, self.misfit = self._judged(self.reference.views(u, y, doubted))

    def _claims(self, suspects: list[int]) -> list[Claim]:
        """Return the candidates that have any hope, and are the best in their rows."""
        return claims_of(self.reference, self.live, suspects, self.log, list(self.masked))

    def _has_room(self, claim: Claim) -> bool:
        liars = {c.channel for c in self.masked if c.overlap(claim) > 0} | {claim.channel}
        return self.log.most is None or sum(j >= self.inputs for j in liars) <= self.log.most

    def _described(self, claim: Claim) -> Event | None:
        return described(claim, self.live, self.reference, self.log)
