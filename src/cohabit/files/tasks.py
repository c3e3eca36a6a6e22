"""Runs tasks on the nodes that hold their files."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from cohabit.catalog.records import StoredFile
from cohabit.files.cluster import Cluster
from cohabit.files.reader import Reader, unreadable
from cohabit.placement.topology import Node
from cohabit.storage.interface import Storage

Output = TypeVar("Output")


@dataclass
class TaskContext:
    """All that a task gets from the node that it runs on."""

    node: str
    reader: Reader
    storage: Storage
    counts: Counter[str] = field(default_factory=Counter)
    """Whatever the task wants summed over all tasks."""


@dataclass(frozen=True)
class Task(Generic[Output]):
    run: Callable[[TaskContext], Iterator[Output]]
    reads: Sequence[StoredFile] = ()
    writes_to: Sequence[str] = ()
    on_driver: bool = False
    """It needs what only the calling process has, such as that machine's files."""


@dataclass
class Tally:
    tasks: int = 0
    local_tasks: int = 0
    bytes_local: int = 0
    bytes_remote: int = 0
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        self.tasks += other.tasks
        self.local_tasks += other.local_tasks
        self.bytes_local += other.bytes_local
        self.bytes_remote += other.bytes_remote
        self.counts.update(other.counts)


def run_tasks(
    cluster: Cluster,
    tasks: Sequence[Task[Output]],
    tally: Tally,
    on_progress: Callable[[float], None],
) -> Generator[Output, None, None]:
    """Yield the tasks' outputs in order, adding each finished task to `tally`."""
    live = _live_nodes(cluster, tasks)
    assigned: Counter[str] = Counter()
    placed = [
        (_choose_node(task, live, assigned), partial(_run, task, cluster.storage, live))
        for task in tasks
    ]
    finished = 0
    on_progress(0)
    with closing(cluster.engine.run(placed)) as outputs:
        for output in outputs:
            if isinstance(output, Tally):
                tally.add(output)
                finished += 1
                on_progress(finished / len(tasks))
            else:
                yield output


def _live_nodes(cluster: Cluster, tasks: Sequence[Task[Output]]) -> dict[str, Node]:
    """Fails before any row is given, if a file is only on nodes that are down."""
    states = cluster.probe()
    for task in tasks:
        for file in task.reads:
            if states.keys().isdisjoint(file.nodes):
                raise unreadable(file, {})
    return cluster.live_nodes(states)


def _choose_node(task: Task[Output], live: Mapping[str, Node], assigned: Counter[str]) -> str:
    """Where most of the task's bytes are; among equals, the node that would finish first."""
    local_bytes: Counter[str] = Counter()
    for file in task.reads:
        for name in file.nodes:
            local_bytes[name] += file.size
    size = sum(file.size for file in task.reads) + 1
    near = [name for name in (*local_bytes, *task.writes_to) if name in live]
    chosen = min(
        near or live,
        key=lambda name: (-local_bytes[name], (assigned[name] + size) / live[name].speed),
    )
    assigned[chosen] += size
    return chosen


def _run(
    task: Task[Output], storage: Storage, live: Mapping[str, Node], node: str
) -> Iterator[Output | Tally]:
    reader = Reader(storage, live, node)
    context = TaskContext(node, reader, storage)
    yield from task.run(context)
    reader.report_faults()
    is_local = reader.bytes_remote == 0
    yield Tally(1, int(is_local), reader.bytes_local, reader.bytes_remote, context.counts)
