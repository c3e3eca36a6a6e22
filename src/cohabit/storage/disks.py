"""Nodes that are directories on this machine."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cohabit.common import durable
from cohabit.storage.interface import DIRECTORIES, HEAD, JOURNAL, Marker, NodeError, NodeState

MARKER_NAME = "node.json"


def read_marker(directory: Path) -> Marker | None:
    try:
        found = json.loads((directory / MARKER_NAME).read_bytes())
        return Marker(found["store"], found["node"])
    except (OSError, ValueError, LookupError, TypeError):
        return None


class DiskStorage:
    """A node is up while its directory holds its marker.

    An unmounted disk leaves an empty mount point with no marker, so nothing is written there.
    """

    def __init__(self, store_id: str, directories: Mapping[str, Path]) -> None:
        self._store_id = store_id
        self._directories = directories

    def probe(self, nodes: Iterable[str]) -> dict[str, NodeState]:
        states = {}
        for node in nodes:
            head = b""
            with suppress(OSError):
                head = self.read(node, HEAD)
            with suppress(OSError):
                states[node] = NodeState(shutil.disk_usage(self._mounted(node)).free, head)
        return states

    def marker(self, node: str) -> Marker | None:
        return read_marker(self._directories[node])

    def is_empty(self, node: str) -> bool:
        with _blaming(node):
            return not any(any(_walk(self._directories[node] / each)) for each in DIRECTORIES)

    def create(self, node: str) -> None:
        directory = self._directories[node]
        with _blaming(node):
            durable.make_directories(directory)
            with durable.replacing(directory / MARKER_NAME, sync=True) as file:
                file.write(json.dumps(Marker(self._store_id, node)._asdict()).encode())
            durable.sync_directory(directory)

    def abandon(self, node: str) -> None:
        with _blaming(node):
            directory = self._mounted(node)
            self.delete(node, self.listing(node, JOURNAL))
            (directory / MARKER_NAME).unlink()

    def size(self, node: str, path: str) -> int | None:
        with _blaming(node):
            try:
                return os.stat(f"{self._directories[node]}/{path}").st_size  # noqa: PTH116 - hot
            except FileNotFoundError:
                return None

    def read(self, node: str, path: str) -> bytes:
        with _blaming(node):
            return self.local_path(node, path).read_bytes()

    def read_into(self, node: str, path: str, offset: int, target: memoryview) -> None:
        # No descriptor stays open between reads, so a bucket may have any number of files.
        with _blaming(node):
            descriptor = os.open(f"{self._directories[node]}/{path}", os.O_RDONLY)
            try:
                done = 0
                while done < len(target):
                    count = os.preadv(descriptor, [target[done:]], offset + done)
                    if count == 0:
                        raise NodeError(node, "the replica is cut short")
                    done += count
            finally:
                os.close(descriptor)

    def write(
        self, nodes: Sequence[str], path: str, chunks: Iterable[memoryview], *, sync: bool
    ) -> None:
        with ExitStack() as stack:
            replicas = {node: stack.enter_context(ExitStack()) for node in nodes}
            files = {node: self._begin(node, path, sync, replicas[node]) for node in nodes}
            for chunk in chunks:
                for node, file in files.items():
                    with _blaming(node):
                        file.write(chunk)
            for node, replica in replicas.items():
                with _blaming(node):
                    replica.close()

    def sync_directories(self, nodes: Iterable[str], directory: str) -> list[NodeError]:
        failures = []
        for node in nodes:
            try:
                with _blaming(node):
                    durable.sync_directory(self._mounted(node) / directory)
            except NodeError as failure:
                failures.append(failure)
        return failures

    def listing(self, node: str, directory: str) -> dict[str, int]:
        sizes = {}
        with _blaming(node):
            root = self._mounted(node)
            for entry in _walk(root / directory):
                with suppress(FileNotFoundError):
                    sizes[entry.path[len(str(root)) + 1 :]] = entry.stat(
                        follow_symlinks=False
                    ).st_size
        return sizes

    def delete(self, node: str, paths: Iterable[str]) -> None:
        with _blaming(node):
            root = self._mounted(node)
            for path in paths:
                (root / path).unlink(missing_ok=True)
                # A writer may be about to use a shallower directory, so those stay.
                with suppress(OSError):
                    for parent in Path(path).parents[:-3]:
                        (root / parent).rmdir()

    def delete_matching(self, node: str, directory: str, token: str) -> None:
        with _blaming(node):
            for path in (self._mounted(node) / directory).glob(f"*{token}*"):
                path.unlink(missing_ok=True)

    def local_path(self, node: str, path: str) -> Path:
        return self._directories[node] / path

    def read_speeds(self, nodes: Sequence[str], size: int, seconds: float) -> Mapping[str, float]:
        from cohabit.storage.read_speed import read_speeds

        return read_speeds({node: self._mounted(node) for node in nodes}, size, seconds)

    def _mounted(self, node: str) -> Path:
        if self.marker(node) != (self._store_id, node):
            raise NodeError(node, "the node is down")
        return self._directories[node]

    def _begin(self, node: str, path: str, sync: bool, replica: ExitStack) -> BinaryIO:
        with _blaming(node):
            root = self._mounted(node)
            durable.make_directories((root / path).parent, below=root)
            file = replica.enter_context(durable.replacing(root / path, sync=sync))
            # Replicas never change. A file system that has no modes may refuse this.
            with suppress(OSError):
                os.fchmod(file.fileno(), os.fstat(file.fileno()).st_mode & 0o444)
            return file


@contextmanager
def _blaming(node: str) -> Iterator[None]:
    try:
        yield
    except NodeError:
        raise
    except OSError as error:
        raise NodeError(node, error.strerror or str(error)) from error


def _walk(directory: str | Path) -> Iterator[os.DirEntry[str]]:
    try:
        entries = list(os.scandir(directory))
    except FileNotFoundError:
        return
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _walk(entry.path)
        else:
            yield entry
