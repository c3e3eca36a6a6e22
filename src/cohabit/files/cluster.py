"""An open store, as the file layer sees it: a catalog, a storage and an engine."""

import fcntl
import os
import secrets
from dataclasses import dataclass
from pathlib import Path

from cohabit.catalog.database import Catalog
from cohabit.catalog.records import StoreConfig
from cohabit.common.durable import make_directories
from cohabit.engine.interface import Engine
from cohabit.engine.local import LocalEngine
from cohabit.errors import StoreError
from cohabit.files.config import check_directories_apart, node_directories
from cohabit.placement.topology import Node
from cohabit.storage.disks import DiskStorage
from cohabit.storage.interface import Storage


@dataclass(frozen=True)
class Cluster:
    directory: Path
    config: StoreConfig
    catalog: Catalog
    storage: Storage
    engine: Engine

    def live_nodes(self) -> list[Node]:
        """The nodes that are up. Raises if there is none."""
        live = [node for node in self.config.nodes if self.storage.is_up(node.name)]
        if not live:
            raise StoreError(
                "every node is down", "`cohabit status` lists their directories; are they mounted?"
            )
        return live


def store_exists(directory: Path) -> bool:
    return Catalog(directory).exists()


def open_cluster(directory: Path) -> Cluster:
    catalog = Catalog(directory)
    if not catalog.exists():
        raise StoreError(
            f"there is no store at {directory}",
            "`cohabit load` creates one; name another with --store or COHABIT_STORE",
        )
    store_id, config = catalog.identity()
    storage = DiskStorage(store_id, node_directories(config, directory))
    return Cluster(directory, config, catalog, storage, LocalEngine())


def create_store(directory: Path, config: StoreConfig) -> bool:
    """Return whether the store is new. Of several callers at once, one creates it."""
    directories = node_directories(config, directory)
    check_directories_apart(directories)
    try:
        make_directories(directory)
        lock = os.open(directory, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if store_exists(directory):
                return False
            store_id = secrets.token_hex(16)
            DiskStorage(store_id, directories).create_nodes()
            Catalog(directory).create(store_id, config)
            return True
        finally:
            os.close(lock)
    except OSError as error:
        raise StoreError(f"cannot create a store at {directory}: {error}") from error


def scratch_directory(directory: Path) -> Path:
    """Where to spill: on the store's disk, which unlike /tmp is seldom small or in memory."""
    return next(path for path in (directory, *directory.parents) if path.is_dir())
