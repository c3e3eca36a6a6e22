"""File-system steps that survive a crash."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, *, sync: bool) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all. Syncing its directory is the caller's job."""
    partial = partial_path(path, secrets.token_hex(4))
    try:
        with partial.open("xb") as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def partial_path(path: Path, attempt: str) -> Path:
    return path.with_name(f".{path.name[:48]}.{attempt}.tmp")


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_directories(path: Path, *, below: Path | None = None) -> None:
    """`below` itself is never made: if it has gone, so has the disk that it was on."""
    if path != below and not path.is_dir():
        make_directories(path.parent, below=below)
        path.mkdir(exist_ok=True)
        sync_directory(path.parent)
