"""A minimal realization of a transfer function with several inputs and outputs.

`control.ss` realizes each column on its own, so every shared pole comes once for each, and
the copies differ by the rounding error of polynomial coefficients. They look like modes that
no sensor sees. They are removed by balanced truncation, on a gap in the Hankel singular values.
"""

import numpy as np
import scipy.linalg

from .._numerics.arrays import Array, triangular

#: A mode this much weaker than the strongest may be rounding error: polynomial coefficients
#: keep about half the digits. It is, if it is also so many times weaker than the one before.
_WEAK, _GAP = 1e-7, 1e3
#: And a mode this weak is in any case.
_ROUNDING = 1e-13


def minimal(a: Array, b: Array, c: Array, continuous: bool) -> tuple[Array, Array, Array]:
    """Return A, B and C without the states that are unobservable to rounding error."""
    if len(a) < 2 or not b.any() or not c.any():
        return a, b, c
    _, (scale, _) = scipy.linalg.matrix_balance(a, permute=False, separate=True)
    a, b, c = a * scale / scale[:, None], b / scale[:, None], c * scale
    poles, unit = np.linalg.eigvals(a), np.eye(len(a))
    # A shift, or a factor, makes the plant stable and changes nothing that a sensor can see.
    speed = np.median(np.abs(poles)) + 1e-6 * np.abs(poles).max() or 1.0
    if continuous:
        shifted = a - max(poles.real.max() + 0.01 * speed, 0.0) * unit
        inverse = np.linalg.inv(speed * unit - shifted)
        step, into, out = (speed * unit + shifted) @ inverse, inverse @ b, c @ inverse
    else:
        step, into, out = a / max(1.001 * np.abs(poles).max(), 1.0), b, c
    for _ in range(3):
        # Each channel counts alike, whatever its unit.
        gains = np.array(
            [
                np.linalg.norm(out @ _factor(step, into[:, [i]]), axis=1)
                for i in range(into.shape[1])
            ]
        )
        out = out / np.where(gains.any(axis=0), gains.max(axis=0), 1.0)[:, None]
        gains /= np.where(gains.any(axis=0), gains.max(axis=0), 1.0)
        into = into / np.where(gains.any(axis=1), gains.max(axis=1), 1.0)
    reached, seen = _factor(step, into), _factor(step.T, out.T)
    left, values, right = np.linalg.svd(seen.T @ reached)
    root, values = np.sqrt(values), np.append(values / values[0], 0.0)
    drops = values[:-1] / np.maximum(values[1:], _ROUNDING)
    order = 1 + int(np.argmax(((values[1:] < _WEAK) & (drops > _GAP)) | (values[1:] < _ROUNDING)))
    if order == len(a):
        return a, b, c
    to, back = (seen @ left[:, :order] / root[:order]).T, reached @ right[:order].T / root[:order]
    return to @ a @ back, to @ b, c @ back


def _factor(step: Array, into: Array) -> Array:
    """Return L with ``L L' = sum step^k into into' step^k'``, by doubling."""
    for _ in range(40):
        into = triangular(into.T, (step @ into).T).T
        if np.abs(step := step @ step).max() < 1e-17:
            break
    return into
