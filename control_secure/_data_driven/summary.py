"""The printed summary of a behavior: was the clean record good enough?"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.numerics import Mask
from .._records.record import listing

if TYPE_CHECKING:
    from .behavior import Behavior

#: From this many noisy samples on, the limits hold under coloured and heavy-tailed noise too:
#: in all, and for each sensor.
_ENOUGH, _ENOUGH_EACH = 300, 25


def summarize(behavior: "Behavior") -> tuple[Any, ...]:
    """Return the rows, the title and the notes of the summary."""
    learned = behavior._learned
    baseline, spread = learned.baseline, learned.scaling.y_spread
    kalman = baseline.full().kalman
    error = np.sqrt(np.diag(kalman.covariance)) * baseline.optimism
    moving = np.nanmax(np.abs(baseline.y), axis=0) > 1e-9
    columns = (
        spread * moving,
        error * spread,
        baseline.drift * spread,
        behavior._sensitivity * spread,
    )
    rows = [["sensor", "deviation", "prediction error", "drift allowed", "smallest bias named"]]
    rows += [[s, *(f"{c[j]:.3g}" for c in columns)] for j, s in enumerate(behavior.sensors)]
    title = (
        f"Behavior of order {behavior.order} from {learned.samples} "
        f"{'noise-free ' if learned.exact else ''}samples at a period of {behavior.dt:g}; "
        f"{len(behavior.inputs)} input(s), {len(spread)} sensor(s), "
        f"redundancy {behavior.redundancy}"
    )

    def warning(sensors: Mask, text: str) -> str:
        labels = [label for label, hit in zip(behavior.sensors, sensors, strict=True) if hit]
        return text.format(listing(labels)) if labels else ""

    unused = [s for i, s in enumerate(behavior.inputs) if i not in learned.scaling.used]
    enough = max(_ENOUGH, _ENOUGH_EACH * len(spread))
    notes = [
        f"Fewer than {enough} samples say little about rare or slow noise, so false alarms can "
        "be more common than asked for."
        if learned.samples < enough and not learned.exact
        else "",
        warning(
            baseline.optimism > 1.25,
            "The model predicts {} much worse on samples that it was not fitted to; a longer "
            "clean record would tighten the limits.",
        ),
        warning(
            moving & (behavior._sensitivity > 1),
            "A bias on {} has to exceed the signal's own deviation to be named; more inputs or "
            "related sensors would help.",
        ),
        warning(~moving, "Nothing is known of how {} should move, being constant."),
        f"The effect of {listing(unused)} is unknown: constant, or a copy of other inputs."
        if unused
        else "",
    ]
    verdict = "The clean record has limits:" if any(notes) else "The clean record is good enough."
    return rows, title, verdict, *notes
