"""Honest sensors with odd habits, and a nonlinear plant."""

import numpy as np
import pytest

import control_secure as cs
from benchmarks import habits
from benchmarks.records import response


@pytest.mark.parametrize("name", habits.HABITS)
def test_a_habit_is_no_fault_and_hides_none(name):
    assert all(habits.habit_case(name, np.random.default_rng(1)))


def test_tanks_with_square_root_outflow():
    assert all(habits.tank_case(np.random.default_rng(1)))


def rounded_total(rng, stored):
    """Return a record whose last sensor is a total in whole units, of which some are `stored`."""
    u, y = habits.lags(rng, 3601)
    time, total = np.arange(len(y)), np.cumsum(y[:, 3] / y[:, 3].std() + 5)
    total = np.interp(time, time[::stored], total[::stored]).round()
    return u, np.c_[y[:, :3] + 0.02 * rng.standard_normal((len(y), 3)), total]


@pytest.mark.parametrize("stored", [1, 200])
def test_rounding_alone_is_not_taken_for_interpolation(stored, rng):
    u, y = rounded_total(rng, stored)
    assert ("Interpolated" in str(cs.learn_behavior(response(u, y)))) == (stored > 1)


def test_a_total_in_whole_units_that_counts_a_fifth_too_much_is_named(rng):
    u, y = rounded_total(rng, 1)
    behavior = cs.learn_behavior(response(u[:3000], y[:3000]))
    y[3300:, 3] += np.arange(301)
    assert cs.identify_attacks(behavior, response(u[3000:], y[3000:])).attacked == ("y[3]",)
