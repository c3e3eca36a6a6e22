"""Numbers the distinct rows of a table, within a task and across the tasks' results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.query.operators.segments import gathered
from cohabit.query.operators.timeline import numbered

_LARGEST_TABLE = 1 << 16
"""The most combinations of values that are always looked up in an array, and not sorted."""


class Groups(NamedTuple):
    """Some distinct values, and the number of one of them for each row of a table."""

    values: pa.Table
    numbers: NDArray[Any]

    def at(self, rows: Int64s) -> "Groups":
        return Groups(self.values, self.numbers.take(rows))

    def columns(self) -> list[pa.Array]:
        """Return the rows again, as dictionaries."""
        return [self._encoded(arrays.contiguous(column)) for column in self.values.columns]

    def packed(self) -> pa.Array:
        """Return the rows as one dictionary of structs, which a task can give as a column."""
        columns = list(map(arrays.contiguous, self.values.columns))
        return self._encoded(pa.StructArray.from_arrays(columns, map(str, range(len(columns)))))

    @classmethod
    def unpacked(cls, column: arrays.Column) -> "Groups":
        packed = arrays.contiguous(column)
        return cls(pa.Table.from_struct_array(packed.dictionary), arrays.integers(packed.indices))

    def _encoded(self, values: pa.Array) -> pa.Array:
        indices = arrays.arrow(self.numbers.astype(np.int32, copy=False))
        return pa.DictionaryArray.from_arrays(indices, values, safe=False)


def groups_of(table: pa.Table) -> Groups:
    """Group a table's rows. Their values are in ascending order, with nulls last."""
    numbers, rows = np.zeros(table.num_rows, np.int64), np.zeros(min(1, table.num_rows), np.int64)
    for column in table.columns if table.num_rows else ():
        values, ((indices, meanings),) = numbered([arrays.contiguous(column)], -1, is_sorted=True)
        assert meanings is not None
        meanings[meanings < 0] = len(values)
        _combine(indices, meanings, len(values) + 1, len(numbers), numbers)
        if (bound := len(rows) * (len(values) + 1)) > max(_LARGEST_TABLE, 4 * len(numbers)):
            _, rows, numbers = np.unique(numbers, return_index=True, return_inverse=True)
        else:
            rows = np.full(bound, -1)
            rows = rows[: _renumber(numbers, len(numbers), bound, np.empty_like(rows), rows)]
    return Groups(gathered(table, rows), numbers)


def merged(parts: Sequence[Groups]) -> tuple[pa.Table, list[Int64s]]:
    """Number the groups of several tables alike. Return their values, and each one's numbers."""
    whole = groups_of(arrays.concatenate([part.values for part in parts]))
    own = np.split(whole.numbers, np.cumsum([len(part.values) for part in parts[:-1]], dtype=int))
    return whole.values, [new.take(part.numbers) for new, part in zip(own, parts, strict=True)]


@kernel
def _combine(indices: Int32s, meanings: Int32s, width: int, count: int, numbers: Int64s) -> int:
    for row in range(count):
        numbers[row] = numbers[row] * width + meanings[indices[row]]
    return 0


@kernel
def _renumber(numbers: Int64s, count: int, bound: int, new: Int64s, rows: Int64s) -> int:
    """Close the gaps between numbers below `bound`. Return their count, and a row for each."""
    for row in range(count):
        rows[numbers[row]] = row
    used = 0
    for number in range(bound):
        new[number] = used
        if rows[number] >= 0:
            rows[used], used = rows[number], used + 1
    for row in range(count if used < bound else 0):
        numbers[row] = new[numbers[row]]
    return used
