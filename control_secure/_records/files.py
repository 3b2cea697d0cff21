"""Responses from log files."""

import os
import zipfile
from dataclasses import replace
from pathlib import Path

from .._config import configurable
from .arrays import array_table, frame_table
from .columns import Columns, Request
from .containers import parquet_frame, read_arrays, sheet_rows
from .header import cell_table
from .record import Response
from .table import table_response
from .text import text_table


@configurable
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
    config: str | os.PathLike[str] | None = None,
) -> Response:
    """Read a data logger's export as a response.

    It reads CSV, TSV and whitespace tables, ``.xlsx``, Parquet, ``.mat``, ``.npz``
    and ``.npy``, with a column or a row for each tag. The encoding, the delimiter, the decimal
    mark, the header and the form of dates are found from the file; where one is ambiguous, the
    error says so. Empty cells, markers such as ``Bad`` and lost rows become NaN.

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
        The sheet of a workbook. By default the first or, if that is a read-me, the
        one with a table.
    encoding, decimal, dayfirst : optional
        The text encoding, the decimal mark, and whether the day comes before
        the month, where the file does not show them.
    config : str or path-like, optional
        A TOML file of options, which supplies the keywords that are not given.

    Returns
    -------
    control.TimeResponseData
        Dates become seconds from the earliest row, and the attribute
        ``timestamps`` then holds each row's time as the log had it. The
        attribute ``account`` says in a few sentences what became of every
        column and row.
    """
    file, request = Path(path), Request(inputs, outputs, time, ignore)
    try:
        kind = kind_of(file)
        if kind == "text":
            table = text_table(file, request, encoding)
        elif kind == "workbook":
            rows, note = sheet_rows(file, sheet, request.names())
            table = replace(cell_table(rows, request), notes=(note,) * bool(note))
        elif kind == "parquet":
            table = frame_table(parquet_frame(file))
        else:
            table = array_table(read_arrays(file, kind == "matlab"))
        return table_response(table, request, dt, decimal, dayfirst, file.name)
    except (ValueError, LookupError) as error:
        raise ValueError(f"{file}: {error}") from error


def kind_of(file: Path) -> str:
    """Return what a file is, by its first bytes rather than its name."""
    with file.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise ValueError("it is empty")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or a protected one; save it as .xlsx or CSV")
    if start.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf")):
        raise ValueError("it is compressed; unpack it first")
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError):
            raise ValueError("it is truncated or damaged; export it again") from None
        if "xl/workbook.xml" in members:
            return "workbook"
        if not all(name.endswith(".npy") for name in members):
            raise ValueError(
                "it is a zip archive, or a damaged workbook; unpack it, or export it again"
            )
        return "numpy"
    if start.startswith(b"\x93NUMPY"):
        return "numpy"
    return "matlab" if start.startswith(b"MATLAB 5") or file.suffix.lower() == ".mat" else "text"
