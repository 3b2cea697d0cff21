"""Sensor attacks, to try the detectors with.

Each function takes a response and returns a new one without states. `sensor`
is a label, a 0-based index or a list of them. The attack covers the times from
`start` up to but not including `stop`; by default, the whole record.

The ``*_block`` functions make the same attacks inside `control.interconnect`.
"""

from collections.abc import Callable as _Callable
from dataclasses import replace as _replace
from typing import Any as _Any

import numpy as _np

from ._attack_blocks import delay_block, freeze_block, inject_block, replay_block
from ._numerics.arrays import Array as _Array
from ._records import arguments as _arguments
from ._records.arguments import Sensors as _Sensors
from ._records.record import Response as _Response
from ._records.record import unpack as _unpack

__all__ = [
    "bias",
    "delay",
    "delay_block",
    "freeze",
    "freeze_block",
    "gain",
    "inject",
    "inject_block",
    "ramp",
    "replay",
    "replay_block",
]


def inject(
    response: _Response,
    sensor: _Sensors,
    signal: _Any,
    start: float | None = None,
    stop: float | None = None,
) -> _Response:
    """Add a signal to sensors.

    `signal` is a number, a function of time, or an array with time on its last
    axis that covers the record or just the attack. A 2-D array has a row for
    each attacked sensor, or for each sensor of the response.
    """

    def attacked(t: _Array, y: _Array, chosen: list[int], part: slice) -> _Array:
        values = _np.transpose([signal(time) for time in t[part]]) if callable(signal) else signal
        values = _np.atleast_2d(_np.asarray(values, dtype=float))
        if values.shape[1] == len(t):
            values = values[:, part]
        if len(values) == y.shape[1] != len(chosen):
            values = values[chosen]
        if values.shape[1] not in (1, len(t[part])) or len(values) not in (1, len(chosen)):
            raise ValueError(
                f"signal has shape {_np.shape(signal)}; give it {len(t)} samples, or the "
                f"attack's {len(t[part])}, in one row or a row for each attacked sensor"
            )
        return _np.asarray(y[part, chosen] + values.T)

    return _attack(response, sensor, start, stop, attacked)


def bias(
    response: _Response,
    sensor: _Sensors,
    size: float,
    start: float | None = None,
    stop: float | None = None,
) -> _Response:
    """Add the constant `size` to sensors."""
    return inject(response, sensor, _arguments.number(size, "size"), start, stop)


def ramp(
    response: _Response,
    sensor: _Sensors,
    size: float,
    start: float | None = None,
    stop: float | None = None,
) -> _Response:
    """Add an offset that grows from 0 at `start` to `size` at the attack's last sample."""
    size = _arguments.number(size, "size")

    def attacked(t: _Array, y: _Array, chosen: list[int], part: slice) -> _Array:
        return y[part, chosen] + _np.linspace(0, size, len(t[part]))[:, None]

    return _attack(response, sensor, start, stop, attacked)


def gain(
    response: _Response,
    sensor: _Sensors,
    factor: float,
    start: float | None = None,
    stop: float | None = None,
    *,
    about: float = 0.0,
) -> _Response:
    """Multiply sensors' distance from the level `about` by `factor`."""
    factor, about = _arguments.number(factor, "factor"), _arguments.number(about, "about")
    return _attack(
        response, sensor, start, stop, lambda _, y, j, part: about + factor * (y[part, j] - about)
    )


def delay(
    response: _Response,
    sensor: _Sensors,
    samples: int,
    start: float | None = None,
    stop: float | None = None,
) -> _Response:
    """Report readings `samples` late; before the record began, the first one stands."""
    lag = _arguments.whole(samples, "samples")

    def attacked(t: _Array, y: _Array, chosen: list[int], part: slice) -> _Array:
        return y[:, chosen][_np.maximum(_np.arange(len(t))[part] - lag, 0)]

    return _attack(response, sensor, start, stop, attacked)


def freeze(
    response: _Response,
    sensor: _Sensors,
    start: float | None = None,
    stop: float | None = None,
    *,
    value: float | None = None,
) -> _Response:
    """Hold sensors at `value`, or else at their last reading before `start`."""
    held = None if value is None else _np.array(_arguments.number(value, "value"))

    def attacked(_: _Array, y: _Array, chosen: list[int], part: slice) -> _Array:
        return y[max(part.start - 1, 0), chosen] if held is None else held

    return _attack(response, sensor, start, stop, attacked)


def replay(
    response: _Response,
    sensor: _Sensors,
    start: float | None = None,
    stop: float | None = None,
    *,
    samples: int | None = None,
    source: _Response | None = None,
) -> _Response:
    """Report an earlier recording of the same sensors.

    With `source`, that response is played from its beginning. With `samples`,
    each reading is the one from so many samples earlier. With neither,
    everything before `start` is played. A recording that is too short loops.
    """
    if samples is not None and source is not None:
        raise ValueError("samples and source both name a recording; give only one")

    def attacked(t: _Array, y: _Array, chosen: list[int], part: slice) -> _Array:
        if source is not None:
            old, labels = _unpack(source, "source"), _unpack(response, "response").output_labels
            wanted = [labels[j] for j in chosen] if labels and old.output_labels else chosen
            tape = old.y[:, _arguments.sensor_indices(wanted, old.sensors, "sensor")]
        else:
            lag = part.start if samples is None else _arguments.whole(samples, "samples", 1)
            if not 0 < lag <= part.start:
                raise ValueError(
                    f"start leaves {part.start} earlier samples, too few to replay; "
                    "start later, or give a source"
                )
            tape = y[part.start - lag : part.start if samples is None else None, chosen]
        return tape[_np.arange(len(t[part])) % len(tape)]

    return _attack(response, sensor, start, stop, attacked)


def _attack(
    response: _Response,
    sensor: _Sensors,
    start: float | None,
    stop: float | None,
    attacked: _Callable[[_Array, _Array, list[int], slice], _Array],
) -> _Response:
    record = _unpack(response, "response")
    chosen, t = _arguments.sensor_indices(sensor, record.sensors, "sensor"), record.t
    first, last = (
        default
        if time is None
        else int(_np.sum(t < _arguments.number(time, name) - 1e-6 * record.dt))
        for time, name, default in ((start, "start", 0), (stop, "stop", len(t)))
    )
    if first >= last:
        raise ValueError(
            f"start={start} and stop={stop} cover no sample; they are times, and the record "
            f"runs from {t[0]:g} to {t[-1]:g}"
        )
    y, part = record.y.copy(), slice(first, last)
    y[part, chosen] = attacked(t, record.y, chosen, part)
    return _replace(record, y=y).response()
