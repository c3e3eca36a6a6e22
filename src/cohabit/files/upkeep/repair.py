"""`repair` and `rebalance`: inspect, plan, and hand the plan to the mover."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import TypedDict

from cohabit.catalog import changes
from cohabit.catalog import files as catalog
from cohabit.catalog.records import PUT_FILES, StoredFile
from cohabit.common.feedback import Progress, notice
from cohabit.errors import StoreError, UsageError
from cohabit.files.commit import journal
from cohabit.files.commit.write import placer_for
from cohabit.files.runtime.cluster import Cluster, StoreState
from cohabit.files.upkeep.check import (
    Problem,
    State,
    journal_problems,
    other_branches,
    outdated_disks,
    problems,
    state_of,
    wanted_copies,
)
from cohabit.files.upkeep.inspection import inspect
from cohabit.files.upkeep.maintenance import maintaining
from cohabit.files.upkeep.mover import Copy, Mover
from cohabit.files.upkeep.self_replicating import SharedMover, located
from cohabit.placement.placer import Placer
from cohabit.placement.rebalancing import plan_rebalance
from cohabit.placement.recovery import Move, Placed, plan_recovery

COPIES_PER_SOURCE = 2
_MORE_PASSES = 5


class MoveReport(TypedDict):
    """What a repair, rebalance or drain has copied, and what it has left."""

    state: State
    """The store's state afterwards, or in a dry run as it would be."""
    copies: list[Copy]
    """The copies, in the order in which they were made."""
    bytes: int
    deferred_bytes: int
    """The bytes of old replicas that a running reader may need. `vacuum` removes them."""
    problems: list[Problem]
    """The problems that are left."""


def repair_all(
    cluster: Cluster, dry_run: bool, quick: bool, limit: int, progress: Progress
) -> MoveReport:
    """Mend all files and the journal. The caller holds the lock for maintenance."""
    _check_limit(limit)
    with cluster.catalog.read() as db:
        cluster.catalog.check_integrity(db)
        files = catalog.live_files(db)
    if not cluster.probe():
        notice("every node is down; `cohabit status` lists their directories")
        mover = new_mover(cluster, files, progress, quick=True, dry_run=True)
        return _report(cluster, mover, journal_problems(cluster))
    outdated = [problem["node"] or "" for problem in outdated_disks(cluster)]
    mover = _mended(cluster, files, dry_run, quick and not outdated, limit, progress)
    if not dry_run:
        mend_history(cluster, quick, limit, progress)
        if outdated:
            journal.checkpoint(cluster)
            with cluster.catalog.write() as db:
                changes.set_outdated(db, cluster.probe(), False)
    left = _journal_mended(cluster, dry_run) + ([] if dry_run else outdated_disks(cluster))
    return _report(cluster, mover, left)


def mend(
    cluster: Cluster,
    files: Sequence[StoredFile],
    dry_run: bool,
    quick: bool,
    limit: int,
    progress: Progress,
) -> MoveReport:
    """Mend some files and the journal. `files` must have all files of each of its locators."""
    cluster.live_nodes()
    mover = _mended(cluster, files, dry_run, quick, limit, progress)
    return _report(cluster, mover, _journal_mended(cluster, dry_run))


def mend_history(cluster: Cluster, quick: bool, limit: int, progress: Progress) -> None:
    """Restore retired files' replicas for `undo`, which alone gathers them with their locators."""
    if cluster.storage.replicates_itself:
        return
    with cluster.catalog.read() as db:
        files = [replace(f, locator=None, data_set=PUT_FILES) for f in catalog.retired_files(db)]
    found, config = inspect(cluster, files, progress, quick=quick), cluster.config
    endangered = [
        file
        for file in files
        if len(set(found.good(file)) - config.draining) < config.rules.replicas
    ]
    if endangered:
        _mended(cluster, endangered, False, False, limit, progress)


def _mended(
    cluster: Cluster,
    files: Sequence[StoredFile],
    dry_run: bool,
    quick: bool,
    limit: int,
    progress: Progress,
) -> Mover:
    mover = new_mover(cluster, files, progress, quick=quick, dry_run=dry_run)
    # A pass is followed by another if it has freed room, or learned of a node to go round.
    for _ in range(len(cluster.config.nodes) + _MORE_PASSES):
        before = dict(mover.files), len(mover.refused)
        _adopt_strays(cluster, mover, progress)
        placer = _placer(cluster, files, {node for _, node in mover.refused})
        moves = plan_recovery(_placed(mover), placer)
        moves = _verified(cluster, mover, moves, progress) if quick else moves
        mover.run(moves, limit, whole_locators=False)
        if dry_run or before == (mover.files, len(mover.refused)):
            break
    return mover


def rebalance(store: StoreState, dry_run: bool, limit: int, progress: Progress) -> MoveReport:
    _check_limit(limit)
    with maintaining(store, dry_run=dry_run) as cluster:
        cluster.live_nodes()
        with cluster.catalog.read() as db:
            files = catalog.live_files(db)
        mover = new_mover(cluster, files, progress, quick=True, dry_run=dry_run)
        findings, files = mover.findings, list(mover.files.values())
        placer = _placer(cluster, files, ())
        moves = plan_rebalance(map(findings.placed, files), placer) if placer.nodes else []
        moves = _verified(cluster, mover, moves, progress)
        stuck = {file.locator for file in files if file.path in findings.lost} - {None}
        mover.run([m for m in moves if m.file.locator not in stuck], limit, whole_locators=True)
        report = _report(cluster, mover, _journal_mended(cluster, dry_run))
    if mover.refused:
        raise StoreError("some locators stay where they were", "run it again when all nodes work")
    return report


def new_mover(
    cluster: Cluster, files: Sequence[StoredFile], progress: Progress, *, quick: bool, dry_run: bool
) -> Mover:
    """Inspect files and return a mover for them, after recording where the storage moved them."""
    now = located(cluster, files)
    kind = SharedMover if cluster.storage.replicates_itself else Mover
    mover = kind(
        cluster, files, inspect(cluster, now, progress, quick=quick), progress, dry_run=dry_run
    )
    mover.set_nodes([new for old, new in zip(files, now, strict=True) if new != old])
    return mover


def _placer(cluster: Cluster, files: Sequence[StoredFile], full: Collection[str]) -> Placer:
    states = cluster.probe()
    with cluster.catalog.read() as db:
        return placer_for(
            db, states, {file.data_set for file in files}, avoid=cluster.config.draining, full=full
        )


def _placed(mover: Mover) -> Iterable[Placed]:
    """Yield the files that are not lost, without bad replicas that could not be written again."""
    for file in mover.files.values():
        if file.path not in mover.findings.lost:
            nodes = tuple(node for node in file.nodes if (file.path, node) not in mover.refused)
            yield replace(mover.findings.placed(file), nodes=nodes)


def _adopt_strays(cluster: Cluster, mover: Mover, progress: Progress) -> None:
    """Search the other live nodes for replicas of lost files, and record the good ones."""
    # A node that was given up, and has come back, may have the last replica of a lost file.
    lost, live = [mover.files[path] for path in sorted(mover.findings.lost)], cluster.probe()
    elsewhere = [
        replace(file, nodes=tuple(live.keys() - set(cluster.storage.servers(file.nodes, live))))
        for file in lost
    ]
    found = inspect(cluster, [file for file in elsewhere if file.nodes], progress)
    adopted = [
        replace(file, nodes=tuple(sorted({*file.nodes, *found.good(stray)})))
        for file, stray in zip(lost, elsewhere, strict=True)
        if found.good(stray)
    ]
    mover.findings.lost -= {file.path for file in adopted}
    mover.set_nodes(adopted)


def _verified(cluster: Cluster, mover: Mover, moves: list[Move], progress: Progress) -> list[Move]:
    """Read the moving files' replicas in full, and return the moves of those not found lost."""
    # A replica that is about to go may be the only good one.
    found = inspect(cluster, [mover.files[move.file.key] for move in moves], progress)
    mover.findings.faults.update(found.faults)
    mover.findings.lost |= found.lost
    return [
        Move(found.placed(mover.files[move.file.key]), move.targets)
        for move in moves
        if move.file.key not in found.lost
    ]


def _journal_mended(cluster: Cluster, dry_run: bool) -> list[Problem]:
    """Mend the journal by writing a checkpoint, and return the problems that are left."""
    # A checkpoint has as many copies as there are nodes to take one.
    found = journal_problems(cluster)
    if found and not dry_run:
        journal.checkpoint(cluster)
        return journal_problems(cluster)
    return found if len(cluster.working_nodes()) < wanted_copies(cluster) else []


def _report(cluster: Cluster, mover: Mover, of_journal: list[Problem]) -> MoveReport:
    for node, reason in {node: why for (_, node), why in mover.refused.items()}.items():
        notice(f"cannot copy to {node}: {reason}")
    left = list(problems(cluster, list(mover.files.values()), mover.findings))
    left += of_journal + other_branches(cluster)
    return MoveReport(
        state=state_of(left),
        copies=mover.copies,
        bytes=sum(copy["bytes"] for copy in mover.copies),
        deferred_bytes=mover.deferred_bytes,
        problems=sorted(left, key=lambda problem: problem["kind"] != "lost"),
    )


def _check_limit(limit: int) -> None:
    if type(limit) is not int or limit < 1:
        raise UsageError(f"the limit of copies from one source must be at least 1, not {limit!r}")
