"""Honest sensors with odd habits, and a nonlinear plant."""

import numpy as np
import pytest

from benchmarks import habits


@pytest.mark.parametrize("name", habits.HABITS)
def test_a_habit_is_no_fault_and_hides_none(name):
    assert all(habits.habit_case(name, np.random.default_rng(1)))


def test_tanks_with_square_root_outflow():
    assert all(habits.tank_case(np.random.default_rng(1)))
