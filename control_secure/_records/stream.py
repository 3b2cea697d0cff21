"""Rows of a log as they are written: from a pipe, or from a file that grows or is replaced."""

import codecs
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from .._numerics.arrays import Array
from .cells import Column, decimal_mark, is_number, is_quantity, plain_numbers, text
from .columns import Request, assign, matches
from .dates import is_date, seconds
from .header import HEAD_LINES, DataRows, Layout
from .text import LONGEST_LINE, delimiter_of, encoding_of, split

#: Seconds between looks at a file that has nothing new.
_PAUSE = 0.1
#: Stands between the lines of one file and those of the next.
NEW_FILE = "\0"


def followed_lines(path: Path, request: Request, encoding: str | None) -> Iterator[str]:
    """Yield whole lines for ever. A file that is renamed away, or cut short, is opened anew."""
    path.stat()
    while True:
        try:
            stream = path.open("rb")
        except FileNotFoundError:
            time.sleep(_PAUSE)
            continue
        with stream:
            decoder, pending, replaced = None, "", False
            while (block := stream.read(2**16)) or not replaced:
                if not block:
                    # What was written just before a rotation is still to be read.
                    if not (replaced := _is_replaced(path, stream.fileno(), stream.tell())):
                        time.sleep(_PAUSE)
                    continue
                decoder = decoder or codecs.getincrementaldecoder(
                    encoding or encoding_of(path, request)
                )("replace")
                *lines, pending = (pending + decoder.decode(block).replace("\0", "")).split("\n")
                pending = pending[:LONGEST_LINE]
                yield from (line.rstrip("\r") + "\n" for line in lines)
        yield NEW_FILE


def _is_replaced(path: Path, descriptor: int, position: int) -> bool:
    try:
        now = path.stat()
    except FileNotFoundError:
        return False
    return not os.path.samestat(now, os.fstat(descriptor)) or now.st_size < position


class RowReader:
    """Turns lines into samples of the requested inputs and outputs, one line at a time.

    `complain` is told of each line that is skipped.
    """

    def __init__(
        self,
        request: Request,
        dt: float,
        decimal: str | None,
        dayfirst: bool | None,
        complain: Callable[[str], None],
    ) -> None:
        self.request, self.dt, self.complain = request, dt, complain
        self.decimal, self.dayfirst, self.skipped = decimal, dayfirst, 0
        self._rows: DataRows | None = None
        self._head: list[str] = []
        self._latest = ""
        self._unread = 0

    def samples(self, lines: Iterable[str]) -> Iterator[tuple[str, int, Array]]:
        """Yield each row's time as spelled, the rows lost just before it, and its values."""
        opening = True
        for line in lines:
            if line == NEW_FILE:
                opening, self._head = True, []
            elif not opening or self._opens_data(line):
                opening = False
                if sample := self._sample(line):
                    yield sample

    def _opens_data(self, line: str) -> bool:
        """Gather the lines above the data; at its first row, find the columns."""
        self._head.append(line)
        if len(self._head) > HEAD_LINES:
            raise ValueError(f"there is no header in the first {HEAD_LINES} lines")
        cells = re.findall(r"[^,;|\s]+", line)
        if not cells or 2 * sum(is_quantity(c) or is_date(c) for c in cells) <= len(cells):
            return False
        if len(self._head) == 1 and self._rows is not None:
            return True  # A rotated file may have no header of its own.
        head = [*self._head, *[line] * len(self._head)]
        self._delimiter = delimiter_of(head)
        rows = list(split(head, self._delimiter))
        layout = Layout.of(rows, self.request, self._delimiter)
        named = all(matches(name, layout.names) for name in self.request.names())
        if layout.first >= len(self._head) or (
            not named and layout.header is None and len(self._head) > 1
        ):
            return False
        self._rows = DataRows(layout, Counter())
        first = DataRows(layout, Counter()).take(rows[-1]) or [""] * len(layout.names)
        roles = assign(layout.names, [[cell] for cell in first], self.request)
        self._columns, self._time = [*roles.inputs.values(), *roles.outputs.values()], roles.time
        return True

    def _sample(self, line: str) -> tuple[str, int, Array] | None:
        assert self._rows is not None
        number, notes = self._rows.line + 1, self._rows.skipped.total()
        try:
            row = self._rows.take(next(split([line], self._delimiter), []))
            if row is None:
                if self._rows.skipped.total() > notes:
                    self._skip(f"line {number} is not a row of data")
                return None
            cells = [row[k] for k in self._columns]
            mark = self.decimal or ("." if self._delimiter == "," else decimal_mark(cells, ";"))
            values = np.array([_value(cell, mark) for cell in cells])
            stamp = " ".join(text(row[k]) for k in self._time)
            lost = self._lost_before(stamp, mark)
        except ValueError as error:
            if "new header" in str(error):
                raise
            self._rows.line, self._unread = number, self._unread + 1
            self._skip(
                str(error).split(";")[0]
                if f"line {number} " in str(error)
                else f"line {number}: {error}"
            )
            return None
        self._latest, self._unread = stamp, 0
        return stamp, lost, values

    def _lost_before(self, stamp: str, mark: str) -> int:
        """Count the missing rows by the clock or, without one, by the rows that were skipped."""
        if not (stamp and self._latest):
            return self._unread
        if is_number(stamp) and stamp.count(".") < 2:
            step = float(stamp.replace(mark, ".")) - float(self._latest.replace(mark, "."))
        else:
            try:
                step = float(seconds([self._latest, stamp], self.dayfirst)[1])
            except ValueError:
                step = min(
                    abs(float(seconds([self._latest, stamp], order)[1])) for order in (True, False)
                )
        if not np.isfinite(step):
            raise ValueError(f"the time {stamp!r} is no number")
        return max(round(step / self.dt) - 1, 0)

    def _skip(self, message: str) -> None:
        self.skipped += 1
        self.complain(f"{message}; skipped")


def _value(cell: str, mark: str) -> float:
    column = Column.of(plain_numbers([cell], mark), mark)
    if column.doubtful:
        raise ValueError(f"{cell!r} is not a number")
    return float(column.values[0])
