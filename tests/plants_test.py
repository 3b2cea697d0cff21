import numpy as np

from control_secure import plants


def test_each_spring_of_a_chain_stretches_by_the_force():
    np.testing.assert_allclose(plants.chain(4).dcgain().ravel(), [1, 2, 3, 4])


def test_the_tank_has_johanssons_gains():
    """His paper gives them in volts, at 0.5 V/cm."""
    np.testing.assert_allclose(
        0.5 * plants.quadruple_tank().dcgain()[:2], [[2.6, 1.5], [1.4, 2.8]], atol=0.05
    )


def test_the_pendulum_has_one_unstable_pole():
    assert np.sum(plants.inverted_pendulum().poles().real > 0) == 1
