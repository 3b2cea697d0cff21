"""Faults of inputs and of the plant, set against lying sensors, by a simulation's known truth."""

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks.causes import ACTUATOR_KINDS, actuator_fault, random_rig
from benchmarks.habits import TANK_NOISE, tanks
from benchmarks.learning import bump_test
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant, run
from control_secure._filtering.kalman import Filter, Model
from control_secure._stages.score.exact.likelihood import Evidence, _random


def learned(plant, seed=77):
    rig = Rig(plant)
    return rig, cs.learn_behavior(response(*rig.arrays(np.random.default_rng(seed), 4000)[:2]))


@pytest.fixture(scope="module")
def paper():
    return learned(ct.c2d(cs.plants.mass_spring_damper(), 1.3))


@pytest.fixture(scope="module")
def lags():
    """Each sensor alone answers one input, so only a fault's shape tells the two apart."""
    return learned(ct.ss(np.diag([0.9, 0.6, 0.3]), np.eye(3), np.eye(3), 0, 1))


def named(behavior, live):
    verdict = cs.identify_attacks(behavior, live)
    return verdict.attacked + verdict.attacked_inputs


def test_the_actuator_of_the_papers_plant_is_named(paper):
    rig, behavior = paper
    rng = np.random.default_rng(1)
    found = [
        named(behavior, actuator_fault(rig, rng, kind, 0, 150, 300)) for kind in ACTUATOR_KINDS * 2
    ]
    assert set(found) <= {("u[0]",), ()}
    assert found.count(("u[0]",)) >= 9


@pytest.mark.parametrize("position", [0, 1])
def test_a_stuck_actuator_does_not_get_its_sensor_blamed(lags, position):
    rig, behavior = lags
    live = actuator_fault(rig, np.random.default_rng(2), "stuck", position, 150, 300)
    verdict = cs.identify_attacks(behavior, live)
    assert verdict.incidents
    assert not verdict.attacked


@pytest.mark.parametrize("sensor", [0, 1])
def test_a_sensors_gain_does_not_get_its_actuator_blamed(lags, sensor):
    """The two gains differ only by a transient, which a fast lag hardly has."""
    rig, behavior = lags
    u, y, _ = rig.arrays(np.random.default_rng(3), 300)
    y[150:, sensor] *= 1.5
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert not verdict.attacked_inputs
    assert verdict.attacked + verdict.undecided == (f"y[{sensor}]",)


def test_a_sensors_gain_is_named_where_feedback_makes_an_input_follow_its_reading():
    rig = Rig(ct.ss(np.diag([-1.0, 0.5]), np.eye(2), np.eye(2), 0, 1), feedback=True)
    rng = np.random.default_rng(0)
    behavior = cs.learn_behavior(response(*rig.arrays(rng, 4000)[:2]))
    for _ in range(4):
        u, y, _ = rig.arrays(rng, 300)
        y[150:, 0] *= 1.5
        assert named(behavior, response(u, y)) == ("y[0]",)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_healthy_sensors_own_noise_is_no_evidence_of_a_gain(noise):
    one = np.ones((1, 1))
    kalman = Filter(Model(0 * one, one, one, 0 * one, 0 * one, one, 0 * one))
    y = noise * np.random.default_rng(9).standard_normal((400, 1))
    fits = Evidence(kalman, y, 1.0, slice(150, 260)).of(np.zeros(1), np.ones(1), y[:, 0], True)
    assert fits[-1].ratio < 0


def test_the_error_of_a_model_from_a_bump_test_is_no_plant_event():
    assert all(bump_test(random_rig(rng), rng) for rng in map(np.random.default_rng, (11, 23, 26)))


def test_a_faint_fault_is_weighed_on_all_of_its_spans():
    rng = np.random.default_rng(22)
    behavior, (u, y) = cs.learn_behavior(response(*tanks(rng, 4000))), tanks(rng, 600)
    y[300:, 0] += np.linspace(0, 6 * TANK_NOISE, 300)
    assert named(behavior, response(u, y)) == ("y[0]",)


def test_a_long_fault_of_an_actuator_is_allowed_the_models_error():
    found = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        rig, behavior = learned(random_plant(rng, 5, 2, 6))
        u, y, _ = rig.arrays(rng, 900)
        y += run(rig.plant, np.outer(np.arange(900) >= 150, [0.0, 2.0]))
        found.append(named(behavior, response(u, y)))
    assert found == [("u[1]",)] * 5


def test_a_mode_that_no_input_excites_blames_no_sensor():
    plant = random_plant(np.random.default_rng(5), 3, 1, 6)
    rig, behavior = learned(plant)
    u, y, _ = rig.arrays(np.random.default_rng(6), 400)
    after = np.maximum(np.arange(400) - 200, 0)
    y += run(ct.ss(plant.A, [[1.0], [-1.0], [0.5]], plant.C, 0, 1), 1.0 * (after > 0)[:, None])
    y[:, 4] += rig.size[4] * np.sin(0.3 * after) * 0.99**after
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert not verdict.attacked
    assert "y[4]" in verdict.undecided


@pytest.mark.parametrize("seed", [1, 3])
def test_a_plant_event_does_not_clear_a_sensor_that_fails_beside_an_actuator(paper, seed):
    rig, behavior = paper
    live = actuator_fault(rig, np.random.default_rng(seed), "gain", 0, 140, 300)
    u, y = live.inputs.reshape(1, -1).T, live.outputs.T.copy()
    y[200:, 2] *= 1.1
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert "y[2]" in verdict.attacked + verdict.undecided


def test_the_summed_signatures_are_those_of_a_convolution():
    rng = np.random.default_rng(7)
    one = np.ones((1, 1))
    kalman = Filter(Model(0.5 * one, one, one, 0 * one, one, one, 0 * one))
    evidence = Evidence(kalman, rng.standard_normal((400, 1)), 1.0, slice(150, 260))
    knots, length = evidence.knots, evidence.knots[-1]
    pulse, signal = rng.standard_normal((2, length))
    step = np.cumsum(pulse)[:, None]

    def by_convolution(fault):
        started = [fault * (np.arange(length) >= knot) for knot in knots[:-1]]
        responses = np.array([np.convolve(each, pulse)[:length] for each in started])
        return np.add.reduceat(responses, knots[:-1], axis=1) / np.sqrt(np.diff(knots))

    assert evidence._started(step) == pytest.approx(by_convolution(np.ones(length)), abs=1e-9)
    assert evidence._following(step, signal) == pytest.approx(by_convolution(signal), abs=1e-9)


@pytest.mark.parametrize("shape", ["step", "ramp", "noise"])
def test_the_likeliest_shape_has_the_size_of_the_fault(shape):
    rng = np.random.default_rng(8)
    one = np.ones((1, 1))
    kalman = Filter(Model(0 * one, one, one, 0 * one, 0 * one, 0.01 * one, 0 * one))
    fault = {"step": np.ones(100), "ramp": np.arange(100) / 100, "noise": rng.standard_normal(100)}
    errors = 0.1 * rng.standard_normal((250, 1))
    errors[150:, 0] += fault[shape]
    fit = max(Evidence(kalman, errors, 1.0, slice(150, 250)).of(np.zeros(1), np.ones(1)))
    # Noise is sized by about 50 sums, and over a few healthy samples too.
    close = 0.2 if shape == "noise" else 0.1
    assert fit.size == pytest.approx(np.sqrt(np.mean(fault[shape] ** 2)), rel=close)


@pytest.mark.parametrize("size", [3.0, 10.0, 470.0])
def test_a_random_shape_is_fitted_at_its_likeliest_variance(size):
    """For equal information, the maximum over the variance is known in closed form."""
    score = size * np.random.default_rng(10).standard_normal(100)
    square = np.mean(score**2)
    fit = _random(score, np.eye(100), 1.0)
    assert fit.ratio == pytest.approx(50 * (square - 1 - np.log(square)), abs=0.02)
    assert fit.size == pytest.approx(np.sqrt(square - 1), rel=0.02)
