"""Proves how a query's rows depend on those of some tables, while its other tables stay the same.

It follows those tables' rows up to the result. What it does not understand, it refuses.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.periods import Rising, time_of, varying_argument
from cohabit.query.sql.analyze.scope import Column, Scope
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate, is_expanding
from cohabit.query.sql.trees.syntax import Node

Functions = Mapping[str, Rising]
"""A column as a function of its row's time, for each table that the row can come from."""

_COMBINED_BY = {
    **dict.fromkeys(("count", "count_star", "count_if", "countif", "sum"), "sum"),
    **{name: name for name in ("min", "max", "bool_and", "bool_or", "bit_and", "bit_or")},
}
_STORED_EXACTLY = re.compile(
    r"BOOLEAN|U?(TINY|SMALL|BIG)INT|U?INTEGER|HUGEINT|FLOAT|DOUBLE|DECIMAL\(\d+,\d+\)"
    r"|VARCHAR|BLOB|UUID|DATE|TIMESTAMP(_S|_MS|_NS| WITH TIME ZONE)?"
)


class UnprovenError(Exception):
    """A part of the query depends on the tables in a way that is not understood."""


class BesideError(Exception):
    """A union has a side without the tables, so one of its own has to be followed too."""

    def __init__(self, table: str) -> None:
        self.table = table


class Flow(NamedTuple):
    """What is known of a query that reads the tables."""

    is_row_by_row: bool
    periods: Mapping[int, Functions]
    """The columns whose values are computed apart, by position."""
    combiners: Sequence[str | None] | None = None
    """If it adds up, the aggregate that combines each column, or None for one that it groups by."""


class _From(NamedTuple):
    """The same for a FROM clause, whose columns are known by their tables and names."""

    is_row_by_row: bool
    periods: Mapping[tuple[str, str | None], Functions]
    combiners: Sequence[str | None] | None = None


class Flows:
    """The analysis of one statement, for one set of its stored tables."""

    def __init__(self, statement: Statement, locality: Locality, tables: frozenset[str]) -> None:
        self._statement, self._locality, self._binder = statement, locality, statement.binder
        self._names = set[str]()
        for name, source in statement.sources.items():
            read = [s.table for s in source.operator.scans()] if source.operator else [source.table]
            if any(table.record.name in tables for table in read):
                if source.operator or source.table.record.group.space:
                    raise UnprovenError
                self._names.add(name)

    def query(self, query: Node) -> Flow:
        self._refuse_in(query["modifiers"])
        if syntax.modifier(query, "LIMIT") or query["type"] == "RECURSIVE_CTE_NODE":
            raise UnprovenError
        return self._select(query) if query["type"] == "SELECT_NODE" else self._sets(query)

    def _reads(self, tree: Any) -> bool:
        return bool(self._statement.reached(tree) & self._names)

    def _refuse_in(self, tree: Any) -> None:
        if self._reads(tree):
            raise UnprovenError

    def _sets(self, query: Node) -> Flow:
        sides, kind = query["children"], query["setop_type"]
        for side in (side for side in sides if not self._reads(side)):
            sources = self._statement.sources_of(side)
            if not sources:
                raise UnprovenError
            raise BesideError(max(sources, key=lambda each: each.table.rows).table.record.name)
        flows = list(map(self.query, sides))
        is_plain = kind.startswith("UNION") and query["setop_all"]
        periods = {}
        for place in flows[0].periods if kind != "UNION_BY_NAME" else ():
            own = [flow.periods.get(place, {}) for flow in flows]
            found = {table: function for each in own for table, function in each.items()}
            is_alike = len({function.kind for function in found.values()}) == 1
            if is_alike and all(each and each.items() <= found.items() for each in own):
                periods[place] = found
        return Flow(is_plain and all(flow.is_row_by_row for flow in flows), periods)

    def _from(self, node: Node) -> _From:
        if node["sample"]:
            raise UnprovenError
        if node["type"] == "JOIN":
            return self._join(node)
        name = fold(node.get("table_name", ""))
        if node["type"] == "SUBQUERY":
            flow = self.query(node["subquery"]["node"])
        elif name in self._statement.ctes:
            flow = self.query(self._statement.body(name))
        elif name not in self._names:
            # Even a table gets here, if only a CTE that nothing uses has read those to follow.
            raise UnprovenError
        else:
            source = self._statement.sources[name]
            time = time_of(self._binder, source)
            place = source.schema.get_field_index(source.time or "")
            flow = Flow(True, {place: {source.table.record.name: time}} if time else {})
        columns = self._locality.relation_of(node).columns
        periods: dict[tuple[str, str | None], Functions] = {
            (column.table, column.name): flow.periods[place]
            for place, column in enumerate(columns)
            if column.name and place in flow.periods
        }
        return _From(flow.is_row_by_row, periods, flow.combiners)

    def _join(self, node: Node) -> _From:
        """Follow the side whose rows each meet the other side by themselves."""
        kind, how, is_left = node["join_type"], node["ref_type"], self._reads(node["left"])
        side = "left" if is_left else "right"
        self._refuse_in([value for name, value in node.items() if name != side])
        kinds = ("INNER", "LEFT", "SEMI", "ANTI") if is_left else ("INNER", "RIGHT")
        ways = ("REGULAR", "CROSS", "NATURAL", *["ASOF"] * is_left)
        if kind not in kinds or how not in ways:
            raise UnprovenError
        found = self._from(node[side])
        return _From(found.is_row_by_row, {} if node["alias"] else found.periods)

    def _select(self, query: Node) -> Flow:
        after, scope = outputs.after_filter(query), self._locality.scope_of(query)
        expressions = [query["where_clause"], query["group_expressions"], after]
        self._refuse_in(expressions)
        if scope is None or query["sample"] or self._may_aggregate_within(after):
            raise UnprovenError
        source = self._from(query["from_table"])
        names = _Names(self._statement, query, scope, source.periods)
        periods, is_grouped = names.selected(), outputs.is_aggregated(query)
        windows = [node for node in syntax.own(after) if node.get("class") == "WINDOW"]
        divisions = [list(map(names.period, window["partitions"])) for window in windows]
        if (distinct := syntax.modifier(query, "DISTINCT")) and distinct["distinct_on_targets"]:
            divisions.append([names.term(t, periods) for t in distinct["distinct_on_targets"]])
        # With one grouping set, a select list can have nothing that differs within a group.
        if len(query["group_sets"]) > 1:
            always = set.intersection(*map(set, query["group_sets"]))
            groups = [names.term(term, periods) for term in query["group_expressions"]]
            is_nulled = any(own for at, own in enumerate(groups) if at not in always)
            periods = {at: own for at, own in periods.items() if own in groups and not is_nulled}
        for by in divisions:
            periods = {
                at: own for at, own in periods.items() if any(b and _decides(b, own) for b in by)
            }
        is_plain = not (windows or distinct)
        combiners: Sequence[str | None] | None = None
        if is_plain and is_grouped and source.is_row_by_row:
            combiners = _combiners(query, scope)
        elif is_plain and not is_grouped and _passes_on(query):
            combiners = source.combiners
        return Flow(source.is_row_by_row and is_plain and not is_grouped, periods, combiners)

    def _may_aggregate_within(self, tree: Any) -> bool:
        """Return whether an aggregate in a subquery may belong to the query around it."""
        for query in (node for node in syntax.walk(tree) if node.get("type") == "SELECT_NODE"):
            scope = self._locality.scope_of(query)
            for call in filter(is_aggregate, syntax.own(list(query.values()))):
                used = syntax.of_class(call, "COLUMN_REF")
                if used and not (scope and any(map(scope.own, used))):
                    return True
        return False


class _Names(NamedTuple):
    """Finds the periods among the expressions of one SELECT."""

    statement: Statement
    query: Node
    scope: Scope
    periods: Mapping[tuple[str, str | None], Functions]

    def selected(self) -> dict[int, Functions]:
        found: list[Functions | None] = []
        for item in self.query["select_list"]:
            if item["class"] == "STAR":
                columns = outputs.starred(item, self.scope.relation)
                replaced = {fold(each["key"]) for each in item["replace_list"]}
                found += [None if c.name in replaced else self._of(c) for c in columns or ()]
                if columns is None or self.scope.relation.is_open or _expands(item["replace_list"]):
                    break
            elif _expands(item):
                break
            else:
                found.append(self.period(item, (item,)))
        return {place: own for place, own in enumerate(found) if own}

    def term(self, node: Node, selected: Mapping[int, Functions]) -> Functions | None:
        """Return the period of a term that may also be a position in the select list."""
        return selected.get((syntax.integer(node) or 0) - 1) or self.period(node)

    def period(self, node: Node, within: tuple[Node, ...] = ()) -> Functions | None:
        """Return what an expression is of the time. It is part of the select items `within`."""
        if node["class"] == "COLUMN_REF":
            named = outputs.aliases(self.query).get(syntax.bare_name(node) or "", [])
            named = [item for item in named if item not in within]
            if not named:
                return self._of(self.scope.own(node))
            is_alias = len(named) == 1 and outputs.is_no_column(node, self.scope)
            return self.period(named[0], (*within, *named)) if is_alias else None
        argument = varying_argument(node)
        if argument is None or not (inner := self.period(argument, within)):
            return None
        steps = {t: own.then(self.statement.binder, node, argument) for t, own in inner.items()}
        found = {table: own for table, own in steps.items() if own}
        return found if len(found) == len(steps) else None

    def _of(self, column: Column | None) -> Functions | None:
        name = column and (column.table, column.name)
        count = sum((each.table, each.name) == name for each in self.scope.relation.columns)
        return self.periods.get(name) if name and count == 1 else None


def is_stored_exactly(statement: Statement) -> bool:
    """Return whether a result's values come back from a table as they were, and compare alike."""
    has_types = all(_STORED_EXACTLY.fullmatch(str(kind)) for kind in statement.bound.types)
    return has_types and not has_collation(statement)


def has_collation(statement: Statement) -> bool:
    return "collat" in statement.bound.sql.text.lower() or bool(
        syntax.of_class(statement.query, "COLLATE")
    )


def _decides(first: Functions, second: Functions) -> bool:
    """Return whether rows that agree on one column, of whichever table, agree on another."""
    if first.keys() != second.keys() or not all(first[t].decides(second[t]) for t in first):
        return False
    rests = [second[table].steps[len(first[table].steps) :] for table in first]
    return all(rest == rests[0] for rest in rests)


def _expands(tree: Any) -> bool:
    return any(node.get("class") == "STAR" or is_expanding(node) for node in syntax.own(tree))


def _passes_on(query: Node) -> bool:
    """Return whether a SELECT is `SELECT *` and no more, as that of a view often is."""
    others = query["where_clause"] or query["qualify"]
    return query["select_list"] == [syntax.star()] and not others


def _combiners(query: Node, scope: Scope) -> list[str | None] | None:
    """Return how two results' rows for one group become one, or None if they cannot."""
    items, found = query["select_list"], list[str | None]()
    is_one_set = len(query["group_sets"]) == 1 or outputs.is_grouped_by_all(query)
    if not is_one_set or query["having"] or query["qualify"] or _expands(items):
        return None
    aliases = outputs.aliases(query)
    for item in items:
        if is_aggregate(item):
            name = _COMBINED_BY.get(fold(item["function_name"]))
            if not name or item["export_state"] or (item["distinct"] and name == "sum"):
                return None
            found.append(name)
            continue
        used = map(syntax.bare_name, syntax.of_class(item, "COLUMN_REF"))
        behind = [item, *(own for name in used for own in aliases.get(name or "", []))]
        if any(map(is_aggregate, syntax.walk(behind))):
            return None
        found.append(None)
    groups = [scope.identity(item) for item, by in zip(items, found, strict=True) if by is None]
    for term in query["group_expressions"]:
        is_alias = syntax.bare_name(term) in aliases and outputs.is_no_column(term, scope)
        if not (syntax.integer(term) or is_alias or scope.identity(term) in groups):
            return None
    return found if groups else None
