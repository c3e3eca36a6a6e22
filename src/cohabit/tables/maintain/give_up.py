"""`repair --give-up`: goes on without the files that cannot be read."""

import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict

from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.records import PUT_FILES, Hole, Run, StoredFile
from cohabit.catalog.versions import Change
from cohabit.common.feedback import Progress, notice
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster, StoreState
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.upkeep.check import state_of
from cohabit.files.upkeep.maintenance import maintaining
from cohabit.files.upkeep.repair import MoveReport, repair_all
from cohabit.tables.maintain.verification import mend_runs
from cohabit.tables.read.snapshot import Snapshot, snapshots
from cohabit.tables.rewrite import swap
from cohabit.tables.write.staging import Layers
from cohabit.tables.write.writes import writing


class GivenUp(TypedDict):
    """One lost file that was dropped."""

    name: str
    table: str | None
    bucket: int | None
    rows: int | None
    inputs: list[str]
    """The loaded files that the dropped file's rows came from."""


class RepairReport(MoveReport):
    """What `repair` has copied and given up, and what it has left."""

    given_up: list[GivenUp]
    fetched: list[str]
    """The files that came from a backup."""


class RepairOptions(NamedTuple):
    """The arguments of `Store.repair`."""

    dry_run: bool
    quick: bool
    limit: int
    give_up: bool
    fetch: Callable[[Cluster, Sequence[StoredFile], bool], list[str]] | None
    """A function that brings lost files from a backup to a node, and names those that it had."""


def repair(
    store: StoreState, options: RepairOptions, layers: Layers, progress: Progress
) -> RepairReport:
    dry_run, quick, limit, give_up, fetch = options
    with maintaining(store, dry_run=dry_run) as cluster:
        if give_up or fetch:
            cluster.live_nodes()
        report, fetched = repair_all(cluster, dry_run, quick, limit, progress), []
        if fetch is not None:
            fetched = fetch(cluster, _files(cluster, _lost(report)), dry_run)
        if fetched and dry_run:
            report["problems"] = [
                each for each in report["problems"] if each["name"] not in fetched
            ]
            report["state"] = state_of(report["problems"])
        elif fetched:
            before, report = report, repair_all(cluster, False, quick, limit, progress)
            report["copies"][:0] = before["copies"]
            report["bytes"] += before["bytes"]
        # After the backup's turn, as that has only the same bytes of a damaged run.
        unreadable = _lost(report) | set(fetched if dry_run else ())
        damaged = [] if quick else mend_runs(cluster, unreadable, dry_run, progress)
        report["problems"][:0] = damaged
        report["state"] = state_of(report["problems"])
        if not give_up or not (lost := _lost(report)):
            return RepairReport(**report, given_up=[], fetched=fetched)
        if down := sorted(cluster.config.paths.keys() - cluster.probe().keys()):
            notice(f"if {', '.join(down)} should come back before a `vacuum`, `undo` restores them")
        given_up = give_up_files(cluster, lost, dry_run, layers, progress)
        left = [each for each in report["problems"] if each["kind"] != "lost"]
        if not dry_run:
            left = repair_all(cluster, False, True, limit, progress)["problems"]
            left += [each for each in damaged if each["kind"] != "lost"]
    report["problems"], report["state"] = left, state_of(left)
    return RepairReport(**report, given_up=given_up, fetched=fetched)


def _lost(report: MoveReport) -> set[str]:
    return {each["name"] for each in report["problems"] if each["kind"] == "lost"}


def _files(cluster: Cluster, names: set[str]) -> list[StoredFile]:
    with cluster.catalog.read() as db:
        return [file for name in sorted(names) if (file := file_catalog.find_file(db, name))]


def give_up_files(
    cluster: Cluster, lost: set[str], dry_run: bool, layers: Layers, progress: Progress
) -> list[GivenUp]:
    """Drop the files of these names, and have their tables remember which rows they lack."""
    files = _files(cluster, lost)
    with cluster.catalog.read() as db:
        of_table: dict[str, set[str]] = defaultdict(set)
        for file in files:
            if run := catalog.run_of(db, file.id):
                of_table[run[0]].add(file.name)
    put = [file for file in files if file.data_set == PUT_FILES]
    found = [GivenUp(name=f.name, table=None, bucket=None, rows=None, inputs=[]) for f in put]
    if put and not dry_run:
        _remove(cluster, put)
    for name, names in of_table.items():
        with rewriting_lock(cluster.directory, [] if dry_run else [name]):
            (table,) = snapshots(cluster, [name])
            runs = [run for run in table.runs(with_copies=True) if run.file.name in names]
            found += _described(table, runs)
            if runs and not dry_run:
                _drop_runs(cluster, table, runs, layers, progress)
    return found


def _remove(cluster: Cluster, files: Sequence[StoredFile]) -> None:
    with journal.changing(cluster) as db:
        live = [file for file in files if file_catalog.are_live(db, [file])]
        file_catalog.retire(db, live, file_catalog.add_commit(db, secrets.token_hex(8)))


def _described(table: Snapshot, runs: Sequence[Run]) -> list[GivenUp]:
    with table.view.read() as db:
        last = versions.latest(db, table.record.name)
        loads = [] if last is None else [v for v in versions.lineage(db, last) if v.is_load]

    def inputs(run: Run) -> list[str]:
        first, final = (max(number, loads[0].number) for number in run.loads or ())
        covered = (load for load in loads if first <= load.number <= final)
        return list(dict.fromkeys(each.source for load in covered for each in load.contents))

    return [
        GivenUp(
            name=run.file.name,
            table=table.record.name,
            bucket=run.bucket,
            rows=0 if run.is_copy else run.rows,
            inputs=[] if run.is_copy else inputs(run),
        )
        for run in runs
    ]


def _drop_runs(
    cluster: Cluster,
    table: Snapshot,
    lost: list[Run],
    layers: Layers,
    progress: Progress,
) -> None:
    record, old, new = table.record, lost, []
    holes = [
        Hole(record.group.name, run.bucket, run.rows, run.position or 0, *run.loads)
        for run in lost
        if run.loads and not run.is_copy
    ]
    with writing(cluster, record.group) as writes:
        # Other cells have copies of the lost shapes, and the lost copies' shapes are elsewhere.
        if record.group.space is not None and not record.group.has_blocks:
            old = table.runs(with_copies=True)
            kept = [run for run in old if run not in lost and not run.is_copy]
            new = catalog.with_loads_of(kept, layers.rewrite(writes, table, kept, progress))
        with writes.publishing(new) as (db, commit):
            swap(db, commit, record.name, old, new)
            last = versions.latest(db, record.name)
            assert last is not None
            versions.record(db, record.name, commit, Change("give up", holes=last.holes + holes))
