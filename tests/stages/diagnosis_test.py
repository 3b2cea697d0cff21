"""The kind of a fault, from a deviation whose healthy part is coloured."""

import numpy as np
import pytest
from scipy.signal import lfilter

from control_secure._stages.description.diagnosis import diagnose, whitening_taps


@pytest.mark.parametrize("pole", [0.9, -0.9])
@pytest.mark.parametrize(("colour", "least", "most"), [(0.0, 49, 50), (0.5, 0, 2)])
def test_added_noise_is_named_if_it_is_white(pole, colour, least, most):
    rng, named = np.random.default_rng(0), 0
    for _ in range(50):
        clean, deviation = np.split(lfilter([1], [1, -pole], rng.standard_normal(1300)), [1000])
        deviation[150:] += lfilter([30], [1, -colour], rng.standard_normal(150))
        estimate = 3000 * rng.standard_normal(300)
        named += diagnose(estimate + deviation, estimate, whitening_taps(clean)).kind == "noise"
    assert least <= named <= most
