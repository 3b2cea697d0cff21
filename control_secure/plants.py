"""Example plants, as labelled continuous-time `control.StateSpace` models.

Sample one with `control.c2d` before simulating it.
"""

import control as _ct
import numpy as _np

from ._records.arguments import whole as _whole
from ._records.record import System as _System

__all__ = ["chain", "inverted_pendulum", "mass_spring_damper", "quadruple_tank"]


def mass_spring_damper() -> _System:
    """Return the three masses of Anand, Chong and Teixeira's example.

    A force drives mass 1, whose position drives mass 2, whose position drives
    mass 3. The paper samples the plant every 1.3 s.

    Returns
    -------
    control.StateSpace
        Six states, the input 'force', and the sensors 'l2', 'l3' (positions
        of masses 2 and 3) and 'v3' (speed of mass 3).
    """
    a = _np.zeros((6, 6))
    for i, (mass, spring, damper) in enumerate([(1, 2, 3), (2, 3, 4), (10, 1, 2)]):
        a[2 * i, 2 * i + 1] = 1
        a[2 * i + 1, 2 * i : 2 * i + 2] = -spring / mass, -damper / mass
        if i:
            a[2 * i + 1, 2 * i - 2] = 1 / mass
    return _ct.ss(
        a,
        _np.eye(6)[:, [1]],
        _np.eye(6)[[2, 4, 5]],
        0,
        0,
        inputs=["force"],
        outputs=["l2", "l3", "v3"],
        states=["l1", "v1", "l2", "v2", "l3", "v3"],
        name="mass_spring_damper",
    )


def chain(masses: int, *, damping: float = 0.1) -> _System:
    """Return unit masses joined by unit springs, the first also to a wall.

    Parameters
    ----------
    masses : int
        The length of the chain.
    damping : float, optional
        The viscous friction on each mass.

    Returns
    -------
    control.StateSpace
        The input 'force' acts on the last mass; the sensors 'l1', 'l2', ...
        are the positions.
    """
    n = _whole(masses, "masses", 1)
    unit = _np.eye(n)
    stiffness = 2 * unit - _np.eye(n, k=1) - _np.eye(n, k=-1)
    stiffness[-1, -1] = 1
    positions, speeds = ([f"{letter}{i + 1}" for i in range(n)] for letter in "lv")
    return _ct.ss(
        _np.block([[0 * unit, unit], [-stiffness, -damping * unit]]),
        _np.eye(2 * n)[:, [-1]],
        _np.eye(n, 2 * n),
        0,
        0,
        inputs=["force"],
        outputs=positions,
        states=positions + speeds,
        name="chain",
    )


def quadruple_tank() -> _System:
    """Return Johansson's quadruple tank at its minimum-phase operating point.

    The figures are from K. H. Johansson, "The quadruple-tank process", IEEE
    Transactions on Control Systems Technology, 2000. Here all four levels are
    measured. A sampling period of a few seconds suits it.

    Returns
    -------
    control.StateSpace
        The inputs 'pump1' and 'pump2' in volts, and the sensors 'h1' to 'h4'
        in centimetres.
    """
    area, lag = _np.array([28.0, 32.0, 28.0, 32.0]), _np.array([62.0, 90.0, 23.0, 30.0])
    flow, split = _np.array([3.33, 3.35]), _np.array([0.7, 0.6])
    a = _np.diag(-1 / lag) + _np.diag(area[2:] / area[:2] / lag[2:], k=2)
    b = _np.vstack([_np.diag(split * flow), _np.diag((1 - split) * flow)[::-1]]) / area[:, None]
    levels = ["h1", "h2", "h3", "h4"]
    return _ct.ss(
        a,
        b,
        _np.eye(4),
        0,
        0,
        inputs=["pump1", "pump2"],
        outputs=levels,
        states=levels,
        name="quadruple_tank",
    )


def inverted_pendulum() -> _System:
    """Return an unstable plant: a pendulum upright on a cart.

    The cart weighs 1 kg and is tied to the origin by a spring of 2 N/m with
    friction of 1 N s/m; the bob weighs 0.2 kg on a rod of 1 m. Each sensor
    alone observes the plant. A sampling period of 0.05 s suits it.

    Returns
    -------
    control.StateSpace
        The input 'force', and the sensors 'cart' (m), 'angle' (rad) and 'tip'
        (the bob's position, m).
    """
    bob, gravity, spring, friction = 0.2, 9.81, 2.0, 1.0
    return _ct.ss(
        [
            [0, 1, 0, 0],
            [-spring, -friction, -bob * gravity, 0],
            [0, 0, 0, 1],
            [spring, friction, (1 + bob) * gravity, 0],
        ],
        [[0], [1], [0], [-1]],
        [[1, 0, 0, 0], [0, 0, 1, 0], [1, 0, 1, 0]],
        0,
        0,
        inputs=["force"],
        outputs=["cart", "angle", "tip"],
        states=["position", "speed", "angle", "rate"],
        name="inverted_pendulum",
    )
