import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import control_secure as cs
from control_secure._cli import main
from control_secure._records.stream import RowReader

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def watch(rig, noisy_behavior, tmp_path, monkeypatch, capsys):
    noisy_behavior.save(tmp_path / "b.npz")

    def watch(text, *options):
        monkeypatch.setattr("sys.stdin", io.StringIO(text))
        status = main(["watch", "--behavior", str(tmp_path / "b.npz"), *options])
        return status, *capsys.readouterr()

    return watch


def log(record):
    columns = ["time", *record.input_labels, *record.output_labels]
    return pd.DataFrame(np.c_[record.t, record.u.T, record.y.T], columns=columns).to_csv(
        index=False
    )


def test_an_incident_starts_and_ends(watch, rig, rng):
    live = rig.record(rng, 700)
    live = cs.attacks.bias(live, "l3", rig.size[1], start=live.t[200], stop=live.t[300])
    status, out, err = watch(log(live), "--json")
    lines = [json.loads(line) for line in out.splitlines()]
    assert (status, err, lines[0]["event"]) == (1, "", "start")
    assert (lines[-2]["event"], lines[-2]["channels"]) == ("end", ["l3"])
    assert float(lines[-2]["from"]) == pytest.approx(live.t[200], abs=3)
    assert lines[-1]["incidents"] == {"sensor": 1}


def test_a_broken_line_is_skipped(watch, rig, rng):
    lines = log(rig.record(rng, 400)).splitlines()
    lines[350] = lines[350][:12]
    status, out, err = watch("\n".join(lines) + "\n")
    assert status == 0
    assert "1 line(s) skipped" in out
    assert "351" in err


def events(out):
    return [json.loads(line) for line in out.splitlines()]


@pytest.mark.parametrize("rows", [0, 3])
def test_judging_nothing_is_no_all_clear(watch, rig, rng, rows):
    status, out, _ = watch("".join(log(rig.record(rng, 50)).splitlines(True)[: 2 * rows]))
    assert status == 1
    assert "No row was judged" in out


def test_a_sensor_that_stops_answering_is_news(watch, rig, rng):
    live = rig.record(rng, 400)
    live.y[1, 100:200] = np.nan
    status, out, _ = watch(log(live), "--json")
    told = [(each["event"], each.get("channels")) for each in events(out)]
    assert status == 1
    assert told == [("missing", ["l3"]), ("answering", ["l3"]), ("summary", None)]


def test_rows_that_cannot_be_read_are_news(watch, rig, rng):
    lines = log(rig.record(rng, 400)).splitlines()
    status, out, _ = watch("\n".join(lines[:200] + [f"{x},7" for x in lines[200:]]), "--json")
    assert (status, events(out)[0]["event"]) == (1, "unjudged")


def test_other_columns_and_periods_are_refused(watch, rig, rng):
    text = log(rig.record(rng, 100))
    status, _, err = watch(text.replace("l3", "level"))
    assert status == 2
    assert "'l3'" in err and "level" in err
    status, _, err = watch(text, "--dt", "60")
    assert status == 2
    assert "60" in err and "1.3" in err


@pytest.fixture
def attacked(rig, rng):
    live = rig.record(rng, 1500)
    for sensor, start, stop in [("l3", 200, 420), ("v3", 800, 1000), ("l2", 1350, 1499)]:
        live = cs.attacks.bias(live, sensor, rig.size.max(), start=live.t[start], stop=live.t[stop])
    return log(live).splitlines(True)


@pytest.mark.parametrize("again", [True, False])
def test_runs_with_a_state_say_what_one_run_does(watch, attacked, tmp_path, again):
    expected, found, done = events(watch("".join(attacked), "--json")[1]), [], 0
    for stop in (100, 203, 300, 430, 900, 1501):
        text = "".join(attacked[0 if again else done : stop])
        *own, summary = events(watch(text, "--json", "--state", str(tmp_path / "state"))[1])
        found, done = found + own, stop
    assert found == expected[:-1]
    assert summary | {"judged": 0} == expected[-1] | {"judged": 0}
    assert summary["incidents"] == {"sensor": 3}


class Killed(BaseException):
    pass


def test_a_row_in_two_lines_outlasts_a_restart(watch, attacked, tmp_path, monkeypatch):
    lines = [attacked[0].rstrip() + ",remark\n"] + [x.rstrip() + ",\n" for x in attacked[1:100]]
    lines[50] = lines[50].rstrip() + '"pump checked,\nall well"\n'
    state, text = tmp_path / "state", "".join(lines)
    monkeypatch.setattr("control_secure._cli.watch._SAVING", 0)
    with mock.patch.object(RowReader, "_close", side_effect=Killed), pytest.raises(Killed):
        watch(text[: text.index("all well")], "--state", str(state))
    _, out, err = watch(text, "--json", "--state", str(state))
    assert (events(out)[-1]["samples"], err) == (99, "")


def test_a_bad_state_is_refused_and_left_alone(watch, attacked, rig, rng, tmp_path):
    state, text = tmp_path / "state", "".join(attacked[:300])
    watch(text, "--state", str(state))
    sound = state.read_bytes()
    flipped = sound[:500] + bytes([sound[500] ^ 1]) + sound[501:]
    for content in (b"", sound[:-100], flipped, (tmp_path / "b.npz").read_bytes()):
        state.write_bytes(content)
        status, out, err = watch(text, "--state", str(state))
        assert (status, out, state.read_bytes()) == (2, "", content)
        assert "damaged" in err
    state.write_bytes(sound)
    cs.learn_behavior(rig.record(rng, 1000)).save(tmp_path / "b.npz")
    status, _, err = watch(text, "--state", str(state))
    assert (status, state.read_bytes()) == (2, sound)
    assert "another behavior" in err


@pytest.mark.skipif(os.name != "posix", reason="it needs signals and named pipes")
@pytest.mark.parametrize("is_pipe", [False, True])
def test_a_service_tells_of_silence_and_follows_its_source(watch, attacked, tmp_path, is_pipe):
    path = tmp_path / "live"
    os.mkfifo(path) if is_pipe else path.touch()
    words = ["watch", path, "--behavior", tmp_path / "b.npz", "--json", "--silence", "0.5"]
    command = [sys.executable, "-m", "control_secure", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:

        def until(word):
            return next(x for x in map(json.loads, process.stdout) if x["event"] == word)

        try:
            until("silent")
            path.write_text("".join(attacked[:250]) + attacked[250][:9] * (not is_pipe))
            assert until("start")["channels"] == ["l3"]
            assert until("silent")["from"] == attacked[249].split(",")[0]
            path.write_text("".join([attacked[0], *attacked[250:700]]))
            assert until("end")["channels"] == ["l3"]
            until("silent")
        finally:
            process.terminate()
        assert until("summary")["samples"] == 699
    assert process.returncode == 1


def test_a_state_of_version_1_goes_on(tmp_path, monkeypatch, capsys):
    """It was saved after the first 60 rows of this log, in which v3 has a bias from 52 to 130."""
    state = shutil.copy(DATA / "watch-v1.npz", tmp_path)
    monkeypatch.setattr("sys.stdin", io.StringIO((DATA / "watch-v1.csv").read_text()))
    main(["watch", "--behavior", str(DATA / "behavior-v1.npz"), "--state", state, "--json"])
    end, summary = events(capsys.readouterr().out)
    assert (end["event"], end["incident"], end["kind"]) == ("end", 1, {"v3": "bias"})
    assert [end["start"], end["end"]] == pytest.approx([52, 130])
    assert summary["samples"] == 150


def test_a_slow_sensor_has_not_stopped_answering_until_it_does(watch, rig, rng):
    live = rig.record(rng, 600)
    live.y[1, (np.arange(600) % 6 > 0) | (np.arange(600) >= 400)] = np.nan
    lines = map(json.loads, watch(log(live), "--json")[1].splitlines())
    notice, _ = lines
    assert (notice["event"], notice["channels"]) == ("missing", ["l3"])
    assert float(notice["from"]) == pytest.approx(live.t[402])


def test_a_lie_that_ends_in_a_gap_is_not_dated_from_the_end_of_that(watch, rig, rng):
    live = rig.record(rng, 900)
    live.y[1, 200:300] += rig.size[1]
    lines = log(live).splitlines(True)
    out = watch("".join(lines[:301] + lines[501:]), "--json")[1]
    end = next(x for x in map(json.loads, out.splitlines()) if x["event"] == "end")
    assert float(end["until"]) == pytest.approx(end["end"])
    assert float(end["until"]) < live.t[400]
