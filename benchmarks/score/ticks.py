"""Labelled evidence for the monitor's network: what a monitor sees of logs with faults in them."""

from typing import NamedTuple
from unittest import mock

import numpy as np

from control_secure._data_driven.monitor import network
from control_secure._data_driven.monitor.fitted import FittedJudge
from control_secure._data_driven.monitor.judge import USUAL_BETWEEN, Settings
from control_secure._data_driven.monitor.running import TICK

from .examples import copies

#: So many channels of a run stand for all that are honest and never blamed.
_HONEST = 2


class Sequence(NamedTuple):
    """One channel's `evidence` (ticks, k), and the `targets` and `weights` (ticks, 2)."""

    evidence: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class _Recorder(FittedJudge):
    def evidence(self, memory):
        self.found.append(evidence := super().evidence(memory))
        self.blamed.append(memory.own.blamed)
        return evidence

    def _doubts_rounding(self, memory):
        return False

    def run(self, u, y):
        """Return the evidence (ticks, c, k), and the channels that were blamed before each tick."""
        self.found, self.blamed, memory = [], [], self.memory()
        for inputs, readings in zip(u, y, strict=True):
            self.screen(memory, readings, inputs)
            self.apply(memory, inputs)
        return np.array(self.found, np.float16), np.array(self.blamed)


class Silent:
    """A network that blames nothing."""

    def start(self, channels):
        return np.zeros(0)

    def __call__(self, evidence, hidden):
        return np.full((len(evidence), 2), -9.0)


def sequences_of(rng, log, learned, rows, driver):
    """Return sequences from about so many `rows` of a log.

    The `driver` network decides which readings are replaced, so that being blamed tells the next
    network nothing that a monitor would not know.
    """
    with mock.patch.object(network, "shipped", lambda: driver):
        judge = _Recorder(
            learned, Settings(USUAL_BETWEEN, None, None, frozenset(), frozenset(), None)
        )
    used, found = learned.scaling.used, []
    runs = [log.runs[k] for k in rng.permutation(len(log.runs))[: 1 + int(rows) // 4000]]
    for (z, faults), upset in copies(
        rng, log._replace(runs=runs), used, rows, 0.05, max(int(rows) // 4 // len(runs), 600)
    ):
        u = np.tile(learned.scaling.u_level, (len(z), 1))
        u[:, used], count = z[:, : len(used)], len(z) // TICK
        judge.threshold = rng.uniform(-1, 1)
        evidence, blamed = judge.run(u[: count * TICK], z[: count * TICK, len(used) :])
        false = np.zeros(z.shape, dtype=bool)
        for channel, start, stop in faults:
            false[start:stop, channel] = True
        false = false[: count * TICK].reshape(count, TICK, -1).any(axis=1)
        amiss = (upset[TICK - 1 :: TICK][:count] + np.any(false & ~blamed, axis=1)).clip(0, 1)
        telling = np.any(false | blamed, axis=0)
        honest = rng.permutation(np.flatnonzero(~telling))
        for channel in [*np.flatnonzero(telling), *honest[:_HONEST]]:
            weight = 1.0 if telling[channel] else max(len(honest) / _HONEST, 1.0) ** 0.5
            weights = np.c_[np.full(count, weight), ~np.isnan(amiss)]
            targets = np.c_[false[:, channel], np.nan_to_num(amiss)]
            found.append(Sequence(evidence[:, channel].copy(), *np.float16([targets, weights])))
    return found
