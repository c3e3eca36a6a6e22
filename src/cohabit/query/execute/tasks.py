"""Runs a fragment in one DuckDB, in a task or in the calling process."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from cohabit.catalog.records import StoredFile
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.duck.databases import Connection, interrupted_with_job
from cohabit.query.duck.in_task import task_database
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.results import pieces, plain, sendable
from cohabit.query.duck.streams import DeferredErrors
from cohabit.query.execute.figures import measured, timed
from cohabit.query.execute.views import TaskView, create_table, create_view, receive
from cohabit.query.pipelines.evaluator import by_slice
from cohabit.query.plan.pipeline import Pipeline
from cohabit.query.plan.steps import OfRows
from cohabit.tables.read.key_ranges import WHOLE, BucketShare, in_range, in_share, slice_ranges
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import slice_bytes

_BATCH_ROWS = 64 * 1024
_LIMITED_BATCH_ROWS = 8 * 1024
_LIMITED_BATCH_CELLS = 512 * 1024


@dataclass(frozen=True)
class OpenQuery:
    """A query, in a DuckDB that has all of its tables."""

    sql: Sql
    connection: Connection
    context: TaskContext
    faults: DeferredErrors
    is_final: bool
    label: str | None

    def rows(self) -> Iterator[pa.Table]:
        with interrupted_with_job(self.connection), self.faults.raised("the query"):
            relation, rows = self.sql.on(self.connection), _BATCH_ROWS
            if self.context.memory_bytes is not None:
                rows = min(_LIMITED_BATCH_ROWS, 1 + _LIMITED_BATCH_CELLS // len(relation.columns))
            relation = plain(relation) if self.is_final else sendable(relation)
            tables = pieces(self.connection, relation, rows)
            yield from measured(self.label, tables, self.context.counts)


@dataclass(frozen=True, kw_only=True)
class FragmentTask:
    """Runs one fragment over a bucket, a share of one, a bundle of them, or all rows."""

    sql: Sql
    pipeline: Pipeline | None
    views: list[TaskView]
    commit: int
    is_final: bool
    """Whether the rows are for the user, rather than for another DuckDB."""
    copies_tables: bool
    label: str | None
    share: BucketShare = WHOLE

    @property
    def files(self) -> list[StoredFile]:
        return [run.file for view in self.views for scan in view.scans for run in scan.runs]

    @property
    def bucket_scans(self) -> list[Scan]:
        return [scan for view in self.views if view.is_bucketed for scan in view.scans]

    def over(self, scans: Sequence[Scan]) -> "FragmentTask":
        """Return the same task, with these in place of its `bucket_scans`."""
        left = iter(scans)
        views = [
            replace(view, scans=[next(left) for _ in view.scans]) if view.is_bucketed else view
            for view in self.views
        ]
        return replace(self, views=views)

    def run(self, context: TaskContext) -> Generator[pa.Table, None, None]:
        if (scans := in_share(context.reader, self.bucket_scans, self.share)) is None:
            return
        with closing(self.over(scans)._after_kernels(context)) as parts:
            while True:
                with ExitStack() as stack:
                    with timed(self.label, context.counts):
                        if (part := next(parts, None)) is None:
                            return
                        query = stack.enter_context(part.opened(context))
                    yield from query.rows()

    @contextmanager
    def opened(self, context: TaskContext, threads: int = 1) -> Iterator[OpenQuery]:
        views, faults = self.views, DeferredErrors()
        with ExitStack() as stack:
            database = task_database(context, self.commit, threads, lossless=not self.is_final)
            connection = stack.enter_context(database)
            create = create_table if self.copies_tables else create_view
            with faults.raised("the query"):
                receive(views, connection, context)
                for view in (view for view in views if view.received is None):
                    create(view, connection, context, faults, stack)
            yield OpenQuery(self.sql, connection, context, faults, self.is_final, self.label)

    def _after_kernels(self, context: TaskContext) -> Generator["FragmentTask", None, None]:
        """Run any pipeline a slice at a time, and yield what is left for DuckDB to do."""
        if (pipeline := self.pipeline) is None:
            yield self
            return
        bucketed = {view.name: view.scans for view in self.views if view.is_bucketed}
        for scans, tables in by_slice(pipeline, bucketed, context, partial(self._fetched, context)):
            views = [replace(view, scans=scans.get(view.name, view.scans)) for view in self.views]
            if tables is None:
                yield replace(self, views=views)
                continue
            views = [view for view in views if view.name in pipeline.tables]
            views += [TaskView(name, rows.schema, [], rows=rows) for name, rows in tables.items()]
            yield replace(self, sql=pipeline.sql, views=views)

    def _fetched(self, context: TaskContext, sql: Sql) -> Generator[pa.Table, None, None]:
        """Run a query of the tables that the task has whole."""
        views = [view for view in self.views if not view.is_bucketed]
        with replace(self, sql=sql, views=views, is_final=True, label=None).opened(
            context
        ) as query:
            yield from query.rows()


@dataclass(frozen=True)
class PipedTask:
    """Gives an operator the rows of a fragment that runs in the same task."""

    source: FragmentTask
    of_rows: OfRows
    is_by_key: bool
    """Whether the fragment can run on one range of keys after another."""

    def __call__(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        """Run on the fragment's `bucket_scans`, which the operator's own scans follow."""
        count = len(self.source.bucket_scans)
        parts: Iterable[Sequence[Scan]] = [scans]
        if self.is_by_key:
            keyed = [scan for scan in scans if scan.key]
            ranges = slice_ranges(context.reader, keyed, slice_bytes(context))
            parts = (in_range(scans, keys) for keys in ranges)
        for part in parts:
            with closing(self.source.over(part[:count]).run(context)) as rows:
                yield from self.of_rows(context, rows, part[count:])
