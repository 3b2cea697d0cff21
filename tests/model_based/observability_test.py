from itertools import combinations

import control as ct
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import control_secure as cs
from benchmarks.records import response
from benchmarks.simulation import run
from tests.oracles import exact_redundancy, integer_plant, observes

SEEDS = st.integers(0, 2**32 - 1)


def system(a, c, dt=0):
    return ct.ss(a, np.ones((len(a), 1)), c, 0, dt)


@settings(max_examples=300)
@given(SEEDS)
@example(1437)  # a multiple of the identity, whose rounding error the rescaling magnifies
def test_redundancy_equals_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    a, c = integer_plant(rng)
    expected = exact_redundancy(a, c)
    turn, scale = ortho_group.rvs(len(a), random_state=rng), 10 ** rng.uniform(-3, 3, len(a))
    units = 10 ** rng.uniform(-3, 3, (len(c), 1))
    for own_a, own_c in ((a, c), (turn.T @ a @ turn, c @ turn)):
        assert cs.sensor_redundancy(system(own_a, own_c)) == expected
        assert (
            cs.sensor_redundancy(system(own_a * scale / scale[:, None], units * own_c * scale))
            == expected
        )
    for lost in range(len(c)):
        check = cs.SensorSubsetObservability(system(a, c), lost)
        assert bool(check) == check.holds == (lost <= expected) == (check.margin > 0)
        if not check:
            assert len(check.counterexample) == len(c) - lost
            assert not observes(a, c[[int(label[2:-1]) for label in check.counterexample]])
            assert len(check.lost_modes)


def test_quick_sampling_where_the_rank_test_fails():
    plant = ct.c2d(
        system(np.diag(-np.arange(1.0, 13)), np.r_[np.ones((3, 12)), np.eye(1, 12)]), 1e-3
    )
    assert np.linalg.matrix_rank(ct.obsv(plant.A, plant.C)) < 12
    assert cs.sensor_redundancy(plant) == 2


def test_the_papers_plant(plant):
    for sys in (plant, cs.plants.mass_spring_damper()):
        before = [part.copy() for part in (sys.A, sys.B, sys.C)]
        check = cs.SensorSubsetObservability(sys, 2)
        assert (check.holds, check.counterexample, check.redundancy) == (False, ("l2",), 1)
        assert (check.detectable, check.detectability_redundancy) == (True, 2)
        assert "detect 1 attacked sensor(s) and name 0" in str(check)
        cs.relative_degree(sys), cs.undetectable_attack(sys, [1, 2], [0, 1.3])
        for old, new in zip(before, (sys.A, sys.B, sys.C), strict=True):
            np.testing.assert_array_equal(old, new)
    np.testing.assert_allclose(check.lost_modes, np.sort_complex(np.roots([10, 2, 1])))


def test_margin_is_the_weakest_view():
    check = cs.SensorSubsetObservability(system(np.diag([-1, -2]), [[1, 1e-4], [0.6, 0.8]]), 1)
    assert check.margin == pytest.approx(1e-4)


def test_an_unstable_hidden_mode_is_not_detectable():
    check = cs.SensorSubsetObservability(system(np.diag([1.2, 0.5]), [[1, 1], [0, 1]], 1), 1)
    assert (check.holds, check.detectable) == (False, False)


def test_an_exhausted_budget_gives_bounds(rng):
    plant = system(np.eye(8), rng.standard_normal((30, 8)))
    check = cs.SensorSubsetObservability(plant, 20, budget=50)
    assert check.holds is None
    assert check.bounds[0] < 22 <= check.bounds[1]
    with pytest.warns(RuntimeWarning, match="budget"):
        assert cs.sensor_redundancy(plant, budget=50) == check.bounds[0]


def test_relative_degree(plant, rng):
    continuous = cs.plants.mass_spring_damper()
    turned = ct.similarity_transform(
        continuous, np.diag(10 ** rng.uniform(-3, 3, 6)) @ ortho_group.rvs(6, random_state=rng)
    )
    for sys in (continuous, turned):
        np.testing.assert_array_equal(cs.relative_degree(sys), [4, 6, 5])
    np.testing.assert_array_equal(cs.relative_degree(cs.plants.chain(10)), np.arange(20, 0, -2))
    np.testing.assert_array_equal(cs.relative_degree(plant), [1, 1, 1])
    fractions = ct.tf(
        [[[1]], [[1, 2]], [[1, 0]], [[0]]], [[[1, 3, 3, 1]], [[1, 3, 5]], [[1, 1]], [[1]]]
    )
    np.testing.assert_array_equal(cs.relative_degree(fractions), [3, 1, 0, np.inf])
    assert cs.sensor_redundancy(ct.tf([1], [1, 2, 1])) == 0
    assert cs.sensor_redundancy(ct.ss([], [], [], [[1], [2]])) == 1


@settings(max_examples=100)
@given(SEEDS)
@example(50000)  # a multiple of the identity, which rotation leaves with rounding error
def test_relative_degree_equals_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    a, c = integer_plant(rng)
    b = rng.integers(-1, 2, (len(a), 2)) * (rng.random((len(a), 2)) < 0.3)
    hits = np.array([(c @ np.linalg.matrix_power(a, k) @ b).any(axis=1) for k in range(len(a))])
    expected = np.where(hits.any(axis=0), hits.argmax(axis=0) + 1, np.inf)
    sys = ct.ss(a, b, c, 0)
    for own in (sys, ct.similarity_transform(sys, ortho_group.rvs(len(a), random_state=rng))):
        np.testing.assert_array_equal(cs.relative_degree(own), expected)


@settings(max_examples=60)
@given(SEEDS)
def test_each_witness_passes_both_detectors(seed):
    rng = np.random.default_rng(seed)
    a, c = integer_plant(rng)
    spare = exact_redundancy(a, c)
    plant = ct.ss(a / (np.abs(np.linalg.eigvals(a)).max() + 1), np.eye(len(a)), c, 0, 1)
    for size in range(1, spare + 1):
        assert cs.undetectable_attack(plant, range(size), np.arange(9)) is None
    if 0 <= spare < len(c) - 1:
        blind = cs.SensorSubsetObservability(plant, spare + 1).counterexample
        liars = [label for label in plant.output_labels if label not in blind]
        clean, live = (response(u, run(plant, u)) for u in rng.standard_normal((2, 300, len(a))))
        attack = cs.undetectable_attack(plant, liars, live.t)
        assert np.abs(attack).max() == 1
        assert not attack[[plant.output_labels.index(label) for label in blind]].any()
        false = cs.attacks.inject(live, liars, 5 * attack)
        for verdict in (
            cs.identify_attacks(clean, false),
            cs.secure_state_estimate(plant, false).verdict,
        ):
            assert not verdict.incidents
            assert len(verdict.attack_free + verdict.unchecked) == len(c)


def test_a_witness_behind_an_unobservable_mode():
    attack = cs.undetectable_attack(system([[-1, 1], [0, -1]], [[0, 1], [0, 0]]), 0, [0.0, 1.0])
    np.testing.assert_allclose(attack, [[1, np.exp(-1)], [0, 0]])


@settings(max_examples=40)
@given(SEEDS)
def test_placement_is_the_least_that_works(seed):
    rng = np.random.default_rng(seed)
    a, c = integer_plant(rng)
    c, offered = c[:3], rng.integers(-1, 2, (4, len(a)))
    subsets = [list(s) for size in range(5) for s in combinations(range(4), size)]
    works = [s for s in subsets if exact_redundancy(a, np.r_[c, offered[s]]) >= 2]
    if works:
        added = [int(label[-2]) for label in cs.sensors_to_add(system(a, c), offered, 1)]
        assert added in works
        assert len(added) == len(works[0])
    else:
        with pytest.raises(ValueError, match="not enough"):
            cs.sensors_to_add(system(a, c), offered, 1)
    if observes(a, c):
        rows = range(len(c))
        subsets = [list(s) for size in range(4) for s in combinations(rows, size)]
        works = [
            s
            for s in subsets
            if all(observes(a, np.delete(c, j, axis=0)) for j in rows if j not in s)
        ]
        guarded = [
            int(label[-2]) for label in cs.sensors_to_protect(system(a, c), 1, goal="detect")
        ]
        assert guarded in works
        assert len(guarded) == len(works[0])


def test_bad_systems(plant, live):
    with pytest.raises(TypeError, match="StateSpace"):
        cs.sensor_redundancy(live)
    with pytest.raises(ValueError, match="NaN"):
        cs.sensor_redundancy(system([[np.nan]], [[1]]))
    with pytest.raises(ValueError, match="out of range"):
        cs.SensorSubsetObservability(plant, 3)
