"""Quick versions of the benchmarks on third-party records."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import control_secure as cs
from benchmarks import cases, field, log_trial, records, windows

#: They share their slow results, so one process runs them all.
pytestmark = pytest.mark.xdist_group("measured")


def test_log_trial(data):
    names = ("mirror", "evaporator", "turbine")
    logs = [log_trial.verdicts(name) for name in names]
    table = pd.DataFrame([log_trial.figures(log_trial.statuses(own)) for own in logs])
    reasons = " ".join(x.reason for own in logs for _, verdict in own for x in verdict.incidents)
    assert "change of unit" not in reasons and "swap" not in reasons
    figures = table.mean()
    assert table.F1[0] >= 0.75
    assert table.F1.min() >= 0.67
    assert figures["Precision"] >= 0.8
    assert figures["Cleared"] <= 0.1
    assert max(figures["False blame"], figures["Doubt"]) <= 0.05


#: Windows at random, in which a freeze and a replay are exact copies.
AT_RANDOM = {"seed": 1, "even": False, "dither": 0.0}


@cache
def short_windows(name):
    options = AT_RANDOM if name == "frame" else {}
    return windows.on_a_record(name, {"mirror": 5}.get(name, 10), **options)


#: The share of each plant's windows in which the liar alone is to be named.
NAMED = {"mirror": 0.99, "frame": 0.98, "steam": 0.85, "mast": 0.88, "evaporator": 0.44}


@pytest.mark.parametrize("name", ["mirror", "frame", "mast", "evaporator"])
def test_short_windows_name_the_liar_alone(data, name):
    found = short_windows(name)
    assert found["exact"] >= NAMED[name]
    assert max(found["false alarm"], found["wrong blame"]) <= 0.02


def test_short_windows_of_all_plants_name_the_liar_alone(data):
    found = pd.DataFrame(map(short_windows, NAMED)).mean()
    assert found["exact"] >= np.mean([*NAMED.values()])
    assert found["wrong blame"] <= 0.02


def test_short_windows_seldom_raise_a_false_alarm(data):
    alarms = []
    for record in map(records.measured, NAMED):
        blame, made = windows.ours(*record[:2]), windows.windows_of(record, 50)
        alarms += [bool(blame(u, y)[0]) for kind, _, u, y in made if kind is None]
    assert np.mean(alarms) <= 0.02


def test_random_windows_of_the_mirror(data):
    """A lie there upsets the residuals of the other sensors more than its own."""
    found = windows.on_a_record("mirror", 30, **AT_RANDOM)
    assert found["exact"] >= 0.99
    assert max(found["false alarm"], found["wrong blame"]) <= 0.02


def test_random_windows_with_trusted_inputs(data):
    """The shipped score was fitted on these plants, so this says nothing of an unseen one."""
    answers = []
    for name, count in (("steam", 60), ("evaporator", 30)):
        record = records.measured(name)
        blame = windows.ours(*record[:2], trusted=[f"u[{i}]" for i in range(record[0].shape[1])])
        made = windows.windows_of(record, count, **AT_RANDOM)
        answers += [(kind, j, *blame(u, y)) for kind, j, u, y in made]
    found = windows.shares(answers)
    assert found["exact"] >= (60 * 0.88 + 30 * 0.5) / 90
    assert max(found["false alarm"], found["wrong blame"]) <= 0.02


def test_a_liar_that_ties_with_an_input_is_seldom_cleared(data):
    """A ramp on the steam generator's water level is much like one on that level's reference."""
    record, seen = records.measured("steam"), []
    blame = windows.ours(*record[:2])
    for seed in (1, 2, 3):
        made = windows.windows_of(record, 60, **AT_RANDOM | {"seed": seed})
        seen += [2 in set.union(*blame(u, y)) for kind, j, u, y in made if (kind, j) == ("ramp", 2)]
    assert np.mean(seen) >= 0.85


def test_a_swap_that_holds_for_a_few_rows_is_none(data):
    record = records.measured("mirror")
    kind, j, u, y = list(windows.windows_of(record, 30, **AT_RANDOM))[7]
    assert (kind, windows.ours(*record[:2])(u, y)[0]) == ("replay", {j})


def test_a_gross_drift_without_edges_is_not_cleared(data):
    """Each ramp takes the residuals to several times the clean record's greatest."""
    record = records.measured("steam")
    ramps = [x for x in windows.windows_of(record, 10) if x[0] == "ramp" and x[1] >= 2]
    blame = windows.ours(*record[:2])
    assert [j in set.union(*blame(u, y)) for _, j, u, y in ramps] == [True] * 7


def test_most_drifts_are_named_by_their_shape(data):
    """Without its shape, each of these ramps is fitted as well by leaving another channel out."""
    clean_u, clean_y, u, y = records.measured("steam")
    spread, named = np.c_[clean_u, clean_y].std(axis=0), []
    behavior = cs.learn_behavior(records.response(clean_u, clean_y))
    for first, j in product(range(0, 1500, 300), (0, 3, 4, 7)):
        z = np.c_[u, y][first : first + 300]
        z[150:, j] += np.linspace(0, spread[j], 150)
        verdict = cs.identify_attacks(behavior, records.response(z[:, :4], z[:, 4:]))
        label = f"u[{j}]" if j < 4 else f"y[{j - 4}]"
        named.append(verdict.attacked_inputs + verdict.attacked == (label,))
    assert all(named[1:4])
    assert np.mean(named) > 0.5


def test_a_historians_straight_line_may_bend(data):
    clean_u, clean_y, u, y = records.measured("flow_rig")
    assert not windows.ours(clean_u, clean_y)(u, y)[0]


def test_the_overdriven_mirror_is_not_blamed(data):
    assert cases.overdriven_mirror(60)[0] <= 0.02
    assert cases.overdriven_mirror(20)[0] <= 0.05


@cache
def batadal_behavior():
    return cs.learn_behavior(field.batadal_records()[0])


@cache
def batadal():
    return cs.identify_attacks(batadal_behavior(), field.batadal_records()[1])


def test_batadals_quiet_days_blame_no_sensor(data):
    (u, y, sensors), blamed = records.batadal(4), []
    for start in range(0, len(y) - 120, 120):
        if all(start + 120 <= first or start >= last for first, last in field.BATADAL.values()):
            live = records.response(u[start : start + 120], y[start : start + 120])
            live.output_labels = sensors
            blamed.append(bool(cs.identify_attacks(batadal_behavior(), live).attacked))
    assert sum(blamed) / len(blamed) <= 0.05


def test_batadal_in_one_call(data):
    verdict = batadal()
    score, quiet = field.batadal_score(field.flagged(verdict.incidents, len(verdict.timeline)))
    assert score >= 0.95
    assert quiet >= 0.96
    assert (verdict.timeline.L_T1[slice(*field.BATADAL[3])] != "attack-free").mean() > 0.9
    assert field.during(verdict, *field.BATADAL[5]) == []


def test_an_incident_seldom_starts_before_its_cause(data):
    early = [
        x.start < start - 2
        for start, stop in field.BATADAL.values()
        for x in batadal().incidents
        if start - 100 < x.start < stop
    ]
    assert np.mean(early) <= 0.2


@pytest.mark.parametrize(("number", "sensor"), [(1, "L_T7"), (6, "L_T4")])
def test_batadals_liars_are_named(data, number, sensor):
    assert field.during(batadal(), *field.BATADAL[number]) == [sensor]


def test_batadals_third_attack_blames_no_honest_sensor(data):
    assert set(field.during(batadal(), *field.BATADAL[3])) <= {"L_T1"}


def test_process_faults_are_no_sensors_fault(data):
    assert field.tennessee_counts(field.tennessee([0, 4, 8, 14])) == (3, 0, 0)


def test_the_masts_dead_sensors(data):
    assert field.mast_errors(field.mast()).max() <= 0.01


def test_the_rivers_two_probes(data):
    verdict, share = field.river()
    assert share >= 0.9
    assert "swapped" not in verdict.kind.values()
    assert verdict.size["y[10]"] == pytest.approx(2, rel=0.2)


def test_the_flow_rigs_sensors_are_honest(data):
    verdicts, before, fault, _ = zip(*map(field.flow_rig, records.FLOW_RIG_RUNS), strict=True)
    blamed = [(each.timeline == "attacked").any(axis=1).mean() for each in verdicts]
    assert np.mean(before) <= 0.15
    assert np.sum(np.greater(blamed, 0.02)) <= 1
    assert min(fault) > 0.5


def test_a_doubtful_burst_in_the_clean_record_is_kept(data):
    """One sensor of the healthy flow rig is restless for 100 rows, at a confidence near a half."""
    behavior = cs.learn_behavior(records.response(*records.measured("flow_rig")[:2]))
    assert not behavior.set_aside
