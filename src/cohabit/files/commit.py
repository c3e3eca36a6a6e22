"""All-or-nothing writes: record the intent, write and sync the replicas, publish at once.

A writer holds a file lock for as long as its intent stands. The kernel drops the lock when the
process dies, which is how the next writer knows that it may remove what was left behind.
"""

import fcntl
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random

from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import notice
from cohabit.common.units import counted, format_bytes
from cohabit.errors import StoreError
from cohabit.files.checksums import checksums
from cohabit.files.cluster import Cluster
from cohabit.placement.placer import Placer
from cohabit.storage.interface import Storage


@dataclass(frozen=True)
class Destination:
    """Where a task may write files for a commit."""

    directory: str
    token: str
    locator: str | None
    nodes: tuple[str, ...]
    durable: bool

    def write(self, storage: Storage, suffix: str, data: memoryview) -> StoredFile:
        name = f"{self.directory}/part-{self.token}-{suffix}"
        try:
            storage.write(self.nodes, name, data, sync=self.durable)
        except OSError as error:
            raise StoreError(
                f"cannot write {name} to {', '.join(self.nodes)}: {error.strerror or error}",
                "nothing was committed",
            ) from error
        return StoredFile(name, self.locator, len(data), checksums(data), self.nodes)


class Commit:
    def __init__(self, cluster: Cluster, directory: str, token: str, durable: bool) -> None:
        self._cluster = cluster
        self._directory = directory
        self._token = token
        self._durable = durable

    def reserve(self, wanted: Sequence[tuple[str | None, int]]) -> list[Destination]:
        """Choose nodes for each locator and expected size."""
        live = self._cluster.live_nodes()
        replicas = self._cluster.config.replicas if self._durable else 1
        chosen: dict[int, list[str]] = {}
        # One write transaction, so that concurrent first files of a locator agree on its nodes.
        with self._cluster.catalog.write() as db:
            catalog.add_intent(db, self._token, self._directory)
            placer = Placer(
                live,
                Counter(catalog.used_bytes(db)) + Counter(catalog.reserved_bytes(db)),
                catalog.held_bytes(db, {locator for locator, _ in wanted if locator is not None}),
                Random(catalog.commit_count(db)),
            )
            # Largest first, so that the small ones can even out what the large ones leave.
            for index in sorted(range(len(wanted)), key=lambda index: -wanted[index][1]):
                locator, size = wanted[index]
                chosen[index] = placer.place(size, locator, replicas)
                if not chosen[index]:
                    raise StoreError(f"no node has room for another {format_bytes(size)}")
                catalog.reserve(db, self._token, locator, chosen[index], size)
        if short := sum(len(nodes) < replicas for nodes in chosen.values()):
            notice(
                f"too few nodes are up and have room: fewer than {replicas} replicas"
                f" are written of {counted(short, 'bucket')}"
            )
        return [
            Destination(self._directory, self._token, locator, tuple(chosen[index]), self._durable)
            for index, (locator, _) in enumerate(wanted)
        ]

    @contextmanager
    def publishing(self, files: Sequence[StoredFile]) -> Iterator[tuple[Transaction, int]]:
        """Publish `files` together with what the caller adds to the transaction."""
        try:
            for node in {node for file in files for node in file.nodes}:
                self._cluster.storage.sync_directory(node, self._directory)
        except OSError as error:
            raise StoreError(f"cannot sync the new files: {error}") from error
        with self._cluster.catalog.write() as db:
            if not catalog.remove_intent(db, self._token):
                raise StoreError("this write was taken for dead, as its lock file was deleted")
            yield db, catalog.add_commit(db, self._token, files)


@contextmanager
def begin_commit(cluster: Cluster, directory: str, *, durable: bool = True) -> Iterator[Commit]:
    """Whatever the commit has written is removed on exit, unless it was published.

    Files that are not `durable` get one replica and no sync: they are a query's working files.
    """
    with cluster.catalog.read() as db:
        unfinished = catalog.intents(db)
    for token in unfinished:
        with suppress(BlockingIOError), _writer_lock(cluster, token):
            _roll_back(cluster, token)
    token = secrets.token_hex(8)
    with _writer_lock(cluster, token):
        try:
            yield Commit(cluster, directory, token, durable)
        finally:
            # If this fails too, the intent stays, and the next writer cleans up.
            with suppress(OSError, StoreError):
                _roll_back(cluster, token)


def _roll_back(cluster: Cluster, token: str) -> None:
    # Only the catalog knows whether an interrupted publish went through.
    with cluster.catalog.read() as db:
        directory = catalog.intents(db).get(token)
    if directory is None:
        return
    for node in cluster.live_nodes():
        cluster.storage.delete_matching(node.name, directory, token)
    with cluster.catalog.write() as db:
        catalog.remove_intent(db, token)


@contextmanager
def _writer_lock(cluster: Cluster, token: str) -> Iterator[None]:
    path = cluster.directory / "locks" / token
    with _create(path).open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def _create(path: Path) -> Path:
    try:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    except OSError as error:
        raise StoreError(f"cannot write to the store: {error}") from error
    return path
