"""Finds a query's CTEs, and gives each a name that means it alone."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node


class Renamer:
    """Gives each CTE a name that no other CTE and no table has."""

    def __init__(self, tables: Iterable[str]) -> None:
        self._taken = set(map(fold, tables))

    def renamed(self, tree: Any, visible: Mapping[str, str]) -> Any:
        return syntax.rewritten(tree, lambda node: self._changed(node, visible))

    def _changed(self, node: Node, visible: Mapping[str, str]) -> Node | None:
        if node.get("type") == "BASE_TABLE" and not node["schema_name"]:
            name = visible.get(fold(node["table_name"]), node["table_name"])
            named = {"table_name": name, "qualified_name": {"path": [name]}}
            return node | named | {"alias": node["alias"] or node["table_name"]}
        if not syntax.is_query(node) or not syntax.ctes(node):
            return None
        visible, ctes = dict(visible), []
        for cte in syntax.ctes(node):
            name = cte["key"]
            while fold(name) in self._taken:
                name += "'"
            self._taken.add(fold(name))
            body, after = cte["value"]["query_node"], visible | {fold(cte["key"]): name}
            if body["type"] == "RECURSIVE_CTE_NODE":
                left, right = (
                    self.renamed(body["left"], visible),
                    self.renamed(body["right"], after),
                )
                body = body | {"cte_name": name, "left": left, "right": right}
            else:
                body = self.renamed(body, visible)
            ctes.append({"key": name, "value": cte["value"] | {"query_node": body}})
            visible = after
        rest: Node = self.renamed(node | {"cte_map": {"map": []}}, visible)
        return rest | {"cte_map": {"map": ctes}}


def _definitions(tree: Any) -> Iterator[Node]:
    """Yield the CTEs of a tree, each after those that it may use."""
    for node in syntax.own(tree):
        if syntax.is_query(node):
            for cte in syntax.ctes(node):
                yield from _definitions(cte)
                yield cte
            yield from _definitions([value for name, value in node.items() if name != "cte_map"])


def definitions_by_name(query: Node) -> dict[str, Node]:
    return {fold(cte["key"]): cte for cte in _definitions(query)}


def table_names(tree: Any) -> set[str]:
    return {fold(n["table_name"]) for n in syntax.walk(tree) if n.get("type") == "BASE_TABLE"}


def without_unused_ctes(query: Node) -> Node:
    while unused := definitions_by_name(query).keys() - table_names(query):

        def change(node: Node, unused: set[str] = unused) -> Node | None:
            if not syntax.is_query(node):
                return None
            kept = [cte for cte in syntax.ctes(node) if fold(cte["key"]) not in unused]
            parts = node | {"cte_map": {"map": kept}}
            return {name: syntax.rewritten(part, change) for name, part in parts.items()}

        query = syntax.rewritten(query, change)
    return query
