"""The loop trial: faults that act inside feedback loops, judged afterwards from the log."""

import numpy as np

import control_secure as cs

from .records import response
from .textbook_loops import LOOPS, Loop

#: The rows of a run, and the first of its fault.
ROWS, ONSET = 800, 400
LIES = ("bias", "ramp", "gain", "freeze", "noise", "bias", "ramp", "bias")
#: Each loop has these runs under each noise, and None is a healthy one.
RUNS = (*LIES, "actuator", "load", *[None] * 6)


def fault_of(rng, loop, kind, j):
    """Return a fault for `Loop.run`. A bias is 0.4 of the deviation of its sensor `j`."""
    unit, first, actuator = 0.4 * loop.y_size[j], [], np.eye(len(loop.u_size))[j % len(loop.u_size)]

    def fault(k, y, u, d):
        if k < ONSET:
            return y, u, d
        if kind not in LIES:
            return y, u + (kind == "actuator") * actuator * loop.u_size, d + 10 * (kind == "load")
        first.append(y[j])
        y[j] = {
            "bias": y[j] + unit,
            "ramp": y[j] + 2 * unit * (k - ONSET) / (ROWS - ONSET),
            "gain": 1.5 * y[j],
            "freeze": first[0],
            "noise": y[j] + rng.normal(0, unit / 2),
        }[kind]
        return y, u, d

    return fault


def outcomes(name, noise, seed=0):
    """Yield what became of each run of one loop, as far as that applies to it."""
    rng, loop = np.random.default_rng(seed), Loop(*LOOPS[name][0], *LOOPS[name][1])
    behavior = cs.learn_behavior(response(*loop.run(rng, 4000, noise)))
    for k, kind in enumerate(RUNS):
        j = (seed + k) % len(loop.y_size)
        log = response(*loop.run(rng, ROWS, noise, fault_of(rng, loop, kind, j)))
        verdict = cs.identify_attacks(behavior, log)
        blamed = (verdict.timeline == "attacked").to_numpy()
        honest = np.delete(blamed, [j] * (kind in LIES), axis=1)
        found = {"Wrong blame": honest.any(axis=1).mean() > 0.02}
        if kind in LIES:
            doubted = (verdict.timeline == "undecided").to_numpy()
            found["Named"] = blamed[ONSET:, j].mean() >= 0.5
            found["Cleared"] = (blamed | doubted)[ONSET:, j].mean() < 0.5
        elif kind is None:
            found["False alarm"] = bool(verdict.incidents)
        yield found
