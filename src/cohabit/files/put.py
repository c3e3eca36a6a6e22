"""Stores files as they are, and removes them. Each call is one commit."""

import re
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath

from cohabit.catalog import attributes
from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import PUT_FILES, StoredFile
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.errors import NameTakenError, UsageError
from cohabit.files.commit import journal
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import WriteJob
from cohabit.files.commit.write import begin_commit
from cohabit.files.local_files import LocalFile
from cohabit.files.namespace import select, tidy
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import checksums
from cohabit.files.runtime.tasks import TaskContext
from cohabit.files.upkeep.inspection import inspect
from cohabit.storage.interface import FILES, TABLES

_NAME_CHARACTERS_ON_DISK = 80


@dataclass(frozen=True)
class FileReport:
    """What `put`, `get` or `rm` did."""

    files: int
    bytes: int
    skipped_files: int
    """The files that the store had already, with the same bytes and locator."""
    seconds: float
    nodes: tuple[str, ...] = ()
    """The nodes that `get` read from."""


Record = Callable[[Transaction, Sequence[StoredFile]], None]
"""Adds to the transaction that publishes the files."""


def check_locator(locator: object) -> None:
    if locator is not None and not names.is_plain(locator):
        raise UsageError(f"{names.show(locator)} cannot be a locator", "give some printable text")


def put(
    cluster: Cluster,
    given: Sequence[LocalFile],
    replace: bool,
    progress: Progress,
    record: Record | None = None,
) -> FileReport:
    started = time.perf_counter()
    with cluster.catalog.read() as db:
        stored = {
            file: old for file in given if (old := in_place_of(db, file.name)) and not replace
        }
    for file, old in stored.items():
        if not _is_same(file, old):
            raise _taken(file.name)
    lost = inspect(cluster, list(stored.values()), progress).lost if stored else set()
    new = [file for file in given if file not in stored or stored[file].path in lost]
    if skipped := len(given) - len(new):
        notice(f"skipped {counted(skipped, 'file')} that the store has already")
    if not new:
        journal.settle(cluster)
    written = _commit(cluster, new, replace, progress, record) if new else []
    size = sum(file.size for file in written)
    return FileReport(len(written), size, skipped, time.perf_counter() - started)


def remove(cluster: Cluster, given: Sequence[str], recursive: bool) -> FileReport:
    started = time.perf_counter()
    cluster.catalog.use_reserve()
    with journal.changing(cluster) as db:
        commit_id = catalog.add_commit(db, secrets.token_hex(8))
        files = {file.id: file for name in given for file in _removable(db, name, recursive)}
        catalog.retire(db, files.values(), commit_id)
    size = sum(file.size for file in files.values())
    return FileReport(len(files), size, 0, time.perf_counter() - started)


def _commit(
    cluster: Cluster,
    files: list[LocalFile],
    replace: bool,
    progress: Progress,
    record: Record | None,
) -> list[StoredFile]:
    jobs = [
        WriteJob(file.locator, file.size, partial(_write, number, file), on_driver=True)
        for number, file in enumerate(files)
    ]
    with begin_commit(cluster, lambda token: f"{FILES}/{token[:2]}") as commit:
        written = commit.write(PUT_FILES, jobs, partial(progress, "writing"))
        with commit.publishing(written) as (db, commit_id):
            replaced = _make_way(db, written, replace, commit_id)
            if record is not None:
                record(db, written)
            elif planned := sum(bool(attributes.of_file(db, old)) for old in replaced):
                notice(
                    f"dropped the attributes of {counted(planned, 'file')}; --plan NAME keeps them"
                )
    return written


def _write(number: int, file: LocalFile, destination: Destination, task: TaskContext) -> StoredFile:
    suffix = name_on_disk(number, file.name)
    return destination.write(task.storage, suffix, file.chunks(), file.name)


def name_on_disk(number: int, name: str) -> str:
    recognisable = re.sub(r"[^A-Za-z0-9_.-]+", "_", PurePosixPath(name).name)
    return f"{number}-{recognisable[-_NAME_CHARACTERS_ON_DISK:]}"


def _make_way(
    db: Transaction, files: Sequence[StoredFile], replace: bool, commit: int
) -> list[StoredFile]:
    """Retire and return the stored files whose names the new files take."""
    # Another writer may have taken a name since it was checked.
    retired = []
    for file in files:
        if (old := in_place_of(db, file.name)) and old.path != file.path:
            if not replace and (old.checksums, old.locator) != (file.checksums, file.locator):
                raise _taken(file.name)
            catalog.retire(db, [old], commit)
            retired.append(old)
    return retired


def in_place_of(db: Transaction, name: str) -> StoredFile | None:
    """Return the file that has a name, and raise if the name cannot be given to another one."""
    if name == TABLES:
        raise UsageError(f"the name {TABLES} is kept for the tables' files", "give a --prefix")
    for parent in PurePosixPath(name).parents[:-1]:
        if catalog.find_file(db, str(parent)):
            raise UsageError(
                f"cannot store {names.show(name)}: {names.show(str(parent))} is a file"
            )
    if next(catalog.files_below(db, name), None):
        raise UsageError(f"cannot store {names.show(name)}: the store has such a directory")
    old = catalog.find_file(db, name)
    if old is not None and old.data_set != PUT_FILES:
        raise _of_a_table(name)
    return old


def _is_same(file: LocalFile, old: StoredFile) -> bool:
    if (file.size, file.locator) != (old.size, old.locator):
        return False
    return b"".join(map(checksums, file.chunks())) == old.checksums


def _removable(db: Transaction, name: str, recursive: bool) -> Iterator[StoredFile]:
    if not tidy(name):
        raise UsageError(f"{names.show(name)} would be all of the store", "name what is to go")
    found = select(db, name)
    if not recursive and found[0].name != tidy(name):
        raise UsageError(f"{names.show(name)} is a directory", "--recursive removes all of it")
    if all(file.data_set != PUT_FILES for file in found):
        raise _of_a_table(name)
    return (file for file in found if file.data_set == PUT_FILES)


def _taken(name: str) -> NameTakenError:
    return NameTakenError(
        f"the store has {names.show(name)} already, with other bytes or another locator",
        "nothing was stored; --replace replaces it",
    )


def _of_a_table(name: str) -> UsageError:
    return UsageError(f"{names.show(name)} belongs to a table", "change it through its table")
