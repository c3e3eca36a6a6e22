"""Opens the catalog, and runs transactions on it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from importlib.resources import files
from pathlib import Path

from cohabit.catalog.records import StoreConfig
from cohabit.common.durable import sync_directory
from cohabit.errors import StoreError
from cohabit.placement.topology import Node

FORMAT_VERSION = 1
CATALOG_NAME = "catalog.sqlite"

_APPLICATION_ID = int.from_bytes(b"CoHa")
_BUSY_SECONDS = 120

Transaction = sqlite3.Connection


class Catalog:
    """Each transaction has its own connection, so threads and processes share nothing."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / CATALOG_NAME

    def exists(self) -> bool:
        return self.path.exists()

    def read(self) -> AbstractContextManager[Transaction]:
        """A snapshot, which no writer blocks or changes."""
        return self._transaction("BEGIN")

    def write(self) -> AbstractContextManager[Transaction]:
        return self._transaction("BEGIN IMMEDIATE")

    def create(self, store_id: str, config: StoreConfig) -> None:
        """Build the catalog aside and rename it into place. The caller holds the store's lock."""
        partial = self.path.with_name(f".{CATALOG_NAME}.tmp")
        for leftover in self.path.parent.glob(f"{partial.name}*"):
            leftover.unlink()
        schema = files("cohabit.catalog").joinpath("schema.sql").read_text()
        with closing(sqlite3.connect(partial, isolation_level=None)) as db:
            db.executescript(f"BEGIN; {schema}")
            db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            settings = {"store_id": store_id, "replicas": config.replicas, "engine": config.engine}
            db.executemany("INSERT INTO settings VALUES (?, ?)", settings.items())
            db.executemany(
                "INSERT INTO nodes VALUES (?, ?, ?, ?, ?, 0)",
                [
                    (n.name, config.paths[n.name], n.location, n.speed, n.capacity_bytes)
                    for n in config.nodes
                ],
            )
            db.execute("COMMIT")
            db.execute("PRAGMA journal_mode = WAL")
        partial.rename(self.path)
        sync_directory(self.path.parent)

    def identity(self) -> tuple[str, StoreConfig]:
        with self.read() as db:
            settings = dict(db.execute("SELECT name, value FROM settings"))
            rows = db.execute(
                "SELECT path, name, location, speed, capacity_bytes FROM nodes ORDER BY rowid"
            ).fetchall()
        nodes = tuple(Node(*row[1:]) for row in rows)
        paths = {row[1]: row[0] for row in rows}
        config = StoreConfig(settings["replicas"], settings["engine"], nodes, paths)
        return settings["store_id"], config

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
            raise StoreError(f"cannot use the catalog {self.path}: {error}") from error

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
            raise StoreError(f"{self.path} is not a Cohabit catalog")
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise StoreError(
                f"the store {self.path.parent} has format {version}, which is newer than"
                f" the format {FORMAT_VERSION} that this Cohabit reads",
                "upgrade Cohabit",
            )
