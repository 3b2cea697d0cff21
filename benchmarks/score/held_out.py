"""The scores that were fitted without some of the measured plants."""

from contextlib import contextmanager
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


@contextmanager
def unseen(plant):
    """Give the product a score that was not fitted on `plant`."""
    score = fitted.Score.read(
        next((p for f, p in zip(FOLDS, PATHS, strict=False) if plant in f), PATHS[-1])
    )
    with mock.patch.object(fitted, "shipped", lambda: score):
        yield
