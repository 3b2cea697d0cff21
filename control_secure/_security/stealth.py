"""The largest additive attack that the detector lets pass.

An attack a (T, p) adds a linear signature S a to the filter's innovations. Any test needs the
energy of S a, so the attacks that go furthest make ``|S a| / |a|`` small. That ratio is minimised
over the sinusoids of each frequency, with a flat or a quadratic envelope, and over the plant's free
responses. Each minimiser is then scaled, by trials of the detector itself, until half pass.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._data_driven.behavior.redundancy import visibility
from .._data_driven.detection.detector import chance
from .._data_driven.detection.statistics import Residuals, statistics_for
from .._data_driven.isolation.bank import LearnedBank
from .._data_driven.isolation.scores import events_of, network_scores
from .._model_based.witness import undetectable_attack
from .._numerics.arrays import Array, complete_rows
from .._numerics.recursions import powers
from .._progress import progress
from .._records.arguments import Sensors, number, sensor_indices
from .._records.record import SAME_PERIOD, listing
from .._stages.score.table import TYPICAL_FALSE_ALARM
from .._tables import printable
from .reference import Reference, reference_of
from .staircase import critical_size

#: For the exact score and for the slower fitted one: the frequencies, and the trials of each shape,
#: of the best few, and of the very best.
_EFFORT = {True: (20, 4, 40, 500), False: (5, 1, 6, 24)}
#: The fewest and the most samples.
_FEWEST, _MOST = 16, 50_000
ESTIMATE = "No linear model holds, so a fitted score decides, and {} is an estimate."


class Attacker:
    """Holds some `sensors` over so many `samples`, from the one called `first` on."""

    def __init__(self, reference: Reference, sensors: list[int], samples: int, first: int) -> None:
        self.reference, self.sensors, self.samples, self.first = reference, sensors, samples, first
        self.baseline, self._spread = reference.baseline, reference.scaling.y_spread
        self._kalman, self.effort = self.baseline.full().kalman, _EFFORT[self.baseline.linear]
        self._time = np.arange(samples - first)
        self.frequencies = np.geomspace(np.pi / len(self._time), np.pi, self.effort[0])
        u, y = self.baseline.full().signals(self.baseline.u, self.baseline.y)
        self._predicted = np.resize(np.nan_to_num(y[complete_rows(u)]), (2 * samples, y.shape[1]))

    def _is_unbounded(self) -> bool:
        """Tell whether the sensors can add a free response that the others do not see.

        The fitted score has more to go by than the model, so there only trials can tell.
        """
        model, known = self.baseline.model, self.reference
        if self.first or not model.order or not self.baseline.linear:
            return False
        if known.plant:
            system = ct.ss(model.A, model.B, model.C, 0, True)
            return undetectable_attack(system, self.sensors, [0, 1, 2]) is not None
        seen = visibility(self.baseline, known.is_noise_free)
        return bool(np.any(seen[self.sensors].any(0) & ~np.delete(seen, self.sensors, 0).any(0)))

    def sinusoid(self, frequency: float, degree: int = 0) -> Array:
        """Return the least visible one whose envelope is a polynomial of this `degree`."""
        envelopes = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(self._time)), degree).T
        waves = [f(frequency * self._time) * each for f in (np.cos, np.sin) for each in envelopes]
        units = np.eye(len(self.sensors))
        return self._least_visible([np.outer(wave, unit) for wave in waves for unit in units])

    def worst(self, roughly: bool = False) -> Array | None:
        """Return the attack (T, p), in the sensors' units, or None if it is unbounded."""
        if self._is_unbounded():
            return None
        _, few, some, many = self.effort
        shapes = list(self._shapes())
        sizes = [self.passing(shape, few) for shape in progress(shapes, "trying attacks")]
        best = [shapes[k] for k in np.argsort(sizes)[-4 if self.baseline.linear else -2 :]]
        shape = max(best, key=lambda shape: self.passing(shape, some))
        if (size := self.passing(shape, some if roughly else many)) == np.inf:
            return None
        # Without noise there is no chance to pass by, and so it stays short of the limit.
        return shape * size * (0.9 if self.reference.is_noise_free else 1.0)

    def passing(self, shape: Array, trials: int) -> float:
        """Return the factor at which an attack passes half the time."""
        signature, rng = self._signature(shape), np.random.default_rng(0)
        guess = np.sqrt(
            10 * np.sqrt(self.samples) / np.sum((signature @ self._kalman.whitener.T) ** 2)
        )
        trial = self._exact(signature, rng) if self.baseline.linear else self._fitted(shape, rng)
        return critical_size(trial, float(guess), 0.5, trials)

    def _shapes(self) -> Iterator[Array]:
        for frequency in (0.0, *self.frequencies):
            yield self.sinusoid(frequency)
            if self.baseline.linear or not frequency:
                yield self.sinusoid(frequency, 2)
        model = self.baseline.model
        if model.order:
            free = powers(model.C[self.sensors], model.A, len(self._time), 1e10)
            yield self._least_visible(
                list((free * self._spread[self.sensors, None]).transpose(2, 0, 1))
            )

    def _least_visible(self, basis: list[Array]) -> Array:
        """Return the combination of unit energy whose signature has the least."""
        flat = np.reshape(basis, (len(basis), -1))
        _, values, rows = np.linalg.svd(flat, full_matrices=False)
        rows = rows[values >= 1e-8 * values[0]]
        shapes = np.zeros((len(rows), self.samples, len(self._spread)))
        shapes[:, self.first :, self.sensors] = rows.reshape(len(rows), len(self._time), -1)
        white = np.array([(self._signature(x) @ self._kalman.whitener.T).ravel() for x in shapes])
        shape = np.tensordot(np.linalg.eigh(white @ white.T)[1][:, 0], shapes, 1)
        return np.asarray(shape * np.sign(shape.flat[np.abs(shape).argmax()]))

    def _signature(self, attack: Array) -> Array:
        size = np.abs(scaled := attack / self._spread).max()
        rest = np.zeros((self.samples, self._kalman.model.B.shape[1]))
        return np.asarray(size * self._kalman.innovations(rest, scaled / size))

    def _exact(self, signature: Array, rng: np.random.Generator) -> Callable[[float], bool]:
        """Return a trial on drawn innovations."""
        full, sensors = self.baseline.full(), signature.shape[1]
        limits = {
            test: full.threshold(
                test, chance(TYPICAL_FALSE_ALARM, test, self.samples, sensors), 1.0
            )
            for test in sorted(statistics_for(self.samples), key=lambda x: x.shape != "scatter")
        }

        def is_noticed(size: float) -> bool:
            innovations = size * signature + self.reference.noise(rng, self.samples)
            predicted = self._predicted[rng.integers(self.samples) :][: self.samples]
            scores = Residuals(full.signatures, predicted, innovations, full.clip)
            return any(np.any(scores(test) > limit) for test, limit in limits.items())

        return is_noticed

    def _fitted(self, shape: Array, rng: np.random.Generator) -> Callable[[float], bool]:
        """Return a trial on stretches of the clean record, repeated where that is too short."""
        learned, scaling, clean = self.reference.learned, self.reference.scaling, self.baseline
        assert learned

        def is_noticed(size: float) -> bool:
            rows = (
                rng.integers(max(len(clean.y) - self.samples, 1)) + np.arange(self.samples)
            ) % len(clean.y)
            u = np.tile(scaling.u_level, (self.samples, 1))
            u[:, scaling.used] += clean.u[rows, 1:] * scaling.u_spread[scaling.used]
            y = clean.y[rows] * scaling.y_spread + scaling.y_level + size * shape
            return bool(
                events_of(network_scores(LearnedBank(learned, clean, u, y, TYPICAL_FALSE_ALARM)))
            )

        return is_noticed


def _attacker(
    reference: Any, sensors: Sensors, timepts: Any, start: float | None, noise: tuple[Any, Any]
) -> tuple[Attacker, float]:
    """Check the arguments, and return the attacker and the sampling period."""
    t = np.asarray(timepts, dtype=float)
    if t.ndim != 1 or not _FEWEST <= len(t) <= _MOST or not np.all(np.diff(t) > 0):
        raise ValueError(f"timepts must be a list of {_FEWEST} to {_MOST:,} rising times")
    dt = float(np.ptp(t) / (len(t) - 1))
    known = reference_of(reference, dt, *noise)
    period = known.channels.dt or dt
    if np.abs(np.diff(t) / period - 1).max() > SAME_PERIOD:
        raise ValueError(f"timepts must be spaced by the sampling period, {period:g}")
    if not (chosen := sorted(sensor_indices(sensors, known.channels.sensors, "sensors"))):
        raise ValueError("sensors is empty; name at least one sensor")
    first = 0 if start is None else int(np.searchsorted(t, number(start, "start") - dt / 1000))
    if len(t) - first < _FEWEST:
        raise ValueError(f"start is {start}, but {_FEWEST} of the timepts must lie after it")
    if not known.baseline.linear:
        warnings.warn(ESTIMATE.format("this size"), UserWarning, stacklevel=3)
    return Attacker(known, chosen, len(t), first), dt


def worst_attack(
    reference: Any,
    sensors: Sensors,
    timepts: Any,
    *,
    start: float | None = None,
    sensor_noise: Any = None,
    process_noise: Any = None,
) -> Array:
    """Construct the additive attack of most energy that `identify_attacks` lets pass.

    It passes about half the time, at the default settings. An attack of any other
    shape, with a few times its RMS, is nearly always noticed.

    Parameters
    ----------
    reference : Behavior, TimeResponseData, StateSpace or TransferFunction
        The healthy behavior, clean records to learn it from, or a model.
    sensors : str, int or list
        The sensors that the attacker controls.
    timepts : array_like
        The times of the record.
    start : float, optional
        The time from which the attacker acts; by default the first.
    sensor_noise, process_noise : array_like, optional
        For a model, covariances as for `secure_state_estimate`. The first is needed.

    Returns
    -------
    ndarray
        The signal to add, with a row for every sensor and a column for every time.

    Raises
    ------
    ValueError
        If the attack is unbounded: from the first sample on, these sensors can add
        a free response of any size that the others do not see.

    Warns
    -----
    UserWarning
        If a fitted score decides. The size is then an estimate.

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> t = 1.3 * np.arange(200)
    >>> attack = cs.worst_attack(plant, "l2", t, start=26.0, sensor_noise=0.01**2)
    >>> print(attack.std(axis=1).round(2))
    [0.01 0.   0.  ]
    """
    attacker, _ = _attacker(reference, sensors, timepts, start, (sensor_noise, process_noise))
    if (attack := attacker.worst()) is None:
        labels = listing([attacker.reference.channels.sensors[j] for j in attacker.sensors])
        raise ValueError(
            f"the worst attack on {labels} is unbounded: a free response of the plant that no "
            "other sensor sees passes at any size; add a sensor that sees it, or give start for "
            "an attacker who comes later"
        )
    return attack.T


def stealth_plot(
    reference: Any,
    sensors: Sensors,
    timepts: Any,
    *,
    start: float | None = None,
    sensor_noise: Any = None,
    process_noise: Any = None,
) -> Any:
    """Plot the amplitude of a sinusoidal attack that passes half the time, against its frequency.

    Parameters
    ----------
    reference, sensors, timepts, start, sensor_noise, process_noise
        As for `worst_attack`. Several sensors take their least visible shares of one
        sinusoid, and its amplitude is the root of their sum of squares.

    Returns
    -------
    control.ControlPlot
    """
    attacker, dt = _attacker(reference, sensors, timepts, start, (sensor_noise, process_noise))
    length = attacker.samples - attacker.first
    frequencies = np.geomspace(np.pi / length, 0.95 * np.pi, 2 * attacker.effort[0])
    sizes = [
        attacker.passing(attacker.sinusoid(frequency), attacker.effort[2])
        for frequency in progress(frequencies, "trying sinusoids")
    ]
    figure, axis = plt.subplots(figsize=(7, 3.4), layout="constrained")
    lines = np.empty((1, 1), dtype=object)
    amplitudes = np.sqrt(2 / length) * np.array(sizes)
    lines[0, 0] = axis.loglog(frequencies / dt, amplitudes, ".-")
    axis.fill_between(frequencies / dt, amplitudes, amplitudes.min() / 2, alpha=0.15)
    labels = listing([attacker.reference.channels.sensors[j] for j in attacker.sensors], 4)
    title = f"Below the line, a sinusoid on {labels} passes"
    axis.set_title(
        printable(title + " (an estimate)" * (not attacker.baseline.linear)), parse_math=False
    )
    axis.set(xlabel="frequency, in radians per unit of time", ylabel="amplitude")
    axis.set(xlim=frequencies[[0, -1]] / dt, ylim=(amplitudes.min() / 2, 1.5 * amplitudes.max()))
    axis.grid(which="both", color="0.9")
    return ct.ControlPlot(lines, np.array([[axis]]), figure)
