"""The filter and smoother against dense Gaussian conditioning."""

import control as ct
import numpy as np
import pytest
import scipy.linalg

from benchmarks.simulation import random_plant
from control_secure._data_driven.detection import statistics
from control_secure._filtering import gaps
from control_secure._filtering.gaps import predict
from control_secure._filtering.kalman import Filter, Model, start_spread
from control_secure._numerics.arrays import observability_factor, overlapping_blocks
from control_secure._numerics.recursions import (
    FreeResponse,
    Squares,
    free_response,
    propagate,
    respond,
)


@pytest.fixture
def model(rng):
    plant = random_plant(rng, 4, 1, 3)
    root = rng.standard_normal((7, 7))
    noise = root @ root.T
    return Model(plant.A, plant.B, plant.C, plant.D, noise[:4, :4], noise[4:, 4:], noise[:4, 4:])


def test_riccati_agrees_with_scipy(model):
    expected = scipy.linalg.solve_discrete_are(model.A.T, model.C.T, model.Q, model.R, s=model.S)
    np.testing.assert_allclose(Filter(model).error, expected, rtol=1e-6)


@pytest.mark.parametrize("states", [3, 8, 16, 40])
@pytest.mark.parametrize("samples", [1, 33, 100])
def test_a_free_response_in_pieces_is_the_observability_matrix(rng, states, samples):
    step = 0.99 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    out, rows = rng.standard_normal((2, states)), rng.standard_normal((samples, 2))
    stack = np.vstack([out @ np.linalg.matrix_power(step, k) for k in range(samples)])
    free = FreeResponse(step, out)
    np.testing.assert_allclose(free(out[0], samples).ravel(), stack @ out[0], atol=1e-10)
    np.testing.assert_allclose(free.transposed(rows), rows.ravel() @ stack, atol=1e-10)


@pytest.mark.parametrize("samples", [1, 2, 17, 200])
def test_recursions_agree_with_plain_loops(model, rng, samples):
    forcing, states = rng.standard_normal((samples, 4)), [rng.standard_normal(4)]
    for row in forcing[:-1]:
        states.append(model.A @ states[-1] + row)
    free = free_response(model.A, states[0], samples)
    np.testing.assert_allclose(propagate(model.A, forcing) + free, states, atol=1e-10)
    last = model.A @ (states[-1] - free[-1]) + forcing[-1]
    np.testing.assert_allclose(Squares(model.A.T).gather(forcing[::-1]), last, atol=1e-10)
    np.testing.assert_allclose(Squares(model.A).spread(states[0], samples), free, atol=1e-10)
    stack = np.vstack([model.C @ np.linalg.matrix_power(model.A, k) for k in range(samples)])
    factor = observability_factor(model.A, model.C, samples)
    np.testing.assert_allclose(factor.T @ factor, stack.T @ stack, atol=1e-9)


@pytest.mark.parametrize("samples", [3, 256, 1001])
def test_the_response_without_states_agrees_with_python_control(rng, samples):
    plant, u = random_plant(rng, 14, 2, 3), rng.standard_normal((samples, 2))
    expected = ct.forced_response(ct.ss(plant.A, plant.B, plant.C, 0, 1), U=u.T).y.T
    np.testing.assert_allclose(respond(plant.A, plant.B, plant.C, u), expected, atol=1e-10)


@pytest.mark.parametrize("iterations", [1, 30])
def test_gaps_get_their_conditional_mean(model, rng, monkeypatch, iterations):
    monkeypatch.setattr(gaps, "_MOST_ITERATIONS", iterations)
    samples, kalman = 12, Filter(model)
    y = rng.standard_normal((samples, 3))
    y[[0, 4, 5, 5, 11], [0, 1, 1, 2, 0]] = np.nan
    width = 4 + 7 * samples
    state, rows = np.eye(4, width), []
    for k in range(samples):
        rows.append(model.C @ state + np.eye(3, width, 8 + 7 * k))
        state = model.A @ state + np.eye(4, width, 4 + 7 * k)
    joint = np.block([[model.Q, model.S], [model.S.T, model.R]])
    prior = scipy.linalg.block_diag(
        kalman.error + start_spread(y) ** 2 * np.eye(4), *[joint] * samples
    )
    covariance, seen = np.vstack(rows) @ prior @ np.vstack(rows).T, ~np.isnan(y.ravel())
    expected = covariance[~seen][:, seen] @ np.linalg.solve(
        covariance[seen][:, seen], y.ravel()[seen]
    )
    filled = gaps.fill(kalman, np.zeros((samples, 1)), y)
    np.testing.assert_allclose(filled.ravel()[~seen], expected, atol=1e-2)


@pytest.mark.parametrize(("shape", "length"), [("step", 2), ("step", 24), ("ramp", 32)])
def test_likelihood_ratios_agree_with_simulated_signatures(model, rng, shape, length):
    kalman, u, y = Filter(model), np.zeros((90, 1)), rng.standard_normal((90, 3))
    scores = statistics.Residuals(
        statistics.Signatures(kalman), *predict(kalman, u, y), np.full(3, np.inf)
    )
    test, innovations = statistics.Statistic(shape, length), kalman.run(u, y)[1]
    end = scores.ends(test)[3]
    for sensor in range(3):
        state, signature = np.zeros(4), []
        for k in range(length):
            signature.append(
                np.eye(3)[sensor] * (k + 1 if shape == "ramp" else 1) - model.C @ state
            )
            state = model.A @ state + kalman.gain @ signature[-1]
        weighted = np.array(signature) @ kalman.weight
        expected = np.sum(weighted * innovations[end - length : end]) / np.sqrt(
            np.sum(weighted * signature)
        )
        assert scores(test)[3, sensor] == pytest.approx(abs(expected))


@pytest.mark.parametrize("samples", [5, 32768, 32769, 100_001])
def test_blocks_own_each_sample_once(samples):
    rows = np.arange(samples)
    own = [rows[around][inner] for around, inner in overlapping_blocks(samples)]
    np.testing.assert_array_equal(np.concatenate(own), rows)


def test_an_unknown_input_of_one_loop_leaves_the_others_as_quiet_as_they_were():
    """Beside so little noise, the Riccati equation is too ill-conditioned for its solvers."""
    lag = ct.c2d(ct.ss(ct.tf(1, [1, 2, 2, 1])), 0.3)
    a, b, c, d = ct.ssdata(ct.append(lag, lag))
    for seed in range(10):
        turn = np.random.default_rng(seed).standard_normal((6, 6))
        back, tiny = np.linalg.inv(turn), 1e-12 * np.eye(6)
        model = Model(turn @ a @ back, turn @ b, c @ back, d, tiny, tiny[:2, :2], 0 * c.T)
        kalman = Filter(model.disturbed(1e3 * np.r_[model.B, d][:, :1]))
        # The other loop gets only the floor that `disturbed` puts on every state.
        floor = 1e-14 * np.sum((1e3 * model.B[:, 0]) ** 2) * np.eye(6)
        process = back[3:] @ (tiny + floor) @ back[3:].T
        open_loop = lag.C @ ct.dlyap(lag.A, (process + process.T) / 2) @ lag.C.T + floor[0, 0]
        assert kalman.covariance[1, 1] <= 1.1 * open_loop.item()


def test_noises_of_absurdly_unlike_sizes_still_give_a_stable_filter():
    for seed in range(200):
        a, b, c, d = ct.ssdata(random_plant(np.random.default_rng(seed), 3, 2, 2))
        noises = 1e101 * (b @ b.T + 0.1 * np.eye(3)), np.diag([1e118, 1e-12]), 0 * c.T
        kalman = Filter(Model(1.03 * a / np.abs(np.linalg.eigvals(a)).max(), b, c, d, *noises))
        assert np.abs(np.linalg.eigvals(kalman.transition)).max() < 1
        assert np.all(np.diag(kalman.covariance) >= 0.99 * np.diag(noises[1]))
