"""The bank of filters that tests hypotheses about a record whose linear model holds.

Every cause is allowed for in the same model::

    x[k+1] = A x[k] + B (u[k] + f_input[k]) + d f_plant[k] + w[k]
    y[k]   = C x[k] + D (u[k] + f_input[k]) + f_sensor[k] + v[k]

A sensor's fault is allowed for by dropping its row. That of an input, or a plant event
along a fitted direction d, is an unknown input: a large noise along its column.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ...._filtering.kalman import Model
from ...._numerics.arrays import Array, Subset, indices
from ...description.reconstruction import simulated_taps
from .consensus import KalmanDetector
from .feedback import ClosedLoop
from .spans import GAP

#: Signals may exceed the clean record's by this factor and still count as covered.
COVERED = 1.25


class Bank(ABC):
    """The tests that a model, learned or given, offers on a scaled record `u`, `y`.

    `sensors` are those to judge, and the `trusted` are taken to be honest. `inputs` maps each
    input that may be at fault to its columns of [B; D], (n + p, k), its own first. A record
    is `exact` if it has no noise.
    """

    model: Model
    u: Array
    y: Array
    sensors: Subset
    trusted: Subset
    inputs: Mapping[int, Array]
    max_attacked: int | None
    false_alarm: float
    exact: bool
    absent: Subset = frozenset()
    plant_events: bool = True
    #: The variance of the model's response to an input of unit power, over the noise's. It is
    #: about n / N for order n from N samples (Ljung, 1985), 1 / N for a static gain, and zero for
    #: a given model.
    model_error: float = 0.0

    @abstractmethod
    def detector(
        self, rows: slice, unknown: Array | None = None, power: float = 0.0
    ) -> KalmanDetector:
        """Return a detector of some rows that allows for the `unknown` inputs, (n + p, k).

        The faults of inputs have a mean square `power`, by which they drive the model's error.
        """

    @abstractmethod
    def column(self, position: int) -> int:
        """Return the column of `u` that holds one of `inputs`."""

    def spans(self, rows: slice, kept: Subset) -> list[slice]:
        """Return the spans in which `kept` misfits, counted from the first of `rows`.

        The fitted initial state carries a later misfit back to the samples in which the filter
        settles. So spans that open there begin where they do in the shortest opening that misfits,
        found by bisection.
        """
        detector = self.detector(rows)
        spans = detector.spans(kept) or [slice(0, len(detector.y))] * (detector.misfit(kept) > 1)
        if not spans or spans[0].start >= max(GAP, detector.filter(kept).settling):
            return spans

        def fits(samples: int) -> bool:
            stop = min(rows.start + samples, rows.stop)
            return self.detector(slice(rows.start, stop)).misfit(kept) <= 1

        if spans[0].start >= GAP and not fits(spans[0].start + GAP // 2):
            return spans
        low, high = 0, len(detector.y)
        while high - low > 1 and (low or high > GAP):
            middle = min(max(2 * low, GAP), (low + high) // 2 if low else high)
            low, high = (middle, high) if fits(middle) else (low, middle)
        opening = self.detector(slice(rows.start, rows.start + high)).spans(kept) or spans
        onset = opening[-1].start
        later = [slice(max(span.start, onset), span.stop) for span in spans if span.stop > onset]
        return later or opening

    def drive(self, rows: slice, kept: Subset) -> Array:
        """Return by what factor each row is beyond the range in which the model is known."""
        return np.zeros(len(self.y[rows]))

    def unexcited(self, rows: slice) -> Subset | None:
        """Return the inputs that do, in some rows, what the model was never shown, if any do."""
        return None

    def closed_loop(self) -> ClosedLoop | None:
        """Return the plant under its control law, if a clean record has shown one."""
        return None

    def taps(self, detector: KalmanDetector, kept: Subset, suspects: Subset) -> dict[int, Array]:
        """Return the filters that whiten the `suspects`' deviations from their estimates."""
        model, chosen = detector.model, indices(suspects)
        output = model.C[chosen]
        variance = np.diag(model.R)[chosen] + np.sum(
            output @ detector.filter(kept).error * output, axis=1
        )
        taps = {j: np.array([own**-0.5]) for j, own in zip(chosen.tolist(), variance, strict=True)}
        if self.exact and model is self.model:
            return taps
        return taps | simulated_taps(model, detector.filter(kept), indices(kept), suspects)
