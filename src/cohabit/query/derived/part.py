"""What a refresh knows before it chooses a way, and the part of the table that it then computes."""

from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

from cohabit.catalog.records import Run
from cohabit.common import names
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.query.derived.stale_rows import StaleRows, column_scan, count_stale, other_rows
from cohabit.query.execute.executor import Finish, Output
from cohabit.query.execution import Execution, Keep
from cohabit.query.plan.layout import Plan, local_inputs
from cohabit.query.plan.steps import Place, PlanStep, TableScan
from cohabit.tables.derived import Changes
from cohabit.tables.read.snapshot import Snapshot, by_bucket
from cohabit.tables.rewrite import Rewrite

Found = TypeVar("Found")
Job = tuple[Callable[[TaskContext], Iterator[Found]], Sequence[Run]]
"""A task's work, and the runs that it reads."""


class Part(NamedTuple):
    """The plans that give a table's new rows, and the stored rows that those replace."""

    plans: Sequence[Plan]
    hits: Sequence[tuple[Run, int]] = ()
    """The stored runs that lose rows, each with the number that it loses."""
    rewrites: Sequence[Rewrite] = ()


@dataclass(frozen=True)
class Refresh:
    """A derived table, its query, and the changes of the query's tables."""

    table: Snapshot
    execution: Execution
    changes: Mapping[str, Changes]
    """The changes of each table that has any."""
    metrics: TaskMetrics = field(default_factory=TaskMetrics)

    @cached_property
    def inputs(self) -> dict[str, Snapshot]:
        return {each.record.name: each for each in self.execution.layout.inputs}

    @cached_property
    def stored(self) -> dict[int, list[Run]]:
        return by_bucket(self.table.runs())

    @cached_property
    def changed_buckets(self) -> set[int]:
        return {run.bucket for each in self.changes.values() for run in each.runs}

    @property
    def is_only_appended(self) -> bool:
        return all(each.is_only_appended for each in self.changes.values())

    @cached_property
    def why_not_by_key(self) -> str | None:
        """Why a key's stored rows may depend on changed rows with other keys, or None."""
        layout, record = self.execution.layout, self.table.record
        is_local = layout.local_inputs and is_by_bucket(self.execution.plan.root)
        if not is_local or layout.beside is None:
            return "its rows depend on more than one bucket"
        changed = (
            self.inputs[name].record.group for name in self.changes.keys() & layout.local_inputs
        )
        is_alike = all(group.key_kinds == record.group.key_kinds for group in changed)
        if (record.key, record.group) != (layout.key, layout.beside.record.group) or not is_alike:
            return "it is not bucketed as its query's tables are"
        shared = sorted(self.changes.keys() - layout.local_inputs)
        return f"all of its buckets depend on {names.show(shared[0])}" if shared else None

    def new_runs(self, tables: Collection[str]) -> dict[str, Sequence[Run]]:
        return {name: self.changes[name].loaded if name in self.changes else [] for name in tables}

    def plan(self, root: PlanStep) -> Plan:
        return replace(self.execution.plan, root=root)

    def in_buckets(self, root: PlanStep, buckets: Collection[int]) -> list[Plan]:
        """Return the plan for some buckets of a local step, or none if it reads nothing there."""
        assert is_by_bucket(root)
        scans = (scan for scan in root.scans() if not scan.table.is_everywhere)
        # A step that is pinned to one bucket would run there in any case.
        has_rows = any(run.bucket in buckets for scan in scans for run in scan.runs())
        return [replace(self.plan(root), buckets=buckets)] if has_rows else []

    def run(self, jobs: Sequence[Job[Found]]) -> list[Found]:
        tasks = [Task(work, [run.file for run in runs]) for work, runs in jobs]
        cluster, budget = self.execution.cluster, self.execution.budget
        on_progress = partial(self.execution.progress, "matching")
        return list(run_tasks(cluster, tasks, self.metrics, on_progress, budget))

    def all_of(self, buckets: Collection[int]) -> list[tuple[Run, int]]:
        return [(run, run.rows) for bucket in buckets for run in self.stored.get(bucket, [])]

    def hits(self, stale: Mapping[int, StaleRows]) -> list[tuple[Run, int]]:
        """Count the stale rows of some buckets' runs."""
        return self.run(
            [
                (partial(count_stale, own, column_scan(self.table, own.column, runs)), runs)
                for bucket, own in stale.items()
                if (runs := self.stored.get(bucket))
            ]
        )


def is_by_bucket(root: PlanStep) -> bool:
    """Tell whether a plan can run for some buckets only. The caller reads a table whole."""
    read = (
        each for step in root.walk() if step.partitioning is Place.CALLER for each in step.inputs
    )
    is_read_whole = any(isinstance(s, TableScan) and not s.table.is_everywhere for s in read)
    return bool(local_inputs(root)) and not is_read_whole


def rewrites_of(hits: Sequence[tuple[Run, int]], stale: Mapping[int, StaleRows]) -> list[Rewrite]:
    return [
        Rewrite([run], partial(other_rows, stale[run.bucket]))
        for run, count in hits
        if count < run.rows
    ]


class PartExecution(Execution):
    """Runs some plans for parts of another execution's result, one after another."""

    is_noted = False

    def __init__(self, whole: Execution, plans: Sequence[Plan]) -> None:
        super().__init__(whole.cluster, whole.plan, whole.progress, whole.budget)
        self._whole, self._plans, self.leases = whole, plans, whole.leases

    def outputs(
        self, plan: Plan, finish: Finish[Output], metrics: TaskMetrics, keep: Keep | None = None
    ) -> Generator[Output, None, None]:
        self._whole.cluster = self.cluster
        for each in self._plans:
            with closing(self._whole.outputs(each, finish, metrics, keep)) as outputs:
                yield from outputs
