"""The online monitor: ``python -m benchmarks.monitor``."""

import gc
import sys
from itertools import chain

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from tqdm import tqdm

import control_secure as cs

from . import cases, causes, loop, online, records, simulated_logs, windows
from .common import in_parallel, machine, save_figure, save_table
from .score.held_out import unseen
from .service import killed
from .simulation import Rig, random_plant, true_kalman

#: The mean time between false alarms at which detection delays are compared, in samples.
BETWEEN = 1e5


def true_filter(rig):
    """Return the true Kalman gain, and the map from innovations to each sensor's score."""
    gain, covariance = true_kalman(rig)
    weight = np.linalg.inv(covariance)
    return gain, weight / np.sqrt(np.diag(weight))[:, None]


def bare_cusum(rig, u, y, drift, limit):
    """Run a Kalman filter and a two-sided CUSUM; return the sample of the first alarm."""
    a, b, c = rig.plant.A, rig.plant.B, rig.plant.C
    gain, scoring = true_filter(rig)
    state, up, down = np.zeros(len(a)), np.zeros(len(c)), np.zeros(len(c))
    for k, (inputs, readings) in enumerate(zip(u, y, strict=True)):
        error = readings - c @ state
        state = a @ state + b @ inputs + gain @ error
        score = scoring @ error
        up, down = np.maximum(up + score - drift, 0), np.maximum(down - score - drift, 0)
        if up.max() > limit or down.max() > limit:
            return k
    return np.inf


def first_alarm(monitor, u, y):
    """Return the first sample with a sensor named, and the labels."""
    for k, sample in enumerate(zip(u, y, strict=True)):
        if attacked := monitor.update(*sample).attacked:
            return k, attacked
    return np.inf, ()


def step_cost(rig, behavior, rng):
    """Return the median and the mean step, in bare steps."""
    u, y, _ = rig.arrays(rng, 50_000)
    times = online.run_twice(cs.Monitor(behavior), u, y)[1]
    bare = min(online.bare_step(behavior.order, u.shape[1], y.shape[1]) for _ in range(2))
    return np.median(times) / bare, times.mean() / bare


def delays(rig, behavior, rng, sizes, repeats):
    """Return the median delays in naming biases of some `sizes`, in noise deviations, and those
    of a CUSUM that is tuned to each size and need only raise an alarm."""
    noise = rig.sensor_noise * rig.size
    monitor = cs.Monitor(behavior, mean_time_between_false_alarms=BETWEEN)
    gain, scoring = true_filter(rig)
    closed = np.eye(rig.plant.nstates) - rig.plant.A + gain @ rig.plant.C
    shifts = (
        np.diag(scoring @ (np.eye(len(noise)) - rig.plant.C @ np.linalg.solve(closed, gain)))
        * noise
    )
    medians = []
    for size in sizes:
        found = []
        for sensor in list(range(len(noise))) * repeats:
            u, y, _ = rig.arrays(rng, 900)
            y[300:, sensor] += size * noise[sensor]
            # Siegmund's approximation gives the limit for the same false-alarm rate.
            drift = size * shifts[sensor] / 2
            limit = max(
                np.log(4 * len(noise) * BETWEEN * drift**2) / (2 * drift) - 1.166, 4.9 - drift
            )
            monitor.reset()
            found.append((first_alarm(monitor, u, y)[0], bare_cusum(rig, u, y, drift, limit)))
        medians.append(np.quantile(found, 0.5, axis=0, method="nearest") - 299)
    return np.transpose(medians)


def plotted_delays(rig, behavior, rng):
    sizes = [0.5, 0.7, 1, 1.5, 2, 3, 5, 8, 12]
    medians = delays(rig, behavior, rng, sizes, 5)
    figure, axis = plt.subplots(figsize=(6, 3.4), layout="constrained")
    labels = ["Monitor, until named", "CUSUM on the true model, until an alarm"]
    axis.loglog(sizes, medians.T, "o-", label=labels)
    axis.set(xlabel="bias, in noise deviations", ylabel="median samples seen")
    axis.set_xticks(sizes, [f"{size:g}" for size in sizes])
    axis.legend()
    save_figure("detection_delay", figure)
    return np.divide(*medians)


def memory_sizes(rig, monitor, rng, incidents, pause):
    """Return the bytes that a monitor has gained after a tenth of some incidents, and after all.

    What it keeps of incidents and events is left out.
    """
    u, y, _ = rig.arrays(rng, incidents * pause + 100)
    for k in range(incidents):
        y[k * pause + 100 :][:20, k % len(rig.size)] += rig.size[k % len(rig.size)]
    sizes = []
    for k, sample in enumerate(zip(u, y, strict=True)):
        monitor.update(*sample)
        if k in (incidents // 10 * pause + 99, len(u) - 1):
            kept = monitor._log.closed, monitor._events, monitor._described
            sizes.append(_bytes_of(monitor, {id(each) for each in kept}))
    return sizes


def _bytes_of(root, seen):
    """Return the size of all that can be reached from an object, but for code and the `seen`."""
    pending, total = [root], 0
    while pending:
        if id(each := pending.pop()) not in seen and not callable(each):
            seen.add(id(each))
            total += sys.getsizeof(each)
            pending += [each.base] if isinstance(each, np.ndarray) else gc.get_referents(each)
    return total


def worst_step(rig, behavior, rng):
    """Return the longest step, in bare steps, while a sensor, an input and the plant fail."""
    times = []
    for case in causes.CASES:
        live, _ = causes.faulty(rig, rng, case)
        times.append(online.run_twice(cs.Monitor(behavior), live.u.T, live.y.T)[1].max())
    return max(times) / online.bare_step(behavior.order, *map(len, (live.u, live.y)))


def worst_on_the_cases():
    """Return the longest step, in bare steps, while a sensor of each simulated case is biased."""
    worst = []
    for rig in cases.simulated_rigs().values():
        rng = np.random.default_rng(0)
        behavior, (u, y, _) = cs.learn_behavior(rig.record(rng, 4000)), rig.arrays(rng, 500)
        y[300:400, 0] += rig.size[0]
        bare = online.bare_step(behavior.order, u.shape[1], y.shape[1])
        worst.append(online.run_twice(cs.Monitor(behavior), u, y)[1].max() / bare)
    return max(worst)


def attacked_pendulum(noise):
    """Return the state's RMS under each attack on each sensor, over the unattacked loop's."""
    rig, learned = loop.pendulum(noise)
    attacks = [loop.attack(kind, j, rig.size[j]) for kind in windows.KINDS for j in range(3)]
    found = [loop.state_rms(rig, each, cs.Monitor(learned)) for each in tqdm(attacks, "loop")]
    return np.array(found) / loop.state_rms(rig)


def whole_logs(way, seeds=range(200, 220), samples=simulated_logs.ROWS):
    """Count the outcomes of the faults in random plants' logs, by cause."""
    logs = (simulated_logs.outcomes(way, seed, samples, watched=True) for seed in seeds)
    found = pd.DataFrame(chain(*logs), columns=["Fault", "Outcome"])
    counts = pd.crosstab(found.Fault + f", {way}", found.Outcome)
    return counts.reindex(columns=simulated_logs.OUTCOMES, fill_value=0)


def _trial_table():
    table = pd.DataFrame(in_parallel(online.trial, records.MEASURED, "log trial"))
    table.index = pd.Index(records.MEASURED, name="Plant")
    table.loc["mean"] = table.mean()
    save_table("online_trial", table.map("{:.3f}".format).reset_index())


def main():
    rng = np.random.default_rng(0)
    rig = Rig(random_plant(rng, 6, 2, 10))
    behavior = cs.learn_behavior(rig.record(rng, 5000))
    worst, heavy = max(attacked_pendulum("white")), attacked_pendulum("heavy")
    ratios = plotted_delays(rig, behavior, rng)
    sizes = memory_sizes(rig, cs.Monitor(behavior), rng, 1000, 1000)
    results = {
        "A step with 10 sensors": "{:.1f} bare steps in the median, {:.1f} in the mean".format(
            *step_cost(rig, behavior, rng)
        ),
        "Detection delay": f"{ratios.min():.1f} to {ratios.max():.1f} times the CUSUM's",
        "Pendulum, worst of 21 attacks": f"state RMS {worst:.2f} times the unattacked loop's",
        "The same under heavy tails": f"{np.sum(heavy <= 1.5)} within 1.5 times; "
        f"{np.sum(~(heavy <= 100))} run away",
        "1e6 samples with 1,000 incidents": "{:.2f} MB after a tenth, {:.2f} MB at the end".format(
            *np.divide(sizes, 1e6)
        ),
        "watch --state, killed 20 times": "{} of {} events lost, {} repeated".format(
            *killed(rig, behavior, rng, 20)
        ),
    }
    outcomes = []
    for seeded in map(np.random.default_rng, tqdm(range(100, 105), "causes")):
        own = causes.random_rig(seeded)
        known = cs.learn_behavior(own.record(seeded, 3000))
        outcomes += [online.is_right_in_time(known, own, seeded, case) for case in causes.CASES]
    results[f"{len(outcomes)} simulated causes"] = (
        "{} right within 100 samples; {} with every honest reading kept".format(
            *np.sum(outcomes, 0)
        )
    )
    results["Their worst step"] = f"{worst_step(own, known, rng):.0f} bare steps"
    results["Worst step on the simulated cases"] = f"{worst_on_the_cases():.0f} bare steps"
    for name in records.MEASURED if records.folder() else ():
        with unseen(name):
            blamed, median, most, delay = online.on_a_record(name, 1500)
        results[name] = (
            f"blame in {blamed:.1%} of healthy samples; steps of {median:.1f} in the median and "
            f"{most:.0f} at worst; samples to name a bias: {delay}"
        )
    if records.folder():
        _trial_table()
        results["BATADAL"] = (
            "S = {:.3f}; {:.1%} of quiet hours unflagged; "
            "steps of {:.1f} in the median and {:.0f} at worst".format(*online.batadal())
        )
    save_table("monitor", [{"Case": case, "Measured": text} for case, text in results.items()])
    logs = [whole_logs(way) for way in (*simulated_logs.WAYS[::2], simulated_logs.HEAVY)]
    save_table("monitor_causes", pd.concat(logs).sort_index().reset_index())
    print(machine())


if __name__ == "__main__":
    main()
