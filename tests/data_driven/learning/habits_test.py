"""Honest sensors with odd habits, and a nonlinear plant."""

import numpy as np
import pytest
from scipy.signal import lfilter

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


def vanes(rng, centre, rows):
    wind = centre + lfilter([6], [1, -0.985], rng.standard_normal(rows))
    return (wind[:, None] + [0, 2, -3, 1] + 1.5 * rng.standard_t(5, (rows, 4))).round(1)


def test_passing_through_north_changes_no_verdict(rng):
    """The vanes do so for the first time in a live log, or in one that is audited."""
    for _ in range(4):
        clean, y = vanes(rng, 180, 2000), vanes(rng, 350, 1000)
        behavior = cs.learn_behavior(response(clean[:, :0], clean))
        wrapped, plain = response(y[:, :0], y % 360), response(y[:, :0], y)
        assert not cs.audit_record(wrapped).attacked
        verdicts = [cs.identify_attacks(behavior, each) for each in (wrapped, plain)]
        assert set(verdicts[0].attacked) <= {*verdicts[1].attacked, *verdicts[1].undecided}


def test_a_state_beyond_the_clean_range_is_seldom_a_fault(rng):
    """The wind has veered by five deviations, where the model's error in each gain adds up."""
    alarms = 0
    for _ in range(12):
        clean, y = vanes(rng, 180, 2000), vanes(rng, 350, 1000)
        verdict = cs.identify_attacks(response(clean[:, :0], clean), response(y[:, :0], y))
        alarms += bool(verdict.incidents)
    assert alarms <= 2


def test_a_probe_may_rest_on_a_step_of_its_converter(rng):
    """Its noise is a quarter of a step, and the logger's calibration hides the steps by a trace."""
    for _ in range(4):
        true = np.outer(np.linspace(0, 9, 4000), [1, 2, 3, 4]) + rng.normal(0, 0.27, (4000, 4))
        y = np.c_[true.round() + rng.normal(0, 0.01, true.shape), rng.normal(size=4000).cumsum()]
        assert not cs.audit_record(response(y[:, :0], y)).attacked
