"""Opens the catalog, and runs transactions on it."""

import fcntl
import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from cohabit.catalog import changes, formats
from cohabit.catalog.formats import FORMAT_VERSION
from cohabit.common.system.durable import sync_directory
from cohabit.common.system.permissions import create_like
from cohabit.common.units import MIB, format_bytes
from cohabit.errors import StoreError

CATALOG_NAME = "catalog.sqlite"
LOCK_NAME = "catalog.lock"
RESERVE_NAME = "catalog.reserve"
RECOVER_HINT = "`cohabit recover` rebuilds the catalog from the nodes"

_BUSY_SECONDS = 120
_RESERVE_BYTES = MIB
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB")
_NO_WRITING = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR", "SQLITE_FULL")

Transaction = sqlite3.Connection


class DamagedCatalogError(StoreError):
    """The catalog is there, but cannot be read."""


class UnwritableError(StoreError):
    """The catalog's disk is full, or this user may only read it."""


class _Kept(threading.local):
    """The connections that one thread keeps open, by their catalog."""

    def __init__(self) -> None:
        self.connections: dict[Path, tuple[sqlite3.Connection, object]] = {}


_kept = _Kept()


class Catalog:
    """A store's SQLite database.

    No connection outlasts a call, so threads and processes share nothing.
    """

    def __init__(self, directory: Path) -> None:
        self.path = directory / CATALOG_NAME

    def exists(self) -> bool:
        return self.path.exists()

    @contextmanager
    def read(self) -> Iterator[Transaction]:
        """Open a read transaction: a snapshot that no writer blocks or changes."""
        with self._explaining(), ExitStack() as stack:
            db, opened_as = _kept.connections.get(self.path, (None, None))
            if db is None or opened_as != self._identity() or db.in_transaction:
                db = stack.enter_context(closing(self._connect_to_read()[0]))
            db.execute("BEGIN")
            stack.callback(db.rollback)
            if self._format(db) < FORMAT_VERSION:
                formats.emulate(db)
            yield db

    @contextmanager
    def write(self, *, journaled: bool = False) -> Iterator[Transaction]:
        """Open a write transaction. Only a journaled one upgrades a catalog of an older format."""
        # Closing a connection rolls back what it has not committed.
        with self._writing() as db:
            db.execute("BEGIN IMMEDIATE")
            if self._format(db) < FORMAT_VERSION:
                (formats.migrate if journaled else formats.emulate)(db)
            yield db
            changes.seal(db)
            db.execute("COMMIT")

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """Have this thread's reads share one connection, as opening one takes most of a read.

        Keep the block brief: until the last connection closes, the catalog is not all in one file.
        """
        if self.path in _kept.connections or not self.exists():
            yield
            return
        identity = self._identity()
        with self._explaining():
            db, is_copy = self._connect_to_read()
        with closing(db):
            try:
                if not is_copy:
                    _kept.connections[self.path] = db, identity
                yield
            finally:
                _kept.connections.pop(self.path, None)

    @contextmanager
    def building(self) -> Iterator[Transaction]:
        """Fill a new catalog aside, and rename it into place. The caller holds the store's lock."""
        partial = self.path.with_name(f".{CATALOG_NAME}.tmp")
        for leftover in self.path.parent.glob(f"{partial.name}*"):
            leftover.unlink()
        try:
            create_like(partial, self.path).close()
            with self._explaining(), closing(sqlite3.connect(partial, isolation_level=None)) as db:
                _configure(db)
                formats.create(db)
                yield db
                changes.start_recording(db)
                db.execute("COMMIT")
                db.execute("PRAGMA journal_mode = WAL")
            self._set_aside()
            partial.rename(self.path)
        finally:
            partial.unlink(missing_ok=True)
        sync_directory(self.path.parent)
        self.keep_reserve()

    def check_integrity(self, db: Transaction) -> None:
        if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise DamagedCatalogError(
                f"the catalog {self.path} is damaged: {verdict}", RECOVER_HINT
            )

    def scrub(self) -> bool:
        """Leave no trace of deleted rows in the file or its log. False if a reader prevents it."""
        with self._writing() as db:
            db.execute("VACUUM")
            db.execute("PRAGMA busy_timeout = 5000")
            return not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]

    def earlier_copies(self) -> list[Path]:
        """Return the catalog files that recoveries have set aside or left half built."""
        patterns = (f"replaced-*-{CATALOG_NAME}*", f".{CATALOG_NAME}.tmp*")
        return [path for pattern in patterns for path in self.path.parent.glob(pattern)]

    def keep_reserve(self) -> None:
        """Hold some room back, so that a full disk can still record what is to be deleted."""
        path = self.path.with_name(RESERVE_NAME)
        if not path.exists() and self._free_bytes() > 4 * _RESERVE_BYTES:
            with suppress(OSError):
                path.write_bytes(os.urandom(_RESERVE_BYTES))

    def use_reserve(self) -> None:
        if self._free_bytes() < _RESERVE_BYTES:
            with suppress(OSError):
                self.path.with_name(RESERVE_NAME).unlink()

    def _identity(self) -> tuple[int, int] | None:
        """Return the file's inode and the process id, which a connection must not outlast."""
        # A recovery changes the first, and a fork the second.
        with suppress(OSError):
            return self.path.stat().st_ino, os.getpid()
        return None

    def _free_bytes(self) -> int:
        return shutil.disk_usage(self.path.parent).free

    def _set_aside(self) -> None:
        """Rename the old catalog and its log, which SQLite would otherwise apply to the new one."""
        stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S%f")
        for suffix in ("", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                old = self.path.with_name(f"{CATALOG_NAME}{suffix}")
                old.rename(old.with_name(f"replaced-{stamp}-{old.name}"))

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        """Writers take turns: SQLite up to 3.51.2 can lose a write that meets a checkpoint."""
        with self._explaining(), ExitStack() as stack:
            try:
                lock = os.open(self.path.with_name(LOCK_NAME), os.O_RDONLY | os.O_CREAT, 0o666)
            except OSError as error:
                raise self._unwritable(error) from error
            stack.callback(os.close, lock)
            # Closing would not unlock it if a forked child had the descriptor too.
            stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)
            fcntl.flock(lock, fcntl.LOCK_EX)
            db = stack.enter_context(closing(self._connect("mode=rw")))
            _configure(db)
            db.execute("PRAGMA foreign_keys = ON")
            yield db

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            message = f"cannot use the catalog {self.path}: {error}"
            if _is_one_of(error, _DAMAGE):
                raise DamagedCatalogError(message, RECOVER_HINT) from error
            if _is_one_of(error, _NO_WRITING) and self.path.parent.exists():
                raise self._unwritable(error) from error
            raise StoreError(message) from error

    def _unwritable(self, error: Exception) -> StoreError:
        directory = self.path.parent.resolve()
        if not os.access(directory, os.W_OK) or _is_one_of(error, ("SQLITE_READONLY",)):
            return UnwritableError(f"cannot write to the store {directory}: it is read-only")
        free = self._free_bytes()
        if free < _RESERVE_BYTES or _is_one_of(error, ("SQLITE_FULL",)):
            disk = next(path for path in (directory, *directory.parents) if path.is_mount())
            return UnwritableError(
                f"cannot write the catalog {self.path}: the disk {disk} is full"
                f" ({format_bytes(free)} free)",
                "`cohabit vacuum` frees the room that history takes; queries still work",
            )
        return StoreError(f"cannot use the catalog {self.path}: {error}")

    def _connect(self, parameters: str) -> sqlite3.Connection:
        uri = f"{self.path.as_uri()}?{parameters}"
        return sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS, isolation_level=None)

    def _connect_to_read(self) -> tuple[sqlite3.Connection, bool]:
        """Return a connection for reading, and whether it is to a copy in memory."""
        # Even to read, SQLite needs to create its log. The copy is for where it cannot.
        while True:
            try:
                with ExitStack() as stack:
                    db = stack.enter_context(closing(self._connect("mode=rw")))
                    db.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchall()
                    stack.pop_all()
                    return db, False
            except sqlite3.Error as error:
                if not _is_one_of(error, _NO_WRITING):
                    raise
            if (copy := self._copy_in_memory()) is not None:
                return copy, True

    def _copy_in_memory(self) -> sqlite3.Connection | None:
        """Copy the catalog into memory without locks. Return None if it changed meanwhile."""
        before = self._fingerprint()
        has_log = len(before) > 1
        copy = sqlite3.connect(":memory:", isolation_level=None)
        try:
            with closing(
                self._connect("mode=ro&vfs=unix-none" if has_log else "immutable=1")
            ) as db:
                db.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps the log's index in memory
                db.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchall()
                db.backup(copy)
        except sqlite3.Error:
            if self._fingerprint() == before:
                raise
        if self._fingerprint() == before:
            return copy
        copy.close()
        return None

    def _fingerprint(self) -> list[tuple[int, int, int]]:
        """Return the inode, size and modification time of the catalog and its log, unless empty."""
        found = []
        for suffix in ("", "-wal"):
            with suppress(FileNotFoundError):
                status = self.path.with_name(f"{CATALOG_NAME}{suffix}").stat()
                if status.st_size:
                    found.append((status.st_ino, status.st_size, status.st_mtime_ns))
        return found

    def _format(self, db: Transaction) -> int:
        if db.execute("PRAGMA application_id").fetchone()[0] != formats.APPLICATION_ID:
            raise DamagedCatalogError(f"{self.path} is not a Cohabit catalog", RECOVER_HINT)
        version = changes.format_of(db)
        if version > FORMAT_VERSION:
            raise StoreError(
                f"the store {self.path.parent} has format {version}, which is newer than"
                f" the format {FORMAT_VERSION} that this Cohabit reads",
                "upgrade Cohabit",
            )
        return version


def in_memory() -> Transaction:
    """Open an empty catalog that is stored nowhere. The caller closes it."""
    db = sqlite3.connect(":memory:", isolation_level=None)
    formats.create(db)
    return db


def _configure(db: sqlite3.Connection) -> None:
    for setting in ("synchronous = FULL", "fullfsync = ON", "secure_delete = ON"):
        db.execute(f"PRAGMA {setting}")


def _is_one_of(error: Exception, names: tuple[str, ...]) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith(names)
