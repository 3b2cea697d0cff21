"""The product with the network in place of the trees.

``python -m benchmarks.network.wired SCRIPT [ARGUMENT...]`` runs a script with it.
"""

import runpy
import sys
from pathlib import Path
from unittest import mock

from control_secure._data_driven.isolation import events
from control_secure._data_driven.isolation.learned import by_network


def wired():
    """Return a context in which the network judges whole logs."""
    return mock.patch.object(events, "by_fitted_score", by_network)


if __name__ == "__main__":
    sys.argv = sys.argv[1:]
    sys.path.insert(0, str(Path(sys.argv[0]).parent))
    with wired():
        runpy.run_path(sys.argv[0], run_name="__main__")
