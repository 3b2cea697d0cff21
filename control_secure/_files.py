"""Files that are written whole or not at all, and archives that are safe to unpack."""

import os
import secrets
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


class TooLargeError(ValueError):
    """A file would take more memory than is allowed."""


def check_unpacked(file: BinaryIO | Path, most: int) -> None:
    """Refuse a zip archive whose members hold more than `most` bytes; no more can be read."""
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if not isinstance(file, Path):
        file.seek(0)
    if size > most:
        raise TooLargeError(f"it unpacks to {size:,} bytes, and the limit is {most:,}")


def refuse_overwriting(read: Iterable[FilePath], written: Iterable[FilePath]) -> None:
    """Refuse to write a file that is read, or to write one twice, under whatever name."""

    def identity(path: FilePath) -> object:
        if not os.path.exists(path):
            return os.path.normcase(os.path.realpath(path))
        status = os.stat(path)
        return status.st_dev, status.st_ino or os.path.realpath(path)

    taken = set(map(identity, read))
    for path in written:
        if identity(path) in taken:
            raise ValueError(f"{path} is already in use by this command; write to another file")
        taken.add(identity(path))


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        # A private file's successor must not be readable even while it is written.
        mode = 0o600 if target.exists() else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
