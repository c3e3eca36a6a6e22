"""An open store, as the file layer sees it: a catalog, a storage and an engine."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from cohabit.catalog.database import CATALOG_NAME, LOCK_NAME, RECOVER_HINT, RESERVE_NAME, Catalog
from cohabit.catalog.nodes import read_config
from cohabit.catalog.records import StoreConfig
from cohabit.engine.interface import Engine
from cohabit.engine.local import LocalEngine
from cohabit.errors import StoreError, missing_extra
from cohabit.files.runtime.caches import Caches
from cohabit.files.runtime.config import node_directories
from cohabit.files.runtime.query_notes import NOTES_NAME
from cohabit.files.runtime.speeds import SPEEDS_NAME, learnt_speeds
from cohabit.placement.topology import Node
from cohabit.storage.disks import DiskStorage
from cohabit.storage.interface import JOURNAL, NodeState, Storage
from cohabit.storage.remote import RemoteStorage

NODE_LIST_NAME = "nodes.json"
"""The file beside the catalog that tells `recover` where to look for the nodes."""


class StoreState:
    """All that one `Store` keeps between calls: connections, its way to the nodes, and caches.

    Threads may share it, and a forked child may go on with it. The store need not exist.
    """

    def __init__(self, directory: Path, caches: Caches | None = None) -> None:
        self.directory = directory
        self.catalog = Catalog(directory)
        self.caches = caches or Caches()
        self._nodes: tuple[StoreConfig, Storage, Engine] | None = None

    def __reduce__(self) -> tuple[type["StoreState"], tuple[Path]]:
        return StoreState, (self.directory,)

    def nodes(self, config: StoreConfig) -> tuple[Storage, Engine]:
        """Return the storage and the engine, which are made anew when the config has changed."""
        if (known := self._nodes) is None or known[0] != config:
            known = self._nodes = (config, *_storage_and_engine(self.directory, config))
        return known[1:]

    def close(self) -> None:
        """Free all that is kept. Work that is under way goes on, and makes what it needs again."""
        self._nodes = None
        self.catalog.close()
        self.caches.close()


@dataclass(frozen=True)
class Cluster:
    """A store with the nodes, the storage and the engine that it had when it was opened."""

    store: StoreState
    config: StoreConfig
    storage: Storage
    engine: Engine

    @property
    def directory(self) -> Path:
        return self.store.directory

    @property
    def catalog(self) -> Catalog:
        return self.store.catalog

    def probe(self) -> dict[str, NodeState]:
        """Return the state of each node that is up."""
        states = self.storage.probe(node.name for node in self.config.nodes)
        if len(self.config.nodes) == 1:
            return states  # speeds only compare nodes
        speeds = learnt_speeds(self.directory, self.config.nodes)
        return {name: each._replace(learnt_speed=speeds.get(name)) for name, each in states.items()}

    def live_nodes(self, states: Mapping[str, NodeState] | None = None) -> dict[str, Node]:
        """The nodes that are up. Raises if there is none."""
        states = self.probe() if states is None else states
        if not states:
            raise StoreError(
                "every node is down", "`cohabit status` lists their directories; are they mounted?"
            )
        return {n.name: as_found(n, states[n.name]) for n in self.config.nodes if n.name in states}

    def working_nodes(self, states: Mapping[str, NodeState] | None = None) -> list[Node]:
        """Return the nodes that are up and not draining, or all that are up if all are draining."""
        live = list(self.live_nodes(states).values())
        return [node for node in live if node.name not in self.config.draining] or live

    @property
    def has_one_directory(self) -> bool:
        return len(self.storage.volumes(self.config.paths)) == 1

    def volumes_down(self, live: Iterable[str]) -> list[str]:
        """The nodes whose directories cannot be reached through any of the `live` ones."""
        up = self.storage.volumes(live)
        others = [node for node in self.config.paths if node not in up]
        return self.storage.volumes([*up, *others])[len(up) :]

    def own_paths(self) -> list[Path]:
        """Return the store's own paths, to which no output may be written."""
        names = [NODE_LIST_NAME, LOCK_NAME, RESERVE_NAME, SPEEDS_NAME, NOTES_NAME, "locks"]
        names += self.config.paths.values()
        names += [f"{self.catalog.path.name}{suffix}" for suffix in ("", "-wal", "-shm")]
        return [(self.directory / name).resolve() for name in names]


def as_found(node: Node, state: NodeState) -> Node:
    return node if state.learnt_speed is None else replace(node, speed=state.learnt_speed)


def store_exists(directory: Path) -> bool:
    """Return whether a directory has a store. Raise if it had one, and its catalog is lost."""
    if (directory / CATALOG_NAME).exists():
        return True
    # In this order, as the catalog of a new store is there before the rest.
    had_store = (directory / NODE_LIST_NAME).exists() or any(directory.glob(f"nodes/*/{JOURNAL}"))
    if (directory / CATALOG_NAME).exists():
        return True
    if had_store:
        raise StoreError(f"the store at {directory} has lost its catalog", RECOVER_HINT)
    return False


def open_cluster(store: StoreState) -> Cluster:
    directory, catalog = store.directory, store.catalog
    if not catalog.exists() and not store_exists(directory):
        raise StoreError(
            f"there is no store at {directory}",
            "`cohabit load` creates one; name another with --store or COHABIT_STORE",
        )
    with catalog.read() as db:
        return connect(store, read_config(db))


def connect(store: StoreState, config: StoreConfig) -> Cluster:
    return Cluster(store, config, *store.nodes(config))


def _storage_and_engine(directory: Path, config: StoreConfig) -> tuple[Storage, Engine]:
    machines = None
    if config.engine == "ray":
        if find_spec("ray") is None:
            raise missing_extra("a store on Ray", "ray")
        from cohabit.engine.ray.engine import RayEngine

        machines = RayEngine(config.ray_address, list(config.paths))
    disks = DiskStorage(config.store_id, node_directories(config, directory))
    storage: Storage = disks if machines is None else RemoteStorage(disks, machines)
    if config.storage is not None:
        from cohabit.storage.hdfs.storage import HdfsStorage

        replicas = config.rules.replicas
        storage = HdfsStorage(config.store_id, config.storage, config.paths, replicas, machines)
    return storage, machines or LocalEngine()


def scratch_directory(directory: Path) -> Path:
    """Return where to spill: the store's disk, which unlike /tmp is seldom small or in memory."""
    nearest = next(path for path in (directory, *directory.parents) if path.is_dir())
    return nearest if os.access(nearest, os.W_OK) else Path(tempfile.gettempdir())
