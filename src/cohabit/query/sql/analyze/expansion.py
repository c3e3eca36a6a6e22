"""Makes a query stand alone: its views become CTEs, and its macros their bodies."""

import re
from collections.abc import Sequence
from typing import Any

from cohabit.catalog.stored_sql import Kind, StoredSql, key_of
from cohabit.common import names
from cohabit.common.units import with_minutes
from cohabit.errors import UsageError
from cohabit.query.duck.databases import Connection
from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze.macros import inlined, parse_macro
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.normalize import normalized, why_unmovable, with_names
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.snapshot import StoreSnapshot


class Expansion:
    """What one query takes from the store's views and macros."""

    def __init__(self, connection: Connection, tables: StoreSnapshot) -> None:
        self.used: dict[str, StoredSql] = {}
        self.unmovable: str | None = None
        """Why the query must not be taken apart."""
        self._connection = connection
        self._tables = tables
        self._views: dict[str, Node] = {}
        """The views that are used, as CTEs, each after those that it reads."""
        self._open: list[StoredSql] = []

    @property
    def views(self) -> list[Node]:
        return list(self._views.values())

    def expanded(self, tree: Node, salt: str = "") -> Node:
        """Normalize a tree, inline its macros, and add the views that it names to `views`."""
        self.unmovable = self.unmovable or why_unmovable(tree)
        tree = syntax.rewritten(tree, _in_main)
        found: Node = normalized(self._connection, tree, self._columns_in(tree), salt)
        if not self._tables.stored_sql:
            return found
        found = with_names(self._connection, found, self._has_macro)
        found = dict(syntax.rewritten(found, self._changed))
        ctes = {fold(cte["key"]) for cte in syntax.ctes(found)} if syntax.is_query(found) else ()
        for node in syntax.walk(found):
            # A view may have the name of one of its own CTEs.
            name = fold(node.get("table_name", ""))
            if name and not (name in ctes and any(fold(s.name) == name for s in self._open)):
                self._add_view(name)
        return found

    def add_views_in(self, text: str) -> None:
        """Add each view whose name occurs in `text`, for a query that cannot be analysed."""
        for stored in self._tables.stored_sql.values():
            if re.search(rf"(?<!\w){re.escape(fold(stored.name))}(?!\w)", fold(text)):
                self._add_view(stored.name)

    def _columns_in(self, tree: Node) -> set[str]:
        """Return the folded column names of the tables that a tree or its views may read."""
        named = {fold(node["table_name"]) for node in syntax.walk(tree) if "table_name" in node}
        has_views = any(self._find("view", name) for name in named)
        texts = " ".join(each.body for each in self._tables.stored_sql.values() if has_views)
        read = (
            name for name in self._tables.names if fold(name) in named or fold(name) in fold(texts)
        )
        return {fold(name) for table in map(self._tables.get, read) for name in table.schema.names}

    def _find(self, kind: Kind, name: str) -> StoredSql | None:
        if kind == "view" and names.find(name, self._tables.names):
            return None
        return self._tables.stored_sql.get(key_of(kind, name))

    def _has_macro(self, item: Node) -> bool:
        calls = syntax.of_class(item, "FUNCTION")
        return any(self._find("macro", call["function_name"]) for call in calls)

    def _changed(self, node: Node) -> Node | None:
        is_table = node.get("type") == "TABLE_FUNCTION"
        if node.get("type") == "BASE_TABLE" and fold(node["schema_name"]) == "main":
            if self._find("view", name := node["table_name"]) is None:
                return None
            # Under a name that no CTE of the user's hides.
            self._add_view(name, f"{name} #main")
            kept = {part: node[part] for part in ("sample", "column_name_alias")}
            return syntax.table(f"{name} #main", node["alias"] or name) | kept
        if syntax.is_query(node):
            return _without_positions(
                node, {n: syntax.rewritten(node[n], self._changed) for n in node}
            )
        call = node["function"] if is_table else node
        if call.get("class") != "FUNCTION":
            return None
        if (stored := self._find("macro", call["function_name"])) is None:
            return None
        call = call | {"arguments": syntax.rewritten(call["arguments"], self._changed)}
        macro = parse_macro(self._connection, stored)
        if macro.is_table != is_table:
            place = "FROM" if macro.is_table else "an expression"
            raise UsageError(f"the macro {macro.name} belongs in {place}")
        salt = f"m{list(self._tables.stored_sql).index(stored.key)}_"
        macro = macro._replace(body=self._inside(stored, macro.body, salt))
        body = inlined(macro, call, self._columns_in(macro.body))
        if not is_table:
            return syntax.aliased(body, node["alias"])
        kept = {part: node[part] for part in ("sample", "column_name_alias")}
        return syntax.subquery(body, node["alias"] or stored.name) | kept

    def _add_view(self, name: str, known_as: str | None = None) -> None:
        key = fold(known_as or name)
        if (stored := self._find("view", name)) is not None and key not in self._views:
            text = (
                f"WITH {stored.header} AS NOT MATERIALIZED ({with_minutes(stored.body)}\n) SELECT 1"
            )
            (cte,) = syntax.ctes(syntax.parse(self._connection, text)[0])
            body = self._inside(stored, cte["value"]["query_node"], "")
            value = cte["value"] | {"query_node": body}
            self._views[key] = {"key": known_as or cte["key"], "value": value}

    def _inside(self, stored: StoredSql, body: Node, salt: str) -> Node:
        if stored in self._open:
            raise UsageError(f"the {stored.kind} {names.show(stored.name)} would use itself")
        self.used[stored.key] = stored
        self._open.append(stored)
        found = self.expanded(body, salt)
        self._open.pop()
        return found


def _without_positions(before: Node, after: Node) -> Node:
    """Keep an inlined macro's number in ORDER BY or GROUP BY from being read as a position."""

    def constant(old: Node, new: Node) -> Node:
        return syntax.coalesce(new) if old != new and new["class"] == "CONSTANT" else new

    if groups := after.get("group_expressions"):
        after["group_expressions"] = list(map(constant, before["group_expressions"], groups))
    orders = (
        (syntax.modifier(query, "ORDER") or {}).get("orders", []) for query in (before, after)
    )
    for old, new in zip(*orders, strict=True):
        new["expression"] = constant(old["expression"], new["expression"])
    return after


def with_ctes(query: Node, first: Sequence[Any]) -> Node:
    return query | {"cte_map": {"map": [*first, *syntax.ctes(query)]}}


def has_catalog_name(node: Node) -> bool:
    """Whether the node is a table with the name of DuckDB's database, as in `memory.main.t`."""
    owners = node["qualified_name"]["path"][:-1] if node.get("type") == "BASE_TABLE" else ()
    return list(map(fold, owners)) in (["memory"], ["memory", "main"])


def _in_main(node: Node) -> Node | None:
    """Drop the database's name, under which DuckDB would not find a temporary table."""
    if not has_catalog_name(node):
        return None
    path = {"path": ["main", node["table_name"]]}
    return node | {"catalog_name": "", "schema_name": "main", "qualified_name": path}
