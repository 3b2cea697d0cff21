"""Learning that judges its own record, and leaves out the incidents in it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._config import configurable
from ..._files import FilePath
from ..._incident import Incident
from ..._numerics.arrays import (
    Array,
    Mask,
    check_size,
    stretches,
)
from ..._records.arguments import whole
from ..._records.knowledge import Knowledge, Known, check_rows_left, keywords_of, without
from ..._records.record import Channels, Response, unpack_runs
from ..._stages.description.diagnosis import SPIKE
from ..._stages.events import Event, Finding, in_units, shifted
from ..._stages.score.exact.spans import GAP
from ..._stages.score.limits import range_events
from ..._stages.score.table import TYPICAL_FALSE_ALARM
from ..._verdict import incident_at
from ..behavior.behavior import Behavior
from ..behavior.contents import Learned
from ..behavior.fitting import CleanRecord, fit_behavior
from ..learning.excitation import changes_seldom
from ..learning.outliers import lone_spikes
from ..learning.realization import MAX_ORDER
from ..learning.scaling import Scaling
from ..learning.trimming import error_codes, suspect_rows
from ..learning.wrapping import Wrapping
from .bank import LearnedBank
from .scores import events_of, scores_of

#: The kinds that have a few parameters.
_SHAPES = ("bias", "ramp", "gain", "noise")
#: Healthy rows that are set aside take some of the plant's behavior with them, so a fault needs
#: odds of three to one.
_SURE = 0.75
#: The most incidents that are listed.
_MOST_LISTED = 200


@configurable
def learn_behavior(
    clean: Response,
    *,
    order: int | None = None,
    feedthrough: bool | None = None,
    running: str | None = None,
    settle: int | None = None,
    exclude: Any = None,
    range: Any = None,
    config: FilePath | None = None,
) -> Behavior:
    """Learn what a healthy plant does from clean records.

    The window, the ridge and the order are chosen by validation. Thresholds come
    from theory and from the record's own errors. Incidents in the record itself
    are found and left out; see `Behavior.set_aside`.

    Parameters
    ----------
    clean : TimeResponseData or list of them
        Runs of one plant that are mostly attack-free. NaN marks a missing sample.
        Step, impulse and initial responses will do.
    order : int, optional
        The number of states. A record gets no more than it can show.
    feedthrough : bool, optional
        Whether an input acts on the readings of the same sample. By default
        the record decides, which under noisy feedback it cannot always do.
    running : str, optional
        Learn and judge only while this holds, as in ``'speed > 5 and mode == auto'``.
        It may name any column of a log, an ignored one too.
    settle : int, optional
        The samples to wait each time that `running` begins to hold.
    exclude : str, pair or list, optional
        Periods to leave out, each ``'START/END'`` or a pair, with both ends included.
    range : mapping, optional
        The limits of some sensors, as in ``{'p': (0, 10)}``. A reading past them
        is false, and one at a limit may only say that the truth lies beyond.
    config : str or path-like, optional
        A TOML file of options, which supplies the keywords that are not given.

    Returns
    -------
    Behavior

    Raises
    ------
    ValueError
        If the record is too short, too poorly excited or too large.

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> clean = ct.forced_response(plant, U=cs.exciting_input(20, seed=0))
    >>> cs.learn_behavior(clean).order
    6
    """
    runs = unpack_runs(clean, "clean")
    if order is not None and whole(order, "order") > MAX_ORDER:
        raise ValueError(f"order is {order}, above the limit of {MAX_ORDER}; choose a lower one")
    check_size("clean", sum(len(run.t) for run in runs), len(runs[0].inputs), len(runs[0].sensors))
    channels = Channels.of(runs[0])
    knowledge = Knowledge().updated(channels.sensors, running, settle, exclude, range)
    left_outs = [knowledge.left_out(run) for run in runs]
    check_rows_left("clean", left_outs, sum(len(run.t) for run in runs))
    runs = [without(run, own)[0] for run, own in zip(runs, left_outs, strict=True)]
    record, bounds = CleanRecord(runs, channels), knowledge.bounds(channels.sensors)
    past_limits = range_events(record.y, bounds)
    if past_limits:
        record.y = np.where((record.y < bounds[0]) | (record.y > bounds[1]), np.nan, record.y)
    tested = changes_seldom(record.u) or any(run.unforced for run in runs)
    codes = (
        np.zeros(record.y.shape, dtype=bool)
        if tested
        else error_codes(record.y) | lone_spikes(record.y)
    )
    y, events = record.y, past_limits + _code_events(record.y, codes)
    y = np.where(codes, np.nan, y) if codes.any() else y
    if not tested and (suspect := _suspect(record, y)).any():
        try:
            first = fit_behavior(record, np.where(suspect[:, None], np.nan, y), order, feedthrough)
        except ValueError:
            pass  # Too little is left, so the record is taken as it is.
        else:
            found = _faults(first, record.u, y, suspect)
            events, y = events + found, y.copy()
            for event in found:
                # A faint start lies before the first sample that misfits.
                margin = min(GAP, event.stop - event.start)
                y[max(event.start - margin, 0) : event.stop + margin] = np.nan
    learned = fit_behavior(record, y, order, feedthrough)
    kept = replace(knowledge, exclude=())
    return Behavior(replace(learned, set_aside=_listed(record, events), knowledge=kept))


def behavior_of(reference: Any, known: Known = (None, None, None, None)) -> Behavior:
    """Return `reference` if it is a behavior, and otherwise learn one from it."""
    if isinstance(reference, Behavior):
        return reference
    unpack_runs(reference, "reference")
    return learn_behavior(reference, **keywords_of(known))


def _suspect(record: CleanRecord, y: Array) -> Mask:
    wrapping = Wrapping.of(y)
    y = wrapping.continuous(y)
    scaling = Scaling.of(record.u, y, wrapping.period + wrapping.top)
    return suspect_rows(record.scaled_inputs(scaling), scaling.readings(y))


def _code_events(y: Array, codes: Mask) -> list[Event]:
    events = []
    for j in np.flatnonzero(codes.any(axis=0)).tolist():
        usual = np.nanmedian(y[~codes[:, j], j])
        for run in stretches(codes[:, j])[:_MOST_LISTED]:
            kind = SPIKE if run.stop - run.start <= 3 else "freeze"
            found = Finding(kind, run.start, run.stop, float(y[run.start, j] - usual))
            events.append(
                Event("sensor", run.start, run.stop, (j,), "error code", findings={j: found})
            )
    return events


def _faults(learned: Learned, u: Array, y: Array, suspect: Mask) -> list[Event]:
    """Return the events to set aside, given what was learned without the `suspect` rows."""
    bank = LearnedBank(learned, learned.baseline, u, y, TYPICAL_FALSE_ALARM)

    def counts(event: Event) -> bool:
        # The fit mends outliers. What a restless plant does now and then has no fault's shape,
        # and no other channel contradicts it: it is part of its behavior.
        shapes = [
            f.kind == "freeze" or (event.basis != "own past" and (f.kind in _SHAPES or f.delay))
            for f in event.findings.values()
        ]
        named = event.cause == "sensor" and all(shapes) and event.confidence > _SURE
        fault = named or (learned.baseline.gaussian and event.basis != "unexcited")
        return fault and event.stop - event.start > 3 and any(suspect[event.start : event.stop])

    events = filter(counts, events_of(scores_of(bank, learned.sensor_steps)))
    found = [in_units(event, *learned.scaling.units) for event in events]
    # A healthy part that is the minority cannot be told from the fault.
    return [event for event in found if 2 * (event.stop - event.start) < len(y)]


def _listed(record: CleanRecord, events: list[Event]) -> tuple[Incident, ...]:
    """Return events as incidents, each in the time of its own run."""
    incidents = []
    for event in sorted(events, key=lambda event: event.start)[:_MOST_LISTED]:
        index = max(int(np.searchsorted(record.starts, event.start + 1, "right")) - 1, 0)
        run, own = record.runs[index], shifted(event, -int(record.starts[index]))
        incident = incident_at(
            run, record.channels, replace(own, start=min(max(own.start, 0), len(run.t) - 1))
        )
        where = f" It is in run {index + 1}." * (len(record.runs) > 1)
        incidents.append(replace(incident, reason=incident.reason + where))
    return tuple(incidents)
