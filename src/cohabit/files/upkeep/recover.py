"""Rebuilds the catalog from the journal on the nodes."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

from cohabit.catalog import changes, tables
from cohabit.catalog import files as catalog
from cohabit.catalog.changes import Position
from cohabit.catalog.database import Catalog, DamagedCatalogError, Transaction
from cohabit.catalog.nodes import read_config, save_config, save_node, set_setting
from cohabit.catalog.records import StoreConfig
from cohabit.common import durable
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.errors import StoreError, UsageError
from cohabit.files import journal
from cohabit.files.cluster import NODE_LIST_NAME, Cluster, connect, open_cluster
from cohabit.files.creation import write_node_list
from cohabit.files.journal import StaleCatalogError
from cohabit.files.locks import catalog_lock, maintenance_lock
from cohabit.files.showing import show_live_files
from cohabit.placement.rules import Rules
from cohabit.placement.topology import Node

_FORCE_HINT = "bring those nodes back if you can; --force recovers what there is"


class RecoverReport(TypedDict):
    tables: list[str]
    files: int
    nodes_down: list[str]


class _MoreNodesError(Exception):
    """The journal names nodes that were not searched, and they may have more of it."""

    def __init__(self, paths: dict[str, str]) -> None:
        self.paths = paths


def recover(directory: Path, config: StoreConfig | None, force: bool) -> RecoverReport:
    cluster = _find_nodes(directory, config or _known_nodes(directory))
    durable.make_directories(directory)
    with maintenance_lock(directory):
        is_good = _has_good_catalog(directory)
        if is_good and not force:
            return _follow_moved_nodes(open_cluster(directory), cluster)
        with catalog_lock(directory):
            if is_good:
                journal.ship(open_cluster(directory))
            while True:
                try:
                    return _rebuild(cluster, force)
                except _MoreNodesError as more:
                    cluster = connect(directory, _with_paths(cluster.config, more.paths))


def _follow_moved_nodes(known: Cluster, found: Cluster) -> RecoverReport:
    is_same_store = known.config.store_id == found.config.store_id
    moved = (found.probe().keys() & known.config.paths.keys()) - known.probe().keys()
    if not moved or not is_same_store:
        raise UsageError(
            f"the catalog of {known.directory} is in order, so there is nothing to recover",
            "`cohabit check` verifies the files; --force rebuilds it anyway",
        )
    paths = known.config.paths | {node: found.config.paths[node] for node in moved}
    cluster = connect(known.directory, replace(known.config, paths=paths))
    with journal.changing(cluster) as db:
        save_config(db, cluster.config)
        report = _report(db, sorted(paths.keys() - cluster.probe().keys()))
    write_node_list(cluster)
    return report


def _report(db: Transaction, down: list[str]) -> RecoverReport:
    files = len(catalog.live_files(db))
    return RecoverReport(tables=tables.table_names(db), files=files, nodes_down=down)


def _known_nodes(directory: Path) -> StoreConfig:
    paths = {path.name: f"nodes/{path.name}" for path in sorted(directory.glob("nodes/*"))}
    config = StoreConfig("", Rules(1), "local", (), {})
    with suppress(OSError, ValueError, LookupError, TypeError):
        listed = json.loads((directory / NODE_LIST_NAME).read_bytes())
        paths |= {str(name): str(path) for name, path in dict(listed["paths"]).items()}
        config = replace(
            config,
            store_id=listed["store"],
            engine=listed["engine"],
            ray_address=listed["ray_address"],
            storage=listed["storage"],
        )
    return _with_paths(config, paths)


def _with_paths(config: StoreConfig, paths: dict[str, str]) -> StoreConfig:
    paths = config.paths | paths
    return replace(config, nodes=tuple(Node(name, "/-/-") for name in paths), paths=paths)


def _find_nodes(directory: Path, config: StoreConfig) -> Cluster:
    storage = connect(directory, config).storage
    markers = {name: storage.marker(name) for name in config.paths}
    stores = Counter(each.store for name, each in markers.items() if each and each.node == name)
    if not stores:
        raise StoreError(
            f"found no node of a store at {directory}",
            "are their disks mounted? If they are elsewhere, list them with --config",
        )
    if len(stores) > 1 and config.store_id not in stores:
        raise StoreError("these nodes belong to several stores", "list one store's with --config")
    store_id = config.store_id if config.store_id in stores else next(iter(stores))
    return connect(directory, replace(config, store_id=store_id))


def _has_good_catalog(directory: Path) -> bool:
    if not Catalog(directory).exists():
        return False
    try:
        cluster = open_cluster(directory)
        states = cluster.probe()
        with cluster.catalog.read() as db:
            cluster.catalog.check_integrity(db)
            journal.check_current(db, states)
    except (DamagedCatalogError, StaleCatalogError):
        return False
    return True


def _rebuild(found: Cluster, force: bool) -> RecoverReport:
    states = found.probe()
    entries = journal.find_entries(found.storage, states)
    heads = [head for state in states.values() if (head := journal.head_of(state))]
    end = max([*heads, *(entry.position for entry in entries)], default=None)
    with found.catalog.building() as db:
        gap = _replay(found, db, entries, end)
        config = read_config(db)
        if more := {n: path for n, path in config.paths.items() if n not in found.config.paths}:
            raise _MoreNodesError(more)
        for node in (node for node in config.nodes if node.name in states):
            save_node(db, node, found.config.paths[node.name])
        # What has reached the nodes now is what will reach them from here on.
        set_setting(db, "storage", found.config.storage)
        set_setting(db, "engine", found.config.engine)
        set_setting(db, "ray_address", found.config.ray_address or config.ray_address)
        cluster = connect(found.directory, read_config(db))
        down = [node.name for node in config.nodes if node.name not in states]
        _check_complete(gap, [] if found.storage.shared else down, config.rules.replicas, force)
        assert end is not None
        changes.begin_epoch(db, Position(end.epoch, end.sequence - gap))
        journal.write_checkpoint(cluster, db)
        report = _report(db, down)
    write_node_list(cluster)
    show_live_files(cluster)
    return report


def _replay(
    found: Cluster, db: Transaction, entries: dict[journal.Entry, list[str]], end: Position | None
) -> int:
    """Return how many entries could not be applied, as the first of them is missing."""
    needed = journal.chain(entries, end) if end else []
    applied = 0
    for entry in needed:
        copies = (journal.read_entry(found.storage, node, entry) for node in entries.get(entry, ()))
        if (data := next(filter(None, copies), None)) is None:
            break
        changes.replay(db, data)
        applied += 1
    if not applied:
        raise StoreError(
            "the nodes that are up do not have the start of the journal",
            "bring back more of the nodes, or list them with --config",
        )
    return len(needed) - applied


def _check_complete(gap: int, down: list[str], replicas: int, force: bool) -> None:
    if gap:
        doubt = f"the journal has a gap, so the last {counted(gap, 'change')} cannot be applied"
    elif len(down) >= replicas:
        doubt = f"the nodes that are down ({', '.join(down)}) may have changes that no other has"
    else:
        if down:
            notice(f"anything that was written while only {', '.join(down)} ran is left out")
        return
    if not force:
        raise StoreError(doubt, _FORCE_HINT)
    notice(f"{doubt}; such changes are left out")
