"""The public object. Each method imports what it needs, so that a command loads no more."""

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from cohabit.common.feedback import Progress, no_progress
from cohabit.common.names import Names
from cohabit.common.paths import user_path
from cohabit.common.units import parse_gap_nanoseconds
from cohabit.errors import UsageError
from cohabit.files.budget import Budget
from cohabit.files.cluster import Cluster, open_cluster

if TYPE_CHECKING:
    from cohabit.files.listing import FileInfo, ReplicaInfo
    from cohabit.files.put import FileReport
    from cohabit.files.upkeep.check import CheckReport
    from cohabit.files.upkeep.membership import Speed
    from cohabit.files.upkeep.recover import RecoverReport
    from cohabit.files.upkeep.repair import MoveReport
    from cohabit.files.upkeep.vacuum import VacuumReport
    from cohabit.query.map_files import LocalPaths, Mapped
    from cohabit.query.result import MapResult, Result
    from cohabit.query.sql.result import SqlResult
    from cohabit.tables.describe import Status
    from cohabit.tables.publish import LoadReport
    from cohabit.tables.rewrite import RewriteReport

StrPath = str | os.PathLike[str]


class Store:
    """A catalog and the nodes that it describes. It needs no closing; threads may share it."""

    def __init__(self, path: StrPath | None = None, *, progress: Progress | None = None) -> None:
        self.path = user_path(path or os.environ.get("COHABIT_STORE") or ".cohabit").absolute()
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

    def configure(
        self,
        *,
        replicas: int | None = None,
        policy: str | None = None,
        headroom: float | None = None,
        replica_sets: int | None = None,
        engine: str | None = None,
        ray_address: str | None = None,
    ) -> None:
        """Change the settings that are given. `repair` then brings the files to `replicas`."""
        from cohabit.files.upkeep.settings import configure

        rules = {
            "replicas": replicas,
            "policy": policy,
            "headroom": headroom,
            "replica_sets": replica_sets,
        }
        configure(self.path, rules | {"engine": engine, "ray_address": ray_address})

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
        everywhere: bool | None = None,
        upsert: bool = False,
        compact: bool = True,
        **read_options: Any,
    ) -> "LoadReport":
        """Add one batch to a table, all of it or nothing, creating the store and table if need be.

        `source` is a file, glob, directory or URL, a list of those, or an Arrow-compatible frame.
        """
        from cohabit.ingest.options import ReadOptions
        from cohabit.tables.load import load
        from cohabit.tables.target import Request

        request = Request(
            table, key, time, colocate_with, replace, buckets, colocate, everywhere, upsert
        )
        options = ReadOptions.checked(read_options)
        return load(self.path, request, source, options, compact, self._progress)

    def compact(self, *tables: str | Sequence[str]) -> "RewriteReport":
        """Merge each bucket's small files, in these tables or else in all."""
        from cohabit.tables.compaction import compact

        return compact(self.path, _flat(tables), self._progress)

    def delete(self, table: str, where: str, *, dry_run: bool = False) -> "RewriteReport":
        """Delete the rows for which an SQL condition holds, all of them or none."""
        from cohabit.query.delete import delete

        return delete(self.path, table, where, dry_run, self._progress)

    def drop(self, *tables: str | Sequence[str]) -> "RewriteReport":
        """Remove tables, all of them or none."""
        from cohabit.tables.drop import drop

        return drop(self._cluster(), _flat(tables))

    def rebucket(
        self, table: str, *, buckets: int | None = None, key_type: Names | None = None
    ) -> "RewriteReport":
        """Change the number of buckets, or the key's type, of the table's whole group."""
        from cohabit.tables.rebucket import rebucket

        return rebucket(self.path, table, buckets, key_type, self._progress)

    def sessionize(
        self,
        *tables: str | Sequence[str],
        gap: str | timedelta = "30m",
        agg: str | Sequence[str] = (),
        label: bool = False,
        where: str | None = None,
        memory_limit: str | int | None = None,
    ) -> "Result":
        """One row for each session; with `label`, each event with its session's number.

        `agg` adds SQL aggregates over a session's events, such as `"sum(amount) as spent"`.
        `where` keeps only some events.
        """
        from cohabit.query.execution import BucketExecution
        from cohabit.query.result import Result
        from cohabit.query.sessionize import plan_sessions
        from cohabit.tables.snapshot import snapshots

        gap_nanoseconds, cluster = parse_gap_nanoseconds(gap), self._cluster()
        found = snapshots(cluster, _flat(tables))
        plan = plan_sessions(found, gap_nanoseconds, _listed(agg), label, where)
        return Result(BucketExecution(cluster, plan, self._progress, Budget.of(memory_limit)))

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
        memory_limit: str | int | None = None,
    ) -> "Result":
        """Join two tables on their keys, or `on` other columns.

        `where` filters the joined rows; `left_where` and `right_where` filter a side beforehand.
        """
        from cohabit.query.execution import BucketExecution
        from cohabit.query.join import JoinOptions, plan_join
        from cohabit.query.result import Result
        from cohabit.tables.snapshot import snapshots

        cluster = self._cluster()
        first, second = snapshots(cluster, [left, right])
        options = JoinOptions(how, on, columns, where, left_where, right_where, suffix)
        plan = plan_join(first, second, options)
        return Result(BucketExecution(cluster, plan, self._progress, Budget.of(memory_limit)))

    def sql(
        self,
        query: str,
        parameters: Sequence[object] | Mapping[str, object] | None = None,
        *,
        memory_limit: str | int | None = None,
    ) -> "SqlResult":
        """Run a DuckDB SELECT over the store's tables, bucket by bucket as far as it can be.

        `parameters` is a list for `?` and `$1`, or a dict for `$name`.
        """
        from cohabit.query.sql.execution import SqlExecution
        from cohabit.query.sql.result import SqlResult

        cluster, budget = self._cluster(), Budget.of(memory_limit)
        return SqlResult(SqlExecution(cluster, query, parameters, self._progress, budget))

    def map_buckets(self, function: Callable[..., Any], *tables: str) -> "MapResult":
        """Call `function` for each bucket that has rows, with one sorted Arrow table a table."""
        from cohabit.query.execution import BucketExecution
        from cohabit.query.map_buckets import plan_map
        from cohabit.query.result import MapResult
        from cohabit.tables.snapshot import snapshots

        cluster = self._cluster()
        plan = plan_map(function, snapshots(cluster, tables))
        return MapResult(BucketExecution(cluster, plan, self._progress))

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

        return remove(self._cluster(), _flat(names), recursive)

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

        locators = None if locator is None else _listed(locator)
        return map_files(
            self._cluster(), function, _flat(names) if names else None, locators, self._progress
        )

    def locate(self, name: str | None = None, *, locator: str | None = None) -> "list[ReplicaInfo]":
        """The node and path of each replica of a file, directory, table or locator."""
        from cohabit.files.listing import locate

        return locate(self._cluster(), name, locator)

    def ls(self, name: str | None = None, *, locator: str | None = None) -> "list[FileInfo]":
        """All files, or those of a table, of a directory or with a locator."""
        from cohabit.files.listing import list_files

        return list_files(self._cluster(), name, locator)

    def status(self) -> "Status":
        """The nodes and tables, and how much of each table is colocated."""
        from cohabit.tables.describe import status

        return status(self._cluster())

    def check(self, *, quick: bool = False) -> "CheckReport":
        """Verify replicas, safety and colocation. `quick` looks at sizes, not at checksums."""
        from cohabit.files.upkeep.check import check

        return check(self._cluster(), quick, self._progress)

    def repair(self, *, dry_run: bool = False, quick: bool = False, limit: int = 2) -> "MoveReport":
        """Mend what `check` finds, with at most `limit` copies at once from one node."""
        from cohabit.files.upkeep.repair import repair

        return repair(self.path, dry_run, quick, limit, self._progress)

    def rebalance(self, *, dry_run: bool = False, limit: int = 2) -> "MoveReport":
        """Move whole locators, until each node's bytes suit its speed."""
        from cohabit.files.upkeep.repair import rebalance

        return rebalance(self.path, dry_run, limit, self._progress)

    def vacuum(self, *, dry_run: bool = False, force: bool = False) -> "VacuumReport":
        """Delete replaced files and orphans that no running reader or writer needs."""
        from cohabit.files.upkeep.vacuum import vacuum

        return vacuum(self.path, dry_run, force, self._progress)

    def recover(self, *, config: StrPath | None = None, force: bool = False) -> "RecoverReport":
        """Rebuild a lost catalog from the nodes. `config` says where they are, if need be."""
        from cohabit.files.config import read_config
        from cohabit.files.upkeep.recover import recover

        return recover(self.path, None if config is None else read_config(Path(config)), force)

    def node_add(
        self,
        name: str,
        *,
        path: StrPath | None = None,
        location: str | None = None,
        speed: float | None = None,
        capacity: str | int | None = None,
    ) -> None:
        """Add an empty node. `rebalance` gives it its share of what is stored."""
        from cohabit.files.upkeep.membership import add

        where = None if path is None else os.fspath(path)
        settings = {"name": name, "path": where, "location": location, "speed": speed}
        add(self.path, settings | {"capacity": capacity}, self._progress)

    def node_drain(self, name: str, *, cancel: bool = False, dry_run: bool = False) -> "MoveReport":
        """Move all replicas off a node, and give it no new ones until `cancel`."""
        from cohabit.files.upkeep.membership import drain

        return drain(self.path, name, cancel, dry_run, self._progress)

    def node_remove(self, name: str, *, force: bool = False) -> None:
        """Take out a node that holds nothing. `force` gives up replicas that are not the last."""
        from cohabit.files.upkeep.membership import remove

        remove(self.path, name, force, self._progress)

    def node_measure(self, *, seconds: float = 2, dry_run: bool = False) -> "list[Speed]":
        """Measure read speed on all nodes at once, and record it for placement."""
        from cohabit.files.upkeep.membership import measure

        return measure(self.path, seconds, dry_run)

    def _cluster(self) -> Cluster:
        return open_cluster(self.path)


def _flat(given: Sequence[str | Sequence[str]]) -> list[str]:
    return [name for each in given for name in _listed(each)]


def _listed(given: str | Sequence[str] | None) -> list[str]:
    return [os.fspath(given)] if isinstance(given, str | os.PathLike) else list(given or ())
