"""Plans an aggregate of some groups: in a kernel, or else in DuckDB by the groups' numbers."""

from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa

from cohabit.query.duck.text import fold
from cohabit.query.pipelines.vectors import is_fixed
from cohabit.query.plan.pipeline import Aggregate, Column, ComputedAggregate, Grouped, Rows
from cohabit.query.sql.pipelines.columns import Columns, UnsupportedError, reference
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

_WHOLE_NUMBERS = {"TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT"}

_SYNONYMS = {
    "count_star": "count",
    "mean": "avg",
    "bool_and": "min",
    "bool_or": "max",
    **dict.fromkeys(["countif", "count_if"], "sum"),
    "arbitrary": "first",
    "array_agg": "list",
    **dict.fromkeys(["group_concat", "listagg"], "string_agg"),
    **dict.fromkeys(["argmin", "min_by"], "arg_min"),
    **dict.fromkeys(["argmax", "max_by"], "arg_max"),
}
_OF_CONDITIONS = ("bool_and", "bool_or", "countif", "count_if")
_IN_ORDER = ("first", "last", "any_value", "list", "string_agg")


def aggregates(columns: Columns, groups: Grouped, calls: Sequence[Node]) -> list[Node]:
    """Return an expression for each aggregate's value in a group."""
    found: dict[int, Node] = {}
    for at, call in enumerate(calls):
        with suppress(UnsupportedError):
            found[at] = _in_kernel(columns, groups, call)
    if others := [at for at in range(len(calls)) if at not in found]:
        items = [reference(groups.groups), *(calls[at] for at in others)]
        sql, fields = columns.query(items, group_expressions=items[:1], group_sets=[[0]])
        for place, at in enumerate(others, 1):
            parts = sql, columns.inputs(items), place
            found[at] = reference(columns.add(ComputedAggregate, groups, fields[place], *parts))
    return [columns.typed(found[at], columns.type_of(call)) for at, call in enumerate(calls)]


def plain_form(columns: Columns, call: Node) -> tuple[str, list[Node]]:
    """Return the usual name of an aggregate, and its arguments."""
    spelled, given = fold(call["function_name"]), syntax.arguments(call)
    if spelled in _OF_CONDITIONS:
        given = [columns.typed(given[0], "BOOLEAN")]
    return _SYNONYMS.get(spelled, spelled), given


def summand(columns: Columns, value: Node, rows: Rows) -> Column:
    """Return a column of doubles, decimals or integers whose sum is that of `value`."""
    kind = columns.type_of(value)
    if kind in ("FLOAT", "DOUBLE"):
        return columns.column(columns.typed(value, "DOUBLE"), rows)
    is_decimal = kind.startswith("DECIMAL") and kind.endswith(")")
    if kind.removeprefix("U") not in _WHOLE_NUMBERS | {"BOOLEAN"} and not is_decimal:
        raise UnsupportedError
    is_unsigned = kind.startswith("U")
    return columns.column(syntax.cast(value, "BIGINT") if is_unsigned else value, rows)


def sum_type(summand: Column) -> pa.DataType:
    if pa.types.is_decimal128(kind := summand.field.type):
        return pa.decimal128(38, kind.scale)
    return kind if kind == pa.float64() else pa.int64()


def _in_kernel(columns: Columns, groups: Grouped, call: Node) -> Node:
    (name, given), orders = plain_form(columns, call), call["order_bys"]["orders"]
    is_named = any(argument["name"] for argument in call["arguments"])
    if call["export_state"] or is_named or (orders and name not in _IN_ORDER):
        raise UnsupportedError
    if call["distinct"] and (name, len(given)) != ("count", 1):
        raise UnsupportedError
    conditions = [call["filter"]] if call["filter"] else []
    if name == "any_value":
        name, conditions = "first", [*conditions, syntax.is_not_null(given[0])]
    over = columns.filtered(groups.parent, conditions)
    if orders:
        over = columns.ordered(over, groups.groups, orders)

    def made(function: str, like: pa.Field | pa.DataType, *arguments: Column) -> Node:
        return reference(columns.add(Aggregate, groups, like, over, function, arguments))

    match name, given:
        case "count", [value] if call["distinct"]:
            return made("count distinct", pa.int64(), columns.comparable(value, over))
        case "count", _:
            return made("count", pa.int64(), *(columns.column(each, over) for each in given))
        case "sum" | "avg", [value]:
            own = summand(columns, value, over)
            total = made("sum", sum_type(own), own)
            return (
                syntax.call("/", total, made("count", pa.int64(), own)) if name == "avg" else total
            )
        case ("min" | "max", [_]) | ("arg_min" | "arg_max", [_, _]):
            own, by = columns.column(given[0], over), columns.comparable(given[-1], over)
            # Ranking text that has no dictionary takes longer than DuckDB does.
            if is_fixed(by.field.type):
                return made(name.removeprefix("arg_"), own.field, *dict.fromkeys([own, by]))
        case "first" | "last", [value]:
            own = columns.column(value, over)
            return made(name, own.field, own)
        case "list", [value] if not (own := columns.column(value, over)).field.metadata:
            return made(name, pa.list_(own.field.type), own)
        case "string_agg", [value, *rest] if columns.type_of(value) == "VARCHAR":
            (separator,) = (columns.binder.constants(rest) or [None]) if rest else [","]
            if isinstance(separator, str):
                parts = over, name, (columns.column(value, over),), separator
                return reference(columns.add(Aggregate, groups, pa.string(), *parts))
    raise UnsupportedError
