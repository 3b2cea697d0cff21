"""Quick versions of the benchmarks on third-party records."""

import pytest

import control_secure as cs
from benchmarks import cases, field, log_trial, windows


@pytest.mark.parametrize(
    ("name", "least"), [("mirror", 0.75), ("evaporator", 0.67), ("turbine", 0.67)]
)
def test_log_trial(data, name, least):
    figures = log_trial.figures(log_trial.statuses(log_trial.verdicts(name)))
    assert figures["F1"] >= least
    assert figures["Precision"] >= 0.8
    assert figures["Cleared"] <= 0.1
    assert max(figures["False blame"], figures["Doubt"]) <= 0.05


@pytest.mark.parametrize(
    ("name", "count", "exact"),
    [
        ("mirror", 30, 0.99),
        ("frame", 10, 0.98),
        ("steam", 60, 0.88),
        ("mast", 10, 0.85),
        ("evaporator", 30, 0.5),
    ],
)
def test_short_windows(data, name, count, exact):
    result = windows.on_a_record(name, count)
    assert result["exact"] >= exact
    assert result["false alarm"] <= 0.02
    assert result["wrong blame"] <= 0.02


def test_the_overdriven_mirror_is_not_blamed(data):
    assert cases.overdriven_mirror(20)[0] <= 0.05


def test_batadal_in_one_call(data):
    verdict = cs.identify_attacks(*field.batadal_records())
    score, quiet = field.batadal_score(field.flagged(verdict.incidents, len(verdict.timeline)))
    assert score >= 0.95
    assert quiet >= 0.96
    for number, sensor in {1: "L_T7", 3: "L_T1", 6: "L_T4"}.items():
        assert field.during(verdict, *field.BATADAL[number]) == [sensor]
    assert field.during(verdict, *field.BATADAL[5]) == []


def test_process_faults_are_no_sensors_fault(data):
    assert field.tennessee_counts(field.tennessee([0, 4, 8, 14])) == (3, 0, 0)


def test_the_masts_dead_sensors(data):
    assert field.mast_errors(field.mast()).max() <= 0.01


def test_the_rivers_oxygen_probe(data):
    verdict, share = field.river()
    assert share >= 0.35
    assert verdict.size["y[10]"] == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("run", ["3_1", "6_1"])
def test_the_flow_rigs_sensors_are_honest(data, run):
    verdict, fault, _ = field.flow_rig(run)
    assert not verdict.attacked
    assert fault > 0.5
