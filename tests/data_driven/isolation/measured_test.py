"""Quick versions of the benchmarks on third-party records."""

import numpy as np
import pytest

from benchmarks import cases, records, trial


@pytest.mark.parametrize(
    ("name", "windows", "exact"),
    [
        ("mirror", 30, 0.99),
        ("frame", 10, 0.98),
        ("steam-generator", 60, 0.88),
        ("evaporator", 30, 0.5),
    ],
)
def test_window_trial(data, name, windows, exact):
    record = records.measured(name)
    result = trial.window_trial(record, trial.ours(*record[:2]), windows, seed=1)
    assert result["exact"] >= exact
    assert result["false alarm"] <= 0.02
    assert result["wrong blame"] <= 0.02


def test_the_overdriven_mirror_is_not_blamed(data):
    assert cases.overdriven_mirror(20)[0] <= 0.05


def test_batadal(data):
    named, healthy = cases.batadal(stride=120)
    for number, verdict in named.items():
        assert verdict.attacked == (cases.BATADAL_NAMED[number][2],)
    assert np.mean([bool(verdict.attacked) for verdict in healthy]) <= 0.05
