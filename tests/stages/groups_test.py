"""Several sensors that fail at once, under heavy-tailed noise."""

import numpy as np
import pytest

import control_secure as cs
from benchmarks import records
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant
from control_secure._stages.residuals.views import channels_of

START, STOP = 200, 300
#: In this row the noise is 1.27 times the clean record's largest, which may raise a doubt.
OUTLIER = "unknown", 383, 384


@pytest.fixture(scope="module")
def plant(learn):
    rng = np.random.default_rng(1)
    rig = Rig(random_plant(rng, 6, 2, 7), kind="heavy")
    u, y, _ = rig.arrays(rng, 3000)
    return learn(response(u, y)), y.std(axis=0), *rig.arrays(rng, 450)[:2]


def judged(plant, sensors, kind, stop=STOP, **options):
    """Return the verdict, and the RMS error of each false sensor."""
    behavior, sigma, u, y = plant
    false, rows = y.copy(), slice(START, stop)
    for sign, j in zip([1, -1, 1, -1, 1], sensors, strict=False):
        error = {"code": -9999 - y[rows, j], "gross": 100 * sigma[j], "bias": 3 * sigma[j]}[kind]
        false[rows, j] += error * (1 if kind == "code" else sign)
    errors = np.sqrt(np.mean((false - y)[rows] ** 2, axis=0))
    verdict = cs.identify_attacks(behavior, response(u, false), **options)
    return verdict, {f"y[{j}]": errors[j] for j in sensors}


@pytest.mark.parametrize(
    ("kind", "sensors", "stop"),
    [
        ("code", (0, 5), STOP),
        ("code", (1, 3, 6), STOP),
        ("gross", (2, 4), STOP),
        ("bias", (1, 6), STOP),
        ("gross", (2, 5), START + 1),
    ],
)
def test_each_is_named_with_its_span_and_its_size(plant, kind, sensors, stop):
    verdict, errors = judged(plant, sensors, kind, stop)
    incidents = [x for x in verdict.incidents if (x.cause, x.start, x.end) != OUTLIER]
    if not plant[0]._learned.baseline.linear:  # The exact score tells them in one incident.
        assert sorted(each.channels for each in incidents) == [(name,) for name in errors]
    sizes = [pair for incident in incidents for pair in incident.size.items()]
    assert sorted(name for name, _ in sizes) == [*errors]
    assert {(x.cause, x.start, x.end) for x in incidents} == {("sensor", START, stop)}
    assert {name: abs(size) for name, size in sizes} == pytest.approx(errors, rel=0.05)


def test_three_gross_liars_of_seven_are_not_cleared(plant):
    """Six states can nearly imitate them, so the exact score may leave them undecided."""
    verdict, errors = judged(plant, (0, 3, 5), "gross")
    assert set(verdict.attacked) <= set(errors) <= {*verdict.attacked, *verdict.undecided}
    if not plant[0]._learned.baseline.linear:
        test_each_is_named_with_its_span_and_its_size(plant, "gross", (0, 3, 5), STOP)


def test_no_more_are_blamed_than_allowed_and_none_is_cleared(plant):
    verdict, errors = judged(plant, (2, 4), "gross", max_attacked=1)
    assert len(verdict.attacked) <= 1
    assert set(verdict.attacked) <= set(errors) <= {*verdict.attacked, *verdict.undecided}


def test_a_disturbance_blames_no_group(plant):
    behavior, sigma, u, y = plant
    y = y.copy()
    y[START:STOP] += 20 * sigma
    verdict = cs.identify_attacks(behavior, response(u, y))
    assert not verdict.attacked
    # No state moves all sensors alike, so the exact score has no likelier cause than another.
    cause = "unknown" if behavior._learned.baseline.linear else "plant"
    assert [incident.cause for incident in verdict.incidents] == [cause]


def test_the_honest_half_of_six_anemometers_is_not_blamed(data):
    u, clean, live_u, y = records.measured("mast")
    y = y[:700].copy()
    y[300:450, :3] += np.outer(np.linspace(0, 6, 150), np.nanstd(clean[:, :3], axis=0))
    behavior = cs.learn_behavior(response(u, clean))
    verdict = cs.identify_attacks(behavior, response(live_u[:700], y))
    assert verdict.incidents
    assert set(verdict.attacked) <= {"y[0]", "y[1]", "y[2]"}


def test_a_total_that_rests_far_out_is_no_error_code():
    total = np.repeat(np.arange(0.0, 500.0, 5.0), 3)
    code = np.where((total > 100) & (total < 200), -9999.0, 0.0)
    z = channels_of(np.ones((len(total), 1)), np.c_[total, code])[0]
    np.testing.assert_array_equal(z, [total, code.clip(-100)])
