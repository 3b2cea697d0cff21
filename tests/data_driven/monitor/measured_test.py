"""Quick versions of the monitor's benchmarks on third-party records."""

import pytest

import control_secure as cs
from benchmarks import field, online, records


@pytest.mark.parametrize(("name", "least"), [("steam", 0.7), ("evaporator", 0.55)])
def test_log_trial(data, name, least):
    figures = online.trial(name)
    assert figures["F1"] >= least
    assert figures["False blame"] <= 0.05


def test_batadal(data):
    clean, live = field.batadal_records()
    score, quiet = online.batadal_score(online.run(cs.Monitor(clean), live.u.T, live.y.T)[0])
    assert score >= 0.922
    assert quiet >= 0.94


def test_a_doubt_names_its_sensors_from_the_start(data):
    u, y, live_u, live_y = records.stored("river_winter")
    monitor, doubts = cs.Monitor(records.response(u, y)), []
    for sample in zip(live_u[:400], live_y[:400], strict=True):
        monitor.update(*sample)
        doubts += [x for x in monitor.incidents if "not surely enough" in x.reason]
    assert doubts
    assert all(x.channels[0] in x.reason for x in doubts)
