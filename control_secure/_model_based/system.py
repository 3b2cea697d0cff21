"""The one place where systems are checked, copied and balanced."""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components
from slycot import ab01nd

from .._numerics.arrays import RANK_TOL, Array
from .._records.record import System
from .dynamics import Dynamics
from .minimal import minimal

#: The most states that a model may have.
MAX_STATES = 2000
#: An entry this far below the largest is left over from rounding, not a coupling.
_DEBRIS = 1e-14
#: Blocks of states that reach the sensors more weakly than this are scaled up to it.
_WEAKEST = 1e-2


@dataclass(frozen=True)
class Plant:
    """A copy of a system's matrices. `dt` is 0 in continuous time, None if unstated.

    With `either_time` it is not even stated whether time is continuous.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    inputs: tuple[str, ...]
    sensors: tuple[str, ...]
    either_time: bool = False

    def rescaled(self, scale: Array) -> "Plant":
        """Return the plant whose states are these divided by `scale`."""
        column = scale[:, None]
        return replace(self, A=self.A * scale / column, B=self.B / column, C=self.C * scale)


def is_nonlinear(sys: System) -> bool:
    """Tell whether a system is nonlinear; python-control's StateSpace is a subclass of those."""
    return isinstance(sys, ct.NonlinearIOSystem) and not isinstance(sys, ct.StateSpace)


def point_of(operating_point: Any, sys: System) -> tuple[Array, Array, Array | None]:
    """Return the states, the inputs and, if given, the outputs of an operating point."""
    if hasattr(operating_point, "states"):
        parts = [operating_point.states, operating_point.inputs, operating_point.outputs]
    elif isinstance(operating_point, tuple | list) and len(operating_point) in (2, 3):
        parts = [*operating_point, None][:3]
    else:
        raise TypeError(
            "operating_point must be a control.OperatingPoint or a pair (states, inputs); "
            "only a linear plant's can be estimated"
        )
    sizes = {"states": sys.nstates or 0, "inputs": sys.ninputs, "outputs": sys.noutputs}
    for index, (what, size) in enumerate(sizes.items()):
        values = np.asarray(0.0 if parts[index] is None else parts[index], dtype=float).ravel()
        if (len(values) not in (1, size) and size) or not np.isfinite(values).all():
            raise ValueError(
                f"operating_point needs {size} finite {what}, as sys has, not {values}"
            )
        if parts[index] is not None or what != "outputs":
            parts[index] = np.resize(values, size)
    return parts[0], parts[1], parts[2]


def plant_of(sys: System, name: str = "sys", operating_point: Any = None) -> Plant:
    """Return the checked matrices of a system; a nonlinear one is linearised."""
    if not isinstance(sys, ct.NonlinearIOSystem | ct.TransferFunction):
        raise TypeError(
            f"{name} must be a control.StateSpace, TransferFunction or NonlinearIOSystem, not "
            f"{type(sys).__name__}"
        )
    if is_nonlinear(sys):
        if operating_point is None:
            raise TypeError(
                f"{name} is nonlinear, so the answer depends on where it runs; give "
                "operating_point, or pass the result of control.linearize"
            )
        a, b, c, d = Dynamics(sys, name).jacobians(*point_of(operating_point, sys)[:2])
    else:
        try:
            model = ct.ss(sys) if isinstance(sys, ct.TransferFunction) else sys
        except ValueError as error:
            raise ValueError(f"{name} has no state-space form ({error}); make it proper") from error
        a, b, c, d = (np.array(part, dtype=float) for part in (model.A, model.B, model.C, model.D))
    if not all(np.isfinite(part).all() for part in (a, b, c, d)):
        raise ValueError(f"the matrices of {name} hold NaN or infinity; give finite entries")
    if len(a) > MAX_STATES:
        raise ValueError(f"{name} has {len(a)} states, above the limit of {MAX_STATES}; reduce it")
    if not len(c):
        raise ValueError(f"{name} has no outputs; give it at least one sensor")
    if len(sys.output_labels) != len(c) or len(sys.input_labels) != b.shape[1]:
        raise ValueError(f"{name} has duplicate labels; give each input and output its own")
    if isinstance(sys, ct.TransferFunction) and min(b.shape[1], len(c)) > 1:
        a, b, c = minimal(a, b, c, not sys.dt)
    dt = None if sys.dt is True or sys.dt is None else float(sys.dt)
    return Plant(a, b, c, d, dt, tuple(sys.input_labels), tuple(sys.output_labels), sys.dt is None)


def unit_rows(matrix: Array) -> Array:
    """Return `matrix` with each nonzero row scaled to length 1."""
    size = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(size > 0, size, 1.0))


def normalized(a: Array) -> tuple[Array, float, float]:
    """Return ``(a - shift I) / size``, the shift and the size.

    Neither changes what a sensor can see, and a quickly sampled plant, which
    is nearly the identity, gets its digits back.
    """
    shift = float(np.trace(a)) / max(len(a), 1)
    centred = a - shift * np.eye(len(a))
    size = max(float(np.linalg.norm(centred, 1)) if len(a) else 0.0, 1e-4 * abs(shift)) or 1.0
    return centred / size, shift, size


def without_debris(plant: Plant) -> Plant:
    """Return the plant without faint two-way couplings that other units show to be rounding."""
    size = np.abs(plant.A) / (np.abs(np.diag(plant.A)).max(initial=0.0) or np.inf)
    debris = (size > 0) & (size < 1e6 * _DEBRIS) & (size * size.T < _DEBRIS**2)
    return replace(plant, A=np.where(debris & debris.T, 0.0, plant.A))


def balancing(a: Array, c: Array) -> Array:
    """Return state units in which rank decisions are sound.

    Balancing A settles the states that act on each other both ways. It leaves
    a free factor on each such block, which is set by its coupling to `c`.
    """
    if not len(a):
        return np.ones(0)
    centred = np.abs(a - np.trace(a) / len(a) * np.eye(len(a)))
    centred[centred < _DEBRIS * np.abs(a).max()] = 0.0
    count, block = connected_components(centred > 0, connection="strong")
    inner = np.where(block == block[:, None], centred, 0.0)
    np.fill_diagonal(inner, 0.0)
    scale = np.array(scipy.linalg.matrix_balance(inner, permute=False, separate=True)[1][0])
    if count == 1:
        return scale
    links = centred * scale / scale[:, None]
    size = np.where(block == block[:, None], links, 0.0).max() or np.median(
        links[links > 0].tolist() or 1
    )
    coupling, seen = np.zeros((count, count)), np.zeros((len(c), count))
    np.maximum.at(coupling, (block[:, None], block), links / size)
    np.fill_diagonal(coupling, 0.0)
    weights = np.abs(c) * (np.abs(c) > _DEBRIS * np.abs(c).max(axis=1, keepdims=True)) * scale
    np.maximum.at(seen, (np.arange(len(c))[:, None], block), weights)
    factor = np.ones(count)
    for _ in range(count + 20):
        direct = unit_rows(seen * factor).max(axis=0)
        strength = np.maximum(direct, (coupling * factor / factor[:, None]).max(axis=0))
        step = np.divide(
            np.clip(strength, _WEAKEST, 1.0), strength, np.ones(count), where=strength > 0
        )
        if np.all(np.abs(np.log(step)) < 0.5):
            break
        factor = np.clip(factor * step, 1e-60, 1e60)
    return np.asarray(scale * factor[block])


def staircase(a: Array, b: Array) -> tuple[Array, list[int]]:
    """Return an orthogonal basis, and the sizes of the blocks that b, ab, ... add to it."""
    if not b.any():
        return np.eye(len(a)), []
    # slycot overwrites its arguments.
    a, b = np.array(normalized(a)[0], order="F"), np.array(unit_rows(b.T).T, order="F")
    if np.abs(a).max() < RANK_TOL:
        # Only rounding error is left of a multiple of the identity, and slycot's
        # tolerance is relative to whatever is left.
        a[:] = 0.0
    _, _, _, steps, sizes, basis, _ = ab01nd(len(a), b.shape[1], a, b, jobz="I", tol=RANK_TOL)
    return basis, [int(size) for size in sizes[:steps]]
