"""An unstable loop whose noise has heavy tails, so that the fitted score decides."""

import pickle

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import loop, online


@pytest.fixture(scope="module")
def pendulum():
    return loop.pendulum("heavy")


@pytest.mark.parametrize(
    ("kind", "sensor"), [("delay", 0), ("ramp", 1), ("delay", 2), ("gain", 2), ("replay", 2)]
)
def test_the_loop_holds_and_only_the_liar_is_named(pendulum, kind, sensor):
    rig, behavior = pendulum
    monitor, attack = cs.Monitor(behavior), loop.attack(kind, sensor, rig.size[sensor])
    assert loop.state_rms(rig, attack, monitor) <= 1.5 * loop.state_rms(rig)
    assert {e.sensor for e in monitor.events if e.status == "attacked"} == {
        behavior.sensors[sensor]
    }


def test_without_a_guard_the_liar_is_held_back_whatever_its_gate(pendulum, monkeypatch):
    monkeypatch.setattr("control_secure._data_driven.monitor.monitor.needs_guard", lambda _: False)
    rig, behavior = pendulum
    attacked = loop.state_rms(rig, loop.attack("delay", 0, rig.size[0]), cs.Monitor(behavior))
    assert attacked <= 1.5 * loop.state_rms(rig)


def test_outliers_are_held_back_but_not_blamed(pendulum, rng):
    rig, behavior = pendulum
    monitor = cs.Monitor(behavior)
    steps = online.run(monitor, *rig.arrays(rng, 3000)[:2])[0]
    assert not monitor.incidents
    assert np.mean([bool(step.undecided) for step in steps]) < 0.04


def test_a_copy_and_the_block_go_on_as_the_monitor_does(pendulum, rng):
    rig, behavior = pendulum
    u, y, _ = rig.arrays(rng, 90)
    y[50:, 1] += np.linspace(0, 2, 40) * rig.size[1]
    expected = [step.outputs for step in online.run(cs.Monitor(behavior), u, y)[0]]
    assert np.abs(expected - y)[-1, 1] > rig.size[1]
    online.run(monitor := cs.Monitor(behavior), u[:55], y[:55])
    later = online.run(pickle.loads(pickle.dumps(monitor)), u[55:], y[55:])[0]
    np.testing.assert_array_equal([step.outputs for step in later], expected[55:])
    block, times = cs.create_monitor_iosystem(behavior), behavior.dt * np.arange(90)
    found = ct.input_output_response(block, times, np.c_[y, u].T).y.T
    np.testing.assert_allclose(found[:, :3], expected, atol=1e-9)
