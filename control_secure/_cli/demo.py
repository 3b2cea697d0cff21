"""The three attacks of the paper's example, judged from data."""

from pathlib import Path

import control as ct
import numpy as np

from .. import attacks, plants
from .._data_driven.isolation.identify import identify_attacks
from .._data_driven.learning.excitation import exciting_input
from .._data_driven.probing.delay import identify_delay
from .._data_driven.probing.replay import identify_replay
from .._files import atomic_write
from .._model_based.degree import relative_degree
from .._model_based.observability import SensorSubsetObservability
from .._records.export import write_csv
from .._records.record import unpack

_PERIOD, _SAMPLES = 1.3, 48


def run_demo(folder: Path | None) -> None:
    """Print the demonstration, and write its files into `folder`, if one is given."""
    plant = ct.c2d(plants.mass_spring_damper(), _PERIOD)
    degrees = relative_degree(plant)
    clean, live = (
        ct.forced_response(plant, U=exciting_input(19, samples=_SAMPLES, seed=seed))
        for seed in (0, 1)
    )
    injected = attacks.ramp(live, "v3", 0.05, start=26.0)
    frozen = attacks.freeze(live, "v3", value=0.01)
    late = attacks.delay(ct.impulse_response(plant, _PERIOD * np.arange(_SAMPLES)), "l3", 5)
    print(f"Three masses, springs and dampers: 6 states, 1 input, 3 sensors, {_SAMPLES} samples.\n")
    print(f"From the model\n{SensorSubsetObservability(plant, 1)}")
    pairs = zip(plant.output_labels, degrees, strict=True)
    print("Relative degrees:", ", ".join(f"{label} {degree:g}" for label, degree in pairs))
    for heading, truth, verdict in (
        (
            "Injection, against a clean record",
            "a ramp on v3, nonzero from time 27.3",
            identify_attacks(clean, injected),
        ),
        ("Replay, with no clean record", "v3 held at 0.01", identify_replay(frozen)),
        ("Delay, by an impulse test", "l3 delayed by 5 samples", identify_delay(late, degrees)),
    ):
        print(f"\n{heading}\nTruth: {truth}\nFrom data: {verdict}")
    if folder is None:
        return
    folder.mkdir(parents=True, exist_ok=True)
    for name, response in {
        "clean": clean,
        "injection": injected,
        "replay": frozen,
        "delay": late,
    }.items():
        write_csv(unpack(response, name), folder / f"{name}.csv")
    with atomic_write(folder / "model.npz") as stream:
        np.savez(
            stream,
            A=plant.A,
            B=plant.B,
            C=plant.C,
            D=plant.D,
            dt=_PERIOD,
            outputs=plant.output_labels,
        )
    print(
        f"\nWrote the records and the model. Try:\n"
        f"  control-secure check {folder / 'injection.csv'} --clean {folder / 'clean.csv'} "
        "--inputs force\n"
        f"  control-secure check {folder / 'replay.csv'} --replay --inputs force\n"
        f"  control-secure check {folder / 'delay.csv'} --delay 1 --inputs force\n"
        f"  control-secure analyze {folder / 'model.npz'}"
    )
