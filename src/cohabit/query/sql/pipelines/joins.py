"""Plans a join of two tables of a pipeline, which keeps the order of the left one's rows."""

from collections.abc import Sequence

import pyarrow as pa

from cohabit.query.pipelines.vectors import is_fixed
from cohabit.query.plan.pipeline import (
    AsofJoined,
    Column,
    Fetched,
    FetchedColumn,
    HasMatch,
    Joined,
    Matched,
    Padded,
    Paired,
    Rows,
)
from cohabit.query.sql.pipelines.columns import Columns, UnsupportedError, reference
from cohabit.query.sql.pipelines.names import Named, Table
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

_RIGHT = "#right "
_NEAREST = {
    "COMPARE_GREATERTHANOREQUALTO": (False, False),
    "COMPARE_GREATERTHAN": (True, False),
    "COMPARE_LESSTHANOREQUALTO": (False, True),
    "COMPARE_LESSTHAN": (True, True),
}
"""Whether each comparison of an ASOF join is strict, and whether it looks ahead."""


def placeholders(right: Table) -> list[Named]:
    """Stand in for the right side's columns in a condition, as both sides may have the same."""
    return [c._replace(value=syntax.column(f"{_RIGHT}{at}")) for at, c in enumerate(right.columns)]


def uses_right(expression: Node) -> bool:
    return any(map(_place, syntax.of_class(expression, "COLUMN_REF")))


class Join:
    """One join, whose conditions have `placeholders` for the right side."""

    def __init__(self, columns: Columns, left: Table, right: Table) -> None:
        self._columns = columns
        self._left, self._right = left, right

    def table(self, kind: str, conditions: Sequence[Node], *, is_asof: bool = False) -> Table:
        """Return the result of an INNER, LEFT, SEMI or ANTI join."""
        columns, left = self._columns, self._left.rows
        conditions = [part for each in conditions for part in syntax.conjuncts(each)]
        right, others = self._right.rows, []
        for condition in conditions:
            if not is_asof and not self._uses_left(condition):
                right = columns.filtered(right, [_filled(condition, self._right.columns)])
            elif not is_asof and kind in ("INNER", "SEMI") and not uses_right(condition):
                left = columns.filtered(left, [condition])
            else:
                others.append(condition)
        join, others = self._joined(left, right, others, is_asof)
        needed = self._right.columns if kind in ("INNER", "LEFT") or others else []
        matched = [self._matched(join, column) for column in needed]
        pairs = columns.filtered(join, [_filled(each, matched) for each in others])
        if kind == "INNER":
            return Table(pairs, self._left.columns + matched)
        if kind == "LEFT":
            padded = Padded(left, pairs)
            return Table(padded, self._left.columns + [self._matched(padded, c) for c in matched])
        has_match = reference(columns.add(HasMatch, left, pa.bool_(), pairs))
        is_kept = has_match if kind == "SEMI" else syntax.equal(has_match, syntax.constant(False))
        return Table(columns.filtered(left, [is_kept]), self._left.columns)

    def _joined(
        self, left: Rows, right: Rows, conditions: Sequence[Node], is_asof: bool
    ) -> tuple[Joined, list[Node]]:
        """Join by the conditions that kernels can, and return the others too."""
        equal, others = [], []
        for condition in conditions:
            if condition["type"] == "COMPARE_EQUAL" and (
                sides := self._sides(condition, left, right)
            ):
                equal.append(sides)
            else:
                others.append(condition)
        if not equal and any(
            isinstance(rows, Fetched) for rows in (*left.lineage(), *right.lineage())
        ):
            same = syntax.cast(syntax.constant(True), "BOOLEAN")
            equal = [(self._columns.column(same, left), self._columns.column(same, right))]
        if not equal:
            raise UnsupportedError
        if not is_asof:
            return Joined(left, right, tuple(equal)), others
        if len(others) != 1 or others[0]["type"] not in _NEAREST:
            raise UnsupportedError
        times = self._sides(others[0], left, right)
        if times is None or not is_fixed(times[0].field.type):
            raise UnsupportedError
        is_strict, looks_ahead = _NEAREST[others[0]["type"]]
        looks_ahead ^= uses_right(others[0]["left"])
        return AsofJoined(left, right, tuple(equal), times, is_strict, looks_ahead), []

    def _sides(self, comparison: Node, left: Rows, right: Rows) -> tuple[Column, Column] | None:
        """Return the columns of each side that a comparison compares, if they have one type."""
        columns = self._columns
        ours, theirs = sorted((comparison["left"], comparison["right"]), key=uses_right)
        if uses_right(ours) or self._uses_left(theirs) or not uses_right(theirs):
            return None
        theirs = _filled(theirs, self._right.columns)
        kind = columns.type_of(syntax.coalesce(ours, theirs))
        # Only integers are sure to be compared in the type that holds both.
        if not kind.endswith(("INT", "INTEGER")) and columns.type_of(ours) != columns.type_of(
            theirs
        ):
            return None
        first, second = columns.alike([(ours, left), (theirs, right)], kind)
        return columns.comparable(reference(first), left), second

    def _uses_left(self, expression: Node) -> bool:
        own = self._columns.inputs(expression)
        return not all(isinstance(each, FetchedColumn) and each.is_scalar for each in own)

    def _matched(self, join: Paired, column: Named) -> Named:
        source = self._columns.column(column.value, join.other)
        found = self._columns.add(Matched, join, source.field, source)
        return column._replace(value=self._columns.like(found, column.value))


def _place(node: Node) -> str:
    first: str = node["column_names"][0] if node.get("class") == "COLUMN_REF" else ""
    return first.removeprefix(_RIGHT) if first.startswith(_RIGHT) else ""


def _filled(expression: Node, right: Sequence[Named]) -> Node:
    """Put the right side's columns in the place of their placeholders."""

    def value(node: Node) -> Node | None:
        place = _place(node)
        return syntax.aliased(right[int(place)].value, node["alias"]) if place else None

    found: Node = syntax.rewritten(expression, value)
    return found
