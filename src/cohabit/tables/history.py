"""What `history` says, as plain values that are also its JSON."""

from collections.abc import Iterator
from datetime import datetime
from typing import TypedDict

from cohabit.catalog import files as file_catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.versions import Version
from cohabit.common import names
from cohabit.errors import UsageError
from cohabit.files.commit import continuity
from cohabit.files.commit.entries import JournalListing
from cohabit.files.history import FileChange, file_changes
from cohabit.files.namespace import tidy
from cohabit.files.runtime.cluster import Cluster


class ChangeInfo(TypedDict):
    """One change, as `history` shows it."""

    table: str | None
    """The table that changed, or None for files that were put."""
    version: int
    time: str
    action: str
    rows: int | None
    """The number of rows that the table had afterwards."""
    added_rows: int | None
    removed_rows: int | None
    inputs: list[str]
    """The files that were loaded, or else those that were put or removed."""
    restores: int | None
    """The version that an undo went back to."""
    restorable: bool
    other_branch: bool
    """Whether only the nodes' journal has the change. `recover` brings it back."""


def history(cluster: Cluster, name: str | None) -> list[ChangeInfo]:
    """List the changes to a table, a file or a directory, or else to everything, oldest first."""
    with cluster.catalog.read() as db:
        found = [_table_change(db, version) for version in _versions(db, name)]
        found += [_file_change(db, change) for change in _file_changes(db, name)]
        known = versions.table_names(db)
    found.sort(key=lambda change: change["version"])
    found += _of_other_branches(cluster, name)
    if name is not None and not found:
        raise unknown_name(name, known)
    return found


def unknown_name(name: str, tables: list[str]) -> UsageError:
    return UsageError(
        f"the store has no history of a table or file {names.show(name)}",
        names.near_miss(str(name), tables) or "`cohabit history` lists all changes",
    )


def _versions(db: Transaction, name: str | None) -> list[Version]:
    if name is None:
        return versions.every_version(db)
    return versions.of_table(db, name) if names.is_plain(name) else []


def _file_changes(db: Transaction, name: str | None) -> list[FileChange]:
    return file_changes(db, tidy(name or "")) if name is None or names.is_plain(name) else []


def _of_other_branches(cluster: Cluster, name: str | None) -> Iterator[ChangeInfo]:
    states = cluster.probe()
    if not (foreign := continuity.verify(cluster, states)):
        return
    for other, _ in continuity.branches(JournalListing(cluster.storage, states), foreign.positions):
        with cluster.catalog.read() as db:
            theirs, ours = versions.only_in(other, db), file_catalog.commit_tokens(db)
        found = [_table_change(other, each) for each in _versions(other, name) if each in theirs]
        found += [
            _file_change(other, change)
            for change in _file_changes(other, name)
            if file_catalog.commit_token(other, change.commit) not in ours
        ]
        for change in sorted(found, key=lambda change: change["version"]):
            yield change | {"restorable": False, "other_branch": True}


def _table_change(db: Transaction, version: Version) -> ChangeInfo:
    return ChangeInfo(
        table=version.table,
        version=version.number,
        time=_local(version.time),
        action=version.action,
        rows=version.rows,
        added_rows=version.added_rows,
        removed_rows=version.removed_rows,
        inputs=[content.source for content in version.contents],
        restores=version.base if version.action == "undo" else None,
        restorable=versions.is_restorable(db, version),
        other_branch=False,
    )


def _file_change(db: Transaction, change: FileChange) -> ChangeInfo:
    record = file_catalog.commit_record(db, change.commit)
    assert record is not None
    return ChangeInfo(
        table=None,
        version=change.commit,
        time=_local(datetime.fromisoformat(record[1])),
        action=change.action,
        rows=None,
        added_rows=None,
        removed_rows=None,
        inputs=change.names,
        restores=None,
        restorable=change.commit >= versions.horizon(db),
        other_branch=False,
    )


def _local(time: datetime) -> str:
    return time.astimezone().isoformat(timespec="microseconds")
