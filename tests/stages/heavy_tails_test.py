"""Either score under heavy-tailed noise, against a simulation's known truth."""

import copy
import json
import pickle

import numpy as np
import pytest

import control_secure as cs
from benchmarks import cases
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant


@pytest.fixture(scope="module")
def heavy(learn):
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 4, 2, 6), kind="heavy")
    return rig, learn(rig.record(rng, 3000))


def test_heavy_tails_raise_no_more_false_alarms_than_asked():
    """At the default of 1%, more than 3 of 100 have a chance of 2%."""
    rig = cases.simulated_rigs()["random, heavy"]
    assert cases.simulated(rig, 100, 0)["false alarms"] <= 3


def test_overlapping_faults_get_their_spans_and_a_confidence(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 1500)
    false = y.copy()
    false[300:900, 1] += rig.size[1]
    false[500:600, 4] -= rig.size[4]
    verdict = cs.identify_attacks(behavior, response(u, false))
    assert [(i.start, i.end, i.channels) for i in verdict.incidents if i.kind] == [
        (300, 900, ("y[1]",)),
        (500, 600, ("y[4]",)),
    ]
    assert verdict.size["y[1]"] == pytest.approx(rig.size[1], rel=0.05)
    assert np.all(np.std(verdict.reconstructed.y.T - y, axis=0) < 0.1 * rig.size)
    assert all(
        0.5 < i["confidence"] <= 1 for i in json.loads(json.dumps(verdict.to_dict()))["incidents"]
    )
    assert pickle.loads(pickle.dumps(verdict)) == copy.deepcopy(verdict) == verdict


def test_what_the_caller_knows_is_respected(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 600)
    y[300:, 1] += 0.5 * rig.size[1]

    def judged(**options):
        return cs.identify_attacks(behavior, response(u, y), **options)

    assert judged().attacked == judged(tolerance={"y[1]": 0.2 * rig.size[1]}).attacked == ("y[1]",)
    assert not judged(tolerance={"y[1]": rig.size[1]}).incidents
    assert not judged(max_attacked=0).attacked
    assert "y[1]" in judged(trusted="y[1]").attack_free


def test_a_smaller_false_alarm_rate_names_less(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 3000)
    for k, size in enumerate(np.geomspace(0.02, 1, 12)):
        y[100 + 240 * k : 200 + 240 * k, k % 6] += size * rig.size[k % 6]
    verdicts = [
        cs.identify_attacks(behavior, response(u, y), false_alarm=x) for x in (0.3, 0.01, 1e-6)
    ]
    named = [sum(each.cause == "sensor" for each in verdict.incidents) for verdict in verdicts]
    assert named[0] >= named[1] > named[2]


def test_a_faulty_actuator_is_named(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 800)
    u[300:500, 1] -= 1.0
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert (verdict.attacked, verdict.attacked_inputs) == ((), ("u[1]",))
    assert verdict.incidents[0].size["u[1]"] == pytest.approx(1, rel=0.1)


def test_sensitivity_is_about_what_gets_named(heavy, rng):
    (rig, behavior), named = heavy, np.zeros(2)
    for trial in range(18):
        live, label = rig.record(rng, 500), f"y[{trial % 6}]"
        for index, share in enumerate((0.2, 1.15)):
            false = cs.attacks.bias(live, label, share * behavior.sensitivity[label], start=250)
            named[index] += cs.identify_attacks(behavior, false).attacked == (label,)
    assert named[0] <= 4
    assert named[1] >= 16


def test_colluding_sensors_are_named(learn, rng):
    rig = Rig(random_plant(rng, 4, 2, 20), kind="heavy")
    behavior = learn(rig.record(rng, 3000))
    (u, y, _), other = rig.arrays(rng, 400), rig.arrays(rng, 400)[1]
    y[200:, :6] = other[200:, :6]
    assert cs.identify_attacks(behavior, response(u, y)).attacked == behavior.sensors[:6]


def test_healthy_records_seldom_have_an_incident(heavy, rng):
    rig, behavior = heavy
    verdicts = (cs.identify_attacks(behavior, rig.record(rng, 300)) for _ in range(40))
    assert sum(bool(verdict.incidents) for verdict in verdicts) <= 2


def test_an_exact_replay_is_all_but_certain(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 900)
    y[500:600, 2] = y[100:200, 2]
    (incident,) = cs.identify_attacks(behavior, response(u, y)).incidents
    assert (incident.start, incident.end, incident.kind) == (500, 600, {"y[2]": "replay"})
    assert incident.confidence >= 0.99
