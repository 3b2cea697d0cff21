import json
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_secure as cs
from benchmarks.records import response
from benchmarks.simulation import Rig, random_plant, run

SAVED = Path(__file__).parents[2] / "data" / "behavior-v1.npz"


def test_the_learned_system_is_the_plant(rng):
    plant = random_plant(rng, 5, 2, 3, feedthrough=True) * np.diag([1e3, 1e-2])
    u = rng.standard_normal((200, 2)) / [1e3, 1e-2]
    behavior = cs.learn_behavior(response(u + 4, run(plant, u) - 9))
    assert behavior.order == 5
    np.testing.assert_allclose(behavior.to_statespace()(0.3 + 1j), plant(0.3 + 1j), rtol=1e-6)
    subset = behavior.to_statespace(["y[2]", 0])
    assert (subset.output_labels, subset.dt) == (["y[2]", "y[0]"], 1)
    np.testing.assert_allclose(subset(2.0), plant(2.0)[[2, 0]], rtol=1e-6)


def test_a_controller_from_closed_loop_data_stabilises_the_plant(rng):
    plant = ct.c2d(cs.plants.inverted_pendulum(), 0.05)
    model = cs.learn_behavior(Rig(plant, 0.02, feedback=True).record(rng, 4000)).to_statespace(
        ["cart", "angle"]
    )
    gain = ct.dlqr(model, np.eye(model.nstates), 1)[0]
    observer = ct.dlqe(
        model.A, np.eye(model.nstates), model.C, np.eye(model.nstates), 1e-3 * np.eye(2)
    )[0]
    controller = ct.ss(model.A - model.B @ gain - observer @ model.C, observer, gain, 0, 0.05)
    assert not model.D.any()
    assert np.abs(ct.feedback(plant[:2, :], controller).poles()).max() < 1


def test_redundancy_from_data_is_the_models(rng):
    for _ in range(20):
        c = rng.standard_normal((6, 3)) * (rng.random((6, 3)) < 0.7) + np.eye(6, 3)
        plant = ct.ss(np.diag([0.8, -0.5, 0.3]), np.ones((3, 1)), c, 0, 1)
        expected = np.count_nonzero(c, axis=0).min() - 1
        assert cs.learn_behavior(Rig(plant, 0.0, 0.0).record(rng, 100)).redundancy == expected


def test_the_order_search_passes_a_plateau(rng):
    line = ct.ss(np.eye(9, k=-1), np.eye(9, 1), np.eye(9)[[0, 8]], 0, 1)
    assert 9 <= cs.learn_behavior(Rig(line, 0.05, 0.0).record(rng, 3000)).order <= 10


def test_order_can_be_given(rig, rng):
    assert cs.learn_behavior(rig.record(rng, 1000), order=9).order == 9


def test_summary_warns_of_a_short_noisy_record(rig, rng):
    assert "Fewer than 300 samples" in str(cs.learn_behavior(rig.record(rng, 150)))


def test_summary_warns_of_a_sensor_that_nothing_checks(noisy_behavior, rig, rng):
    assert "good enough" in str(noisy_behavior)
    u, y, _ = rig.arrays(rng, 2000)
    wandering = np.convolve(rng.standard_normal(2000), np.ones(8), "same")
    assert "y[3]" in str(cs.learn_behavior(response(u, np.c_[y, wandering]))).split("has limits")[1]


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize(
    "u", [np.sin(0.4 * np.arange(500)), np.zeros(500), np.ones(500)], ids=["sine", "rest", "step"]
)
def test_poor_excitation_is_refused(plant, rng, u, noise):
    y = run(plant, u[:, None]) + noise * rng.standard_normal((500, 3))
    with pytest.raises(ValueError, match=r"poorly excited.*exciting_input"):
        cs.learn_behavior(response(u[:, None], y))


@pytest.mark.parametrize("samples", [2, 5, 12])
def test_too_few_samples_says_how_many(plant, rng, samples):
    with pytest.raises(ValueError, match=r"too few samples.*at least \d+"):
        cs.learn_behavior(ct.forced_response(plant, U=rng.standard_normal(samples)))


def test_an_oversized_record_is_refused():
    with pytest.raises(ValueError, match="limit is 4,000"):
        cs.learn_behavior(response(np.zeros((9, 1)), np.zeros((9, 4001))))


def test_excitation_order(plant):
    t = np.arange(200)
    assert cs.excitation_order(np.ones(200)) == 1
    assert cs.excitation_order(np.sin(t) + np.sin(0.3 * t)) == 4
    assert cs.excitation_order(ct.forced_response(plant, U=0 * t)) == 0
    assert cs.excitation_order(cs.exciting_input(7, 3, samples=27, seed=0)) == 7
    with pytest.raises(ValueError, match="at least 27"):
        cs.exciting_input(7, 3, samples=26)


def test_saved_and_pickled_behaviors_give_the_same_verdict(noisy_behavior, rig, rng, tmp_path):
    live = cs.attacks.bias(rig.record(rng, 300), 0, 0.02, start=100)
    verdict = cs.identify_attacks(noisy_behavior, live)
    noisy_behavior.save(tmp_path / "plant.behavior")
    assert [path.name for path in tmp_path.iterdir()] == ["plant.behavior"]
    for copy in (
        cs.load_behavior(tmp_path / "plant.behavior"),
        pickle.loads(pickle.dumps(noisy_behavior)),
    ):
        assert str(copy) == str(noisy_behavior)
        assert cs.identify_attacks(copy, live).to_dict() == verdict.to_dict()


def test_a_version_1_file_opens(rig, rng):
    """The file holds 600 samples of the `rig` fixture, learned with defaults."""
    behavior = cs.load_behavior(SAVED)
    assert (behavior.inputs, behavior.sensors, behavior.dt) == (
        ("force",),
        ("l2", "l3", "v3"),
        1.3,
    )
    np.testing.assert_allclose(
        behavior.to_statespace().dcgain()[:2], rig.plant.dcgain()[:2], rtol=0.1
    )
    assert cs.identify_attacks(
        behavior, cs.attacks.bias(rig.record(rng, 200), 1, 0.05, 130)
    ).attacked == ("l3",)


def test_damaged_and_newer_files_are_refused(tmp_path):
    whole, path = SAVED.read_bytes(), tmp_path / "b.npz"
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 0xFF
    for content in (b"", b"text", whole[:-100], bytes(flipped), pickle.dumps({})):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            cs.load_behavior(path)
    with np.load(SAVED) as archive:
        arrays = dict(archive)
    np.savez(path, **{**arrays, "A": arrays["A"][1:]})
    with pytest.raises(ValueError, match="damaged"):
        cs.load_behavior(path)
    header = {**json.loads(arrays["header"].item()), "version": 99}
    np.savez(path, header=json.dumps(header))
    with pytest.raises(ValueError, match=r"newer.*upgrade"):
        cs.load_behavior(path)


def test_a_failed_save_leaves_the_old_file(noisy_behavior, tmp_path, monkeypatch):
    def full(stream, **arrays):
        stream.write(b"part")
        raise OSError("disk full")

    (tmp_path / "b").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", full)
    with pytest.raises(OSError, match="disk full"):
        noisy_behavior.save(tmp_path / "b")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
