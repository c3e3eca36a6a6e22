"""A view or a subquery as the events of an operator.

Its rows stay in their tasks if it keeps a key that the unit includes. Otherwise they are shuffled.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cohabit.common import names
from cohabit.common.column_types import stored_type
from cohabit.common.feedback import no_progress
from cohabit.common.key_kinds import kind_of
from cohabit.common.logical_types import UUID, mark_of
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.query.duck.databases import quoted, sealed
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.results import schema_of
from cohabit.query.execute.executor import unchanged
from cohabit.query.operators.breakdown import Lookup
from cohabit.query.operators.dates import have_dates
from cohabit.query.operators.sources import EventSource, Request, Supply, whole
from cohabit.query.plan.steps import Fragment, Partitioning, PlanStep, Shuffle, TableScan
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement, prepare
from cohabit.query.sql.execution import SqlExecution, inputs_of, machines_of
from cohabit.query.sql.plan_cache import SqlRequest
from cohabit.query.sql.rules.planner import plan_query
from cohabit.query.sql.rules.planning import HASHED_AS
from cohabit.query.sql.rules.second_keys import MOVING, cheapest, cost_of, scanned_bytes
from cohabit.query.sql.rules.unused_columns import without_stars
from cohabit.query.sql.trees import syntax
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot


def view_events(
    tables: StoreSnapshot, named: Sequence[str], timezone: str | None = None
) -> EventSource:
    view = next(filter(tables.is_view, named))
    alone(f"the view {names.show(view)}", len(named))
    return QueryEvents(view, Sql(f"FROM {quoted(view)}", {}, timezone), tables)


def alone(source: str, count: int) -> None:
    if count > 1:
        raise UsageError(
            f"{source} cannot be one of several sources of events",
            "put them together in one query, with UNION ALL BY NAME",
        )


class QueryEvents(EventSource):
    """The rows of a query. Their time and key are those of the table that it takes them from."""

    def __init__(self, name: str, sql: Sql, tables: StoreSnapshot) -> None:
        self.names, self._sql, self._tables = [name], sql, tables
        statement = self._prepared("*")
        with statement.binder.connection as connection:
            schema = schema_of(statement.bound.sql.on(connection))
        self.available = pa.schema(field.with_type(stored_type(field.type)) for field in schema)
        sources = [each for each in statement.sources.values() if each.partitioning]
        self.time = self._time(sources)
        timed = [each for each in sources if self._own(each.time) == self.time]
        self._timed = [each.table for each in timed if each.time == each.table.record.time]
        keys = {self._key(each): each for each in timed or sources if self._key(each)}
        self.key, self.keyed_like = (), None
        if len(keys) == 1:
            ((self.key, source),) = keys.items()
            self.keyed_like = source.table if source.is_beside else None

    def has_dates(self) -> bool:
        cluster, time = self._tables.cluster, quoted(self.time)
        # A table whose times are no dates settles it, without the cost of a query.
        if self.field(self.time).type.tz or not have_dates(cluster, self._timed):
            return False
        text = f"SELECT 1 FROM (\n{self._sql.text}\n) WHERE {time} <> {time}::DATE LIMIT 1"
        request = SqlRequest(text, self._sql.parameters, self._sql.timezone)
        run = SqlExecution(cluster, request, self._tables, no_progress, None)
        return not sum(map(len, run.outputs(run.plan, unchanged, TaskMetrics())))

    def supply(self, request: Request) -> Supply:
        # The options' expressions are evaluated in UTC, so a query in another zone cannot filter.
        kept = request.condition if self._sql.timezone not in (None, "UTC") else None
        request = replace(request, condition=None) if kept else request
        rows, statement = self._planned(request)
        step: PlanStep = rows
        if self._keeps_units(rows, request):
            assert isinstance(rows.partitioning, Partitioning)
            key, buckets = rows.key, rows.partitioning.buckets
        else:
            key, nodes = request.hashable, len(self._tables.cluster.config.nodes)
            rows, buckets = self._planned(request, key)[0], choose_buckets(rows.size, nodes)
        kinds = tuple(str(kind_of(request.schema.field(name).type)) for name in key)
        partitioning = Partitioning(kinds, buckets)
        if rows is not step:
            step = Shuffle(inputs=(rows,), partitioning=partitioning, key=key)
        beside = _beside(step, partitioning)
        partners = [self._tables.get(lookup.table) for lookup in request.lookups]

        def looked_up(table: Snapshot, lookup: Lookup) -> PlanStep:
            is_beside = beside and table.record.group == beside.record.group and lookup.on == key
            return TableScan.of(table, lookup.schema) if is_beside else whole(table, lookup)

        read = {table.record.name: table for table in [*inputs_of(statement), *partners]}
        return Supply(
            inputs=(step, *map(looked_up, partners, request.lookups)),
            partitioning=partitioning,
            key=key,
            beside=beside,
            tables=list(read.values()),
            stored_sql=statement.stored_sql,
            condition=kept,
        )

    def _prepared(self, columns: str, where: str = "") -> Statement:
        text = f"SELECT {columns} FROM (\n{self._sql.text}\n) {where}"
        return prepare(text, self._sql.parameters, self._tables, self._sql.timezone)

    def _planned(self, request: Request, key: Sequence[str] = ()) -> tuple[Fragment, Statement]:
        """Plan the wanted rows and columns, and after those the values of a `key` to hash."""
        columns, where = list(map(quoted, request.schema.names)), ""
        for name in key:
            kind = str(kind_of(request.schema.field(name).type))
            columns.append(f"CAST({quoted(name)} AS {HASHED_AS[kind]})")
        if request.condition is not None:
            with sealed() as connection:
                where = f"WHERE {syntax.spelled(connection, request.condition.condition)}"
        statement = self._prepared(", ".join(columns), where)
        with statement.binder.connection:
            machines = machines_of(self._tables.cluster)
            # A task's slices are sized by the columns of its scans.
            narrow = without_stars(statement, machines) or statement
            plan, cost = plan_query(narrow, machines), partial(self._cost, request)
            root = cheapest(narrow, plan, self._tables, machines, cost=cost)[1].root
        assert isinstance(root, Fragment)
        share = len(request.schema) / max(len(self.available), len(request.schema))
        return replace(root, estimate=root.size * share), statement

    def _cost(self, request: Request, rows: PlanStep) -> float:
        is_local = isinstance(rows, Fragment) and self._keeps_units(rows, request)
        return cost_of(rows) + (0 if is_local else MOVING * scanned_bytes(rows))

    def _keeps_units(self, rows: Fragment, request: Request) -> bool:
        """Return whether each unit's rows are in the bucket that a table with its key would use."""
        found = rows.partitioning
        if not isinstance(found, Partitioning) or len(rows.key) != len(found.key_kinds):
            return False
        fields = map(request.schema.field, rows.key)
        return set(rows.key) <= set(request.unit) and all(
            kind in (kind_of(field.type), mark_of(field)) or (kind == UUID and rows.is_by_key)
            for field, kind in zip(fields, found.key_kinds, strict=True)
        )

    def _own(self, name: str | None) -> str | None:
        return None if name is None else names.find(name, self.available.names)

    def _key(self, source: TableSource) -> tuple[str, ...]:
        """Return the columns that have the names and the kinds of a table's key, or else none."""
        found = tuple(filter(None, map(self._own, source.key)))
        kinds = tuple(kind_of(self.available.field(name).type) for name in found)
        return found if kinds == source.key_kinds else ()

    def _time(self, sources: Sequence[TableSource]) -> str:
        """Find the column that is named as a table's time is, or else the only one of times."""
        times = [field.name for field in self.available if pa.types.is_timestamp(field.type)]
        kept = {self._own(source.time) for source in sources}
        found = [name for name in times if name in kept] or times
        if not found:
            raise UsageError(
                f"{self.names[0]} has no time column",
                "select the time of its events, as a timestamp",
            )
        if len(found) > 1:
            raise UsageError(
                f"{self.names[0]} has several possible time columns: {names.listing(found)}",
                "let the events' time be the only one that is named as a table's time column is",
            )
        return str(found[0])


def _beside(step: PlanStep, partitioning: Partitioning) -> Snapshot | None:
    """Return a table in whose buckets a step runs, if its rows have not left them."""
    if not isinstance(step, Fragment) or not step.is_by_key:
        return None
    tables = (
        scan.table for scan in step.own_scans() if isinstance(scan.partitioning, Partitioning)
    )
    alike = (
        t for t in tables if (t.record.group.key_kinds, t.record.group.buckets) == partitioning
    )
    return next(alike, None)
