"""A bounded cache in a plain dictionary, which can be copied and pickled with its owner."""

from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def recent(known: dict[Key, Value], key: Key, make: Callable[[], Value], most: int) -> Value:
    """Return the value that is `known` for a `key`, or `make` it; keep the `most` latest used."""
    value = known.pop(key, None)
    for old in list(known)[: max(len(known) + 1 - most, 0)]:
        known.pop(old, None)
    known[key] = value = make() if value is None else value
    return value
