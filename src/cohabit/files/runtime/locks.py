"""File locks that say who is at work. The kernel drops them when their process dies."""

import fcntl
import os
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import xxhash

from cohabit.catalog.database import UnwritableError
from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.errors import StoreError

_READER = "reader-"
_reader_locks: weakref.WeakValueDictionary[Path, "_ReaderLock"] = weakref.WeakValueDictionary()
_calls: ContextVar[tuple[weakref.WeakSet["Lease"], ...]] = ContextVar("leases", default=())
"""The leases that each call of the store has taken, for the calls that are under way."""
_leasing = threading.RLock()


class BusyError(StoreError):
    """A lock is held elsewhere, and the caller would not wait for it."""


class _ReaderLock:
    """A shared lock that names a commit, and lasts while it is referenced."""

    def __init__(self, path: Path) -> None:
        try:
            weakref.finalize(self, _end_lease, path, _acquire(path, fcntl.LOCK_SH))
        except OSError:
            # Who cannot name the commit locks the directory, which stands for all commits.
            with suppress(OSError):
                weakref.finalize(self, os.close, _lock_directory(path.parent, fcntl.LOCK_SH))


class Lease:
    """Keeps the files that were live at a commit from `vacuum`. Take it before reading the catalog.

    It ends when it is no longer referenced, or when the work that it is for fails: an exception
    refers to all that this work had, and the caller may keep the exception.
    """

    def __init__(self, store: Path, commit: int) -> None:
        self._path = store / "locks" / f"{_READER}{commit}"
        self._lock: _ReaderLock | None = _reader_lock(self._path)
        self._users = 0
        for taken in _calls.get():
            taken.add(self)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Take the lease again if it has ended, and end it if the work in the block fails."""
        with _leasing:
            self._lock = self._lock or _reader_lock(self._path)
            self._users += 1
        has_failed = False
        try:
            yield
        except BaseException as error:
            has_failed = not isinstance(error, GeneratorExit)
            raise
        finally:
            with _leasing:
                self._users -= 1
            if has_failed:
                self.end()

    def end(self) -> None:
        """End the lease, unless other work is using it."""
        with _leasing:
            self._lock = self._lock if self._users else None


@contextmanager
def ending_leases_on_failure() -> Iterator[None]:
    """End the leases that this thread takes in the block, if the block fails."""
    token = _calls.set((*_calls.get(), taken := weakref.WeakSet[Lease]()))
    try:
        yield
    except BaseException:
        for lease in list(taken):
            lease.end()
        raise
    finally:
        _calls.reset(token)


def _reader_lock(path: Path) -> _ReaderLock:
    """Return this process's lock at the path, so that it holds one descriptor for each commit."""
    with _leasing:
        held = _reader_locks.get(path) if path.exists() else None
        held = _reader_locks[path] = held or _ReaderLock(path)
        return held


def _after_fork() -> None:
    """Give a forked child a new mutex, as the thread that held the old one is not in it."""
    global _leasing
    _leasing = threading.RLock()


os.register_at_fork(after_in_child=_after_fork)


def oldest_reader(store: Path) -> int | None:
    """The earliest commit that is being read."""
    try:
        os.close(_lock_directory(store / "locks", fcntl.LOCK_EX | fcntl.LOCK_NB))
    except BlockingIOError:
        return 0
    except FileNotFoundError:
        return None
    paths = (path for path in (store / "locks").iterdir() if path.name.startswith(_READER))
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
    """Hold the lock for moving or deleting replicas.

    Two holders at once would take each other's copies for orphans.
    """
    with _in_turn(store / "locks" / "maintenance", "another repair, rebalance or vacuum", wait):
        yield


@contextmanager
def backup_lock(store: Path) -> Iterator[None]:
    """Hold the lock for backups, as each ends by deleting the files that no manifest has."""
    with ExitStack() as stack:
        # Who may only read the store is still kept from others by a claim in the backup's place.
        with suppress(UnwritableError):
            stack.enter_context(_in_turn(store / "locks" / "backup", "another backup", True))
        yield


@contextmanager
def rewriting_lock(store: Path, tables: Iterable[str], *, wait: bool = True) -> Iterator[None]:
    """Hold the locks for rewriting these tables.

    They only save work: of two writers that rewrite one file, the second would have to start over.
    """
    with ExitStack() as stack:
        for table in sorted(set(map(names.fold, tables))):
            path = store / "locks" / f"rewriting-{xxhash.xxh3_64_hexdigest(table.encode())}"
            stack.enter_context(_in_turn(path, f"another rewrite of {names.show(table)}", wait))
        yield


@contextmanager
def catalog_lock(store: Path, *, shared: bool = False, wait: bool = True) -> Iterator[None]:
    """Lock the catalog: shared to commit to it, and exclusively to make a new one."""
    mode = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB)
    descriptor, owner = _lock_directory(store, mode), os.getpid()
    try:
        yield
    finally:
        _unlock(descriptor, owner)


def _lock_directory(path: Path, mode: int) -> int:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, mode)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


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
        raise UnwritableError(f"cannot write to the store: {error}") from error
    owner = os.getpid()
    try:
        yield
    finally:
        _release(path, descriptor, owner)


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
    """Release an exclusive lock, and delete its file."""
    with suppress(OSError):
        if owner == os.getpid() and os.fstat(descriptor).st_nlink:
            path.unlink()
    _unlock(descriptor, owner)


def _unlock(descriptor: int, owner: int) -> None:
    """Close a lock's descriptor, and unlock it only in the process that took it."""
    # A forked child shares the descriptor. It must neither end the lock nor keep it alive.
    if owner == os.getpid():
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


def _end_lease(path: Path, descriptor: int) -> None:
    """Close a reader's lock, and delete its file if nobody else holds it."""
    # The lock lasts until a forked child has closed the descriptor too.
    os.close(descriptor)
    with suppress(StoreError):
        if path.exists():
            _is_held(path)


def _is_held(path: Path) -> bool:
    try:
        descriptor = _acquire(path, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError as error:
        raise UnwritableError(f"cannot write to the store: {error}") from error
    _release(path, descriptor, os.getpid())
    return False
