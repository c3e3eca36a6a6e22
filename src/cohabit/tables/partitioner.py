"""Holds a batch's rows by bucket: in memory while they fit, and in a temporary file beyond that."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.common.units import MIB
from cohabit.engine.threads import map_in_order
from cohabit.errors import StoreError
from cohabit.tables.scatter import order_by_bucket

BUFFER_BYTES = 256 * MIB
_BLOCK_BYTES = 16 * MIB
_SLICE_BYTES = MIB // 8


@dataclass
class _Block:
    """Some rows, grouped by bucket."""

    bounds: Int64s
    bytes_a_row: float
    table: pa.Table | None
    file_bounds: Int64s | None = None


class Partitioner:
    """The tables that go in may differ in their columns and types, except for the key's types."""

    def __init__(
        self, key: Sequence[str], choose_buckets: Callable[[float], int], scratch: Path
    ) -> None:
        self.rows = 0
        self.buckets = 0
        self._key = key
        self._choose_buckets = choose_buckets
        self._scratch = scratch
        self._waiting: list[tuple[pa.Table, int]] = []
        self._waiting_bytes = 0
        self._blocks: list[_Block] = []
        self._file: IO[bytes] | None = None
        self._file_size = 0
        self._lock = threading.Lock()

    def add(self, table: pa.Table, share_done: float | None) -> None:
        if table.num_rows == 0:
            return
        self.rows += table.num_rows
        self._waiting.append((table, table.nbytes))
        self._waiting_bytes += self._waiting[-1][1]
        if self._waiting_bytes >= BUFFER_BYTES:
            # A stream that has come this far is taken to be several times as long.
            self._partition(share_done or 1 / 8, spill=True)

    def finish(self) -> None:
        self._partition(1, spill=False)

    def bucket_bytes(self) -> Int64s:
        """What each bucket takes in memory."""
        sizes = np.zeros(self.buckets, np.int64)
        for block in self._blocks:
            sizes += np.ceil(np.diff(block.bounds) * block.bytes_a_row).astype(np.int64)
        return sizes

    def slices(self, bucket: int) -> Iterator[tuple[pa.Table, float]]:
        """A bucket's rows in the order in which they came, and the memory that each part takes."""
        for block in self._blocks:
            start, stop = block.bounds[bucket : bucket + 2].tolist()
            if start < stop:
                rows = self._read(block, bucket) if block.table is None else block.table[start:stop]
                yield rows, (stop - start) * block.bytes_a_row

    def close(self) -> None:
        self._waiting, self._blocks = [], []
        if self._file is not None:
            self._file.close()

    def _partition(self, share_done: float, *, spill: bool) -> None:
        self.buckets = self.buckets or self._choose_buckets(self._waiting_bytes / share_done)
        try:
            if spill and self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115 - see close()
            blocks = map_in_order(lambda tables: self._block(tables, spill), self._take_waiting())
            self._blocks += blocks
        except OSError as error:
            raise StoreError(
                f"cannot write a temporary file in {self._scratch}: {error.strerror}",
                "nothing was committed",
            ) from error

    def _take_waiting(self) -> Iterator[list[pa.Table]]:
        """Neighbours with one schema, let go of as they are handed out."""
        limit = min(max(_BLOCK_BYTES, self.buckets * _SLICE_BYTES), BUFFER_BYTES // 4)
        waiting, self._waiting, self._waiting_bytes = self._waiting[::-1], [], 0
        while waiting:
            table, size = waiting.pop()
            tables = [table]
            while waiting and size < limit and waiting[-1][0].schema == table.schema:
                size += waiting[-1][1]
                tables.append(waiting.pop()[0])
            yield tables

    def _block(self, tables: list[pa.Table], spill: bool) -> _Block:
        table = pa.concat_tables(tables)
        tables.clear()
        key = [table[n] if n in table.schema.names else pa.nulls(table.num_rows) for n in self._key]
        order, bounds = order_by_bucket(key, self.buckets)
        columns = [self._affordable(column).take(arrays.arrow(order)) for column in table.columns]
        table = pa.Table.from_arrays(columns, names=table.column_names)
        bytes_a_row = arrays.decoded_bytes(table) / table.num_rows
        if not spill:
            return _Block(bounds, bytes_a_row, table)
        sink, ends = pa.BufferOutputStream(), [0]
        for start, stop in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
            if start < stop:
                with pa.ipc.new_stream(sink, table.schema) as writer:
                    writer.write_table(table[start:stop])
            ends.append(sink.tell())
        return _Block(bounds, bytes_a_row, None, self._write(sink.getvalue()) + np.array(ends))

    def _affordable(self, column: pa.ChunkedArray) -> pa.Array:
        """Each bucket's slice carries the whole dictionary, so only a small one is kept."""
        if not pa.types.is_dictionary(column.type):
            return arrays.contiguous(column)
        values = arrays.contiguous(column.cast(pa.dictionary(pa.int32(), column.type.value_type)))
        is_small = len(values.dictionary) * self.buckets * 2 <= len(values)
        return values if is_small else arrays.decoded(values)

    def _write(self, data: pa.Buffer) -> int:
        assert self._file is not None
        with self._lock:
            start = self._file_size
            self._file_size += data.size
        done = 0
        while done < data.size:
            done += os.pwrite(self._file.fileno(), data[done:], start + done)
        return start

    def _read(self, block: _Block, bucket: int) -> pa.Table:
        assert self._file is not None and block.file_bounds is not None
        start, stop = block.file_bounds[bucket : bucket + 2].tolist()
        data = pa.allocate_buffer(stop - start)
        if os.preadv(self._file.fileno(), [memoryview(data)], start) != data.size:
            raise StoreError(f"a temporary file in {self._scratch} was cut short")
        return pa.ipc.open_stream(data).read_all()
