"""Noisy records, against the simulation's known truth."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import control_secure as cs
from benchmarks import cases
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant
from tests.oracles import positions

NONE = (set(), set())


def judged(behavior, u, y, **options):
    return positions(cs.identify_attacks(behavior, response(u, y, behavior.dt), **options))


def check_detector(behavior, rig, rng, change=lambda u, y: (u, y), windows=12):
    """At most one false alarm, and a bias of half a deviation is named."""
    alarms = 0
    for _ in range(windows):
        u, y, _ = rig.arrays(rng, 300)
        alarms += judged(behavior, *change(u.copy(), y.copy())) != NONE
    assert alarms <= 1
    y[150:, 1] += 0.5 * rig.size[1]
    assert judged(behavior, *change(u, y)) == ({1}, set())


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("kind", ["white", "coloured", "correlated", "heavy"])
def test_false_alarms_and_kinds(rng, kind, feedback):
    counts = cases.simulated(Rig(random_plant(rng, 6, 2, 4), feedback=feedback, kind=kind), 100, 4)
    assert counts["false alarms"] <= 3
    assert counts["wrong blame"] <= 1
    assert counts["kind right"] >= 0.9 * counts["clear attacks"] > 0


@pytest.mark.parametrize(("samples", "sensors"), [(300, 5), (1000, 20)])
@pytest.mark.parametrize("kind", ["coloured", "heavy"])
def test_a_short_clean_record_keeps_the_false_alarm_rate(rng, kind, samples, sensors):
    alarms = 0
    for _ in range(8):
        rig = Rig(random_plant(rng, 4, 2, sensors), kind=kind)
        behavior = cs.learn_behavior(rig.record(rng, samples))
        alarms += sum(judged(behavior, *rig.arrays(rng, 300)[:2]) != NONE for _ in range(10))
    assert alarms <= 3


def test_sensitivity_allows_for_noise_that_follows_a_bias(rng):
    def record(samples):
        u = rng.standard_normal((samples, 1))
        wander = lfilter([0.01], [1, -0.99], rng.standard_normal((samples, 3)), axis=0)
        return u, u * [1, -1, 2] + wander

    behavior, noticed = cs.learn_behavior(response(*record(4000))), 0
    for _ in range(20):
        u, y = record(500)
        y[250:, 0] += behavior.sensitivity["y[0]"]
        noticed += 0 in set.union(*judged(behavior, u, y))
    assert noticed >= 17


def test_a_small_bias_is_named_nearly_as_well_as_by_an_oracle():
    ours, oracle = cases.smallest_bias(40, [0.25, 0.5])
    assert ours[1] >= 0.95
    assert oracle[0] < 0.95


def test_a_small_bias_is_not_left_to_a_far_smaller_fault_of_the_input():
    assert cases.smallest_bias(120, [0.4])[0, 0] >= 0.95


def test_sensitivity_is_what_gets_named(noisy_behavior, rig, rng):
    size, named = noisy_behavior.sensitivity["l3"], np.zeros(2)
    for _ in range(30):
        live = rig.record(rng, 500)
        for index, share in enumerate((0.3, 1.15)):
            false = cs.attacks.bias(live, "l3", share * size, start=325.0)
            named[index] += cs.identify_attacks(noisy_behavior, false).attacked == ("l3",)
    assert named[0] <= 6
    assert named[1] >= 26


def test_long_records_keep_the_false_alarm_rate(noisy_behavior, rig, rng):
    u, y, _ = rig.arrays(rng, 80_000)
    assert judged(noisy_behavior, u, y) == NONE
    y[70_000:70_200, 0] += 0.3 * rig.size[0]
    verdict = cs.identify_attacks(noisy_behavior, response(u, y, 1.3))
    assert verdict.onset["l2"] == pytest.approx(1.3 * 70_000, abs=5)
    assert verdict.end["l2"] == pytest.approx(1.3 * 70_200, abs=5)


def test_several_short_runs(rig, rng):
    check_detector(cs.learn_behavior([rig.record(rng, 60) for _ in range(30)]), rig, rng)


@pytest.mark.parametrize("size", [1.0, 1e6])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_outliers_in_the_clean_record(plant, rng, size, noise):
    rig = Rig(plant, noise, noise)
    u, y, _ = rig.arrays(rng, 2000)
    y[rng.choice(2000, 6), rng.choice(3, 6)] += size * rig.size[0] * 3
    behavior = cs.learn_behavior(response(u, y, 1.3))
    assert behavior.sensitivity["y[1]"] < (noise + 1e-3) * 3 * rig.size[1]
    check_detector(behavior, rig, rng)


@pytest.mark.parametrize("share", [0.01, 0.2])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_missing_samples_are_gaps(plant, rng, share, noise):
    rig = Rig(plant, noise, noise)

    def holed(u, y):
        y[rng.random(y.shape) < share] = np.nan
        y[40:70, 2] = u[100] = np.nan
        return u, y

    check_detector(
        cs.learn_behavior(response(*holed(*rig.arrays(rng, 2000)[:2]), 1.3)), rig, rng, holed
    )


def test_a_mostly_missing_sensor_is_undecided(noisy_behavior, rig, rng):
    u, y, _ = rig.arrays(rng, 300)
    y[60:, 2] = np.nan
    verdict = cs.identify_attacks(noisy_behavior, response(u, y, 1.3))
    assert (verdict.attack_free, verdict.undecided) == (("l2", "l3"), ("v3",))
    assert "missing" in verdict.reason
    assert judged(noisy_behavior, u, y * np.nan) == (set(), {0, 1, 2})


def test_constant_and_duplicated_channels(rig, rng):
    def widened(u, y):
        return np.c_[u, 0 * u + 7, 2 * u], np.c_[y, y[:, 0], 0 * y[:, 0] + 3]

    behavior = cs.learn_behavior(response(*widened(*rig.arrays(rng, 2000)[:2]), 1.3))
    check_detector(behavior, rig, rng, widened)
    assert "constant" in str(behavior)
    u, y = widened(*rig.arrays(rng, 300)[:2])
    y[100:, 4] += 1
    assert judged(behavior, u, y) == (set(), {4})


@pytest.mark.parametrize("samples", [150, 2000])
def test_process_noise_on_perfect_sensors(rng, samples):
    for _ in range(10):
        rig = Rig(random_plant(rng, 3, 2, 3), 0.0, 0.1)
        behavior, (u, y, _) = cs.learn_behavior(rig.record(rng, samples)), rig.arrays(rng, 100)
        y[50:, 1] += 2 * rig.size[1]
        assert 1 in set.union(*judged(behavior, u, y))


@pytest.mark.parametrize("order", [0, 40])
def test_any_order_gives_a_filter_for_perfect_sensors(rng, order):
    for _ in range(4):
        rig = Rig(random_plant(rng, 8, 2, 8), 0.0, 0.1, kind="coloured")
        behavior = cs.learn_behavior(rig.record(rng, 2000), order=order)
        assert behavior.order <= order
        assert np.isfinite(list(behavior.sensitivity.values())).all()


def test_no_recorded_input(rng):
    rig = Rig(random_plant(rng, 3, 1, 6), 0.03)
    u, y, _ = rig.arrays(rng, 3000)
    check_detector(cs.learn_behavior(response(u[:, :0], y)), rig, rng, lambda u, y: (u[:, :0], y))


def drifting(seed):
    """Return a rig whose sensors wander, its behavior, and the inputs and readings that follow."""
    rng = np.random.default_rng(seed)
    rig = Rig(random_plant(rng, 4, 2, 5), 0.02, 0.0)
    u, y, _ = rig.arrays(rng, 9000)
    y += 0.05 * rig.size * np.cumsum(rng.standard_normal(y.shape), axis=0) / np.sqrt(6000)
    return rig, cs.learn_behavior(response(u[:6000], y[:6000])), u[6000:], y[6000:]


def test_slow_drift_of_healthy_sensors_is_learned():
    found = [
        judged(behavior, u[s : s + 300], y[s : s + 300])
        for _, behavior, u, y in map(drifting, (2026, 1, 2, 3, 4, 5))
        for s in range(0, 3000, 300)
    ]
    assert np.mean([bool(attacked) for attacked, _ in found]) <= 0.1
    assert np.mean([len(attacked | undecided) / 5 for attacked, undecided in found]) <= 0.1


def test_a_bias_is_named_beside_slow_drift():
    rig, behavior, u, y = drifting(2026)
    assert max(behavior.tolerance.values()) > 0
    y[-150:, 2] += 0.5 * rig.size[2]
    assert judged(behavior, u[-300:], y[-300:]) == ({2}, set())


@pytest.mark.parametrize("noise", [0.0, 0.002, 0.05])
@pytest.mark.parametrize(
    "rounded",
    [
        lambda x: np.round(x, 2),
        lambda x: np.round(x / 0.003) * 0.003,
        np.vectorize(lambda x: float(f"{x:.3g}")),
        np.float32,
    ],
)
def test_coarser_rounding_is_no_attack(plant, rng, noise, rounded):
    rig = Rig(plant, noise, 0.0)
    check_detector(
        cs.learn_behavior(rig.record(rng, 2000)), rig, rng, lambda u, y: (rounded(u), rounded(y))
    )


def test_tolerance_is_in_sensor_units(clean, live):
    false = cs.attacks.bias(live, "l3", 0.004, start=26.0)
    assert cs.identify_attacks(clean, false, tolerance=0.005).attacked == ()
    assert cs.identify_attacks(clean, false, tolerance={"l3": 0.005}).attacked == ()
    assert cs.identify_attacks(clean, false, tolerance={"l2": 0.005, "l3": 0.001}).attacked == (
        "l3",
    )


def test_the_clean_record_passes_its_own_behavior(rig, rng):
    clean = rig.record(rng, 1500)
    assert cs.identify_attacks(clean, clean).attack_free == ("l2", "l3", "v3")
    assert cs.identify_attacks(clean, cs.attacks.bias(clean, 0, 0.05, start=900)).attacked == (
        "l2",
    )


@pytest.mark.parametrize("entry", [(1, 0), (5, 4)])
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_changed_plant_is_not_blamed_on_sensors(plant, rng, entry, noise):
    changed = cs.plants.mass_spring_damper()
    changed.A[entry] *= 1.4
    rig = Rig(plant, noise, noise)
    verdict = cs.identify_attacks(
        rig.record(rng, 2000), replace(rig, plant=ct.c2d(changed, 1.3)).record(rng, 300)
    )
    assert verdict.attacked == ()
    assert {incident.cause for incident in verdict.incidents} <= {"plant", "unknown", "input"}
    assert verdict.incidents
    # A stiffer first spring is a force on the first mass, which is where the input acts.
    assert "changed" in verdict.reason or (entry == (1, 0) and verdict.attacked_inputs)


def test_a_kick_to_the_plant_is_not_blamed_on_sensors(noisy_behavior, rig, rng):
    u, y, _ = rig.arrays(rng, 300)
    y[150:] += ct.initial_response(rig.plant, 1.3 * np.arange(150), [0, 0, 0, 0, 0.1, 0.05]).y.T
    verdict = cs.identify_attacks(noisy_behavior, response(u, y, 1.3))
    (incident,) = verdict.incidents
    assert (verdict.attacked, incident.cause) == ((), "plant")
    assert incident.start == pytest.approx(1.3 * 150, abs=3)
    assert "disturbed" in verdict.reason


def test_saturation_beyond_the_learned_range_is_not_blamed(noisy_behavior, rig, rng):
    u, y, _ = rig.arrays(rng, 300, excitation=3.0)
    y[:, 0] = 6 * rig.size[0] * np.tanh(y[:, 0] / (6 * rig.size[0]))
    verdict = cs.identify_attacks(noisy_behavior, response(u, y, 1.3))
    assert verdict.attacked == ()
    assert "driven beyond" in verdict.reason


def test_a_sensor_that_saturates_in_clean_data_is_not_frozen(rig, rng):
    def clipped(u, y):
        y[:, 2] = np.minimum(y[:, 2], rig.size[2])
        return u, y

    check_detector(
        cs.learn_behavior(response(*clipped(*rig.arrays(rng, 4000)[:2]), 1.3)), rig, rng, clipped
    )


def test_a_reading_past_a_rail_is_an_attack(rig, rng):
    def clipped(samples):
        u, y, _ = rig.arrays(rng, samples)
        return u, np.c_[y[:, :2], np.maximum(y[:, 2], 0.0)]

    behavior, (u, y) = cs.learn_behavior(response(*clipped(4000), 1.3)), clipped(300)
    y[150:, 2] -= 0.15 * rig.size[2]
    assert judged(behavior, u, y) == ({2}, set())


def test_reconstruction_is_nearer_the_truth_than_the_noise(noisy_behavior, rig, rng):
    u, y, states = rig.arrays(rng, 400)
    y[200:, 1] += 0.1
    verdict = cs.identify_attacks(noisy_behavior, response(u, y, 1.3))
    assert verdict.size["l3"] == pytest.approx(0.1, rel=0.05)
    assert (
        np.std(verdict.reconstructed.y[1] - states @ rig.plant.C[1])
        < rig.sensor_noise * rig.size[1]
    )
