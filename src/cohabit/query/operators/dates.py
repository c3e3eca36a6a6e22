"""Tells whether a time column has dates, which a table stores as midnights with no zone."""

from collections.abc import Iterator, Sequence
from functools import partial

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.feedback import notice
from cohabit.common.units import TICKS_A_SECOND
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, run_tasks
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import Snapshot, by_bucket

_DAY = 86_400


def have_dates(tables: Sequence[Snapshot]) -> bool:
    """Return whether all the tables' times are dates. Give a notice if only some tables' are."""
    tables = [table for table in tables if table.rows]
    dated = list(filter(_has_dates, tables))
    if 0 < len(dated) < len(tables):
        notice(
            f"the dates of {dated[0].owner} are taken for midnight in UTC, as another table has"
            " times; a load with --timezone puts them in that zone"
        )
    return len(dated) == len(tables)


def _has_dates(table: Snapshot) -> bool:
    """Return whether all of a table's times are midnights with no zone.

    The times are read only if the catalog shows that all runs begin and end at midnight.
    """
    field = table.schema.field(table.record.time)
    if not pa.types.is_timestamp(field.type) or field.type.tz is not None:
        return False
    runs = table.runs()
    if any((second or 0) % _DAY for run in runs for second in (run.first_second, run.last_second)):
        return False
    share = 1 / len(table.schema)
    tasks = [
        Task(
            partial(_are_midnights, Scan(own, pa.schema([field]), (), share)), [r.file for r in own]
        )
        for own in by_bucket(runs).values()
    ]
    cluster = open_cluster(table.view.catalog.path.parent)
    return all(list(run_tasks(cluster, tasks, TaskMetrics(), lambda share: None)))


def _are_midnights(scan: Scan, context: TaskContext) -> Iterator[bool]:
    day = _DAY * TICKS_A_SECOND[scan.schema.field(0).type.unit]
    pieces = read_pieces(context.reader, scan, slice_bytes(context))
    yield not any((arrays.integers(piece[0].drop_null()) % day).any() for piece in pieces)
