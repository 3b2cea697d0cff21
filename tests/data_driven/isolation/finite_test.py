"""Any finite record gets a verdict, or an error that names a channel or the record."""

import numpy as np
import pytest

import control_secure as cs
from benchmarks.habits import lags
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant

ODDITIES = {
    "constant": lambda rng, z, k: np.full(len(z), 3.0),
    "zero": lambda rng, z, k: np.zeros(len(z)),
    "duplicated": lambda rng, z, k: z[:, k - 1],
    "collinear": lambda rng, z, k: z[:, k - 1] - 2 * z[:, k - 2],
    "nearly collinear": lambda rng, z, k: z[:, k - 1] + 1e-9 * rng.standard_normal(len(z)),
    "tiny": lambda rng, z, k: 1e-40 * z[:, k],
    "huge": lambda rng, z, k: 1e40 * z[:, k],
    "far from zero": lambda rng, z, k: 1e11 + z[:, k],
    "gappy": lambda rng, z, k: np.where(rng.random(len(z)) < 0.15, np.nan, z[:, k]),
    "long gaps": lambda rng, z, k: np.where(np.arange(len(z)) % 200 < 60, np.nan, z[:, k]),
    "straight lines": lambda rng, z, k: np.interp(range(len(z)), range(0, len(z), 70), z[::70, k]),
    "seldom on": lambda rng, z, k: 1.0 * (rng.random(len(z)) < 0.005),
    "wild": lambda rng, z, k: z[:, k] + 1e30 * (rng.random(len(z)) < 0.003),
}


def odd_records(seed):
    rng = np.random.default_rng(seed)
    u, y = lags(rng, 900)
    z = np.c_[u, rng.standard_normal(900), y + 0.02 * rng.standard_t(rng.choice([3, 99]), y.shape)]
    for name in rng.choice(list(ODDITIES), 3):
        k, rows = (
            rng.integers(6),
            slice(*[(0, 900), (0, 900), (0, 650), (750, 900)][rng.integers(4)]),
        )
        z[rows, k] = ODDITIES[name](rng, z, k)[rows]
    return [response(part[:, :2], part[:, 2:]) for part in (z[:650], z[650:])]


@pytest.mark.parametrize("seed", range(30))
def test_odd_channels_get_a_verdict_or_a_reason(seed):
    try:
        verdict = cs.identify_attacks(*odd_records(seed))
    except ValueError as error:
        assert not isinstance(error, np.linalg.LinAlgError)
        assert str(error).startswith(("clean ", "response "))
    else:
        groups = verdict.attacked + verdict.attack_free + verdict.undecided + verdict.unchecked
        assert sorted(groups) == [*verdict.sensors]
        assert all(0 <= each.confidence <= 1 for each in verdict.incidents)


@pytest.mark.parametrize("code", [np.inf, 1e300])
@pytest.mark.parametrize("samples", [8, 300])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_sensor_that_reads_an_absurd_code_is_not_cleared(code, samples):
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 3, 2, 2))
    behavior, (u, y, _) = cs.learn_behavior(rig.record(rng, 1500)), rig.arrays(rng, samples)
    y[samples // 4 :, 0], y[:, 1] = code, y[0, 1]
    u[-1] = np.nan
    live = response(u, y)
    by_model = cs.secure_state_estimate(rig.plant, live).verdict
    assert "y[0]" not in cs.identify_attacks(behavior, live).attack_free + by_model.attack_free
