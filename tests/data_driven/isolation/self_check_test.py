"""Learning from poisoned records, from one log, and from step tests."""

import pytest

import control_secure as cs
from benchmarks import learning


@pytest.mark.parametrize("case", learning.CASES, ids=lambda case: case.__name__)
def test_learning(case):
    assert learning.share_right(case, 2) == 1


def test_what_was_set_aside_is_saved(rng, tmp_path):
    behavior = cs.learn_behavior(learning.poisoned(learning.random_rig(rng), rng))
    behavior.save(tmp_path / "b.npz")
    loaded = cs.load_behavior(tmp_path / "b.npz")
    assert [each.channels for each in loaded.set_aside] == [("y[0]",), ("y[3]",)]
    assert loaded.set_aside == behavior.set_aside
    assert dict(loaded.sensitivity) == pytest.approx(dict(behavior.sensitivity))
