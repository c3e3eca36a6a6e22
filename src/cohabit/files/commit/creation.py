"""Creates a store."""

import json
from pathlib import Path

from cohabit.catalog import changes
from cohabit.catalog.nodes import save_config
from cohabit.catalog.records import StoreConfig
from cohabit.common.system import durable
from cohabit.errors import StoreError, UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import (
    NODE_LIST_NAME,
    Cluster,
    StoreState,
    connect,
    open_cluster,
    store_exists,
)
from cohabit.files.runtime.config import check_directories_apart, local_config
from cohabit.files.runtime.locks import catalog_lock


def create_store(store: StoreState, config: StoreConfig) -> bool:
    """Create a store, and return whether it is new. Of several callers at once, one creates it."""
    check_directories_apart(config, store.directory)
    try:
        durable.make_directories(store.directory)
        with catalog_lock(store.directory):
            if store_exists(store.directory):
                return False
            cluster = connect(store, config)
            create_nodes(cluster, list(config.paths))
            with cluster.catalog.building() as db:
                save_config(db, config)
                changes.seal_all(db)
            (store.directory / "locks").mkdir(exist_ok=True)
            write_node_list(cluster)
            journal.ship(cluster)
            return True
    except OSError as error:
        raise StoreError(f"cannot create a store at {store.directory}: {error}") from error


def open_or_create(store: StoreState) -> Cluster:
    if not store_exists(store.directory):
        create_store(store, local_config(1, 1))
    return open_cluster(store)


def create_nodes(cluster: Cluster, nodes: list[str]) -> None:
    storage = cluster.storage
    storage.require(nodes)
    for node in nodes:
        _check_unused(cluster, node)
    for index, node in enumerate(nodes):
        # Only the nodes themselves can tell that two paths are one directory.
        marker = storage.marker(node)
        if marker is not None and marker.store == cluster.config.store_id and marker.node != node:
            for made in nodes[:index]:
                storage.abandon(made)
            raise UsageError(
                f"the nodes {marker.node} and {node} share a directory",
                "give each node a directory of its own",
            )
        storage.create(node)


def _check_unused(cluster: Cluster, node: str) -> None:
    """Refuse a directory that belongs to a store, unless it is left from a creation cut short."""
    marker, path = cluster.storage.marker(node), Path(cluster.config.paths[node])
    is_outside = path.is_absolute() or ".." in path.parts
    if cluster.storage.replicates_itself:
        if marker not in (None, (cluster.config.store_id, node)) or not cluster.storage.is_empty(
            node
        ):
            raise StoreError(
                f"{cluster.config.storage} holds a store already",
                "use another directory; if that store's catalog is lost, run `cohabit recover`",
            )
        return
    if marker not in (None, (cluster.config.store_id, node)) and is_outside:
        raise StoreError(
            f"the directory {path} is a node of a store already",
            "use another; if that store is gone, delete the directory's node.json",
        )
    if not cluster.storage.is_empty(node):
        raise StoreError(
            f"the directory {cluster.config.paths[node]} of node {node} holds the data of a store",
            "use an empty directory; if that store's catalog is lost, run `cohabit recover`",
        )


def write_node_list(cluster: Cluster) -> None:
    config = cluster.config
    listed = {
        "store": config.store_id,
        "engine": config.engine,
        "ray_address": config.ray_address,
        "storage": config.storage,
        "paths": config.paths,
    }
    with durable.replacing(cluster.directory / NODE_LIST_NAME, sync=True) as file:
        file.write(json.dumps(listed, indent=2).encode())
