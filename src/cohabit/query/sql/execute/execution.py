"""Runs a planned query: its fragments as tasks, and then the coordinator in this process."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import with_distinct_names
from cohabit.common.feedback import Progress, notice
from cohabit.common.key_kinds import KEY_TYPES
from cohabit.common.units import MIB
from cohabit.engine.threads import stream_in_order, thread_count
from cohabit.errors import EvaluationError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, as_task, run_tasks
from cohabit.query import wide_tables
from cohabit.query.align import aligned, local_inputs
from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Sql, by_position, create_like
from cohabit.query.duck.databases import Connection, interrupted_with_job, quoted, run
from cohabit.query.duck.in_task import task_database
from cohabit.query.duck.results import received, schema_of
from cohabit.query.duck.spatial.calls import has_calls
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.duck.syntax import Node
from cohabit.query.execution import (
    ROWS,
    BucketExecution,
    Execution,
    Finish,
    Output,
    ResultLayout,
    Runner,
    unchanged,
)
from cohabit.query.plan import SHUFFLED_BYTES
from cohabit.query.sql.analyze.scope import Relation
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement, prepare, read_sources
from cohabit.query.sql.execute.plan_cache import Planned, SqlRequest, planned
from cohabit.query.sql.execute.tasks import (
    ByBucket,
    FragmentTask,
    files_of,
    fragment_tasks,
    results,
    stored_scans,
    whole_view,
)
from cohabit.query.sql.execute.views import create_table, create_view
from cohabit.query.sql.rules.fragments import Fragment, TableScan
from cohabit.query.sql.rules.planner import QueryPlan, plan_in_one_place, plan_query
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot

_INSERT_BYTES = 8 * MIB
_ARRIVING = "rows that arrive"


class SqlExecution(Execution):
    """A planned SQL query. Tasks run its fragments, and the coordinator runs the rest."""

    def __init__(
        self,
        cluster: Cluster,
        request: SqlRequest,
        tables: StoreSnapshot,
        progress: Progress,
        budget: MemoryBudget | None,
    ) -> None:
        super().__init__(cluster, ResultLayout(None, []), progress, budget)
        self._request = request
        self._tables = tables
        self._view = tables.view
        self.leases = {tables.view.lease}
        self.plan: QueryPlan
        found = planned(
            cluster.store.caches, request, tables, is_distributed(cluster), self._planned
        )
        self.plan, self.layout, _, self._is_analysed = found

    def _prepared(self) -> Statement:
        text, parameters, timezone = self._request
        statement = prepare(text, parameters, self._tables, timezone)
        if not has_calls(statement.query):
            return statement
        from cohabit.query.sql.spatial.rewrite import with_spatial_plans

        return with_spatial_plans(statement, self._rows_of)

    def _rows_of(self, query: Node, statement: Statement) -> pa.Table:
        """Run a subquery whose result the statement's plan depends on, and return its rows."""
        part, bound = copy(self), statement.binder.bind(query)
        assert bound is not None
        own = replace(statement, query=query, bound=bound)
        part.plan = plan_query(own, is_distributed=is_distributed(self.cluster))
        schema = schema_of(bound.sql.on(statement.binder.connection))
        tables = part._outputs(partial(_named, schema, unchanged), TaskMetrics())
        return pa.concat_tables([arrays.empty_table(schema), *tables])

    def _planned(self) -> Planned:
        statement = self._prepared()
        with statement.binder.connection:
            self.plan = plan_query(statement, is_distributed=is_distributed(self.cluster))
            schema, kinds = self._columns_of(statement)
            layout = stored_layout(schema, statement, self.plan.relation)
        layout = replace(layout, stored_sql=statement.stored_sql, sql_types=kinds)
        return Planned(self.plan, layout, statement.is_lasting, statement.query is not None)

    def for_preview(self, rows: int) -> Execution:
        """Plan the query again with a LIMIT, as the coordinator waits for all its tasks' rows."""
        if self.plan.coordinator_query is None or not self._is_analysed:
            return self
        statement, limited = self._prepared(), copy(self)
        with statement.binder.connection:
            assert statement.query is not None
            if syntax.modifier(statement.query, "LIMIT") is None:
                statement = replace(statement, query=syntax.limited(statement.query, rows))
                limited.plan = plan_query(statement, is_distributed=is_distributed(self.cluster))
        return limited

    def slots_to_fill(self) -> int | None:
        """Return the engine's slots, or None under a memory limit, to keep one task a bucket."""
        return None if self.budget else self.cluster.engine.slots()

    def _columns_of(self, statement: Statement) -> tuple[pa.Schema, list[str]]:
        with ExitStack() as stack, DeferredErrors().raised("the query"):
            connection = statement.binder.connection
            if statement.query is None and not statement.is_about_catalog:
                # The columns of a PIVOT depend on the rows.
                connection, _, faults = stack.enter_context(self._coordinator(TaskMetrics()))
                stack.enter_context(faults.raised("the query"))
            relation = statement.bound.sql.on(connection)
            return schema_of(relation), list(map(str, relation.types))

    def outputs(
        self, finish: Finish[Output], metrics: TaskMetrics
    ) -> Generator[Output, None, None]:
        if any("UHUGEINT" in kind for kind in self.layout.sql_types):
            notice("a UHUGEINT of 2^127 or more turns negative in a result; ::text keeps it")
        finish, has_begun = partial(_named, self.layout.schema, finish), False
        try:
            with closing(self._outputs(finish, metrics)) as outputs:
                for output in outputs:
                    has_begun = True
                    yield output
            return
        except EvaluationError as error:
            if has_begun or self.buckets is not None or not self._is_analysed:
                raise
            # Its traceback would tie this frame, and so the lease, into a cycle.
            failure = error.with_traceback(None)
        # It may have failed for a row or a column that does not count.
        statement, again = self._prepared(), copy(self)
        with statement.binder.connection:
            again.plan = plan_in_one_place(statement)
        if not (self.plan.fragments or again.plan.copies_tables):
            raise failure
        metrics.counts[ROWS] = 0
        yield from again._outputs(finish, metrics)
        notice(
            "the query ran again in one place, as a task met a value that does not count"
            f" ({failure.message.partition(': ')[2]}); TRY_CAST or TRY() avoids that"
        )

    def _outputs(
        self, finish: Finish[Output], metrics: TaskMetrics
    ) -> Generator[Output, None, None]:
        if self.plan.coordinator_query is None:
            yield from self._run(self.plan.fragments[0], finish, metrics, self.budget)
            return
        with self._coordinator(metrics) as (connection, context, faults):
            job = partial(_coordinated, self.plan.coordinator_query, connection, context, faults)
            with closing(stream_in_order([job], 1, most_waiting=1)) as tables:
                yield from finish(tables, context)

    @contextmanager
    def _coordinator(
        self, metrics: TaskMetrics
    ) -> Iterator[tuple[Connection, TaskContext, DeferredErrors]]:
        """Yield a DuckDB that has the rows of the fragments, and can scan the other tables."""
        plan, budget, faults = self.plan, self.budget, DeferredErrors()
        if budget is not None and plan.fragments:
            budget = MemoryBudget(budget.bytes // 2)
        threads = thread_count()
        if budget is not None:
            threads = _for_reads(budget, plan.coordinator_scans).tasks(threads)
        views = list(map(whole_view, plan.coordinator_scans))
        with ExitStack() as stack:
            work = as_task(self.cluster, files_of(views), metrics, budget.bytes if budget else None)
            context = stack.enter_context(work)
            connection = stack.enter_context(task_database(context, self._view.commit, threads))
            with faults.raised("the query"):
                for fragment in plan.fragments:
                    self._gather(fragment, connection, metrics, budget)
                for view in views:
                    if plan.copies_tables:
                        create_table(view, connection, context, faults, stack)
                    else:
                        create_view(view, connection, context, faults, stack)
            yield connection, context, faults

    def _gather(
        self,
        fragment: Fragment,
        connection: Connection,
        metrics: TaskMetrics,
        budget: MemoryBudget | None,
    ) -> None:
        bound, table = fragment.bound, f"{fragment.name}, gathered"
        for read in fragment.reads:
            connection.register(read.source.name, ArrowStream.of(arrays.empty_table(read.schema)))
        create_like(connection, table, bound, fragment.keeps_names)
        for read in fragment.reads:
            connection.unregister(read.source.name)
        operator = fragment.reads[0].source.operator
        if operator is not None and operator.totals is not None:
            execution = BucketExecution(self.cluster, operator, self.progress, budget)
            outputs = execution.outputs(unchanged, metrics)
        else:
            outputs = self._run(fragment, unchanged, metrics, budget)
        with closing(outputs) as tables:
            for rows in _in_batches(tables):
                metrics.counts[SHUFFLED_BYTES] += rows.nbytes
                rows = rows.rename_columns(list(map(by_position, range(rows.num_columns))))
                connection.register(_ARRIVING, ArrowStream.of(rows))
                values = f"SELECT {received(rows.schema, bound.types)} FROM {quoted(_ARRIVING)}"
                run(connection, f"INSERT INTO {quoted(table)} {values}")
                connection.unregister(_ARRIVING)
        run(connection, f"CREATE TEMP VIEW {quoted(fragment.name)} AS FROM {quoted(table)}")

    def _run(
        self,
        fragment: Fragment,
        finish: Finish[Output],
        metrics: TaskMetrics,
        budget: MemoryBudget | None,
    ) -> Generator[Output, None, None]:
        with ExitStack() as stack:
            scans = [self._scans(read, stack, metrics, budget) for read in fragment.reads]
            if (only := self.buckets) is not None:
                scans = [
                    {b: own[b] for b in own if b in only or not read.source.partitioning}
                    for read, own in zip(fragment.reads, scans, strict=True)
                ]
            jobs = fragment_tasks(
                fragment,
                scans,
                is_final=self.plan.coordinator_query is None,
                slots=self.slots_to_fill(),
            )
            tasks = [Task(partial(_finished, job, finish), job.files) for job in jobs]
            budget = budget and _for_reads(budget, fragment.reads)
            yield from run_tasks(
                self.cluster, tasks, metrics, partial(self.progress, "querying"), budget
            )

    def _scans(
        self, read: TableScan, stack: ExitStack, metrics: TaskMetrics, budget: MemoryBudget | None
    ) -> ByBucket:
        if read.source.operator is None:
            return stored_scans(read)
        if read.source.chain is not None:
            runner = Runner(self.cluster, metrics, self.progress, budget)
            return stack.enter_context(read.source.chain.prepared(runner))
        buckets = read.selection.buckets
        found = aligned(self.cluster, read.source.operator.sides, metrics, self.progress, budget)
        return {
            b: s for b, s in stack.enter_context(found).items() if buckets is None or b in buckets
        }


def is_distributed(cluster: Cluster) -> bool:
    return cluster.engine.is_distributed


def _for_reads(budget: MemoryBudget, reads: list[TableScan]) -> MemoryBudget:
    return wide_tables.for_duckdb(budget, sum(len(read.schema) for read in reads))


def _coordinated(
    sql: Sql, connection: Connection, context: TaskContext, faults: DeferredErrors
) -> Iterator[pa.Table]:
    """Yield the rows of the coordinator's query.

    This runs on a thread of its own, as Ctrl-C cannot reach one that waits for DuckDB's rows.
    """
    with interrupted_with_job(connection):
        yield from results(sql, connection, context, faults)


def _finished(job: FragmentTask, finish: Finish[Output], context: TaskContext) -> Iterator[Output]:
    with closing(job.run(context)) as tables:
        yield from finish(tables, context)


def _named(
    schema: pa.Schema, finish: Finish[Output], tables: Iterator[pa.Table], context: TaskContext
) -> Iterator[Output]:
    return finish((pa.Table.from_arrays(t.columns, schema=schema) for t in tables), context)


def _in_batches(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    size = 0
    for table in tables:
        # A task that used a summary names its columns in its own way.
        waiting.append(table.rename_columns(waiting[0].column_names) if waiting else table)
        if (size := size + table.nbytes) >= _INSERT_BYTES:
            yield pa.concat_tables(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def stored_layout(
    schema: pa.Schema, statement: Statement, relation: Relation | None
) -> ResultLayout:
    """Work out where the result would be stored: by the key that it keeps, beside its tables."""
    sources = list(statement.sources.values())
    inputs, unique = _inputs(statement), with_distinct_names(schema).names
    parts: dict[int, int] = {}
    strong: set[int] = set()
    if relation is not None and relation.is_local:
        sources = [relation.copartitions[0].uses[0].source, *sources]
        key_parts = [(index, column.key_part) for index, column in enumerate(relation.columns)]
        parts = {key_part.part: index for index, key_part in reversed(key_parts) if key_part}
        strong = {index for index, key_part in key_parts if key_part and key_part.is_strong}
    for source in (source for source in sources if source.partitioning and source.key):
        kinds = source.table.record.group.key_kinds
        key = [
            unique[parts[part]] if part in parts else names.find(name, unique)
            for part, name in enumerate(source.key)
        ]
        found = [schema.types[unique.index(name)] if name else None for name in key]
        if found == [KEY_TYPES[kind] for kind in kinds]:
            time = names.find(source.time or "", unique)
            is_local = len(parts) == len(key) and strong.issuperset(parts.values())
            local = _local_inputs(sources) if is_local else frozenset[str]()
            return ResultLayout(
                schema, inputs, tuple(map(str, key)), kinds, source.table, time, local
            )
        parts = {}
    return ResultLayout(schema, inputs)


def _inputs(statement: Statement) -> list[Snapshot]:
    found: dict[str, Snapshot] = {}
    for source in (each for each in read_sources(statement) if each.given is None):
        sides = [side.table for side in source.operator.sides] if source.operator else None
        found |= {table.record.name: table for table in sides or [source.table]}
    return list(found.values())


def _local_inputs(sources: list[TableSource]) -> frozenset[str]:
    found: set[str] = set()
    for source in sources:
        if source.operator is None:
            found.update([source.table.record.name] if source.partitioning else [])
        elif own := local_inputs(source.operator.sides):
            found |= own
        else:
            return frozenset()
    return frozenset(found)
