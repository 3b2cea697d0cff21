"""From an explanation to events: each cause's own spans, kind and size."""

from dataclasses import replace

import numpy as np

from ...._filtering.kalman import Filter
from ...._numerics.arrays import Array, Subset, indices, overlapping_blocks
from ...._numerics.recursions import propagate
from ...description.diagnosis import (
    as_actuator,
    basis_of,
    evidence_over_time,
    faults_of,
    filtered,
    whitening_taps,
)
from ...description.reconstruction import simulated_noise, traces_of
from ...events import PLANT, SHOWN, Event, Finding, Hypothesis, Trace, shifted
from .bank import COVERED
from .changed_plant import changed_plant
from .isolator import MOST_CAUSES, Explanation, Isolator
from .likelihood import Fit, unknown_input
from .spans import GAP, marked_by, spans_of

#: Sensors whose spans differ by no more samples than this are one incident.
_TOGETHER = 2
#: A bias is noticed at so many deviations of its statistic.
NOTICED = 6.0
#: From one sensor, a fault's estimate is off by up to this share even without noise: it is free
#: along the plant's zeros and its initial state.
_LONE_ERROR = 0.01


def describe(isolator: Isolator, explanation: Explanation) -> list[Event]:
    """Return the events of an explanation, with samples counted from the record's start."""
    best, doubtful, basis = explanation.best, explanation.doubtful, explanation.basis
    if best is None:
        return _unexplained(isolator, explanation)
    findings, traces, taps = _sensor_faults(isolator, best)
    # How far the plant was driven is read off the kept sensors, which may be in doubt themselves.
    suspects = (
        None if best.sensors < doubtful.sensors else changed_plant(isolator, best, findings, traces)
    )
    if suspects:
        doubtful |= PLANT | Hypothesis(suspects[0])
        basis = suspects[1]
    events = _grouped({j: own for j, own in findings.items() if j not in doubtful.sensors}, traces)
    events = [
        replace(e, basis=basis_of(taps[e.channels[0]])) if len(e.channels) == 1 else e
        for e in events
    ]
    uncertain = [found for j in doubtful.sensors for found in findings.get(j, ())]
    blind = _blinded(isolator, best) - isolator.bank.trusted
    for cause in replace(best, sensors=frozenset()):
        own, trace = _unknown_input_faults(isolator, best, cause)
        if not cause - doubtful:
            uncertain += own
        elif cause.inputs:
            (i,) = cause.inputs
            events += [
                Event("input", f.start, f.stop, (i,), "others", blind, {i: f}, traces={i: trace})
                for f in own
            ]
        else:
            shown, views = _showing(isolator, best - cause)
            events += [
                Event("plant", f.start, f.stop, shown, "direction", blind, traces=views)
                for f in own
            ]
    if doubtful:
        shown, views = tuple(sorted(best.sensors & doubtful.sensors)), traces
        if not shown:
            shown, views = _showing(isolator, best - doubtful)
        spans = [(f.start, f.stop) for f in uncertain]
        if not spans:
            spans = [(span.start, span.stop) for span in isolator.spans]
        word, undecided = "plant" if basis == "beyond" else "unknown", doubtful.sensors | blind
        views = {j: views[j] for j in shown if j in views}
        events += [
            Event(word, *span, shown, basis, undecided, rivals=doubtful, traces=views)
            for span in _joined(spans)
        ]
    allowed = isolator.unknown(best) if isolator.not_left_out(best) else None
    events = [replace(event, allowed=allowed, confidence=isolator.confidence) for event in events]
    return [shifted(event, isolator.rows.start) for event in events]


def _unexplained(isolator: Isolator, explanation: Explanation) -> list[Event]:
    """Return an event for each span, where no hypothesis that can be tested explains them."""
    shown, views = _showing(isolator, Hypothesis())
    return [
        Event(
            "plant",
            start,
            stop,
            shown,
            "unexcited" if explanation.basis == "unexcited" else basis,
            isolator.pool,
            rivals=explanation.doubtful,
            traces=views,
            origin=isolator.rows.start,
            confidence=isolator.confidence,
        )
        for start, stop, basis in (_misfit_rows(isolator, span) for span in isolator.spans)
    ]


def _misfit_rows(isolator: Isolator, span: slice) -> tuple[int, int, str]:
    """Return the start, the stop and the basis of an unexplained span."""
    bank, rows, pool = isolator.bank, isolator.rows, isolator.pool
    start, stop = rows.start + span.start, rows.start + span.stop

    def fits(first: int, last: int) -> bool:
        return last - first < 2 or bank.detector(slice(first, last)).misfit(pool) <= 1

    # A filter carries a misfit on, which it cannot once the rows are cut there.
    memory = isolator.detector(Hypothesis()).filter(pool).memory
    low, high, last = (
        max(start, stop - memory // 4),
        stop,
        min(stop + stop - start, stop + 64, rows.stop),
    )
    while stop < rows.stop and high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if fits(middle, last) else (middle, high)
    beyond = not bank.exact and np.mean(bank.drive(slice(start, high), pool) > COVERED) > 0.5
    return start, high, "beyond" if beyond else "unexplained"


def _sensor_faults(
    isolator: Isolator, best: Hypothesis
) -> tuple[dict[int, list[Finding]], dict[int, Trace], dict[int, Array]]:
    if not best.sensors:
        return {}, {}, {}
    detector, kept = isolator.detector(best), isolator.kept(best)
    if isolator.is_lone:
        taps = dict.fromkeys(kept, _unknown_signal(isolator, best, best)[1])
        traces = traces_of(detector, kept, taps, isolator.bank.model)
    else:
        taps = isolator.bank.taps(detector, kept, best.sensors)
        traces = traces_of(detector, kept, taps)
    y, part, findings = detector.signals(kept)[1], detector.nonlinear_part(kept), {}
    for j in sorted(best.sensors):
        spans = _own_spans(isolator, best, Hypothesis(frozenset([j])))
        if isolator.bank.exact or len(best) > MOST_CAUSES:
            # Without noise a filter rings for long, and many liars share their spans.
            error = filtered(np.nan_to_num(y[:, j] - traces[j].estimate), taps[j])
            loud = spans_of(marked_by(spans, len(y)) & (np.abs(error) > NOTICED))
            spans = loud or spans * (len(best) <= MOST_CAUSES)
        traces[j] = Trace(traces[j].estimate + part[:, j], traces[j].evidence)
        findings[j] = faults_of(y[:, j] + part[:, j], traces[j].estimate, taps[j], spans)
        if shape := isolator.shape_of(best):
            findings[j] = _as_one(findings[j], shape)
    return findings, traces, taps


def _as_one(findings: list[Finding], shape: Fit) -> list[Finding]:
    """Put the likeliest `shape` in place of findings that cover its rows only in parts.

    They come from the other sensors' estimate, which is poor while a filter settles.
    """
    start, stop = shape.rows
    inside = [f for f in findings if f.start < stop and start - GAP < f.stop]
    if not inside or (len(inside) == 1 and inside[0].stop + GAP > stop):
        return findings
    whole = Finding("other", start, max(inside[-1].stop, stop), float(shape.size))
    if len(inside) == 1 and inside[0].stop > start + GAP:
        whole = replace(inside[0], stop=stop)
    return sorted([whole, *(f for f in findings if f not in inside)], key=lambda f: f.start)


def _own_spans(isolator: Isolator, best: Hypothesis, cause: Hypothesis) -> list[slice]:
    """Return the spans that misfit if all causes but one are allowed for, where that is cheap."""
    if not 1 < len(best) <= MOST_CAUSES:
        return isolator.spans
    return isolator.detector(best - cause).spans(isolator.kept(best - cause))


def _unknown_signal(isolator: Isolator, best: Hypothesis, cause: Hypothesis) -> tuple[Array, Array]:
    """Return the estimate of a cause's unknown input, and the taps that whiten its error."""
    bank, detector, kept = isolator.bank, isolator.detector(best), isolator.kept(best)
    kalman, chosen, (u, y) = detector.filter(kept), indices(kept), detector.signals(kept)
    sized, order = isolator.columns(best, cause)[:, 0], bank.model.order
    unit = np.abs(sized).max() / (
        np.abs(bank.inputs[min(cause.inputs)][:, 0]).max() if cause.inputs else 1.0
    )
    column, fault = unit * np.append(sized[:order], sized[order:][chosen]), np.empty(len(y))
    for around, inner in overlapping_blocks(len(y)):
        fault[around][inner] = unknown_input(
            bank.model, kalman, u[around], y[around][:, chosen], column
        )[inner]
    error = _healthy_error(isolator, kalman, kept, column) * detector.spread(kept)
    # What acts at the last sample shows only after it.
    fault[-1] = np.nan if not sized[order:].any() else fault[-1]
    blur = _LONE_ERROR * np.nanmax(np.abs(fault), initial=0.0) * isolator.is_lone
    return fault, whitening_taps(error, max(1e-6 * unit, blur))


def _unknown_input_faults(
    isolator: Isolator, best: Hypothesis, cause: Hypothesis
) -> tuple[list[Finding], Trace]:
    """Estimate and diagnose the signal of an input's fault, or of a plant event."""
    fault, taps = _unknown_signal(isolator, best, cause)
    recorded = isolator.carried(best, cause) if cause.inputs else np.zeros(len(fault))
    spans = _own_spans(isolator, best, cause)
    findings = faults_of(recorded + fault, recorded, taps, spans, isolator.bank.model.order)
    if cause.plant and spans:
        # With many states to move, the estimate can spread a plant event far back in time.
        findings = [
            replace(f, start=max(f.start, min(spans[0].start - 1, f.stop - 1))) for f in findings
        ]
    findings = [as_actuator(found, fault) for found in findings]
    return findings, Trace(recorded + fault, evidence_over_time(fault, taps))


def _healthy_error(isolator: Isolator, kalman: Filter, kept: Subset, column: Array) -> Array:
    """Simulate the estimate of an unknown input that is in fact zero."""
    model = isolator.bank.model.subset(indices(kept))
    process, sensor = simulated_noise(model)
    errors = propagate(kalman.transition, process - sensor @ kalman.gain.T) @ model.C.T + sensor
    weighted = kalman.weighted(errors)
    later = kalman.adjoint(weighted @ model.C)
    return np.asarray(
        later @ column[: model.order] + (weighted - later @ kalman.gain) @ column[model.order :]
    )


def _blinded(isolator: Isolator, best: Hypothesis) -> Subset:
    """Return the sensors on which the unknown inputs hide a bias of their own deviation."""
    if not (best.inputs or best.plant):
        return frozenset()
    kept, length = (
        isolator.kept(best),
        isolator.rows.stop - isolator.rows.start - isolator.span.start,
    )
    seen, usually = (
        isolator.detector(h).filter(kept).step_information(length) for h in (best, Hypothesis())
    )
    return frozenset(indices(kept)[(seen < NOTICED**2) & (usually > 4 * seen)].tolist())


def _showing(isolator: Isolator, allowed: Hypothesis) -> tuple[tuple[int, ...], dict[int, Trace]]:
    """Return the sensors that misfit most under `allowed`, and what the others say of them."""
    detector, kept = isolator.detector(allowed), isolator.kept(allowed)
    ratios = dict(zip(indices(kept).tolist(), detector.ratios(kept), strict=True))
    ranked = detector.ranking(kept)
    shown = tuple(j for j in ranked[:SHOWN] if j == ranked[0] or ratios[j] > 1)
    drawn = frozenset(shown[: max(len(kept) // 2, 1)])
    if not kept - drawn:
        return shown, {}
    return shown, traces_of(detector, kept - drawn, dict.fromkeys(drawn))


def _grouped(findings: dict[int, list[Finding]], traces: dict[int, Trace]) -> list[Event]:
    """Return sensor events, one for each span."""
    groups: list[dict[int, Finding]] = []
    for found, sensor in sorted(
        ((f, j) for j in findings for f in findings[j]),
        key=lambda pair: (pair[0].start, pair[0].stop),
    ):
        first = next(iter(groups[-1].values())) if groups else None
        if (
            first is None
            or max(found.start - first.start, abs(found.stop - first.stop)) > _TOGETHER
        ):
            groups.append({})
        groups[-1][sensor] = found
    return [
        Event(
            "sensor",
            min(f.start for f in group.values()),
            max(f.stop for f in group.values()),
            tuple(sorted(group)),
            "others",
            findings=group,
            traces={j: traces[j] for j in group},
        )
        for group in groups
    ]


def _joined(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1]:
            start, stop = joined[-1][0], max(joined.pop()[1], stop)
        joined.append((start, stop))
    return joined
