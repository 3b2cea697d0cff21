"""Any kind of attack, judged against a learned behavior."""

from typing import Any

import numpy as np

from ..._core.numerics import check_size, complete_rows
from ..._records.arguments import (
    PerSensor,
    Sensors,
    attack_count,
    probability,
    sensor_indices,
)
from ..._records.record import Response, align, unpack
from ..._verdict import Verdict, support_caveat
from ..behavior.adjustment import adjusted
from ..behavior.behavior import behavior_of
from ..learning.rounding import rounding_steps
from .isolation import Isolation


def identify_attacks(
    reference: Any,
    response: Response,
    *,
    max_attacked: int | None = None,
    trusted: Sensors = (),
    false_alarm: float = 0.01,
    tolerance: PerSensor | None = None,
) -> Verdict:
    """Name the attacked sensors in a response.

    The attack may be of any kind and may be present from the first sample.
    The inputs are taken to be honest.

    Parameters
    ----------
    reference : Behavior, TimeResponseData or list of them
        The healthy behavior, or clean records to learn it from.
    response : TimeResponseData
        The record to detector. NaN marks a missing sample.
    max_attacked : int, optional
        Count every explanation of at most this many sensors. By default only
        the smallest explanations count.
    trusted : str, int or list, optional
        Sensors known to be honest.
    false_alarm : float, optional
        The chance that this call finds fault with an attack-free record.
    tolerance : float or mapping, optional
        The deviation, in sensor units, that does not count as an attack. A
        sensor without one gets `Behavior.tolerance`.

    Returns
    -------
    Verdict

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> clean = ct.forced_response(plant, U=cs.exciting_input(20, seed=0))
    >>> live = ct.forced_response(plant, U=cs.exciting_input(20, seed=1))
    >>> live = cs.attacks.bias(live, sensor=2, size=0.05, start=26.0)
    >>> print(cs.identify_attacks(clean, live))
    attacked: v3; 2 of 3 attack-free
    sensor  status       since  kind  size
    l2      attack-free
    l3      attack-free
    v3      attacked     26     bias  0.05
    """
    record = unpack(response, "response")
    check_size("response", len(record.t), len(record.inputs), len(record.sensors))
    false_alarm = probability(false_alarm, "false_alarm")
    if max_attacked is not None:
        max_attacked = attack_count(max_attacked, len(record.sensors))
    behavior = behavior_of(reference)
    record = align(record, "response", behavior._learned.channels, "the clean record")
    honest = frozenset(sensor_indices(trusted, record.sensors, "trusted"))
    needed = behavior.order // len(record.sensors) + 2
    if (usable := int(np.sum(complete_rows(record.u)))) < needed:
        raise ValueError(
            f"response has too few samples: any {usable} with known inputs fit a plant of order "
            f"{behavior.order}, so at least {needed} are needed"
        )
    steps = rounding_steps(record.u), rounding_steps(record.y)
    baseline = adjusted(behavior._learned, tolerance, *steps)
    isolation = Isolation(behavior._learned, record, false_alarm, baseline)
    caveat = (
        support_caveat(max_attacked, behavior.redundancy) if max_attacked and not honest else ""
    )
    return isolation.verdict(max_attacked, honest, caveat)
