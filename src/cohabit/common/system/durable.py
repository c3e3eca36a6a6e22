"""File-system steps that survive a crash."""

import errno
import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from cohabit.common.system.permissions import create_like

_NOT_SUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)


@contextmanager
def replacing(path: Path, *, sync: bool) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all. Syncing its directory is the caller's job.

    It takes the permissions of the file that it replaces.
    """
    partial = partial_path(path, secrets.token_hex(4))
    try:
        with create_like(partial, path) as file:
            yield file
            if sync:
                file.flush()
                sync_file(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def partial_path(path: Path, attempt: str) -> Path:
    return path.with_name(f".{path.name[:48]}.{attempt}.tmp")


def sync_file(fd: int) -> None:
    """Put an open file or directory on the disk. On macOS, fsync stops at the drive's cache."""
    full_sync = getattr(fcntl, "F_FULLFSYNC", None)
    if full_sync is not None:
        try:
            fcntl.fcntl(fd, full_sync)
            return
        except OSError as error:
            # Some network file systems lack it. Any other error means that data may be lost.
            if error.errno not in _NOT_SUPPORTED:
                raise
    os.fsync(fd)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_file(descriptor)
    finally:
        os.close(descriptor)


def make_directories(path: Path, *, below: Path | None = None) -> None:
    """Create a directory and its missing parents, and sync each new entry.

    `below` itself is never made: if it has gone, so has the disk that it was on.
    """
    if path != below and not path.is_dir():
        make_directories(path.parent, below=below)
        path.mkdir(exist_ok=True)
        sync_directory(path.parent)
