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
from cohabit.common.units import KIB, MIB, NANOSECONDS
from cohabit.files.commit import Commit, Piece
from cohabit.files.destination import Destination
from cohabit.files.tasks import TaskContext
from cohabit.tables.ordering import key_codes, stable_order
from cohabit.tables.partitioner import Partitioner

RUN_BYTES = 96 * MIB
"""The most that is sorted at once. A larger bucket becomes several runs."""

_USUAL_RATIO = 0.5
_MOST_OVERHEAD = 64 * KIB
_MARGIN = 1.1


@dataclass(frozen=True)
class Layout:
    schema: pa.Schema
    key: tuple[str, ...]
    time: str | None


def write_runs(
    commit: Commit,
    data_set: str,
    rows: Partitioner,
    layout: Layout,
    locator_of: Callable[[int], str | None],
    on_progress: Callable[[float], None],
) -> list[Run]:
    sizes = rows.bucket_bytes()
    filled = np.flatnonzero(sizes).tolist()
    ratio, overhead = _USUAL_RATIO, 1
    if filled and commit.least_room() < 2 * sizes.sum() + len(filled) * _MOST_OVERHEAD:
        ratio, overhead = _measured(rows, int(sizes.argmax()), layout)
    pieces = [
        Piece(
            locator_of(bucket),
            int(sizes[bucket] * ratio) + overhead,
            partial(_write_bucket, rows, bucket, layout),
        )
        for bucket in filled
    ]
    return [run for runs in commit.write(data_set, pieces, on_progress) for run in runs]


def _measured(rows: Partitioner, bucket: int, layout: Layout) -> tuple[float, int]:
    """Where room is short, one bucket is encoded to learn how large the files will be."""
    tables, size = next(_in_runs(rows.slices(bucket)))
    table, data = _encode(tables, layout)
    overhead = _encode([table[:1]], layout)[1].size
    return max(0, data.size - overhead) / size * _MARGIN, int(overhead * _MARGIN)


def _write_bucket(
    rows: Partitioner, bucket: int, layout: Layout, destination: Destination, context: TaskContext
) -> list[Run]:
    runs = []
    for number, (tables, size) in enumerate(_in_runs(rows.slices(bucket))):
        table, data = _encode(tables, layout)
        # Spark takes a file's bucket from the digits after the last underscore.
        suffix = f"{number}_{bucket:05d}.parquet"
        file = destination.write(context.storage, suffix, [memoryview(data).cast("B")])
        seconds = _seconds(table[layout.time]) if layout.time else [None, None]
        runs.append(Run(file, bucket, table.num_rows, int(size), *seconds))
    return runs


def _encode(tables: list[pa.Table], layout: Layout) -> tuple[pa.Table, pa.Buffer]:
    """The sorted rows and their file. `tables` is emptied, to free its memory early."""
    sorted_by = [*layout.key, *([layout.time] if layout.time else [])]
    table = arrays.concatenate([conform(t, layout.schema, keep_dictionaries=True) for t in tables])
    tables.clear()
    table = table.take(arrays.arrow(stable_order(key_codes([table[name] for name in sorted_by]))))
    return table, parquet.encode(table, layout.schema, key=layout.key, sorted_by=sorted_by)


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
