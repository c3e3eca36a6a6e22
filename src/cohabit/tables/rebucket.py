"""Writes all tables of a group again, with another number of buckets or type of key.

Loads go on meanwhile. What they add is rewritten too, until a pass finds nothing new.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Group, Run, TableRecord
from cohabit.common import arrays, names
from cohabit.common.column_types import cast_or_null
from cohabit.common.feedback import Progress
from cohabit.common.key_kinds import KEY_TYPES, kind_of
from cohabit.common.names import Names
from cohabit.common.units import counted
from cohabit.errors import InputError, UsageError
from cohabit.files.cluster import Cluster, open_cluster
from cohabit.files.commit import Commit, begin_commit
from cohabit.files.locks import rewriting_lock
from cohabit.files.retrying import retrying
from cohabit.files.view import viewing
from cohabit.tables.bucket_count import check_buckets, choose_buckets
from cohabit.tables.exchange import exchanging
from cohabit.tables.redistribution import redistribute
from cohabit.tables.rewrite import RewriteReport, changed_meanwhile, report_of
from cohabit.tables.run_writer import Layout, write_runs
from cohabit.tables.snapshot import Snapshot, schema_of
from cohabit.tables.target import directory_of, new_group


def rebucket(
    directory: Path, table: str, buckets: int | None, key_type: Names | None, progress: Progress
) -> RewriteReport:
    """With neither `buckets` nor `key_type`, the count is chosen for the group's size."""
    check_buckets(buckets)
    members = [each.record.name for each in _members(open_cluster(directory), table)]
    with rewriting_lock(directory, members):
        return retrying(partial(_attempt, directory, table, buckets, key_type, progress))


def _attempt(
    directory: Path, table: str, buckets: int | None, key_type: Names | None, progress: Progress
) -> RewriteReport:
    cluster = open_cluster(directory)
    members = _members(cluster, table)
    old = members[0].record.group
    if old.everywhere:
        raise UsageError(
            f"{members[0].owner} is everywhere, and has no buckets", "load it again with --replace"
        )
    if buckets is None and key_type is None:
        size = sum(each.memory_bytes for each in members)
        buckets = choose_buckets(size, len(cluster.config.nodes))
    wanted = replace(old, key_kinds=_kinds(key_type, old), buckets=buckets or old.buckets)
    if wanted == old:
        return RewriteReport(tuple(each.record.name for each in members))
    # A new name gives new locators, which are spread over the nodes afresh.
    with cluster.catalog.read() as db:
        group = new_group(db, replace(wanted, name=members[0].record.name))
    with ExitStack() as stack:
        work = _Rebucketing(cluster, stack, old, group, progress)
        while work.catch_up(members):
            members = _members(cluster, table)
        return work.publish()


class _Rebucketing:
    def __init__(
        self, cluster: Cluster, stack: ExitStack, old: Group, new: Group, progress: Progress
    ) -> None:
        self._cluster = cluster
        self._stack = stack
        self._old = old
        self._new = new
        self._progress = progress
        self._commits: list[Commit] = []
        self._read: dict[str, Run] = {}
        self._written: dict[str, list[Run]] = {}

    def catch_up(self, members: list[Snapshot]) -> bool:
        """Whether there were runs that had not been rewritten yet."""
        before = len(self._read)
        for table in members:
            if table.record.group != self._old:
                raise changed_meanwhile(table.record.name)
            if runs := [run for run in table.runs() if run.file.path not in self._read]:
                self._written.setdefault(table.record.name, []).extend(self._write(table, runs))
                self._read.update((run.file.path, run) for run in runs)
        return len(self._read) > before

    def publish(self) -> RewriteReport:
        new = [run for runs in self._written.values() for run in runs]
        last = self._stack.enter_context(begin_commit(self._cluster, directory_of(self._old.name)))
        with last.publishing([run.file for run in new], self._commits) as (db, commit):
            records = self._unchanged(db, commit)
            for record in records:
                catalog.retire_runs(db, record.name, commit)
                catalog.save_table(db, self._moved(record))
                catalog.add_runs(db, record.name, self._written.get(record.name, []))
        tables, old = [record.name for record in records], list(self._read.values())
        return report_of(tables, sum(run.rows for run in new), old, new)

    def _write(self, table: Snapshot, runs: list[Run]) -> list[Run]:
        record, group = self._moved(table.record), self._new
        layout = Layout(schema_of(record), record.key, record.time)
        convert = partial(_converted, table.owner)
        with exchanging(self._cluster, record.key, group.buckets) as rows:
            reading = partial(self._progress, f"reading {record.name}")
            redistribute(self._cluster, rows, table, runs, layout, convert, reading)
            commit = begin_commit(self._cluster, directory_of(record.name))
            self._commits.append(self._stack.enter_context(commit))
            return write_runs(
                self._commits[-1],
                group.data_set,
                rows,
                layout,
                group.locator if record.colocate else lambda _: None,
                partial(self._progress, f"writing {record.name}"),
            )

    def _unchanged(self, db: Transaction, commit: int) -> list[TableRecord]:
        records = [catalog.get_table(db, name) for name in catalog.group_members(db, self._old)]
        live = {run.file.path for each in records for run in catalog.runs(db, each, commit)}
        if (
            catalog.find_group(db, self._old.name) != self._old
            or catalog.find_group(db, self._new.name) is not None
            or live != self._read.keys()
        ):
            raise changed_meanwhile(self._old.name)
        return records

    def _moved(self, record: TableRecord) -> TableRecord:
        schema, extents = schema_of(record), dict(record.extents)
        for name, kind in zip(record.key, self._new.key_kinds, strict=True):
            index = schema.get_field_index(str(names.find(name, schema.names)))
            if kind_of(schema.field(index).type) != kind:
                schema = schema.set(index, schema.field(index).with_type(KEY_TYPES[kind]))
                extents.pop(names.fold(name), None)
        serialized = schema.serialize().to_pybytes()
        return replace(record, group=self._new, arrow_schema=serialized, extents=extents)


def _members(cluster: Cluster, table: str) -> list[Snapshot]:
    with viewing(cluster) as (db, view):
        members = catalog.group_members(db, catalog.get_table(db, table).group)
        return [Snapshot(catalog.get_table(db, name), view) for name in members]


def _kinds(given: Names | None, group: Group) -> tuple[str, ...]:
    if given is None:
        return group.key_kinds
    kinds = [names.resolve(k, list(KEY_TYPES), "key type", "Cohabit") for k in names.split(given)]
    if len(kinds) != len(group.key_kinds):
        raise UsageError(
            f"the key has {counted(len(group.key_kinds), 'column')}, so it needs as many types",
            f"they are {','.join(group.key_kinds)} now",
        )
    return tuple(kinds)


def _converted(owner: str, name: str, column: pa.ChunkedArray, key_type: pa.DataType) -> pa.Array:
    """Through text, and only if the way back gives the same value: `007` is no integer key."""
    values = arrays.contiguous(column)
    if values.type == key_type:
        return values
    key = cast_or_null(cast_or_null(values, pa.string()), key_type)
    back = cast_or_null(cast_or_null(key, pa.string()), values.type)
    lost = values.filter(pc.invert(pc.fill_null(pc.equal(back, values), False))).drop_null()
    if len(lost):
        raise InputError(
            f"{names.show(name)} of {owner} has the value {names.show(lost[0].as_py())},"
            f" which the type {kind_of(key_type)} cannot hold as it is",
            "nothing was changed",
        )
    return key
