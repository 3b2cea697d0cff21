"""Random plants under feedback, with faults that act inside the loop."""

import control as ct
import numpy as np
from scipy.linalg import block_diag, expm

from ..score.faults import Fault, between, lagged

#: The rows in which a loop settles, and how many deviations off it trips.
_LEAD, _TRIP = 200, 40.0


class RandomLoop:
    """A cascade of lags, springs and integrators under LQG control with integral action.

    Its first sensors are controlled, one for each input. A load acts on it unrecorded.
    """

    def __init__(self, rng):
        n = rng.integers(2, 8)
        self.inputs = m = 1 + int(n > 3 and rng.random() < 0.35)
        rates = np.exp(rng.normal(0, 0.8, (3, n)))
        a = np.diag(rates[0, 1:], 1) - np.diag(rates[1] * rng.choice([0, 0.1, 1, 1, 1], n))
        a -= np.diag(rates[2, 1:] * rng.choice([0, 0, 0, 1, 4, -0.3], n - 1), -1)
        a += rng.normal(0, 0.3, (n, n)) * (rng.random((n, n)) < 0.1)
        forces = np.eye(n)[:, [n - 1, n // 2][:m] + rng.integers(n, size=2).tolist()]
        both = expm(
            between(rng, 0.02, 0.4) * np.block([[a, forces], [np.zeros((m + 2, n + m + 2))]])
        )
        self.a, self.b, self.e = np.hsplit(both[:n], [n, n + m])
        self.e = self.e * between(rng, 0.003, 0.3) * [1, rng.random() < 0.4]
        seen = [
            *range(m),
            *(m + rng.permutation(n - m)[: rng.integers(max(n - m - 2, 1), n - m + 1)]),
        ]
        seen += rng.choice(seen, rng.choice([0, 0, 0, 1, 2])).tolist()
        self.c = np.eye(n)[seen]
        summed = np.block([[self.a, np.zeros((n, m))], [self.c[:m], np.eye(m)]])
        weights = block_diag(self.c[:m].T @ self.c[:m], np.eye(m) / between(rng, 100, 3000))
        driven, effort = np.vstack([self.b, np.zeros((m, m))]), np.eye(m) / between(rng, 0.3, 300)
        self.k = ct.dlqr(summed, driven, weights, effort, method="scipy")[0]
        self.hold, self.steps = int(between(rng, 60, 600)), rng.choice([0, 1, 1, 1, 1])
        self.share, self.dither = between(rng, 0.003, 0.08), between(rng, 0.02, 0.3)
        self.tails, self.colour = rng.choice([3, 5, 5, 100]), rng.choice([0, 0, 0.6])
        self.is_rounded, self.bend = rng.random() < 0.4, rng.choice([0, 0, 0.03, 0.1])
        self.pole, self.observer, self.limit = 1 - 1 / between(rng, 5, 300), None, np.inf
        self.u_size, self.y_size = np.zeros(m), np.full(len(seen), 1e-30)
        pilot = self._run(rng, *self._healthy(1, 2000))[0]
        self.u_size, self.y_size = np.split(pilot.std(axis=0) + 1e-9, [m])
        if np.abs(np.linalg.eigvals(self.a)).max() < 1 + 1e-9 and rng.random() < 0.5:
            self.limit = np.quantile(np.abs(pilot[:, :m]), rng.uniform(0.97, 1), axis=0)
        pushes = np.c_[5 * self.e, 0.03 * self.b * self.u_size]
        noise = np.diag(self.share * self.y_size) ** 2
        covariance = pushes @ pushes.T + 1e-12 * np.eye(n)
        self.observer = ct.dlqr(self.a.T, self.c.T, covariance, noise, method="scipy")[0]

    def record(self, rng, rows):
        """Return the channels (rows, c) of a healthy run."""
        return self._run(rng, *self._healthy(1, rows))[0]

    def runs(self, rng, count, rows):
        """Yield the channels, the faults and the upset rows of runs, a third of them healthy."""
        gain, offset, frozen, load = self._healthy(count, rows)
        faults, upsets = [[] for _ in range(count)], np.zeros((count, rows))
        sizes = np.r_[self.u_size, self.y_size]
        for run in np.flatnonzero(rng.random(count) > 0.35):
            start = rng.integers(20, rows - 60)
            stop = rows if rng.random() < 0.55 else rng.integers(start + 20, rows)
            span, length = slice(_LEAD + start, _LEAD + stop), stop - start
            size, kind = rng.choice([-1, 1]) * between(rng, 0.1, 2), rng.random()
            shape = np.linspace(0, 2, length) if rng.random() < 0.35 else np.ones(length)
            if kind < 0.17:
                load[span, run] += 15 * size * shape[:, None] + 3 * np.sign(size)
                upsets[run, start : stop + 100], upsets[run, start:stop] = np.nan, 1
                continue
            j = rng.integers(self.inputs) if kind < 0.32 else rng.integers(self.inputs, len(sizes))
            if (kind := rng.random()) < 0.6:
                offset[span, run, j] = size * sizes[j] * shape * (2 if j < self.inputs else 1)
            elif kind < 0.75:
                gain[span, run, j] = between(rng, 1.15, 2.5) ** np.sign(size)
            elif kind < 0.88:
                frozen[span, run, j] = True
            else:
                offset[span, run, j] = size * sizes[j] * rng.standard_normal(length) / 2
            faults[run].append(Fault(int(j), start, stop))
        for z, own, upset in zip(
            self._run(rng, gain, offset, frozen, load), faults, upsets, strict=True
        ):
            tripped = ~np.all(np.abs(z[:, self.inputs :]) < _TRIP * self.y_size, axis=1)
            if (end := np.append(tripped, True).argmax()) > 100:
                yield z[:end], own, upset[:end]

    def _healthy(self, count, rows):
        shape = _LEAD + rows, count, self.inputs + len(self.c)
        return np.ones(shape), np.zeros(shape), np.zeros(shape, bool), np.zeros((*shape[:2], 2))

    def _run(self, rng, gain, offset, frozen, load):
        """Simulate runs side by side, given what befalls each channel, (row, run, channel)."""
        (rows, count, _), m, step = gain.shape, self.inputs, self.share * self.y_size
        white = rng.standard_t(self.tails, (rows + 1, count, len(step))) * np.sqrt(
            1 - 2 / self.tails
        )
        noise = step * (white[1:] + self.colour * white[:-1])
        dither = self.dither * self.u_size * rng.standard_normal((rows, count, m))
        points = self.steps * rng.uniform(-1, 1, (rows // self.hold + 1, count, m))
        kicks = np.vstack([0 * load[:1], rng.standard_normal(load.shape)])
        load = (
            load + lagged(kicks, 1 / (1 - self.pole))[1:] * np.sqrt(2 / (1 - self.pole))
        ) @ self.e.T
        (x, estimate), summed = np.zeros((2, count, len(self.a))), np.zeros((count, m))
        log, before = np.empty(gain.shape), np.zeros(gain.shape[1:])
        for k in range(rows):
            y = x @ self.c.T
            if self.bend and self.observer is not None:
                y = y + self.bend * y * np.tanh(y / self.y_size)
            y = np.round((y + noise[k]) / step) * step if self.is_rounded else y + noise[k]
            u = dither[k] - np.hstack([x if self.observer is None else estimate, summed]) @ self.k.T
            before = np.where(frozen[k], before, gain[k] * np.hstack([u, y]) + offset[k])
            y = log[k, :, m:] = before[:, m:]
            log[k, :, :m] = u
            if self.observer is not None:
                estimate = (
                    estimate @ self.a.T + u @ self.b.T + (y - estimate @ self.c.T) @ self.observer
                )
            x = x @ self.a.T + before[:, :m].clip(-self.limit, self.limit) @ self.b.T + load[k]
            summed = summed + y[:, :m] - points[k // self.hold]
        return log[_LEAD:].swapaxes(0, 1)
