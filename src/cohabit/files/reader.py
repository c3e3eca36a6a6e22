"""Reads files for a task: verified, from the nearest replica that is good."""

import io
import os
from collections.abc import Mapping

import pyarrow as pa

from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import notice
from cohabit.errors import StoreError
from cohabit.files.checksums import BLOCK_BYTES, blocks_match
from cohabit.placement.topology import Node, distance
from cohabit.storage.interface import Storage


class Reader:
    """One task's access to files. It counts what came from the task's node and what did not."""

    def __init__(self, storage: Storage, live_nodes: Mapping[str, Node], node: str) -> None:
        self.bytes_local = 0
        self.bytes_remote = 0
        self._storage = storage
        self._live_nodes = live_nodes
        self._node = live_nodes[node]
        self._faults: dict[tuple[str, str], str] = {}

    def open(self, file: StoredFile) -> "OpenFile":
        return OpenFile(self, file)

    def read(self, file: StoredFile, start: int, stop: int) -> pa.Buffer:
        first = start - start % BLOCK_BYTES
        blocks = pa.allocate_buffer(min(stop + -stop % BLOCK_BYTES, file.size) - first)
        target = memoryview(blocks).cast("B")
        for node in self._nearest_first(file):
            try:
                self._storage.read_into(node, file.name, first, target)
            except OSError as error:
                self._faults[file.name, node] = error.strerror or str(error)
                continue
            if not blocks_match(target, first, file.checksums):
                self._faults[file.name, node] = "its checksum is wrong"
                continue
            if node == self._node.name:
                self.bytes_local += blocks.size
            else:
                self.bytes_remote += blocks.size
            return blocks.slice(start - first, stop - start)
        faults = (
            f"{n}: {self._faults.get((file.name, n), 'the node is down')}" for n in file.nodes
        )
        raise StoreError(f"no replica of {file.name} can be read ({'; '.join(faults)})")

    def report_faults(self) -> None:
        for (name, node), fault in self._faults.items():
            notice(f"read another replica of {name}, as the one on {node} is bad: {fault}")

    def _nearest_first(self, file: StoredFile) -> list[str]:
        # A replica with one bad block comes last, but may still be the one with another intact.
        return sorted(
            (node for node in file.nodes if node in self._live_nodes),
            key=lambda node: (
                (file.name, node) in self._faults,
                distance(self._node, self._live_nodes[node]),
            ),
        )


class OpenFile(io.RawIOBase):
    """A stored file as a seekable binary file, which pyarrow reads without copying."""

    def __init__(self, reader: Reader, file: StoredFile) -> None:
        self._reader = reader
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read_buffer(self, size: int = -1) -> pa.Buffer:
        start = min(self._position, self._file.size)
        self._position = self._file.size if size < 0 else min(start + size, self._file.size)
        return self._reader.read(self._file, start, self._position)

    def read(self, size: int = -1) -> bytes:
        return bytes(self.read_buffer(size))
