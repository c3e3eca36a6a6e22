"""Lets a task aggregate a table in kernels before DuckDB sees it: by key, or by repetitive text.

    SELECT country, sum(x) FROM events JOIN users USING (k) GROUP BY 1
    SELECT country, sum("sum of x") FROM summary JOIN partner USING (k) GROUP BY 1

It is safe if the table's other columns are used only inside aggregates that can be merged, and if
each of its rows reaches the aggregates as often as the other rows of its group do. The time may
also be compared with constants, or be rounded down as in `ts::DATE`. Keys that are only counted or
joined become numbers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from cohabit.common.column_types import is_bytes
from cohabit.common.units import NANOSECONDS
from cohabit.query.duck.text import fold
from cohabit.query.measures import Measure, can_measure
from cohabit.query.operators.summaries.by_key import KeySummary
from cohabit.query.operators.summaries.by_value import ValueSummary
from cohabit.query.operators.summaries.interface import KEYS, PARTNER, SUMMARY, Summary, Window
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.scope import Scope
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.column_uses import groups_by_period, only_joins_keys, uses_of
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.functions import is_aggregate, is_expanding
from cohabit.query.sql.trees.pruning import exact_times
from cohabit.query.sql.trees.syntax import Node

COUNTS = {"count", "count_star"}


class WithSummary(NamedTuple):
    """A query in which `SUMMARY` stands for one mention of `source`, and `PARTNER` for another."""

    query: Node
    source: TableSource
    summary: Summary
    partner: TableSource | None = None


def with_summary(statement: Statement, query: Node, locality: Locality) -> WithSummary | None:
    for select in (n for n in syntax.walk(query) if n.get("type") == "SELECT_NODE"):
        scope = locality.scope_of(select)
        if scope is None or not _merges_rows(select, scope) or not _is_simple(select):
            continue
        # The query around it can see the names that its columns get from their text.
        unnamed = [item for item in select["select_list"] if not item["alias"]]
        if select is not query and any(map(is_aggregate, syntax.own(unnamed))):
            continue
        tables = [
            (t, statement.sources.get(fold(t["table_name"])))
            for t in _kept_tables(select["from_table"])
        ]
        stored = [(t, s) for t, s in tables if s and s.partitioning and s.key and not s.operator]
        for table, source in sorted(stored, key=lambda each: -each[1].table.memory_bytes)[:1]:
            if found := _summarized(statement.binder, select, scope, table, source):
                found = _with_partner(statement, found, scope) or found
                return found._replace(query=_replaced(query, select, found.query))
    return None


def total(counts: Node) -> Node:
    return syntax.cast(syntax.coalesce(syntax.call("sum", counts), syntax.constant(0)), "BIGINT")


def _kept_tables(node: Node) -> Iterator[Node]:
    """Yield the tables of a FROM clause for which no join puts in nulls, or picks among rows."""
    if node["sample"]:
        return
    if node["type"] == "BASE_TABLE" and not node["column_name_alias"]:
        yield node
    elif node["type"] == "JOIN" and node["ref_type"] in ("REGULAR", "CROSS"):
        if node["join_type"] in ("INNER", "LEFT", "SEMI", "ANTI"):
            yield from _kept_tables(node["left"])
        if node["join_type"] == "INNER":
            yield from _kept_tables(node["right"])


def _merges_rows(select: Node, scope: Scope) -> bool:
    if outputs.is_grouped_by_all(select):
        # With only constants, it has no groups and is a plain projection.
        items = list(syntax.own(select["select_list"]))
        columns = (node for node in items if node.get("class") == "COLUMN_REF")
        return any(map(is_aggregate, items)) or any(map(scope.own, columns))
    distinct = syntax.modifier(select, "DISTINCT")
    is_distinct = distinct is not None and not distinct["distinct_on_targets"]
    has_window = bool(syntax.of_class(outputs.after_filter(select), "WINDOW"))
    return outputs.is_aggregated(select) or (is_distinct and not has_window)


def _is_simple(select: Node) -> bool:
    parts = [value for name, value in select.items() if name != "cte_map"]
    if any(syntax.is_query(node) or is_expanding(node) for node in syntax.own(parts)):
        return False
    return not select["sample"] and syntax.mentioned(parts) is not None


def _replaced(tree: Node, old: Node, new: Node) -> Node:
    changed: Node = syntax.rewritten(tree, lambda node: new if node is old else None)
    return changed


def _summarized(
    binder: Binder, select: Node, scope: Scope, table: Node, source: TableSource
) -> WithSummary | None:
    is_alone = select["from_table"] is table
    is_by_key = is_alone and outputs.groups_by_key(select, scope)
    rewriter = _Rewriter(scope, table, source, is_by_key)
    select, window = rewriter.without_window(binder, select)
    if (changed := rewriter.merging(select)) is None:
        return None
    uses, measures = uses_of(changed, scope, rewriter.alias, source), rewriter.measures
    uses_key = bool(uses.keys or uses.counts_of_keys)
    if is_alone and len(uses.others) == 1 and not (uses_key or uses.seconds):
        (field,) = (field for field in source.schema if fold(field.name) in uses.others)
        if not is_bytes(field.type) or any(measure.kind == "distinct" for measure in measures):
            return None
        return WithSummary(changed, source, ValueSummary(measures, source.time, window, field.name))
    if uses.others or (is_alone and not uses_key):
        return None
    numbers_keys = len(source.key) == 1 and not uses.keys
    summary = KeySummary(measures, source.time, window, source.key, numbers_keys=numbers_keys)
    if not uses.seconds:
        rows = _ungrouped(select, rewriter.values) if is_by_key else None
        return WithSummary(rows or changed, source, replace(summary, has_keys_once=bool(rows)))
    kind = source.schema.field(source.time).type
    is_plain = pa.types.is_timestamp(kind) and kind.unit != "ns"
    # The periods of a summary are those of UTC.
    if (
        not is_plain
        or (kind.tz and binder.timezone)
        or any(measure.kind == "distinct" for measure in measures)
    ):
        return None
    summary = replace(summary, period=min(uses.seconds) * 10**9 // NANOSECONDS[kind.unit])
    if is_alone and numbers_keys and groups_by_period(select, scope, min(uses.seconds)):
        # No key is counted twice, as it is in one slice, and a group has one period.
        for call in uses.counts_of_keys:
            counted = syntax.aliased(total(syntax.column(rewriter.alias, KEYS.name)), call["alias"])
            call.clear()
            call.update(counted)
        summary = replace(summary, measures=[*measures, KEYS])
    return WithSummary(changed, source, summary)


class _Rewriter:
    """Puts the summary in the place of one table, and finds the measures that this takes."""

    def __init__(self, scope: Scope, table: Node, source: TableSource, is_by_key: bool) -> None:
        self.alias = fold(table["alias"] or table["table_name"])
        self.measures: list[Measure] = []
        self.values = {id(table): syntax.table(SUMMARY, self.alias)}
        """What replaces the table, and each aggregate if its group has just one row, by node id."""
        self._scope = scope
        self._table = table
        self._source = source
        self._is_by_key = is_by_key

    def without_window(self, binder: Binder, select: Node) -> tuple[Node, Window | None]:
        """Take the comparisons of the time with constants out of WHERE, as a window of time."""
        time, window, others = self._source.time, None, []

        def is_time(node: Node) -> bool:
            return (field := self._field(node)) is not None and field.name == time

        for condition in syntax.conjuncts(select["where_clause"]):
            kind = self._source.schema.field(time).type if time else pa.null()
            if (bounds := exact_times(binder, condition, is_time, kind)) is None:
                others.append(condition)
                continue
            first, last = window or Window()
            window = Window(max(first, bounds[0]), min(last, bounds[1]))
        return select | {"where_clause": syntax.all_of(others)}, window

    def merging(self, select: Node) -> Node | None:
        """Rewrite each aggregate as a merge of measures, or return None if one cannot be."""
        is_refused = False

        def change(node: Node) -> Node | None:
            nonlocal is_refused
            if node is self._table:
                return self.values[id(node)]
            if not is_aggregate(node):
                return node if node is select["cte_map"] else None
            found = self._aggregate(node)
            is_refused |= found is None
            return syntax.aliased(found or node, node["alias"])

        changed: Node = syntax.rewritten(select, change)
        return None if is_refused else changed

    def _aggregate(self, call: Node) -> Node | None:
        name, given = fold(call["function_name"]), syntax.arguments(call)
        field = self._field(given[0]) if len(given) == 1 else None
        if call["filter"] or call["order_bys"]["orders"] or call["export_state"]:
            return None
        if name != "count_star" and (field is None or field.name in self._source.key):
            is_unmoved = name in ("min", "max") or (name == "count" and call["distinct"])
            return call if is_unmoved and len(given) == 1 else None
        kind = (
            "distinct"
            if call["distinct"]
            else {"avg": "sum", "count_star": "count"}.get(name, name)
        )
        if kind in ("first", "last") or (field and not can_measure(kind, field.type)):
            return None
        if call["distinct"] and not (self._is_by_key and name == "count"):
            return None
        value = column = self._measured(kind, field)
        if kind == "sum" and field and pa.types.is_integer(field.type):
            value = syntax.cast(column, "HUGEINT")
        merged = total(column) if name in COUNTS else syntax.call(kind, column)
        if name == "avg":
            count = self._measured("count", field)
            value, merged = syntax.call("/", value, count), syntax.call("/", merged, total(count))
        self.values[id(call)] = syntax.aliased(value, call["alias"])
        return merged

    def _field(self, node: Node) -> pa.Field | None:
        column = self._scope.own(node)
        return column.stored[1] if column and column.stored and column.table == self.alias else None

    def _measured(self, kind: str, field: pa.Field | None) -> Node:
        if (measure := Measure(kind, field and field.name)) not in self.measures:
            self.measures.append(measure)
        return syntax.column(self.alias, measure.name)


def _ungrouped(select: Node, values: Mapping[int, Node]) -> Node | None:
    """Rewrite a SELECT without GROUP BY, for a summary with one row a group, or return None.

    `values` has what replaces each aggregate, by the id of its node.
    """
    later = outputs.after_filter(select)
    if select["having"] or any(
        node.get("class") == "WINDOW"
        or node.get("type") == "GROUPING_FUNCTION"
        or (is_aggregate(node) and id(node) not in values)
        for node in syntax.walk(later)
    ):
        return None
    rows: Node = syntax.rewritten(select, lambda node: values.get(id(node)))
    return rows | {
        "group_expressions": [],
        "group_sets": [],
        "aggregate_handling": "STANDARD_HANDLING",
    }


def _with_partner(statement: Statement, found: WithSummary, scope: Scope) -> WithSummary | None:
    """Number the keys of a stored table that the summary is joined with, or return None.

    That needs a join of just the two on their keys, which are otherwise at most counted.
    """
    join, source = found.query["from_table"], found.source
    if join["type"] != "JOIN" or len(source.key) != 1 or not isinstance(found.summary, KeySummary):
        return None
    sides = [join["left"], join["right"]]
    if any(s["type"] != "BASE_TABLE" or s["sample"] or s["column_name_alias"] for s in sides):
        return None
    (other,) = (side for side in sides if side["table_name"] != SUMMARY)
    partner = statement.sources.get(fold(other["table_name"]))
    if partner is None or partner.operator or partner.partitioning != source.partitioning:
        return None
    if not only_joins_keys(found.query, scope, {fold(source.key[0]), fold(partner.key[0])}):
        return None
    numbered = syntax.table(PARTNER, other["alias"] or other["table_name"])
    summary = replace(found.summary, numbers_keys=True)
    return WithSummary(_replaced(found.query, other, numbered), source, summary, partner)
