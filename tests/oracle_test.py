"""The test that knows the plant, against which the benchmarks hold the product."""

import control as ct
import numpy as np
import pytest

from benchmarks import oracle
from benchmarks.simulation import Rig, random_plant, run


def test_its_ratios_are_those_of_the_exact_likelihood(rng):
    """The readings of a whole record are jointly normal, which takes no filter to weigh."""
    rig = Rig(random_plant(rng, 3, 2, 2, radii=(0.3, 0.6), feedthrough=True))
    plant, samples, judged = rig.plant, 60, 20
    u, y, _ = rig.arrays(rng, samples)
    y[50:, 1] += 0.1 * rig.size[1]
    pulses = np.eye(2 * samples).reshape(-1, samples, 2)
    inner = ct.ss(plant.A, plant.B, plant.C, 0, 1)
    shaken = rig.process_noise * np.array([run(inner, pulse).ravel() for pulse in pulses])
    noise = np.tile(rig.sensor_noise * rig.size, samples) ** 2
    weight = np.linalg.inv(shaken.T @ shaken + np.diag(noise))
    errors, expected = (y - run(plant, u)).ravel(), np.zeros(4)
    for onset in range(samples - judged, samples):
        step = 1.0 * (np.arange(samples) >= onset)
        for shape in (step, step.cumsum()):
            for channel, unit in enumerate(np.eye(4)):
                fault = np.outer(shape, unit)
                mark = (fault[:, :2] + run(plant, fault[:, 2:])).ravel()
                ratio = (mark @ weight @ errors) ** 2 / (mark @ weight @ mark) / 2
                expected[channel] = max(expected[channel], ratio)
    assert oracle.Oracle(rig, judged).ratios(u, y) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("ratios", "channel"), [([1, 12, 8], 1), ([1, 12, 10], None), ([1, 6, 2], None)]
)
def test_it_names_only_a_channel_that_stands_out(ratios, channel):
    assert oracle.named(np.array(ratios), limit=7) == channel
