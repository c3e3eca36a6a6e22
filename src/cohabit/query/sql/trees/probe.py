"""Asks DuckDB how it binds a query, and changes the expressions at the places that it names."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa

from cohabit.query.duck.databases import Connection, literal, quoted, run
from cohabit.query.duck.queries import Prototype, Sql
from cohabit.query.duck.spatial.install import prepare_for
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.syntax import Node

Place = tuple[int, int]
"""The start and the length of an expression in a query's text."""


class Probe:
    """Binds queries over native empty tables, as DuckDB cannot show the plan of an Arrow scan."""

    def __init__(self, binder: Binder, schemas: Mapping[str, pa.Schema]) -> None:
        self._binder, self._own = binder, Binder(timezone=binder.timezone)
        for name, schema in schemas.items():
            self._own.declare("declared #0", schema)
            rows = self._own.bind_text(Sql(f"FROM {quoted('declared #0')}", {}, binder.timezone))
            Prototype(rows.sql, rows.names).create(self._own.connection, name)

    def close(self) -> None:
        self._own.connection.close()

    def text_of(self, query: Node) -> str:
        """Spell the query with a constant of the same type for each parameter."""

        def constant(node: Node) -> Node | None:
            if node.get("class") != "PARAMETER":
                return None
            about = [syntax.call("typeof", node), syntax.cast(syntax.aliased(node, ""), "VARCHAR")]
            ((kind, text),) = self._binder.sql(syntax.select(about)).on(connection).fetchall()
            spelled = "NULL" if text is None else literal(text)
            spelled += "" if kind == "VARCHAR" or text is None else f"::{kind}"
            (value,) = syntax.parse(connection, f"SELECT {spelled}")[0]["select_list"]
            return syntax.aliased(value, node["alias"])

        connection = self._binder.connection
        return syntax.unparse(connection, syntax.rewritten(query, constant))

    def plan_of(self, text: str) -> Node:
        """Return a query's bound plan. If it has an `error`, it describes that instead."""
        prepare_for(self._own.connection, text)
        asked = "SELECT json_serialize_plan($1, optimize := false)"
        plan: Node = json.loads(run(self._own.connection, asked, [text])[0][0])
        return plan


def respelled(connection: Connection, query: Node) -> Node:
    """Parse a query from its own text, which gives it the shape of the tree of a probe's text."""
    return syntax.parse(connection, syntax.unparse(connection, query))[0]


def rewritten_by_place(tree: Any, located: Any, change: Callable[[Node, Node], Node]) -> Any:
    """Copy `tree`, and pass each expression to `change` with its twin in `located`."""
    if isinstance(tree, list):
        return [rewritten_by_place(*pair, change) for pair in zip(tree, located, strict=True)]
    if not isinstance(tree, dict) or tree.get("class") == "TYPE":
        return tree
    node = tree
    if tree.get("class") != "PARAMETER":
        node = {name: rewritten_by_place(own, located[name], change) for name, own in tree.items()}
    if node.get("type") == "SELECT_NODE":
        return _with_groups_of(tree, node)
    return change(node, located) if "class" in node else node


def wrapped(node: Node, wrap: Callable[[Node], Node]) -> Node:
    """Put an expression inside another, which takes over its name."""
    name = node["alias"] or node.get("column_names", [""])[-1]
    return syntax.aliased(wrap(syntax.aliased(node, "")), name)


def place_of(node: Node) -> Place:
    return node["query_location"], node["query_location_length"]


def _with_groups_of(old: Node, new: Node) -> Node:
    """Repeat the changes of GROUP BY wherever a SELECT spells its groups again."""
    groups = list(zip(old["group_expressions"], new["group_expressions"], strict=True))

    def change(node: Node) -> Node | None:
        found = (now for was, now in groups if was != now and was == syntax.aliased(node, ""))
        return next((syntax.aliased(now, node["alias"]) for now in found), None)

    later = ("select_list", "having", "qualify", "modifiers")
    return new | {part: syntax.rewritten(new[part], change) for part in later}
