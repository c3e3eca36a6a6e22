"""Deletes replaced files and orphans, but nothing that a running reader or writer needs."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

from cohabit.catalog import files as catalog
from cohabit.common.feedback import Progress, notice
from cohabit.files import journal
from cohabit.files.cluster import Cluster
from cohabit.files.destination import PREFIX
from cohabit.files.lending import LENT
from cohabit.files.locks import is_writing, oldest_reader
from cohabit.files.upkeep.inspection import inspect
from cohabit.files.upkeep.maintenance import checkpoint, maintaining
from cohabit.storage.interface import DIRECTORIES, JOURNAL, NodeError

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


def vacuum(directory: Path, dry_run: bool, progress: Progress) -> VacuumReport:
    with maintaining(directory, dry_run=dry_run) as cluster:
        # The disks first: a file that is seen there has its intent or its row by now.
        on_disk = _listings(cluster)
        with cluster.catalog.read() as db:
            # A damaged index could make a live file look like an orphan.
            cluster.catalog.check_integrity(db)
            commit, intents = catalog.commit_count(db), catalog.intents(db)
            known = {
                file.path: (file, retired, moved) for file, retired, moved in catalog.history(db)
            }
        reader = oldest_reader(directory)
        through = commit if reader is None else min(commit, reader)
        writing = {token for token in intents if not dry_run or is_writing(directory, token)}
        removed, spare, kept = [], [], 0
        for found in on_disk:
            if found["path"] not in known:
                removed += [found] if _is_orphan(found["path"], writing, reader) else []
                continue
            file, retired, moved = known[found["path"]]
            if retired is not None and retired <= through:
                removed.append(found)
            elif retired is not None or (found["node"] not in file.nodes and moved > through):
                kept += found["bytes"]
            elif found["node"] not in file.nodes:
                spare.append(found)
        files = [known[path][0] for path in {found["path"] for found in spare}]
        findings, replicas = inspect(cluster, files, progress), cluster.config.rules.replicas
        needed = {file.path for file in files if len(findings.good(file)) < replicas}
        removed += [found for found in spare if found["path"] not in needed]
        kept += sum(found["bytes"] for found in spare if found["path"] in needed)
        if not dry_run:
            removed = _delete(cluster, removed, through)
    return VacuumReport(removed=removed, bytes=sum(r["bytes"] for r in removed), kept_bytes=kept)


def delete_orphans(cluster: Cluster, node: str) -> None:
    """Of a node that no file lists, and that no writer uses."""
    for directory in DIRECTORIES:
        paths = cluster.storage.listing(node, directory)
        cluster.storage.delete(node, [path for path in paths if _is_orphan(path, (), None)])


def _listings(cluster: Cluster) -> list[Removed]:
    found = []
    for node in cluster.live_nodes():
        for directory in DIRECTORIES:
            with suppress(NodeError):
                sizes = cluster.storage.listing(node, directory).items()
                found += [Removed(node=node, path=path, bytes=size) for path, size in sorted(sizes)]
    return found


def _is_orphan(path: str, writing: Collection[str], reader: int | None) -> bool:
    """Only what has a name that Cohabit gives: whatever else someone keeps here stays."""
    if match := _BORROWED.fullmatch(path):
        return reader is None or int(match["commit"]) < reader
    if match := _WRITTEN.fullmatch(path):
        return match["token"] not in writing
    return bool(_HALF_A_CHECKPOINT.fullmatch(path))


def _delete(cluster: Cluster, doomed: list[Removed], through: int) -> list[Removed]:
    """The files go before their rows, as a full disk may have no room for a change till then."""
    removed = []
    for node in cluster.config.paths:
        own = [found for found in doomed if found["node"] == node]
        try:
            if own:
                cluster.storage.delete(node, [found["path"] for found in own])
            removed += own
        except NodeError as error:
            notice(f"cannot delete on {error}")
    with journal.changing(cluster) as db:
        catalog.forget_retired(db, through)
    checkpoint(cluster)
    return removed
