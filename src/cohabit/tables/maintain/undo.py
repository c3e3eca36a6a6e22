"""Takes a table, or some files, back to an earlier version, in a new commit."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Group, Run, StoredFile, TableRecord
from cohabit.catalog.versions import Change, Version
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import StoreError, UsageError
from cohabit.files.commit import journal
from cohabit.files.history import UNDO, exchange, file_changes, gather, require_readable
from cohabit.files.namespace import tidy
from cohabit.files.runtime.cluster import Cluster, StoreState
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.read_view import viewing
from cohabit.files.upkeep.maintenance import maintaining
from cohabit.tables.history import unknown_name
from cohabit.tables.maintain.rebucket import write_in_group
from cohabit.tables.maintain.regroup import moved
from cohabit.tables.read.snapshot import AsOf, Snapshot, commit_of, expired
from cohabit.tables.rewrite import changed_meanwhile, own_rows
from cohabit.tables.write.staging import Layers
from cohabit.tables.write.target import new_group
from cohabit.tables.write.writes import writing


@dataclass(frozen=True)
class UndoReport:
    """What `undo` has done."""

    tables: tuple[str, ...]
    """The tables that were taken back. Empty if the change was to files that were put."""
    undone: str
    """What the last change was, as `history` calls it."""
    version: int
    """The version that the undo has made, or the present one if there was nothing to take back."""
    restored_version: int | None
    """The version that was restored, or None if there was nothing before the change."""
    rows: int
    """The number of rows that the tables have now."""
    restored_files: int
    removed_files: int


@dataclass(frozen=True)
class _Rollback:
    """The plan for taking one table back. With no `record`, the table is dropped."""

    last: Version
    target: Version | None
    record: TableRecord | None
    runs: list[Run]
    live: list[Run]
    """The runs that the table had when the plan was made."""


def undo(
    store: StoreState, name: str, to: AsOf | None, layers: Layers, progress: Progress
) -> UndoReport:
    # No vacuum may delete what is about to be live again.
    with maintaining(store) as cluster:
        with cluster.catalog.read() as db:
            is_plain = names.is_plain(name) and bool(tidy(name))
            last = versions.latest(db, name) if is_plain else None
            of_files = file_changes(db, tidy(name)) if is_plain else []
            if last is None and not of_files:
                raise unknown_name(name, versions.table_names(db))
            commit = None if to is None else commit_of(db, to)
        if last is None or (of_files and of_files[-1].commit > last.number and last.group is None):
            return _undo_files(cluster, tidy(name), commit, progress)
        with rewriting_lock(store.directory, [name]):
            return _undo_table(cluster, name, commit, layers, progress)


def _undo_files(cluster: Cluster, name: str, to: int | None, progress: Progress) -> UndoReport:
    with cluster.catalog.read() as db:
        last, present = file_changes(db, name)[-1], file_catalog.commit_count(db)
        target = last.commit - 1 if to is None else to
        if target < versions.horizon(db):
            raise _history_ended(name)
        then, now = (file_catalog.put_files_at(db, name, at) for at in (target, present))
    if to is not None and not then:
        raise UsageError(f"there was no {names.show(name)} at version {to}", "`cohabit rm` removes")
    retired, revived = _without(now, then), _without(then, now)
    require_readable(cluster, revived, progress)
    if retired or revived:
        with journal.changing(cluster) as db:
            if file_changes(db, name)[-1] != last:
                raise StoreError(f"{names.show(name)} has changed meanwhile", "nothing was undone")
            present = file_catalog.add_commit(db, UNDO + secrets.token_hex(8))
            exchange(db, present, retired, revived)
    journal.settle(cluster)
    gather(cluster, revived, progress)
    restored = target if then else None
    return UndoReport(
        tables=(),
        undone=last.action,
        version=present,
        restored_version=restored,
        rows=0,
        restored_files=len(revived),
        removed_files=len(retired),
    )


def _undo_table(
    cluster: Cluster, name: str, to: int | None, layers: Layers, progress: Progress
) -> UndoReport:
    with viewing(cluster) as (db, view):
        step = _step(db, name, to)
        steps = [step, *_rest_of_rebucket(db, step, to)]
        successor = _successor(db, step) if len(steps) == 1 else None
    if step.target == step.last:
        journal.settle(cluster)
        return _report(steps, step.last.number, 0, 0)
    wanted = [run.file for each in steps for run in each.runs]
    live = [run.file for each in steps for run in each.live]
    require_readable(cluster, _without(wanted, live), progress)
    if successor is not None:
        assert step.record is not None
        table = Snapshot(step.record, view)
        return _rewrite(cluster, step, table, successor, layers, progress)
    with journal.changing(cluster) as db:
        commit = file_catalog.add_commit(db, secrets.token_hex(8))
        group = None if step.record is None else _free_group(db, step.record)
        revived, retired = list[StoredFile](), 0
        for each in steps:
            now = [run.file for run in _live_runs(db, _still_last(db, each))]
            back = _without([run.file for run in each.runs], now)
            gone = _without(now, [run.file for run in each.runs])
            if each.record is not None and group is not None:
                back = [catalog.in_group(file, group) for file in back]
                catalog.save_table(db, replace(each.record, group=group))
            exchange(db, commit, gone, back)
            _finish(db, commit, each)
            revived, retired = [*revived, *back], retired + len(gone)
    gather(cluster, revived, progress)
    return _report(steps, commit, len(revived), retired)


def _step(db: Transaction, name: str, to: int | None) -> _Rollback:
    last = versions.latest(db, name)
    assert last is not None
    target = versions.latest(db, name, last.number - 1 if to is None else to)
    if target is None and (to is not None or last.action == "earlier"):
        first = versions.of_table(db, name)[0]
        raise UsageError(
            f"the history of table {names.show(last.table)} begins with version {first.number}",
            f"`cohabit history {last.table}` lists its versions",
        )
    if to is None and last.number <= versions.horizon(db):
        raise _history_ended(last.table)
    if target is not None and not versions.is_restorable(db, target):
        raise expired(target)
    record = None if target is None else versions.definition(db, target)
    if target is None or record is None:
        return _Rollback(last, target, None, [], _live_runs(db, last))
    runs = catalog.runs(db, record, target.last_commit(db), with_copies=True)
    if own_rows(runs) != target.rows:
        raise expired(target)
    return _Rollback(last, target, record, runs, _live_runs(db, last))


def _rest_of_rebucket(db: Transaction, step: _Rollback, to: int | None) -> list[_Rollback]:
    """Return the rollbacks of the other tables that the same change moved to another group.

    Such a change is taken back whole, but only if none of the tables has changed since.
    """
    if step.target is None or step.target.ended_by != step.last.number or step.record is None:
        return []
    if step.last.group in (None, step.target.group):
        return []
    lasts = [versions.latest(db, name) for name in catalog.table_names(db)]
    others = [v for v in lasts if v and v.group == step.last.group and v.id != step.last.id]
    earlier = (versions.latest(db, each.table, step.last.number - 1) for each in others)
    if any(version and version.group == step.last.group for version in earlier):
        # The change joined a group that was there, and whose own tables stay.
        then = ((each, versions.latest(db, each.table, step.last.number)) for each in others)
        others = [each for each, version in then if version and version.number == step.last.number]
    if any(version.number != step.last.number for version in others):
        return []
    return [_step(db, version.table, to) for version in others]


def _successor(db: Transaction, step: _Rollback) -> Group | None:
    """Return the group that the table's partners have been moved to since, or None."""
    if step.record is None or step.target is None:
        return None
    old, then = step.record.group, step.target.last_commit(db)
    # A partner that has gone everywhere has left alone, wherever it is by now.
    if step.last.group == old.name and catalog.find_group(db, old.name) == old:
        return None
    for name in catalog.table_names(db):
        before, now = versions.latest(db, name, then), catalog.get_table(db, name)
        if now.id == step.record.id or before is None or before.group != old.name:
            continue
        if now.group.everywhere:
            continue
        moves = (v for v in versions.of_table(db, name) if v.action == "rebucket")
        if now.group != old and any(v.number > then and v.group == now.group.name for v in moves):
            is_alike = len(now.key) == len(step.record.key) and step.record.adopted_from is None
            return now.group if is_alike else None
    return None


def _rewrite(
    cluster: Cluster,
    step: _Rollback,
    table: Snapshot,
    group: Group,
    layers: Layers,
    progress: Progress,
) -> UndoReport:
    record, own = moved(table.record, group), [run for run in step.runs if not run.is_copy]
    notice(f"{table.owner} is written again, as the tables beside it have been rebucketed since")
    with writing(cluster, group) as writes:
        if group.space is None:
            new = write_in_group(progress, writes, table, own)
        else:
            new = layers.rewrite(writes, table, own, progress)
        with writes.publishing(new) as (db, commit):
            if catalog.find_group(db, group.name) != group:
                raise changed_meanwhile(record.name)
            _still_last(db, step)
            catalog.retire_runs(db, record.name, commit)
            catalog.save_table(db, record)
            catalog.add_runs(db, record.name, catalog.with_loads_of(own, new))
            _finish(db, commit, step, retypes=group.key_kinds != table.record.group.key_kinds)
    return _report([step], commit, len(new), len(step.live))


def _finish(db: Transaction, commit: int, step: _Rollback, *, retypes: bool = False) -> None:
    name = step.last.table
    if step.record is None or step.target is None:
        catalog.drop_table(db, name, commit)
    else:
        catalog.set_contents(db, name, versions.known_input(db, step.target))
    before = versions.definition(db, step.last)
    if before and before.unique and step.record and step.record.unique != before.unique:
        listed = names.listing(before.unique)
        notice(f"table {names.show(name)} no longer has --unique {listed}, as it had not then")
    versions.record(db, name, commit, Change("undo", restores=step.target, retypes=retypes))


def _still_last(db: Transaction, step: _Rollback) -> Version:
    """Return the table's last version, or raise if it has changed since the undo was planned.

    The undo is not tried again, as that would take back another change than the user meant.
    """
    if versions.latest(db, step.last.table) != step.last:
        raise StoreError(
            f"table {names.show(step.last.table)} has changed meanwhile", "nothing was undone"
        )
    return step.last


def _live_runs(db: Transaction, last: Version) -> list[Run]:
    record, commit = catalog.find_table(db, last.table), file_catalog.commit_count(db)
    return [] if record is None else catalog.runs(db, record, commit, with_copies=True)


def _free_group(db: Transaction, record: TableRecord) -> Group:
    """Choose the group for a restored table.

    That is its own, unless other tables have taken that name, or its partners have had to leave it.
    """
    taken = catalog.find_group(db, record.group.name)
    for name in [record.group.name, *catalog.group_names(db)]:
        found = catalog.find_group(db, name)
        is_kin = name.partition("~")[0] == record.group.name.partition("~")[0]
        if is_kin and found is not None and found == replace(record.group, name=name):
            return found
    members = [] if taken is None else catalog.group_members(db, taken)
    is_free = set(map(names.fold, members)) <= {names.fold(record.name)}
    return record.group if is_free else new_group(db, record.group)


def _without(files: Sequence[StoredFile], others: Sequence[StoredFile]) -> list[StoredFile]:
    ids = {file.id for file in others}
    return [file for file in files if file.id not in ids]


def _report(steps: Sequence[_Rollback], version: int, restored: int, removed: int) -> UndoReport:
    first = steps[0]
    return UndoReport(
        tables=tuple(step.last.table for step in steps),
        undone=first.last.action,
        version=version,
        restored_version=first.target.number if first.target and first.record else None,
        rows=sum(own_rows(step.runs) for step in steps),
        restored_files=restored,
        removed_files=removed,
    )


def _history_ended(name: str) -> UsageError:
    return UsageError(
        f"a restore or a `vacuum` has ended the history of {names.show(name)}, so that cannot be"
        " undone",
        "`cohabit restore --as-of` takes an earlier backup, if there is one;"
        " `cohabit vacuum --keep 7d` spares a week of history",
    )
