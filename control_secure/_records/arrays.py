"""Responses from data frames and arrays."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .columns import Columns, Request
from .record import Response, listing
from .table import Table, table_response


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
        or holds dates, or else the table's index, unless that
        just counts the rows.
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
        inputs = None if inputs is None else _floats(inputs)
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or "y[0]")
    if isinstance(data, pd.DataFrame):
        table = frame_table(data)
    elif isinstance(data, Mapping):
        table = array_table(data)
    elif isinstance(data, np.ndarray | list | tuple):
        arrays = {"y": _floats(data)}
        # Beside one array, a list names columns, unless it is as long as the record.
        if np.ndim(inputs) > 1 or np.shape(inputs) == (max(arrays["y"].shape),):
            arrays["u"], inputs = _floats(inputs), "u"
        arrays = {name: a[:, None] if a.ndim == 1 else a for name, a in arrays.items()}
        table = replace(
            array_table(arrays, len(time) if np.ndim(time) else None, indexed=True), logged=False
        )
    else:
        raise TypeError(
            f"table_or_arrays must be a DataFrame, a mapping or arrays, not {type(data).__name__}; "
            "read_log reads a file"
        )
    if np.ndim(time) and len(time) > 2:
        (columns,) = table.pieces
        if len(time) != len(columns[0]):
            raise ValueError(f"time has {len(time)} entries for {len(columns[0])} samples")
        table = replace(
            table,
            names=[*table.names, "the time given"],
            pieces=[[*columns, _cells(np.asarray(time))]],
        )
        time = len(columns)
    return table_response(table, Request(inputs, outputs, time), dt, None, dayfirst)


def frame_table(frame: pd.DataFrame) -> Table:
    """Return the table of a data frame, whose index may be the time."""
    names, first = [str(name).strip() for name in frame.columns], []
    index, counted = frame.index, None
    if not pd.api.types.is_integer_dtype(index) or index.name:
        names, first = [str(index.name or ""), *names], [index.to_series()]
    elif len(index) > 1 and (steps := np.diff(index.to_numpy(float))).min() > 0 and steps.max() > 1:
        # Rows were dropped or thinned, and the index says which.
        counted = index.to_numpy(float)
    return Table(names, _one_piece(chain(first, (own for _, own in frame.items()))), index=counted)


def _one_piece(columns: Iterable[Any]) -> Iterator[list[Any]]:
    """Convert the columns only once the table is known not to be too wide."""
    yield [_cells(own) for own in columns]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _cells(values: Any) -> Any:
    """Return a column as an array, with dates as text and durations as seconds."""
    column = pd.Series(values)
    if column.dtype.kind == "c":
        raise ValueError(
            "it holds complex numbers; give real and imaginary parts as separate channels"
        )
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if column.dtype.kind == "M":
        return np.where(column.isna(), "", column.astype(str).to_numpy(object))
    return (
        column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fb" else column.to_numpy()
    )


def array_table(
    arrays: Mapping[Any, Any], samples: int | None = None, indexed: bool = False
) -> Table:
    """Return the table of named vectors and matrices, whichever axis is time."""
    found = {
        str(name): _floats(a) if np.ma.is_masked(a) else np.asarray(a) for name, a in arrays.items()
    }
    others = list(found)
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
    others = [name for name in others if name not in found or samples not in found[name].shape]
    skipped = Counter({f"variable(s) of another length ({listing(others)})": len(others)})
    return Table(
        [name for name, _ in columns], _one_piece(own for _, own in columns), skipped=+skipped
    )
