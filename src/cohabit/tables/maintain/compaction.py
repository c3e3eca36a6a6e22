"""Merges a bucket's small runs. Only neighbours merge, so equal rows keep the order of loading."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.records import Run
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import CohabitError, ConflictError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster, open_cluster
from cohabit.files.runtime.locks import BusyError, rewriting_lock
from cohabit.files.runtime.tasks import retrying
from cohabit.tables.read.snapshot import by_bucket, snapshots
from cohabit.tables.rewrite import Rewrite, RewriteReport, own_rows, report_of, rewrite
from cohabit.tables.write import run_writer

FEWEST_RUNS = 8
"""A load leaves fewer small runs than this alone."""

GROWTH = 5
"""A load's merge gives a run this many times its largest source, so a row is seldom rewritten."""

Policy = Callable[[Sequence[Run]], Iterator[Sequence[Run]]]


def compact(directory: Path, tables: Sequence[str], progress: Progress) -> RewriteReport:
    """All tables, if none is named. Each is a commit of its own."""
    cluster = open_cluster(directory)
    with cluster.catalog.read() as db:
        found = [catalog.get_table(db, name).name for name in tables] or catalog.table_names(db)
    old: list[Run] = []
    new: list[Run] = []
    for name in found:
        with rewriting_lock(directory, [name]):
            merged, written = retrying(partial(_merge, cluster, name, as_few, 2, progress))
        old += merged
        new += written
    if not old:
        journal.settle(cluster)
    return report_of(found, own_rows(new), old, new)


def compact_after_load(directory: Path, table: str, progress: Progress) -> None:
    """The load is committed, so nothing here may fail it. The next load tries again."""
    try:
        cluster = open_cluster(directory)
        replicas = cluster.config.rules.replicas
        with rewriting_lock(directory, [table], wait=False):
            if len(cluster.probe().keys() - cluster.config.draining) < replicas:
                return
            _merge(cluster, table, in_tiers, FEWEST_RUNS, progress)
        _discard_merged(cluster, table)
    except (BusyError, ConflictError):
        pass
    except CohabitError as error:
        notice(f"loaded, but the small files of {names.show(table)} stay apart: {error.message}")


def as_few(runs: Sequence[Run]) -> Iterator[Sequence[Run]]:
    """Every stretch of neighbours that fits in one run."""
    stop = len(runs)
    while stop > 1:
        start = min(_starts(runs, stop), default=stop - 1)
        if stop - start > 1:
            yield runs[start:stop]
        stop = start


def in_tiers(runs: Sequence[Run]) -> Iterator[Sequence[Run]]:
    """From the newest back, the longest stretches that are worth merging."""
    stop = len(runs)
    while stop >= FEWEST_RUNS:
        total, largest, chosen = 0, 0, None
        for start in _starts(runs, stop):
            total += runs[start].memory_bytes
            largest = max(largest, runs[start].memory_bytes)
            if stop - start >= FEWEST_RUNS and total >= GROWTH * largest:
                chosen = start
        if chosen is not None:
            yield runs[chosen:stop]
        stop = stop - 1 if chosen is None else chosen


def _starts(runs: Sequence[Run], stop: int) -> Iterator[int]:
    """Where a stretch that ends before `stop` can begin, going back."""
    total = 0
    for start in reversed(range(stop)):
        total += runs[start].memory_bytes
        if total > run_writer.RUN_BYTES:
            return
        yield start


def _merge(
    cluster: Cluster, name: str, policy: Policy, fewest: int, progress: Progress
) -> tuple[list[Run], list[Run]]:
    (table,) = snapshots(cluster, [name])
    # Merged blocks would overlap more of the others, and an adopted table is not ours to write.
    if table.record.group.has_blocks or table.record.adopted_from is not None:
        return [], []
    with table.view.read() as db:
        buckets = catalog.crowded_buckets(db, table.record, table.view.commit, fewest)
    stored = table.runs(buckets, with_copies=True)
    kinds = ([run for run in stored if run.is_copy == copies] for copies in (False, True))
    crowded = [runs for of_kind in kinds for runs in by_bucket(of_kind).values()]
    rewrites = [Rewrite(sources) for runs in crowded for sources in policy(runs)]
    old = [run for each in rewrites for run in each.sources]
    if not old:
        return [], []
    return old, rewrite(cluster, table, old, rewrites, partial(progress, "compacting"))


def _discard_merged(cluster: Cluster, table: str) -> None:
    with cluster.catalog.read() as db:
        last = versions.latest(db, table)
        has_any = last is not None and versions.merged_away(db, last)
    if has_any:
        from cohabit.files.upkeep.discard import discard_merged

        discard_merged(cluster, table)
