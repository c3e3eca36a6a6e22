"""Where a task may write files for a commit."""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

from cohabit.catalog.records import StoredFile
from cohabit.errors import NodeError
from cohabit.files.runtime.reader import checksums
from cohabit.storage.hiding import hidden
from cohabit.storage.interface import Storage

PREFIX = "part-"


@dataclass(frozen=True)
class Destination:
    """The nodes and the directory that one job of a commit writes to."""

    directory: str
    token: str
    data_set: str
    is_durable: bool
    is_hidden: bool
    """Whether its files are hidden from other tools until the commit is published."""
    locator: str | None
    nodes: tuple[str, ...]
    written: list[StoredFile] = field(default_factory=list)
    mark: str = ""

    def renamed(self) -> "Destination":
        """Return a destination with other file names, for a second try.

        A worker that was only stopped may go on with the first try, and must then neither replace
        nor remove what has been published since.
        """
        return replace(self, mark=f"{secrets.token_hex(4)}-")

    def path_of(self, suffix: str) -> str:
        return f"{self.directory}/{PREFIX}{self.token}-{self.mark}{suffix}"

    def write(
        self, storage: Storage, suffix: str, chunks: Iterable[memoryview], name: str | None = None
    ) -> StoredFile:
        """Write a file from chunks, of which all but the last are whole checksum blocks."""
        path, sums, sizes = self.path_of(suffix), [], []

        def summed() -> Iterator[memoryview]:
            for chunk in chunks:
                sums.append(checksums(chunk))
                sizes.append(len(chunk))
                yield chunk

        nodes, written = self.nodes, hidden(path) if self.is_hidden else path
        try:
            storage.write(nodes, written, summed(), sync=self.is_durable)
            # For a storage that places replicas itself, the nodes were only a wish.
            nodes = found if (found := storage.holders(written)) is not None else nodes
            if self.locator is not None and self.is_durable:
                storage.set_locator(written, self.locator)
        except NodeError:
            for node in self.nodes:
                with suppress(NodeError):
                    storage.delete(node, [path])
            raise
        self.written.append(
            StoredFile(
                name=name or path,
                path=path,
                locator=self.locator,
                data_set=self.data_set,
                size=sum(sizes),
                checksums=b"".join(sums),
                nodes=nodes,
            )
        )
        return self.written[-1]
