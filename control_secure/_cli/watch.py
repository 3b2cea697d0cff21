"""The command that follows a log, and reports each incident as it starts and ends."""

import io
import json
import signal
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._data_driven.monitor.log import Entry
from .._data_driven.monitor.monitor import Monitor
from .._data_driven.monitor.state import WINDOW
from .._numerics.arrays import Array
from .._records.columns import Request
from .._records.stream import RowReader, followed_lines
from .._tables import printable

#: The rows whose times are remembered, and the most lost rows that the monitor is told of.
_STAMPS, _MOST_LOST = 4096, 256


class Announcer:
    """Prints a monitor's incidents as they start, get a cause, and end."""

    def __init__(self, monitor: Monitor, as_json: bool) -> None:
        self.monitor, self.as_json, self.rows = monitor, as_json, 0
        self._stamps: deque[str] = deque(maxlen=_STAMPS)
        self._told: dict[Entry, tuple[object, str]] = {}

    def take(self, stamp: str, u: Array, y: Array) -> None:
        """Give the monitor a sample, and print what that changes."""
        log = self.monitor._log
        self._stamps.append(stamp or f"{self.rows * self.monitor.behavior.dt:.12g}")
        self.rows += 1
        self.monitor.update(u, y)
        while log.changes:
            entry, before = log.changes.popleft()
            self._announce(entry, before)

    def finish(self, skipped: int) -> None:
        """Print the summary."""
        going = sum(entry.going for entry in self._told)
        if self.as_json:
            _say(
                json.dumps(
                    {
                        "event": "summary",
                        "samples": self.rows,
                        "skipped": skipped,
                        "incidents": dict(+self.monitor._log.causes),
                        "in_progress": going,
                    }
                )
            )
        else:
            counts = (
                ", ".join(
                    f"{count} {cause}" for cause, count in (+self.monitor._log.causes).items()
                )
                or "none"
            )
            _say(
                f"{self.rows} samples, {skipped} line(s) skipped. Incidents: {counts}; "
                f"{going} in progress."
            )

    def _announce(self, entry: Entry, before: list[Entry]) -> None:
        known = [self._told.pop(each) for each in (entry, *before) if each in self._told]
        event = entry.event

        def when(sample: int) -> str:
            back = max(self.rows - sample, 1)
            if back > len(self._stamps) or (sample == event.start and known and back > WINDOW):
                return known[0][1] if known else self._stamps[0]
            return self._stamps[-back]

        incident = self.monitor._incident(entry, when)
        key = event.cause, event.channels if event.findings else (), tuple(incident.kind.values())
        if entry.going and not entry.withdrawn:
            self._told[entry] = key, incident._when[0]
        word = (
            "withdrawn"
            if entry.withdrawn
            else "end"
            if not entry.going
            else "update"
            if known or before
            else "start"
        )
        if word != "update" or all(key != told for told, _ in known):
            _say(
                json.dumps({"event": word, **incident.to_dict()})
                if self.as_json
                else f"{word:9} {incident}"
            )


def _say(line: str) -> None:
    print(line, flush=True)


def watch_log(monitor: Monitor, options: Namespace) -> int:
    """Feed a monitor until the input ends or the user interrupts; return the exit status."""
    behavior = monitor.behavior
    request = Request(
        behavior.inputs if options.inputs is None else options.inputs,
        options.outputs or behavior.sensors,
        options.time,
    )

    def complain(message: str) -> None:
        print(f"control-secure: {printable(message)}", file=sys.stderr, flush=True)

    lines: Iterator[str]
    if options.live == "-":
        if isinstance(sys.stdin, io.TextIOWrapper):
            sys.stdin.reconfigure(encoding=options.encoding or "utf-8-sig", errors="replace")
        lines = iter(sys.stdin)
    else:
        lines = followed_lines(Path(options.live), request, options.encoding)
    reader = RowReader(
        request, np.inf if options.dt else behavior.dt, options.decimal, options.dayfirst, complain
    )
    announcer, inputs = Announcer(monitor, options.json), len(behavior.inputs)
    # A service manager stops a program this way.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for stamp, lost, values in reader.samples(lines):
            for _ in range(min(lost, _MOST_LOST)):
                announcer.take(stamp, *np.split(np.full(len(values), np.nan), [inputs]))
            announcer.take(stamp, values[:inputs], values[inputs:])
    except KeyboardInterrupt:
        pass
    finally:
        signal.signal(signal.SIGTERM, previous)
    announcer.finish(reader.skipped)
    return int(bool(+monitor._log.causes))
