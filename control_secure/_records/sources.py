"""Lines of text as they are written: to a pipe, or to a file that grows or is replaced."""

import codecs
import io
import os
import queue
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .columns import Request
from .text import LONGEST_LINE, encoding_in

#: Seconds between looks at a source that has nothing new.
_PAUSE = 0.1
#: So many bytes are read at a time, and so many before them show that the file is still the same.
_BLOCK, _CHECKED = 2**16, 256

#: Bytes, which are none while the source is idle; None ends one file.
Blocks = Iterator[bytes | None]


class Lines(NamedTuple):
    """Whole `lines`, or none while the source is idle. If a file has ended, `rest` is what it had
    after its last line."""

    lines: list[str]
    rest: str | None = None


def lines_of(source: str, request: Request, encoding: str | None) -> Iterator[Lines]:
    """Follow a path for ever, or standard input ("-") and its like to the end."""
    if source == "-":
        try:
            descriptor = sys.stdin.fileno()
        except (AttributeError, io.UnsupportedOperation):
            return _decoded(iter([sys.stdin.read().encode(), None]), request, "utf-8-sig")
        return _decoded(_piped(lambda: os.dup(descriptor), False), request, encoding)
    mode = Path(source).stat().st_mode
    if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
        return _decoded(_followed(Path(source)), request, encoding)
    # The writers of a named pipe may come and go.
    again = stat.S_ISFIFO(mode) and not source.startswith(("/dev/", "/proc/"))
    return _decoded(_piped(lambda: os.open(source, os.O_RDONLY), again), request, encoding)


def _decoded(blocks: Blocks, request: Request, encoding: str | None) -> Iterator[Lines]:
    decoder, start, rest = None, b"", ""
    for block in blocks:
        if decoder is None:
            start += block or b""
            # The first bytes show the encoding.
            if block is not None and len(start) < 8:
                yield Lines([])
                continue
            own = codecs.getincrementaldecoder(encoding or encoding_in([start], request))("replace")
            decoder = io.IncrementalNewlineDecoder(own, translate=True)
        text = decoder.decode(start or block or b"", final=block is None).replace("\0", "")
        *lines, rest = (rest + text).split("\n")
        start, rest = b"", rest[:LONGEST_LINE]
        yield Lines([line + "\n" for line in lines], rest.rstrip("\x1a") if block is None else None)
        if block is None:
            decoder, rest = None, ""


def _followed(path: Path) -> Blocks:
    """Read a file from its start again if it is renamed away, cut short or written over.

    A logger writes to a renamed file until it is told to reopen its log. So that file is followed
    until the one in its place has rows, and is then read to its end.
    """
    while True:
        try:
            stream = path.open("rb", buffering=0)
        except FileNotFoundError:
            time.sleep(_PAUSE)
            yield b""
            continue
        with stream:
            last, is_gone = b"", False
            while stream.seek(-len(last), os.SEEK_CUR) >= 0 and stream.read(len(last)) == last:
                if block := stream.read(_BLOCK):
                    last = (last + block)[-_CHECKED:]
                    yield block
                elif is_gone:
                    break
                elif not (is_gone := _has_successor(path, stream.fileno())):
                    yield b""
                    time.sleep(_PAUSE)
        yield None


def _has_successor(path: Path, descriptor: int) -> bool:
    """Tell whether `path` is another file, with more than the header that a rotation may write."""
    try:
        if os.path.samestat(path.stat(), os.fstat(descriptor)):
            return False
        with path.open("rb") as stream:
            start = stream.read(_BLOCK)
    except FileNotFoundError:
        return False
    return len(start) == _BLOCK or len(start.strip(b"\0").splitlines()) > 1 or b'{"' in start


def _piped(opened: Callable[[], int], again: bool) -> Blocks:
    """Read in a thread, since a read that waits cannot be given a time limit on every system."""
    blocks: queue.Queue[bytes | OSError | None] = queue.Queue(4)

    def read() -> None:
        try:
            while True:
                with open(opened(), "rb", buffering=0) as stream:
                    while block := stream.read(_BLOCK):
                        blocks.put(block)
                blocks.put(None)
                if not again:
                    return
        except OSError as error:
            blocks.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        try:
            block = blocks.get(timeout=_PAUSE)
        except queue.Empty:
            block = b""
        if isinstance(block, OSError):
            raise block
        yield block
        if block is None and not again:
            return
