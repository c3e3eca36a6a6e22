"""Runs tasks on the nodes that hold their files, and gives their outputs in order."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any

from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress, no_progress
from cohabit.engine.threads import stream_in_order, thread_count
from cohabit.files.runtime.attempts import Job
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.parcels import in_task_order
from cohabit.files.runtime.reader import Reader
from cohabit.files.runtime.scheduler import Scheduler
from cohabit.files.runtime.speeds import learn
from cohabit.files.runtime.tasks import (
    BYTES_ACROSS_REGIONS,
    Ended,
    Output,
    Task,
    TaskContext,
    TaskMetrics,
)

MOST_SINGLE_TASKS = 512
"""The most tasks that each get a message, and a thread to wait for it. More go in parcels."""


def run_tasks(
    cluster: Cluster,
    tasks: Sequence[Task[Output]],
    metrics: TaskMetrics,
    on_progress: Callable[[float], None],
    budget: MemoryBudget | None = None,
) -> Generator[Output, None, None]:
    """Yield the tasks' outputs in order, adding each finished task to `metrics`."""
    scheduler = Scheduler(cluster, [file for task in tasks for file in task.reads])
    slots, cancelled, finished = min(cluster.engine.slots(), MOST_SINGLE_TASKS), Event(), 0
    if any(task.takes_from_driver for task in tasks):
        slots = min(slots, 4 * thread_count())
    share = None
    if budget is not None:
        slots = budget.tasks(slots)
        share = budget.bytes // slots
    job = Job(cluster, scheduler, share)
    is_many = cluster.engine.is_distributed and len(tasks) > MOST_SINGLE_TASKS
    if is_many and budget is None and not any(map(_is_single, tasks)):
        nodes = len(scheduler.live)
        at_once = max(nodes, min(2 * nodes, MOST_SINGLE_TASKS))
        stream = in_task_order(job.parcels(tasks), at_once, Ended)
    else:
        singles = (partial(job.attempts, task, cancelled) for task in tasks)
        stream = stream_in_order(singles, slots, cancelled, share and share // 16)
    on_progress(0)
    with closing(stream) as outputs:
        for output in outputs:
            if isinstance(output, Ended):
                metrics.add_task(output)
                finished += 1
                on_progress(finished / len(tasks))
            else:
                yield output
    learn(cluster.directory, cluster.config.nodes, scheduler.rates())


@dataclass(frozen=True)
class Runner:
    """Runs the tasks of one query, within its memory, and sums their figures."""

    cluster: Cluster
    metrics: TaskMetrics
    progress: Progress
    budget: MemoryBudget | None

    def run(self, activity: str, tasks: Sequence[Task[Output]]) -> Generator[Output, None, None]:
        on_progress = partial(self.progress, activity)
        return run_tasks(self.cluster, tasks, self.metrics, on_progress, self.budget)

    def quiet(self) -> "Runner":
        """Return a runner for tasks that run again, whose figures and progress count only once."""
        return Runner(self.cluster, TaskMetrics(), no_progress, self.budget)


@contextmanager
def as_task(
    cluster: Cluster, reads: Sequence[StoredFile], metrics: TaskMetrics, memory_bytes: int | None
) -> Iterator[TaskContext]:
    """Yield a task context for work on the caller's thread, counted as a task if it reads files."""
    is_on_node = not cluster.engine.is_distributed
    with Scheduler(cluster, reads).node_for(reads, ()) as (node, live):
        reader = Reader(cluster.storage, live, node, cluster.store.caches)
        reader.is_frugal = memory_bytes is not None
        context = TaskContext(node, reader, cluster.storage, list(live), memory_bytes, is_on_node)
        yield context
    reader.report_faults()
    context.counts[BYTES_ACROSS_REGIONS] += reader.bytes_across_regions
    local = reader.bytes_local if is_on_node else 0
    remote, count = reader.bytes_local + reader.bytes_remote - local, int(bool(reads))
    metrics.add(TaskMetrics(count, 0 if remote else count, local, remote, context.counts))


def _is_single(task: Task[Any]) -> bool:
    return task.takes_from_driver or task.on_driver or task.only_on is not None
