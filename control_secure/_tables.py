"""Tables for terminals and notebooks."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import TypeVar

_Value = TypeVar("_Value")
#: A row with one of these statuses has it as its class.
_MARKED = "attacked", "undecided", "unchecked"


class ByLabel(Mapping[str, _Value]):
    """A read-only mapping from sensor labels."""

    def __init__(self, items: Iterable[tuple[str, _Value]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, label: str) -> _Value:
        return self._items[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def printable(text: str) -> str:
    """Return `text` with control characters escaped, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\u00a0" else ascii(c)[1:-1] for c in text)


def text_table(rows: Sequence[Sequence[str]], title: str, *notes: str) -> str:
    """Return `rows`, the first being the header, under a title and above any notes."""
    columns = _filled_columns([[printable(cell) for cell in row] for row in rows])
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in zip(*columns, strict=True)
    ]
    return "\n".join([printable(title), *lines, *paragraphs(notes)])


def paragraphs(notes: Iterable[str]) -> list[str]:
    """Return the notes that say anything, wrapped for a terminal."""
    return [textwrap.fill(printable(note), 88, break_on_hyphens=False) for note in notes if note]


def html_table(rows: Sequence[Sequence[str]], title: str, *notes: str) -> str:
    """Return the same as `text_table` in HTML, with every cell escaped."""
    lines = []
    for index, row in enumerate(zip(*_filled_columns(rows), strict=True)):
        tag = "td" if index else "th"
        status = next((f' class="{s}"' for s in _MARKED if s in row[1:]), "")
        lines.append(
            f"<tr{status}>{''.join(f'<{tag}>{escape(printable(c))}</{tag}>' for c in row)}</tr>"
        )
    after = "".join(f"<p>{escape(printable(note))}</p>" for note in notes if note)
    heading = f"<p><b>{escape(printable(title))}</b></p>" if title else ""
    return f"{heading}<table>{''.join(lines)}</table>{after}"


def _filled_columns(rows: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    return [column for column in zip(*rows, strict=True) if any(column[1:])]
