"""A record beside a behavior that the exact score does not hold for."""

import numpy as np

from ..._stages.accept.self_evident import Known
from ..._stages.bank import COVERED
from ..._stages.decoder import decoded
from ..._stages.events import Event
from ..._stages.network.description import as_doubt, described
from ..._stages.network.features import Scaled
from ..._stages.network.table import limit, scored, tolerate
from ..._stages.score.fitted import threshold
from .bank import LearnedBank
from .fitted import log_of, named_after


def scaled_record(bank: LearnedBank) -> Scaled:
    """Return a bank's record as the network takes it."""
    sensors = np.arange(bank.y.shape[1])
    y = np.where(np.isin(sensors, list(bank.sensors)), bank.baseline.measured(bank.y), np.nan)
    y[:, sorted(bank.left_out)] = 0.0
    inputs = np.isin(bank.learned.scaling.used, list(bank.trusted_inputs))
    trusted = np.append(inputs, np.isin(sensors, list(bank.trusted)))
    drive = bank.drive(slice(None), frozenset()) / COVERED
    return Scaled(bank.u, y, drive, np.asarray(bank.novel.any(axis=1)), trusted)


def by_network(bank: LearnedBank, copies: Known) -> list[Event]:
    """Return the scaled events of a bank's record, in which some stretches are exact `copies`."""
    features, record = bank.baseline.features(bank.left_out), scaled_record(bank)
    inputs, level = features.views.inputs, threshold(bank.false_alarm)
    found = scored(features, record, log_of(bank, copies).replayed)
    found.table.false[[inputs + j for j in bank.left_out]] = np.nan
    tolerate(found, features, np.append(np.zeros(inputs), bank.baseline.tolerance), level)
    barred = np.zeros(found.table.false.shape, dtype=bool)
    if bank.max_attacked is not None:
        barred[inputs:] = limit(found.table.false[inputs:], bank.max_attacked, level)
    events, used = [], bank.learned.scaling.used.tolist()
    for span in decoded(found.table, level):
        j = span.channel
        if j is None or (span.is_sure and not record.trusted[j]):
            events.append(described(span, found, features, record))
        elif j >= inputs and (span.is_sure or not record.trusted[j]):
            basis = (
                "trusted" if span.is_sure else "barred" if barred[j, span.rows].any() else "weak"
            )
            events.append(as_doubt(described(span, found, features, record), basis))
    return sorted(
        (named_after(each, copies, used, record.y) for each in events), key=lambda e: e.start
    )
