"""Some rows of a batch, grouped by bucket: the unit in which they wait to be sorted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Protocol

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.storage.interface import Storage
from cohabit.tables.layout.bucket_hash import order_by, order_by_bucket

SLOT = " slot"
"""The name of a key column that holds each row's bucket. A load trims the names of its columns."""


@dataclass
class Block:
    """Some rows that are grouped by bucket, and keep their order within each."""

    buckets: int
    filled: Int64s
    """The buckets that have rows, ascending. A block's size must not follow the others."""
    starts: Int64s
    """Where the rows of each of those begin, and where the last one's end."""
    bytes_a_row: float

    @classmethod
    def of(cls, bounds: Int64s, bytes_a_row: float) -> "Block":
        filled = np.flatnonzero(np.diff(bounds))
        return Block(len(bounds) - 1, filled, np.append(bounds[filled], bounds[-1]), bytes_a_row)

    @cached_property
    def bounds(self) -> Int64s:
        """Where every bucket's rows begin, and where the last one's end."""
        return self.starts[np.searchsorted(self.filled, np.arange(self.buckets + 1))]

    @property
    def rows(self) -> int:
        return int(self.starts[-1])

    @property
    def memory_bytes(self) -> float:
        return self.rows * self.bytes_a_row

    def rows_at(self, place: int) -> int:
        """Return the rows of the bucket at this place of `filled`."""
        return self.starts.item(place + 1) - self.starts.item(place)


class BucketSlices(Protocol):
    """One bucket's rows in some blocks. It can be sent to the node that is to sort them."""

    @property
    def node(self) -> str | None:
        """The node that has most of the rows, if there is one."""

    def read(self, storage: Storage) -> list[pa.Table]: ...


class BucketedRows(Protocol):
    """All rows of a batch. Its blocks may differ in their columns and types, except the key's."""

    buckets: int
    is_on_driver: bool

    @property
    def rows(self) -> int: ...

    @property
    def blocks(self) -> Sequence[Block]:
        """The blocks, in the order in which their rows came."""

    def slices(self, bucket: int, blocks: Sequence[int]) -> BucketSlices: ...

    def make_again(self, nodes: set[str]) -> bool:
        """Replace the blocks that these nodes have lost, and return whether that was possible."""


def grouped(tables: list[pa.Table], key: Sequence[str], buckets: int) -> tuple[pa.Table, Block]:
    """Group the rows of tables with one schema by bucket. Empty the list, to free it early."""
    table = pa.concat_tables(tables)
    tables.clear()
    if SLOT in key:
        order, bounds = order_by(arrays.integers(table[SLOT]), buckets)
        table = table.drop_columns(SLOT)
    else:
        order, bounds = order_by_bucket(_key_columns(table, key), buckets)
    columns = [_affordable(column, buckets).take(arrays.arrow(order)) for column in table.columns]
    table = pa.Table.from_arrays(columns, names=table.column_names)
    return table, Block.of(bounds, arrays.decoded_bytes(table) / table.num_rows)


def bucket_numbers(table: pa.Table, key: Sequence[str], buckets: int) -> Int64s:
    order, bounds = order_by_bucket(_key_columns(table, key), buckets)
    numbers = np.empty(table.num_rows, np.int64)
    numbers[order] = np.repeat(np.arange(buckets), np.diff(bounds))
    return numbers


def _key_columns(table: pa.Table, key: Sequence[str]) -> list[pa.Array | pa.ChunkedArray]:
    nulls = partial(pa.nulls, table.num_rows)
    return [table[name] if name in table.schema.names else nulls() for name in key] or [nulls()]


def bucket_streams(
    table: pa.Table, block: Block, compression: str | None
) -> Iterator[tuple[int, pa.Buffer]]:
    """Yield each bucket that has rows, with those rows as an Arrow stream."""
    spans = pairwise(block.starts.tolist())
    for bucket, (start, stop) in zip(block.filled.tolist(), spans, strict=True):
        yield bucket, arrays.to_ipc(table[start:stop], compression)


def _affordable(column: pa.ChunkedArray, buckets: int) -> pa.Array:
    """Decode a dictionary column unless its dictionary is small, as each bucket gets all of it."""
    if not pa.types.is_dictionary(column.type):
        return arrays.contiguous(column)
    values = arrays.contiguous(column.cast(pa.dictionary(pa.int32(), column.type.value_type)))
    is_small = len(values.dictionary) * buckets * 2 <= len(values)
    return values if is_small else arrays.decoded(values)
