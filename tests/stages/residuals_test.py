"""The residuals, against brute force and a simulation's known truth."""

import numpy as np
import pytest
from scipy.signal import lfilter

import control_secure as cs
from benchmarks.simulation import Rig, random_plant, run
from control_secure._filtering.kalman import Filter, Model
from control_secure._stages.description.reconstruction import estimate
from control_secure._stages.residuals.regression import END, Regression
from control_secure._stages.residuals.smoother import Smoother
from control_secure._stages.residuals.views import OWN, Views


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


def test_a_masked_liar_keeps_its_deviation_and_upsets_no_other(rng):
    rig, masked = Rig(random_plant(rng, 4, 2, 6), kind="heavy"), np.zeros((8, 900), dtype=bool)
    learned = cs.learn_behavior(rig.record(rng, 3000))._learned
    scaling, views = learned.scaling, learned.baseline.features().views
    u, y, _ = rig.arrays(rng, 900)
    u, y, masked[3, 300:600] = scaling.inputs(u), scaling.readings(y), True
    lie = 5.0 * masked
    honest, false = (views(u, each, masked=masked) for each in (y, y + lie[2:].T))
    np.testing.assert_allclose(false.deviation - honest.deviation, [lie] * 3, atol=1e-6)
    assert np.abs(honest.deviation[:2, 3, 300:600]).mean() < 0.2


def test_drifts_that_began_before_their_mask_reach_no_estimate_under_it(rng):
    """Two of five thermometers drift by 100 noise deviations, and are masked from half way."""
    u = np.c_[np.ones(6000), rng.standard_normal(6000)]
    y = lfilter([0, 0.6], [1, -0.8], u[:, 1:], axis=0) + 0.02 * rng.standard_normal((6000, 5))
    noise = 1e-2 * np.eye(1), 4e-4 * np.eye(5), np.zeros((1, 5))
    model = Model(0.8 * np.eye(1), np.array([[0, 0.6]]), np.ones((5, 1)), np.zeros((5, 2)), *noise)
    views = Views(Filter(model), lambda u, y: u, u[:3000], y[:3000])
    drift, masked = np.outer([1, 1, 0, 0, 0], np.linspace(0, 2, 3000)), np.zeros((6, 3000), bool)
    masked[1:3, 1500:] = True
    found = views(u[3000:], y[3000:] + drift.T, masked).deviation[:OWN, 1:]
    assert np.abs((found - drift)[..., 1700:2900].mean(axis=2)).max() < 0.03
