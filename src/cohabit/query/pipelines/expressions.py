"""Has DuckDB evaluate expressions over vectors, once for each dictionary entry where it can."""

from collections.abc import Sequence
from contextlib import suppress

import duckdb
import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.query.duck.databases import Connection
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.results import plain
from cohabit.query.duck.streams import ArrowStream
from cohabit.query.pipelines.groups import few_groups
from cohabit.query.pipelines.vectors import (
    UnsuitedError,
    Vector,
    both,
    coded,
    empty,
    or_else,
    true_rows,
    vector_of,
)
from cohabit.query.plan.pipeline import INPUTS, NO_COLUMN, Column, Compared, Computed

_BATCH_ROWS = 64 * 1024
_FEWER = 4
"""Evaluating samples is worth the trouble if there are so many times fewer of them than rows."""
_OPERATORS = {
    "<": np.less,
    "<=": np.less_equal,
    "=": np.equal,
    "<>": np.not_equal,
    ">=": np.greater_equal,
    ">": np.greater,
}
_FAR = 2**62
"""The size beyond which times, such as DuckDB's infinities, are left to DuckDB."""


def computed(
    connection: Connection, column: Computed, inputs: Sequence[Vector], rows: int
) -> Vector:
    """Evaluate an expression for each row, by way of the different values that its inputs have."""

    def evaluated(vectors: Sequence[Vector], count: int) -> pa.ChunkedArray:
        found = queried(connection, column.sql, table_of(column.inputs, vectors, count))
        return found[0].cast(column.field.type)

    if not rows:
        return vector_of([], column.field.type)
    first = inputs[0] if len(inputs) == 1 else None
    if first is not None and first.dictionary and len(first.dictionary.values) < rows:
        values, codes = first.dictionary.values, first.values
        if first.present is not None:
            codes = or_else(codes, first.present, len(values))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        # The value at fault may be in none of these rows.
        with suppress(duckdb.Error):
            entries = coded(np.arange(len(values), dtype=np.int32), values)
            return coded(codes, arrays.contiguous(evaluated([entries], len(values))))
    if (alike := _samples(inputs, rows)) is None:
        return vector_of(evaluated(inputs, rows).chunks, column.field.type)
    codes, samples = alike
    found = evaluated([each.take(samples) for each in inputs], len(samples))
    return coded(codes, arrays.contiguous(found))


def compared(column: Compared, left: Vector, right: Vector | None) -> Vector:
    """Compare fixed-width values of one type."""
    operator, present = (
        column.operator,
        both(left.present, None if right is None else right.present),
    )
    found, values, other = empty(len(left), np.bool_), left.plain(), column.constant
    if right is not None and column.constant:
        ours, theirs = left.plain(), right.plain()
        values = empty(len(left), np.int64)
        is_known = np.ones(len(left), np.bool_) if present is None else present
        if _subtract(ours, theirs, is_known.view(np.uint8), len(values), values):
            raise UnsuitedError
    elif right is not None:
        compare = _OPERATORS[operator]
        return Vector(compare(left.sortable(), right.sortable(), out=found), pa.bool_(), present)
    if values.dtype.kind == "f" and operator in (">", ">="):
        # DuckDB has NaN above all numbers.
        _OPERATORS["<=" if operator == ">" else "<"](values, other, out=found)
        return Vector(np.logical_not(found, out=found), pa.bool_(), present)
    return Vector(_OPERATORS[operator](values, other, out=found), pa.bool_(), present)


def _samples(inputs: Sequence[Vector], rows: int) -> tuple[Int32s, Int32s] | None:
    """Find a few rows that have all the inputs' values. Return each row's sample, and those."""
    present = inputs[0].present if len(inputs) == 1 else None
    if present is not None and 0 < rows - np.count_nonzero(present) >= rows * (1 - 1 / _FEWER):
        samples = np.append(np.int32(present.argmin()), true_rows(present))
        codes = empty(rows, np.int32)
        codes[:] = 0
        codes[samples[1:]] = np.arange(1, len(samples), dtype=np.int32)
        return codes, samples
    if (groups := few_groups(inputs, rows, max(1, rows // _FEWER))) is None:
        return None
    # A number that no row has is given the first row.
    return groups.numbers, np.maximum(groups.firsts, 0)


def queried(connection: Connection, sql: Sql, inputs: pa.Table) -> pa.Table:
    return plain(sql.on(connection.register(INPUTS, ArrowStream.of(inputs)))).to_arrow_table(
        _BATCH_ROWS
    )


def table_of(columns: Sequence[Column], vectors: Sequence[Vector], rows: int) -> pa.Table:
    """Make a table for DuckDB. One that needs no columns still gets one, to keep its length."""
    if not columns:
        return pa.table([pa.nulls(rows, NO_COLUMN.type)], [NO_COLUMN.name])
    # A logical type is converted from plain values.
    pairs = list(zip((column.field for column in columns), vectors, strict=True))
    found = [vector.to_arrow(keeps_dictionary=not field.metadata) for field, vector in pairs]
    fields = [field.with_type(array.type) for (field, _), array in zip(pairs, found, strict=True)]
    return pa.Table.from_arrays(found, schema=pa.schema(fields))


def rounded(times: Vector, period: int) -> Vector:
    """Code times by their periods, or return them as they are if that would make too many."""
    if times.dictionary is not None:
        return times
    known = times.values if times.present is None else times.values[times.present]
    if not len(known):
        return times
    first, last = int(known.min()) // period, int(known.max()) // period
    if max(-first, last) * period >= _FAR or last - first >= len(times):
        return times
    values = (
        times.values if times.present is None else np.where(times.present, times.values, known[0])
    )
    codes = empty(len(times), np.int32)
    _periods(values, len(codes), first * period, period, codes)
    return coded(codes, arrays.arrow(np.arange(first, last + 1) * period, times.type)).only(
        times.present
    )


@kernel
def _subtract(left: Int64s, right: Int64s, is_known: Bytes, rows: int, found: Int64s) -> int:
    """Subtract times. Return 1 if one is so far off that the difference may be wrong."""
    bits = 0
    for row in range(rows):
        ours, theirs = left[row], right[row]
        found[row] = ours - theirs
        bits |= (ours ^ ours >> 63 | theirs ^ theirs >> 63) * is_known[row]
    return bits >= _FAR


@kernel
def _periods(times: Int64s, rows: int, start: int, period: int, codes: Int32s) -> int:
    share = 1 / period
    for row in range(rows):
        # Dividing integers is slow, and this is at most one off.
        since = times[row] - start
        code = int(since * share)
        rest = since - code * period
        codes[row] = code + (rest >= period) - (rest < 0)
    return 0
