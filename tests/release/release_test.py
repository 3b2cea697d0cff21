"""What the releases promised. The files in tests/data were written by them."""

import json
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks.records import response
from control_secure._cli import main
from tests.release.surface import surface

DATA = Path(__file__).parents[1] / "data"
RELEASES = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(DATA.glob("surface-*"))]
JSON_TYPES = {
    **dict.fromkeys(("sensors", "attacked", "attack_free", "undecided"), list),
    **dict.fromkeys(("kind", "onset", "end", "size", "delay", "sensitivity"), dict),
    "reason": str,
}


@pytest.mark.parametrize("released", RELEASES)
def test_every_released_call_still_binds(released):
    calls = surface()["calls"]
    for name, then in released["calls"].items():
        now, positional = calls[name], [x for x in then if " POSITIONAL_OR_KEYWORD " in x]
        assert now[: len(positional)] == positional, name
        assert set(then) <= set(now), name
        assert not [entry for entry in set(now) - set(then) if entry.endswith("required")], name


@pytest.mark.parametrize("released", RELEASES)
@pytest.mark.parametrize("part", ["members", "options"])
def test_every_released_member_and_option_remains(released, part):
    now = surface()[part]
    for name, then in released[part].items():
        assert set(then) <= set(now[name]), name


def test_a_program_written_for_the_release(plant, clean, live, tmp_path):
    false = cs.attacks.bias(live, sensor="v3", size=0.05, start=26.0, stop=52.0)
    cs.learn_behavior([clean], order=6, feedthrough=False).save(tmp_path / "b")
    behavior = cs.load_behavior(tmp_path / "b")
    verdict = cs.identify_attacks(
        behavior, false, max_attacked=1, trusted="l2", false_alarm=0.01, tolerance=None
    )
    assert (verdict.attacked, verdict.attack_free, verdict.undecided) == (("v3",), ("l2", "l3"), ())
    assert (verdict.onset, verdict.end, verdict.kind) == (
        {"v3": 26.0},
        {"v3": 52.0},
        {"v3": "bias"},
    )
    assert verdict.size["v3"] == pytest.approx(0.05, rel=1e-4)
    np.testing.assert_allclose(verdict.reconstructed.y, live.y, atol=1e-6)

    monitor = cs.Monitor(behavior, retrust=False)
    for u, y in zip(false.u.T, false.y.T, strict=True):
        outputs, attacked, undecided, reason = monitor.update(u, y)
    assert (outputs.shape, attacked, undecided, reason) == ((3,), ("v3",), (), "")
    assert [tuple(event) for event in monitor.events] == [(26.0, "v3", "attacked")]
    block = cs.create_monitor_iosystem(behavior)
    assert block.input_labels == ["l2", "l3", "v3", "force"]
    assert block.output_labels == [
        f"{label}_{suffix}" for suffix in ("safe", "attacked") for label in ("l2", "l3", "v3")
    ]

    assert cs.secure_state_estimate(plant, false).verdict.attacked == ("v3",)
    assert cs.cross_check(plant, clean, false).table["status of v3"] == ("attacked", "attacked")
    assert cs.identify_replay(cs.attacks.freeze(live, "v3", value=0.01)).attacked == ("v3",)
    late = cs.attacks.delay(ct.impulse_response(plant), "l3", samples=5)
    assert cs.identify_delay(late, cs.relative_degree(plant)).delay == {"l3": 5}


@pytest.mark.parametrize(
    ("line", "status", "attacked"),
    [
        ("clean.csv --clean clean.csv", 0, []),
        ("injection.csv --clean clean.csv --max-attacked 1 --trusted l2 --order 6", 1, ["v3"]),
        ("injection.csv --clean clean.csv --time time --false-alarm 0.001 --decimal .", 1, ["v3"]),
        ("replay.csv --replay", 1, ["v3"]),
        ("delay.csv --delay 1", 1, ["l3"]),
    ],
)
def test_commands_keep_their_status_and_json(line, status, attacked, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["demo", "--write", "."])
    capsys.readouterr()
    assert main(["check", *line.split(), "--inputs", "force", "--json"]) == status
    printed = json.loads(capsys.readouterr().out)
    assert {key: type(printed[key]) for key in JSON_TYPES} == JSON_TYPES
    assert printed["attacked"] == attacked


def test_a_version_1_file_opens_whole(tmp_path):
    """The file has drift, rounding and an unused input, so that no member is trivial."""
    expected = json.loads((DATA / "drifting-v1.json").read_text(encoding="utf-8"))
    opened = cs.load_behavior(DATA / "drifting-v1.npz")
    opened.save(tmp_path / "again")
    for behavior in (opened, cs.load_behavior(tmp_path / "again")):
        for name in ("sensors", "inputs", "dt", "order", "redundancy"):
            assert np.array_equal(getattr(behavior, name), expected[name])
        assert dict(behavior.tolerance) == pytest.approx(expected["tolerance"])
        for name in "ABCD":
            np.testing.assert_allclose(getattr(behavior.to_statespace(), name), expected[name])
    with np.load(DATA / "drifting-v1.npz") as old, np.load(tmp_path / "again") as new:
        for name in set(old) - {"header"}:
            np.testing.assert_array_equal(new[name], old[name])


def test_a_version_2_file_opens_whole(tmp_path):
    """The file has an error code that was set aside."""
    opened = cs.load_behavior(DATA / "tanks-v2.npz")
    assert [(each.start, each.end, each.channels) for each in opened.set_aside] == [
        (500, 530, ("y[1]",))
    ]
    opened.save(tmp_path / "again")
    with np.load(DATA / "tanks-v2.npz") as old, np.load(tmp_path / "again") as new:
        for name in set(old) - {"header"}:
            np.testing.assert_array_equal(new[name], old[name])


@pytest.mark.parametrize("name", ["behavior-v1", "drifting-v1", "tanks-v2", "heavy-v3"])
def test_an_old_file_gives_a_verdict(name):
    behavior = cs.load_behavior(DATA / f"{name}.npz")
    with np.load(DATA / f"{name}.npz") as old:
        u, y = np.tile(old["u_level"], (400, 1)), old["y"][:400] * old["y_spread"] + old["y_level"]
        # An exact copy of the clean record would be a replay.
        u, y = u[: len(y)], y + 1e-7 * old["y_spread"] * np.sin(np.arange(len(y)))[:, None]
        u[:, old["used"]] += old["u"][:400, 1:] * old["u_spread"][old["used"]]
        false = y + np.outer(
            np.arange(len(y)) >= len(y) // 2, old["y_spread"] * np.eye(y.shape[1])[1]
        )
    verdicts = [
        cs.identify_attacks(behavior, response(u, each, behavior.dt)) for each in (y, false)
    ]
    assert [verdict.attacked for verdict in verdicts] == [(), behavior.sensors[1:2]]
