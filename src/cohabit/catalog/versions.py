"""The history of tables: a version for each change, and what it takes to restore one.

A version's files are those that the table had just before its next version. Merges in between
change no row, so the newest files serve best: they are the last to be deleted.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from cohabit.catalog import changes, formats, tables
from cohabit.catalog import files as file_catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.files import FILE_COLUMNS, stored_file
from cohabit.catalog.formats import DEFINITION, FORMAT_VERSION, TABLES_AND_GROUPS
from cohabit.catalog.nodes import set_setting, setting
from cohabit.catalog.records import Content, Hole, StoredFile, TableRecord
from cohabit.common import names

Action = Literal[
    "append",
    "replace",
    "upsert",
    "replace where",
    "delete",
    "drop",
    "rebucket",
    "alter",
    "adopt",
    "undo",
    "give up",
    "refill",
    "refresh",
    "bring back",
    "earlier",
]
"""What a commit did to a table. `earlier` stands for all of format 1, which kept no history."""

_NEXT = (
    "(SELECT min(number) FROM versions AS later"
    " WHERE later.folded_name = versions.folded_name AND later.number > versions.number)"
)


@dataclass(frozen=True)
class Change:
    """What a commit says about itself. The rows that it removed follow from the files."""

    action: Action
    added_rows: int | None = None
    """The number of rows added. The default is the number by which the table has grown."""
    contents: Sequence[Content] = ()
    read_options: dict[str, Any] | None = None
    holes: Sequence[Hole] | None = None
    """The table's holes after the change. The default is those of the version that it builds on."""
    restores: "Version | None" = None
    retypes: bool = False
    """Whether earlier input would now be read as other values, as after a change of type."""
    starts_over: bool = False
    """Whether none of the table's earlier rows and input is left."""
    made_from: "Version | None" = None
    """The version whose rows a query has turned into the new ones. Its input is still known."""


@dataclass(frozen=True)
class Version:
    """A table as one commit left it. Its number is that of the commit."""

    id: int
    table: str
    table_id: int
    number: int
    action: Action
    group: str | None
    """The name of the table's group, or None if the commit left no table."""
    rows: int
    added_rows: int
    removed_rows: int
    base: int | None
    contents: list[Content]
    read_options: dict[str, Any] | None
    holes: list[Hole]
    retypes: bool
    token: str
    time: datetime
    ended_by: int | None
    """The number of the table's next version."""
    has_definition: bool

    @property
    def identity(self) -> str:
        """A name for the version that differs between branches, as its number need not."""
        return f"{self.token} {names.fold(self.table)}"

    @property
    def is_load(self) -> bool:
        loads = ("append", "replace", "upsert", "replace where", "refresh", "adopt")
        return self.action in (*loads, "bring back", "earlier")

    def is_in(self, db: Transaction) -> bool:
        """Return whether a catalog, which may be another branch's, has this version's commit."""
        return file_catalog.commit_token(db, self.number) == self.token

    def last_commit(self, db: Transaction) -> int:
        return file_catalog.commit_count(db) if self.ended_by is None else self.ended_by - 1


def record(db: Transaction, table: str, commit: int, change: Change) -> None:
    """Add a version of a table, once the transaction has changed the table and its runs."""
    before, now = latest(db, table), tables.find_table(db, table)
    if now is not None:
        name, table_id = now.name, now.id
    else:
        assert before is not None
        name, table_id = before.table, before.table_id
    rows_before = before.rows if before else 0
    rows = rows_before + _growth(db, table_id, commit)
    added = max(0, rows - rows_before) if change.added_rows is None else change.added_rows
    base = change.restores or (None if now is None or change.starts_over else before)
    holes = change.holes if change.holes is not None else base.holes if base else []
    base = change.made_from or base
    may_repeat = bool(now and now.unique) and change.action in ("append", "bring back")
    if change.action in ("delete", "upsert", "replace where", "rebucket") or may_repeat:
        # Nobody knows which of the missing rows it would have met.
        holes = [hole._replace(group="") for hole in holes]
    options = change.read_options
    row = {
        "name": name,
        "folded_name": names.fold(name),
        "table_id": table_id,
        "number": commit,
        "action": change.action,
        "group_name": now and now.group.name,
        "row_count": rows,
        "added_rows": added,
        "removed_rows": rows_before + added - rows,
        "base": base and base.number,
        "contents": json.dumps(list(map(_content_row, change.contents))),
        "read_options": None if options is None else json.dumps(options, default=list),
        "holes": json.dumps(holes),
        "retypes": change.retypes,
    }
    query = f"INSERT INTO versions ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
    version = db.execute(query, list(row.values())).lastrowid
    db.execute(
        f"INSERT INTO definitions SELECT ?, {DEFINITION} FROM {TABLES_AND_GROUPS}"
        " WHERE tables.id = ?",
        [version, table_id],
    )


def every_version(db: Transaction) -> list[Version]:
    return _select(db, "true ORDER BY number, folded_name")


def only_in(other: Transaction, db: Transaction) -> list[Version]:
    """List the versions of another branch's catalog that `db` neither has nor has settled."""
    return [
        version
        for version in every_version(other)
        if not version.is_in(db) and not changes.is_settled(db, version.identity)
    ]


def of_table(db: Transaction, table: str) -> list[Version]:
    return _select(db, "folded_name = ? ORDER BY number", names.fold(table))


def between(db: Transaction, table: str, first: int, last: int) -> list[Version]:
    condition = "folded_name = ? AND number BETWEEN ? AND ? ORDER BY number"
    return _select(db, condition, names.fold(table), first, last)


def latest(db: Transaction, table: str, through: int = 2**62) -> Version | None:
    condition = "folded_name = ? AND number <= ? ORDER BY number DESC LIMIT 1"
    return next(iter(_select(db, condition, names.fold(table), through)), None)


def action_of(db: Transaction, table: str, number: int | None) -> str:
    query = "SELECT action FROM versions WHERE folded_name = ? AND number = ?"
    return str(db.execute(query, [names.fold(table), number]).fetchone()[0])


def table_names(db: Transaction) -> list[str]:
    """Return the names of all tables that have a version, including dropped tables."""
    _emulate(db)
    query = "SELECT name, max(number) FROM versions GROUP BY folded_name"
    return [name for name, _ in db.execute(query)]


def lineage(db: Transaction, version: Version) -> list[Version]:
    """Return a version and those that it builds on, oldest first. Undone ones are left out."""
    by_number = {each.number: each for each in of_table(db, version.table)}
    found = [version]
    while found[-1].base is not None:
        found.append(by_number[found[-1].base])
    return found[::-1]


def known_input(db: Transaction, version: Version) -> list[Content]:
    """Return all the input that a table had loaded as of a version."""
    return [content for each in lineage(db, version) for content in each.contents]


def definition(db: Transaction, version: Version) -> TableRecord | None:
    row = db.execute("SELECT * FROM definitions WHERE id = ?", [version.id]).fetchone()
    return None if row is None else tables.table_record(row[1:])


def is_restorable(db: Transaction, version: Version) -> bool:
    if version.group is not None:
        return version.has_definition
    return version.ended_by is None or version.ended_by > horizon(db)


def horizon(db: Transaction) -> int:
    """Return the commit before which `vacuum` has ended history."""
    found = setting(db, "history_from")
    return int((setting(db, "oldest_whole_commit") if found is None else found) or 0)


def end_history(db: Transaction, before: int) -> None:
    set_setting(db, "history_from", max(before, horizon(db)))
    ended = f"SELECT id FROM versions WHERE {_NEXT} <= ?"
    db.execute(f"DELETE FROM definitions WHERE id IN ({ended})", [before])


def expire(db: Transaction, expired: Iterable[Version]) -> None:
    # Fixed first, as the files that go with these versions say nothing about the rest of history.
    set_setting(db, "history_from", horizon(db))
    db.executemany("DELETE FROM definitions WHERE id = ?", ([each.id] for each in expired))


def restorable(db: Transaction, table: str) -> list[Version]:
    # The plus has SQLite start from the definitions, which are few beside a long history.
    condition = "versions.id IN (SELECT id FROM definitions) AND +folded_name = ? ORDER BY number"
    return _select(db, condition, names.fold(table))


def merged_away(db: Transaction, version: Version) -> list[tuple[StoredFile, int, int]]:
    """List the table's files that a merge has retired, each with its first and last commit."""
    query = f"""
        SELECT {FILE_COLUMNS}, coalesce(
            (SELECT min(added_by) FROM earlier_lives WHERE file_id = files.id), added_by
        ), retired_by - 1
        FROM files INDEXED BY retired_files CROSS JOIN runs USING (id)
        WHERE retired_by IS NOT NULL AND table_id = ?
        AND NOT EXISTS (SELECT 1 FROM versions WHERE folded_name = ? AND number = retired_by)
    """
    rows = db.execute(query, [version.table_id, names.fold(version.table)])
    return [(stored_file(row), row[-2], row[-1]) for row in rows]


def _growth(db: Transaction, table_id: int | None, commit: int) -> int:
    """Return the number of rows that a commit added to a table, less those that it removed."""
    # Only the commit's own files are read, so that an append takes no longer as the table grows.
    query = (
        "SELECT coalesce(sum(row_count), 0) FROM files CROSS JOIN runs USING (id)"
        " WHERE {} = ? AND table_id = ? AND NOT is_copy"
    )
    added, retired = (
        db.execute(query.format(column), [commit, table_id]).fetchone()[0]
        for column in ("added_by", "retired_by")
    )
    return int(added - retired)


def _emulate(db: Transaction) -> None:
    if changes.format_of(db) < FORMAT_VERSION:
        formats.add_first_versions(db)


def _select(db: Transaction, condition: str, *values: object) -> list[Version]:
    _emulate(db)
    query = f"""
        SELECT versions.id, name, table_id, number, action, group_name, row_count, added_rows,
            removed_rows, base, contents, read_options, holes, retypes, token, committed_at,
            {_NEXT},
            EXISTS (SELECT 1 FROM definitions WHERE id = versions.id)
        FROM versions JOIN commits ON commits.id = number WHERE {condition}
    """
    return list(map(_version, db.execute(query, values)))


def _version(row: Sequence[Any]) -> Version:
    contents, options, holes, retypes, token, time, ended_by, is_defined = row[10:]
    fields: Any = (
        *row[:10],
        list(map(_content, json.loads(contents))),
        options and json.loads(options),
        [Hole(*each) for each in json.loads(holes)],
        bool(retypes),
        token,
        datetime.fromisoformat(time),
        ended_by,
        bool(is_defined),
    )
    return Version(*fields)


def _content_row(content: Content) -> list[object]:
    digests = (content.digest, content.head_digest, content.packed_digest or b"")
    return [content.source, content.size, *(digest.hex() for digest in digests)]


def _content(row: Sequence[Any]) -> Content:
    digest, head, packed = map(bytes.fromhex, row[2:])
    return Content(row[0], row[1], digest, head, packed or None)
