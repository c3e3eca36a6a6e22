"""File locks that say who is at work. The kernel drops them when their process dies."""

import fcntl
import os
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import xxhash

from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.errors import StoreError

_READER = "reader-"
_leases: weakref.WeakValueDictionary[Path, "Lease"] = weakref.WeakValueDictionary()
_leasing = threading.RLock()


class BusyError(StoreError):
    """Another holds a lock that the caller would not wait for."""


class Lease:
    """While it is referenced, the files that were live at a commit stay where they were."""

    def __init__(self, path: Path) -> None:
        # Who cannot write to the store reads without one, and fails by name if a file goes.
        with suppress(OSError):
            weakref.finalize(self, _release, path, _acquire(path, fcntl.LOCK_SH), os.getpid())


def lease(store: Path, commit: int) -> Lease:
    """Take it before reading the catalog. A process holds one descriptor for each commit."""
    path = store / "locks" / f"{_READER}{commit}"
    with _leasing:
        held = _leases.get(path) if path.exists() else None
        held = _leases[path] = held or Lease(path)
        return held


def oldest_reader(store: Path) -> int | None:
    """The earliest commit that is being read."""
    paths = (store / "locks").glob(f"{_READER}*")
    commits = [int(path.name.removeprefix(_READER)) for path in paths if _is_held(path)]
    return min(commits, default=None)


def is_writing(store: Path, token: str) -> bool:
    return _is_held(store / "locks" / token)


@contextmanager
def writer_lock(store: Path, token: str) -> Iterator[None]:
    with _exclusive(store / "locks" / token):
        yield


@contextmanager
def maintenance_lock(store: Path, *, wait: bool = True) -> Iterator[None]:
    """One at a time moves or deletes replicas: each would take the other's copies for orphans."""
    with _in_turn(store / "locks" / "maintenance", "another repair, rebalance or vacuum", wait):
        yield


@contextmanager
def rewriting_lock(store: Path, tables: Iterable[str], *, wait: bool = True) -> Iterator[None]:
    """It only saves work: of two that rewrite one file, the second would have to start over."""
    with ExitStack() as stack:
        for table in sorted(set(map(names.fold, tables))):
            path = store / "locks" / f"rewriting-{xxhash.xxh3_64_hexdigest(table.encode())}"
            stack.enter_context(_in_turn(path, f"another rewrite of {names.show(table)}", wait))
        yield


@contextmanager
def catalog_lock(store: Path, *, shared: bool = False) -> Iterator[None]:
    """Shared by those who commit to the catalog, and held alone by one who makes a new one."""
    descriptor = os.open(store, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _in_turn(path: Path, holder: str, wait: bool) -> Iterator[None]:
    if wait and _is_held(path):
        notice(f"waiting for {holder} to end")
    with _exclusive(path, wait):
        yield


@contextmanager
def _exclusive(path: Path, wait: bool = True) -> Iterator[None]:
    try:
        descriptor = _acquire(path, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError as error:
        raise BusyError(f"{path} is locked") from error
    except OSError as error:
        raise StoreError(f"cannot write to the store: {error}") from error
    try:
        yield
    finally:
        _release(path, descriptor, os.getpid())


def _acquire(path: Path, mode: int) -> int:
    while True:
        path.parent.mkdir(exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, mode)
            # The last holder deletes the file, maybe between our opening and locking it.
            if os.fstat(descriptor).st_nlink:
                return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


def _release(path: Path, descriptor: int, owner: int) -> None:
    # A forked child shares the lock with its parent, and must leave it be.
    with suppress(OSError):
        if owner == os.getpid():
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(descriptor).st_nlink:
                path.unlink()
    os.close(descriptor)


def _is_held(path: Path) -> bool:
    try:
        descriptor = _acquire(path, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError as error:
        raise StoreError(f"cannot write to the store: {error}") from error
    _release(path, descriptor, os.getpid())
    return False
