"""The tasks of a fragment, and what each does."""

from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import ceil

import pyarrow as pa

from cohabit.catalog.records import Run, StoredFile
from cohabit.common.units import MIB
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.duck.binder import Sql
from cohabit.query.duck.databases import Connection
from cohabit.query.duck.in_task import task_database
from cohabit.query.duck.results import pieces, plain, sendable
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.sql.execute.summaries import summarized
from cohabit.query.sql.execute.views import TaskView, create_view
from cohabit.query.sql.rules.fragments import Fragment, SummaryQuery, TableScan
from cohabit.tables.read.key_ranges import WHOLE, BucketShare, in_share, shares
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import by_bucket
from cohabit.tables.write.run_writer import schema_digest

ByBucket = dict[int, list[Scan]]

_BATCH_ROWS = 64 * 1024
_LIMITED_BATCH_ROWS = 8 * 1024
_LIMITED_BATCH_CELLS = 512 * 1024
STREAMED_BYTES = 1024 * MIB
HELD_BYTES = 256 * MIB
"""The most input for a task whose rows are held outside DuckDB, and so cannot spill."""


@dataclass(frozen=True)
class FragmentTask:
    """Runs one fragment over a bucket, a share of one or a bundle of them, in its own DuckDB."""

    sql: Sql
    summary_query: SummaryQuery | None
    views: list[TaskView]
    commit: int
    is_final: bool
    share: BucketShare = WHOLE

    @property
    def files(self) -> list[StoredFile]:
        return files_of(self.views)

    def run(self, context: TaskContext) -> Generator[pa.Table, None, None]:
        sql, views, faults = self.sql, self._own_views(context), DeferredErrors()
        if views is None:
            return
        query = self.summary_query
        scans = {view.name: view.scans for view in views}
        tables = None if query is None else summarized(query, scans, context)
        with ExitStack() as stack, faults.raised("the query"):
            database = task_database(context, self.commit, lossless=not self.is_final)
            connection = stack.enter_context(database)
            if query is not None and tables is not None:
                for name, table in tables.items():
                    connection.register(name, ArrowStream.of(table))
                sql, views = query.sql, [view for view in views if view.name in query.tables]
            for view in views:
                create_view(view, connection, context, faults, stack)
            yield from results(sql, connection, context, faults, is_final=self.is_final)

    def _own_views(self, context: TaskContext) -> list[TaskView] | None:
        """Narrow the views to the task's share of its bucket, or return None if that is empty."""
        bucketed = [scan for view in self.views if view.is_bucketed for scan in view.scans]
        if (scans := in_share(context.reader, bucketed, self.share)) is None:
            return None
        left = iter(scans)
        return [
            replace(view, scans=[next(left) for _ in view.scans]) if view.is_bucketed else view
            for view in self.views
        ]


def results(
    sql: Sql,
    connection: Connection,
    context: TaskContext,
    faults: DeferredErrors,
    *,
    is_final: bool = True,
) -> Iterator[pa.Table]:
    with faults.raised("the query"):
        relation, rows = sql.on(connection), _BATCH_ROWS
        if context.memory_bytes is not None:
            rows = min(_LIMITED_BATCH_ROWS, 1 + _LIMITED_BATCH_CELLS // len(relation.columns))
        yield from pieces(connection, (plain if is_final else sendable)(relation), rows)


def files_of(views: Sequence[TaskView]) -> list[StoredFile]:
    return [run.file for view in views for scan in view.scans for run in scan.runs]


def stored_scans(read: TableScan) -> ByBucket:
    runs = by_bucket(read.source.table.selected(read.selection))
    return {bucket: [_scan(read, own)] for bucket, own in runs.items()}


def whole_view(read: TableScan) -> TaskView:
    return _view(read, {0: [_scan(read, read.source.table.selected(read.selection))]}, [0])


def fragment_tasks(
    fragment: Fragment, scans: Sequence[ByBucket], *, is_final: bool, slots: int | None
) -> list[FragmentTask]:
    """Make the tasks of a fragment from `scans`, which has an entry for each of its reads.

    A bucket with no rows in any of them gets no task. Buckets whose rows are only merged may share
    a task, if the number of `slots` is given.
    """
    paired = list(zip(fragment.reads, scans, strict=True))
    bucketed = [own for read, own in paired if read.source.partitioning]
    buckets = sorted({bucket for own in bucketed for bucket in own})
    commit = fragment.reads[0].source.table.view.commit

    def task(bundle: list[int], share: BucketShare = WHOLE) -> FragmentTask:
        views = [_view(r, own, bundle if r.source.partitioning else [0]) for r, own in paired]
        query = fragment.bound.sql, fragment.summary_query
        return FragmentTask(*query, views, commit, is_final, share)

    if fragment.is_single:
        return [task([bucket]) for bucket in buckets or [0]]
    in_all = {b: [scan for own in bucketed for scan in _in(own, [b])] for b in buckets}
    is_by_key = all(read.source.key for read in fragment.reads if read.source.partitioning)
    sizes = {b: sum(scan.wanted_bytes for scan in in_all[b]) if is_by_key else 0 for b in buckets}
    divided, small = shares(sizes, slots or 1), {}
    has_operator = any(read.source.operator and not read.source.chain for read in fragment.reads)
    if not (is_final or slots is None or has_operator):
        small = {bucket: in_all[bucket] for bucket in buckets if divided[bucket] == [WHOLE]}
    most_bytes = HELD_BYTES if fragment.summary_query else STREAMED_BYTES
    alone = [task([b], share) for b in buckets if b not in small for share in divided[b]]
    return alone + list(map(task, bundles(small, slots or 1, most_bytes)))


def _in(scans: ByBucket, buckets: list[int]) -> list[Scan]:
    return [scan for bucket in buckets for scan in scans.get(bucket, ())]


def _scan(read: TableScan, runs: Sequence[Run]) -> Scan:
    share = len(read.schema) / len(read.source.schema)
    order = read.source.table.record.sorted_by
    return Scan(runs, read.schema, read.source.key, share, read.selection.keys, sorted_by=order)


def _view(read: TableScan, scans: ByBucket, buckets: list[int]) -> TaskView:
    """Build a task's view of a table. A stored one has a scan for each bucket, even if empty."""
    source = read.source
    view = TaskView(source.name, read.schema, [], is_bucketed=source.partitioning is not None)
    if source.given is not None:
        return replace(view, rows=source.given.select(read.schema.names))
    if source.operator and (inputs := _in(scans, buckets)):
        return replace(view, scans=inputs, compute=source.operator.compute)
    own = [scan for bucket in buckets for scan in scans.get(bucket, [_scan(read, [])])]
    return replace(view, scans=own, digest=schema_digest(source.schema))


def bundles(buckets: Mapping[int, Sequence[Scan]], slots: int, most_bytes: int) -> list[list[int]]:
    """Bundle small buckets into shared tasks, as DuckDB takes some 10 ms to start on a query.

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
