"""Learning from poisoned records, from one log, and from step tests."""

import control as ct
import numpy as np

import control_secure as cs

from .causes import random_rig
from .records import response
from .simulation import run

SPANS = {"y[0]": (600, 1050), "y[3]": (2000, 2210)}


def poisoned(rig, rng):
    """Return 3,000 samples with a bias for 15% of them, and a wrong gain for 7%."""
    u, y, _ = rig.arrays(rng, 3000)
    y[slice(*SPANS["y[0]"]), 0] += 0.5 * rig.size[0]
    y[slice(*SPANS["y[3]"]), 3] *= 1.5
    return response(u, y)


def names_a_bias(behavior, rig, rng, size=0.5):
    u, y, _ = rig.arrays(rng, 400)
    y[200:, 0] += size * rig.size[0]
    return cs.identify_attacks(behavior, response(u, y)).attacked == ("y[0]",)


def poisoned_clean_record(rig, rng):
    return names_a_bias(cs.learn_behavior(poisoned(rig, rng)), rig, rng)


def error_codes(rig, rng):
    u, y, _ = rig.arrays(rng, 3000)
    before = cs.learn_behavior(response(u, y)).sensitivity
    start, length = rng.integers(100, 2700), rng.choice([1, 2, 5, 30, 200])
    y[start : start + length, 1] = rng.choice([-9999, 185])
    behavior = cs.learn_behavior(response(u, y))
    spans = [(each.start, each.end, each.channels) for each in behavior.set_aside]
    close = all(abs(behavior.sensitivity[label] / before[label] - 1) <= 0.2 for label in before)
    return spans == [(start, start + length, ("y[1]",))] and close


def audit_of_a_poisoned_record(rig, rng):
    found = cs.audit_record(poisoned(rig, rng)).incidents
    return [each.channels for each in found] == [(label,) for label in SPANS] and all(
        np.allclose((each.start, each.end or 0), SPANS[each.channels[0]], atol=10) for each in found
    )


def audit_of_a_healthy_record(rig, rng):
    return not cs.audit_record(rig.record(rng, 3000)).incidents


def _from_test(test, rig, rng):
    behavior, u = cs.learn_behavior(test(rig.plant, np.arange(100))), rng.standard_normal((300, 2))
    y = run(rig.plant, u)
    y[150:, 0] += 0.01 * rig.size[0]
    return cs.identify_attacks(behavior, response(u, y)).attacked == ("y[0]",)


def step_response(rig, rng):
    return _from_test(ct.step_response, rig, rng)


def impulse_response(rig, rng):
    return _from_test(ct.impulse_response, rig, rng)


def bump_test(rig, rng):
    u = np.zeros((500, 2))
    u[100:200, 0] = u[300:400, 1] = 1.0
    quiet = rig.arrays(rng, 500, excitation=0.0)[1]
    return names_a_bias(cs.learn_behavior(response(u, quiet + run(rig.plant, u))), rig, rng, 1.0)


CASES = (
    poisoned_clean_record,
    error_codes,
    audit_of_a_poisoned_record,
    audit_of_a_healthy_record,
    step_response,
    impulse_response,
    bump_test,
)


def survives(share):
    """Return a case in which one sensor is biased for a share of the clean record."""

    def case(rig, rng):
        u, y, _ = rig.arrays(rng, 3000)
        y[600 : 600 + int(3000 * share), 0] += 0.5 * rig.size[0]
        behavior = cs.learn_behavior(response(u, y))
        return bool(behavior.set_aside) and names_a_bias(behavior, rig, rng)

    return case


def share_right(case, trials, seed=0):
    rngs = map(np.random.default_rng, range(seed, seed + trials))
    return np.mean([case(random_rig(rng), rng) for rng in rngs])
