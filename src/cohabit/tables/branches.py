"""Brings back what was committed on another branch of the journal. It overwrites nothing.

The rows are copied into new files, so that the other branch's own can be given up afterwards.
Each table is one commit, which also marks that table's changes as settled.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

from cohabit.catalog import changes, nodes, versions
from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Content, Run, TableRecord
from cohabit.catalog.versions import Change, Version
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.errors import ConflictError, InputError, StoreError
from cohabit.files import branches, continuity, journal
from cohabit.files.cluster import Cluster
from cohabit.files.entries import Entries
from cohabit.files.view import viewing
from cohabit.tables.drift import Drift
from cohabit.tables.drop import drop
from cohabit.tables.rewrite import Rewrite, changed_meanwhile, own_rows, write_rewrites
from cohabit.tables.snapshot import Snapshot, schema_of
from cohabit.tables.target import new_group
from cohabit.tables.writes import writing


class _Copy(NamedTuple):
    """Runs of the other branch, and the table of this one that they are to go to."""

    table: Snapshot
    runs: Sequence[Run]
    contents: Sequence[Content]
    is_added: bool
    """Otherwise they take the place of the table's rows."""


def bring_back(force: bool, progress: Progress, cluster: Cluster) -> None:
    """With `force`, a branch that cannot be read in full stays as it is, and is no error."""
    states = cluster.probe()
    foreign = continuity.search(cluster, states).positions
    failures: list[StoreError] = []
    for other, passed in continuity.branches(Entries(cluster.storage, states), foreign):
        cluster = branches.with_nodes_of(cluster, other)
        with journal.changing(cluster) as db:
            # What the other branch has brought back from a third one must not come twice.
            changes.mark_settled(db, changes.settled(other))
            theirs = defaultdict(list)
            for version in versions.only_in(other, db):
                theirs[names.fold(version.table)].append(version)
        steps = [partial(_bring_table, cluster, other, each, progress) for each in theirs.values()]
        failed = len(failures)
        for step in (*steps, partial(branches.bring_files, cluster, other, progress)):
            try:
                step()
            except StoreError as error:
                failures.append(error)
        if len(failures) == failed:
            with journal.changing(cluster) as db:
                changes.mark_settled(db, map(str, passed))
    if foreign:
        with suppress(StoreError):
            journal.checkpoint(cluster)
    if failures and not force:
        raise StoreError(
            f"some changes of another branch cannot be brought back: {failures[0].message}",
            "their files are kept; run it again when all nodes are up",
        )
    for failure in failures:
        notice(f"some changes of another branch stay there: {failure.message}")


def _bring_table(
    cluster: Cluster, other: Transaction, theirs: Sequence[Version], progress: Progress
) -> None:
    name, record = theirs[-1].table, catalog.find_table(other, theirs[-1].table)
    settled = [version.identity for version in theirs]
    with viewing(cluster) as (db, view):
        ours, last = catalog.find_table(db, name), versions.latest(db, name)
        is_untouched = last is None or file_catalog.commit_token(other, last.number) == last.token
        loaded = catalog.contents(db, name)
    if record is None or record.adopted_from is not None:
        if record is None and ours is not None and is_untouched:
            drop(cluster, [name])
        elif ours is not None or record is not None:
            done = "dropped" if record is None else f"adopted from {record.adopted_from} as"
            notice(f"the other branch {done} {names.show(name)}; do that again if it is wanted")
        with journal.changing(cluster) as db:
            changes.mark_settled(db, settled)
        return
    runs = catalog.runs(other, record, file_catalog.commit_count(other), with_copies=True)
    contents = catalog.contents(other, name)
    if is_untouched or ours is None:
        target, is_added = record, False
    elif (appended := _appended(other, theirs, record, ours, loaded)) is not None:
        (target, runs, contents), is_added = appended, True
    else:
        target, is_added = replace(record, name=_free_name(cluster, name)), False
    _copy(cluster, _Copy(Snapshot(target, view), runs, contents, is_added), last, settled, progress)
    rows = counted(own_rows(runs), "row")
    if target.name == record.name or is_added:
        notice(f"brought back {rows} of table {names.show(name)} from the other branch")
        return
    notice(
        f"both branches have changed table {names.show(name)}, so the other one's {rows} are now"
        f" the table {names.show(target.name)}"
    )


def _appended(
    other: Transaction,
    theirs: Sequence[Version],
    record: TableRecord,
    ours: TableRecord,
    loaded: Sequence[Content],
) -> tuple[TableRecord, list[Run], list[Content]] | None:
    """Our table with their batches, and the runs and input of those. None if they do not fit."""
    is_alike = (record.group, record.key, record.time) == (ours.group, ours.key, ours.time)
    if not is_alike or any(version.action != "append" for version in theirs):
        return None
    digests, heads = {c.digest for c in loaded}, {c.head_digest for c in loaded}
    new = [v for v in theirs if not v.contents or any(c.digest not in digests for c in v.contents)]
    contents = [content for version in new for content in version.contents]
    # Input that begins like some of ours may share rows with it.
    if any(content.head_digest in heads or content.digest in digests for content in contents):
        return None
    numbers, skipped = {v.number for v in new}, {v.number for v in theirs if v not in new}
    runs = [
        replace(run, position=None)
        for run in catalog.runs(other, record, file_catalog.commit_count(other), with_copies=True)
        if run.loads
        and numbers.issuperset(run.loads)
        and not any(run.loads[0] < number < run.loads[1] for number in skipped)
    ]
    if own_rows(runs) != sum(version.added_rows for version in new):
        return None
    drift = Drift(())
    try:
        for each in (ours, record):
            drift.add(schema_of(each), each.extents, each.name)
    except InputError:
        return None
    schema, batches = drift.schema.serialize().to_pybytes(), ours.batches + len(new)
    return (
        replace(ours, arrow_schema=schema, extents=drift.extents, batches=batches),
        runs,
        contents,
    )


def _free_name(cluster: Cluster, name: str) -> str:
    with cluster.catalog.read() as db:
        candidates = (f"{name}_recovered{f'_{n}' if n > 1 else ''}" for n in count(1))
        return next(each for each in candidates if catalog.find_table(db, each) is None)


def _copy(
    cluster: Cluster,
    copy: _Copy,
    last: Version | None,
    settled: Sequence[str],
    progress: Progress,
) -> None:
    table, runs, contents, is_added = copy
    name, group = table.record.name, table.record.group
    with cluster.catalog.read() as db:
        taken = catalog.find_group(db, group.name)
        group = taken if taken == group and not group.everywhere else new_group(db, group, name)
        if group.region not in {node.region for node in nodes.read_config(db).nodes}:
            group = replace(group, region=None)
    record = replace(table.record, group=group)
    files = branches.found_on_nodes(cluster, [run.file for run in runs], progress)
    sources = [
        replace(run, file=catalog.in_group(file, group), position=None, loads=None)
        for run, file in zip(runs, files, strict=True)
    ]
    with writing(cluster, group) as writes:
        rewrites, on_progress = [Rewrite([run]) for run in sources], partial(progress, "copying")
        new = write_rewrites(writes, replace(table, record=record), rewrites, on_progress)
        with writes.publishing(new) as (db, commit):
            if last is not None and versions.latest(db, last.table) != last:
                raise changed_meanwhile(name)
            if catalog.find_group(db, group.name) not in (None, group):
                raise ConflictError(f"another table has begun the group {group.name}")
            catalog.save_table(db, record)
            if not is_added:
                catalog.empty_table(db, name, commit)
            catalog.add_runs(db, name, new)
            catalog.add_contents(db, name, contents)
            change = Change("bring back", own_rows(new), contents, starts_over=not is_added)
            versions.record(db, name, commit, change)
            changes.mark_settled(db, settled)
