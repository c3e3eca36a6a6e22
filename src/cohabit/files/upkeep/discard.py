"""Deletes the files that loads have merged, so that a table needs no `vacuum` to stay small.

Only versions that later appends have built on go with them. Whatever a mistake may have cost stays.
"""

from contextlib import suppress
from datetime import timedelta

from cohabit.catalog import changes, tables, versions
from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import setting
from cohabit.catalog.records import StoredFile
from cohabit.catalog.versions import Version
from cohabit.files.commit import continuity, journal
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.locks import BusyError, maintenance_lock, oldest_reader
from cohabit.files.upkeep.vacuum import KEEP_SECONDS, Removed, delete, horizon_for


def discard_merged(cluster: Cluster, table: str) -> None:
    """Delete a table's files that merges have replaced, without waiting for a lock or reader.

    What cannot be deleted now is left to the next load or a `vacuum`.
    """
    with suppress(BusyError), maintenance_lock(cluster.directory, wait=False):
        if continuity.verify(cluster, cluster.probe()):
            return
        reader = oldest_reader(cluster.directory)
        with cluster.catalog.read() as db:
            # Until the journal has the merge, `recover` would want the old files.
            if changes.outbox(db):
                return
            files, expiring = _dispensable(db, table, cluster.config.rules.replicas, reader)
        if not files:
            return
        with journal.changing(cluster) as db:
            versions.expire(db, expiring)
        # A query of one of those versions may have begun meanwhile.
        reader = oldest_reader(cluster.directory)
        unread = [file for file, last in files if reader is None or reader > last]
        delete(
            cluster, [Removed(node=n, path=f.path, bytes=f.size) for f in unread for n in f.nodes]
        )
        with journal.changing(cluster) as db:
            catalog.forget(db, unread)


def _dispensable(
    db: Transaction, table: str, replicas: int, reader: int | None
) -> tuple[list[tuple[StoredFile, int]], list[Version]]:
    """Return the merged files that can go, with their last commits, and the versions they end."""
    last, record = versions.latest(db, table), tables.find_table(db, table)
    if last is None or record is None:
        return [], []
    live = tables.runs(db, record, catalog.commit_count(db), with_copies=True)
    if any(len(run.file.nodes) < replicas for run in live):
        return [], []
    horizon = horizon_for(db, timedelta(seconds=float(setting(db, KEEP_SECONDS) or 0)))
    earlier = [version for version in versions.restorable(db, table) if version.ended_by]
    protected = [
        version.last_commit(db)
        for version in earlier
        if version.ended_by == last.number
        or (version.ended_by or 0) > horizon
        or versions.action_of(db, table, version.ended_by) != "append"
    ]
    files = [
        (file, first, final)
        for file, first, final in versions.merged_away(db, last)
        if (reader is None or reader > final) and not any(first <= at <= final for at in protected)
    ]
    lives = {(first, final) for _, first, final in files}
    expiring = [v for v in earlier if any(a <= v.last_commit(db) <= b for a, b in lives)]
    return [(file, final) for file, _, final in files], expiring
