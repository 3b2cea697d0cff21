"""The search for explanations: least sets of sensors without which a record fits.

This is consistency-based diagnosis (Reiter, 1987). A *conflict* is a set of sensors
that cannot all be honest, and an explanation is a minimal set that meets every
conflict. A quick guess is verified against the record, and each sensor in it is then
shown to be in every explanation that counts. Whatever that leaves open goes to an
exact search, which branches on conflicts. The number of fits is bounded, and what is
not settled is undecided.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count

from ...._numerics.arrays import Subset
from ...._progress import progress

#: A subset counts as a conflict only if it misfits by this factor. The search tries many,
#: and the false-alarm rate allows for one.
CLEAR = 1.3
#: The exact search holds at most this many sets at one depth.
_WIDEST = 50_000


class Detector(ABC):
    """A test of one record against the hypothesis that some sensors are honest."""

    #: The most subsets that may be fitted.
    budget: int

    @abstractmethod
    def misfit(self, kept: Subset) -> float:
        """Return the evidence against `kept` over its threshold: above 1 is no fit."""

    @abstractmethod
    def ranking(self, kept: Subset) -> list[int]:
        """Return `kept`, the most suspect first."""

    @abstractmethod
    def guess(self, sensors: Subset, trusted: Subset) -> Subset:
        """Return the sensors that stray from the consensus."""

    @abstractmethod
    def contradicted(self, kept: Subset, suspects: Subset, lost: int) -> Subset:
        """Return the suspects that contradict `kept` even if any `lost` of it go."""

    def narrow(self, sensors: Subset, explanations: list[Subset]) -> list[Subset]:
        """Return the explanations that the evidence cannot tell from the best."""
        return explanations


@dataclass(frozen=True)
class Outcome:
    """The sensors in every explanation, and those in doubt.

    `best` is the explanation to reconstruct from, None if none was found.
    `cause` is '', 'ambiguous', 'unexplained' or 'budget'.
    """

    attacked: Subset
    undecided: Subset
    best: Subset | None
    cause: str = ""


class _OutOfBudgetError(Exception):
    pass


def search(
    detector: Detector,
    sensors: Subset,
    max_attacked: int | None,
    trusted: Subset = frozenset(),
    known: Subset = frozenset(),
) -> Outcome:
    """Sort `sensors` by the explanations that count; those in `known` are in all."""
    return _Search(detector, sensors, max_attacked, trusted, known).run()


class _Search:
    def __init__(
        self, detector: Detector, sensors: Subset, most: int | None, trusted: Subset, known: Subset
    ) -> None:
        self.detector, self.sensors, self.trusted = detector, sensors, trusted & sensors
        self.smallest = most is None
        self.bound = len(sensors) - 1 if most is None else min(most, len(sensors) - 1)
        self.liars = known
        self.best: Subset | None = None
        self.conflicts: list[Subset] = []
        self.tried: dict[Subset, float] = {}
        self.steps = progress(count(), "testing sensor subsets")

    def run(self) -> Outcome:
        try:
            found = self.explanations()
        except _OutOfBudgetError:
            liars = self.liars if self.best is not None else frozenset()
            return Outcome(liars, self.sensors - liars - self.trusted, self.best, "budget")
        finally:
            self.steps.close()
        if not found:
            return Outcome(frozenset(), self.sensors, None, "unexplained")
        if len(found) > 1:
            found = self.detector.narrow(self.sensors - self.liars, found)
        attacked = frozenset.intersection(*found)
        undecided = frozenset.union(*found) - attacked
        best = min(found, key=lambda removed: (len(removed), self.tried[self.sensors - removed]))
        return Outcome(attacked, undecided, best, "ambiguous" if undecided else "")

    def misfit(self, kept: Subset) -> float:
        if kept not in self.tried:
            if next(self.steps) >= self.detector.budget:
                raise _OutOfBudgetError
            self.tried[kept] = self.detector.misfit(kept)
        return self.tried[kept]

    def explains(self, removed: Subset) -> bool:
        return removed != self.sensors and self.misfit(self.sensors - removed) <= 1

    def explanations(self) -> list[Subset]:
        if len(self.liars) > self.bound:
            return []
        if self.explains(self.liars):
            return [self.liars]
        if self.trusted and self.misfit(self.trusted) > CLEAR:
            return []
        first = self.first_guess()
        if first is not None:
            first = self.certify(first)
            if first == self.liars:
                return [first] if len(first) <= self.bound else []
        return self.exhaust()

    def first_guess(self) -> Subset | None:
        """Return a set without which the record fits, if one is easy to find."""
        pool = self.sensors - self.liars
        best = self.peel(pool - self.detector.guess(pool, self.trusted))
        others = pool - best | self.trusted
        if best and 2 * len(best) <= len(pool) and len(others) > 2:
            # The consensus may have been that of the liars.
            rival = self.peel(others - self.detector.guess(others, self.trusted))
            best = max(best, rival, key=len)
        return self.sensors - best if best else None

    def peel(self, kept: Subset) -> Subset:
        """Drop the most suspect sensors until the rest fit."""
        dropped = 0
        while kept and self.misfit(kept) > 1:
            suspects = [j for j in self.detector.ranking(kept) if j not in self.trusted]
            if not suspects:
                return frozenset()
            batch = suspects[: 1 + min(dropped // 4, len(kept) // 8)]
            kept, dropped = kept.difference(batch), dropped + len(batch)
        return kept

    def certify(self, removed: Subset) -> Subset:
        """Shrink `removed` to an explanation, and add its certain members to the liars."""
        self.accept(removed)
        self.prove_by_redundancy(removed)
        for sensor in sorted(removed - self.liars):
            if self.explains(removed - {sensor}):
                removed -= {sensor}
                self.accept(removed)
            elif self.misfit(self.trusted | {sensor}) > CLEAR:
                self.liars |= {sensor}
        self.prove_by_redundancy(removed)
        kept = self.sensors - removed
        for sensor in sorted(removed - self.liars):
            # Another explanation cannot touch each of these groups.
            groups = self.spare() + 1
            honest = sorted(kept - self.trusted)
            if 0 < groups <= len(honest) and all(
                self.misfit(self.trusted.union(honest[start::groups], [sensor])) > CLEAR
                for start in range(groups)
            ):
                self.liars |= {sensor}
        return removed

    def prove_by_redundancy(self, removed: Subset) -> None:
        """Prove liars by redundancy. Each one leaves a rival explanation less room."""
        kept = self.sensors - removed
        while more := self.detector.contradicted(kept, removed - self.liars, self.spare()):
            self.liars |= more

    def accept(self, removed: Subset) -> None:
        if len(removed) <= self.bound:
            self.best = removed
            if self.smallest:
                self.bound = len(removed)

    def spare(self) -> int:
        """Return how many sensors besides the known liars an explanation can hold."""
        return max(self.bound - len(self.liars), 0)

    def exhaust(self) -> list[Subset]:
        """List every explanation that counts, by size."""
        found: list[Subset] = []
        level = {self.liars}
        for size in range(len(self.liars), self.bound + 1):
            following: set[Subset] = set()
            for removed in sorted(level, key=sorted):
                if any(smaller <= removed for smaller in found):
                    continue
                conflict = min(
                    (c for c in self.conflicts if not c & removed), key=len, default=None
                )
                if self.tried.get(self.sensors - removed, 2) <= 1 or (
                    conflict is None and self.explains(removed)
                ):
                    found.append(removed)
                elif size < self.bound:
                    if conflict is None:
                        conflict = self.small_conflict(self.sensors - removed)
                    following.update(removed | {sensor} for sensor in conflict)
                if len(following) > _WIDEST:
                    raise _OutOfBudgetError
            if found and self.smallest:
                break
            level = following
        return found or ([] if self.best is None else [self.best])

    def small_conflict(self, kept: Subset) -> Subset:
        """Return few sensors of `kept`, which does not fit, that still do not."""
        order = [j for j in self.detector.ranking(kept) if j not in self.trusted]

        def clashes(sensors: Iterable[int]) -> bool:
            return self.misfit(self.trusted.union(sensors)) > CLEAR

        size = 1
        while size < len(order) and not clashes(order[:size]):
            size *= 2
        conflict = frozenset(order[:size])
        for sensor in reversed(order[:size] if size <= 16 else []):
            if len(conflict) > 1 and clashes(conflict - {sensor}):
                conflict -= {sensor}
        self.conflicts.append(conflict)
        return conflict
