"""A table of cells, converted and put on an even clock, with an account of all that was done."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any

import numpy as np

from .._numerics.arrays import MAX_CELLS, MAX_INPUTS, MAX_SENSORS, Array, Indices, check_size
from .arguments import number
from .cells import Column, as_signed, decimal_mark, is_failed, plain_numbers
from .columns import Request, Roles, assign, is_unnamed, time_columns
from .dates import could_be_days
from .qualities import good_rows, quality_owners
from .record import Record, Response, Source, listing, unpack
from .slow import held
from .tags import one_column_for_each_tag, one_time_for_all
from .timing import Clock, Times, on_even_clock

#: Rows from which the time column and the decimal mark are judged.
SAMPLE_ROWS = 2000
#: A counter steps evenly in this share of the rows; it may skip lost rows, or roll over.
_EVEN = 0.95
#: The most columns whose reading the account describes.
_MOST_NOTES = 8
_EMPTY = "being empty"


@dataclass
class Numeric:
    """The `columns` that have held plain numbers so far, and their `decimal` mark."""

    columns: Sequence[int] = ()
    decimal: str = "."


@dataclass(frozen=True)
class Table:
    """Named columns, which come in pieces of rows, each a sequence of columns.

    `skipped` counts the lines that are no data, and `mended` any repairs; both fill up as the
    pieces are read. Their reader keeps `numeric` up to date, and the next piece may bring those
    columns as floats. `index` serves as the time if no column does. Unless the names are
    `logged`, the caller chose the columns, and none is a logger's own.
    """

    names: list[str]
    pieces: Iterable[Sequence[Any]]
    delimiter: str = ""
    skipped: Counter[str] = field(default_factory=Counter)
    mended: Counter[str] = field(default_factory=Counter)
    numeric: Numeric = field(default_factory=Numeric)
    index: Array | None = None
    logged: bool = True
    notes: tuple[str, ...] = ()


def check_width(columns: int, request: Request) -> None:
    """Refuse a table with far too many sensors, before any is read."""
    if request.outputs is None and columns > MAX_SENSORS + MAX_INPUTS + 100:
        check_size("the log", 1, 0, columns - len(request.names()))


def table_response(
    table: Table,
    request: Request,
    dt: float | None,
    decimal: str | None,
    dayfirst: bool | None,
    title: str = "The table",
) -> Response:
    """Convert the requested columns of a table, and put its rows on an even clock."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if dt is not None and number(dt, "dt") <= 0:
        raise ValueError(f"dt is a sampling period, so it must be positive, not {dt}")
    names, notes = table.names, list(table.notes)
    check_width(len(names), request)
    cells, decimal = _gathered(table, request, decimal)
    rows = len(cells[0])
    tagged = one_column_for_each_tag(names, cells, request, decimal, dayfirst)
    if table.logged and not tagged:
        tagged = one_time_for_all(names, cells, decimal, dayfirst)
    if tagged:
        names, cells, note = tagged
        request, notes, dt = replace(request, time=0), [*notes, note], None
    roles = assign(names, [column[:SAMPLE_ROWS] for column in cells], request)
    columns = {
        k: Column.of(plain_numbers(own, decimal), decimal)
        for k, own in enumerate(cells)
        if k not in roles.time
        and (
            k in roles.inputs.values()
            or request.outputs is None
            or len(names) < 100
            or k in roles.outputs.values()
        )
    }
    ignored = {} if not table.logged else _qualities(names, cells, columns, roles, notes)
    ignored |= {
        k: reason
        for k in range(len(names))
        if k not in ignored
        and (reason := _why_ignored(k, names[k], columns.get(k), roles, request, table))
    }
    outputs = roles.outputs or _sensors(
        names, [k for k in columns if k not in ignored and k not in roles.inputs.values()]
    )
    wanted = [*roles.inputs.values(), *outputs.values()]
    check_size("the log", rows, len(roles.inputs), len(outputs))
    for k in wanted if table.logged else ():
        if (signed := as_signed(columns[k].values)) is not None:
            columns[k].values = signed
            notes.append(f"{names[k]}: a signed register that was logged as unsigned, put right")
    values = np.transpose([columns[k].checked(names[k], decimal) for k in wanted])
    notes += [f"{names[k]}: {'; '.join(said)}" for k in wanted if (said := columns[k].remarks())]
    clocks, name = [cells[k] for k in roles.time], names[roles.time[0]] if roles.time else ""
    times = Times.of(clocks, decimal, name) if clocks else None
    if times is not None and times.numbers is not None and could_be_days(times.numbers):
        hint = "taken as plain numbers; if they are a spreadsheet's days, name the column 'date'"
        notes.insert(0, f"{name or 'The time'}: {hint}")
    elif times is not None and times.counted_days:
        notes.insert(0, f"{name or 'The time'}: taken as a spreadsheet's count of days")
    if times is None and table.index is not None:
        times = Times.of([table.index], ".")
    others = {
        names[k]: columns[k].values if k in columns and columns[k].is_numeric else cells[k]
        for k in ignored
    }
    spelled = clocks[0] if len(clocks) == 1 else times.spelled if times else np.arange(len(values))
    del cells, columns, clocks
    clock = on_even_clock(times, values, dt, dayfirst)
    source = Source(spelled, _samples_of(clock, spelled, values), others, dayfirst)
    logged, y = np.hsplit(clock.values, [len(roles.inputs)])
    u = held(logged, on_change=True)
    if slow := list(compress(roles.inputs, np.any(np.isnan(logged) & ~np.isnan(u), axis=0))):
        notes.append(f"{listing(slow)}: logged in few rows, and held between them")
    by_reason: dict[str, list[str]] = {}
    for k, reason in ignored.items():
        by_reason.setdefault(reason, []).append(names[k] or f"column {k + 1}")
    counts = [
        f"{count} {what}" for what, count in (table.skipped + table.mended + clock.counts).items()
    ]
    account = (
        f"{title}: {rows} rows read, for {len(clock.t)} samples"
        + "".join(f"; {count}" for count in counts)
        + ".",
        f"Time: {listing([names[k] or 'the first column' for k in roles.time]) or 'by row'}. "
        f"Inputs: {listing(list(roles.inputs), 20) or 'none'}. Sensors: "
        f"{listing(list(outputs), 20)}.",
        *(f"Ignored, {reason}: {listing(own, 20)}." for reason, own in by_reason.items()),
        *(f"{note}." for note in notes[:_MOST_NOTES]),
        *[f"{len(notes) - _MOST_NOTES} more columns were read in such ways."]
        * (len(notes) > _MOST_NOTES),
    )
    empty = tuple(by_reason.get(_EMPTY, ()))
    record = Record(
        clock.t,
        u,
        y,
        tuple(roles.inputs),
        tuple(outputs),
        clock.stamps,
        account=account,
        logged=clock.logged,
        empty=empty,
        source=source,
    )
    unpack(response := record.response(), "the log")  # Refuses what no other function would take.
    return response


def _samples_of(clock: Clock, spelled: Any, values: Array) -> Indices:
    """Return the sample that each row of the log became, or repeats; -1 if there is none."""
    samples, kept = np.full(len(values), -1), np.flatnonzero(clock.rows >= 0)
    samples[clock.rows[kept]] = kept
    if len(kept) < len(values):
        by_time = dict(zip(spelled[clock.rows[kept]].tolist(), kept.tolist(), strict=True))
        for row in np.flatnonzero(samples < 0).tolist():
            twin = by_time.get(spelled[row], -1)
            same = np.array_equal(values[row], values[clock.rows[twin]], equal_nan=True)
            samples[row] = twin if same else -1
    return samples


def _gathered(table: Table, request: Request, decimal: str | None) -> tuple[list[Any], str]:
    """Return whole columns, as floats where that loses nothing, and the decimal mark."""
    pieces = iter(table.pieces)
    head = next(pieces, None)
    if head is None or not len(head) or not len(head[0]):
        raise ValueError("there are no rows of data, only a header")
    sample: list[Any] = [np.asarray(column[:SAMPLE_ROWS], object) for column in head]
    mark = decimal or decimal_mark(
        chain(*(own[: 200_000 // len(sample)] for own in sample)), table.delimiter
    )
    spelled = request.clock_candidates(table.names).union(
        time_columns(table.names, sample, list(range(len(sample))))
    )
    parts, count, numeric = list[list[Any]](), 0, table.numeric
    numeric.columns, numeric.decimal = [k for k in range(len(head)) if k not in spelled], mark
    for piece in chain([head], pieces):
        count += len(piece[0]) * len(piece)
        if count > 2 * MAX_CELLS:
            raise ValueError(
                f"it has more values than the limit of {MAX_CELLS:,}; split it into parts"
            )
        parts.append(
            [
                np.asarray(own, object if isinstance(own, tuple | list) else None)
                if k in spelled
                else plain_numbers(own, mark)
                for k, own in enumerate(piece)
            ]
        )
        numeric.columns = [k for k in numeric.columns if parts[-1][k].dtype != object]
    return [
        own[0] if len(own) == 1 else np.concatenate(own) for own in zip(*parts, strict=True)
    ], mark


def _qualities(
    names: list[str], cells: list[Any], columns: dict[int, Column], roles: Roles, notes: list[str]
) -> dict[int, str]:
    """Blank the readings that a column of qualities beside them marks as bad."""
    owners = quality_owners(names, roles)
    found = good_rows({k: cells[k] for k in owners if owners[k] in columns}, names)
    for k, good in found.items():
        column = columns[owners[k]]
        column.values = np.where(good, column.values, np.nan)
        missing = f"{names[owners[k]]}: {np.sum(~good)} reading(s) of bad quality missing"
        notes += [missing] * (not good.all())
    return dict.fromkeys(found, "being a quality")


def _why_ignored(
    k: int, name: str, column: Column | None, roles: Roles, request: Request, table: Table
) -> str:
    """Return why a column is neither an input, a sensor nor the time; empty if it is one."""
    logged, is_simulated = table.logged, "y[0]" in table.names and "time" in table.names
    if k in roles.time or k in roles.inputs.values() or k in roles.outputs.values():
        return ""
    if k in roles.ignored:
        return "as asked"
    if re.fullmatch(r"x\[\d+\]", name) and is_simulated:
        return "being a state"
    if column is not None and logged:
        if not column.numbers and all(map(is_failed, column.words)):
            return _EMPTY
        steps = np.diff(column.values[:: len(column.values) // 100_000 + 1])
        steps = steps[~np.isnan(steps)]
        step = float(np.median(steps)) if len(steps) > 4 else 0.0
        # In a log that has its newest row first, a count falls.
        counts = np.isfinite(step) and (step > 0 or (step < 0 and step.is_integer()))
        if counts and np.mean(np.abs(steps - step) <= 1e-6 * abs(step)) >= _EVEN:
            return "being a counter or a clock"
        if (
            is_unnamed(name)
            and k == 0
            and (not column.numbers or np.all(column.values == np.round(column.values)))
        ):
            return "being an index"
    if column is not None and not column.is_numeric and (column.words or logged):
        return "being text"
    return "" if request.outputs is None else "not being among the sensors"


def _sensors(names: list[str], chosen: list[int]) -> dict[str, int]:
    labels = [names[k] or f"column {k + 1}" for k in chosen]
    if twice := sorted(label for label, count in Counter(labels).items() if count > 1):
        raise ValueError(f"several columns are called {listing(twice)}; rename them")
    if not labels:
        raise ValueError(f"no numeric column is left as a sensor among {listing(names)}")
    return dict(zip(labels, chosen, strict=True))
