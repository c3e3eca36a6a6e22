"""DuckDB instances, which take 25 ms to start and are therefore used again."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias
from weakref import WeakSet

import duckdb

from cohabit.common.system import cgroups
from cohabit.common.system.forks import leak, process_lock
from cohabit.common.units import MIB, parse_bytes
from cohabit.engine.cancellation import check_cancelled, interrupt_on_cancel
from cohabit.engine.threads import interruptible
from cohabit.errors import CohabitError, EvaluationError, StoreError, UsageError

Connection: TypeAlias = duckdb.DuckDBPyConnection

_SETTINGS: dict[str, Any] = {
    # With one thread, each query runs on its caller's, and keeps the order of its rows.
    "threads": 1,
    "async_threads": 0,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "enable_external_file_cache": False,
}
_MOST_IDLE_BYTES = 32 * MIB
"""The most that an idle instance may hold in the cached footers of files that it has read."""
_SHARE_OF_MEMORY = 0.8
"""The share of a cgroup's memory limit to use, the same as DuckDB takes of a machine's memory."""
_CLUTTER = re.compile(r"Python exception occurred .*?UDF: \w+: |(?<=GEOMETRY)\('\{.*?\}'\)")
"""Noise in error messages: the wrapper of a spatial function's error, and a CRS's definition."""
_starting = process_lock()


@dataclass
class TaskDatabase:
    """A DuckDB instance that one task at a time uses, with its present settings."""

    database: Connection
    settings: dict[str, object] = field(default_factory=dict)


_instances: WeakSet[Connection] = WeakSet()
"""The instances that this process has started, as opposed to those that it has inherited."""
_sealed_tasks: WeakSet[Connection] = WeakSet()
"""The connections whose instances `seal` has locked, and which no other task may use."""


def _after_fork() -> None:
    """Abandon the parent's instances. Using or closing one would wait for threads that are gone."""
    for database in _instances:
        leak(database)
    _instances.clear()
    _sealed_database.cache_clear()


os.register_at_fork(after_in_child=_after_fork)


def sealed() -> Connection:
    """Open a connection that can access no file. Every user statement is bound in one first."""
    with _starting:
        connection = _sealed_database().cursor()
    interrupt_on_cancel(connection)
    return connection


def seal(connection: Connection) -> None:
    """Keep a task's database from all files but those of its own file systems, for good."""
    if run(connection, "SELECT current_setting('enable_external_access')")[0][0]:
        allowed = ", ".join(literal(f"{name}://") for name in connection.list_filesystems())
        run(connection, f"SET GLOBAL allowed_directories = [{allowed}]")
        run(connection, "SET GLOBAL enable_external_access = false")
        _sealed_tasks.add(connection)


class DatabasePool:
    """The DuckDB instances of one store or worker, with the Parquet footers that they have read."""

    def __init__(self) -> None:
        self._idle: list[TaskDatabase] = []
        self._is_closed = False
        self.query_bytes: int | None = None
        """The memory for all DuckDBs of a query that has no limit, if not the machine's."""

    @contextmanager
    def working(
        self, directory: Path, memory_bytes: int, threads: int = 1, *, lossless: bool = False
    ) -> Iterator[Connection]:
        """Yield a connection to an instance that nobody else uses meanwhile.

        It makes `directory` if it has to spill. `lossless` makes its Arrow results fit to go into
        another DuckDB, rather than to a user.
        """
        worker = self._take() or _start()
        wanted = {
            "temp_directory": str(directory),
            "memory_limit": f"{memory_bytes}B",
            "threads": threads,
            "arrow_lossless_conversion": lossless,
        }
        is_reusable = False
        try:
            for name, value in wanted.items():
                if worker.settings.get(name) != value:
                    run(worker.database, f"SET GLOBAL {name} = {literal(str(value))}")
            worker.settings = wanted
            with worker.database.cursor() as connection, interrupted_with_job(connection):
                interrupt_on_cancel(connection)
                yield connection
            # One that has spilled, or is sealed, cannot be given another directory.
            is_spent = directory.exists() or connection in _sealed_tasks
            has_read_files = bool(worker.database.list_filesystems())
            is_reusable = not is_spent and (
                not has_read_files or _held_bytes(worker.database) <= _MOST_IDLE_BYTES
            )
        finally:
            if is_reusable:
                self._idle.append(worker)
            elif worker.database in _instances:
                worker.database.close()
            if self._is_closed:
                self.close()

    def close(self) -> None:
        """Close the idle instances now, and each other one when its task ends."""
        self._is_closed = True
        while worker := self._take():
            worker.database.close()

    def _take(self) -> TaskDatabase | None:
        """Remove and return an idle instance, passing over those of a parent process."""
        with suppress(IndexError):
            while (worker := self._idle.pop()).database not in _instances:
                pass
            return worker
        return None


def interrupted_with_job(connection: Connection) -> AbstractContextManager[None]:
    def interrupt() -> None:
        # The job may have closed it just now.
        with suppress(duckdb.Error):
            connection.interrupt()

    return interruptible(interrupt)


@cache
def machine_memory() -> int:
    """Return DuckDB's default memory limit, capped by that of every enclosing cgroup."""
    with sealed() as connection:
        allowed = parse_bytes(run(connection, "SELECT current_setting('memory_limit')")[0][0])
    limit = cgroups.memory_limit()
    return allowed if limit is None else min(allowed, int(limit * _SHARE_OF_MEMORY))


def run(connection: Connection, sql: str, parameters: object = None) -> list[tuple[Any, ...]]:
    check_cancelled()
    return connection.execute(sql, parameters).fetchall()


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def first_line(error: Exception) -> str:
    line = str(error).partition("\n")[0].partition("Error: ")[2] or str(error)
    return _CLUTTER.sub("", line)


def failure(what: str, error: Exception) -> CohabitError:
    """Return the error to raise for a query that failed while it ran."""
    if str(error).startswith("Out of Memory"):
        return StoreError(f"{what} needs more memory than it may use", "raise --memory-limit")
    kind: type[CohabitError] = StoreError if str(error).startswith("IO Error") else UsageError
    if str(error).startswith(("Conversion Error", "Out of Range Error", "Invalid Input Error")):
        kind = EvaluationError
    return kind(f"{what}: {first_line(error)}")


def _start() -> TaskDatabase:
    database = _connect({})
    run(database, "SET GLOBAL parquet_metadata_cache = true")
    # A view gives shapes the CRS that the catalog has.
    run(database, "SET GLOBAL enable_geoparquet_conversion = false")
    return TaskDatabase(database)


def _held_bytes(database: Connection) -> int:
    query = "SELECT memory_usage_bytes FROM duckdb_memory() WHERE tag = 'OBJECT_CACHE'"
    return int(run(database, query)[0][0])


@cache
def _sealed_database() -> Connection:
    return _connect({"enable_external_access": False})


def _connect(settings: dict[str, Any]) -> Connection:
    _instances.add(database := duckdb.connect(config=_SETTINGS | settings))
    run(database, "SET GLOBAL TimeZone = 'UTC'")
    return database
