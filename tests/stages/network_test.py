"""The network: its layers against plain loops, and its verdicts against a simulation's truth."""

import json

import numpy as np
import pytest
from scipy.special import expit

import control_secure as cs
from benchmarks import records
from benchmarks.network.examples import examples_of
from benchmarks.network.manifest import digest
from benchmarks.network.wired import wired
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant
from control_secure._stages.network import layers
from control_secure._stages.network.features import FACTS, FEATURES, Shown


def test_the_shipped_fit_was_made_for_these_features():
    """If this fails, run ``python -m benchmarks.network.fit``."""
    with np.load(layers.WEIGHTS) as arrays:
        manifest = json.loads(arrays["manifest"].item())
    np.testing.assert_allclose(digest(), manifest["digest"], atol=2e-3)
    assert set(manifest["measured plants"]) == {*records.MEASURED, "plane_engine"}
    assert layers.WEIGHTS.stat().st_size < 2e6


def test_the_recurrence_is_as_its_equation_says(rng):
    gates, values = rng.standard_normal((2, 3, 20, 64))
    expected, opening = np.zeros(gates.shape), expit(gates + np.tile(layers._GATES, 2))
    for half, steps in ((slice(32), range(20)), (slice(32, None), range(19, -1, -1))):
        h = 0.0
        for k in steps:
            z = opening[:, k, half]
            h = expected[:, k, half] = (1 - z) * h + z * values[:, k, half]
    np.testing.assert_allclose(layers.shipped().recurrence(gates, values), expected, atol=1e-6)


def test_the_order_of_the_channels_does_not_matter(rng):
    shown = Shown(
        rng.normal(size=(5, 300, FEATURES)), rng.random((5, FACTS)), rng.random((3, 5, 5))
    )
    order = [3, 0, 4, 2, 1]
    moved = Shown(shown.readings[order], shown.channels[order], shown.links[:, order][..., order])
    (false, upset), (other, same) = map(layers.shipped(), (shown, moved))
    np.testing.assert_allclose(other, false[order], atol=1e-8)
    np.testing.assert_allclose(same, upset, atol=1e-8)


def test_a_seed_fixes_a_plants_examples(data):
    first, again = (examples_of([0, 0], layers.shipped().weights) for _ in range(2))
    assert any(each.false.any() for each in first)
    for one, other in zip(first, again, strict=True):
        np.testing.assert_array_equal(one.shown.readings, other.shown.readings)


@pytest.fixture(scope="module")
def heavy():
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 4, 2, 6), kind="heavy")
    return rig, cs.learn_behavior(rig.record(rng, 3000))


def judged(behavior, u, y, **options):
    with wired():
        return cs.identify_attacks(behavior, response(u, y), **options)


def test_a_masked_liar_keeps_its_deviation_and_upsets_no_other(heavy, rng):
    (rig, behavior), masked = heavy, np.zeros((8, 900), dtype=bool)
    scaling, views = behavior._learned.scaling, behavior._learned.baseline.features().views
    u, y, _ = rig.arrays(rng, 900)
    u, y, masked[3, 300:600] = scaling.inputs(u), scaling.readings(y), True
    lie = 5.0 * masked
    honest, false = (views(u, each, masked=masked) for each in (y, y + lie[2:].T))
    np.testing.assert_allclose(false.deviation - honest.deviation, [lie] * 3, atol=1e-6)
    assert np.abs(honest.deviation[:2, 3, 300:600]).mean() < 0.2


def test_overlapping_faults_and_an_actuators_are_named(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 1500)
    y[300:900, 1] += rig.size[1]
    y[500:600, 4] -= rig.size[4]
    u[1100:1300, 1] -= 1.0
    incidents = judged(behavior, u, y).incidents
    assert [each.channels for each in incidents] == [("y[1]",), ("y[4]",), ("u[1]",)]
    spans, sizes = [(x.start, x.end) for x in incidents], [[*x.size.values()] for x in incidents]
    np.testing.assert_allclose(spans, [(300, 900), (500, 600), (1100, 1300)], atol=2)
    np.testing.assert_allclose(sizes, [[rig.size[1]], [-rig.size[4]], [1.0]], rtol=0.1)


def test_healthy_records_seldom_have_an_incident(heavy, rng):
    rig, behavior = heavy
    assert sum(bool(judged(behavior, *rig.arrays(rng, 300)[:2]).incidents) for _ in range(40)) <= 2


def test_what_the_caller_knows_enters_the_table(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 600)
    y[300:, 1] += rig.size[1]
    assert judged(behavior, u, y, tolerance={"y[1]": 0.2 * rig.size[1]}).attacked == ("y[1]",)
    assert not judged(behavior, u, y, tolerance={"y[1]": 2 * rig.size[1]}).incidents
    barred, trusted = judged(behavior, u, y, max_attacked=0), judged(behavior, u, y, trusted=1)
    assert (barred.attacked, barred.undecided) == ((), ("y[1]",))
    assert "y[1]" in trusted.attack_free
    assert trusted.incidents


def test_an_exact_replay_is_certain(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 900)
    y[500:600, 2] = y[100:200, 2]
    (incident,) = judged(behavior, u, y).incidents
    assert (incident.start, incident.end, incident.kind) == (500, 600, {"y[2]": "replay"})
    assert incident.confidence > 0.999
