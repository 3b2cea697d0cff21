"""The stages of the fitted score, against brute force and a simulation's known truth."""

import copy
import json
import pickle

import numpy as np
import pytest

import control_secure as cs
from benchmarks import cases
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant, run
from control_secure._filtering.kalman import Filter, Model
from control_secure._stages.candidates.stretches import best_stretches, proposed
from control_secure._stages.evidence.drift import Lasting, lasting_faults
from control_secure._stages.evidence.observers import Observers
from control_secure._stages.evidence.reconstruction import estimate
from control_secure._stages.residuals.regression import END, Regression
from control_secure._stages.residuals.series import Series
from control_secure._stages.residuals.smoother import Smoother
from control_secure._stages.residuals.views import MEMORY, Residuals
from control_secure._stages.score.fitted import shipped


def test_one_pass_gives_what_a_filter_without_each_sensor_does(rng):
    plant = random_plant(rng, 3, 2, 4)
    noise = 0.1 * np.eye(3), 0.05 * np.eye(4), np.zeros((3, 4))
    model = Model(plant.A, plant.B, plant.C, plant.D, *noise)
    u, y = np.c_[np.ones(900), rng.standard_normal(900)], rng.standard_normal((900, 4))
    deviations = Smoother(Filter(model), 1)(u, y).deviation[1:]
    for j in range(4):
        kept = np.delete(np.arange(4), j)
        others = estimate(model, Filter(model, kept), kept, np.array([j]), u, y)[:, 0]
        np.testing.assert_allclose(deviations[j, 300:600], (y[:, j] - others)[300:600], atol=0.02)


def test_an_undamped_mode_does_not_make_a_deviation_ring(rng):
    """The model has the input excite a mode at -1 for ever, and the plant has no such mode."""
    b, d, noise = np.array([[0.0, 1.0]]), np.zeros((1, 2)), (1e-6 * np.eye(1), 1e-2 * np.eye(1))
    model = Model(-np.eye(1), b, np.eye(1), d, *noise, np.zeros((1, 1)))
    u, y = np.c_[np.ones(3000), np.arange(3000) == 1000], 0.1 * rng.standard_normal((3000, 1))
    deviation = Smoother(Filter(model), 1)(u, y).deviation[1]
    assert np.abs(deviation - y[:, 0])[1500:2900].max() < 0.1


@pytest.mark.parametrize("channel", range(5))
def test_a_channel_explains_what_the_best_fault_of_it_takes_away(rng, channel):
    plant = random_plant(rng, 3, 1, 4)
    b, d = (np.pad(each, ((0, 0), (1, 0))) for each in (plant.B, 0 * plant.D))
    noise = 1e-3 * np.eye(3), 0.05**2 * np.eye(4), np.zeros((3, 4))
    kalman, inputs = Filter(Model(plant.A, b, plant.C, d, *noise)), rng.standard_normal((900, 1))
    z = np.c_[np.ones(900), inputs, run(plant, inputs) - inputs @ plant.D.T]
    z[:, 2:] += 0.05 * rng.standard_normal((900, 4))
    z[400:500, 1 + channel] += 30
    smoother = Smoother(kalman, 1)
    smoothed = smoother(*np.hsplit(z, [2]))
    total, lasting, sudden = smoother.explained(smoothed)

    def misfit():
        return np.sum((kalman.innovations(*np.hsplit(z, [2])) @ kalman.whitener.T) ** 2)

    before, first = misfit(), 400 + (channel == 0)
    z[:, 1 + channel] -= smoothed.deviation[channel]
    assert total.sum() == pytest.approx(before, rel=1e-4)
    assert lasting[channel].sum() == pytest.approx(before - misfit(), rel=1e-2)
    assert sudden[:, first].argmax() == channel
    assert sudden[channel, first] == pytest.approx(total[first], rel=1e-2)


@pytest.mark.parametrize("channel", range(5))
def test_only_the_filter_without_the_false_channel_fits(rng, channel):
    plant = random_plant(rng, 3, 2, 3)
    u = rng.standard_normal((3400, 2))
    z = np.c_[np.ones(3400), u, run(plant, u) + 0.05 * rng.standard_normal((3400, 3))]
    b, d = (np.pad(each, ((0, 0), (1, 0))) for each in (plant.B, plant.D))
    model = Model(plant.A, b, plant.C, d, 1e-6 * np.eye(3), 0.05**2 * np.eye(3), np.zeros((3, 3)))
    observers = Observers(model, lambda u, y: u, *np.hsplit(z[:3000], [3]), np.ones(3))
    z[3200:, 1 + channel] += rng.standard_normal(200)
    left = [observers.misfit(frozenset([j]), *np.hsplit(z[3000:], [3])) for j in range(5)]
    assert left.pop(channel).max() < 1.2
    assert np.min(left, axis=0)[200:].min() > 2


@pytest.mark.parametrize("is_ramp", [False, True])
@pytest.mark.parametrize("channel", range(5))
def test_a_lasting_fault_gains_what_taking_it_away_does(rng, channel, is_ramp):
    plant = random_plant(rng, 3, 2, 3)
    b, d = (np.pad(each, ((0, 0), (1, 0))) for each in (plant.B, plant.D))
    noise = 1e-3 * np.eye(3), 0.05**2 * np.eye(3), np.zeros((3, 3))
    kalman, u = Filter(Model(plant.A, b, plant.C, d, *noise)), rng.standard_normal((500, 2))
    record = np.c_[np.ones(500), u], run(plant, u) + 0.05 * rng.standard_normal((500, 3))
    size = 0.02 if is_ramp else 1.0
    record = Lasting(0.0, channel, is_ramp, 300, -size).removed(*record)
    best = lasting_faults(kalman, 2, *record, list(range(5)))[0]
    assert (best.channel, best.is_ramp) == (channel, is_ramp)
    assert (best.onset, best.size) == pytest.approx((300, size), rel=0.05)
    before, after = (
        np.sum((kalman.innovations(*each) @ kalman.whitener.T) ** 2)
        for each in (record, best.removed(*record))
    )
    assert best.chi_square == pytest.approx(before - after, rel=1e-3)


def test_the_end_of_a_record_spoils_no_estimate_further_off_than_is_allowed_for(rng):
    walk = np.cumsum(rng.standard_normal(6100))
    z = np.array([walk[:-100], walk[100:], walk[50:-50]]) + rng.standard_normal((3, 6000))
    regression, _ = Regression.fitted(z)
    whole, cut = regression(z)[:, 1000:2000], regression(z[:, 1000:2000])
    np.testing.assert_allclose(cut[:, END:-END], whole[:, END:-END], atol=1e-8)


def test_a_regression_finds_a_relation_and_ignores_the_channel_itself(rng):
    z = rng.standard_normal((3, 3000))
    z[2] = z[0] - 0.5 * z[1] + 0.05 * z[2]
    regression, held_out = Regression.fitted(z)
    assert np.std(z[2] - held_out[2]) == pytest.approx(0.05, rel=0.1)
    np.testing.assert_allclose(regression(z + np.c_[[0, 0, 9]])[2], regression(z)[2])


def test_the_first_stretch_has_the_greatest_sum(rng):
    gain = rng.standard_normal(60) - 0.1
    spans = [(a, b) for b in range(61) for a in range(b)]
    assert best_stretches(gain, 3, 0.0)[0] == max(spans, key=lambda s: gain[slice(*s)].sum())


def test_the_two_greatest_jumps_are_paired_across_lesser_ones(rng):
    steps = rng.standard_normal(4000)
    steps[400:3400:100] += rng.choice([-15, 15], 30)
    steps[[300, 3500]] = 40, -40
    taps, walk = np.zeros((3, 1, MEMORY + 1)), np.cumsum(steps)
    taps[..., :2] = 1, -1
    views = (np.tile(each, (3, 1, 1)) for each in (walk, steps, np.ones(4000)))
    own = Series(Residuals(walk[None], np.ones((1, 4000), bool), *views, taps, None), 0)
    assert (300, 3500) in zip(*proposed(own, np.full(3, 1e3), np.zeros(4000, bool)), strict=True)


def test_the_trees_are_evaluated_as_a_walk_down_each_would(rng):
    trees = shipped().plant
    values = rng.standard_normal((len(trees.names), 5)) + 1
    for column, odds in zip(values.T, trees(trees.names, values), strict=True):
        total = 0.0
        for feature, threshold, leaves in zip(
            trees.feature, trees.threshold, trees.leaves, strict=True
        ):
            k = 0
            while k < len(feature):
                k = 2 * k + 1 + (column[feature[k]] > threshold[k])
            total += leaves[k - len(feature)]
        assert odds == pytest.approx(total, abs=1e-4)


@pytest.fixture(scope="module")
def heavy(learn):
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 4, 2, 6), kind="heavy")
    return rig, learn(rig.record(rng, 3000))


def test_heavy_tails_raise_no_more_false_alarms_than_asked():
    """At the default of 1%, more than 3 of 100 have a chance of 2%."""
    rig = cases.simulated_rigs()["random, heavy"]
    assert cases.simulated(rig, 100, 0)["false alarms"] <= 3


def test_overlapping_faults_get_their_spans_and_a_confidence(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 1500)
    false = y.copy()
    false[300:900, 1] += rig.size[1]
    false[500:600, 4] -= rig.size[4]
    verdict = cs.identify_attacks(behavior, response(u, false))
    assert [(i.start, i.end, i.channels) for i in verdict.incidents if i.kind] == [
        (300, 900, ("y[1]",)),
        (500, 600, ("y[4]",)),
    ]
    assert verdict.size["y[1]"] == pytest.approx(rig.size[1], rel=0.05)
    assert np.all(np.std(verdict.reconstructed.y.T - y, axis=0) < 0.1 * rig.size)
    assert all(
        0.5 < i["confidence"] <= 1 for i in json.loads(json.dumps(verdict.to_dict()))["incidents"]
    )
    assert pickle.loads(pickle.dumps(verdict)) == copy.deepcopy(verdict) == verdict


def test_what_the_caller_knows_is_respected(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 600)
    y[300:, 1] += 0.5 * rig.size[1]

    def judged(**options):
        return cs.identify_attacks(behavior, response(u, y), **options)

    assert judged().attacked == judged(tolerance={"y[1]": 0.2 * rig.size[1]}).attacked == ("y[1]",)
    assert not judged(tolerance={"y[1]": rig.size[1]}).incidents
    assert not judged(max_attacked=0).attacked
    assert "y[1]" in judged(trusted="y[1]").attack_free


def test_a_smaller_false_alarm_rate_names_less(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 3000)
    for k, size in enumerate(np.geomspace(0.02, 1, 12)):
        y[100 + 240 * k : 200 + 240 * k, k % 6] += size * rig.size[k % 6]
    verdicts = [
        cs.identify_attacks(behavior, response(u, y), false_alarm=x) for x in (0.3, 0.01, 1e-6)
    ]
    named = [sum(each.cause == "sensor" for each in verdict.incidents) for verdict in verdicts]
    assert named[0] >= named[1] > named[2]


def test_a_faulty_actuator_is_named(heavy, rng):
    rig, behavior = heavy
    u, y, _ = rig.arrays(rng, 800)
    u[300:500, 1] -= 1.0
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert (verdict.attacked, verdict.attacked_inputs) == ((), ("u[1]",))
    assert verdict.incidents[0].size["u[1]"] == pytest.approx(1, rel=0.1)


def test_sensitivity_is_about_what_gets_named(heavy, rng):
    (rig, behavior), named = heavy, np.zeros(2)
    for trial in range(18):
        live, label = rig.record(rng, 500), f"y[{trial % 6}]"
        for index, share in enumerate((0.2, 1.15)):
            false = cs.attacks.bias(live, label, share * behavior.sensitivity[label], start=250)
            named[index] += cs.identify_attacks(behavior, false).attacked == (label,)
    assert named[0] <= 4
    assert named[1] >= 16


def test_colluding_sensors_are_named(learn, rng):
    rig = Rig(random_plant(rng, 4, 2, 20), kind="heavy")
    behavior = learn(rig.record(rng, 3000))
    (u, y, _), other = rig.arrays(rng, 400), rig.arrays(rng, 400)[1]
    y[200:, :6] = other[200:, :6]
    assert cs.identify_attacks(behavior, response(u, y)).attacked == behavior.sensors[:6]
