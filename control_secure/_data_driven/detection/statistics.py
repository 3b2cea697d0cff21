"""The test statistics of each sensor, for each shape and length of fault.

With e[k] (p,) the innovations and W their weight, ``s[k] = W e[k] / sqrt(diag W)`` is
each sensor's innovation given the others'. Every statistic is about standard normal
while the model holds. Sums run over a window of L samples.

* 'spike': ``s[k]``.
* 'step', 'ramp': ``sum G[k]' W e[k] / sqrt(sum G[k]' W G[k])``, the generalised
  likelihood ratio for a bias or a drift that starts with the window (Willsky and
  Jones, 1976). G is its `Signature`, which allows for the filter's coming to follow it.
* 'gain', 'lag': ``sum s[k] g[k] / sqrt(sum g[k]^2)``, with g the predicted reading, or
  its slope.
* 'scatter': the cube root of the variance of s, centred and scaled.

All but 'spike' use clipped innovations, so one outlier cannot carry them.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..._filtering.kalman import Filter
from ..._numerics.arrays import OVERLAP, Array, Indices, moving_mean

_DYADIC = tuple(2**k for k in range(1, OVERLAP.bit_length()))
_LENGTHS = {
    "spike": (1,),
    "step": tuple(sorted({*_DYADIC, *(3 * n // 2 for n in _DYADIC[1:-1])})),
    "ramp": _DYADIC[3:],
    "scatter": _DYADIC[2::2],
    "gain": _DYADIC[4::2],
    "lag": _DYADIC[4::2],
}
#: The shapes that last, and those that follow the signal.
LASTING, FOLLOWING = ("step", "ramp"), ("gain", "lag")
#: Samples over which the sensors show how far the noise has risen.
_LOCAL = 64
#: An error that follows the signal for L samples adds sqrt(L) to a statistic. A threshold is
#: about the root of this, so L over it is the variance to add.
_COHERENT = 16.0


class Statistic(NamedTuple):
    """One shape of attack over windows of one length."""

    shape: str
    length: int

    @property
    def stride(self) -> int:
        """Samples between windows. A step's edge has to be met closely."""
        return max(self.length // (32 if self.shape == "step" else 8), 1)

    def chances(self, samples: int) -> float:
        """Return about how many independent windows a record holds."""
        return max(samples - self.length, 0) / max(self.length / 8, 1) + 1


@lru_cache(64)
def statistics_for(samples: int) -> tuple[Statistic, ...]:
    """Return the statistics whose windows fit in a record."""
    return tuple(
        Statistic(shape, n) for shape, lengths in _LENGTHS.items() for n in lengths if n <= samples
    )


@dataclass(frozen=True)
class Signature:
    """How a unit step and a unit ramp on each sensor pass through a filter.

    A fault f[k] leaves ``G[k] = f[k] - C z[k]`` in the innovations, where
    ``z[k+1] = F z[k] + K f[k]``. G (p, p) is that for steps and H for ramps, W is the
    innovations' weight, and ``O[k] = C F^k``. The sums run over `length` samples.
    """

    length: int
    power: Array  # the filter's transition to the power `length`
    step_state: Array
    ramp_state: Array
    free: Array  # sum of O'WO
    free_step: Array  # sum of O'WG
    free_ramp: Array  # sum of O'WH
    step: Array  # diagonal of the sum of G'WG
    cross: Array  # diagonal of the sum of G'WH
    ramp: Array  # diagonal of the sum of H'WH

    def then(self, b: "Signature") -> "Signature":
        """Return the signature over this window followed by `b`."""
        n, z, y = self.length, self.step_state, self.ramp_state
        carried = b.free_ramp + n * b.free_step
        step, ramp = b.free_step - b.free @ z, carried - b.free @ y
        ramps = b.ramp + 2 * n * b.cross + n**2 * b.step - np.sum(y * (carried + ramp), axis=0)
        cross = b.cross + n * b.step - np.sum(z * ramp + y * b.free_step, axis=0)
        return Signature(
            length=n + b.length,
            power=b.power @ self.power,
            step_state=b.step_state + b.power @ z,
            ramp_state=b.ramp_state + n * b.step_state + b.power @ y,
            free=self.free + self.power.T @ b.free @ self.power,
            free_step=self.free_step + self.power.T @ step,
            free_ramp=self.free_ramp + self.power.T @ ramp,
            step=self.step + np.maximum(b.step - np.sum(z * (b.free_step + step), axis=0), 0.0),
            cross=self.cross + cross,
            ramp=self.ramp + np.maximum(ramps, 0.0),
        )


class Signatures:
    """The signatures of one filter, built by doubling as they are asked for."""

    def __init__(self, kalman: Filter) -> None:
        self.kalman = kalman
        pull, own = kalman.model.C.T @ kalman.weight, np.diag(kalman.weight)
        gain, free = kalman.gain, pull @ kalman.model.C
        self._known = {
            1: Signature(1, kalman.transition, gain, gain, free, pull, pull, own, own, own)
        }

    def __getitem__(self, length: int) -> Signature:
        if length not in self._known:
            first = 1 << (length - 1).bit_length() - 1
            self._known[length] = self[first].then(self[length - first])
        return self._known[length]


class Residuals:
    """A record's `predicted` readings and `innovations`, of which each statistic is a few sums.

    `drive` (T,) says by what factor the plant is driven beyond its clean range.
    """

    def __init__(
        self,
        signatures: Signatures,
        predicted: Array,
        innovations: Array,
        clip: Array,
        drive: Array | None = None,
    ) -> None:
        self.signatures, self.samples = signatures, len(innovations)
        kalman, self._predicted = signatures.kalman, predicted
        self.spikes = innovations @ kalman.weight / np.sqrt(np.diag(kalman.weight))
        #: The innovations' variance over the model's, (T, 1), if that changes with time.
        self.variance = None if drive is None else _risen_variance(self.spikes, drive)
        if self.variance is not None:
            self.spikes /= np.sqrt(self.variance)
        shrink = np.maximum(np.max(np.abs(self.spikes) / clip, axis=1, keepdims=True), 1.0)
        self._clipped, self._innovations = self.spikes / shrink, innovations / shrink

    @property
    def surprise(self) -> Array:
        """Minus the log likelihood of each row, (T,), under a law with heavy tails."""
        return np.asarray(np.log1p(np.minimum(np.abs(self.spikes), 1e30) ** 2 / 4).sum(axis=1))

    def ends(self, test: Statistic) -> Indices:
        """Return one past the last sample of each window; the last ends the record."""
        return np.arange(self.samples, test.length - 1, -test.stride)[::-1]

    def __call__(self, test: Statistic) -> Array:
        """Return the statistic's size for each window (rows) and sensor (columns)."""
        n = test.length
        first = (self.samples - n) % test.stride
        start = slice(first, self.samples - n + 1, test.stride)
        end, last = slice(first + n, None, test.stride), slice(first + n - 1, None, test.stride)
        if test.shape == "spike":
            return np.abs(self.spikes)
        if test.shape == "step":
            signature = self.signatures[n]
            total = self._sum[end] - self._sum[start] + self._later[last] @ signature.step_state
            information = signature.step
            if self.variance is not None:
                # The share of the information that lies in the step's first samples.
                early = np.clip(2 * self.signatures[n // 2].step / information - 1, 0.0, 1.0)
                mean = (self._variance_sum[end] - self._variance_sum[start]) / n
                edge = np.maximum(self.variance[start], self.variance[1:][start])
                information = information * (early * edge + (1 - early) * mean)
            return np.asarray(np.abs(total) / np.sqrt(information))
        if test.shape == "ramp":
            signature = self.signatures[n]
            total = n * self._sum[end] - (self._double_sum[end] - self._double_sum[start])
            total += self._later[last] @ signature.ramp_state
            if self.variance is not None:
                total /= np.sqrt((self._variance_sum[end] - self._variance_sum[start]) / n)
            return np.asarray(np.abs(total) / np.sqrt(signature.ramp))
        one, two = (sums[end] - sums[start] for sums in getattr(self, f"_{test.shape}"))
        if test.shape == "scatter":
            # Wilson and Hilferty's cube root makes a chi-square nearly normal.
            spread = 2 / (9 * (n - 1))
            root = np.cbrt((two - one**2 / n) / (n - 1))
            return np.asarray(np.maximum(root - 1 + spread, 0.0) / np.sqrt(spread))
        if self.variance is not None:
            # What harder driving adds is a nonlinearity's error, so it can follow the signal.
            share = _running(1 - 1 / self.variance)
            two = two * (1 + (share[end] - share[start]) / _COHERENT)
        return np.asarray(np.abs(one) / np.sqrt(np.abs(two) + 1e-9))

    def pointwise(self) -> Array:
        """Return each reading's error given all other readings, over its variance."""
        kalman = self.signatures.kalman
        return kalman.pointwise(self._innovations) * np.sqrt(kalman.point_information)

    @cached_property
    def _later(self) -> Array:
        kalman = self.signatures.kalman
        return kalman.adjoint(self._innovations @ (kalman.weight @ kalman.model.C))

    @cached_property
    def _sum(self) -> Array:
        """The running sum of `pointwise`, from the adjoint that its users need anyway."""
        kalman = self.signatures.kalman
        return _running(self._innovations @ kalman.weight - self._later @ kalman.gain)

    @cached_property
    def _variance_sum(self) -> Array:
        assert self.variance is not None
        return _running(self.variance)

    @cached_property
    def _double_sum(self) -> Array:
        return _running(self._sum[:-1])

    @cached_property
    def _scatter(self) -> tuple[Array, Array]:
        return _running(self._clipped), _running(self._clipped**2)

    @cached_property
    def _gain(self) -> tuple[Array, Array]:
        return self._against(self._predicted)

    @cached_property
    def _lag(self) -> tuple[Array, Array]:
        return self._against(np.diff(self._predicted, axis=0, prepend=self._predicted[:1]))

    def _against(self, regressor: Array) -> tuple[Array, Array]:
        regressor = np.clip(regressor, -100.0, 100.0)
        return _running(self._clipped * regressor), _running(regressor**2)


def _running(values: Array) -> Array:
    """Return the sums of the first 0, 1, 2, ... rows."""
    sums = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def _risen_variance(spikes: Array, drive: Array) -> Array | None:
    """Return the factor (T, 1) by which harder driving has raised all sensors' noise.

    A nonlinearity's error grows with the square of the signals, so the factor is at most
    ``drive^4``. It is no more than most sensors show, about their local mean.
    """
    if drive.max(initial=0.0) <= 1:
        return None
    spikes = np.clip(spikes, -1e6, 1e6)
    local = moving_mean((spikes - moving_mean(spikes, _LOCAL // 4)) ** 2, _LOCAL)
    shown = np.quantile(local, 0.5, axis=1, method="lower")
    return np.clip(shown, 1.0, np.clip(drive, 1.0, 1e6) ** 4)[:, None]
