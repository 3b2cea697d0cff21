"""Simulated fields of sensors whose long logs leave the conditions of their clean record."""

import numpy as np

from ..score.faults import between, lagged
from ..score.logs import Log


def _weather(rng, rows, pace):
    """Return noise of unit size that changes in some `pace` rows."""
    white = np.append(0, rng.standard_normal(rows + int(4 * pace)))
    return lagged(lagged(white, pace), 1 + pace * rng.random() / 8)[-rows:] * np.sqrt(2 * pace - 1)


def _causes(rng, rows):
    """Return what moves a whole region, (k, rows): the year, the day, fronts and downpours."""
    time, day = np.arange(rows), rng.choice([24, 48, 96, 144, 288])
    angle = 2 * np.pi * (time / between(rng, 9000, 70_000) + rng.random())
    fronts = [_weather(rng, rows, between(rng, 20, 1000)) for _ in range(3)]
    sun = np.exp(0.4 * np.sin(angle) + 0.3 * fronts[0])
    rain = rng.exponential(1, rows) * (rng.random(rows) < between(rng, 2e-4, 3e-3))
    rain = lagged(lagged(np.append(0, rain), pace := between(rng, 10, 300)), 4)[1:] * 3 * pace
    hours = 2 * np.pi * time / day
    daily = [
        sun * np.sin(hours),
        sun * (2 * np.maximum(np.cos(hours), 0) - 0.6),
        np.sin(1.93 * hours),
    ]
    return np.array([between(rng, 1, 6) * np.sin(angle), np.cos(angle), *fronts, rain, *daily])


def _probe(rng, x, noise, unlike):
    """Return how an honest probe reads `x`: late, bent, noisy, rounded, and perhaps at a limit."""
    bend = rng.normal(0, 0.15 * unlike)
    x = np.expm1(np.clip(bend * lagged(x, between(rng, 1, 8)), -4, 4)) / bend
    x = x + noise * rng.standard_t(rng.choice([3, 5, 30]), len(x))
    if rng.random() < 0.12:
        x = np.minimum(x, np.quantile(x, rng.uniform(0.6, 0.97)))
    step = noise * between(rng, 0.1, 12)
    # A logger's own calibration may move the converter's steps by a trace.
    trace = step * between(rng, 0.003, 0.05) * rng.standard_normal(len(x)) * (rng.random() < 0.25)
    return np.round(x / step) * step + trace + rng.choice([0, 30])


def outdoors(rng):
    """A few quantities at a few sites. Each site, and each probe, also has weather of its own."""
    clean = int(between(rng, 1200, 12_000))
    rows = clean + int(between(rng, 3000, 30_000))
    causes, sites, columns = _causes(rng, rows), rng.integers(1, 6), []
    local = [_weather(rng, rows, between(rng, 10, 1500)) for _ in range(sites)]
    for _ in range(
        rng.integers(-(-4 // sites), 12 // sites + 1) if sites < 4 else rng.integers(1, 3)
    ):
        weights = rng.standard_normal(len(causes)) * rng.random(len(causes)) ** 2
        weights /= np.linalg.norm(weights)
        own = _weather(rng, rows, between(rng, 10, 800)) * between(rng, 0.02, 0.6)
        apart, noise = between(rng, 0.01, 0.7), between(rng, 0.002, 0.12)
        for site in local:
            x = weights * (1 + apart * rng.standard_normal(len(weights))) @ causes + own
            x += apart * (rng.normal() * site + _weather(rng, rows, between(rng, 3, 2000))) / 3
            columns.append(_probe(rng, x, noise, apart))
    y = np.transpose(columns)
    for j in np.flatnonzero(rng.random(y.shape[1]) < 0.2):
        y[rng.integers(clean, rows) :, j][: int(between(rng, 2, 1000))] = np.nan
    return Log(y[:clean, :0], y[:clean], [(y[clean:, :0], y[clean:], np.zeros(rows - clean))])


def vehicle(rng):
    """Wheels, pulse counts and a compass, on a drive that may be brisker than the clean one."""
    clean = int(between(rng, 2000, 8000))
    rows = clean + int(between(rng, 2000, 10_000))
    vigour = lagged(np.where(np.arange(rows) < clean, 1, between(rng, 0.7, 2.5)), 200)
    speed, turn, road = (
        _weather(rng, rows, between(rng, *x)) for x in [(80, 800), (20, 300), (1, 9)]
    )
    speed = np.maximum(lagged(speed, 30) + rng.uniform(0.7, 3), 0) * vigour
    turn = lagged(turn, 10) * np.tanh(2 * speed) * vigour
    heading = np.cumsum(turn) / between(rng, 50, 400)
    wheels = [
        speed * (1 + side * turn / 40 + road * rng.normal(0, 0.003)) for side in (1, -1, 0.9, -0.9)
    ]
    push = np.gradient(speed) / (np.gradient(speed).std() + 1e-9)
    signals = [*wheels, turn, speed * turn, push + road / 3, speed**2 / 3 + push, road * speed]
    signals += [np.cos(heading), np.sin(heading), np.cos(heading + 1) + turn / 9]
    noise = between(rng, 0.002, 0.05)
    columns = [x + noise * between(rng, 0.3, 3) * rng.standard_t(5, rows) for x in signals]
    if rng.random() < 0.4:
        columns[:4] = [np.floor(np.cumsum(wheel) * between(rng, 1, 1.01) + 100) for wheel in wheels]
    if rng.random() < 0.3:
        columns[-3:] = [(np.degrees(heading) + rng.standard_t(5, rows)) % 360 for _ in range(3)]
    y = np.transpose(columns)[:, np.sort(rng.permutation(len(columns))[: rng.integers(4, 13)])]
    upset = np.full(rows - clean, 0 if vigour[-1] < 1.3 else np.nan)
    return Log(y[:clean, :0], y[:clean], [(y[clean:, :0], y[clean:], upset)])
