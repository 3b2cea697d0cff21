"""When an attack began, what kind it is and how large, from one sensor's deviation.

The deviation d (T,) is the reading minus its estimate from honest sensors, and w is
the filter that whitens it while the sensor is honest. Each kind has a signature s on
a span, found by the generalised likelihood ratio (Basseville and Nikiforov, 1993)::

    max over the span of   <w * d, w * s>^2 / |w * s|^2

The likeliest kind is named if it accounts for the deviation.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy.signal import lfilter

from ..._numerics.arrays import NOISE_FLOOR, OVERLAP, Array, Indices, longest_stretch, rms
from ..events import Finding
from ..score.exact.spans import GAP

#: Own readings that come later than this are called a replay, not a delay.
LONGEST_DELAY = 32
#: The cost of one more fitted parameter, as twice a log likelihood.
_PENALTY = 6.0
#: A named kind may leave this share of the attack's power unexplained.
_UNEXPLAINED = 0.03
#: The whitening filter has a tap for so many clean samples, up to a limit.
_SAMPLES_PER_TAP, _MOST_TAPS = 50, 8
#: A whitened deviation above the first is so far over the noise that its span can be read
#: off: it is wherever the second is exceeded.
_SHARP, _LOUD = 300.0, 8.0
#: A sample is off from so many times the healthy deviation.
_OFF = 3.0
#: A freeze has to hold this share of the deviation's excess power.
_HELD_SHARE = 0.8
#: A kind is also named if it leaves no more than this share of the whitened power.
_LEFT_OVER = 0.1
#: Fewer samples than this have no correlation worth testing.
_FEWEST = 12
#: Readings correlated less than this with their estimate come from another time.
_FOREIGN = 0.55
#: A fault that is over within so many samples is of this kind.
LONGEST_SPIKE, SPIKE = 3, "spike"
#: Readings that move less than this share of their estimate are frozen, whatever their noise.
_STILL = 0.1
#: An estimate that leaves this share of a sensor's deviation explains under half its variance.
UNINFORMED = 0.7
#: An actuator with less gain than this is stuck.
_STUCK = 0.2


def whitening_taps(deviation: Array, floor: float = NOISE_FLOOR) -> Array:
    """Return the filter that turns a healthy deviation into unit white noise.

    It is ``[1, -a] / sigma`` for the autoregression a of the Yule-Walker equations.
    """
    values = deviation[~np.isnan(deviation)]
    order = min(len(values) // _SAMPLES_PER_TAP, _MOST_TAPS)
    moments = np.array([values[h:] @ values[: len(values) - h] for h in range(order + 1)])
    moments /= max(len(values), 1)
    moments[0] = 1.0001 * moments[0] + floor**2
    weights = scipy.linalg.solve_toeplitz(moments[:-1], moments[1:]) if order else moments[:0]
    return np.asarray(np.append(1.0, -weights) / np.sqrt(moments[0] - weights @ moments[1:]))


def evidence_over_time(deviation: Array, taps: Array) -> Array:
    """Return the strongest recent shift or scatter at each sample, in noise deviations."""
    white = filtered(np.nan_to_num(deviation), taps)
    evidence = np.abs(white)
    for length in (n for n in (4, 16, 64, 256) if n <= len(white)):
        box = np.ones(length)
        scatter = np.sqrt(2 * filtered(white**2, box)) - np.sqrt(2 * length)
        shift = np.abs(filtered(white, box)) / np.sqrt(length)
        evidence = np.maximum(evidence, np.maximum(scatter, shift))
    return np.asarray(evidence)


def diagnose(reading: Array, estimate: Array, taps: Array) -> Finding:
    """Describe the attack on one sensor."""
    known = np.flatnonzero(~np.isnan(reading - estimate))
    if len(known) < 2:
        return Finding("other", 0, len(reading), 0.0)
    samples = np.arange(len(reading))
    estimate = np.interp(samples, known, estimate[known])
    deviation = np.interp(samples, known, reading[known] - estimate[known])
    fitter = _Fitter(deviation, taps)
    found = _frozen(reading, known, fitter) or fitter.best(estimate)
    if found.kind in ("other", "replay", "noise") and not found.delay and found.stop < len(reading):
        # Their span is that of the whitened deviation, which goes on for as long as the taps.
        last = samples[max(found.stop - len(taps), found.start) : found.stop]
        off = last[np.abs(deviation[last]) > _OFF * healthy_size(taps)]
        found = replace(found, stop=int(off[-1]) + 1) if len(off) else found
    if found.stop - found.start <= LONGEST_SPIKE and found.stop < len(reading):
        inside = deviation[found.start : found.stop]
        return Finding(SPIKE, found.start, found.stop, float(inside[np.argmax(np.abs(inside))]))
    if found.kind in ("bias", "ramp", "gain"):
        return found
    return replace(found, size=float(np.sqrt(np.mean(deviation[found.start : found.stop] ** 2))))


def diagnose_near(reading: Array, estimate: Array, taps: Array, span: slice) -> Finding:
    """Describe an attack whose `span` is roughly known. Its edges move to fit a known kind."""
    away = np.abs(np.arange(len(reading)) - (span.start + span.stop) / 2)
    near = away <= (span.stop - span.start) / 2 + _FEWEST
    found = diagnose(np.where(near, reading, estimate), estimate, taps)
    start, stop = (
        fitted if abs(fitted - given) < _FEWEST and found.kind != "other" else given
        for fitted, given in ((found.start, span.start), (found.stop, span.stop))
    )
    return replace(found, start=min(start, span.stop - 1), stop=max(stop, start + 1))


def basis_of(taps: Array) -> str:
    """Return what blame on a sensor rests on, from the `taps` that whiten its healthy deviation.

    If that deviation is about as large as the sensor's own, the other channels say nothing of it.
    """
    return "own past" if healthy_size(taps) > UNINFORMED else "others"


def healthy_size(taps: Array) -> float:
    """Return the RMS of a deviation that the `taps` whiten."""
    return float(np.sqrt(np.mean(1 / np.abs(np.fft.rfft(taps, 4096)) ** 2)))


def faults_of(
    reading: Array, estimate: Array, taps: Array, spans: list[slice], lag: int = 0
) -> list[Finding]:
    """Diagnose one channel, whose `spans` may be one fault or several, seen up to `lag` late.

    A filter can follow a lasting fault, which then shows only as it starts and ends. So a
    fault that is still going at the next span takes that span in.
    """

    def behind(found: Finding, spans: list[slice]) -> Finding:
        """Return the finding if it can have caused the spans, and else one that covers them.

        The likeliest shape in a poor estimate may be an error of that estimate.
        """
        if not spans:
            return found
        start, stop = spans[0].start, spans[-1].stop
        # Such errors are largest as a record opens. And a cause does not begin late in its misfit.
        stray = found.start < GAP and not _is_named(found) and start - found.start > lag + GAP
        if not stray and 4 * found.start < start + 3 * stop and found.stop + lag + GAP > start:
            return found
        stop = stop if stop + GAP < len(reading) else len(reading)
        return Finding(
            "other", start, stop, float(rms(np.nan_to_num(reading - estimate)[start:stop]))
        )

    def within(low: int, high: int, first: int) -> Finding:
        """Diagnose some rows, in which the `first` of the spans is the earliest."""
        own, expected = reading[low:high], estimate[low:high]
        if spans and spans[first].start - low > lag + GAP:
            expected = expected + _carried_in(own - expected, taps)
        return diagnose(own, expected, taps)

    whole = behind(within(0, len(reading), 0), spans)
    if len(spans) < 2:
        return [whole]
    covers = _is_named(whole) and whole.start < spans[0].stop and whole.stop > spans[-1].start - 8
    if covers and not (whole.kind == "noise" and _pauses(reading - estimate, taps, spans)):
        return [whole]
    findings, low, first, last = [], 0, 0, 0
    while first < len(spans):
        high = spans[last + 1].start - 1 if last + 1 < len(spans) else len(reading)
        found = within(low, high, first)
        if found.stop == high - low and last + 1 < len(spans):
            last = min(last + 1 + (last - first) // 4, len(spans) - 1)
            continue
        found = replace(found, start=low + found.start, stop=low + found.stop)
        findings.append(behind(found, spans[first : last + 1]))
        low, first, last = max(findings[-1].stop, spans[last].stop), last + 1, last + 1
        low = min(low, high - 2)
    return findings


def _is_named(found: Finding) -> bool:
    return found.kind not in ("other", SPIKE) and (found.kind != "replay" or bool(found.delay))


def _pauses(deviation: Array, taps: Array, spans: list[slice]) -> bool:
    """Tell whether a gap between `spans` is far likelier healthy than as noisy as they are."""
    power = np.minimum(filtered(np.nan_to_num(deviation), taps) ** 2, 1e4)
    level = max(np.concatenate([power[span] for span in spans]).mean(), 1.0)
    gain = np.log(level) - power * (1 - 1 / level)
    return any(gain[a.stop : b.start].sum() > 2 * _PENALTY for a, b in pairwise(spans))


def _carried_in(deviation: Array, taps: Array) -> Array:
    """Return the free response of a deviation whose first samples are healthy.

    The whitening filter starts from rest, and would take what came before them for a jump.
    """
    opening = filtered(np.nan_to_num(deviation[: len(taps)]), taps)[:-1]
    return np.asarray(lfilter([1.0], taps, np.pad(opening, (0, len(deviation) - len(opening)))))


def as_actuator(found: Finding, fault: Array) -> Finding:
    """Return the finding on an input, which is stuck if it hardly follows its record."""
    if found.kind != "gain" or abs(found.size) >= _STUCK:
        return found
    return replace(found, kind="freeze", size=float(rms(fault[found.start : found.stop])))


def filtered(values: Array, taps: Array) -> Array:
    """Return `values` through a causal filter that starts from rest."""
    return np.asarray(np.convolve(values, taps)[: len(values)], dtype=float)


def _frozen(reading: Array, known: Indices, fitter: "_Fitter") -> Finding | None:
    """Return the longest constant stretch, if it holds most of the deviation."""
    run = longest_stretch(np.diff(reading[known]) == 0)
    if run.stop - run.start < 3:
        return None
    start, stop = int(known[run.start]), int(known[run.stop]) + 1
    excess = np.maximum(fitter.white**2 - 9, 0.0)
    if _HELD_SHARE * excess.sum() >= excess[start : stop + len(fitter.taps)].sum():
        return None
    # The first equal value may be the last honest one.
    return Finding("freeze", start + int(abs(fitter.white[start]) < 3), stop, 0.0)


def best_stretch(gain: Array) -> tuple[int, int]:
    """Return the stretch with the largest sum."""
    total = np.append(0.0, np.cumsum(gain))
    stop = int(np.argmax(total[1:] - np.minimum.accumulate(total[:-1]))) + 1
    return int(np.argmin(total[:stop])), stop


class _Fitter:
    """Fits of each kind of attack to a deviation."""

    def __init__(self, deviation: Array, taps: Array) -> None:
        self.deviation, self.taps, self.samples = deviation, taps, len(deviation)
        self.white = filtered(deviation, taps)
        self.score = filtered(self.white[::-1], taps)[::-1]
        self.echo = np.convolve(taps, taps[::-1])[len(taps) - 1 :]
        self.echo[1:] *= 2
        power = np.minimum(self.white**2, 1e4)
        # Far above the noise, the first and last samples off zero say it all.
        self.sharp = bool(np.abs(self.white).max() > _SHARP)
        loud = np.flatnonzero(np.abs(deviation) * taps[0] > _LOUD)
        self.sharp &= len(loud) > 0 and np.abs(taps[1:]).sum() < 0.3 * taps[0]
        self.span = (int(loud[0]), int(loud[-1]) + 1) if self.sharp else self.noisy_stretch(power)

    def noisy_stretch(self, power: Array) -> tuple[int, int]:
        level = 3.0
        for _ in range(3):
            start, stop = best_stretch(power * (1 - 1 / level) - np.log(level))
            level = float(np.clip(power[start:stop].mean(), 1.3, 30.0))
        return start, self.samples if self.samples - stop < 5 + 10 / level else stop

    def best(self, estimate: Array) -> Finding:
        """Return the likeliest kind."""
        reading = estimate + self.deviation
        fits = [self.bias(), self.ramp(), *self.gains(estimate), *self.delays(reading, estimate)]
        costs = [self.cost(found, shape) + _PENALTY * count for found, shape, count in fits]
        found, shape, _ = fits[int(np.argmin(costs))]
        for start, stop in (self.span, (found.start, found.stop)):
            own, expected = (np.std(x[start:stop]) for x in (reading, estimate))
            if stop - start >= _FEWEST and own < _STILL * expected:
                return Finding("freeze", start, stop, 0.0)
        unnamed = Finding("other", *self.span, 0.0)
        if self.is_white() and self.cost(unnamed, 0 * shape) < min(costs):
            return replace(unnamed, kind="noise")
        part = slice(min(found.start, self.span[0]), max(found.stop, self.span[1]))
        left = self.deviation - shape
        before, after = (np.mean(x[part] ** 2) for x in (self.white, filtered(left, self.taps)))
        if after <= 2 + before * (1e-6 if self.sharp else _LEFT_OVER) or (
            not self.sharp and np.sum(left[part] ** 2) <= _UNEXPLAINED * np.sum(shape**2)
        ):
            return found
        return replace(unnamed, kind="replay" if self.is_foreign(reading, estimate) else "other")

    def is_white(self) -> bool:
        """Tell whether the deviation is the healthy one plus white noise.

        The taps colour such noise, and would make its sample correlations scatter more. So it is
        whitened again, by the factor of the banded covariance that it should have.
        """
        white = self.white[slice(*self.span)][:OVERLAP]
        if len(white) < _FEWEST:
            return False
        added = max(1 - 1 / np.mean(white**2), 0.0)
        band = np.append(1 + NOISE_FLOOR, added * self.echo[1:] / 2 / self.echo[0])
        lower = scipy.linalg.cholesky_banded(np.tile(band[:, None], len(white)), lower=True)
        left = scipy.linalg.solve_banded((len(band) - 1, 0), lower, white)
        observed = np.array([left[h:] @ left[:-h] for h in (1, 2, 3)]) / (left @ left)
        spread = np.sum(white**2) ** 2 / np.sum(white**4) > len(white) / 12
        return bool(spread and observed @ observed < 0.02 + 12 / (len(white) + 8))

    def is_foreign(self, reading: Array, estimate: Array) -> bool:
        """Tell whether the readings move as much as the estimate, but not with it.

        A parabola is taken off both, since a smooth error would also spoil their correlation.
        """
        both = np.array([reading, estimate])[:, slice(*self.span)]
        smooth = np.vander(np.linspace(-1, 1, both.shape[1]), 3)
        reading, estimate = both - (smooth @ np.linalg.lstsq(smooth, both.T)[0]).T
        own, expected = np.linalg.norm(reading), np.linalg.norm(estimate)
        return bool(
            len(reading) >= _FEWEST
            and own / 3 < expected < 3 * own
            and abs(reading @ estimate) < _FOREIGN * own * expected
        )

    def cost(self, found: Finding, shape: Array) -> float:
        """Return minus twice the log likelihood, with free variance during the attack."""
        power = filtered(self.deviation - shape, self.taps) ** 2
        inside = power[found.start : found.stop]
        level = max(float(inside.mean()), 1.0)
        outside = power[: found.start].sum() + np.minimum(power[found.stop :], 1e3).sum()
        return float(outside + inside.sum() / level + len(inside) * np.log(level))

    def cut(self, shape: Array, start: int, stop: int) -> Array:
        cut = np.zeros(self.samples)
        cut[start:stop] = shape[start:stop]
        return cut

    def locate(self, shape: Array, start: int, stop: int, free: bool = True) -> tuple[int, int]:
        """Return the stretch on which `shape`, scaled if `free`, explains most."""
        if self.sharp:
            return self.span

        def worth(part: Array, score: Array) -> Array:
            match = np.cumsum(part * score)
            norm = np.cumsum(part * filtered(part, self.echo))
            return np.asarray(match**2 / (norm + 1e-300) if free else 2 * match - norm)

        for _ in range(2):
            start = stop - 1 - int(np.argmax(worth(shape[:stop][::-1], self.score[:stop][::-1])))
            gain = worth(shape[start:], self.score[start:])
            ended = np.argmax(gain) + start + 1
            norm = float(np.sum(filtered(shape[start:], self.taps) ** 2))
            match = float(shape[start:] @ self.score[start:])
            lasting = match**2 / (norm + 1e-300) if free else 2 * match - norm
            stop = int(ended) if gain.max() > 1.02 * lasting + 2 * _PENALTY else self.samples
        return start, stop

    def regress(self, shapes: list[Array], start: int, stop: int) -> tuple[Array, Array]:
        """Return the weights of `shapes` on a stretch, and their sum."""
        cuts = np.array([self.cut(shape, start, stop) for shape in shapes])
        white = np.array([filtered(cut, self.taps) for cut in cuts])
        weights = np.linalg.lstsq(white.T, self.white)[0]
        return weights, weights @ cuts

    def bias(self) -> tuple[Finding, Array, int]:
        ones = np.ones(self.samples)
        fits = []
        for start, stop in {self.locate(ones, 0, stop) for stop in (self.span[1], self.samples)}:
            weights, shape = self.regress([ones], start, stop)
            fits.append((Finding("bias", start, stop, float(weights[0])), shape, 1))
        return min(fits, key=lambda fit: self.cost(*fit[:2]))

    def ramp(self) -> tuple[Finding, Array, int]:
        time = np.arange(self.samples, dtype=float)
        fits = []
        drop = (
            self.span[0]
            + 1
            + np.abs(np.diff(self.deviation[slice(*self.span)], append=0.0)).argmax()
        )
        for stop in {self.span[1], self.samples, self.span[1] if self.sharp else int(drop)}:
            match = np.cumsum(np.cumsum(self.score[:stop][::-1]))
            norm = np.cumsum(filtered(time[:stop] + 1, self.taps) ** 2)
            if stop < self.samples:
                norm += (time[:stop] + 1) ** 2 * np.sum(np.cumsum(self.taps[::-1])[:-1] ** 2)
            start = stop - 1 - int(np.argmax(match**2 / norm))
            shapes = [time - start + 1]
            if self.sharp:
                start, shapes = self.span[0], [*shapes, np.ones(self.samples)]
            shape = self.regress(shapes, start, stop)[1]
            fits.append((Finding("ramp", start, stop, float(shape[stop - 1])), shape, len(shapes)))
        found, shape, count = min(fits, key=lambda fit: self.cost(*fit[:2]))
        return found, shape, count + 1

    def gains(self, estimate: Array) -> list[tuple[Finding, Array, int]]:
        shapes = [estimate, np.ones(self.samples)]
        start, stop = self.span if self.span[1] - self.span[0] > 8 else (0, self.samples)
        for _ in range(2):
            weights = self.regress(shapes, start, stop)[0]
            start, stop = self.locate(weights[0] * estimate + weights[1], start, stop)
        weights, shape = self.regress(shapes, start, stop)
        fitted, deviation = shape[start:stop], self.deviation[start:stop]
        # An imperfect estimate makes any offset follow it, a little or loosely.
        follows = abs(weights[0]) >= 0.2 and 2 * np.var(deviation - fitted) < np.var(deviation)
        if not (self.sharp or follows) and np.var(fitted) < 0.1 * np.mean(fitted**2):
            return []
        return [(Finding("gain", start, stop, 1 + float(weights[0])), shape, 2)]

    def delays(self, reading: Array, estimate: Array) -> list[tuple[Finding, Array, int]]:
        start, stop = self.span
        if stop - start < 3:
            return []
        # Squared distance of the suspect stretch from each earlier stretch, by FFT.
        late, size = self.cut(reading, start, stop), 2 * self.samples
        inside = self.cut(np.ones(self.samples), start, stop)
        spectra = np.fft.rfft([late, inside, estimate, estimate**2], size)
        cross = np.fft.irfft(spectra[1] * spectra[3].conj() - 2 * spectra[0] * spectra[2].conj())
        lags = np.arange(1, max(stop - max((stop - start) // 3, 2), 2))
        distance = (cross[lags] + np.cumsum(late[::-1] ** 2)[::-1][lags]) / (
            stop - np.maximum(start, lags)
        )
        # A periodic signal matches at several lags: the shortest is meant.
        near = distance <= distance.min() + 1e-9 * np.mean(late**2)
        lag = int(lags[np.argmax(near)])
        # What the sensor showed before the record began is unknown.
        shape = np.append(self.deviation[:lag], estimate[:-lag] - estimate[lag:])
        start, stop = self.locate(shape, start, stop, free=False)
        if stop - max(start, lag) < max(3, (stop - start) // 3):
            return []
        kind = "delay" if lag <= LONGEST_DELAY else "replay"
        return [(Finding(kind, start, stop, 0.0, lag), self.cut(shape, start, stop), 2)]
