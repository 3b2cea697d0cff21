"""Who and since when, where a filter settles slowly or an estimate's error is coloured."""

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks import causes, records
from benchmarks.records import response
from benchmarks.simulation import Rig, sampled, true_noise
from control_secure._filtering.kalman import Filter, Model
from control_secure._stages.description.diagnosis import faults_of
from control_secure._stages.score.exact.likelihood import Evidence


def by_model(rig, live):
    plant = ct.ss(*ct.ssdata(rig.plant), 1)
    return cs.secure_state_estimate(plant, live, **true_noise(rig)).verdict


def biased(rig, rng, sensor):
    u, y = (part[100:] for part in rig.arrays(rng, 400)[:2])
    y[150:, sensor] += 0.5 * rig.size[sensor]
    return response(u, y)


@pytest.mark.parametrize("onset", [40, 150, 260])
def test_a_step_keeps_its_size_although_the_initial_state_takes_up_part(onset):
    one = np.ones((1, 1))
    kalman = Filter(Model(one, one, one, 0 * one, 1e-9 * one, 1e-2 * one, 0 * one))
    y = 3.0 + 2.0 * (np.arange(300) >= onset)[:, None]
    evidence = Evidence(kalman, kalman.innovations(0 * y, y), 1.0, slice(onset, 300))
    step = evidence.of(np.zeros(1), np.ones(1))[0]
    assert step.size == pytest.approx(2.0, rel=1e-3)
    # The two-sample test of a change in a mean, less the price of its size and onset.
    assert step.ratio == pytest.approx(2.0**2 / 1e-2 * onset * (300 - onset) / 300 / 2, rel=5e-3)


def test_a_bias_on_a_lightly_damped_plant_is_not_put_down_to_an_input(data, rng):
    rig = Rig(sampled(records.slicot()["ctdsx_1_9"]), feedback=True)
    for _ in range(3):
        verdict = by_model(rig, biased(rig, rng, 1))
        assert (verdict.attacked, verdict.attacked_inputs) == (("y[1]",), ())


def test_a_bias_is_dated_where_the_others_leave_a_random_walk(rng):
    rig = Rig(ct.ss(np.diag([1.0, 0.5]), np.eye(2), np.eye(2), 0, 1), 0.02, 0.02, feedback=True)
    for _ in range(4):
        (incident,) = by_model(rig, biased(rig, rng, 0)).incidents
        assert (incident.start, incident.end, incident.kind) == (150, None, {"y[0]": "bias"})


@pytest.mark.parametrize("kind", ["bias", "noise", "stuck"])
def test_an_actuators_fault_is_not_dated_from_the_first_sample(rng, kind):
    rig = Rig(ct.c2d(cs.plants.chain(5), 0.7))
    for _ in range(3):
        verdict = by_model(rig, causes.actuator_fault(rig, rng, kind, 0, 150, 400))
        assert verdict.attacked_inputs == ("u[0]",)
        assert verdict.incidents[0].start == pytest.approx(150, abs=10)


@pytest.mark.parametrize("seed", [100, 101])
def test_a_bias_keeps_its_onset_in_rows_that_a_disturbance_has_upset_before(seed):
    rng = np.random.default_rng(seed)
    rig = causes.random_rig(rng)
    behavior = cs.learn_behavior(rig.record(rng, 3000))
    cases = {case: causes.faulty(rig, rng, case) for case in causes.CASES}
    live, truth = cases["disturbance, then a sensor bias"]
    verdict = cs.identify_attacks(behavior, live)
    assert causes.is_right(verdict, truth)
    assert verdict.incidents[-1].start == pytest.approx(causes.LATER, abs=2)


def test_a_finding_late_in_a_long_misfit_does_not_clear_the_rest(rng):
    error = rng.standard_normal(1000)
    error[900:915] += 6
    (found,) = faults_of(error, 0 * error, np.ones(1), [slice(100, 950)])
    assert (found.start, found.stop) == (100, 950)


def test_faults_that_a_ringing_filter_runs_together_keep_their_own_rows(data):
    rig = Rig(sampled(records.slicot()["ctdsx_1_9"]), feedback=True)
    u, y, _ = rig.arrays(np.random.default_rng(2), 1400)
    faults = [(0, 260, 340), (0, 410, 490), (1, 700, 900), (0, 1100, 1200)]
    false = np.zeros(y.shape, dtype=bool)
    for j, start, stop in faults:
        y[start:stop, j] += 2 * rig.size[j]
        false[start:stop, j] = True
    blamed = (by_model(rig, response(u, y)).timeline == "attacked").to_numpy()
    assert np.sum(blamed != false) <= 0.1 * false.sum()
