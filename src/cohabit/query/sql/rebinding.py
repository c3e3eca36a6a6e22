"""Fits a plan to a later commit, or to other values of its parameters.

A parameter may change if it stands only in constants that filters compare with, as it then decides
no column's name or type, and if planning has looked at it only to choose runs. Those are chosen
again.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa

from cohabit.query.copies import copies_read, fresh_copies
from cohabit.query.duck.queries import Literal, Sql
from cohabit.query.duck.text import fold
from cohabit.query.plan.layout import ResultLayout
from cohabit.query.plan.steps import TableScan
from cohabit.query.sql.analyze.locality import Locality, TooLargeError
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.planner import Tiered
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder, parameters_in
from cohabit.query.sql.trees.calls import is_constant
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import RunFilter
from cohabit.tables.read.scan import MOST_LOOK_UPS
from cohabit.tables.read.snapshot import Snapshot, SnapshotIdentity, StoreSnapshot, as_named

_LEAVES = (type(None), str, bytes, int, float, Enum, RunFilter, pa.Schema, pa.Field, pa.DataType)
"""The types that hold neither a query nor a table."""
_FILTERS = ("where_clause", "having", "qualify")
_COMPARISONS = {
    *("COMPARE_BETWEEN", "COMPARE_IN", "COMPARE_NOT_IN"),
    *("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"),
}
_TESTS = {
    *("~~", "!~~", "~~*", "!~~*", "~~~", "^@", "starts_with", "ends_with", "contains"),
    *("list_contains", "regexp_matches", "regexp_full_match"),
}
"""Functions and operators, such as LIKE, that give a boolean whatever their arguments are."""


class Planned(NamedTuple):
    """A plan and its result's layout. They hold no lease, so they keep no file from `vacuum`."""

    plan: Tiered
    layout: ResultLayout
    is_lasting: bool
    """Whether the plan stays right until the store changes."""
    is_analysed: bool
    statement: Statement | None
    """What was planned, or None if planning may have read rows."""
    rows: pa.Table | None
    """The result, if the catalog has all of it."""


class _UnfitError(Exception):
    """The plan has a part that cannot be changed, so the query has to be planned again."""


@dataclass(frozen=True)
class KeptPlan:
    """A plan, with the values and the snapshot that it is for."""

    planned: Planned
    values: Mapping[str, object]
    identity: SnapshotIdentity

    @cached_property
    def free(self) -> set[str]:
        """The folded names of the parameters that may change."""
        if (statement := self.planned.statement) is None or statement.query is None:
            return set()
        return _only_in_filters(statement.query) - statement.binder.looked_at

    def moved_to(self, tables: StoreSnapshot) -> "KeptPlan | None":
        """Return the plan for another snapshot, or None if one of its tables has changed."""
        planned = self.planned
        if planned.statement is None or tables.identity is None:
            return None
        if not tables.has_unchanged(planned.layout.inputs, self.identity):
            return None
        # A copy may have come or gone, or have been refreshed.
        has_copies = any(
            fresh_copies(tables.get(t.record.name), tables) for t in planned.layout.inputs
        )
        if has_copies or copies_read(planned.plan.root):
            return None

        def change(part: Any) -> Any:
            return tables.get(part.record.name) if isinstance(part, Snapshot) else part

        try:
            root, layout = _rebuilt((planned.plan.root, planned.layout), change)
        except _UnfitError:
            return None
        moved = planned._replace(plan=replace(planned.plan, root=root), layout=layout)
        return KeptPlan(moved, self.values, tables.identity)

    def with_values(self, values: Mapping[str, object]) -> Planned | None:
        """Return the plan for values of the same types, or None if they need another."""
        # A literal is always put back into the text, whether or not it has changed.
        changed = {
            fold(name)
            for name, value in values.items()
            if isinstance(value, Literal) or repr(value) != repr(self.values[name])
        }
        if not changed:
            return self.planned
        if (statement := self.planned.statement) is None or not changed <= self.free:
            return None
        try:
            selections = (
                self._selections_for(values) if changed & statement.binder.pruned_by else {}
            )
            root = _rebuilt(self.planned.plan.root, lambda p: self._bound(p, values, selections))
        except (_UnfitError, TooLargeError, RecursionError):
            return None
        return self.planned._replace(plan=replace(self.planned.plan, root=root), rows=None)

    def _bound(
        self, part: Any, values: Mapping[str, object], selections: Mapping[str, RunFilter]
    ) -> Any:
        """Give one part of the plan the new values, or the runs that they select."""
        if isinstance(part, Sql) and part.parameters:
            own = {name: values[name] for name in part.parameters}
            return replace(part, parameters=own).with_literals()
        if isinstance(part, TableScan) and selections:
            name = fold(as_named(part.table).record.name)
            # A part of the query may have narrowed its scan further than the whole query does.
            if part.selection != self._selections[name]:
                raise _UnfitError
            return replace(part, selection=selections[name])
        return part

    @cached_property
    def _selections(self) -> dict[str, RunFilter]:
        return self._pruned(self.values)

    def _selections_for(self, values: Mapping[str, object]) -> dict[str, RunFilter]:
        if _shape(found := self._pruned(values)) != _shape(self._selections):
            raise _UnfitError
        return found

    def _pruned(self, values: Mapping[str, object]) -> dict[str, RunFilter]:
        statement = self.planned.statement
        assert statement is not None
        assert statement.query is not None
        binder = Binder(values, statement.binder.timezone)
        with binder.connection:
            whole = Locality(replace(statement, binder=binder), statement.query)
        return {name: whole.selection(source) for name, source in statement.sources.items()}


def _shape(selections: Mapping[str, RunFilter]) -> object:
    """Return all that the choice of a plan takes from the selected runs, other than their size."""
    buckets = {bucket for each in selections.values() for bucket in each.buckets or ()}
    return len(buckets) <= 1, [
        (each.buckets is None, each.seconds is None, len(each.keys or ()) <= MOST_LOOK_UPS)
        for each in selections.values()
    ]


def _rebuilt(whole: Any, change: Callable[[Any], Any]) -> Any:
    """Copy a plan with `change` applied to each part, from the bottom up. Shared parts stay so.

    A part of an unknown kind, such as a function, may hide a query or a table, and is refused.
    """
    done: dict[int, Any] = {}

    def rebuilt(part: Any) -> Any:
        if isinstance(part, _LEAVES):
            return part
        if id(part) not in done:
            done[id(part)] = change(part if isinstance(part, Sql | Snapshot) else inside(part))
        return done[id(part)]

    def inside(part: Any) -> Any:
        if is_dataclass(part) and not isinstance(part, type):
            old = {each.name: getattr(part, each.name) for each in fields(part)}
            new = {name: now for name, was in old.items() if (now := rebuilt(was)) is not was}
            return replace(part, **new) if new else part
        if type(part) is dict:
            return {rebuilt(name): rebuilt(value) for name, value in part.items()}
        if isinstance(part, tuple | list | set | frozenset):
            return getattr(part, "_make", type(part))(map(rebuilt, part))
        raise _UnfitError

    return rebuilt(whole)


def _only_in_filters(query: Node) -> set[str]:
    """Return the parameters that stand only in the constant operands of filters' conditions."""
    constants = {id(each) for each in _filter_operands(query) if is_constant(each)}
    others = syntax.walk(query, lambda node: id(node) not in constants)
    elsewhere = [n for n in others if n.get("class") == "PARAMETER" and id(n) not in constants]
    # A column may be named after its subquery, filters and all.
    naming = [node.get("select_list") or node.get("pivots") or [] for node in syntax.walk(query)]
    return parameters_in(query) - parameters_in([elsewhere, naming])


def _filter_operands(query: Node) -> Iterator[Node]:
    waiting: list[Node | None] = []
    for node in syntax.walk(query):
        if syntax.is_query(node):
            # After grouping sets, a condition means another thing if it is spelled like a group.
            is_plain = len(node.get("group_sets", ())) < 2
            waiting += map(node.get, _FILTERS if is_plain else ["where_clause"])
        elif "ref_type" in node:
            waiting.append(node.get("condition"))
    while waiting:
        if (condition := waiting.pop()) is None:
            continue
        if condition["class"] == "CONJUNCTION" or condition["type"] == "OPERATOR_NOT":
            waiting += condition["children"]
        elif fold(condition.get("function_name", "")) in _TESTS:
            yield from syntax.arguments(condition)
        elif condition["class"] == "COMPARISON" or condition["type"] in _COMPARISONS:
            yield from syntax.children(condition)
