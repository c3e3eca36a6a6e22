"""Gives stored files other locators, once they are on those locators' nodes.

If that is interrupted, a file has its old locator, and `repair` takes it back there.
"""

from collections import Counter
from collections.abc import Mapping

from cohabit.catalog import files as catalog
from cohabit.catalog import usage
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress
from cohabit.errors import StoreError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.upkeep.repair import COPIES_PER_SOURCE, new_mover
from cohabit.placement.recovery import Move

_REPAIR = "run `cohabit repair`, and then this again"


def relocate(
    cluster: Cluster, changes: Mapping[StoredFile, str], dry_run: bool, progress: Progress
) -> int:
    """Move files to other locators, and return the number of bytes copied.

    The caller holds the lock for maintenance.
    """
    with cluster.catalog.read() as db:
        locator_nodes = {
            locator: Counter(f.nodes for f in catalog.files_with_locator(db, locator)).most_common(
                1
            )
            for locator in set(changes.values())
        }
        used = Counter(usage.used_bytes(db))
    targets = {
        f: locator_nodes[to][0][0] if locator_nodes[to] else f.nodes for f, to in changes.items()
    }
    mover = new_mover(cluster, list(changes), progress, quick=False, dry_run=dry_run)
    findings, usable = mover.findings, cluster.probe().keys() - cluster.config.draining
    if findings.lost or any(not usable.issuperset(nodes) for nodes in targets.values()):
        raise StoreError("some files or nodes are not healthy, so nothing was moved", _REPAIR)
    for file, nodes in targets.items():
        used.update(dict.fromkeys(set(nodes) - set(file.nodes), file.size))
    for node in cluster.config.nodes:
        if node.capacity_bytes is not None and used[node.name] > node.capacity_bytes:
            raise StoreError(
                f"node {node.name} lacks the room, so nothing was moved", "lower --budget"
            )
    placed = ((findings.placed(mover.files[file.path]), nodes) for file, nodes in targets.items())
    moves = [Move(file, nodes) for file, nodes in placed if file.good != nodes]
    mover.run(moves, COPIES_PER_SOURCE, whole_locators=False)
    arrived = [file for file in changes if mover.files[file.path].nodes == targets[file]]
    if arrived and not dry_run:
        with journal.changing(cluster) as db:
            for file in arrived:
                catalog.set_locator(db, file, changes[file])
        for file in arrived:
            cluster.storage.set_locator(file.path, changes[file])
    if len(arrived) < len(changes):
        raise StoreError("some files stay where they were", _REPAIR)
    return sum(copy["bytes"] for copy in mover.copies)
