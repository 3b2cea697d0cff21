"""What a healthy plant does, learned from clean records."""

import os
from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from ..._core.numerics import Array, check_size, mostly_missing
from ..._records.arguments import Sensors, sensor_indices, whole
from ..._records.record import Channels, Response, System, listing, unpack_runs
from ..._tables import html_table, text_table
from ..._verdict import ByLabel
from ..learning.excitation import Envelope
from ..learning.outliers import blank_spikes
from ..learning.realization import MAX_ORDER
from ..learning.rounding import rounding_steps
from ..learning.scaling import Scaling
from ..learning.windows import joined
from .baseline import learn
from .contents import Learned
from .storage import read, write
from .summary import summarize


class Behavior:
    """The healthy behavior of a plant: a model, and limits for its errors.

    `learn_behavior` and `load_behavior` make one. Print it to see whether the
    clean record was good enough.
    """

    def __init__(self, learned: Learned) -> None:
        self._learned = learned

    @property
    def sensors(self) -> tuple[str, ...]:
        """The labels of the sensors."""
        return self._learned.channels.sensors

    @property
    def inputs(self) -> tuple[str, ...]:
        """The labels of the inputs."""
        return self._learned.channels.inputs

    @property
    def dt(self) -> float:
        """The sampling period."""
        return float(self._learned.channels.dt or 1.0)

    @property
    def order(self) -> int:
        """The number of states, including any that model coloured noise."""
        return self._learned.baseline.model.order

    @property
    def sensitivity(self) -> Mapping[str, float]:
        """The smallest lasting bias on each sensor that would be named.

        That is, found about 95% of the time if it lasts for the second half
        of 500 samples, at the default false-alarm rate and tolerance. If the
        clean record was irregular, a bias of this size is still noticed, but
        it can take half as much again to tell which sensor has it.
        """
        return self._in_sensor_units(self._learned.sensitivity)

    @property
    def tolerance(self) -> Mapping[str, float]:
        """How far each sensor's offset may drift without counting as an attack."""
        return self._in_sensor_units(self._learned.baseline.drift)

    @property
    def redundancy(self) -> int:
        """How many sensors can be lost with the rest still seeing every learned mode.

        That many liars are always detected, and half as many always named.
        """
        return self._learned.redundancy

    def to_statespace(self, sensors: Sensors | None = None) -> System:
        """Return the learned model as a labelled discrete-time system.

        Parameters
        ----------
        sensors : str, int or list, optional
            The outputs to keep; all by default. The states are the same for
            every choice.

        Returns
        -------
        control.StateSpace
            In the record's units, for deviations from an equilibrium. Inputs
            that were constant, or repeated others, have no effect in it.
        """
        chosen = list(range(len(self.sensors)))
        if sensors is not None:
            chosen = sensor_indices(sensors, self.sensors, "sensors")
        if not chosen:
            raise ValueError("sensors is empty; name at least one sensor")
        if not self.inputs:
            raise ValueError("this behavior has no inputs, so it is no input/output system")
        model, scaling = self._learned.baseline.model, self._learned.scaling
        into = np.eye(len(self.inputs))[scaling.used] / scaling.u_spread
        out = scaling.y_spread[chosen, None]
        return ct.ss(
            model.A.copy(),
            model.B[:, 1:] @ into,
            out * model.C[chosen],
            out * model.D[chosen, 1:] @ into,
            self.dt,
            inputs=signal_names(self.inputs),
            outputs=signal_names([self.sensors[sensor] for sensor in chosen]),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the behavior to `path`, atomically, for `load_behavior`.

        The file holds an excerpt of the clean record.
        """
        write(self._learned, path)

    def _in_sensor_units(self, scaled: Array) -> Mapping[str, float]:
        sizes = scaled * self._learned.scaling.y_spread
        return ByLabel(zip(self.sensors, sizes.tolist(), strict=True))

    def __str__(self) -> str:
        return text_table(*summarize(self._learned))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(*summarize(self._learned))


def signal_names(labels: Any) -> list[str]:
    """Return labels as python-control accepts them: it reserves the full stop."""
    return [label.replace(".", "_") for label in labels]


def learn_behavior(
    clean: Response, *, order: int | None = None, feedthrough: bool | None = None
) -> Behavior:
    """Learn what a healthy plant does from attack-free records.

    The window, the ridge and the order are chosen by validation. Thresholds come
    from theory and from the record's own errors.

    Parameters
    ----------
    clean : TimeResponseData or list of them
        Attack-free runs of one plant. NaN marks a missing sample.
    order : int, optional
        The number of states. A record gets no more than it can show.
    feedthrough : bool, optional
        Whether an input acts on the readings of the same sample. By default
        the record decides, which under noisy feedback it cannot always do.

    Returns
    -------
    Behavior

    Raises
    ------
    ValueError
        If the record is too short, too poorly excited or too large.

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> clean = ct.forced_response(plant, U=cs.exciting_input(20, seed=0))
    >>> cs.learn_behavior(clean).order
    6
    """
    runs = unpack_runs(clean, "clean")
    if order is not None and whole(order, "order") > MAX_ORDER:
        raise ValueError(f"order is {order}, above the limit of {MAX_ORDER}; choose a lower one")
    first = runs[0]
    check_size("clean", sum(len(run.t) for run in runs), len(first.inputs), len(first.sensors))
    u, y = joined([run.u for run in runs]), blank_spikes(joined([run.y for run in runs]))
    for labels, data in ((first.sensors, y), (first.inputs, u)):
        missing = mostly_missing(data)
        if absent := [label for label, gone in zip(labels, missing, strict=True) if gone]:
            raise ValueError(
                f"clean lacks most samples of {listing(absent)}; leave such channels out"
            )
    scaling = Scaling.of(u, y)
    still = not np.any(np.fmax.reduce(y) - np.fmin.reduce(y) > 1e-12 * scaling.y_spread)
    if still or (first.inputs and not len(scaling.used)):
        raise ValueError(
            f"clean is too poorly excited to learn from: its {'sensors' if still else 'inputs'} "
            "never change, as in a plant at rest or a step response; drive the plant with a rich "
            "input, such as one from exciting_input, or, if disturbances move it, give no inputs"
        )
    steps = rounding_steps(u), rounding_steps(y)
    envelope = Envelope.of(
        scaling.all_inputs(u), int(np.clip(len(u) // 50 // (u.shape[1] + 1), 1, 6))
    )
    inputs = scaling.inputs(u)
    inputs[np.cumsum([len(run.t) + 1 for run in runs[:-1]], dtype=int) - 1] = np.nan
    baseline, exact = learn(inputs, scaling.readings(y), order, feedthrough)
    samples = sum(len(run.t) for run in runs)
    return Behavior(
        Learned(Channels.of(first), scaling, baseline, envelope, samples, exact, *steps)
    )


def behavior_of(reference: Any) -> Behavior:
    """Return `reference` if it is a behavior, and otherwise learn one from it."""
    if isinstance(reference, Behavior):
        return reference
    unpack_runs(reference, "reference")
    return learn_behavior(reference)


def load_behavior(path: str | os.PathLike[str]) -> Behavior:
    """Read a behavior that `Behavior.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Behavior

    Raises
    ------
    ValueError
        If the file is damaged, is no behavior, or comes from a newer release.
    """
    return Behavior(read(path))
