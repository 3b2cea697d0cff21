"""How well each cause accounts for a filter's innovations.

A fault f[k] along a column [b; d] adds ``g * f`` to the whitened innovations e (T, p), with
the signature ``g[0] = V^-1/2 d`` and ``g[k] = V^-1/2 C F^(k-1) (b - K d)``. For ``f = Phi a``
with a ~ N(0, theta I), the log likelihood ratio against no fault is::

    1/2 sum( s[i]^2 theta / (1 + theta l[i]) - log(1 + theta l[i]) )

where l are the eigenvalues of the information ``(g * Phi)' (g * Phi)`` and s the score
``(g * Phi)' e`` along its axes. The logarithm is the price of each free parameter. Phi is a
step, a pulse, a ramp, white noise, a random walk, its integral, a burst of coloured noise, or the
channel's own signal with an offset, whichever is likeliest.

The initial state is fitted too, and while the filter settles its free response can take up much of
a fault. With Q an orthonormal basis of those responses, e and ``g * Phi`` are then multiplied by
``I - Q Q'``.

A sensor's gain also scales its noise. Taking a share a off N readings has the Jacobian
``N log(1 - a)``, which to second order takes N off the score and adds N to the information.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import matrix_power
from scipy import fft
from scipy.linalg import eigh

from ...._filtering.gaps import smooth
from ...._filtering.kalman import WIDE, Filter, Model
from ...._numerics.arrays import Array, observability_factor, rms, solve_lower, triangular
from ...._numerics.recursions import Squares, free_response, polynomial

#: A fault's edge may lie so many samples from where its span shows it.
_LEAD = 8
#: So many samples from a span's onset are weighed singly, and the rest in about as many sums.
_KNOTS = 48
#: Innovations are scaled down to this size at most, lest rounding error pass for evidence.
_LARGEST = 1e4
#: The longest span whose evidence is weighed.
_LONGEST = 8192
#: The correlation times, in samples, of a burst of noise.
_COLOURS = (0.25, 4.0, 64.0)
#: Factors on a variance. The first grid alone would miss the peak of the likelihood by as much as
#: decides between two causes.
_GRIDS = np.logspace(-7, 7, 43), np.logspace(-1 / 3, 1 / 3, 43)
#: Rounds in which the direction of a plant event is refined.
_ROUNDS = 4


class Fit(NamedTuple):
    """A fault's log likelihood ratio against none, and its RMS in the units of its channel.

    One that is not random lies on the `rows` from a start up to a stop.
    """

    ratio: float
    size: float
    rows: tuple[int, ...] = ()


class Evidence:
    """The `innovations` (T, p) of a filter, around a `span` that misfits.

    Healthy ones are `spread` times as large as the filter expects. They are whitened and summed
    between knots, which lie at each sample near the span's edges and wider apart elsewhere. So a
    fault's transient counts, and so does a faint and lasting offset.
    """

    def __init__(self, kalman: Filter, innovations: Array, spread: float, span: slice) -> None:
        white = innovations @ kalman.whitener.T
        # A slow fault begins well before it shows.
        lead = min(max((span.stop - span.start) // 2, 2 * _KNOTS), _LONGEST // 4)
        first = max(span.start - lead, 0)
        last = min(span.stop + 2 * _KNOTS, first + _LONGEST, len(white))
        knots = np.r_[
            np.linspace(first, last, _KNOTS).astype(int),
            span.start - _LEAD : span.start + _KNOTS,
            span.stop - 2 * _LEAD : span.stop + _LEAD,
        ]
        self.kalman, self.rows = kalman, slice(first, last)
        self.knots = np.unique(np.clip(knots, first, last)) - first
        self.roots = np.sqrt(np.diff(self.knots))
        self._span = slice(span.start - first, span.stop - first)
        self.shrunk = max(np.abs(white).max(initial=0.0) / _LARGEST, spread)
        before, white = white[:first] / self.shrunk, white[self.rows] / self.shrunk
        self.sums = np.add.reduceat(white, self.knots[:-1]) / self.roots[:, None]
        #: What the free responses of the initial state can take out of the sums, (K, p, n).
        self.free = np.zeros((*self.sums.shape, 0))
        # A fault that is there from the first samples has no onset to weigh.
        if _LEAD < span.start < 2 * kalman.settling and kalman.model.order:
            self._eliminate_start(before)
        attainable = (np.sum(self.sums**2) - 2 * self.sums.size) / 2
        #: The log likelihood ratio of a cause that explained all the excess, if that is gross.
        self.gross = attainable if attainable > white[: 2 * _KNOTS].size else -np.inf

    def _eliminate_start(self, before: Array) -> None:
        """Fit the initial state again, to the sums and the whitened innovations `before` them."""
        kalman, gaps = self.kalman, np.diff(self.knots)
        step, view = kalman.transition, kalman.whitener @ kalman.model.C / self.shrunk
        prior = np.eye(len(step)) / WIDE
        if len(before):
            blocks = [triangular(observability_factor(step, view, len(before)), prior)]
            shown = solve_lower(blocks[0].T, Squares(step).gather(before @ view)[:, None])
        else:
            blocks, shown = [prior], np.zeros(len(step))
        view = view @ matrix_power(step, len(before))
        leaps = {n: (polynomial(step, np.full(n, n**-0.5)), matrix_power(step, n)) for n in {*gaps}}
        for total, leap in map(leaps.__getitem__, gaps):
            blocks.append(view @ total)
            view = view @ leap
        basis = np.linalg.qr(np.vstack(blocks))[0]
        self.free = basis[len(step) :].reshape(*self.sums.shape, -1)
        self.sums = self.sums - self.free @ (np.append(shown, self.sums) @ basis)

    def of(
        self,
        state: Array,
        sensors: Array,
        signal: Array | None = None,
        measured: bool = False,
        roughly: bool = False,
    ) -> list[Fit]:
        """Return the fit of each shape of a fault along `state` (n,) and `sensors` (p,).

        `signal` (T,) is what the channel carries, if a change of its gain is to be tried. It is
        `measured` if it holds the noise of the innovations, as a sensor's readings do.
        `roughly` leaves out the random shapes, and all but the signature's two strongest axes.
        """
        kalman, roots, length = self.kalman, self.roots, self.knots[-1]
        later = free_response(kalman.transition, state - kalman.gain @ sensors, length)
        pulse = np.vstack([sensors, later @ kalman.model.C.T]) @ kalman.whitener.T
        if not (unit := np.abs(pulse).max()):
            return [Fit(0.0, 1.0)]
        pulse, scale = pulse / unit, self.shrunk / unit
        energy, axes = np.linalg.eigh(pulse.T @ pulse)
        axes = axes[:, -2:] if roughly else axes[:, energy > 1e-14 * energy[-1]]
        step, sums = np.cumsum(pulse @ axes, axis=0), (self.sums @ axes).ravel()
        steps, ramps = self._started(step), self._started(np.cumsum(step, axis=0))
        free = (axes.T @ self.free).reshape(len(sums), -1)
        score, information = steps @ sums, _shared(steps, steps, free)
        ramp_score, ramp_information = ramps @ sums, _shared(ramps, ramps, free)
        tiny, edge = 1e-12 * information.max() + 1e-300, np.log(len(roots))
        own, ramp_own = (
            np.abs(x) + tiny for x in (_crossed(information), np.diag(ramp_information))
        )
        pulses, slopes = _between(score) ** 2 / own, ramp_score**2 / ramp_own
        ramp_squares = slopes / ramp_own * (length - self.knots[:-1]) ** 2 / 3
        fits = [
            self._likeliest(pulses[:, -1:], (pulses / own)[:, -1:], 1, edge),
            self._likeliest(slopes[:, None], ramp_squares[:, None], 1, edge),
            self._likeliest(pulses, pulses / own, 1, 2 * edge),
        ]
        if not roughly:
            white = (np.eye(len(roots)) - np.eye(len(roots), k=1)) / roots[:, None]
            fits += [
                _random(white @ score, white @ information @ white.T, 1.0),
                _random(roots * score, roots * information * roots[:, None], length / 2),
                _random(
                    roots * ramp_score, roots * ramp_information * roots[:, None], length**3 / 12
                ),
                *(_random(x @ score, x @ information @ x.T, 1.0) for x in self._bursts),
            ]
        if signal is not None:
            added, squares = self._gain(signal, measured, step, steps, sums, free, own, scale)
            fits.append(self._likeliest(pulses + added, pulses / own + squares, 2, 2 * edge))
        return [fit._replace(size=fit.size * scale) for fit in fits]

    def _likeliest(self, chi_squares: Array, mean_squares: Array, count: int, price: float) -> Fit:
        """Return the best of some faults with `count` parameters, less the `price` of choosing it.

        Each row is a knot at which they start, and the columns are the last at which they stop.
        """
        best = start, stop = divmod(int(chi_squares.argmax()), chi_squares.shape[1])
        rows = sorted(
            self.rows.start + int(self.knots[k]) for k in (start, stop - chi_squares.shape[1])
        )
        ratio = chi_squares[best] / 2
        return Fit(
            ratio - parameter_price(ratio, count) - price, np.sqrt(mean_squares[best]), (*rows,)
        )

    @cached_property
    def _bursts(self) -> list[Array]:
        """Factors (k, K), in steps, of unit noises that last only for the span, if it has an onset.

        Their correlation is ``exp(-|t| / tau)``, and its double integral gives that of the sums.
        """
        span, knots = self._span, self.knots
        if span.start <= _LEAD:
            return []
        (inside,) = np.nonzero((knots[1:] > span.start - _LEAD) & (knots[:-1] < span.stop + _LEAD))
        edges = knots[inside[0] : inside[-1] + 2]
        means = (np.eye(len(self.roots)) - np.eye(len(self.roots), k=1)) / self.roots[:, None] ** 2
        factors = []
        for tau in _COLOURS:
            apart = np.abs(edges - edges[:, None]) / tau
            integral = (np.expm1(-apart) + apart) / (np.expm1(-1 / tau) + 1 / tau) / 2
            covariance = -np.diff(np.diff(integral), axis=0)
            factors.append(np.linalg.cholesky(covariance).T @ means[inside])
        return factors

    def _gain(
        self,
        signal: Array,
        measured: bool,
        step: Array,
        steps: Array,
        sums: Array,
        free: Array,
        own: Array,
        scale: float,
    ) -> tuple[Array, Array]:
        """Return the chi-square and the mean square that a gain adds to an offset, (K, K + 1).

        `steps` are the sums of the response `step` from each knot, and `own` is the information
        of an offset between two knots, given the `free` responses. A unit of `step` is `scale`
        units of the channel.
        """
        signal = np.clip(signal[self.rows], -1e50, 1e50)
        read = ~np.isnan(signal)
        signal = np.where(read, signal - signal[read].sum() / max(read.sum(), 1), 0.0)
        gains = self._following(step, signal)
        shared, whole = (_crossed(_shared(gains, other, free)) for other in (steps, gains))
        left = np.abs(whole - shared**2 / own) + 1e-9 * whole.max() + 1e-300
        beyond = _between(gains @ sums) - shared / own * _between(steps @ sums)
        if measured:
            # A sum counts as one reading, or as less if the sensor is quieter than its model.
            counts = np.add.reduceat(read * 1.0, self.knots[:-1]) / self.roots**2
            counts = _between(np.cumsum(counts[::-1])[::-1]) * scale**2
            counts = np.clip(counts, -left, left)
            beyond, left = beyond - counts / scale, left + np.abs(counts)
        added = beyond**2 / left
        return added, added / left * signal.var()

    def _started(self, response: Array) -> Array:
        """Return the sums of a `response` (T, r) that starts at each knot, (K, K r)."""
        total = np.vstack([0 * response[:1], np.cumsum(response, axis=0)])
        return self._summed(total.take(np.maximum(self.knots - self.knots[:-1, None], 0), axis=0))

    def _following(self, step: Array, signal: Array) -> Array:
        """Return the same for a fault that equals `signal` from each knot on."""
        ages = np.maximum(self.knots - np.arange(len(signal))[:, None], 0)
        pieces = [
            np.add.reduceat(signal[:, None] * np.append(0.0, column)[ages], self.knots[:-1])
            for column in step.T
        ]
        return self._summed(np.cumsum(np.stack(pieces, axis=2)[::-1], axis=0)[::-1])

    def _summed(self, totals: Array) -> Array:
        return np.asarray(np.diff(totals, axis=1) / self.roots[:, None]).reshape(len(totals), -1)


def parameter_price(ratio: Any, count: Any) -> Any:
    """Return what `count` more fitted parameters cost a log likelihood `ratio` (a g-prior)."""
    return count / 2 * (1 + np.log(np.maximum(2 * ratio / np.maximum(count, 1), 1.0)))


def _shared(one: Array, other: Array, free: Array) -> Array:
    """Return the products of two sets of signatures, less their parts along the columns `free`."""
    return np.asarray(one @ other.T - (one @ free) @ (other @ free).T)


def _between(score: Array) -> Array:
    """Return the scores of a fault from one knot to another or the end, given those from each."""
    return np.asarray(score[:, None] - np.append(score, 0.0))


def _crossed(information: Array) -> Array:
    """Return the information of the faults that `_between` scores."""
    padded = np.pad(information, (0, 1))
    own = np.diag(padded)
    return np.asarray(own + own[:, None] - padded - padded.T)[:-1]


def _random(score: Array, information: Array, power: float) -> Fit:
    """Return the fit of independent normal weights, at their likeliest variance.

    At unit variance the fault has the mean square `power`.
    """
    values, axes = np.linalg.eigh(information)
    if values[-1] <= 0:
        return Fit(0.0, 0.0)
    best, values = 1e6 / values[-1], np.maximum(values, 1e-13 * values[-1])[:, None]
    shown = (axes.T @ score)[:, None] ** 2 / values
    for grid in _GRIDS:
        variances = best * grid
        scaled = values * variances
        ratios = np.sum(shown * scaled / (1 + scaled) - np.log1p(scaled), axis=0) / 2
        best = variances[ratios.argmax()]
    return Fit(ratios.max(), np.sqrt(power * best))


def fitted_direction(kalman: Filter, innovations: Array, span: slice) -> Array:
    """Return the direction d (n,) of the jump or the constant disturbance that fits best.

    For a signal f (T,), it is ``J^-1 sum f[k] r[k]``, with r the filter's adjoint.
    """
    adjoint, samples = _adjoint(kalman, innovations), len(innovations)
    time = np.arange(samples)
    near = time[max(span.start - 2 * _LEAD, 0) : span.start + 2 * _LEAD]
    sums = np.vstack([np.cumsum(adjoint[::-1], axis=0)[::-1], 0 * adjoint[:1]])
    # An event shows one sample after it acts.
    first, last = max(span.start - 1, 0), max(span.stop - 1, span.start)
    signals = [time == first, time >= first, (time >= first) & (time < last)]
    inverses = [_inverse_information(kalman, signal * 1.0) for signal in signals]

    def best(scores: Array, inverse: Array, lengths: Array | float = 1.0) -> int:
        return int(np.argmax(np.sum(scores @ inverse * scores, axis=1) / lengths))

    jump = near[best(adjoint[near], inverses[0])]
    onset = near[best(sums[near], inverses[1], samples - near + kalman.model.order * 1.0)]
    start = near[best(sums[near] - sums[last], inverses[2], np.abs(last - near) + _LEAD * 1.0)]
    stop = (
        start
        + 1
        + best(sums[start] - sums[start + 1 :], inverses[2], time[: samples - start] + _LEAD * 1.0)
    )
    signals = [time == jump, time >= onset, (time >= start) & (time < stop)]
    fits = [(f @ adjoint, _inverse_information(kalman, f * 1.0)) for f in signals]
    score, inverse = max(fits, key=lambda fit: fit[0] @ fit[1] @ fit[0])
    return np.asarray(inverse @ score)


def refined_direction(kalman: Filter, u: Array, y: Array, innovations: Array) -> Array:
    """Fit the direction of a disturbance of any shape, by variable projection (Kaufman, 1975).

    It starts from the d of most ``sum (r[k]' d)^2 / d' N d``, which suits white noise. Each round
    smooths the signal f along d, under a filter that allows for any such signal. That filter's
    ``J^-1 sum f[k] r[k]`` then turns d.
    """
    model, adjoint = kalman.model, _adjoint(kalman, innovations)
    ridge = (1e-9 * np.trace(kalman.gramian) + 1e-100) * np.eye(model.order)
    direction = eigh(adjoint.T @ adjoint, kalman.gramian + ridge)[1][:, -1]
    for _ in range(_ROUNDS):
        direction = direction / (np.linalg.norm(direction) + 1e-300)
        size = rms(adjoint @ direction) / (direction @ kalman.gramian @ direction + 1e-300)
        column = np.append(size * direction, np.zeros(len(model.C)))[:, None]
        allowing = Filter(model.disturbed(column))
        scores = np.nan_to_num(smooth(allowing, u, y)[1])
        signal = size**2 * scores @ direction
        turn = _inverse_information(allowing, signal) @ (signal @ scores)
        direction = direction + turn - (turn @ direction) * direction
    return direction


def unknown_input(model: Model, kalman: Filter, u: Array, y: Array, column: Array) -> Array:
    """Return the smoothed signal (T,) along a `column` that `kalman` allows for."""
    _, process, sensor = smooth(kalman, u, y)
    return np.asarray(process @ column[: model.order] + sensor @ column[model.order :])


def _adjoint(kalman: Filter, innovations: Array) -> Array:
    return kalman.adjoint(kalman.weighted(innovations) @ kalman.model.C)


def _inverse_information(kalman: Filter, signal: Array) -> Array:
    """Return J^-1, (n, n), for a disturbance ``d signal[k]``.

    ``J = sum rho[h] N F^h`` over all lags of the signal's autocorrelation rho, less what
    falls after the record's end and what the free initial state takes.
    """
    step, gramian, samples = kalman.transition, kalman.gramian, len(signal)
    reach = min(kalman.memory, samples)
    padded = fft.next_fast_len(samples + reach, real=True)
    rho = fft.irfft(np.abs(fft.rfft(signal, padded)) ** 2, padded)[:reach]
    rho[0] /= 2
    half = gramian @ polynomial(step, rho)
    end = polynomial(step, signal[::-1][:reach])
    basis, variance = kalman.start_uncertainty(reach, 1e4)
    start = gramian @ step @ polynomial(step, signal[:reach]) @ basis * np.sqrt(variance)
    information = half + half.T - end.T @ gramian @ end
    size = np.sqrt(np.abs(np.diag(information)) + np.sum(start**2, axis=1)) + 1e-60
    information = (information - start @ start.T) / size / size[:, None]
    return np.asarray(np.linalg.pinv(information, 1e-12, hermitian=True) / size / size[:, None])
