"""Runs a planned query: its fragments as tasks, and then the coordinator on the caller's thread."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import with_distinct_names
from cohabit.common.feedback import Progress
from cohabit.common.key_kinds import KEY_TYPES
from cohabit.common.units import MIB
from cohabit.engine.threads import thread_count
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, as_task, run_tasks
from cohabit.query import wide_tables
from cohabit.query.align import aligned, local_inputs
from cohabit.query.duck.binder import by_position, create_like
from cohabit.query.duck.databases import Connection, quoted, run
from cohabit.query.duck.in_task import task_database
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.execution import (
    BucketExecution,
    Execution,
    Finish,
    Output,
    ResultLayout,
    unchanged,
)
from cohabit.query.plan import SHUFFLED_BYTES
from cohabit.query.sql.analyze.scope import Relation
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Parameters, Statement, prepare, read_sources
from cohabit.query.sql.execute.plan_cache import Planned, planned
from cohabit.query.sql.execute.tasks import (
    ByBucket,
    FragmentTask,
    files_of,
    fragment_tasks,
    results,
    stored_scans,
    whole_view,
)
from cohabit.query.sql.execute.views import create_view
from cohabit.query.sql.rules.fragments import Fragment, TableScan
from cohabit.query.sql.rules.planner import QueryPlan, plan_query
from cohabit.tables.read.snapshot import AsOf, Snapshot, StoreSnapshot

_INSERT_BYTES = 8 * MIB
_ARRIVING = "rows that arrive"


class SqlExecution(Execution):
    """A planned SQL query. Tasks run its fragments, and the coordinator runs the rest."""

    def __init__(
        self,
        cluster: Cluster,
        text: str,
        parameters: Parameters,
        progress: Progress,
        budget: MemoryBudget | None,
        as_of: AsOf | None = None,
    ) -> None:
        super().__init__(cluster, ResultLayout(None, []), progress, budget)
        tables = StoreSnapshot(cluster, as_of, lends=True)
        self._view = tables.view
        make = partial(self._planned, text, parameters, tables)
        self.plan: QueryPlan
        self.plan, self.layout, _ = planned(text, parameters, tables, is_distributed(cluster), make)

    def _planned(self, text: str, parameters: Parameters, tables: StoreSnapshot) -> Planned:
        statement = prepare(text, parameters, tables)
        with statement.binder.connection:
            self.plan = plan_query(statement, is_distributed=is_distributed(self.cluster))
            layout = stored_layout(self._schema_of(statement), statement, self.plan.relation)
        return Planned(self.plan, layout, statement.is_lasting)

    def slots_to_fill(self) -> int | None:
        """None under a memory limit, where each bucket keeps a task of its own."""
        return None if self.budget else self.cluster.engine.slots()

    def _schema_of(self, statement: Statement) -> pa.Schema:
        sql = statement.bound.sql
        with ExitStack() as stack, DeferredErrors().raised("the query"):
            connection = statement.binder.connection
            if statement.query is None:
                # The columns of a PIVOT depend on the rows.
                connection, _, faults = stack.enter_context(self._coordinator(TaskMetrics()))
                stack.enter_context(faults.raised("the query"))
            relation = sql.on(connection)
            fields = relation.limit(0).to_arrow_table().schema
            return pa.schema(map(pa.Field.with_name, fields, relation.columns))

    def outputs(
        self, finish: Finish[Output], metrics: TaskMetrics
    ) -> Generator[Output, None, None]:
        finish = partial(_named, self.layout.schema, finish)
        if self.plan.coordinator_query is None:
            yield from self._run(self.plan.fragments[0], finish, metrics, self.budget)
            return
        with self._coordinator(metrics) as (connection, context, faults):
            yield from finish(
                results(self.plan.coordinator_query, connection, context, faults), context
            )

    @contextmanager
    def _coordinator(
        self, metrics: TaskMetrics
    ) -> Iterator[tuple[Connection, TaskContext, DeferredErrors]]:
        """A DuckDB that has the rows of the fragments, and can scan the other tables."""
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
                run(connection, f"INSERT INTO {quoted(table)} FROM {quoted(_ARRIVING)}")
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
        buckets = read.selection.buckets
        found = aligned(self.cluster, read.source.operator.sides, metrics, self.progress, budget)
        return {
            b: s for b, s in stack.enter_context(found).items() if buckets is None or b in buckets
        }


def is_distributed(cluster: Cluster) -> bool:
    return cluster.engine.is_distributed


def _for_reads(budget: MemoryBudget, reads: list[TableScan]) -> MemoryBudget:
    return wide_tables.for_duckdb(budget, sum(len(read.schema) for read in reads))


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
    """Where the result would be stored: by the key that it has kept, beside its tables."""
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
    for source in read_sources(statement):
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
