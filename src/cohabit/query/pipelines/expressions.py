"""Has DuckDB evaluate expressions over vectors, once for each dictionary entry where it can."""

from collections.abc import Sequence
from contextlib import suppress

import duckdb
import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.query.duck.databases import Connection
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.results import plain
from cohabit.query.duck.streams import ArrowStream
from cohabit.query.pipelines.vectors import Vector, coded, empty, vector_of
from cohabit.query.plan.pipeline import INPUTS, NO_COLUMN, Column, Computed

_BATCH_ROWS = 256 * 1024
_FAR = 2**62
"""The size beyond which times, such as DuckDB's infinities, are not rounded."""


def computed(
    connection: Connection, column: Computed, inputs: Sequence[Vector], rows: int
) -> Vector:
    """Evaluate an expression for each row."""
    kind = column.field.type

    def of_values(values: pa.Table) -> pa.Array:
        return arrays.contiguous(queried(connection, column.sql, values)[0].cast(kind))

    if not rows:
        return vector_of([], kind)
    if not inputs:
        return coded(np.zeros(rows, np.int32), of_values(table_of([], [], 1)))
    first = inputs[0]
    if len(inputs) == 1 and first.dictionary and len(first.dictionary.values) < rows:
        values, codes = first.dictionary.values, first.values
        if first.present is not None:
            codes = np.where(first.present, codes, np.int32(len(values)))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        # The value at fault may be in none of these rows.
        with suppress(duckdb.Error):
            return coded(
                codes, of_values(pa.table([values], schema=pa.schema([column.inputs[0].field])))
            )
    found = queried(connection, column.sql, table_of(column.inputs, inputs, rows))
    return vector_of(found[0].cast(kind).chunks, kind)


def queried(connection: Connection, sql: Sql, inputs: pa.Table) -> pa.Table:
    connection.register(INPUTS, ArrowStream.of(inputs))
    try:
        return plain(sql.on(connection)).to_arrow_table(_BATCH_ROWS)
    finally:
        connection.unregister(INPUTS)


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
def _periods(times: Int64s, rows: int, start: int, period: int, codes: Int32s) -> int:
    share = 1 / period
    for row in range(rows):
        # Dividing integers is slow, and this is at most one off.
        since = times[row] - start
        code = int(since * share)
        rest = since - code * period
        codes[row] = code + (rest >= period) - (rest < 0)
    return 0
