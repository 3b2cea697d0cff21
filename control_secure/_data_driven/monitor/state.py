"""A monitor's whole memory, as named views of one vector."""

from math import prod

import numpy as np

from ..._core.numerics import Array

#: A sensor's status. One that is HELD is undecided and kept out of the filter.
TRUSTED, UNDECIDED, HELD, ATTACKED = range(4)
#: The entries of `MonitorState.counters`.
SEEN, SETTLED, CALM, CAUSE, NEXT_REVIEW, WAIT, BLIND = range(7)


class MonitorState:
    """Views of `vector`, in which all zeros means "just started".

    counters
        Samples seen since the last restart; whether the filter has settled;
        whether all is also trusted; why sensors are undecided; the sample of
        the next review; the pause after the last; samples with every sensor
        held back.
    state, factor
        The predicted state, and the factor of its error's covariance.
    cusums
        Cumulative sums that call for a review: up, down, scatter and repeats.
    status, age, quiet
        For each sensor: its status, the samples since it began to lie, and
        those for which it has behaved since.
    window
        The latest readings and inputs, in a ring.
    """

    def __init__(
        self, order: int, inputs: int, sensors: int, window: int, vector: Array | None = None
    ) -> None:
        shapes = [
            (7,),
            (order,),
            (order, order),
            (4 * sensors,),
            (3, sensors),
            (window, sensors + inputs),
        ]
        edges = np.cumsum([0, *map(prod, shapes)]).tolist()
        self.vector = np.zeros(edges[-1]) if vector is None else vector
        self.counters, self.state, self.factor, self.cusums, table, self.window = (
            self.vector[edges[i] : edges[i + 1]].reshape(shape) for i, shape in enumerate(shapes)
        )
        self.status, self.age, self.quiet = table

    def recent(self, most: int) -> Array:
        """Return up to `most` rows of the window, oldest first."""
        seen = int(self.counters[SEEN])
        return self.window[np.arange(seen - min(seen, most), seen) % len(self.window)]
