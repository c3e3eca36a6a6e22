"""What a task is, what it gets from its node, and what it reports."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from cohabit.catalog.records import StoredFile
from cohabit.errors import LostRowsError
from cohabit.files.runtime.reader import Reader
from cohabit.storage.interface import Storage

Output = TypeVar("Output")

BYTES_ACROSS_REGIONS = "bytes across regions"


@dataclass
class TaskContext:
    """All that a task gets from the node that it runs on."""

    node: str
    reader: Reader
    storage: Storage
    live: Sequence[str]
    memory_bytes: int | None = None
    """The memory that the task may use, if the work has a limit."""
    is_on_node: bool = True
    """Whether the task runs on `node`. On a cluster's driver, `node` only stands in."""
    counts: Counter[str] = field(default_factory=Counter)
    """Whatever the task wants summed over all tasks."""
    is_retry: bool = False
    """Whether the task has run before. That run's worker may only be stopped, and yet go on."""


@dataclass(frozen=True)
class Task(Generic[Output]):
    """Work for one node. It may be run again elsewhere, and must then give the same outputs."""

    run: Callable[[TaskContext], Iterator[Output]]
    reads: Sequence[StoredFile] = ()
    near: Sequence[str] = ()
    """The nodes to prefer, if the task reads no files."""
    preferred: Collection[str] = ()
    """The nodes to prefer among those that have equally much of the task's files."""
    only_on: str | None = None
    """The only node to run on. If it or its worker is lost, the task's last output is `Lost`."""
    takes_from_driver: bool = False
    """Whether the task's input or output waits on the driver, so only a few may be under way."""
    on_driver: bool = False
    """Whether the task needs what only the calling process has, such as that machine's files."""
    recover: Callable[[LostRowsError], bool] | None = None
    """Makes the rows again that were waiting for the task on a node, and says if it could."""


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

    def add_task(self, ended: "Ended") -> None:
        self.tasks += 1
        self.local_tasks += not ended.bytes_remote
        self.bytes_local += ended.bytes_local
        self.bytes_remote += ended.bytes_remote
        for name, count in ended.counts.items():
            self.counts[name] += count


@dataclass(frozen=True)
class Lost:
    """What a task that is bound to a node gives, in place of its remaining outputs."""

    task: Task[Any]


class Ended(NamedTuple):
    """What a task gives last."""

    bytes_local: int
    bytes_remote: int
    counts: dict[str, int]
    node: str
    seconds: float
    """The task's running time, without its waits for a core or for its outputs to be taken."""
