"""The table layer's part of the catalog: groups, tables, their runs and their loaded input."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import astuple, replace
from operator import attrgetter
from typing import Any

from cohabit.catalog import changes, stored_sql
from cohabit.catalog.connections import remembered
from cohabit.catalog.database import Transaction
from cohabit.catalog.files import FILE_COLUMNS, LIVE_AT, commit_count, stored_file
from cohabit.catalog.formats import DEFINITION, TABLES_AND_GROUPS
from cohabit.catalog.records import (
    Alterations,
    Content,
    Derivation,
    Group,
    InputVersion,
    Run,
    Space,
    StoredFile,
    TableRecord,
)
from cohabit.common import names
from cohabit.common.geometry import Box

_TABLE_ID = "(SELECT id FROM tables WHERE folded_name = ?)"
_RUNS_AT_COMMIT = (
    "FROM runs JOIN files USING (id) LEFT JOIN origins USING (id)"
    f" WHERE table_id = :table AND {LIVE_AT}"
)
_LAST_OF_FORMAT_1 = (
    "coalesce((SELECT number * (action = 'earlier') FROM versions"
    " WHERE folded_name = :name ORDER BY number LIMIT 1), :commit)"
)
"""SQL for a table's last commit in format 1. All earlier commits count as this one, because that
format did not record a merged run's loads."""
_MAGNITUDES = [(0, 0), (2**53 + 1, 10**16)] + [
    (2**63 * 10**n, 10 ** (19 + n)) for n in (0, 3, 6, 9)
]
"""Where a widening of types stops being exact, and a round number beyond each such bound."""


def table_names(db: Transaction) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM tables ORDER BY folded_name")]


@remembered
def every_table(db: Transaction) -> tuple[TableRecord, ...]:
    query = f"SELECT {DEFINITION} FROM {TABLES_AND_GROUPS} ORDER BY folded_name"
    return tuple(map(table_record, db.execute(query)))


def find_table(db: Transaction, name: str) -> TableRecord | None:
    query = f"SELECT {DEFINITION} FROM {TABLES_AND_GROUPS} WHERE folded_name = ?"
    row = db.execute(query, [names.fold(name)]).fetchone()
    return None if row is None else table_record(row)


def table_record(row: Sequence[Any]) -> TableRecord:
    """Build a table's record from a row with the columns of `DEFINITION`."""
    name, group, key, time, colocate, schema, extents, batches, shape_options = row[:9]
    adopted_from, table_id, partitioning, region = row[9:]
    options = json.loads(shape_options)
    compression = options.pop("compression", None)
    derivation = options.pop("derivation", None)
    unique = tuple(options.pop("unique", ()))
    alterations = Alterations(**options.pop("alterations", {}))
    spellings = tuple(options.pop("spellings", ()))
    return TableRecord(
        name=name,
        group=_group(group, partitioning, region),
        key=tuple(json.loads(key)),
        time=time,
        colocate=bool(colocate),
        arrow_schema=schema,
        extents={column: (low, high) for column, (low, high) in json.loads(extents).items()},
        batches=batches,
        shape_options=options,
        compression=compression,
        adopted_from=adopted_from,
        id=table_id,
        derivation=derivation and _derivation(derivation),
        unique=unique,
        alterations=alterations,
        spellings=spellings,
    )


def _derivation(stored: dict[str, Any]) -> Derivation:
    inputs = {name: InputVersion(*version) for name, version in stored["inputs"].items()}
    return Derivation(**stored)._replace(inputs=inputs)


def get_table(db: Transaction, name: str) -> TableRecord:
    table = find_table(db, name)
    if table is None and stored_sql.find(db, "view", name):
        raise stored_sql.is_view(name)
    return table or get_table(db, names.resolve(name, table_names(db), "table", "the store"))


def find_group(db: Transaction, name: str) -> Group | None:
    row = db.execute("SELECT partitioning, region FROM groups WHERE name = ?", [name]).fetchone()
    return None if row is None else _group(name, *row)


def _group(name: str, stored: str, region: str | None) -> Group:
    partitioning = json.loads(stored)
    everywhere = partitioning["kind"] == "everywhere"
    space = _space(partitioning["space"]) if partitioning["kind"] == "space" else None
    key_kinds, buckets = tuple(partitioning["key"]), partitioning["buckets"]
    return Group(name, key_kinds, buckets, everywhere, space, region)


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
    derivation = table.derivation and table.derivation._asdict()
    given: dict[str, Any] = {
        "compression": table.compression,
        "derivation": derivation,
        "unique": table.unique,
        "spellings": table.spellings,
    }
    if any(table.alterations):
        given["alterations"] = table.alterations._asdict()
    if table.unique or any(table.alterations):
        changes.require_newest_format(db)
    kind = "everywhere" if group.everywhere else "space" if group.space else "hash"
    partitioning: dict[str, Any] = {"kind": kind, "key": group.key_kinds, "buckets": group.buckets}
    if group.space is not None:
        partitioning["space"] = vars(group.space)
    db.execute(
        "INSERT INTO groups VALUES (NULL, ?1, ?2, ?3)"
        " ON CONFLICT (name) DO UPDATE SET partitioning = ?2, region = ?3"
        " WHERE (partitioning, region) IS NOT (?2, ?3)",
        [group.name, json.dumps(partitioning), group.region],
    )
    db.execute(
        "INSERT INTO tables VALUES (?12, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)"
        " ON CONFLICT (id) DO UPDATE SET name = ?1, group_name = ?3, key_columns = ?4,"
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
            _magnitudes(table.extents),
            table.batches,
            json.dumps(table.shape_options | {name: given[name] for name in given if given[name]}),
            table.adopted_from,
            _table_id(db, table.name),
        ],
    )
    _forget_unused_groups(db)


def _table_id(db: Transaction, name: str) -> int:
    """Return the id for a table name. A dropped name keeps its id, and so its earlier runs."""
    query = """
        SELECT coalesce(
            (SELECT id FROM tables WHERE folded_name = ?1),
            (SELECT table_id FROM versions WHERE folded_name = ?1),
            1 + max(
                (SELECT coalesce(max(id), 0) FROM tables),
                (SELECT coalesce(max(table_id), 0) FROM versions)
            )
        )
    """
    return int(db.execute(query, [names.fold(name)]).fetchone()[0])


def _magnitudes(extents: Mapping[str, Sequence[int]]) -> str:
    """Round each column's extent to a magnitude, and return these as JSON.

    No value of a table is kept in the catalog, where it would outlive its deletion.
    """
    sizes = {column: max(map(abs, extent)) for column, extent in extents.items()}
    return json.dumps(
        {
            column: (0, max(rounded for bound, rounded in _MAGNITUDES if bound <= size))
            for column, size in sizes.items()
        }
    )


def round_extents(db: Transaction) -> None:
    """Round the stored extents, which in format 1 were the exact least and greatest values."""
    for owner in ("tables", "definitions"):
        for row, stored in db.execute(f"SELECT id, extents FROM {owner}").fetchall():
            if (rounded := _magnitudes(json.loads(stored))) != stored:
                db.execute(f"UPDATE {owner} SET extents = ? WHERE id = ?", [rounded, row])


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
    """Return a table's files as of a commit, by bucket and then in the order of their loading."""
    only = "" if buckets is None else f" AND bucket IN ({', '.join(map(str, buckets))})"
    only += "" if with_copies else " AND NOT is_copy"
    # Other answers are too many to keep.
    is_usual = (buckets is None or len(buckets) == 1) and commit == commit_count(db)
    read = _remembered_runs if is_usual else _runs
    return list(read(db, table.id, table.name, commit, only))


def _runs(db: Transaction, table_id: int | None, name: str, commit: int, only: str) -> list[Run]:
    # Positions come from the ids of files, which start over after a restore and are used again
    # after a vacuum. So they only order the runs that hold the same loads.
    rows = db.execute(
        f"SELECT {FILE_COLUMNS}, bucket, row_count, memory_bytes, first_second, last_second,"
        " schema_digest, position, is_copy, bounds, to_sort_by,"
        " coalesce(first_load, added_by) AS oldest, coalesce(last_load, added_by) AS newest"
        f" {_RUNS_AT_COMMIT}{only} ORDER BY bucket, max(oldest, {_LAST_OF_FORMAT_1}),"
        f" max(newest, {_LAST_OF_FORMAT_1}), position, runs.id",
        {"table": table_id, "name": names.fold(name), "commit": commit},
    )
    return list(map(_run, rows))


_remembered_runs = remembered(_runs)


def _run(row: Any) -> Run:
    is_copy, bounds, order = row[-5:-2]
    box, to_sort_by = bounds and Box(*json.loads(bounds)), tuple(json.loads(order)) if order else ()
    described: Any = (*row[8:-5], bool(is_copy), box, to_sort_by, row[-2:])
    return Run(stored_file(row), *described)


def has_changed_since(db: Transaction, table: TableRecord, commit: int) -> bool:
    """Return whether a later commit has added or retired any of a table's runs."""
    query = (
        "SELECT 1 FROM files CROSS JOIN runs USING (id)"
        " WHERE (added_by > :commit OR retired_by > :commit) AND table_id = :table LIMIT 1"
    )
    return bool(db.execute(query, {"table": table.id, "commit": commit}).fetchone())


def crowded_buckets(db: Transaction, table: TableRecord, commit: int, runs: int) -> list[int]:
    """Return the table's buckets that have at least this many runs as of a commit."""
    query = f"SELECT bucket {_RUNS_AT_COMMIT} GROUP BY bucket HAVING count(*) >= :runs"
    values = {"table": table.id, "commit": commit, "runs": runs}
    return [bucket for (bucket,) in db.execute(query, values)]


def memory_bytes(db: Transaction, table: TableRecord, commit: int) -> int:
    query = f"SELECT total(memory_bytes) {_RUNS_AT_COMMIT}"
    return int(db.execute(query, {"table": table.id, "commit": commit}).fetchone()[0])


def row_count(db: Transaction, table_id: int | None, commit: int) -> int:
    query = f"SELECT coalesce(sum(row_count), 0) {_RUNS_AT_COMMIT} AND NOT is_copy"
    return int(db.execute(query, {"table": table_id, "commit": commit}).fetchone()[0])


def run_of(db: Transaction, file_id: int | None) -> tuple[str, int, int, int, int] | None:
    """Return a run's table, bucket, batch and row count, and whether it holds copies."""
    query = (
        "SELECT tables.name, bucket, added_by, row_count, is_copy FROM runs JOIN files USING (id)"
        " JOIN tables ON tables.id = table_id WHERE runs.id = ?"
    )
    return db.execute(query, [file_id]).fetchone()  # type: ignore[no-any-return]


def add_runs(db: Transaction, table: str, added: Sequence[Run]) -> None:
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
    db.executemany(
        "INSERT INTO origins SELECT id, ?, ? FROM files WHERE name = ? AND retired_by IS NULL",
        [(*run.loads, run.file.name) for run in added if run.loads is not None],
    )


def with_loads_of(sources: Sequence[Run], written: Iterable[Run]) -> list[Run]:
    """Label the `written` runs with the range of loads of the runs that their rows came from."""
    numbers = [number for run in sources for number in run.loads or ()]
    loads = (min(numbers), max(numbers)) if numbers else None
    return [replace(run, loads=loads) for run in written]


def in_group(file: StoredFile, group: Group) -> StoredFile:
    """Return a run's file as it is known in a group of the same partitioning and another name."""
    locator = file.locator and f"{group.name}/{file.locator.rpartition('/')[2]}"
    return replace(file, locator=locator, data_set=group.data_set)


def empty_table(db: Transaction, table: str, commit: int) -> None:
    retire_runs(db, table, commit)
    set_contents(db, table, ())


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
        f" FROM contents WHERE table_id = {_TABLE_ID} ORDER BY id",
        [names.fold(table)],
    )
    return [Content(*row) for row in rows]


def has_contents(db: Transaction, table: str) -> bool:
    query = f"SELECT 1 FROM contents WHERE table_id = {_TABLE_ID} LIMIT 1"
    return db.execute(query, [names.fold(table)]).fetchone() is not None


def set_contents(db: Transaction, table: str, loaded: Iterable[Content]) -> None:
    db.execute(f"DELETE FROM contents WHERE table_id = {_TABLE_ID}", [names.fold(table)])
    add_contents(db, table, loaded)


def add_contents(db: Transaction, table: str, added: Iterable[Content]) -> None:
    db.executemany(
        f"INSERT INTO contents VALUES (NULL, {_TABLE_ID}, ?, ?, ?, ?, ?)",
        [(names.fold(table), *astuple(content)) for content in added],
    )
