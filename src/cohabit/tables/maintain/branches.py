"""Brings back what was committed on another branch of the journal. It overwrites nothing.

The rows are copied into new files, so that the other branch's own can be given up afterwards.
Each table is one commit, which also marks that table's changes as settled.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count, dropwhile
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
from cohabit.files import branches
from cohabit.files.commit import continuity, journal
from cohabit.files.commit.entries import JournalListing
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.read_view import ReadView, viewing
from cohabit.files.upkeep.inspection import inspect
from cohabit.ingest.survey import Ledger
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.maintain.drop import drop
from cohabit.tables.read.snapshot import Snapshot, schema_of
from cohabit.tables.rewrite import Rewrite, changed_meanwhile, own_rows, write_rewrites
from cohabit.tables.write.target import new_group
from cohabit.tables.write.writes import writing


class _BranchTable(NamedTuple):
    """A table as one branch has it, with the versions that only that branch has."""

    record: TableRecord
    runs: list[Run]
    contents: list[Content]
    changed: Sequence[Version]


class _RunsToCopy(NamedTuple):
    """Runs of either branch, and the table on this branch that they are to be copied to."""

    record: TableRecord
    runs: Sequence[Run]
    contents: Sequence[Content]
    is_added: bool
    """Whether the runs are added to the table's rows, rather than replacing them."""


def bring_back(force: bool, progress: Progress, cluster: Cluster) -> None:
    """Copy the changes that only other branches of the journal have into this one.

    With `force`, a branch that cannot be read in full stays as it is, and is no error.
    """
    states = cluster.probe()
    foreign = continuity.search(cluster, states).positions
    failures: list[StoreError] = []
    for other, passed in continuity.branches(JournalListing(cluster.storage, states), foreign):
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
    cluster: Cluster, other: Transaction, changed: Sequence[Version], progress: Progress
) -> None:
    name, settled = changed[-1].table, [version.identity for version in changed]
    theirs = _side(other, name, changed)
    with viewing(cluster) as (db, view):
        last = versions.latest(db, name)
        own = [version for version in versions.of_table(db, name) if not version.is_in(other)]
        ours = _side(db, name, own)
    if theirs is None or theirs.record.adopted_from is not None:
        if theirs is None and ours is not None and not own:
            drop(cluster, [name])
        elif ours is not None or theirs is not None:
            done = "dropped" if theirs is None else f"adopted {theirs.record.adopted_from} as"
            notice(f"the other branch {done} {names.show(name)}; do that again if it is wanted")
        with journal.changing(cluster) as db:
            changes.mark_settled(db, settled)
        return
    copy = _RunsToCopy(theirs.record, theirs.runs, theirs.contents, is_added=False)
    if own:
        renamed = copy._replace(record=replace(theirs.record, name=_free_name(cluster, name)))
        copy = (ours and _merged(cluster, ours, theirs, progress)) or renamed
    _copy(cluster, view, copy, last, settled, progress)
    rows = counted(own_rows(copy.runs), "row")
    if names.fold(copy.record.name) == names.fold(name):
        notice(f"brought back {rows} of table {names.show(name)} from the other branch")
        return
    notice(
        f"both branches have changed table {names.show(name)}, so the other one's {rows} are now"
        f" the table {names.show(copy.record.name)}"
    )


def _side(db: Transaction, name: str, changed: Sequence[Version]) -> _BranchTable | None:
    if (record := catalog.find_table(db, name)) is None:
        return None
    runs = catalog.runs(db, record, file_catalog.commit_count(db), with_copies=True)
    return _BranchTable(record, runs, catalog.contents(db, name), changed)


def _merged(
    cluster: Cluster, ours: _BranchTable, theirs: _BranchTable, progress: Progress
) -> _RunsToCopy | None:
    """Put one branch's batches on top of the other's table, if it has only appended."""
    # The other branch may have merged the files that both had, and deleted them.
    is_whole = not inspect(cluster, [run.file for run in ours.runs], progress, quick=True).lost
    if is_whole and (added := _appended(theirs, ours)):
        return added
    if added := _appended(ours, theirs):
        runs, contents = [*theirs.runs, *added.runs], [*theirs.contents, *added.contents]
        return _RunsToCopy(added.record, runs, contents, is_added=False)
    return None


def _appended(side: _BranchTable, base: _BranchTable) -> _RunsToCopy | None:
    """Return the batches of `side` that `base` lacks, in a table that fits both.

    Return None if they cannot safely be appended to `base`.
    """
    record, table = side.record, base.record
    is_alike = (record.group, record.key, record.time) == (table.group, table.key, table.time)
    # Each branch has kept out only the duplicates of its own rows, and the columns that it dropped.
    if record.unique or table.unique or record.alterations != table.alterations:
        return None
    if not is_alike or any(version.action != "append" for version in side.changed):
        return None
    had, have = {c.digest for c in base.contents}, {c.digest for c in side.contents}
    new = [v for v in side.changed if not v.contents or {c.digest for c in v.contents} - had]
    contents = [content for version in new for content in version.contents]
    # Input that begins like some of the other side's may share rows with it.
    others = [content for content in base.contents if content.digest not in have]
    # So may input that both have, if this side came to it in steps that the other did not take.
    later = dropwhile(lambda version: version not in new, side.changed)
    others += [content for version in later if version not in new for content in version.contents]
    if any(content.digest in had for content in contents) or any(
        first.may_begin(content)
        for first, second in ((Ledger(others), contents), (Ledger(contents), others))
        for content in second
    ):
        return None
    numbers, skipped = {v.number for v in new}, {v.number for v in side.changed if v not in new}
    runs = [
        run
        for run in side.runs
        if run.loads
        and numbers.issuperset(run.loads)
        and not any(run.loads[0] < number < run.loads[1] for number in skipped)
    ]
    if own_rows(runs) != sum(version.added_rows for version in new):
        return None
    evolution = SchemaEvolution(())
    try:
        for each in (table, record):
            evolution.add(schema_of(each), each.extents, each.name)
    except InputError:
        return None
    schema, batches = evolution.schema.serialize().to_pybytes(), table.batches + len(new)
    merged = replace(table, arrow_schema=schema, extents=evolution.extents, batches=batches)
    return _RunsToCopy(merged, runs, contents, is_added=True)


def _free_name(cluster: Cluster, name: str) -> str:
    with cluster.catalog.read() as db:
        candidates = (f"{name}_recovered{f'_{n}' if n > 1 else ''}" for n in count(1))
        return next(each for each in candidates if catalog.find_table(db, each) is None)


def _copy(
    cluster: Cluster,
    view: ReadView,
    copy: _RunsToCopy,
    last: Version | None,
    settled: Sequence[str],
    progress: Progress,
) -> None:
    record, runs, contents, is_added = copy
    name, group = record.name, record.group
    with cluster.catalog.read() as db:
        taken = catalog.find_group(db, group.name)
        group = taken if taken == group and not group.everywhere else new_group(db, group, name)
        if group.region not in {node.region for node in nodes.read_config(db).nodes}:
            group = replace(group, region=None)
    record = replace(record, group=group)
    files = branches.found_on_nodes(cluster, [run.file for run in runs], progress)
    sources = [
        replace(run, file=catalog.in_group(file, group), loads=None)
        for run, file in zip(runs, files, strict=True)
    ]
    with writing(cluster, group) as writes:
        rewrites, on_progress = [Rewrite([run]) for run in sources], partial(progress, "copying")
        written = write_rewrites(writes, Snapshot(record, view), rewrites, on_progress)
        # They all count as one load, so each needs a position of its own, in this order.
        new = [replace(run, position=None) for run in written]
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
