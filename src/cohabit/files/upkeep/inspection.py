"""Finds out which replicas are good. Each node reads its own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest

from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress
from cohabit.common.units import MIB
from cohabit.errors import DOWN, StoreError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import MISSING, replica_fault
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.placement.recovery import Placed

_TASK_BYTES = 256 * MIB
_TASK_FILES = 1000


@dataclass
class ReplicaHealth:
    """What an inspection has found. A replica with no fault here is good."""

    faults: dict[tuple[str, str], str] = field(default_factory=dict)
    """What is wrong, by a file's path and a node."""
    lost: set[str] = field(default_factory=set)
    """The paths of the files that cannot be read, not even in parts from several replicas."""
    live: frozenset[str] = frozenset()

    def good(self, file: StoredFile) -> tuple[str, ...]:
        return tuple(node for node in file.nodes if (file.path, node) not in self.faults)

    def of(self, file: StoredFile) -> dict[str, str]:
        return {n: self.faults[file.path, n] for n in file.nodes if (file.path, n) in self.faults}

    def placed(self, file: StoredFile) -> Placed:
        faults = self.of(file)
        sources = tuple(node for node in file.nodes if faults.get(node) not in (DOWN, MISSING))
        # An empty file is written again without reading anything.
        sources = sources if file.size else file.nodes
        return Placed(
            key=file.path,
            size=file.size,
            locator=file.locator,
            data_set=file.data_set,
            nodes=file.nodes,
            sources=sources,
            good=self.good(file),
        )


def inspect(
    cluster: Cluster, files: Sequence[StoredFile], progress: Progress, *, quick: bool = False
) -> ReplicaHealth:
    """Verify each replica. `quick` looks at sizes, and reads a file only if all are wrong."""
    live = cluster.probe()
    found = ReplicaHealth(live=frozenset(live))
    by_node = defaultdict(list)
    is_shared = cluster.storage.replicates_itself
    for file in files:
        found.faults.update(((file.path, node), DOWN) for node in file.nodes if node not in live)
        # A shared storage chooses the replica to read, and looks after the others itself.
        for node in cluster.storage.volumes(cluster.storage.servers(file.nodes, live)):
            by_node[node].append(file)
    tasks = [
        [Task(partial(_verify, node, part, quick), near=[node]) for part in _parts(held)]
        for node, held in by_node.items()
    ]
    in_turns = [task for turn in zip_longest(*tasks) for task in turn if task is not None]
    if in_turns:
        with closing(
            run_tasks(cluster, in_turns, TaskMetrics(), partial(progress, "checking"))
        ) as parts:
            for faults in parts:
                found.faults.update(faults)
    if is_shared:
        bad = {path: fault for (path, _), fault in found.faults.items() if fault != DOWN}
        found.faults.update(
            ((f.path, n), bad[f.path]) for f in files if f.path in bad for n in f.nodes
        )
        found.lost = set(bad)
    elif doubtful := [file for file in files if not found.good(file)]:
        found.lost = {file.path for file in doubtful} - _readable(cluster, doubtful)
    return found


def _parts(files: Iterable[StoredFile]) -> Iterator[list[StoredFile]]:
    part: list[StoredFile] = []
    size = 0
    for file in files:
        if size >= _TASK_BYTES or len(part) >= _TASK_FILES:
            yield part
            part, size = [], 0
        part.append(file)
        size += file.size
    yield part


def _verify(
    node: str, files: list[StoredFile], quick: bool, context: TaskContext
) -> Iterator[dict[tuple[str, str], str]]:
    faults = ((file, replica_fault(context.storage, node, file, quick=quick)) for file in files)
    yield {(file.path, node): fault for file, fault in faults if fault is not None}


def _readable(cluster: Cluster, files: Sequence[StoredFile]) -> set[str]:
    live = cluster.probe()
    tasks = [Task(partial(_read, f), [f]) for f in files if any(node in live for node in f.nodes)]
    return set(run_tasks(cluster, tasks, TaskMetrics(), lambda share: None)) if tasks else set()


def _read(file: StoredFile, context: TaskContext) -> Iterator[str]:
    try:
        for _ in context.reader.chunks(file):
            pass
    except StoreError:
        return
    finally:
        context.reader.forget_faults()
    yield file.path
