"""`Verdict.scores`, and the exact score under heavy tails."""

import control as ct
import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import control_secure as cs
from benchmarks import simulation
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant, true_noise


@pytest.fixture(scope="module")
def learned(learn):
    rng = np.random.default_rng(3)
    rig = Rig(random_plant(rng, 4, 2, 5))
    return rig, learn(rig.record(rng, 3000))


def assert_statuses_follow_from_scores(verdict):
    """Over each stretch of one status, the mean log odds lie where `Verdict.scores` says."""
    bounds = {"attacked": (1, np.inf), "attack-free": (-np.inf, -3), "undecided": (-3, 1)}
    for label, statuses in verdict.timeline.astype(str).items():
        stretches = (statuses != statuses.shift()).cumsum()
        for (_, status), odds in verdict.scores[label].groupby([stretches, statuses]):
            assert status == "unchecked" or bounds[status][0] < odds.mean() < bounds[status][1]


def test_every_value_has_its_own_log_odds(learned, rng):
    rig, behavior = learned
    u, y, _ = rig.arrays(rng, 900)
    y[200:400, 1] += rig.size[1]
    u[600:700, 0] += 1.0
    y[50:55, 3] = np.nan
    verdict = cs.identify_attacks(behavior, response(u, y), exclude=(840, 860))
    scores = verdict.scores
    assert list(scores) == ["u[0]", "u[1]", *verdict.sensors]
    assert scores.index.equals(verdict.timeline.index)
    missing = np.isnan(np.c_[u, y])
    missing[840:861] = True
    np.testing.assert_array_equal(scores.isna(), missing)
    assert scores.nunique().min() > 500
    false = np.zeros(missing.shape, dtype=bool)
    false[200:400, 3] = false[600:700, 0] = True
    assert np.sum((scores > 0).to_numpy() != false) <= 6
    assert_statuses_follow_from_scores(verdict)


def test_a_bias_too_faint_to_name_still_raises_its_odds(rng):
    rig = Rig(random_plant(rng, 4, 2, 5))
    behavior, scores = cs.learn_behavior(rig.record(rng, 3000)), {}
    for size in (0.0, 0.25):
        for trial in range(12):
            u, y, _ = rig.arrays(rng, 600)
            y[200:500, 0] += size * rig.sensor_noise * rig.size[0]
            model = cs.secure_state_estimate(rig.plant, response(u, y), **true_noise(rig)).verdict
            for way, verdict in enumerate([cs.identify_attacks(behavior, response(u, y)), model]):
                scores.setdefault((way, size), []).append(verdict.scores["y[0]"][200:500].mean())
                if not trial:
                    assert_statuses_follow_from_scores(verdict)
    for way in range(2):
        assert mannwhitneyu(scores[way, 0.25], scores[way, 0.0]).statistic / 144 > 0.85


def test_without_noise_rival_liars_are_in_doubt(clean, live):
    false = cs.attacks.bias(cs.attacks.bias(live, 0, 0.1, start=20.0), 1, 0.2, start=20.0)
    verdict = cs.identify_attacks(clean, false)
    assert verdict.incidents
    assert_statuses_follow_from_scores(verdict)


def test_heavy_tails_cost_little_sensitivity(monkeypatch):
    """On a motor, a bias that is named under Gaussian noise is at twice the size under t(5)."""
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


def test_noise_that_comes_in_gusts_is_no_heavy_tail(rng):
    rig = Rig(random_plant(rng, 2, 1, 3), 0.0, 0.0)
    u, y, _ = rig.arrays(rng, 4000)
    gusts = np.exp(0.6 * rng.standard_normal((200, 1))).repeat(20, axis=0)
    for sizes, is_linear in ((gusts, False), (rng.permutation(gusts), True)):
        noisy = y + 0.05 * rig.size * sizes * rng.standard_normal(y.shape)
        assert cs.learn_behavior(response(u, noisy))._learned.baseline.linear == is_linear
