"""What the engineer knows changes the verdict as it should, and everyday faults get their names."""

import numpy as np
import pandas as pd
import pytest

import control_secure as cs
from benchmarks import knowledge, online, records
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant
from tests.data_driven.monitor.lasting_test import NOISES, learned


def with_stops(rig, rng, rows):
    """Return a table whose readings are nonsense in each stop, and for 5 samples after it."""
    u, y, _ = rig.arrays(rng, rows)
    phase = np.arange(rows) % 400
    y[(phase >= 150) & (phase < 395)] *= 5 * rng.standard_normal(y.shape[1])
    table = pd.DataFrame(np.c_[u, y], columns=list("uvabcdef"))
    return table.assign(speed=np.where((phase >= 150) & (phase < 390), 0, 50))


def as_log(table):
    return cs.as_response(table, inputs=["u", "v"], outputs=list("abcdef"))


@pytest.mark.parametrize("noise", NOISES)
def test_stops_are_neither_learned_nor_judged(noise, rng, tmp_path):
    rig = learned(noise)[0]
    clean, live = with_stops(rig, rng, 6000), with_stops(rig, rng, 1700)
    live.loc[480:1299, "c"] += rig.size[2]
    cs.learn_behavior(as_log(clean), running="speed > 5", settle=5).save(tmp_path / "b")
    behavior = cs.load_behavior(tmp_path / "b")
    verdict = cs.identify_attacks(behavior, as_log(live))
    (incident,) = verdict.incidents
    assert (verdict.attacked, verdict.undecided, verdict.kind) == (("c",), (), {"c": "bias"})
    assert [incident.start, incident.end] == pytest.approx([480, 1300], abs=2)
    stopped = (live.index % 400 >= 150) & (live.index % 400 < 395)
    np.testing.assert_array_equal(verdict.flags.a, np.where(stopped, 2, 1))
    assert (verdict.timeline.c[stopped] == "unchecked").all()
    assert [x["samples"] for x in verdict.to_dict()["not_judged"]] == [960, 20]
    assert "Not judged, not running (speed > 5): 960 samples, 150 to 389" in str(verdict)
    errors = (verdict.reconstructed.y[2] - live.c + rig.size[2])[800:950]
    assert np.abs(errors).mean() < 0.1 * rig.size[2]

    monitor = cs.Monitor(behavior)
    steps = [monitor.update(row, row) for row in live.to_dict("records")]
    assert {label for step in steps for label in step.attacked} == {"c"}
    assert steps[850].attacked == ("c",)
    assert all(step.undecided and "not running" in step.reason for step in steps[150:395])
    assert not steps[450].undecided
    with pytest.raises(ValueError, match="running names 'speed'"):
        monitor.update(np.zeros(2), np.zeros(6))


def test_no_rows_left_is_an_error(clean, live):
    with pytest.raises(ValueError, match="no rows of clean are left: 48 are not running"):
        cs.learn_behavior(clean, running="force > 1e9")
    with pytest.raises(ValueError, match="no rows of response are left: 48 are excluded"):
        cs.identify_attacks(cs.learn_behavior(clean), live, exclude="0/100")
    with pytest.raises(ValueError, match="no rows of response are left"):
        cs.audit_record(live, exclude=(0, 100))


@pytest.mark.parametrize("noise", NOISES)
def test_a_gauge_may_end_but_not_be_passed(noise, rng):
    rig, behavior = learned(noise)
    u, y, _ = rig.arrays(rng, 600)
    top = 0.5 * rig.size[1]
    y[:, 1], limits = y[:, 1].clip(max=top), {"y[1]": (None, top)}
    assert cs.identify_attacks(behavior, response(u, y)).incidents
    verdict = cs.identify_attacks(behavior, response(u, y), range=limits)
    assert not verdict.incidents
    np.testing.assert_array_equal(verdict.flags["y[1]"] == 2, y[:, 1] == top)
    y[300:304, 1] = top + 0.25
    verdict = cs.identify_attacks(behavior, response(u, y), range=limits)
    assert (verdict.kind, verdict.size) == ({"y[1]": "range"}, {"y[1]": pytest.approx(0.25)})
    np.testing.assert_array_equal(np.flatnonzero(verdict.flags["y[1]"] == 4), np.r_[300:304])
    monitor = cs.Monitor(behavior, range=limits)
    online.run(monitor, u, y)
    assert [x.kind for x in monitor.incidents if x.kind] == [{"y[1]": "range"}]


def test_a_gauge_that_sticks_at_its_limit_is_blamed(rng):
    rig, behavior = learned("white")
    u, y, _ = rig.arrays(rng, 600)
    y[200:400, 1] = top = 6 * rig.size[1]
    verdict = cs.identify_attacks(behavior, response(u, y), range={"y[1]": (-top, top)})
    assert verdict.kind == {"y[1]": "freeze"}


@pytest.mark.parametrize("kind", knowledge.EVERYDAY)
@pytest.mark.parametrize("rows", [slice(200, 450), slice(0, 600)])
@pytest.mark.parametrize("noise", NOISES)
def test_everyday_faults_have_their_names(noise, kind, rows, rng):
    rig, behavior = learned(noise)
    u, y, _ = rig.arrays(rng, 600)
    false, kinds, lag = knowledge.with_everyday_fault(y, kind, 4, 1, rows)
    verdict = cs.identify_attacks(behavior, response(u, false))
    (incident,) = verdict.incidents
    assert (verdict.kind, verdict.delay.get("y[4]"), verdict.undecided) == (kinds, lag, ())
    assert [incident.start, incident.end or 600] == pytest.approx([rows.start, rows.stop], abs=6)
    if kind == "°C to °F":
        assert (verdict.size, kind in incident.reason) == ({"y[4]": 1.8}, True)
        np.testing.assert_allclose(verdict.reconstructed.y.T, y, atol=1e-9)


def test_a_swap_is_named_though_the_two_are_the_majority(rng):
    rig = Rig(random_plant(rng, 3, 1, 3))
    behavior, (u, y, _) = cs.learn_behavior(rig.record(rng, 3000)), rig.arrays(rng, 400)
    y[150:] = y[150:, ::-1]
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert verdict.kind == {"y[0]": "swapped", "y[2]": "swapped"}
    assert (verdict.onset["y[0]"], verdict.attack_free) == (pytest.approx(150, abs=1), ("y[1]",))
    assert "y[0]" not in cs.identify_attacks(behavior, response(u, y), trusted="y[0]").attacked


def test_a_swap_is_named_among_many_sensors_beside_another_liar(rng):
    rig = Rig(random_plant(rng, 3, 2, 12))
    behavior, (u, y, _) = cs.learn_behavior(rig.record(rng, 3000)), rig.arrays(rng, 400)
    y[150:, [2, 7]] = y[150:, [7, 2]]
    y[150:, 4] += 2 * rig.size[4]
    kinds = cs.identify_attacks(behavior, response(u, y)).kind
    assert kinds == {"y[2]": "swapped", "y[4]": "bias", "y[7]": "swapped"}


def test_a_bias_up_to_its_twins_level_is_no_swap(rng):
    rig = Rig(random_plant(rng, 3, 1, 4), kind="heavy")
    logs = [rig.arrays(rng, rows)[:2] for rows in (3000, 600)]
    clean, live = (
        (u, np.c_[y, y[:, 0] + rng.normal(1, 0.07, len(y)) * rig.size[0]]) for u, y in logs
    )
    live[1][200:, 0] += 2 * rig.size[0]
    assert cs.identify_attacks(response(*clean), response(*live)).kind == {"y[0]": "bias"}


def test_the_solar_fields_nights_are_no_incident(data):
    u, y, live_u, live_y = records.measured("solar_field")
    live_y[1500:1700, 4] += np.std(y[:, 4])
    known = knowledge.RUNNING["solar_field"]
    verdict = cs.identify_attacks(response(u, y), response(live_u[:4000], live_y[:4000]), **known)
    assert [each.channels for each in verdict.incidents if each.cause != "unknown"] == [("y[4]",)]
    assert (verdict.timeline == "undecided").to_numpy().mean() <= 0.05
