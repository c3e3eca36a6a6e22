"""The table layer's part of the catalog: groups, tables, their runs and their loaded input."""

import json
from collections.abc import Collection, Iterable
from dataclasses import astuple, replace
from operator import attrgetter
from typing import Any

from cohabit.catalog.database import Transaction
from cohabit.catalog.files import FILE_COLUMNS, stored_file
from cohabit.catalog.records import Content, Group, Run, Space, TableRecord
from cohabit.common import names
from cohabit.common.geometry import Box

_TABLE_ID = "(SELECT id FROM tables WHERE folded_name = ?)"
_RUNS_AT_COMMIT = (
    "FROM runs JOIN files USING (id)"
    " WHERE table_id = ?1 AND added_by <= ?2 AND (retired_by IS NULL OR retired_by > ?2)"
)


def table_names(db: Transaction) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM tables ORDER BY folded_name")]


def find_table(db: Transaction, name: str) -> TableRecord | None:
    row = db.execute(
        "SELECT name, group_name, key_columns, time_column, colocate, arrow_schema, extents,"
        " batches, shape_options, adopted_from, id FROM tables WHERE folded_name = ?",
        [names.fold(name)],
    ).fetchone()
    if row is None:
        return None
    (
        name,
        group_name,
        key,
        time,
        colocate,
        schema,
        extents,
        batches,
        shape_options,
        adopted_from,
        table_id,
    ) = row
    group = find_group(db, group_name)
    assert group is not None
    ranges = {column: (low, high) for column, (low, high) in json.loads(extents).items()}
    return TableRecord(
        name,
        group,
        tuple(json.loads(key)),
        time,
        bool(colocate),
        schema,
        ranges,
        batches,
        json.loads(shape_options),
        adopted_from,
        table_id,
    )


def get_table(db: Transaction, name: str) -> TableRecord:
    table = find_table(db, name)
    return table or get_table(db, names.resolve(name, table_names(db), "table", "the store"))


def find_group(db: Transaction, name: str) -> Group | None:
    row = db.execute("SELECT partitioning, region FROM groups WHERE name = ?", [name]).fetchone()
    if row is None:
        return None
    partitioning = json.loads(row[0])
    everywhere = partitioning["kind"] == "everywhere"
    space = _space(partitioning["space"]) if partitioning["kind"] == "space" else None
    key_kinds, buckets = tuple(partitioning["key"]), partitioning["buckets"]
    return Group(name, key_kinds, buckets, everywhere, space, row[1])


def _space(stored: dict[str, Any]) -> Space:
    def frozen(cuts: Any) -> Any:
        return tuple(map(frozen, cuts)) if isinstance(cuts, list) else cuts

    extents = tuple(box and Box(*box) for box in stored["extents"])
    return replace(Space(**stored), cuts=frozen(stored["cuts"]), extents=extents)


def group_names(db: Transaction) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM groups")]


def group_members(db: Transaction, group: Group) -> list[str]:
    query = "SELECT name FROM tables WHERE group_name = ? ORDER BY id"
    return [name for (name,) in db.execute(query, [group.name])]


def save_table(db: Transaction, table: TableRecord) -> None:
    group = table.group
    kind = "everywhere" if group.everywhere else "space" if group.space else "hash"
    partitioning: dict[str, Any] = {"kind": kind, "key": group.key_kinds, "buckets": group.buckets}
    if group.space is not None:
        partitioning["space"] = vars(group.space)
    db.execute(
        "INSERT INTO groups VALUES (NULL, ?1, ?2, ?3)"
        " ON CONFLICT (name) DO UPDATE SET region = ?3 WHERE region IS NOT ?3",
        [group.name, json.dumps(partitioning), group.region],
    )
    db.execute(
        "INSERT INTO tables VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)"
        " ON CONFLICT (folded_name) DO UPDATE SET group_name = ?3, key_columns = ?4,"
        " time_column = ?5, colocate = ?6, arrow_schema = ?7, extents = ?8, batches = ?9,"
        " shape_options = ?10, adopted_from = ?11",
        [
            table.name,
            names.fold(table.name),
            group.name,
            json.dumps(table.key),
            table.time,
            table.colocate,
            table.arrow_schema,
            json.dumps(table.extents),
            table.batches,
            json.dumps(table.shape_options),
            table.adopted_from,
        ],
    )
    _forget_unused_groups(db)


def drop_table(db: Transaction, table: str, commit: int) -> None:
    empty_table(db, table, commit)
    db.execute("DELETE FROM tables WHERE folded_name = ?", [names.fold(table)])
    _forget_unused_groups(db)


def _forget_unused_groups(db: Transaction) -> None:
    db.execute("DELETE FROM groups WHERE name NOT IN (SELECT group_name FROM tables)")


def runs(
    db: Transaction,
    table: TableRecord,
    commit: int,
    buckets: Collection[int] | None = None,
    *,
    with_copies: bool = False,
) -> list[Run]:
    """A table's files as of a commit, by bucket and then in the order of their loading."""
    only = "" if buckets is None else f" AND bucket IN ({', '.join(map(str, buckets))})"
    only += "" if with_copies else " AND NOT is_copy"
    rows = db.execute(
        f"SELECT {FILE_COLUMNS}, bucket, row_count, memory_bytes, first_second, last_second,"
        f" schema_digest, position, is_copy, bounds, to_sort_by {_RUNS_AT_COMMIT}{only}"
        " ORDER BY bucket, position, runs.id",
        [table.id, commit],
    )
    return list(map(_run, rows))


def _run(row: Any) -> Run:
    is_copy, bounds, order = row[-3:]
    box, to_sort_by = bounds and Box(*json.loads(bounds)), tuple(json.loads(order)) if order else ()
    described: Any = (*row[8:-3], bool(is_copy), box, to_sort_by)
    return Run(stored_file(row), *described)


def crowded_buckets(db: Transaction, table: TableRecord, commit: int, runs: int) -> list[int]:
    """Those with at least this many runs."""
    query = f"SELECT bucket {_RUNS_AT_COMMIT} GROUP BY bucket HAVING count(*) >= ?3"
    return [bucket for (bucket,) in db.execute(query, [table.id, commit, runs])]


def memory_bytes(db: Transaction, table: TableRecord, commit: int) -> int:
    query = f"SELECT total(memory_bytes) {_RUNS_AT_COMMIT}"
    return int(db.execute(query, [table.id, commit]).fetchone()[0])


def run_of(db: Transaction, file_id: int | None) -> tuple[str, int, int, int, int] | None:
    """The table, bucket, batch and row count of a table's file, and whether it has copies."""
    query = (
        "SELECT tables.name, bucket, added_by, row_count, is_copy FROM runs JOIN files USING (id)"
        " JOIN tables ON tables.id = table_id WHERE runs.id = ?"
    )
    return db.execute(query, [file_id]).fetchone()  # type: ignore[no-any-return]


def add_runs(db: Transaction, table: str, added: Iterable[Run]) -> None:
    folded = names.fold(table)
    described = attrgetter(
        "bucket", "rows", "memory_bytes", "first_second", "last_second", "schema_digest", "position"
    )
    db.executemany(
        f"INSERT INTO runs SELECT id, {_TABLE_ID}, ?, ?, ?, ?, ?, ?, coalesce(?, id), ?, ?, ?"
        " FROM files WHERE name = ? AND retired_by IS NULL",
        [
            (
                folded,
                *described(run),
                run.is_copy,
                run.bounds and json.dumps(run.bounds),
                json.dumps(run.to_sort_by) if run.to_sort_by else None,
                run.file.name,
            )
            for run in added
        ],
    )


def empty_table(db: Transaction, table: str, commit: int) -> None:
    retire_runs(db, table, commit)
    db.execute(f"DELETE FROM contents WHERE table_id = {_TABLE_ID}", [names.fold(table)])


def retire_runs(db: Transaction, table: str, commit: int) -> None:
    """Retire a table's files. They stay on disk for the readers that began before `commit`."""
    db.execute(
        "UPDATE files SET retired_by = ?"
        f" WHERE retired_by IS NULL AND id IN (SELECT id FROM runs WHERE table_id = {_TABLE_ID})",
        [commit, names.fold(table)],
    )


def contents(db: Transaction, table: str) -> list[Content]:
    rows = db.execute(
        "SELECT source, bytes, digest, head_digest, packed_digest"
        f" FROM contents WHERE table_id = {_TABLE_ID}",
        [names.fold(table)],
    )
    return [Content(*row) for row in rows]


def add_contents(db: Transaction, table: str, added: Iterable[Content]) -> None:
    db.executemany(
        f"INSERT INTO contents VALUES (NULL, {_TABLE_ID}, ?, ?, ?, ?, ?)",
        [(names.fold(table), *astuple(content)) for content in added],
    )
