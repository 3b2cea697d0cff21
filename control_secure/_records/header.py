"""Rows of cells, from text or a sheet: where the header is and what the data is."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from .cells import is_number, text
from .columns import Request, matches
from .dates import is_date
from .table import SAMPLE_ROWS, Table

#: The header has to be among this many first lines.
HEAD_LINES = 300

Row = Sequence[Any]


def cell_table(rows: Iterable[Row], request: Request, delimiter: str = "") -> Table:
    """Find the header below any title and above any units; without one, number the columns."""
    rows = iter(rows)
    head = list(islice(rows, HEAD_LINES))
    filled = {line: row for line, row in enumerate(head) if _count(row)}
    if not filled:
        raise ValueError("it is empty")
    typical = list(filled.values())[len(filled) // 2 :]
    width = Counter(map(len, typical)).most_common(1)[0][0]
    used = max(map(_count, typical))
    first = next((line for line, row in filled.items() if _is_data(row, used)), len(head))

    def merit(line: int) -> tuple[int, bool, int]:
        names = _names(head[line], width)
        distinct = len(set(names) - {""})
        found = sum(bool(matches(name, names)) for name in request.names())
        return found, distinct >= used - 2 and len(names) >= width - 1, distinct

    names, header = [str(k) for k in range(width)], None
    if above := [line for line in filled if line < first and any(merit(line)[:2])]:
        top = max(above, key=merit)
        names, header = _names(head[top], width), head[top]
        first = next((k for k, row in filled.items() if k > top and not _is_units(row)), len(head))
    body: Iterator[Row] = chain(head[first:], rows)
    if first < len(head):
        if delimiter == " " and len(names) < width:
            body, width = _rejoin_stamps(body, head[first], width, len(names))
        if len(names) == width - 1:
            # The surplus cell follows a trailing delimiter, or is an index with no name.
            names = ["", *names] if text(head[first][-1]) else [*names, ""]
    while len(names) > width and not names[-1]:
        names.pop()
    return Table(names, _pieces(body, len(names), first, header), delimiter)


def _count(row: Row) -> int:
    return sum(bool(text(cell)) for cell in row)


def _names(row: Row, width: int) -> list[str]:
    """Return a row as column names, without a comment mark before the first."""
    cells = [text(cell) for cell in row]
    cells[0] = re.sub(r"^[#%]+\s*(?=\w)", "", cells[0])
    return cells[1:] if cells[0] in ("#", "%") and len(cells) > width else cells


def _is_value(cell: Any) -> bool:
    return is_number(cell) or is_date(text(cell))


def _is_data(row: Row, used: int) -> bool:
    """Tell a row of values from a title, or from a header that counts 0, 1, 2."""
    cells = [text(cell) for cell in row if text(cell)]
    counting = len(cells) > 2 and cells == [str(k) for k in range(len(cells))]
    return 2 * len(cells) > used and 2 * sum(map(_is_value, row)) > len(cells) and not counting


def _is_units(row: Row) -> bool:
    """Tell a row of units, where a 1 may stand, from a first row of failed readings."""
    words = {text(cell).lower() for cell in row} - {"", "1"}
    timed = any(is_number(word) or (is_date(word) and word[0].isdigit()) for word in words)
    return bool(words) and not timed and not words <= {"bad", "nan", "n/a", "null"}


def _rejoin_stamps(
    rows: Iterator[Row], first: Row, width: int, names: int
) -> tuple[Iterator[Row], int]:
    """Put a date and a time of day, which the space between them split, in one cell."""
    at = next((i for i, cell in enumerate(first) if is_date(cell)), None)
    if at is None:
        return rows, width
    stop = at + 1 + width - names
    return ([*row[:at], " ".join(row[at:stop]), *row[stop:]] for row in rows), names


def _pieces(rows: Iterable[Row], width: int, skipped: int, header: Row | None) -> Iterator[Row]:
    """Yield the rows as columns, a piece at a time."""
    piece, most = [], max(SAMPLE_ROWS, 200_000 // width)
    for number, row in enumerate(rows, start=skipped + 1):
        if not any(map(text, row)):
            continue
        if len(row) != width:
            if str(row[0]).startswith("#") or not any(map(_is_value, row)):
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
