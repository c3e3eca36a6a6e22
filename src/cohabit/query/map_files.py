"""The user's own job over stored files: a function called with each locator's files."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import PUT_FILES, StoredFile
from cohabit.common.feedback import Progress
from cohabit.errors import UsageError
from cohabit.files.namespace import Only, narrowed, select, with_locator
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.read_view import viewing
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.scratch import as_local_paths
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.placement.cover import fewest_nodes
from cohabit.query.execution import Stats, stats_of
from cohabit.query.operators.map_buckets import ReturnValue


class LocalPaths(list[Path]):
    """The files of one locator, sorted by name. The paths last until the function returns."""

    def __init__(self, paths: Iterable[Path], names: list[str], locator: str | None) -> None:
        super().__init__(paths)
        self.names = names
        self.locator = locator


class Mapped(list[Any]):
    """The value of each call, ordered by locator, and then by name for files with no locator."""

    def __init__(
        self, values: Iterable[Any], locators: list[str | None], nodes: list[str], stats: Stats
    ) -> None:
        super().__init__(values)
        self.nodes = nodes
        self.locators = locators
        self.stats = stats


def map_files(
    cluster: Cluster,
    function: Callable[[LocalPaths], Any],
    names: Sequence[str] | None,
    locators: Sequence[str] | None,
    only: Only | None,
    progress: Progress,
) -> Mapped:
    if not callable(function):
        raise UsageError("map_files takes a function, and then any names of files or directories")
    started, metrics = time.perf_counter(), TaskMetrics()
    with viewing(cluster) as (db, view):
        chosen = narrowed(db, _chosen(db, names, locators), only)
    groups: dict[tuple[bool, str], list[StoredFile]] = {}
    for file in sorted(chosen, key=lambda file: file.name):
        groups.setdefault((file.locator is None, file.locator or file.name), []).append(file)
    calls = [groups[key] for key in sorted(groups)]
    few = fewest_nodes((file.nodes for file in chosen), cluster.probe()) if only else set()
    tasks = [Task(partial(_call, function, own, view.commit), own, preferred=few) for own in calls]
    with closing(run_tasks(cluster, tasks, metrics, partial(progress, "mapping"))) as outputs:
        found = list(outputs)
    values, nodes = [returned.value for returned, _ in found], [node for _, node in found]
    stats = stats_of(metrics, len(values), time.perf_counter() - started)
    return Mapped(values, [files[0].locator for files in calls], nodes, stats)


def _chosen(
    db: Transaction, names: Sequence[str] | None, locators: Sequence[str] | None
) -> set[StoredFile]:
    named = {file for name in names or () for file in select(db, name)}
    if locators is not None:
        located = {file for locator in locators for file in with_locator(db, locator)}
        return located if names is None else named & located
    if names is not None:
        return named
    return {file for file in catalog.live_files(db) if file.data_set == PUT_FILES}


def _call(
    function: Callable[[LocalPaths], Any], files: list[StoredFile], commit: int, task: TaskContext
) -> Iterator[tuple[ReturnValue, str]]:
    with as_local_paths(task, files, commit) as paths:
        value = function(LocalPaths(paths, [file.name for file in files], files[0].locator))
    yield ReturnValue(value), task.node
