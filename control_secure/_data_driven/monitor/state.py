"""A monitor's whole memory, as named views of one vector."""

from math import prod

import numpy as np

from ..._numerics.arrays import Array

#: A sensor's status. One that is HELD is undecided and kept out of the filter.
TRUSTED, UNDECIDED, HELD, ATTACKED = range(4)
#: What an attacked sensor's blame rests on: a gross reading, that and a review, or a review.
GROSS, CONFIRMED, SUBTLE = range(1, 4)
#: The entries of `MonitorState.counters`.
(
    SEEN,
    SETTLED,
    CALM,
    ALARM,
    UPSET,
    JUMPED,
    ALLOWING,
    QUIET,
    DUE,
    WAIT,
    SLICES,
    FIRST,
    LAST,
    FLOOR,
    DOUBT,
) = range(15)
#: Samples that a review looks at.
WINDOW = 256
#: An alarm stands for so many samples, and a jump is allowed for as long without a review.
HOLD = 10
#: In place of a count: until the shadow filter is quiet.
LASTING = 1e9
#: A lie of no more samples than this is a glitch, and earns no probation.
GLITCH = 3
#: The CUSUMs of each sensor: up and down for a small and for a large shift, scatter, repeats.
CHARTS = 6
#: The most unknown inputs that the filter allows for at once.
UNKNOWNS = 3


class MonitorState:
    """Views of `vector`, in which all zeros means "just started".

    counters
        SEEN samples; whether the filter has SETTLED, and all is CALM too; samples for which
        an ALARM, and an UPSET of the plant, still stand; whether the last sample JUMPED;
        samples for which the filter is still ALLOWING for `unknown`, and for which `shadow`
        has been QUIET; when a review is DUE, and the WAIT after it; the SLICES that the
        present one has had, and its FIRST and LAST sample; the FLOOR below which all is
        reviewed; and the reason for any DOUBT.
    state, factor
        The predicted state, and the factor of its error's covariance.
    shadow
        The state of a filter that allows for nothing, which shows when a fault is over.
    unknown, blur
        The unknown inputs, (n + p, UNKNOWNS), and a deviation that all states get.
    assumed
        Both, flattened, if the present review starts from them.
    cusums, shadow_cusums
        (CHARTS, p), flattened.
    status, blame, age, quiet, alarmed, strikes, previous
        For each sensor: its status, and what that rests on; the samples since it began to
        lie, those for which it has behaved since, and those for which its own alarm still
        stands; how often of late it alone has misfit; and its last safe reading.
    steps
        The rounding of the inputs and the sensors that the thresholds allow for.
    window, snapshot
        The latest readings and inputs, in a ring, and those under review.
    """

    def __init__(self, order: int, inputs: int, sensors: int, vector: Array | None = None) -> None:
        shapes = [
            (15,),
            (order,),
            (order, order),
            (order,),
            (order + sensors, UNKNOWNS),
            (1,),
            ((order + sensors) * UNKNOWNS + 1,),
            (2, CHARTS * sensors),
            (7, sensors),
            (inputs + sensors,),
            (2, WINDOW, sensors + inputs),
        ]
        edges = np.cumsum([0, *map(prod, shapes)]).tolist()
        self.vector = np.zeros(edges[-1]) if vector is None else vector
        parts = [self.vector[edges[i] : edges[i + 1]].reshape(s) for i, s in enumerate(shapes)]
        self.counters, self.state, self.factor, self.shadow, self.unknown, self.blur = parts[:6]
        self.assumed = parts[6]
        (self.cusums, self.shadow_cusums), table, self.steps, (self.window, self.snapshot) = parts[
            7:
        ]
        self.status, self.blame, self.age, self.quiet, self.alarmed, self.strikes, self.previous = (
            table
        )

    def recent(self, most: int) -> Array:
        """Return up to `most` rows of the window, oldest first."""
        seen = int(self.counters[SEEN])
        return self.window[np.arange(seen - min(seen, most), seen) % WINDOW]
