"""Merges runs: after each load, and for `compact`."""

from collections.abc import Iterator, Sequence
from functools import partial

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.records import Run
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import CohabitError, ConflictError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster, StoreState, open_cluster
from cohabit.files.runtime.locks import BusyError, rewriting_lock
from cohabit.files.runtime.retries import retrying
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.derived import cut_at, refresh_marks
from cohabit.tables.maintain.merge_policy import (
    FEWEST,
    MOST_AT_ONCE,
    Generations,
    Policy,
    as_few,
    in_tiers,
)
from cohabit.tables.read.directories import directory_of
from cohabit.tables.read.snapshot import by_bucket, snapshots
from cohabit.tables.rewrite import Rewrite, RewriteReport, own_rows, report_of, rewrite
from cohabit.tables.write.run_writer import RunLayout


def compact(store: StoreState, tables: Sequence[str], progress: Progress) -> RewriteReport:
    """Merge the runs of the named tables, or else of all. Each table has commits of its own."""
    cluster = open_cluster(store)
    with cluster.catalog.read() as db:
        found = [catalog.get_table(db, name).name for name in tables] or catalog.table_names(db)
    old: list[Run] = []
    new: list[Run] = []
    for name in found:
        with rewriting_lock(store.directory, [name]):
            for merged, written in _passes(cluster, name, progress):
                old, new = old + _without(merged, new), _without(new, merged) + written
    if not old:
        journal.settle(cluster)
    return report_of(found, own_rows(new), old, new)


def _passes(
    cluster: Cluster, name: str, progress: Progress
) -> Iterator[tuple[list[Run], list[Run]]]:
    """Merge a table in passes, and yield the old and the new runs of each.

    A merge that has read as many generations as it may leaves more to do.
    """
    while True:
        merged, written = retrying(partial(_merge, cluster, name, as_few, 1, progress))
        yield merged, written
        if all(
            len({run.loads for run in runs}) < MOST_AT_ONCE for runs in by_bucket(merged).values()
        ):
            return


def _without(runs: list[Run], others: list[Run]) -> list[Run]:
    paths = {run.file.path for run in others}
    return [run for run in runs if run.file.path not in paths]


def compact_after_load(store: StoreState, table: str, progress: Progress) -> None:
    """Merge the runs that are due after a load.

    The load is committed, so nothing here may fail it. The next load tries again.
    """
    try:
        cluster = open_cluster(store)
        replicas = cluster.config.rules.replicas
        with rewriting_lock(store.directory, [table], wait=False):
            if len(cluster.probe().keys() - cluster.config.draining) < replicas:
                return
            _merge(cluster, table, in_tiers, FEWEST, progress)
        _discard_merged(cluster, table)
    except (BusyError, ConflictError):
        pass
    except CohabitError as error:
        notice(f"loaded, but the small files of {names.show(table)} stay apart: {error.message}")


def _merge(
    cluster: Cluster, name: str, policy: Policy, fewest: int, progress: Progress
) -> tuple[list[Run], list[Run]]:
    (table,) = snapshots(cluster, [name])
    record = table.record
    # Merged blocks would overlap more of the others, and an adopted table is not ours to write.
    if record.group.has_blocks or record.adopted_from is not None:
        return [], []
    with table.view.read() as db:
        buckets = catalog.crowded_buckets(db, record, table.view.commit, fewest)
    stored = table.runs(buckets, with_copies=True)
    kinds = ([run for run in stored if run.is_copy == copies] for copies in (False, True))
    crowded = [Generations.of(record, runs) for kind in kinds for runs in by_bucket(kind).values()]
    if record.derivation is not None and record.time is not None:
        # The next refresh replaces some of the newest rows, which must stay in small runs.
        crowded = [Generations(record, each.runs[:-1]) for each in crowded]
    stretches = [runs for generations in crowded for runs in policy(generations)]
    alone = [runs for runs in stretches if len(Generations.of(record, runs).runs) == 1]
    tasks = [
        Task(partial(_if_out_of_shape, RunLayout.of(record), runs), [run.file for run in runs])
        for runs in (alone if record.key else ())
    ]
    if stretches and policy is in_tiers:
        with table.view.read() as db:
            marks = refresh_marks(db, name)
        stretches = [part for runs in stretches for part in cut_at(marks, runs)]
    stretches = [runs for runs in stretches if len(Generations.of(record, runs).runs) > 1]
    if tasks:
        stretches += run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "inspecting"))
    old, rewrites = [run for runs in stretches for run in runs], list(map(Rewrite, stretches))
    if not old:
        return [], []
    return old, rewrite(cluster, table, old, rewrites, partial(progress, "compacting"))


def _if_out_of_shape(layout: RunLayout, runs: list[Run], task: TaskContext) -> Iterator[list[Run]]:
    """Yield a generation's runs unless they are in key order, with directories and one codec."""
    found = [directory_of(task.reader, run) for run in runs]
    directories = [each for each in found if each and each.compression == layout.compression]
    keys = [key for directory in directories for key in directory.mark_keys]
    if len(directories) < len(runs) or keys != sorted(keys):
        yield runs


def _discard_merged(cluster: Cluster, table: str) -> None:
    with cluster.catalog.read() as db:
        last = versions.latest(db, table)
        has_any = last is not None and versions.merged_away(db, last)
    if has_any:
        from cohabit.files.upkeep.discard import discard_merged

        discard_merged(cluster, table)
