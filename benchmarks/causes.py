"""Simulated incidents of every cause, on random plants with 5 states, 2 inputs and 6 sensors."""

import numpy as np

from .records import response
from .simulation import Rig, random_plant

SAMPLES, ONSET, LATER = 600, 200, 400
CASES = (
    "actuator bias",
    "actuator gain",
    "actuator stuck",
    "disturbance",
    "actuator stuck, then a sensor bias",
    "disturbance, then a sensor bias",
    "three times the drive, and a sensor bias",
)


def random_rig(rng):
    return Rig(random_plant(rng, 5, 2, 6))


def faulty(rig, rng, case, samples=SAMPLES):
    """Return a record, and its lying sensors, faulty inputs and whether the plant is disturbed."""
    plant, i, j = rig.plant, int(rng.integers(2)), int(rng.integers(6))
    u, y, _ = rig.arrays(rng, samples, excitation=3.0 if "drive" in case else 1.0)
    fault, direction = np.zeros(samples), plant.B[:, i]
    if "actuator" in case:
        kind = case.split()[1].rstrip(",")
        fault[ONSET:] = {
            "bias": 1.0,
            "gain": -0.5 * u[ONSET:, i],
            "stuck": u[ONSET - 1, i] - u[ONSET:, i],
        }[kind]
    elif "disturbance" in case:
        fault[ONSET:], direction = 1.0, rng.standard_normal(plant.nstates)
    state = np.zeros(plant.nstates)
    for k in range(samples):
        y[k] += plant.C @ state
        state = plant.A @ state + direction * fault[k]
    y[LATER:, j] += 0.5 * rig.size[j] * ("sensor" in case)
    truth = (
        (f"y[{j}]",) * ("sensor" in case),
        (f"u[{i}]",) * ("actuator" in case),
        "disturbance" in case,
    )
    return response(u, y), truth


def is_right(verdict, truth):
    """Tell whether a verdict names the right causes, and leaves no sensor undecided."""
    plant = any(incident.cause == "plant" for incident in verdict.incidents)
    return (verdict.attacked, verdict.attacked_inputs, plant) == truth and not verdict.undecided


def in_turn(rig, rng, pause):
    """Return a record in which each sensor is biased for 100 samples in turn, and the onsets."""
    starts = 100 + (100 + pause) * np.arange(6)
    u, y, _ = rig.arrays(rng, starts[-1] + 200)
    for j, start in enumerate(starts):
        y[start : start + 100, j] += 0.5 * rig.size[j]
    return response(u, y), starts


def is_each_in_turn(verdict, starts):
    found = [(incident.cause, incident.channels) for incident in verdict.incidents]
    return found == [("sensor", (label,)) for label in verdict.sensors] and all(
        abs(incident.start - start) <= 5
        for incident, start in zip(verdict.incidents, starts, strict=True)
    )
