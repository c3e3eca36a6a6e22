"""Deletes replaced files and orphans, but nothing that a running reader or writer needs."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypedDict

from cohabit.catalog import changes
from cohabit.catalog import files as catalog
from cohabit.common.feedback import Progress, notice
from cohabit.errors import NodeError
from cohabit.files import journal
from cohabit.files.cluster import Cluster
from cohabit.files.destination import PREFIX
from cohabit.files.lending import LENT
from cohabit.files.locks import BusyError, maintenance_lock, oldest_reader
from cohabit.files.upkeep.inspection import inspect
from cohabit.files.upkeep.maintenance import checkpoint, maintaining
from cohabit.storage.interface import DIRECTORIES, JOURNAL, with_own_directories

_WRITTEN = re.compile(rf"[^/]+/[^/]+/\.?{PREFIX}(?P<token>[0-9a-f]{{16}})-[^/]*")
_BORROWED = re.compile(rf"{LENT}/(?P<commit>\d+)-.*", re.DOTALL)
_HALF_A_CHECKPOINT = re.compile(rf"{JOURNAL}/\.[^/]*checkpoint[^/]*\.tmp")


class Removed(TypedDict):
    node: str
    path: str
    bytes: int


class VacuumReport(TypedDict):
    removed: list[Removed]
    bytes: int
    kept_bytes: int
    """What a running reader may need, and spare copies of files that have a bad replica."""


class Verdict(NamedTuple):
    needless: list[Removed]
    kept: list[Removed]
    through: int
    """No reader needs what this commit or an earlier one has retired."""


def vacuum(directory: Path, dry_run: bool, force: bool, progress: Progress) -> VacuumReport:
    with maintaining(directory, dry_run=dry_run) as cluster:
        removed, kept, through = judge(cluster, force, progress)
        if not dry_run:
            removed = delete(cluster, removed)
            # The rows go after the files, as a full disk has no room for a change till then.
            with journal.changing(cluster) as db:
                catalog.forget_retired(db, through)
            checkpoint(cluster)
    return VacuumReport(removed=removed, bytes=_size(removed), kept_bytes=_size(kept))


def discard(cluster: Cluster, commit: int) -> None:
    """Delete what one commit has retired, unless that needs any waiting. Then `vacuum` will."""
    with suppress(BusyError), maintenance_lock(cluster.directory, wait=False):
        with cluster.catalog.read() as db:
            # Until the journal has the commit, `recover` would want the old files.
            files = [] if changes.outbox(db) else catalog.retired_by(db, commit)
        reader = oldest_reader(cluster.directory)
        if files and (reader is None or reader >= commit):
            doomed = [Removed(node=n, path=f.path, bytes=f.size) for f in files for n in f.nodes]
            delete(cluster, doomed)
            with journal.changing(cluster) as db:
                catalog.forget_retired(db, commit, since=commit)


def judge(cluster: Cluster, force: bool, progress: Progress) -> Verdict:
    """Of all that the nodes hold beyond the replicas of live files."""
    # The disks first: a file that is seen there has its intent or its row by now.
    on_disk = _listings(cluster)
    with cluster.catalog.read() as db:
        # A damaged index could make a live file look like an orphan.
        cluster.catalog.check_integrity(db)
        commit, writing = catalog.commit_count(db), catalog.intents(db)
        known = {file.path: (file, retired, moved) for file, retired, moved in catalog.history(db)}
    reader = oldest_reader(cluster.directory)
    through = commit if reader is None else min(commit, reader)
    missed = {entry.path for entry in journal.missed_entries(cluster)}
    needless, kept, spare, orphans = [], [], [], []
    for found in on_disk:
        path, node = found["path"], found["node"]
        if path not in known:
            if path in missed or _is_orphan(path, writing):
                orphans.append(found)
            elif _is_scratch(path, reader):
                needless.append(found)
            continue
        file, retired, moved = known[path]
        if retired is not None and retired <= through:
            needless.append(found)
        elif retired is None and cluster.storage.shared:
            continue
        elif retired is not None or (node not in file.nodes and moved > through):
            kept.append(found)
        elif node not in file.nodes:
            spare.append(found)
    files, replicas = (
        [known[p][0] for p in {s["path"] for s in spare}],
        cluster.config.rules.replicas,
    )
    findings = inspect(cluster, files, progress)
    for found in spare:
        is_short = len(findings.good(known[found["path"]][0])) < replicas
        (kept if is_short else needless).append(found)
    down = 0 if cluster.storage.shared else len(cluster.config.nodes) - len(cluster.probe())
    is_doubtful = missed or down >= replicas
    if orphans and is_doubtful and not force:
        notice(
            "files that the catalog does not know are kept, as it may lack some changes:"
            f" {'`recover` left some out' if missed else 'too many nodes are down to tell'};"
            " `cohabit vacuum --force` deletes them"
        )
        return Verdict(needless, kept + orphans, through)
    return Verdict(needless + orphans, kept, through)


def _size(files: list[Removed]) -> int:
    return sum(file["bytes"] for file in files)


def _listings(cluster: Cluster) -> list[Removed]:
    found = []
    for node in with_own_directories(cluster.storage, cluster.live_nodes()):
        for directory in DIRECTORIES:
            with suppress(NodeError):
                sizes = cluster.storage.listing(node, directory).items()
                found += [Removed(node=node, path=path, bytes=size) for path, size in sorted(sizes)]
    return found


def _is_orphan(path: str, writing: Collection[str]) -> bool:
    """Only what has a name that Cohabit gives: whatever else someone keeps here stays."""
    match = _WRITTEN.fullmatch(path)
    return match is not None and match["token"] not in writing


def _is_scratch(path: str, reader: int | None) -> bool:
    if match := _BORROWED.fullmatch(path):
        return reader is None or int(match["commit"]) < reader
    return bool(_HALF_A_CHECKPOINT.fullmatch(path))


def delete(cluster: Cluster, doomed: list[Removed]) -> list[Removed]:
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
