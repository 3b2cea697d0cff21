"""The decoder, against brute force."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from control_secure._stages.incidents.decoder import Span, Table, best_runs, decoded


def worth(marks, gain, cost):
    return np.nansum(gain * marks) - cost * np.count_nonzero(np.diff(marks, prepend=0, append=0))


@pytest.mark.parametrize("cost", [0.0, 0.4, 1.5])
def test_the_runs_are_the_best_of_all_paths(cost, rng):
    for _ in range(10):
        gain, marks = np.where(rng.random(9) < 0.15, np.nan, rng.normal(0.3, 2, 9)), np.zeros(9)
        for run in best_runs(gain, cost):
            marks[run] = 1
        best = max(worth(np.array(path), gain, cost) for path in product([0, 1], repeat=9))
        assert worth(marks, gain, cost) == pytest.approx(best)


def test_a_fault_a_doubt_and_an_upset():
    false, upset = np.full((3, 300), -6.0), np.full(300, -6.0)
    false[0, 90:210], false[0, 100:200], false[0, 140:160] = -1.0, 3.0, np.nan
    false[1, 20], false[1, 50:150], false[2], upset[250:] = 5.0, -0.5, np.nan, 2.0
    false[0, 260:], table = -8.0, Table(false, upset, 0, 0.0)
    false[1, 260:] = -2.0
    assert decoded(table) == [
        Span(None, slice(250, 300), 2.0, undecided={1}),
        Span(0, slice(100, 200), 3.0, is_blamed=True),
        Span(1, slice(20, 21), 5.0, is_blamed=True),
        Span(1, slice(50, 150), -0.5, undecided={1}),
    ]
    assert [x.channel for x in decoded(replace(table, level=3.2)) if x.is_blamed] == [1]


def test_who_can_be_blamed_or_doubted():
    """The channels are two inputs and three sensors, each of them false and later faintly so."""
    false = np.tile(np.repeat([4.0, -6.0, -0.5], 50), (5, 1))
    table = Table(false, np.full(150, -6.0), 2, 0.0, frozenset({1, 2}), frozenset({3}))
    assert [(x.channel, x.rows.start, x.is_blamed, x.undecided) for x in decoded(table)] == [
        (0, 0, True, set()),
        (2, 0, False, set()),
        (3, 0, False, {1}),
        (3, 100, False, {1}),
        (4, 0, True, set()),
        (4, 100, False, {2}),
    ]


def test_a_sensor_at_barely_even_odds_is_doubted_and_not_blamed():
    false = np.full((2, 300), -8.0)
    false[:, 100:200] = [[0.5], [1.5]]
    spans = decoded(Table(false, np.full(300, -8.0), 0, 0.0))
    assert [(x.rows, x.is_blamed) for x in spans] == [(slice(100, 200), x) for x in (False, True)]


def test_an_upset_begins_where_its_odds_reach_half_their_height():
    upset = np.repeat([-8.0, 1.0, 8.0], [100, 100, 800])
    (span,) = decoded(Table(np.full((2, 1000), -8.0), upset, 0, 0.0))
    assert span.rows == slice(200, 1000)
