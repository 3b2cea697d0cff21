"""The exact score under heavy tails."""

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import simulation
from benchmarks.simulation import Rig, random_plant


def test_heavy_tails_cost_little_sensitivity(monkeypatch):
    """On a motor, a bias that is named under Gaussian noise is at 1.5 times that under t(5)."""
    motor = ct.ss([[-2, 10], [-2, -20]], [[0], [20]], [[1, 0], [0, 1], [1, 0]], 0)
    rig, rng = Rig(ct.c2d(motor, 0.01)), np.random.default_rng(0)
    least = cs.learn_behavior(rig.record(rng, 3000)).sensitivity
    monkeypatch.setattr(
        simulation, "draw", lambda rng, shape, _: rng.standard_t(5, shape) * 0.6**0.5
    )
    behavior, named = cs.learn_behavior(rig.record(rng, 3000)), 0
    assert "No linear model" not in str(behavior)
    for label in [*behavior.sensors] * 5:
        false = cs.attacks.bias(rig.record(rng, 500), label, 1.5 * least[label], start=2.5)
        named += cs.identify_attacks(behavior, false).attacked == (label,)
    assert named >= 14


def test_a_tail_is_saved(rng, tmp_path):
    rig = Rig(random_plant(rng, 2, 1, 3), kind="heavy")
    behavior = cs.learn_behavior(rig.record(rng, 2000))
    behavior.save(tmp_path / "b.npz")
    tail = cs.load_behavior(tmp_path / "b.npz")._learned.baseline.tail
    assert tail == behavior._learned.baseline.tail
    assert tail.freedom == pytest.approx(3, abs=1)


def test_chance_seldom_costs_a_gaussian_plant_its_tests():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rig = Rig(random_plant(rng, 2 + seed % 5, 1 + seed % 2, 3 + seed % 4))
        assert cs.learn_behavior(rig.record(rng, 1000))._learned.baseline.gaussian
