"""Removes tables. Their files stay until `vacuum`, for `undo` and for running queries."""

import secrets
from collections.abc import Sequence

from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.versions import Change
from cohabit.errors import UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster
from cohabit.tables.rewrite import RewriteReport, own_rows, report_of


def drop(cluster: Cluster, tables: Sequence[str]) -> RewriteReport:
    if not tables:
        raise UsageError("name a table to drop")
    cluster.catalog.use_reserve()
    with journal.changing(cluster) as db:
        records = {record.name: record for record in (catalog.get_table(db, t) for t in tables)}
        commit = file_catalog.add_commit(db, secrets.token_hex(8))
        runs = [
            run
            for record in records.values()
            for run in catalog.runs(db, record, commit, with_copies=True)
        ]
        for name in records:
            catalog.drop_table(db, name, commit)
            versions.record(db, name, commit, Change("drop"))
    return report_of(list(records), own_rows(runs), runs, [])
