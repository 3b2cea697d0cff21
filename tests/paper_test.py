"""Each place where the paper and its own example disagree."""

from itertools import combinations

import control as ct
import numpy as np
import pytest

import control_secure as cs
from control_secure import paper

PAIRS = list(combinations(("l2", "l3", "v3"), 2))
TIMES = 1.3 * np.arange(48)


def test_hankel():
    expected = [[1, 2], [11, 12], [2, 3], [12, 13]]
    np.testing.assert_array_equal(paper.hankel([range(5), range(10, 15)], 1, 2, 2), expected)


def test_the_rank_is_13_not_19_and_the_models_predict_exactly(clean, live):
    models = paper.subset_models(clean, 6, 1)
    for pair in PAIRS:
        assert paper.rank_condition(clean, pair, 6) == (13, 19)
        inputs, states, following = paper.data_matrices(live, pair, 6)
        assert states.shape == (18, 41)
        np.testing.assert_allclose(models[pair] @ np.vstack([inputs, states]), following, atol=1e-8)
    assert paper.rank_condition(clean, "l3", 6) == (13, 13)


def test_algorithm_1_needs_a_threshold(clean, live):
    assert paper.algorithm1(clean, live, 6, 1).sample == 6
    assert paper.algorithm1(clean, live, 6, 1, threshold=1e-8).attack_free == ("l2", "l3", "v3")
    result = paper.algorithm1(clean, cs.attacks.ramp(live, "v3", 0.05, 26.0), 6, 1, threshold=1e-8)
    assert (result.attack_free, result.sample) == (("l2", "l3"), 21)


def test_algorithm_1_is_misled_by_slight_noise(plant, rng):
    right = np.zeros(2)
    for _ in range(60):
        records = [ct.forced_response(plant, U=rng.standard_normal(n)) for n in (48, 7 + 41)]
        noise = 1e-3 * records[0].y.std(axis=1)
        clean, live = (
            cs.attacks.inject(r, [0, 1, 2], noise[:, None] * rng.standard_normal((3, 48)))
            for r in records
        )
        for index, size in enumerate((3, 3000)):
            false = cs.attacks.bias(live, "v3", size * noise[2], start=6 * 1.3)
            right[index] += paper.algorithm1(clean, false, 6, 1).attack_free == ("l2", "l3")
    assert right[0] < 50
    assert right[1] == 60


def test_algorithm_2_picks_an_attacked_pair(live):
    result = paper.algorithm2(cs.attacks.freeze(live, "v3", value=0.01), 6, 1)
    assert (list(result.scores.values()), result.attack_free) == ([13, 12, 14], ("l3", "v3"))
    assert (
        list(paper.algorithm2(cs.attacks.freeze(live, "l2", value=0), 6, 1).scores.values())
        == [13] * 3
    )


def test_the_relative_degrees_depend_on_a_tolerance(plant):
    np.testing.assert_allclose((plant.C @ plant.B).ravel(), [1.7e-2, 1.3e-4, 5.1e-4], rtol=0.04)
    for tol, expected in (
        (1.2e-6, [1, 1, 1]),
        (1.4e-6, [1, 2, 1]),
        (5e-6, [1, 2, 1]),
        (5.2e-6, [1, 2, 2]),
    ):
        np.testing.assert_array_equal(cs.relative_degree(0.01 * plant, tol=tol), expected)


def test_algorithm_3_trusts_some_even_when_all_are_delayed(plant):
    impulse = ct.impulse_response(plant, TIMES)
    result = paper.algorithm3(cs.attacks.delay(impulse, "l3", 5), [1, 1, 1])
    assert (result.attack_free, result.scores["l3"]) == (("l2", "v3"), 5)
    assert (
        len(paper.algorithm3(cs.attacks.delay(impulse, [0, 1, 2], 5), [1, 1, 1]).attack_free) == 3
    )


def test_one_model_for_each_subset_does_not_scale():
    with pytest.raises(ValueError, match=r"2\.9e\+25 models"):
        paper.subset_models(cs.as_response(np.ones((200, 100))), 2, 30)
