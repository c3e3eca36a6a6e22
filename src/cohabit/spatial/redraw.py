"""Draws a group's cells anew, from a sample of all of its layers."""

from dataclasses import replace
from functools import partial

from cohabit.catalog.records import Group, Run
from cohabit.common.feedback import Progress
from cohabit.files.runtime.cluster import Cluster, StoreState
from cohabit.spatial.layouts import new_space
from cohabit.spatial.load import changed, rewritten
from cohabit.spatial.node_rows import stored_rows
from cohabit.tables.layout.bucket_count import check_buckets
from cohabit.tables.maintain.regroup import WriteRuns, regroup
from cohabit.tables.read.snapshot import Snapshot
from cohabit.tables.rewrite import RewriteReport, changed_meanwhile
from cohabit.tables.write.request import SpaceOptions, check_space_options
from cohabit.tables.write.writes import GroupWrite


def redraw(
    store: StoreState, table: str, cells: int | None, options: SpaceOptions, progress: Progress
) -> RewriteReport:
    check_buckets(cells)
    check_space_options(cells, options)

    def plan(cluster: Cluster, members: list[Snapshot]) -> tuple[Group, WriteRuns]:
        old = members[0].record.group
        if old.space is None:
            raise changed_meanwhile(table)
        settings = changed(old.space, options)
        sample = stored_rows(cluster, [(each, each.runs()) for each in members], progress).sample()
        space, count = new_space(sample, settings, cells, len(cluster.config.nodes))
        return replace(old, buckets=count, space=space), partial(_write, [], progress)

    return regroup(store, table, plan)


def _write(
    written: list[Run], progress: Progress, writes: GroupWrite, table: Snapshot, runs: list[Run]
) -> list[Run]:
    new = rewritten(writes, table, runs, written, progress)
    written += new
    return new
