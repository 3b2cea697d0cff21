"""How a monitor changes its mind about sensors.

Cheap cumulative sums watch for lies too small for the screen. Either calls a
review, which judges the latest window as `identify_attacks` would; only a review
changes a sensor's standing. The filter is then run again over the window without
the lies, so that a slow attack leaves no trace in the state.
"""

from math import hypot

import numpy as np

from .._core.numerics import Array, Mask, mostly_missing
from .._records.record import Record
from .inquiry import Inquiry
from .memory import (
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
    Memory,
)
from .screen import ABSURD, AMBIGUOUS, LOST, STARTING, WINDOW, Screen, Screened
from .tracker import START_SPREAD

#: With every sensor held back for more samples than this, it is the estimate that is wrong.
_LONGEST_BLIND = 3
#: The longest pause between reviews while there is cause for them.
_LONGEST_WAIT = 16


class Watch(Screen):
    """A screen that also takes samples into a `Memory`, and reviews them."""

    def advance(self, memory: Memory, screened: Screened, u: Array) -> None:
        """Take a screened sample and its input into `memory`."""
        counters, y, charts = memory.counters, screened.readings, memory.charts
        seen, sensors = int(counters[SEEN]), self.sensors
        row = np.concatenate((memory.state, y, u, (1.0,)))
        repeated = y == memory.window[(seen - 1) % WINDOW, :sensors]
        memory.window[seen % WINDOW] = row[len(memory.state) : -1]
        scores = screened.scores
        charts += np.concatenate(
            (scores, -0.5 * scores[:sensors] * scores[sensors:], repeated * self._repeat)
        )
        charts -= self._drain
        np.maximum(charts, 0.0, out=charts)
        if screened.used is None and hypot(*u.tolist()) < 1e100:
            memory.state[:] = self._calm_state.dot(row)
            counters[SEEN] = seen + 1
            if charts.max() < self._alarm:
                return
            sudden = False
        else:
            sudden = self._advance_slowly(memory, screened, u)
        unsure = counters[SEEN] == self.warm_up or np.isin(memory.standing, (UNDECIDED, HELD)).any()
        alarmed = charts.max() >= self._alarm
        if counters[BLIND] > _LONGEST_BLIND or self._was_kick(memory):
            self._restart(memory)
        elif counters[SEEN] >= self.warm_up and (
            sudden or ((unsure or alarmed) and counters[SEEN] >= counters[NEXT_REVIEW])
        ):
            self._review(memory)
        counters[CALM] = (
            counters[SETTLED] and not memory.standing.any() and counters[SEEN] >= self.warm_up
        )

    def _advance_slowly(self, memory: Memory, screened: Screened, u: Array) -> bool:
        """Advance through anything irregular; return whether a reading was held back."""
        y, counters = screened.readings, memory.counters
        offered = (memory.standing < HELD) & ~np.isnan(y)
        used = offered if screened.used is None else screened.used
        self._filter(memory, y, u, used)
        counters[SEEN] += 1
        counters[BLIND] = (counters[BLIND] + 1) * (offered.any() and not used.any())
        out = memory.standing == ATTACKED
        memory.age[memory.standing >= HELD] += 1
        # A sensor outside the filter has correlated errors, which its charts would mistake.
        memory.charts.reshape(4, -1)[:, memory.standing >= HELD] = 0.0
        behaves = out & (np.abs(screened.scores[: self.sensors]) * self._unit < self._gate)
        memory.quiet[:] = (memory.quiet + ~np.isnan(y)) * behaves
        if np.any(memory.quiet >= self.probation):
            self._pardon(memory, memory.quiet >= self.probation)
        return bool(np.any(offered & ~used))

    def _inquiry(self, memory: Memory, left_out: Mask, most: int = WINDOW) -> Inquiry:
        y, u = np.split(memory.recent(most), [self.sensors], axis=1)
        y[:, left_out] = np.nan
        u[~(np.abs(u) < 1e100)] = np.nan
        channels = self.learned.channels
        record = Record(np.arange(len(y), dtype=float), u, y, channels.inputs, channels.sensors)
        return Inquiry(self.learned, record, self.false_alarm, self.tracker.baseline)

    def _review(self, memory: Memory) -> None:
        """Judge the window, and set each sensor's standing by the verdict."""
        counters, standing = memory.counters, memory.standing
        out = standing == ATTACKED
        inquiry, before = self._inquiry(memory, out), standing.copy()
        counters[WAIT] = (
            min(2 * counters[WAIT], _LONGEST_WAIT)
            if counters[SEEN] < counters[NEXT_REVIEW] + 2
            else 0
        )
        counters[WAIT] = max(counters[WAIT], 1)
        counters[NEXT_REVIEW] = counters[SEEN] + counters[WAIT]
        np.minimum(memory.charts, self._alarm - 2, out=memory.charts)
        if inquiry.fits():
            if counters[CAUSE] != LOST or counters[SEEN] >= WINDOW / 4:
                standing[~out], counters[CAUSE] = TRUSTED, STARTING
        else:
            most = None if self.max_attacked is None else max(self.max_attacked - int(out.sum()), 0)
            verdict = inquiry.verdict(most, self.trusted)
            doubted = np.isin(verdict.sensors, verdict.undecided) & ~out
            doubted &= ~mostly_missing(inquiry.y)
            standing[~out] = TRUSTED
            for sensor, found in verdict._details.findings.items():
                # An attack may have begun well before it showed.
                standing[sensor], memory.age[sensor] = (
                    ATTACKED,
                    2 * (len(inquiry.y) - found.start) + 2,
                )
            rest = (standing == TRUSTED) & ~doubted & ~np.isnan(inquiry.y).all(axis=0)
            if doubted.any() and not rest.any():
                standing[doubted] = UNDECIDED
                counters[CAUSE] = LOST if inquiry.unexplained else AMBIGUOUS
            elif doubted.any():
                memory.age[doubted & (before < HELD)] = _LONGEST_WAIT
                standing[doubted], counters[CAUSE] = HELD, AMBIGUOUS
        if not np.array_equal(standing >= HELD, before >= HELD):
            self._refilter(memory)

    def _was_kick(self, memory: Memory) -> bool:
        """Tell whether sensors that jumped together were only following a jump of the state."""
        out, since = memory.standing == ATTACKED, self.warm_up + 8
        fresh = out & (memory.age <= since + 12)
        if fresh.sum() < 2 or memory.age[fresh].min() != since + 4 or self.probation == np.inf:
            return False
        return self._inquiry(memory, out & ~fresh, since - 2).fits()

    def _pardon(self, memory: Memory, due: Mask) -> None:
        """Trust again the sensors whose probation is over, if it passes a review."""
        length = int(np.clip(self.probation, self.warm_up, WINDOW))
        memory.quiet[due] = 0.75 * self.probation
        for sensor in np.flatnonzero(due):
            others = (memory.standing >= HELD) & (np.arange(self.sensors) != sensor)
            if memory.counters[SEEN] >= length and self._inquiry(memory, others, length).fits():
                older = (int(memory.counters[SEEN]) + np.arange(WINDOW - length)) % WINDOW
                memory.window[older, sensor] = np.nan
                memory.standing[sensor] = memory.quiet[sensor] = memory.counters[SETTLED] = 0

    def _refilter(self, memory: Memory) -> None:
        """Estimate the state anew from the window, without the suspect readings."""
        rows = memory.recent(WINDOW)
        memory.state[:], memory.factor[:] = 0.0, START_SPREAD * np.eye(self.model.order)
        memory.counters[SETTLED] = memory.charts[:] = 0
        for age, row in zip(range(len(rows), 0, -1), rows, strict=True):
            y, u = row[: self.sensors], row[self.sensors :]
            honest = (memory.standing < HELD) | (memory.age < age)
            self._filter(memory, y, u, honest & (np.abs(self._scaled(y)) < ABSURD))

    def _restart(self, memory: Memory) -> None:
        """Forget the estimate, and any blame that came with its going astray."""
        recent = (memory.standing != ATTACKED) | (memory.age < WINDOW / 4)
        memory.standing[recent] = UNDECIDED
        memory.counters[:] = memory.state[:] = memory.charts[:] = 0
        memory.counters[CAUSE] = LOST
