"""Any kind of attack, judged against a learned behavior."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..._config import configurable
from ..._files import FilePath
from ..._numerics.arrays import Array, check_size, complete_rows, subset_of
from ..._numerics.missing import held_for
from ..._records.arguments import (
    PerSensor,
    Sensors,
    attack_count,
    probability,
    trusted_channels,
)
from ..._records.export import write_table
from ..._records.knowledge import Known, check_rows_left, keywords_of, without
from ..._records.record import Response, align, unpack
from ..._verdict import Verdict, support_caveat
from ..behavior.adjustment import adjusted
from ..behavior.behavior import Behavior
from ..detection.sensitivity import sensitivity
from ..detection.stalls import least_repeats, stalled_rows
from ..learning.rounding import rounding_steps
from ..learning.wrapping import wrap_periods
from .bank import LearnedBank
from .informed import informed_events
from .self_check import behavior_of, learn_behavior
from .verdict import verdict_of


@configurable
def identify_attacks(
    reference: Any,
    response: Response,
    *,
    max_attacked: int | None = None,
    trusted: Sensors = (),
    false_alarm: float = 0.01,
    tolerance: PerSensor | None = None,
    running: str | None = None,
    settle: int | None = None,
    exclude: Any = None,
    range: Any = None,
    flags: FilePath | None = None,
    config: FilePath | None = None,
) -> Verdict:
    """Find the incidents in a response, and name their causes.

    An incident is put down to the fewest sensors, inputs or plant events
    without which its span fits. An attack may be of any kind, and may be
    present from the first sample.

    Parameters
    ----------
    reference : Behavior, TimeResponseData or list of them
        The healthy behavior, or clean records to learn it from.
    response : TimeResponseData
        The record to judge. NaN marks a missing sample.
    max_attacked : int, optional
        Count every explanation of an incident by at most this many sensors.
        By default only the smallest explanations count.
    trusted : str, int or list, optional
        Sensors and inputs known to be honest. An index means a sensor.
    false_alarm : float, optional
        The chance that this call finds fault with an attack-free record. Where
        no linear model holds, a smaller one still gives
        fewer alarms, but the chance is not guaranteed.
    tolerance : float or mapping, optional
        The deviation, in sensor units, that does not count as an attack. For a
        sensor without one, only slow drift is allowed; see `Behavior.tolerance`.
    running, settle, exclude, range, config
        As for `learn_behavior`. A behavior's own `running`, `settle` and
        `range` hold unless others are given; ``running=''`` judges every row.
    flags : str or path-like, optional
        A CSV file to write `Verdict.flags` to.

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
    known = running, settle, exclude, range
    verdict = _judged(reference, response, max_attacked, trusted, false_alarm, tolerance, known)
    return _with_flags_saved(verdict, flags)


def _with_flags_saved(verdict: Verdict, path: FilePath | None) -> Verdict:
    if path is not None:
        write_table(verdict.flags, path)
    return verdict


def _judged(
    reference: Any,
    response: Response,
    max_attacked: int | None,
    trusted: Sensors,
    false_alarm: float,
    tolerance: PerSensor | None,
    known: Known,
    is_own_teacher: bool = False,
) -> Verdict:
    record = unpack(response, "response")
    check_size("response", len(record.t), len(record.inputs), len(record.sensors))
    false_alarm = probability(false_alarm, "false_alarm")
    if max_attacked is not None:
        max_attacked = attack_count(max_attacked, len(record.sensors))
    behavior = behavior_of(reference, known)
    pushed = None
    if behavior._learned.unforced and record.inputs:
        pushed, record = (
            np.nan_to_num(record.u).any(axis=1),
            replace(record, u=record.u[:, :0], input_labels=None),
        )
    record = align(record, "response", behavior._learned.channels, "the clean record")
    honest = trusted_channels(trusted, record.sensors, record.inputs)
    learned = behavior._learned
    knowledge = learned.knowledge.updated(record.sensors, *known)
    left_out = knowledge.left_out(record)
    check_rows_left("response", [left_out], len(record.t))
    judged, rows, breaks = without(record, left_out)
    steps = rounding_steps(judged.u), rounding_steps(judged.y)
    periods = wrap_periods(judged.y)
    needed = behavior.order // len(record.sensors) + 2
    if (usable := int(np.sum(complete_rows(judged.u) & ~breaks))) < needed:
        raise ValueError(
            f"response has too few samples: any {usable} with known inputs fit a plant of order "
            f"{behavior.order}, so at least {needed} are needed"
        )
    baseline = adjusted(learned, tolerance, *steps, periods)
    bounds, stalled = learned.bounds(knowledge, judged.y), np.zeros(len(record.t), dtype=bool)
    least = least_repeats(learned.baseline, steps[1] / learned.scaling.y_spread, is_own_teacher)
    possible = ~np.any((judged.y < bounds[0]) | (judged.y > bounds[1]), axis=1)
    stalled[rows] = stalled_rows(judged.u, judged.y, least) & possible
    if stalled.any():
        judged, rows, breaks = without(record, (*left_out, ("", stalled)))

    def bank_of(y: Array) -> LearnedBank:
        bank = LearnedBank(
            learned, baseline, judged.u, y, false_alarm, max_attacked, *honest, breaks
        )
        if pushed is not None:
            bank.novel = np.maximum.accumulate(pushed)[rows, None]
        return bank

    y = held_for(judged.y, learned.holds * ~breaks[:, None]) if learned.holds.any() else judged.y
    bank, table, events, saturated = informed_events(bank_of, y, bounds, steps[1])
    caveat = (
        support_caveat(max_attacked, behavior.redundancy) if max_attacked and not honest[0] else ""
    )
    blind = sensitivity(baseline, len(rows), false_alarm) > 1
    if blind.any() and tolerance is not None:
        # What the caller tolerates is no want of power.
        blind &= sensitivity(adjusted(learned, None, *steps, periods), len(rows), false_alarm) > 1
    unjudged = left_out, saturated, stalled, subset_of(blind)
    return verdict_of(bank, record, table, events, caveat, *unjudged)


@configurable
def audit_record(
    response: Response,
    *,
    order: int | None = None,
    max_attacked: int | None = None,
    trusted: Sensors = (),
    false_alarm: float = 0.01,
    tolerance: PerSensor | None = None,
    running: str | None = None,
    settle: int | None = None,
    exclude: Any = None,
    range: Any = None,
    flags: FilePath | None = None,
    config: FilePath | None = None,
) -> Verdict:
    """Find the incidents in one record, with no clean one to compare it with.

    The behavior is learned from the parts of the record that agree with each
    other. So each sensor has to be honest for most of it: a constant bias or a
    wrong gain throughout is learned as healthy.

    Parameters
    ----------
    response : TimeResponseData
        The record to judge. NaN marks a missing sample.
    order : int, optional
        As for `learn_behavior`.
    max_attacked, trusted, false_alarm, tolerance, flags
        As for `identify_attacks`.
    running, settle, exclude, range, config
        As for `learn_behavior`.

    Returns
    -------
    Verdict

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> log = ct.forced_response(plant, U=cs.exciting_input(20, samples=1000, seed=0))
    >>> log = cs.attacks.bias(log, "v3", 0.05, start=650.0, stop=780.0)
    >>> print(*cs.audit_record(log).incidents)
    650 to 780: sensor v3 (bias 0.05). The other channels contradict it, and fit without it.
    """
    unpack(response, "response")
    known = running, settle, exclude, range
    try:
        learned = learn_behavior(response, order=order, **keywords_of(known))._learned
    except ValueError as error:
        raise ValueError(re.sub(r"(^|(?<=^no rows of ))clean\b", "response", str(error))) from error
    behavior = Behavior(replace(learned, set_aside=()))
    verdict = _judged(
        behavior, response, max_attacked, trusted, false_alarm, tolerance, known, True
    )
    assumption = "With no clean record, each sensor is assumed to be honest for most of this one."
    verdict = replace(verdict, reason=f"{verdict.reason} {assumption}".strip())
    return _with_flags_saved(verdict, flags)
