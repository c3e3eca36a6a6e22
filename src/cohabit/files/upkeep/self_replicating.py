"""Upkeep where the storage does the replicating, and may move a file without being asked."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

from cohabit.catalog import files as catalog
from cohabit.catalog import nodes as node_catalog
from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.engine.threads import map_in_order
from cohabit.errors import NodeError, StoreError
from cohabit.files.commit import journal
from cohabit.files.commit.creation import write_node_list
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import replica_fault
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.files.upkeep.mover import Copy, Mover
from cohabit.placement.recovery import Move
from cohabit.storage.hiding import hidden

_FILES_A_JOB = 64
_MOST_AT_ONCE = 64


def located(cluster: Cluster, files: Sequence[StoredFile]) -> list[StoredFile]:
    """Return the files with the nodes that a self-replicating storage has all of each on now."""
    storage = cluster.storage
    if not storage.replicates_itself:
        return list(files)

    def of_some(start: int) -> list[StoredFile]:
        found = ((file, storage.holders(file.path)) for file in files[start : start + _FILES_A_JOB])
        return [file if nodes is None else replace(file, nodes=nodes) for file, nodes in found]

    parts = map_in_order(of_some, range(0, len(files), _FILES_A_JOB))
    return [file for part in parts for file in part]


def add_new_data_nodes(cluster: Cluster) -> bool:
    """Add the DataNodes that have joined HDFS, and return whether there were any.

    A store whose config listed its nodes keeps to those.
    """
    config = cluster.config
    if not config.discovers_nodes:
        return False
    with cluster.catalog.read() as db:
        known = [*config.paths.values(), *node_catalog.removed_paths(db)]
    new = [
        (node, at) for node, at in cluster.storage.discover(known) if node.name not in config.paths
    ]
    if new:
        with journal.changing(cluster) as db:
            for node, address in new:
                node_catalog.save_node(db, node, address)
            write_node_list(replace(cluster, config=node_catalog.read_config(db)))
        notice(f"added the DataNodes {names.listing(node.name for node, _ in new)}")
    return bool(new)


def rewritten(
    file: StoredFile, targets: tuple[str, ...], context: TaskContext
) -> Iterator[tuple[StoredFile, NodeError | None]]:
    """Swap in a verified copy of a file on `targets`. Yield the file as it is, and any refusal."""
    storage, found = context.storage, list[tuple[str, ...]]()

    def accept(copy: str) -> bool:
        holders = storage.holders(copy)
        found.append(targets if holders is None else holders)
        if refused := [node for node in targets if node not in found[0]]:
            raise NodeError(refused[0], "HDFS chose another node")
        return replica_fault(context.storage, context.node, replace(file, path=copy)) is None

    try:
        is_moved = storage.rewrite(
            file.path, file.size, targets, context.reader.chunks(file), accept
        )
    except NodeError as error:
        yield file, error
    except StoreError as error:
        notice(error.message)
        yield file, None
    else:
        if not is_moved:
            notice(f"{file.name} has changed, or is being written to, so it stays where it is")
        yield replace(file, nodes=found[0]) if is_moved else file, None
    context.reader.forget_faults()


class SharedMover(Mover):
    """Carries out moves where the only way to choose a file's nodes is to write it again."""

    def run(self, moves: Sequence[Move], limit: int, *, whole_locators: bool) -> None:
        """Rewrite files, most endangered first. One with too few targets keeps its replicas."""
        replicas = self._cluster.config.rules.replicas
        wanted = [m for m in moves if len(m.targets) >= replicas]
        wanted.sort(key=lambda move: len(move.file.good))
        step = min(limit * len(self._nodes), _MOST_AT_ONCE)
        for start in range(0, len(wanted), step):
            self._progress("copying", start / len(wanted))
            self.set_nodes(moved := self._moved(wanted[start : start + step]))
            # A file that was retired just as its copy took its place would show again.
            with self._cluster.catalog.read() as db:
                gone = [file.path for file in moved if not catalog.are_live(db, [file])]
            if pairs := [(path, hidden(path)) for path in gone if hidden(path) != path]:
                self._cluster.storage.rename(next(iter(self._nodes)), pairs)

    def _moved(self, moves: Sequence[Move]) -> list[StoredFile]:
        before = [self.files[move.file.key] for move in moves]
        pairs = list(zip(before, (move.targets for move in moves), strict=True))
        outcomes = [(replace(file, nodes=targets), None) for file, targets in pairs]
        if not self._dry_run:
            tasks = [Task(partial(rewritten, file, to), near=to) for file, to in pairs]
            with closing(
                run_tasks(self._cluster, tasks, TaskMetrics(), lambda share: None)
            ) as outputs:
                outcomes = list(outputs)  # type: ignore[arg-type]
        changed = []
        for old, (new, refusal) in zip(before, outcomes, strict=True):
            if refusal is not None:
                self.refused[old.path, refusal.node] = refusal.reason
            elif new.nodes != old.nodes:
                changed.append(new)
                self.copies += [
                    Copy(
                        name=old.name, locator=old.locator, source="HDFS", target=n, bytes=old.size
                    )
                    for n in new.nodes
                ]
        return changed
