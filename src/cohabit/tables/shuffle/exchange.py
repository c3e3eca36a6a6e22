"""Rows that tasks leave on their own nodes, by bucket. The driver sees only where they are."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.common.units import MIB
from cohabit.errors import LostWorkError, NodeError, StoreError
from cohabit.files.commit.destination import PREFIX
from cohabit.files.commit.working_files import working_files
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import TaskContext
from cohabit.storage.interface import Range, Storage
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.shuffle.blocks import Block, bucket_streams, grouped

BLOCK_BYTES = 32 * MIB


@dataclass
class ShuffleBlock(Block):
    """A block in a working file on a node, with an Arrow stream for each bucket."""

    node: str
    path: str
    file_bounds: Int64s


@dataclass(frozen=True)
class ShuffleWriter:
    """A task's end of an exchange."""

    directory: str
    token: str
    key: Sequence[str]
    buckets: int
    compression: str | None

    def __call__(self, tables: Iterable[pa.Table], context: TaskContext) -> Iterator[ShuffleBlock]:
        waiting: list[pa.Table] = []
        size, most_bytes = 0, min(BLOCK_BYTES, slice_bytes(context))
        for table in (table for table in tables if table.num_rows):
            if waiting and (size >= most_bytes or table.schema != waiting[0].schema):
                yield self._written(waiting, context)
                size = 0
            waiting.append(table)
            size += table.nbytes
        if waiting:
            yield self._written(waiting, context)

    def _written(self, tables: list[pa.Table], context: TaskContext) -> ShuffleBlock:
        table, block = grouped(tables, self.key, self.buckets)
        streams = dict(bucket_streams(table, block, self.compression))
        file_bounds = np.cumsum([0, *(len(streams.get(b, b"")) for b in range(self.buckets))])
        data = memoryview(b"".join(streams.values()))
        path = f"{self.directory}/{PREFIX}{self.token}-{secrets.token_hex(8)}.arrows"
        failures = []
        for node in sorted(context.live, key=lambda node: node != context.node):
            try:
                context.storage.write([node], path, [data], sync=False)
                return ShuffleBlock(block.bounds, block.bytes_a_row, node, path, file_bounds)
            except NodeError as failure:
                failures.append(failure)
        raise StoreError(f"no node can take a temporary file ({failures[0]})")


class Exchange:
    """The blocks that the tasks of one shuffle have left on the nodes."""

    is_on_driver = False

    def __init__(self, shuffle_writer: ShuffleWriter) -> None:
        self.shuffle_writer = shuffle_writer
        self.buckets = shuffle_writer.buckets
        self.blocks: list[ShuffleBlock] = []

    @property
    def rows(self) -> int:
        return sum(int(block.bounds[-1]) for block in self.blocks)

    def slices(self, bucket: int, blocks: Sequence[int]) -> "_RemoteSlices":
        chosen = (self.blocks[index] for index in blocks)
        return _RemoteSlices(
            [(b.node, Range(b.path, *b.file_bounds[bucket : bucket + 2].tolist())) for b in chosen]
        )


@contextmanager
def exchanging(
    cluster: Cluster, key: Sequence[str], buckets: int, *, crosses_nodes: bool = True
) -> Iterator[Exchange]:
    """Its files are removed on exit; or by the next writer, if this process dies."""
    with working_files(cluster) as commit:
        compression = "lz4" if crosses_nodes and cluster.engine.is_distributed else None
        yield Exchange(ShuffleWriter(commit.directory, commit.token, key, buckets, compression))


@dataclass(frozen=True)
class _RemoteSlices:
    """One bucket's ranges in some shuffle blocks, each with its node."""

    places: list[tuple[str, Range]]

    @property
    def node(self) -> str | None:
        sizes: Counter[str] = Counter()
        for node, place in self.places:
            sizes[node] += place.stop - place.start
        return next((node for node, size in sizes.items() if size > 0.75 * sizes.total()), None)

    def read(self, storage: Storage) -> list[pa.Table]:
        by_node = defaultdict(list)
        for node, place in self.places:
            by_node[node].append(place)
        try:
            data = {node: iter(storage.read_ranges(node, by_node[node])) for node in by_node}
        except NodeError as error:
            raise LostWorkError(
                f"rows that were waiting on {error.node} are gone: {error.reason}"
            ) from error
        return [arrays.from_ipc(next(data[node])) for node, _ in self.places]
