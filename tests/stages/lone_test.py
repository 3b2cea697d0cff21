"""Sensors that no other checks, so that a fault of their input explains any of their readings."""

from collections import Counter

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import simulated_logs
from benchmarks.online import run as watch
from benchmarks.records import response
from benchmarks.simulation import Rig, run, true_noise
from control_secure._stages.description.merging import merged
from control_secure._stages.events import Event, Trace

LAG = ct.ss(*ct.ssdata(ct.c2d(ct.ss(ct.tf(1, [1, 1.4, 1])), 0.3)), 1)
LOOPS = ct.ss(*ct.ssdata(ct.append(LAG, ct.ss(0.9, 1, 1, 0, 1))), 1)
ROWS = slice(200, 350)


@pytest.fixture(scope="module", params=simulated_logs.WAYS)
def lone(request):
    judge, clean, u, y = simulated_logs.prepared(Rig(LAG), request.param, np.random.default_rng(0))
    return judge, clean.std(), u[:500], y[:500]


def fault(values):
    signal = np.zeros((500, 1))
    signal[ROWS] = values
    return signal


@pytest.mark.parametrize("kind", ["bias", "gain"])
def test_the_sensors_fault_is_not_the_inputs(lone, kind):
    judge, sigma, u, y = lone
    verdict = judge(response(u, y + fault(sigma if kind == "bias" else y[ROWS])))
    (incident,) = verdict.incidents
    assert (incident.cause, incident.kind) == ("sensor", {"y[0]": kind})
    assert (incident.start, incident.end) == pytest.approx((ROWS.start, ROWS.stop), abs=3)
    assert incident.reason.startswith("Such a fault accounts")
    assert incident.size["y[0]"] == pytest.approx(sigma if kind == "bias" else 2, rel=0.1)


def test_the_inputs_fault_is_not_the_sensors(lone):
    judge, _, u, y = lone
    verdict = judge(response(u, y + run(LAG, fault(2.0))))
    assert (verdict.attacked, verdict.attacked_inputs) == ((), ("u[0]",))
    assert verdict.undecided == ("y[0]",)


@pytest.mark.parametrize("through", [LAG, ct.ss([], [], [], 1, 1)], ids=["input", "sensor"])
def test_a_fault_of_no_known_kind_names_no_channel(lone, through):
    judge, _, u, y = lone
    hump = fault(np.sin(np.linspace(0, np.pi, 150))[:, None])
    verdict = judge(response(u, y + run(through, hump)))
    assert {each.cause for each in verdict.incidents} == {"unknown"}
    assert verdict.undecided == ("y[0]",)


def test_the_state_does_not_follow_the_lie(rng):
    rig = Rig(LAG)
    u, y, states = rig.arrays(rng, 500)
    live = response(u, y + fault(5 * y.std()))
    estimate = cs.secure_state_estimate(LAG, live, **true_noise(rig))
    assert np.all(np.std(estimate.states.T - states, axis=0) < 0.3 * states.std(axis=0))


def test_whole_logs_seldom_blame_the_wrong_channel():
    logs = (simulated_logs.outcomes(simulated_logs.ONE_SENSOR, seed) for seed in range(4))
    counts = Counter(outcome for log in logs for cause, outcome in log if cause != "plant")
    assert counts["Wrong input"] + counts["Wrong sensor"] <= 0.05 * counts.total()
    assert counts["Right"] >= 0.4 * counts.total() > 8


def test_a_joined_events_estimate_spans_it_though_one_part_has_none():
    first = Event("unknown", 10, 50, (0,), "ambiguous", traces={0: Trace(np.ones(55))})
    (event,) = merged([first, Event("unknown", 60, 80, (0,), "ambiguous")])
    assert event.origin + len(event.traces[0].estimate) == event.stop == 80


def of_two_loops(rig, seed=1):
    """Return a behavior, and records of a faulty first input and of a biased first sensor."""
    rng = np.random.default_rng(seed)
    behavior = cs.learn_behavior(response(*rig.arrays(rng, 3000)[:2]))
    (u, y, _), first = rig.arrays(rng, 500), np.array([1.0, 0.0])
    faults = [fault(2.0), fault(np.linspace(0, 3, 150)[:, None]), fault(-u[ROWS, :1])]
    moved = [y + run(LOOPS, each * first) for each in faults]
    return behavior, u, moved, y + fault(2 * rig.size[0]) * first


def test_without_noise_separate_loops_name_the_right_channel():
    behavior, u, moved, biased = of_two_loops(Rig(LOOPS, 0.0, 0.0))
    verdicts = [cs.identify_attacks(behavior, response(u, y)) for y in (*moved, biased)]
    assert [v.attacked_inputs + v.attacked for v in verdicts] == [("u[0]",)] * 3 + [("y[0]",)]


def test_under_the_fitted_score_an_actuator_seldom_gets_its_only_sensor_blamed():
    blamed = []
    for seed in range(3):
        behavior, u, moved, biased = of_two_loops(Rig(LOOPS, kind="heavy"), seed)
        verdicts = [cs.identify_attacks(behavior, response(u, y)) for y in (*moved, biased)]
        assert verdicts.pop().attacked == ("y[0]",)
        assert all("y[0]" not in each.attack_free for each in verdicts)
        blamed += [bool(each.attacked) for each in verdicts]
    assert np.mean(blamed) <= 0.25


def causes_online(behavior, u, y, **options):
    watch(monitor := cs.Monitor(behavior, **options), u, y)
    return {(each.cause, each.channels) for each in monitor.incidents if each.kind}


def test_nor_does_the_monitor_blame_it():
    behavior, u, moved, biased = of_two_loops(Rig(LOOPS))
    for y in moved:
        assert causes_online(behavior, u, y) <= {("input", ("u[0]",))}
    assert causes_online(behavior, u, biased, trusted=["u[0]"]) == {("sensor", ("y[0]",))}


def test_nor_does_it_blame_the_input_of_a_lone_sensor():
    rig, rng = Rig(LAG), np.random.default_rng(1)
    behavior, (u, y, _) = cs.learn_behavior(rig.record(rng, 3000)), rig.arrays(rng, 500)
    hump = fault(np.sin(np.linspace(0, np.pi, 150))[:, None])
    watch(monitor := cs.Monitor(behavior), u, y + hump)
    assert {each.cause for each in monitor.incidents} == {"unknown"}
