"""The security index of each input and sensor.

An attack a on the inputs leaves the readings as they were only if it comes with -G a on the
sensors, for the transfer matrix G. So a channel's index is the least support of ``[I; G(z)] a``
that holds it, over the rational functions a(z). Shinohara, Johansson and Sandberg (2025) show that
exciting data determine it; here they give G, and under noise the error of each entry too.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import spectrogram

from .._data_driven.behavior.contents import Learned
from .._data_driven.isolation.self_check import behavior_of
from .._model_based.system import Plant, balancing, normalized, plant_of, without_debris
from .._numerics.arrays import NOISE_FLOOR, RANK_TOL, Array, complete_rows
from .._records.arguments import Sensors, trusted_channels
from .._records.record import listing
from .reference import check_excitation, is_model, transfer
from .supports import Columns, least_supports

#: The numbers that the search may form, which takes a few seconds.
BUDGET = 3e7
#: A noisy G is looked at in these frequencies, in radians per sample.
_FREQUENCIES = np.r_[np.geomspace(0.01, 0.3, 6), np.linspace(0.55, 3.0, 10)]
#: A fitted entry of G has the variance of about so many parameters' worth, and one for each state.
_PARAMETERS = 4


def security_index(reference: Any, *, trusted: Sensors = ()) -> pd.Series:
    """Count the channels that an attacker needs in order to tamper with each one unseen.

    The attack starts while the plant runs, and leaves every reading as it would have
    been. So it takes some inputs, and the sensors that would show them. From a noisy
    record, a path counts only if it stands out of the noise.

    Parameters
    ----------
    reference : Behavior, TimeResponseData, StateSpace or TransferFunction
        The healthy behavior, clean records to learn it from, or a model.
    trusted : str, int or list, optional
        Sensors and inputs that the attacker cannot reach. An index means a sensor.

    Returns
    -------
    pandas.Series
        For each input and then each sensor, the fewest channels, itself among
        them; ``inf`` if no set will do. ``attrs['lower']`` is a tuple of lower
        bounds, and ``attrs['exact']`` tells whether they are the same.

    Warns
    -----
    UserWarning
        If the search was too large to finish. The values are then upper bounds.

    Examples
    --------
    >>> cs.security_index(cs.plants.quadruple_tank()).to_dict()
    {'pump1': 4.0, 'pump2': 4.0, 'h1': 4.0, 'h2': 4.0, 'h3': 4.0, 'h4': 4.0}
    """
    source = (
        plant_of(reference, "reference") if is_model(reference) else behavior_of(reference)._learned
    )
    index = index_of(source, trusted, BUDGET)
    if not index.attrs["exact"]:
        bounds = zip(index.index, index.attrs["lower"], index, strict=True)
        open_ = [f"{label} {low:g} to {high:g}" for label, low, high in bounds if low < high]
        message = f"The search is too large, so some values are upper bounds: {listing(open_, 4)}."
        warnings.warn(message, UserWarning, stacklevel=2)
    return index


def index_of(source: Plant | Learned, trusted: Sensors, budget: float) -> pd.Series:
    """Do as `security_index`, but give no warning."""
    names = source if isinstance(source, Plant) else source.channels
    sensors, inputs = trusted_channels(trusted, names.sensors, names.inputs)
    count = len(names.inputs)
    lower = upper = np.full(count + len(names.sensors), np.inf)
    if not isinstance(source, Plant):
        check_excitation(source)
    if count:
        g, variance = _of_model(source) if isinstance(source, Plant) else _of_data(source)
        identity = np.tile(np.eye(count), (len(g), 1, 1))
        parts = np.hstack([identity, g]), np.hstack([RANK_TOL**3 * identity, variance])
        matrix = Columns.of(*(part.transpose(1, 2, 0) for part in parts))
        zero = [*sorted(inputs), *(count + j for j in sorted(sensors))]
        lower, upper = least_supports(matrix, zero, budget)
    index = pd.Series(upper, [*names.inputs, *names.sensors], name="security index")
    index.attrs |= {"exact": bool(np.all(lower == upper)), "lower": tuple(lower.tolist())}
    return index


def _of_model(plant: Plant) -> tuple[Any, Array]:
    """Return G at points where no path is faint, and the variance of its rounding errors.

    Near the poles, a path through a few states is strong. One through many, such as a dead time,
    keeps its gain only near the frequency zero: within 1 / n of the nearest pole's distance.
    """
    plant = without_debris(plant)
    units = balancing(plant.A, plant.C)
    plant = plant.rescaled(units)
    poles = np.linalg.eigvals(plant.A) if len(plant.A) else np.zeros(1)
    scale = normalized(plant.A)[2]

    def nearest(point: float) -> float:
        away = np.abs(poles - point)
        return float(np.min(away[away > 1e-6 * scale], initial=scale))

    centre, steady = poles.real.max(), float(plant.dt != 0)
    points = centre + np.geomspace(nearest(centre), scale, 3) * np.exp([0.9j, 1.2j, 0.6j])
    points = np.append(points, steady + nearest(steady) / len(poles) * np.exp(1.4j))
    with np.errstate(over="ignore", invalid="ignore"):
        states = transfer(plant.A, plant.B, np.eye(len(plant.A)), 0 * plant.B, points)
        states = states[np.abs(states).max(axis=(1, 2), initial=0.0) < 1e100]
    terms = np.abs(plant.C) @ np.abs(states) + np.abs(plant.D)
    # Balancing can shrink each link of a long chain, so the units that were given count too.
    sizes = (
        np.abs(plant.C / own).max(axis=1, initial=0.0)[:, None]
        * np.abs(states * own[:, None]).sum(axis=1, keepdims=True)
        for own in (np.ones(len(units)), units)
    )
    errors = terms + 1e-3 * np.minimum(*sizes)
    unit = np.maximum(errors.max(axis=2, keepdims=True), 1e-100)
    return (plant.C @ states + plant.D) / unit, (RANK_TOL * errors / unit) ** 2


def _of_data(learned: Learned) -> tuple[Any, Array]:
    """Return the scaled G, and the variance of its errors.

    That is ``n / N`` times the noise's spectrum over the input's, for n parameters and N samples.
    """
    baseline, count = learned.baseline, len(learned.channels.inputs)
    model, kalman = baseline.model, baseline.full().kalman
    # Just outside the unit circle, no integrator's pole is met.
    points = 1.001 * np.exp(1j * _FREQUENCIES[:: 4 if learned.exact else 1])
    g = transfer(model.A, model.B[:, 1 : 1 + count], model.C, model.D[:, 1 : 1 + count], points)
    if learned.exact:
        return g, (
            NOISE_FLOOR * (0.1 + np.abs(g).max(axis=(1, 2), keepdims=True))
        ) ** 2 + 0 * g.real
    shaping = transfer(model.A, kalman.gain, model.C, np.eye(len(model.C)), points)
    noise = (
        np.sum(shaping @ kalman.covariance * shaping.conj(), axis=2).real * baseline.inflation**2
    )
    u = baseline.u[complete_rows(baseline.u), 1:]
    length = int(np.clip(len(u) // (4 * count), 4, 128))
    cycles, _, pieces = spectrogram(u.T, nperseg=length, mode="complex", detrend=False)
    pieces = pieces[:, np.abs(2 * np.pi * cycles - _FREQUENCIES[:, None]).argmin(axis=1)]
    spectra = np.einsum("ifk,jfk->fij", pieces, pieces.conj()) / pieces.shape[2]
    # What an input shares with the others tells nothing of its own path.
    rarity = np.diagonal(np.linalg.inv(spectra + 1e-12 * np.eye(count)), axis1=1, axis2=2).real
    share = (_PARAMETERS + model.order) / baseline.samples
    return g, share * noise[:, :, None] * rarity[:, None]
