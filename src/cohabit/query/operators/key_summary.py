"""Aggregates a bucket's sorted runs, giving one row for each key of each run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.query.operators.segments import key_starts, segments


class Measure(NamedTuple):
    """One aggregate that a summary has for each key."""

    kind: str
    """`count`, `sum`, `min`, `max`, or `distinct`: the values that the key's earlier runs lack."""
    column: str | None

    @property
    def name(self) -> str:
        return f"{self.kind} of {self.column}" if self.column else "count of all rows"


class TooLargeSumError(Exception):
    """A sum might not fit in 64 bits."""


def can_measure(kind: str, data_type: pa.DataType) -> bool:
    is_time = types.is_date32(data_type) or (
        types.is_timestamp(data_type) and data_type.unit == "us"
    )
    is_integer, is_double = types.is_signed_integer(data_type), types.is_float64(data_type)
    allowed: dict[str, bool] = {
        "count": True,
        "sum": is_integer or is_double,
        "min": is_integer or is_double or is_time,
        "max": is_integer or is_double or is_time,
        "distinct": is_integer or is_time or is_bytes(data_type),
    }
    return allowed.get(kind, False)


def summary_schema(schema: pa.Schema, key: Sequence[str], measures: Sequence[Measure]) -> pa.Schema:
    fields = list(map(schema.field, key))
    for measure in measures:
        kind = schema.field(measure.column).type if measure.kind in ("sum", "min", "max") else None
        is_whole = kind is None or (measure.kind == "sum" and types.is_integer(kind))
        fields.append(pa.field(measure.name, pa.int64() if is_whole else kind))
    return pa.schema(fields)


def summarize(run: pa.Table, key: Sequence[str], measures: Sequence[Measure]) -> pa.Table:
    """For all measures but `distinct`."""
    starts = key_starts(run.select(key))
    columns = [arrays.decoded(arrays.contiguous(run[n]).take(arrays.arrow(starts))) for n in key]
    for measure in measures:
        columns.append(
            _measured(measure.kind, run[measure.column or key[0]], starts, measure.column)
        )
    return pa.Table.from_arrays(columns, names=[*key, *(measure.name for measure in measures)])


def new_values(runs: Sequence[pa.Table], key: Sequence[str], name: str) -> pa.Array:
    """The measure `distinct`, for the rows that `summarize` gives, run after run."""
    found = segments([run.select(key) for run in runs])
    values = arrays.contiguous(arrays.concatenate([run.select([name]) for run in runs])[0])
    encoded = values if types.is_dictionary(values.type) else pc.dictionary_encode(values)
    null = len(encoded.dictionary)
    codes = encoded.indices.cast(pa.int32())
    codes = arrays.integers(pc.fill_null(codes, null) if codes.null_count else codes)
    counts, seen = np.empty(len(found.starts), np.int64), np.zeros(null + 1, np.int64)
    is_new_key = found.is_new_key.view(np.uint8)
    _count_new(codes, null, found.starts, found.stops, is_new_key, len(counts), seen, counts)
    return arrays.arrow(counts.take(np.argsort(found.starts)))


def _measured(kind: str, column: pa.ChunkedArray, starts: Int64s, name: str | None) -> pa.Array:
    present = arrays.valid(column) if name and column.null_count else None
    if present is None:
        counts = np.diff(starts, append=len(column))
    else:
        counts = np.add.reduceat(present, starts, dtype=np.int64)
    if kind == "count":
        return arrays.arrow(counts)
    values: NDArray[Any] = arrays.integers(column)
    is_double = types.is_floating(column.type)
    values = values.view(np.float64) if is_double else values
    # DuckDB has NaN above all numbers, and so do `maximum` and `fmin`.
    bounds = (
        (-np.inf, np.nan) if is_double else (np.iinfo(values.dtype).min, np.iinfo(values.dtype).max)
    )
    combine, neutral = {
        "sum": (np.add, 0),
        "max": (np.maximum, bounds[0]),
        "min": (np.fmin, bounds[1]),
    }[kind]
    values = values if present is None else np.where(present, values, values.dtype.type(neutral))
    result_type = column.type
    if kind == "sum" and not is_double:
        if max(int(values.max()), -int(values.min())) * int(counts.max()) >= 2**63:
            raise TooLargeSumError
        values, result_type = values.astype(np.int64, copy=False), pa.int64()
    with np.errstate(all="ignore"):
        found = combine.reduceat(values, starts)
    return arrays.arrow(found, result_type, None if present is None else counts > 0)


@kernel
def _count_new(
    codes: Int32s,
    null: int,
    starts: Int64s,
    stops: Int64s,
    is_new_key: Bytes,
    count: int,
    seen: Int64s,
    counts: Int64s,
) -> int:
    key = 0
    for segment in range(count):
        key += is_new_key[segment]
        seen[null], new = key, 0
        for row in range(starts[segment], stops[segment]):
            new += seen[codes[row]] != key
            seen[codes[row]] = key
        counts[segment] = new
    return 0
