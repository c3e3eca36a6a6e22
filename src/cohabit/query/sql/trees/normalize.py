"""Spells a query so that each name in it means one thing, wherever its expression is moved.

    s.lower()                    lower(s)
    lambda n: n % 2              lambda "n #0": "n #0" % 2
    struct_pack(k)               struct_pack(k := k)
    device.kind                  "device.kind", if that is a column and `device` is nothing

A column of a SELECT keeps the name that its first spelling gave it.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from cohabit.query.duck.databases import Connection
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_expanding
from cohabit.query.sql.trees.syntax import Node

_SCHEMAS = {"main", "temp", "system", "memory", "pg_catalog", "information_schema"}
_NAME_THEIR_FIELDS = {"struct_pack": 0, "union_value": 0, "struct_insert": 1, "struct_update": 1}
"""The functions that name fields after their arguments, each with the first such position."""
_MISSING_SIDES = {"LEFT": ["right"], "RIGHT": ["left"], "FULL": ["left", "right"]}
_MADE_UP = re.compile(r" #\w+$")

Parameters = Mapping[str, str]
"""The new names of the enclosing lambdas' parameters, by their folded ones."""


def normalized(connection: Connection, tree: Any, columns: Collection[str], salt: str = "") -> Any:
    """Rewrite a tree so that each name in it means one thing.

    `columns` are folded names. `salt` keeps a macro's lambdas apart from those of its arguments.
    """
    return _Normalizer(connection, tree, columns, salt).visit(tree, {})


def why_unmovable(tree: Any) -> str | None:
    """Return why no rewrite of this tree is safe, however it is spelled, or None."""
    tables = _table_names(tree)
    for node in syntax.walk(tree):
        if any(map(_MADE_UP.search, _identifiers(node))):
            return "it has a name like those that the planner makes up"
        if fold(node.get("function_name", "")) == "alias":
            return "alias() tells how an expression is spelled"
        if node.get("type") == "SELECT_NODE" and _has_shadowed_term(node, tables):
            return "a name in ORDER BY or DISTINCT ON is that of two different columns"
        if _is_lambda(node) and tables & set(_parameters(node)):
            return "a lambda's parameter has the name of a table"
    return None


def with_names(connection: Connection, query: Any, changes: Callable[[Node], bool]) -> Any:
    """Give each column that `changes` its present name as an alias, if its expression names it."""

    def named(node: Node) -> Node | None:
        if node.get("type") != "SELECT_NODE":
            return None
        parts = {name: with_names(connection, part, changes) for name, part in node.items()}
        pairs = zip(node["select_list"], parts["select_list"], strict=True)
        items = [named_like(connection, old, new) if changes(old) else new for old, new in pairs]
        return parts | {"select_list": items}

    return syntax.rewritten(query, named)


def named_like(connection: Connection, old: Node, new: Node) -> Node:
    is_wide = any(n.get("class") == "STAR" or is_expanding(n) for n in syntax.own(old))
    if old["alias"] or is_wide or old["class"] in ("COLUMN_REF", "POSITIONAL_REFERENCE"):
        return new
    return syntax.aliased(new, syntax.spelled(connection, old))


class _Normalizer:
    """Rewrites one tree."""

    def __init__(self, connection: Connection, tree: Any, columns: Collection[str], salt: str):
        self._connection = connection
        self._columns = columns
        self._salt = salt
        self._tables = _table_names(tree)
        self._aliases = {
            fold(n.get("alias", "")) for n in syntax.walk(tree) if n.get("class") != "COLUMN_REF"
        }

    def visit(self, tree: Any, parameters: Parameters) -> Any:
        return syntax.rewritten(tree, lambda node: self._changed(node, parameters))

    def _changed(self, node: Node, parameters: Parameters) -> Node | None:
        if node.get("class") == "COLUMN_REF":
            return node | {"column_names": self._resolved(node["column_names"], parameters)}
        if _is_lambda(node):
            own = [name for name in _parameters(node) if name not in self._tables]
            inner = {**parameters, **{n: f"{n} #{self._salt}{len(parameters)}" for n in own}}
            return node | self._parts(node, inner)
        if node.get("type") == "TABLE_FUNCTION":
            # There, what stands before the function's name is always a schema.
            return node | {"function": self._parts(node["function"], parameters)}
        if node.get("class") == "FUNCTION":
            return self._parts(_with_field_names(self._as_function(node, parameters)), parameters)
        if node.get("type") != "SELECT_NODE":
            return None
        parts = self._parts(node, parameters)
        pairs = zip(node["select_list"], parts["select_list"], strict=True)
        # The planner rewrites subqueries later.
        items = [
            named_like(self._connection, old, new)
            if old != new or syntax.of_class(old, "SUBQUERY")
            else old
            for old, new in pairs
        ]
        return parts | {"select_list": items}

    def _parts(self, node: Node, parameters: Parameters) -> Node:
        return {name: self.visit(part, parameters) for name, part in node.items()}

    def _resolved(self, path: list[str], parameters: Parameters) -> list[str]:
        if fold(path[0]) in parameters:
            return [parameters[fold(path[0])], *path[1:]]
        start = int(fold(path[0]) in self._tables)
        first = fold(path[start]) if start < len(path) else ""
        if first not in self._columns and first not in self._aliases:
            for stop in range(len(path), start + 1, -1):
                if fold(dotted := ".".join(path[start:stop])) in self._columns:
                    return [*path[:start], dotted, *path[stop:]]
        return path

    def _as_function(self, call: Node, parameters: Parameters) -> Node:
        *owner, name = call["qualified_name"]["path"]
        if not owner or (fold(owner[0]) in _SCHEMAS and fold(owner[0]) not in parameters):
            return call
        first = {"name": "", "expression": syntax.column(*owner)}
        named = {"schema": "", "catalog": "", "qualified_name": {"path": [name]}}
        return call | named | {"arguments": [first, *call["arguments"]]}


def _has_shadowed_term(select: Node, tables: set[str]) -> bool:
    """Return whether a bare term means a selected `v.k`, though `k` in FROM has other values.

    That is so if `v` is a struct, or the side of an outer join with USING that may be missing.
    """
    terms = [
        term.get("expression", term)
        for each in select["modifiers"]
        for term in each.get("orders", each.get("distinct_on_targets", ()))
    ]
    if not (bare := set(filter(None, map(syntax.bare_name, terms)))):
        return False
    missing, shared = set[str](), set[str]()
    for join in (n for n in syntax.own(select["from_table"]) if n.get("type") == "JOIN"):
        own = (
            bare if join["ref_type"] == "NATURAL" else bare & set(map(fold, join["using_columns"]))
        )
        for side in _MISSING_SIDES.get(join["join_type"], ()) if own else ():
            missing, shared = missing | _table_names(join[side]), shared | own
    for item in (each for each in select["select_list"] if not each["alias"]):
        *owner, name = map(fold, item.get("column_names", ["", ""]))
        if item["class"] == "STAR" and fold(item["relation_name"]) in missing:
            return True
        is_field = len(owner) > 1 or not tables.issuperset(owner)
        if (is_field and name in bare) or (missing.intersection(owner) and name in shared):
            return True
    return False


def _with_field_names(call: Node) -> Node:
    if (start := _NAME_THEIR_FIELDS.get(fold(call["function_name"]))) is None:
        return call
    given = list(call["arguments"])
    for index, argument in enumerate(given[start:], start):
        if not argument["name"] and argument["expression"]["class"] == "COLUMN_REF":
            name = argument["expression"]["column_names"][-1]
            given[index] = {
                "name": name,
                "expression": syntax.aliased(argument["expression"], name),
            }
    return call | {"arguments": given}


def _is_lambda(node: Node) -> bool:
    """Return whether a node is a lambda with the keyword. An arrow is taken as JSON's operator."""
    return node.get("syntax_type") == "LAMBDA_KEYWORD"


def _parameters(function: Node) -> list[str]:
    return [fold(n["column_names"][0]) for n in syntax.of_class(function["lhs"], "COLUMN_REF")]


def _table_names(tree: Any) -> set[str]:
    tables = (node for node in syntax.walk(tree) if "column_name_alias" in node)
    return {fold(node["alias"] or node.get("table_name", "")) for node in tables}


def _identifiers(node: Node) -> Iterator[str]:
    yield from (node.get(part, "") for part in ("alias", "table_name"))
    for part in ("column_names", "column_name_alias"):
        yield from node.get(part, ())
