"""The jobs of a write, and the tasks that do them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from cohabit.catalog.records import StoredFile
from cohabit.common.units import MIB
from cohabit.errors import LostRowsError, NodeError
from cohabit.files.commit.destination import Destination
from cohabit.files.runtime import runner
from cohabit.files.runtime.tasks import Task, TaskContext

Written = TypeVar("Written")

_BUNDLE_BYTES = 4 * MIB
_MOST_BUNDLED = 32


@dataclass(frozen=True)
class WriteJob(Generic[Written]):
    """Some files that go to one set of nodes."""

    locator: str | None
    size: int
    """An estimate of the bytes that the job writes."""
    write: Callable[[Destination, TaskContext], Written]
    """Called again, with other nodes, if one of them fails."""
    on_driver: bool = False
    takes_from_driver: bool = False
    near: str | None = None
    """The node that has its input."""


class Outcome(NamedTuple, Generic[Written]):
    """The files that one job has written, and its result or the failure of a node."""

    number: int
    files: list[StoredFile]
    result: Written | NodeError | LostRowsError


Placed = tuple[int, WriteJob[Written], Destination]
"""A job, with its number and its destination."""


def tasks_of(placed: Sequence[Placed[Written]], slots: int) -> list[Task[list[Outcome[Written]]]]:
    """Make a task for each job. Of very many, a node's small ones share tasks."""
    most = min(len(placed) // (2 * slots), _MOST_BUNDLED)
    if len(placed) <= runner.MOST_SINGLE_TASKS or most < 2:
        return [_task([each], each[2].nodes) for each in placed]
    by_node: dict[str, list[Placed[Written]]] = defaultdict(list)
    for each in placed:
        node = each[1].near or min(each[2].nodes, key=lambda name: len(by_node[name]))
        by_node[node].append(each)
    found = []
    for node, own in by_node.items():
        start = size = 0
        for stop, (_, job, _) in enumerate(own, 1):
            size += job.size
            if stop in (start + most, len(own)) or size >= _BUNDLE_BYTES:
                found.append((start, _task(own[start:stop], [node])))
                start, size = stop, 0
    # The nodes take turns, so that the tasks that are under way are not all on one.
    return [task for _, task in sorted(found, key=lambda each: each[0])]


def _task(placed: Sequence[Placed[Written]], near: Sequence[str]) -> Task[list[Outcome[Written]]]:
    jobs = [job for _, job, _ in placed]
    on_driver = any(job.on_driver for job in jobs)
    return Task(
        partial(_write, [(number, job.write, to) for number, job, to in placed]),
        near=near if jobs[0].near is None else [jobs[0].near],
        takes_from_driver=on_driver or any(job.takes_from_driver for job in jobs),
        on_driver=on_driver,
    )


def _write(
    writes: Sequence[tuple[int, Callable[[Destination, TaskContext], Written], Destination]],
    context: TaskContext,
) -> Iterator[list[Outcome[Written]]]:
    """Give all outcomes at once, so that those of two runs of the task are not mixed."""
    outcomes = []
    for number, write, given in writes:
        destination = given.renamed() if context.is_retry else given
        try:
            outcomes.append(Outcome(number, destination.written, write(destination, context)))
        except (NodeError, LostRowsError) as failure:
            outcomes.append(Outcome(number, destination.written, failure))
    yield outcomes
