import io
from itertools import combinations

import numpy as np
import pytest

import control_secure as cs
from benchmarks.scale import collusion
from control_secure import _progress as progress
from control_secure._numerics.sparsest import sparsest
from control_secure._stages.score.exact import consensus


def test_sparsest_direction_equals_enumeration(rng):
    for _ in range(100):
        rows, width = rng.integers(3, 9), rng.integers(2, 5)
        view = rng.integers(-1, 2, (rows, width)).astype(float)
        blind = max(
            size
            for size in range(rows + 1)
            for chosen in combinations(range(rows), size)
            if size < width or np.linalg.matrix_rank(view[list(chosen)]) < width
        )
        full, hurried = sparsest(view, 1e-9, 10**5), sparsest(view, 1e-9, 2)
        assert full.lower == full.upper == rows - blind
        assert hurried.lower <= rows - blind <= hurried.upper


@pytest.mark.parametrize(
    "case", [(100, 45, 100, 0.0), (100, 30, 30, 0.02), (300, 90, 20, 0.0), (300, 90, 20, 0.02)]
)
def test_colluders_among_many_sensors_are_named(case):
    clean, live, truth = collusion(*case, seed=3, clean_samples=2000)
    verdict = cs.identify_attacks(clean, live)
    assert (verdict.attacked, verdict.undecided) == (truth, ())


def test_an_exhausted_budget_leaves_sensors_undecided(monkeypatch):
    clean, live, _ = collusion(12, 6, 4, clean_samples=300)
    start = consensus.KalmanDetector.__init__

    def hurried(self, *arguments):
        start(self, *arguments)
        self.budget = 6

    monkeypatch.setattr(consensus.KalmanDetector, "__init__", hurried)
    verdict = cs.identify_attacks(clean, live)
    assert len(verdict.undecided) == 12
    assert "budget" in verdict.reason


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    assert list(progress.progress([4, 5], "work")) == [4, 5]
    assert ("work: step 1 of 2" in stream.getvalue()) == terminal
