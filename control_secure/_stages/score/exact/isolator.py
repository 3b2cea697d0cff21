"""The smallest hypothesis under which some rows of a record fit, and its rivals.

Causes are added in the order of their likelihood until the rows fit. Each is then set
against any other that would do in its place. Many lying sensors are left to `search`.
"""

from dataclasses import dataclass

import numpy as np

from ...events import HEALTHY, PLANT, Hypothesis
from .hypotheses import Hypotheses
from .search import CLEAR, search
from .spans import GAP

#: A cause beats a rival if the odds against it are below this many times the false-alarm rate:
#: 1 in 20 by default. Few records have a rival that fits at all.
_CONFUSION = 5.0
#: For one cause, two and three together: how many hypotheses are fitted, and how many of
#: them are carried on to the next size.
_TRIES, _BEAM = (4, 3, 2), (2, 1, 0)
#: Without noise, a shape that is slightly off costs up to all but this share of a log likelihood.
_ROUGH = 0.9
MOST_CAUSES = len(_TRIES)


@dataclass(frozen=True)
class Explanation:
    """A hypothesis that fits, or None. `doubtful` are its uncertain causes and their rivals.

    `basis` is as in `Event`.
    """

    best: Hypothesis | None
    doubtful: Hypothesis = HEALTHY
    basis: str = "others"


UNEXPLAINED = Explanation(None, basis="unexplained")


class Isolator(Hypotheses):
    """The choice among the hypotheses about some rows."""

    def explain(self, most: int = MOST_CAUSES) -> Explanation:
        """Return the explanation; with `most` below the default, try no large set of sensors."""
        bank = self.bank
        if unexcited := self.unexcited():
            return unexcited
        found = None if self._needs_many_sensors() else self._smallest(most)
        if found is None:
            return UNEXPLAINED if most < MOST_CAUSES else self._by_sensors()
        found, doubtful = self._with_rivals(found)
        explanation = Explanation(found, doubtful, "ambiguous" if doubtful else "others")
        if found.plant:
            return self._beside_channels(explanation)
        if found.inputs or (
            len(found) == 1 and self.has_lead_in and not bank.exact and bank.max_attacked is None
        ):
            return explanation
        certain = self._by_sensors()
        if certain.best is None:
            return Explanation(found, Hypothesis(self.pool - bank.trusted), "budget")
        if certain.best == found and (doubtful.inputs or doubtful.plant):
            return Explanation(found, certain.doubtful | doubtful, "ambiguous")
        return certain

    @property
    def decisive(self) -> float:
        """The log odds at which a cause beats a rival."""
        return float(max(-np.log(_CONFUSION * self.bank.false_alarm), 1.0))

    def unexcited(self) -> Explanation | None:
        """Return the inputs that do something new at the onset. They explain anything."""
        onset = self.rows.start + self.span.start
        inputs = self.bank.unexcited(slice(max(onset - GAP, 0), onset + GAP))
        return None if inputs is None else Explanation(None, Hypothesis(inputs=inputs), "unexcited")

    def rivals_of(self, channel: Hypothesis) -> list[Hypothesis]:
        """Return the causes that a channel does not beat.

        A plant event can take the direction of any input, so it has to be the likelier.
        """
        ranking = self.ranking(HEALTHY)
        return [
            cause
            for cause in ranking
            if cause != channel
            and ranking[cause] + self._forgiven(HEALTHY, cause) + self.decisive * (not cause.plant)
            > ranking[channel]
        ]

    def has_rival(self, channel: Hypothesis) -> bool:
        """Tell whether another channel fits in place of one, however unlikely its fault's shape."""
        likeliest = list(self.ranking(HEALTHY))[: _TRIES[0]]
        return any(self.fits(other) for other in likeliest if other != channel and not other.plant)

    def _needs_many_sensors(self) -> bool:
        """Tell whether more sensors contradict the rest, in any state, than a few causes cover."""
        kept, model = self.pool, self.bank.model
        if len(kept) <= model.order + 3 * MOST_CAUSES or model.D[:, 1:].any():
            return False
        for _ in range(2):
            if self._any_state.misfit(kept) <= CLEAR:
                return False
            kept = kept.difference(self._any_state.ranking(kept)[:MOST_CAUSES])
        return True

    def _by_sensors(self) -> Explanation:
        """Return the explanation by sensors alone, with proof of who is in every one."""
        outcome = search(self._nominal, self.pool, self._most_sensors(), self.bank.trusted)
        if outcome.best is None:
            return UNEXPLAINED
        return Explanation(
            Hypothesis(outcome.best), Hypothesis(outcome.undecided), outcome.cause or "others"
        )

    def _smallest(self, most: int) -> Hypothesis | None:
        """Return a hypothesis of at most `most` causes that fits, by beam search."""
        beam = {HEALTHY: 0.0}
        for tries, width in zip(_TRIES[:most], _BEAM, strict=False):
            grown: dict[Hypothesis, float] = {}
            for parent, earlier in beam.items():
                for cause, ratio in self.ranking(parent).items():
                    grown[parent | cause] = max(earlier + ratio, grown.get(parent | cause, -np.inf))
            tried = sorted(grown, key=grown.__getitem__, reverse=True)[:tries]
            if found := next(filter(self.fits, tried), None):
                for cause in found if len(found) > 1 else ():
                    found = found - cause if self.fits(found - cause) else found
                return found
            usable = [h for h in tried if len(self.kept(h)) > 1 + len(h.inputs) + h.plant]
            beam = {hypothesis: grown[hypothesis] for hypothesis in usable[:width]}
        return None

    def _with_rivals(self, found: Hypothesis) -> tuple[Hypothesis, Hypothesis]:
        """Put the likeliest cause that fits in each place; return them, and the doubtful."""
        doubtful, decisive = HEALTHY, self.decisive
        share = _ROUGH if self.bank.exact else 1.0
        for cause in list(found):
            rest = found - cause
            ranking, fitting = {cause: -np.inf} | self.ranking(rest), list[Hypothesis]()
            if PLANT in ranking:
                ranking[PLANT] = self._plant_beside_channel(rest, ranking[PLANT])
            ranked = sorted(ranking, key=ranking.__getitem__, reverse=True)
            # Without an onset the shapes decide nothing, and a plant event is the last resort.
            ranked = ranked if self.has_lead_in else [each for each in ranked if not each.plant]
            for other in dict.fromkeys([*ranked[: _TRIES[0]], *[cause] * (cause in ranked)]):
                least = ranking[fitting[0]] * share - decisive if fitting else -np.inf
                if self.has_lead_in and ranking[other] + self._forgiven(rest, other) < least:
                    continue
                if other.plant and fitting:
                    continue  # It has more freedom than the cause that fits, to no gain.
                # A chance alarm under another filter must not cost a far likelier cause its place.
                likelier = self.has_lead_in and ranking[other] > ranking[cause] + decisive
                if self.fits(rest | other, CLEAR if likelier else 1.0):
                    fitting.append(other)
            if self.has_lead_in and len(fitting) > 1:
                fitting = self._by_size(rest, fitting, decisive)
            found = rest | (fitting or [cause])[0]
            for other in fitting if len(fitting) > 1 else ():
                doubtful |= other
        return found, doubtful

    def _by_size(
        self, rest: Hypothesis, tied: list[Hypothesis], decisive: float
    ) -> list[Hypothesis]:
        """Return the `tied` causes that stay close once their sizes count, the likeliest first.

        Sizes compare only under a model learned from noisy data, whose channels are standardised.
        """
        if not self.bank.model_error or len(odds := self.odds(rest, tied)) < len(tied):
            return tied
        tied = sorted(tied, key=odds.__getitem__, reverse=True)
        least = odds[tied[0]] - decisive
        return [cause for cause in tied if odds[cause] + self._forgiven(rest, cause) >= least]

    def _plant_beside_channel(self, rest: Hypothesis, ratio: float) -> float:
        """Return how much of a plant event's `ratio` counts against the likeliest channel.

        A fitted direction also takes up the model's error, and can shape that channel's own
        fault. So it is ahead by no more than what it explains once the channel is allowed for.
        """
        ranking = self.ranking(rest)
        channel = next((cause for cause in ranking if not cause.plant), None)
        if channel is None:
            return ratio
        ratio -= self._forgiven(rest, channel)
        if ratio > ranking[channel] and self.fits(rest | channel):
            return min(ratio, ranking[channel] + self.ranking(rest | channel).get(PLANT, np.inf))
        return ratio

    def _beside_channels(self, explanation: Explanation) -> Explanation:
        """Set a plant event against faulty channels, which may have fewer free parameters.

        Where a plant event has no onset to go by, some direction gives any constant offsets.
        """
        found, bank = explanation.best, self.bank
        assert found is not None
        if bank.exact:
            if self.has_lead_in and len(found) == 1:
                return explanation
            # Liars that the caller has ruled out leave the record unexplained, not disturbed.
            liars = search(self._nominal, self.pool, None).best
            fewer = liars is not None and (not self.has_lead_in or len(liars) <= len(found) + 1)
            return self._by_sensors() if fewer else explanation
        if explanation.doubtful.sensors:
            return explanation
        rest = found - PLANT
        rival = self._in_place_of_plant(rest, inputs=False)[0]
        if rival is not None:
            if not (self.has_lead_in or rival.inputs):
                proven = self._by_sensors()
                return explanation if proven.best is None else proven
        else:
            # Other channels that fail together are unlikely, so they have to explain more.
            rival, ratio = self._in_place_of_plant(rest, inputs=True)
            if rival is None or ratio <= self._plant_ratio(rest):
                return explanation
        return Explanation(found, explanation.doubtful | PLANT | (rival - found), "ambiguous")

    def _in_place_of_plant(self, rest: Hypothesis, inputs: bool) -> tuple[Hypothesis | None, float]:
        """Add the likeliest sensors, and `inputs`, until they fit; return them and their ratio."""
        ratio, most = 0.0, len(self.pool) - 1 if inputs else len(self.pool) // 2
        while len(rest if inputs else rest.sensors) < min(most, MOST_CAUSES):
            ranking = self.ranking(rest)
            causes = [cause for cause in ranking if cause.sensors or (inputs and cause.inputs)]
            if not causes:
                break
            rest, ratio = rest | causes[0], ratio + ranking[causes[0]]
            if self.fits(rest):
                return rest, ratio
        return None, ratio
