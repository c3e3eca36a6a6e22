"""Plans a window function as one of the few that kernels have, over a frame of ordered rows.

lag(x, 2)        the first x, from 2 rows before to 2 rows before
row_number()     the count, from the partition's first row to this one
rank()           1 and the count, from the first row to the last that is not a peer
"""

from dataclasses import dataclass

import pyarrow as pa
from pyarrow import types

from cohabit.query.duck.text import fold
from cohabit.query.plan.pipeline import UNBOUNDED, Column, Edge, Ordered, Rows, Windowed
from cohabit.query.sql.pipelines.aggregates import plain_form, sum_type, summand
from cohabit.query.sql.pipelines.columns import Columns, UnsupportedError, reference
from cohabit.query.sql.pipelines.patterns import ticks
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

Frame = tuple[Edge, Edge]

_FIRST, _CURRENT, _LAST = Edge("rows", -UNBOUNDED), Edge("rows", 0), Edge("rows", UNBOUNDED)


def window(columns: Columns, rows: Rows, call: Node) -> tuple[Node, Ordered]:
    """Return an expression for a window function, and the rows in the order that it needs."""
    is_named = any(argument["name"] for argument in call["arguments"])
    if call["distinct"] or call["arg_orders"] or call["exclude_clause"] != "NO_OTHER" or is_named:
        raise UnsupportedError
    ordered = columns.ordered(rows, columns.groups(rows, call["partitions"]), call["orders"])
    return columns.typed(_Window(columns, ordered, call).value(), columns.type_of(call)), ordered


@dataclass(frozen=True)
class _Window:
    """One call of a window function."""

    columns: Columns
    rows: Ordered
    call: Node

    def value(self) -> Node:
        name, given = fold(self.call["function_name"]), syntax.arguments(self.call)
        if name in ("lag", "lead"):
            return self._shifted(-1 if name == "lag" else 1, *given)
        if name in ("first_value", "first", "last_value", "last"):
            if self.call["filter_expr"]:
                raise UnsupportedError
            own = self.columns.column(given[0], self.rows)
            function, skips_nulls = name.removesuffix("_value"), self.call["ignore_nulls"]
            return self._made(function, own.field, own, self._frame(), skips_nulls)
        if self.call["type"] == "WINDOW_AGGREGATE":
            return self._aggregate()
        return self._ranking(name, given)

    def _ranking(self, name: str, given: list[Node]) -> Node:
        one, size = syntax.constant(1), self._count(_FIRST, _LAST)
        before = self._count(_FIRST, Edge("groups", -1))
        match name:
            case "row_number":
                return self._count(_FIRST, _CURRENT)
            case "rank":
                return syntax.call("+", before, one)
            case "dense_rank" | "rank_dense":
                return self._made("dense_rank", pa.int64(), None, (_FIRST, _CURRENT))
            case "percent_rank":
                return syntax.call(
                    "/", before, syntax.call("greatest", syntax.call("-", size, one), one)
                )
            case "ntile" if (tiles := self._whole_number(given[0])) > 0:
                return _tile(self._count(_FIRST, Edge("rows", -1)), size, syntax.constant(tiles))
            case "cume_dist":
                return syntax.call("/", self._count(_FIRST, Edge("groups", 0)), size)
        raise UnsupportedError

    def _shifted(
        self, sign: int, value: Node, distance: Node | None = None, default: Node | None = None
    ) -> Node:
        edge = Edge("rows", sign * (self._whole_number(distance) if distance else 1))
        own = self.columns.column(value, self.rows)
        if not self.call["ignore_nulls"]:
            found = self._made("first", own.field, own, (edge, edge), False)
            has_row = self._count(edge, edge)
        elif edge.offset == sign:
            function, frame = ("last", (_FIRST, edge)) if sign < 0 else ("first", (edge, _LAST))
            found = self._made(function, own.field, own, frame)
            has_row = syntax.is_not_null(found)
        else:
            raise UnsupportedError
        if default is None:
            return found
        kind = self.columns.type_of(self.call)
        found, default = (self.columns.typed(each, kind) for each in (found, default))
        return syntax.call("if", syntax.cast(has_row, "BOOLEAN"), found, default)

    def _aggregate(self) -> Node:
        columns, frame = self.columns, self._frame()
        name, given = plain_form(columns, self.call)
        if len(given) > 1:
            raise UnsupportedError
        if condition := self.call["filter_expr"]:
            given = [
                syntax.call("if", condition, (given or [syntax.constant(1)])[0], syntax.null())
            ]
        if name == "count":
            counted = columns.column(given[0], self.rows) if given else None
            return self._made(name, pa.int64(), counted, frame)
        if name in ("min", "max"):
            own = columns.comparable(given[0], self.rows)
            return self._made(name, own.field, own, frame)
        if name == "any_value":
            own = columns.column(given[0], self.rows)
            return self._made("first", own.field, own, frame)
        if name not in ("sum", "avg"):
            raise UnsupportedError
        own = summand(columns, given[0], self.rows)
        total = self._made("sum", sum_type(own), own, frame)
        if name != "avg":
            return total
        return syntax.call("/", total, self._made("count", pa.int64(), own, frame))

    def _count(self, start: Edge, end: Edge) -> Node:
        return self._made("count", pa.int64(), None, (start, end))

    def _made(
        self,
        function: str,
        like: pa.Field | pa.DataType,
        argument: Column | None,
        frame: Frame,
        skips_nulls: bool = True,
    ) -> Node:
        parts = function, argument, *frame, skips_nulls
        return reference(self.columns.add(Windowed, self.rows, like, *parts))

    def _frame(self) -> Frame:
        return self._edge("start"), self._edge("end")

    def _edge(self, side: str) -> Edge:
        kind, amount = self.call[side], self.call[f"{side}_expr"]
        if kind.startswith("UNBOUNDED"):
            return _FIRST if kind.endswith("PRECEDING") else _LAST
        if kind.startswith("CURRENT") and not (kind.endswith("ROWS") or self.rows.terms):
            return _FIRST if side == "start" else _LAST
        if kind.startswith("CURRENT"):
            return _CURRENT if kind.endswith("ROWS") else Edge("groups", 0)
        distance = self._distance(amount) if kind.endswith("RANGE") else self._whole_number(amount)
        if distance < 0:
            raise UnsupportedError
        offset = -distance if "PRECEDING" in kind else distance
        if kind.endswith("RANGE"):
            return Edge("range", offset)
        return Edge("rows" if kind.endswith("ROWS") else "groups", offset)

    def _whole_number(self, amount: Node) -> int:
        (value,) = self.columns.binder.constants([amount]) or [None]
        if type(value) is not int or abs(value) >= UNBOUNDED:
            raise UnsupportedError
        return value

    def _distance(self, amount: Node) -> int:
        """Return how far the edge of a RANGE frame is, in the unit of the ordered column."""
        kind = self.rows.terms[0].column.field.type if self.rows.terms else pa.null()
        is_days = types.is_date32(kind) and self.columns.type_of(amount) == "INTEGER"
        if types.is_signed_integer(kind) or is_days:
            return self._whole_number(amount)
        if (distance := ticks(amount, kind, self.columns.binder)) is None:
            raise UnsupportedError
        return distance


def _tile(before: Node, size: Node, tiles: Node) -> Node:
    """Spell a row's tile from the count of rows before it. The first tiles have one row more."""
    call, one = syntax.call, syntax.constant(1)
    rows, larger = call("//", size, tiles), call("%", size, tiles)
    among_larger = call("//", before, call("+", rows, one))
    among_others = call("//", call("-", before, larger), call("greatest", rows, one))
    return call("+", call("greatest", among_larger, among_others), one)
