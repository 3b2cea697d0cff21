"""Cost against sensors and samples: ``python -m benchmarks.scale``."""

import tracemalloc
from functools import partial

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from tqdm import tqdm

import control_secure as cs

from . import online, records, rivals
from .common import machine, save_figure, save_table, side_by_side
from .records import response
from .simulation import random_plant, run


def collusion(sensors, liars, states, noise=0.0, seed=0, clean_samples=5000):
    """Return clean and live records, and the liars, who report another valid trajectory."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, states, 4, sensors)
    u, fresh = rng.standard_normal((clean_samples, 4)), rng.standard_normal((200, 4))
    clean = run(plant, u)
    live, false = (run(plant, fresh, 3 * rng.standard_normal(states)) for _ in range(2))
    chosen = np.sort(rng.choice(sensors, liars, replace=False))
    live[:, chosen] = false[:, chosen]
    clean, live = (
        y + noise * clean.std(axis=0) * rng.standard_normal(y.shape) for y in (clean, live)
    )
    return response(u, clean), response(fresh, live), tuple(f"y[{j}]" for j in chosen)


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def many_sensors(sensors, liars, states, noise=0.0):
    """Return whether the verdict is exact, our time, one QR's time, and our peak memory."""
    clean, live, truth = collusion(sensors, liars, states, noise)
    windows = sliding_window_view(np.vstack([clean.u, clean.y]).T, 4, axis=0)
    windows = windows.reshape(len(windows), -1)

    def ours():
        return cs.identify_attacks(clean, live)

    verdict = ours()
    times = side_by_side(
        ours, lambda: np.linalg.qr(windows, mode="r"), repeats=5 if sensors < 500 else 2
    )
    return verdict.attacked == truth and not verdict.undecided, *times, peak_memory(ours)


def against_algorithm1():
    rng = np.random.default_rng(0)
    plant = random_plant(rng, 6, 4, 16)
    clean, live = (
        response(u, run(plant, u)) for u in (rng.standard_normal((n, 4)) for n in (5000, 200))
    )
    live = cs.attacks.inject(live, [1, 4, 7, 8, 13], rng.standard_normal((5, 100)), start=100)
    answers = {}
    ours, theirs = side_by_side(
        lambda: answers.update(ours=cs.identify_attacks(clean, live).attack_free),
        lambda: answers.update(
            theirs=cs.paper.algorithm1(clean, live, 6, 5, threshold=1e-6).attack_free
        ),
        repeats=1,
    )
    return answers["ours"] == answers["theirs"], theirs / ours


def against_n4sid(name):
    u, y = records.measured(name)[:2]
    scaled = [(part - part.mean(axis=0)) / part.std(axis=0) for part in (u, y)]
    ours, theirs = side_by_side(
        lambda: cs.learn_behavior(response(u, y)), lambda: rivals.n4sid_bank(*scaled, 30)
    )
    return theirs / ours


def slowest_tennessee_run():
    """Return the time that the slowest run takes to judge, in bare passes."""
    u, y = records.tennessee("clean")
    behavior = cs.learn_behavior(response(u, y))
    runs = [response(*records.tennessee(f"fault{k}")) for k in range(22)]
    slowest = max(
        side_by_side(*(partial(cs.identify_attacks, behavior, run) for run in runs), repeats=1)
    )
    return slowest / len(runs[0].t) / online.bare_step(behavior.order, u.shape[1], y.shape[1])


def long_record(samples):
    """Return the time to learn from a noisy record and judge another, and memory over size."""
    rng = np.random.default_rng(0)
    plant = random_plant(rng, 6, 4, 6)
    clean, live = (
        response(u, run(plant, u) + 0.1 * rng.standard_normal((samples, 6)))
        for u in (rng.standard_normal((samples, 4)) for _ in range(2))
    )
    live = cs.attacks.bias(live, 2, 0.5, start=samples // 2)

    def ours():
        assert cs.identify_attacks(clean, live).attacked == ("y[2]",)

    return side_by_side(ours, repeats=2)[0], peak_memory(ours) / (live.u.nbytes + live.y.nbytes)


def restless_log(samples, sensors):
    """Return the time and the peak memory to judge a log that no linear model holds for."""
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((4, sensors))

    def record(rows):
        causes = rng.standard_normal((rows, 4))
        y = np.tanh(lfilter([0.13], [1, -0.9], causes, axis=0) @ mixing)
        y += lfilter([0.002], [1, -0.999], rng.standard_normal(y.shape), axis=0)
        return response(causes[:, :2], y + 0.02 * rng.standard_t(4, y.shape))

    behavior = cs.learn_behavior(record(6000))
    live = cs.attacks.bias(record(samples), 1, 1.0, start=samples // 2, stop=samples // 2 + 500)

    def ours():
        assert "y[1]" in cs.identify_attacks(behavior, live).attacked

    return side_by_side(ours, repeats=1)[0], peak_memory(ours)


def observability():
    rng = np.random.default_rng(0)
    plant = ct.ss(
        rng.standard_normal((100, 100)) / 10,
        np.ones((100, 1)),
        rng.standard_normal((200, 100)),
        0,
        1,
    )
    ours, theirs = side_by_side(
        lambda: cs.SensorSubsetObservability(plant, 60), lambda: np.linalg.eig(plant.A), repeats=10
    )
    return ours / theirs


def main():
    rows = []

    def add(case, measured, target):
        rows.append({"Case": case, "Measured": measured, "Target": target})

    for sensors, liars, states, noise in tqdm(
        [(100, 45, 100, 0), (1000, 300, 50, 0), (100, 30, 30, 0.02)], "sensors"
    ):
        exact, ours, qr, memory = many_sensors(sensors, liars, states, noise)
        add(
            f"{liars} colluding of {sensors} sensors, {states} states, {noise:.0%} noise",
            f"{'exact' if exact else 'not exact'}; {ours / qr:.1f} QRs; {memory / 1e9:.2f} GB",
            "exact; at most 10 QRs; under 4 GB",
        )
    same, ratio = against_algorithm1()
    add(
        "5 of 16 sensors, beside Algorithm 1",
        f"{'same' if same else 'another'} answer; {ratio:.0f} times faster",
        "same answer; 100 times",
    )
    for name in ("mirror", "frame") if records.folder() else ():
        add(
            f"Learning {name}, beside N4SID and its bank",
            f"{against_n4sid(name):.1f} times faster",
            "3 times",
        )
    if records.folder():
        add(
            "The slowest Tennessee Eastman run", f"{slowest_tennessee_run():.0f} bare passes", "500"
        )
    lengths = [10_000, 30_000, 100_000, 300_000, 1_000_000]
    times, memories = zip(*map(long_record, tqdm(lengths, "samples")), strict=True)
    add(
        "1,000,000 against 100,000 samples, 10 channels",
        f"{times[-1] / times[2]:.1f} times the time; memory {memories[-1]:.1f} records",
        "at most 12 times; 5 records",
    )
    for case, sizes in {
        "1,000,000 against 100,000 samples, 12 sensors": [(10**6, 12), (10**5, 12)],
        "300 against 30 sensors, 4,000 samples": [(4000, 300), (4000, 30)],
    }.items():
        (large, memory), (small, _) = (restless_log(*size) for size in sizes)
        measured = f"{large / small:.1f} times the time; {memory / 1e9:.2f} GB"
        add(f"By the network: {case}", measured, "at most 15 times; 1.5 GB")
    add(
        "SensorSubsetObservability, 200 sensors, 100 states",
        f"{observability():.1f} eigendecompositions",
        "at most 20",
    )
    save_table("scale", rows)
    print(machine())

    counts = [10, 30, 100, 300, 1000]
    costs = np.array([many_sensors(n, 3 * n // 10, 20, 0.02)[1:3] for n in tqdm(counts, "plot")])
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.loglog(
        counts, costs / costs[0, 0], "o-", label=["learn and identify", "one QR of the windows"]
    )
    left.set(xlabel="sensors, 30% of them colluding", ylabel="time, relative to ours at 10")
    right.loglog(lengths, np.divide(times, times[0]), "o-", label="learn and identify")
    right.loglog(lengths, np.divide(lengths, lengths[0]), "k:", label="proportional")
    right.set(xlabel="samples in each record", ylabel="time, relative to 10,000")
    left.legend()
    right.legend()
    save_figure("scale", figure)


if __name__ == "__main__":
    main()
