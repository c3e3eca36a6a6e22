"""Has DuckDB evaluate expressions over vectors, once for each dictionary entry where it can."""

import re
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.common.units import KIB, MIB
from cohabit.files.runtime.caches import Caches, RecentItems
from cohabit.query.duck.databases import Connection
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.results import plain
from cohabit.query.duck.streams import ArrowStream
from cohabit.query.pipelines.groups import few_groups
from cohabit.query.pipelines.vectors import (
    FAR,
    Dictionary,
    Room,
    UnsuitedError,
    Vector,
    both,
    coded,
    empty,
    is_fixed,
    or_else,
    true_rows,
    vector_of,
)
from cohabit.query.plan.pipeline import INPUTS, NO_COLUMN, Column, Compared, Computed

_BATCH_ROWS = 64 * 1024
_UNBOUNDED_TYPES = re.compile(r"VARCHAR|BLOB|JSON|BIT|MAP|GEOMETRY|\[")
"""The types of which a value can have any size."""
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


class _Known(NamedTuple):
    """The results of an expression for some values of its one input."""

    values: pa.Array
    results: pa.Array


class _KeptResults(RecentItems[_Known]):
    """Results by their expression. Slices mostly have the same values in their dictionaries."""

    most = 8 * MIB

    def size_of(self, value: _Known) -> int:
        return max(sum(each.get_total_buffer_size() for each in value), 16 * KIB)


class Expressions:
    """Evaluates expressions in one DuckDB connection."""

    def __init__(self, connection: Connection, caches: Caches, room: Room) -> None:
        self._connection = connection
        self._room = room
        self._kept = caches.get(_KeptResults)

    def computed(self, column: Computed, inputs: Sequence[Vector], rows: int) -> Vector:
        """Evaluate an expression for each row, by way of the different values of its inputs."""
        if not rows:
            return vector_of([], column.field.type)
        first = inputs[0] if len(inputs) == 1 else None
        if first is not None and first.dictionary and len(first.dictionary.values) < rows:
            # The value at fault may be in none of these rows.
            with suppress(duckdb.Error):
                return self._of_dictionary(column, first, first.dictionary)
        if (alike := _samples(inputs, rows)) is None:
            return vector_of(self._evaluated(column, inputs, rows).chunks, column.field.type)
        codes, samples = alike
        if first is not None:
            return coded(codes, self._of_values(column, first.take(samples).to_arrow()))
        found = self._evaluated(column, [each.take(samples) for each in inputs], len(samples))
        return coded(codes, arrays.contiguous(found))

    def queried(self, sql: Sql, inputs: pa.Table) -> pa.Table:
        self._connection.register(INPUTS, ArrowStream.of(inputs))
        relation = plain(sql.on(self._connection))
        if not _UNBOUNDED_TYPES.search(str(relation.types)):
            return relation.to_arrow_table(_BATCH_ROWS)
        batches, size = [], 0
        try:
            with closing(relation.to_arrow_reader(_BATCH_ROWS // 8)) as reader:
                for batch in reader:
                    batches.append(batch)
                    self._room.check(size := size + batch.get_total_buffer_size())
        except OSError as error:
            # An error after the first rows arrives through Arrow.
            raise duckdb.Error(str(error)) from None
        return pa.Table.from_batches(batches, reader.schema)

    def _of_dictionary(self, column: Computed, source: Vector, entries: Dictionary) -> Vector:
        has_repeats = is_bytes(source.type) and not entries.is_key
        places, values = entries.distinct if has_repeats else (None, entries.values)
        codes = source.values
        if source.present is not None:
            codes = or_else(codes, source.present, len(entries.values))
            places = None if places is None else np.append(places, np.int32(len(values)))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        results = self._of_values(column, values)
        return coded(codes, results if places is None else results.take(arrays.arrow(places)))

    def _of_values(self, column: Computed, values: pa.Array) -> pa.Array:
        """Evaluate an expression of one column for some values, unless it has been for them all."""
        source, kind = column.inputs[0].field, values.type
        is_exact = is_bytes(kind) or (is_fixed(kind) and not pa.types.is_floating(kind))
        is_kept = is_exact and values.nbytes <= _KeptResults.most // 16
        key = repr(column.sql), kind, str(source.metadata), column.field.type
        if known := is_kept and self._kept.get(key):
            places = pc.index_in(values, known.values)
            if not places.null_count:
                return known.results.take(places)
        entries = coded(np.arange(len(values), dtype=np.int32), values)
        results = arrays.contiguous(self._evaluated(column, [entries], len(values)))
        if is_kept:
            self._kept[key] = _Known(values, results)
        return results

    def _evaluated(self, column: Computed, inputs: Sequence[Vector], rows: int) -> pa.ChunkedArray:
        found = self.queried(column.sql, table_of(column.inputs, inputs, rows))
        return found[0].cast(column.field.type)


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
    if present is not None and np.count_nonzero(present) * _FEWER <= rows:
        samples = np.append(np.int32(present.argmin()), true_rows(present))
        codes = empty(rows, np.int32)
        codes[:] = 0
        codes[samples[1:]] = np.arange(1, len(samples), dtype=np.int32)
        return codes, samples
    if (groups := few_groups(inputs, rows, max(1, rows // _FEWER))) is None:
        return None
    # A number that no row has is given the first row.
    return groups.numbers, np.maximum(groups.firsts, 0)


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
    if max(-first, last) * period >= FAR or last - first >= len(times):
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
    return bits >= FAR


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
