"""The network: its layers against plain loops, and its fit."""

import json

import numpy as np
from scipy.special import expit

from benchmarks import records
from benchmarks.network.examples import examples_of
from benchmarks.network.manifest import digest
from control_secure._stages.score.network import layers
from control_secure._stages.score.network.features import FACTS, FEATURES, Shown
from control_secure._stages.score.network.passes import _suspects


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


def test_the_mask_does_not_flicker_between_two_suspects(rng):
    odds = np.array([[-1.2], [-1.4], [-7], [-7]]) + 0.5 * rng.uniform(-1, 1, (4, 2000))
    for tried in (1, 2):
        masked = _suspects(odds, np.ones(odds.shape, bool), tried)
        assert masked.mean(axis=1).tolist() == [1, tried - 1, 0, 0]
