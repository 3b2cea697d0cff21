"""The side that works from a model: ``python -m benchmarks.models``."""

import control as ct
import numpy as np

import control_secure as cs

from . import causes
from .common import save_table
from .records import response
from .simulation import random_plant, true_noise

PERIOD, NOISE = 0.05, 0.01


def pendulum(discrete=True):
    """Return a damped pendulum whose sensors read its angle, its rate, and the bob's position."""

    def rate(t, x, u, params):
        return np.array([x[1], u[0] - 9.81 * np.sin(x[0]) - 0.1 * x[1]])

    def step(t, x, u, params):
        return x + PERIOD * rate(t, x + PERIOD / 2 * rate(t, x, u, params), u, params)

    def output(t, x, u, params):
        return np.array([x[0], x[1], np.sin(x[0]), -np.cos(x[0])])

    update, dt = (step, PERIOD) if discrete else (rate, 0)
    return ct.nlsys(update, output, states=2, inputs=1, outputs=4, dt=dt)


def swing(sys, rng, samples=200):
    """Return a noisy record of a swing from 2.5 radians."""
    t = PERIOD * np.arange(samples)
    true = ct.input_output_response(
        sys, t, 0.5 * rng.standard_normal(samples), [2.5, 0], solve_ivp_kwargs={"rtol": 1e-8}
    )
    return cs.attacks.inject(true, range(4), NOISE * rng.standard_normal((4, samples)))


def pendulum_case(rng, discrete=True):
    """Tell whether a healthy swing is clear, and whether a bias of 10 deviations is named."""
    sys, sensor = pendulum(discrete), f"y[{rng.integers(4)}]"
    live = swing(sys, rng)
    healthy, biased = (
        cs.secure_state_estimate(sys, record, sensor_noise=NOISE**2).verdict
        for record in (live, cs.attacks.bias(live, sensor, 10 * NOISE, start=5.0))
    )
    return not healthy.incidents, biased.attacked == (sensor,) and not biased.undecided


def cause_case(rng, case):
    """Tell whether the true model finds the causes, and whether data and model agree."""
    rig = causes.random_rig(rng)
    live, truth = causes.faulty(rig, rng, case)
    verdict = cs.secure_state_estimate(rig.plant, live, **true_noise(rig)).verdict
    check = cs.cross_check(rig.plant, rig.record(rng, 3000), live)
    return causes.is_right(verdict, truth), check.agree


def coloured_case(rng):
    """The same as `pendulum_case`, for a linear plant whose coloured noise is not given."""
    rig = causes.Rig(random_plant(rng, 5, 2, 6), kind="coloured")
    u, y, _ = rig.arrays(rng, 1000)
    healthy = cs.secure_state_estimate(rig.plant, response(u, y)).verdict
    y[600:, 0] += 10 * rig.sensor_noise * rig.size[0]
    biased = cs.secure_state_estimate(rig.plant, response(u, y)).verdict
    return not (healthy.attacked or healthy.undecided), biased.attacked == (
        "y[0]",
    ) and not biased.undecided


def same_structure(rng):
    """Tell whether a random plant and its transfer function get the same answers."""
    plant = random_plant(rng, rng.integers(2, 6), 2, rng.integers(2, 5))
    both = plant, ct.tf(plant)
    degrees = [cs.relative_degree(each) for each in both]
    return len(set(map(cs.sensor_redundancy, both))) == 1 and np.array_equal(*degrees)


def main(trials=10):
    def shares(case, *arguments):
        outcomes = [case(np.random.default_rng(seed), *arguments) for seed in range(trials)]
        return " / ".join(f"{share:.2f}" for share in np.atleast_1d(np.mean(outcomes, axis=0)))

    rows = {f"{case}: right / agree": shares(cause_case, case) for case in causes.CASES}
    rows["pendulum: clear / named"] = shares(pendulum_case)
    rows["coloured noise, not given: clear / named"] = shares(coloured_case)
    rows["transfer function: the same structure"] = shares(same_structure)
    save_table("models", [{"Case": key, f"Share of {trials}": x} for key, x in rows.items()])


if __name__ == "__main__":
    main()
