"""The printed summary of a behavior: was the clean record good enough?"""

from typing import Any

import numpy as np

from ..._numerics.arrays import Mask
from ..._records.record import listing
from ..learning.staleness import CUT_OFF, HELD, INTERPOLATED
from .contents import Learned

#: From this many noisy samples on, the limits hold under coloured and heavy-tailed noise too:
#: in all, and for each sensor.
_ENOUGH, _ENOUGH_EACH = 300, 25
#: The most incidents that are printed.
_MOST_SHOWN = 10


def summarize(learned: Learned) -> tuple[Any, ...]:
    """Return the rows, the title and the notes of the summary."""
    channels = learned.channels
    baseline, spread = learned.baseline, learned.scaling.y_spread
    kalman = baseline.full().kalman
    error = np.sqrt(np.diag(kalman.covariance)) * baseline.inflation
    moving = np.nanmax(np.abs(baseline.y), axis=0) > 1e-9
    columns = (
        spread * moving,
        error * spread,
        baseline.drift * spread,
        learned.sensitivity * spread,
    )
    rows = [["sensor", "deviation", "prediction error", "drift allowed", "smallest bias named"]]
    rows += [[s, *(f"{c[j]:.3g}" for c in columns)] for j, s in enumerate(channels.sensors)]
    title = (
        f"Behavior of order {baseline.model.order} from {learned.samples} "
        f"{'noise-free ' if learned.exact else ''}samples at a period of {channels.dt or 1.0:g}; "
        f"{len(channels.inputs)} input(s), {len(spread)} sensor(s), "
        f"redundancy {learned.redundancy}"
    )

    def warning(sensors: Mask, text: str) -> str:
        labels = [label for label, hit in zip(channels.sensors, sensors, strict=True) if hit]
        return text.format(listing(labels)) if labels else ""

    unused = [s for i, s in enumerate(channels.inputs) if i not in learned.scaling.used]
    enough = max(_ENOUGH, _ENOUGH_EACH * len(spread))
    notes = [
        f"Fewer than {enough} samples say little about rare or slow noise, so false alarms can "
        "be more common than asked for."
        if learned.samples < enough and not learned.exact
        else "",
        warning(
            baseline.inflation > 1.25,
            "The model predicts {} much worse on samples that it was not fitted to; a longer "
            "clean record would tighten the limits.",
        ),
        warning(
            moving & (learned.sensitivity > 1),
            "A bias on {} has to exceed the signal's own deviation to be named; more inputs or "
            "related sensors would help.",
        ),
        warning(~moving, "Nothing is known of how {} should move, being constant."),
        f"The effect of {listing(unused)} is unknown: constant, or a copy of other inputs. To "
        "learn it, step each up and down while the others rest."
        if unused
        else "",
        "The inputs held only a few frequencies, so nothing is known of others. To learn them, "
        "drive the plant with a random signal."
        if learned.unexcited.shape[1]
        > len(unused) * (len(learned.unexcited) - 1) // max(len(channels.inputs), 1)
        else "",
        "Only free responses were seen, so nothing is known of any input." * learned.unforced,
    ]
    verdict = "The clean record has limits:" if any(notes) else "The clean record is good enough."
    habits = baseline.conditioning
    period, habit = habits.wrapping.period * spread, habits.staleness.habit
    known = learned.knowledge
    features = [
        f"Holds while {known.running.spelled}"
        + f", from {known.settle} samples on" * bool(known.settle)
        + "."
        if known.running
        else "",
        f"Limits: {listing([f'{x} {low:g} to {high:g}' for x, low, high in known.limits])}."
        * bool(known.limits),
        *(
            warning(np.isclose(period, each), f"Wraps or rolls over at {each:.6g}: {{}}.")
            for each in np.unique(period[period > 0].round(9))
        ),
        warning(habits.wrapping.top > 0, "Is a total that restarts from zero: {}."),
        warning(habits.wanders, "Integrates or drifts, so only its changes are judged: {}."),
        warning(
            habit == HELD,
            "Holds its value between readings, or has a deadband or coarse rounding: {}.",
        ),
        warning(habit == INTERPOLATED, "Interpolated between stored points: {}."),
        warning(habit == CUT_OFF, "Is cut off, or rests, at one level: {}."),
        warning(habits.dead_time > 0, "Answers after a long dead time: {}."),
        warning(
            np.isin(range(len(spread)), [each.tag for each in learned.formulas]),
            "Computed from other channels, and so no witness for them: {}.",
        ),
        f"The model has {len(habits.terms)} nonlinear term(s)." * bool(len(habits.terms)),
        "No linear model holds, so a score fitted on other plants decides." * (not baseline.linear),
    ]
    aside = [f"Set aside: {incident}" for incident in learned.set_aside[:_MOST_SHOWN]]
    if len(learned.set_aside) > _MOST_SHOWN:
        aside.append(f"Behavior.set_aside has {len(learned.set_aside) - _MOST_SHOWN} more.")
    return rows, title, *features, *aside, verdict, *notes
