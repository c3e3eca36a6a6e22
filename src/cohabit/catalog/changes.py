"""The catalog's changes as journal entries, from which it can be rebuilt.

An entry is gzipped JSON Lines. The first line has the format version and the entry's ancestors;
each other one a table's name, and ids to delete or rows to insert. A checkpoint has all rows.
"""

import base64
import gzip
import io
import json
import secrets
import sqlite3
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import xxhash

from cohabit.catalog.connections import remembered
from cohabit.errors import StoreError

NEWEST_FORMAT = 3
"""The format of a store that has had unique columns or a `--replace-where`."""

_ROWS_A_LINE = 4096


class Position(NamedTuple):
    """A place in the journal. Two branches may share its numbers, but never its digest."""

    epoch: int
    """A number that each recovery raises."""
    sequence: int
    digest: str = ""
    """The digest of the entry that led here, which names its parent's. Empty in format 1."""

    def __str__(self) -> str:
        return f"{self.epoch:04d}-{self.sequence:012d}-{self.digest}".rstrip("-")


START = Position(1, 0)


def start_recording(db: sqlite3.Connection) -> None:
    for table in _journaled(db):
        for event, row in (("INSERT", "new"), ("UPDATE", "new"), ("DELETE", "old")):
            db.execute(
                f"CREATE TRIGGER IF NOT EXISTS {table}_{event.lower()} AFTER {event} ON {table}"
                f" BEGIN INSERT INTO changes VALUES ('{table}', {row}.id) ON CONFLICT DO NOTHING;"
                " END"
            )


@remembered
def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def require_newest_format(db: sqlite3.Connection) -> None:
    """Keep earlier releases out of the store, from this transaction on."""
    if format_of(db) < NEWEST_FORMAT:
        db.execute(f"PRAGMA user_version = {NEWEST_FORMAT}")


def position(db: sqlite3.Connection) -> Position:
    return _positions(db, "true ORDER BY sequence DESC LIMIT 1")[0]


def lineage(db: sqlite3.Connection, since: int = 0) -> list[Position]:
    return _positions(db, "sequence >= ? ORDER BY sequence", since)


def position_at(db: sqlite3.Connection, sequence: int) -> Position:
    """Return the position with this sequence number, or make one in the present epoch."""
    found = _positions(db, "sequence = ?", sequence)
    return found[0] if found else Position(position(db).epoch, sequence)


def has_passed(db: sqlite3.Connection, other: Position) -> bool:
    """Tell whether the catalog has all changes up to this position."""
    if other.digest:
        return _positions(db, "sequence = ?", other.sequence) == [other]
    # Format 1 noted how far each recovery had come.
    query = "SELECT value FROM settings WHERE name = ?"
    recovered = db.execute(query, [f"epoch {other.epoch}"]).fetchone()
    if recovered is not None:
        return bool(other.sequence <= recovered[0])
    return other <= _positions(db, "digest = '' ORDER BY sequence DESC LIMIT 1")[0]


def is_foreign(db: sqlite3.Connection, other: Position) -> bool:
    """Return whether a position has changes that the catalog neither has nor has given up."""
    return not has_passed(db, other) and not is_settled(db, str(other))


def is_settled(db: sqlite3.Connection, name: str) -> bool:
    return db.execute("SELECT 1 FROM settled WHERE name = ?", [name]).fetchone() is not None


def settled(db: sqlite3.Connection) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM settled")]


def mark_settled(db: sqlite3.Connection, names: Iterable[str]) -> None:
    db.executemany("INSERT OR IGNORE INTO settled VALUES (NULL, ?)", zip(names))


def begin_epoch(db: sqlite3.Connection, epoch: int) -> None:
    _advance(db, [Position(epoch, position(db).sequence + 1, secrets.token_hex(8))])


def given_heads(db: sqlite3.Connection) -> dict[str, int]:
    return dict(db.execute("SELECT node, sequence FROM heads"))


def outdated_nodes(db: sqlite3.Connection) -> set[str]:
    return {node for (node,) in db.execute("SELECT node FROM heads WHERE is_outdated")}


def give_heads(db: sqlite3.Connection, nodes: Iterable[str]) -> None:
    sequence = position(db).sequence
    db.executemany(
        "INSERT INTO heads VALUES (?1, ?2, 0) ON CONFLICT (node) DO UPDATE SET sequence = ?2",
        ((node, sequence) for node in nodes),
    )


def set_outdated(db: sqlite3.Connection, nodes: Iterable[str], is_outdated: bool) -> None:
    query = "UPDATE heads SET is_outdated = ? WHERE node = ?"
    db.executemany(query, ((is_outdated, node) for node in nodes))


def seal(db: sqlite3.Connection) -> None:
    """Put what this transaction has changed into the outbox, as one entry."""
    lines = []
    for (table,) in db.execute("SELECT DISTINCT owner FROM changes").fetchall():
        changed = f"SELECT changed FROM changes WHERE owner = '{table}'"
        lines.append({"table": table, "delete": [each for (each,) in db.execute(changed)]})
        lines += _insertions(db, table, f"id IN ({changed})")
    if lines:
        db.execute("DELETE FROM changes")
        _add_entry(db, lines)


def seal_all(db: sqlite3.Connection) -> None:
    """Make all of a new catalog its first entry."""
    _add_entry(db, _all_rows(db))


def outbox(db: sqlite3.Connection) -> dict[Position, bytes]:
    rows = db.execute("SELECT sequence, entry FROM outbox ORDER BY sequence").fetchall()
    return {position_at(db, sequence): entry for sequence, entry in rows}


@remembered
def has_unshipped(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM outbox LIMIT 1").fetchone() is not None


def mark_shipped(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM outbox")


def checkpoint(db: sqlite3.Connection) -> bytes:
    return _encoded({"format": format_of(db), "ancestors": lineage(db)}, _all_rows(db))


def ancestors(entry: bytes, at: Position, is_checkpoint: bool) -> list[Position]:
    """Return an entry's parent, or for a checkpoint every position up to its own."""
    header = json.loads(gzip.GzipFile(fileobj=io.BytesIO(entry)).readline())
    if "ancestors" in header:
        return [Position(*each) for each in header["ancestors"]]
    return [at if is_checkpoint else Position(at.epoch, at.sequence - 1)]


def replay(db: sqlite3.Connection, entry: bytes, at: Position, is_checkpoint: bool) -> None:
    """Apply a journal entry to the catalog, and advance the catalog's position.

    Foreign keys must be off: they hold after an entry, not after each of its lines.
    """
    known = _journaled(db)
    lines = map(json.loads, gzip.GzipFile(fileobj=io.BytesIO(entry)))
    if (version := next(lines)["format"]) > NEWEST_FORMAT:
        raise StoreError(f"the journal has format {version}, which is newer", "upgrade Cohabit")
    if version == NEWEST_FORMAT:
        require_newest_format(db)
    for line in lines:
        table = line["table"]
        if table not in known:
            raise StoreError(f"the journal changes an unknown table {table!r}")
        db.executemany(f"DELETE FROM {table} WHERE id = ?", zip(line.get("delete", ())))
        if rows := line.get("rows"):
            marks = ", ".join("?" * len(rows[0]))
            values = ([from_json(value) for value in row] for row in rows)
            db.executemany(f"INSERT INTO {table} VALUES ({marks})", values)
    _advance(db, ancestors(entry, at, True) if is_checkpoint else [at])


def _add_entry(db: sqlite3.Connection, lines: Iterable[dict[str, Any]]) -> None:
    parent = position(db)
    entry = _encoded({"format": format_of(db), "ancestors": [parent]}, lines)
    at = Position(parent.epoch, parent.sequence + 1, xxhash.xxh3_64_hexdigest(entry))
    _advance(db, [at])
    db.execute("INSERT INTO outbox VALUES (?, ?)", [at.sequence, entry])


def _advance(db: sqlite3.Connection, positions: Sequence[Position]) -> None:
    query = "INSERT OR REPLACE INTO lineage (epoch, sequence, digest) VALUES (?, ?, ?)"
    db.executemany(query, positions)


def _positions(db: sqlite3.Connection, condition: str, *values: object) -> list[Position]:
    query = f"SELECT epoch, sequence, digest FROM lineage WHERE {condition}"
    return [Position(*row) for row in db.execute(query, values)]


def _journaled(db: sqlite3.Connection) -> list[str]:
    query = (
        "SELECT owner.name FROM sqlite_master AS owner, pragma_table_info(owner.name) AS info"
        " WHERE owner.type = 'table' AND info.name = 'id'"
    )
    return [name for (name,) in db.execute(query)]


def _all_rows(db: sqlite3.Connection) -> Iterable[dict[str, Any]]:
    return (line for table in _journaled(db) for line in _insertions(db, table, "true"))


def _insertions(db: sqlite3.Connection, table: str, condition: str) -> Iterable[dict[str, Any]]:
    cursor = db.execute(f"SELECT * FROM {table} WHERE {condition}")
    while rows := cursor.fetchmany(_ROWS_A_LINE):
        yield {"table": table, "rows": rows}


def _encoded(header: dict[str, Any], lines: Iterable[dict[str, Any]]) -> bytes:
    sink = io.BytesIO()
    with gzip.GzipFile(fileobj=sink, mode="wb", compresslevel=1, mtime=0) as packed:
        for line in chain([header], lines):
            packed.write(f"{json.dumps(line, separators=(',', ':'), default=to_json)}\n".encode())
    return sink.getvalue()


def to_json(blob: bytes) -> dict[str, str]:
    return {"base64": base64.b64encode(blob).decode()}


def from_json(value: Any) -> Any:
    return base64.b64decode(value["base64"]) if isinstance(value, dict) else value
