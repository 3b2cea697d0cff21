"""The windows' factor against the windows written out."""

import numpy as np
import pytest

from control_secure._data_driven.learning.windows import Windows
from control_secure._numerics import arrays as numerics


@pytest.mark.parametrize("lag", [0, 1, 7])
@pytest.mark.parametrize("cells", [2**19, 400])
def test_the_factor_holds_the_moments_of_the_complete_windows(rng, monkeypatch, lag, cells):
    monkeypatch.setattr(numerics, "BLOCK_CELLS", cells)
    u, z = np.c_[np.ones(400), rng.standard_normal((400, 2))], rng.standard_normal((400, 3))
    u[[0, 90, 99], 1] = z[[200, 201, 398], [0, 2, 1]] = np.nan
    rows = np.array(
        [
            np.r_[u[k], *(np.r_[z[k - j], u[k - j, 1:]] for j in range(1, lag + 1)), z[k]]
            for k in range(lag, 400)
        ]
    )
    rows = rows[~np.isnan(rows).any(axis=1)]
    factor = Windows(u, z, lag).factor
    np.testing.assert_allclose(factor.T @ factor, rows.T @ rows, atol=1e-9)
