"""The tasks of a fragment, and what each does."""

from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from math import ceil

import pyarrow as pa

from cohabit.catalog.records import Run, StoredFile
from cohabit.common.units import MIB
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.duck.binder import Sql
from cohabit.query.duck.databases import Connection
from cohabit.query.duck.in_task import task_database
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.measures import TooLargeSumError
from cohabit.query.operators.key_summary import new_values, summarize, summary_schema
from cohabit.query.sql.execute.views import TaskView, create_view
from cohabit.query.sql.rules.fragments import Fragment, SummaryQuery, TableScan
from cohabit.query.sql.rules.key_summaries import SUMMARY
from cohabit.tables.read.scan import Scan, read_whole
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import by_bucket
from cohabit.tables.write.run_writer import schema_digest

ByBucket = dict[int, list[Scan]]

_BATCH_ROWS = 64 * 1024
_LIMITED_BATCH_ROWS = 8 * 1024
_LIMITED_BATCH_CELLS = 512 * 1024
_SUMMARY_SLICES = 3
"""A summary needs few working copies, so it can take a bucket of several slices."""
STREAMED_BYTES = 1024 * MIB
HELD_BYTES = 256 * MIB
"""For rows that are held outside DuckDB, and so cannot spill."""


@dataclass(frozen=True)
class FragmentTask:
    """Runs one fragment over one bucket, or over a bundle of them, in a DuckDB of its own."""

    sql: Sql
    summary_query: SummaryQuery | None
    views: list[TaskView]
    commit: int
    is_final: bool

    @property
    def files(self) -> list[StoredFile]:
        return files_of(self.views)

    def run(self, context: TaskContext) -> Generator[pa.Table, None, None]:
        sql, views, faults = self.sql, self.views, DeferredErrors()
        summary = self.summary_query and _summary(self.summary_query, views, context)
        with ExitStack() as stack, faults.raised("the query"):
            database = task_database(context, self.commit, lossless=not self.is_final)
            connection = stack.enter_context(database)
            if self.summary_query and summary is not None:
                connection.register(SUMMARY, ArrowStream.of(summary))
                sql, views = (
                    self.summary_query.sql,
                    [v for v in views if v.name in self.summary_query.tables],
                )
            for view in views:
                create_view(view, connection, context, faults, stack)
            yield from results(sql, connection, context, faults)


def results(
    sql: Sql, connection: Connection, context: TaskContext, faults: DeferredErrors
) -> Iterator[pa.Table]:
    with faults.raised("the query"):
        relation, rows = sql.on(connection), _BATCH_ROWS
        if context.memory_bytes is not None:
            rows = min(_LIMITED_BATCH_ROWS, 1 + _LIMITED_BATCH_CELLS // len(relation.columns))
        with closing(relation.to_arrow_reader(rows)) as batches:
            yield from (pa.Table.from_batches([batch]) for batch in batches if batch.num_rows)


def files_of(views: Sequence[TaskView]) -> list[StoredFile]:
    return [run.file for view in views for scan in view.scans for run in scan.runs]


def stored_scans(read: TableScan) -> ByBucket:
    runs = by_bucket(read.source.table.selected(read.selection))
    return {bucket: [_scan(read, own)] for bucket, own in runs.items()}


def whole_view(read: TableScan) -> TaskView:
    return _view(read, [_scan(read, read.source.table.selected(read.selection))])


def fragment_tasks(
    fragment: Fragment, scans: Sequence[ByBucket], *, is_final: bool, slots: int | None
) -> list[FragmentTask]:
    """`scans` has an entry for each read. A bucket with no rows in any of them gives none.

    Buckets whose rows are only merged may share a task, if the number of `slots` is given.
    """
    paired = list(zip(fragment.reads, scans, strict=True))
    bucketed = [own for read, own in paired if read.source.partitioning]
    buckets = sorted({bucket for own in bucketed for bucket in own})
    commit = fragment.reads[0].source.table.view.commit

    def task(bundle: list[int]) -> FragmentTask:
        views = [_view(r, _in(own, bundle if r.source.partitioning else [0])) for r, own in paired]
        return FragmentTask(fragment.bound.sql, fragment.summary_query, views, commit, is_final)

    if is_final or slots is None or any(read.source.operator for read in fragment.reads):
        return [task([bucket]) for bucket in buckets or ([0] if fragment.is_single else [])]
    in_all = {b: [scan for own in bucketed for scan in _in(own, [b])] for b in buckets}
    most_bytes = HELD_BYTES if fragment.summary_query else STREAMED_BYTES
    return list(map(task, bundles(in_all, slots, most_bytes)))


def _in(scans: ByBucket, buckets: list[int]) -> list[Scan]:
    return [scan for bucket in buckets for scan in scans.get(bucket, ())]


def _scan(read: TableScan, runs: Sequence[Run]) -> Scan:
    return Scan(runs, read.schema, read.source.key, len(read.schema) / len(read.source.schema))


def _view(read: TableScan, scans: list[Scan]) -> TaskView:
    source = read.source
    if source.operator and scans:
        return TaskView(source.name, read.schema, scans, compute=source.operator.compute)
    return TaskView(
        source.name, read.schema, scans or [_scan(read, [])], schema_digest(source.schema)
    )


def _summary(
    summary_query: SummaryQuery, views: Sequence[TaskView], context: TaskContext
) -> pa.Table | None:
    """None where the plain query has to do."""
    parts = []
    for scan in next(view.scans for view in views if view.name == summary_query.source_name):
        if (part := _bucket_summary(summary_query, scan, context)) is None:
            return None
        parts.append(part)
    return pa.concat_tables(parts)


def _bucket_summary(
    summary_query: SummaryQuery, scan: Scan, context: TaskContext
) -> pa.Table | None:
    key, measures = summary_query.key, summary_query.measures
    wanted = dict.fromkeys([*key, *(measure.column for measure in measures if measure.column)])
    if not wanted.keys() <= set(scan.schema.names):
        return None
    share = scan.share_of_columns * len(wanted) / len(scan.schema)
    scan = replace(scan, schema=pa.schema(map(scan.schema.field, wanted)), share_of_columns=share)
    if not scan.runs or scan.memory_bytes > _SUMMARY_SLICES * slice_bytes(context):
        return None
    distinct = [measure for measure in measures if measure.kind == "distinct"]
    plain = [measure for measure in measures if measure not in distinct]
    runs = (read_whole(context.reader, run, scan) for run in scan.runs)
    held = list(runs) if distinct else []
    try:
        summary = pa.concat_tables(summarize(run, key, plain) for run in held or runs)
    except TooLargeSumError:
        return None
    for measure in distinct:
        summary = summary.append_column(measure.name, new_values(held, key, str(measure.column)))
    return summary.select(summary_schema(scan.schema, key, measures).names).combine_chunks()


def bundles(buckets: Mapping[int, Sequence[Scan]], slots: int, most_bytes: int) -> list[list[int]]:
    """Small buckets share a task, as DuckDB takes some 10 ms to start on a query.

    The bundles are of about equal size, and only buckets on the same nodes go together.
    """
    sizes = {b: sum(scan.memory_bytes for scan in scans) + 1 for b, scans in buckets.items()}
    total = sum(sizes.values())
    wanted = total / (slots * ceil(total / (slots * most_bytes))) if total else 0
    by_nodes = defaultdict(list)
    for bucket, scans in buckets.items():
        nodes = {frozenset(run.file.nodes) for scan in scans for run in scan.runs}
        by_nodes[frozenset(nodes)].append(bucket)
    found: list[list[int]] = []
    for together in by_nodes.values():
        parts, before = defaultdict(list), 0.0
        for bucket in together:
            parts[(before + sizes[bucket] / 2) // wanted].append(bucket)
            before += sizes[bucket]
        found += parts.values()
    return sorted(found)
