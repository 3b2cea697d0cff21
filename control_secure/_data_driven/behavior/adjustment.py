"""A baseline, widened for a user's tolerance and for coarser rounding."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._numerics.arrays import HUGE, Array
from ..._numerics.recent import recent
from ..._records.arguments import PerSensor, per_sensor
from ..detection.thresholds import Baseline
from ..learning.scaling import Scaling
from ..learning.wrapping import Wrapping, groups_of
from .contents import Learned

#: A rounding step counts as coarser from this many times the clean one; the next up is double.
COARSER = 1.5
#: So many adjusted baselines are kept, since each takes as long to calibrate as a short record.
_KEPT = 3


def adjusted(
    learned: Learned,
    tolerance: PerSensor | None,
    input_steps: Array,
    sensor_steps: Array,
    periods: Array,
) -> Baseline:
    """Return the baseline for a record whose channels are rounded to these steps.

    `periods` are those at which its sensors wrap, which the clean record may never have done.
    """
    baseline, scaling = learned.baseline, learned.scaling
    wrapping = baseline.conditioning.wrapping
    if np.any(new := (periods > 0) & (wrapping.period + wrapping.top == 0)):
        # One with a trend can go round and round, and so can those that move together. Any other
        # stays near its clean level.
        own = groups_of((baseline.y * scaling.y_spread + scaling.y_level)[:, new], periods[new])
        winds = (baseline.covered[1, new] >= HUGE) | (np.bincount(own)[own] > 1)
        group = wrapping.group.copy()
        group[new] = np.where(winds, len(new) + own, -1)
        period = np.where(new, periods / scaling.y_spread, wrapping.period)
        wrapping = Wrapping(period, np.where(new, 0.0, wrapping.centre), group, wrapping.top)
        baseline = replace(baseline, conditioning=replace(baseline.conditioning, wrapping=wrapping))
    given = np.full(len(sensor_steps), np.nan)
    if tolerance is not None:
        given = per_sensor(tolerance, learned.channels.sensors, "tolerance") / scaling.y_spread
    coarser = sensor_steps > COARSER * learned.sensor_steps
    steps = np.where(coarser, sensor_steps / scaling.y_spread, 0.0)
    # Sensors that nearly repeat each other check each other far below their own noise.
    steps[steps < 0.3 / np.sqrt(np.diag(np.linalg.inv(baseline.model.R)))] = 0.0
    # An input on a grid is a test signal's levels, unless the readings were rounded too.
    rounded = coarser.any() & (input_steps > COARSER * learned.input_steps)
    inputs = np.where(rounded, input_steps / scaling.u_spread, 0.0)[scaling.used]
    inputs = np.append(0.0, np.where(inputs < 1, inputs, 0.0))
    if np.isnan(given).all() and not steps.any() and not inputs.any():
        return baseline
    key = np.r_[given, steps, inputs, periods * new].tobytes()
    widened = partial(_widened, baseline, scaling, given, steps, inputs)
    return recent(learned.adjustments, key, widened, _KEPT)


def _widened(
    baseline: Baseline, scaling: Scaling, given: Array, steps: Array, inputs: Array
) -> Baseline:
    """Allow for the `given` tolerances, and for the `steps` of the sensors and of the `inputs`."""
    noise = np.sqrt(np.diag(baseline.model.R))
    # Noise larger than a step makes the rounding error white; otherwise it can last.
    allowed = np.nan_to_num(given) + np.where(steps > 2 * noise, steps / 2, 0.0)
    clean, origin = baseline.y.copy(), (scaling.y_level / scaling.y_spread)[steps > 0]
    grid = steps[steps > 0]
    clean[:, steps > 0] = np.round((clean[:, steps > 0] + origin) / grid) * grid - origin
    grids = np.where(inputs > 0, inputs, 1.0)
    return replace(
        baseline,
        u=np.where(inputs > 0, np.round(baseline.u / grids) * grids, baseline.u),
        model=baseline.model.noisier(
            np.maximum(allowed**2, steps**2 / 12),
            np.pad(inputs**2 / 6, (0, len(baseline.conditioning.terms))),
        ),
        y=clean,
        drift=np.where(np.isnan(given), baseline.drift, 0.0),
        tolerance=allowed,
    )
