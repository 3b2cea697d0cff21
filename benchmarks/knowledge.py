"""What the engineer knows, and everyday faults: ``python -m benchmarks.knowledge``."""

import numpy as np

import control_secure as cs

from . import field, log_trial, records
from .common import in_parallel, save_table
from .records import response

#: The solar field's pump runs, and no turbine is parked with its blades feathered.
RUNNING = {
    "solar_field": {"running": "u[0] > 0.0005", "settle": 10},
    "wind_farm": {"running": " and ".join(f"u[{k}] < 60" for k in range(4))},
}
EVERYDAY = ("swapped", "clock ahead", "clock behind", "°C to °F")


def with_and_without(name, seeds=(0, 1, 2)):
    """Return the flagged share of the untouched log and F1, without `running` and with it.

    F1 is on the rows that are judged with it, over the faults of all the `seeds`.
    """
    u, clean, live_u, live_y = records.measured(name)
    live_u, live_y = live_u[: log_trial.ROWS], live_y[: log_trial.ROWS]
    logs, verdicts = [(live_y, [])], []
    logs += [log for seed in seeds for log in log_trial.faulty_logs(clean, live_y, seed)]
    for known in ({}, RUNNING[name]):
        behavior = cs.learn_behavior(response(u, clean), **known)
        verdicts.append([(f, cs.identify_attacks(behavior, response(live_u, y))) for y, f in logs])
    judged = ~np.any([rows for _, rows in verdicts[1][0][1]._details.left_out], axis=0)
    before, row = np.append(0, np.cumsum(judged)), {"Plant": name, "Rows judged": judged.mean()}
    for word, own in zip(("without", "with"), verdicts, strict=True):
        statuses = []
        for faults, status in log_trial.statuses(own):
            moved = [f._replace(rows=slice(*before[[f.rows.start, f.rows.stop]])) for f in faults]
            statuses.append(([f for f in moved if f.rows.stop > f.rows.start], status[judged]))
        row[f"Flagged {word}"] = field.flagged(own[0][1].incidents, len(judged)).mean()
        row[f"F1 {word}"] = log_trial.figures(statuses)["F1"]
    return row


def with_everyday_fault(y, kind, j, k, rows):
    """Return the readings with a fault of sensor j, its kind by sensor, and its lag."""
    false, lag = y.copy(), {"clock ahead": -6, "clock behind": 6}.get(kind)
    if kind == "swapped":
        false[rows, [j, k]] = y[rows][:, [k, j]]
        return false, {f"y[{j}]": kind, f"y[{k}]": kind}, lag
    false[rows, j] = np.roll(y[:, j], lag)[rows] if lag else 1.8 * y[rows, j] + 32
    return false, {f"y[{j}]": "delay" if lag else "gain"}, lag


def everyday(name, repeats=2):
    """Return the share of each everyday fault that is named as such, with its sensors and lag."""
    (u, clean, live_u, live_y), rng = records.measured(name), np.random.default_rng(0)
    live_u, live_y, named = live_u[:600], live_y[:600], dict.fromkeys(EVERYDAY, 0.0)
    behavior = cs.learn_behavior(response(u, clean))
    for kind in EVERYDAY:
        for rows in [slice(200, 450), slice(0, 600)] * (repeats // 2):
            j, k = rng.permutation(np.flatnonzero(np.nanstd(live_y, axis=0)))[:2].tolist()
            false, kinds, lag = with_everyday_fault(live_y, kind, j, k, rows)
            verdict = cs.identify_attacks(behavior, response(live_u, false))
            right = kinds.items() <= verdict.kind.items() and verdict.delay.get(f"y[{j}]") == lag
            named[kind] += right / repeats
    return named


def main():
    records.require()
    rows = in_parallel(with_and_without, list(RUNNING), "running")
    save_table(
        "running", [{k: x if k == "Plant" else f"{x:.3f}" for k, x in r.items()} for r in rows]
    )
    found = in_parallel(everyday, records.MEASURED, "everyday faults")
    save_table(
        "everyday", [{kind: f"{np.mean([x[kind] for x in found]):.0%}" for kind in EVERYDAY}]
    )


if __name__ == "__main__":
    main()
