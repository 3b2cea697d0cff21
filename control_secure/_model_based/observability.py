"""How many sensors a plant can lose, and so how many liars it can survive."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numerics.sparsest import Sparsest, sparsest
from .._records.arguments import attack_count, whole
from .._records.record import System, listing
from .modes import Mode, modes_of
from .system import plant_of

#: Directions that the search of one repeated eigenvalue may try by default.
BUDGET = 20_000


class SensorSubsetObservability:
    """Whether every N - M of a plant's N sensors observe it.

    If they do, M lying sensors are always detected. To name them from an
    untrusted start, it has to hold for 2M. The object is true if it holds.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or NonlinearIOSystem
        In continuous or discrete time. It is not altered.
    max_attacked : int
        The number M of sensors that may be lost.
    budget : int, optional
        The most directions to try for each repeated eigenvalue. Simple
        eigenvalues need no search.
    operating_point : OperatingPoint or (states, inputs), optional
        Where to linearise a nonlinear plant.

    Attributes
    ----------
    holds : bool or None
        Whether every N - M sensors observe the plant; None if the budget ran
        out before that was settled.
    counterexample : tuple of str or None
        The labels of N - M sensors that do not.
    lost_modes : ndarray
        The distinct eigenvalues that the counterexample does not observe.
    margin : float
        The least change of C that hides a mode from N - M sensors, with
        balanced states and rows of length 1. It is 0 if the property fails,
        and an upper estimate where eigenvalues are repeated.
    redundancy : int
        The most sensors that are proven safe to lose; -1 if unobservable.
    bounds : tuple of int
        The least and the most that the redundancy can be.
    detectable : bool or None
        The weaker property: every N - M sensors see all modes that do not fade.
    detectability_redundancy : int
        The redundancy in that weaker sense.

    Examples
    --------
    >>> check = cs.SensorSubsetObservability(cs.plants.mass_spring_damper(), 2)
    >>> check.holds, check.counterexample
    (False, ('l2',))
    """

    def __init__(
        self, sys: System, max_attacked: int, *, budget: int = BUDGET, operating_point: Any = None
    ) -> None:
        plant = plant_of(sys, operating_point=operating_point)
        self._labels = plant.sensors
        sensors = len(plant.sensors)
        self.max_attacked = lost = attack_count(max_attacked, sensors)
        budget = whole(budget, "budget", 1)
        modes = modes_of(plant)
        found = [sparsest(mode.view, mode.threshold, budget) for mode in modes]
        lasting = [least for mode, least in zip(modes, found, strict=True) if not mode.fades]
        self.bounds, weaker = _bounds(found, sensors), _bounds(lasting, sensors)
        self.redundancy, self.detectability_redundancy = self.bounds[0], weaker[0]
        self.holds, self.detectable = (
            True if low >= lost else False if high < lost else None
            for low, high in (self.bounds, weaker)
        )
        self.counterexample: tuple[str, ...] | None = None
        self.lost_modes: NDArray[Any] = np.zeros(0, dtype=complex)
        self.margin = 0.0
        if self.holds is False:
            blind = np.flatnonzero(~min(found, key=lambda least: least.upper).seen)
            blind = blind[: sensors - lost]
            self.counterexample = tuple(plant.sensors[j] for j in blind)
            values = {m.value for m in modes if not sparsest(m.view[blind], m.threshold, 0).upper}
            self.lost_modes = np.sort_complex(list(values | {v.conjugate() for v in values}))
        else:
            margins = (
                _margin(m, least, sensors - lost) for m, least in zip(modes, found, strict=True)
            )
            self.margin = min(margins, default=np.inf)

    def __bool__(self) -> bool:
        return bool(self.holds)

    def __str__(self) -> str:
        sensors, (low, high) = len(self._labels), self.bounds
        answer = {True: f"yes, with margin {self.margin:.2g}", False: "no", None: "unknown"}
        lines = [
            f"Every {sensors - self.max_attacked} of the {sensors} sensors observe the plant: "
            f"{answer[self.holds]}."
        ]
        if self.counterexample:
            modes = [f"{v.real if not v.imag else v:.4g}" for v in self.lost_modes]
            lines.append(f"With only {listing(self.counterexample)}, lost modes: {listing(modes)}.")
        if low < high:
            lines.append(f"The search ran out of budget: the redundancy is {low} to {high}.")
        if high < 0:
            lines.append("The plant is not observable even with every sensor.")
        for spare, lead in (
            (low, f"Redundancy {low}"),
            (self.detectability_redundancy, "Counting only modes that do not fade"),
        ):
            sure = max(spare, 0)
            lines.append(f"{lead}: can detect {sure} attacked sensor(s) and name {sure // 2}.")
        return "\n".join(lines)

    __repr__ = __str__


def sensor_redundancy(sys: System, *, budget: int = BUDGET, operating_point: Any = None) -> int:
    """Compute the most sensors, whichever they are, that a plant can lose.

    With redundancy s, up to s lying sensors are always detected, and up to
    s // 2 always named.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or NonlinearIOSystem
        In continuous or discrete time.
    budget : int, optional
        As for `SensorSubsetObservability`. If it runs out, a warning gives
        both bounds and the lower is returned.
    operating_point : OperatingPoint or (states, inputs), optional
        Where to linearise a nonlinear plant.

    Returns
    -------
    int
        -1 if the plant is unobservable.

    Examples
    --------
    >>> cs.sensor_redundancy(cs.plants.mass_spring_damper())
    1
    """
    low, high = SensorSubsetObservability(
        sys, 0, budget=budget, operating_point=operating_point
    ).bounds
    if low < high:
        warnings.warn(
            f"the redundancy is {low} to {high}; raise budget to settle it",
            RuntimeWarning,
            stacklevel=2,
        )
    return low


def _bounds(found: list[Sparsest], sensors: int) -> tuple[int, int]:
    low = min((least.lower for least in found), default=sensors)
    return low - 1, min((least.upper for least in found), default=sensors) - 1


def _margin(mode: Mode, least: Sparsest, kept: int) -> float:
    """Return the least that any `kept` sensors see of a mode, by descent."""
    direction = least.direction
    for _ in range(1 if len(direction) == 1 else 10):
        weakest = mode.view[np.argsort(np.abs(mode.view @ direction))[:kept]]
        if len(direction) > 1:
            direction = np.linalg.svd(weakest)[2][-1].conj()
    return float(np.linalg.norm(weakest @ direction))
