"""Compares the catalog with the journal on the nodes. docs/protocol.md has the reasoning."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass

from cohabit.catalog import changes, formats
from cohabit.catalog.changes import Position
from cohabit.catalog.connections import remembered
from cohabit.catalog.database import RECOVER_HINT, Transaction, in_memory
from cohabit.common.feedback import notice
from cohabit.common.system.mounts import network_file_system
from cohabit.common.system.stamps import Stamp
from cohabit.errors import StoreError
from cohabit.files.commit.entries import JournalListing, head_of
from cohabit.files.runtime.cluster import Cluster
from cohabit.storage.disks import DiskStorage
from cohabit.storage.interface import JOURNAL, NodeState

States = Mapping[str, NodeState]


class StaleCatalogError(StoreError):
    """The nodes have the changes that follow the catalog's last one."""


@dataclass(frozen=True)
class ForeignChanges:
    """The changes on the nodes that the catalog lacks, with the nodes that tell of each."""

    forked: dict[Position, list[str]]
    """Changes made beside the catalog's own, as after an old catalog was put back."""
    missed: dict[Position, list[str]]
    """Changes that a recovery has left out."""

    def __bool__(self) -> bool:
        return bool(self.forked or self.missed)

    @property
    def positions(self) -> set[Position]:
        return {*self.forked, *self.missed}


def verify(cluster: Cluster, states: States) -> ForeignChanges:
    """Refuse a stale catalog. Only the nodes' heads are read while they agree with it."""
    with cluster.catalog.read() as db:
        if not foreign_in_heads(db, states):
            return ForeignChanges({}, {})
    return search(cluster, states)


def search(cluster: Cluster, states: States) -> ForeignChanges:
    """Refuse a stale catalog, and find foreign changes, also those that no head names."""
    # The nodes first: a change that is seen there has been committed by now.
    entries = JournalListing(cluster.storage, states)
    with cluster.catalog.read() as db:
        here, told = changes.position(db), foreign_in_heads(db, states)
        foreign = [entry for entry in entries.holders if changes.is_foreign(db, entry.position)]
    for entry in foreign:
        if any(_includes(ancestor, here) for ancestor in entries.ancestors(entry)):
            raise StaleCatalogError(
                f"the catalog is older than the data on node {entries.holders[entry][0]},"
                " as if from a backup",
                RECOVER_HINT,
            )
        told[entry.position] = sorted({*told.get(entry.position, ()), *entries.holders[entry]})
    return ForeignChanges(
        forked={at: nodes for at, nodes in told.items() if at.epoch >= here.epoch},
        missed={at: nodes for at, nodes in told.items() if at.epoch < here.epoch},
    )


def announce(cluster: Cluster) -> None:
    """Refuse a stale catalog, and report any other break. Every command starts with this."""
    if kind := network_file_system(cluster.directory):
        notice(
            f"the store's directory is on {kind}, where its catalog and locks are not safe;"
            " keep it on a local disk, and only the nodes elsewhere"
        )
    states = cluster.probe()
    journals = _journals(cluster, states)
    with cluster.catalog.read() as db:
        in_order = _found_in_order(db)
        if journals in in_order:
            return
        is_in_order = not (
            foreign_in_heads(db, states)
            or changes.outdated_nodes(db)
            or behind_their_heads(changes.given_heads(db), states)
            or _has_gap(cluster, db, states)
        )
    if not is_in_order:
        _tell_of_breaks(cluster, states)
    elif journals is not None:
        in_order[:] = [journals]


def _journals(cluster: Cluster, states: States) -> Hashable:
    """Return a value that changes with the nodes' journals, or None if only listing them tells."""
    if not isinstance(storage := cluster.storage, DiskStorage):
        return None
    stamps = [Stamp.of(storage.local_path(node, JOURNAL)) for node in states]
    if not all(stamp and stamp.is_settled for stamp in stamps):
        return None
    return *stamps, *((node, state.journal_head) for node, state in states.items())


@remembered
def _found_in_order(db: Transaction) -> list[Hashable]:
    """Return a list for the last state of the journals that agreed with this catalog."""
    return []


def _tell_of_breaks(cluster: Cluster, states: States) -> None:
    """Look for breaks again and report them, as a concurrent commit can seem to be one."""
    foreign = verify(cluster, states)
    if foreign.forked:
        notice(
            "the journal has forked: the nodes know of changes that this catalog lacks, so data"
            " may be missing; `cohabit check` says more, and `cohabit recover` brings them back"
        )
    elif foreign.missed:
        notice("a recovery has left out some changes; `cohabit check` says more")
    if outdated := outdated_nodes(cluster, states):
        notice(f"the disk of {', '.join(outdated)} is an old copy; `cohabit repair` renews it")
    elif not foreign:
        with cluster.catalog.read() as db:
            if _has_gap(cluster, db, states):
                notice("the journal has a gap, so `recover` would fail; `cohabit repair` closes it")


def foreign_in_heads(db: Transaction, states: States) -> dict[Position, list[str]]:
    """Find the heads' positions that the catalog lacks. Probe the nodes before reading `db`."""
    found: dict[Position, list[str]] = {}
    for node, state in states.items():
        for position in head_of(state):
            found.setdefault(position, []).append(node)
    return {at: nodes for at, nodes in found.items() if changes.is_foreign(db, at)}


def outdated_nodes(cluster: Cluster, states: States) -> list[str]:
    """List the nodes that have lost what they were given, as a disk from an old copy has."""
    with cluster.catalog.read() as db:
        given, marked = changes.given_heads(db), changes.outdated_nodes(db)
    # A change may have been shipped since they were probed.
    behind = behind_their_heads(given, states) and behind_their_heads(given, cluster.probe())
    found = (node for node in states if node in marked or node in behind)
    return cluster.storage.volumes(found)


def behind_their_heads(given: Mapping[str, int], states: States) -> list[str]:
    return [
        node
        for node, state in states.items()
        if max((at.sequence for at in head_of(state)), default=0) < given.get(node, 0)
    ]


def may_hide_changes(cluster: Cluster, states: States) -> bool:
    """Tell whether so many nodes are down that all copies of a change may be on them."""
    return len(cluster.volumes_down(states)) >= cluster.config.rules.replicas


def branches(
    entries: JournalListing, foreign: Iterable[Position]
) -> Iterator[tuple[Transaction, set[Position]]]:
    """Rebuild each other branch's catalog as far as possible, and yield it with its positions."""
    left = set(foreign)
    for end in sorted(left, reverse=True):
        if end in left and (chain := entries.chain(end)):
            with closing(in_memory()) as db:
                entries.replay(db, chain)
                formats.add_first_versions(db)
                passed = {position for position in left if changes.has_passed(db, position)}
                left -= passed
                yield db, passed | {end}


def _includes(ancestor: Position, here: Position) -> bool:
    return ancestor == here or (not ancestor.digest and not here.digest and ancestor > here)


def _has_gap(cluster: Cluster, db: Transaction, states: States) -> bool:
    """Return whether all nodes are up, and none has some entry that `recover` needs."""
    if cluster.volumes_down(states):
        return False
    # The first node seldom lacks an entry, which spares listing the others.
    for nodes in (list(states)[:1], states):
        entries = JournalListing(cluster.storage, nodes)
        if entries.holders.keys() >= set(entries.needed_for(db)):
            return False
    return True
