"""Lines as they come, as the cells of named columns: from a text table, or from JSON Lines."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from .._numerics.arrays import MAX_INPUTS, MAX_SENSORS
from .cells import is_quantity
from .columns import Request, assign, matches
from .header import HEAD_LINES, DataRows, Layout, NewHeaderError, Row
from .tags import tag_columns
from .text import delimiter_of, split

#: A header that lacks the columns is the wrong one after so many rows of data.
_UNNAMED_ROWS = 20


class NoDataError(ValueError):
    """A line is no row of data, and is not meant to be one."""


class TextRows:
    """The rows of a table under a `head`: its lines up to the first row of data."""

    def __init__(self, head: list[str], request: Request) -> None:
        # Enough copies of the last row show what is typical.
        padded = [*head, *head[-1:] * (len(head) + 1)]
        self.head, self.delimiter = head, delimiter_of(padded)
        rows = list(split(padded, self.delimiter))
        layout = Layout.of(rows, request, self.delimiter)
        self.names, self._rows = layout.names, DataRows(layout, Counter())
        #: How many rows of data the head has.
        self.data = len(rows) - len(head) - 1 - layout.first

    @classmethod
    def found(cls, head: list[str], request: Request, last: bool = False) -> "TextRows | None":
        """Return the table if its first row has come; refuse one that never will."""
        if not (last or len(head) >= HEAD_LINES or re.search(r"\d", head[-1])):
            return None
        last |= len(head) >= HEAD_LINES
        try:
            own = cls(head, request)
        except ValueError:
            if last:
                raise
            return None
        named = all(matches(name, own.names) for name in request.names())
        if own.data > 0 and (named or tag_columns(own.names)):
            return own
        if last or own.data >= _UNNAMED_ROWS:
            assign(own.names, [[""]] * len(own.names), request)
            raise ValueError("there are no rows of data, only a header")
        return None

    def cells(self, line: str, number: int) -> Row | None:
        """Return a cell for each name, or None for an empty line."""
        self._rows.line, notes = number - 1, self._rows.skipped.total()
        try:
            row = next(split([line], self.delimiter), [])
        except ValueError:
            raise ValueError("it has a quotation mark that is not closed") from None
        try:
            cells = self._rows.take(row)
        except NewHeaderError:
            raise
        except ValueError:
            raise ValueError(
                f"it has {len(row)} cells where the header has {len(self.names)}"
            ) from None
        if self._rows.skipped.total() > notes:
            raise NoDataError
        return cells

    def opens(self, line: str) -> bool:
        """Tell whether the first line of a file is data, as in one that lacks its own header."""
        try:
            cells = self.cells(line, 1)
        except ValueError:
            return False
        return bool(cells) and sum(map(is_quantity, cells or ())) > 1


class JsonRows:
    """One object on each line. Its keys are the columns; an inner object's follow a dot."""

    delimiter = ","

    def __init__(self, head: list[str], request: Request) -> None:
        self.head, self.data, self._request = head, len(head), request
        self.names: list[str] = []
        self._keys: dict[str, None] = {}

    def cells(self, line: str, number: int) -> Row | None:
        if not line.strip():
            return None
        try:
            found = dict(_leaves(json.loads(line, parse_int=str, parse_constant=str)))
        except (ValueError, AttributeError, RecursionError):
            raise ValueError("it is no JSON object") from None
        if not found.keys() <= self._keys.keys() and len(self._keys) < MAX_SENSORS + MAX_INPUTS:
            self._keys |= dict.fromkeys(found)
            self.names = keys = list(self._keys)
            # A sensor that has not answered yet has no key.
            lacking = [name for name in self._request.names() if not matches(name, keys)]
            if len(lacking) < len(self._request.names()) and not (lacking and tag_columns(keys)):
                self.names = keys + lacking
        return [found.get(name, "") for name in self.names]

    def opens(self, line: str) -> bool:
        return False


def _leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str | float]]:
    """Yield the cells. A fraction stays a number, since no decimal mark applies to JSON's own."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield from _leaves({f"{key}[{k}]": each for k, each in enumerate(value)}, prefix)
        elif isinstance(value, float):
            yield prefix + key, value
        else:
            yield prefix + key, "" if value is None else str(value)
