"""`restore`: places a backup's files on a new store's nodes, and publishes them in one commit."""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from cohabit.backup.contents import catalog_of, copy_rows, keep_only
from cohabit.backup.manifest import Entry, Manifest
from cohabit.backup.places import Place
from cohabit.backup.repository import Repository
from cohabit.backup.transfer import checked_chunks
from cohabit.backup.verify import missing, unrestorable
from cohabit.catalog import attributes, backups, stored_sql, versions
from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import set_setting
from cohabit.catalog.records import PUT_FILES, StoreConfig, StoredFile
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import UsageError
from cohabit.files.commit.creation import create_store
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.write import Commit, WriteJob, begin_commit
from cohabit.files.put import name_on_disk
from cohabit.files.runtime.cluster import Cluster, open_cluster, store_exists
from cohabit.files.runtime.config import local_config
from cohabit.files.runtime.tasks import TaskContext
from cohabit.storage.interface import FILES
from cohabit.tables.read.snapshot import AsOf
from cohabit.tables.write.target import directory_of

Written = list[tuple[Entry, StoredFile]]


@dataclass(frozen=True)
class RestoreReport:
    """What `restore` has brought back."""

    version: int
    tables: tuple[str, ...]
    files: int
    bytes: int
    """Of one replica."""
    seconds: float


def restore(
    directory: Path,
    place: Place,
    config: StoreConfig | None,
    tables: Sequence[str],
    as_of: AsOf | None,
    progress: Progress,
) -> RestoreReport:
    started, repository = time.perf_counter(), Repository(place, directory)
    _check_vacant(directory, config)
    with repository.opened(as_of) as manifest, closing(catalog_of(manifest)) as source:
        known = catalog.table_names(source)
        chosen = [names.resolve(name, known, "table", "the backup") for name in tables]
        entries = [entry for entry in manifest.entries() if not chosen or entry.table in chosen]
        absent = missing(repository, manifest)
        if faults := {entry.path: absent[entry.path] for entry in entries if entry.path in absent}:
            raise unrestorable(repository, faults)
        if chosen:
            keep_only(source, chosen)
        create_store(directory, config or local_config(1, 1))
        cluster = open_cluster(directory)
        _fit_to_nodes(source, cluster.config)
        with ExitStack() as stack:
            commits, written = _write(cluster, stack, place, source, entries, progress)
            files = [file for _, file in written]
            with commits[0].publishing(files, commits[1:]) as (db, commit):
                if commit != 1 or stored_sql.everything(db):
                    raise _occupied(directory)
                _record(db, source, written)
                # A part of a store must not go on with the backups of the whole, and prune them.
                if not chosen:
                    _continue_backups(db, place, manifest)
        restored = tuple(catalog.table_names(source))
    size, seconds = sum(file.size for file in files), time.perf_counter() - started
    return RestoreReport(manifest.header.version, restored, len(files), size, seconds)


def _check_vacant(directory: Path, config: StoreConfig | None) -> None:
    """A store that has never had a commit is what `init`, or an interrupted restore, leaves."""
    if not store_exists(directory):
        return
    cluster = open_cluster(directory)
    with cluster.catalog.read() as db:
        if file_catalog.commit_count(db) or stored_sql.everything(db):
            raise _occupied(directory)
    if config and replace(config, store_id=cluster.config.store_id) != cluster.config:
        raise UsageError(
            f"the empty store at {directory} has other nodes or rules than the config",
            "leave out --config, or name another directory with --store",
        )


def _occupied(directory: Path) -> UsageError:
    return UsageError(
        f"there is a store at {directory} already, and restore overwrites none",
        "name a new directory with --store",
    )


def _fit_to_nodes(source: Transaction, config: StoreConfig) -> None:
    regions = {node.region for node in config.nodes}
    for group, region in source.execute("SELECT name, region FROM groups").fetchall():
        if region is not None and region not in regions:
            notice(f"the group {group} no longer keeps a replica in {region}, as no node is there")
            source.execute("UPDATE groups SET region = NULL WHERE name = ?", [group])
            source.execute("UPDATE definitions SET region = NULL WHERE group_name = ?", [group])
    # Spark's files become the store's own.
    for owner in ("tables", "definitions"):
        source.execute(f"UPDATE {owner} SET adopted_from = NULL")


def _write(
    cluster: Cluster,
    stack: ExitStack,
    place: Place,
    source: Transaction,
    entries: Sequence[Entry],
    progress: Progress,
) -> tuple[list[Commit], Written]:
    """Placement sees what the earlier directories have reserved, so locators stay together."""
    parts: dict[tuple[str | None, bool], list[Entry]] = defaultdict(list)
    for entry in entries:
        parts[entry.table, bool(entry.run and entry.run.is_copy)].append(entry)
    sizes = {part: sum(entry.file.size for entry in own) for part, own in parts.items()}
    commits = [stack.enter_context(begin_commit(cluster, lambda token: f"{FILES}/{token[:2]}"))]
    written: Written = []
    for table, is_copy in sorted(parts, key=lambda part: -sizes[part]):
        own, commit, data_set = parts[table, is_copy], commits[0], PUT_FILES
        if table is not None:
            group, directory = catalog.get_table(source, table).group, directory_of(table)
            directory, data_set = directory + (".copies" if is_copy else ""), group.data_set
            commits.append(
                commit := stack.enter_context(begin_commit(cluster, directory, group.region))
            )
        jobs = [
            WriteJob(
                entry.file.locator,
                entry.file.size,
                partial(_copy, place, entry, number),
                on_driver=not place.is_shared,
            )
            for number, entry in enumerate(own)
        ]
        files = commit.write(data_set, jobs, partial(progress, f"restoring {table or 'files'}"))
        written += zip(own, files, strict=True)
    return commits, written


def _copy(
    place: Place, entry: Entry, number: int, destination: Destination, task: TaskContext
) -> StoredFile:
    """The new name is made here, and takes nothing but a bucket's number from the manifest."""
    name, chunks = entry.file.name, checked_chunks(place, entry)
    if entry.run is None:
        return destination.write(task.storage, name_on_disk(number, name), chunks, name)
    return destination.write(task.storage, f"{number}_{entry.run.bucket:05d}.parquet", chunks)


def _record(db: Transaction, source: Transaction, written: Written) -> None:
    """The restore follows the backup's commits, by which derived tables know what they read."""
    commit = file_catalog.commit_count(source) + 1
    db.execute("UPDATE commits SET id = ?", [commit])
    db.execute("UPDATE files SET added_by = ?", [commit])
    copy_rows(source, db)
    runs = defaultdict(list)
    for entry, file in written:
        if entry.table is not None and entry.run is not None:
            runs[entry.table].append(replace(entry.run, file=file))
        elif entry.planned is not None:
            attributes.add(db, entry.planned[0], [(file, *entry.planned[1:])])
    for table, own in runs.items():
        catalog.add_runs(db, table, own)
    versions.end_history(db, commit)
    set_setting(db, "oldest_whole_commit", commit)


def _continue_backups(db: Transaction, place: Place, manifest: Manifest) -> None:
    backups.inherit_identity(db, manifest.header.store)
    made = manifest.name.time.isoformat()
    backups.record(db, backups.LastBackup(place.name, made, file_catalog.commit_count(db)))
