"""The public object. Each method imports what it needs, so that a command loads no more."""

import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cohabit.common.feedback import Progress, no_progress
from cohabit.common.names import Names
from cohabit.common.units import parse_gap_nanoseconds
from cohabit.errors import UsageError
from cohabit.files.cluster import Cluster, open_cluster

if TYPE_CHECKING:
    from cohabit.files.listing import FileInfo
    from cohabit.query.result import MapResult, Result
    from cohabit.tables.describe import Status
    from cohabit.tables.load import LoadReport

StrPath = str | os.PathLike[str]


class Store:
    """A catalog and the nodes that it describes. It needs no closing; threads may share it."""

    def __init__(self, path: StrPath | None = None, *, progress: Progress | None = None) -> None:
        self.path = (
            Path(path or os.environ.get("COHABIT_STORE") or ".cohabit").expanduser().absolute()
        )
        self._progress = progress or no_progress

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"

    def init(
        self,
        nodes: int | None = None,
        replicas: int | None = None,
        *,
        config: StrPath | None = None,
        policy: str | None = None,
        headroom: float | None = None,
        replica_sets: int | None = None,
    ) -> "Store":
        """Create the store, with nodes inside its directory or those of a TOML file."""
        from cohabit.files.config import local_config, read_config
        from cohabit.files.creation import create_store

        rules = {"policy": policy, "headroom": headroom, "replica_sets": replica_sets}
        if config is None:
            settings = local_config(1 if nodes is None else nodes, replicas, **rules)
        elif any(given is not None for given in (nodes, replicas, *rules.values())):
            raise UsageError("--config says what the nodes and their rules are", "give it alone")
        else:
            settings = read_config(Path(config))
        if not create_store(self.path, settings):
            raise UsageError(
                f"there is a store at {self.path} already", "name another with --store"
            )
        return self

    def load(
        self,
        table: str,
        source: Any,
        *,
        key: Names | None = None,
        time: str | None = None,
        colocate_with: str | None = None,
        replace: bool = False,
        buckets: int | None = None,
        colocate: bool | None = None,
        **read_options: Any,
    ) -> "LoadReport":
        """Add one batch to a table, all of it or nothing, creating the store and table if need be.

        `source` is a file, glob, directory or URL, a list of those, or an Arrow-compatible frame.
        """
        from cohabit.ingest.options import ReadOptions
        from cohabit.tables.load import load
        from cohabit.tables.target import Request

        request = Request(table, key, time, colocate_with, replace, buckets, colocate)
        return load(self.path, request, source, ReadOptions.checked(read_options), self._progress)

    def sessionize(
        self,
        *tables: str | Sequence[str],
        gap: str | timedelta = "30m",
        agg: str | Sequence[str] = (),
        label: bool = False,
        where: str | None = None,
    ) -> "Result":
        """One row for each session; with `label`, each event with its session's number.

        `agg` adds SQL aggregates over a session's events, such as `"sum(amount) as spent"`.
        `where` keeps only some events.
        """
        from cohabit.query.execution import Execution
        from cohabit.query.result import Result
        from cohabit.query.sessionize import plan_sessions
        from cohabit.tables.snapshot import snapshots

        gap_nanoseconds, cluster = parse_gap_nanoseconds(gap), self._cluster()
        found = snapshots(cluster, [name for each in tables for name in _listed(each)])
        plan = plan_sessions(found, gap_nanoseconds, _listed(agg), label, where)
        return Result(Execution(cluster, plan, self._progress))

    def join(
        self,
        left: str,
        right: str,
        how: str = "inner",
        *,
        on: Names | None = None,
        columns: Names | None = None,
        where: str | None = None,
        left_where: str | None = None,
        right_where: str | None = None,
        suffix: str = "_right",
    ) -> "Result":
        """Join two tables on their keys, or `on` other columns.

        `where` filters the joined rows; `left_where` and `right_where` filter a side beforehand.
        """
        from cohabit.query.execution import Execution
        from cohabit.query.join import JoinOptions, plan_join
        from cohabit.query.result import Result
        from cohabit.tables.snapshot import snapshots

        cluster = self._cluster()
        first, second = snapshots(cluster, [left, right])
        options = JoinOptions(how, on, columns, where, left_where, right_where, suffix)
        return Result(Execution(cluster, plan_join(first, second, options), self._progress))

    def map_buckets(self, function: Callable[..., Any], *tables: str) -> "MapResult":
        """Call `function` for each bucket that has rows, with one sorted Arrow table a table."""
        from cohabit.query.execution import Execution
        from cohabit.query.map_buckets import plan_map
        from cohabit.query.result import MapResult
        from cohabit.tables.snapshot import snapshots

        cluster = self._cluster()
        plan = plan_map(function, snapshots(cluster, tables))
        return MapResult(Execution(cluster, plan, self._progress))

    def ls(self, name: str | None = None, *, locator: str | None = None) -> "list[FileInfo]":
        """All files, or those of a table, of a directory or with a locator."""
        from cohabit.files.listing import list_files

        return list_files(self._cluster(), name, locator)

    def status(self) -> "Status":
        """The nodes and tables, and how much of each table is colocated."""
        from cohabit.tables.describe import status

        return status(self._cluster())

    def _cluster(self) -> Cluster:
        return open_cluster(self.path)


def _listed(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())
