"""Stages a batch for a layer. All of it is sampled before any of it is divided by place."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import pyarrow as pa

from cohabit.catalog.records import Group, Run, Space
from cohabit.common import arrays, crs
from cohabit.common.extras import need_geo
from cohabit.common.feedback import Progress
from cohabit.common.units import MIB
from cohabit.engine.threads import map_in_order
from cohabit.errors import InputError, StoreError, UsageError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.ingest.sources import Spool
from cohabit.spatial.division import BlockExtents, Division, LayerRows, add_extents
from cohabit.spatial.layouts import LayerWriter, new_space
from cohabit.spatial.node_rows import stored_rows, waiting_rows
from cohabit.spatial.sample import BoxSample
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot
from cohabit.tables.shuffle.blocks import SLOT
from cohabit.tables.shuffle.exchange import WaitingBlocks
from cohabit.tables.shuffle.partitioner import Partitioner
from cohabit.tables.write.request import LAYOUTS, PARTITIONINGS, LoadRequest, SpaceOptions
from cohabit.tables.write.run_writer import RunLayout, Sieves
from cohabit.tables.write.staging import Bucketing
from cohabit.tables.write.target import LoadTarget
from cohabit.tables.write.writes import GroupWrite

MEMORY_BYTES = 256 * MIB


class SpatialLayers:
    """The implementation of `Layers`, for `tables`, which may not import this package."""

    def buffer(self, scratch: Path) -> "LayerBuffer":
        return LayerBuffer(scratch)

    def waiting(
        self, cluster: Cluster, rows: WaitingBlocks, crs: str | None, progress: Progress
    ) -> "StagedLayer":
        return StagedLayer(waiting_rows(cluster, rows, progress), crs)

    def rewrite(
        self, writes: GroupWrite, table: Snapshot, runs: Sequence[Run], progress: Progress
    ) -> list[Run]:
        return rewritten(writes, table, runs, _blocks_of(writes), progress)


class StagedLayer:
    """A batch whose rows are not divided yet, so that they fit whatever cells the layer has."""

    def __init__(
        self, rows: LayerRows, crs: str | None, budget: MemoryBudget | None = None
    ) -> None:
        self._rows, self._crs, self._budget = rows, crs, budget

    @property
    def has_rows(self) -> bool:
        return self._rows.has_rows

    def bucketing(self, target: LoadTarget, request: LoadRequest) -> Bucketing:
        if target.group is not None and target.group.space is not None:
            space, cells = target.group.space, target.group.buckets
        else:
            settings = self._settings(target.replaces, request)
            space, cells = new_space(self._rows.sample(), settings, target.buckets, target.nodes)
        if not crs.is_same(space.crs, self._crs):
            raise InputError("the layer was given another CRS meanwhile", "nothing was committed")
        return Bucketing(cells, space)

    def write(
        self,
        writes: GroupWrite,
        table: str,
        layout: RunLayout,
        colocate: bool,
        progress: Progress,
        sieves: Sieves | None = None,
    ) -> list[Run]:
        on_progress = partial(progress, "writing")
        writer = LayerWriter(writes, table, layout, colocate, on_progress, self._budget, sieves)
        return writer.write(self._rows, _blocks_of(writes))

    def _settings(self, replaced: Group | None, request: LoadRequest) -> Space:
        before = (replaced and replaced.space) or Space(LAYOUTS[0], PARTITIONINGS[0], None, 0)
        before = replace(before, crs=self._crs)
        return changed(before, request.space_options)


class LayerBuffer(StagedLayer):
    """A layer's rows in their order: in memory while they fit, and in a file beyond that."""

    def __init__(self, scratch: Path) -> None:
        need_geo("a spatial layer")
        self._sample = BoxSample()
        self._scratch, self._spool = scratch, Spool(scratch)
        self._tables: list[pa.Table | Callable[[], IO[bytes]]] = []
        super().__init__(self, None)

    @property
    def has_rows(self) -> bool:
        return bool(self._tables)

    def add(self, table: pa.Table, share_done: float | None) -> None:
        if not table.num_rows:
            return
        self._sample.add_rows(table)
        if self._sample.bytes <= MEMORY_BYTES:
            self._tables.append(table)
            return
        try:
            self._tables.append(self._spool.add(pa.BufferReader(arrays.to_ipc(table, None))))
        except OSError as error:
            raise StoreError(
                f"cannot write a temporary file in {self._scratch}: {error.strerror}",
                "nothing was committed",
            ) from error

    def finish(self, crs: str | None) -> None:
        self._crs = crs

    def sample(self) -> BoxSample:
        return self._sample

    @contextmanager
    def divided(self, division: Division) -> Iterator[tuple[Partitioner, BlockExtents]]:
        found: BlockExtents = {}
        with closing(Partitioner([SLOT], lambda _: division.slots, self._scratch)) as rows:
            for table, extents in map_in_order(division.of, self._read()):
                rows.add(table, None)
                add_extents(found, extents)
            rows.finish()
            yield rows, found

    def as_input(self, schema: pa.Schema) -> None:
        """Return None: the rows are not divided yet, so they fit whatever cells the layer has."""

    def close(self) -> None:
        self._tables = []
        self._spool.close()

    def _read(self) -> Iterator[pa.Table]:
        for each in self._tables:
            if isinstance(each, pa.Table):
                yield each
            else:
                with each() as stream:
                    yield arrays.from_ipc(pa.py_buffer(stream.read()))


def rewritten(
    writes: GroupWrite,
    table: Snapshot,
    runs: Sequence[Run],
    present: Sequence[Run],
    progress: Progress,
) -> list[Run]:
    """Write the rows of `runs` again in the write's group, which has the `present` runs."""
    record, on_progress = table.record, partial(progress, "writing")
    writer = LayerWriter(writes, record.name, RunLayout.of(record), record.colocate, on_progress)
    return writer.write(stored_rows(writes.cluster, [(table, runs)], progress), present)


def changed(space: Space, options: SpaceOptions) -> Space:
    layout, partitioning, block_bytes = options
    if block_bytes is not None and (layout or space.layout) != "blocks":
        raise UsageError("--block-size goes with --layout blocks")
    return replace(
        space,
        layout=layout or space.layout,
        partitioning=partitioning or space.partitioning,
        block_bytes=block_bytes or space.block_bytes,
    )


def _blocks_of(writes: GroupWrite) -> list[Run]:
    tables = StoreSnapshot(writes.cluster)
    members = (t for t in map(tables.get, tables.names) if t.record.group == writes.group)
    return [run for table in members for run in table.runs()] if writes.group.has_blocks else []
