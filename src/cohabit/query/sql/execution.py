"""Plans an SQL query, and plans it again for a preview or after a task has met a bad value."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial

import duckdb
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import with_distinct_names
from cohabit.common.feedback import Progress, notice
from cohabit.common.geometry import shape_columns
from cohabit.common.guests import is_guest
from cohabit.common.key_kinds import KEY_TYPES
from cohabit.engine.cancellation import check_cancelled
from cohabit.errors import EvaluationError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import as_task
from cohabit.files.runtime.tasks import TaskContext, TaskMetrics
from cohabit.query.copies import copies_read
from cohabit.query.duck.results import plain, schema_of
from cohabit.query.duck.streams import DeferredErrors
from cohabit.query.execute.executor import Finish, Output, unchanged
from cohabit.query.execute.figures import Meter
from cohabit.query.execution import ROWS, Execution, Keep
from cohabit.query.pipelines.vectors import is_fixed
from cohabit.query.plan.layout import Plan, ResultLayout, local_inputs
from cohabit.query.plan.parts import Parts
from cohabit.query.plan.steps import Fragment, Place, PlanStep
from cohabit.query.sql.analyze.statement import Statement, prepare, read_sources
from cohabit.query.sql.plan_cache import PlanCache, SqlRequest
from cohabit.query.sql.rebinding import Planned
from cohabit.query.sql.rules.planner import FROM_CATALOG, Tiered, plan_in_one_place, plan_query
from cohabit.query.sql.rules.planning import Machines
from cohabit.query.sql.rules.second_keys import cheapest
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.calls import has_calls
from cohabit.query.sql.trees.functions import is_expanding, volatile_in
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.snapshot import GivenTable, Snapshot, StoreSnapshot, as_named


class SqlExecution(Execution):
    """The execution of a query that was given as SQL."""

    def __init__(
        self,
        cluster: Cluster,
        request: SqlRequest,
        tables: StoreSnapshot,
        progress: Progress,
        budget: MemoryBudget | None,
    ) -> None:
        # Planning may run parts of the query.
        self.cluster, self.progress, self.budget = cluster, progress, budget
        self.request, self._tables = request, tables
        self._machines = machines_of(cluster)
        plans = PlanCache(cluster.store.caches, tables, self._machines, self._planned)
        found = plans.planned(request)
        self.tiered, self._is_analysed, self._rows = found.plan, found.is_analysed, found.rows
        super().__init__(cluster, self._plan(self.tiered.root, found.layout), progress, budget)
        self.leases = {tables.view.lease}

    def for_preview(self, rows: int) -> Execution:
        """Plan the query again with a LIMIT, as the caller waits for all its tasks' rows."""
        if self.plan.root.partitioning is not Place.CALLER or not self._is_analysed:
            return self
        statement, limited = self._prepared(), copy(self)
        with statement.binder.connection:
            assert statement.query is not None
            if syntax.modifier(statement.query, "LIMIT") is None:
                statement = replace(statement, query=syntax.limited(statement.query, rows))
                plan = plan_query(statement, self._machines)
                _, plan = cheapest(statement, plan, self._tables, self._machines)
                limited.plan = replace(self.plan, root=plan.root)
        return limited

    def without_copies(self) -> Execution:
        if not copies_read(self.plan.root):
            return self
        tables = self._tables.without_copies()
        return SqlExecution(self.cluster, self.request, tables, self.progress, self.budget)

    @contextmanager
    def parts(self) -> Iterator[Parts | None]:
        from cohabit.query.sql.parts import SqlParts

        text, parameters, timezone = self.request
        statement = prepare(text, parameters, self._tables.without_copies(), timezone)
        with statement.binder.connection:
            # The plan of a spatial query may have rows of its subqueries in it.
            is_plain = statement.query is not None and not has_calls(statement.query)
            yield SqlParts(statement, self._machines) if is_plain else None

    def outputs(
        self, plan: Plan, finish: Finish[Output], metrics: TaskMetrics, keep: Keep | None = None
    ) -> Generator[Output, None, None]:
        if any("UHUGEINT" in kind for kind in plan.layout.sql_types):
            notice("a UHUGEINT of 2^127 or more turns negative in a result; ::text keeps it")
        is_duckdbs = isinstance(plan.root, Fragment)
        finish, has_begun = partial(_named, plan.layout.schema, is_duckdbs, finish), False
        if self._rows is not None and plan.root is self.tiered.root and not self.meter.labels:
            with as_task(self.cluster, [], metrics, None) as context:
                yield from finish(iter([self._rows] if len(self._rows) else []), context)
            return
        try:
            with closing(super().outputs(plan, finish, metrics, keep)) as outputs:
                for output in outputs:
                    has_begun = True
                    yield output
            return
        except EvaluationError as error:
            if has_begun or plan is not self.plan or not self._is_analysed:
                raise
            # Its traceback would tie this frame, and so the lease, into a cycle.
            failure = error.with_traceback(None)
        # It may have failed for a row or a column that does not count.
        statement = self._prepared()
        with statement.binder.connection:
            whole = plan_in_one_place(statement)
        was_whole = all(not each.inputs for each in plan.root.inputs)
        if was_whole and plan.root.partitioning is Place.CALLER and not whole.copies_tables:
            raise failure
        metrics.counts[ROWS] = 0
        if self.meter.labels:
            # EXPLAIN ANALYZE shows the plan that gave the rows.
            self.plan, self.meter = replace(plan, root=whole), Meter.of(whole, "again")
        yield from super().outputs(replace(plan, root=whole), finish, metrics, keep)
        # A guest's notices go to the server's log, which has no values.
        detail = "" if is_guest() else f" ({failure.message.partition(': ')[2]})"
        notice(
            "the query ran again in one place, as a task met a value that does not count"
            f"{detail}; TRY_CAST or TRY() avoids that"
        )

    def _plan(self, root: PlanStep, layout: ResultLayout) -> Plan:
        return Plan(root, layout, commit=self._tables.view.commit)

    def _prepared(self) -> Statement:
        text, parameters, timezone = self.request
        return self._with_spatial_plans(prepare(text, parameters, self._tables, timezone))

    def _with_spatial_plans(self, statement: Statement) -> Statement:
        if not has_calls(statement.query):
            return statement
        from cohabit.query.sql.spatial.rewrite import with_spatial_plans

        return with_spatial_plans(statement, self._rows_of)

    def _rows_of(self, query: Node, statement: Statement) -> pa.Table:
        """Run a subquery whose result the statement's plan depends on, and return its rows."""
        bound = statement.binder.bind(query)
        assert bound is not None
        root = plan_query(replace(statement, query=query, bound=bound), self._machines).root
        schema = schema_of(bound.sql.on(statement.binder.connection))
        with self.executor(self._plan(root, ResultLayout(schema, [])), TaskMetrics()) as executor:
            tables = executor.outputs(root, partial(_named, schema, True, unchanged))
            return pa.concat_tables([arrays.empty_table(schema), *tables])

    def _planned(self, request: SqlRequest) -> Planned:
        given = prepare(request.text, request.parameters, self._tables, request.timezone)
        statement = self._with_spatial_plans(given)
        with statement.binder.connection:
            schema, kinds = self._columns_of(statement)
            tiered = plan_query(statement, self._machines, schema)
            # Where the result would be stored must not depend on the copies that there are.
            layout = stored_layout(schema, statement, tiered)
            rows = _known_rows(statement, tiered, schema)
            chosen, tiered = cheapest(statement, tiered, self._tables, self._machines, schema)
        # An interrupted DuckDB may have misled the planner, so that plan must not be kept.
        check_cancelled()
        layout = replace(layout, stored_sql=statement.stored_sql, sql_types=kinds)
        is_analysed, kept = statement.query is not None, None if has_calls(given.query) else chosen
        return Planned(tiered, layout, statement.is_lasting, is_analysed, kept, rows)

    def _columns_of(self, statement: Statement) -> tuple[pa.Schema, list[str]]:
        with ExitStack() as stack, DeferredErrors().raised("the query"):
            connection = statement.binder.connection
            if statement.query is None and not statement.is_about_catalog:
                # The columns of a PIVOT depend on the rows.
                root = plan_query(statement, self._machines).root
                assert isinstance(root, Fragment)
                plan = self._plan(root, ResultLayout(None, []))
                executor = stack.enter_context(self.executor(plan, TaskMetrics()))
                query = stack.enter_context(executor.opened(root))
                stack.enter_context(query.faults.raised("the query"))
                connection = query.connection
            relation = statement.bound.sql.on(connection)
            return schema_of(relation), list(map(str, relation.types))


def machines_of(cluster: Cluster) -> Machines:
    return Machines(len(cluster.config.nodes), is_distributed(cluster))


def is_distributed(cluster: Cluster) -> bool:
    return cluster.engine.is_distributed


def _known_rows(statement: Statement, tiered: Tiered, schema: pa.Schema) -> pa.Table | None:
    """Return the result of a plan that has the catalog's count in it, and reads no run."""
    root = tiered.root
    if not isinstance(root, Fragment) or root.reason != FROM_CATALOG:
        return None
    # The rows are kept with the plan, and other types can have any size.
    if volatile_in(statement.query) or not all(map(is_fixed, schema.types)):
        return None
    if any(map(is_expanding, syntax.walk(statement.query))) or root.scans()[0].selection.buckets:
        return None
    # The binder's tables are empty too. An error is left for the run to report.
    with suppress(duckdb.Error):
        return plain(root.sql.on(statement.binder.connection)).to_arrow_table()
    return None


def _named(
    schema: pa.Schema,
    is_duckdbs: bool,
    finish: Finish[Output],
    tables: Iterator[pa.Table],
    context: TaskContext,
) -> Iterator[Output]:
    """Give rows the result's schema. Those of a join by key keep their dictionaries."""
    if is_duckdbs:
        return finish((pa.Table.from_arrays(t.columns, schema=schema) for t in tables), context)
    return finish((table.rename_columns(schema.names) for table in tables), context)


def stored_layout(schema: pa.Schema, statement: Statement, planned: Tiered) -> ResultLayout:
    """Work out where the result would be stored: by the key that it keeps, beside its tables."""
    sources, relation = list(statement.sources.values()), planned.relation
    inputs, unique = inputs_of(statement), with_distinct_names(schema).names
    parts: dict[int, int] = {}
    strong: set[int] = set()
    if relation is not None and relation.is_local:
        sources = [relation.copartitions[0].uses[0].source, *sources]
        key_parts = [(index, column.key_part) for index, column in enumerate(relation.columns)]
        parts = {key_part.part: index for index, key_part in reversed(key_parts) if key_part}
        strong = {index for index, key_part in key_parts if key_part and key_part.is_strong}
    keyed = [source for source in sources if source.partitioning and source.key]
    if not (shape_columns(schema) or (parts and not keyed)):
        # A result must keep its key when its table has been put everywhere since.
        keyed += [s for s in sources if s.key and not s.operator and s.table.is_everywhere]
    for source in keyed:
        kinds = source.key_kinds
        beside = source.table if source.is_beside and source.partitioning else None
        key = [
            unique[parts[part]] if part in parts else names.find(name, unique)
            for part, name in enumerate(source.key)
        ]
        found = [schema.types[unique.index(name)] if name else None for name in key]
        if found == [KEY_TYPES[kind] for kind in kinds]:
            time = names.find(source.time or "", unique)
            is_local = len(parts) == len(key) and strong.issuperset(parts.values())
            local = local_inputs(planned.root) if is_local else frozenset[str]()
            return ResultLayout(schema, inputs, tuple(map(str, key)), kinds, beside, time, local)
        parts = {}
    return ResultLayout(schema, inputs)


def inputs_of(statement: Statement) -> list[Snapshot]:
    """Return the stored tables that a statement reads."""
    found: dict[str, Snapshot] = {}
    for source in read_sources(statement):
        scans = source.operator.scans() if source.operator else None
        tables = [source.table] if scans is None else [as_named(scan.table) for scan in scans]
        found |= {each.record.name: each for each in tables if not isinstance(each, GivenTable)}
    return list(found.values())
