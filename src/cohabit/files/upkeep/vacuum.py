"""Ends history, and deletes the files that are proved unwanted. Any doubt keeps a file."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, TypedDict

from cohabit.catalog import changes, formats, objects, tables, versions
from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction, UnwritableError
from cohabit.catalog.nodes import set_setting, setting, unproven
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress, notice
from cohabit.errors import NodeError
from cohabit.files.commit import continuity, journal
from cohabit.files.runtime.cluster import Cluster, StoreState
from cohabit.files.runtime.locks import catalog_lock, is_writing, oldest_reader
from cohabit.files.runtime.scratch import TASK_DIRECTORIES
from cohabit.files.upkeep.inspection import inspect
from cohabit.files.upkeep.maintenance import maintaining
from cohabit.files.upkeep.orphans import (
    Replica,
    describe,
    replicas_on_disk,
    token_of,
    unknown_files,
)
from cohabit.storage.interface import JOURNAL, SCRATCH, TABLES

KEEP_SECONDS = "keep_seconds"
"""The setting for how much history the last `vacuum` spared. Loads spare as much."""

_BORROWED = re.compile(rf"{TASK_DIRECTORIES}/(?P<commit>\d+)-.*", re.DOTALL)
_HALF_WRITTEN = re.compile(rf"{JOURNAL}/\.[^/]*\.tmp")

Removed = Replica


class VacuumReport(TypedDict):
    """What `vacuum` has deleted, or in a dry run would delete."""

    removed: list[Removed]
    bytes: int
    kept_bytes: int
    """The bytes that history or a running reader needs, or that cannot be proved unwanted."""


class Verdict(NamedTuple):
    """What can go and what must stay, of all that the nodes hold beyond live files' replicas."""

    needless: list[Removed]
    kept: list[Removed]
    retired: list[StoredFile]
    """The needless files that the catalog still has rows for."""


@dataclass(frozen=True)
class Doubt:
    """Why the catalog may lack changes, and so which files it cannot judge."""

    reason: str
    hint: str
    covers_retired: bool
    """Whether another branch is known, in which a file that is retired here may be live."""


def vacuum(
    store: StoreState, dry_run: bool, force: bool, keep: timedelta | None, progress: Progress
) -> VacuumReport:
    with maintaining(store, dry_run=dry_run) as cluster:
        states = cluster.probe()
        foreign = continuity.search(cluster, states)
        doubt = doubt_of(cluster, states, foreign, force)
        with cluster.catalog.read() as db:
            # A damaged index could make a live file look like an orphan.
            cluster.catalog.check_integrity(db)
            horizon = horizon_for(db, keep)
        if doubt is not None and doubt.covers_retired:
            horizon = 0
        if not dry_run:
            cluster.catalog.use_reserve()
            # First, so that nobody begins to read what is about to go. A full disk cannot wait.
            with suppress(UnwritableError):
                _end_history(cluster, horizon, keep)
        verdict = judge(cluster, horizon, doubt, progress)
        removed = verdict.needless
        if not dry_run:
            removed = delete(cluster, removed)
            _end_history(cluster, horizon, keep)
            with journal.changing(cluster) as db:
                catalog.forget(db, verdict.retired)
                tables.round_extents(db)
                objects.forget_unloaded(db)
                if doubt is None:
                    changes.mark_settled(db, map(str, foreign.positions))
                    set_setting(db, formats.UNPROVEN, None)
            _erase_traces(cluster, doubt)
    return VacuumReport(removed=removed, bytes=_size(removed), kept_bytes=_size(verdict.kept))


def horizon_for(db: Transaction, keep: timedelta | None) -> int:
    """Return the last commit that is too old to be undone."""
    if not keep:
        return catalog.commit_count(db)
    now = datetime.now(UTC)
    return catalog.commit_at(db, now - min(keep, timedelta(seconds=now.timestamp())))


def doubt_of(
    cluster: Cluster, states: continuity.States, foreign: continuity.ForeignChanges, force: bool
) -> Doubt | None:
    may_hide = continuity.may_hide_changes(cluster, states)
    if foreign.forked:
        return Doubt(
            "the journal has forked", "`cohabit recover` brings the other branch back", True
        )
    if foreign.missed and may_hide:
        return Doubt("`recover` left changes out", "bring back the nodes that are down", True)
    if force:
        return None
    hint = "`cohabit vacuum --force` deletes them"
    if foreign.missed:
        return Doubt(
            "`recover` left changes out", f"`cohabit recover` tries again, and {hint}", True
        )
    if may_hide:
        return Doubt("too many nodes are down to tell", hint, False)
    with cluster.catalog.read() as db:
        reason = unproven(db)
    if reason and (cluster.volumes_down(states) or unknown_files(cluster, states)):
        return Doubt(reason, hint, False)
    return None


def judge(cluster: Cluster, horizon: int, doubt: Doubt | None, progress: Progress) -> Verdict:
    """Decide which files on the nodes can go. Those retired after the commit `horizon` stay."""
    # The disks first: a file that is seen there has its intent or its row by now.
    on_disk = replicas_on_disk(cluster, up := cluster.live_nodes())
    # Only a query's shuffle may write before that, and it holds its lock meanwhile.
    shuffles = {token_of(each["path"]) for each in on_disk if each["path"].startswith(SCRATCH)}
    writing = {token for token in shuffles if token and is_writing(cluster.directory, token)}
    with cluster.catalog.read() as db:
        commit, writing = catalog.commit_count(db), writing | catalog.intents(db).keys()
        rows = list(catalog.history(db))
    known = {file.path: (file, retired, moved) for file, retired, moved in rows}
    reader = oldest_reader(cluster.directory)
    unread = commit if reader is None else min(commit, reader)
    through = min(horizon, unread)
    needless, kept, spare, unknown = (list[Removed]() for _ in range(4))
    for found in on_disk:
        path, node = found["path"], found["node"]
        if path not in known:
            # Whatever else someone keeps here stays.
            if token_of(path) not in (None, *writing):
                (unknown if doubt and not path.startswith(SCRATCH) else needless).append(found)
            elif _is_unborrowed(path, reader):
                needless.append(found)
            continue
        file, retired, moved = known[path]
        if retired is not None:
            (needless if retired <= through else kept).append(found)
        elif not cluster.storage.servers(file.nodes, [node]):
            is_needed = moved > unread or (doubt is not None and doubt.covers_retired)
            (kept if is_needed else spare).append(found)
    findings = inspect(cluster, [known[p][0] for p in sorted({s["path"] for s in spare})], progress)
    for found in spare:
        is_short = len(findings.good(known[found["path"]][0])) < cluster.config.rules.replicas
        (kept if is_short else needless).append(found)
    if doubt is not None and (unknown or doubt.covers_retired):
        what = describe(found["path"] for found in unknown)
        what = f"files that the catalog does not know ({what})" if unknown else "history"
        notice(f"kept {what}, as the catalog may lack some changes: {doubt.reason}; {doubt.hint}")
    gone = [file for file, retired, _ in rows if retired is not None and retired <= through]
    seen = {found["path"] for found in on_disk}
    unseen = [f for f, retired, _ in rows if retired is None and f.path not in seen]
    unseen = [
        file for file in unseen if file.path.startswith(TABLES) and set(file.nodes) <= set(up)
    ]
    verdict = Verdict(needless, kept + unknown, gone)
    return _sparing(verdict, inspect(cluster, unseen, progress, quick=True).lost if unseen else ())


def _sparing(verdict: Verdict, lost: Collection[str]) -> Verdict:
    """Keep the replaced files of a table with a lost file, as only they may have its rows."""
    directories = tuple(f"{path.rpartition('/')[0]}/" for path in lost)
    spared = [found for found in verdict.needless if found["path"].startswith(directories)]
    if spared:
        notice(
            f"kept {describe(found['path'] for found in spared)}, which may have the rows of a lost"
            " file; they go after `cohabit repair --from` or `cohabit repair --give-up`"
        )
    return Verdict(
        [found for found in verdict.needless if not found["path"].startswith(directories)],
        verdict.kept + spared,
        [file for file in verdict.retired if not file.path.startswith(directories)],
    )


def delete(cluster: Cluster, doomed: Sequence[Removed]) -> list[Removed]:
    removed = []
    for node in cluster.config.paths:
        own = [found for found in doomed if found["node"] == node]
        try:
            if own:
                cluster.storage.delete(node, [found["path"] for found in own])
            removed += own
        except NodeError as error:
            notice(f"cannot delete on {error}")
    return removed


def _end_history(cluster: Cluster, horizon: int, keep: timedelta | None) -> None:
    seconds = keep.total_seconds() if keep else None
    with cluster.catalog.read() as db:
        if versions.horizon(db) >= horizon and setting(db, KEEP_SECONDS) == seconds:
            return
    with journal.changing(cluster) as db:
        versions.end_history(db, horizon)
        set_setting(db, KEEP_SECONDS, seconds)


def _erase_traces(cluster: Cluster, doubt: Doubt | None) -> None:
    """Erase deleted values from the journal, and from old pages and copies of the catalog."""
    # Alone, as a writer's unfinished entry looks like one that a crash has left.
    with catalog_lock(cluster.directory):
        is_pruned = journal.checkpoint(cluster)
        on_disk = replicas_on_disk(cluster, cluster.probe(), [JOURNAL])
        delete(cluster, [found for found in on_disk if _HALF_WRITTEN.fullmatch(found["path"])])
    for path in cluster.catalog.earlier_copies():
        if doubt is None:
            path.unlink(missing_ok=True)
        elif path.suffix == ".sqlite":
            notice(f"kept the old catalog {path.name}, as {doubt.reason}")
    try:
        is_scrubbed = cluster.catalog.scrub()
    except UnwritableError:
        is_scrubbed = False
    cluster.catalog.keep_reserve()
    if down := cluster.volumes_down(cluster.probe()):
        notice(f"nothing is erased on {', '.join(down)}; run it again when all nodes are up")
    elif not (is_pruned and is_scrubbed) and doubt is None:
        notice("the journal or the catalog's log still has old entries; run it again to erase them")


def _size(files: Sequence[Removed]) -> int:
    return sum(file["bytes"] for file in files)


def _is_unborrowed(path: str, reader: int | None) -> bool:
    match = _BORROWED.fullmatch(path)
    return match is not None and (reader is None or int(match["commit"]) < reader)
