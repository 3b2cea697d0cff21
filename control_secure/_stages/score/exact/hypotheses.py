"""Hypotheses about some rows of a record: the filter that allows for each, and its likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...._filtering.kalman import Filter
from ...._numerics.arrays import OVERLAP, Array, Subset, indices
from ...events import HEALTHY, PLANT, Hypothesis
from .bank import Bank
from .consensus import KalmanDetector
from .likelihood import (
    Evidence,
    Fit,
    fitted_direction,
    parameter_price,
    refined_direction,
)

#: So many of the most suspect sensors are candidates, and so many causes are weighed in full.
_SUSPECTS, _WEIGHED = 4, 6
#: A cause that accounts for less than this share of a gross misfit is not tried.
_PLAUSIBLE = 0.05
#: An unknown input is given this many times the size that the innovations show, so that
#: the filter follows it even when it is slow.
_AMPLE = 30.0
#: A channel's clean range is about so many of its deviations, and an input is off by no more.
_RANGE = 4.0
#: The shape of a fault tells causes apart only after so many samples that fit.
_LEAD_IN = 12
#: Above this order, the direction of a disturbance that varies is not sought.
_REFINED_ORDER = 24
#: A plant event moves the state in ways that the clean record hardly did, so the model is
#: taken to be this far off, as a share of the event's size.
_DIRECTION_ERROR = 0.1


class Hypotheses:
    """The hypotheses about some `rows`, in which `spans` (counted from their start) misfit.

    The sensors in `given` are known to be of no use there.
    """

    def __init__(self, bank: Bank, rows: slice, spans: list[slice], given: Subset) -> None:
        self.bank, self.rows, self.spans, self.given = bank, rows, spans, given
        self.span, self.extent = spans[0], _extent(spans)
        self.pool = bank.sensors - given
        self.has_lead_in = self.span.start >= _LEAD_IN + bank.model.order // len(self.pool)
        #: Whether one sensor is left. No filter does without it, so its fault is an unknown input.
        self.is_lone = len(self.pool) == 1 and bank.plant_events
        self._nominal = bank.detector(rows)
        self._detectors: dict[Hypothesis, KalmanDetector] = {}
        self._columns: dict[tuple[Hypothesis, Hypothesis], Array] = {}
        self._rankings: dict[Hypothesis, dict[Hypothesis, float]] = {}
        self._fits: dict[Hypothesis, dict[Hypothesis, list[Fit]]] = {}
        self._powers: dict[Hypothesis, float] = {}

    def kept(self, hypothesis: Hypothesis) -> Subset:
        return self.pool if self.is_lone else self.pool - hypothesis.sensors

    def fits(self, hypothesis: Hypothesis, within: float = 1.0) -> bool:
        kept = self.kept(hypothesis)
        if not kept or len(kept) < len(hypothesis.inputs) + hypothesis.plant:
            return False
        return self.detector(hypothesis).misfit(kept) <= within

    @property
    def confidence(self) -> float:
        """One less the chance of such a misfit in a healthy record.

        At its threshold that chance is the false-alarm rate, and the logarithm of a normal tail
        falls at least with the square of the statistic.
        """
        return float(
            1 - self.bank.false_alarm ** np.clip(self._nominal.misfit(self.pool), 1, 9) ** 2
        )

    def fits_any_state(self) -> bool:
        """Tell whether all sensors agree if the state may do anything."""
        return self.bank.model.order >= len(self.pool) or self._any_state.misfit(self.pool) <= 1

    @cached_property
    def _any_state(self) -> KalmanDetector:
        order, sensors = self.bank.model.order, len(self.bank.model.C)
        unknown = self._sized(HEALTHY, np.eye(order + sensors, order), False) if order else None
        return self.bank.detector(self.rows, unknown)

    def detector(self, hypothesis: Hypothesis) -> KalmanDetector:
        """Return the detector that allows for the unknown inputs of a hypothesis."""
        if not self.not_left_out(hypothesis):
            return self._nominal
        if hypothesis not in self._detectors:
            self._detectors[hypothesis] = detector = self._allowing(hypothesis)
            rest = hypothesis - PLANT
            kept = self.kept(rest)
            small = self.bank.model.order <= _REFINED_ORDER
            if hypothesis.plant and small and detector.misfit(kept) > 1:
                base, key = self.detector(rest), (rest, PLANT)
                u, y = base.signals(kept)
                direction = refined_direction(
                    base.filter(kept), u, y[:, indices(kept)], base.innovations(kept)
                )
                self._columns[key] = self._sized(rest, self._into_state(direction), True)
                self._detectors[hypothesis] = self._allowing(hypothesis)
        return self._detectors[hypothesis]

    def unknown(self, hypothesis: Hypothesis) -> Array:
        """Return the columns of all the unknown inputs of a hypothesis."""
        return np.hstack([self.columns(hypothesis, c) for c in self.not_left_out(hypothesis)])

    def not_left_out(self, hypothesis: Hypothesis) -> Hypothesis:
        """Return the causes that are allowed for as unknown inputs."""
        return hypothesis if self.is_lone else replace(hypothesis, sensors=frozenset())

    def _effect_of(self, channel: Hypothesis) -> Array:
        """Return the columns (n + p, k) along which a channel's fault acts, its own first."""
        if channel.inputs:
            return self.bank.inputs[min(channel.inputs)]
        sensors, order = self.bank.model.C.shape
        return np.eye(order + sensors, 1, -order - min(channel.sensors))

    def column_of(self, channel: Hypothesis, kept: Subset) -> tuple[Array, Array]:
        """Return how a channel's fault acts on the state (n,) and on the `kept` sensors."""
        state, sensors = np.split(self._effect_of(channel)[:, 0], [self.bank.model.order])
        return state, sensors[indices(kept)]

    def columns(self, hypothesis: Hypothesis, cause: Hypothesis) -> Array:
        """Return the columns (n + p, k) by which a hypothesis allows for one of its causes."""
        rest = hypothesis - PLANT if cause.plant else hypothesis - self.not_left_out(hypothesis)
        if (rest, cause) not in self._columns:
            if cause.plant:
                detector, kept = self.detector(rest), self.kept(rest)
                columns = self._into_state(
                    fitted_direction(
                        detector.filter(kept), detector.innovations(kept), self.first_span(rest)
                    )
                )
            else:
                columns = self._effect_of(cause)
            self._columns[rest, cause] = self._sized(rest, columns, cause.plant)
        return self._columns[rest, cause]

    def ranking(self, hypothesis: Hypothesis) -> dict[Hypothesis, float]:
        """Return further causes with their log likelihood ratios, the likeliest first."""
        if hypothesis not in self._rankings:
            bank, detector, kept = self.bank, self.detector(hypothesis), self.kept(hypothesis)
            kalman, errors = detector.filter(kept), detector.innovations(kept)
            order = bank.model.order
            span = _extent(self._misfitting(hypothesis))
            evidence = Evidence(kalman, errors, detector.spread(kept), span)
            most = self._most_sensors()
            suspects = [j for j in detector.ranking(kept) if j not in bank.trusted]
            tried = _SUSPECTS if most is None or len(hypothesis.sensors) < most else 0
            short = [Hypothesis(frozenset([j])) for j in suspects[:tried]]
            short += Hypothesis(inputs=frozenset(bank.inputs.keys() - hypothesis.inputs))
            columns = {cause: self.column_of(cause, kept) for cause in short}
            if len(short) > _WEIGHED:
                short.sort(key=lambda cause: -max(evidence.of(*columns[cause], roughly=True)).ratio)
            self._fits[hypothesis] = fits = {
                cause: evidence.of(
                    *columns[cause], self.carried(hypothesis, cause), bool(cause.sensors)
                )
                for cause in short[:_WEIGHED]
            }
            ratios = {cause: max(shapes).ratio for cause, shapes in fits.items()}
            # A direction would fit anything that has no more values than it has entries.
            values = (len(errors) - self.span.start) * (len(kept) - (not self.is_lone))
            if bank.plant_events and not hypothesis.plant and values > 2 * order > 0:
                direction = self.columns(hypothesis, PLANT)[:order, 0]
                ratio = max(evidence.of(direction, np.zeros(len(kept)))).ratio
                ratios[PLANT] = ratio - parameter_price(ratio, order - 1)
            least = _PLAUSIBLE * evidence.gross
            ranked = sorted(ratios, key=ratios.__getitem__, reverse=True)
            self._rankings[hypothesis] = {c: ratios[c] for c in ranked if ratios[c] > least}
        return self._rankings[hypothesis]

    def odds(self, hypothesis: Hypothesis, among: list[Hypothesis]) -> dict[Hypothesis, float]:
        """Return the ratios of some channels in `ranking`, with a prior on the size of each fault.

        A ratio takes every order of magnitude to be as likely. The prior is half-Cauchy, with the
        channel's own deviation for its scale: faults that are ten times smaller than that, or ten
        times larger, are a fifth as common.
        """
        fits = {c: self._fits[hypothesis][c] for c in among if c in self._fits[hypothesis]}
        more = self._falsified(list(fits)) if len(fits) == len(among) and not hypothesis else {}
        return {
            c: max(ratio + _size_prior(size) for ratio, size, _ in own + more.get(c, []))
            for c, own in fits.items()
        }

    def _falsified(self, channels: list[Hypothesis]) -> dict[Hypothesis, list[Fit]]:
        """Return the fits of faults in the record alone, which a controller would not have seen."""
        bank, sensors = self.bank, len(self.bank.model.C)
        if len(self.pool) < sensors or not (loop := bank.closed_loop()):
            return {}
        places = [min(c.sensors or [sensors - 1 + bank.column(*c.inputs)]) for c in channels]
        u, y = self._nominal.signals(self.pool)
        fits = loop.falsified(u, y, self._nominal.spread(self.pool), self.extent, places)
        return dict(zip(channels, fits, strict=True))

    def shape_of(self, channel: Hypothesis) -> Fit | None:
        """Return the likeliest fault of a channel alone, unless its shape is random."""
        fits = self._fits.get(HEALTHY, {}).get(channel)
        return max(fits) if fits and max(fits).rows else None

    def carried(self, hypothesis: Hypothesis, cause: Hypothesis) -> Array:
        """Return an input's record, or a sensor's readings."""
        if cause.inputs:
            return self.bank.u[self.rows, self.bank.column(*cause.inputs)]
        return self.detector(hypothesis).signals(self.kept(hypothesis))[1][:, min(cause.sensors)]

    def first_span(self, hypothesis: Hypothesis) -> slice:
        """Return the first span that still misfits under a hypothesis."""
        return self._misfitting(hypothesis)[0]

    def _misfitting(self, hypothesis: Hypothesis) -> list[slice]:
        spans = self.detector(hypothesis).spans(self.kept(hypothesis)) if hypothesis else []
        return spans or self.spans

    def _most_sensors(self) -> int | None:
        most = self.bank.max_attacked
        return None if most is None else max(most - len(self.given - self.bank.absent), 0)

    def _allowing(self, hypothesis: Hypothesis) -> KalmanDetector:
        return self.bank.detector(self.rows, self.unknown(hypothesis), self._power(hypothesis))

    def _power(self, hypothesis: Hypothesis) -> float:
        """Return about the mean square of the faults by which its inputs would give the misfit."""
        if not (hypothesis.inputs and self.bank.model_error):
            return 0.0
        if hypothesis not in self._powers:
            kept, inputs = self.kept(hypothesis), self.bank.inputs
            kalman, errors = self._nominal.filter(kept), self._nominal.innovations(kept)
            white = np.clip(errors[self.extent] @ kalman.whitener.T, -1e50, 1e50)
            excess = max(np.sum(white**2) / len(white) - len(kept), 0.0)
            reach = max(self._information(kalman, kept, inputs[i]) for i in hypothesis.inputs)
            self._powers[hypothesis] = float(min(excess / reach, _RANGE**2))
        return self._powers[hypothesis]

    def _information(self, kalman: Filter, kept: Subset, columns: Array) -> float:
        """Return the energy that a unit pulse along the first column leaves in the innovations."""
        state, sensors = np.split(columns[:, 0], [self.bank.model.order])
        sensors = sensors[indices(kept)]
        state = state - kalman.gain @ sensors
        return float(
            abs(sensors @ kalman.weight @ sensors + state @ kalman.gramian @ state) + 1e-100
        )

    def _into_state(self, direction: Array) -> Array:
        """Return the columns of a plant event: its direction, and a little of every other."""
        order, sensors = len(direction), len(self.bank.model.C)
        unit = direction / (np.abs(direction).max(initial=0.0) + 1e-300)
        blur = _DIRECTION_ERROR / _AMPLE * np.eye(order + sensors, order * (not self.bank.exact))
        return np.c_[np.append(unit, np.zeros(sensors)), blur]

    def _sized(self, rest: Hypothesis, columns: Array, fitted: bool) -> Array:
        """Scale `columns` so that unit noise along the first covers the misfit.

        Unless they are `fitted` to these rows, the scale is a power of ten, so that other rows
        can share the filter.
        """
        detector, kept = self.detector(rest), self.kept(rest)
        kalman = detector.filter(kept)
        information = self._information(kalman, kept, columns)
        peak = np.linalg.norm(detector.innovations(kept) @ kalman.whitener.T, axis=1).max()
        size = np.clip(_AMPLE * min(peak, 1e100) / np.sqrt(information), 1e-12, 1e12)
        return np.asarray(columns * (size if fitted else 10 ** np.ceil(np.log10(size))))

    def _forgiven(self, rest: Hypothesis, cause: Hypothesis) -> float:
        """Return how much the model's error may take off the log likelihood of an input's fault.

        That error grows with the fault, and with how far it takes the plant beyond the clean range.
        """
        values = (self.extent.stop - self.extent.start) * len(self.kept(rest))
        power = self._power(Hypothesis(rest.sensors) | cause)
        if cause.inputs and self.bank.model_error:
            start, stop = (self.rows.start + k for k in (self.extent.start, self.extent.stop))
            thinned = slice(start, stop, (stop - start) // OVERLAP + 1)
            drive = self.bank.drive(thinned, self.kept(rest)).clip(1.0, 1e6)
            power += _RANGE**2 * float(np.mean(drive**2) - 1)
        return values * power * self.bank.model_error / 2

    def _plant_ratio(self, rest: Hypothesis) -> float:
        """Return the log likelihood ratio of a plant event, before the price of its direction."""
        ratio = self.ranking(rest).get(PLANT, 0.0)
        return float(ratio + parameter_price(ratio, self.bank.model.order - 1))


def _size_prior(size: float) -> float:
    """Return the logarithm of the half-Cauchy density of log `size`, but for a constant."""
    log = np.log(max(size, 1e-300))
    return float(-np.logaddexp(log, -log))


def _extent(spans: list[slice]) -> slice:
    """Return the rows from the first span to the last, all of which a cause has to explain."""
    return slice(spans[0].start, spans[-1].stop)
