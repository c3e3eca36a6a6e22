"""The file layer's part of the catalog: intents, commits and files."""

import json
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import set_setting, setting
from cohabit.catalog.records import StoredFile

FILE_COLUMNS = "name, path, locator, data_set, files.bytes, checksums, nodes, files.id"


def stored_file(row: Sequence[Any]) -> StoredFile:
    """From a row that starts with `FILE_COLUMNS`."""
    name, path, locator, data_set, size, checksums, nodes, file_id = row[:8]
    return StoredFile(name, path, locator, data_set, size, checksums, node_set(nodes), file_id)


@lru_cache(4096)
def node_set(stored: str) -> tuple[str, ...]:
    return tuple(json.loads(stored))


def live_files(db: Transaction) -> list[StoredFile]:
    return list(_select(db, "retired_by IS NULL ORDER BY id"))


def find_file(db: Transaction, name: str) -> StoredFile | None:
    """While a commit replaces a file, two have its name. This gives the older."""
    return next(_select(db, "retired_by IS NULL AND name = ? ORDER BY id", name), None)


def adopted_at(db: Transaction, path: str) -> list[StoredFile]:
    """Or below it. Their paths begin with a slash, which sorts just before "0"."""
    within = "retired_by IS NULL AND path < '0' AND path >= ? AND path < ?"
    found = _select(db, within, path, past_directory(path))
    return [file for file in found if f"{file.path}/".startswith(f"{path}/")]


def changed_since_shown(db: Transaction) -> tuple[list[str], list[str]]:
    """The paths that have been retired, and those that have become live."""
    since = "> (SELECT through FROM shown)"
    gone = db.execute(f"SELECT path FROM files WHERE retired_by {since}")
    live = db.execute(f"SELECT path FROM files WHERE added_by {since} AND +retired_by IS NULL")
    return [path for (path,) in gone], [path for (path,) in live]


def mark_shown(db: Transaction) -> None:
    db.execute("UPDATE shown SET through = ?1 WHERE through <> ?1", [commit_count(db)])


def files_below(db: Transaction, directory: str, start: str = "") -> Iterator[StoredFile]:
    """By name, from `start` on. The directory "" holds all files."""
    if not directory:
        return _select(db, "retired_by IS NULL AND name >= ? ORDER BY name", start)
    condition = "retired_by IS NULL AND name >= ? AND name < ? ORDER BY name"
    return _select(db, condition, max(f"{directory}/", start), past_directory(directory))


def past_directory(directory: str) -> str:
    """The first name that sorts after all that is below it: "0" is the character after "/"."""
    return f"{directory}0"


def files_with_locator(db: Transaction, locator: str) -> list[StoredFile]:
    found = _select(db, "retired_by IS NULL AND locator = ?", locator)
    return sorted(found, key=lambda file: file.name)


def files_of_data_set(db: Transaction, data_set: str) -> list[StoredFile]:
    return list(_select(db, "retired_by IS NULL AND data_set = ? ORDER BY id", data_set))


def are_live(db: Transaction, files: Iterable[StoredFile]) -> bool:
    # The path too, as the id of a file that is forgotten can be given again.
    query = "SELECT 1 FROM files WHERE id = ? AND path = ? AND retired_by IS NULL"
    return all(db.execute(query, [file.id, file.path]).fetchone() for file in files)


def retired_by(db: Transaction, commit: int) -> list[StoredFile]:
    return list(_select(db, "retired_by = ?", commit))


def files_on(db: Transaction, node: str) -> list[StoredFile]:
    """Retired ones too."""
    return list(_select(db, "instr(nodes, ?)", json.dumps(node)))


def history(db: Transaction) -> Iterator[tuple[StoredFile, int | None, int]]:
    """Every file, with the commit that retired it and the last one that changed its nodes."""
    query = f"SELECT {FILE_COLUMNS}, retired_by, coalesce(moved_by, 0) FROM files"
    return ((stored_file(row), row[-2], row[-1]) for row in db.execute(query))


def added_at(db: Transaction, file: StoredFile) -> datetime:
    query = "SELECT committed_at FROM commits WHERE id = (SELECT added_by FROM files WHERE id = ?)"
    return datetime.fromisoformat(db.execute(query, [file.id]).fetchone()[0])


def commit_count(db: Transaction) -> int:
    return int(db.execute("SELECT coalesce(max(id), 0) FROM commits").fetchone()[0])


def add_commit(db: Transaction, token: str) -> int:
    now = datetime.now(UTC).isoformat(timespec="seconds")
    commit = db.execute("INSERT INTO commits VALUES (NULL, ?, ?)", [token, now]).lastrowid
    assert commit is not None
    return commit


def add_files(db: Transaction, files: Iterable[StoredFile], commit: int) -> None:
    db.executemany(
        "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, NULL, NULL)",
        (
            (f.name, f.path, f.locator, f.data_set, f.size, f.checksums, _json(f.nodes), commit)
            for f in files
        ),
    )


def retire(db: Transaction, files: Iterable[StoredFile], commit: int) -> None:
    """They stay on disk for the readers that began before `commit`."""
    db.executemany("UPDATE files SET retired_by = ? WHERE id = ?", ((commit, f.id) for f in files))


def set_nodes(db: Transaction, file: StoredFile, nodes: Iterable[str], commit: int) -> None:
    query = "UPDATE files SET nodes = ?, moved_by = ? WHERE id = ?"
    db.execute(query, [_json(nodes), commit, file.id])


def set_locator(db: Transaction, file: StoredFile, locator: str) -> None:
    db.execute(
        "UPDATE files SET locator = ? WHERE id = ? AND path = ?", [locator, file.id, file.path]
    )


def forget_retired(db: Transaction, through: int, since: int = 0) -> None:
    retired = "FROM files WHERE retired_by BETWEEN ? AND ?"
    newest = db.execute(f"SELECT max(retired_by) {retired}", [since, through]).fetchone()[0]
    if newest is not None:
        db.execute(f"DELETE {retired}", [since, through])
        oldest_whole = max(newest, int(setting(db, "oldest_whole_commit") or 0))
        set_setting(db, "oldest_whole_commit", oldest_whole)


def is_whole(db: Transaction, commit: int) -> bool:
    """Whether the catalog still has all the files that were live at this commit."""
    return int(setting(db, "oldest_whole_commit") or 0) <= commit <= commit_count(db)


def intents(db: Transaction) -> dict[str, str]:
    return dict(db.execute("SELECT token, directory FROM intents"))


def add_intent(db: Transaction, token: str, directory: str) -> None:
    db.execute("INSERT OR IGNORE INTO intents VALUES (?, ?)", [token, directory])


def remove_intent(db: Transaction, token: str) -> bool:
    return db.execute("DELETE FROM intents WHERE token = ?", [token]).rowcount > 0


def reserve(
    db: Transaction, token: str, locator: str | None, data_set: str, nodes: Sequence[str], size: int
) -> None:
    row = [token, locator, data_set, _json(nodes), size]
    db.execute("INSERT INTO reservations VALUES (?, ?, ?, ?, ?)", row)


def _select(db: Transaction, condition: str, *values: object) -> Iterator[StoredFile]:
    return map(
        stored_file, db.execute(f"SELECT {FILE_COLUMNS} FROM files WHERE {condition}", values)
    )


def _json(nodes: Iterable[str]) -> str:
    return json.dumps(sorted(nodes), separators=(",", ":"))
