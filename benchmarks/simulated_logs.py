"""Whole logs of simulated plants with Gaussian noise or none, which the exact score judges."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import control as ct
import numpy as np

import control_secure as cs

from . import log_trial
from .log_trial import ROWS
from .online import run as run_monitor
from .records import response
from .simulation import Rig, random_plant, run, true_noise

WAYS = ("learned", "model given", "learned without noise")
HEAVY = "learned, heavy tails"
ONE_SENSOR = "learned, one sensor"
OUTCOMES = ("Right", "Undecided or misdated", "Unseen", "Wrong input", "Wrong sensor")
#: An incident may reach so many rows past its fault.
SLACK = 20


class Fault(NamedTuple):
    """A fault of a sensor, an input or the plant, with the `channels` that are to be named."""

    cause: str
    channels: tuple
    rows: slice


def prepared(rig, way, rng):
    """Return a function that judges a response, clean readings, and live inputs and readings."""
    rig = replace(rig, sensor_noise=0.0, process_noise=0.0) if "without" in way else rig
    clean, live = (rig.arrays(rng, ROWS)[:2] for _ in range(2))
    if way == "model given":
        solve = partial(cs.secure_state_estimate, ct.ss(*ct.ssdata(rig.plant), 1))
        return (lambda log: solve(log, **true_noise(rig)).verdict), clean[1], *live
    return partial(cs.identify_attacks, cs.learn_behavior(response(*clean))), clean[1], *live


def trial(rig, way, seed=2):
    """Return the log trial's figures on a rig."""
    verdicts = log_trial.judged(*prepared(rig, way, np.random.default_rng(seed)), seed)
    return log_trial.figures(log_trial.statuses(verdicts))


def with_faults(plant, clean, u, y, rng):
    """Return the readings of an open loop under faults that follow one another, and those."""
    pushes, faults, start = np.zeros((len(u), plant.nstates)), [], rng.integers(80, 300)
    while start < len(u) - 100:
        stop = min(start + int(np.exp(rng.uniform(np.log(30), np.log(500)))), len(u))
        rows, cause = slice(start, stop), rng.choice(["sensor", "input", "plant"])
        phase, i = np.linspace(0, 1, stop - start), rng.integers(plant.ninputs)
        shapes = [1 + 0 * phase, 2 * phase, np.sin(np.pi * phase), rng.standard_normal(len(phase))]
        if cause == "input":
            shapes += [-u[rows, i] / 2, u[start - 1, i] - u[rows, i]]
            pushes[rows] = np.outer(rng.choice(shapes), plant.B[:, i])
        elif cause == "plant":
            pushes[rows] = np.outer(rng.choice(shapes), rng.standard_normal(plant.nstates))
        labels = {"sensor": (f"y[{rng.integers(plant.noutputs)}]",), "input": (f"u[{i}]",)}
        faults.append(Fault(cause, labels.get(cause, ()), rows))
        start = stop + rng.integers(60, 300)
    y = y + run(ct.ss(plant.A, np.eye(plant.nstates), plant.C, 0, 1), pushes)
    for _, (label,), rows in (fault for fault in faults if fault.cause == "sensor"):
        j, kind = plant.output_labels.index(label), rng.choice(log_trial.KINDS)
        y[rows, j] = log_trial.false_readings(rng, kind, y[:, j], rows, clean[:, j])
    return y, faults


def outcomes(way, seed, samples=ROWS, watched=False):
    """Yield the cause of each fault in a random plant's log, and what the verdict made of it.

    If `watched`, the incidents are those of a monitor of the learned behavior.
    """
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(3, 9), rng.integers(1, 4)
    sensors = 1 if way == ONE_SENSOR else rng.integers(inputs + 2, 9)
    plant = random_plant(rng, states, inputs, sensors)
    judge, clean, u, y = prepared(Rig(plant, kind="heavy" if way == HEAVY else "white"), way, rng)
    y, faults = with_faults(plant, clean, u[:samples], y[:samples], rng)
    if watched:
        run_monitor(monitor := cs.Monitor(*judge.args), u[:samples], y)
    incidents = (monitor if watched else judge(response(u[:samples], y))).incidents
    for fault in faults:
        yield fault.cause, _outcome(fault, incidents, samples)


def _outcome(fault, incidents, samples):
    first, last = fault.rows.start, fault.rows.stop
    spans = [(each, each.start, each.end or samples) for each in incidents]
    near = [(each, a, b) for each, a, b in spans if a < last + SLACK and b > first - SLACK]
    named = {(each.cause, () if each.cause == "plant" else each.channels) for each, *_ in near}
    for cause in ("sensor", "input"):
        if any(other == cause for other, _ in named - {fault[:2]}):
            return f"Wrong {cause}"
    if not near:
        return "Unseen"
    covered = sum(max(min(b, last) - max(a, first), 0) for _, a, b in near)
    within = all(first - SLACK <= a and b <= last + SLACK for _, a, b in near)
    right = named == {fault[:2]} and within and 2 * covered > last - first
    return "Right" if right else "Undecided or misdated"
