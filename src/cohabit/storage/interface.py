"""What the file layer needs from a place that keeps replicas."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

from cohabit.errors import NodeError

JOURNAL, TABLES, FILES, SCRATCH = DIRECTORIES = ("journal", "tables", "files", "scratch")
"""All that Cohabit keeps on a node is below these."""

HEAD = f"{JOURNAL}/head"


class Range(NamedTuple):
    path: str
    start: int
    stop: int


class NodeState(NamedTuple):
    free_bytes: int
    journal_head: bytes


class Marker(NamedTuple):
    """What a node's directory says that it is."""

    store: str
    node: str


class Shared(Protocol):
    """A storage whose nodes have one directory, and which replicates and moves files by itself.

    What is read, listed or deleted there is the same whichever node is named.
    """

    def url(self, path: str) -> str: ...

    def holders(self, path: str) -> tuple[str, ...] | None:
        """The nodes that have all of a file now. None if it is empty or missing."""

    def set_locator(self, path: str, locator: str) -> None: ...

    def rewrite(
        self,
        path: str,
        size: int,
        nodes: Sequence[str],
        chunks: Iterable[memoryview],
        accept: Callable[[str], bool],
    ) -> bool:
        """Write a copy, and put it in the file's place in one step if its path is accepted.

        Not if the file has another `size`, or another program writes to it.
        """


class Storage(Protocol):
    """Paths are below a node's directory. Failures are raised as `NodeError`."""

    @property
    def shared(self) -> Shared | None: ...

    def probe(self, nodes: Iterable[str]) -> dict[str, NodeState]:
        """Those of the nodes that are up."""

    def require(self, nodes: Collection[str]) -> None:
        """Raise, with the reason, if the machine of one of them cannot be reached."""

    def marker(self, node: str) -> Marker | None: ...

    def is_empty(self, node: str) -> bool: ...

    def create(self, node: str) -> None: ...

    def abandon(self, node: str) -> None:
        """Make the directory an ordinary one again."""

    def size(self, node: str, path: str) -> int | None:
        """None if there is no such file."""

    def read(self, node: str, path: str) -> bytes: ...

    def read_into(self, node: str, path: str, offset: int, target: memoryview) -> None:
        """Fill all of `target`."""

    def read_ranges(self, node: str, ranges: Sequence[Range]) -> list[bytearray]: ...

    def write(
        self, nodes: Sequence[str], path: str, chunks: Iterable[memoryview], *, sync: bool
    ) -> None:
        """Store one replica on each node. A replica appears whole or not at all."""

    def sync_directories(self, nodes: Iterable[str], directory: str) -> list[NodeError]:
        """Make the names of the files written there survive a power cut. Return the failures."""

    def listing(self, node: str, directory: str) -> dict[str, int]:
        """The paths and sizes of all files below `directory`."""

    def delete(self, node: str, paths: Iterable[str]) -> None: ...

    def delete_matching(self, node: str, directory: str, token: str) -> None:
        """Delete the files of `directory`, partial ones too, that have `token` in their names."""

    def rename(self, node: str, pairs: Sequence[tuple[str, str]]) -> None:
        """Those that are there."""

    def local_path(self, node: str, path: str) -> Path:
        """Where a task on this node finds the file."""

    def write_test_file(self, node: str, path: str, size: int) -> None: ...

    def read_speed(self, node: str, path: str, seconds: float) -> float:
        """Bytes a second."""


def with_own_directories(storage: Storage, nodes: Iterable[str]) -> list[str]:
    """One node stands for all that share theirs."""
    return list(nodes)[: 1 if storage.shared else None]


def read_each(storage: Storage, node: str, ranges: Sequence[Range]) -> list[bytearray]:
    buffers = [bytearray(stop - start) for _, start, stop in ranges]
    for (path, start, _), buffer in zip(ranges, buffers, strict=True):
        storage.read_into(node, path, start, memoryview(buffer))
    return buffers


@contextmanager
def blaming(node: str) -> Iterator[None]:
    try:
        yield
    except NodeError:
        raise
    except OSError as error:
        raise NodeError(node, error.strerror or str(error)) from error
