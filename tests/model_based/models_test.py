"""The models that engineers have: nonlinear, linearised, or transfer functions."""

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import causes, models
from benchmarks.records import response


@pytest.mark.parametrize("case", causes.CASES[2:5])
def test_causes_from_the_model_and_from_data(case):
    assert models.cause_case(np.random.default_rng(0), case) == (True, True)


@pytest.mark.parametrize("discrete", [True, False])
def test_a_pendulum_that_swings_widely(rng, discrete):
    assert models.pendulum_case(rng, discrete) == (True, True)


def test_a_nonlinear_plants_states_and_noise(rng):
    sys = models.pendulum()
    live = models.swing(sys, rng)
    result = cs.secure_state_estimate(sys, cs.attacks.bias(live, 2, 0.2, start=5.0))
    assert result.verdict.attacked == ("y[2]",)
    assert result.verdict.size["y[2]"] == pytest.approx(0.2, rel=0.1)
    np.testing.assert_allclose(result.verdict.reconstructed.y, live.y, atol=6 * models.NOISE)
    np.testing.assert_allclose(result.states, live.y[:2], atol=6 * models.NOISE)


def test_structure_at_an_operating_point():
    sys = models.pendulum(discrete=False)
    # The bob's height is flat at the bottom, and sees nothing there.
    assert cs.sensor_redundancy(sys, operating_point=([0, 0], 0)) == 2
    assert cs.sensor_redundancy(sys, operating_point=([1, 0], 0)) == 3
    with pytest.raises(TypeError, match="operating_point"):
        cs.sensor_redundancy(sys)


def test_coloured_noise():
    assert models.coloured_case(np.random.default_rng(0)) == (True, True)


def test_a_transfer_function_has_its_plants_structure(rng):
    assert all(models.same_structure(rng) for _ in range(20))


def test_a_log_in_engineering_units(rng):
    rig = causes.random_rig(rng)
    u, y, states = rig.arrays(rng, 500)
    y[300:, 1] += 0.5 * rig.size[1]
    live, noise = response(u + 5, y + 100), models.true_noise(rig)
    point = ct.OperatingPoint(np.full(5, 7.0), np.full(2, 5.0), np.full(6, 100.0))
    given, fitted = (
        cs.secure_state_estimate(rig.plant, live, operating_point=each, **noise)
        for each in (point, "estimate")
    )
    assert given.verdict.attacked == fitted.verdict.attacked == ("y[1]",)
    assert np.std(given.states.T - 7 - states) < 0.2 * states.std()
    assert "unseen" in fitted.verdict.reason


def test_an_input_that_one_sensor_sees_cannot_be_told_from_it():
    plant = ct.ss(-np.diag([1.0, 2.0]), np.eye(2), [[1, 0], [1, 1]], 0)
    assert cs.fault_isolability(plant).to_numpy().tolist() == [[True, True], [True, False]]


def test_noise_from_the_first_sample_is_not_vouched_for(rng):
    rig = causes.random_rig(rng)
    u, y, _ = rig.arrays(rng, 500)
    y[:, 2] += 3 * rig.size[2] * rng.standard_normal(500)
    verdict = cs.secure_state_estimate(rig.plant, response(u, y)).verdict
    assert set(verdict.sensors) - set(verdict.attack_free) == {"y[2]"}
