import os

# Small matrices gain nothing from BLAS threads, and parallel workers would fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import control as ct
import hypothesis
import numpy as np
import pytest

import control_secure as cs
from benchmarks import records
from benchmarks.simulation import Rig
from tests.scores import for_network

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture(scope="session")
def plant():
    return ct.c2d(cs.plants.mass_spring_damper(), 1.3)


@pytest.fixture(scope="session")
def clean(plant):
    return ct.forced_response(plant, U=cs.exciting_input(19, samples=48, seed=0))


@pytest.fixture(scope="session")
def live(plant):
    return ct.forced_response(plant, U=cs.exciting_input(19, samples=48, seed=1))


@pytest.fixture(scope="session")
def rig(plant):
    return Rig(plant)


@pytest.fixture(scope="session")
def noisy_behavior(rig):
    return cs.learn_behavior(rig.record(np.random.default_rng(0), 3000))


@pytest.fixture(scope="session", params=["exact", "network"])
def learn(request):
    """Return `learn_behavior` for a linear plant, with each score in turn."""

    def learned(record):
        behavior = cs.learn_behavior(record)
        assert behavior._learned.baseline.linear
        behavior = behavior if request.param == "exact" else for_network(behavior)
        assert ("fitted on other plants" in str(behavior)) == (request.param == "network")
        return behavior

    return learned


@pytest.fixture
def data():
    if records.folder() is None:
        pytest.skip(records.WHERE_FROM)
    return records.folder()
