"""Isolation from one sample: a few sensors beside others that agree, an input, or the plant."""

import numpy as np

from ..._numerics.arrays import Array, Mask
from .tuning import START_SPREAD, Tuning, Update

#: A reading this many times its threshold is gross.
_GROSS = 2.0
#: And flagrant at this many times.
_FLAGRANT = 10.0
#: A jump is allowed for with this many times the size that it shows.
_AMPLE = 30.0
#: A sensor is the plain cause if its squared score beats any other's by this: odds of 1,000 to 1.
_LEAD = 14.0
#: The most sensors that are dropped one at a time, beyond the gross ones.
_MOST_DROPS = 3


class OneSample:
    """The prediction `errors` (p,) of the `used` sensors, which misfit under an `update`."""

    def __init__(
        self, tuning: Tuning, update: Update, errors: Array, used: Mask, variance: Array | float
    ) -> None:
        self.tuning, self.update, self.used = tuning, update, used
        self.errors, self.limits = np.where(used, errors, 0.0), tuning.gate * np.sqrt(variance)
        self.scale = float(np.max((tuning.unit**2 * variance)[used]))

    @property
    def is_flagrant(self) -> bool:
        """Whether some reading is further off than a slow lie could have pulled the state."""
        return bool(np.max(np.abs(self.errors) / self.update.deviation / self.limits) > _FLAGRANT)

    def liars(self, doubtable: Mask) -> tuple[Mask, Mask, Mask]:
        """Return a minority without which the rest agree, or none; which are plain; which gross."""
        alone = np.abs(self.errors) / self.update.deviation / self.limits * doubtable
        count, gross = int(self.used.sum()), alone > _GROSS
        liars, plain = gross.copy(), gross.copy()
        for _ in range(_MOST_DROPS + 1):
            left = self.used & ~liars
            if not left.any() or (2 * liars.sum() >= count > 2):
                break
            whitener = np.linalg.inv(np.linalg.qr(self.update.spread[:, left], mode="r")).T
            white, scores = whitener @ self.errors[left], np.zeros(len(left))
            scores[left] = np.abs(white @ whitener) / np.linalg.norm(whitener, axis=0)
            if np.all(scores <= self.limits):
                # The Gaussian law of a sum of squares says little where the noise is not Gaussian.
                calm = white @ white <= self.scale * self.tuning.joint[len(white) - 1]
                return liars, plain & (calm or not self.tuning.baseline.gaussian), gross
            worst = int(np.argmax(scores / self.limits * doubtable))
            if not (doubtable[worst] and left[worst]):
                break
            rival = np.delete(scores * doubtable, worst).max(initial=0.0)
            liars[worst], plain[worst] = True, scores[worst] ** 2 - rival**2 > _LEAD * self.scale
            gross[worst] = scores[worst] > _GROSS * self.limits[worst]
        return liars & False, plain, gross

    def faulty_input(self, effects: Array) -> Array | None:
        """Return the jump (1, n + p) of the input, among `effects`, that explains the sample.

        It acted on the last sample's state, or acts through D on this one's readings.
        """
        model, whitener = self.tuning.model, self.update.whitener
        white, jump = whitener @ self.errors[self.used], None
        scores = self.update.scores(self.errors[self.used])
        # It has to do as well as the best sensor would, and fit.
        least = min(
            white @ white - np.max(scores**2) + _LEAD,
            self.scale * self.tuning.joint[len(white) - 1],
        )
        for column in effects if len(white) > 1 else ():
            seen = (
                whitener @ np.c_[model.C @ column[: model.order], column[model.order :]][self.used]
            )
            size = np.linalg.lstsq(seen, white)[0]
            if (left := np.sum((white - seen @ size) ** 2)) < least:
                least, jump = left, _AMPLE * np.abs(size).max() * column[None]
        return jump

    def any_jump(self) -> Array:
        """Return columns (n, n + p) that let every state jump as far as the readings have."""
        output = self.tuning.model.C
        reach = np.linalg.norm(output[self.used], axis=0)
        size = (
            _AMPLE * np.abs(self.errors).max() / np.maximum(reach, 1e-3 * reach.max(initial=1e-100))
        )
        return np.minimum(size, START_SPREAD)[:, None] * np.eye(len(reach), sum(output.shape))
