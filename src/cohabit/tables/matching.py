"""Finds the rows for which a condition holds, and the rewrites that take them out of a table."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.read.scan import Scan, read_whole
from cohabit.tables.read.snapshot import by_bucket
from cohabit.tables.rewrite import Rewrite
from cohabit.tables.write.request import Condition

Matches = list[tuple[Run, int]]
"""The runs that have rows for which a condition holds, each with the number of those."""


def matches(
    cluster: Cluster,
    condition: Condition,
    runs: Sequence[Run],
    on_progress: Callable[[float], None],
) -> Matches:
    tasks = [
        Task(partial(_count, condition, own), [run.file for run in own])
        for own in by_bucket(runs).values()
    ]
    return list(run_tasks(cluster, tasks, TaskMetrics(), on_progress))


def matching_rows(found: Matches) -> int:
    return sum(count for run, count in found if not run.is_copy)


def removals(condition: Condition, found: Matches) -> list[Rewrite]:
    """Return a rewrite for each run that has other rows too."""
    keep = partial(_others, condition)
    return [Rewrite([run], keep) for run, count in found if count < run.rows]


def _count(
    condition: Condition, runs: Sequence[Run], task: TaskContext
) -> Iterator[tuple[Run, int]]:
    for run in runs:
        table = read_whole(task.reader, run, Scan([run], condition.schema, ()))
        if count := len(condition.rows(table, run.rows)):
            yield run, count


def _others(condition: Condition, table: pa.Table, task: TaskContext) -> pa.Table:
    stays = np.ones(table.num_rows, np.bool_)
    stays[condition.rows(table, table.num_rows)] = False
    return table.filter(arrays.arrow(stays))
