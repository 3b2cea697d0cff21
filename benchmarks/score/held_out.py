"""The monitor's networks that were fitted without some of the measured plants."""

from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from control_secure._data_driven.monitor import network

from .. import records

#: The measured plants that are held out together. BATADAL and the river are never fitted on.
FOLDS = [records.MEASURED[k::5] for k in range(5)]
#: The file of each fold, and then the one that ships.
NETWORK_PATHS = [
    *(Path(__file__).parent / "folds" / f"network{k}.npz" for k in range(len(FOLDS))),
    Path(network.__file__).with_name("network.npz"),
]


@contextmanager
def unseen(plant):
    """Give the monitor a network that was not fitted on `plant`."""
    k = next((k for k, fold in enumerate(FOLDS) if plant in fold), -1)
    online = network.Network.read(NETWORK_PATHS[k])
    with mock.patch.object(network, "shipped", lambda: online):
        yield
