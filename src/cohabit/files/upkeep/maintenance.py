"""The start of all work that moves or deletes replicas."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cohabit.errors import StoreError
from cohabit.files import journal
from cohabit.files.cluster import Cluster, open_cluster
from cohabit.files.commit import roll_back_dead_writers
from cohabit.files.locks import maintenance_lock
from cohabit.files.upkeep.shared import add_new_data_nodes


@contextmanager
def maintaining(directory: Path, *, dry_run: bool = False) -> Iterator[Cluster]:
    open_cluster(directory)
    with maintenance_lock(directory):
        # Whoever had the lock may have changed the nodes.
        cluster = open_cluster(directory)
        states = cluster.probe()
        with cluster.catalog.read() as db:
            journal.check_current(db, states)
        if not dry_run:
            roll_back_dead_writers(cluster)
            # On full disks this fails, and the work at hand may be what makes room.
            with suppress(StoreError):
                journal.ship(cluster)
            if add_new_data_nodes(cluster):
                cluster = open_cluster(directory)
        yield cluster


def checkpoint(cluster: Cluster) -> None:
    with cluster.catalog.read() as db:
        cluster.catalog.check_integrity(db)
        journal.write_checkpoint(cluster, db)
