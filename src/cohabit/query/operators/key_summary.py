"""Aggregates a bucket's sorted runs, giving one row for each key of each run."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.query.measures import Measure, measured
from cohabit.query.operators.segments import key_heads, segments


def summary_schema(schema: pa.Schema, key: Sequence[str], measures: Sequence[Measure]) -> pa.Schema:
    fields = list(map(schema.field, key))
    for measure in measures:
        kind = schema.field(measure.column).type if measure.kind in ("sum", "min", "max") else None
        is_whole = kind is None or (measure.kind == "sum" and types.is_integer(kind))
        fields.append(pa.field(measure.name, pa.int64() if is_whole else kind))
    return pa.schema(fields)


def summarize(run: pa.Table, key: Sequence[str], measures: Sequence[Measure]) -> pa.Table:
    """For all measures but `distinct`."""
    keys, starts = key_heads(run.select(key))
    bounds = np.append(starts, run.num_rows)
    values = (run[each.column] if each.column else None for each in measures)
    columns = [
        *keys.columns,
        *map(partial(measured, bounds=bounds), (m.kind for m in measures), values),
    ]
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
