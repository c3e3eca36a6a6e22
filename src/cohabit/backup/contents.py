"""Builds and checks a catalog in memory from a manifest, and copies its rows to a store."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing

from cohabit.backup.manifest import COPIED_ROWS, Manifest
from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.changes import NEWEST_FORMAT, format_of, require_newest_format
from cohabit.catalog.database import Transaction, in_memory
from cohabit.common import names
from cohabit.errors import StoreError
from cohabit.tables.read.snapshot import schema_of


def catalog_of(manifest: Manifest) -> Transaction:
    """Build a manifest's catalog in memory, without files and nodes. The caller closes it."""
    if manifest.header.catalog_format > NEWEST_FORMAT:
        raise StoreError("the backup was made by a newer Cohabit", "upgrade Cohabit")
    with ExitStack() as stack, manifest.trusting():
        db = stack.enter_context(closing(in_memory()))
        if manifest.header.catalog_format == NEWEST_FORMAT:
            require_newest_format(db)
        try:
            for table, rows in manifest.catalog_rows():
                insert(db, table, rows)
        except sqlite3.Error as error:
            raise ValueError(error) from error
        _check(db, manifest)
        stack.pop_all()
    return db


def keep_only(db: Transaction, tables: Sequence[str]) -> None:
    marks, folded = ", ".join("?" * len(tables)), list(map(names.fold, tables))
    for owner in ("tables", "versions"):
        db.execute(f"DELETE FROM {owner} WHERE folded_name NOT IN ({marks})", folded)
    for statement in (
        "definitions WHERE id NOT IN (SELECT id FROM versions)",
        "contents WHERE table_id NOT IN (SELECT id FROM tables)",
        "groups WHERE name NOT IN (SELECT group_name FROM tables)",
        "plans",
    ):
        db.execute(f"DELETE FROM {statement}")


def copy_rows(source: Transaction, target: Transaction) -> None:
    if format_of(source) == NEWEST_FORMAT:
        require_newest_format(target)
    for table, condition in COPIED_ROWS.items():
        # The new store's own settings have taken the first ids.
        columns = "NULL, name, value" if table == "settings" else "*"
        rows = source.execute(f"SELECT {columns} FROM {table} WHERE {condition}").fetchall()
        insert(target, table, rows)


def insert(db: Transaction, table: str, rows: Sequence[Sequence[object]]) -> None:
    if rows:
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)


def _check(db: Transaction, manifest: Manifest) -> None:
    records = {name: catalog.get_table(db, name) for name in catalog.table_names(db)}
    rows: Counter[str] = Counter()
    for entry in manifest.entries():
        if entry.table is not None and entry.run is not None:
            if not 0 <= entry.run.bucket < records[entry.table].group.buckets:
                raise ValueError(f"{entry.path} is in no bucket of its table")
            rows[entry.table] += 0 if entry.run.is_copy else entry.run.rows
    for name, record in records.items():
        schema_of(record)
        if (version := versions.latest(db, name)) is None or version.rows != rows[name]:
            raise ValueError(f"its files do not have all rows of {names.show(name)}")
