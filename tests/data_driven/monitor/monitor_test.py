import tracemalloc

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import loop
from benchmarks.simulation import Rig, random_plant
from benchmarks.windows import KINDS


@pytest.fixture(scope="module")
def pendulum():
    return loop.pendulum()


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(1)
    rig = Rig(random_plant(rng, 4, 2, 7))
    return rig, cs.learn_behavior(rig.record(rng, 4000))


def steps(monitor, u, y):
    return [monitor.update(*sample) for sample in zip(u, y, strict=True)]


@pytest.mark.parametrize("sensor", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_loop_holds(pendulum, kind, sensor):
    rig, behavior = pendulum
    monitor = cs.Monitor(behavior)
    assert loop.state_rms(
        rig, loop.attack(kind, sensor, rig.size[sensor]), monitor
    ) <= 1.5 * loop.state_rms(rig)
    assert {e.sensor for e in monitor.events if e.status == "attacked"} <= {
        behavior.sensors[sensor]
    }
    assert {e.sensor: e.status for e in monitor.events}[behavior.sensors[sensor]] != "attack-free"


def test_a_tie_between_two_sensors_does_not_shake_the_loop(pendulum):
    # A ramp on the tip is explained as well by one on the cart.
    rig, behavior = pendulum
    attacked = loop.state_rms(rig, loop.attack("ramp", 2, rig.size[2]), cs.Monitor(behavior))
    assert attacked <= 1.05 * loop.state_rms(rig)


def test_without_the_monitor_it_runs_away(pendulum):
    rig, _ = pendulum
    assert loop.state_rms(rig, loop.attack("gain", 1, 0.0)) > 1e3 * loop.state_rms(rig)


def test_liars_in_turn_and_at_once(wide, rng):
    rig, behavior = wide
    u, y, states = rig.arrays(rng, 900)
    y[200:, 0] += 2 * rig.size[0]
    y[400:, [3, 5]] -= 2 * rig.size[[3, 5]]
    y[600:, 6] += np.linspace(0, 0.5, 300) * rig.size[6]
    answers = steps(cs.Monitor(behavior), u, y)
    assert answers[199][1:] == ((), (), "")
    assert answers[200].attacked == ("y[0]",)
    assert answers[400].attacked == ("y[0]", "y[3]", "y[5]")
    assert answers[-1].attacked == ("y[0]", "y[3]", "y[5]", "y[6]")
    errors = (np.array([a.outputs for a in answers]) - states @ rig.plant.C.T) / rig.size
    assert np.abs(errors).max() < 0.4
    assert abs(errors[750:, 6].mean()) < 0.02


@pytest.mark.parametrize(
    ("options", "back"), [({}, 556), ({"probation": 40}, 340), ({"retrust": False}, None)]
)
def test_a_sensor_that_behaves_is_trusted_again(wide, rng, options, back):
    rig, behavior = wide
    u, y, _ = rig.arrays(rng, 700)
    y[200:300, 2] += 3 * rig.size[2]
    monitor = cs.Monitor(behavior, **options)
    steps(monitor, u, y)
    assert (
        monitor.events
        == [(200, "y[2]", "attacked"), (back, "y[2]", "attack-free")][: 2 if back else 1]
    )


@pytest.mark.parametrize("first", [0, 3, 150])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300, 1e7])
def test_absurd_readings_never_pass(wide, rng, value, first):
    rig, behavior = wide
    u, y, _ = rig.arrays(rng, 700)
    false = y.copy()
    false[first : first + 20, 1] = value
    u[100] = np.nan
    answers = steps(cs.Monitor(behavior), u, false)
    outputs = np.array([answer.outputs for answer in answers])
    assert np.abs((outputs - y) / rig.size).max() < 3
    assert {label for answer in answers for label in answer.attacked} <= (
        {"y[1]"} if value == value else set()
    )
    np.testing.assert_array_equal(outputs[-50:], y[-50:])


def test_a_kick_to_the_plant_is_survived(wide, rng):
    rig, behavior = wide
    before, after = rig.arrays(rng, 300), rig.arrays(rng, 700)
    u, y = np.r_[before[0], after[0][300:]], np.r_[before[1], after[1][300:]]
    answers = steps(cs.Monitor(behavior), u, y)
    assert any("do not fit" in answer.reason for answer in answers[300:340])
    assert answers[-1][1:] == ((), (), "")
    np.testing.assert_array_equal([answer.outputs for answer in answers[340:]], y[340:])


def test_a_long_clean_run(rng):
    rig = Rig(random_plant(rng, 2, 1, 3))
    monitor = cs.Monitor(rig.record(rng, 5000), mean_time_between_false_alarms=1e5)
    u, y, _ = rig.arrays(rng, 1_000_000)
    alarms, quiet, sizes = 0, True, []
    for k in range(len(u)):
        if k == 200_000:
            assert alarms <= 6
        if k == 970_000:
            tracemalloc.start()
        if k in (980_000, 999_999):
            sizes.append(tracemalloc.get_traced_memory()[0])
        step = monitor.update(u[k], y[k])
        calm = k < 20 or not (step.attacked or step.undecided)
        alarms, quiet = alarms + (quiet and not calm), calm
    tracemalloc.stop()
    assert alarms <= 20
    assert sizes[1] - sizes[0] < 3e6


def test_screen_and_apply_equal_update(wide, rng):
    rig, behavior = wide
    u, y, _ = rig.arrays(rng, 80)
    y[40:, 0] += 5
    monitor = cs.Monitor(behavior)
    for inputs, readings, expected in zip(u, y, steps(cs.Monitor(behavior), u, y), strict=True):
        by_label = dict(zip(behavior.sensors, readings, strict=True))
        np.testing.assert_array_equal(monitor.screen(by_label).outputs, expected.outputs)
        monitor.apply(inputs)
    with pytest.raises(ValueError, match="screen"):
        monitor.apply(u[0])
    with pytest.raises(ValueError, match="needs 7"):
        monitor.update(u[0], y[0, :3])


def test_feedthrough(rng):
    rig = Rig(random_plant(rng, 3, 1, 4, feedthrough=True))
    monitor = cs.Monitor(rig.record(rng, 2000))
    u, y, _ = rig.arrays(rng, 200)
    y[100:, 2] += 3 * rig.size[2]
    steps(monitor, u, y)
    assert monitor.events == [(100, "y[2]", "attacked")]
    with pytest.raises(ValueError, match="update"):
        monitor.screen(y[0])


def test_the_block_equals_the_monitor_inside_a_loop(pendulum, rng):
    rig, behavior = pendulum
    labels, plant = list(behavior.sensors), rig.plant
    true, safe = ([f"{label}_{suffix}" for label in labels] for suffix in ("true", "safe"))
    real = ct.ss(plant.A, plant.B, plant.C, 0, 0.05, inputs="force", outputs=true)
    attack = cs.attacks.freeze_block(real, 1, start=5.0, value=0.2, outputs=labels)
    # A static controller: any path from its output back through the monitor would be algebraic.
    gain = ct.ss(
        [], [], [], [[0.0, 0.0, 1e-3, 1.0]], 0.05, inputs=[*safe, "steer"], outputs="force"
    )
    observer = ct.ss(
        plant.A - rig.observer @ plant.C,
        np.c_[rig.observer, plant.B],
        -rig.gain,
        0,
        0.05,
        inputs=[*safe, "force"],
        outputs="feedback",
    )
    total = ct.summing_junction(["feedback", "r"], "steer")
    flags = [f"{label}_attacked" for label in labels]
    system = ct.interconnect(
        [real, attack, cs.create_monitor_iosystem(behavior), observer, total, gain],
        inputs="r",
        outputs=["force", *labels, *safe, *flags],
    )
    t, r = 0.05 * np.arange(200), rng.standard_normal(200)
    first, second = (ct.input_output_response(system, t, r).y for _ in range(2))
    np.testing.assert_array_equal(first, second)
    answers = steps(cs.Monitor(behavior), first[:1].T, first[1:4].T)
    np.testing.assert_array_equal([answer.outputs for answer in answers], first[4:7].T)
    np.testing.assert_array_equal(
        [np.isin(labels, answer.attacked) for answer in answers], first[7:].T
    )
    np.testing.assert_array_equal(first[8], t > 4.99)


def test_block_labels(wide):
    block = cs.create_monitor_iosystem(wide[1])
    assert block.input_labels[6:] == ["y[6]", "u[0]", "u[1]"]
    assert block.output_labels[6:8] == ["y_safe[6]", "y_attacked[0]"]
