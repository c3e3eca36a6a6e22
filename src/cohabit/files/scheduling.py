"""Chooses a task's node when the task starts, so that a slow or busy node gets fewer."""

import threading
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from cohabit.catalog.records import StoredFile
from cohabit.files.cluster import Cluster
from cohabit.files.reader import unreadable
from cohabit.placement.topology import Node


class Scheduler:
    def __init__(self, cluster: Cluster, files: Sequence[StoredFile]) -> None:
        """Fails before any row is given, if a file is only on nodes that are down."""
        states = cluster.probe()
        for nodes, file in {file.nodes: file for file in reversed(files)}.items():
            if not cluster.storage.servers(nodes, states):
                raise unreadable(file, {})
        self.live = cluster.live_nodes(states)
        self._cluster = cluster
        self._lock = threading.Lock()
        self._running: Counter[str] = Counter()
        self._assigned: Counter[str] = Counter()

    @contextmanager
    def node_for(
        self, reads: Sequence[StoredFile], near: Sequence[str], preferred: Collection[str] = ()
    ) -> Iterator[tuple[str, dict[str, Node]]]:
        """Where most of the bytes are; among equals, the node that would finish first."""
        local_bytes: Counter[str] = Counter()
        for file in reads:
            for name in file.nodes:
                local_bytes[name] += file.size
        size = sum(file.size for file in reads) + 1
        with self._lock:
            # A node that was lost may only have lost its process, and be back.
            if not self.live or any(self.live.keys().isdisjoint(file.nodes) for file in reads):
                self.live = self._cluster.live_nodes()
            live = self.live
            chosen = min(
                [name for name in (*local_bytes, *near) if name in live] or live,
                key=lambda name: (
                    -local_bytes[name],
                    name not in preferred,
                    (self._running[name] + 1) / live[name].speed,
                    (self._assigned[name] + size) / live[name].speed,
                ),
            )
            self._running[chosen] += 1
            self._assigned[chosen] += size
        try:
            yield chosen, live
        finally:
            with self._lock:
                self._running[chosen] -= 1

    def lose(self, node: str) -> bool:
        """Return whether this is news."""
        with self._lock:
            is_news = node in self.live
            self.live = {name: each for name, each in self.live.items() if name != node}
            return is_news
