"""Draws a group's cells anew, from a sample of all of its layers."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from cohabit.catalog.records import Group, Run
from cohabit.common.feedback import Progress
from cohabit.common.geometry import GEOMETRY
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, run_tasks
from cohabit.spatial.layouts import LayerWriter, new_space
from cohabit.spatial.load import changed
from cohabit.spatial.sample import Sample
from cohabit.tables.layout.bucket_count import check_buckets
from cohabit.tables.maintain.regroup import WriteRuns, regroup
from cohabit.tables.read.scan import Scan, read_whole
from cohabit.tables.read.snapshot import Snapshot
from cohabit.tables.rewrite import RewriteReport, changed_meanwhile, rows_of
from cohabit.tables.write.request import check_space_options
from cohabit.tables.write.run_writer import RunLayout
from cohabit.tables.write.writes import GroupWrite


def redraw(
    directory: Path,
    table: str,
    cells: int | None,
    layout: str | None,
    partitioning: str | None,
    block_bytes: int | None,
    progress: Progress,
) -> RewriteReport:
    check_buckets(cells)
    check_space_options(cells, layout, partitioning, block_bytes)

    def plan(cluster: Cluster, members: list[Snapshot]) -> tuple[Group, WriteRuns]:
        old = members[0].record.group
        if old.space is None:
            raise changed_meanwhile(table)
        settings = changed(old.space, layout, partitioning, block_bytes)
        sample = _sampled(cluster, [run for each in members for run in each.runs()], progress)
        space, count = new_space(sample, settings, cells, len(cluster.config.nodes))
        return replace(old, buckets=count, space=space), partial(_write, [], progress)

    return regroup(directory, table, plan)


def _write(
    written: list[Run], progress: Progress, writes: GroupWrite, table: Snapshot, runs: list[Run]
) -> list[Run]:
    record, cluster = table.record, writes.cluster
    sample = _sampled(cluster, runs, progress) if writes.group.has_blocks else Sample()
    layout, on_progress = RunLayout.of(record), partial(progress, "writing")
    with closing(rows_of(cluster, table, runs, progress)) as tables:
        writer = LayerWriter(writes, record.name, layout, record.colocate, on_progress)
        new = writer.write(tables, sample, written)
    written += new
    return new


def _sampled(cluster: Cluster, runs: Sequence[Run], progress: Progress) -> Sample:
    whole, tasks = Sample(), [Task(partial(_sample_of, run), [run.file]) for run in runs]
    for part in run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "sampling")):
        whole.add(part.boxes, part.weights, part.bytes)
    return whole


def _sample_of(run: Run, task: TaskContext) -> Iterator[Sample]:
    shapes = read_whole(task.reader, run, Scan([run], pa.schema([(GEOMETRY, pa.binary())]), ()))
    sample = Sample()
    sample.add_rows(shapes, max(0, run.memory_bytes - shapes.nbytes) / run.rows)
    yield sample
