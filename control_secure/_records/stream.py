"""A log that is read as it is written, by the same rules as a whole file."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import pairwise
from math import isnan

import numpy as np

from .._numerics.arrays import Array
from .cells import is_number
from .columns import Request
from .dates import is_date, seconds
from .header import NewHeaderError
from .live_cells import JsonRows, NoDataError, TextRows
from .live_clock import Complain, LiveClock, Row, Sample
from .live_values import Habits, Values
from .slow import held
from .sources import Lines
from .text import LONGEST_LINE, is_stray_quote, whole_lines

#: The lines of a file are summed up to each power of two, and from this on to each multiple.
_CHECKPOINT = 4096
#: So many rows are waited for, which show whether a column is the time.
_FIRST_ROWS = 6
#: An input that is logged in few rows is known by so many.
_RECENT = 256

#: A row's line, its stamp, and its values if it can be read.
_Parsed = tuple[int, str, list[float] | None]


@dataclass
class Progress:
    """How far a log has been read; plain data.

    `head` is the file's beginning, and `sums` are the checksums of so many lines after it. The
    latest `stamp` stood for the given `time`, and so many lines since were `unread`. `recent` are
    the latest samples. A line that is `quoted` waits for its closing quotation mark.
    """

    clock: LiveClock
    habits: Habits
    dayfirst: bool | None
    head: list[str] = field(default_factory=list)
    sums: dict[int, int] = field(default_factory=dict)
    stamp: str = ""
    time: float = 0.0
    unread: int = 0
    recent: list[list[float]] = field(default_factory=list)
    quoted: tuple[int, str] | None = None


class RowReader:
    """Turns lines into samples of the requested inputs and outputs.

    `complain` is told of each line that is skipped, and `on_skip` is called in its turn among the
    samples for one that cannot be read. Times are ignored if it goes `by_rows`.
    """

    def __init__(
        self,
        request: Request,
        progress: Progress,
        by_rows: bool,
        complain: Complain,
        on_skip: Callable[[], None],
    ) -> None:
        self.request, self.progress, self.complain = request, progress, complain
        self.counts, self._by_rows = progress.clock.counts, by_rows
        self._on_skip = on_skip
        self._inputs = len(Request(request.inputs, None, None).names())
        self._table = self._table_of(progress.head) if progress.head else None
        self._values: Values | None = None
        self._latest: list[str] = []
        self._open()

    def take(self, given: Lines) -> Iterator[Sample]:
        """Yield the samples that some lines complete."""
        lines = given.lines
        if given.rest and given.rest.strip():
            before = [*self._latest, *lines][-20:]
            if self._is_whole(before, given.rest):
                lines = [*lines, given.rest + "\n"]
            else:
                self._skip(f"line {self._line + len(lines) + 1} is cut off")
        self._latest = [*self._latest, *lines][-20:]
        rows = [row for line in lines for row in self._rows(line)]
        if given.rest is not None:
            rows += self._close()
        yield from self._held(self._timed(rows))
        if not given.lines and given.rest is None:
            yield from self._held(self.progress.clock.release(self.complain, idle=True))

    def finish(self) -> Iterator[Sample]:
        """Yield the rows that are still waiting for others."""
        if 0 < len(first := self.progress.habits.first) < _FIRST_ROWS:
            yield from self._held(self._timed(self._first_rows()))
            first.clear()
        rows = self._values.finish(self.progress.habits) if self._values else ()
        yield from self._held(self._timed([(self._line, *row) for row in rows]))
        yield from self._held(self.progress.clock.release(self.complain, last=True))

    def _table_of(self, head: list[str], last: bool = False) -> TextRows | JsonRows | None:
        if head[-1].lstrip().startswith('{"') or re.match(r"\s*\{\s+\"", head[-1]):
            return JsonRows(head[-1:], self.request)
        return TextRows.found(head, self.request, last)

    def _open(self) -> None:
        """Get ready for another file, which may begin as the last one did."""
        self._line, self._count, self._sum = 0, 0, 0
        self._head: list[str] | None = []
        self._latest = []
        #: Lines that may have been read before.
        self._again: list[tuple[int, str]] | None = []

    def _close(self) -> list[_Parsed]:
        rows = []
        if self._head and self._table is None and any(line.strip() for line in self._head):
            self._table_of(self._head, last=True)
        for number, line in self._again or ():
            rows += self._parsed(number, line)
        rows += self._unquoted()
        self._open()
        return rows

    def _is_whole(self, before: list[str], rest: str) -> bool:
        if rest.rstrip().endswith("}") or self._table is None:
            return True
        return rest in whole_lines([*before, rest], self._table.delimiter, Counter())

    def _rows(self, line: str) -> list[_Parsed]:
        """Return the number, the stamp and the values of the rows that a line completes."""
        self._line += 1
        lines = [(self._line, line)]
        if self._head is not None:
            if self._line > 1 or self._table is None or not self._table.opens(line):
                self._head.append(line)
                if (table := self._table_of(self._head)) is None:
                    return []
                self._table, self._values, self.progress.head = table, None, table.head
                lines = list(enumerate(table.head, self._line - len(table.head) + 1))[-table.data :]
            self._head = None
        return [row for each in lines for new in self._unseen(*each) for row in self._parsed(*new)]

    def _unseen(self, number: int, line: str) -> list[tuple[int, str]]:
        """Return the lines that are now known not to have been read before in this place."""
        sums, lines = self.progress.sums, [(number, line)]
        self._count, self._sum = (
            self._count + 1,
            zlib.crc32(line.encode(errors="replace"), self._sum),
        )
        if self._again is not None and sums and self._count <= next(reversed(sums)):
            self._again += lines
            if sums.get(self._count, self._sum) == self._sum:
                self._again = [] if self._count in sums else self._again
                return []
            lines = self._again
        if self._again is not None:
            kept = {count: own for count, own in sums.items() if count <= self._count - len(lines)}
            self._again, self.progress.sums = None, (sums := kept)
        if (before := self._count - 1) & (before - 1) and before % _CHECKPOINT:
            sums.pop(before, None)
        sums[self._count] = self._sum
        return lines

    def _parsed(self, number: int, line: str) -> list[_Parsed]:
        """Return a line's rows; one that cannot be read has no values."""
        if isinstance(self._table, TextRows):
            if self.progress.quoted:
                opening, before = self.progress.quoted
                if is_stray_quote(line) or len(before) > LONGEST_LINE // 64:
                    return self._unquoted() + self._parsed(number, line)
                number, line, self.progress.quoted = opening, before.rstrip("\n") + " " + line, None
            if line.count('"') % 2:
                self.progress.quoted = number, line
                return []
        assert self._table is not None
        try:
            if (cells := self._table.cells(line, number)) is None:
                return []
        except NewHeaderError:
            self._head = [line]
            return []
        except NoDataError:
            self.complain(f"line {number} is not a row of data; skipped")
            self.counts["notes"] += 1
            return []
        except ValueError as error:
            return self._unreadable(number, error)
        first = self.progress.habits.first
        if len(first) == _FIRST_ROWS:
            return self._valued(number, cells)
        first.append((number, dict(zip(self._table.names, cells, strict=True))))
        return self._first_rows() if len(first) == _FIRST_ROWS else []

    def _unquoted(self) -> list[_Parsed]:
        """Return the rows of any line whose quotation mark was never closed."""
        quoted, self.progress.quoted = self.progress.quoted, None
        return self._parsed(quoted[0], "".join(quoted[1].rsplit('"', 1))) if quoted else []

    def _first_rows(self) -> list[_Parsed]:
        first, names = self.progress.habits.first, self._table.names if self._table else []
        cells = ((number, [row.get(name, "") for name in names]) for number, row in first)
        return [row for each in cells for row in self._valued(*each)]

    def _valued(self, number: int, cells: Sequence[str]) -> list[_Parsed]:
        table, habits = self._table, self.progress.habits
        assert table is not None
        if self._values is None or self._values.names is not table.names:
            first = [[row.get(name, "") for name in table.names] for _, row in habits.first]
            # A column that is new since then shows what it is by this row.
            first = [[b if a == "" else a for a, b in zip(x, cells, strict=True)] for x in first]
            self._values = Values(table.names, first, self.request, table.delimiter)
        try:
            return [(number, *row) for row in self._values.take(cells, habits)]
        except ValueError as error:
            return self._unreadable(number, error)

    def _unreadable(self, number: int, error: ValueError) -> list[_Parsed]:
        self._skip(f"line {number}: {error}")
        return [(number, "", None)]

    def _skip(self, message: str) -> None:
        self.counts["skipped"] += 1
        self.complain(f"{message}; skipped")

    def _timed(self, rows: list[_Parsed]) -> Iterator[Sample]:
        """Put rows on the clock or, without one, count the unreadable ones as lost."""
        progress = self.progress
        stamps = [stamp for _, stamp, _ in rows if stamp and not self._by_rows]
        steps = iter(self._steps([progress.stamp or stamps[0], *stamps]) if stamps else ())
        for k, (number, stamp, values) in enumerate(rows):
            if values is None:
                progress.unread += 1
                self._on_skip()
            elif self._by_rows or not stamp:
                lost, progress.unread = progress.unread, 0
                yield Sample(stamp, lost, values)
            elif (step := next(steps, None)) is None and len(stamps) > 1:
                # Some stamp is at fault, so the rest go one by one.
                for each in rows[k:]:
                    yield from self._timed([each])
                return
            elif step is None:
                self._skip(f"line {number}: the time {stamp!r} is neither a number nor a date")
                self._on_skip()
            else:
                progress.stamp, progress.time = stamp, round(progress.time + step, 9)
                digest = blake2b(f"{stamp} {values}".encode(errors="replace"), digest_size=6)
                row = Row(progress.time, stamp, values, number, int(digest.hexdigest(), 16))
                yield from progress.clock.take(row, _is_dated(stamp), self.complain)

    def _steps(self, stamps: list[str]) -> list[float]:
        """Return the time from each stamp to the next, or nothing if any is unreadable."""
        progress = self.progress
        if not _is_dated(stamps[0]):
            try:
                times = [float(stamp.replace(",", ".")) for stamp in stamps]
            except ValueError:
                return []
            return [b - a for a, b in pairwise(times)] * all(abs(t) < 1e100 for t in times)
        readings: dict[bool | None, Array] = {}
        is_open = progress.dayfirst is None and not re.match(r"\d{4}", stamps[0])
        for order in (True, False) if is_open else (progress.dayfirst,):
            try:
                readings[order] = np.diff(seconds(stamps, order))
            except (ValueError, OverflowError):
                continue
        # The wrong reading of day and month makes the clock leap, or fits no calendar.
        leaps = {order: np.abs(own - progress.clock.dt).sum() for order, own in readings.items()}
        if not leaps or not np.isfinite(least := min(leaps.values())):
            return []
        if len(best := [order for order in leaps if leaps[order] == least]) == 1 and least < 1e5:
            progress.dayfirst = best[0]
        return list(readings[best[0]].tolist())

    def _held(self, samples: Iterator[Sample]) -> Iterator[Sample]:
        """Give the inputs that are logged at a lower rate, or on change, their last value."""
        recent = self.progress.recent
        for sample in samples:
            recent += [[np.nan] * len(sample.values)] * min(sample.lost, _RECENT) + [sample.values]
            del recent[:-_RECENT]
            if any(map(isnan, sample.values[: self._inputs])):
                u = held(np.array(recent)[:, : self._inputs], on_change=True)[-1]
                sample = sample._replace(values=[*u.tolist(), *sample.values[self._inputs :]])
            yield sample


def _is_dated(stamp: str) -> bool:
    return is_date(stamp) or not is_number(stamp)
