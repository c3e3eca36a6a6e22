"""Turns SQL's intervals into durations, which Parquet, pandas and Polars can hold."""

from functools import partial

import numpy as np
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays, names
from cohabit.common.arrays import Column
from cohabit.common.logical_types import changed_leaves
from cohabit.errors import UsageError

DURATION = pa.duration("us")

_PARTS = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])
_DAY = 86_400 * 10**6
_MOST_DAYS = 10**8


def with_durations(table: pa.Table) -> pa.Table:
    """Convert a table's intervals. A day has 24 hours, and an interval of months is refused."""
    for index, field in enumerate(table.schema):
        if types.is_interval(field.type) or types.is_nested(field.type):
            values = as_durations(field.name, table[index])
            if values.type != field.type:
                table = table.set_column(index, field.with_type(values.type), values)
    return table


def schema_with_durations(schema: pa.Schema) -> pa.Schema:
    fields = (f.with_type(as_durations(f.name, pa.nulls(0, f.type)).type) for f in schema)
    return pa.schema(fields, schema.metadata)


def as_durations(name: str, column: Column) -> Column:
    return changed_leaves(column, types.is_interval, partial(_durations, name))


def _durations(name: str, intervals: pa.Array) -> pa.Array:
    if intervals.null_count == len(intervals):
        return pa.nulls(len(intervals), DURATION)
    present, start = arrays.valid(intervals), intervals.offset * _PARTS.itemsize
    parts = np.frombuffer(intervals.buffers()[1], _PARTS, len(intervals), start)
    days = parts["days"].astype(np.int64)
    micros, rest = np.divmod(parts["nanoseconds"], 1000)
    for fault, is_unfit in (
        ("with months, whose length varies", parts["months"] != 0),
        ("too long or too fine for microseconds", (np.abs(days) > _MOST_DAYS) | (rest != 0)),
    ):
        if (is_unfit & present).any():
            raise UsageError(
                f"column {names.show(name)} has an interval {fault}, so it is no duration",
                "in SQL, ::text keeps it, and epoch() gives its seconds with 30 days for a month",
            )
    return arrays.arrow(days * _DAY + micros, DURATION, present)
