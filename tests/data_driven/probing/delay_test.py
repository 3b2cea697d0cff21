import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant, run

TIMES = 1.3 * np.arange(48)


@pytest.mark.parametrize("sensor", ["l2", "l3", "v3"])
@pytest.mark.parametrize("lag", [1, 5])
def test_the_papers_example(plant, live, sensor, lag):
    late_step = ct.forced_response(plant, TIMES, 1.0 * (TIMES > 5))
    for test in (
        ct.impulse_response(plant, TIMES),
        ct.step_response(plant, TIMES),
        late_step,
        live,
    ):
        for record in (test, cs.attacks.bias(test, [0, 1, 2], 20.0)):
            assert len(cs.identify_delay(record, [1, 1, 1]).attack_free) == 3
            verdict = cs.identify_delay(cs.attacks.delay(record, sensor, lag), [1, 1, 1])
            assert (verdict.delay, verdict.undecided) == ({sensor: lag}, ())


def test_all_delayed(live):
    verdict = cs.identify_delay(cs.attacks.delay(live, [0, 1, 2], 2), 1)
    assert verdict.attack_free == ()
    assert "All sensors are delayed" in verdict.reason


def test_a_delay_that_begins_midway(plant, rng):
    live = ct.forced_response(plant, U=rng.standard_normal(300))
    verdict = cs.identify_delay(cs.attacks.delay(live, "v3", 3, start=130.0), 1)
    assert (verdict.delay, verdict.onset) == ({"v3": 3}, {"v3": 130.0})
    np.testing.assert_allclose(verdict.reconstructed.y[:, :-3], live.y[:, :-3])


def test_several_inputs_and_higher_degrees(rng):
    plant = ct.ss(
        np.eye(4, k=-1) + 0.5 * np.eye(4), np.eye(4)[:, [0, 2]], np.eye(4), np.eye(4, 2, -3), 1
    )
    degrees = cs.relative_degree(plant)
    np.testing.assert_array_equal(degrees, [1, 2, 1, 0])
    steps = ct.step_response(plant, np.arange(30))
    steps.y[1] = np.roll(steps.y[1], 3, axis=-1) * (np.arange(30) >= 3)
    driven = cs.attacks.delay(
        ct.forced_response(plant, U=rng.standard_normal((2, 200)), X0=1.0), 1, 3
    )
    for record in (steps, driven):
        verdict = cs.identify_delay(record, degrees)
        assert (verdict.delay, verdict.undecided) == ({"y[1]": 3}, ())
    one = ct.forced_response(plant, U=np.outer([1, 0], np.ones(30)))
    assert cs.identify_delay(one, degrees).attacked == ()


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_random_noisy_plants(rng, noise):
    alarms = right = 0
    for _ in range(30):
        live = Rig(random_plant(rng, 4, rng.integers(1, 3), 3), noise, noise).record(rng, 1000)
        alarms += bool(cs.identify_delay(live, 1).attacked)
        lag = int(rng.integers(3, 20))
        right += cs.identify_delay(cs.attacks.delay(live, 2, lag), 1).delay == {"y[2]": lag}
    assert alarms <= 1
    assert right >= 26


@pytest.mark.parametrize("noise", [0.0, 1e-4, 0.02])
def test_a_faint_first_answer_is_no_delay(rng, noise):
    chain = ct.c2d(cs.plants.chain(6), 0.5)
    for u in (np.eye(1, 200).T, np.ones((200, 1)), rng.standard_normal((1500, 1))):
        y = run(chain, u)
        y += noise * y.std(axis=0) * rng.standard_normal(y.shape)
        assert cs.identify_delay(response(u, y), 1).attacked == ()


def test_the_papers_delay_under_noise(plant, rng):
    live = Rig(plant, 0.01, 0.0).record(rng, 3000)
    assert cs.identify_delay(cs.attacks.delay(live, "l3", 5), 1).delay == {"l3": 5}


def test_bad_arguments(plant, live):
    for degrees in ([1, 1], -1, 1.5, {"l2": 1}):
        with pytest.raises(ValueError, match="relative_degree"):
            cs.identify_delay(live, degrees)
    with pytest.raises(ValueError, match="c2d"):
        cs.identify_delay(ct.impulse_response(cs.plants.mass_spring_damper()), 1)
    with pytest.raises(ValueError, match="poorly excited"):
        cs.identify_delay(ct.forced_response(plant, U=np.sin(np.arange(200))), 1)
