"""How much of the Kalman filter's misfit one channel explains, against what the others do.

A liar upsets every channel's residuals, and a controller that acts on the lie upsets the plant
too. But where a lie begins, ends or jumps, the innovation e points along that channel's column d
(Willsky and Jones, 1976). With ``q = e' V^-1 e``, which rarely passes r on the clean record::

    sudden = (d' V^-1 e)^2 / (d' V^-1 d),      gain = log((q + r) / (q - sudden + r))

So a sample gains only if it misfits grossly and the channel explains most of that.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._numerics.arrays import Array, Indices
from ..residuals.series import running
from ..residuals.views import Residuals
from .own import CONTEXT, Evidence, log_of
from .table import Candidates, Reference, tabulated

#: A misfit counts up to so many times its clean median, so that running sums keep their digits.
_GROSSEST = 1e9


class Explanations:
    """What each channel explains of the misfit in the residuals `live`."""

    def __init__(self, reference: Reference, live: Residuals) -> None:
        self._median, rare = reference.totals
        cut = 1 / np.maximum(live.explained.total / (_GROSSEST * self._median), 1)
        total, lasting, sudden = (part * cut for part in live.explained)
        self._total = total = total * live.present.any(axis=0)
        self._sudden = np.minimum(sudden * live.present, total)
        self._gain = gain = np.log((total + rare) / (total - self._sudden + rare))
        second, best = np.sort(np.r_[0 * gain[:1], gain], axis=0)[-2:]
        self._lead = gain - np.where(gain == best, second, best)
        self._totals = running(total)
        self._sums = running(np.array([lasting * live.present, gain]))

    def added_to(self, own: Candidates, chosen: Indices) -> Candidates:
        """Return the `chosen` candidates, with this evidence after their own."""
        start, stop = own.start[chosen], own.stop[chosen]
        side = np.clip(stop - start, *CONTEXT)
        # The filter's answer to the last edge falls just after the span.
        rows = np.clip([start - side, start - 1, stop + 3, stop + 3 + side], 0, len(self._total))
        found = self._within(own.channel, rows) | self._alone(own.channel, rows)
        names, values = tabulated(found | self._at_edges(own.channel, start, stop))
        names, values = own.names + names, np.r_[own.values[:, chosen], values]
        return replace(own, start=start, stop=stop, names=names, values=values)

    def _within(self, channel: int, rows: Indices) -> Evidence:
        (total, usual), (inside, beside) = _means(self._totals, rows), _means(self._sums, rows)
        (lasting, gain), (best, best_gain) = _and_best_rival(inside, channel)
        (added, added_gain), (most, most_gain) = _and_best_rival(inside - beside, channel)
        count, least = rows[2] - rows[1], 0.1 * self._median
        left = log_of(total - lasting, least)
        return {
            "misfit over the sides": log_of(total) - log_of(usual),
            "share explained": lasting / (total + 1e-9),
            "added share explained": added / (np.abs(total - usual) + least),
            "misfit left": left - np.log(self._median),
            "misfit left over the sides": left - log_of(usual - beside[0, channel], least),
            "misfit left by the best rival": log_of(total - best, least) - left,
            "added lead": np.arcsinh((added - most) / (usual + self._median) * np.sqrt(count)),
            "mean gain": gain,
            "added gain": added_gain * count,
            "gain over the best rival": (gain - best_gain) * count,
            "added gain over the best rival": (added_gain - most_gain) * count,
        }

    def _alone(self, channel: int, rows: Indices) -> Evidence:
        """Sum over the samples at which the channel gains more than any other."""
        lead, found, count = self._lead[channel], {}, rows[2] - rows[1]
        series = {
            "lead": np.maximum(lead, 0),
            "leading gain": self._gain[channel] ** 2 * (lead > 0),
        }
        for name, values in series.items():
            inside, beside = _means(running(values), rows)
            elsewhere = (values.sum() - inside * count) / np.maximum(len(values) - count, 1)
            found[f"summed {name}"] = inside * count
            found[f"summed {name} over the sides"] = (inside - beside) * count
            found[f"summed {name} over this record's"] = (inside - elsewhere) * count
        return found

    def _at_edges(self, channel: int, start: Indices, stop: Indices) -> Evidence:
        series = self._gain[channel], self._lead[channel], self._sudden[channel], self._total
        gain, lead, sudden, total = maximum_filter1d(np.array(series), 3)
        found: Evidence = {}
        for name, values in {"gain": gain, "lead": lead, "share": sudden / (total + 1e-9)}.items():
            into, out = np.r_[np.nan, values[1:], np.nan][[start, stop]]
            found |= {f"sudden {name} in": into, f"sudden {name} out": out}
            found[f"greater sudden {name}"] = np.fmax(into, out)
        return found


def _means(sums: Array, rows: Indices) -> tuple[Array, Array]:
    """Return the means between the middle two of the `rows` (4, spans), and beside those."""
    before, inside, after = np.moveaxis(np.diff(sums[..., rows], axis=-2), -2, 0)
    counts = np.diff(rows, axis=0)
    return inside / counts[1], (before + after) / np.maximum(counts[0] + counts[2], 1)


def _and_best_rival(values: Array, channel: int) -> tuple[Array, Array]:
    return values[:, channel], np.delete(values, channel, axis=1).max(axis=1, initial=-1e30)
