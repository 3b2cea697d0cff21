"""Delimited text, and sheets of cells: where the header is and what the rows are.

Lines are split by the csv module, because pandas pads a short row in silence.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from .cells import is_number, text
from .columns import Request, matches
from .dates import is_date
from .table import SAMPLE_ROWS, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp936", "cp949", "cp850")
#: The header has to be among this many first lines.
_HEAD_LINES = 300


def text_table(path: Path, request: Request, encoding: str | None) -> Table:
    """Open a text file as a table."""
    lines = _lines(path, encoding or _encoding(path, request))
    head = list(islice(lines, _HEAD_LINES))
    if any(re.search(r"[\x00-\x08\x0e-\x19]", line) for line in head):
        raise ValueError("it is a binary file, not a table; export the log as CSV or Excel")
    filled = [line for line in head if line.strip()]
    if not filled:
        raise ValueError("it is empty")

    def quality(delimiter: str) -> tuple[float, int]:
        rows = list(_split(filled[len(filled) // 2 :][-40:], delimiter))
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        good = sum(
            is_number(cell) or (is_date(cell) and not re.search(r"[;\t|]|,.*,", cell))
            for cell in cells
        )
        width, count = Counter(map(len, rows)).most_common(1)[0]
        named = any(
            len(row) >= width - 1 and not any(map(is_number, row))
            for row in _split(filled, delimiter)
            if len(row) > 1
        )
        return good / max(len(cells), 1) * count / len(rows) * (
            width > 1
        ) + 0.3 * named, -"\t;|, ".index(delimiter)

    delimiter = max("\t;|, ", key=quality)
    return cell_table(_split(chain(head, lines), delimiter), request, delimiter)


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


def cell_table(rows: Iterable[Sequence[Any]], request: Request, delimiter: str = "") -> Table:
    """Find the header among rows of cells, below any title and above any units."""
    rows = iter(rows)
    head = list(islice(rows, _HEAD_LINES))
    filled = [i for i, row in enumerate(head) if any(map(text, row))]
    if not filled:
        raise ValueError("it is empty")
    width = Counter(len(head[i]) for i in filled[len(filled) // 2 :]).most_common(1)[0][0]
    used = max(sum(bool(text(cell)) for cell in head[i]) for i in filled[len(filled) // 2 :])

    def named(row: Sequence[Any]) -> list[str]:
        cells = [text(cell) for cell in row]
        cells[0] = re.sub(r"^[#%]+\s*(?=\w)", "", cells[0])
        return cells[1:] if cells[0] in ("#", "%") and len(cells) > width else cells

    def fit(i: int) -> tuple[int, bool, int]:
        cells = named(head[i])
        found = sum(bool(matches(name, cells)) for name in request.names())
        return (
            found,
            len(set(filter(None, cells))) >= used - 2 and len(cells) >= width - 1,
            len(set(cells) - {""}),
        )

    first = next(
        (i for i in filled if _is_data(head[i]) and 2 * sum(map(bool, map(text, head[i]))) > used),
        len(head),
    )
    if first < len(head) and [text(c) for c in head[first] if text(c)] == [
        str(k) for k in range(used - (not text(head[first][0])))
    ]:
        first += 1
    above = [i for i in filled if i < first and (fit(i)[0] or fit(i)[1])]
    names, header = [str(k) for k in range(width)], None
    if above:
        header = max(above, key=fit)
        names = named(head[header])
        first = next((i for i in filled if i > header and not _is_units(head[i])), len(head))
    body: Iterator[Sequence[Any]] = chain(head[first:], rows)
    if delimiter == " " and first < len(head) and len(names) < width:
        body, width = _rejoin_stamps(body, head[first], width, len(names))
    if len(names) == width - 1 and first < len(head):
        names = [*names, ""] if not text(head[first][-1]) else ["", *names]
    while len(names) > width and not names[-1]:
        names.pop()
    repeated = None if header is None else list(head[header])
    return Table(names, _pieces(body, len(names), first, repeated), delimiter)


def _is_data(row: Sequence[Any]) -> bool:
    cells = [cell for cell in row if text(cell)]
    return 2 * sum(is_number(cell) or is_date(text(cell)) for cell in cells) > len(cells)


def _is_units(row: Sequence[Any]) -> bool:
    """Tell a row of units, where a 1 may stand, from a first row of failed readings."""
    words = {text(cell).lower() for cell in row} - {"", "1"}
    timed = any(is_number(word) or (is_date(word) and word[0].isdigit()) for word in words)
    return bool(words) and not timed and not words <= {"bad", "nan", "n/a", "null"}


def _rejoin_stamps(
    rows: Iterator[Sequence[Any]], first: Sequence[Any], width: int, names: int
) -> tuple[Iterator[Sequence[Any]], int]:
    """Put a date and a time of day, which the space between them split, in one cell."""
    at = next((i for i, cell in enumerate(first) if is_date(cell)), None)
    if at is None:
        return rows, width
    stop = at + 1 + width - names
    return ([*row[:at], " ".join(row[at:stop]), *row[stop:]] for row in rows), names


def _pieces(
    rows: Iterable[Sequence[Any]], width: int, skipped: int, header: list[Any] | None
) -> Iterator[Sequence[Any]]:
    """Yield the rows as columns, a piece at a time."""
    piece, most = [], max(SAMPLE_ROWS, 200_000 // width)
    for number, row in enumerate(rows, start=skipped + 1):
        if (not text(row[0]) if len(row) else True) and not any(map(text, row)):
            continue
        if len(row) != width:
            if str(row[0]).startswith("#") or not any(
                is_number(c) or is_date(text(c)) for c in row
            ):
                continue
            if len(row) < width or any(map(text, row[width:])):
                raise ValueError(
                    f"line {number} has {len(row)} cells where the header has {width}, so the "
                    "file is truncated or damaged there; mend or delete that line"
                )
        if row != header:
            piece.append(row)
        if len(piece) == most:
            yield list(zip(*piece, strict=False))[:width]
            piece = []
    if piece:
        yield list(zip(*piece, strict=False))[:width]
