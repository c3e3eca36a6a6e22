"""Tells whether a time column has dates, which a table stores as midnights with no zone."""

from collections.abc import Iterator, Sequence
from functools import partial

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.feedback import notice
from cohabit.common.units import TICKS_A_SECOND
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import Snapshot, by_bucket

_DAY = 86_400


def have_dates(cluster: Cluster, tables: Sequence[Snapshot]) -> bool:
    """Return whether all the tables' times are dates. Give a notice if a table's mostly are."""
    tables = [table for table in tables if table.rows]
    shares = [_share_of_midnights(cluster, table) for table in tables]
    if all(share == 1 for share in shares):
        return True
    for table in (table for table, share in zip(tables, shares, strict=True) if share > 0.5):
        notice(
            f"the dates of {table.owner} are taken for midnight in UTC, as other events have times"
            " of day; a load with --timezone puts them in that zone"
        )
    return False


def _share_of_midnights(cluster: Cluster, table: Snapshot) -> float:
    """Return the share of a table's times that are midnights with no zone.

    The times are read only if the catalog shows that most runs end at midnight.
    """
    field = table.schema.field(table.record.time)
    if not pa.types.is_timestamp(field.type) or field.type.tz is not None:
        return 0
    runs = table.runs()
    ends = [run.last_second % _DAY for run in runs if run.last_second is not None]
    if 2 * ends.count(0) < len(ends):
        return 0
    scans = (
        Scan(own, pa.schema([field]), (), 1 / len(table.schema)) for own in by_bucket(runs).values()
    )
    tasks = [Task(partial(_counts, scan), [run.file for run in scan.runs]) for scan in scans]
    counts = list(run_tasks(cluster, tasks, TaskMetrics(), lambda share: None))
    return sum(midnights for midnights, _ in counts) / max(1, sum(times for _, times in counts))


def _counts(scan: Scan, context: TaskContext) -> Iterator[tuple[int, int]]:
    """Count the midnights and all times in each piece of the runs."""
    day = _DAY * TICKS_A_SECOND[scan.schema.field(0).type.unit]
    for piece in read_pieces(context.reader, scan, slice_bytes(context)):
        times = arrays.integers(piece[0].drop_null())
        yield int((times % day == 0).sum()), len(times)
