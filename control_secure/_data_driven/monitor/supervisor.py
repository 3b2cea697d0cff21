"""How a monitor changes its mind about sensors.

Cheap cumulative sums watch for lies too small for the screen. Either calls a
review, which judges the latest window as `identify_attacks` would; only a review
changes a sensor's status. The filter is then run again over the window without
the lies, so that a slow attack leaves no trace in the state.
"""

from math import hypot

import numpy as np

from ..._core.numerics import Array, Mask, mostly_missing
from ..._records.record import Record
from ..isolation.isolation import Isolation
from .gate import ABSURD, AMBIGUOUS, LOST, STARTING, WINDOW, Gate, GatedSample
from .square_root import START_SPREAD
from .state import (
    ATTACKED,
    BLIND,
    CALM,
    CAUSE,
    HELD,
    NEXT_REVIEW,
    SEEN,
    SETTLED,
    TRUSTED,
    UNDECIDED,
    WAIT,
    MonitorState,
)

#: With every sensor held back for more samples than this, it is the estimate that is wrong.
_LONGEST_BLIND = 3
#: The longest pause between reviews while there is cause for them.
_LONGEST_WAIT = 16


class Supervisor(Gate):
    """A screen that also takes samples into a `MonitorState`, and reviews them."""

    def advance(self, memory: MonitorState, screened: GatedSample, u: Array) -> None:
        """Take a screened sample and its input into `memory`."""
        counters, y, cusums = memory.counters, screened.readings, memory.cusums
        seen, sensors = int(counters[SEEN]), self.sensors
        row = np.concatenate((memory.state, y, u, (1.0,)))
        repeated = y == memory.window[(seen - 1) % WINDOW, :sensors]
        memory.window[seen % WINDOW] = row[len(memory.state) : -1]
        scores = screened.scores
        cusums += np.concatenate(
            (scores, -0.5 * scores[:sensors] * scores[sensors:], repeated * self._repeat)
        )
        cusums -= self._drain
        np.maximum(cusums, 0.0, out=cusums)
        if screened.used is None and hypot(*u.tolist()) < 1e100:
            memory.state[:] = self._calm_state.dot(row)
            counters[SEEN] = seen + 1
            if cusums.max() < self._alarm:
                return
            sudden = False
        else:
            sudden = self._advance_slowly(memory, screened, u)
        unsure = counters[SEEN] == self.warm_up or np.isin(memory.status, (UNDECIDED, HELD)).any()
        alarmed = cusums.max() >= self._alarm
        if counters[BLIND] > _LONGEST_BLIND or self._was_kick(memory):
            self._restart(memory)
        elif counters[SEEN] >= self.warm_up and (
            sudden or ((unsure or alarmed) and counters[SEEN] >= counters[NEXT_REVIEW])
        ):
            self._review(memory)
        counters[CALM] = (
            counters[SETTLED] and not memory.status.any() and counters[SEEN] >= self.warm_up
        )

    def _advance_slowly(self, memory: MonitorState, screened: GatedSample, u: Array) -> bool:
        """Advance through anything irregular; return whether a reading was held back."""
        y, counters = screened.readings, memory.counters
        offered = (memory.status < HELD) & ~np.isnan(y)
        used = offered if screened.used is None else screened.used
        self._filter(memory, y, u, used)
        counters[SEEN] += 1
        counters[BLIND] = (counters[BLIND] + 1) * (offered.any() and not used.any())
        out = memory.status == ATTACKED
        memory.age[memory.status >= HELD] += 1
        # A sensor outside the filter has correlated errors, which its cusums would mistake.
        memory.cusums.reshape(4, -1)[:, memory.status >= HELD] = 0.0
        behaves = out & (np.abs(screened.scores[: self.sensors]) * self._unit < self._gate)
        memory.quiet[:] = (memory.quiet + ~np.isnan(y)) * behaves
        if np.any(memory.quiet >= self.probation):
            self._readmit(memory, memory.quiet >= self.probation)
        return bool(np.any(offered & ~used))

    def _isolation(self, memory: MonitorState, left_out: Mask, most: int = WINDOW) -> Isolation:
        y, u = np.split(memory.recent(most), [self.sensors], axis=1)
        y[:, left_out] = np.nan
        u[~(np.abs(u) < 1e100)] = np.nan
        channels = self.learned.channels
        record = Record(np.arange(len(y), dtype=float), u, y, channels.inputs, channels.sensors)
        return Isolation(self.learned, record, self.false_alarm, self.tracker.baseline)

    def _review(self, memory: MonitorState) -> None:
        """Judge the window, and set each sensor's status by the verdict."""
        counters, status = memory.counters, memory.status
        out = status == ATTACKED
        isolation, before = self._isolation(memory, out), status.copy()
        counters[WAIT] = (
            min(2 * counters[WAIT], _LONGEST_WAIT)
            if counters[SEEN] < counters[NEXT_REVIEW] + 2
            else 0
        )
        counters[WAIT] = max(counters[WAIT], 1)
        counters[NEXT_REVIEW] = counters[SEEN] + counters[WAIT]
        np.minimum(memory.cusums, self._alarm - 2, out=memory.cusums)
        if isolation.fits():
            if counters[CAUSE] != LOST or counters[SEEN] >= WINDOW / 4:
                status[~out], counters[CAUSE] = TRUSTED, STARTING
        else:
            most = None if self.max_attacked is None else max(self.max_attacked - int(out.sum()), 0)
            verdict = isolation.verdict(most, self.trusted)
            doubted = np.isin(verdict.sensors, verdict.undecided) & ~out
            doubted &= ~mostly_missing(isolation.y)
            status[~out] = TRUSTED
            for sensor, found in verdict._details.findings.items():
                # An attack may have begun well before it showed.
                status[sensor], memory.age[sensor] = (
                    ATTACKED,
                    2 * (len(isolation.y) - found.start) + 2,
                )
            rest = (status == TRUSTED) & ~doubted & ~np.isnan(isolation.y).all(axis=0)
            if doubted.any() and not rest.any():
                status[doubted] = UNDECIDED
                counters[CAUSE] = LOST if isolation.unexplained else AMBIGUOUS
            elif doubted.any():
                memory.age[doubted & (before < HELD)] = _LONGEST_WAIT
                status[doubted], counters[CAUSE] = HELD, AMBIGUOUS
        if not np.array_equal(status >= HELD, before >= HELD):
            self._refilter(memory)

    def _was_kick(self, memory: MonitorState) -> bool:
        """Tell whether sensors that jumped together were only following a jump of the state."""
        out, since = memory.status == ATTACKED, self.warm_up + 8
        fresh = out & (memory.age <= since + 12)
        if fresh.sum() < 2 or memory.age[fresh].min() != since + 4 or self.probation == np.inf:
            return False
        return self._isolation(memory, out & ~fresh, since - 2).fits()

    def _readmit(self, memory: MonitorState, due: Mask) -> None:
        """Trust again the sensors whose probation is over, if it passes a review."""
        length = int(np.clip(self.probation, self.warm_up, WINDOW))
        memory.quiet[due] = 0.75 * self.probation
        for sensor in np.flatnonzero(due):
            others = (memory.status >= HELD) & (np.arange(self.sensors) != sensor)
            if memory.counters[SEEN] >= length and self._isolation(memory, others, length).fits():
                older = (int(memory.counters[SEEN]) + np.arange(WINDOW - length)) % WINDOW
                memory.window[older, sensor] = np.nan
                memory.status[sensor] = memory.quiet[sensor] = memory.counters[SETTLED] = 0

    def _refilter(self, memory: MonitorState) -> None:
        """Estimate the state anew from the window, without the suspect readings."""
        rows = memory.recent(WINDOW)
        memory.state[:], memory.factor[:] = 0.0, START_SPREAD * np.eye(self.model.order)
        memory.counters[SETTLED] = memory.cusums[:] = 0
        for age, row in zip(range(len(rows), 0, -1), rows, strict=True):
            y, u = row[: self.sensors], row[self.sensors :]
            honest = (memory.status < HELD) | (memory.age < age)
            self._filter(memory, y, u, honest & (np.abs(self._scaled(y)) < ABSURD))

    def _restart(self, memory: MonitorState) -> None:
        """Forget the estimate, and any blame that came with its going astray."""
        recent = (memory.status != ATTACKED) | (memory.age < WINDOW / 4)
        memory.status[recent] = UNDECIDED
        memory.counters[:] = memory.state[:] = memory.cusums[:] = 0
        memory.counters[CAUSE] = LOST
