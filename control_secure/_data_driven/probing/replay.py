"""Frozen and replayed sensors, with no clean record.

Each sensor y (T,) is fitted with and without the inputs u (T, m)::

    y[k] = sum a[i] y[k-i] + sum b[i]' u[k-i] + e[k]

An F test asks whether b is zero, and a CUSUM of the two fits' log likelihood ratio finds
the span on which the inputs explain nothing (Basseville and Nikiforov, 1993).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, ncfdtr

from ..._numerics.arrays import Array, check_size, independent_columns
from ..._progress import progress
from ..._records.arguments import attack_count, probability, whole
from ..._records.record import Response, unpack
from ..._stages.description.diagnosis import best_stretch
from ..._stages.events import Finding, Trace
from ..._verdict import Verdict, make_verdict, names, sensor_events
from ..detection.repetition import own_freezes
from ..learning.excitation import order_of
from ..learning.rounding import rounding_steps
from .regression import Regression, lagged, regress, standardized

#: The longest memory tried, in samples, unless `order` asks for more.
_LONGEST_LAG = 40
#: A model is fitted to no more rows than this.
_MOST_ROWS = 5000
#: One sample adds at most this to the log likelihood of a replay, so outliers cannot prove one.
_MOST_PER_SAMPLE = 1.5
#: A span that keeps this share of the input's effect is a burst of noise, not a replay.
_STILL_DRIVEN = 0.4
#: An honest sensor is taken to answer the input at least this share as clearly as the others.
_FAINTEST = 0.1
#: A sensor whose own past leaves this share of its variance is white noise, not a recording.
_WHITE = 0.95
#: Beside noise-free sensors, a record under so many samples is too short for the F test. A
#: sensor is then replayed if it leaves more than this variance, with less than this `signal`.
_SHORT, _INEXACT, _WEAK_SIGNAL = 200, 1e-4, 30


@dataclass(frozen=True)
class _InputFit:
    """How well the input explains one sensor.

    `signal` is the input's share of a one-step prediction over the noise's,
    and is 0 if that is not significant. `lapse` is a stretch that the input
    does not explain.
    """

    whole: Regression
    alone: Regression
    lag: int
    signal: float
    lapse: tuple[int, int] | None = None


def identify_replay(
    response: Response,
    *,
    order: int | None = None,
    max_attacked: int | None = None,
    false_alarm: float = 0.01,
) -> Verdict:
    """Name frozen or replayed sensors, with no clean record.

    A fresh input cannot explain an old recording. Each sensor is regressed on
    its own past and the input, and is blamed where the input explains nothing.
    The input must drive every sensor and must not repeat itself. Other
    attacks, such as a bias, can pass.

    Parameters
    ----------
    response : TimeResponseData
        The record, with an input such as `exciting_input` makes.
    order : int, optional
        An upper bound on the plant's order.
    max_attacked : int, optional
        If more sensors than this fail, all are undecided.
    false_alarm : float, optional
        The chance that this call blames a sensor which the input does drive.

    Returns
    -------
    Verdict
        Without estimates: sizes, and reconstructed false samples, are NaN.

    Examples
    --------
    >>> plant = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    >>> live = ct.forced_response(plant, U=cs.exciting_input(20, seed=0))
    >>> cs.identify_replay(cs.attacks.freeze(live, "v3", value=0.01)).attacked
    ('v3',)
    """
    record = unpack(response, "response")
    (samples, inputs), sensors = record.u.shape, len(record.sensors)
    check_size("response", samples, inputs, sensors)
    chance = probability(false_alarm, "false_alarm") / sensors
    most = sensors - 1 if max_attacked is None else attack_count(max_attacked, sensors)
    u, y = standardized(record.u), standardized(record.y)
    u = u[:, independent_columns(u)]
    longest = _longest_lag(u, order)
    findings = own_freezes(record.y, rounding_steps(record.y), false_alarm / 10)
    absent = {j for j in range(sensors) if np.isnan(y[:, j]).mean() > 0.5}
    accounts = {
        j: _input_fit(u, y[:, j], longest, chance)
        for j in progress(range(sensors), "checking sensors")
        if j not in absent and (j not in findings or np.any(y[:, j] != y[0, j]))
    }
    for j, account in accounts.items():
        # A noise-free sensor that answers exactly was merely at rest for a while.
        if j in findings and account.whole.exact and findings[j].stop < samples:
            del findings[j]
    accounts = {j: account for j, account in accounts.items() if j not in findings}
    peers = [account for account in accounts.values() if account.signal and not account.lapse]
    undecided = set(absent)
    for j, account in accounts.items():
        lapse = account.lapse or _unexplained_by_input(
            u, y[:, j], account, peers, longest, order, chance
        )
        if lapse:
            findings[j] = Finding("replay", *lapse, np.nan)
        elif not account.signal:
            undecided.add(j)
    reason = (
        f"The input explains too little of {names(record, undecided)} to tell; a longer or "
        "stronger input would help."
        if undecided
        else ""
    )
    if len(findings) > most:
        reason = (
            f"No explanation: {names(record, findings)} do not follow the input, which is more "
            f"than {most} sensors. Too many lie, or the input does not reach the plant."
        )
        findings, undecided = {}, set(range(sensors))
    traces = {j: Trace(record.y[:, j].copy()) for j in findings}
    for j, found in findings.items():
        traces[j].estimate[found.start : found.stop] = np.nan
    return make_verdict(record, sensor_events(findings, traces, false_alarm), undecided, [reason])


def _longest_lag(u: Array, order: int | None) -> int:
    """Return the longest memory that the record can test, or refuse the record."""
    samples, inputs = u.shape
    if not inputs:
        raise ValueError(
            "response has no input that changes, so nothing fresh can expose a replay; "
            "drive the plant with an input from exciting_input"
        )
    least = 4 if order is None else whole(order, "order", 1)
    if samples < (needed := (inputs + 2) * least + inputs + 4):
        raise ValueError(
            f"response has too few samples: {samples}, where a plant of order {least} with "
            f"{inputs} input(s) needs at least {needed}"
        )
    longest = min((samples - inputs - 4) // (inputs + 2), max(_LONGEST_LAG, least))
    wanted = min(2 * least + 1, (samples + 1) // (inputs + 1))
    if (found := order_of(u[:_MOST_ROWS], wanted)) < wanted:
        raise ValueError(
            f"response is too poorly excited: its input is persistently exciting of order {found}, "
            f"and {wanted} is needed; drive the plant with an input from exciting_input"
        )
    return int(longest)


def _fits(u: Array, y: Array, lag: int, part: slice) -> tuple[Regression, Regression]:
    """Regress `y` on its past with the inputs, and without them on the same rows."""
    own, driven = lagged(y, range(1, lag + 1)), lagged(u, range(lag + 1))
    y = np.where(np.isnan(driven).any(axis=1), np.nan, y)
    return regress(y, np.hstack([own, driven]), part), regress(y, own, part)


def _f_test(whole: Regression, alone: Regression) -> tuple[int, int, float]:
    """Return the degrees of freedom and the F statistic of the inputs."""
    added = alone.spare - whole.spare
    gain = alone.variance * alone.spare - whole.variance * whole.spare
    return added, whole.spare, max(gain, 0.0) / added / max(whole.variance, 1e-30)


def _input_fit(u: Array, y: Array, longest: int, chance: float) -> _InputFit:
    samples, inputs = u.shape
    lags = sorted({min(lag, longest) for lag in (1, 2, 3, 4, 6, 8, 12, 18, 27, longest)})
    head = slice(0, _MOST_ROWS)
    trials = []
    for lag in lags:
        whole, alone = _fits(u[head], y[head], lag, head)
        if whole.exact and samples > _MOST_ROWS:
            whole, alone = _fits(u, y, lag, slice(None, None, samples // _MOST_ROWS))
        if whole.exact and np.nanmax(np.abs(whole.residual)) < 1e-6:
            return _InputFit(whole, alone, lag, 0.0 if alone.exact else np.inf)
        if lag == 1 or whole.spare > 2 * (inputs + 1) * lag:
            trials.append(
                (whole.variance * (1 + 1.5 * (inputs + 1) * lag / max(whole.spare, 1)), lag)
            )
    lag = min(trials)[1]
    # The stretch that the input explains best stands for the honest sensor.
    parts = [slice(None, None, -(-samples // _MOST_ROWS))]
    for pieces in (2, 4, 8):
        length = samples // pieces
        if length > 5 * (inputs + 1) * lag + 10:
            parts += [
                slice(k * length, k * length + min(length, _MOST_ROWS)) for k in range(pieces)
            ]
    fits = [fit for part in parts if (fit := _fits(u, y, lag, part))[0].spare > 2]
    if not fits:
        return _InputFit(whole, alone, lag, 0.0)
    real = [fit for fit in fits if fdtrc(*_f_test(*fit)) < chance / 2 / len(lags) / len(fits)]
    if not real:
        return _InputFit(*fits[0], lag, 0.0)
    whole, alone = max(
        real,
        key=lambda fit: fit[0].rows ** 0.5 * np.log(fit[1].variance / max(fit[0].variance, 1e-30)),
    )
    signal = alone.variance / max(whole.variance, 1e-30) - 1
    return _InputFit(*fits[0], lag, signal, _unexplained_stretch(whole, alone, chance))


def _unexplained_stretch(
    whole: Regression, alone: Regression, chance: float
) -> tuple[int, int] | None:
    """Find where the sensor's own past predicts it better than the input's help does."""
    noise = max(whole.variance, 1e-16) * (1 + 3 * (whole.rows - whole.spare) / whole.spare)
    spread = max(alone.variance, noise)
    ratio = (whole.residual**2 / noise - alone.residual**2 / spread - np.log(spread / noise)) / 2
    ratio = np.clip(np.nan_to_num(ratio), -_MOST_PER_SAMPLE, _MOST_PER_SAMPLE)
    start, stop = best_stretch(ratio)
    if ratio[start:stop].sum() < np.log(2 * len(ratio) / chance):
        return None
    # A burst of noise spoils the fit too, but the input's part is still there.
    surprise = np.nan_to_num(alone.residual[start:stop])
    expected = surprise - np.nan_to_num(whole.residual[start:stop])
    if (
        surprise @ expected > _STILL_DRIVEN * expected @ expected
        and np.mean(surprise**2) < 10 * spread
    ):
        return None
    first = int(np.argmax(~np.isnan(whole.residual)))
    return (0 if start <= first + 2 else start), (len(ratio) if stop > len(ratio) - 8 else stop)


def _unexplained_by_input(
    u: Array,
    y: Array,
    account: _InputFit,
    peers: list[_InputFit],
    longest: int,
    order: int | None,
    chance: float,
) -> tuple[int, int] | None:
    """Decide, beside the sensors that the input does explain, whether this one is replayed."""
    exact = [peer.lag for peer in peers if peer.signal == np.inf]
    if account.signal == np.inf or account.whole.exact or not peers:
        return None
    if exact and (order or longest >= 1.5 * max(exact)):
        lag = order or max(exact)
        if (start := _end_of_exact_start(u, y, lag)) > 0:
            return start, len(y)
        if (
            len(y) < _SHORT
            and _fits(u, y, longest, slice(None))[0].variance > _INEXACT
            and account.signal < _WEAK_SIGNAL
        ):
            return 0, len(y)
    if account.signal or account.alone.variance > _WHITE - 10 / len(y):
        return None
    least = min(float(np.median([peer.signal for peer in peers])) * _FAINTEST, 1.0)
    added, spare, statistic = _f_test(account.whole, account.alone)
    absent = (
        spare > 2 and ncfdtr(added, spare, min(least * account.whole.rows, 1e4), statistic) < chance
    )
    return (0, len(y)) if absent else None


def _end_of_exact_start(u: Array, y: Array, lag: int) -> int:
    """Return where a sensor that first follows the input exactly stops doing so, or 0."""
    rows = (u.shape[1] + 2) * lag + u.shape[1] + 5
    whole = _fits(u, y, lag, slice(0, rows))[0]
    return int(np.argmax(np.abs(whole.residual) > 1e-5)) if whole.exact else 0
