"""From clean runs, in their own units, to the contents of a behavior."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..._numerics.arrays import Array
from ..._records.record import Channels, Record, listing
from ..._records.slow import held
from ..detection.conditioning import Conditioning
from ..learning.excitation import Envelope, changes_seldom, order_of, unexcited_directions
from ..learning.rounding import rounding_steps
from ..learning.scaling import Scaling
from ..learning.selection import STEP_LAG, choose_exact
from ..learning.staleness import Staleness
from ..learning.windows import joined
from ..learning.wrapping import Wrapping
from .baseline import learn
from .contents import Learned

#: One sine is exciting of order 2. Below this order a record shows one frequency at most.
_LEAST_EXCITATION = 3
#: Samples of rest that are put before a noise-free step or impulse response, at most.
_REST = 48
#: The shallowest and the deepest window in which the inputs' excitation is examined.
_DEPTHS = 8, 24
#: Samples to ask for, for each channel: ten for each weight of a short window.
_ADVISED_EACH, _ADVISED = 50, 500


class CleanRecord:
    """Runs end to end, with a row of NaN between them, and any rest before a test made explicit.

    A slow sensor is held between its readings, since the fit needs whole rows. `Staleness` then
    tells its measurements from the rest.
    """

    def __init__(self, runs: list[Record], channels: Channels) -> None:
        self.runs, self.channels = [replace(run, y=held(run.y)) for run in runs], channels
        self._lay_out(_REST)
        if any(run.from_rest for run in runs):
            scaling = Scaling.of(self.u, self.y, np.zeros(self.y.shape[1]))
            if (
                choose_exact(self.scaled_inputs(scaling), scaling.readings(self.y), None, None)
                is None
            ):
                # The rest has no noise, so little of it must go into a noisy fit.
                self._lay_out(STEP_LAG)

    def _lay_out(self, rest: int) -> None:
        rests = [((min(rest, len(run.t)) * run.from_rest, 0), (0, 0)) for run in self.runs]
        padded = [
            (np.pad(r.u, pad), np.pad(r.y, pad)) if r.from_rest else (r.u, r.y)
            for r, pad in zip(self.runs, rests, strict=True)
        ]
        self.u, self.y = joined([u for u, _ in padded]), joined([y for _, y in padded])
        lengths = np.array([len(y) + 1 for _, y in padded])
        #: The row of each run's first recorded sample, and the rows between runs.
        self.starts = np.cumsum(lengths) - lengths + [pad[0][0] for pad in rests]
        self.breaks = np.cumsum(lengths)[:-1] - 1

    def scaled_inputs(self, scaling: Scaling) -> Array:
        inputs = scaling.inputs(self.u)
        inputs[self.breaks] = np.nan
        return inputs


def fit_behavior(
    clean: CleanRecord, y: Array, order: int | None, feedthrough: bool | None
) -> Learned:
    """Learn from a clean record whose readings, without those set aside, are `y`."""
    channels, u, y = (
        clean.channels,
        clean.u,
        np.where(np.isinf(y), np.nan, y) if np.isinf(y).any() else y,
    )
    for labels, data in ((channels.sensors, clean.y), (channels.inputs, u)):
        if absent := list(compress(labels, np.isnan(data).mean(axis=0) > 0.5)):
            raise ValueError(
                f"clean lacks most samples of {listing(absent)}; leave such channels out"
            )
    steps, wrapping = (rounding_steps(u), rounding_steps(y)), Wrapping.of(y)
    y = wrapping.continuous(y)
    scaling = Scaling.of(u, y, wrapping.period + wrapping.top)
    inputs, y = clean.scaled_inputs(scaling), scaling.readings(y)
    inputs[np.isnan(y).all(axis=1)] = np.nan
    unforced = all(run.unforced for run in clean.runs)
    _check_excitation(channels, inputs, y, scaling, unforced)
    level, spread = scaling.y_level, scaling.y_spread
    habits = replace(
        Conditioning.none(inputs.shape[1], len(level)), wrapping=wrapping.scaled(level, spread)
    )
    imputed = y
    # Without noise, a signal that has settled repeats itself honestly.
    if not changes_seldom(u) and not unforced:
        staleness, imputed = Staleness.of(inputs, y, level / spread, steps[1] / spread)
        habits = replace(habits, staleness=staleness)
    baseline, exact = learn(inputs, imputed, y, habits, order, feedthrough)
    scaled = scaling.all_inputs(u)
    scaled[np.isnan(inputs[:, 0])] = np.nan  # What was set aside was not learned.
    envelope = Envelope.of(scaled, int(np.clip(len(u) // 50 // (u.shape[1] + 1), 1, 6)))
    depth = int(np.clip(baseline.model.order + 2, *_DEPTHS)) if exact else _DEPTHS[0]
    unexcited = unexcited_directions(scaled, max(min(depth, len(u) // (2 * u.shape[1] + 2)), 1))
    samples = sum(len(run.t) for run in clean.runs)
    return Learned(
        channels,
        scaling,
        baseline,
        envelope,
        samples,
        exact,
        *steps,
        unexcited,
        unforced and not channels.inputs,
    )


def _check_excitation(
    channels: Channels, u: Array, y: Array, scaling: Scaling, unforced: bool
) -> None:
    """Refuse a record that shows next to nothing, and say what to record instead."""
    still = not np.any(np.fmax.reduce(y) - np.fmin.reduce(y) > 1e-12)
    if still:
        fault = "its sensors never change"
    elif unforced or not channels.inputs:
        return
    elif not len(scaling.used):
        fault = "its inputs never change"
    elif (
        all(
            order_of(u[:4000, [i]], _LEAST_EXCITATION + 1) <= _LEAST_EXCITATION
            for i in range(1, u.shape[1])
        )
        and len(u) > 4 * _LEAST_EXCITATION
        and not changes_seldom(u[:, 1:])
    ):
        fault = "its inputs hold one frequency at most"
    else:
        return
    samples = max(_ADVISED, _ADVISED_EACH * (len(channels.inputs) + len(channels.sensors)))
    raise ValueError(
        f"clean is too poorly excited to learn from: {fault}. Record about {samples} samples in "
        f"which {listing(channels.inputs) or 'the plant'} is driven by a random signal, such "
        "as one "
        "from exciting_input, or is stepped up and down once from rest, one input at a time. If "
        "disturbances move the plant, give no inputs"
    )
