"""Replaces runs by others in the same bucket, and so on the same nodes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import floor

import pyarrow as pa

from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Run
from cohabit.catalog.versions import Change
from cohabit.common import arrays, names
from cohabit.common.column_types import conform
from cohabit.common.units import KIB
from cohabit.errors import ConflictError
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import WriteJob
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import TaskContext
from cohabit.tables.read.arrow_files import read_all
from cohabit.tables.read.key_ranges import BucketShare, in_share
from cohabit.tables.read.scan import Scan, read_whole
from cohabit.tables.read.slices import HotKey, key_slices
from cohabit.tables.read.snapshot import Snapshot
from cohabit.tables.write import run_writer
from cohabit.tables.write.run_writer import RunLayout, write_run, writers_for
from cohabit.tables.write.writes import GroupWrite, writing

_TINY_BYTES = 128 * KIB


@dataclass(frozen=True)
class RewriteReport:
    """What `alter`, `compact`, `delete`, `drop` or `rebucket` has done."""

    tables: tuple[str, ...]
    rows: int = 0
    """Those that were deleted, by `delete` and `drop`; otherwise those that were rewritten."""
    replaced_files: int = 0
    files: int = 0
    """Those that were written."""
    bytes: int = 0
    """Of one replica of each written file."""


@dataclass(frozen=True)
class Rewrite:
    """Neighbouring runs of one bucket that are merged. A large result is divided by key."""

    sources: Sequence[Run]
    keep: Callable[[pa.Table, TaskContext], pa.Table] | None = None
    """The rows of a source that stay. Some must."""
    read_as: pa.Schema | None = None
    """The columns that `keep` is given, if they are not those that are written."""

    @property
    def memory_bytes(self) -> int:
        return sum(run.memory_bytes for run in self.sources)


def own_rows(runs: Sequence[Run]) -> int:
    return sum(run.rows for run in runs if not run.is_copy)


def report_of(
    tables: Sequence[str], rows: int, old: Sequence[Run], new: Sequence[Run]
) -> RewriteReport:
    return RewriteReport(tuple(tables), rows, len(old), len(new), sum(r.file.size for r in new))


def rewrite(
    cluster: Cluster,
    table: Snapshot,
    old: Sequence[Run],
    rewrites: Sequence[Rewrite],
    on_progress: Callable[[float], None],
    change: Change | None = None,
) -> list[Run]:
    """Put the rewritten runs in the place of `old`. With no `change`, the rows are the same."""
    with writing(cluster, table.record.group) as writes:
        new = write_rewrites(writes, table, rewrites, on_progress)
        with writes.publishing(new) as (db, commit):
            swap(db, commit, table.record.name, old, new)
            if change is not None:
                versions.record(db, table.record.name, commit, change)
    return new


def write_rewrites(
    writes: GroupWrite,
    table: Snapshot,
    rewrites: Sequence[Rewrite],
    on_progress: Callable[[float], None],
) -> list[Run]:
    layout, written = RunLayout.of(table.record), []
    total = sum(each.memory_bytes for each in rewrites)
    for copies in sorted({each.sources[0].is_copy for each in rewrites}):
        commit, jobs, planned = writes.to(table.record.name, copies=copies), [], []
        for number, each in enumerate(rewrites):
            if each.sources[0].is_copy != copies:
                continue
            is_merge = layout.key and each.keep is None and len(each.sources) > 1
            count = writers_for(each.memory_bytes, total, commit.slots) if is_merge else 1
            planned.append((each.sources, count))
            jobs += [
                WriteJob(
                    each.sources[0].file.locator,
                    -(-sum(run.file.size for run in each.sources) // count),
                    partial(_write, each, BucketShare(share, count), f"r{number}", layout),
                )
                for share in range(count)
            ]
        results = iter(commit.write(table.record.group.data_set, jobs, on_progress))
        for sources, count in planned:
            runs = [run for own in islice(results, count) for run in own]
            places = [run.position or 0 for run in sources]
            written += catalog.with_loads_of(sources, in_place_of(places, runs))
    return written


def swap(db: Transaction, commit: int, table: str, old: Sequence[Run], new: Sequence[Run]) -> None:
    files = [run.file for run in old]
    if not file_catalog.are_live(db, files):
        raise changed_meanwhile(table)
    file_catalog.retire(db, files, commit)
    catalog.add_runs(db, table, new)


def changed_meanwhile(table: str) -> ConflictError:
    return ConflictError(
        f"other writers keep changing table {names.show(table)}", "nothing was committed; try again"
    )


def _write(
    rewrite: Rewrite,
    share: BucketShare,
    label: str,
    layout: RunLayout,
    destination: Destination,
    task: TaskContext,
) -> list[Run]:
    first, written = rewrite.sources[0], list[Run]()
    label += f"s{share.number}" if share.number else ""
    for tables in _in_runs(_rows_in_order(rewrite, share, layout, task)):
        number = len(written)
        run = write_run(
            tables, layout, first.bucket, f"{label}-{number}", destination, task.storage
        )
        written.append(replace(run, is_copy=first.is_copy))
    return written


def in_place_of(places: Sequence[float], runs: Sequence[Run]) -> list[Run]:
    """Give runs positions of their own, in order, within the range of those that they replace.

    A run then keeps its place when it is rewritten alone. Loads have whole positions, so the next
    generation begins no earlier than the next whole number.
    """
    first, stop = min(places), floor(max(places)) + 1
    return [
        replace(run, position=first + (stop - first) * n / len(runs)) for n, run in enumerate(runs)
    ]


def _rows_in_order(
    rewrite: Rewrite, share: BucketShare, layout: RunLayout, task: TaskContext
) -> Iterator[list[pa.Table]]:
    """Yield a rewrite's rows in lists of tables. Each list, once sorted, follows the last."""
    order = (*layout.key, layout.time) if layout.time else layout.key
    scan = Scan(rewrite.sources, layout.schema, layout.key, sorted_by=order, only_copies=True)
    if rewrite.read_as is not None:
        scan = Scan(rewrite.sources, rewrite.read_as, (), only_copies=True)
    if rewrite.keep is not None or not layout.key:
        tables = (read_whole(task.reader, run, scan) for run in rewrite.sources)
        yield [rewrite.keep(table, task) if rewrite.keep else table for table in tables]
        return
    if share.of == 1 and _are_tiny(rewrite):
        read = partial(read_all, task.reader, schema=layout.schema, is_tiny=True)
        yield [conform(read(run), layout.schema) for run in rewrite.sources]
        return
    own = in_share(task.reader, [scan], share)
    for part in key_slices(task, own, run_writer.RUN_BYTES) if own else ():
        if not isinstance(part, HotKey):
            yield part.pop()
        elif layout.time is None:
            yield from ([table] for table in part.pieces(0))
        else:
            yield from (tables for (tables,) in part.by_time([layout.time]))


def _are_tiny(rewrite: Rewrite) -> bool:
    """Tell whether Arrow reads the runs in less time than it takes to open their directories."""
    most = min(_TINY_BYTES * len(rewrite.sources), run_writer.RUN_BYTES // 4)
    return rewrite.memory_bytes <= most


def _in_runs(parts: Iterator[list[pa.Table]]) -> Iterator[list[pa.Table]]:
    """Join small parts into lists of about one run's size. The caller may empty each list."""
    waiting, size = list[pa.Table](), 0
    for part in parts:
        tables = [arrays.by_rows(table) for table in part if table.num_rows]
        added = sum(map(arrays.decoded_bytes, tables))
        if waiting and size + added > run_writer.RUN_BYTES:
            yield waiting
            waiting, size = [], 0
        waiting, size = waiting + tables, size + added
        del part[:], tables
        if size > run_writer.RUN_BYTES / 2:
            yield waiting
            waiting, size = [], 0
    if waiting:
        yield waiting
