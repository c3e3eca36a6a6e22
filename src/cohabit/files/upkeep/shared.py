"""Upkeep where the storage does the replicating, and may move a file without being asked."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from cohabit.catalog import nodes as node_catalog
from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.engine.threads import map_in_order
from cohabit.errors import NodeError, StoreError
from cohabit.files import journal
from cohabit.files.cluster import Cluster
from cohabit.files.creation import write_node_list
from cohabit.files.reader import replica_fault
from cohabit.files.tasks import TaskContext

_FILES_A_JOB = 64


def located(cluster: Cluster, files: Sequence[StoredFile]) -> list[StoredFile]:
    """With the nodes that have all of each file now, whatever the catalog says."""
    storage = cluster.storage
    if not storage.replicates_itself:
        return list(files)

    def of_some(start: int) -> list[StoredFile]:
        found = ((file, storage.holders(file.path)) for file in files[start : start + _FILES_A_JOB])
        return [file if nodes is None else replace(file, nodes=nodes) for file, nodes in found]

    parts = map_in_order(of_some, range(0, len(files), _FILES_A_JOB))
    return [file for part in parts for file in part]


def add_new_data_nodes(cluster: Cluster) -> bool:
    """Whether there were any. A store whose config listed its nodes keeps to those."""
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
    """A verified copy on `targets` takes the file's place in one step. Gives where it is then."""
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
