"""A liar is not called attack-free, and ordinary operation is not called an attack."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import control_secure as cs
from benchmarks.cases import simulated_rigs
from benchmarks.habits import lags
from benchmarks.records import response
from benchmarks.simulation import Rig


@pytest.fixture(scope="module")
def both_sides(plant):
    """A rig, and a function that judges its records from data and by the model."""
    rig = Rig(plant, 0.02, 0.0)
    behavior = cs.learn_behavior(rig.record(np.random.default_rng(0), 2000))

    def judged(u, y):
        record = response(u, y, 1.3)
        estimate = cs.secure_state_estimate(
            plant, record, sensor_noise=np.diag(0.02 * rig.size) ** 2
        )
        return cs.identify_attacks(behavior, record), estimate.verdict

    return rig, judged


def test_faults_of_two_sensors_stay_two_incidents(both_sides, rng):
    rig, judged = both_sides
    u, y, _ = rig.arrays(rng, 1200)
    y[250:350, 1] += 0.12 * rig.size[1]
    y[800:802, 0] += 0.5 * rig.size[0]
    for verdict in judged(u, y):
        assert [each.channels for each in verdict.incidents] == [
            verdict.sensors[1:2],
            verdict.sensors[:1],
        ]
        assert len(verdict.attacked) == 2


def test_an_incident_lies_where_the_record_misfits(data, rng):
    """The other sensor says little of this one, so that its estimate errs most at the start."""
    rig, middles = simulated_rigs()["dtdsx_1_11"], []
    behavior = cs.learn_behavior(rig.record(rng, 4000))
    for _ in range(15):
        u, y = (part[100:] for part in rig.arrays(rng, 400)[:2])
        y[150:, 1] += 0.15 * rig.size[1]
        verdict = cs.identify_attacks(behavior, response(u, y))
        middles += [verdict.timeline.iloc[200, 1]] * bool(verdict.incidents)
    assert len(middles) >= 10
    assert "attack-free" not in middles


def test_a_sensor_is_named_while_others_come_and_go(both_sides, rng):
    rig, judged = both_sides
    u, y, _ = rig.arrays(rng, 1500)
    y[200:1300, 1] += rig.size[1]
    y[500:560, 0] += rig.size[0]
    y[900:960, 2] += rig.size[2]
    for verdict in judged(u, y):
        false = verdict.timeline.to_numpy() == "attacked"
        assert false[[530, 700, 930, 1400]].tolist() == [[1, 1, 0], [0, 1, 0], [0, 1, 1], [0, 0, 0]]


@pytest.mark.parametrize(("rows", "error", "free"), [(80, 0.1, 0), (1, 100.0, 2), (1, 0.0, 3)])
def test_a_missing_input_clears_no_sensor(both_sides, rng, rows, error, free):
    rig, judged = both_sides
    u, y, _ = rig.arrays(rng, 500)
    u[200 : 200 + rows] = np.nan
    y[200 : 200 + rows, 1] += error * rig.size[1]
    for verdict in judged(u, y):
        assert len(verdict.attack_free) == free
        assert (verdict.timeline.iloc[200 : 200 + rows] == "unchecked").all(axis=None)
        assert ("input is missing" in verdict.reason) == (free < 3)


def table_of(rng, samples):
    u, y = lags(rng, samples + 200)
    y = 20 + 10 * y + 0.1 * rng.standard_normal(y.shape)
    return pd.DataFrame(y, columns=list("abcd")).assign(u=u[:, 0])[200:].reset_index(drop=True)


def judged_tables(clean, live):
    behavior = cs.learn_behavior(cs.as_response(clean.round(2), inputs="u"))
    return behavior, cs.identify_attacks(behavior, cs.as_response(live.round(2), inputs="u"))


@pytest.mark.parametrize(
    ("formula", "sources"),
    [(lambda t: t.b - t.d, ("b", "d")), (lambda t: 273.15 + 2 * t.b, ("b",))],
)
def test_a_computed_tag_vouches_for_nothing(rng, formula, sources):
    clean, live = table_of(rng, 2000).assign(tag=formula), table_of(rng, 700)
    honest = live.assign(tag=formula)
    live.loc[350:, "b"] += 1.5
    behavior, verdict = judged_tables(clean, live.assign(tag=formula))
    assert dict(behavior.computed) == {"tag": sources}
    assert (verdict.attacked, verdict.undecided) == (("b",), ("tag",))
    assert len(judged_tables(clean, honest)[1].attack_free) == 5
    honest.loc[350:, "tag"] += 1.5
    assert judged_tables(clean, honest)[1].attacked == ("tag",)


def test_twin_sensors_are_not_computed(rng):
    clean = table_of(rng, 2000)
    clean["twin"] = clean.a + 0.03 * rng.standard_normal(2000)
    assert not judged_tables(clean, clean[:100])[0].computed


def test_a_probe_that_drops_out_now_and_then_is_not_cleared(rng):
    table = table_of(rng, 3000)
    table["slow"] = np.linspace(4, 5, 3000) + 0.01 * rng.standard_normal(3000)
    for start in range(100, 2900, 140):
        count = rng.integers(3, 40)
        table.loc[start : start + count - 1, "slow"] -= rng.uniform(5, 60) * rng.random(count)
    assert cs.audit_record(cs.as_response(table, inputs="u")).attack_free == tuple("abcd")


@pytest.mark.parametrize("clean_stops", [[], [700, 2100]])
def test_a_commanded_stop_is_no_attack(rng, clean_stops):
    def fan(samples, stops):
        command = np.repeat(rng.uniform(0.6, 1, samples), 30)[: samples + 200]
        for start in stops:
            command[200 + start : 320 + start] = 0
        x, noise = lfilter([0, 0.4], [1, -0.6], command), rng.standard_normal((len(command), 4))
        y = np.c_[x, x**2, lfilter([0.05], [1, -0.95], x), 0.3 + x**3] + 0.004 * noise
        y[command == 0, 3] = 0
        return response(command[200:, None], y[200:])

    verdict = cs.identify_attacks(fan(3000, clean_stops), fan(800, [400]))
    assert verdict.attacked == verdict.attacked_inputs == ()


@pytest.mark.parametrize("seed", range(3))
def test_a_total_that_restarts_is_no_attack(seed):
    def shifts(count):
        table = table_of(rng, 240 * count)
        return table.assign(total=table.a.groupby(table.index // 240).cumsum() / 60)

    rng = np.random.default_rng(seed)
    assert judged_tables(shifts(8), shifts(3))[1].attacked == ()


@pytest.mark.parametrize("seed", range(5))
def test_warming_that_the_clean_record_shows_is_no_attack(seed):
    y = np.random.default_rng(seed).standard_normal((8000, 5))
    y += np.outer(np.arange(8000), [0, 8e-5, 0, -7e-5, 0])
    behavior = cs.learn_behavior(response(y[:4500, :0], y[:4500]))
    assert cs.identify_attacks(behavior, response(y[7000:, :0], y[7000:])).attacked == ()
    y[7000:, 1] += 3
    assert cs.identify_attacks(behavior, response(y[7000:, :0], y[7000:])).attacked == ("y[1]",)


def test_the_first_line_counts_a_sensor_that_nothing_checks():
    rng = np.random.default_rng(0)

    def record(samples):
        u, noise = rng.standard_normal((samples, 1)), rng.standard_normal((samples, 3))
        return response(u, u * [1, -1, 0] + 0.05 * noise)

    verdict = cs.identify_attacks(record(2000), record(12))
    assert verdict.unchecked == ("y[2]",)
    assert str(verdict).splitlines()[0] == "unchecked: y[2]; 2 of 3 attack-free"
