"""Runs a plan, and keeps the figures of its last complete run."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.files.cluster import Cluster, open_cluster
from cohabit.files.tasks import Tally, Task, TaskContext, run_tasks
from cohabit.query.align import aligned
from cohabit.query.plan import IGNORED_ROWS, SHUFFLED_BYTES, Plan
from cohabit.tables.scan import Scan

Output = TypeVar("Output")
Finish = Callable[[Iterator[Any], TaskContext], Iterator[Output]]
"""Turns a task's outputs into what the consumer wants, while still on the task's core."""

ROWS = "rows"


@dataclass(frozen=True)
class Stats:
    rows: int
    tasks: int
    local_tasks: int
    """Tasks that read only from their own node, and sent no rows to be shuffled."""
    bytes_local: int
    bytes_remote: int
    bytes_shuffled: int
    ignored_rows: int
    """Events that are in no session, as their key or time is null."""
    seconds: float

    @property
    def local_share(self) -> float:
        return self.local_tasks / self.tasks if self.tasks else 1.0


class Execution:
    def __init__(self, cluster: Cluster, plan: Plan, progress: Progress) -> None:
        self.cluster = cluster
        self.plan = plan
        self.progress = progress
        self.stats: Stats | None = None

    def stream(self, finish: Finish[Output]) -> Generator[Output, None, None]:
        started, tally, plan = time.perf_counter(), Tally(), self.plan
        # Nodes may have come and gone since the result was made.
        self.cluster = open_cluster(self.cluster.directory)
        with aligned(self.cluster, plan.sides, tally, self.progress) as buckets:
            tasks = [
                Task(
                    partial(_run, plan.compute, scans, finish),
                    [r.file for s in scans for r in s.runs],
                )
                for scans in buckets
                if plan.has_output([bool(scan.runs) for scan in scans])
            ]
            on_progress = partial(self.progress, plan.name)
            with closing(run_tasks(self.cluster, tasks, tally, on_progress)) as outputs:
                yield from outputs
        if ignored := tally.counts[IGNORED_ROWS]:
            notice(f"in no session, for a null key or time: {counted(ignored, 'row')}")
        self.stats = stats_of(tally, tally.counts[ROWS], time.perf_counter() - started)


def stats_of(tally: Tally, rows: int, seconds: float) -> Stats:
    return Stats(
        rows,
        tally.tasks,
        tally.local_tasks,
        tally.bytes_local,
        tally.bytes_remote,
        tally.counts[SHUFFLED_BYTES],
        tally.counts[IGNORED_ROWS],
        seconds,
    )


def _run(
    compute: Callable[[TaskContext, Sequence[Scan]], Iterator[Any]],
    scans: Sequence[Scan],
    finish: Finish[Output],
    context: TaskContext,
) -> Iterator[Output]:
    return finish(compute(context, scans), context)
