"""Sorts each bucket of a batch, and writes it as Parquet to the bucket's nodes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.catalog.records import Run
from cohabit.common import arrays, parquet
from cohabit.common.column_types import conform
from cohabit.common.units import MIB, NANOSECONDS
from cohabit.files.cluster import Cluster
from cohabit.files.commit import Commit, Destination
from cohabit.files.tasks import Tally, Task, TaskContext, run_tasks
from cohabit.tables.ordering import key_codes, stable_order
from cohabit.tables.partitioner import Partitioner

RUN_BYTES = 96 * MIB
"""The most that is sorted at once. A larger bucket becomes several runs."""

_USUAL_COMPRESSION = 2


@dataclass(frozen=True)
class Layout:
    schema: pa.Schema
    key: tuple[str, ...]
    time: str | None


def write_runs(
    cluster: Cluster,
    commit: Commit,
    rows: Partitioner,
    layout: Layout,
    locator_of: Callable[[int], str | None],
    on_progress: Callable[[float], None],
) -> list[Run]:
    sizes = rows.bucket_bytes()
    filled = np.flatnonzero(sizes).tolist()
    destinations = commit.reserve(
        [(locator_of(bucket), int(sizes[bucket]) // _USUAL_COMPRESSION + 1) for bucket in filled]
    )
    tasks = [
        Task(partial(_write_bucket, rows, bucket, layout, destination), writes_to=destination.nodes)
        for bucket, destination in zip(filled, destinations, strict=True)
    ]
    return list(run_tasks(cluster, tasks, Tally(), on_progress))


def _write_bucket(
    rows: Partitioner, bucket: int, layout: Layout, destination: Destination, context: TaskContext
) -> Iterator[Run]:
    sorted_by = [*layout.key, *([layout.time] if layout.time else [])]
    for number, (tables, size) in enumerate(_in_runs(rows.slices(bucket))):
        table = arrays.concatenate(
            [conform(t, layout.schema, keep_dictionaries=True) for t in tables]
        )
        tables.clear()
        order = stable_order(key_codes([table[name] for name in sorted_by]))
        table = table.take(arrays.arrow(order))
        data = parquet.encode(table, layout.schema, key=layout.key, sorted_by=sorted_by)
        # Spark takes a file's bucket from the digits after the last underscore.
        file = destination.write(
            context.storage, f"{number}_{bucket:05d}.parquet", memoryview(data).cast("B")
        )
        seconds = _seconds(table[layout.time]) if layout.time else [None, None]
        yield Run(file, bucket, table.num_rows, int(size), *seconds)


def _in_runs(slices: Iterable[tuple[pa.Table, float]]) -> Iterator[tuple[list[pa.Table], float]]:
    tables: list[pa.Table] = []
    total = 0.0
    for table, size in slices:
        if tables and total + size > RUN_BYTES:
            yield tables, total
            tables, total = [], 0
        tables.append(table)
        total += size
    if tables:
        yield tables, total


def _seconds(times: pa.ChunkedArray) -> Sequence[int | None]:
    if times.null_count == len(times):
        return [None, None]
    unit = NANOSECONDS[times.type.unit]
    return [bound.value * unit // 10**9 for bound in pc.min_max(times).values()]
