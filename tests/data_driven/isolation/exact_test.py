"""Noise-free records: the verdict is the definition's."""

import control as ct
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import control_secure as cs
from benchmarks.records import response
from benchmarks.simulation import random_plant, run
from tests.oracles import brute_force, positions

SENSORS = ("l2", "l3", "v3")
SEEDS = st.integers(0, 2**32 - 1)


def test_the_papers_clean_record_is_attack_free(clean, live):
    assert cs.identify_attacks(clean, live).attack_free == SENSORS


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize(
    ("kind", "options", "first"),
    [
        ("bias", {"size": 0.05}, 20),
        ("ramp", {"size": 0.05}, 21),
        ("gain", {"factor": 1.5}, 20),
        ("delay", {"samples": 5}, 20),
        ("freeze", {"value": 0.01}, 20),
        ("freeze", {}, 20),
        ("replay", {}, 20),
    ],
)
def test_each_attack_on_the_papers_example(clean, live, sensor, kind, options, first):
    verdict = cs.identify_attacks(
        clean, getattr(cs.attacks, kind)(live, sensor, start=26.0, **options)
    )
    assert (verdict.attacked, verdict.undecided) == ((sensor,), ())
    assert verdict.onset[sensor] == pytest.approx(1.3 * first)
    assert verdict.kind[sensor] == kind
    if kind in ("bias", "ramp", "gain"):
        assert verdict.size[sensor] == pytest.approx(*options.values(), rel=1e-4)
    assert verdict.delay == {"delay": {sensor: 5}, "replay": {sensor: 20}}.get(kind, {})
    np.testing.assert_allclose(verdict.reconstructed.y, live.y, atol=1e-6)


def test_an_attack_that_stops_has_an_end(clean, live):
    verdict = cs.identify_attacks(clean, cs.attacks.inject(live, 0, np.sin, start=13.0, stop=39.0))
    assert (verdict.onset, verdict.end, verdict.kind) == (
        {"l2": 13.0},
        {"l2": 39.0},
        {"l2": "other"},
    )


def random_case(seed, sparse=False):
    """Return a plant, and clean and attacked inputs and readings."""
    rng = np.random.default_rng(seed)
    states, inputs, sensors = rng.integers(1, 13), rng.integers(1, 4), rng.integers(3, 10)
    plant = random_plant(rng, states, inputs, sensors, feedthrough=rng.random() < 0.3)
    if sparse:
        plant.A[:] = np.diag(np.linspace(-0.9, 0.9, states)) if states < 6 else plant.A
        plant.C *= rng.random(plant.C.shape) < 0.5
        plant.C[~plant.C.any(axis=1), 0] = 1.0
    u, fresh = rng.standard_normal((300, inputs)), rng.standard_normal((60, inputs))
    clean, live = (run(plant, x, rng.standard_normal(states)) for x in (u, fresh))
    liars = rng.choice(
        sensors, rng.integers(0, sensors if sparse else (sensors + 1) // 2), replace=False
    )
    if rng.random() < 0.4:
        false_start = rng.standard_normal(states) * (rng.random(states) < 0.5)
        live[:, liars] += run(plant, 0 * fresh, false_start)[:, liars]
    else:
        for j in liars:
            shape = [np.ones(60), rng.standard_normal(60), np.sin(np.arange(60.0))][rng.integers(3)]
            start = rng.choice([0, rng.integers(58)])
            live[start:, j] += 10 ** rng.uniform(-3, 6) * clean[:, j].std() * shape[start:]
    return rng, plant, u, clean, fresh, live


@settings(max_examples=120)
@given(SEEDS)
def test_verdict_equals_brute_force_in_any_units_and_order(seed):
    rng, plant, u, clean, fresh, live = random_case(seed)
    expected = brute_force(plant, fresh, live)
    order = rng.permutation(plant.noutputs)
    units, input_units = (10 ** rng.uniform(-6, 6, n) for n in (plant.noutputs, plant.ninputs))
    level, input_level = (100 * rng.standard_normal(n) for n in (plant.noutputs, plant.ninputs))
    verdict = cs.identify_attacks(
        *(
            response((a + input_level) * input_units, ((b + level) * units)[:, order])
            for a, b in ((u, clean), (fresh, live))
        )
    )
    assert tuple({order[j] for j in group} for group in positions(verdict)) == expected


@settings(max_examples=120)
@given(SEEDS)
@example(2024)
def test_sparse_layouts_and_collusion_equal_brute_force(seed):
    rng, plant, u, clean, fresh, live = random_case(seed, sparse=True)
    most = None if rng.random() < 0.5 else int(rng.integers(plant.noutputs))
    trusted = [0] * (rng.random() < 0.2)
    options = {"max_attacked": most, "trusted": trusted}
    expected = brute_force(plant, fresh, live, **options)
    assert (
        positions(cs.identify_attacks(response(u, clean), response(fresh, live), **options))
        == expected
    )
    assert (
        positions(cs.secure_state_estimate(plant, response(fresh, live), **options).verdict)
        == expected
    )


def test_state_coordinates_and_states_do_not_matter(plant, clean, live, rng):
    other = ct.similarity_transform(plant, rng.standard_normal((6, 6)))
    records = [ct.forced_response(other, U=record.u) for record in (clean, live)]
    records[0].x[:] = np.nan
    assert positions(cs.identify_attacks(records[0], cs.attacks.bias(records[1], 1, 1e-3))) == (
        {1},
        set(),
    )


def test_the_ambiguous_attack_is_undecided(plant, clean, live):
    free = ct.initial_response(plant, live.t, [0, 0, 0, 0, 1, 0]).y
    false = cs.attacks.inject(live, "l3", free[1])
    for verdict in (
        cs.identify_attacks(clean, false),
        cs.secure_state_estimate(plant, false).verdict,
    ):
        assert (verdict.attack_free, verdict.undecided) == (("l2",), ("l3", "v3"))
    assert cs.identify_attacks(clean, false, trusted="v3").attacked == ("l3",)


def test_too_many_liars_leave_all_undecided(clean, live):
    false = cs.attacks.bias(live, [0, 1], 0.1, start=13.0)
    assert cs.identify_attacks(clean, false).attacked == ("l2", "l3")
    verdict = cs.identify_attacks(clean, false, max_attacked=1)
    assert verdict.undecided == SENSORS
    assert "No explanation" in verdict.reason
    assert "exceeds what these sensors can support" in verdict.reason


@pytest.mark.parametrize("value", [np.inf, -1e300, 1e30])
def test_absurd_readings_are_attacks(clean, live, value):
    verdict = cs.identify_attacks(clean, cs.attacks.inject(live, 1, value, start=26.0))
    assert (verdict.attacked, verdict.onset) == (("l3",), {"l3": 26.0})


def test_a_mode_that_only_the_liar_sees_does_not_move_the_onset(rng):
    tank = ct.c2d(cs.plants.quadruple_tank(), 5.0)
    clean, live = (
        ct.forced_response(tank, U=rng.standard_normal((2, 200)), X0=3.0) for _ in range(2)
    )
    verdict = cs.identify_attacks(clean, cs.attacks.bias(live, "h1", 0.5, start=500.0))
    assert (verdict.onset, verdict.kind) == ({"h1": 500.0}, {"h1": "bias"})
    np.testing.assert_allclose(verdict.reconstructed.y, live.y, atol=1e-4)


def test_an_integrator_that_only_the_liar_sees_is_reconstructed(rng):
    cart = ct.c2d(ct.ss([[0, 1], [0, -1]], [[0], [1]], [[1, 0], [0, 1], [0, 2]], 0), 0.5)
    clean, live = (
        ct.forced_response(cart, U=rng.standard_normal(200), X0=[2, 0]) for _ in range(2)
    )
    verdict = cs.identify_attacks(clean, cs.attacks.ramp(live, 0, 1.0, start=50.0))
    assert verdict.kind == {"y[0]": "ramp"}
    np.testing.assert_allclose(verdict.reconstructed.y, live.y, atol=1e-3)


def test_an_unstable_plant_is_learned_from_short_runs(rng):
    plant = ct.c2d(cs.plants.inverted_pendulum(), 0.05)
    *clean, live = (ct.forced_response(plant, U=rng.standard_normal(40)) for _ in range(5))
    assert cs.identify_attacks(clean, live).attack_free == ("cart", "angle", "tip")
    assert cs.identify_attacks(clean, cs.attacks.bias(live, "tip", 0.01, start=1.0)).attacked == (
        "tip",
    )


@pytest.mark.parametrize("samples", [1500, 4000])
def test_a_plant_with_no_input_relies_on_redundancy(rng, samples):
    plant = random_plant(rng, 4, 1, 5)
    clean, live = (run(plant, rng.standard_normal((n, 1))) for n in (samples, 200))
    behavior = cs.learn_behavior(response(clean[:, :0], clean))
    assert len(cs.identify_attacks(behavior, response(live[:, :0], live)).attack_free) == 5
    live[100:, 3] += 0.01
    assert positions(cs.identify_attacks(behavior, response(live[:, :0], live))) == ({3}, set())
