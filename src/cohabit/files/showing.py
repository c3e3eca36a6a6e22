"""Makes each table's directory show exactly its live files, where Spark can read that directory."""

from contextlib import suppress

from cohabit.catalog import changes
from cohabit.catalog import files as catalog
from cohabit.errors import NodeError
from cohabit.files.cluster import Cluster
from cohabit.storage.hiding import hidden


def show_live_files(cluster: Cluster) -> None:
    """What a dead writer has left undone is done with the next change."""
    if not cluster.has_one_directory:
        return
    # In a write transaction, so that one caller does not show what another has hidden.
    with cluster.catalog.write() as db, suppress(NodeError):
        # Until the journal has a commit, `recover` would go back to the files before it.
        if changes.outbox(db):
            return
        gone, live = catalog.changed_since_shown(db)
        pairs = [(path, hidden(path)) for path in gone] + [(hidden(path), path) for path in live]
        if pairs := [(source, target) for source, target in pairs if source != target]:
            cluster.storage.rename(cluster.config.nodes[0].name, pairs)
        catalog.mark_shown(db)
