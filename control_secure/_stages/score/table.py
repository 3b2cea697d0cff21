"""The table that every score gives, and the entry of what is settled without the decoder."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import Array, Subset
from ..events import Event

#: The default false-alarm rate, at which the level is that of even odds.
TYPICAL_FALSE_ALARM = 0.01
#: A sensor is in doubt from log odds this far below the level, and is blamed if their mean over a
#: span is this far above it.
DOUBT, SURE = 3.0, 1.0
#: The log odds without any evidence, and those of what chance would not give, such as a copy.
PRIOR, CERTAIN = -5.0, 10.0


def level_of(false_alarm: float) -> float:
    """Return the log odds from which a reading counts as false.

    A hundred times fewer false alarms ask for ten times the odds. No more can be asked, because
    the examples that a network is fitted to do not resolve rarer errors.
    """
    return float(np.log(TYPICAL_FALSE_ALARM / false_alarm) / 2)


@dataclass(frozen=True)
class Table:
    """The log odds that each reading is `false` (c, T), and that the plant is `upset` (T,).

    The channels are so many `inputs` and then the sensors, and NaN is not tested. Blame begins at
    the `level`, but never falls on the `trusted` channels or the `computed` ones, which only repeat
    others, or on more than the `most` sensors at a time. The odds of the `settled` events were
    `entered`.
    """

    false: Array
    upset: Array
    inputs: int
    level: float
    trusted: Subset = frozenset()
    computed: Subset = frozenset()
    most: int | None = None
    settled: tuple[Event, ...] = ()

    def cells(self, events: Iterable[Event]) -> Iterator[tuple[int, slice, bool]]:
        """Yield the channels and the rows that some events doubt, and then those they blame."""
        for event in (events := list(events)):
            for j in event.undecided:
                yield self.inputs + j, slice(event.start, event.stop), False
        for event in events:
            first = 0 if event.cause == "input" else self.inputs
            for j, found in event.findings.items():
                yield first + j, slice(found.start, found.stop), True


def entered(table: Table, events: Iterable[Event], evidence: Array | None = None) -> Table:
    """Write some settled events into a table's odds, in place, and return it with them.

    The log odds of their `evidence` (c, T) keep their order, above the level for blame and within
    DOUBT of it for a doubt. Without evidence the blame is CERTAIN.
    """
    for j, rows, is_blamed in table.cells(events := tuple(events)):
        own = CERTAIN if evidence is None else np.nan_to_num(evidence[j, rows] - table.level)
        doubt = DOUBT * (np.tanh(own / CERTAIN) / 3 - 0.5)
        odds = table.level + (np.logaddexp(DOUBT, own) if is_blamed else doubt)
        table.false[j, rows] = np.fmax(table.false[j, rows], odds)
    return replace(table, settled=table.settled + events)
