"""Logs with several faults under the exact score: each has its own cause and its own rows."""

from collections import Counter

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import simulated_logs
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant, run, true_noise


@pytest.fixture(scope="module")
def learned():
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 6, 2, 5))
    return rig, cs.learn_behavior(rig.record(rng, 3000))


def assert_found(verdict, faults, within):
    """`faults` are each incident's channel, start and stop, in order."""
    assert [each.channels for each in verdict.incidents] == [(label,) for label, *_ in faults]
    spans = [(each.start, each.end) for each in verdict.incidents]
    np.testing.assert_allclose(spans, [span for _, *span in faults], atol=within)


@pytest.mark.parametrize("lag", [5, 22, 60])
def test_a_delay_that_ends_is_over(learned, rng, lag):
    rig, behavior = learned
    u, y, _ = rig.arrays(rng, 1000)
    y[200:400, 1] = y[200 - lag : 400 - lag, 1].copy()
    y[600:700, 1] += rig.size[1]
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert_found(verdict, [("y[1]", 200, 400), ("y[1]", 600, 700)], 4)
    assert verdict.incidents[0].kind["y[1]"] == ("delay" if lag <= 32 else "replay")


def test_a_sensor_is_tested_again_after_its_gap_within_a_longer_one(learned, rng):
    rig, behavior = learned
    u, y, _ = rig.arrays(rng, 2000)
    y[100:1900, 0] = y[99, 0]
    y[300:900, 1] = np.nan
    y[1300:1400, 1] += rig.size[1]
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert_found(verdict, [("y[0]", 100, 1900), ("y[1]", 1300, 1400)], 1)


def test_a_liar_is_cleared_when_it_stops_although_a_second_goes_on(learned, rng):
    rig, behavior = learned
    u, y, _ = rig.arrays(rng, 1000)
    y[200:450, 2] *= 0.5
    y[300:800, 4] = rig.arrays(rng, 500)[1][:, 4]
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert_found(verdict, [("y[2]", 200, 450), ("y[4]", 300, 800)], 5)


def test_kinds_of_faults_that_end(learned, rng):
    rig, behavior = learned
    u, y, _ = rig.arrays(rng, 1400)
    y[150:250, 0] = y[149, 0] + 0.02 * rig.size[0] * rng.standard_normal(100)
    y[400:440, 1] += rig.size[1] * np.linspace(0, 3, 40)
    y[600:700, 2] += 4 * rig.size[2] * np.sin(np.linspace(0, np.pi, 100))
    y[np.r_[850:1000, 1120:1300], 3] += rig.size[3] * rng.standard_normal(330)
    verdict = cs.identify_attacks(behavior, response(u, y))
    kinds = [kind for each in verdict.incidents for kind in each.kind.values()]
    assert kinds == ["freeze", "ramp", "other", "noise", "noise"]


def test_without_noise_every_sensor_may_fail_in_turn(rng):
    rig = Rig(random_plant(rng, 6, 2, 5), 0.0, 0.0)
    u, y, _ = rig.arrays(rng, 1000)
    faults = [(j % 4, 100 + 140 * j, 160 + 140 * j) for j in range(6)]
    for j, start, stop in faults:
        y[start:stop, j] += rig.size[j]
    verdict = cs.identify_attacks(rig.record(rng, 400), response(u, y))
    assert_found(verdict, [(f"y[{j}]", *span) for j, *span in faults], 0)


@pytest.mark.parametrize("seed", range(3))
def test_without_noise_an_actuators_fault_is_exact(seed):
    rng = np.random.default_rng(seed)
    rig = Rig(random_plant(rng, 4 + seed, 2, 5), 0.0, 0.0)
    u, y, states = rig.arrays(rng, 400, actuate=lambda k, u: u[k] + [200 <= k < 300, 0])
    y[250:350, 1] += 0.3
    estimate = cs.secure_state_estimate(rig.plant, response(u, y))
    np.testing.assert_allclose(estimate.states.T, states, atol=1e-8)
    for verdict in estimate.verdict, cs.identify_attacks(rig.record(rng, 400), response(u, y)):
        assert_found(verdict, [("u[0]", 200, 300), ("y[1]", 250, 350)], 0)
        sizes = [size for each in verdict.incidents for size in each.size.values()]
        assert sizes == pytest.approx([1.0, 0.3], rel=1e-6)


@pytest.mark.parametrize("shape", ["ramp", "hump", "noise"])
def test_a_disturbance_of_any_shape_blames_no_channel(shape):
    rng, phase = np.random.default_rng(1), np.linspace(0, 1, 200)
    for _ in range(8):
        rig = Rig(random_plant(rng, 7, 1, 4))
        u, y, _ = rig.arrays(rng, 350)
        signal = {"ramp": phase, "hump": np.sin(np.pi * phase), "noise": rng.standard_normal(200)}
        pushed = ct.ss(rig.plant.A, rng.standard_normal((7, 1)), rig.plant.C, 0, 1)
        y[150:] += run(pushed, signal[shape][:, None])
        verdict = cs.secure_state_estimate(rig.plant, response(u, y), **true_noise(rig)).verdict
        assert verdict.incidents
        assert verdict.attacked == verdict.attacked_inputs == ()


@pytest.mark.parametrize("way", simulated_logs.WAYS)
def test_faults_of_every_cause_in_one_log(way):
    outcomes = Counter(outcome for _, outcome in simulated_logs.outcomes(way, seed=0))
    assert outcomes["Right"] >= 0.85 * outcomes.total() > 7
    assert outcomes.keys() <= {"Right", "Undecided or misdated"}


def test_a_bias_that_the_filter_comes_to_follow_is_one_incident(rng):
    """On an integrator it shows only as it starts and as it ends."""
    plant = ct.ss(np.diag([1.0, 0.5]), np.eye(2), np.eye(2), 0, 1)
    u = rng.standard_normal((1000, 2))
    y = run(plant, u + 0.1 * rng.standard_normal(u.shape)) + 0.05 * rng.standard_normal(u.shape)
    y[400:600, 0] += 5
    y[np.r_[100:140, 860:900], 1] += 5
    noise = {"process_noise": 0.1**2, "sensor_noise": 0.05**2}
    estimate = cs.secure_state_estimate(plant, response(u, y), trusted=["u[0]", "u[1]"], **noise)
    assert_found(estimate.verdict, [("y[1]", 100, 140), ("y[0]", 400, 600), ("y[1]", 860, 900)], 1)


def test_under_heavy_tails_a_disturbance_seldom_gets_a_sensor_blamed():
    logs = (simulated_logs.outcomes(simulated_logs.HEAVY, seed) for seed in range(4))
    counts = Counter(each for log in logs for each in log)
    disturbances = sum(count for (cause, _), count in counts.items() if cause == "plant")
    lies = sum(count for (cause, _), count in counts.items() if cause == "sensor")
    assert counts["plant", "Wrong sensor"] <= 0.15 * disturbances
    assert counts["sensor", "Right"] >= 0.8 * lies > 8
