"""How far a record misfits a Kalman filter that does without some channels.

This is the generalised observer scheme (Frank, 1990). The filter leaves a sensor out, and takes
an input for unknown, so its innovations e do not depend on that channel at all. Each sensor's
innovation given the others' is ``V^-1 e``. Its mean, and the mean of its size, over windows of
several lengths are divided by the most that the same filter showed on the clean record.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._filtering.gaps import predict
from ..._filtering.kalman import Filter, Model
from ..._numerics.arrays import Array, Mask, Subset
from ..._numerics.recent import recent
from ..residuals.smoother import fault_columns
from ..residuals.views import Extension, channels_of
from .drift import Lasting, lasting_faults
from .isolability import sole_sensors
from .likelihood import Evidence, refined_direction
from .misfit import WINDOWS, widened

#: The variance of an unknown input, in units of its clean one.
_UNKNOWN = 1e3
#: A disturbance is allowed so many times the size that would cause all the innovations.
_AMPLE = 10.0
#: So many first innovations are left out, since the initial state was fitted to them.
_OPENING = 8
#: So many filters are kept.
_KEPT = 64


class Observers:
    """The filters of a `model`, beside its clean record `u` (T, 1 + m), `y` (T, p).

    Each sensor's clean peaks are multiplied by its `allowance` (p,).
    """

    def __init__(
        self, model: Model, extended: Extension, u: Array, y: Array, allowance: Array
    ) -> None:
        self._model, self._extended, self._clean = model, extended, (u, y)
        self._inputs, self._allowance = u.shape[1] - 1, allowance
        self._known: dict[Subset, tuple[Filter, Array]] = {}

    def misfit(self, without: Subset, u: Array, y: Array) -> Array:
        """Return the worst ratio at each sample, (T,). The channels are inputs, then sensors."""
        return np.asarray(self.misfits(without, u, y).max(axis=0))

    def misfits(self, without: Subset, u: Array, y: Array) -> Array:
        """Return each channel's worst ratios, (c, T): 0 for an input, and for those left out."""
        out = self._mask(without)
        ratios, kept = np.zeros((len(out), len(y))), ~out[self._inputs :]
        if kept.any():
            kalman, peaks = self._filter(without)
            means = np.array(list(self._means(kalman, out, u, y)))
            ratios[self._inputs :][kept] = np.max(means / peaks, axis=(0, 1))
        return ratios

    def lasting_faults(
        self, without: Subset, u: Array, y: Array, channels: list[int]
    ) -> list[Lasting]:
        """Return the likeliest ramp or step of each of the `channels`, the best first."""
        out = self._mask(without)
        kept = np.flatnonzero(~out | (np.arange(len(out)) < self._inputs)).tolist()
        kalman, among = self._filter(without)[0], [kept.index(j) for j in channels]
        found = lasting_faults(kalman, self._inputs, *self._seen(out, u, y)[:2], among)
        return [each._replace(channel=kept[each.channel]) for each in found]

    def left_by_disturbance(self, without: Subset, u: Array, y: Array) -> Array:
        """Return the mean square (T,) of the whitened innovations beside the likeliest one."""
        out = self._mask(without)
        kalman, (u, y, _) = self._filter(without)[0], self._seen(out, u, y)
        errors = predict(kalman, u, y)[1]
        if kalman.model.order:
            direction = refined_direction(kalman, u, y, errors)
            power = np.mean(np.sum(kalman.weighted(errors) * errors, axis=1))
            size = _AMPLE * np.sqrt(power / (direction @ kalman.gramian @ direction + 1e-30))
            column = np.append(size * direction, np.zeros(y.shape[1]))
            kalman = Filter(kalman.model.disturbed(column[:, None]))
            errors = predict(kalman, u, y)[1]
        return np.asarray(np.mean((errors @ kalman.whitener.T) ** 2, axis=1))

    def likelier_inputs(
        self, channel: int, without: Subset, u: Array, y: Array, span: slice
    ) -> Subset:
        """Return the inputs that a sensor alone answers, and whose fault is likelier than its own.

        A filter without either fits, so only the fault's shape can tell.
        """
        out = self._mask(without)
        kalman, j = self._filter(without)[0], np.count_nonzero(~out[self._inputs : channel])
        sole = sole_sensors(kalman.model, self._inputs, np.sqrt(np.diag(kalman.covariance)))
        if not (tied := [i for i in sole if sole[i] == j and i not in without]):
            return frozenset()
        u, y, _ = self._seen(out, u, y)
        evidence = Evidence(kalman, predict(kalman, u, y)[1], 1.0, span)
        state, direct = (columns.T for columns in fault_columns(kalman.model, self._inputs))
        own = max(evidence.of(state[self._inputs + j], direct[self._inputs + j], y[:, j], True))
        return frozenset(
            i for i in tied if max(evidence.of(state[i], direct[i], u[:, 1 + i])) > own
        )

    def _mask(self, without: Subset) -> Mask:
        return np.isin(range(self._inputs + len(self._model.C)), list(without))

    def _filter(self, without: Subset) -> tuple[Filter, Array]:
        return recent(self._known, without, lambda: self._calibrated(self._mask(without)), _KEPT)

    def _seen(self, out: Mask, u: Array, y: Array) -> tuple[Array, Array, Mask]:
        """Return a filter's inputs and readings, with gaps bridged, and which readings exist."""
        z, present, breaks = channels_of(u, y)
        z[out], kept = 0.0, ~out[self._inputs :]
        u, y = np.c_[np.where(breaks, np.nan, 1.0), z[: self._inputs].T], z[self._inputs :].T
        return self._extended(u, y), y[:, kept], present[self._inputs :][kept]

    def _calibrated(self, out: Mask) -> tuple[Filter, Array]:
        """Return the filter without the channels that are `out`, and its clean peaks."""
        (u, y), unknown = self._clean, np.zeros(self._model.B.shape[1])
        unknown[1 : 1 + self._inputs] = _UNKNOWN * out[: self._inputs]
        model = self._model.noisier(np.zeros(y.shape[1]), unknown)
        kalman = Filter(model, kept := np.flatnonzero(~out[self._inputs :]))
        peaks = [means.max(axis=2, keepdims=True) for means in self._means(kalman, out, u, y)]
        return kalman, widened(np.array(peaks), len(y)) * self._allowance[kept, None]

    def _means(self, kalman: Filter, out: Mask, u: Array, y: Array) -> Iterator[Array]:
        """Yield, for each length, the means (2, sensors kept, T) of the window at each sample."""
        u, y, present = self._seen(out, u, y)
        errors = predict(kalman, u, y)[1] @ kalman.weight
        errors = (errors / np.sqrt(np.diag(kalman.weight))).T * present
        errors[:, :_OPENING] = 0.0
        for length in WINDOWS:
            yield np.abs(uniform_filter1d([errors, np.abs(errors)], length))
