"""The functions of a nonlinear system, and their derivatives."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from .._numerics.arrays import Array
from .._records.record import System

#: The step of a central difference, relative to the variable: the cube root of rounding error.
_STEP = 6e-6


class NotFiniteError(ValueError):
    """A system was evaluated outside its domain."""


class Dynamics:
    """``x' = f(t, x, u)``, or ``x+``, and ``y = h(t, x, u)``, with errors that name the cause."""

    def __init__(self, sys: System, name: str = "sys") -> None:
        if None in (sys.nstates, sys.ninputs, sys.noutputs):
            raise ValueError(
                f"{name} does not say its sizes; give control.nlsys its states, inputs and outputs"
            )
        self.sys, self.name = sys, name

    def rate(self, t: float, x: Array, u: Array) -> Array:
        return self._checked(self.sys.dynamics(t, x, u), len(x), "update")

    def output(self, t: float, x: Array, u: Array) -> Array:
        return self._checked(self.sys.output(t, x, u), self.sys.noutputs, "output")

    def jacobians(self, x: Array, u: Array, t: float = 0.0) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D at a point."""

        def both(point: Array) -> Array:
            arguments = t, point[: len(x)], point[len(x) :]
            return np.append(self.rate(*arguments), self.output(*arguments))

        (a, b), (c, d) = (
            np.hsplit(rows, [len(x)])
            for rows in np.vsplit(jacobian(both, np.append(x, u)), [len(x)])
        )
        return a, b, c, d

    def flow(self, t: float, x: Array, u: Array, following: Array, dt: float) -> Array:
        """Return the state a period later, while the input moves in a line to `following`."""
        if self.sys.dt:
            return self.rate(t, x, u)
        slope = (following - u) / dt
        solution = solve_ivp(
            lambda s, state: self.rate(t + s, state, u + s * slope),
            (0, dt),
            x,
            rtol=1e-7,
            atol=1e-9,
            first_step=dt,
        )
        return np.asarray(solution.y[:, -1])

    def _checked(self, values: Array, size: int, what: str) -> Array:
        values = np.asarray(values, dtype=float).ravel()
        if len(values) != size:
            raise ValueError(
                f"the {what} function of {self.name} returns {len(values)} values, not {size}"
            )
        if not np.isfinite(values).all():
            raise NotFiniteError(
                f"the {what} function of {self.name} is not finite there; give an "
                "operating_point inside its domain"
            )
        return values


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Return the derivative of a function, by central differences."""
    steps = np.diag(_STEP * np.maximum(np.abs(point), 1.0))
    columns = [
        (function(point + step) - function(point - step)) / (2 * step.max()) for step in steps
    ]
    return np.transpose(columns) if columns else np.zeros((len(function(point)), 0))
