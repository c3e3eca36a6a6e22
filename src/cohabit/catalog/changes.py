"""The catalog's changes as journal entries, from which it can be rebuilt.

An entry is gzipped JSON Lines. The first line has the format version; each other one a table's
name, and ids to delete or rows to insert. A checkpoint is an entry with all rows.
"""

import base64
import gzip
import io
import json
import sqlite3
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

from cohabit.errors import StoreError

_ROWS_A_LINE = 4096


class Position(NamedTuple):
    epoch: int
    """Each recovery starts a new one, so that what it could not find is never mixed in later."""
    sequence: int


def start_recording(db: sqlite3.Connection) -> None:
    for table in _journaled(db):
        for event, row in (("INSERT", "new"), ("UPDATE", "new"), ("DELETE", "old")):
            db.execute(
                f"CREATE TRIGGER {table}_{event.lower()} AFTER {event} ON {table} BEGIN"
                f" INSERT INTO changes VALUES ('{table}', {row}.id) ON CONFLICT DO NOTHING; END"
            )


def position(db: sqlite3.Connection) -> Position:
    return Position(*db.execute("SELECT epoch, sequence FROM journal").fetchone())


def recovered_through(db: sqlite3.Connection, epoch: int) -> int | None:
    row = db.execute("SELECT value FROM settings WHERE name = ?", [f"epoch {epoch}"]).fetchone()
    return row[0] if row else None


def begin_epoch(db: sqlite3.Connection, last_applied: Position) -> None:
    epoch, sequence = last_applied
    db.execute("INSERT INTO settings VALUES (NULL, ?, ?)", [f"epoch {epoch}", sequence])
    db.execute("UPDATE journal SET epoch = ?, sequence = ?", [epoch + 1, sequence + 1])


def seal(db: sqlite3.Connection) -> None:
    """Put what this transaction has changed into the outbox, as one entry."""
    lines = []
    for (table,) in db.execute("SELECT DISTINCT owner FROM changes").fetchall():
        changed = f"SELECT changed FROM changes WHERE owner = '{table}'"
        lines.append({"table": table, "delete": [each for (each,) in db.execute(changed)]})
        lines += _insertions(db, table, f"id IN ({changed})")
    if lines:
        db.execute("DELETE FROM changes")
        db.execute("UPDATE journal SET sequence = sequence + 1")
        db.execute("INSERT INTO outbox SELECT sequence, ? FROM journal", [_encoded(db, lines)])


def seal_all(db: sqlite3.Connection) -> None:
    """Make all of a new catalog its first entry."""
    db.execute("UPDATE journal SET sequence = 1")
    db.execute("INSERT INTO outbox VALUES (1, ?)", [checkpoint(db)])


def outbox(db: sqlite3.Connection) -> list[tuple[int, bytes]]:
    return db.execute("SELECT sequence, entry FROM outbox ORDER BY sequence").fetchall()


def mark_shipped(db: sqlite3.Connection, sequence: int) -> None:
    db.execute("DELETE FROM outbox WHERE sequence <= ?", [sequence])


def checkpoint(db: sqlite3.Connection) -> bytes:
    return _encoded(db, (line for t in _journaled(db) for line in _insertions(db, t, "true")))


def replay(db: sqlite3.Connection, entry: bytes) -> None:
    """Foreign keys must be off: they hold after an entry, not after each of its lines."""
    known = _journaled(db)
    lines = map(json.loads, gzip.GzipFile(fileobj=io.BytesIO(entry)))
    if (version := next(lines)["format"]) > _format(db):
        raise StoreError(f"the journal has format {version}, which is newer", "upgrade Cohabit")
    for line in lines:
        table = line["table"]
        if table not in known:
            raise StoreError(f"the journal changes an unknown table {table!r}")
        db.executemany(f"DELETE FROM {table} WHERE id = ?", zip(line.get("delete", ())))
        if rows := line.get("rows"):
            marks = ", ".join("?" * len(rows[0]))
            values = ([_from_json(value) for value in row] for row in rows)
            db.executemany(f"INSERT INTO {table} VALUES ({marks})", values)


def _journaled(db: sqlite3.Connection) -> list[str]:
    query = (
        "SELECT owner.name FROM sqlite_master AS owner, pragma_table_info(owner.name) AS info"
        " WHERE owner.type = 'table' AND info.name = 'id'"
    )
    return [name for (name,) in db.execute(query)]


def _insertions(db: sqlite3.Connection, table: str, condition: str) -> Iterable[dict[str, Any]]:
    cursor = db.execute(f"SELECT * FROM {table} WHERE {condition}")
    while rows := cursor.fetchmany(_ROWS_A_LINE):
        yield {"table": table, "rows": rows}


def _format(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _encoded(db: sqlite3.Connection, lines: Iterable[dict[str, Any]]) -> bytes:
    sink = io.BytesIO()
    with gzip.GzipFile(fileobj=sink, mode="wb", compresslevel=1, mtime=0) as packed:
        for line in chain([{"format": _format(db)}], lines):
            packed.write(f"{json.dumps(line, separators=(',', ':'), default=_to_json)}\n".encode())
    return sink.getvalue()


def _to_json(blob: bytes) -> dict[str, str]:
    return {"base64": base64.b64encode(blob).decode()}


def _from_json(value: Any) -> Any:
    return base64.b64decode(value["base64"]) if isinstance(value, dict) else value
