"""Responses from tables and arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._core.numerics import Array, check_size
from .arguments import number
from .cells import decimal_mark, is_number, numbers, text
from .clock import even_grid
from .columns import Columns, Request, assign
from .dates import seconds
from .record import Record, Response, unpack

#: Rows from which the columns' roles and the decimal mark are judged.
SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Table:
    """Named columns, which come in pieces of rows, each a sequence of columns."""

    names: list[str]
    pieces: Iterable[Sequence[Any]]
    delimiter: str = ""


def as_response(
    table_or_arrays: Any,
    *,
    inputs: Any = None,
    outputs: Columns | None = None,
    time: Any = None,
    dt: float | None = None,
    dayfirst: bool | None = None,
) -> Response:
    """Make a response from a table or from arrays.

    Clock jitter is smoothed, lost rows become NaN, and rows may come newest first.

    Parameters
    ----------
    table_or_arrays : DataFrame, mapping, array_like or tuple
        A table with named columns; one array; or a tuple ``(u, y)`` or
        ``(t, u, y)``. An array may have time on either axis.
    inputs : str, int, list or ndarray, optional
        The input columns. Beside an array of readings, the array of inputs.
    outputs : str, int or list, optional
        The sensor columns; by default the remaining numeric ones.
    time : str, int or array_like, optional
        The time column, or the times. By default a column that is called time
        or holds dates, or else the table's index.
    dt, dayfirst
        As for `read_log`.

    Returns
    -------
    control.TimeResponseData

    Examples
    --------
    >>> table = {"time": [0, 2, 4], "valve": [0, 1, 1], "level": [5.0, 5.0, 5.2]}
    >>> cs.as_response(table, inputs="valve").output_labels
    ['level']
    """
    data = table_or_arrays
    if isinstance(data, tuple) and len(data) in (2, 3) and inputs is None:
        time, inputs, data = data if len(data) == 3 else (time, *data)
        inputs = None if inputs is None else np.asarray(inputs, dtype=float)
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or "y[0]")
    if isinstance(data, pd.DataFrame):
        columns = [(str(name).strip(), data.iloc[:, i]) for i, name in enumerate(data.columns)]
        if not pd.api.types.is_integer_dtype(data.index) or data.index.name:
            columns.insert(0, (str(data.index.name or ""), data.index.to_series()))
    elif isinstance(data, Mapping):
        columns = array_columns(data)
    elif isinstance(data, np.ndarray | list | tuple):
        arrays = {"y": np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)}
        if np.ndim(inputs) > 1 or (
            np.ndim(inputs)
            and np.size(inputs) in arrays["y"].shape
            and np.size(inputs) > min(arrays["y"].shape, default=0) * (arrays["y"].ndim > 1)
        ):
            arrays["u"], inputs = np.asarray(inputs, dtype=float), "u"
        arrays = {name: a[:, None] if a.ndim == 1 else a for name, a in arrays.items()}
        samples = len(time) if np.ndim(time) else None
        columns = array_columns(arrays, samples, indexed=True)
    else:
        raise TypeError(
            f"table_or_arrays must be a DataFrame, a mapping or arrays, not {type(data).__name__}; "
            "read_log reads a file"
        )
    if np.ndim(time) and len(time) > 2:
        if len(time) != len(columns[0][1]):
            raise ValueError(f"time has {len(time)} entries for {len(columns[0][1])} samples")
        columns, time = [*columns, ("the time given", np.asarray(time))], len(columns)
    table = Table([name for name, _ in columns], [[_cells(values) for _, values in columns]])
    return table_record(table, Request(inputs, outputs, time), dt, None, dayfirst).response()


def _cells(values: Any) -> Any:
    """Return a column as an array, with dates as text and durations as seconds."""
    column = pd.Series(values)
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    return (column.astype(str) if column.dtype.kind == "M" else column).to_numpy()


def array_columns(
    arrays: Mapping[Any, Any], samples: int | None = None, indexed: bool = False
) -> list[tuple[str, Any]]:
    """Return the columns of named vectors and matrices, whichever axis is time."""
    found = {str(name): np.asarray(values) for name, values in arrays.items()}
    found = {
        name: array for name, array in found.items() if array.ndim in (1, 2) and array.size > 1
    }
    if not found:
        raise ValueError("there is no vector or matrix of samples to read")
    samples = samples or max(max(array.shape) for array in found.values())
    columns = []
    for name, array in found.items():
        if samples not in array.shape:
            if indexed or 2 * max(array.shape) > samples:
                raise ValueError(
                    f"{name} has shape {array.shape}, but the others have {samples} samples"
                )
        elif array.shape == (samples, samples):
            raise ValueError(f"{name} is square, so either axis could be time; name its columns")
        elif array.size == samples and not indexed:
            columns.append((name, array.ravel()))
        else:
            rows = array if array.shape[1] == samples else array.T
            columns += [(f"{name}[{i}]", row) for i, row in enumerate(rows)]
    return columns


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
