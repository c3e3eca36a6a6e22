"""Sorts each bucket of a batch, and writes it as Parquet to the bucket's nodes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, zip_longest
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from cohabit.catalog.records import Run, TableRecord
from cohabit.common import arrays, parquet, wkb
from cohabit.common.column_types import conform, is_bytes
from cohabit.common.geometry import GEOMETRY, Box, shape_columns
from cohabit.common.logical_types import without_marks
from cohabit.common.units import KIB, MIB, NANOSECONDS
from cohabit.errors import DOWN, NodeError
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import WriteJob
from cohabit.files.commit.write import Commit
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.tasks import TaskContext
from cohabit.storage.interface import Storage
from cohabit.tables.layout.key_directory import SortedKeys
from cohabit.tables.layout.ordering import codes, float_order, key_codes, order_by_leading
from cohabit.tables.layout.unique_index import HashedValues, index_columns, with_index
from cohabit.tables.read.snapshot import by_bucket, schema_of
from cohabit.tables.shuffle.blocks import BucketedRows, BucketSlices

RUN_BYTES = 96 * MIB
"""The most that is sorted at once. A larger bucket becomes several runs."""

LEAST_SHARED_BYTES = 24 * MIB
"""The smallest run that is cut only to give a core work, as each run costs every query."""

LEAST_DIVIDED_BYTES = 256 * KIB

_USUAL_RATIO = 0.5
_MOST_OVERHEAD = 64 * KIB
_MARGIN = 1.1

Sieve = Callable[[list[pa.Table], TaskContext, Counter[str]], list[pa.Table]]
"""Returns those of a new run's rows that are to be stored, and counts the others by reason.

It gets them in the input's order.
"""


@dataclass(frozen=True)
class Sieves:
    """Takes rows out of a batch, in the tasks that write it."""

    of: Callable[[int, Sequence[Run]], Sieve]
    """Makes a sieve for a bucket, given the runs that the batch has there so far."""
    left_out: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class RunLayout:
    """The columns of a table's runs, those that they are sorted by, and their codec."""

    schema: pa.Schema
    key: tuple[str, ...]
    time: str | None
    compression: str = parquet.DEFAULT_COMPRESSION
    unique: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: TableRecord) -> "RunLayout":
        compression = table.compression or parquet.DEFAULT_COMPRESSION
        return cls(schema_of(table), table.key, table.time, compression, table.unique)

    @property
    def is_spatial(self) -> bool:
        return not self.key and GEOMETRY in shape_columns(self.schema)


def schema_digest(schema: pa.Schema) -> int:
    return xxhash.xxh3_64_intdigest(without_marks(schema).serialize()) >> 1


class Recent(NamedTuple):
    """The rows that a refresh is likely to replace. They get small runs of their own."""

    column: str
    since: int
    """Late events may come from this time on."""
    pause: int
    """Rows that are no further than this from the last one may still grow."""

    def divided(self, table: pa.Table) -> list[pa.Table]:
        times = arrays.integers(table[self.column])
        still_open = max(-(2**63), int(times.max()) - self.pause)
        ages = (times >= min(self.since, still_open)).astype(np.int8) + (times >= still_open)
        parts = (table.filter(arrays.arrow(ages == age)) for age in range(3))
        return [part for part in parts if part.num_rows]


@dataclass(frozen=True)
class _PlannedRun:
    """The rows that are to become one run. They are few enough to be sorted at once."""

    slot: int
    bucket: int
    label: str
    size: int
    slices: BucketSlices


def write_runs(
    commit: Commit,
    data_set: str,
    rows: BucketedRows,
    layout: RunLayout,
    locator_of: Callable[[int], str | None],
    on_progress: Callable[[float], None],
    budget: MemoryBudget | None = None,
    slots: Mapping[int, int] | None = None,
    recent: Recent | None = None,
    sieves: Sieves | None = None,
) -> list[Run]:
    """Write a batch's buckets as sorted runs, and return those.

    With `slots`, only those buckets of `rows` are written, each to the bucket that it names.
    """
    most_bytes = RUN_BYTES if budget is None else RUN_BYTES // 4
    tasks = commit.slots if layout.key and sieves is None else 1
    planned = list(_in_runs(rows, most_bytes, slots, tasks))
    ratio, overhead = _USUAL_RATIO, 1
    if planned and commit.least_room() < sum(2 * run.size + _MOST_OVERHEAD for run in planned):
        ratio, overhead = _measured(commit.storage, max(planned, key=lambda run: run.size), layout)
    done: list[Run] = []
    for turn in _in_turns(planned) if sieves else [planned]:
        earlier = by_bucket(done)
        own = [
            sieves.of(run.bucket, earlier.get(run.bucket, ())) if sieves else None for run in turn
        ]
        pieces = [
            WriteJob(
                locator_of(run.slot),
                int(run.size * ratio) + overhead,
                partial(_write_run, run, layout, recent, sieve),
                takes_from_driver=rows.is_on_driver,
                near=run.slices.node,
            )
            for run, sieve in zip(turn, own, strict=True)
        ]
        written = commit.write(data_set, pieces, on_progress, budget, rows.make_again)
        for runs, left_out in written:
            done += runs
            if sieves is not None:
                sieves.left_out.update(left_out)
    return done


def _in_turns(planned: Sequence[_PlannedRun]) -> Iterator[list[_PlannedRun]]:
    """Yield each bucket's first run, then each one's second, and so on."""
    buckets = [list(own) for _, own in groupby(planned, attrgetter("bucket"))]
    return (list(filter(None, turn)) for turn in zip_longest(*buckets))


def writers_for(size: float, total: float, tasks: int) -> int:
    """Return how many of `tasks` should write one bucket's part of the `total` bytes."""
    return max(1, min(round(tasks * size / max(1, total)), int(size / LEAST_SHARED_BYTES)))


def _measured(storage: Storage, run: _PlannedRun, layout: RunLayout) -> tuple[float, int]:
    """Encode one run, and return the file bytes for each byte in memory and for each file."""
    table, data, _ = _encode(run.slices.read(storage), layout)
    overhead = _encode([table[:1]], layout)[1].size
    return max(0, data.size - overhead) / max(1, run.size) * _MARGIN, int(overhead * _MARGIN)


def _write_run(
    run: _PlannedRun,
    layout: RunLayout,
    recent: Recent | None,
    sieve: Sieve | None,
    destination: Destination,
    task: TaskContext,
) -> tuple[list[Run], Counter[str]]:
    down = [node for node in destination.nodes if node not in task.live]
    if down and not task.storage.replicates_itself:
        # The write would fail too, but only after the sorting and encoding.
        raise NodeError(down[0], DOWN)
    parts, left_out = {run.label: run.slices.read(task.storage)}, Counter[str]()
    if sieve is not None:
        parts[run.label] = sieve(parts[run.label], task, left_out)
        if not parts[run.label]:
            return [], left_out
    if recent is not None and run.size >= LEAST_DIVIDED_BYTES:
        divided = recent.divided(arrays.concatenate(parts.pop(run.label)))
        parts = {f"{run.label}-t{age}": [divided.pop(0)] for age in range(len(divided))}
    runs = [
        write_run(tables, layout, run.bucket, label, destination, task.storage)
        for label, tables in parts.items()
    ]
    return runs, left_out


def write_run(
    tables: list[pa.Table],
    layout: RunLayout,
    bucket: int,
    label: str,
    destination: Destination,
    storage: Storage,
) -> Run:
    """Sort and write one run. `label` sets it apart from the commit's others in its bucket."""
    size = sum(map(arrays.decoded_bytes, tables))
    table, data, bounds = _encode(tables, layout)
    if layout.unique:
        columns = index_columns(layout.schema, layout.key, layout.unique)
        data = with_index(data, HashedValues(table, layout.key, layout.unique), columns)
    # Spark takes a file's bucket from the digits after the last underscore.
    suffix = f"{label}_{bucket:05d}.parquet"
    file = destination.write(storage, suffix, [memoryview(data).cast("B")])
    first, last = seconds_of(table[layout.time]) if layout.time else (None, None)
    digest = schema_digest(layout.schema)
    return Run(
        file=file,
        bucket=bucket,
        rows=table.num_rows,
        memory_bytes=size,
        first_second=first,
        last_second=last,
        schema_digest=digest,
        bounds=bounds,
    )


def _encode(tables: list[pa.Table], layout: RunLayout) -> tuple[pa.Table, pa.Buffer, Box | None]:
    """Return the sorted rows, their file and their bounds. Empty `tables`, to free memory."""
    sorted_by = [*layout.key, *([layout.time] if layout.time else [])]
    table = arrays.concatenate([conform(t, layout.schema, keep_dictionaries=True) for t in tables])
    tables.clear()
    encode = partial(
        parquet.encode, schema=layout.schema, key=layout.key, compression=layout.compression
    )
    if layout.is_spatial:
        boxes = wkb.boxes(table[GEOMETRY])
        table, bounds = table.take(arrays.arrow(float_order(boxes[0]))), wkb.bounds(boxes)
        return table, encode(table, bounds=bounds), bounds
    if not sorted_by:
        return table, encode(table), None
    if layout.key and is_bytes(table[layout.key[0]].type):
        table = _with_column(table, layout.key[0], pc.dictionary_encode(table[layout.key[0]]))
    first = codes(table[sorted_by[0]])
    order = order_by_leading(first, key_codes([table[name] for name in sorted_by[1:]]))
    table, encode = table.take(arrays.arrow(order)), partial(encode, sorted_by=sorted_by)
    if not layout.key:
        return table, encode(table), None
    name, group_rows = layout.key[0], parquet.rows_a_group(table)
    column = arrays.contiguous(table[name])
    keys = SortedKeys(column, first[-1].take(order), group_rows, layout.compression)
    stored = _with_column(table, name, keys.for_parquet())
    file = encode(stored, group_rows=group_rows, is_key_raw=keys.is_raw)
    return table, keys.added_to(file, layout.schema, name), None


def _with_column(table: pa.Table, name: str, column: arrays.Column) -> pa.Table:
    return table.set_column(table.schema.get_field_index(name), name, column)


def _in_runs(
    rows: BucketedRows, most_bytes: int, slots: Mapping[int, int] | None, tasks: int
) -> Iterator[_PlannedRun]:
    everything = sum(block.memory_bytes for block in rows.blocks)
    of_buckets: dict[int, dict[int, float]] = defaultdict(dict)
    for index, block in enumerate(rows.blocks):
        own = (np.diff(block.starts) * block.bytes_a_row).tolist()
        for bucket, part in zip(block.filled.tolist(), own, strict=True):
            of_buckets[bucket][index] = part
    for bucket, sizes in sorted(of_buckets.items()):
        if slots is not None and bucket not in slots:
            continue
        runs: list[list[int]] = []
        total, before, whole = float("inf"), 0.0, sum(sizes.values())
        writers = writers_for(whole, everything, tasks)
        for index in sizes:
            is_due = len(runs) < writers and before + sizes[index] / 2 > whole * len(runs) / writers
            if is_due or total + sizes[index] > most_bytes:
                runs.append([])
                total = 0
            runs[-1].append(index)
            total, before = total + sizes[index], before + sizes[index]
        for number, blocks in enumerate(runs):
            size = int(sum(sizes[index] for index in blocks))
            target, label = (
                (slots[bucket], f"{bucket}-{number}") if slots else (bucket, str(number))
            )
            yield _PlannedRun(bucket, target, label, size, rows.slices(bucket, blocks))


def seconds_of(times: pa.ChunkedArray) -> Sequence[int | None]:
    if times.null_count == len(times):
        return [None, None]
    unit = NANOSECONDS[times.type.unit]
    return [bound.value * unit // 10**9 for bound in pc.min_max(times).values()]
