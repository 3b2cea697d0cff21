"""A progress line for slow work: shown on a terminal, silent elsewhere."""

import sys
import time
from collections.abc import Generator, Iterable, Sized
from typing import TypeVar

_Item = TypeVar("_Item")

#: Seconds of work before the line appears.
_PATIENCE = 2.0


def progress(items: Iterable[_Item], task: str) -> Generator[_Item, None, None]:
    """Yield `items`, counting them on standard error once that takes long."""
    stream = sys.stderr
    if stream is None or not stream.isatty():
        yield from items
        return
    total = f" of {len(items)}" if isinstance(items, Sized) else ""
    due, line = time.monotonic() + _PATIENCE, ""
    try:
        for done, item in enumerate(items):
            if time.monotonic() >= due:
                due, line = time.monotonic() + 0.2, f"{task}: step {done + 1}{total}"
                print(f"\r{line}", end="", file=stream, flush=True)
            yield item
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
