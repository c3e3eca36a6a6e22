"""What the file layer needs from a place that keeps replicas."""

from collections.abc import Sequence
from typing import Protocol


class Storage(Protocol):
    """Names are paths below a node's directory. Failures are raised as OSError."""

    def is_up(self, node: str) -> bool: ...

    def read_into(self, node: str, name: str, offset: int, target: memoryview) -> None:
        """Fill all of `target`."""

    def write(self, nodes: Sequence[str], name: str, data: memoryview, *, sync: bool) -> None:
        """Store one replica on each node, whole or not at all."""

    def sync_directory(self, node: str, directory: str) -> None:
        """Make the names of the files written to `directory` survive a power cut."""

    def delete_matching(self, node: str, directory: str, token: str) -> None:
        """Delete the files of `directory`, partial ones too, that have `token` in their names."""
