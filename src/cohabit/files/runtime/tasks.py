"""Runs tasks on the nodes that hold their files, and starts work over that was spoiled."""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from threading import Event
from typing import Generic, TypeVar

from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import notice
from cohabit.engine.interface import WorkerLostError
from cohabit.engine.threads import stream_in_order, thread_count
from cohabit.errors import ConflictError, LostWorkError, StoreError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import Reader, unreadable
from cohabit.placement.topology import Node
from cohabit.storage.interface import Storage

Output = TypeVar("Output")

BYTES_ACROSS_REGIONS = "bytes across regions"
Result = TypeVar("Result")

# An attempt fails only because another load has succeeded, so this is seldom approached.
_CONFLICTS = 50
_LOSSES = 5


@dataclass
class TaskContext:
    """All that a task gets from the node that it runs on."""

    node: str
    reader: Reader
    storage: Storage
    live: Sequence[str]
    memory_bytes: int | None = None
    """What it may use, if the work has a limit."""
    is_on_node: bool = True
    """False on a cluster's driver, for which `node` only stands in."""
    counts: Counter[str] = field(default_factory=Counter)
    """Whatever the task wants summed over all tasks."""


@dataclass(frozen=True)
class Task(Generic[Output]):
    """Work for one node. It may be run again elsewhere, and must then give the same outputs."""

    run: Callable[[TaskContext], Iterator[Output]]
    reads: Sequence[StoredFile] = ()
    near: Sequence[str] = ()
    """The nodes to prefer, if it reads no files."""
    preferred: Collection[str] = ()
    """The nodes to choose from, among those that have as much of its files."""
    only_on: str | None = None
    takes_from_driver: bool = False
    """Its input is sent with it, so only a few may be under way."""
    on_driver: bool = False
    """It needs what only the calling process has, such as that machine's files."""


@dataclass
class TaskMetrics:
    """What some tasks have read and counted, summed."""

    tasks: int = 0
    local_tasks: int = 0
    bytes_local: int = 0
    bytes_remote: int = 0
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, other: "TaskMetrics") -> None:
        self.tasks += other.tasks
        self.local_tasks += other.local_tasks
        self.bytes_local += other.bytes_local
        self.bytes_remote += other.bytes_remote
        self.counts.update(other.counts)


class Scheduler:
    """Chooses a task's node when the task starts, so that a slow or busy node gets fewer."""

    def __init__(self, cluster: Cluster, files: Sequence[StoredFile]) -> None:
        """Fails before any row is given, if a file is only on nodes that are down."""
        states = cluster.probe()
        for nodes, file in {file.nodes: file for file in reversed(files)}.items():
            if not cluster.storage.servers(nodes, states):
                raise unreadable(file, {})
        self.live = cluster.live_nodes(states)
        self._cluster = cluster
        self._lock = threading.Lock()
        self._running: Counter[str] = Counter()
        self._assigned: Counter[str] = Counter()

    @contextmanager
    def node_for(
        self, reads: Sequence[StoredFile], near: Sequence[str], preferred: Collection[str] = ()
    ) -> Iterator[tuple[str, dict[str, Node]]]:
        """Where most of the bytes are; among equals, the node that would finish first."""
        local_bytes: Counter[str] = Counter()
        for file in reads:
            for name in file.nodes:
                local_bytes[name] += file.size
        size = sum(file.size for file in reads) + 1
        with self._lock:
            # A node that was lost may only have lost its process, and be back.
            if not self.live or any(self.live.keys().isdisjoint(file.nodes) for file in reads):
                self.live = self._cluster.live_nodes()
            live = self.live
            chosen = min(
                [name for name in (*local_bytes, *near) if name in live] or live,
                key=lambda name: (
                    -local_bytes[name],
                    name not in preferred,
                    (self._running[name] + 1) / live[name].speed,
                    (self._assigned[name] + size) / live[name].speed,
                ),
            )
            self._running[chosen] += 1
            self._assigned[chosen] += size
        try:
            yield chosen, live
        finally:
            with self._lock:
                self._running[chosen] -= 1

    def lose(self, node: str) -> bool:
        """Return whether this is news."""
        with self._lock:
            is_news = node in self.live
            self.live = {name: each for name, each in self.live.items() if name != node}
            return is_news


def run_tasks(
    cluster: Cluster,
    tasks: Sequence[Task[Output]],
    metrics: TaskMetrics,
    on_progress: Callable[[float], None],
    budget: MemoryBudget | None = None,
) -> Generator[Output, None, None]:
    """Yield the tasks' outputs in order, adding each finished task to `metrics`."""
    scheduler = Scheduler(cluster, [file for task in tasks for file in task.reads])
    slots, cancelled, finished = cluster.engine.slots(), Event(), 0
    if any(task.takes_from_driver for task in tasks):
        slots = min(slots, 4 * thread_count())
    share = None
    if budget is not None:
        slots = budget.tasks(slots)
        share = budget.bytes // slots
    jobs = (partial(_attempts, cluster, scheduler, task, share, cancelled) for task in tasks)
    on_progress(0)
    with closing(stream_in_order(jobs, slots, cancelled, share and share // 16)) as outputs:
        for output in outputs:
            if isinstance(output, TaskMetrics):
                metrics.add(output)
                finished += 1
                on_progress(finished / len(tasks))
            else:
                yield output


@contextmanager
def as_task(
    cluster: Cluster, reads: Sequence[StoredFile], metrics: TaskMetrics, memory_bytes: int | None
) -> Iterator[TaskContext]:
    """For work on the caller's own thread. It counts as a task if it reads any file."""
    is_on_node = not cluster.engine.is_distributed
    with Scheduler(cluster, reads).node_for(reads, ()) as (node, live):
        reader = Reader(cluster.storage, live, node)
        context = TaskContext(node, reader, cluster.storage, list(live), memory_bytes, is_on_node)
        yield context
    reader.report_faults()
    context.counts[BYTES_ACROSS_REGIONS] += reader.bytes_across_regions
    local = reader.bytes_local if is_on_node else 0
    remote, count = reader.bytes_local + reader.bytes_remote - local, int(bool(reads))
    metrics.add(TaskMetrics(count, 0 if remote else count, local, remote, context.counts))


def _attempts(
    cluster: Cluster, scheduler: Scheduler, task: Task[Output], share: int | None, cancelled: Event
) -> Iterator[Output | TaskMetrics]:
    """A task gives the same outputs wherever it runs, so a retry leaves out those it has given."""
    given, near = 0, task.near if task.only_on is None else [task.only_on]
    for _ in range(cluster.config.rules.replicas + 2):
        with scheduler.node_for(task.reads, near, task.preferred) as (node, live):
            if task.only_on not in (None, node):
                raise LostWorkError(f"node {task.only_on} is down")
            run = partial(_run, task.run, cluster.storage, live, node, share, given)
            try:
                for output in run() if task.on_driver else cluster.engine.run(node, run, cancelled):
                    given += 1
                    yield output
                    if isinstance(output, TaskMetrics):
                        break
                return
            except WorkerLostError:
                if cancelled.is_set():
                    return
                if scheduler.lose(node):
                    notice(f"lost the worker on {node}; its tasks run again")
    raise StoreError(
        "a task's worker died each time that it ran",
        "it may need more memory than a node has; Ray's logs on the nodes say why",
    )


def _run(
    run: Callable[[TaskContext], Iterator[Output]],
    storage: Storage,
    live: Mapping[str, Node],
    node: str,
    share: int | None,
    given: int,
) -> Iterator[Output | TaskMetrics]:
    reader = Reader(storage, live, node)
    context = TaskContext(node, reader, storage, list(live), share)
    yield from islice(run(context), given, None)
    reader.report_faults()
    context.counts[BYTES_ACROSS_REGIONS] += reader.bytes_across_regions
    is_local = reader.bytes_remote == 0
    yield TaskMetrics(1, int(is_local), reader.bytes_local, reader.bytes_remote, context.counts)


def retrying(attempt: Callable[[], Result]) -> Result:
    """Start over after another writer, or the death of a node, has spoiled an attempt."""
    conflicts = losses = 0
    while True:
        try:
            return attempt()
        except LostWorkError as error:
            if (losses := losses + 1) == _LOSSES:
                raise
            notice(f"starting over, as {error.message}")
        except ConflictError:
            if (conflicts := conflicts + 1) == _CONFLICTS:
                raise
