"""The monitor as a block for `control.interconnect`."""

from typing import Any

import control as ct
import numpy as np

from ..._numerics.arrays import Array
from ..._records.record import System, suffixed
from ..behavior.behavior import signal_names
from .monitor import Monitor
from .review import StatelessReviewer
from .state import ATTACKED


class _BlockMonitor(Monitor):
    _reviewer_class = StatelessReviewer


def create_monitor_iosystem(reference: Any, *, name: str | None = None, **settings: Any) -> System:
    """Create a `Monitor` as a discrete-time block.

    All its memory is in its state, and an all-zero state means "just started".
    Its outputs do not depend on the present plant input, so it closes no
    algebraic loop with a controller, unless the plant itself has feedthrough.

    Parameters
    ----------
    reference : Behavior, TimeResponseData or list of them
        The healthy behavior, or clean records to learn it from.
    name : str, optional
        The name of the block.
    **settings
        The keyword arguments of `Monitor`.

    Returns
    -------
    control.NonlinearIOSystem
        Its inputs are the sensors, then the plant's inputs, under their own
        labels. Its outputs are every ``<label>_safe``, then every
        ``<label>_attacked``, which is 0 or 1; ``y[0]`` gives ``y_safe[0]``.
    """
    monitor = _BlockMonitor(reference, **settings)
    supervisor, behavior = monitor._supervisor, monitor.behavior
    sensors = signal_names(behavior.sensors)

    def update(t: float, x: Array, signals: Array, params: Any) -> Array:
        memory = supervisor.memory(np.array(x, dtype=float))
        (y, u), gate = (
            np.split(np.array(signals, dtype=float), [len(sensors)]),
            supervisor.gate(memory),
        )
        supervisor.advance(memory, gate, gate.screen(memory, y, u), u)
        return memory.vector

    def output(t: float, x: Array, signals: Array, params: Any) -> Array:
        y, u = np.split(np.array(signals, dtype=float), [len(sensors)])
        memory = supervisor.memory(np.asarray(x, dtype=float))
        sample = supervisor.gate(memory).screen(memory, y, u)
        return np.append(
            sample.outputs, (memory.status if sample.status is None else sample.status) == ATTACKED
        )

    return ct.nlsys(
        update,
        output,
        inputs=sensors + signal_names(behavior.inputs),
        outputs=[suffixed(label, suffix) for suffix in ("safe", "attacked") for label in sensors],
        states=len(supervisor.memory().vector),
        dt=behavior.dt,
        name=name,
    )
