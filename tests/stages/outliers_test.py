"""Spikes under heavy-tailed noise."""

import numpy as np
import pytest

import control_secure as cs
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant


@pytest.fixture(scope="module")
def plant(learn):
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 6, 2, 5), kind="heavy")
    u, y, states = rig.arrays(rng, 3000)
    largest = np.abs(y - states @ rig.plant.C.T).max(axis=0)
    return learn(response(u, y)), largest, *rig.arrays(rng, 300)[:2]


def spiked(plant, sensor, size, rows=1, **options):
    behavior, largest, u, y = plant
    y = y.copy()
    y[150 : 150 + rows, sensor] += size * largest[sensor]
    return cs.identify_attacks(behavior, response(u, y), **options)


@pytest.mark.parametrize("rows", [1, 3])
def test_a_gross_spike_is_its_sensors_and_not_the_plants(plant, rows):
    """It is named on every sensor, but the network may miss one that lasts a single row."""
    seen = [j for j in range(5) if spiked(plant, j, 8, rows).incidents]
    assert len(seen) >= (5 if rows > 1 or plant[0]._learned.baseline.linear else 4)
    for sensor in seen:
        assert_is_spike(plant, sensor, rows)


def assert_is_spike(plant, sensor, rows):
    (incident,) = spiked(plant, sensor, 8, rows).incidents
    assert (incident.cause, incident.kind) == ("sensor", {f"y[{sensor}]": "spike"})
    assert (incident.start, incident.end) == (150, 150 + rows)
    assert incident.size[f"y[{sensor}]"] == pytest.approx(8 * plant[1][sensor], rel=0.1)


@pytest.mark.parametrize("sensor", range(5))
def test_what_the_noise_gives_in_one_record_of_thirty_is_no_incident(plant, sensor):
    # Student's t with 3 degrees of freedom: 5 * 300 / 3000 / 2.5**3 = 1 / 31.
    assert not spiked(plant, sensor, 2.5).incidents


@pytest.mark.parametrize("learn", ["network"], indirect=True)
def test_no_spike_is_blamed_or_cleared_where_no_liar_is_allowed(plant):
    verdict = spiked(plant, 0, 8, max_attacked=0)
    assert (verdict.attacked, verdict.undecided) == ((), ("y[0]",))
