"""Takes the queries of other tables out of a condition, so that each runs once, beforehand.

    id IN (SELECT id FROM erased WHERE done)          ->  id IN (SELECT id FROM "given 1")
    EXISTS (FROM erased e WHERE e.id = events.id)     ->  EXISTS (FROM "given 1" e WHERE ...)

A subquery that uses the tested row stays, and gets its tables whole. It has to name that row's
columns with their table: `id IN (SELECT id FROM erased)` holds for every row if `erased` has no id.
"""

from collections.abc import Callable

import pyarrow as pa

from cohabit.common import names
from cohabit.query.duck.databases import sealed
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

RunQuery = Callable[[str], pa.Table]
_GIVEN = "cohabit given "


def reads_tables(tree: Node) -> bool:
    return any(node.get("type") == "BASE_TABLE" for node in syntax.walk(tree))


class Subqueries:
    """Runs the subqueries of a condition on one table, and keeps their rows by name."""

    def __init__(self, table: str, run: RunQuery) -> None:
        self.given: dict[str, pa.Table] = {}
        self._table, self._run = fold(table), run

    def replaced(self, condition: Node, schema: pa.Schema, rows: str) -> Node:
        """Return a condition that reads only `given`. Its own table is to go by the name `rows`."""
        # A struct's field is spelled as a table's column is.
        has_name = names.find(self._table, schema.names) is None

        def change(node: Node) -> Node | None:
            if has_name and self._is_of_row(node):
                return node | {"column_names": node["column_names"][1:]}
            if node.get("class") != "SUBQUERY" or not reads_tables(
                query := node["subquery"]["node"]
            ):
                return None
            inner = self._subquery(query, rows)
            child = syntax.rewritten(node["child"], change)
            return node | {"child": child, "subquery": node["subquery"] | {"node": inner}}

        found: Node = syntax.rewritten(condition, change)
        return found

    def _subquery(self, query: Node, rows: str) -> Node:
        is_hidden = any(
            fold(node["alias"] or node.get("table_name", "")) == self._table
            for node in syntax.walk(query)
            if "sample" in node and "alias" in node
        )
        is_correlated = not is_hidden and any(map(self._is_of_row, syntax.walk(query)))
        # A collation would not survive the way through Arrow.
        if not is_correlated and not syntax.of_class(query, "COLLATE"):
            name = self._keep(query)
            columns = map(syntax.column, self.given[name].column_names)
            return syntax.select(list(columns), syntax.table(name))

        def as_null(node: Node) -> Node | None:
            return syntax.null() if is_correlated and self._is_of_row(node) else None

        # This fails for a name that would silently be taken from the tested row.
        self._text_run(syntax.limited(syntax.select([syntax.star()], _of(query, as_null)), 0))
        own = {
            fold(cte["key"])
            for q in syntax.walk(query)
            if syntax.is_query(q)
            for cte in syntax.ctes(q)
        }

        def change(node: Node) -> Node | None:
            if is_correlated and self._is_of_row(node):
                return node | {"column_names": [rows, *node["column_names"][1:]]}
            if node.get("type") != "BASE_TABLE" or fold(node["table_name"]) in own:
                return None
            whole = node | {"alias": "", "column_name_alias": []}
            name = self._keep(syntax.select([syntax.star()], whole))
            table = syntax.table(name, node["alias"] or node["table_name"])
            return table | {"column_name_alias": node["column_name_alias"]}

        found: Node = syntax.rewritten(query, change)
        return found

    def _is_of_row(self, node: Node) -> bool:
        parts = node["column_names"] if node.get("class") == "COLUMN_REF" else []
        return len(parts) > 1 and fold(parts[0]) == self._table

    def _keep(self, query: Node) -> str:
        rows, name = self._text_run(query), f"{_GIVEN}{len(self.given) + 1}"
        fields = map(pa.Field.with_name, rows.schema, names.distinct(rows.column_names))
        self.given[name] = pa.Table.from_arrays(rows.columns, schema=pa.schema(fields))
        return name

    def _text_run(self, query: Node) -> pa.Table:
        with sealed() as connection:
            text = syntax.unparse(connection, query)
        return self._run(text)


def _of(query: Node, change: Callable[[Node], Node | None]) -> Node:
    return syntax.subquery(syntax.rewritten(query, change), "")
