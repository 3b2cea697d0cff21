"""A monitor puts a disturbance of any course down to the plant, and to no sensor."""

from functools import cache

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import online
from benchmarks.simulation import Rig, random_plant, run

PHASE = np.linspace(0, 1, 200)
COURSES = {
    "ramp": 2 * PHASE,
    "swell": np.sin(np.pi * PHASE),
    "noise": np.random.default_rng(0).standard_normal(200),
}


@cache
def learned(noise, kind):
    rng = np.random.default_rng(3)
    rig = Rig(random_plant(rng, 6, 2, 5), noise / 2, noise, kind=kind)
    return rig, cs.learn_behavior(rig.record(rng, 3000))


def incidents(noise, course, lie, rng, kind="white"):
    """Return those of a run that is disturbed from 150 to 350, while y[1] may `lie`."""
    rig, behavior = learned(noise, kind)
    (u, y, _), pushes = rig.arrays(rng, 420), np.zeros((420, 6))
    pushes[150:350] = np.outer(COURSES[course], rng.standard_normal(6))
    y += run(ct.ss(rig.plant.A, np.eye(6), rig.plant.C, 0, 1), pushes)
    y[lie, 1] += 3 * rig.size[1]
    online.run(monitor := cs.Monitor(behavior), u, y)
    return monitor.incidents


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("course", COURSES)
def test_a_varying_disturbance_is_the_plants(noise, course, rng):
    assert {each.cause for each in incidents(noise, course, slice(0), rng)} == {"plant"}


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("lie", [slice(50, 80), slice(280, 320)], ids=["before", "during"])
def test_a_liar_is_blamed_for_its_own_rows_only(noise, lie, rng):
    (blamed,) = (each for each in incidents(noise, "noise", lie, rng) if each.cause == "sensor")
    assert blamed.channels == ("y[1]",)
    np.testing.assert_allclose([blamed.start, blamed.end], [lie.start, lie.stop], atol=2)


@pytest.mark.parametrize("course", COURSES)
def test_under_heavy_tails_a_disturbance_is_the_plants_too(course, rng):
    found = incidents(0.1, course, slice(50, 80), rng, "heavy")
    assert [each.channels for each in found if each.cause == "sensor"] == [("y[1]",)]
    (upset,) = (each for each in found if each.cause == "plant")
    assert 140 <= upset.start < 250
    assert 300 < upset.end <= 380
