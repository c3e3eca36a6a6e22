"""Nodes that are directories on this machine."""

import errno
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from cohabit.common import durable
from cohabit.errors import StoreError

MARKER_NAME = "node.json"


class DiskStorage:
    """A node is up while its directory holds its marker.

    An unmounted disk leaves an empty mount point with no marker, so nothing is written there.
    """

    def __init__(self, store_id: str, directories: Mapping[str, Path]) -> None:
        self._store_id = store_id
        self._directories = directories

    def create_nodes(self) -> None:
        for node, directory in self._directories.items():
            if directory.is_dir() and any((directory / "tables").glob("*/*")):
                raise StoreError(
                    f"the directory {directory} of node {node} holds the data of a store",
                    "use an empty directory; if that store's catalog is lost, restore it",
                )
        for node, directory in self._directories.items():
            durable.make_directories(directory)
            with durable.replacing(directory / MARKER_NAME, sync=True) as marker:
                marker.write(json.dumps(self._marker(node)).encode())
            durable.sync_directory(directory)

    def is_up(self, node: str) -> bool:
        with suppress(OSError, ValueError):
            marker = json.loads((self._directories[node] / MARKER_NAME).read_bytes())
            return bool(marker == self._marker(node))
        return False

    def read_into(self, node: str, name: str, offset: int, target: memoryview) -> None:
        # No descriptor stays open between reads, so a bucket may have any number of files.
        descriptor = os.open(f"{self._directories[node]}/{name}", os.O_RDONLY)
        try:
            done = 0
            while done < len(target):
                count = os.preadv(descriptor, [target[done:]], offset + done)
                if count == 0:
                    raise OSError(errno.EIO, "the replica is cut short")
                done += count
        finally:
            os.close(descriptor)

    def write(self, nodes: Sequence[str], name: str, data: memoryview, *, sync: bool) -> None:
        for node in nodes:
            if not self.is_up(node):
                raise OSError(errno.ENODEV, f"node {node} is down")
            path = self._directories[node] / name
            durable.make_directories(path.parent)
            with durable.replacing(path, sync=sync) as file:
                file.write(data)

    def sync_directory(self, node: str, directory: str) -> None:
        durable.sync_directory(self._directories[node] / directory)

    def delete_matching(self, node: str, directory: str, token: str) -> None:
        for path in (self._directories[node] / directory).glob(f"*{token}*"):
            path.unlink(missing_ok=True)

    def _marker(self, node: str) -> dict[str, str]:
        return {"store": self._store_id, "node": node}
