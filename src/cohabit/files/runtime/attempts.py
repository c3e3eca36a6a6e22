"""Sends a job's tasks to their nodes, and again after a fault or when they are late."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import inf
from threading import Event
from typing import Any, Generic, NamedTuple

from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import notice
from cohabit.engine.interface import Attempt, WorkerLostError
from cohabit.engine.threads import stream_in_order
from cohabit.errors import LostRowsError, LostWorkError, StoreError
from cohabit.files.runtime.caches import Caches
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.parcels import Parcel
from cohabit.files.runtime.reader import Reader
from cohabit.files.runtime.scheduler import Scheduler
from cohabit.files.runtime.tasks import (
    BYTES_ACROSS_REGIONS,
    Ended,
    Lost,
    Output,
    Task,
    TaskContext,
)
from cohabit.placement.topology import Node
from cohabit.storage.interface import Storage

_ROUNDS = 4
"""A node gets its tasks in about so many parcels, so that a slow one can be given fewer later."""
_TASKS_A_SLOT = range(4, 16)
"""The bounds of a round's size."""


class _Surroundings(NamedTuple):
    """What all tasks of a job know of the cluster."""

    storage: Storage
    caches: Caches
    live: Mapping[str, Node]


class _LateError(Exception):
    """A parcel's next task straggles."""


class Job:
    """Runs the tasks of one call of `run_tasks`, singly or in parcels."""

    def __init__(self, cluster: Cluster, scheduler: Scheduler, share: int | None) -> None:
        self.cluster, self.scheduler, self._share = cluster, scheduler, share
        self._shared: Callable[[], _Surroundings] | None = None

    def attempts(
        self, task: Task[Output], cancelled: Event, given: int = 0, has_run: bool = False
    ) -> Iterator[Any]:
        """Yield a task's outputs, and run it again if its worker is lost.

        A task gives the same outputs wherever it runs, so a retry leaves out those already given.
        """
        attempts = self.cluster.config.rules.replicas + (4 if task.recover else 2)
        for number in range(attempts):
            try:
                for output in _Attempt(self, task, given, has_run or number > 0).outputs(cancelled):
                    given += 1
                    yield output
                return
            except LostWorkError as error:
                may_recover = task.recover if number < attempts - 1 else None
                if isinstance(error, LostRowsError) and may_recover and may_recover(error):
                    continue
                if task.only_on is None:
                    raise
                yield Lost(task)
                return
            except WorkerLostError as error:
                if cancelled.is_set():
                    return
                self._lose(error.node)
                if task.only_on is not None:
                    yield Lost(task)
                    return
        raise StoreError(
            "a task's worker died each time that it ran",
            "it may need more memory than a node has; Ray's logs on the nodes say why",
        )

    def parcels(self, tasks: Sequence[Task[Output]]) -> Iterator[Parcel]:
        """Deal out the tasks a round at a time, in one parcel for each node."""
        slots = self.cluster.engine.slots()
        a_slot = -(-len(tasks) // (_ROUNDS * slots))
        size = slots * min(max(a_slot, _TASKS_A_SLOT.start), _TASKS_A_SLOT.stop)
        for start in range(0, len(tasks), size):
            by_node = defaultdict(list)
            for number, task in enumerate(tasks[start : start + size], start):
                node, _ = self.scheduler.assign(task.reads, task.near, task.preferred)
                by_node[node].append(number)
            for node, numbers in by_node.items():
                yield Parcel(numbers, partial(self._parcel, node, [tasks[n] for n in numbers]))

    def place(
        self, node: str, live: Mapping[str, Node], given: int = 0, is_retry: bool = False
    ) -> "_Place":
        if (shared := self._shared) is None or shared().live is not live:
            surroundings = _Surroundings(self.cluster.storage, self.cluster.store.caches, live)
            shared = self._shared = self.cluster.engine.shared(surroundings)
        return _Place(shared, node, self._share, given, is_retry)

    def _parcel(self, node: str, tasks: list[Task[Output]], cancelled: Event) -> Iterator[Any]:
        """Yield a parcel's outputs. After a fault or a straggler, its other tasks run singly."""
        scheduler, engine, done, given = self.scheduler, self.cluster.engine, 0, 0
        asked, may_move = inf, all(task.reads for task in tasks)

        def on_wait() -> None:
            # Counted from the first look, as a busy driver may take long to send the request.
            nonlocal asked
            asked = min(asked, time.perf_counter())
            # Outputs of two runs are mixed only after a fault: a function may not be repeatable.
            reads = tasks[done].reads if may_move and not given and done < len(tasks) else ()
            if scheduler.others_for_straggler(reads, node, time.perf_counter() - asked):
                raise _LateError

        try:
            if node in (live := scheduler.live):
                runs = [task.run for task in tasks]
                run = partial(self.place(node, live).run_all, engine.on_all_cores, runs)
                for output in engine.run(node, run, cancelled, None, on_wait):
                    given += 1
                    if isinstance(output, Ended):
                        if reads := tasks[done].reads:
                            scheduler.answered(reads, output.seconds)
                            scheduler.worked(reads, node, output.seconds)
                        done, given = done + 1, 0
                    yield output
                    asked = inf
        except WorkerLostError:
            if not cancelled.is_set():
                self._lose(node)
        except (LostWorkError, _LateError):
            pass
        if done < len(tasks) and not cancelled.is_set():
            # They still count as running on the node, so that others are preferred to it.
            singles = (
                partial(self.attempts, task, cancelled, 0 if number else given, has_run=True)
                for number, task in enumerate(tasks[done:])
            )
            yield from stream_in_order(singles, max(4, engine.cores(node)), cancelled)
        scheduler.release(node, len(tasks))

    def _lose(self, node: str) -> None:
        if self.scheduler.lose(node):
            notice(f"lost the worker on {node}; its tasks run again")


@dataclass
class _Attempt(Generic[Output]):
    """One run of a task, and a second beside it if the first straggles."""

    job: Job
    task: Task[Output]
    given: int
    is_retry: bool

    def outputs(self, cancelled: Event) -> Iterator[Output | Ended]:
        task, scheduler = self.task, self.job.scheduler
        with ExitStack() as self._held:
            near = task.near if task.only_on is None else [task.only_on]
            node, run = self._placed(task.reads, near)
            if task.only_on not in (None, node):
                raise LostWorkError(f"node {task.only_on} is down")
            began, waited = time.perf_counter(), None
            # Outputs of two runs are mixed only after a fault: a function may not be repeatable.
            second = None if self.given else partial(self._second, node, began)
            engine = self.job.cluster.engine
            for output in run() if task.on_driver else engine.run(node, run, cancelled, second):
                if waited is None:
                    scheduler.answered(task.reads, waited := time.perf_counter() - began)
                if isinstance(output, Ended) and not task.on_driver:
                    scheduler.worked(task.reads, output.node, output.seconds)
                    if output.node != node:
                        scheduler.worked(task.reads, node, waited)
                yield output
                if isinstance(output, Ended):
                    return

    def _second(self, node: str, began: float) -> Attempt[Output | Ended] | None:
        seconds = time.perf_counter() - began
        others = self.job.scheduler.others_for_straggler(self.task.reads, node, seconds)
        return self._placed((), others, node) if others else None

    def _placed(
        self, reads: Sequence[StoredFile], near: Sequence[str], late: str | None = None
    ) -> Attempt[Output | Ended]:
        task, job = self.task, self.job
        node, live = self._held.enter_context(job.scheduler.node_for(reads, near, task.preferred))
        if late is not None and any(node not in file.nodes for file in task.reads):
            live = {name: each for name, each in live.items() if name != late}
        return node, partial(job.place(node, live, self.given, self.is_retry).run, task.run)


class _Place(NamedTuple):
    """All that tasks need on their node, to which an engine may send it."""

    surroundings: Callable[[], _Surroundings]
    node: str
    memory_bytes: int | None
    given: int
    """How many outputs earlier attempts have given, which this one leaves out."""
    is_retry: bool

    def run_all(
        self,
        on_all_cores: Callable[[list[Callable[[], Iterator[Any]]]], Iterator[Any]],
        runs: Sequence[Callable[[TaskContext], Iterator[Any]]],
    ) -> Iterator[Any]:
        return on_all_cores([partial(self.run, run) for run in runs])

    def run(self, run: Callable[[TaskContext], Iterator[Output]]) -> Iterator[Output | Ended]:
        storage, caches, live = self.surroundings()
        reader = Reader(storage, live, self.node, caches)
        reader.is_frugal = self.memory_bytes is not None
        context = TaskContext(
            self.node, reader, storage, list(live), self.memory_bytes, is_retry=self.is_retry
        )
        seconds, resumed = 0.0, time.perf_counter()
        for output in islice(run(context), self.given, None):
            seconds += time.perf_counter() - resumed
            yield output
            del output
            resumed = time.perf_counter()
        reader.report_faults()
        context.counts[BYTES_ACROSS_REGIONS] += reader.bytes_across_regions
        seconds += time.perf_counter() - resumed
        counts = dict(context.counts)
        yield Ended(reader.bytes_local, reader.bytes_remote, counts, self.node, seconds)
