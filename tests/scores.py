"""The network's turn on a linear plant, which would otherwise get the exact score."""

from dataclasses import replace

import control_secure as cs


def for_network(behavior):
    """Return the behavior as if no linear model held, like a heavy-tailed one of version 3."""
    learned = behavior._learned
    return cs.Behavior(
        replace(learned, baseline=replace(learned.baseline, linear=False, tail=None))
    )
