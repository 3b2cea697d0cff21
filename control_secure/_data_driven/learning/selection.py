"""Choice of the settings of a fit, for noise-free and for noisy records."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..._filtering.kalman import Filter, Model
from ..._numerics.arrays import (
    NOISE_FLOOR,
    RANK_TOL,
    Array,
    Mask,
    complete_rows,
    independent_columns,
    rank_of,
    rms,
    stretches,
)
from .excitation import changes_seldom
from .realization import MANY_SENSORS, Realizer, Structure, is_identity, state_map
from .sparse import sparse_model
from .validation import best_filter, best_predictor, held_out_error, log_volume
from .windows import LEAST_RIDGE, Windows

#: The share of each run that a trial model is fitted to.
_FIT_SHARE = 0.7
#: The longest window, in samples and in columns.
_MAX_LAG, _MAX_COLUMNS = 48, 480
#: Noise-free data is followed to wider windows, since it has an exact answer.
_MAX_EXACT_COLUMNS = 1600
#: Windows for each regressor, below which noisy data says too little.
_ROWS_PER_REGRESSOR = 4
#: The fewest windows to fit to, and to hold out of each run.
_FEWEST_WINDOWS = 40
#: Unless the caller asks, a noisy model has a state for so many windows, up to a limit.
_WINDOWS_PER_STATE, _MOST_STATES = 8, 160
#: A component of many sensors is kept if its power is this far above the Marchenko-Pastur
#: edge; the noise that scales it is itself an estimate.
_CLEAR_COMPONENT = 1.3
#: The chance of finding feedthrough, or feedback, where there is none.
_LINK_CHANCE = 1e-4
#: Under feedback, the present input acts at once if it leaves under this share of a sensor's
#: innovation variance. A controller with any dither does not.
_DIRECT_SHARE = 0.1
#: With more samples than this for each channel, a full model is never short of data.
_SAMPLES_PER_CHANNEL = 100
#: The most states, and the shortest and longest lag, of a sparse autoregression.
_SPARSE_STATES, _SPARSE_LAGS = 250, (3, 8)
#: A less plain model has to shrink the held-out errors by this share.
CLEAR_GAIN = 0.03
#: The lag and the ridge for step tests, whose few moves cannot support a longer window.
STEP_LAG, _STEP_RIDGE = 8, 1e-3


class TooFewSamplesError(ValueError):
    """The record has too few complete windows to learn from."""


@dataclass(frozen=True)
class Choice:
    """The settings of a fit.

    `trial` was fitted without the samples in `held_out`. It is None for
    noise-free data, which needs no validation, and only one window in `step`.
    """

    mixing: Array
    structure: Structure
    order: int
    trial: Filter | None
    held_out: Mask
    step: int = 1

    def beats(self, other: "Choice", u: Array, y: Array) -> bool:
        """Tell whether its trial predicts the held-out samples clearly better than another."""
        assert self.trial is not None and other.trial is not None
        own, theirs = (
            held_out_error(each, u, y, self.held_out) for each in (self.trial, other.trial)
        )
        return bool(np.mean(own - theirs) < -CLEAR_GAIN)


def fit(u: Array, y: Array, choice: Choice) -> Model:
    """Fit a model with the chosen settings to all of a record."""
    if choice.structure.sparse:
        return sparse_model(Windows(u, y, choice.structure.lag), choice.structure.feedthrough)
    windows = Windows(u, y @ choice.mixing, choice.structure.lag, choice.step)
    mapping = state_map(windows, choice.structure)[:, : choice.order]
    realizer = Realizer(windows, y, choice.mixing, mapping, choice.structure.feedthrough)
    return realizer.model(mapping.shape[1])


def choose_exact(
    u: Array, y: Array, order: int | None, feedthrough: bool | None, mixing: Array | None = None
) -> Choice | None:
    """Return the settings that fit a record exactly, or None if it is noisy."""
    mixing = _mixing(u, y) if mixing is None else mixing
    exact = _exact_windows(u, y @ mixing)
    if exact is None:
        return None
    direct = feedthrough is not False and not _is_exact(exact, direct=False)
    structure = Structure(exact.lag, LEAST_RIDGE, direct, exact=True)
    found = state_map(exact, structure).shape[1]
    if order is not None and order < found:
        return None
    return Choice(mixing, structure, found, None, np.zeros(len(u), dtype=bool), exact.step)


def choose(u: Array, y: Array, order: int | None, feedthrough: bool | None) -> Choice:
    """Choose the settings for scaled inputs `u` (a 1 comes first) and sensors `y`."""
    mixing = _mixing(u, y)
    if exact := choose_exact(u, y, order, feedthrough, mixing):
        return exact
    z, free = y @ mixing, order is None
    held_out = np.zeros(len(u), dtype=bool)
    for run in stretches(complete_rows(u)):
        held_out[run.start + round(_FIT_SHARE * (run.stop - run.start)) : run.stop] = True
    if len(Windows(u[held_out], z[held_out], 0).ends) < _FEWEST_WINDOWS * len(stretches(held_out)):
        held_out = np.arange(len(u)) >= _FIT_SHARE * len(u)
    if changes_seldom(u[:, 1:]):
        return _in_sample(u, y, mixing, order, feedthrough, held_out)
    u_fit, u_test = (np.where(skip[:, None], np.nan, u) for skip in (held_out, ~held_out))
    windows = _widest(u_fit, z, order)
    test = Windows(u_test, z, windows.lag)
    structure = best_predictor(windows, test)
    if feedthrough is None:
        feedthrough = _has_feedthrough(windows, structure)
    least = -(-(order or 0) // z.shape[1])
    lag = min(max(2 * structure.lag, least + 1), windows.lag)
    structure = replace(structure, lag=lag, feedthrough=feedthrough)
    most = min(len(windows.ends) // _WINDOWS_PER_STATE, _MOST_STATES) if order is None else order
    mapping = state_map(windows, structure)[:, :most]
    shorter = windows if lag == windows.lag else Windows(u_fit, z, lag)
    trial = None
    if order is None:
        # The search needs only the signals in the windows, which may be far fewer.
        realizer = Realizer(shorter, z, np.eye(z.shape[1]), mapping, feedthrough)
        trial = best_filter(realizer, windows, test, mapping, feedthrough)
        mapping = mapping[:, : trial.model.order]
    order = mapping.shape[1]
    if trial is None or not is_identity(mixing):
        trial = Filter(Realizer(shorter, y, mixing, mapping, feedthrough).model(order))
    choice = Choice(mixing, structure, order, trial, held_out)
    few = len(u) < _SAMPLES_PER_CHANNEL * (u.shape[1] + y.shape[1])
    sparse = sparse_choice(choice, u, y) if free and few else None
    return sparse if sparse and sparse.beats(choice, u, y) else choice


def _in_sample(
    u: Array, y: Array, mixing: Array, order: int | None, feedthrough: bool | None, held_out: Mask
) -> Choice:
    """Choose the order by Schwarz's criterion, for a test with too few moves to hold any out."""
    z = y @ mixing
    windows = Windows(u, z, min(_widest(u, z, order).lag, max(STEP_LAG, order or 0)))
    structure = Structure(windows.lag, _STEP_RIDGE, True)
    structure = replace(
        structure,
        feedthrough=_has_feedthrough(windows, structure) if feedthrough is None else feedthrough,
    )
    mapping = state_map(windows, structure)[:, : 2 * STEP_LAG if order is None else order]
    realizer, rows = Realizer(windows, y, mixing, mapping, structure.feedthrough), len(windows.ends)
    price = (y.shape[1] + u.shape[1]) * np.log(rows) / rows
    filters = [
        Filter(realizer.model(n))
        for n in range(mapping.shape[1] + 1)
        if order is None or n == mapping.shape[1]
    ]
    best = min(filters, key=lambda each: log_volume(each, u, y) + price * each.model.order)
    return Choice(mixing, structure, best.model.order, best, held_out)


def sparse_choice(like: Choice, u: Array, y: Array) -> Choice | None:
    """Return a sparse autoregression with the feedthrough and the held-out samples of `like`."""
    sensors, feedthrough, best = y.shape[1], like.structure.feedthrough, None
    longest = min(_SPARSE_STATES // sensors, _SPARSE_LAGS[-1])
    for lag in sorted({_SPARSE_LAGS[0], longest}) if longest >= _SPARSE_LAGS[0] else ():
        windows = Windows(np.where(like.held_out[:, None], np.nan, u), y, lag)
        if len(windows.ends) >= _ROWS_PER_REGRESSOR * _FEWEST_WINDOWS:
            trial = Filter(sparse_model(windows, feedthrough))
            structure = Structure(lag, LEAST_RIDGE, feedthrough, sparse=True)
            choice = Choice(np.eye(sensors), structure, trial.model.order, trial, like.held_out)
            best = choice if best is None or choice.beats(best, u, y) else best
    return best


def _mixing(u: Array, y: Array) -> Array:
    """Return the combinations of the sensors that go into a window.

    Many sensors on one plant repeat each other, so their leading components
    are enough. Nothing is lost on the others: all are regressed on the state.
    """
    sensors = y.shape[1]
    ends = Windows(u, y, 1).ends[:8000]
    if len(ends) < 4 or (sensors <= MANY_SENSORS and len(ends) > 20 * sensors):
        return np.eye(sensors)[:, independent_columns(y)]
    now = y[ends] - y[ends].mean(axis=0)
    power, axes = np.linalg.eigh(now.T @ now / len(ends))
    rank = rank_of(power, NOISE_FLOOR**2)
    if rank < min(sensors, len(ends) - 2) / 2:
        return np.asarray(axes[:, -max(rank, 1) :] / np.sqrt(power[-1]))
    if sensors <= MANY_SENSORS:
        return np.eye(sensors)[:, independent_columns(y)]
    past = np.hstack([u[ends], u[ends - 1, 1:], y[ends - 1] @ axes[:, -(len(ends) // 8 + 1) :]])
    gram = past.T @ past
    fitted = np.linalg.solve(gram + 1e-14 * np.trace(gram) * np.eye(len(gram)), past.T @ now)
    noise = np.maximum(rms(now - past @ fitted), 100 * NOISE_FLOOR)
    power, axes = np.linalg.eigh((axes * power) @ axes.T / noise / noise[:, None])
    count = int(np.sum(power > _CLEAR_COMPONENT * (1 + np.sqrt(sensors / len(ends))) ** 2))
    count = min(max(count, 4), _MAX_COLUMNS // 3)
    return np.asarray(axes[:, -count:] / noise[:, None] / np.sqrt(power[-1]))


def _exact_windows(u: Array, z: Array) -> Windows | None:
    """Return windows that predict `z` exactly, or None if there is noise."""
    lag, previous = 1, np.inf
    while True:
        windows = Windows(u, z, lag)
        spare = len(windows.ends) - windows.regressors(lag)
        if spare < 3 or windows.columns > _MAX_EXACT_COLUMNS or lag > 4 * _MAX_LAG:
            return None
        # Exactness shows in a few windows as well as in all.
        stop = windows.ends[: 2 * windows.columns + 200][-1] + 1
        misfit = _misfit(Windows(u[:stop], z[:stop], lag), direct=True)
        if misfit < 0.01 * RANK_TOL:
            longer = Windows(u, z, min(2 * lag, lag + 100 // windows.stride))
            windows = longer if len(longer.ends) > 2 * longer.columns else windows
            if exact := _thinned(windows):
                return exact
        if windows.columns > _MAX_COLUMNS / 3 and misfit > 0.7 * previous:
            return None
        previous, lag = misfit, lag + 1 + (lag // 2 if spare > 3 * windows.columns else 0)


def _thinned(windows: Windows) -> Windows | None:
    """Return few windows whose predictor is exact on all, or None if none is."""
    few = replace(windows, step=max(len(windows.ends) // (2 * windows.columns + 300), 1))
    if few.step > 1 and _is_exact(few, direct=True):
        count = few.regressors(few.lag)
        factor = few.ridged(100 * LEAST_RIDGE, count)
        weights = np.linalg.solve(factor[:count, :count], factor[:count, count:])
        errors = (np.abs(b[:, count:] - b[:, :count] @ weights).max() for b in windows.blocks())
        if max(errors) < RANK_TOL:
            return few
    return windows if _is_exact(windows, direct=True) else None


def _misfit(windows: Windows, direct: bool) -> float:
    """Return the worst signal's prediction error, with or without the present input."""
    factor, signals, inputs = windows.factor, windows.z.shape[1], windows.u.shape[1]
    if not direct:
        chosen = np.r_[0, inputs : windows.columns]
        factor = windows.ridged(LEAST_RIDGE, len(chosen) - signals, chosen)
    spare = len(windows.ends) - windows.regressors(windows.lag)
    return float(np.linalg.norm(factor[-signals:, -signals:], axis=0).max() / np.sqrt(spare))


def _is_exact(windows: Windows, direct: bool) -> bool:
    return _misfit(windows, direct) < RANK_TOL


def _widest(u: Array, z: Array, order: int | None) -> Windows:
    """Return the longest windows that a noisy record can support."""
    first = Windows(u, z, 1)
    least = -(-(order or 0) // z.shape[1])
    top = max(min(_MAX_LAG, _MAX_COLUMNS // first.stride), least + 1, 2)
    for lag in range(top, max(least, 1) - 1, -1):
        windows = Windows(u, z, lag)
        rows = len(windows.ends)
        enough = rows >= max(_ROWS_PER_REGRESSOR * windows.regressors(lag), _FEWEST_WINDOWS)
        if enough and (lag <= max(least, 2) or 3 * rows >= len(first.ends)):
            return windows
    lag = max(least, 2)
    needed = (
        int((max(_ROWS_PER_REGRESSOR * first.regressors(lag), _FEWEST_WINDOWS) + lag) / _FIT_SHARE)
        + 2
    )
    raise TooFewSamplesError(
        f"clean has too few samples: no exact model fits its {len(u)}, and a noisy plant with "
        f"these channels needs at least {needed} without gaps; record for longer"
    )


def _has_feedthrough(windows: Windows, structure: Structure) -> bool:
    """Decide whether the present input acts on the present reading.

    A controller makes the two move together just as feedthrough does. Where
    past readings predict the input there is one, and the link is put down to
    it unless the input explains nearly all of some sensor's surprise.
    """
    inputs, signals, rows = windows.u.shape[1] - 1, windows.z.shape[1], len(windows.ends)
    if not inputs:
        return False
    now_u, now_z = np.arange(1, inputs + 1), np.arange(-signals, 0)
    past = np.arange(inputs + 1, windows.regressors(structure.lag))
    past_u = past[np.arange(len(past)) % windows.stride >= signals]

    def left(targets: Array, *regressors: Array) -> Array:
        chosen = np.r_[0, *regressors, targets]
        count = len(chosen) - len(targets)
        factor = windows.ridged(max(structure.ridge / 10, NOISE_FLOOR), count, chosen)
        return np.asarray(np.sum(factor[count:, count:] ** 2, axis=0) / (rows - count))

    def helps(without: Array, within: Array, added: int) -> bool:
        limit = chdtri(added, _LINK_CHANCE / len(within)) - added
        return bool(np.any((rows - len(past)) * (without / within - 1) > 1.2 * limit))

    surprise, remainder = left(now_z, past), left(now_z, past, now_u)
    if not helps(surprise, remainder, inputs):
        return False
    if not helps(left(now_u, past_u), left(now_u, past), len(past) - len(past_u)):
        return True
    static = not helps(left(now_u, now_z, past_u), left(now_u, now_z, past), len(past))
    return not static and bool(np.any(remainder < _DIRECT_SHARE * surprise))
