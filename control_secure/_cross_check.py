"""The answer from data beside the answer from a model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import control as ct
import numpy as np

from ._data_driven.behavior.behavior import Behavior
from ._data_driven.isolation.identify import identify_attacks
from ._data_driven.isolation.self_check import learn_behavior
from ._data_driven.probing.rise import rises
from ._filtering.gaps import smooth
from ._filtering.kalman import Filter, Model
from ._matching import headline, overlap, paired
from ._model_based.degree import staircase_degrees
from ._model_based.detectors import ColouredNoiseDetector, GaussianDetector, detector_for
from ._model_based.noise import with_estimated_noise
from ._model_based.observability import SensorSubsetObservability
from ._model_based.offsets import ORIGIN, Point, with_offsets
from ._model_based.problem import EstimationProblem
from ._model_based.sampling import Sampled, Units, matched
from ._model_based.system import Plant, is_nonlinear, plant_of
from ._model_based.validation import wrong_responses
from ._numerics.arrays import NOISE_FLOOR, Array
from ._records.arguments import Sensors, trusted_channels
from ._records.record import Record, Response, System, listing, unpack, unpack_runs
from ._security.index import BUDGET, index_of
from ._tables import ByLabel, html_table, text_table
from ._verdict import Verdict

#: A model fits if its prediction errors are at most this many times the learned model's.
_FITS = 1.5
_UNSUSPECTED = {"attack-free", "unchecked"}


@dataclass(frozen=True, repr=False)
class CrossCheck:
    """The result of `cross_check`. It prints as a table.

    Attributes
    ----------
    data, model : Verdict
        The verdict from the records alone, and the one from the model.
    agree : bool
        Whether both give every sensor the same status, and find the same incidents:
        the same causes, the same channels blamed, and spans that mostly overlap. A sensor
        that one side clears and the other leaves unchecked is no disagreement.
    model_fits : bool
        Whether the model fits the clean record.
    table : mapping
        For 'order', 'redundancy', each 'relative degree of <label>', each
        'security index of <label>', each
        'status of <label>' and each 'incident <number>', the pair of values from data and from
        the model.
    reason : str
        Why the two differ, wherever they do.
    """

    data: Verdict
    model: Verdict
    agree: bool
    model_fits: bool
    table: Mapping[str, tuple[object, object]] = field(compare=False)
    reason: str

    def _layout(self) -> tuple[list[list[str]], str, str]:
        rows = [["", "data", "model", ""]]
        for name, (data, model) in self.table.items():
            cells = [f"{x:g}" if isinstance(x, float) else str(x) for x in (data, model)]
            rows.append([name, *cells, "" if data == model else "differs"])
        return rows, f"The verdicts {'agree' if self.agree else 'disagree'}.", self.reason

    def __str__(self) -> str:
        return text_table(*self._layout())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(*self._layout())


def cross_check(
    sys: System,
    clean: Response,
    response: Response,
    *,
    max_attacked: int | None = None,
    trusted: Sensors = (),
    false_alarm: float = 0.01,
    operating_point: Any = None,
) -> CrossCheck:
    """Judge a record from data and from a model, and compare the answers.

    The model's side takes nothing from the clean record but noise levels.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The plant. One in continuous time is sampled at the record's period,
        with inputs held or joined by straight lines, whichever fits `clean`.
    clean : TimeResponseData or list of them
        Attack-free records.
    response : TimeResponseData
        The record to judge.
    max_attacked, trusted, false_alarm
        As for `identify_attacks`.
    operating_point : control.OperatingPoint, tuple or 'estimate', optional
        As for `secure_state_estimate`. Offsets are estimated from `clean`, so a
        constant bias is still seen. A nonlinear plant is linearised at this point.

    Returns
    -------
    CrossCheck

    Warns
    -----
    UserWarning
        If the model does not fit even the clean record; it names the inputs and outputs.
    """
    plant = plant_of(sys, operating_point=operating_point)
    runs = [matched(plant, run, "clean") for run in unpack_runs(clean, "clean")]
    given = unpack(response, "response")
    live = matched(plant, given, "response")
    sensors, inputs = trusted_channels(trusted, live.sensors, live.inputs)
    honest = [*(live.sensors[j] for j in sensors), *(live.inputs[i] for i in inputs)]
    behavior = learn_behavior([run.response() for run in runs])
    settings = {"max_attacked": max_attacked, "trusted": honest, "false_alarm": false_alarm}
    data = identify_attacks(behavior, live.response(), **settings)  # type: ignore[arg-type]

    longest = max(runs, key=lambda run: len(run.t))
    point = ORIGIN if operating_point is None else _point(operating_point, sys, plant, longest)
    longest = point.removed(longest)
    way, units, noisy = _calibrated(plant, longest)
    kind = detector_for(noisy, *units.signals(longest))
    linear = ct.ss(plant.A, plant.B, plant.C, plant.D, sys.dt) if is_nonlinear(sys) else sys
    problem = EstimationProblem(linear, live, max_attacked, honest, false_alarm, point)
    model = problem.solve([noisy], units, kind)
    misfits = _misfits(behavior, noisy, units, longest, kind)
    reasons = []
    if misfits:
        wrong = wrong_responses(noisy, *units.signals(longest))
        paths = [f"{live.inputs[i]} to {live.sensors[j]}" for j, i in np.argwhere(wrong)]
        where = f" (its response is wrong from {listing(paths)})" * bool(paths)
        reasons.append(
            f"The model does not fit the clean record on {listing(misfits)}{where}, so its "
            "verdict is "
            "not to be relied on; check its parameters, its units and the operating point. "
            "Coloured noise has the same effect, unless the model has states for it."
        )
        warnings.warn(reasons[0], UserWarning, stacklevel=2)
    if way.hold == "foh":
        reasons.append("The record's input samples are joined by straight lines, not held.")

    sampled = ct.ss(way.plant.A, way.plant.B, way.plant.C, way.plant.D, True)
    table: dict[str, tuple[object, object]] = {
        "order": (behavior.order, len(plant.A)),
        "redundancy": (behavior.redundancy, SensorSubsetObservability(sampled, 0).redundancy),
    }
    degrees = _model_degrees(way)
    for label, pair in zip(
        data.sensors, zip(_data_degrees(runs, degrees), degrees.tolist(), strict=True), strict=True
    ):
        table[f"relative degree of {label}"] = pair
    table |= _indices(behavior, plant, honest, live)
    for label, own in zip(data.sensors, model.verdict.sensors, strict=True):
        table[f"status of {label}"] = data.status(label), model.verdict.status(own)
    # A side that could not check a sensor does not contradict one that cleared it.
    statuses = {label: set(table[f"status of {label}"]) for label in data.sensors}
    differing = [x for x, own in statuses.items() if len(own) > 1 and own - _UNSUSPECTED]
    reasons += _structure_reasons(table, behavior._learned.exact)
    if differing:
        reasons.append(_status_reason(differing, data, model.verdict, bool(misfits)))
    end = live.t[-1] + live.dt
    pairs = paired(data, model.verdict, end)
    for number, (ours, theirs) in enumerate(pairs, 1):
        table[f"incident {number}"] = headline(ours), headline(theirs)
    if lone := [str(number) for number, pair in enumerate(pairs, 1) if None in pair]:
        reasons.append(f"Only one side finds incident {listing(lone)}.")
    apart = [str(k) for k, (a, b) in enumerate(pairs, 1) if a and b and overlap(a, b, end) < 0.5]
    if apart:
        reasons.append(f"The spans of incident {listing(apart)} differ by more than half.")
    agree = not (differing or lone or apart)
    return CrossCheck(
        data, model.verdict, agree, not misfits, ByLabel(table.items()), " ".join(reasons)
    )


def _indices(
    behavior: Behavior, plant: Plant, trusted: list[str], live: Record
) -> dict[str, tuple[object, object]]:
    """Return each channel's security index from both sides; NaN where a side cannot tell."""
    labels, found = [*live.inputs, *live.sensors], []
    for source in (behavior._learned, replace(plant, inputs=live.inputs, sensors=live.sensors)):
        try:
            index = index_of(source, trusted, BUDGET / 10)
            found.append(index.where(index == np.array(index.attrs["lower"])).tolist())
        except ValueError:
            found.append([np.nan] * len(labels))
    return {f"security index of {x}": (a, b) for x, a, b in zip(labels, *found, strict=True)}


def _point(operating_point: Any, sys: System, plant: Plant, clean: Record) -> Point:
    """Return the point that was given, or the one that fits a clean record."""
    if not (isinstance(operating_point, str) and operating_point == "estimate"):
        point = Point.given(operating_point, sys, plant)
        if is_nonlinear(sys):
            return replace(point, y=sys.output(0.0, point.x, point.u))
        return point
    centre = Point.centre(clean)
    centred = centre.removed(clean)
    _, units, model = _calibrated(plant, centred)
    states = smooth(Filter(with_offsets(model)), *units.signals(centred))[0]
    return replace(centre, y=centre.y + units.sensor * states[:, model.order :].mean(axis=0))


def _calibrated(plant: Plant, clean: Record) -> tuple[Sampled, Units, Model]:
    """Return the sampling that fits a clean record best, its units, and its model with noise."""
    ways = Sampled.candidates(plant, clean.dt)
    units = Units.of(ways[0].plant, clean)
    u, y = units.signals(clean)
    for way in ways:
        model = units.model(way.plant)
        if GaussianDetector(model, u, y, 0.01).misfit(frozenset(range(y.shape[1]))) <= 1:
            return way, units, model
    fits = [with_estimated_noise(units.model(way.plant), u, y, clean=True) for way in ways]
    best = int(np.argmin([size for _, size in fits]))
    return ways[best], units, fits[best][0]


def _misfits(
    behavior: Behavior, model: Model, units: Units, clean: Record, kind: type[GaussianDetector]
) -> list[str]:
    """Return the sensors that the model predicts worse than the data does, or not at random."""
    learned = behavior._learned
    everyone = frozenset(range(len(clean.sensors)))
    achieved = np.sqrt(np.diag(learned.baseline.full().kalman.covariance))
    achieved *= learned.scaling.y_spread * learned.baseline.inflation / units.sensor
    worse = np.sqrt(np.diag(Filter(model).covariance)) > _FITS * achieved + 100 * NOISE_FLOOR
    detector = GaussianDetector if kind is ColouredNoiseDetector else kind
    worse |= detector(model, *units.signals(clean), 1e-4).ratios(everyone) > 1
    return [label for label, bad in zip(clean.sensors, worse, strict=True) if bad]


def _model_degrees(way: Sampled) -> Array:
    plant, inputs = way.plant, len(way.plant.inputs)
    now, following = np.split(plant.B, 2, axis=1)
    degrees = staircase_degrees(replace(plant, B=now))
    return np.asarray(
        np.minimum(
            degrees, staircase_degrees(replace(plant, B=following, D=0 * plant.D[:, :inputs])) - 1
        )
    )


def _data_degrees(runs: list[Record], expected: Array) -> list[float]:
    """Return the first lag at which each sensor visibly answers; NaN if it cannot be timed."""
    try:
        found = rises(runs, np.where(expected > 0, 1.0, 0.0), 1e-3, most=1)[0]
    except ValueError:
        return [np.nan if runs[0].u.shape[1] else np.inf] * len(expected)
    return [float(own[0].first) if own else np.nan for own in found]


def _structure_reasons(table: Mapping[str, tuple[object, object]], exact: bool) -> list[str]:
    def gap(name: str) -> float:
        return float(np.nan_to_num(np.subtract(*table[name]), nan=1.0))  # type: ignore[call-overload]

    floor = "rounding error" if exact else "the noise"
    reasons = []
    if gap("order") < 0:
        reasons.append(
            f"The order from data is lower: some modes are not excited, not seen, or below {floor}."
        )
    if gap("order") > 0:
        reasons.append("The order from data is higher: it models dynamics or noise that sys lacks.")
    if gap("redundancy") < 0:
        reasons.append(f"Data shows less redundancy: some sensors see a mode only below {floor}.")
    if gap("redundancy") > 0:
        reasons.append(
            "Data shows more redundancy: it counts only the modes that it learned, and cannot "
            "tell close modes apart. Rely on the model's."
        )
    if any(name.startswith("relative") and pair[0] != pair[1] for name, pair in table.items()):
        reasons.append(
            f"Relative degrees differ where a first answer is below {floor} in the record, or is "
            "too faint for the model's staircase form."
        )
    if any(name.startswith("security") and pair[0] != pair[1] for name, pair in table.items()):
        reasons.append(
            f"Security indices differ where a path is below {floor} in the record, and are nan "
            "where the record excites too little or the search is too large."
        )
    return reasons


def _status_reason(differing: list[str], data: Verdict, model: Verdict, misfit: bool) -> str:
    lead = f"The verdicts differ on {listing(differing)}"
    if misfit:
        return f"{lead}, probably because the model does not fit."
    doubts = [
        f"From {source}: {verdict.reason}"
        for source, verdict in (("data", data), ("the model", model))
        if verdict.undecided
    ]
    if doubts:
        return f"{lead}. {' '.join(doubts)}"
    if set(data.attacked) <= set(model.attacked):
        return (
            f"{lead}: the deviation is below what the learned behavior can show, which has to "
            "allow for its own errors."
        )
    return (
        f"{lead}: either the deviation is near the limit of detection, where the two tests differ, "
        "or this record shows a mode or an input that the clean record did not."
    )
