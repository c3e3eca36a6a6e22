"""Recognizes the comparisons and the roundings of times that kernels do faster than DuckDB."""

from collections.abc import Callable
from math import isnan
from typing import NamedTuple

import pyarrow as pa
from pyarrow import types

from cohabit.common.units import NANOSECONDS
from cohabit.query.duck.text import fold
from cohabit.query.pipelines.vectors import is_fixed, vector_of
from cohabit.query.plan.pipeline import Column
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder, parameters_in
from cohabit.query.sql.trees.syntax import Node

ColumnOf = Callable[[Node], Column | None]

_OPERATORS = {
    "COMPARE_LESSTHAN": ("<", ">"),
    "COMPARE_LESSTHANOREQUALTO": ("<=", ">="),
    "COMPARE_EQUAL": ("=", "="),
    "COMPARE_NOTEQUAL": ("<>", "<>"),
    "COMPARE_GREATERTHANOREQUALTO": (">=", "<="),
    "COMPARE_GREATERTHAN": (">", "<"),
}
"""Each comparison's operator, and the one for its sides the other way round."""
_HOUR, _DAY = 3600, 86_400
_PERIODS = {"minute": 60, "hour": _HOUR} | dict.fromkeys(
    ["day", "week", "month", "quarter", "year", "dow", "dayofweek", "isodow", "dayofmonth"], _DAY
)
"""The seconds that each unit of `date_trunc`, or the function of that name, rounds a time to."""


class Comparison(NamedTuple):
    """The parts of a `Compared` column."""

    left: Column
    operator: str
    right: Column | None
    constant: int | float


def comparison(node: Node, column_of: ColumnOf, binder: Binder) -> Comparison | None:
    """Take apart `a < 5`, `a < b`, `a - b < INTERVAL 1 DAY` or `a < b + INTERVAL 1 DAY`."""
    # A parameter is left in SQL, so that the plan serves for other values.
    if node.get("class") != "COMPARISON" or node["type"] not in _OPERATORS or parameters_in(node):
        return None
    sides = node["left"], node["right"]
    for (first, second), operator in zip(
        (sides, sides[::-1]), _OPERATORS[node["type"]], strict=True
    ):
        left = column_of(first)
        parts: tuple[Column | None, int | float] | None = None
        if left is None and _operator(first) == "-":
            left, right = map(column_of, syntax.arguments(first))
            parts = _apart(left, right, second, 1, binder)
        elif left is not None and is_fixed(left.field.type):
            parts = _other_side(left, second, column_of, binder)
        if left is not None and parts is not None:
            return Comparison(left, operator, *parts)
    return None


def ticks(interval: Node, kind: pa.DataType, binder: Binder) -> int | None:
    """Return a constant interval in the unit of a time or date, if its length is always that."""
    is_time = types.is_timestamp(kind) and kind.unit != "ns"
    if not (is_time or types.is_date32(kind)):
        return None
    parts = (syntax.call(name, interval) for name in ("typeof", "year", "month", "day", "epoch_us"))
    own, years, months, days, length = binder.constants(list(parts)) or [None] * 5
    unit = NANOSECONDS[kind.unit] // 1000 if is_time else _DAY * 10**6
    # Months differ in length, and so do the days of a time zone.
    has_zone = is_time and kind.tz and binder.timezone
    if own != "INTERVAL" or length is None or years or months or (days and has_zone):
        return None
    return None if length % unit or abs(length) >= 2**61 else int(length // unit)


def rounding(node: Node) -> tuple[Node | None, int]:
    """Return what an expression rounds down and to how many seconds, or (None, 0)."""
    if node.get("class") == "CAST" and fold(node["type_expr"].get("type_name", "")) == "date":
        return node["child"], _DAY
    if node.get("class") != "FUNCTION" or len(node["qualified_name"]["path"]) != 1:
        return None, 0
    name, given = fold(node["function_name"]), syntax.arguments(node)
    if name in ("date_trunc", "date_part") and len(given) == 2 and given[0]["class"] == "CONSTANT":
        name, given = fold(given[0]["literal"].get("text", "")), given[1:]
    return (given[0], _PERIODS[name]) if name in _PERIODS and len(given) == 1 else (None, 0)


def _other_side(
    left: Column, node: Node, column_of: ColumnOf, binder: Binder
) -> tuple[Column | None, int | float] | None:
    """Return the column and the constant whose sum `left` is compared with."""
    kind = left.field.type
    if right := column_of(node):
        return (right, 0) if right.field.type == kind else None
    if _operator(node) in ("+", "-") and (right := column_of(syntax.arguments(node)[0])):
        return _apart(
            left, right, syntax.arguments(node)[1], 1 if _operator(node) == "+" else -1, binder
        )
    values = binder.values([node], kind)
    if values is None or values.type != kind or len(values) != 1:
        return None
    constant = vector_of([values], kind).values[0].item()
    return None if isnan(constant) else (None, constant)


def _apart(
    left: Column | None, right: Column | None, interval: Node, sign: int, binder: Binder
) -> tuple[Column, int] | None:
    """Return the second of two times, and the distance that they are compared with."""
    if left is None or right is None or (kind := left.field.type) != right.field.type:
        return None
    # In a time zone, a difference has calendar days.
    if not types.is_timestamp(kind) or (kind.tz and binder.timezone):
        return None
    distance = ticks(interval, kind, binder)
    return (right, sign * distance) if distance else None


def _operator(node: Node) -> str:
    """Return the name of a function of two arguments, or "" for any other node."""
    is_binary = node["class"] == "FUNCTION" and len(node["arguments"]) == 2
    return node["function_name"] if is_binary else ""
