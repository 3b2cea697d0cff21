"""Attacks as discrete-time blocks for `control.interconnect`."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from ._numerics.arrays import Array
from ._records.arguments import Sensors, number, sensor_indices, whole
from ._records.record import System, suffixed

#: Given the time, the true readings and the block's memory, the false readings.
_Falsify = Callable[[float, Array, Array], Any]
#: Given whether the attack is on, the true readings and the memory, the next memory.
_Remember = Callable[[bool, Array, Array], Array]


def inject_block(
    sys: System,
    sensor: Sensors,
    signal: float | Callable[[float], Any],
    start: float = 0.0,
    stop: float | None = None,
    **names: Any,
) -> System:
    """Return a block that adds a number, or a function of time, to sensors.

    Parameters
    ----------
    sys : control.InputOutputSystem
        The discrete-time plant. The block has its sampling period, and passes
        on all its outputs, falsifying those named.
    sensor : str, int or list
        The sensors to attack.
    signal : float or callable
        What to add. A function must give the same value whenever it is asked
        about one time, since `control.interconnect` asks repeatedly.
    start, stop : float, optional
        The times between which the attack is on.
    **names
        `inputs`, `outputs` and `name` of the block. By default the inputs are
        the plant's output labels, and the outputs ``<label>_received``. To
        feed a monitor, give the plant other output labels and the block the
        learned ones as `outputs`.

    Returns
    -------
    control.NonlinearIOSystem
    """
    if not callable(signal):
        number(signal, "signal")

    def falsify(t: float, y: Array, _: Array) -> Any:
        return y + (signal(t) if callable(signal) else signal)

    return _block(sys, sensor, start, stop, names, 0, falsify, _shift)


def delay_block(
    sys: System,
    sensor: Sensors,
    samples: int,
    start: float = 0.0,
    stop: float | None = None,
    **names: Any,
) -> System:
    """Return a block that reports readings `samples` late, and zero before the first.

    The other arguments are those of `inject_block`.
    """
    depth = whole(samples, "samples", 1)
    return _block(sys, sensor, start, stop, names, depth, lambda t, y, tape: tape[0], _shift)


def replay_block(
    sys: System,
    sensor: Sensors,
    samples: int,
    start: float,
    stop: float | None = None,
    **names: Any,
) -> System:
    """Return a block that loops the last `samples` readings before `start`.

    The other arguments are those of `inject_block`.
    """

    def remember(on: bool, y: Array, tape: Array) -> Array:
        return _shift(on, tape[0] if on else y, tape)

    depth = whole(samples, "samples", 1)
    return _block(sys, sensor, start, stop, names, depth, lambda t, y, tape: tape[0], remember)


def freeze_block(
    sys: System,
    sensor: Sensors,
    start: float = 0.0,
    stop: float | None = None,
    *,
    value: float | None = None,
    **names: Any,
) -> System:
    """Return a block that holds sensors at `value`, or at their last honest reading.

    The other arguments are those of `inject_block`.
    """
    if value is None:
        return replay_block(sys, sensor, 1, start, stop, **names)
    held = number(value, "value")
    return _block(sys, sensor, start, stop, names, 0, lambda t, y, tape: held, _shift)


def _shift(_: bool, y: Array, tape: Array) -> Array:
    return np.vstack([tape, y])[1:]


def _block(
    sys: System,
    sensor: Sensors,
    start: float,
    stop: float | None,
    names: dict[str, Any],
    depth: int,
    falsify: _Falsify,
    remember: _Remember,
) -> System:
    if not isinstance(sys, ct.InputOutputSystem):
        raise TypeError(f"sys must be a python-control system, not {type(sys).__name__}")
    if not sys.isdtime(strict=True):
        raise ValueError("sys must be in discrete time; sample it with control.c2d")
    if unknown := set(names) - {"inputs", "outputs", "name"}:
        raise TypeError(f"unknown keywords {sorted(unknown)}; use inputs, outputs or name")
    labels = sys.output_labels
    chosen, slack = sensor_indices(sensor, labels, "sensor"), 1e-6 * float(sys.dt)
    first = number(start, "start") - slack
    last = np.inf if stop is None else number(stop, "stop") - slack

    def update(t: float, x: Array, y: Array, _: Any) -> Array:
        return remember(first <= t < last, y[chosen], x.reshape(depth, len(chosen))).ravel()

    def output(t: float, x: Array, y: Array, _: Any) -> Array:
        reported = np.array(y, dtype=float)
        if first <= t < last:
            reported[chosen] = falsify(t, reported[chosen], np.reshape(x, (depth, len(chosen))))
        return reported

    names = {"inputs": labels, "outputs": [suffixed(s, "received") for s in labels], **names}
    if not depth:
        return ct.nlsys(None, output, dt=sys.dt, **names)
    return ct.nlsys(update, output, states=depth * len(chosen), dt=sys.dt, **names)
