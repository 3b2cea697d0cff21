import numpy as np

from control_secure._data_driven.learning.terms import promising_terms


def test_a_term_that_rests_on_one_row_is_not_chosen(rng):
    u, y = np.c_[np.ones(900), rng.standard_normal((900, 2))], rng.standard_normal((900, 2))
    u[:, 2] = 0.0
    u[[300, 600], 2] = 1.0
    innovations = 0.1 * rng.standard_normal((900, 2))
    innovations[:, 0] += u[:, 1] * y[:, 1]
    innovations[300, 1] += 5.0
    terms = promising_terms(u, y, innovations, False, np.arange(2))
    assert terms.factors.tolist() == [[0, 1, 4]]
