"""The scores that were fitted without some of the measured plants."""

from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from control_secure._stages.score import fitted, network

from .. import records

#: The measured plants that are held out together. BATADAL and the river are never fitted on.
FOLDS = [records.MEASURED[k::5] for k in range(5)]


def _paths(fold, shipped):
    """Return the file of each fold, and then the one that ships."""
    folds = (Path(__file__).parent / "folds" / f"{fold}{k}.npz" for k in range(len(FOLDS)))
    return [*folds, Path(fitted.__file__).with_name(shipped)]


PATHS, NETWORK_PATHS = _paths("fold", "score.npz"), _paths("network", "network.npz")


@contextmanager
def unseen(plant):
    """Give the product scores that were not fitted on `plant`."""
    k = next((k for k, fold in enumerate(FOLDS) if plant in fold), -1)
    score, online = fitted.Score.read(PATHS[k]), network.Network.read(NETWORK_PATHS[k])
    with (
        mock.patch.object(fitted, "shipped", lambda: score),
        mock.patch.object(network, "shipped", lambda: online),
    ):
        yield
