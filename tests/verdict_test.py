import copy
import dataclasses
import json
import pickle

import pytest

import control_secure as cs


@pytest.fixture
def verdict(clean, live):
    return cs.identify_attacks(clean, cs.attacks.delay(live, "l3", 5, start=26.0))


def test_it_is_immutable(verdict):
    with pytest.raises(dataclasses.FrozenInstanceError):
        verdict.attacked = ()
    with pytest.raises(TypeError):
        verdict.onset["l3"] = 0.0
    verdict.reconstructed.y[:] = 0
    assert verdict.reconstructed.y.any()


def test_it_survives_copying(verdict):
    assert pickle.loads(pickle.dumps(verdict)) == copy.deepcopy(verdict) == verdict


def test_to_dict_is_strict_json(verdict, live):
    for own in (verdict, cs.identify_replay(cs.attacks.freeze(live, 0))):
        assert json.loads(json.dumps(own.to_dict(), allow_nan=False)) == own.to_dict()
    assert verdict.to_dict()["delay"] == {"l3": 5}


def test_it_prints_a_table(verdict):
    assert str(verdict).splitlines()[3].split()[:7] == [
        "l3",
        "attacked",
        "26",
        "delay",
        "by",
        "5",
        "samples",
    ]
    assert "<td>l3</td><td>attacked</td>" in verdict._repr_html_()
