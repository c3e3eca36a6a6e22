"""The file layer's part of the catalog: intents, commits, files and replicas."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime

from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile


def used_bytes(db: Transaction) -> dict[str, int]:
    return dict(db.execute("SELECT name, used_bytes FROM nodes"))


def reserved_bytes(db: Transaction) -> dict[str, int]:
    return dict(db.execute("SELECT node, sum(bytes) FROM reservations GROUP BY node"))


def retired_bytes(db: Transaction) -> int:
    query = "SELECT total(bytes) FROM files JOIN replicas ON file = id WHERE retired_by IS NOT NULL"
    return int(db.execute(query).fetchone()[0])


def held_bytes(db: Transaction, locators: Iterable[str]) -> dict[str, Counter[str]]:
    """For each locator, the bytes that each node holds of it or is about to."""
    query = "SELECT node, bytes FROM holdings WHERE locator = ?"
    held = {locator: Counter(dict(db.execute(query, [locator]))) for locator in locators}
    for locator, node, size in db.execute("SELECT locator, node, bytes FROM reservations"):
        if locator in held:
            held[locator][node] += size
    return held


def commit_count(db: Transaction) -> int:
    return int(db.execute("SELECT coalesce(max(id), 0) FROM commits").fetchone()[0])


def intents(db: Transaction) -> dict[str, str]:
    return dict(db.execute("SELECT token, directory FROM intents"))


def add_intent(db: Transaction, token: str, directory: str) -> None:
    db.execute("INSERT OR IGNORE INTO intents VALUES (?, ?)", [token, directory])


def reserve(db: Transaction, token: str, locator: str | None, nodes: list[str], size: int) -> None:
    rows = [(token, locator, node, size) for node in nodes]
    db.executemany("INSERT INTO reservations VALUES (?, ?, ?, ?)", rows)


def remove_intent(db: Transaction, token: str) -> bool:
    return db.execute("DELETE FROM intents WHERE token = ?", [token]).rowcount > 0


def add_commit(db: Transaction, token: str, files: Iterable[StoredFile]) -> int:
    now = datetime.now(UTC).isoformat(timespec="seconds")
    commit = db.execute("INSERT INTO commits VALUES (NULL, ?, ?)", [token, now]).lastrowid
    assert commit is not None
    for file in files:
        file_id = db.execute(
            "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, NULL)",
            [file.name, file.locator, file.size, file.checksums, commit],
        ).lastrowid
        db.executemany("INSERT INTO replicas VALUES (?, ?)", [(file_id, n) for n in file.nodes])
    return commit
