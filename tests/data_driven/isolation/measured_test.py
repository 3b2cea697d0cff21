"""Quick versions of the benchmarks on third-party records."""

import pytest

import control_secure as cs
from benchmarks import cases, field, records, trial


@pytest.mark.parametrize(
    ("name", "windows", "exact"),
    [
        ("mirror", 5, 0.99),
        ("frame", 2, 0.9),
        ("steam-generator", 10, 0.75),
        ("mast", 10, 0.85),
        ("evaporator", 10, 0.35),
    ],
)
def test_field_trial(data, name, windows, exact):
    result = trial.field_trial(records.measured(name), windows)
    assert result["exact"] >= exact
    assert result["false alarm"] <= 0.02
    assert result["wrong blame"] <= 0.02


def test_the_overdriven_mirror_is_not_blamed(data):
    assert cases.overdriven_mirror(4)[0] == 0


def test_batadal_in_one_call(data):
    verdict = cs.identify_attacks(*field.batadal_records())
    score, quiet = field.batadal_score(field.flagged(verdict.incidents, len(verdict.timeline)))
    assert score >= 0.93
    assert quiet >= 0.96
    for number, sensor in {1: "L_T7", 3: "L_T1", 6: "L_T4"}.items():
        assert field.during(verdict, *field.BATADAL[number]) == [sensor]
    assert field.during(verdict, *field.BATADAL[5]) == []


def test_process_faults_are_no_sensors_fault(data):
    assert field.tennessee_counts(field.tennessee([0, 4, 8, 14])) == (3, 0, 0)


def test_the_masts_dead_sensors(data):
    assert field.mast_errors(cs.identify_attacks(*field.mast_records())).max() <= 0.01
