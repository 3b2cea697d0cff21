"""No reading passes unless a test with power ran on it."""

import json
from functools import cache

import control as ct
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import control_secure as cs
from control_secure._cli import main
from tests.scores import for_network

NOISES = ["white", "heavy"]


def table(rng, rows, noise="white"):
    """A pump, and three sensors of the level that it drives."""
    pump = rng.standard_normal(rows)
    errors = rng.standard_normal((rows, 3)) if noise == "white" else rng.standard_t(3, (rows, 3))
    level = lfilter([0, 1], [1, -0.8], pump)
    readings = np.outer(level, [1, 2, -1]) + 0.05 * errors.clip(-20, 20) + 20
    return pd.DataFrame(readings, columns=[*"abc"]).assign(pump=pump)


def log(frame):
    return cs.as_response(frame, inputs="pump", dt=1)


@cache
def learned(noise):
    behavior = cs.learn_behavior(log(table(np.random.default_rng(0), 3000, noise)))
    return behavior if noise == "white" else for_network(behavior)


def monitored(behavior, frame, **settings):
    monitor = cs.Monitor(behavior, **settings)
    return monitor, [monitor.update(row, row) for row in frame.to_dict("records")]


def with_weather(rng, rows):
    """Beside the level: a reading that wanders on its own, and one that never moves."""
    wind = lfilter([1], [1, -0.9], rng.standard_t(3, rows))
    return table(rng, rows, "heavy").assign(wind=wind, baro=0.0)


def test_a_sensor_that_nothing_checks_passes_nowhere(rng):
    verdict = cs.identify_attacks(log(with_weather(rng, 3000)), log(with_weather(rng, 60)))
    assert (verdict.attack_free, verdict.unchecked) == (("a", "b", "c"), ("wind", "baro"))
    assert verdict.status("wind") == "unchecked"
    assert verdict.to_dict()["unchecked"] == ["wind", "baro"]
    assert (verdict.flags == [1, 1, 1, 2, 2]).all(axis=None)
    assert (verdict.timeline == ["attack-free"] * 3 + ["unchecked"] * 2).all(axis=None)
    assert "never move: baro" in " ".join(str(verdict).split())
    assert verdict._repr_html_().count('class="unchecked"') == 2


def test_a_tolerance_does_not_make_a_sensor_unchecked(rng):
    verdict = cs.identify_attacks(learned("white"), log(table(rng, 400)), tolerance={"a": 5.0})
    assert verdict.sensitivity["a"] > 5
    assert verdict.attack_free == ("a", "b", "c")


def test_a_model_leaves_unchecked_what_its_noise_could_hide(rng):
    plant, u = ct.ss(0.5, 1, [[1], [1], [0.01]], 0, 1), rng.standard_normal(20)
    y = ct.forced_response(plant, U=u).y + [[0.01], [0.01], [1]] * rng.standard_normal((3, 20))
    record = ct.TimeResponseData(np.arange(20), y, inputs=u[None], issiso=False)
    estimate = cs.secure_state_estimate(plant, record, sensor_noise=np.diag([1e-4, 1e-4, 1]))
    assert (len(estimate.verdict.attack_free), estimate.verdict.unchecked) == (2, ("y[2]",))


@pytest.mark.parametrize("noise", NOISES)
def test_a_silent_sensor_is_said_to_be_with_the_times(noise, rng):
    live = table(rng, 1000, noise)
    live.loc[700:849, "b"] = live.loc[100, "a"] = np.nan
    verdict = cs.identify_attacks(learned(noise), log(live))
    assert verdict.to_dict()["silent"] == {"b": {"samples": 150, "spans": [["700", "849"]]}}
    assert "b stopped answering: missing for 150 samples, 700 to 849." in str(verdict)
    np.testing.assert_array_equal(verdict.timeline == "unchecked", live[[*"abc"]].isna())


@pytest.mark.parametrize("command", ["check", "watch"])
def test_no_command_succeeds_without_a_checked_sensor(command, rng, tmp_path, capsys, monkeypatch):
    cs.learn_behavior(log(with_weather(rng, 3000))).save(tmp_path / "b")
    live, statuses = with_weather(rng, 20), []
    for frame in (live, live.assign(a=np.nan, b=np.nan, c=np.nan)):
        frame.to_csv(tmp_path / "x.csv", index_label="time")
        with open(tmp_path / "x.csv") as stream:
            monkeypatch.setattr("sys.stdin", stream)
            source = [str(tmp_path / "x.csv")] * (command == "check")
            statuses.append(main([command, *source, "--behavior", str(tmp_path / "b"), "--json"]))
        assert "baro" in json.loads(capsys.readouterr().out)["unchecked"]
    assert statuses == [0, 1]


def test_check_fails_if_every_sensor_is_unchecked(rng, tmp_path, capsys):
    for name, rows in (("clean", 3000), ("live", 60)):
        with_weather(rng, rows)[["wind", "baro"]].to_csv(tmp_path / name, index_label="time")
    files = [str(tmp_path / "live"), "--clean", str(tmp_path / "clean")]
    assert main(["check", *files, "--inputs", ""]) == 1
    assert capsys.readouterr().out.startswith("unchecked: wind, baro; 0 of 2 attack-free")


@pytest.mark.parametrize("noise", NOISES)
def test_a_trusted_liar_is_an_incident(noise, rng):
    live = table(rng, 900, noise)
    live.loc[300:499, "b"] += 3.0
    verdict = cs.identify_attacks(learned(noise), log(live), trusted="b")
    monitor = monitored(learned(noise), live, trusted="b")[0]
    assert "b" not in verdict.attacked
    for incidents in (verdict.incidents, monitor.incidents):
        assert any(x.start < 400 and (x.end or 900) > 300 for x in incidents)


def test_the_reason_names_max_attacked_where_that_bars_blame(rng):
    live = table(rng, 900, "heavy")
    live.loc[300:499, "b"] += 3.0
    verdict = cs.identify_attacks(learned("heavy"), log(live), max_attacked=0)
    assert "contradict b, but max_attacked allows no more" in verdict.reason


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("clean", "interval"), [(1, 2), (1, 6), (6, 6)])
def test_a_slow_sensor_is_judged_on_its_readings(noise, clean, interval, rng):
    def slow(rows, every, bias=0.0):
        frame = table(rng, rows, noise)
        frame.loc[300:499, "a"] += bias
        return frame.assign(c=frame.c.where(frame.index % every == 0))

    behavior = cs.learn_behavior(log(slow(3000, clean)))
    for bias, liars in ((0.0, ()), (2.0, ("a",))):
        live = slow(700, interval, bias)
        np.testing.assert_array_equal(log(live).y[2], live.c)
        verdict = cs.identify_attacks(behavior, log(live))
        assert (verdict.attacked, verdict.status("c")) == (liars, "attack-free")
        np.testing.assert_array_equal(verdict.flags.c, np.where(live.c.isna(), 9, 1))
        assert not verdict.to_dict()["silent"]
        assert {x for step in monitored(behavior, live)[1] for x in step.attacked} == set(liars)


def vanes(rng, rows, low):
    heading = np.cumsum(8 * rng.standard_normal(rows))[:, None] + rng.standard_t(4, (rows, 3))
    return pd.DataFrame((heading - low) % 360 + low, columns=[*"abc"])


@pytest.mark.parametrize(("low", "code"), [(0, 9999), (0, -99), (-180, 255), (-180, -999)])
def test_an_impossible_angle_is_false(low, code, rng):
    behavior = cs.learn_behavior(cs.as_response(vanes(rng, 4000, 0), inputs=[], dt=1))
    live = vanes(rng, 3000, low)
    # Less its whole turns, the code is just what the other vanes read.
    rows = np.argsort(np.abs((live.a - code + 180) % 360 - 180))[:5]
    live.loc[rows, "b"] = code
    verdict = cs.identify_attacks(behavior, cs.as_response(live, inputs=[], dt=1))
    assert verdict.attacked == ("b",)
    assert (verdict.flags.b[rows] == 4).all()
    assert (verdict.flags.b == 4).mean() < 0.02
    if abs(code) > 360:
        steps = monitored(behavior, live)[1]
        assert all(steps[row].outputs[1] != code for row in rows)


@pytest.mark.parametrize("noise", NOISES)
def test_a_stalled_logger_is_one_incident(noise, rng):
    live = table(rng, 2000, noise)
    live.iloc[301:500] = live.iloc[300]
    monitor, steps = monitored(learned(noise), live)
    verdicts = cs.identify_attacks(learned(noise), log(live)), cs.audit_record(log(live))
    for incidents in (monitor.incidents, *(each.incidents for each in verdicts)):
        (incident,) = incidents
        assert (incident.start, incident.end, incident.undecided) == (301, 500, ("a", "b", "c"))
        assert "repeats one row" in incident.reason
    assert (verdicts[0].flags[301:500] == 3).all(axis=None)
    assert all(step.undecided and "stalled" in step.reason for step in steps[330:500])
    assert not any(step.undecided for step in steps[520:600])


def test_a_log_of_one_repeated_row_clears_nothing(rng):
    live = table(rng, 1).loc[[0] * 100].reset_index(drop=True)
    for noise in NOISES:
        assert cs.identify_attacks(learned(noise), log(live)).undecided == ("a", "b", "c")


def test_coarse_readings_of_a_plant_at_rest_are_no_stall(rng):
    live = pd.DataFrame(20 + 0.05 * rng.standard_normal((400, 3)), columns=[*"abc"])
    live = pd.concat([live.assign(pump=0.0), table(rng, 400)], ignore_index=True)
    live[[*"abc"]] = live[[*"abc"]].round()
    assert not cs.identify_attacks(learned("white"), log(live)).incidents
