import io
import json

import numpy as np
import pandas as pd
import pytest

import control_secure as cs
from control_secure._cli import main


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
