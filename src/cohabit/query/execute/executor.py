"""Runs the stages of a plan, each when a later one first needs its rows."""

import weakref
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from cohabit.common.feedback import notice
from cohabit.common.units import MIB
from cohabit.engine.threads import stream_in_order, thread_count
from cohabit.errors import LostRowsError
from cohabit.files.commit.working_files import SHUFFLE_DIRECTORY, note_files, working_files
from cohabit.files.commit.write import Commit
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.retries import retrying
from cohabit.files.runtime.runner import Runner, as_task
from cohabit.files.runtime.scratch import scratch
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.query.execute import deliveries, merging, wide_tables
from cohabit.query.execute.deliveries import Arriving, Delivery, Sender, Sent
from cohabit.query.execute.figures import Figures, Meter, count_reads, measured, moved_label, timed
from cohabit.query.execute.look_ups import looked_up
from cohabit.query.execute.stages import BucketTask, Bundle, Stages, is_wide
from cohabit.query.plan.alignment import as_key
from cohabit.query.plan.layout import Plan
from cohabit.query.plan.steps import (
    SHUFFLED_BYTES,
    AddUp,
    Broadcast,
    BucketStep,
    ByBucket,
    Exchange,
    Fragment,
    Gather,
    Partitioning,
    Place,
    PlanStep,
    ShapeJoin,
    Shuffle,
    Sort,
    TableScan,
    Totals,
    Workspace,
)
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import by_bucket
from cohabit.tables.shuffle.blocks import SLOT
from cohabit.tables.shuffle.exchange import Origin, ShuffleBlock, exchange_in, exchanging
from cohabit.tables.shuffle.relay import Relay
from cohabit.tables.write.redistribution import redistribute
from cohabit.tables.write.run_writer import RunLayout, write_runs

if TYPE_CHECKING:
    from cohabit.query.execute.tasks import FragmentTask, OpenQuery

    Job = BucketTask | Bundle | FragmentTask

Output = TypeVar("Output")
Finish = Callable[[Iterator[Any], TaskContext], Iterator[Output]]
"""Turns a task's outputs into what the consumer wants, while still on the task's core."""

_SURELY_IN_FILES = 16 * MIB
HELD_BYTES = 96 * MIB
"""The most memory for rows that wait to be added up. The rest can wait on disk."""


class Executor:
    """One run of a plan. What its exchanges leave on the nodes is removed when it is closed."""

    def __init__(self, plan: Plan, runner: Runner, meter: Meter) -> None:
        self._runner = runner
        self._meter = meter
        self._stack = ExitStack()
        self.last_stage: tuple[Runner, Sequence[Task[Any]]] | None = None
        """The tasks that give the result, unless the caller computes it. `--into` repeats some."""
        self._has_files = False
        self._deliveries: dict[PlanStep, Delivery] = {}
        self._commit = plan.commit or max(
            (each.view.commit for each in plan.layout.inputs), default=0
        )
        is_limited = runner.budget is not None
        # A cycle would keep the plan's lease until the next garbage collection.
        self._stages = Stages(
            weakref.proxy(self), self._commit, runner.cluster, is_limited, plan.buckets, meter
        )

    def close(self) -> None:
        self._stack.close()

    def outputs(
        self, step: PlanStep, finish: Finish[Output], *, is_final: bool = True
    ) -> Generator[Output, None, None]:
        """Run the stage that ends in `step`. Rows that are not final go into another DuckDB."""
        if isinstance(step, AddUp):
            yield from self._added_up(step, finish)
        elif isinstance(step, Fragment) and self._is_for_caller(step):
            with (
                self.opened(step, is_final=is_final) as query,
                # Ctrl-C cannot reach a thread that waits for DuckDB's rows, so another one waits.
                closing(stream_in_order([query.rows], 1, most_waiting=1)) as tables,
            ):
                yield from finish(tables, query.context)
        else:
            jobs, runner = self._jobs(step, is_final)
            tasks = self._tasks(step, jobs, finish)
            if is_final:
                self.last_stage = runner, tasks
            yield from runner.run(_activity(step), tasks)

    @contextmanager
    def opened(self, step: Fragment, *, is_final: bool = True) -> Iterator["OpenQuery"]:
        """Yield a DuckDB in this process that has all of a fragment's inputs."""
        budget, threads = self._runner.budget, thread_count()
        if budget is not None and any(isinstance(each, Gather) for each in step.inputs):
            budget = MemoryBudget(budget.bytes // 2)
        if budget is not None:
            threads = _for_columns(budget, step).tasks(threads)
        task, runner = self._stages.whole_task(step, is_final=is_final), self._runner
        with ExitStack() as stack:
            memory_bytes = budget.bytes if budget else None
            context = stack.enter_context(
                as_task(runner.cluster, task.files, runner.metrics, memory_bytes)
            )
            count_reads(self._meter.files(step), context)
            with self._within(budget):
                query = stack.enter_context(task.opened(context, threads))
            yield query

    def scans(self, step: Sort | ShapeJoin) -> ByBucket:
        if isinstance(step, ShapeJoin):
            return self._stack.enter_context(step.pairings.prepared(self._runner))
        notice(
            f"{step.scans()[0].table.owner} is not bucketed as this query needs, so it is shuffled"
        )
        return retrying(partial(self._sorted, step))

    def sizes(self, step: Shuffle) -> dict[int, float]:
        return self._delivery(step).sizes()

    def arriving(self, step: Exchange, buckets: Sequence[int] | None) -> Arriving:
        if isinstance(step, Gather):
            return lambda context: self._gathered(step)
        return self._delivery(step).arriving(buckets)

    @contextmanager
    def _within(self, budget: MemoryBudget | None) -> Iterator[None]:
        """Keep the stages that run in this block to a smaller budget."""
        before, self._runner = self._runner, replace(self._runner, budget=budget)
        try:
            yield
        finally:
            self._runner = before

    def _is_for_caller(self, step: Fragment) -> bool:
        """Return whether a fragment runs here: by plan, or as its inputs are few and here."""
        return step.partitioning is Place.CALLER or all(
            isinstance(each, Broadcast | Shuffle) and self._delivery(each).is_held
            for each in step.inputs
        )

    def _jobs(self, step: PlanStep, is_final: bool) -> "tuple[Sequence[Job], Runner]":
        """Return the work of a stage's tasks, and a runner whose budget suits their columns."""
        budget = self._runner.budget
        if isinstance(step, Fragment):
            jobs = self._stages.fragment_tasks(step, is_final=is_final)
            return jobs, replace(self._runner, budget=budget and _for_columns(budget, step))
        assert isinstance(step, BucketStep)
        work = self._stages.bucket_tasks(step)
        budget = budget and wide_tables.for_buckets(
            budget, step, [each.scans for each in work], self._stages.slots
        )
        return self._stages.bundled(step, work), replace(self._runner, budget=budget)

    def _tasks(
        self, step: PlanStep, jobs: "Sequence[Job]", finish: Finish[Output]
    ) -> list[Task[Output]]:
        received = [self._deliveries[e] for e in step.own_exchanges() if e in self._deliveries]
        recover, labels = partial(_recover, received) if received else None, self._meter.files(step)

        def work(job: Any) -> Callable[[TaskContext], Generator[Any, None, None]]:
            # EXPLAIN ANALYZE has its figures from the fragment's own task.
            columns = step.looks_up if isinstance(step, Fragment) and not self._meter.labels else ()
            return partial(looked_up, job, columns) if columns else job.run

        def task(job: "Job") -> Task[Output]:
            files = job.files
            own = {f.path: labels[f.path] for f in files if f.path in labels} if labels else labels
            return Task(partial(_run, work(job), finish, own), files, recover=recover)

        return list(map(task, jobs))

    def _gathered(
        self, step: Gather, totals: Totals | None = None
    ) -> Generator[pa.Table, None, None]:
        counts, (source,) = self._runner.metrics.counts, step.inputs
        merge = merging.merge_of(step, totals, self._commit)
        is_merged = is_wide(self._runner.cluster, source)
        finish = partial(merging.merged, merge) if merge and is_merged else unchanged
        with closing(self.outputs(source, finish, is_final=False)) as tables:
            for table in measured(self._meter.label(step), tables, counts):
                counts[SHUFFLED_BYTES] += (size := table.nbytes)
                Figures(len(table), size).add_to(counts, moved_label(step))
                yield table

    def _added_up(self, step: AddUp, finish: Finish[Output]) -> Iterator[Output]:
        runner, (gather,) = self._runner, step.inputs
        assert isinstance(gather, Gather)
        held = min(HELD_BYTES, runner.budget.bytes // 8) if runner.budget else HELD_BYTES
        with (
            self._within(runner.budget and MemoryBudget(runner.budget.bytes - 2 * held)),
            as_task(runner.cluster, [], runner.metrics, None) as context,
            scratch(context, self._commit) as directory,
            closing(self._gathered(gather, step.totals)) as tables,
        ):
            rows = step.totals.add_up(tables, Workspace(held, directory))
            yield from finish(measured(self._meter.label(step), rows, context.counts), context)

    @cached_property
    def _working_files(self) -> Commit:
        return self._stack.enter_context(working_files(self._runner.cluster, may_stay_empty=True))

    def _note_files(self) -> None:
        if not self._has_files:
            self._stack.enter_context(note_files(self._runner.cluster, self._working_files))
        self._has_files = True

    def _delivery(self, step: Exchange) -> Delivery:
        if step not in self._deliveries:
            if step.size > _SURELY_IN_FILES:
                self._note_files()
            try:
                self._deliveries[step] = self._sent(step)
            finally:
                if step not in self._deliveries or not self._deliveries[step].is_held:
                    self._note_files()
        return self._deliveries[step]

    def _sent(self, step: Exchange) -> Delivery:
        """Run the stage below a shuffle or a broadcast, and return where its rows wait."""
        (source,), wanted, metrics = step.inputs, step.partitioning, TaskMetrics()
        assert isinstance(source, Fragment)
        is_shuffle = isinstance(wanted, Partitioning)
        buckets = wanted.buckets if isinstance(wanted, Partitioning) else 1
        rows = exchange_in(self._working_files, [SLOT], buckets, is_everywhere=not is_shuffle)
        relay = Relay(self._runner.cluster, rows)
        rows = relay.first
        most = deliveries.HELD_SHUFFLE_BYTES if is_shuffle else deliveries.HELD_BROADCAST_BYTES
        if isinstance(step, Broadcast) and step.is_in_process:
            most = deliveries.HELD_IN_PROCESS_BYTES
        sender, label = Sender(rows.shuffle_writer, len(step.key), most), self._meter.label(step)
        sent: list[Sent]
        is_final = step.prototype is None
        if self._is_for_caller(source):
            with timed(label, metrics.counts):
                sent = list(self.outputs(source, sender, is_final=is_final))
            rows.blocks += [block for each in sent if isinstance(each, list) for block in each]
        else:
            jobs, runner = self._jobs(source, is_final)
            tasks = self._tasks(source, jobs, replace(sender, most_held=most // (len(jobs) or 1)))
            with timed(label, metrics.counts):
                sent = list(replace(runner, metrics=metrics).run("querying", tasks))
            pairs = zip(sent, tasks, strict=True)
            origins = [Origin(each, task) for each, task in pairs if isinstance(each, list)]
            rows.add(origins, partial(_sent_again, runner))
        with timed(label, metrics.counts):
            rows = relay.finish(self._runner)
        held = [each for each in sent if isinstance(each, pa.Table)]
        if is_shuffle and rows.blocks:
            # Wherever these tasks ran, their rows left for other buckets.
            metrics.local_tasks = 0
        size = sum(each.nbytes for each in held) + sum(each.file_bytes for each in rows.blocks)
        for each in label, moved_label(step):
            Figures(rows.rows + sum(map(len, held)), size).add_to(metrics.counts, each)
        self._runner.metrics.add(metrics)
        return Delivery(rows, held)

    def _sorted(self, step: Sort) -> ByBucket:
        """Shuffle a table, and write each new bucket as sorted runs."""
        (shuffle,), (scan,), runner = step.inputs, step.scans(), self._runner
        assert isinstance(step.partitioning, Partitioning)
        cluster, table, beside, reads = runner.cluster, scan.table, step.beside, TaskMetrics()
        on_progress, counts = partial(runner.progress, "shuffling"), runner.metrics.counts
        layout = RunLayout(step.schema, step.key, next(iter(step.order[len(step.key) :]), None))
        with exchanging(cluster, step.key, step.partitioning.buckets) as exchange:
            with timed(self._meter.label(shuffle), counts):
                reading, convert = replace(runner, metrics=reads), partial(as_key, table.owner)
                relay = Relay(cluster, exchange)
                redistribute(reading, relay.first, table, scan.runs(), layout, convert)
                rows = relay.finish(runner)
            with timed(self._meter.label(step), counts):
                runs = write_runs(
                    self._stack.enter_context(working_files(cluster)),
                    SHUFFLE_DIRECTORY,
                    rows,
                    layout,
                    lambda b: beside.record.group.locator(b) if beside else f"/shuffle/{b}",
                    on_progress,
                    runner.budget,
                )
        sent = sum(block.file_bytes for block in rows.blocks)
        Figures(rows.rows, sent).add_to(counts, moved_label(shuffle))
        size = sum(run.file.size for run in runs)
        reads.local_tasks, reads.counts[SHUFFLED_BYTES] = 0, size
        runner.metrics.add(reads)
        read = Figures(bytes=reads.bytes_local + reads.bytes_remote)
        read.add_to(counts, self._meter.label(scan))
        for each in shuffle, step:
            Figures(rows.rows, size).add_to(counts, self._meter.label(each))
        return {b: [Scan(own, step.schema, step.key)] for b, own in by_bucket(runs).items()}


def unchanged(tables: Iterator[pa.Table], context: TaskContext) -> Iterator[pa.Table]:
    return tables


def _activity(step: PlanStep) -> str:
    return step.activity if isinstance(step, BucketStep) else "querying"


def _for_columns(budget: MemoryBudget, step: Fragment) -> MemoryBudget:
    scanned = (each for each in step.inputs if isinstance(each, TableScan | BucketStep))
    return wide_tables.for_duckdb(budget, sum(len(each.schema or ()) for each in scanned))


def _run(
    job: Callable[[TaskContext], Generator[Any, None, None]],
    finish: Finish[Output],
    labels: Mapping[str, Sequence[str]],
    context: TaskContext,
) -> Iterator[Output]:
    count_reads(labels, context)
    with closing(job(context)) as outputs:
        yield from finish(outputs, context)


def _recover(received: Sequence[Delivery], error: LostRowsError) -> bool:
    answers = [each.recover(error) for each in received]
    return any(answers)


def _sent_again(runner: Runner, tasks: list[Task[Sent]]) -> list[list[ShuffleBlock]]:
    """Run senders again. Their rows have been counted, and their progress shown."""
    sent = runner.quiet().run("querying", tasks)
    return [each if isinstance(each, list) else [] for each in sent]
