"""The planner's part of the catalog: plans, and the attributes of the files that they placed."""

from collections.abc import Iterable

from cohabit.catalog.database import Transaction
from cohabit.catalog.files import FILE_COLUMNS, stored_file
from cohabit.catalog.records import StoredFile

_LIVE = "FROM attributes JOIN files USING (id) WHERE retired_by IS NULL"


def plans(db: Transaction) -> dict[str, tuple[str, bytes]]:
    """Return the settings and schema of each plan that has live files, by the plan's name."""
    in_use = f"EXISTS (SELECT 1 {_LIVE} AND plan = plans.name)"
    query = f"SELECT name, spec, arrow_schema FROM plans WHERE {in_use}"
    return {name: (spec, schema) for name, spec, schema in db.execute(query)}


def save_plan(db: Transaction, name: str, spec: str, schema: bytes) -> None:
    db.execute(
        "INSERT INTO plans VALUES (NULL, ?1, ?2, ?3)"
        " ON CONFLICT (name) DO UPDATE SET spec = ?2, arrow_schema = ?3",
        [name, spec, schema],
    )


def set_spec(db: Transaction, name: str, spec: str) -> None:
    db.execute("UPDATE plans SET spec = ? WHERE name = ?", [spec, name])


def add(db: Transaction, plan: str, rows: Iterable[tuple[StoredFile, int, str]]) -> None:
    """Record the group and attributes of files that this transaction has added."""
    db.executemany(
        "INSERT INTO attributes SELECT id, ?, ?, ? FROM files"
        " WHERE name = ? AND retired_by IS NULL",
        ((plan, group, cells, file.name) for file, group, cells in rows),
    )


def set_groups(db: Transaction, groups: Iterable[tuple[StoredFile, int]]) -> None:
    query = "UPDATE attributes SET file_group = ?1 WHERE id = ?2 AND file_group <> ?1"
    db.executemany(query, ((group, file.id) for file, group in groups))


def of_plan(db: Transaction, plan: str) -> list[tuple[StoredFile, int, str]]:
    query = f"SELECT {FILE_COLUMNS}, file_group, cells {_LIVE} AND plan = ? ORDER BY name"
    return [(stored_file(row), row[-2], row[-1]) for row in db.execute(query, [plan])]


def with_plan(db: Transaction, file: StoredFile) -> tuple[str, int, str] | None:
    query = "SELECT plan, file_group, cells FROM attributes WHERE id = ?"
    return db.execute(query, [file.id]).fetchone()  # type: ignore[no-any-return]


def of_file(db: Transaction, file: StoredFile) -> tuple[int, str] | None:
    found = with_plan(db, file)
    return found and found[1:]
