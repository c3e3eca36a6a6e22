"""Holds a batch until all of it has been sampled: in memory while it fits, else in a file."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.units import MIB
from cohabit.errors import StoreError
from cohabit.ingest.sources import Spool
from cohabit.spatial.sample import Sample

HELD_BYTES = 256 * MIB


class Held:
    def __init__(self, scratch: Path) -> None:
        self.sample = Sample()
        self._scratch, self._spool = scratch, Spool(scratch)
        self._tables: list[pa.Table | Callable[[], IO[bytes]]] = []

    def add(self, table: pa.Table) -> None:
        if not table.num_rows:
            return None
        self.sample.add_rows(table)
        if self.sample.bytes <= HELD_BYTES:
            return self._tables.append(table)
        try:
            self._tables.append(self._spool.add(pa.BufferReader(arrays.to_ipc(table, None))))
        except OSError as error:
            raise StoreError(
                f"cannot write a temporary file in {self._scratch}: {error.strerror}",
                "nothing was committed",
            ) from error

    def __iter__(self) -> Iterator[pa.Table]:
        for each in self._tables:
            if isinstance(each, pa.Table):
                yield each
            else:
                with each() as stream:
                    yield arrays.from_ipc(pa.py_buffer(stream.read()))

    def close(self) -> None:
        self._tables = []
        self._spool.close()
