"""Writes the tables of a group again, divided in another way or beside other tables.

Loads go on meanwhile. What they add is rewritten too, until a pass finds nothing new.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Group, Run, TableRecord
from cohabit.catalog.versions import Change
from cohabit.common import names
from cohabit.common.key_kinds import KEY_TYPES, kind_of
from cohabit.common.logical_types import UUID, UUID_TEXT, mark_of, with_marks
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster, StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.read_view import viewing
from cohabit.files.runtime.retries import retrying
from cohabit.tables.read.snapshot import Snapshot, check_writable
from cohabit.tables.rewrite import RewriteReport, changed_meanwhile, own_rows, report_of
from cohabit.tables.write.target import new_group
from cohabit.tables.write.writes import GroupWrite, writing

WriteRuns = Callable[[GroupWrite, Snapshot, list[Run]], list[Run]]
"""Writes some of a table's runs into the new group."""
ChooseGroup = Callable[[Cluster, list[Snapshot]], tuple[Group, WriteRuns]]


def regroup(
    store: StoreState, table: str, plan: ChooseGroup, key_types: Sequence[str] = ()
) -> RewriteReport:
    """Rewrite all tables of a group into the group that `plan` chooses.

    That is a new one, unless it has another group's name. A table goes everywhere alone.
    `key_types` are those that the user has named: the group's kinds, or `uuid` for text.
    """
    members = [each.record.name for each in _members(open_cluster(store), table)]
    with rewriting_lock(store.directory, members):
        return retrying(partial(_attempt, store, table, plan, key_types))


def moved(record: TableRecord, group: Group, key_types: Sequence[str] = ()) -> TableRecord:
    schema, extents = pa.ipc.read_schema(pa.py_buffer(record.arrow_schema)), dict(record.extents)
    for name, kind, named in zip_longest(record.key, group.key_kinds, key_types):
        index = schema.get_field_index(str(names.find(name, schema.names)))
        field = schema.field(index)
        if kind_of(field.type) != kind:
            field = pa.field(field.name, KEY_TYPES[kind])
            extents.pop(names.fold(name), None)
        if named == UUID or (named and mark_of(field) == UUID):
            field = with_marks(field, {"": UUID if named == UUID else UUID_TEXT})
        schema = schema.set(index, field)
    serialized = schema.serialize().to_pybytes()
    return replace(record, group=group, arrow_schema=serialized, extents=extents)


def _attempt(
    store: StoreState, table: str, plan: ChooseGroup, key_types: Sequence[str]
) -> RewriteReport:
    cluster = open_cluster(store)
    members = _members(cluster, table)
    old, (wanted, write) = members[0].record.group, plan(cluster, members)
    members = _movers(members, table, wanted)
    for member in members:
        check_writable(member.record)
    is_same = all(moved(each.record, wanted, key_types) == each.record for each in members)
    if is_same and not old.has_blocks:
        journal.settle(cluster)
        return RewriteReport(tuple(each.record.name for each in members))
    joined = wanted if wanted.name != old.name else None
    # A new name gives new locators, which are spread over the nodes afresh.
    with cluster.catalog.read() as db:
        group = joined or new_group(db, replace(wanted, name=members[0].record.name))
    with writing(cluster, group) as writes:
        only = [members[0].record.name] if wanted.everywhere else None
        work = _Regrouping(writes, old, write, key_types, joined=joined, only=only)
        while work.catch_up(members):
            members = _movers(_members(cluster, table), table, wanted)
        return work.publish()


def _movers(members: list[Snapshot], table: str, wanted: Group) -> list[Snapshot]:
    return [m for m in members if not wanted.everywhere or names.find(table, [m.record.name])]


class _Regrouping:
    """The runs that have been rewritten for a new group so far. None is visible yet."""

    def __init__(
        self,
        writes: GroupWrite,
        old: Group,
        write: WriteRuns,
        key_types: Sequence[str],
        *,
        joined: Group | None,
        only: list[str] | None,
    ) -> None:
        self._joined, self._only = joined, only
        self._key_types = key_types
        self._writes = writes
        self._old = old
        self._write = write
        self._read: dict[str, Run] = {}
        self._written: dict[str, list[Run]] = {}

    def catch_up(self, members: list[Snapshot]) -> bool:
        """Rewrite the runs that have not been rewritten yet, and return whether there were any."""
        before = len(self._read)
        for table in members:
            if table.record.group != self._old:
                raise changed_meanwhile(table.record.name)
            if runs := [run for run in table.runs() if run.file.path not in self._read]:
                written = catalog.with_loads_of(runs, self._write(self._writes, table, runs))
                self._written.setdefault(table.record.name, []).extend(written)
                self._read.update((run.file.path, run) for run in runs)
        return len(self._read) > before

    def publish(self) -> RewriteReport:
        """Move the old group's tables, or `only` some, into a new group or one that is `joined`."""
        new = [run for runs in self._written.values() for run in runs]
        with self._writes.publishing(new) as (db, commit):
            records = self._unchanged(db, commit)
            for record in records:
                catalog.retire_runs(db, record.name, commit)
                catalog.save_table(db, moved(record, self._writes.group, self._key_types))
                catalog.add_runs(db, record.name, self._written.get(record.name, []))
                retypes = (
                    UUID in self._key_types
                    or record.group.key_kinds != self._writes.group.key_kinds
                )
                versions.record(db, record.name, commit, Change("rebucket", retypes=retypes))
        tables, old = [record.name for record in records], list(self._read.values())
        return report_of(tables, own_rows(new), old, new)

    def _unchanged(self, db: Transaction, commit: int) -> list[TableRecord]:
        members = catalog.group_members(db, self._old)
        movers = [name for name in members if name in (self._only or members)]
        records = [catalog.get_table(db, name) for name in movers]
        live = {run.file.path for each in records for run in catalog.runs(db, each, commit)}
        if (
            catalog.find_group(db, self._old.name) != self._old
            or catalog.find_group(db, self._writes.group.name) != self._joined
            or not records
            or live != self._read.keys()
        ):
            raise changed_meanwhile(self._old.name)
        return records


def _members(cluster: Cluster, table: str) -> list[Snapshot]:
    with viewing(cluster) as (db, view):
        members = catalog.group_members(db, catalog.get_table(db, table).group)
        return [Snapshot(catalog.get_table(db, name), view) for name in members]
