"""The methods for any files."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from cohabit.common.names import Names
from cohabit.common.units import parse_bytes
from cohabit.errors import UsageError
from cohabit.store.base import Base, StrPath, flat, listed

if TYPE_CHECKING:
    from cohabit.files.listing import FileInfo, ReplicaInfo
    from cohabit.files.namespace import Only
    from cohabit.files.put import FileReport
    from cohabit.grouping.plan import FilePlan
    from cohabit.grouping.replanning import ReplanReport
    from cohabit.query.map_files import LocalPaths, Mapped


class Files(Base):
    """The part of `Store` that keeps any files."""

    def put(
        self,
        source: Any,
        *,
        locator: str | None = None,
        prefix: str = "",
        name: str | None = None,
        replace: bool = False,
        plan: "FilePlan | StrPath | None" = None,
        attributes: Any = None,
        partial: bool = False,
    ) -> "FileReport":
        """Store files unchanged, all of them or none, creating the store if need be.

        `source` is a file, glob or directory, a list of those, or bytes or a stream with a `name`.
        A `plan` gives each file its locator and attributes; `attributes` is a table of new ones'.
        """
        from cohabit.files.commit.creation import open_or_create
        from cohabit.files.local_files import has_directory, local_files
        from cohabit.files.put import check_locator, put

        check_locator(locator)
        with local_files(source, name, prefix, locator, self.path) as files:
            if plan is None and attributes is None:
                return put(open_or_create(self._checked()), files, replace, self._progress)
            if locator is not None:
                raise UsageError("a plan gives each file its locator", "leave out --locator")
            from cohabit.grouping.putting import PutRequest, put_planned

            is_whole = has_directory(source) and not partial and attributes is None
            request = PutRequest(plan, attributes, replace=replace, must_be_whole=is_whole)
            return put_planned(self._checked(), files, request, self._progress)

    def plan(
        self,
        source: Any,
        *,
        id: str,
        subspaces: str | Sequence[Names] = (),
        queries: StrPath | None = None,
        size: str | None = None,
        method: str = "search",
        nodes: int | None = None,
        locator_size: str | int | None = None,
        name: str | None = None,
        **read_options: Any,
    ) -> "FilePlan":
        """Work out which files to keep together, from a table of their attributes.

        It stores nothing, and needs no store.
        """
        from cohabit.grouping.planner import PlanRequest, make_plan
        from cohabit.ingest.options import ReadOptions

        cap = None if locator_size is None else parse_bytes(locator_size)
        request = PlanRequest(
            id=id,
            subspaces=subspaces,
            queries=queries,
            size=size,
            method=method,
            nodes=nodes,
            locator_bytes=cap,
            name=name,
        )
        return make_plan(
            self._state, source, request, ReadOptions.checked(read_options), self._progress
        )

    def replan(
        self,
        name: str | None = None,
        *,
        budget: str | int,
        subspaces: str | Sequence[Names] = (),
        queries: StrPath | None = None,
        dry_run: bool = False,
    ) -> "ReplanReport":
        """Move a plan's stored files to suit other subspaces, copying at most `budget` bytes."""
        from cohabit.grouping.replanning import ReplanRequest, replan

        request = ReplanRequest(name, subspaces, queries, parse_bytes(budget), dry_run)
        return replan(self._state, request, self._progress)

    def get(
        self, name: str = "", destination: StrPath | BinaryIO = ".", *, where: str | None = None
    ) -> "FileReport":
        """Copy a file to a path or a stream, or what is below a directory into another."""
        from cohabit.files.get import get

        return get(self._cluster(), name, destination, _only(where, self.path), self._progress)

    def rm(self, *names: str | Sequence[str], recursive: bool = False) -> "FileReport":
        """Remove files that were put, all of them or none."""
        from cohabit.files.put import remove

        return remove(self._cluster(), flat(names), recursive)

    def map_files(
        self,
        function: "Callable[[LocalPaths], Any]",
        *names: str | Sequence[str],
        locator: str | Sequence[str] | None = None,
        where: str | None = None,
    ) -> "Mapped":
        """Call `function` once a locator, on a node that has it, with a list of local paths.

        It covers all files that were put, or those that `names`, `locator` and `where` select.
        """
        from cohabit.query.map_files import map_files

        locators = None if locator is None else listed(locator)
        return map_files(
            self._cluster(),
            function,
            flat(names) if names else None,
            locators,
            _only(where, self.path),
            self._progress,
        )

    def locate(self, name: str | None = None, *, locator: str | None = None) -> "list[ReplicaInfo]":
        """The node and path of each replica of a file, directory, table or locator."""
        from cohabit.files.listing import locate

        return locate(self._cluster(), name, locator)

    def ls(
        self, name: str | None = None, *, locator: str | None = None, where: str | None = None
    ) -> "list[FileInfo]":
        """List all files, or those of a table or directory, with a locator or with attributes."""
        from cohabit.files.listing import list_files, open_to_list

        return list_files(open_to_list(self._state), name, locator, _only(where))


def _only(where: str | None, noted_in: Path | None = None) -> "Only | None":
    if where is None:
        return None
    from cohabit.grouping.stored import matching

    return lambda db: matching(where, db, noted_in)
