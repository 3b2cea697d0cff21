"""What ``analyze`` prints of a model or a behavior."""

from typing import Any

import numpy as np

from .._data_driven.behavior.behavior import Behavior
from .._model_based.degree import relative_degree
from .._model_based.isolability import fault_isolability
from .._model_based.observability import SensorSubsetObservability
from .._model_based.system import Plant, plant_of
from .._progress import progress
from .._records.record import System
from .._security.index import BUDGET, index_of
from .._security.reference import reference_of
from .._security.stealth import ESTIMATE, Attacker
from .._tables import text_table

#: The worst attack is on a record of so many samples.
_SAMPLES = 500


def structure(sys: System, max_attacked: int | None) -> list[str]:
    """Return a model's relative degrees, redundancy and isolability."""
    lost = min(1, sys.noutputs - 1) if max_attacked is None else max_attacked
    degrees = zip(sys.output_labels, relative_degree(sys), strict=True)
    rows = [["sensor", "relative degree"], *([label, f"{degree:g}"] for label, degree in degrees)]
    time = (
        "discrete time" if sys.dt is True else f"period {sys.dt:g}" if sys.dt else "continuous time"
    )
    parts = [text_table(rows, f"{sys.nstates} states, {sys.ninputs} input(s), {time}")]
    parts.append(str(SensorSubsetObservability(sys, lost)))
    if sys.ninputs and sys.B.any():
        table = fault_isolability(sys).map(lambda apart: "yes" if apart else "no")
        rows = [["", *table.columns], *table.reset_index().to_numpy().tolist()]
        parts.append(text_table(rows, "Can a fault of the input be told from one of the sensor?"))
    return parts


def weaknesses(reference: Behavior | System, sensor_noise: Any, process_noise: Any) -> str:
    """Return each channel's security index and worst attack, weakest first."""
    source = reference._learned if isinstance(reference, Behavior) else plant_of(reference)
    names = source if isinstance(source, Plant) else source.channels
    labels, notes = [*names.inputs, *names.sensors], []
    try:
        index = index_of(source, (), BUDGET)
        bounds = list(zip(index.attrs["lower"], index, strict=True))
        notes.append("The index is the fewest channels that an attacker needs to go unseen.")
    except ValueError as error:
        bounds = [(0.0, 0.0)] * len(labels)
        notes.append(f"There is no index, since {error}.")
    attacks = [(0.0, "", "")] * len(labels)
    if isinstance(reference, Behavior) or sensor_noise is not None:
        found, said = _worst_attacks(reference, sensor_noise, process_noise)
        attacks[-len(found) :], notes = found, notes + said
    else:
        notes.append("For each sensor's worst attack, give --sensor-noise.")
    rows = [["channel", "security index", "worst attack", "in clean deviations"]]
    for k in sorted(range(len(labels)), key=lambda k: (bounds[k][0], -attacks[k][0])):
        low, high = bounds[k]
        figure = f"{low:g} to {high:g}" if low < high else f"{high:g}" * bool(high)
        rows.append([labels[k], figure, *attacks[k][1:]])
    return text_table(rows, "Channels, weakest first", *notes)


def _worst_attacks(reference: Any, *noise: Any) -> tuple[list[tuple[float, str, str]], list[str]]:
    """Return each sensor's scaled RMS with two cells for it, and notes."""
    known, found = reference_of(reference, None, *noise), []
    for j, spread in enumerate(progress(known.scaling.y_spread.tolist(), "attacking each sensor")):
        for first in (0, _SAMPLES // 2):
            if (attack := Attacker(known, [j], _SAMPLES, first).worst(roughly=True)) is not None:
                break
        size = np.inf if attack is None else float(np.sqrt(np.mean(attack[first:, j] ** 2)))
        if first:
            found.append((np.inf, f"unbounded ({size:.2g})", f"({size / spread:.2g})"))
        else:
            found.append((size / spread, f"{size:.2g}", f"{size / spread:.2g}"))
    notes = [f"The worst attack is the RMS that passes half the time, in {_SAMPLES} samples."]
    if any(size == np.inf for size, _, _ in found):
        notes.append(
            "It is unbounded on a sensor that alone sees some mode, if the attacker is there from "
            "the first sample. The figure in brackets is for one who comes halfway."
        )
    if not known.learned:
        return [(size, text, "") for size, text, _ in found], notes
    return found, notes + [ESTIMATE.format("it")] * (not known.baseline.linear)
