"""Accuracy on measured and simulated plants: ``python -m benchmarks.accuracy [PART ...]``."""

import argparse
from itertools import chain, product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import control_secure as cs

from . import (
    cases,
    causes,
    field,
    habits,
    learning,
    log_trial,
    loop_trial,
    real_trial,
    records,
    rivals,
    simulated_logs,
    windows,
)
from .common import in_parallel, save_figure, save_table
from .textbook_loops import LOOPS, NOISES

#: The seeds of each simulated case.
SEEDS = 10


def _save_figures(name, figures, plants=records.UNSEEN):
    table = pd.DataFrame(figures, index=pd.Index(plants, name="Plant"))
    table.loc["mean"] = table.mean()
    save_table(name, table.map("{:.3f}".format).reset_index())


def real():
    found = in_parallel(real_trial.figures, records.REAL, "real trial")
    _save_figures("real_trial", found, records.REAL)


def _of_a_loop(job):
    return [{"Loop": job[0], "Noise": job[1], **each} for each in loop_trial.outcomes(*job)]


def loops():
    found = in_parallel(_of_a_loop, list(product(LOOPS, NOISES, range(3))), "loop trial")
    runs = pd.DataFrame(chain(*found)).set_index(["Loop", "Noise"]).astype(float)
    means = [runs.groupby(level, sort=False).mean() for level in runs.index.names]
    table = pd.concat([*means, runs.mean().to_frame("all").T]).rename_axis("Runs")
    save_table("loop_trial", table.map("{:.2f}".format).reset_index())


def _on_a_plant(name):
    verdicts = log_trial.verdicts(name)
    untouched = verdicts[0][1]
    flagged = {"Flagged": field.flagged(untouched.incidents, len(untouched.timeline)).mean()}
    return log_trial.figures(log_trial.statuses(verdicts)) | flagged, log_trial.claims(verdicts)


def logs():
    figures, claims = zip(*in_parallel(_on_a_plant, records.UNSEEN, "log trial"), strict=True)
    _save_figures("log_trial", figures)
    confidence, real = np.concatenate(claims).T
    bins = pd.DataFrame({"Confidence": confidence, "Share real": real}).groupby(
        np.minimum(confidence // 0.2, 4)
    )
    table = bins.mean().assign(Incidents=bins.size())
    save_table("reliability", table.round(2))
    figure, axis = plt.subplots(figsize=(4.2, 4), layout="constrained")
    share = table["Share real"]
    error = 2 * np.sqrt(share * (1 - share) / table.Incidents)
    axis.errorbar(table.Confidence, share, error, fmt="o-", label="with two standard errors")
    axis.plot([0, 1], [0, 1], "k:", label="ideal")
    axis.set(xlabel="confidence", ylabel="share of incidents that are real")
    axis.legend()
    save_figure("reliability", figure)


def _rival(name):
    return rivals.best_in_hindsight(records.measured(name))


def log_rivals():
    _save_figures("log_rivals", in_parallel(_rival, records.UNSEEN, "rivals"))


def whole_logs():
    rows = []

    def add(case, text):
        rows.append({"Log": case, "Measured": text})
        save_table("whole_logs", rows)

    verdict = cs.identify_attacks(*field.batadal_records())
    score, quiet = field.batadal_score(field.flagged(verdict.incidents, len(verdict.timeline)))
    named = (
        f"{number}: {' '.join(field.during(verdict, *span)) or 'none'}"
        for number, span in field.BATADAL.items()
    )
    add("BATADAL", f"S = {score:.3f}; {quiet:.1%} of quiet hours unflagged")
    add("BATADAL, sensors named in each attack", "; ".join(named))
    errors = field.mast_errors(field.mast())
    add("mast", f"each sensor's status matches the log on at least {1 - errors.max():.1%} of rows")
    verdict, share = field.river()
    add(
        "river", f"{share:.1%} of the falsified cells named; {len(verdict.attacked)} sensors blamed"
    )
    blamed, undecided = cases.overdriven_mirror(20)
    add("mirror at 200 mV, 20 windows", f"{blamed:.0%} with blame; {undecided:.0%} with doubt")
    located, blamed, false = field.tennessee_counts(field.tennessee())
    add(
        "Tennessee Eastman",
        f"{located} of 21 faults located; of 22 runs, {blamed} blame a sensor and {false} have "
        "an incident where there is no fault",
    )
    for run in records.FLOW_RIG_RUNS:
        verdict, before, fault, after = field.flow_rig(run)
        later = "" if after is None else f", {after:.0%} after it"
        add(
            f"flow rig, run {run}",
            f"flagged: {before:.0%} before the fault, {fault:.0%} of it{later}; "
            f"{len(verdict.attacked)} sensors blamed",
        )


def _save_counts(name, found, heading, columns, **options):
    kind, outcome = np.concatenate(found).T
    table = pd.crosstab(pd.Series(kind, name=heading), outcome, **options)
    save_table(name, table.reindex(columns=columns, fill_value=0).reset_index())


def _drifts_of(name):
    return list(windows.drift_outcomes(name, 20))


def drifts():
    found = in_parallel(_drifts_of, records.MEASURED, "drifts")
    columns = ["Named", "Undecided", "Missed", "Other sensor blamed"]
    _save_counts("drifts", found, "Drifting", columns)


def _outcomes(seed):
    rng = np.random.default_rng(seed)
    rig = causes.random_rig(rng)
    behavior = cs.learn_behavior(rig.record(rng, 3000))
    for case in causes.CASES:
        live, truth = causes.faulty(rig, rng, case)
        yield case, causes.is_right(cs.identify_attacks(behavior, live), truth)
    live, starts = causes.in_turn(rig, rng, 50)
    yield "six in turn", causes.is_each_in_turn(cs.identify_attacks(behavior, live), starts)
    for case in learning.CASES:
        yield case.__name__.replace("_", " "), case(rig, rng)
    for share in (0.2, 0.3, 0.4):
        yield f"a clean record {share:.0%} poisoned", learning.survives(share)(rig, rng)
    for name in habits.HABITS:
        yield name, all(habits.habit_case(name, rng))
    yield from zip(("tanks, healthy", "tanks, a ramp"), habits.tank_case(rng), strict=True)


def _right(seed):
    return dict(_outcomes(seed))


def simulated_cases():
    found = in_parallel(_right, range(100, 100 + SEEDS), "simulated cases")
    rows = [{"Case": x, f"Right, of {SEEDS}": sum(each[x] for each in found)} for x in found[0]]
    save_table("cases", rows)


def smallest_bias():
    sizes = np.arange(0.15, 0.61, 0.05)
    shares = cases.smallest_bias(120, sizes)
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


def _on_a_rig(name):
    return cases.simulated(cases.simulated_rigs()[name], 300, 10)


def simulated():
    keys = ("windows", "false alarms", "clear attacks", "named", "kind right", "wrong blame")
    keys += ("input blamed", "named, inputs trusted", "named, plant known")
    rigs = cases.simulated_rigs()
    rows = [
        {"Plant": name} | {key.capitalize(): counts[key] for key in keys}
        for name, counts in zip(rigs, in_parallel(_on_a_rig, list(rigs), "plants"), strict=True)
    ]
    rows.append(
        {"Plant": "all"} | {key: sum(row[key] for row in rows) for key in list(rows[0])[1:]}
    )
    save_table("simulated", rows)


def _actuators_of(name):
    return list(causes.actuator_outcomes(cases.simulated_rigs()[name], 3))


def actuators():
    found = in_parallel(_actuators_of, list(cases.simulated_rigs()), "plants")
    columns = ["Named", "Plant or unknown", "Unseen", "Other input blamed", "Sensor blamed"]
    _save_counts("actuators", found, "Fault", columns, margins=True, margins_name="all")


def _trial_of(job):
    way, name = job
    return simulated_logs.trial(cases.simulated_rigs()[name], way)


def _causes_of(job):
    return [(job[0], *each) for each in simulated_logs.outcomes(*job)]


def exact_logs():
    rigs = {name: rig for name, rig in cases.simulated_rigs().items() if rig.kind == "white"}
    jobs = list(product(simulated_logs.WAYS, rigs))
    index = pd.MultiIndex.from_tuples(jobs, names=["Judged", "Plant"])
    table = pd.DataFrame(in_parallel(_trial_of, jobs, "simulated logs"), index)
    ways = table.groupby("Judged", sort=False)
    worst = [f"{table.F1[job]:.3f} ({job[1]})" for job in ways.F1.idxmin()]
    means = ways.mean().map("{:.3f}".format).assign(**{"Lowest F1": worst})
    save_table("exact_logs", means.reset_index())
    ways = [*simulated_logs.WAYS, simulated_logs.HEAVY, simulated_logs.ONE_SENSOR]
    jobs = list(product(ways, range(200, 220)))
    found = in_parallel(_causes_of, jobs, "causes")
    found = [[(f"{cause}, {way}", outcome) for way, cause, outcome in each] for each in found]
    _save_counts("exact_causes", found, "Fault", simulated_logs.OUTCOMES)


PARTS = (real, logs, log_rivals, loops, whole_logs, drifts, simulated_cases, smallest_bias)
PARTS += (simulated, actuators, exact_logs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(part.__name__ for part in PARTS))
    chosen = parser.parse_args().parts
    records.require()
    for part in PARTS:
        if part.__name__ in chosen or not chosen:
            part()


if __name__ == "__main__":
    main()
