"""Rows of cells, from text or a sheet: where the header is, and which rows are data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from .cells import is_failed, is_quantity, text
from .columns import Request, is_monotonic, matches
from .dates import is_date
from .record import folded, listing
from .table import SAMPLE_ROWS, Table, check_width

#: The header has to be among this many first lines.
HEAD_LINES = 300

Row = Sequence[Any]


class NewHeaderError(ValueError):
    """A line is a header with other columns."""


@dataclass(frozen=True)
class Layout:
    """The column `names`, as the `header` row had them, and the `first` line of data.

    A row of data has `width` cells, or more where the header names more. The cells from
    `stamp` on, so many, are one date that spaces have split.
    """

    names: list[str]
    header: Row | None
    first: int
    width: int
    stamp: slice | None = None

    @classmethod
    def of(cls, head: Sequence[Row], request: Request, delimiter: str) -> "Layout":
        """Find the header below any title and above any units; without one, number the columns."""
        filled = {line: row for line, row in enumerate(head) if _count(row)}
        if not filled:
            raise ValueError("it is empty")
        typical = list(filled.values())[len(filled) // 2 :]
        valued = [row for row in typical if sum(map(_is_value, row[:50])) > 1] or typical
        width = Counter(map(len, valued)).most_common(1)[0][0]
        check_width(width, request)
        used = sorted(map(_count, valued))[len(valued) // 2]
        # A setting is a word and then values, and so looks like data only if that opens alike.
        worded = any(_opens_with_word(row) for row in valued[-5:][:3])
        data = (k for k, row in filled.items() if worded or not _opens_with_word(row))
        first = next((line for line in data if _is_data(head[line], used)), len(head))

        def merit(line: int) -> tuple[int, bool, int, int]:
            names = _names(head[line], width)
            distinct = len(set(names) - {""})
            found = sum(bool(matches(name, names)) for name in request.names()[:20])
            words = len({name for name in names[:width] if name and not _is_value(name)})
            complete = distinct >= used - 2 and len(names) >= width - 1
            return found, complete, words, -abs(distinct - used)

        above = [line for line in filled if line < first and any(merit(line)[:2])]
        if not any(merit(line)[0] for line in above):
            # A block of settings can look like data, so the header may lie below it.
            below = (k for k, row in filled.items() if k > first and not _is_data(row, used))
            above += [line for line in below if merit(line)[0]][:1]
        if not above:
            return cls([str(k) for k in range(width)], None, first, width)
        top = max(above, key=merit)
        names, stamp = _names(head[top], width), None
        first = next(
            (k for k, row in filled.items() if k > top and not _is_heading(row[:width], used)),
            len(head),
        )
        rows = [row for row in head[first:] if len(row) == width and _count(row)]
        if rows and delimiter == " " and len(names) < width:
            at = next((i for i, cell in enumerate(rows[0]) if is_date(cell)), None)
            if at is not None:
                stamp, width, rows = slice(at, at + 1 + width - len(names)), len(names), []
        if rows and len(names) < width:
            names = _with_unnamed(names, rows, first)
        while len(names) > width and not names[-1]:
            names.pop()
        return cls(names, head[top], first, width, stamp)


def cell_table(rows: Sequence[Row], request: Request) -> Table:
    """Return the table in some rows of cells."""
    layout = Layout.of(rows[:HEAD_LINES], request, "")
    body = DataRows(layout, above_data(rows, layout))
    pieces = list(body.pieces(rows[layout.first :]))
    body.finish()
    return Table(layout.names, pieces, skipped=body.skipped)


def above_data(head: Sequence[Row], layout: Layout) -> Counter[str]:
    """Count the lines before the data, other than the header."""
    count = sum(bool(_count(row)) for row in head[: layout.first]) - (layout.header is not None)
    return +Counter({"title or unit line(s)": count})


class DataRows:
    """Sorts the rows below a header into data and the rest, which it counts in `skipped`."""

    def __init__(self, layout: Layout, skipped: Counter[str]) -> None:
        self.layout, self.skipped, self.line = layout, skipped, layout.first
        self._order: list[int] | None = None
        self._keys = [folded(name) for name in layout.names]
        #: Rows that open with a word, unlike the others, are a footer if no other row follows.
        self._held: list[Row] = []
        self._opens_with_value = False

    def pieces(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the next rows of data as columns, a piece at a time."""
        data = self._data(rows)
        while piece := list(islice(data, max(SAMPLE_ROWS, 200_000 // len(self.layout.names)))):
            yield list(zip(*piece, strict=True))

    def places(self, columns: Iterable[int]) -> list[int]:
        """Return where some columns stand in a line, under the latest header."""
        return [k if self._order is None else self._order[k] for k in columns]

    def plain(self, columns: list[Any]) -> Iterator[Row]:
        """Do as `pieces` for the columns of rows that are all data."""
        if self._held:
            yield list(zip(*self._held, strict=True))
        self._held, self._opens_with_value = [], True
        self.line += len(columns[0])
        yield [columns[k] for k in self.places(range(len(columns)))]

    def finish(self) -> None:
        self.skipped.update({"footer line(s)": len(self._held)} if self._held else {})

    def _data(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if (data := self.take(row)) is None:
                continue
            if _is_value(data[0]):
                self._opens_with_value = True
            elif (
                self._opens_with_value
                and not is_failed(data[0])
                and len(self._held) < 20
                and not re.search(r"(?i)range|time ?out|fail|fault|data", text(data[0]))
            ):
                self._held.append(data)
                continue
            yield from self._held
            yield data
            self._held = []

    def take(self, row: Row) -> Row | None:
        """Return the next row if it is data, and otherwise count it or refuse it."""
        layout, size = self.layout, len(self.layout.names)
        self.line += 1
        if layout.stamp and len(row) > size:
            row = [
                *row[: layout.stamp.start],
                " ".join(row[layout.stamp]),
                *row[layout.stamp.stop :],
            ]
        if not any(map(text, row)):
            return None
        comment = str(row[0]).startswith(("#", "//")) and not (
            len(row) == size and is_failed(row[0]) and not str(row[0]).startswith("# ")
        )
        if (comment or not any(map(_is_value, row))) and (
            self._is_header(row) or comment or len(row) != size or not all(map(is_failed, row))
        ):
            self.skipped["comment, event or header line(s)"] += 1
            return None
        if len(row) < layout.width or any(map(text, row[size:])):
            opening = 1 + (len(row) > 1 and is_date(text(row[1])))
            noted = (
                len(row) > opening
                and not any(map(_is_value, row[opening:]))
                and not all(map(is_failed, row[opening:]))
            )
            if noted or (
                not _is_value(row[0])
                and not is_failed(row[0])
                and 2 * sum(map(_is_value, row)) <= size
            ):
                self.skipped["comment, event or header line(s)"] += 1
                return None
            raise ValueError(
                f"line {self.line} has {len(row)} cells where the header has {size}, so the "
                "file is truncated or damaged there; mend or delete that line"
            )
        row = row if len(row) == size else [*row[:size], *[""] * (size - len(row))]
        return row if self._order is None else [row[k] for k in self._order]

    def _is_header(self, row: Row) -> bool:
        """Tell whether a row is a new header, and read on by it."""
        keys = [folded(name) for name in _names(row, self.layout.width)]
        own = [key for key in self._keys if key]
        named = [key for key in keys if key]
        if self.layout.header is None or 2 * len(set(named) & set(own)) < max(len(set(own)), 3):
            return False
        if named == own:
            self._order = None
        elif sorted(keys) == sorted(self._keys) and len(set(keys)) == len(keys):
            self._order = [keys.index(key) for key in self._keys]
            self.skipped["new header(s) with the columns in another order"] += 1
        else:
            raise NewHeaderError(
                f"line {self.line} is a new header with other columns "
                f"({listing([text(c) for c in row])}); "
                "split the file there"
            )
        return True


def _count(row: Row) -> int:
    return sum(bool(text(cell)) for cell in row)


def _names(row: Row, width: int) -> list[str]:
    """Return a row as column names, without a comment mark or a spreadsheet's text mark."""
    cells = [re.sub(r"^'(?=[-=+@])", "", text(cell)) for cell in row]
    cells[0] = re.sub(r"^[#%]+\s*(?=\w)", "", cells[0])
    return cells[1:] if cells[0] in ("#", "%") and len(cells) > width else cells


def _with_unnamed(names: list[str], rows: list[Row], line: int) -> list[str]:
    """Return names for rows that have more cells: an index before the rest, or a surplus after."""
    columns, surplus = list(zip(*rows, strict=True)), len(rows[0]) - len(names)

    def counts(cells: Row) -> bool:
        return is_date(text(cells[0])) or is_monotonic(cells)

    if not any(is_quantity(cell) for column in columns[len(names) :] for cell in column):
        return names + [""] * surplus
    timed = bool(re.match(r"(?i)t$|time|date|zeit", names[0]))
    if surplus == 1 and counts(columns[0]) and (not timed or counts(columns[1])):
        return ["", *names]
    raise ValueError(
        f"line {line + 1} has {len(rows[0])} cells, and the header names only {len(names)}, so "
        f"nothing says what the cell {text(rows[0][-1])!r} is; add a name for each column"
    )


def _is_value(cell: Any) -> bool:
    return is_quantity(cell) or is_date(text(cell))


def _opens_with_word(row: Row) -> bool:
    return not (_is_value(row[0]) or is_failed(row[0]))


def _is_data(row: Row, used: int) -> bool:
    """Tell a row of values from a title, a comment, or a header that counts 0, 1, 2."""
    cells = [text(cell) for cell in row if text(cell)]
    counting = len(cells) > 2 and cells == [str(k) for k in range(len(cells))]
    comment = cells[0].startswith("#") and not cells[0].isupper()
    return (
        2 * len(cells) > used
        and 2 * sum(map(_is_value, row)) > len(cells)
        and not (counting or comment)
    )


def _is_heading(row: Row, used: int) -> bool:
    """Tell a row of units or settings under the header from a first row of failed readings."""
    cells = [text(cell) for cell in row if text(cell)]
    if not cells or all(map(is_failed, cells)):
        return bool(cells) and set(cells) <= {"-", "--"}
    if cells[0] != "1" and _is_value(cells[0]) and cells[0][0] in "-+.0123456789":
        return False
    return not any(is_date(c) and c[0].isdigit() for c in cells) and (
        not _is_data(row, used) or set(filter(_is_value, cells)) == {"1"} != set(cells)
    )
