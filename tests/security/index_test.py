import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import security
from benchmarks.records import response
from benchmarks.simulation import random_plant, run


@pytest.mark.parametrize("seed", range(8))
def test_model_and_data_equal_brute_force(seed):
    assert security.indices_agree(seed) == [True] * 3


@pytest.mark.parametrize("seed", range(40))
def test_paths_that_cancel_in_any_coordinates_and_units(seed):
    rng = np.random.default_rng(seed)
    b, c = (rng.integers(-1, 2, shape) * (rng.random(shape) < 0.8) for shape in ((4, 4), (5, 4)))
    plant = ct.ss(np.diag(rng.choice([0.3, 0.6], 4)), b, c, 0, 1)
    trusted = rng.permutation(5)[: seed % 3].tolist()
    turn, units = np.linalg.qr(rng.normal(size=(4, 4)))[0], 10.0 ** rng.integers(-5, 6, (5, 1))
    other = ct.ss(turn.T @ plant.A @ turn, turn.T @ b * units[:4].T, units * c @ turn, 0, seed % 2)
    index = cs.security_index(other, trusted=trusted)
    np.testing.assert_array_equal(index, security.by_brute_force(plant, trusted))
    assert index.attrs["exact"]


@pytest.mark.parametrize("pole", [0.1, 0.9, 1.0])
@pytest.mark.parametrize("samples", [60, 400])
def test_a_dead_time_hides_no_path(pole, samples):
    """The second sensor is the first, so many samples later, so an attack takes every channel."""
    a = np.diag(np.r_[pole, np.zeros(samples)]) + np.eye(samples + 1, k=-1)
    plant = ct.ss(a, np.eye(samples + 1, 1), np.eye(samples + 1)[[0, -1]], 0, 1)
    assert cs.security_index(plant).tolist() == [3, 3, 3]
    assert cs.relative_degree(plant).tolist() == [1, samples + 1]


@pytest.mark.parametrize("dt", [0, 1])
def test_nor_does_a_long_chain_of_lags(dt):
    rates = np.geomspace(0.01, 0.9, 80)
    a = np.diag(dt - rates) + np.diag(rates[1:], -1)
    assert set(cs.security_index(ct.ss(a, np.eye(80, 1), np.eye(80)[[0, -1]], 0, dt))) == {3}


def test_a_trusted_input_leaves_its_own_sensor_safe():
    index = cs.security_index(cs.plants.quadruple_tank(), trusted="pump1")
    assert index.to_dict() == {"pump1": np.inf, "h4": np.inf, "pump2": 4, "h1": 4, "h2": 4, "h3": 4}


def test_too_large_a_search_gives_bounds_and_says_so(rng, monkeypatch):
    monkeypatch.setattr("control_secure._security.index.BUDGET", 1e6)
    with pytest.warns(UserWarning, match="upper bounds"):
        index = cs.security_index(random_plant(rng, 20, 10, 30))
    # In a plant without structure, all but the 9 channels that 10 inputs can cancel are needed.
    assert not index.attrs["exact"]
    assert max(index.attrs["lower"]) <= 31
    assert set(index) == {31}


def test_bad_input(rng):
    plant, u = random_plant(rng, 3, 2, 3), rng.standard_normal((400, 2))
    with pytest.raises(ValueError, match=r"did you mean 'y\[2\]'"):
        cs.security_index(plant, trusted="y2")
    u[:, 1] = 1.0
    with pytest.raises(ValueError, match=r"excites too little: u\[1\] was constant"):
        cs.security_index(response(u, run(plant, u)))
