"""`restore`: places a backup's files on a new store's nodes, and publishes them in one commit."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cohabit.backup.contents import catalog_of, copy_rows, keep_only
from cohabit.backup.manifest import Entry, Manifest, entries_at
from cohabit.backup.places import Place
from cohabit.backup.repository import Repository
from cohabit.backup.transfer import UnreadableObjectError, checked_chunks, insisting
from cohabit.backup.verify import absent, unrestorable
from cohabit.catalog import attributes, backups, stored_sql, versions
from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import set_setting
from cohabit.catalog.records import PUT_FILES, StoreConfig, StoredFile
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import StoreError, UsageError
from cohabit.files.commit import journal
from cohabit.files.commit.creation import create_store
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import WriteJob
from cohabit.files.commit.write import Commit, begin_commit
from cohabit.files.put import name_on_disk
from cohabit.files.runtime.cluster import Cluster, StoreState, open_cluster, store_exists
from cohabit.files.runtime.config import local_config
from cohabit.files.runtime.tasks import TaskContext
from cohabit.files.upkeep.inspection import inspect
from cohabit.storage.interface import FILES
from cohabit.tables.derived import lost_inputs
from cohabit.tables.maintain.give_up import GivenUp, give_up_files
from cohabit.tables.read.snapshot import AsOf
from cohabit.tables.write.staging import Layers
from cohabit.tables.write.target import directory_of

_GIVE_UP_HINT = "--give-up restores all else, and says what is missing"


@dataclass(frozen=True)
class RestoreReport:
    """What `restore` has brought back."""

    version: int
    tables: tuple[str, ...]
    files: int
    bytes: int
    """The size of one replica of those files."""
    seconds: float
    partial: bool = False
    """Whether `give_up` has left out files, or has taken an earlier backup than was asked for."""
    given_up: tuple[GivenUp, ...] = ()


class RestoreOptions(NamedTuple):
    """The arguments of `Store.restore`."""

    config: StoreConfig | None
    tables: Sequence[str]
    as_of: AsOf | None
    give_up: bool


class _RestoredFile(NamedTuple):
    """A backup's file as the new store has it."""

    entry: Entry
    file: StoredFile
    is_lost: bool = False


def restore(
    store: StoreState, place: Place, options: RestoreOptions, layers: Layers, progress: Progress
) -> RestoreReport:
    started, repository = time.perf_counter(), Repository(place)
    manifest, is_earlier = repository.chosen(options.as_of, options.give_up)
    with closing(catalog_of(manifest)) as source:
        known = catalog.table_names(source)
        chosen = [names.resolve(name, known, "table", "the backup") for name in options.tables]
        entries = [entry for entry in manifest.entries() if not chosen or entry.table in chosen]
        if chosen:
            keep_only(source, chosen)
        restored = tuple(catalog.table_names(source))
        _tell_of_lost_inputs(source, known)
        if _is_done(store, options.config, source, entries):
            notice(f"the store at {store.directory} has been restored from this backup already")
            copies = _finish(open_cluster(store), options.give_up, progress)
        else:
            if not options.give_up and (faults := absent(repository, manifest, entries)):
                raise unrestorable(repository, faults, f"{_GIVE_UP_HINT}; --as-of takes another")
            create_store(store, options.config or local_config(1, 1))
            filling = _Filling(open_cluster(store), place, source, options.give_up, progress)
            # A part of a store must not go on with the backups of the whole, and prune them.
            copies = filling.run(entries, None if chosen or is_earlier else manifest)
    lost, given_up = {copy.file.name for copy in copies if copy.is_lost}, list[GivenUp]()
    if lost:
        given_up = give_up_files(open_cluster(store), lost, False, layers, progress)
    sizes = [copy.file.size for copy in copies if not copy.is_lost]
    return RestoreReport(
        version=manifest.header.version,
        tables=restored,
        files=len(sizes),
        bytes=sum(sizes),
        seconds=time.perf_counter() - started,
        partial=is_earlier or bool(lost),
        given_up=tuple(given_up),
    )


def _tell_of_lost_inputs(source: Transaction, in_backup: Sequence[str]) -> None:
    for name in catalog.table_names(source):
        inputs = lost_inputs(source, catalog.get_table(source, name))
        if left_out := [each for each in inputs if each in in_backup]:
            notice(
                f"{names.show(name)} cannot be refreshed without {names.listing(left_out)};"
                " to keep it up to date, restore those too, with another --table"
            )


def _is_done(
    store: StoreState, config: StoreConfig | None, source: Transaction, entries: Sequence[Entry]
) -> bool:
    """Return whether the store is just what this restore would commit. Refuse it if it has more.

    A store that has never had a commit is what `init`, or an interrupted restore, leaves.
    """
    if not store_exists(store.directory):
        return False
    cluster, version = open_cluster(store), file_catalog.commit_count(source)
    with cluster.catalog.read() as db:
        commit = file_catalog.commit_count(db)
        is_done = (
            commit == version + 1 == versions.horizon(db)
            and file_catalog.commit_token(db, version) == file_catalog.commit_token(source, version)
            and catalog.table_names(db) == catalog.table_names(source)
            and stored_sql.everything(db) == stored_sql.everything(source)
            and _paths(entries_at(db, commit)) == _paths(entries)
        )
        if not is_done and (commit or stored_sql.everything(db)):
            raise _occupied(store.directory)
    if config and replace(config, store_id=cluster.config.store_id) != cluster.config:
        raise UsageError(
            f"the store at {store.directory} has other nodes or rules than the config",
            "leave out --config, or name another directory with --store",
        )
    return is_done


def _paths(entries: Iterable[Entry]) -> Counter[str]:
    return Counter(entry.path for entry in entries)


def _finish(cluster: Cluster, gives_up: bool, progress: Progress) -> list[_RestoredFile]:
    """Complete a restore that may have been killed after its commit."""
    with journal.changing(cluster) as db:
        entries = list(entries_at(db, file_catalog.commit_count(db)))
    unplaced = [entry.file for entry in entries if not entry.file.nodes]
    lost = inspect(cluster, unplaced, progress, quick=True).lost
    if lost and not gives_up:
        raise StoreError("that restore could not read some files", _GIVE_UP_HINT)
    return [_RestoredFile(entry, entry.file, entry.file.path in lost) for entry in entries]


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


@dataclass(frozen=True)
class _Filling:
    """Writes a backup's files to an empty store, and commits them with the `source` catalog."""

    cluster: Cluster
    place: Place
    source: Transaction
    gives_up: bool
    progress: Progress

    def run(self, entries: Sequence[Entry], continued: Manifest | None) -> list[_RestoredFile]:
        """Fill the store. If no file is lost, it goes on with the backups after `continued`."""
        _fit_to_nodes(self.source, self.cluster.config)
        with ExitStack() as stack:
            commits, copies = self._write(stack, entries)
            with commits[0].publishing([copy.file for copy in copies], commits[1:]) as (db, commit):
                if commit != 1 or stored_sql.everything(db):
                    raise _occupied(self.cluster.directory)
                _record(db, self.source, copies)
                if continued and not any(copy.is_lost for copy in copies):
                    _continue_backups(db, self.place, continued)
        return copies

    def _write(
        self, stack: ExitStack, entries: Sequence[Entry]
    ) -> tuple[list[Commit], list[_RestoredFile]]:
        """Write each directory's files in a commit of its own, which `stack` keeps open."""
        parts: dict[tuple[str | None, bool], list[Entry]] = defaultdict(list)
        for entry in entries:
            parts[entry.table, bool(entry.run and entry.run.is_copy)].append(entry)
        sizes = {part: sum(entry.file.size for entry in own) for part, own in parts.items()}
        begin = partial(begin_commit, self.cluster)
        commits, copies = [stack.enter_context(begin(lambda token: f"{FILES}/{token[:2]}"))], []
        # Placement sees what the earlier directories have reserved, so locators stay together.
        for table, is_copy in sorted(parts, key=lambda part: -sizes[part]):
            own, commit, data_set = parts[table, is_copy], commits[0], PUT_FILES
            if table is not None:
                group, directory = catalog.get_table(self.source, table).group, directory_of(table)
                directory, data_set = directory + (".copies" if is_copy else ""), group.data_set
                commits.append(commit := stack.enter_context(begin(directory, group.region)))
            jobs = [
                WriteJob(
                    entry.file.locator,
                    entry.file.size,
                    partial(_copy, self.place, entry, number, self.gives_up),
                    on_driver=not self.place.is_shared,
                )
                for number, entry in enumerate(own)
            ]
            on_progress = partial(self.progress, f"restoring {table or 'files'}")
            written = commit.write(data_set, jobs, on_progress)
            copies += [
                _RestoredFile(entry, *each) for entry, each in zip(own, written, strict=True)
            ]
        return commits, copies


def _copy(
    place: Place,
    entry: Entry,
    number: int,
    gives_up: bool,
    destination: Destination,
    task: TaskContext,
) -> tuple[StoredFile, bool]:
    """Copy one file to its nodes. Return it, and whether it could not be read."""
    # The new path takes nothing but a bucket's number from the manifest.
    if entry.run is None:
        name, suffix = entry.file.name, name_on_disk(number, entry.file.name)
    else:
        name, suffix = None, f"{number}_{entry.run.bucket:05d}.parquet"

    def write() -> StoredFile:
        return destination.write(task.storage, suffix, checked_chunks(place, entry), name)

    try:
        return insisting(place, write), False
    except UnreadableObjectError as error:
        if not gives_up:
            raise StoreError(error.message, error.hint or _GIVE_UP_HINT) from None
        notice(error.message)
    # It is committed with no replica, so that its rows are known to be lost until it is given up.
    path = destination.path_of(suffix)
    return replace(entry.file, name=name or path, path=path, data_set=destination.data_set), True


def _record(db: Transaction, source: Transaction, copies: Sequence[_RestoredFile]) -> None:
    """Add the backup's tables to the catalog, in a commit that follows the backup's own."""
    # Derived tables, and the order of runs, go by the numbers of those commits.
    commit = file_catalog.commit_count(source) + 1
    db.execute("UPDATE commits SET id = ?", [commit])
    db.execute("UPDATE files SET added_by = ?", [commit])
    copy_rows(source, db)
    runs = defaultdict(list)
    for entry, file, _ in copies:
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
