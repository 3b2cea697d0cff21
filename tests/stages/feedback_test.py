"""The control law as a witness, where a sensor's ramp and its actuator's bias are the same."""

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import control_secure as cs
from benchmarks.records import response
from benchmarks.simulation import Rig, run

#: Two tanks that integrate their inflows, each with one level sensor.
TANKS = ct.ss(np.eye(2), 0.3 * np.eye(2), np.eye(2), 0, 1)
LAG = ct.ss(0.95, 0.3, [[1], [1]], 0, 1)
TIME = np.arange(400)
STEP = np.outer(TIME >= 250, [1.0, 0.0])


@pytest.fixture(scope="module")
def loop():
    rig = Rig(TANKS, feedback=True)
    return rig, cs.learn_behavior(rig.record(np.random.default_rng(0), 3000))


@pytest.mark.parametrize("seed", range(3))
def test_a_ramp_that_the_controller_never_saw_is_the_sensors(loop, seed):
    rig, behavior = loop
    u, y, _ = rig.arrays(np.random.default_rng(seed), len(TIME))
    verdict = cs.identify_attacks(behavior, response(u, y + 0.02 * STEP.cumsum(axis=0)))
    assert (verdict.attacked, verdict.undecided, verdict.attacked_inputs) == (("y[0]",), (), ())


def test_an_offset_in_the_inputs_record_is_the_inputs(loop):
    rig, behavior = loop
    u, y, _ = rig.arrays(np.random.default_rng(1), len(TIME))
    verdict = cs.identify_attacks(behavior, response(u + STEP, y))
    assert (verdict.attacked, verdict.attacked_inputs) == ((), ("u[0]",))


@pytest.mark.parametrize("move", [0.0, 2.0, -2.0])
@pytest.mark.parametrize("seed", range(3))
def test_an_actuators_bias_is_not_the_sensors_whatever_the_operator_does(loop, move, seed):
    rig, behavior = loop

    def actuate(k, u):
        u[k] += move * STEP[k]
        return u[k] + 0.15 * STEP[k]

    live = rig.record(np.random.default_rng(seed), len(TIME), actuate=actuate)
    verdict = cs.identify_attacks(behavior, live)
    assert verdict.incidents
    assert not verdict.attacked


@pytest.mark.parametrize("seed", range(3))
def test_a_level_that_runs_away_in_manual_is_no_lie(loop, seed):
    rig, behavior = loop

    def actuate(k, u):
        u[k] *= 1 - STEP[k]
        return u[k] + 0.1 * STEP[k]

    live = rig.record(np.random.default_rng(seed), len(TIME), actuate=actuate)
    verdict = cs.identify_attacks(behavior, live)
    assert verdict.incidents
    assert not verdict.attacked


@pytest.mark.parametrize("drive", ["white", "held", "daily", "slow under white"])
def test_inputs_that_follow_their_own_past_are_no_feedback(drive):
    rng = np.random.default_rng(0)
    white, other, shaken = rng.standard_normal((3, 3000, 1))
    u = {
        "white": white,
        "held": np.repeat(white[:100], 30, axis=0),
        "daily": white + np.sin(np.arange(3000) / 40)[:, None],
        "slow under white": white + lfilter([0.2], [1, -0.98], other, axis=0),
    }[drive]
    y = run(LAG, u + 0.1 * shaken) + 0.05 * rng.standard_normal((3000, 2))
    assert cs.learn_behavior(response(u, y))._learned.baseline.closed_loop is None


def test_the_law_leaves_just_the_excitation(loop):
    learned = loop[1]._learned
    left = np.diag(learned.baseline.closed_loop.kalman.covariance)[2:]
    assert np.sqrt(left) * learned.scaling.u_spread == pytest.approx(1, rel=0.04)
    assert np.all(learned.scaling.u_spread > 1.06)


def frequency_loop(rng, samples, bias=0.0):
    """One area of a grid under integral control of its frequency, which is biased halfway."""
    a, b = [[-5, 0, -100], [2, -2, 0], [0, 0.1, -0.08]], [[5, 0], [0, 0], [0, -0.1]]
    grid, log = ct.c2d(ct.ss(a, b, np.eye(3), 0), 0.1), np.empty((samples, 4))
    x, summed, load = np.zeros(3), 0.0, 0.0
    for k in range(samples):
        y = x + rng.normal([0, 0, bias * (2 * k >= samples)], [2e-3, 2e-3, 1e-4])
        summed, load = summed + y[2], 0.99 * load + rng.normal(0, 2e-3)
        log[k] = [rng.normal(-0.7 * summed, 0.01), *y]
        x = grid.A @ x + grid.B @ [log[k, 0], load]
    return response(log[:, :1], log[:, 1:])


def test_a_lie_that_drives_the_loop_beyond_its_range_is_one_incident(rng):
    right = 0
    for _ in range(8):
        verdict = cs.identify_attacks(frequency_loop(rng, 4000), frequency_loop(rng, 600, 0.005))
        right += [(x.start, x.kind) for x in verdict.incidents] == [(300, {"y[2]": "bias"})]
    assert right >= 7
