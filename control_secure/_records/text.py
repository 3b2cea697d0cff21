"""Text files: their encoding, their delimiter, and their lines as cells.

Lines are split by the csv module, because pandas pads a short row in silence.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from .cells import is_number
from .columns import Request
from .dates import is_date
from .header import HEAD_LINES, cell_table
from .table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp936", "cp949", "cp850")
_DELIMITERS = "\t;|, "


def text_table(path: Path, request: Request, encoding: str | None) -> Table:
    """Open a text file as a table."""
    lines = _lines(path, encoding or _encoding(path, request))
    head = list(islice(lines, HEAD_LINES))
    if any(re.search(r"[\x00-\x08\x0e-\x19]", line) for line in head):
        raise ValueError("it is a binary file, not a table; export the log as CSV or Excel")
    filled = [line for line in head if line.strip()]
    if not filled:
        raise ValueError("it is empty")
    delimiter = max(_DELIMITERS, key=lambda delimiter: _tidiness(filled, delimiter))
    return cell_table(_split(chain(head, lines), delimiter), request, delimiter)


def _tidiness(lines: list[str], delimiter: str) -> float:
    """Score a delimiter by whether it gives even rows of values, under a row of names."""
    everything = list(_split(lines, delimiter))
    rows = everything[len(everything) // 2 :][-40:]
    width, even = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell.strip() for row in rows for cell in row if cell.strip()]
    values = sum(is_number(c) or (is_date(c) and not re.search(r"[;\t|]|,.*,", c)) for c in cells)
    named = any(
        len(row) >= max(width - 1, 2) and not any(map(is_number, row)) for row in everything
    )
    return (width > 1) * values / max(len(cells), 1) * even / len(rows) + 0.3 * named


def _encoding(path: Path, request: Request) -> str:
    with path.open("rb") as stream:
        start = stream.read(2**16)
        for mark, name in _MARKS:
            if start.startswith(mark):
                return name
        for zeros, other, name in (
            (start[1::2], start[::2], "utf-16-le"),
            (start[::2], start[1::2], "utf-16-be"),
        ):
            if zeros.count(0) > 0.7 * len(zeros) and not other.count(0):
                return name
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for block in chain([start], iter(lambda: stream.read(2**20), b"")):
                decoder.decode(block)
        except UnicodeDecodeError:
            # Only the names that were asked for can tell code pages apart.
            wanted = [name.casefold() for name in request.names()]
            return max(
                _CODE_PAGES,
                key=lambda page: sum(n in start.decode(page, "replace").casefold() for n in wanted),
            )
    return "utf-8"


def _lines(path: Path, encoding: str) -> Iterator[str]:
    """Yield a file's lines, and refuse one that breaks off inside its last number."""
    line, recent = "", [""] * 20
    with path.open(encoding=encoding, errors="replace") as stream:
        for number, line in enumerate(stream):
            if line.endswith("\n"):
                recent[number % len(recent)] = line
            yield line.rstrip("\x1a")
    if line and not line.endswith("\n"):
        *others, last = (len(re.split(r"[^\d]", s.rstrip())[-1]) for s in (*recent, line))
        fractions = all(re.search(r"[.,]\d+$", s.rstrip()) for s in recent)
        if fractions and last < min(others) - (3 if max(others) > min(others) else 0):
            raise ValueError(
                "it is truncated: its last line breaks off inside a number; delete that line"
            )


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise ValueError(
            f"it is not a readable table ({error}); check its quotation marks"
        ) from error
