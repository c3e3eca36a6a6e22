"""A batch's rows between their reading and their writing, as they wait to be divided up."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import pyarrow as pa

from cohabit.catalog.records import Run, Space
from cohabit.common.column_types import conform
from cohabit.common.feedback import Progress
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.read.snapshot import Snapshot
from cohabit.tables.shuffle.blocks import BucketedRows
from cohabit.tables.shuffle.exchange import WaitingBlocks
from cohabit.tables.shuffle.partitioner import Partitioner
from cohabit.tables.write.request import LoadRequest
from cohabit.tables.write.run_writer import Recent, RunLayout, Sieves, write_runs
from cohabit.tables.write.target import LoadTarget
from cohabit.tables.write.writes import GroupWrite


class Bucketing(NamedTuple):
    """How a group divides its rows: by the hash of their key, or with a `space` by place."""

    buckets: int
    space: Space | None = None


class StagedRows(Protocol):
    """All rows of a batch, wherever they wait."""

    @property
    def has_rows(self) -> bool: ...

    def bucketing(self, target: LoadTarget, request: LoadRequest) -> Bucketing:
        """Return the target group's bucketing, or for a new group one that suits the rows."""

    def write(
        self,
        writes: GroupWrite,
        table: str,
        layout: RunLayout,
        colocate: bool,
        progress: Progress,
        sieves: Sieves | None = None,
    ) -> list[Run]: ...


class RowBuffer(StagedRows, Protocol):
    """Rows that wait in the calling process, in memory or in a temporary file."""

    def add(self, table: pa.Table, share_done: float | None) -> None: ...

    def finish(self, crs: str | None) -> None:
        """Note that all rows have come, and that their shapes, if any, are in this CRS."""

    def as_input(self, schema: pa.Schema) -> pa.RecordBatchReader | None:
        """Return the rows as input for another attempt, or None if they fit any table as they are.

        A stream cannot be read twice, so this stands in for it if its table has changed meanwhile.
        """

    def close(self) -> None: ...


class Layers(Protocol):
    """The operations that divide rows by place, which the package `spatial` provides."""

    def buffer(self, scratch: Path) -> RowBuffer:
        """Return a buffer for a layer's rows that the calling process reads."""

    def waiting(
        self, cluster: Cluster, rows: WaitingBlocks, crs: str | None, progress: Progress
    ) -> StagedRows:
        """Stage a layer's rows that tasks have left on the nodes, all in one bucket."""

    def rewrite(
        self, writes: GroupWrite, table: Snapshot, runs: Sequence[Run], progress: Progress
    ) -> list[Run]:
        """Write the rows of some runs into the cells of the write's group, with their copies."""


class HashedRows:
    """Rows that are grouped by bucket already, here or on the nodes."""

    def __init__(
        self, rows: BucketedRows, budget: MemoryBudget | None = None, recent: Recent | None = None
    ) -> None:
        self._recent = recent
        self._rows = rows
        self._budget = budget

    @property
    def has_rows(self) -> bool:
        return self._rows.rows > 0

    def bucketing(self, target: LoadTarget, request: LoadRequest) -> Bucketing:
        return Bucketing(self._rows.buckets)

    def write(
        self,
        writes: GroupWrite,
        table: str,
        layout: RunLayout,
        colocate: bool,
        progress: Progress,
        sieves: Sieves | None = None,
    ) -> list[Run]:
        return write_runs(
            writes.to(table),
            writes.group.data_set,
            self._rows,
            layout,
            locator_of=writes.group.locator if colocate else lambda _: None,
            on_progress=partial(progress, "writing"),
            budget=self._budget,
            recent=self._recent,
            sieves=sieves,
        )


class HashBuffer(HashedRows):
    """The buffer for a table with a key. It groups the rows by bucket as they come."""

    def __init__(self, target: LoadTarget, scratch: Path) -> None:
        self._partitioner = Partitioner(
            target.expected.key,
            lambda size: target.buckets or choose_buckets(size, target.nodes),
            scratch,
        )
        super().__init__(self._partitioner)

    def add(self, table: pa.Table, share_done: float | None) -> None:
        self._partitioner.add(table, share_done)

    def finish(self, crs: str | None) -> None:
        self._partitioner.finish()

    def as_input(self, schema: pa.Schema) -> pa.RecordBatchReader:
        """Return the rows as input, as the table may now have another key type or bucket count."""

        def batches(rows: Partitioner) -> Iterator[pa.RecordBatch]:
            for bucket in range(rows.buckets):
                for index, block in enumerate(rows.blocks):
                    if block.bounds[bucket] < block.bounds[bucket + 1]:
                        yield from conform(rows.read(bucket, index), schema).to_batches()

        return pa.RecordBatchReader.from_batches(schema, batches(self._partitioner))

    def close(self) -> None:
        self._partitioner.close()
