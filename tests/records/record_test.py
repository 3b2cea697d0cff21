"""Every kind of response gives the same answer, or a clear error."""

import control as ct
import numpy as np
import pytest

import control_secure as cs
from tests.oracles import positions


@pytest.fixture
def false(live):
    return cs.attacks.bias(live, 2, 0.05, start=26.0)


def rebuilt(response, **changes):
    parts = {
        "time": response.t,
        "outputs": response.y,
        "inputs": response.u,
        "output_labels": response.output_labels,
        "input_labels": response.input_labels,
    }
    return ct.TimeResponseData(**{**parts, **changes})


@pytest.mark.parametrize("squeeze", [None, True, False])
@pytest.mark.parametrize("transpose", [True, False])
def test_squeezed_and_transposed(clean, false, squeeze, transpose, monkeypatch):
    expected = cs.identify_attacks(clean, false)
    monkeypatch.setitem(ct.config.defaults, "control.squeeze_time_response", squeeze)
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", True)
    verdict = cs.identify_attacks(
        *(r(squeeze=squeeze, transpose=transpose) for r in (clean, false))
    )
    assert verdict == expected
    assert verdict.reconstructed.y.shape == (3, 48)


def test_labels_are_matched_and_no_labels_go_by_position(clean, false):
    shuffled = rebuilt(false, outputs=false.y[::-1], output_labels=["V3", "l3", "l2"])
    assert cs.identify_attacks(clean, shuffled).attacked == ("v3",)
    bare = [rebuilt(r, output_labels=None, input_labels=None) for r in (clean, false)]
    assert cs.identify_attacks(*bare).attacked == ("y[2]",)
    assert positions(cs.identify_attacks(bare[0], false)) == positions(
        cs.identify_attacks(clean, bare[1])
    )


def test_impulses_steps_and_traces(plant, clean, false, rng):
    for test in (ct.impulse_response, ct.step_response):
        assert cs.identify_attacks(clean, cs.attacks.bias(test(plant), 1, 0.1, 5.0)).attacked == (
            "l3",
        )
    runs = [ct.forced_response(plant, U=rng.standard_normal(20)) for _ in range(5)]
    traces = rebuilt(
        runs[0], outputs=np.stack([r.y for r in runs], 1), inputs=np.stack([r.u for r in runs], 1)
    )
    for reference in (runs, traces):
        assert cs.identify_attacks(reference, false).attacked == ("v3",)
    with pytest.raises(ValueError, match="5 traces"):
        cs.identify_attacks(clean, traces)


def test_one_sensor_can_be_doubted_but_not_named(plant, clean, live):
    one = [ct.forced_response(plant[1, :], U=r.u) for r in (clean, live)]
    assert cs.identify_attacks(*one).attack_free == ("l3",)
    assert cs.identify_attacks(one[0], cs.attacks.bias(one[1], 0, 0.1)).undecided == ("l3",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: {"time": 2 * r.t}, "sampling period"),
        (lambda r: {"time": r.t**1.1}, "uneven"),
        (lambda r: {"time": -r.t}, "uneven"),
        (lambda r: {"output_labels": ["a", "a", "b"]}, "duplicate"),
        (lambda r: {"output_labels": ["l2", "l3", "speed"]}, "lacks v3 and has speed"),
        (lambda r: {"outputs": r.y[:2], "output_labels": None}, "2 sensors"),
        (lambda r: {"inputs": None, "input_labels": None, "issiso": False}, "0 inputs"),
        (lambda r: {"inputs": r.u * np.inf}, "infinity"),
        (lambda r: {"time": r.t[:3], "outputs": r.y[:, :3], "inputs": r.u[:, :3]}, "at least 4"),
    ],
)
def test_bad_records(clean, live, change, message):
    with pytest.raises(ValueError, match=message):
        cs.identify_attacks(clean, rebuilt(live, **change(live)))


@pytest.mark.parametrize(
    "options",
    [
        {"max_attacked": 3},
        {"max_attacked": -1},
        {"max_attacked": 1.5},
        {"trusted": "speed"},
        {"trusted": [3]},
        {"false_alarm": 0},
        {"tolerance": -1},
        {"tolerance": {"speed": 1}},
    ],
)
def test_bad_arguments_are_named(clean, live, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        cs.identify_attacks(clean, live, **options)


def test_a_system_or_an_array_is_no_response(plant, clean):
    with pytest.raises(TypeError, match=r"reference is a system.*forced_response"):
        cs.identify_attacks(plant, clean)
    with pytest.raises(TypeError, match="as_response"):
        cs.identify_attacks(clean, clean.y)


def test_arguments_come_back_unchanged(plant, clean, false):
    before = [array.copy() for r in (clean, false) for array in (r.t, r.u, r.y)]
    cs.cross_check(plant, clean, false), cs.identify_replay(false), cs.identify_delay(false, 1)
    for old, new in zip(before, (a for r in (clean, false) for a in (r.t, r.u, r.y)), strict=True):
        np.testing.assert_array_equal(old, new)
