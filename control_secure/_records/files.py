"""Responses from log files."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat

from .arrays import array_columns
from .columns import Columns, Request
from .header import cell_table
from .record import Response
from .table import Table, table_record
from .text import text_table


def read_log(
    path: str | os.PathLike[str],
    *,
    inputs: Columns | None,
    outputs: Columns | None = None,
    time: Columns | None = None,
    ignore: Columns | None = None,
    dt: float | None = None,
    sheet: str | int = 0,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Response:
    """Read a data logger's export as a response.

    It reads CSV, TSV and whitespace tables, ``.xlsx``, ``.mat``, ``.npz`` and
    ``.npy``. The encoding, the delimiter, the decimal mark, the header and the
    form of dates are found from the file; where one is ambiguous, the error
    says so. Empty cells, markers such as ``Bad`` and lost rows become NaN.

    Parameters
    ----------
    path : str or path-like
        The file.
    inputs : str, int or list
        The input columns, by name or 0-based position; empty if there are none.
        Spaces, letter case and a unit in brackets are ignored, and ``*``
        matches anything. The name of a matrix means all its columns.
    outputs : str, int or list, optional
        The sensor columns; by default the remaining numeric ones.
    time : str, int or list, optional
        The time column, or a date and a time column. By default one that is
        called time or holds dates; without one, the rows are counted.
    ignore : str, int or list, optional
        Numeric columns that are no sensors.
    dt : float, optional
        The sampling period, to go by rows instead of by a time column.
    sheet : str or int, optional
        The sheet of a workbook.
    encoding, decimal, dayfirst : optional
        The text encoding, the decimal mark, and whether the day comes before
        the month, where the file does not show them.

    Returns
    -------
    control.TimeResponseData
        Dates become seconds from the earliest row, and the attribute
        ``timestamps`` then holds each row's time as the log had it.
    """
    file, request = Path(path), Request(inputs, outputs, time, ignore)
    try:
        kind = _kind(file)
        if kind == "text":
            table = text_table(file, request, encoding)
        elif kind == "workbook":
            table = cell_table(_sheet_rows(file, sheet), request)
        else:
            columns = array_columns(read_arrays(file))
            table = Table([name for name, _ in columns], [[values for _, values in columns]])
        return table_record(table, request, dt, decimal, dayfirst).response()
    except (ValueError, LookupError) as error:
        raise ValueError(f"{file}: {error}") from error


def _kind(file: Path) -> str:
    """Return what a file is, by its first bytes rather than its name."""
    with file.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise ValueError("it is empty")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or a protected one; save it as .xlsx or CSV")
    if start.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(file) as archive:
                return "workbook" if "xl/workbook.xml" in archive.namelist() else "numpy"
        except zipfile.BadZipFile:
            raise ValueError("it is truncated or damaged; export it again") from None
    if start.startswith(b"\x93NUMPY"):
        return "numpy"
    return "matlab" if start.startswith(b"MATLAB 5") or file.suffix.lower() == ".mat" else "text"


def _sheet_rows(file: Path, sheet: str | int) -> list[list[Any]]:
    try:
        frame = pd.read_excel(file, sheet_name=sheet, header=None, dtype=object, engine="openpyxl")
    # The readers of zip and XML share no narrower class of error.
    except Exception as error:
        raise ValueError(f"its sheet {sheet!r} cannot be read ({error})") from error
    return [list(row) for row in frame.itertuples(index=False)]


def read_arrays(file: Path) -> dict[str, Any]:
    """Return the variables of a MATLAB or NumPy file, with structures flattened."""
    kind = _kind(file)
    try:
        with file.open("rb") as stream:
            if kind == "matlab":
                return dict(_flattened(loadmat(stream, simplify_cells=True)))
            loaded = np.load(stream, allow_pickle=False)
            return dict(_flattened({"y": loaded} if isinstance(loaded, np.ndarray) else loaded))
    except Exception as error:
        raise ValueError(
            "it is damaged, or is not a .npz file of plain arrays or a .mat file of version 7 or "
            "below; save it again as one of those"
        ) from error


def _flattened(variables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flattened(value)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from ((field, value[field]) for field in value.dtype.names)
        elif not name.startswith("__"):
            yield name, value
