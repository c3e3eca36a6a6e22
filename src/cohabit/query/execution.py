"""Runs a plan, and keeps the figures of its last complete run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common.feedback import Progress, notice
from cohabit.common.key_kinds import kind_of
from cohabit.common.units import MIB, counted
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster, open_cluster
from cohabit.files.runtime.scratch import scratch
from cohabit.files.runtime.tasks import (
    BYTES_ACROSS_REGIONS,
    Task,
    TaskContext,
    TaskMetrics,
    as_task,
    run_tasks,
)
from cohabit.query import wide_tables
from cohabit.query.align import aligned, anchor, local_inputs
from cohabit.query.plan import IGNORED_ROWS, SHUFFLED_BYTES, BucketPlan, Compute, Workspace
from cohabit.tables.read.key_ranges import BucketShare, in_share, shares
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.charts.interface import Chart

Output = TypeVar("Output")
Finish = Callable[[Iterator[Any], TaskContext], Iterator[Output]]
"""Turns a task's outputs into what the consumer wants, while still on the task's core."""

ROWS = "rows"
HELD_BYTES = 96 * MIB
"""The most memory for rows that wait to be added up. The rest can wait on disk."""


@dataclass(frozen=True)
class Stats:
    """The figures of one complete run of a query."""

    rows: int
    tasks: int
    local_tasks: int
    """Tasks that read only from their own node, and sent no rows to be shuffled."""
    bytes_local: int
    bytes_remote: int
    bytes_shuffled: int
    ignored_rows: int
    """Events that are in no session, as their key or time is null."""
    seconds: float
    bytes_across_regions: int = 0
    """The part of `bytes_remote` that tasks read from another region."""

    @property
    def local_share(self) -> float:
        return self.local_tasks / self.tasks if self.tasks else 1.0


@dataclass(frozen=True)
class ResultLayout:
    """What is known of a result before it runs."""

    schema: pa.Schema | None
    """The result's schema, or None if only running the query can tell."""
    inputs: Sequence[Snapshot]
    key: tuple[str, ...] = ()
    """The columns by which the result would be stored."""
    key_kinds: tuple[str, ...] = ()
    beside: Snapshot | None = None
    """The table that the result would be colocated with."""
    time: str | None = None
    local_inputs: frozenset[str] = frozenset()
    """The tables whose bucket j has a bearing on the result's bucket j alone."""
    open_rows: tuple[str, int] | None = None
    """The column with a row's last time, and for how long after that later events can change it."""
    chart: "Chart | None" = None
    stored_sql: Mapping[str, str] = field(default_factory=dict)
    """The text of each view and macro that the query uses, by its key."""
    sql_types: Sequence[str] = ()
    """The types of an SQL query's columns, as DuckDB names them."""


@dataclass(frozen=True)
class Runner:
    """Runs the steps of one execution."""

    cluster: Cluster
    metrics: TaskMetrics
    progress: Progress
    budget: MemoryBudget | None

    def run(
        self,
        activity: str,
        work: Sequence[tuple[Callable[[TaskContext], Iterator[Output]], Sequence[Run]]],
    ) -> Iterator[Output]:
        """Run each function as a task on a node that has its runs, and yield the outputs."""
        tasks = [Task(each, [run.file for run in runs]) for each, runs in work]
        on_progress = partial(self.progress, activity)
        return run_tasks(self.cluster, tasks, self.metrics, on_progress, self.budget)


class Execution(ABC):
    """A query that is ready to run. Each `stream` runs it again, on the same snapshot."""

    def __init__(
        self,
        cluster: Cluster,
        layout: ResultLayout,
        progress: Progress,
        budget: MemoryBudget | None,
    ) -> None:
        self.cluster = cluster
        self.layout = layout
        self.progress = progress
        self.budget = budget
        self.stats: Stats | None = None
        self.buckets: Collection[int] | None = None
        """The only buckets to run, if a refresh has narrowed the query."""
        self.leases = {table.view.lease for table in layout.inputs}

    @contextmanager
    def leased(self) -> Iterator[None]:
        """Hold the query's leases, and end them if the block fails."""
        with ExitStack() as stack:
            for lease in filter(None, self.leases):
                stack.enter_context(lease.in_use())
            yield

    def stream(self, finish: Finish[Output]) -> Generator[Output, None, None]:
        with self.leased():
            yield from self._stream(finish)

    def _stream(self, finish: Finish[Output]) -> Generator[Output, None, None]:
        started, metrics = time.perf_counter(), TaskMetrics()
        outputs = self.outputs(finish, metrics)
        with self.cluster.catalog.during_call():
            # Nodes may have come and gone since the result was made.
            self.cluster = open_cluster(self.cluster.store)
            first = list(islice(outputs, 1))
        with closing(outputs):
            if first:
                yield first.pop()
            yield from outputs
        for where, ignored in _ignored_rows(metrics).items():
            notice(f"{where}, for a null key or time: {counted(ignored, 'row')}")
        self.stats = stats_of(metrics, metrics.counts[ROWS], time.perf_counter() - started)

    def for_preview(self, rows: int) -> "Execution":
        """Return an execution that gives at least the first `rows` rows, with the least work."""
        return self

    @abstractmethod
    def outputs(
        self, finish: Finish[Output], metrics: TaskMetrics
    ) -> Generator[Output, None, None]: ...


class BucketExecution(Execution):
    """Runs one function on each bucket, after shuffling the tables that need it."""

    def __init__(
        self,
        cluster: Cluster,
        plan: BucketPlan,
        progress: Progress,
        budget: MemoryBudget | None = None,
    ) -> None:
        side = next(side for side in plan.sides if not side.is_broadcast)
        known = side.table.schema if side.key == side.table.record.key else side.schema
        kinds = tuple(str(kind_of(known.field(name).type)) for name in side.key)
        inputs, beside = [side.table for side in plan.sides], anchor(plan.sides)
        layout = ResultLayout(
            plan.schema,
            inputs,
            plan.key,
            kinds,
            beside,
            plan.time,
            local_inputs(plan.sides),
            plan.open_rows,
        )
        if (totals := plan.totals) is not None and plan.schema is not None:
            kinds = (str(kind_of(plan.schema.field(totals.key).type)),)
            layout = ResultLayout(plan.schema, inputs, (totals.key,), kinds, chart=totals.chart)
        super().__init__(cluster, layout, progress, budget)
        self.plan = plan
        self.computes: dict[int, Compute] = {}
        """The functions that a refresh runs in place of the plan's, by bucket."""

    def outputs(
        self, finish: Finish[Output], metrics: TaskMetrics
    ) -> Generator[Output, None, None]:
        if self.plan.totals is None:
            yield from self._of_buckets(finish, metrics, self.budget)
            return
        held = min(HELD_BYTES, self.budget.bytes // 8) if self.budget else HELD_BYTES
        budget = self.budget and MemoryBudget(self.budget.bytes - 2 * held)
        with (
            as_task(self.cluster, [], metrics, None) as context,
            scratch(context, self.layout.inputs[0].view.commit) as directory,
            closing(self._of_buckets(_sent, metrics, budget)) as tables,
        ):
            yield from finish(self.plan.totals.add_up(tables, Workspace(held, directory)), context)

    def _of_buckets(
        self, finish: Finish[Output], metrics: TaskMetrics, budget: MemoryBudget | None
    ) -> Generator[Output, None, None]:
        plan, cluster = self.plan, self.cluster
        with aligned(cluster, plan.sides, metrics, self.progress, budget) as buckets:
            wanted = {
                bucket: scans
                for bucket, scans in buckets.items()
                if self.buckets is None or bucket in self.buckets
                if plan.has_output([bool(scan.runs) for scan in scans])
            }
            budget = budget and wide_tables.for_buckets(
                budget, plan, list(wanted.values()), cluster.engine.slots()
            )
            is_divided = plan.is_by_key and not self.computes
            sizes = {
                bucket: sum(scan.wanted_bytes for scan in scans) if is_divided else 0
                for bucket, scans in wanted.items()
            }
            tasks = [
                Task(
                    partial(
                        _run, self.computes.get(bucket, plan.compute), wanted[bucket], share, finish
                    ),
                    [run.file for scan in wanted[bucket] for run in scan.runs],
                )
                for bucket, of_bucket in shares(sizes, cluster.engine.slots()).items()
                for share in of_bucket
            ]
            on_progress = partial(self.progress, plan.name)
            yield from run_tasks(cluster, tasks, metrics, on_progress, budget)


def unchanged(tables: Iterator[pa.Table], context: TaskContext) -> Iterator[pa.Table]:
    return tables


def _sent(tables: Iterator[pa.Table], context: TaskContext) -> Iterator[pa.Table]:
    for table in tables:
        context.counts[SHUFFLED_BYTES] += table.nbytes
        yield table


def stats_of(metrics: TaskMetrics, rows: int, seconds: float) -> Stats:
    return Stats(
        rows=rows,
        tasks=metrics.tasks,
        local_tasks=metrics.local_tasks,
        bytes_local=metrics.bytes_local,
        bytes_remote=metrics.bytes_remote,
        bytes_shuffled=metrics.counts[SHUFFLED_BYTES],
        ignored_rows=sum(_ignored_rows(metrics).values()),
        seconds=seconds,
        bytes_across_regions=metrics.counts[BYTES_ACROSS_REGIONS],
    )


def _ignored_rows(metrics: TaskMetrics) -> dict[str, int]:
    return {name: n for name, n in metrics.counts.items() if name.startswith(IGNORED_ROWS) and n}


def _run(
    compute: Compute,
    scans: Sequence[Scan],
    share: BucketShare,
    finish: Finish[Output],
    context: TaskContext,
) -> Iterator[Output]:
    own = in_share(context.reader, scans, share)
    return finish(iter(()) if own is None else compute(context, own), context)
