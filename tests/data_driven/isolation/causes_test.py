"""When, and whether a sensor, an input or the plant did it."""

import json

import numpy as np
import pytest

import control_secure as cs
from benchmarks import causes, online
from benchmarks.records import response


@pytest.fixture(scope="module", params=[0, 1])
def learned(request):
    rng = np.random.default_rng(request.param)
    rig = causes.random_rig(rng)
    return rig, cs.learn_behavior(rig.record(rng, 3000))


@pytest.mark.parametrize("case", causes.CASES)
def test_the_cause_is_named(learned, rng, case):
    rig, behavior = learned
    live, truth = causes.faulty(rig, rng, case)
    assert causes.is_right(cs.identify_attacks(behavior, live), truth)


def test_six_sensors_in_turn(learned, rng):
    rig, behavior = learned
    live, starts = causes.in_turn(rig, rng, 50)
    assert causes.is_each_in_turn(cs.identify_attacks(behavior, live), starts)


def test_an_incident_that_ends(learned, rng):
    rig, behavior = learned
    u, y, _ = rig.arrays(rng, 600)
    y[200:300, 2] += rig.size[2]
    verdict = cs.identify_attacks(behavior, response(u, y))
    (incident,) = verdict.incidents
    assert (incident.start, incident.end, incident.cause) == (200, 300, "sensor")
    assert incident.size["y[2]"] == pytest.approx(rig.size[2], rel=0.05)
    attacked = np.argwhere(verdict.timeline.to_numpy() == "attacked")
    assert attacked.tolist() == [[k, 2] for k in range(200, 300)]
    changed = np.argwhere(y != verdict.reconstructed.y.T)
    np.testing.assert_array_equal(changed, attacked)
    assert json.loads(json.dumps(verdict.to_dict()))["incidents"][0]["channels"] == ["y[2]"]


def test_the_monitor_names_causes_in_time_and_keeps_honest_readings(learned, rng):
    rig, behavior = learned
    outcomes = [online.is_right_in_time(behavior, rig, rng, case) for case in causes.CASES]
    right, kept = np.sum(outcomes, axis=0)
    assert right >= len(outcomes) - 2
    assert kept >= len(outcomes) - 1
