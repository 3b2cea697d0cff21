"""The scores that were fitted without some of the measured plants."""

from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from control_secure._stages.score import fitted

from .. import records

#: The measured plants that are held out together. BATADAL and the river are never fitted on.
FOLDS = [records.MEASURED[k::5] for k in range(5)]
#: The score of each fold, and then the one that ships.
PATHS = [
    *(Path(__file__).parent / "folds" / f"fold{k}.npz" for k in range(len(FOLDS))),
    Path(fitted.__file__).with_name("score.npz"),
]


def unseen(plant):
    """Return a context in which the product has a score that was not fitted on `plant`."""
    for fold, path in zip(FOLDS, PATHS, strict=False):
        if plant in fold:
            score = fitted.Score.read(path)
            return mock.patch.object(fitted, "shipped", lambda score=score: score)
    return nullcontext()
