"""What ``watch`` says: incidents as they start and end, and whatever keeps it from judging."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from .._data_driven.behavior.contents import Learned
from .._data_driven.monitor.log import Entry
from .._data_driven.monitor.monitor import Monitor
from .._numerics.arrays import Array, run_lengths
from .._numerics.missing import usual_interval
from .._records.cells import is_number
from .._records.dates import is_date
from .._records.live_clock import Sample
from .._records.record import listing
from .._records.wall_clock import dates_after
from .._tables import printable

#: The rows whose times are remembered, and the most lost rows that the monitor is told of.
_STAMPS, _MOST_LOST = 4608, 256
#: A trouble is news when it has outnumbered the rows without it by so many, and over at none.
_PERSISTENT = 24


@dataclass
class Account:
    """What has been judged and said; plain data.

    There have been so many `rows`, and `events`. `stamps` are the latest samples' times, and
    `starts` those of the open incidents. Each trouble has a `level`, and some have been `told`.
    """

    rows: int = 0
    events: int = 0
    stamps: list[str] = field(default_factory=list)
    starts: dict[int, str] = field(default_factory=dict)
    level: dict[str, int] = field(default_factory=dict)
    told: list[str] = field(default_factory=list)


def _least_unsigned(learned: Learned) -> Array:
    """Return the reading from which each sensor is a 16-bit register that has lost its sign.

    A whole log shows that by itself. One row does not, so it goes by the clean record.
    """
    scaling, half = learned.scaling, 2**15 * learned.sensor_steps
    clean = learned.baseline.y * scaling.y_spread + scaling.y_level
    low, high = np.nanmin(clean, axis=0), np.nanmax(clean, axis=0)
    is_register = np.isclose(learned.sensor_steps[:, None], [1, 0.1, 0.01]).any(axis=1)
    return np.where(is_register & (low < 0) & (high < half), half, np.inf)


class Announcer:
    """Gives samples to a monitor, and prints what they change."""

    def __init__(
        self, monitor: Monitor, account: Account, as_json: bool, dayfirst: Callable[[], bool | None]
    ) -> None:
        self.monitor, self.account, self.as_json = monitor, account, as_json
        #: The rows that were judged in this run, and whether anything was amiss in it.
        self.judged, self.is_troubled = 0, bool(monitor._log.open or account.told)
        behavior = monitor.behavior
        self._labels, self._inputs = [*behavior.inputs, *behavior.sensors], len(behavior.inputs)
        self._dayfirst, self._signed = dayfirst, _least_unsigned(behavior._learned)
        unchecked = behavior._learned.unchecked
        self._unchecked = list(compress(behavior.sensors, unchecked))
        self._checked = self._inputs + np.flatnonzero(~unchecked)

    def take(self, sample: Sample) -> None:
        values, account, was_idle = np.array(sample.values), self.account, self.monitor._memory.idle
        if sample.lost >= _PERSISTENT:
            self.notice("gap", f"{sample.lost} rows are lost before {sample.stamp or 'this one'}.")
        for stamp in self._lost_stamps(sample):
            self._step(stamp, np.nan * values, sample.stamp)
        step, missing = self._step(sample.stamp, values), np.isnan(values[: len(self._labels)])
        account.rows += 1
        memory = self.monitor._memory
        if memory.idle != was_idle:
            said = (
                "Rows are judged again.",
                "The plant is stopped or excluded, so rows are not judged.",
            )
            self.notice("idle" if memory.idle else "running", said[memory.idle])
        if memory.idle:
            return
        self.judged += memory.seen > memory.ready and not missing[self._checked].all()
        if account.level or missing.any():
            for k, label in enumerate(self._labels):
                overdue = self._overdue(k) if missing[k] else 0
                self._note(f"channel {label}", overdue > 0, since=overdue)
        blind = bool(step.undecided) and memory.seen > memory.ready
        self._note(
            "blind",
            blind and not any(e.event.undecided for e in self.monitor._log.open.values()),
            step,
        )
        self._note("unreadable", False)

    def skip(self) -> None:
        """Note a row that could not be read."""
        self._note("unreadable", True)

    def notice(
        self,
        word: str,
        reason: str,
        channels: tuple[str, ...] = (),
        own_id: str = "",
        since: int = 1,
    ) -> None:
        """Say something that is no incident, and has held `since` so many rows.

        What the wall clock causes has an id of its own.
        """
        when = next(iter(self.account.stamps[-since:]), None)
        fields = {"from": when, "channels": list(channels), "reason": reason}
        self._say(word, fields, f"{when}: {reason}" if when else reason, own_id)

    def finish(self, skipped: int) -> None:
        """Print the summary."""
        causes, going, rows = (
            +self.monitor._log.causes,
            len(self.monitor._log.open),
            self.account.rows,
        )
        counts = ", ".join(f"{count} {cause}" for cause, count in causes.items()) or "none"
        fields = {
            "samples": rows,
            "skipped": skipped,
            "incidents": dict(causes),
            "in_progress": going,
            "unchecked": self._unchecked,
        }
        text = (
            f"{rows} samples, {skipped} line(s) skipped. Incidents: {counts}; {going} in progress."
        )
        text += f" Unchecked: {printable(listing(self._unchecked))}." * bool(self._unchecked)
        text += "" if self.judged else " No row was judged."
        line = json.dumps({"event": "summary", **fields, "judged": self.judged})
        print(line if self.as_json else text, flush=True)

    def _lost_stamps(self, sample: Sample) -> list[str]:
        """Return the times of the first rows that were lost before a sample."""
        stamps, count = self.account.stamps, min(sample.lost, _MOST_LOST)
        if not (count and stamps and sample.stamp):
            return [sample.stamp] * count
        elapsed = self.monitor.behavior.dt * np.arange(1.0, count + 1)
        if is_date(stamps[-1]) or not is_number(stamps[-1]):
            return list(dates_after(stamps[-1:] * count, elapsed, self._dayfirst())[0])
        return [f"{t:.15g}" for t in float(stamps[-1].replace(",", ".")) + elapsed]

    def _overdue(self, channel: int) -> int:
        """Return for how many rows a channel's next value has been due."""
        memory, sensor = self.monitor._memory, channel - self._inputs
        column = memory.recent(memory.rows[:, sensor])
        held = self.monitor.behavior._learned.holds[sensor] if sensor >= 0 else 0
        usual = max(usual_interval(column), held + 1)
        return int(run_lengths(np.isnan(column))[-1] + 1 - usual)

    def _step(self, stamp: str, values: Any, logged: str = "") -> Any:
        """Give the monitor a row. A lost one is excluded if the next that was `logged` is."""
        monitor, stamps = self.monitor, self.account.stamps
        stamps.append(stamp or f"{monitor._memory.seen * monitor.behavior.dt:.12g}")
        if len(stamps) > _STAMPS + _MOST_LOST:
            del stamps[:-_STAMPS]
        u, y, others = np.split(values, [self._inputs, len(self._labels)])
        np.subtract(y, 2 * self._signed, out=y, where=(y >= self._signed) & (y < 2 * self._signed))
        step = monitor._take(u, y, others, self._is_excluded(logged or stamps[-1]))
        for word, entry in monitor._changes:
            self._announce(word, entry)
        return step

    def _is_excluded(self, stamp: str) -> bool:
        if not (periods := self.monitor._settings.knowledge.exclude):
            return False
        dated = is_date(stamp)
        t, stamps = np.array([0.0 if dated else float(stamp.replace(",", "."))]), [stamp]
        return any(each.rows(t, stamps if dated else None, self._dayfirst())[0] for each in periods)

    def _announce(self, word: str, entry: Entry) -> None:
        stamps, starts, seen = self.account.stamps, self.account.starts, self.monitor._memory.seen

        def when(sample: int) -> str:
            back = max(seen - sample, 1)
            if back > _STAMPS:
                return (
                    starts.get(entry.number, stamps[-_STAMPS])
                    if sample == entry.event.start
                    else stamps[-_STAMPS]
                )
            return stamps[-back]

        incident = self.monitor._incident(entry, when)
        starts[entry.number] = incident._when[0]
        if not entry.going:
            del starts[entry.number]
        self.is_troubled |= word == "end"
        self._say(word, {"incident": entry.number, **incident.to_dict()}, str(incident))

    def _note(self, trouble: str, is_there: bool, step: Any = None, since: int = 0) -> None:
        """Count a row with a trouble or without, and say when that becomes news or is over."""
        levels, told = self.account.level, self.account.told
        if not is_there and trouble not in levels:
            return
        level = levels[trouble] = min(levels.get(trouble, 0) + (1 if is_there else -1), _PERSISTENT)
        if not level:
            del levels[trouble]
        if (level, trouble in told) not in ((_PERSISTENT, False), (0, True)):
            return
        (told.append if level else told.remove)(trouble)
        self.is_troubled, (kind, _, label) = True, trouble.partition(" ")
        if kind == "channel" and level:
            self.notice("missing", f"{label} has stopped answering.", (label,), since=since)
        elif kind == "channel":
            self.notice("answering", f"{label} answers again.", (label,), since=_PERSISTENT)
        elif not level:
            self.notice("judging", "Rows are judged again.")
        elif kind == "blind":
            reason = f"{listing(step.undecided)} cannot be judged. {step.reason}"
            self.notice("unjudged", reason, step.undecided)
        else:
            self.notice("unjudged", "Most rows cannot be read, and so are not judged.")

    def _say(self, word: str, fields: dict[str, Any], text: str, own_id: str = "") -> None:
        self.account.events += not own_id
        name = own_id or str(self.account.events)
        line = json.dumps({"event": word, "id": name, **fields})
        print(line if self.as_json else f"{word:9} {printable(text)} [{name}]", flush=True)
