import json
import subprocess
import sys

import control as ct
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import control_secure as cs
from benchmarks.simulation import Rig
from control_secure._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    status, out, _ = run("demo --write .")
    assert status == 0
    assert [line[21:23] for line in out.splitlines() if line.startswith("From data")] == [
        "v3",
        "v3",
        "l3",
    ]
    return run


def test_check(run):
    assert run("check clean.csv --clean clean.csv --inputs force")[0] == 0
    status, out, err = run(
        "check injection.csv --clean clean.csv --inputs force --json --reconstructed r.csv"
    )
    assert (status, json.loads(out)["onset"], err) == (1, {"v3": pytest.approx(27.3)}, "")
    assert run("check r.csv --clean clean.csv --inputs force")[0] == 0
    assert run("check injection.csv --clean clean.csv --inputs force --tolerance v3=0.06")[0] == 0
    assert run("check injection.csv --clean clean.csv --inputs force --outputs l2,l3")[0] == 0


@pytest.mark.parametrize(
    "line",
    [
        "learn clean.csv -o plant.toml",
        "learn clean.csv -o ./clean.csv",
        "learn clean.csv -o twin.csv",
        "watch injection.csv --clean clean.csv --state plant.toml",
        "check injection.csv --flags plant.toml",
        "check injection.csv --flags new.csv --reconstructed new.csv",
    ],
)
def test_no_output_is_an_input(run, tmp_path, line):
    (tmp_path / "plant.toml").write_text('inputs = "force"')
    (tmp_path / "twin.csv").hardlink_to("clean.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(line, "--config", "plant.toml")
    assert (status, "already in use" in err) == (2, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_nor_do_flags_take_the_place_of_a_config_in_python(clean, tmp_path):
    (config := tmp_path / "plant.toml").write_text("tolerance = 1")
    with pytest.raises(ValueError, match="already in use"):
        cs.identify_attacks(clean, clean, config=config, flags=config)


def test_checks_without_a_clean_record(run):
    assert json.loads(run("check replay.csv --replay --inputs force --json")[1])["kind"] == {
        "v3": "freeze"
    }
    assert json.loads(run("check delay.csv --delay 1,1,1 --inputs force --json")[1])["delay"] == {
        "l3": 5
    }


def test_learn_then_check(run):
    assert "order 6" in run("learn clean.csv clean.csv --inputs force -o plant.behavior")[1]
    assert run("check injection.csv --behavior plant.behavior --json") == run(
        "check injection.csv --clean clean.csv clean.csv --inputs force --json"
    )
    assert "Redundancy 1" in run("analyze plant.behavior")[1]


def test_analyze(run, tmp_path):
    plant = cs.plants.mass_spring_damper()
    matrices = {"A": plant.A, "B": plant.B, "C": plant.C}
    savemat("m.mat", matrices)
    (tmp_path / "m.json").write_text(json.dumps({key: m.tolist() for key, m in matrices.items()}))
    for name in ("m.mat", "m.json"):
        assert "y[1]    6" in run("analyze", name)[1]
    assert "With only l2" in run("analyze model.npz --max-attacked 2")[1]


def test_analyze_puts_the_weakest_channel_first(run, rng):
    plant = ct.ss(np.diag([0.5, 0.8]), np.eye(2), [[1, 0], [2, 0], [0, 1]], 0, 1)
    u, y, _ = Rig(plant).arrays(rng, 2000)
    pd.DataFrame(np.c_[u, y], columns=list("uvabc")).to_csv("log.csv", index=False)
    rows = [line.split() for line in run("analyze log.csv --inputs u,v")[1].splitlines()[2:7]]
    assert [row[:3] for row in rows[:2]] == [["c", "2", "unbounded"], ["v", "2"]]
    assert [row[1] for row in rows[2:]] == ["3"] * 3
    assert 0.02 < float(rows[2][3]) < 0.1
    assert "give --sensor-noise" in run("analyze model.npz")[1]


@pytest.mark.parametrize(
    "line",
    [
        "check empty.csv --clean clean.csv --inputs force",
        "check cut.csv --clean clean.csv --inputs force",
        "check binary.csv --clean clean.csv --inputs force",
        "check header.csv --clean clean.csv --inputs force",
        "check absent.csv --clean clean.csv --inputs force",
        "check . --clean clean.csv --inputs force",
        "check clean.csv --clean clean.csv --inputs torque",
        "check clean.csv --clean clean.csv",
        "check clean.csv --behavior clean.csv",
        "check clean.csv --replay --inputs force --trusted l2",
        "check clean.csv --delay x --inputs force",
        "check clean.csv --replay --inputs force --report clean.csv",
        "check clean.csv --replay --inputs force --report nowhere/r.html",
        "analyze clean.csv",
        "learn header.csv --inputs force -o b",
    ],
)
def test_bad_input_gets_status_2_and_one_line(run, tmp_path, line):
    text = (tmp_path / "clean.csv").read_bytes()
    contents = {
        "empty": b"",
        "cut": text[:400] + text[430:],
        "binary": np.random.default_rng(0).bytes(4000),
        "header": text.splitlines()[0],
    }
    for name, content in contents.items():
        (tmp_path / f"{name}.csv").write_bytes(content)
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_written_names_are_not_formulas(run, tmp_path):
    for name in ("clean.csv", "injection.csv"):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("v3", "=1+1"))
    run("check injection.csv --clean clean.csv --inputs force --reconstructed r.csv")
    assert (tmp_path / "r.csv").read_text().startswith("time,force,l2,l3,'=1+1\n")


def test_the_reader_loads_without_python_control():
    code = "import sys; from control_secure import read_log; print('control' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_help_imports_nothing_slow():
    code = (
        "import sys, control_secure._cli; print({'numpy', 'control', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    version = subprocess.check_output(
        [sys.executable, "-m", "control_secure", "--version"], text=True
    )
    assert cs.__version__ in version


def test_batadal_goes_through_as_it_is(data, run):
    live, clean = (data / "batadal" / f"BATADAL_dataset0{number}.csv" for number in (4, 3))
    status, out, _ = run("check --inputs S_* --ignore ATT_FLAG --json", live, "--clean", clean)
    assert status == 1
    assert {"L_T4", "L_T7"} <= set(json.loads(out)["attacked"])
