"""Plans a part of a query's result, for a refresh: some periods, some keys, or a sum of two.

    SELECT ts::date AS day, count(*) FROM t GROUP BY 1
    SELECT ts::date AS day, count(*) FROM (SELECT ts FROM t WHERE ts::date BETWEEN ...) t GROUP BY 1
    SELECT day, sum(n) FROM (SELECT day, n FROM stored UNION ALL SELECT ts::date ...) GROUP BY 1

A rewrite is dropped if DuckDB gives it other types.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from cohabit.common.logical_types import mark_of
from cohabit.query.duck.databases import quoted
from cohabit.query.duck.queries import by_position
from cohabit.query.duck.text import fold
from cohabit.query.plan.parts import Dependence, InRanges
from cohabit.query.plan.steps import PlanStep
from cohabit.query.sql.analyze.ctes import definitions_by_name
from cohabit.query.sql.analyze.dependence import (
    BesideError,
    Flows,
    UnprovenError,
    has_collation,
    is_stored_exactly,
)
from cohabit.query.sql.analyze.locality import Locality, TooLargeError
from cohabit.query.sql.analyze.periods import TimePeriod, expression
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.planner import plan_query
from cohabit.query.sql.rules.planning import Machines
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.snapshot import Snapshot, given_table

_KEYS, _STORED = "cohabit changed keys", "cohabit stored rows"


class SqlParts:
    """The parts of one statement's result. Its binder must stay open."""

    def __init__(self, statement: Statement, machines: Machines) -> None:
        assert statement.query is not None
        self._statement, self._query, self._machines = statement, statement.query, machines
        self._binder = statement.binder
        self._combiners: Sequence[str | None] | None = None

    def dependence(self, tables: Collection[str]) -> Dependence | None:
        statement, followed = self._statement, frozenset(tables)
        try:
            flow = Flows(statement, Locality(statement, self._query), followed).query(self._query)
        except BesideError as beside:
            return self.dependence(followed | {beside.table})
        except (UnprovenError, TooLargeError, RecursionError):
            return None
        stored = [each for each in statement.sources.values() if each.operator is None]
        sources = {each.table.record.name: each for each in stored}
        periods = [
            TimePeriod(place, functions, sources, self._binder)
            for place, functions in flow.periods.items()
            if functions.keys() == followed and not has_collation(statement)
            if {each.kind for each in functions.values()} == {str(statement.bound.types[place])}
        ]
        self._combiners = self._combiners or flow.combiners
        adds_up = flow.combiners is not None and is_stored_exactly(statement)
        return Dependence(followed, flow.is_row_by_row, adds_up, periods)

    def planned(
        self, only: InRanges | pa.Array | None, added_to: Snapshot | None
    ) -> PlanStep | None:
        query, sources = self._query, dict(self._statement.sources)
        narrowed = sources.copy()
        if added_to is not None:
            sources[_STORED] = self._declared(TableSource(_STORED, added_to))
            query, narrowed = self._added_to(sources[_STORED]), {_STORED: sources[_STORED]}
        conditions: dict[str, Node] = {}
        if isinstance(only, InRanges):
            conditions = self._in_ranges(only, narrowed)
        elif only is not None:
            keyed = {n: each for n, each in narrowed.items() if each.partitioning and each.key}
            fields = [each.schema.field(each.key[0]) for each in keyed.values()]
            if len({(field.type, mark_of(field)) for field in fields}) != 1:
                return None
            rows = pa.Table.from_arrays([only], schema=pa.schema([fields[0].with_name("key")]))
            view = next(iter(keyed.values())).table.view
            sources[_KEYS] = self._declared(TableSource(_KEYS, given_table(_KEYS, rows, view)))
            among = f"IN (SELECT key FROM {quoted(_KEYS)})"
            conditions = {
                name: expression(self._binder, f"{quoted(each.key[0])} {among}")
                for name, each in keyed.items()
            }
        query = _filtered(query, sources, conditions)
        bound = self._binder.bind(query)
        if bound is None or not bound.has_types_of(self._statement.bound):
            return None
        ctes = definitions_by_name(query)
        statement = replace(
            self._statement, query=query, bound=bound, sources=sources, ctes=ctes, exchanges={}
        )
        return plan_query(statement, self._machines).root

    def _declared(self, source: TableSource) -> TableSource:
        self._binder.declare(source.name, source.schema)
        meets_uuids = any(each.meets_uuids for each in self._statement.sources.values())
        return replace(source, meets_uuids=meets_uuids)

    def _in_ranges(self, only: InRanges, sources: Mapping[str, TableSource]) -> dict[str, Node]:
        period, found = only.period, {}
        assert isinstance(period, TimePeriod)
        edges = {
            f"{end}{at}": period.constant(edge)
            for at, pair in enumerate(only.ranges)
            for end, edge in zip("ab", pair, strict=True)
        }
        terms = [f"x BETWEEN a{at} AND b{at}" for at in range(len(only.ranges))]
        text = " OR ".join(terms + ["x IS NULL"] * only.with_nulls) or "false"
        for name, source in sources.items():
            if name == _STORED:
                value = syntax.column(source.schema.names[period.column])
            elif not source.operator and (own := period.functions.get(source.table.record.name)):
                value = own.of(syntax.column(str(source.time)))
            else:
                continue
            found[name] = _with_values(expression(self._binder, text), edges | {"x": value})
        return found

    def _added_to(self, stored: TableSource) -> Node:
        assert self._combiners is not None
        own = self._binder.bind(syntax.all_rows(_STORED))
        assert own is not None
        read, items, groups = [], [], []
        columns = zip(own.names, own.types, self._statement.bound.types, strict=True)
        for place, ((name, has, kind), by) in enumerate(zip(columns, self._combiners, strict=True)):
            column, cast = quoted(by_position(place)), "" if str(has) == str(kind) else f"::{kind}"
            read.append(f"{quoted(name)}{cast} AS {column}")
            items.append(f"{by}({column})::{kind}" if by else column)
            groups += [] if by else [column]
        both = f"SELECT {', '.join(read)} FROM {quoted(stored.name)} UNION ALL SELECT 1"
        text = f"SELECT {', '.join(items)} FROM ({both}) AS parts GROUP BY {', '.join(groups)}"
        (query,) = syntax.parse(self._binder.connection, text)
        new = self._query | {"cte_map": {"map": []}, "modifiers": []}
        query["from_table"]["subquery"]["node"]["children"][1] = new
        return query | {"cte_map": self._query["cte_map"]}


def _with_values(tree: Node, values: Mapping[str, Node]) -> Node:
    def change(node: Node) -> Node | None:
        return values.get(syntax.bare_name(node) or "") if "class" in node else None

    found: Node = syntax.rewritten(tree, change)
    return found


def _filtered(query: Node, sources: Mapping[str, TableSource], by: Mapping[str, Node]) -> Node:
    """Put a subquery with a condition in place of each mention of some tables."""
    used = syntax.mentioned(query)

    def change(node: Node) -> Node | None:
        name = fold(node["table_name"]) if node.get("type") == "BASE_TABLE" else ""
        if name not in by:
            return None
        every = sources[name].schema.names
        columns = [each for each in every if used is None or fold(each) in used] or every[:1]
        table = syntax.table(node["table_name"])
        rows = syntax.select(list(map(syntax.column, columns)), table, where_clause=by[name])
        kept = {part: node[part] for part in ("sample", "column_name_alias")}
        return syntax.subquery(rows, node["alias"] or node["table_name"]) | kept

    found: Node = syntax.rewritten(query, change)
    return found
