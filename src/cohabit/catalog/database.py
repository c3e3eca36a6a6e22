"""Opens the catalog, and runs transactions on it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path

from cohabit.catalog import changes
from cohabit.common.durable import sync_directory
from cohabit.errors import StoreError

FORMAT_VERSION = 1
CATALOG_NAME = "catalog.sqlite"
RECOVER_HINT = "`cohabit recover` rebuilds the catalog from the nodes"

_APPLICATION_ID = int.from_bytes(b"CoHa")
_BUSY_SECONDS = 120
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB")

Transaction = sqlite3.Connection


class DamagedCatalogError(StoreError):
    """The catalog is there, but cannot be read."""


class Catalog:
    """Each transaction has its own connection, so threads and processes share nothing."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / CATALOG_NAME

    def exists(self) -> bool:
        return self.path.exists()

    def read(self) -> AbstractContextManager[Transaction]:
        """A snapshot, which no writer blocks or changes."""
        return self._transaction("BEGIN")

    @contextmanager
    def write(self) -> Iterator[Transaction]:
        with self._transaction("BEGIN IMMEDIATE") as db:
            yield db
            changes.seal(db)

    @contextmanager
    def building(self) -> Iterator[Transaction]:
        """Fill a new catalog aside, and rename it into place. The caller holds the store's lock."""
        partial = self.path.with_name(f".{CATALOG_NAME}.tmp")
        for leftover in self.path.parent.glob(f"{partial.name}*"):
            leftover.unlink()
        schema = files("cohabit.catalog").joinpath("schema.sql").read_text()
        try:
            with closing(sqlite3.connect(partial, isolation_level=None)) as db:
                db.executescript(f"BEGIN; {schema}")
                db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                yield db
                changes.start_recording(db)
                db.execute("COMMIT")
                db.execute("PRAGMA journal_mode = WAL")
            self._set_aside()
            partial.rename(self.path)
        except sqlite3.Error as error:
            raise StoreError(f"cannot write the catalog {self.path}: {error}") from error
        finally:
            partial.unlink(missing_ok=True)
        sync_directory(self.path.parent)

    def check_integrity(self, db: Transaction) -> None:
        if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise DamagedCatalogError(
                f"the catalog {self.path} is damaged: {verdict}", RECOVER_HINT
            )

    def _set_aside(self) -> None:
        """SQLite would apply an old catalog's log to the new one."""
        stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S%f")
        for suffix in ("", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                old = self.path.with_name(f"{CATALOG_NAME}{suffix}")
                old.rename(old.with_name(f"replaced-{stamp}-{old.name}"))

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Transaction]:
        try:
            # Closing a connection rolls back what it has not committed.
            with closing(self._connect()) as db:
                db.execute("PRAGMA synchronous = FULL")
                db.execute("PRAGMA foreign_keys = ON")
                db.execute(begin)
                self._check_format(db)
                yield db
                db.execute("COMMIT")
        except sqlite3.Error as error:
            is_damaged = getattr(error, "sqlite_errorname", "").startswith(_DAMAGE)
            kind = DamagedCatalogError if is_damaged else StoreError
            raise kind(
                f"cannot use the catalog {self.path}: {error}", RECOVER_HINT if is_damaged else None
            ) from error

    def _connect(self) -> sqlite3.Connection:
        # SQLite cannot open a WAL database on read-only media, unless told that it never changes.
        frozen = (
            os.statvfs(self.path.parent).f_flag & os.ST_RDONLY
            and not self.path.with_name(f"{CATALOG_NAME}-wal").exists()
        )
        uri = f"{self.path.as_uri()}?{'immutable=1' if frozen else 'mode=rw'}"
        return sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS, isolation_level=None)

    def _check_format(self, db: Transaction) -> None:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise DamagedCatalogError(f"{self.path} is not a Cohabit catalog", RECOVER_HINT)
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise StoreError(
                f"the store {self.path.parent} has format {version}, which is newer than"
                f" the format {FORMAT_VERSION} that this Cohabit reads",
                "upgrade Cohabit",
            )
