"""Registers files and Spark's bucketed tables where they are. Nothing is written until `repair`."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import TypedDict

from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import PUT_FILES, Group, StoredFile, TableRecord
from cohabit.catalog.versions import Change
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.key_kinds import kind_of
from cohabit.common.names import Names
from cohabit.errors import UsageError
from cohabit.files.adoption import bucket_in_name, found_at, with_checksums
from cohabit.files.commit.write import begin_commit
from cohabit.files.put import check_locator, in_place_of
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.upkeep.self_replicating import located
from cohabit.storage.interface import FILES
from cohabit.tables.layout.bucket_count import check_buckets
from cohabit.tables.spark.bucketed import NotATableError, SparkTable, described
from cohabit.tables.write.target import new_group


@dataclass(frozen=True)
class AdoptRequest:
    """The arguments of `Store.adopt`, other than the paths."""

    locator: str | None
    colocate_with: str | None
    key: Names | None
    time: str | None
    buckets: int | None
    replace: bool


class AdoptReport(TypedDict):
    """What `adopt` has registered."""

    tables: list[str]
    files: int
    bytes: int
    locators: int
    colocated: float
    """The share of the locators for which one node has all files."""


def adopt(
    cluster: Cluster, paths: Sequence[str], wanted: AdoptRequest, progress: Progress
) -> AdoptReport:
    """Register all the paths, or none. Bucket j of all of them gets one locator."""
    check_locator(wanted.locator)
    check_buckets(wanted.buckets)
    if not paths:
        raise UsageError("name a file or a directory to adopt")
    with cluster.catalog.read() as db:
        partner = catalog.get_table(db, wanted.colocate_with) if wanted.colocate_with else None
    buckets = wanted.buckets or (partner.group.buckets if partner else None)
    found = []
    for path, files in dict(found_at(cluster, os.fspath(each)) for each in paths).items():
        files = with_checksums(cluster, files, progress)
        found.append(
            (path, files, _table(cluster, path, files, replace(wanted, buckets=buckets), progress))
        )
    with begin_commit(cluster, FILES) as commit, commit.publishing([]) as (db, commit_id):
        group = catalog.get_table(db, partner.name).group if partner else None
        adopted: list[StoredFile] = []
        for path, files, table in found:
            if table is None:
                stem = group.name if group else PurePosixPath(found[0][0]).name
                files = [
                    replace(file, locator=_locator(file, wanted.locator, stem)) for file in files
                ]
                _add(db, path, files, wanted.replace, commit_id)
            else:
                group, files = _add_table(db, path, table, group, wanted.replace, commit_id)
            adopted += files
        locators = {file.locator for file in adopted if file.locator is not None}
        together = [file for each in locators for file in file_catalog.files_with_locator(db, each)]
    holders: dict[str | None, list[set[str]]] = defaultdict(list)
    for file in located(cluster, [file for file in together if file.size]):
        holders[file.locator].append(set(file.nodes))
    apart = sum(not set.intersection(*each) for each in holders.values())
    return AdoptReport(
        tables=[PurePosixPath(path).name for path, _, table in found if table],
        files=len(adopted),
        bytes=sum(file.size for file in adopted),
        locators=len(locators),
        colocated=1 - apart / max(1, len(locators)),
    )


def _table(
    cluster: Cluster, path: str, files: list[StoredFile], wanted: AdoptRequest, progress: Progress
) -> SparkTable | None:
    with cluster.catalog.read() as db:
        known = catalog.find_table(db, PurePosixPath(path).name)
    if known is not None and known.adopted_from == path:
        key, time = wanted.key or known.key, wanted.time or known.time
        wanted = replace(wanted, key=key, time=time, buckets=wanted.buckets or known.group.buckets)
    is_flat = all(str(PurePosixPath(file.path).parent) == path for file in files)
    is_bucketed = all(bucket_in_name(file) is not None for file in files)
    if wanted.locator is not None or not (is_bucketed or wanted.key or wanted.time):
        return None
    try:
        if not is_flat or not is_bucketed:
            raise NotATableError("it is not one directory of files in buckets")
        return described(cluster, files, wanted.key, wanted.time, wanted.buckets, progress)
    except NotATableError as error:
        if wanted.key or wanted.time:
            raise NotATableError(f"{path}: {error.message}", error.hint) from error
        notice(f"{path} can be colocated, but not queried as a table: {error.message}")
        return None


def _locator(file: StoredFile, given: str | None, stem: str) -> str | None:
    bucket = bucket_in_name(file)
    return given or (file.locator if bucket is None else Group(stem, (), 0).locator(bucket))


def _add(db: Transaction, path: str, files: list[StoredFile], replacing: bool, commit: int) -> None:
    earlier = file_catalog.adopted_at(db, path)
    if any(file.data_set != PUT_FILES for file in earlier):
        raise UsageError(f"{path} has the files of an adopted table", "drop that table first")
    if earlier and not replacing:
        raise UsageError(f"{earlier[0].path} is adopted already", "--replace adopts it anew")
    file_catalog.retire(db, earlier, commit)
    if taken := [file.name for file in files if in_place_of(db, file.name)]:
        raise UsageError(f"the store has a file {names.show(taken[0])} already")
    file_catalog.add_files(db, files, commit)


def _add_table(
    db: Transaction, path: str, table: SparkTable, group: Group | None, replacing: bool, commit: int
) -> tuple[Group, list[StoredFile]]:
    name, schema = PurePosixPath(path).name, table.evolution.schema
    if existing := catalog.find_table(db, name):
        if not replacing or existing.adopted_from is None:
            hint = "--replace adopts it anew" if existing.adopted_from else "drop that one first"
            raise UsageError(f"there is a table {names.show(existing.name)} already", hint)
        catalog.empty_table(db, name, commit)
    kinds = tuple(str(kind_of(schema.field(column).type)) for column in table.key)
    own = Group(name, kinds, table.buckets)
    if group is None and existing and replace(existing.group, name=name) == own:
        group = existing.group
    group = group or new_group(db, own, name)
    if replace(group, name=name) != own:
        raise UsageError(
            f"{path} has {table.buckets} buckets by {', '.join(kinds)}, unlike {group.name}",
            "adopt it on its own",
        )
    runs = [
        replace(
            run, file=replace(run.file, locator=group.locator(run.bucket), data_set=group.data_set)
        )
        for run in table.runs
    ]
    _add(db, path, [run.file for run in runs], replacing, commit)
    stored = schema.serialize().to_pybytes()
    record = TableRecord(
        name=name,
        group=group,
        key=table.key,
        time=table.time,
        colocate=True,
        arrow_schema=stored,
        extents={},
        batches=1,
        adopted_from=path,
    )
    catalog.save_table(db, record)
    catalog.add_runs(db, name, runs)
    rows = sum(run.rows for run in runs)
    versions.record(db, name, commit, Change("adopt", rows, starts_over=True))
    return group, [run.file for run in runs]
