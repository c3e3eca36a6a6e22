"""Guesses the size of a query's rows, from the sizes of its tables alone."""

from collections.abc import Sequence
from typing import Any

from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

_UNKNOWN_ROWS = 100
_SELECTIVITY = 0.25
_FEWEST_KEPT = 0.02
_GROUPS_EXPONENT = 0.7
"""A column of n rows is taken to have n to this power distinct values."""
_VARYING_TYPES = {"varchar", "blob", "list", "map", "struct", "array", "geometry"}


def rows(statement: Statement, node: Node) -> float:
    """Estimate the rows of a query or of a FROM clause. A join is as large as its larger side."""
    if node["type"] == "JOIN":
        return max(rows(statement, node["left"]), rows(statement, node["right"]))
    if node["type"] == "SUBQUERY":
        return rows(statement, node["subquery"]["node"])
    if node["type"] == "BASE_TABLE":
        return _table_rows(statement, fold(node["table_name"]))
    if node["type"] == "SET_OPERATION_NODE":
        count = sum(rows(statement, child) for child in node["children"])
    elif node["type"] == "SELECT_NODE":
        count = _selected_rows(statement, node)
    else:
        return _UNKNOWN_ROWS
    limit = syntax.integer((syntax.modifier(node, "LIMIT") or {}).get("limit"))
    return count if limit is None else min(count, limit)


def row_bytes(types: Sequence[Any]) -> int:
    return sum(24 if kind.id in _VARYING_TYPES else 8 for kind in types)


def _table_rows(statement: Statement, name: str) -> float:
    if name in statement.ctes:
        return rows(statement, statement.body(name))
    if name in statement.exchanges:
        return statement.exchanges[name].rows
    source = statement.sources[name]
    if source.given is not None:
        return len(source.given)
    return _UNKNOWN_ROWS if source.is_in_caller else source.table.rows


def _selected_rows(statement: Statement, select: Node) -> float:
    conditions = syntax.conjuncts(select["where_clause"]) + syntax.conjuncts(select["having"])
    kept = _SELECTIVITY ** sum(not _is_link(each) for each in conditions)
    count = rows(statement, select["from_table"]) * max(kept, _FEWEST_KEPT)
    distinct = syntax.modifier(select, "DISTINCT")
    if outputs.is_aggregated(select):
        groups = len(select["group_expressions"]) or int(outputs.is_grouped_by_all(select))
    elif distinct:
        groups = len(distinct["distinct_on_targets"] or select["select_list"])
    else:
        return count
    return float(count ** (1 - (1 - _GROUPS_EXPONENT) ** groups))


def _is_link(condition: Node) -> bool:
    sides = [condition["left"], condition["right"]] if condition["type"] == "COMPARE_EQUAL" else []
    return bool(sides) and all(side["class"] == "COLUMN_REF" for side in sides)
