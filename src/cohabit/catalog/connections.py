"""The connections that a catalog keeps between its transactions.

An open connection to the file keeps SQLite's log beside it, and has locks that a fork, or a copy
of the file by this process, would break. So it is kept only during a call of the store. Between
calls, only connections to copies in memory are kept, and they serve until the file changes.
"""

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from cohabit.common.system.forks import leak
from cohabit.common.system.mounts import network_file_system
from cohabit.common.system.stamps import Stamp
from cohabit.common.units import MIB

_MOST_COPIED_BYTES = 8 * MIB
_MOST_IDLE = 4
_MOST_ANSWERS = 256
_MOST_SECONDS = 1
"""How long a connection to the file is used again, which is how long broken locks could matter."""
_FORK_WAIT_SECONDS = 2

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class Connection(sqlite3.Connection):
    """A connection to the catalog's file, or to a copy of it in memory."""

    def __init__(self, *given: Any, **named: Any) -> None:
        super().__init__(*given, **named)
        self.is_copy = False
        self.answers: dict[Hashable, Any] = {}
        """What `remembered` functions have returned for a copy."""
        self.stamp: Stamp | None = None
        """The file's stamp when this was opened, or None if it must not be used again."""
        self.opened_at = time.monotonic()
        self.process = os.getpid()
        self._cursors: weakref.WeakSet[sqlite3.Cursor] = weakref.WeakSet()

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        self._cursors.add(cursor := super().execute(sql, parameters))
        return cursor

    def reset(self) -> None:
        """End the transaction, and the unfinished queries that would keep its snapshot."""
        for cursor in list(self._cursors):
            cursor.close()
        self._cursors.clear()
        self.rollback()


def remembered(
    read: Callable[Concatenate[sqlite3.Connection, Arguments], Answer],
) -> Callable[Concatenate[sqlite3.Connection, Arguments], Answer]:
    """Keep a function's answers with a copy of the catalog, which never changes.

    The arguments must be hashable. Later callers get the very same object.
    """

    @wraps(read)
    def answer(
        db: sqlite3.Connection, /, *given: Arguments.args, **named: Arguments.kwargs
    ) -> Answer:
        if not (isinstance(db, Connection) and db.is_copy):
            return read(db, *given, **named)
        if (key := (read, given, *named.items())) not in db.answers:
            if len(db.answers) >= _MOST_ANSWERS:
                db.answers.clear()
            db.answers[key] = read(db, *given, **named)
        found: Answer = db.answers[key]
        return found

    return answer


def connect(uri: str, timeout: float = 0) -> Connection:
    """Open a connection that any thread may use, one at a time."""
    return sqlite3.connect(
        uri, timeout, factory=Connection, isolation_level=None, check_same_thread=False, uri=True
    )


class Pool:
    """The idle connections to one catalog, which threads share."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._log = f"{path}-wal"
        self._directory = path.parent
        self._files: list[Connection] = []
        self._copies: list[Connection] = []
        self._calls: set[object] = set()
        self._last_seen: Stamp | None = None
        weakref.finalize(self, _close_all, self._copies)
        with _forks.gate:
            _forks.pools.add(self)

    @contextmanager
    def during_call(self) -> Iterator[None]:
        """Keep connections to the file until the block ends."""
        self._calls.add(call := object())
        try:
            yield
        finally:
            self._calls.discard(call)
            self._close_files()

    @contextmanager
    def lending(self) -> Iterator[list[Connection]]:
        """Yield a list for the connections that the block uses, and take them back at its end."""
        lent: list[Connection] = []
        with _forks.held_off():
            try:
                yield lent
            except BaseException:
                _close_all(lent)
                raise
            for db in lent:
                self._take_back(db)

    def stamp(self) -> Stamp | None:
        """Return the file's stamp, or None if there is no file."""
        return Stamp.of(self._path)

    def stamp_at_rest(self) -> Stamp | None:
        """Return the file's stamp, or None if a copy that is made now could not be kept."""
        # The log first: it is emptied only after its commits have changed the file.
        try:
            if os.stat(self._log).st_size:  # noqa: PTH116 - a Path takes longer to make
                return None
        except FileNotFoundError:
            pass
        except OSError:
            return None
        stamp = self.stamp()
        if stamp is None or stamp.size > _MOST_COPIED_BYTES or not stamp.is_settled:
            return None
        return None if network_file_system(self._directory) else stamp

    def idle_copy(self, stamp: Stamp | None) -> Connection | None:
        """Take a copy of the file as it was at this stamp, and close those that are out of date."""
        for db in _taken(self._copies):
            if db.stamp == stamp:
                return db
            db.close()
        return None

    def idle_file(self) -> Connection | None:
        """Take a connection to the file that is there now, and close those that are out of date."""
        for db in _taken(self._files):
            if db.stamp == self.stamp() and time.monotonic() - db.opened_at < _MOST_SECONDS:
                return db
            db.close()
        return None

    def is_worth_copying(self, stamp: Stamp | None) -> bool:
        """Return whether the file has been opened at this stamp before, and note that it is now."""
        last, self._last_seen = self._last_seen, stamp
        return stamp is not None and stamp == last

    def close(self) -> None:
        """Close the idle connections."""
        self._close_files()
        _close_all(self._copies)

    def _take_back(self, db: Connection) -> None:
        idle = self._copies if db.is_copy else self._files
        if db.stamp is None or db.process != os.getpid() or len(idle) >= _MOST_IDLE:
            _close_all([db])
            return
        db.reset()
        idle.append(db)
        # Only now, as the last call may have ended meanwhile.
        if not self._calls:
            self._close_files()

    def _close_files(self) -> None:
        if self._files:
            with _forks.held_off():
                _close_all(self._files)


def _taken(connections: list[Connection]) -> Iterator[Connection]:
    """Remove and yield connections, each to one thread only. Those of a parent are abandoned."""
    with suppress(IndexError):
        while True:
            if (db := connections.pop()).process == os.getpid():
                yield db
            else:
                leak(db)


def _close_all(connections: list[Connection]) -> None:
    for db in _taken(connections):
        # SQLite would put off closing until the last cursor is gone.
        with suppress(sqlite3.Error):
            db.reset()
        db.close()


class _Forks:
    """Has a fork wait until no catalog is open, as the child would count on the parent's locks."""

    def __init__(self) -> None:
        self.gate = threading.RLock()
        self.pools: weakref.WeakSet[Pool] = weakref.WeakSet()
        self._users: dict[object, int] = {}
        """The thread of each transaction that is under way."""

    @contextmanager
    def held_off(self) -> Iterator[None]:
        user, thread = object(), threading.get_ident()
        # A fork that waits for this thread must not be waited for.
        if thread in list(self._users.values()):
            yield
            return
        try:
            with self.gate:
                self._users[user] = thread
            yield
        finally:
            self._users.pop(user, None)

    def before(self) -> None:
        self.gate.acquire()
        own, deadline = {threading.get_ident()}, time.monotonic() + _FORK_WAIT_SECONDS
        while set(self._users.values()) - own and time.monotonic() < deadline:
            time.sleep(0.001)
        for pool in list(self.pools):
            pool._close_files()

    def in_parent(self) -> None:
        self.gate.release()

    def in_child(self) -> None:
        self.gate = threading.RLock()
        self._users.clear()
        for pool in list(self.pools):
            pool._calls.clear()
            pool.close()


_forks = _Forks()
os.register_at_fork(
    before=_forks.before, after_in_parent=_forks.in_parent, after_in_child=_forks.in_child
)
