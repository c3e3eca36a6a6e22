"""Adds one batch to a layer: read and sample it all, write it by place, publish it at once."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from cohabit.catalog.records import Content, Run, Space, TableRecord
from cohabit.common import crs
from cohabit.common.extras import need_geo
from cohabit.common.feedback import Progress
from cohabit.errors import InputError, UsageError
from cohabit.files.cluster import scratch_directory
from cohabit.files.retrying import retrying
from cohabit.ingest.input import Batch, Input
from cohabit.spatial.held import Held
from cohabit.spatial.layouts import LayerWriter, new_space
from cohabit.tables.drift import Drift
from cohabit.tables.layer_rules import LAYOUTS, PARTITIONINGS
from cohabit.tables.publish import LoadReport, Publisher
from cohabit.tables.run_writer import Layout
from cohabit.tables.snapshot import Tables, schema_of
from cohabit.tables.writes import Writes


@dataclass(frozen=True)
class _Read:
    rows: Held
    drift: Drift
    crs: str | None
    contents: list[Content]
    skipped: int


def load_layer(
    begin: Callable[[], Publisher], source: Input, scratch: Path, progress: Progress
) -> LoadReport:
    need_geo("a spatial layer")
    read: _Read | None = None

    def attempt() -> LoadReport:
        nonlocal read
        publisher = begin()
        # A stream cannot be read again.
        if read is None or not source.is_one_shot:
            stack.close()
            source.rejects.clear()
            found = _read(
                publisher, source, lambda: stack.enter_context(closing(Held(scratch))), progress
            )
            if isinstance(found, LoadReport):
                return found
            read = found
        report = _publish(publisher, read, source.rejects.save, progress)
        return replace(report, rejected_rows=source.rejects.count, skipped_inputs=read.skipped)

    with ExitStack() as stack:
        return retrying(attempt)


def _read(
    publisher: Publisher, source: Input, new_held: Callable[[], Held], progress: Progress
) -> _Read | LoadReport:
    from cohabit.ingest.geo.shaper import Shaper

    target = publisher.target
    space = target.group and target.group.space
    shaper = Shaper(source.options, target.expected, [space.crs] if space else [])
    progress("checking", 0)
    batch = Batch(
        source,
        target.expected,
        publisher.loaded,
        is_replacing=publisher.is_replacing,
        shaper=shaper,
    )
    if batch.is_empty:
        return publisher.nothing_new(batch.skipped)
    while True:
        drift, rows = publisher.new_drift(), new_held()
        for piece in batch.pieces():
            drift.add_rows(piece.table, piece.source)
            rows.add(piece.table)
            progress("reading", piece.share_done or 0)
        if batch.is_final():
            shaper.report()
            publisher.check_rows(rows.sample.bytes > 0, source.rejects)
            return _Read(rows, drift, shaper.crs, batch.contents, batch.skipped)
        rows.close()


def _publish(
    publisher: Publisher, read: _Read, before_commit: Callable[[], None], progress: Progress
) -> LoadReport:
    target, sample = publisher.target, read.rows.sample
    if target.group is None or target.group.space is None:
        space, cells = new_space(
            sample, _settings(publisher, read.crs), target.buckets, publisher.nodes
        )
    else:
        space, cells = target.group.space, target.group.buckets
    if not crs.is_same(space.crs, read.crs):
        raise InputError("the layer was given another CRS meanwhile", "nothing was committed")

    def write(writes: Writes, layout: Layout) -> list[Run]:
        on_progress = partial(progress, "writing")
        writer = LayerWriter(writes, target.name, layout, target.colocate, on_progress)
        return writer.write(read.rows, sample, _blocks_of(writes))

    return publisher.publish_with(write, cells, space, read.drift, read.contents, before_commit)


def write_layer(
    writes: Writes, record: TableRecord, tables: Iterable[pa.Table], progress: Progress
) -> list[Run]:
    need_geo("a spatial layer")
    layout, on_progress = Layout(schema_of(record), (), record.time), partial(progress, "writing")
    with closing(Held(scratch_directory(writes.cluster.directory))) as rows:
        for table in tables:
            rows.add(table)
        writer = LayerWriter(writes, record.name, layout, record.colocate, on_progress)
        return writer.write(rows, rows.sample, _blocks_of(writes))


def _settings(publisher: Publisher, in_crs: str | None) -> Space:
    request, replaced = publisher.request, publisher.target.replaces
    before = (replaced and replaced.space) or Space(LAYOUTS[0], PARTITIONINGS[0], None, 0)
    return changed(
        replace(before, crs=in_crs), request.layout, request.partitioning, request.block_bytes
    )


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


def _blocks_of(writes: Writes) -> list[Run]:
    tables = Tables(writes.cluster)
    members = (t for t in map(tables.get, tables.names) if t.record.group == writes.group)
    return [run for table in members for run in table.runs()] if writes.group.has_blocks else []
