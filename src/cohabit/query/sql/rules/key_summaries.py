"""Lets a task aggregate a table by key before DuckDB sees it, which sorted runs make cheap.

It is safe if the table's other columns are used only inside aggregates that can be merged, and if
each of its rows reaches the aggregates as often as the other rows of its key do.
"""

from collections.abc import Iterator

import pyarrow as pa

from cohabit.query.duck import syntax
from cohabit.query.duck.functions import is_aggregate
from cohabit.query.duck.syntax import Node, fold
from cohabit.query.measures import Measure, can_measure
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.scope import Scope
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.partial_aggregates import COUNTS, total

SUMMARY = "summary by key"


def key_summary(
    statement: Statement, query: Node, locality: Locality
) -> tuple[Node, TableSource, list[Measure]] | None:
    """The query, with one mention of a table replaced by the table `SUMMARY`."""
    for select in (n for n in syntax.walk(query) if n.get("type") == "SELECT_NODE"):
        scope = locality.scope_of(select)
        if scope is None or not outputs.is_aggregated(select) or not _is_simple(select):
            continue
        # The query around it can see the names that its columns get from their text.
        unnamed = [item for item in select["select_list"] if not item["alias"]]
        if select is not query and any(map(is_aggregate, syntax.own(unnamed))):
            continue
        tables = [
            (t, statement.sources.get(fold(t["table_name"])))
            for t in kept_tables(select["from_table"])
        ]
        stored = [(t, s) for t, s in tables if s and s.partitioning and s.key and not s.operator]
        for table, source in sorted(stored, key=lambda each: -each[1].table.memory_bytes)[:1]:
            measures: list[Measure] = []
            if changed := _summarized(select, scope, table, source, measures):
                return _replaced(query, select, changed), source, measures
    return None


def kept_tables(node: Node) -> Iterator[Node]:
    """Those of a FROM clause for which no join puts in nulls, or picks among the rows."""
    if node["sample"]:
        return
    if node["type"] == "BASE_TABLE" and not node["column_name_alias"]:
        yield node
    elif node["type"] == "JOIN" and node["ref_type"] in ("REGULAR", "CROSS"):
        if node["join_type"] in ("INNER", "LEFT", "SEMI", "ANTI"):
            yield from kept_tables(node["left"])
        if node["join_type"] == "INNER":
            yield from kept_tables(node["right"])


def _is_simple(select: Node) -> bool:
    parts = [value for name, value in select.items() if name != "cte_map"]
    has_subquery = any(map(syntax.is_query, syntax.own(parts)))
    return not has_subquery and not select["sample"] and syntax.mentioned(parts) is not None


def _replaced(tree: Node, old: Node, new: Node) -> Node:
    changed: Node = syntax.rewritten(tree, lambda node: new if node is old else None)
    return changed


def _summarized(
    select: Node, scope: Scope, table: Node, source: TableSource, measures: list[Measure]
) -> Node | None:
    alias, is_alone = fold(table["alias"] or table["table_name"]), select["from_table"] is table
    is_by_key = is_alone and outputs.groups_by_key(select, scope)
    if is_alone and not is_by_key:
        return None
    others = {fold(name) for name in source.schema.names if name not in source.key}
    is_refused = False

    def field_of(node: Node) -> pa.Field | None:
        column = scope.own(node)
        return column.stored[1] if column and column.stored and column.table == alias else None

    def measured(kind: str, field: pa.Field | None) -> Node:
        if (measure := Measure(kind, field and field.name)) not in measures:
            measures.append(measure)
        return syntax.column(alias, measure.name)

    def aggregate(call: Node) -> Node | None:
        name, given = fold(call["function_name"]), syntax.arguments(call)
        field = field_of(given[0]) if len(given) == 1 else None
        if call["filter"] or call["order_bys"]["orders"] or call["export_state"]:
            return None
        if name == "count_star":
            return total(measured("count", None))
        if field is None or field.name in source.key:
            is_unmoved = name in ("min", "max") or (name == "count" and call["distinct"])
            return call if is_unmoved and len(given) == 1 else None
        kind = "distinct" if call["distinct"] else "sum" if name == "avg" else name
        if kind in ("first", "last"):
            return None
        if (call["distinct"] and not (is_by_key and name == "count")) or not can_measure(
            kind, field.type
        ):
            return None
        if name == "avg":
            mean = syntax.call(
                "/", syntax.call("sum", measured("sum", field)), total(measured("count", field))
            )
            return mean if field.type == pa.float64() else None
        column = measured(kind, field)
        return total(column) if name in COUNTS else syntax.call(name, column)

    def change(node: Node) -> Node | None:
        nonlocal is_refused
        if node is table:
            return syntax.table(SUMMARY, alias)
        if not is_aggregate(node):
            return node if node is select["cte_map"] else None
        found = aggregate(node)
        is_refused |= found is None
        return syntax.aliased(found or node, node["alias"])

    changed: Node = syntax.rewritten(select, change)
    orders = (syntax.modifier(changed, "ORDER") or {}).get("orders", [])
    alone = [term["expression"] for term in orders]
    for node in syntax.walk([value for name, value in changed.items() if name != "cte_map"]):
        is_alias = any(node is term for term in alone) and syntax.bare_name(node) in scope.aliases
        column = scope.own(node) if node.get("class") == "COLUMN_REF" else None
        if not is_alias and (column is None or column.table == alias):
            used = [*node.get("column_names", ()), *node.get("using_columns", ())]
            is_refused |= not others.isdisjoint(map(fold, used))
    return None if is_refused or not measures else changed
