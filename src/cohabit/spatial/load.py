"""Stages a batch for a layer. All of it is sampled before any of it is divided by place."""

from collections.abc import Callable, Iterator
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
from cohabit.errors import InputError, StoreError, UsageError
from cohabit.ingest.sources import Spool
from cohabit.spatial.layouts import LayerWriter, new_space
from cohabit.spatial.sample import Sample
from cohabit.tables.read.snapshot import StoreSnapshot
from cohabit.tables.write.request import LAYOUTS, PARTITIONINGS, LoadRequest
from cohabit.tables.write.run_writer import RunLayout
from cohabit.tables.write.staging import Bucketing
from cohabit.tables.write.target import LoadTarget
from cohabit.tables.write.writes import GroupWrite

MEMORY_BYTES = 256 * MIB


class LayerBuffer:
    """A layer's rows in their order: in memory while they fit, and in a file beyond that."""

    def __init__(self, scratch: Path) -> None:
        need_geo("a spatial layer")
        self._sample = Sample()
        self._scratch, self._spool = scratch, Spool(scratch)
        self._tables: list[pa.Table | Callable[[], IO[bytes]]] = []
        self._crs: str | None = None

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

    def bucketing(self, target: LoadTarget, request: LoadRequest) -> Bucketing:
        if target.group is not None and target.group.space is not None:
            space, cells = target.group.space, target.group.buckets
        else:
            space, cells = new_space(
                self._sample, self._settings(target.replaces, request), target.buckets, target.nodes
            )
        if not crs.is_same(space.crs, self._crs):
            raise InputError("the layer was given another CRS meanwhile", "nothing was committed")
        return Bucketing(cells, space)

    def write(
        self, writes: GroupWrite, table: str, layout: RunLayout, colocate: bool, progress: Progress
    ) -> list[Run]:
        writer = LayerWriter(writes, table, layout, colocate, partial(progress, "writing"))
        return writer.write(self._rows(), self._sample, _blocks_of(writes))

    def as_input(self, schema: pa.Schema) -> None:
        """They are not divided yet, so they fit whatever cells the layer has by now."""

    def close(self) -> None:
        self._tables = []
        self._spool.close()

    def _rows(self) -> Iterator[pa.Table]:
        for each in self._tables:
            if isinstance(each, pa.Table):
                yield each
            else:
                with each() as stream:
                    yield arrays.from_ipc(pa.py_buffer(stream.read()))

    def _settings(self, replaced: Group | None, request: LoadRequest) -> Space:
        before = (replaced and replaced.space) or Space(LAYOUTS[0], PARTITIONINGS[0], None, 0)
        before = replace(before, crs=self._crs)
        return changed(before, request.layout, request.partitioning, request.block_bytes)


def changed(
    space: Space, layout: str | None, partitioning: str | None, block_bytes: int | None
) -> Space:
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
