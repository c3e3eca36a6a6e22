"""Keeps a copy of the catalog on the nodes: a checkpoint, and an entry for each change since.

A change is committed in the catalog, shipped to r nodes, and only then acknowledged. So the
journal has all that was acknowledged and nothing that was not committed, and it outlives the loss
of r - 1 nodes as the files do. What a dead writer left unshipped goes out with the next change.
"""

import gzip
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from cohabit.catalog import changes
from cohabit.catalog.changes import Position
from cohabit.catalog.database import RECOVER_HINT, Transaction
from cohabit.common.feedback import notice
from cohabit.errors import NodeError, StoreError
from cohabit.files.cluster import Cluster
from cohabit.files.locks import catalog_lock
from cohabit.files.showing import show_live_files
from cohabit.placement.safety import pick_safely, required_spread
from cohabit.storage.interface import HEAD, JOURNAL, NodeState, Storage, with_own_directories

_PATH = re.compile(rf"{JOURNAL}/(\d+)-(\d+)\.(checkpoint|changes)\.jsonl\.gz")


class StaleCatalogError(StoreError):
    """The nodes have changes that the catalog has not."""


class Entry(NamedTuple):
    position: Position
    is_checkpoint: bool

    @property
    def path(self) -> str:
        kind = "checkpoint" if self.is_checkpoint else "changes"
        return f"{JOURNAL}/{self.position.epoch:04d}-{self.position.sequence:012d}.{kind}.jsonl.gz"


@contextmanager
def changing(cluster: Cluster) -> Iterator[Transaction]:
    """A write transaction, which is on the nodes too when it ends."""
    with catalog_lock(cluster.directory, shared=True):
        with cluster.catalog.write() as db:
            yield db
        try:
            ship(cluster)
        except StoreError as error:
            notice(f"committed, but `recover` would miss it until the next change: {error.message}")
        else:
            show_live_files(cluster)


def settle(cluster: Cluster) -> None:
    """For a command that finds its work done: whoever did it may have died before shipping it."""
    with cluster.catalog.read() as db:
        pending = changes.outbox(db)
    if pending:
        states = cluster.probe()
        with changing(cluster) as db:
            check_current(db, states)


def ship(cluster: Cluster) -> None:
    with cluster.catalog.read() as db:
        epoch, pending = changes.position(db).epoch, changes.outbox(db)
    if pending:
        _keep(cluster, {Entry(Position(epoch, number), False): data for number, data in pending})
        with cluster.catalog.write() as db:
            changes.mark_shipped(db, pending[-1][0])


def write_checkpoint(cluster: Cluster, db: Transaction) -> None:
    """Copy all of the catalog to r nodes, and delete the entries that this makes needless."""
    newest = Entry(changes.position(db), True)
    keepers = _keep(cluster, {newest: changes.checkpoint(db)})
    live = cluster.probe().keys()
    if len(keepers) < min(cluster.config.rules.replicas, len(live - cluster.config.draining)):
        return
    for node in with_own_directories(cluster.storage, live):
        with suppress(NodeError):
            paths = cluster.storage.listing(node, JOURNAL)
            entries = [e for path in paths if (e := _entry(path)) and not is_missed(db, e)]
            old = [e.path for e in entries if e < newest or (e == newest and node not in keepers)]
            cluster.storage.delete(node, old)


def is_missed(db: Transaction, entry: Entry) -> bool:
    """Whether a recovery went on without this change, which was out of its reach."""
    recovered = changes.recovered_through(db, entry.position.epoch)
    return recovered is not None and entry.position.sequence > recovered


def missed_entries(cluster: Cluster) -> dict[Entry, list[str]]:
    entries = find_entries(cluster.storage, cluster.probe())
    with cluster.catalog.read() as db:
        return {entry: nodes for entry, nodes in entries.items() if is_missed(db, entry)}


def check_current(db: Transaction, states: Mapping[str, NodeState]) -> None:
    """Refuse a catalog that is older than its nodes. They must be probed before `db` is read."""
    for node, state in states.items():
        if (head := head_of(state)) and head > changes.position(db):
            raise StaleCatalogError(
                f"the catalog is older than the data on node {node}, as if from a backup",
                RECOVER_HINT,
            )


def head_of(state: NodeState) -> Position | None:
    """The last entry that a node was given."""
    head = re.fullmatch(rb"(\d+) (\d+)\n", state.journal_head)
    return head and Position(int(head[1]), int(head[2]))


def find_entries(storage: Storage, nodes: Iterable[str]) -> dict[Entry, list[str]]:
    found = defaultdict(list)
    for node in with_own_directories(storage, nodes):
        with suppress(NodeError):
            for path in storage.listing(node, JOURNAL):
                if entry := _entry(path):
                    found[entry].append(node)
    return dict(found)


def chain(entries: Iterable[Entry], end: Position) -> list[Entry]:
    """What it takes to rebuild the catalog as of `end`. Some of it may not be among `entries`."""
    checkpoints = [
        e
        for e in entries
        if e.is_checkpoint and e.position.epoch == end.epoch and e.position <= end
    ]
    base = [max(checkpoints)] if checkpoints else []
    first = base[0].position.sequence + 1 if base else 1
    numbers = range(first, end.sequence + 1)
    return base + [Entry(Position(end.epoch, number), False) for number in numbers]


def read_entry(storage: Storage, node: str, entry: Entry) -> bytes | None:
    """None if this node's copy is not whole, which gzip's own checksum shows."""
    with suppress(OSError, EOFError, zlib.error):
        data = storage.read(node, entry.path)
        if gzip.decompress(data):
            return data
    return None


def _entry(path: str) -> Entry | None:
    match = _PATH.fullmatch(path)
    return match and Entry(Position(int(match[1]), int(match[2])), match[3] == "checkpoint")


def _keep(cluster: Cluster, entries: Mapping[Entry, bytes]) -> list[str]:
    """Write to the first safe set of nodes that takes them, and return it."""
    eligible = cluster.working_nodes()
    if cluster.storage.shared:
        try:
            _write(cluster.storage, eligible[0].name, entries)
        except NodeError as error:
            raise StoreError(f"cannot write the journal: {error.reason}") from error
        return [node.name for node in cluster.config.nodes]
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


def _write(storage: Storage, node: str, entries: Mapping[Entry, bytes]) -> None:
    for entry, data in entries.items():
        storage.write([node], entry.path, [memoryview(data)], sync=True)
    for failure in storage.sync_directories([node], JOURNAL):
        raise failure
    epoch, sequence = max(entries).position
    storage.write([node], HEAD, [memoryview(f"{epoch} {sequence}\n".encode())], sync=False)
