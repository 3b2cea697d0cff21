"""What a monitor needs in order to be left running, under either score."""

import copy
import pickle
import threading
from functools import cache

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import habits, online
from benchmarks import monitor as benchmark
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant
from tests.scores import for_network

NOISES = ["white", "heavy"]


@cache
def learned(noise):
    rng = np.random.default_rng(1)
    rig = Rig(random_plant(rng, 4, 2, 6), kind=noise)
    behavior = cs.learn_behavior(rig.record(rng, 4000))
    assert behavior._learned.baseline.gaussian == (noise == "white")
    return rig, behavior if noise == "white" else for_network(behavior)


def answers(monitor, u, y):
    return [(step.outputs.tolist(), *step[1:]) for step in online.run(monitor, u, y)[0]]


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("cut", [0, 100, 203, 230])
def test_copies_go_on_as_the_original_does(noise, cut, rng):
    rig, behavior = learned(noise)
    u, y, _ = rig.arrays(rng, 400)
    y[200:300, 2] += 0.5 * rig.size[2]
    monitor, threads = cs.Monitor(behavior), threading.active_count()
    answers(monitor, u[:cut], y[:cut])
    assert threading.active_count() == threads
    copies = copy.deepcopy(monitor), pickle.loads(pickle.dumps(monitor))
    expected = answers(monitor, u[cut:], y[cut:])
    for other in copies:
        assert answers(other, u[cut:], y[cut:]) == expected
        assert (other.events, other.incidents) == (monitor.events, monitor.incidents)
    assert [each.channels for each in monitor.incidents if each.cause == "sensor"] == [("y[2]",)]


@pytest.mark.parametrize("noise", NOISES)
def test_an_incident_has_its_span_kind_and_size(noise, rng):
    rig, behavior = learned(noise)
    u, y, states = rig.arrays(rng, 1800)
    y[300:1500, 1] += rig.size[1]
    y[900:1000, 4] -= rig.size[4]
    monitor = cs.Monitor(behavior)
    outputs = np.array([each[0] for each in answers(monitor, u, y)])
    first, second = (each for each in monitor.incidents if each.cause == "sensor")
    assert (first.kind, second.kind) == ({"y[1]": "bias"}, {"y[4]": "bias"})
    spans = [first.start, first.end, second.start, second.end]
    assert spans == pytest.approx([300, 1500, 900, 1000], abs=16)
    assert first.size["y[1]"] == pytest.approx(rig.size[1], rel=0.1)
    errors = (outputs - states @ rig.plant.C.T)[310:1500, 1]
    assert np.sqrt(np.mean(errors**2)) < 0.1 * rig.size[1]


@pytest.mark.parametrize("noise", NOISES)
def test_the_block_has_all_the_memory_in_its_state(noise, rng):
    rig, behavior = learned(noise)
    u, y, _ = rig.arrays(rng, 120)
    y[80:, 0] += rig.size[0]
    block = cs.create_monitor_iosystem(behavior)
    found = ct.input_output_response(block, np.arange(120.0), np.c_[y, u].T).y.T
    steps = online.run(cs.Monitor(behavior), u, y)[0]
    np.testing.assert_array_equal(found[:, :6], [step.outputs for step in steps])
    np.testing.assert_array_equal(found[:, 6], [bool(step.attacked) for step in steps])
    assert found[-1, 6]


@pytest.mark.parametrize("noise", NOISES)
def test_trusted_and_tolerated_sensors_are_not_blamed(noise, rng):
    rig, behavior = learned(noise)
    u, y, _ = rig.arrays(rng, 500)
    y[200:, 3] += 0.5 * rig.size[3]
    for settings, blamed in [
        ({}, ("y[3]",)),
        ({"max_attacked": 0}, ()),
        ({"tolerance": {"y[3]": rig.size[3]}}, ()),
    ]:
        assert answers(cs.Monitor(behavior, **settings), u, y)[-1][1] == blamed
    assert "y[3]" not in answers(cs.Monitor(behavior, trusted="y[3]"), u, y)[-1][1]


@pytest.mark.parametrize("noise", NOISES)
def test_a_logger_that_rounds_more_coarsely_is_no_attack(noise, rng):
    rig, behavior = learned(noise)
    u, y, _ = rig.arrays(rng, 700)
    step = 10.0 ** np.ceil(np.log10(4 * rig.sensor_noise * rig.size.max()))
    y[500:, 1] += 4 * max(step, rig.size[1])
    monitor = cs.Monitor(behavior)
    found = answers(monitor, u, np.round(y / step) * step)
    assert not any(each[1] for each in found[60:500])
    assert found[-1][1] == ("y[1]",)


@pytest.mark.parametrize("noise", NOISES)
def test_a_liar_stays_out_when_the_logger_begins_to_round(noise, rng):
    rig, behavior = learned(noise)
    u, y, _ = rig.arrays(rng, 1700)
    step = 10.0 ** np.ceil(np.log10(4 * rig.sensor_noise * rig.size.max()))
    y[100:200, 1] += rig.size[1]
    y[800:] = np.round(y[800:] / step) * step
    found = answers(cs.Monitor(behavior, retrust=False), u, y)
    assert all("y[1]" in each[1] for each in found[120:])
    assert found[-1][1:3] == (("y[1]",), ())


def test_a_lasting_liar_hides_no_later_upset(rng):
    rig, behavior = learned("heavy")
    u, y, _ = rig.arrays(rng, 700)
    y[100:, 1] += rig.size[1]
    y[500:] += 0.5 * rig.size * rng.standard_normal((200, 6))
    monitor = cs.Monitor(behavior, max_attacked=1)
    answers(monitor, u, y)
    going = {each.cause: each.start for each in monitor.incidents if each.end is None}
    assert going == pytest.approx({"sensor": 100, "plant": 500}, abs=16)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("seed", range(6))
def test_wild_samples_give_finite_outputs(noise, seed):
    (rig, behavior), rng = learned(noise), np.random.default_rng(seed)
    u, y, _ = rig.arrays(rng, 500)
    z = np.c_[u, y]
    for start in rng.integers(480, size=8):
        rows, columns = slice(start, start + rng.integers(1, 40)), rng.random(8) < rng.random()
        z[rows, columns] = rng.choice([np.nan, np.inf, -1e300, 1e9, 0.0, 50.0])
    outputs = [each[0] for each in answers(cs.Monitor(behavior), z[:, :2], z[:, 2:])]
    assert np.abs(outputs).max() < 1e20


def test_a_bias_that_takes_thousands_of_samples_is_named():
    rng = np.random.default_rng(2)
    rig = Rig(random_plant(rng, 2, 1, 6))
    monitor = cs.Monitor(rig.record(rng, 20_000))
    u, y, _ = rig.arrays(rng, 8000)
    y[1000:, 4] += 0.15 * rig.sensor_noise * rig.size[4]
    named, labels = benchmark.first_alarm(monitor, u, y)
    assert labels == ("y[4]",)
    assert 1500 < named < 8000


def test_a_bias_is_named_nearly_as_soon_as_a_tuned_cusum_sees_it():
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 6, 2, 10))
    behavior = cs.learn_behavior(rig.record(rng, 5000))
    ours, tuned = benchmark.delays(rig, behavior, rng, [0.7, 2, 5, 12], 1)
    assert np.all(ours <= 2 * tuned)


def test_a_sensor_that_lies_from_the_start_is_named(rng):
    rig, behavior = learned("white")
    u, y, _ = rig.arrays(rng, 200)
    y[:, 5] *= 2
    assert answers(cs.Monitor(behavior), u, y)[-1][1:3] == (("y[5]",), ())


def test_memory_does_not_grow_with_incidents(rng):
    rig, behavior = learned("white")
    monitor = cs.Monitor(behavior, probation=30)
    sizes = benchmark.memory_sizes(rig, monitor, rng, incidents=60, pause=100)
    assert len(monitor.incidents) == 60
    assert sizes[1] - sizes[0] < 1e5


def test_a_sensor_that_is_sampled_seldom(rng):
    rig, _ = learned("white")
    u, y, _ = rig.arrays(rng, 4000)
    y[:, 0] = np.repeat(y[::8, 0], 8)
    monitor = cs.Monitor(response(u[:3000], y[:3000]))
    y[3600:, 2] += rig.size[2]
    found = answers(monitor, u[3000:], y[3000:])
    assert not any(each[1] for each in found[:600])
    assert found[-1][1] == ("y[2]",)


def test_heavy_tails_alone_open_hardly_any_incident(rng):
    rig, behavior = learned("heavy")
    monitor = cs.Monitor(behavior)
    assert not any(each[1] for each in answers(monitor, *rig.arrays(rng, 8000)[:2]))
    assert len(monitor.incidents) <= 1


@pytest.mark.parametrize("start", [20, 300])
def test_an_error_code_never_passes_while_the_filter_settles(start, rng):
    rig = Rig(ct.c2d(cs.plants.mass_spring_damper(), 1.0), 0.02, 0.0)
    u, y, _ = rig.arrays(rng, 400)
    false = y.copy()
    false[start : start + 3, 0] = -9999
    outputs = [each[0] for each in answers(cs.Monitor(rig.record(rng, 2000)), u, false)]
    assert np.abs((outputs - y) / rig.size).max() < 0.2


@pytest.mark.parametrize("sensor", range(3))
def test_a_frozen_sensor_brings_no_blame_on_others(sensor, rig, noisy_behavior, rng):
    u, y, _ = rig.arrays(rng, 330)
    y[200:, sensor] = y[199, sensor]
    found = [each[1] for each in answers(cs.Monitor(noisy_behavior), u, y)]
    assert set(found) == {(), (noisy_behavior.sensors[sensor],)}
    assert all(found[220:])


def test_a_sensor_that_rests_at_its_cut_off_is_not_blamed(rng):
    u, y = habits.lags(rng, 4200)
    y = y / y.std(axis=0) + 0.03 * rng.standard_normal(y.shape)
    y[:, 3] = np.maximum(y[:, 3], 0.0)
    monitor = cs.Monitor(response(u[:3000], y[:3000]))
    assert not any(each[1] for each in answers(monitor, u[3000:], y[3000:]))
