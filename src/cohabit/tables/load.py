"""Adds one batch to a table: read it all, write its runs, publish them at once."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from cohabit.catalog.records import Content
from cohabit.common.column_types import conform
from cohabit.common.feedback import Progress
from cohabit.common.key_kinds import kind_of
from cohabit.errors import ConflictError
from cohabit.files.cluster import open_cluster, scratch_directory, store_exists
from cohabit.files.retrying import retrying
from cohabit.ingest.input import Batch, Input
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.urls import shared_urls
from cohabit.tables.bucket_count import choose_buckets
from cohabit.tables.compaction import compact_after_load
from cohabit.tables.partitioner import Partitioner
from cohabit.tables.publish import LoadReport, Publisher
from cohabit.tables.refill import OpenInput, refill
from cohabit.tables.request import Request
from cohabit.tables.rewrite import WriteLayer


def load(
    directory: Path,
    request: Request,
    given: Any,
    options: ReadOptions,
    compact: bool,
    progress: Progress,
    load_layer: Callable[[Callable[[], Publisher], Input, Path, Progress], LoadReport],
    write_layer: WriteLayer,
) -> LoadReport:
    """`load_layer` and `write_layer` take over if the table is a spatial one."""
    started, scratch = time.perf_counter(), scratch_directory(directory)
    # Other upserts may have come between, so a file that the table has had is applied again.
    options = replace(options, again=options.again or request.upsert)
    kinds = {name: kind_of(data_type) for name, data_type in options.column_types.items()}
    of_layer = (options.of_shapes, options.make_valid, request.layout, request.partitioning)
    spatial = request.spatial or any((*of_layer, options.layer, request.block_bytes))
    request = replace(request, key_kinds=kinds, spatial=spatial)
    begin = partial(Publisher, directory, request, options, progress)

    def open_input() -> AbstractContextManager[Input]:
        return closing(Input(given, options, scratch, [directory]))

    def refilled(report: LoadReport, known: Sequence[Content], reopen: OpenInput) -> LoadReport:
        if not known:
            return report
        # Beside new input, the old is usually there by habit, and only sizes are checked.
        is_thorough = not report.files
        rows = refill(directory, report.table, known, reopen, is_thorough, write_layer, progress)
        return replace(report, restored_rows=rows)

    # A wrong argument shows before standard input is used up, or anything is downloaded.
    is_layer = begin().target.is_layer
    urls = [] if is_layer else shared_urls(given)
    if urls and store_exists(directory) and open_cluster(directory).engine.is_distributed:
        from cohabit.tables.load_on_nodes import load_on_nodes

        report, known = retrying(lambda: load_on_nodes(directory, begin(), urls, options, progress))
        report = refilled(report, known, open_input)
    else:
        with open_input() as source:
            report = (load_layer if is_layer else _load_table)(begin, source, scratch, progress)
            report = refilled(report, source.known, lambda: nullcontext(source))
    if compact and report.files:
        compact_after_load(directory, report.table, progress)
    return replace(report, seconds=time.perf_counter() - started)


def _load_table(
    begin: Callable[[], Publisher], source: Input, scratch: Path, progress: Progress
) -> LoadReport:
    return retrying(lambda: _attempt(begin(), source, scratch, progress))


def _attempt(publisher: Publisher, source: Input, scratch: Path, progress: Progress) -> LoadReport:
    target = publisher.target
    progress("checking", 0)
    batch = Batch(source, target.expected, publisher.loaded, is_replacing=publisher.is_replacing)
    if batch.is_empty:
        return publisher.nothing_new(batch.skipped)
    while True:
        drift = publisher.new_drift()
        rows = Partitioner(
            target.expected.key,
            lambda size: target.buckets or choose_buckets(size, publisher.nodes),
            scratch,
        )
        for piece in batch.pieces():
            drift.add_rows(piece.table, piece.source)
            rows.add(piece.table, piece.share_done)
            progress("reading", piece.share_done or 0)
        if batch.is_final():
            break
        rows.close()
    publisher.check_rows(rows.rows > 0, source.rejects)
    rows.finish()
    try:
        report = publisher.publish(rows, drift, batch.contents, source.rejects.save)
    except ConflictError:
        _hand_back(rows, drift.schema, source)
        raise
    rows.close()
    return replace(report, rejected_rows=source.rejects.count, skipped_inputs=batch.skipped)


def _hand_back(rows: Partitioner, schema: pa.Schema, source: Input) -> None:
    """Make the input ready for another attempt. A stream's rows are now only in our buffer."""
    if not source.is_one_shot:
        source.rejects.clear()
        rows.close()
        return

    def batches() -> Iterator[pa.RecordBatch]:
        with closing(rows):
            for bucket in range(rows.buckets):
                for index, block in enumerate(rows.blocks):
                    if block.bounds[bucket] < block.bounds[bucket + 1]:
                        yield from conform(rows.read(bucket, index), schema).to_batches()

    source.frame = pa.RecordBatchReader.from_batches(schema, batches())
