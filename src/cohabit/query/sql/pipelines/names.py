"""Replaces each name in an expression with what it stands for in a pipeline.

Where DuckDB's choice between a column and an alias is not plain, the query is left to DuckDB.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cohabit.query.duck.text import fold
from cohabit.query.plan.pipeline import Rows
from cohabit.query.sql.pipelines.columns import UnsupportedError
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate, is_expanding
from cohabit.query.sql.trees.syntax import Node

_REFUSED = {"STAR", "POSITIONAL_REFERENCE", "COLLATE", "DEFAULT"}
_FUNCTIONS = re.compile(
    r"(session_|current_)?user|current_(catalog|schema|role|date|time|timestamp)|localtime(stamp)?"
)
_MOST_NODES = 5000
"""The largest expression. Aliases that each use the last one twice would double it each time."""


class Named(NamedTuple):
    """One column of a FROM clause or a select list, as an expression over a pipeline's columns."""

    name: str
    value: Node
    table: str = ""
    needs_table: bool = False
    """Whether USING has put another column in this one's place, for its bare name and for `*`."""


class Table(NamedTuple):
    """A table, a join or a subquery in a pipeline."""

    rows: Rows
    columns: list[Named]


@dataclass(frozen=True)
class Names:
    """What the names in one clause of a SELECT can mean."""

    columns: Sequence[Named]
    scalar: Callable[[Node], Node]
    """Gives the value of a subquery that is the same for all rows, and refuses any other."""
    aliases: Mapping[str, Node] = field(default_factory=dict)
    is_strict: bool = False
    """Whether to refuse a name outside aggregates that is both a column and another alias."""
    preferred: frozenset[str] = frozenset()
    """The aliases that then hide their columns instead."""
    outer: "Names | None" = None
    parameters: frozenset[str] = frozenset()
    """The parameters of the lambdas around, which have names that nothing else has."""

    def resolved(self, expression: Node) -> Node:
        found: Node = syntax.rewritten(syntax.aliased(expression, ""), self._changed)
        if sum(1 for _ in syntax.walk(found)) > _MOST_NODES:
            raise UnsupportedError
        return found

    def starred(self, star: Node) -> list[Named]:
        """Return the columns that a star stands for."""
        if star["columns"] or star["expr"] or star["qualified_exclude_list"] or star["rename_list"]:
            raise UnsupportedError
        table, left_out = fold(star["relation_name"]), set(map(fold, star["exclude_list"]))
        own = [c for c in self.columns if (c.table == table if table else not c.needs_table)]
        replaced = {fold(each["key"]): each["value"] for each in star["replace_list"]}
        if not own or ((left_out or replaced) and len({c.name for c in own}) < len(own)):
            raise UnsupportedError
        return [
            Named(c.name, self.resolved(replaced[c.name]) if c.name in replaced else c.value)
            for c in own
            if c.name not in left_out
        ]

    def _changed(self, node: Node) -> Node | None:
        if node.get("class") in _REFUSED or is_expanding(node):
            raise UnsupportedError
        if node.get("class") == "SUBQUERY":
            return syntax.aliased(self.scalar(syntax.aliased(node, "")), node["alias"])
        if node.get("type") == "GROUPING_FUNCTION":
            raise UnsupportedError
        if self.is_strict and is_aggregate(node):
            return syntax.aliased(replace(self, is_strict=False).resolved(node), node["alias"])
        if node.get("syntax_type") == "LAMBDA_KEYWORD":
            own = {each["column_names"][0] for each in syntax.of_class(node["lhs"], "COLUMN_REF")}
            return node | {
                "expr": replace(self, parameters=self.parameters | own).resolved(node["expr"])
            }
        if node.get("class") != "COLUMN_REF":
            return None
        if node["column_names"][0] in self.parameters:
            return node
        return syntax.aliased(self._value(node), node["alias"])

    def _value(self, node: Node) -> Node:
        path = node["column_names"]
        found, first, name = self._find(path), fold(path[0]), syntax.bare_name(node) or ""
        alias = self.aliases.get(name)
        if alias is not None and self.is_strict and name in self.preferred:
            return alias
        if len(found) == 1 and not (self.is_strict and alias not in (None, found[0].value)):
            return found[0].value
        is_table = any(first == column.table for column in self.columns)
        if not found and len(path) > 1 + is_table and self._find(path[: 1 + is_table]):
            owner = self._value(node | {"column_names": path[:-1]})
            return syntax.call("struct_extract", owner, syntax.constant(path[-1]))
        # It may be a table's whole row, or a function that needs no brackets.
        if found or is_table or self._find([first]) or _FUNCTIONS.fullmatch(name):
            raise UnsupportedError
        if alias is not None:
            return alias
        if self.outer is None:
            raise UnsupportedError
        return self.outer._value(node)

    def _find(self, path: Sequence[str]) -> list[Named]:
        *table, name = map(fold, path)
        return [
            column
            for column in self.columns
            if column.name == name
            and ([column.table] == table if table else not column.needs_table)
        ]
