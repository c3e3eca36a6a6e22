"""Plans the clauses of a SELECT that follow its WHERE: groups, windows, QUALIFY and DISTINCT."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from cohabit.query.plan.pipeline import Grouped, Rows
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.pipelines.aggregates import aggregates
from cohabit.query.sql.pipelines.columns import Columns, UnsupportedError
from cohabit.query.sql.pipelines.names import Named, Names, Table
from cohabit.query.sql.pipelines.windows import window
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate
from cohabit.query.sql.trees.syntax import Node


class Selected(NamedTuple):
    """A SELECT without its LIMIT."""

    table: Table
    orders: list[Node]
    """The terms of its ORDER BY, which have yet to be applied."""


class LaterClauses:
    """The clauses of one SELECT that follow its WHERE, with its resolved select list."""

    def __init__(self, columns: Columns, query: Node, names: Names, items: list[Named]) -> None:
        self._columns, self._query = columns, query
        self._names, self._items = names, items
        self._strict = replace(names, is_strict=True)

    def selected(self, rows: Rows) -> Selected:
        columns, query = self._columns, self._query
        distinct, order = (syntax.modifier(query, kind) for kind in ("DISTINCT", "ORDER"))
        terms = order["orders"] if order else []
        later = {
            "items": [item.value for item in self._items],
            "having": [self._having(c) for c in filter(None, [query["having"]])],
            "qualify": [self._qualify(c) for c in filter(None, [query["qualify"]])],
            "orders": [own for term in terms for own in self._orders(term)],
            "targets": [self._term(t) for t in distinct["distinct_on_targets"]] if distinct else [],
        }
        # GROUP BY ALL with only constants is a plain projection.
        if outputs.is_grouped_by_all(query) and not (
            self._groups() or any(map(is_aggregate, syntax.walk(later)))
        ):
            raise UnsupportedError
        if outputs.is_aggregated(query):
            rows = Grouped(rows, columns.groups(rows, self._groups()))
            calls = list(filter(is_aggregate, syntax.walk(later)))
            later = _with_values(later, calls, aggregates(columns, rows, _unnamed(calls)))
            rows = columns.filtered(rows, later["having"])
        # Windows of one order follow each other, so that they share it.
        calls = sorted(
            syntax.of_class(later, "WINDOW"), key=lambda c: repr((c["partitions"], c["orders"]))
        )
        values = []
        for call in _unnamed(calls):
            value, rows = window(columns, rows, call)
            values.append(value)
        later = _with_values(later, calls, values)
        rows = columns.filtered(rows, later["qualify"])
        if distinct:
            numbers = columns.groups(rows, later["targets"] or later["items"])
            if later["targets"] and later["orders"]:
                rows = columns.ordered(rows, numbers, later["orders"])
            rows = Grouped(rows, numbers)
        items = [Named(i.name, value) for i, value in zip(self._items, later["items"], strict=True)]
        return Selected(Table(rows, items), later["orders"])

    def _groups(self) -> list[Node]:
        if not outputs.is_grouped_by_all(self._query):
            return [
                self._at(g) or self._names.resolved(g) for g in self._query["group_expressions"]
            ]
        groups = []
        for value in (item.value for item in self._items):
            outside = list(syntax.walk(value, lambda node: not is_aggregate(node)))
            has_columns = any(node.get("class") == "COLUMN_REF" for node in outside)
            if has_columns and any(is_aggregate(n) or n.get("class") == "WINDOW" for n in outside):
                raise UnsupportedError
            groups += [value] if has_columns else []
        return groups

    def _having(self, condition: Node) -> Node:
        """Resolve HAVING, where an alias hides a column that the groups do not use."""
        grouped = set(self._columns.inputs(self._groups()))
        used = {c.name for c in self._names.columns if grouped & set(self._columns.inputs(c.value))}
        preferred = frozenset(self._names.aliases.keys() - used)
        return replace(self._strict, preferred=preferred).resolved(condition)

    def _qualify(self, condition: Node) -> Node:
        """Resolve QUALIFY, where a column hides an alias unless there are groups."""
        names = self._strict if outputs.is_aggregated(self._query) else self._names
        return names.resolved(condition)

    def _orders(self, term: Node) -> list[Node]:
        """Resolve a term of ORDER BY, of which ALL makes several."""
        if syntax.is_all(term["expression"]):
            return [term | {"expression": item.value} for item in self._items]
        return [term | {"expression": self._term(term["expression"])}]

    def _term(self, term: Node) -> Node:
        """Resolve a term of ORDER BY or DISTINCT ON, where a bare name is first of all an alias."""
        alias = self._names.aliases.get(syntax.bare_name(term) or "")
        return alias or self._at(term) or self._strict.resolved(term)

    def _at(self, ordinal: Node) -> Node | None:
        if (position := syntax.integer(ordinal)) is not None:
            return self._items[position - 1].value
        if ordinal["class"] in ("CONSTANT", "PARAMETER"):
            raise UnsupportedError
        return None


def _unnamed(calls: Sequence[Node]) -> list[Node]:
    return [syntax.aliased(call, "") for call in calls]


def _with_values(tree: Any, calls: Sequence[Node], values: Sequence[Node]) -> Any:
    """Put values in the place of some calls in a tree."""
    pairs = zip(calls, values, strict=True)
    by_call = {id(call): syntax.aliased(value, call["alias"]) for call, value in pairs}
    return syntax.rewritten(tree, lambda node: by_call.get(id(node)))
