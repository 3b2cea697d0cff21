"""A table of cells, converted and put on an even clock."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from .._core.numerics import Array, check_size
from .arguments import number
from .cells import decimal_mark, is_number, numbers, text
from .clock import even_grid
from .columns import Request, assign
from .dates import seconds
from .record import Record, unpack

#: Rows from which the columns' roles and the decimal mark are judged.
SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Table:
    """Named columns, which come in pieces of rows, each a sequence of columns."""

    names: list[str]
    pieces: Iterable[Sequence[Any]]
    delimiter: str = ""


def table_record(
    table: Table, request: Request, dt: float | None, decimal: str | None, dayfirst: bool | None
) -> Record:
    """Convert the requested columns of a table, and put its rows on an even clock."""
    pieces = iter(table.pieces)
    head = next(pieces, None)
    if head is None or not len(head) or not len(head[0]):
        raise ValueError("there are no rows of data, only a header")
    sample = [column[:SAMPLE_ROWS] for column in head]
    roles = assign(table.names, sample, request)
    wanted = [*roles.inputs.values(), *roles.outputs.values()]
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    decimal = decimal or decimal_mark(
        chain(*(sample[i] for i in wanted + roles.time)), table.delimiter
    )
    dated = bool(roles.time) and not any(is_number(cell) for cell in sample[roles.time[0]][:20])
    converted = wanted if dated else wanted + roles.time[:1]
    blocks, stamps, rows = [], [], 0
    for piece in chain([head], pieces):
        blocks.append(
            np.transpose([numbers(piece[i], decimal, table.names[i], rows) for i in converted])
        )
        rows += len(blocks[-1])
        check_size("the log", rows, len(roles.inputs), len(roles.outputs))
        if dated:
            parts = zip(*(map(text, piece[i]) for i in roles.time), strict=True)
            stamps += [" ".join(filter(None, part)) for part in parts]
    values = np.concatenate(blocks)
    del blocks
    labels = np.array(stamps, dtype=object) if dated else None
    if roles.time and dt is None:
        t, values, labels = _timed(values, labels, dayfirst)
    else:
        if number(1.0 if dt is None else dt, "dt") <= 0:
            raise ValueError(f"dt is a sampling period, so it must be positive, not {dt}")
        t = (dt or 1.0) * np.arange(rows, dtype=float)
    u, y = values[:, : len(roles.inputs)], values[:, len(roles.inputs) : len(wanted)]
    record = Record(t, u, y, tuple(roles.inputs), tuple(roles.outputs), labels)
    return unpack(record.response(), "the log")


def _timed(values: Array, stamps: Any, dayfirst: bool | None) -> tuple[Array, Array, Any]:
    """Return even times, and the rows and their stamps on them. Numeric time is the last column."""
    timed = ~np.isnan(values[:, -1]) if stamps is None else stamps != ""
    # A row without a time is as good as lost.
    rows = np.flatnonzero(timed)
    if len(rows) < max(2, 0.8 * np.sum(timed | ~np.isnan(values).all(axis=1))):
        raise ValueError(
            f"only {len(rows)} of {len(values)} rows have a time; at least 2, and most, must"
        )
    times = values[rows, -1] if stamps is None else seconds(stamps[rows].tolist(), dayfirst)
    if not np.isfinite(times).all():
        raise ValueError("the time is infinite in some row; correct it")
    order = np.argsort(times, kind="stable")
    rows, times = rows[order], times[order] - (0.0 if stamps is None else times.min())
    again = np.flatnonzero(np.diff(times) == 0)
    for row in again:
        if not np.array_equal(values[rows[row]], values[rows[row + 1]], equal_nan=True):
            stamp = f"{times[row]:g}" if stamps is None else stamps[rows[row]]
            raise ValueError(
                f"the time {stamp} comes twice with different readings: the clock was set back, as "
                "at the end of summer time, or is too coarse; log in UTC, or give dt to go by rows"
            )
    rows, times = np.delete(rows, again), np.delete(times, again)
    if len(rows) < 2:
        raise ValueError("there is only one distinct row, and at least 2 are needed")
    t, places = even_grid(times)
    filled = np.full((len(t), values.shape[1]), np.nan)
    filled[places] = values[rows]
    if stamps is not None:
        # A lost row goes by the stamp of the next one that was logged.
        stamps, t = stamps[rows][np.searchsorted(places, np.arange(len(t)))], t - t[0]
    return t, filled, stamps
