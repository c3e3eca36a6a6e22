"""The methods for any files."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, BinaryIO

from cohabit.store.base import Base, StrPath, flat, listed

if TYPE_CHECKING:
    from cohabit.files.listing import FileInfo, ReplicaInfo
    from cohabit.files.put import FileReport
    from cohabit.query.map_files import LocalPaths, Mapped


class Files(Base):
    def put(
        self,
        source: Any,
        *,
        locator: str | None = None,
        prefix: str = "",
        name: str | None = None,
        replace: bool = False,
    ) -> "FileReport":
        """Store files unchanged, all of them or none, creating the store if need be.

        `source` is a file, glob or directory, a list of those, or bytes or a stream with a `name`.
        """
        from cohabit.files.creation import open_or_create
        from cohabit.files.local_files import local_files
        from cohabit.files.put import check_locator, put

        check_locator(locator)
        with local_files(source, name, prefix, self.path) as files:
            return put(open_or_create(self.path), files, locator, replace, self._progress)

    def get(self, name: str, destination: StrPath | BinaryIO = ".") -> "FileReport":
        """Copy a file to a path or a stream, or what is below a directory into another."""
        from cohabit.files.get import get

        return get(self._cluster(), name, destination, self._progress)

    def rm(self, *names: str | Sequence[str], recursive: bool = False) -> "FileReport":
        """Remove files that were put, all of them or none."""
        from cohabit.files.put import remove

        return remove(self._cluster(), flat(names), recursive)

    def map_files(
        self,
        function: "Callable[[LocalPaths], Any]",
        *names: str | Sequence[str],
        locator: str | Sequence[str] | None = None,
    ) -> "Mapped":
        """Call `function` once a locator, on a node that has it, with a list of local paths.

        It covers all files that were put, or those that `names` and `locator` select.
        """
        from cohabit.query.map_files import map_files

        locators = None if locator is None else listed(locator)
        return map_files(
            self._cluster(), function, flat(names) if names else None, locators, self._progress
        )

    def locate(self, name: str | None = None, *, locator: str | None = None) -> "list[ReplicaInfo]":
        """The node and path of each replica of a file, directory, table or locator."""
        from cohabit.files.listing import locate

        return locate(self._cluster(), name, locator)

    def ls(self, name: str | None = None, *, locator: str | None = None) -> "list[FileInfo]":
        """All files, or those of a table, of a directory or with a locator."""
        from cohabit.files.listing import list_files

        return list_files(self._cluster(), name, locator)
