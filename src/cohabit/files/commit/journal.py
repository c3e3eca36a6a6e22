"""Keeps a copy of the catalog on the nodes: a checkpoint, and an entry for each change since.

A change is committed in the catalog, shipped to r nodes, named in the head of every node that is
up, and only then acknowledged. docs/protocol.md has the invariants that follow.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from cohabit.catalog import changes
from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.formats import FORMAT_VERSION
from cohabit.common.feedback import notice
from cohabit.errors import NodeError, StoreError
from cohabit.files.commit import continuity
from cohabit.files.commit.continuity import States
from cohabit.files.commit.entries import JournalEntry, JournalListing, encode_head, head_of
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.locks import catalog_lock
from cohabit.placement.safety import pick_safely, required_spread
from cohabit.storage.hiding import dotted, hidden
from cohabit.storage.interface import HEAD, JOURNAL, Storage

_FEWEST_ENTRIES_A_CHECKPOINT = 128
_FILES_AN_ENTRY = 100
_LISTINGS_A_CHANGE = 8
"""How many entries can be listed in the time that a checkpoint spends on one past change."""


@contextmanager
def changing(cluster: Cluster) -> Iterator[Transaction]:
    """Open a write transaction, and copy its changes to the nodes when it ends."""
    with catalog_lock(cluster.directory, shared=True):
        states = cluster.probe()
        foreign = continuity.verify(cluster, states)
        with cluster.catalog.write(journaled=True) as db:
            yield db
            position = changes.position(db)
            is_due = _is_checkpoint_due(db) and not cluster.volumes_down(states)
        try:
            ship(cluster, sync=False)
        except StoreError as error:
            notice(f"committed, but `recover` would miss it until the next change: {error.message}")
            return
        # The change is safe, and the next one does what is left undone here.
        with suppress(StoreError):
            show_live_files(cluster)
            # The other branch may have deleted the entries that this one builds on.
            if is_due or (foreign and not JournalListing(cluster.storage, states).chain(position)):
                checkpoint(cluster)


def settle(cluster: Cluster) -> None:
    """Ship any unshipped change, before a command that finds its work done acknowledges it."""
    with cluster.catalog.read() as db:
        pending = changes.outbox(db)
    if pending:
        with changing(cluster):
            pass


def finish_for_dead_writer(cluster: Cluster) -> None:
    """Ship a change whose writer died after its commit, if that needs no waiting and is allowed."""
    with cluster.catalog.read() as db:
        if changes.format_of(db) < FORMAT_VERSION or not changes.has_unshipped(db):
            return
    # A writer that is alive holds this lock until it has shipped its change.
    with suppress(BlockingIOError, StoreError), catalog_lock(cluster.directory, wait=False):
        if not continuity.verify(cluster, cluster.probe()):
            ship(cluster)
            show_live_files(cluster)


def ship(cluster: Cluster, *, sync: bool = True) -> None:
    """Write the entries of the outbox to r nodes, and the new head to all that are up.

    Those are always synced. Without `sync` the catalog is not, so they may be shipped once more.
    """
    # In a write transaction, so that no head is ever set back by a slower writer.
    with cluster.catalog.write(sync=sync) as db:
        if not (pending := changes.outbox(db)):
            return
        states = cluster.probe()
        # A new head hides that a disk is an old copy, so the catalog's note of that must last.
        if sync or not continuity.behind_their_heads(changes.given_heads(db), states):
            _keep(cluster, states, {JournalEntry(at, False): data for at, data in pending.items()})
            _write_heads(cluster, states, db)
            changes.mark_shipped(db)
            return
    ship(cluster)


def checkpoint(cluster: Cluster) -> bool:
    """Replace the entries by a copy of the catalog. False if some of them have to stay."""
    states = cluster.probe()
    with cluster.catalog.read() as db:
        cluster.catalog.check_integrity(db)
        newest, data = JournalEntry(changes.position(db), True), changes.checkpoint(db)
    keepers = _keep(cluster, states, {newest: data})
    with cluster.catalog.write() as db:
        # A head never names a change whose entry is not on the nodes.
        if pending := {JournalEntry(at, False): entry for at, entry in changes.outbox(db).items()}:
            _keep(cluster, states, pending)
        _write_heads(cluster, cluster.probe(), db)
        return _prune(cluster, db, newest, keepers)


def write_checkpoint(cluster: Cluster, db: Transaction) -> None:
    """Write the first checkpoint of a catalog that is being built."""
    states, newest = cluster.probe(), JournalEntry(changes.position(db), True)
    keepers = _keep(cluster, states, {newest: changes.checkpoint(db)})
    _write_heads(cluster, states, db)
    _prune(cluster, db, newest, keepers)


def _is_checkpoint_due(db: Transaction) -> bool:
    # Every command lists the entries, so they stay few, though not beside a large catalog. A long
    # history makes one too, and the square root of its length balances the two costs.
    sequence, interval = changes.position(db).sequence + 1, _FEWEST_ENTRIES_A_CHECKPOINT
    if sequence % interval:
        return False
    files = catalog.file_count(db)
    while interval * _FILES_AN_ENTRY < files or interval**2 < _LISTINGS_A_CHANGE * sequence:
        interval *= 2
    return sequence % interval == 0


def _prune(cluster: Cluster, db: Transaction, newest: JournalEntry, keepers: list[str]) -> bool:
    """Delete the entries that a checkpoint replaces, and return whether all of them are gone."""
    # Another branch, seen or not, needs the entries that it has in common with this one.
    config, states = cluster.config, cluster.probe()
    entries = JournalListing(cluster.storage, states)
    staying = cluster.storage.volumes(node for node in states if node not in config.draining)
    if (
        len(keepers) < min(config.rules.replicas, len(staying))
        or cluster.volumes_down(states)
        or any(changes.is_foreign(db, at) for at in entries.positions(states))
    ):
        return False
    is_pruned = True
    for node in cluster.storage.volumes(states):
        is_spare = node not in keepers and set(keepers) <= set(entries.holders.get(newest, ()))
        held = (entry for entry, holders in entries.holders.items() if node in holders)
        old = [
            entry.path
            for entry in held
            if changes.is_settled(db, str(entry.position))
            or entry < newest
            or (entry == newest and is_spare)
        ]
        try:
            cluster.storage.delete(node, old)
        except NodeError:
            is_pruned = False
    return is_pruned


def _keep(cluster: Cluster, states: States, entries: Mapping[JournalEntry, bytes]) -> list[str]:
    """Write to the first safe set of nodes that takes them, and return it."""
    working = {node.name: node for node in cluster.working_nodes(states)}
    eligible = [working[name] for name in cluster.storage.volumes(working)]
    kept: list[str] = []
    reason = ""
    while eligible:
        required = required_spread(eligible, cluster.config.rules.replicas)
        try:
            for node in pick_safely(eligible, required):
                if node.name not in kept:
                    _write(cluster.storage, node.name, entries)
                    kept.append(node.name)
            return kept
        except NodeError as error:
            eligible, reason = [node for node in eligible if node.name != error.node], str(error)
    raise StoreError(f"cannot write the journal to any node ({reason})")


def _write(storage: Storage, node: str, entries: Mapping[JournalEntry, bytes]) -> None:
    for entry, data in entries.items():
        storage.write([node], entry.path, [memoryview(data)], sync=True)
    if failures := storage.sync_directories([node], JOURNAL):
        raise failures[0]


def _write_heads(cluster: Cluster, states: States, db: Transaction) -> None:
    """Give each node the catalog's position, beside the other branches that it has seen."""
    changes.set_outdated(db, continuity.behind_their_heads(changes.given_heads(db), states), True)
    here, alike = changes.position(db), defaultdict(list)
    for node in cluster.storage.volumes(states):
        others = [at for at in head_of(states[node]) if changes.is_foreign(db, at)]
        alike[encode_head([here, *others])].append(node)
    written = [node for head, nodes in alike.items() for node in _put_head(cluster, head, nodes)]
    failed = {failure.node for failure in cluster.storage.sync_directories(written, JOURNAL)}
    changes.give_heads(db, set(written) - failed)


def _put_head(cluster: Cluster, head: bytes, nodes: list[str]) -> list[str]:
    """Write a head to some nodes, and return those that took it."""
    while nodes:
        try:
            cluster.storage.write(nodes, HEAD, [memoryview(head)], sync=True)
            break
        except NodeError as error:
            nodes = [node for node in nodes if node != error.node] if error.node in nodes else []
    return nodes


def show_live_files(cluster: Cluster) -> None:
    """Make each table's directory show just its live files, where Spark can read that directory.

    What a dead writer has left undone is done with the next change.
    """
    if not cluster.has_one_directory:
        return
    # In a write transaction, so that one caller does not show what another has hidden. If a
    # power cut undoes it, the renames are only tried again.
    with cluster.catalog.write(sync=False) as db, suppress(NodeError):
        # Until the journal has a commit, `recover` would go back to the files before it.
        if changes.outbox(db):
            return
        gone, live = catalog.changed_since(db, since := catalog.last_shown(db))
        pairs = [(path, hidden(path)) for path in gone] + [(hidden(path), path) for path in live]
        if since == 0:
            pairs += [(dotted(p), hidden(p)) for p in gone] + [(dotted(p), p) for p in live]
        if pairs := [(source, target) for source, target in pairs if source != target]:
            cluster.storage.rename(cluster.config.nodes[0].name, pairs)
        catalog.mark_shown(db)
