"""Finds the columns that a query groups, joins or looks up by, for the notes of `advise`."""

from collections.abc import Iterable, Iterator

from cohabit.query.duck.text import fold
from cohabit.query.plan.steps import KeyUses
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.calls import is_constant
from cohabit.query.sql.trees.syntax import Node


def key_uses(query: Node) -> KeyUses:
    grouped, joined, pinned = list[Node](), list[Node](), list[Node]()
    for node in syntax.walk(query):
        if node.get("type") == "SELECT_NODE":
            grouped += _groups(node)
            for each in syntax.conjuncts(node["where_clause"]):
                pinned += _pinned(each)
        elif node.get("class") in ("WINDOW", "FUNCTION"):
            grouped += syntax.arguments(node) if node.get("distinct") else []
            grouped += node.get("partitions", [])
        elif node.get("type") == "COMPARE_EQUAL":
            sides = [node["left"], node["right"]]
            joined += sides if all(side["class"] == "COLUMN_REF" for side in sides) else []
        joined += map(syntax.column, node.get("using_columns", ()))
    return KeyUses(_names(grouped), _names(joined), _names(pinned))


def _groups(select: Node) -> Iterator[Node]:
    items, distinct = select["select_list"], syntax.modifier(select, "DISTINCT")
    if select["aggregate_handling"] == "FORCE_AGGREGATES":
        yield from items
    targets = distinct["distinct_on_targets"] or items if distinct else []
    for term in (*select["group_expressions"], *targets):
        position = syntax.integer(term) or 0
        yield items[position - 1] if 0 < position <= len(items) else term


def _pinned(condition: Node) -> list[Node]:
    is_test = condition["type"] in ("COMPARE_EQUAL", "COMPARE_IN")
    varying = (
        [each for each in syntax.children(condition) if not is_constant(each)] if is_test else []
    )
    return varying if len(varying) == 1 else []


def _names(nodes: Iterable[Node]) -> frozenset[str]:
    return frozenset(fold(n["column_names"][-1]) for n in nodes if n.get("class") == "COLUMN_REF")
