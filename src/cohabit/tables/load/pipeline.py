"""The load pipeline: plan what is new, read and stage it all, then write and publish it at once.

It varies in two places. A `BatchReader` reads here or on the nodes, and the `StagedRows` that it
gives are divided by key or by place.
"""

import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from cohabit.common.feedback import Progress, notice
from cohabit.common.key_kinds import kind_of
from cohabit.common.parquet import check_compression
from cohabit.files.runtime.cluster import StoreState, open_cluster, store_exists
from cohabit.files.runtime.retries import retrying
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.repeats import report_changed
from cohabit.ingest.urls import shared_urls
from cohabit.tables.load.local_reader import BatchReader, LocalReader
from cohabit.tables.load.refill import refill
from cohabit.tables.maintain.compaction import compact_after_load
from cohabit.tables.publish import LoadReport, Publisher
from cohabit.tables.write.request import LoadRequest
from cohabit.tables.write.staging import Layers


def load(
    store: StoreState,
    request: LoadRequest,
    given: Any,
    options: ReadOptions,
    progress: Progress,
    layers: Layers,
) -> LoadReport:
    started = time.perf_counter()
    check_compression(request.compression)
    # Other corrections may have come between, so a file that the table has had is applied again.
    options = replace(options, again=options.again or request.upsert)
    # A replacement's reader knows no earlier input, and still skips a file that it meets twice.
    recorded = replace(options, again=options.again or request.replace_where is not None)
    kinds = {name: kind_of(data_type) for name, data_type in options.column_types.items()}
    of_layer = (options.of_shapes, options.make_valid, request.layout, request.partitioning)
    spatial = request.spatial or any((*of_layer, options.layer, request.block_bytes))
    request = replace(request, key_kinds=kinds, spatial=spatial)
    begin = partial(Publisher, store, request, recorded, progress)
    # A wrong argument shows before standard input is used up, or anything is downloaded.
    begin()
    urls = shared_urls(given)
    with closing(LocalReader(store.directory, given, options, layers, progress)) as local:
        if request.is_dry_run:
            return replace(local.tried(begin()), seconds=time.perf_counter() - started)
        reader: BatchReader = local
        if urls and store_exists(store.directory) and open_cluster(store).engine.is_distributed:
            from cohabit.tables.load.node_reader import NodeReader

            reader = NodeReader(store, urls, options, layers, progress)
        report = retrying(lambda: _attempt(begin(), reader))
        if reader.known:
            # Beside new input, the old is usually there by habit, and only sizes are checked.
            restored = refill(store, report.table, reader.known, local, not report.files)
            report = replace(report, restored_rows=restored)
    if request.compact and report.files:
        compact_after_load(store, report.table, progress)
    return replace(report, seconds=time.perf_counter() - started)


def _attempt(publisher: Publisher, reader: BatchReader) -> LoadReport:
    with reader.staged(publisher) as batch:
        if batch.rows is None:
            report = publisher.nothing_new(batch.skipped)
        else:
            publisher.spellings = set(batch.spellings)
            publisher.check_rows(batch.rows.has_rows, batch.rejects)
            report = publisher.publish(
                batch.rows, batch.evolution, batch.contents, batch.heads, batch.rejects.save
            )
            if not publisher.target.unique:
                report_changed(batch.changed, report.table)
            elif batch.changed and report.duplicate_rows:
                notice(
                    f"{batch.changed[0]} has changed since it was loaded, and where its rows are"
                    " duplicates the earlier ones stay; --replace-where applies corrections"
                )
            report = replace(
                report, rejected_rows=batch.rejects.count, skipped_inputs=batch.skipped
            )
    publisher.remember(reader.objects)
    return report
