"""The cells of one row at a time, as a stamp and the values of the requested channels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf, isnan, nan
from typing import Any

import numpy as np

from .cells import Column, decimal_mark, is_measured, plain_numbers, text
from .columns import Request, assign, matches
from .dates import dates_of_numbers, is_date, seconds, serial_dates
from .header import Row
from .qualities import good_cells, quality_owners
from .tags import PAUSE, tag_columns
from .timing import stamp_of

#: The most distinct codes that a column of qualities is known by.
_MOST_CODES = 90


@dataclass
class Habits:
    """What the rows so far have shown of a log; plain data.

    That is its `decimal` mark, its `first` rows, the `codes` in each column of qualities, and the
    columns that are `measured` and no switches. A log with a row for each tag has the `polled`
    values of the round from its `stamp` to its `latest`, and a `pause` before each round. Until
    that is known, the first `cycle` of rows is kept.
    """

    decimal: str | None = None
    first: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    codes: dict[str, dict[str, int]] = field(default_factory=dict)
    polled: dict[str, float] = field(default_factory=dict)
    stamp: str = ""
    latest: str = ""
    pause: float | None = None
    cycle: list[tuple[str, str, float]] = field(default_factory=list)
    measured: list[str] = field(default_factory=list)


class Values:
    """Reads rows of the columns `names`, given the `first` few of them."""

    def __init__(
        self, names: list[str], first: Sequence[Row], request: Request, delimiter: str
    ) -> None:
        self.names, self._delimiter = names, delimiter
        self._labels = Request(request.inputs, request.outputs, None).names()
        named = all(matches(name, names) for name in self._labels)
        self._tagged = None if named else tag_columns(names)
        request = Request(None, None, request.time) if self._tagged else request
        roles = assign(names, list(zip(*first, strict=True)), request)
        self._columns = [*roles.inputs.values(), *roles.outputs.values()]
        self._qualities = quality_owners(names, roles)
        if self._tagged:
            tag, value, qualities = self._tagged
            self._columns, self._qualities = [value], dict.fromkeys(qualities, value)
            self._tag = tag
        self.time = roles.time
        clock = [text(row[k]).replace(",", ".") for row in first for k in self.time]
        days = plain_numbers(clock, ".") if len(self.time) == 1 else np.array([], object)
        dates = None if days.dtype == object else dates_of_numbers(names[self.time[0]], days)
        #: For a spreadsheet's count of days, whether it stands for whole seconds.
        self._serial = None if dates is None or days[0] > 1e6 else "." not in "".join(dates)

    def take(self, cells: Row, habits: Habits) -> Iterator[tuple[str, list[float]]]:
        """Yield the stamp and the values of each sample that a row completes."""
        own = [cells[k] for k in self._columns]
        if self.time and not stamp_of([cells[k] for k in self.time]):
            raise ValueError("it has no time")
        stamp = stamp_of([cells[k] for k in self.time])
        mark = habits.decimal or decimal_mark([*own, stamp], self._delimiter)
        if self._serial is not None:
            stamp = serial_dates(np.array([float(stamp.replace(",", "."))]), self._serial)[0]
        values, names = plain_numbers(own, mark), [self.names[k] for k in self._columns]
        if values.dtype == object:
            known = [name in habits.measured and not self._tagged for name in names]
            values = np.array([_value(x, mark, each) for x, each in zip(own, known, strict=True)])
        values = values.tolist()
        if len(habits.measured) < len(names):
            new = (x for x in zip(names, values, strict=True) if x[0] not in habits.measured)
            habits.measured += [name for name, value in new if is_measured(value)]
        read = (cell for cell, value in zip(own, values, strict=True) if not isnan(value))
        if any(isinstance(cell, str) and mark in cell for cell in read):
            habits.decimal = mark
        for k in self._qualities:
            _count(habits.codes.setdefault(self.names[k], {}), text(cells[k]))
        for k, owner in self._qualities.items():
            good = good_cells(self.names[k], habits.codes, strict=False)
            if owner in self._columns and good is not None and text(cells[k]) not in good:
                values[self._columns.index(owner)] = nan
        if not self._tagged:
            yield stamp, values
        elif found := matches(text(cells[self._tag]), self._labels):
            habits.cycle.append((stamp, label := self._labels[found[0]], values[0]))
            if habits.pause is None and [row[1] for row in habits.cycle].count(label) > 1:
                stamps = [row[0] for row in habits.cycle]
                second, longest = sorted([0.0, *map(_elapsed, stamps, stamps[1:])])[-2:]
                habits.pause = (second + longest) / 2 if longest > PAUSE * second else inf
            if habits.pause is not None:
                yield from self._rounds(habits)

    def finish(self, habits: Habits) -> Iterator[tuple[str, list[float]]]:
        """Yield the rounds of polling that are under way."""
        yield from self._rounds(habits)
        yield from self._round(habits)

    def _rounds(self, habits: Habits) -> Iterator[tuple[str, list[float]]]:
        rows, habits.cycle = habits.cycle, []
        for stamp, label, value in rows:
            paused = habits.polled and _elapsed(habits.latest, stamp) > (habits.pause or inf)
            if paused or label in habits.polled:
                yield from self._round(habits)
            habits.stamp, habits.latest = habits.stamp if habits.polled else stamp, stamp
            habits.polled[label] = value
            if len(habits.polled) == len(self._labels):
                yield from self._round(habits)

    def _round(self, habits: Habits) -> Iterator[tuple[str, list[float]]]:
        polled, habits.polled = habits.polled, {}
        if polled:
            yield habits.stamp, [polled.get(label, nan) for label in self._labels]


def _elapsed(earlier: str, later: str) -> float:
    try:
        if earlier != later and is_date(earlier):
            return float(seconds([earlier, later], None)[1])
        return float(later.replace(",", ".")) - float(earlier.replace(",", "."))
    except ValueError:
        return 0.0  # The clock has its own say on such stamps.


def _value(cell: str, mark: str, measured: bool) -> float:
    column = Column.of(np.array([cell], dtype=object), mark, measured)
    if column.doubtful:
        raise ValueError(f"{cell!r} is not a number")
    return float(column.values[0])


def _count(counts: dict[str, int], code: str) -> None:
    """Count a quality. Among too many, it takes the place of the rarest."""
    if code not in counts and len(counts) >= _MOST_CODES:
        del counts[min(counts, key=counts.__getitem__)]
    counts[code] = counts.get(code, 0) + 1
