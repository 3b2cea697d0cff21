"""Whole logs of real and simulated plants, each judged in one call."""

import numpy as np

import control_secure as cs

from . import records
from .records import TENNESSEE_ONSET, response

#: The rows of BATADAL's attacks, from the organisers' table.
BATADAL = {
    1: (1727, 1777),
    2: (2027, 2051),
    3: (2337, 2397),
    4: (2827, 2921),
    5: (3497, 3557),
    6: (3727, 3821),
    7: (3927, 4037),
}
#: Where the river's pH and oxygen probes at Main Street read wrong.
RIVER_ROWS, RIVER_SENSORS = slice(2851, 6880), [9, 10]


def flagged(incidents, samples, causes=None):
    """Return the samples that lie in an incident of a record with period 1."""
    marks = np.zeros(samples, dtype=bool)
    for incident in incidents:
        if causes is None or incident.cause in causes:
            marks[int(incident.start) : None if incident.end is None else int(incident.end)] = True
    return marks


def batadal_score(marks):
    """Return the competition's score S, and the share of quiet hours that are not flagged."""
    truth, waits = np.zeros(len(marks), dtype=bool), []
    for start, stop in BATADAL.values():
        truth[start:stop] = True
        waits.append(np.argmax(np.append(marks[start:stop], True)) / (stop - start))
    quiet = np.mean(~marks[~truth])
    return (1 - np.mean(waits)) / 2 + (np.mean(marks[truth]) + quiet) / 4, quiet


def batadal_records(level_noise=0.0):
    """Return the clean and the live response, with noise in metres on the tank levels."""
    rng, made = np.random.default_rng(0), []
    for number in (3, 4):
        u, y, sensors = records.batadal(number)
        levels = np.char.startswith(sensors, "L_")
        made.append(response(u, y + level_noise * levels * rng.standard_normal(y.shape)))
        made[-1].output_labels = sensors
    return made


def during(verdict, start, stop):
    """Return the sensors that are attacked in some of these rows."""
    rows = verdict.timeline.iloc[start:stop]
    return [label for label in rows if (rows[label] == "attacked").any()]


def tennessee(runs=range(22)):
    """Return the verdict on each run; run 0 has no fault."""
    behavior = cs.learn_behavior(response(*records.tennessee("clean")))
    return {
        k: cs.identify_attacks(behavior, response(*records.tennessee(f"fault{k}"))) for k in runs
    }


def tennessee_counts(verdicts):
    """Count the faults located, the runs with a sensor blamed, and those with a false incident."""
    marks = {k: flagged(verdict.incidents, 960) for k, verdict in verdicts.items()}
    return (
        sum(marks[k][TENNESSEE_ONSET:].any() for k in marks if k),
        sum(bool(verdict.attacked) for verdict in verdicts.values()),
        sum(marks[k][: 140 if k else None].any() for k in marks),
    )


def flow_rig(run):
    """Return the verdict on a run, and the shares flagged before its fault, in it and after it."""
    u, y, live_u, live_y, fault = records.flow_rig(run)
    verdict = cs.identify_attacks(response(u, y), response(live_u, live_y))
    marks = flagged(verdict.incidents, len(fault))
    before = np.arange(len(fault)) < fault.argmax()
    after = marks[~fault & ~before]
    return verdict, marks[before].mean(), marks[fault].mean(), after.mean() if len(after) else None


def mast_errors(verdict):
    """Return, for each sensor, the share of rows on which the verdict and the log differ.

    The log's dead sensors count as attacked. Its icing spells are no sensor's fault.
    """
    times, log = records.mast().index, records.mast_log()
    attacked = (verdict.timeline == "attacked").set_axis(times)
    for sensor, start in log[log.Reason == "Invalid"][["Sensor", "Start"]].to_numpy():
        attacked[sensor] ^= times >= start
    return attacked.mean()


def mast_records():
    """Return the healthy first rows of the mast, and its whole file."""
    table = records.mast()
    return [
        cs.as_response(part.reset_index(drop=True), inputs=[])
        for part in (table[: records.MAST_HEALTHY], table)
    ]


def mast():
    return cs.identify_attacks(*mast_records())


def river():
    """Return the verdict on the river, and the share of its lasting faults' cells that it names."""
    u, y, live_u, live_y = records.stored("river_winter")
    verdict = cs.identify_attacks(response(u, y), response(live_u, live_y))
    false = verdict.timeline.iloc[
        RIVER_ROWS.start - len(y) : RIVER_ROWS.stop - len(y), RIVER_SENSORS
    ]
    return verdict, (false == "attacked").to_numpy().mean()
