"""Lines up the keys of sorted runs, looking at each key once a run rather than once a row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int64s, Mask
from cohabit.tables.layout.ordering import changes, key_codes, stable_order


@dataclass(frozen=True)
class Segments:
    """A segment is the rows of one key in one run. They are sorted by key, and then by run."""

    starts: Int64s
    """Row numbers, counted through all of the runs."""
    stops: Int64s
    is_new_key: Mask
    keys: pa.Table
    """One row for each distinct key."""


def segments(runs: Sequence[pa.Table]) -> Segments:
    """`runs` hold only the key columns, and at least one row among them."""
    starts, heads, rows = [], [], 0
    for run in (run for run in runs if run.num_rows):
        own, firsts = key_heads(run)
        heads.append(own)
        starts.append(firsts + rows)
        rows += run.num_rows
    keys, bounds = arrays.concatenate(heads), np.concatenate([*starts, [rows]])
    codes = key_codes(keys.columns)
    order = stable_order(codes)
    is_new_key = changes([code.take(order) for code in codes])
    distinct = keys.take(arrays.arrow(order[is_new_key]))
    return Segments(bounds.take(order), bounds.take(order + 1), is_new_key, distinct)


def key_heads(run: pa.Table) -> tuple[pa.Table, Int64s]:
    """Each key of a run that has only its key columns, and the first row of each."""
    firsts = np.flatnonzero(_key_changes(run))
    columns = [_values_at(arrays.contiguous(column), firsts) for column in run.columns]
    return pa.Table.from_arrays(columns, names=run.column_names), firsts


def _values_at(column: pa.Array, rows: Int64s) -> pa.Array:
    if pa.types.is_dictionary(column.type) and not column.null_count:
        indices = arrays.integers(column.indices).take(rows)
        # The dictionary of a sorted column is usually the answer already.
        if len(indices) and (np.diff(indices) == 1).all():
            return column.dictionary[indices[0] : indices[-1] + 1]
    return arrays.decoded(column.take(arrays.arrow(rows)))


def _key_changes(run: pa.Table) -> Mask:
    differs = None
    for column in map(arrays.contiguous, run.columns):
        # A dictionary has each value once, so its indices change just where the values do.
        values = column.indices if pa.types.is_dictionary(column.type) else column
        if values.null_count:
            changed = changes(key_codes([values]))
        elif is_bytes(values.type):
            changed = np.append(True, arrays.mask(pc.not_equal(values[1:], values[:-1])))
        else:
            changed = changes([arrays.integers(values)])
        differs = changed if differs is None else differs | changed
    assert differs is not None
    return differs
