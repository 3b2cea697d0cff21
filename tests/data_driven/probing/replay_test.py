import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant, run
from tests.oracles import positions


@pytest.mark.parametrize("sensor", range(3))
def test_the_papers_example(clean, live, sensor):
    assert positions(cs.identify_replay(live)) == (set(), set())
    for false, kind, onset in (
        (cs.attacks.freeze(live, sensor, value=0.01), "freeze", 0.0),
        (cs.attacks.freeze(live, sensor, value=0.0), "freeze", 0.0),
        (cs.attacks.freeze(live, sensor, start=26.0), "freeze", 26.0),
        (cs.attacks.replay(live, sensor, source=clean), "replay", 0.0),
        (cs.attacks.replay(live, sensor, start=39.0), "replay", 39.0),
    ):
        for order in (None, 6):
            verdict = cs.identify_replay(false, order=order)
            assert positions(verdict) == ({sensor}, set())
            assert (*verdict.kind.values(), *verdict.onset.values()) == (kind, pytest.approx(onset))


@pytest.mark.parametrize("noise", [0.0, 0.02, 0.2])
@pytest.mark.parametrize("kind", ["white", "coloured", "heavy"])
def test_random_plants(rng, noise, kind):
    alarms = named = 0
    for trial in range(20):
        rig = Rig(
            random_plant(rng, rng.integers(2, 9), rng.integers(1, 3), 4),
            noise,
            noise,
            trial % 4 == 0,
            kind,
        )
        (u, y, _), old = rig.arrays(rng, 600), rig.arrays(rng, 600)[1]
        alarms += bool(cs.identify_replay(response(u, y)).attacked)
        start = [0, 300, 450][trial % 3]
        y[start:, 1] = old[start:, 1]
        named += positions(cs.identify_replay(response(u, y))) == ({1}, set())
    assert alarms <= 1
    assert named >= 18


def test_dead_time_rounding_and_rest_are_no_freeze(rng):
    plant = random_plant(rng, 3, 1, 3)
    u = np.r_[np.zeros(50), rng.standard_normal(400)][:, None]
    y = run(plant, u)
    y[:, 0] = np.r_[np.zeros(6), y[:-6, 0]]
    for readings in (y, np.round(y, 1)):
        assert cs.identify_replay(response(u, readings)).attacked == ()


def test_a_sensor_of_pure_noise_is_undecided(rig, rng):
    u, y, _ = rig.arrays(rng, 500)
    assert positions(cs.identify_replay(response(u, np.c_[y, rng.standard_normal(500)]))) == (
        set(),
        {3},
    )


def test_too_many_failures_leave_all_undecided(live):
    assert len(cs.identify_replay(cs.attacks.freeze(live, [0, 1]), max_attacked=1).undecided) == 3
    assert len(cs.identify_replay(cs.attacks.freeze(live, [0, 1, 2])).undecided) == 3


def test_bad_records_are_refused(plant, live):
    with pytest.raises(ValueError, match="poorly excited"):
        cs.identify_replay(ct.forced_response(plant, U=np.sin(np.arange(200))))
    with pytest.raises(ValueError, match="no input"):
        cs.identify_replay(ct.initial_response(plant, live.t, 1.0))
    with pytest.raises(ValueError, match="at least 65"):
        cs.identify_replay(live, order=20)
