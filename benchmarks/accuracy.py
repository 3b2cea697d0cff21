"""Accuracy on measured and simulated plants: ``python -m benchmarks.accuracy``."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from . import cases, records, rivals, trial
from .common import save_figure, save_table

ORDERS = (4, 10, 30)
RIVALS = {"Algorithm 1": rivals.algorithm1, "N4SID + Kalman bank": rivals.n4sid}


def figures(result):
    return " / ".join(f"{result[key]:.3f}" for key in ("exact", "false alarm", "wrong blame"))


def best_of(rival, record, windows):
    """Return a rival's figures at the settings that turn out best."""
    results = {
        settings: trial.window_trial(record, blame, windows)
        for order in ORDERS
        for settings, blame in rival(*record[:2], order).items()
    }
    best = max(results, key=lambda key: results[key]["exact"] - results[key]["false alarm"])
    return f"{figures(results[best])} ({best})"


def window_trial(windows):
    rows, kinds = [], {}
    with tqdm(total=len(records.MEASURED) * (1 + len(RIVALS)), desc="window trial") as bar:
        for name in records.MEASURED:
            record = records.measured(name)
            kinds[name] = trial.window_trial(record, trial.ours(*record[:2]), windows)
            rows.append({"Record": name, "control_secure": figures(kinds[name])})
            bar.update()
            for title, rival in RIVALS.items():
                rows[-1][title] = best_of(rival, record, windows)
                bar.update()
    save_table("window_trial", rows)
    figure, axis = plt.subplots(figsize=(8, 3.2), layout="constrained")
    for index, (name, result) in enumerate(kinds.items()):
        places = np.arange(len(trial.KINDS)) + 0.2 * index - 0.3
        axis.bar(places, [result[kind] for kind in trial.KINDS], 0.19, label=name)
    axis.set(xticks=range(len(trial.KINDS)), xticklabels=trial.KINDS, ylabel="named exactly")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    save_figure("window_trial", figure)


def hard_cases():
    blamed, undecided = cases.overdriven_mirror(100)
    rows = [
        (
            "mirror at 200 mV, 100 healthy windows",
            f"{blamed:.0%} with a sensor blamed",
            f"{undecided:.0%} with one undecided",
        )
    ]
    named, healthy = cases.batadal(stride=20)
    for number, verdict in named.items():
        case = f"BATADAL attack {number}, on {cases.BATADAL_NAMED[number][2]}"
        rows.append(
            (
                case,
                f"blamed: {', '.join(verdict.attacked)}",
                f"{len(verdict.undecided)} of 31 undecided",
            )
        )
    blamed, undecided = np.mean([(bool(v.attacked), bool(v.undecided)) for v in healthy], axis=0)
    case = f"BATADAL, {len(healthy)} attack-free stretches of 120 rows"
    rows.append((case, f"{blamed:.1%} with a sensor blamed", f"{undecided:.1%} with one undecided"))
    save_table(
        "hard_cases", [dict(zip(("Case", "Blame", "Doubt"), row, strict=True)) for row in rows]
    )


def smallest_bias():
    sizes = np.arange(0.15, 0.61, 0.05)
    shares = cases.smallest_bias(300, sizes)
    ours, oracle = (np.interp(0.95, np.maximum.accumulate(s) + 1e-6 * sizes, sizes) for s in shares)
    row = {
        "control_secure": f"{ours:.2f}",
        "Test that knows the plant": f"{oracle:.2f}",
        "Ratio": f"{ours / oracle:.2f}",
    }
    save_table("smallest_bias", [row])
    figure, axis = plt.subplots(figsize=(6, 3.2), layout="constrained")
    axis.plot(sizes, shares.T, "o-", label=list(row)[:2])
    axis.set(xlabel="bias, in noise deviations", ylabel="share named")
    axis.legend()
    save_figure("smallest_bias", figure)


def simulated():
    keys = ("windows", "false alarms", "clear attacks", "named", "kind right", "wrong blame")
    rows = []
    for name, rig in tqdm(cases.simulated_rigs().items(), "simulated plants"):
        counts = cases.simulated(rig, 300, 10)
        rows.append({"Plant": name} | {key.capitalize(): counts[key] for key in keys})
    rows.append(
        {"Plant": "all"} | {key: sum(row[key] for row in rows) for key in list(rows[0])[1:]}
    )
    save_table("simulated", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=100, help="windows of each record")
    windows = parser.parse_args().windows
    records.require()
    window_trial(windows)
    hard_cases()
    smallest_bias()
    simulated()


if __name__ == "__main__":
    main()
