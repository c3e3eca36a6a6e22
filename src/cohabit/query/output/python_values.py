"""Rows as tuples of the Python values that DuckDB's own cursor gives."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

import pyarrow as pa
from pyarrow import types

from cohabit.common.logical_types import TIMETZ, UUID, Marks, changed_leaves, marks_of

_STEP_ROWS = 2048
_DAYS_A_MONTH = 30

Convert = Callable[[Any], Any]

_WHOLE: dict[str, Convert] = {"HUGEINT": int, "UHUGEINT": lambda value: int(value) % 2**128}
"""Converters for the integer types that Arrow holds as signed decimals."""


def python_rows(
    table: pa.Table, schema: pa.Schema, sql_types: Sequence[str]
) -> Iterator[tuple[Any, ...]]:
    for batch in table.to_batches(_STEP_ROWS):
        columns = []
        for column, field, sql_type in zip(batch.columns, schema, sql_types, strict=True):
            values = _listed(column)
            convert = _WHOLE.get(sql_type) or _converter(field.type, "", marks_of(field))
            columns.append(values if convert is None else [_applied(convert, v) for v in values])
        yield from zip(*columns, strict=True)


def _listed(column: pa.Array) -> list[Any]:
    """Convert a column to a list, cutting times to microseconds and to Python's range."""
    kind = column.type
    column = changed_leaves(column, lambda leaf: getattr(leaf, "unit", None) == "ns", _coarse)
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError):
        if not (types.is_timestamp(kind) or types.is_date(kind)):
            raise
    return list(map(_within_range, column))


def _coarse(times: pa.Array) -> pa.Array:
    kind = times.type
    if types.is_timestamp(kind):
        return times.cast(pa.timestamp("us", kind.tz), safe=False)
    return times.cast(pa.time64("us") if types.is_time(kind) else pa.duration("us"), safe=False)


def _within_range(value: pa.Scalar) -> Any:
    try:
        return value.as_py()
    except (OverflowError, ValueError):
        kind = date if types.is_date(value.type) else datetime
        return kind.max if value.value > 0 else kind.min


def _converter(kind: pa.DataType, path: str, marks: Marks) -> Convert | None:
    if types.is_struct(kind):
        inner = {
            field.name: _converter(field.type, f"{path}\0{field.name}", marks) for field in kind
        }
        return lambda value: {name: _applied(inner[name], value[name]) for name in inner}
    if types.is_map(kind):
        key = _converter(kind.key_type, f"{path}\0\0key", marks)
        item = _converter(kind.item_type, f"{path}\0\0value", marks)
        if types.is_nested(kind.key_type):
            return None
        return lambda pairs: {_applied(key, k): _applied(item, v) for k, v in pairs}
    if types.is_nested(kind) and not types.is_union(kind):
        item = _converter(kind.value_type, f"{path}\0", marks)
        collect = tuple if types.is_fixed_size_list(kind) else list
        return lambda values: collect(_applied(item, value) for value in values)
    if types.is_interval(kind):
        return _as_timedelta
    by_mark: dict[object, Convert] = {UUID: uuid.UUID, TIMETZ: time.fromisoformat}
    return by_mark.get(marks.get(path))


def _applied(convert: Convert | None, value: Any) -> Any:
    return value if convert is None or value is None else convert(value)


def _as_timedelta(interval: pa.MonthDayNano) -> timedelta:
    days = interval.months * _DAYS_A_MONTH + interval.days
    return timedelta(days, microseconds=interval.nanoseconds // 1000)
