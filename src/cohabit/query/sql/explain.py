"""What a query would do, worked out from the catalog alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from cohabit.catalog.records import StoredFile
from cohabit.common import markup
from cohabit.common.units import counted
from cohabit.files.runtime.cluster import Cluster
from cohabit.query.align import stays, stored_scan
from cohabit.query.duck.spatial.calls import RANGE_JOIN
from cohabit.query.sql.execute.tasks import (
    ByBucket,
    files_of,
    fragment_tasks,
    stored_scans,
    whole_view,
)
from cohabit.query.sql.rules.fragments import TableScan
from cohabit.query.sql.rules.planner import QueryPlan
from cohabit.tables.read.run_filter import RunFilter
from cohabit.tables.read.snapshot import Snapshot, by_bucket

TIERS = {
    1: "only the buckets that the key is pinned to",
    2: "one task a bucket",
    3: "partial results from each bucket, merged",
    4: "what is local in tasks, the rest in one DuckDB",
}
_MOST_LISTED = 8


class TableRead(TypedDict):
    """How much of one table a step reads."""

    table: str
    buckets: list[int]
    all_buckets: int
    files: int
    all_files: int


class Step(TypedDict):
    """One fragment of a plan, or the coordinator's query."""

    name: str
    sql: str
    tasks: int
    local_tasks: int
    reads: list[TableRead]


@dataclass(frozen=True)
class Explanation:
    """A query's plan, and why no cheaper one would do. Print it to see all."""

    tier: int
    refusals: dict[int, str]
    """Why each cheaper tier was not taken."""
    tasks: int
    local_tasks: int
    """The number of tasks for which a node that is up has all the files."""
    steps: list[Step]
    spatial: list[str] = field(default_factory=list)
    """How each spatial join is done, and which filters by a shape skip files."""

    def __str__(self) -> str:
        lines = [f"tier {self.tier}: {TIERS[self.tier]}"]
        lines += [f"  not tier {tier}: {reason}" for tier, reason in self.refusals.items()]
        share = 100 * self.local_tasks // self.tasks if self.tasks else 100
        lines.append(f"{share}% of {counted(self.tasks, 'task')} local")
        lines += self.spatial
        for step in self.steps:
            lines += ["", f"{step['name']}: {step['sql']}", *map(_described, step["reads"])]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """Render the plan for a notebook, with the steps as a table."""
        summary = str(self).partition("\n\n")[0].splitlines()
        rows = [
            (
                step["name"],
                "; ".join(_described(read).strip() for read in step["reads"]),
                step["sql"],
            )
            for step in self.steps
        ]
        lines = (markup.tag("div", line) for line in summary)
        return markup.tag("div", *lines, markup.table(["step", "tables", "SQL"], rows))


def explain(cluster: Cluster, plan: QueryPlan, slots: int | None) -> Explanation:
    live, steps = set(cluster.probe()), []

    def is_local(files: Sequence[StoredFile]) -> bool:
        return bool(live.intersection(*(file.nodes for file in files)))

    for fragment in plan.fragments:
        scans = list(map(_scans, fragment.reads))
        tasks = fragment_tasks(
            fragment, scans, is_final=plan.coordinator_query is None, slots=slots
        )
        steps.append(
            Step(
                name=f"{fragment.name}, in {counted(len(tasks), 'task')}",
                sql=(fragment.summary_query or fragment.bound).sql.text,
                tasks=len(tasks),
                local_tasks=sum(is_local(task.files) for task in tasks),
                reads=[each for read in fragment.reads for each in _tables(read)],
            )
        )
    if plan.coordinator_query is not None:
        files = files_of(list(map(whole_view, plan.coordinator_scans)))
        is_here = bool(files) and is_local(files) and not cluster.engine.is_distributed
        reads = [each for read in plan.coordinator_scans for each in _tables(read)]
        steps.append(
            Step(
                name="result",
                sql=plan.coordinator_query.text,
                tasks=int(bool(files)),
                local_tasks=int(is_here),
                reads=reads,
            )
        )
    tasks_in_all, local = sum(s["tasks"] for s in steps), sum(s["local_tasks"] for s in steps)
    return Explanation(plan.tier, plan.refusals, tasks_in_all, local, steps, _spatial(plan))


def _spatial(plan: QueryPlan) -> list[str]:
    notes, filtered = list[str](), list[tuple[Snapshot, RunFilter]]()
    for read in [
        *(read for each in plan.fragments for read in each.reads),
        *plan.coordinator_scans,
    ]:
        notes += read.source.chain.notes if read.source.chain else ()
        sides = read.source.operator.sides if read.source.operator else ()
        filtered += [(read.source.table, read.selection), *((s.table, s.selection) for s in sides)]
    queries = [*(each.bound.sql for each in plan.fragments), plan.coordinator_query]
    if any(each and RANGE_JOIN in each.text for each in queries):
        notes.append("spatial join by DuckDB, on boxes first, as it is not of a table and a layer")
    for table, selection in (each for each in filtered if each[1].box):
        runs = table.runs()
        skipped = sum(
            not RunFilter(box=selection.box, is_round=selection.is_round).has(r) for r in runs
        )
        files = counted(len(runs), "file")
        notes.append(f"a constant shape skips {skipped:,} of {files} of {table.record.name}")
    return list(dict.fromkeys(notes))


def _scans(read: TableScan) -> ByBucket:
    """Return a read's scans by bucket. Tables due for a shuffle count with their present files."""
    if read.source.operator is None:
        return stored_scans(read)
    if read.source.chain is not None:
        return read.source.chain.scans()
    scans: ByBucket = {}
    for side in read.source.operator.sides:
        for bucket, runs in by_bucket(side.table.selected(side.selection & read.selection)).items():
            target = bucket % read.source.table.record.group.buckets
            scans.setdefault(target, []).append(stored_scan(side, runs))
    return scans


def _tables(read: TableScan) -> list[TableRead]:
    source, wanted = read.source, [(read.source.table, read.selection)]
    if source.given is not None:
        return []
    if source.operator is not None:
        buckets = source.table.record.group.buckets
        wanted = [
            (
                side.table,
                side.selection & read.selection if stays(side, buckets) else side.selection,
            )
            for side in source.operator.sides
        ]
    found = []
    for table, selection in wanted:
        runs = table.runs()
        kept = [run for run in runs if selection.has(run)]
        found.append(
            TableRead(
                table=table.record.name,
                buckets=sorted({run.bucket for run in kept}),
                all_buckets=table.record.group.buckets,
                files=len(kept),
                all_files=len(runs),
            )
        )
    return found


def _described(read: TableRead) -> str:
    buckets = read["buckets"]
    is_listed = 0 < len(buckets) <= _MOST_LISTED and len(buckets) < read["all_buckets"]
    return (
        f"  reads {read['table']}: {len(buckets):,} of {counted(read['all_buckets'], 'bucket')}"
        + (f" ({', '.join(map(str, buckets))})" if is_listed else "")
        + f", {read['files']:,} of {counted(read['all_files'], 'file')}"
    )
