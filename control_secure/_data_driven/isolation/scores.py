"""A record beside a learned behavior: its table by either score, and that table's events."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array
from ..._stages.description.merging import merged
from ..._stages.description.spans import as_computed, described
from ..._stages.events import Event
from ..._stages.incidents.decoder import Span, decoded
from ..._stages.score.exact.bank import COVERED
from ..._stages.score.exact.explanations import exact_events
from ..._stages.score.exact.odds import exact_table
from ..._stages.score.exact.self_evident import Known
from ..._stages.score.network.features import Scaled
from ..._stages.score.network.odds import scored, tolerate
from ..._stages.score.table import SURE, Table, level_of
from ..detection.own_signal import own_signal_faults, with_end_of_delay
from .bank import LearnedBank
from .copies import named_after, replayed, with_copies_named


class Scores(NamedTuple):
    """A `table`, and what will `describe` any span that is decoded from it."""

    table: Table
    describe: Callable[[Span], Event] = as_computed


def scores_of(bank: LearnedBank, steps: Array) -> Scores:
    """Return the scores of a record whose sensors are rounded to `steps`.

    A computed sensor whose formula holds is no witness. It is left out, and gets its sources' odds.
    """
    learned, inputs = bank.learned, len(bank.learned.channels.inputs)
    formulas = [
        each
        for each in learned.formulas
        if each.tag in bank.sensors and not each.broken(bank.u, bank.y).any()
    ]
    bank = bank.without(frozenset(each.tag for each in formulas))
    copies: Known = []
    if not bank.exact:
        scaled = steps / learned.scaling.y_spread
        own = own_signal_faults(
            learned.baseline, bank.baseline.tolerance, bank.y, scaled, bank.false_alarm
        )
        copies = [(j, found) for j, found in own if j in bank.sensors - bank.trusted]
    table, describe = (exact_scores if bank.baseline.linear else network_scores)(bank, copies)
    for each in formulas:
        sources = each.sources[each.sources >= bank.u.shape[1]] - bank.u.shape[1]
        odds = np.fmax.reduce(table.false[inputs + sources], initial=np.nan)
        table.false[inputs + each.tag] = odds
    return Scores(replace(table, computed=frozenset(inputs + j for j in bank.left_out)), describe)


def events_of(scores: Scores) -> list[Event]:
    """Return the scaled events, by start. A computed sensor is told with its source's."""
    table = scores.table
    spans = decoded(table)
    events = [scores.describe(span) for span in spans if span.channel not in table.computed]
    events = merged([*table.settled, *events]) if table.settled else events
    for span in (span for span in spans if span.channel in table.computed):
        rows = [slice(event.start, event.stop) for event in events]
        if span.rows in rows:
            source = events[k := rows.index(span.rows)]
            events[k] = replace(source, undecided=source.undecided | span.undecided)
        elif span.undecided:
            events.append(as_computed(span))
    return sorted(events, key=lambda event: event.start)


def exact_scores(bank: LearnedBank, copies: Known) -> Scores:
    """Return the exact scores of a record, in which some stretches are exact `copies`."""
    ended = partial(with_end_of_delay, bank.baseline, bank.u, bank.y, false_alarm=bank.false_alarm)
    events = exact_events(bank, [(j, ended(j, found)) for j, found in copies])
    events = [with_copies_named(event, bank) for event in events] if bank.exact else events
    return Scores(exact_table(bank, events, len(bank.learned.channels.inputs)))


def scaled_record(bank: LearnedBank) -> Scaled:
    """Return a bank's record as the network takes it: without the inputs that never moved."""
    sensors = np.arange(bank.y.shape[1])
    y = np.where(np.isin(sensors, list(bank.sensors)), bank.baseline.measured(bank.y), np.nan)
    y[:, sorted(bank.left_out)] = 0.0
    inputs = np.isin(bank.learned.scaling.used, list(bank.trusted_inputs))
    trusted = np.append(inputs, np.isin(sensors, list(bank.trusted)))
    drive = bank.drive(slice(None), frozenset()) / COVERED
    return Scaled(bank.u, y, drive, np.asarray(bank.novel.any(axis=1)), trusted)


def network_scores(bank: LearnedBank, copies: Known = ()) -> Scores:
    """Return the network's scores of a record, in which some stretches are exact `copies`."""
    features, record = bank.baseline.features(bank.left_out), scaled_record(bank)
    used, inputs = bank.learned.scaling.used.tolist(), len(bank.learned.channels.inputs)
    places, level = [*used, *range(inputs, inputs + bank.y.shape[1])], level_of(bank.false_alarm)
    found = scored(features, record, np.pad(replayed(bank.y, copies), ((len(used), 0), (0, 0))))
    found.false[[len(used) + j for j in bank.left_out]] = np.nan
    tolerate(found, features, np.append(np.zeros(len(used)), bank.baseline.tolerance), level)
    false = np.full((places[-1] + 1, len(bank.y)), np.nan, np.float32)
    false[places] = found.false

    def describe(span: Span) -> Event:
        j = None if span.channel is None else places.index(span.channel)
        event = described(span._replace(channel=j), found, features, record)
        if event.basis == "weak" and span.odds > level + SURE:
            return replace(event, basis="barred")
        return named_after(event, copies, used, record.y)

    trusted = frozenset(np.compress(record.trusted, places).tolist())
    return Scores(
        Table(false, found.upset, inputs, level, trusted, most=bank.max_attacked), describe
    )
