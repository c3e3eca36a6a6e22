"""Replaces each call of an operator, such as `funnel('events', ...)`, with a table of its own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import duckdb

from cohabit.common import arrays, names
from cohabit.errors import UsageError
from cohabit.query.duck.databases import first_line
from cohabit.query.duck.text import fold
from cohabit.query.operators.planning import plan_operator
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.operators.sources import EventSource, StoredEvents
from cohabit.query.sql.analyze.ctes import table_names
from cohabit.query.sql.analyze.expansion import with_ctes
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.snapshot import Copy, GivenTable, StoreSnapshot, given_table

Scopes = Sequence[Sequence[Node]]
"""The CTEs that a part of a query can see, those of the outermost query first."""


class OperatorCalls:
    """The calls of one statement, each planned as the source of a table."""

    def __init__(self, tables: StoreSnapshot, binder: Binder) -> None:
        self.sources: dict[str, TableSource] = {}
        self.stored_sql: dict[str, str] = {}
        """The text of each view and macro that the calls read, by its key."""
        self._tables, self._binder = tables, binder

    def replaced(self, tree: Any, scopes: Scopes = ()) -> Any:
        return syntax.rewritten(tree, partial(self._changed, scopes))

    def replaced_in_ctes(self, ctes: Sequence[Node], scopes: Scopes = ()) -> list[Node]:
        return [self.replaced(cte, [*scopes, ctes[:at]]) for at, cte in enumerate(ctes)]

    def _changed(self, scopes: Scopes, node: Node) -> Node | None:
        if syntax.is_query(node) and (ctes := syntax.ctes(node)):
            own = self.replaced_in_ctes(ctes, scopes)
            return with_ctes(self.replaced(node | {"cte_map": {"map": []}}, [*scopes, ctes]), own)
        call = node["function"] if node.get("type") == "TABLE_FUNCTION" else {}
        if (operator := fold(call.get("function_name", ""))) not in OPERATORS:
            return None
        if node["with_ordinality"] != "WITHOUT_ORDINALITY":
            raise UsageError(f"{operator} has no ordinality", "number its rows with row_number()")
        name = f"{operator} #{len(self.sources) + 1}"
        self.sources[name] = self._planned(name, operator, call, scopes)
        kept = {part: node[part] for part in ("sample", "column_name_alias")}
        return syntax.table(name, node["alias"] or operator) | kept

    def _planned(self, name: str, operator: str, call: Node, scopes: Scopes) -> TableSource:
        """Plan a call such as `operator('table', ..., option := value, filter := 'condition')`."""
        defaults = OPERATORS[operator].defaults
        given, options = [], {**defaults, "unit": None, "filter": None}
        for argument in call["arguments"]:
            option, value = argument["name"], argument["expression"]
            if not option and value["type"] == "COMPARE_EQUAL":
                option, value = syntax.bare_name(value["left"]), value["right"]
            if option:
                option = names.resolve(option, list(options), "option", operator)
                options[option] = self._constant(operator, value)
            else:
                given.append(value)
        if not isinstance(where := options.pop("filter"), str | None):
            raise UsageError(f"{operator} takes filter := 'a condition'")
        for option, default in defaults.items():
            if isinstance(default, list):
                options[option] = _texts(operator, option, options[option])
            elif isinstance(default, bool) and not isinstance(options[option], bool):
                raise UsageError(f"{operator} takes {option} := true or false")
        source = self._events(operator, given, scopes)
        plan = plan_operator(operator, self._tables, source, where, options)
        self.stored_sql |= plan.layout.stored_sql
        none = given_table(name, arrays.empty_table(source.available), self._tables.view)
        table = plan.layout.beside or next(iter(plan.layout.inputs), none)
        is_beside = not isinstance(plan.layout.beside, Copy | None)
        return TableSource(name, table, plan.root, is_beside=is_beside)

    def _events(self, operator: str, given: Sequence[Node], scopes: Scopes) -> EventSource:
        # A query within a call is planned as a statement is, by the layers above this one.
        from cohabit.query.sql.event_queries import QueryEvents, alone, view_events

        ctes = {fold(cte["key"]) for scope in scopes for cte in scope}
        named: list[str] = []
        for value in given:
            name, is_subquery = syntax.bare_name(value), value["class"] == "SUBQUERY"
            if name in ctes or (is_subquery and not _is_constant(value)):
                alone(name or "a subquery", len(given))
                query = syntax.all_rows(name) if name else value["subquery"]["node"]
                sql = self._binder.sql(_standalone(query, scopes))
                return QueryEvents(name or "the subquery", sql, self._tables)
            named += _texts(operator, "a table", name or self._constant(operator, value))
        if loose := [each for each in named if isinstance(self._tables.find(each), GivenTable)]:
            hint = f"`cohabit load` {loose[0]} first, or give it as a subquery, with a unit"
            raise UsageError(f"{operator} needs a stored table", hint)
        if any(map(self._tables.is_view, named)):
            return view_events(self._tables, named, self._binder.timezone)
        return StoredEvents(operator, self._tables, named)

    def _constant(self, operator: str, node: Node) -> object:
        binder = self._binder
        try:
            return binder.sql(syntax.select([node])).on(binder.connection).fetchall()[0][0]
        except duckdb.Error as error:
            raise UsageError(f"{operator} takes constants: {first_line(error)}") from error


def _is_constant(subquery: Node) -> bool:
    """Return whether a subquery is one like `(SELECT 'events')`, which gives a table's name."""
    query = subquery["subquery"]["node"]
    selects = [node for node in syntax.walk(query) if node.get("type") == "SELECT_NODE"]
    items = selects[0]["select_list"] if selects else []
    return len(items) == 1 and items[0]["class"] != "STAR" and not _names_in(query)


def _standalone(query: Node, scopes: Scopes) -> Node:
    """Put the CTEs around a query that it may read."""
    for scope in reversed(scopes):
        wanted, kept = _names_in(query), list[Node]()
        for cte in (cte for cte in reversed(scope) if fold(cte["key"]) in wanted):
            wanted |= _names_in(cte)
            kept.insert(0, cte)
        if kept and syntax.ctes(query):
            query = syntax.select([syntax.star()], syntax.subquery(query, ""))
        query = with_ctes(query, kept)
    return query


def _names_in(tree: Any) -> set[str]:
    """Return the names of the tables in a tree, with those that it gives to table functions."""
    calls = (node["function"] for node in syntax.walk(tree) if node.get("type") == "TABLE_FUNCTION")
    given = (each["expression"] for call in calls for each in call.get("arguments", ()))
    return table_names(tree) | set(filter(None, map(syntax.bare_name, given)))


def _texts(operator: str, what: str, value: object) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(each, str) for each in values):
        raise UsageError(f"{operator} needs text for {what}, not {names.show(value)}")
    return list(map(str, values))
