"""Creates the catalog's tables, and brings those of an earlier format up to date."""

import sqlite3
from functools import cache
from importlib.resources import files

from cohabit.catalog import changes

FORMAT_VERSION = 2
"""The format of a new store. `changes.NEWEST_FORMAT` has the same tables."""
APPLICATION_ID = int.from_bytes(b"CoHa")

UNPROVEN = "unproven"
"""The setting that says why the catalog may lack changes that the journal does not show."""
FORMAT_1 = "its journal of format 1 cannot show a fork"
FORCED = "a recovery was forced"

DEFINITION = (
    "tables.name, group_name, key_columns, time_column, colocate, arrow_schema, extents, batches,"
    " shape_options, adopted_from, tables.id, partitioning, region"
)
"""The columns of `definitions`, as they are found in `TABLES_AND_GROUPS`."""
TABLES_AND_GROUPS = "tables JOIN groups ON groups.name = group_name"

_FIRST_VERSIONS = """
    INSERT INTO versions
    SELECT NULL, tables.name, folded_name, tables.id,
        coalesce(max(max(added_by, coalesce(retired_by, 0))), (SELECT max(id) FROM commits)),
        'earlier', group_name, total(row_count * (retired_by IS NULL AND NOT is_copy)), 0, 0, NULL,
        (
            SELECT json_group_array(json_array(
                source, bytes, hex(digest), hex(head_digest), hex(packed_digest)
            )) FROM contents WHERE table_id = tables.id
        ),
        NULL, '[]', 0
    FROM tables LEFT JOIN runs ON table_id = tables.id LEFT JOIN files ON files.id = runs.id
    WHERE folded_name NOT IN (SELECT folded_name FROM versions)
    GROUP BY tables.id
"""


def create(db: sqlite3.Connection) -> None:
    """Create the catalog's tables in a new transaction, which the caller ends."""
    db.executescript(f"BEGIN; {_script('schema.sql')}")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    _add_format_2(db)


def migrate(db: sqlite3.Connection) -> None:
    """Upgrade a catalog of format 1 to the current format.

    Call this in the transaction of a change, so that the journal has both or neither.
    """
    _add_format_2(db)
    changes.start_recording(db)
    add_first_versions(db)
    db.execute("INSERT INTO settings VALUES (NULL, ?, ?)", [UNPROVEN, FORMAT_1])


def emulate(db: sqlite3.Connection) -> None:
    """Give one connection to a catalog of format 1 the later tables, and store nothing."""
    for statement in _script("format_2.sql").split(";"):
        db.execute(statement.replace("CREATE TABLE", "CREATE TEMP TABLE"))


def add_first_versions(db: sqlite3.Connection) -> None:
    """Give a first version to each table that has none, as format 1 kept no history."""
    (before,) = db.execute("SELECT coalesce(max(id), 0) FROM versions").fetchone()
    db.execute(_FIRST_VERSIONS)
    db.execute(
        f"INSERT INTO definitions SELECT version, {DEFINITION} FROM {TABLES_AND_GROUPS}"
        " JOIN (SELECT id AS version, table_id FROM versions WHERE id > ?) ON table_id = tables.id",
        [before],
    )


def _add_format_2(db: sqlite3.Connection) -> None:
    for statement in _script("format_2.sql").split(";"):
        db.execute(statement)
    db.execute("DROP TABLE journal")
    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


@cache
def _script(name: str) -> str:
    return files("cohabit.catalog").joinpath(name).read_text()
