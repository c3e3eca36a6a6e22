"""Rows that tasks leave on their own nodes, by bucket. The driver sees only where they are."""

import secrets
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.common.feedback import notice
from cohabit.common.units import MIB
from cohabit.errors import LostRowsError, NodeError, StoreError
from cohabit.files.commit.destination import PREFIX
from cohabit.files.commit.working_files import working_files
from cohabit.files.commit.write import Commit
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import TaskContext
from cohabit.storage.interface import Range, Storage
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.shuffle.blocks import SLOT, Block, bucket_streams, grouped

BLOCK_BYTES = 32 * MIB
_MOST_REMAKES = 4


@dataclass
class ShuffleBlock(Block):
    """A block in a working file on a node, with an Arrow stream for each bucket."""

    node: str
    path: str
    file_bounds: Int64s
    """Where the stream of each filled bucket begins, and where the last one ends."""
    copies: tuple[str, ...] = ()
    """All the nodes that have the file, if it was broadcast."""
    digest: int = 0
    """A hash of the file, which tells whether a task has made the same rows again."""

    def is_on(self, nodes: set[str]) -> bool:
        return self.node in nodes or not nodes.isdisjoint(self.copies)

    @property
    def file_bytes(self) -> int:
        return int(self.file_bounds[-1]) * max(1, len(self.copies))


@dataclass(frozen=True)
class ShuffleWriter:
    """Writes a task's rows into an exchange, as blocks on the task's node if it can."""

    directory: str
    token: str
    key: Sequence[str]
    buckets: int
    compression: str | None
    is_everywhere: bool = False
    """Whether every node gets a copy of each block."""
    span: int | None = None
    """How many neighbouring buckets count as one. Rows then keep their own in a last column."""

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
        if self.span is not None:
            own = np.repeat(block.filled.astype(np.int32), np.diff(block.starts))
            table = table.append_column(SLOT, arrays.arrow(own))
            bounds = np.append(block.bounds[: -1 : self.span], block.rows)
            block = Block.of(bounds, block.bytes_a_row)
        streams = [stream for _, stream in bucket_streams(table, block, self.compression)]
        file_bounds, data = np.cumsum([0, *map(len, streams)]), memoryview(b"".join(streams))
        nodes, failures = sorted(context.live, key=lambda node: node != context.node), []
        singly = [[node] for node in nodes]
        for to in [nodes, *singly] if self.is_everywhere else singly:
            path = f"{self.directory}/{PREFIX}{self.token}-{secrets.token_hex(8)}.arrows"
            try:
                context.storage.write(to, path, [data], sync=False)
            except NodeError as failure:
                failures.append(failure)
                continue
            copies = tuple(to) if len(to) > 1 else ()
            return ShuffleBlock(
                **vars(block),
                node=to[0],
                path=path,
                file_bounds=file_bounds,
                copies=copies,
                digest=xxhash.xxh3_64_intdigest(data),
            )
        raise StoreError(f"no node can take a temporary file ({failures[0]})")


class Origin(NamedTuple):
    """Some blocks, and the source from which they can be made again."""

    blocks: list[ShuffleBlock]
    source: Any


Remake = Callable[[list[Any]], list[list[ShuffleBlock]]]


class WaitingBlocks:
    """The blocks that the tasks of one shuffle have left on the nodes."""

    is_on_driver = False

    def __init__(self, shuffle_writer: ShuffleWriter) -> None:
        self.shuffle_writer = shuffle_writer
        self.buckets = -(-shuffle_writer.buckets // (shuffle_writer.span or 1))
        self.blocks: list[ShuffleBlock] = []
        self._origins: list[Origin] = []
        self._remake: Remake | None = None
        self._is_verified = False
        self._remakes = 0
        self._lost: set[str] = set()
        self._lock = threading.Lock()
        self._index: _Index | None = None

    @property
    def rows(self) -> int:
        return sum(block.rows for block in self.blocks)

    @property
    def memory_bytes(self) -> float:
        return sum(block.memory_bytes for block in self.blocks)

    def add(self, origins: list[Origin], remake: Remake, *, is_verified: bool = False) -> None:
        """Add blocks, with a function that makes them again from a list of sources.

        New blocks must have the old ones' bytes. If `remake` has verified its input, their row
        counts are enough, and their types may differ.
        """
        self._is_verified = is_verified
        self.blocks += [block for origin in origins for block in origin.blocks]
        self._origins, self._remake = origins, remake

    def slices(self, bucket: int, blocks: Sequence[int]) -> "SlicesOfBlocks":
        return SlicesOfBlocks.of([self.blocks[index] for index in blocks], [bucket])

    def of_buckets(self, buckets: Iterable[int]) -> "SlicesOfBlocks":
        """Return the rows of some buckets, without a look at the blocks that have none of them."""
        if self._index is None or self._index.blocks != len(self.blocks):
            self._index = _Index.of(self.blocks, self.buckets)
        _, bounds, places = self._index
        found = [each for b in buckets for each in places[bounds[b] : bounds[b + 1]].tolist()]
        return SlicesOfBlocks([(self.blocks[index], place) for index, place in sorted(found)])

    def recover(self, error: LostRowsError) -> bool:
        """Make the blocks again that a node has lost, and return whether a retry can succeed."""
        with self._lock:
            if self.make_again({error.node}):
                self._lost.add(error.node)
            # Another task may have missed them first.
            return error.node in self._lost

    def make_again(self, nodes: set[str]) -> bool:
        lost = [each for each in self._origins if any(b.is_on(nodes) for b in each.blocks)]
        self._remakes += bool(lost)
        if not lost or self._remake is None or self._remakes > _MOST_REMAKES:
            return False
        notice(f"making the rows again that were waiting on {', '.join(sorted(nodes))}")
        for origin, blocks in zip(lost, self._remake([each.source for each in lost]), strict=True):
            # Some of the old rows have been read, and must not be mixed with other ones.
            if list(map(self._identity, blocks)) != list(map(self._identity, origin.blocks)):
                return False
            for old, new in zip(origin.blocks, blocks, strict=True):
                old.node, old.path, old.file_bounds = new.node, new.path, new.file_bounds
                old.copies = new.copies
        return True

    def _identity(self, block: ShuffleBlock) -> tuple[list[int], list[int], int | None]:
        digest = None if self._is_verified else block.digest
        return block.filled.tolist(), block.starts.tolist(), digest


class _Index(NamedTuple):
    """Where each bucket has rows."""

    blocks: int
    bounds: Int64s
    places: Int64s
    """A block's number and a place in its `filled`, for one bucket after another."""

    @classmethod
    def of(cls, blocks: Sequence[Block], buckets: int) -> "_Index":
        counts = np.array([len(block.filled) for block in blocks], np.int64)
        filled = np.concatenate([counts[:0], *(block.filled for block in blocks)])
        numbers, order = (
            np.repeat(np.arange(len(blocks)), counts),
            np.argsort(filled, kind="stable"),
        )
        places = np.arange(len(filled)) - (counts.cumsum() - counts)[numbers]
        bounds = np.searchsorted(filled[order], np.arange(buckets + 1))
        return cls(len(blocks), bounds, np.column_stack([numbers, places])[order])


class FewerBuckets:
    """The rows of an exchange in a number of buckets that divides its own. None of them moves."""

    is_on_driver = False

    def __init__(self, waiting: WaitingBlocks, buckets: int) -> None:
        self.buckets, self.rows, self._waiting = buckets, waiting.rows, waiting
        self.blocks = list(map(self._folded, waiting.blocks))

    def slices(self, bucket: int, blocks: Sequence[int]) -> "SlicesOfBlocks":
        own = range(bucket, self._waiting.buckets, self.buckets)
        return SlicesOfBlocks.of([self._waiting.blocks[index] for index in blocks], own)

    def make_again(self, nodes: set[str]) -> bool:
        return self._waiting.make_again(nodes)

    def _folded(self, block: Block) -> Block:
        counts = np.zeros(self.buckets + 1, np.int64)
        np.add.at(counts, block.filled % self.buckets + 1, np.diff(block.starts))
        return Block.of(counts.cumsum(), block.bytes_a_row)


@contextmanager
def exchanging(
    cluster: Cluster, key: Sequence[str], buckets: int, *, crosses_nodes: bool = True
) -> Iterator[WaitingBlocks]:
    """Yield an exchange whose files are removed on exit, or by the next writer after a crash."""
    with working_files(cluster) as commit:
        compression = "lz4" if crosses_nodes and cluster.engine.is_distributed else None
        yield WaitingBlocks(
            ShuffleWriter(commit.directory, commit.token, key, buckets, compression)
        )


def exchange_in(
    commit: Commit, key: Sequence[str], buckets: int, *, is_everywhere: bool
) -> WaitingBlocks:
    """Return an exchange between nodes, whose files are removed with those of `commit`."""
    return WaitingBlocks(
        ShuffleWriter(commit.directory, commit.token, key, buckets, "lz4", is_everywhere)
    )


_Slice = tuple[str, bool, str, int, int, float]
"""One bucket's rows in one block: its node, whether it was broadcast, a range of its file, and
the bytes in memory. A plain tuple is pickled several times as fast as a named one."""


@dataclass(frozen=True)
class SlicesOfBlocks:
    """Some buckets' rows in some blocks, wherever those are by the time that it is used."""

    places: list[tuple[ShuffleBlock, int]]
    """Each slice's block, and its place in the block's `filled`."""

    @classmethod
    def of(cls, blocks: Iterable[ShuffleBlock], buckets: Sequence[int]) -> "SlicesOfBlocks":
        return cls(
            [
                (block, place)
                for block in blocks
                for bucket in buckets
                if (place := int(block.filled.searchsorted(bucket))) < len(block.filled)
                if block.filled[place] == bucket
            ]
        )

    @property
    def node(self) -> str | None:
        sizes: Counter[str] = Counter()
        for node, _, _, start, stop, _ in self._slices():
            sizes[node] += stop - start
        total = sizes.total()
        return next((node for node, size in sizes.items() if size > 0.75 * total), None)

    def read(self, storage: Storage) -> list[pa.Table]:
        return _RemoteSlices(self._slices()).read(storage)

    def stream(self, context: TaskContext) -> Iterator[pa.Table]:
        return _RemoteSlices(self._slices()).stream(context)

    def __reduce__(self) -> tuple[Any, ...]:
        return _RemoteSlices, (self._slices(),)

    def _slices(self) -> list[_Slice]:
        return [
            (
                block.node,
                bool(block.copies),
                block.path,
                block.file_bounds.item(place),
                block.file_bounds.item(place + 1),
                block.rows_at(place) * block.bytes_a_row,
            )
            for block, place in self.places
        ]


@dataclass(frozen=True)
class _RemoteSlices:
    """Rows as a task is sent them: ranges of files, each with its node."""

    slices: list[_Slice]

    def read(self, storage: Storage) -> list[pa.Table]:
        places = [(node, Range(path, start, stop)) for node, _, path, start, stop, _ in self.slices]
        return list(_read(storage, places))

    def stream(self, context: TaskContext) -> Iterator[pa.Table]:
        """Yield the rows in their order, fetching as many at once as suit the task's memory."""
        places: list[tuple[str, Range]] = []
        room = float(slice_bytes(context))
        for writer, is_broadcast, path, start, stop, memory_bytes in self.slices:
            node = context.node if is_broadcast and _is_here(context, path) else writer
            context.reader.count(node, stop - start)
            places.append((node, Range(path, start, stop)))
            if (room := room - memory_bytes) < 0:
                yield from _read(context.storage, places)
                places, room = [], slice_bytes(context)
        yield from _read(context.storage, places)


def _is_here(context: TaskContext, path: str) -> bool:
    """Return whether a task's node has a broadcast's file. It may have been down at the time."""
    with suppress(NodeError):
        return context.storage.size(context.node, path) is not None
    return False


def _read(storage: Storage, places: Sequence[tuple[str, Range]]) -> Iterator[pa.Table]:
    by_node = defaultdict(list)
    for node, place in places:
        by_node[node].append(place)
    try:
        data = {node: iter(storage.read_ranges(node, by_node[node])) for node in by_node}
    except NodeError as error:
        raise LostRowsError(error.node, error.reason) from error
    return (arrays.from_ipc(next(data[node])) for node, _ in places)
