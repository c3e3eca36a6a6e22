"""Reads files for a task: verified, from the nearest replica that is good."""

import io
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import pyarrow as pa
import xxhash

from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import notice
from cohabit.common.units import KIB, MIB
from cohabit.errors import DOWN, NodeError, StoreError
from cohabit.files.runtime.caches import Caches
from cohabit.placement.topology import Node, distance
from cohabit.storage.interface import Storage

BLOCK_BYTES = 64 * KIB
_DIGEST_BYTES = 8
CHUNK_BYTES = 4 * MIB
_EMPTY = pa.py_buffer(b"")
MISSING = "it is missing"
WRONG_CHECKSUM = "its checksum is wrong"


def checksums(data: memoryview) -> bytes:
    """One XXH3-64 digest a block, so that a reader verifies only what it reads."""
    blocks = [data[start : start + BLOCK_BYTES] for start in range(0, len(data), BLOCK_BYTES)]
    return b"".join(map(xxhash.xxh3_64_digest, blocks))


Hashing = Callable[[memoryview], bytes]
"""A function that gives what `checksums` does."""


def blocks_match(
    blocks: memoryview, offset: int, expected: bytes, hashing: Hashing = checksums
) -> bool:
    """Whether the whole blocks read at `offset` are those of the file with these checksums."""
    return expected.startswith(hashing(blocks), offset // BLOCK_BYTES * _DIGEST_BYTES)


class Reader:
    """One task's access to files. It counts what came from the task's node and what did not."""

    def __init__(
        self, storage: Storage, live_nodes: Mapping[str, Node], node: str, caches: Caches
    ) -> None:
        self.caches = caches
        self.is_frugal = False
        """Whether the task has a memory limit, and so should add nothing large to the caches."""
        self.bytes_local = 0
        self.bytes_remote = 0
        self.bytes_across_regions = 0
        self.on_read: Callable[[StoredFile, int, int], None] | None = None
        """Is told the file, the bytes and the nanoseconds of each read."""
        self._storage = storage
        self._live_nodes = live_nodes
        self._node = live_nodes[node]
        self._faults: dict[tuple[str, str], str] = {}
        self._sources: dict[str, str] = {}

    def open(self, file: StoredFile, hashing: Hashing = checksums) -> "OpenFile":
        return OpenFile(self, file, hashing)

    def chunks(self, file: StoredFile, source: str | None = None) -> Iterator[memoryview]:
        """Yield all of a file's bytes, verified, a chunk at a time."""
        for start in range(0, file.size, CHUNK_BYTES):
            stop = min(start + CHUNK_BYTES, file.size)
            yield memoryview(self.read(file, start, stop, source)).cast("B")

    def read(
        self,
        file: StoredFile,
        start: int,
        stop: int,
        source: str | None = None,
        hashing: Hashing = checksums,
    ) -> pa.Buffer:
        """Read and verify a range of a file, trying `source` first, or else the nearest node."""
        first, began = start - start % BLOCK_BYTES, time.perf_counter_ns()
        blocks = pa.allocate_buffer(min(stop + -stop % BLOCK_BYTES, file.size) - first)
        target = memoryview(blocks).cast("B")
        if not self._fill(file, first, target, source, hashing):
            # Replicas that are bad in different places still make a whole file together.
            for at in range(0, len(target), BLOCK_BYTES):
                if not self._fill(file, first + at, target[at : at + BLOCK_BYTES], source, hashing):
                    faults = {
                        node: why for (f, node), why in self._faults.items() if f == file.name
                    }
                    tried = tuple(faults) if self._storage.replicates_itself else file.nodes
                    raise unreadable(replace(file, nodes=tried), faults)
        if self.on_read is not None:
            self.on_read(file, len(target), time.perf_counter_ns() - began)
        return blocks.slice(start - first, stop - start)

    def is_whole_here(self, file: StoredFile) -> bool:
        """Verify the replica on the task's own node."""
        is_whole = replica_fault(self._storage, self._node.name, file) is None
        self.bytes_local += file.size if is_whole else 0
        return is_whole

    def count(self, source: str, size: int) -> None:
        """Take note of bytes that have come from this node."""
        if source == self._node.name:
            self.bytes_local += size
        else:
            self.bytes_remote += size
        if self._live_nodes.get(source, self._node).region != self._node.region:
            self.bytes_across_regions += size

    def report_faults(self) -> None:
        for (name, node), fault in self._faults.items():
            notice(
                f"read another replica of {name}, as the one on {node} is bad: {fault};"
                " `cohabit repair` mends it"
            )

    def forget_faults(self) -> None:
        self._faults.clear()

    def _fill(
        self,
        file: StoredFile,
        offset: int,
        target: memoryview,
        source: str | None,
        hashing: Hashing,
    ) -> bool:
        for node in self._nearest_first(file, source):
            try:
                self._storage.read_into(node, file.path, offset, target)
            except NodeError as error:
                self._faults[file.name, node] = error.reason
                continue
            if not blocks_match(target, offset, file.checksums, hashing):
                self._faults[file.name, node] = WRONG_CHECKSUM
                continue
            self.count(
                self._served_by(file) if self._storage.replicates_itself else node, len(target)
            )
            return True
        return not target

    def _served_by(self, file: StoredFile) -> str:
        """Return the nearest node that has the file now, from which a shared storage reads it."""
        if file.path not in self._sources:
            holders = self._live_nodes.keys() & (self._storage.holders(file.path) or ())
            self._sources[file.path] = min(
                holders, key=lambda name: distance(self._node, self._live_nodes[name]), default=""
            )
        return self._sources[file.path]

    def _nearest_first(self, file: StoredFile, source: str | None) -> list[str]:
        if self._storage.replicates_itself:
            return [self._node.name]
        if len(file.nodes) == 1 and file.nodes[0] in self._live_nodes:
            return [file.nodes[0]]
        # A replica with one bad block comes last, but may still be the one with another intact.
        return sorted(
            (node for node in file.nodes if node in self._live_nodes),
            key=lambda node: (
                (file.name, node) in self._faults,
                node != source,
                distance(self._node, self._live_nodes[node]),
            ),
        )


def replica_fault(
    storage: Storage, node: str, file: StoredFile, *, quick: bool = False
) -> str | None:
    """What is wrong with one replica, if anything. `quick` looks only at its size."""
    try:
        size = storage.size(node, file.path)
        if size != file.size:
            return MISSING if size is None else f"it has {size:,} bytes instead of {file.size:,}"
        buffer = memoryview(bytearray(0 if quick else min(size, CHUNK_BYTES)))
        for start in range(0, 0 if quick else size, CHUNK_BYTES):
            storage.read_into(node, file.path, start, buffer[: size - start])
            if not blocks_match(buffer[: size - start], start, file.checksums):
                return WRONG_CHECKSUM
    except NodeError as error:
        return error.reason
    return None


def unreadable(file: StoredFile, faults: Mapping[str, str]) -> StoreError:
    causes = "; ".join(f"{node}: {faults.get(node, DOWN)}" for node in file.nodes)
    return StoreError(
        f"no replica of {file.name} can be read ({causes or 'its nodes were removed'})",
        "`cohabit check` lists all that is affected",
    )


class OpenFile(io.RawIOBase):
    """A stored file as a seekable binary file, which pyarrow reads without copying."""

    def __init__(self, reader: Reader, file: StoredFile, hashing: Hashing = checksums) -> None:
        self._hashing = hashing
        self._reader = reader
        self._file = file
        self._position = 0
        self._blocks, self._blocks_start = _EMPTY, 0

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
        return self.between(start, self._position)

    def between(self, start: int, stop: int) -> pa.Buffer:
        if not 0 < stop - start < BLOCK_BYTES:
            return self._reader.read(self._file, start, stop, None, self._hashing)
        # Small reads share their blocks, or each column of a wide table would hold a copy.
        if start < self._blocks_start or stop > self._blocks_start + self._blocks.size:
            first, end = start - start % BLOCK_BYTES, stop + -stop % BLOCK_BYTES
            self._blocks = self._reader.read(self._file, first, min(end, self._file.size))
            self._blocks_start = first
        return self._blocks.slice(start - self._blocks_start, stop - start)

    def read(self, size: int = -1) -> bytes:
        return bytes(self.read_buffer(size))
