"""Either score under heavy-tailed noise, against a simulation's known truth."""

import copy
import json
import pickle
from functools import partial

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


def seeds_for(behavior):
    """One record shows what the exact score does. What a fitted one does is a rate."""
    return [2026] if behavior._learned.baseline.linear else range(10)


def overlapping(heavy, seed):
    """Return the true readings of a record with two faults, and the verdict on it."""
    rig, behavior = heavy
    u, y, _ = rig.arrays(np.random.default_rng(seed), 1500)
    false = y.copy()
    false[300:900, 1] += rig.size[1]
    false[500:600, 4] -= rig.size[4]
    return y, cs.identify_attacks(behavior, response(u, false))


def test_overlapping_faults_get_their_spans(heavy):
    verdicts = [overlapping(heavy, seed)[1] for seed in seeds_for(heavy[1])]
    found = [[(i.start, i.end, i.channels) for i in v.incidents if i.kind] for v in verdicts]
    assert found.count([(300, 900, ("y[1]",)), (500, 600, ("y[4]",))]) >= 0.7 * len(found)


def test_overlapping_faults_get_their_sizes_and_a_confidence(heavy):
    rig, (y, verdict) = heavy[0], overlapping(heavy, 2026)
    assert verdict.size["y[1]"] == pytest.approx(rig.size[1], rel=0.05)
    assert np.all(np.std(verdict.reconstructed.y.T - y, axis=0) < 0.1 * rig.size)
    assert all(
        0.5 < i["confidence"] <= 1 for i in json.loads(json.dumps(verdict.to_dict()))["incidents"]
    )
    assert pickle.loads(pickle.dumps(verdict)) == copy.deepcopy(verdict) == verdict


def test_what_the_caller_knows_is_respected(heavy):
    (rig, behavior), respected = heavy, []
    for seed in seeds_for(behavior):
        u, y, _ = rig.arrays(np.random.default_rng(seed), 600)
        y[300:, 1] += 0.5 * rig.size[1]
        judged = partial(cs.identify_attacks, behavior, response(u, y))
        respected.append(
            judged().attacked == judged(tolerance={"y[1]": 0.2 * rig.size[1]}).attacked == ("y[1]",)
            and not judged(tolerance={"y[1]": rig.size[1]}).incidents
            and "y[1]" in judged(trusted="y[1]").attack_free
        )
        assert not judged(max_attacked=0).attacked
    assert np.mean(respected) >= 0.8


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
    liars, named = set(behavior.sensors[:6]), []
    for _ in seeds_for(behavior):
        (u, y, _), other = rig.arrays(rng, 400), rig.arrays(rng, 400)[1]
        y[200:, :6] = other[200:, :6]
        verdict = cs.identify_attacks(behavior, response(u, y))
        assert set(verdict.attacked) <= liars <= {*verdict.attacked, *verdict.undecided}
        named.append(len(verdict.attacked) / 6)
    assert np.mean(named) >= (1 if behavior._learned.baseline.linear else 0.7)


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
