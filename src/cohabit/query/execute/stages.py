"""Divides a stage into tasks: one for a bucket, a share of a large one or some small ones."""

from collections import defaultdict
from collections.abc import Collection, Generator, Hashable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil, inf
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Protocol

from cohabit.catalog.records import StoredFile
from cohabit.common.units import MIB
from cohabit.files.runtime import runner
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import TaskContext
from cohabit.placement.topology import Node
from cohabit.query.execute.figures import Meter
from cohabit.query.plan.steps import (
    Broadcast,
    BucketStep,
    ByBucket,
    Compute,
    Exchange,
    Fragment,
    KeyOperator,
    OfRows,
    Partitioning,
    Place,
    PlanStep,
    ShapeJoin,
    Shuffle,
    Sort,
    TableScan,
)
from cohabit.tables.read.key_ranges import WHOLE, BucketShare, in_share, shares
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import GivenTable
from cohabit.tables.write.run_writer import schema_digest

if TYPE_CHECKING:
    from cohabit.query.execute.deliveries import Arriving
    from cohabit.query.execute.tasks import FragmentTask
    from cohabit.query.execute.views import TaskView

STREAMED_BYTES = 1024 * MIB
FEWEST_RECEIVED_BYTES = 4 * MIB
"""The least shuffled input that is worth a task of its own."""


class EarlierStages(Protocol):
    """What a stage gets from those that run before it."""

    def scans(self, step: Sort | ShapeJoin) -> ByBucket: ...

    def sizes(self, step: Shuffle) -> dict[int, float]:
        """Return the bytes of each bucket that has rows."""

    def arriving(self, step: Exchange, buckets: Sequence[int] | None) -> "Arriving":
        """Return a function that reads some buckets of an exchange, or all."""


@dataclass(frozen=True)
class BucketTask:
    """Runs a function over one bucket, or over a share of it."""

    compute: Compute
    scans: Sequence[Scan]
    share: BucketShare

    @property
    def files(self) -> list[StoredFile]:
        return [run.file for scan in self.scans for run in scan.runs]

    def run(self, context: TaskContext) -> Generator[Any, None, None]:
        if (own := in_share(context.reader, self.scans, self.share)) is not None:
            yield from self.compute(context, own)


@dataclass(frozen=True)
class Bundle:
    """Runs the tasks of some buckets one after another, so that their totals can be merged."""

    parts: Sequence[BucketTask]

    @property
    def files(self) -> list[StoredFile]:
        return [file for part in self.parts for file in part.files]

    def run(self, context: TaskContext) -> Generator[Any, None, None]:
        for part in self.parts:
            yield from part.run(context)


@dataclass(frozen=True)
class Stages:
    """Makes the tasks of the stages of one plan."""

    earlier: EarlierStages
    commit: int
    cluster: Cluster
    is_limited: bool
    """Whether there is a memory limit, under which a fragment has one task a bucket."""
    buckets: Collection[int] | None = None
    """The only buckets to run, if a refresh has narrowed the query."""
    meter: Meter = Meter()  # noqa: RUF009 - it is immutable
    _scans: dict[PlanStep, ByBucket] = field(default_factory=dict, init=False)

    @cached_property
    def slots(self) -> int:
        return self.cluster.engine.slots()

    def scans(self, step: PlanStep) -> ByBucket:
        """Return the runs that a step reads in each bucket that is worth a task."""
        if step not in self._scans:
            self._scans[step] = self._found_scans(step)
        return self._scans[step]

    def _found_scans(self, step: PlanStep) -> ByBucket:
        if isinstance(step, Shuffle):
            return {bucket: [] for bucket in self.earlier.sizes(step)}
        if isinstance(step, Fragment):
            inputs = filter(_is_partitioned, step.inputs)
            buckets = {bucket for each in inputs for bucket in self.scans(each)}
            return {b: self._task(step, [b], is_final=True).bucket_scans for b in buckets}
        if isinstance(step, Sort | ShapeJoin):
            return self.earlier.scans(step)
        if isinstance(step, TableScan):
            return step.by_bucket()
        if isinstance(step, Broadcast):
            # A stored table need not move first, as any task can read it where it is.
            return {0: [scan.over(scan.runs()) for scan in step.scans()]}
        assert isinstance(step, BucketStep)
        filled = {b for each in filter(_is_partitioned, step.inputs) for b in self.scans(each)}
        filled = filled if step.buckets is None else filled.intersection(step.buckets)
        if isinstance(step, KeyOperator) and step.of_rows:
            events = self.scans(step.inputs[0])
            return {
                b: [*events[b], *(self._scan(each, b) for each in step.inputs[1:])]
                for b in sorted(filled.intersection(events))
            }
        found = {b: [self._scan(each, b) for each in step.inputs] for b in sorted(filled)}
        return {b: own for b, own in found.items() if step.has_output([bool(s.runs) for s in own])}

    def bucket_tasks(self, step: BucketStep) -> list[BucketTask]:
        scans = {b: own for b, own in self.scans(step).items() if self._is_wanted(b)}
        is_divided = step.is_by_key and not (isinstance(step, KeyOperator) and step.resumed)
        sizes = {b: sum(s.wanted_bytes for s in own) * is_divided for b, own in scans.items()}
        return [
            BucketTask(self._compute(step, b), scans[b], share)
            for b, of_bucket in shares(sizes, self.slots).items()
            for share in of_bucket
        ]

    def bundled(self, step: BucketStep, work: list[BucketTask]) -> Sequence[BucketTask | Bundle]:
        """Bundle the tasks of a wide operator whose rows are totals, which have no order."""
        has_totals = isinstance(step, KeyOperator) and step.schema is None
        if not has_totals or self.is_limited or not is_wide(self.cluster, step):
            return work
        scans = {number: task.scans for number, task in enumerate(work)}
        sizes = {
            number: sum(scan.memory_bytes for scan in task.scans) / task.share.of
            for number, task in enumerate(work)
        }
        found = self._bundles(step, sizes, scans, self.slots)
        return [Bundle([work[number] for number in each]) for each in found]

    def fragment_tasks(self, step: Fragment, *, is_final: bool) -> "list[FragmentTask]":
        """Make a fragment's tasks. A bucket with no rows in any of its inputs gets none."""
        stored: ByBucket = defaultdict(list)
        sizes: dict[int, float] = defaultdict(float)
        for each in filter(_is_partitioned, step.inputs):
            for bucket, own in self.scans(each).items():
                stored[bucket] += own
                sizes[bucket] += sum(scan.memory_bytes for scan in own)
            for bucket, size in (
                self.earlier.sizes(each).items() if isinstance(each, Shuffle) else ()
            ):
                sizes[bucket] += size
        buckets = sorted(filter(self._is_wanted, sizes))

        def task(bundle: list[int], share: BucketShare = WHOLE) -> "FragmentTask":
            return replace(self._task(step, bundle, is_final=is_final), share=share)

        if step.partitioning is Place.ONE_TASK:
            return [task(buckets or [0])]
        is_by_key, slots = step.is_by_key, 1 if self.is_limited else self.slots
        wanted = {b: sum(scan.wanted_bytes for scan in stored[b]) * is_by_key for b in buckets}
        divided, small = shares(wanted, slots), {}
        has_runs = any(stored.values())
        has_operator = any(type(each) is KeyOperator for each in step.inputs)
        if not ((is_final and has_runs) or self.is_limited or has_operator):
            small = {bucket: sizes[bucket] for bucket in buckets if divided[bucket] == [WHOLE]}
        if not has_runs:
            slots = min(slots, 1 + int(sum(small.values()) // FEWEST_RECEIVED_BYTES))
        alone = [task([b], share) for b in buckets if b not in small for share in divided[b]]
        return alone + list(map(task, self._bundles(step, small, stored, slots)))

    def whole_task(self, step: Fragment, *, is_final: bool) -> "FragmentTask":
        """Make one task that has all rows of a fragment's inputs, for the caller to run."""
        return self._task(step, None, is_final=is_final)

    def _bundles(
        self,
        step: PlanStep,
        sizes: Mapping[int, float],
        scans: Mapping[int, Sequence[Scan]],
        slots: int,
    ) -> list[list[int]]:
        """Bundle small buckets into shared tasks, as DuckDB takes some 10 ms to start on a query.

        The bundles are of about equal size, and only buckets on the same nodes go together. In a
        wide stage few have all their nodes in common, so one is enough.
        """
        sizes = {bucket: size + 1 for bucket, size in sizes.items()}
        total = sum(sizes.values())
        wanted = total / (slots * ceil(total / (slots * STREAMED_BYTES))) if total else 0
        by_nodes: dict[Hashable, list[int]] = defaultdict(list)
        if is_wide(self.cluster, step) and len(sizes) > slots and any(scans.values()):
            by_nodes |= _dealt(sizes, scans, self.cluster.live_nodes())
        else:
            for bucket in sizes:
                nodes = {frozenset(run.file.nodes) for scan in scans[bucket] for run in scan.runs}
                by_nodes[frozenset(nodes)].append(bucket)
        found: list[list[int]] = []
        for together in by_nodes.values():
            parts, before = defaultdict(list), 0.0
            for bucket in together:
                parts[(before + sizes[bucket] / 2) // wanted].append(bucket)
                before += sizes[bucket]
            found += parts.values()
        return sorted(found)

    def _compute(self, step: BucketStep, bucket: int) -> Compute:
        """Return the function that gives a step's rows from its scans in one bucket."""
        compute, source = step.compute, step.inputs[0]
        if isinstance(step, KeyOperator) and step.of_rows and isinstance(source, Fragment):
            from cohabit.query.execute.tasks import PipedTask

            task = self._task(source, [bucket], is_final=True)
            compute = PipedTask(task, step.of_rows, step.is_by_key)
        elif isinstance(step, KeyOperator) and step.of_rows and isinstance(source, Shuffle):
            compute = partial(_of_shuffle, self.earlier.arriving(source, [bucket]), step.of_rows)
        elif isinstance(step, KeyOperator):
            compute = step.resumed.get(bucket, compute)
        return self.meter.compute(step, compute)

    def _task(self, step: Fragment, buckets: list[int] | None, *, is_final: bool) -> "FragmentTask":
        # DuckDB takes long to import, and many commands do without it.
        from cohabit.query.execute.tasks import FragmentTask

        views = [
            self._view(name, each, buckets if _is_partitioned(each) else None)
            for name, each in zip(step.tables, step.inputs, strict=True)
        ]
        return FragmentTask(
            sql=step.sql,
            pipeline=step.pipeline,
            views=views,
            commit=self.commit,
            is_final=is_final,
            copies_tables=step.copies_tables,
            label=self.meter.label(step),
        )

    def _view(self, name: str, step: PlanStep, buckets: list[int] | None) -> "TaskView":
        """Build a task's view of an input. A stored one has a scan for each of its buckets."""
        from cohabit.query.execute.views import Received, TaskView

        view = TaskView(name, step.schema, [], is_bucketed=buckets is not None)
        if isinstance(step, Exchange):
            assert step.prototype is not None
            return replace(
                view, received=Received(step.prototype, self.earlier.arriving(step, buckets))
            )
        if isinstance(step, BucketStep):
            if not (filled := [bucket for bucket in buckets or () if bucket in self.scans(step)]):
                return replace(view, compute=_no_rows)
            own = [scan for bucket in filled for scan in self.scans(step)[bucket]]
            return replace(view, scans=own, compute=self._compute(step, filled[0]))
        assert isinstance(step, TableScan)
        if isinstance(step.table, GivenTable):
            return replace(view, rows=step.table.given.select(step.schema.names))
        own = [self._scan(step, b) for b in buckets] if buckets else [step.over(step.runs())]
        return replace(view, scans=own, digest=schema_digest(step.table.schema))

    def _scan(self, step: PlanStep, bucket: int) -> Scan:
        """Return an input's one scan in a bucket, which may have no runs."""
        if found := self.scans(step).get(bucket if _is_partitioned(step) else 0):
            return found[0]
        return step.over([]) if isinstance(step, TableScan) else Scan([], step.schema, step.key)

    def _is_wanted(self, bucket: int) -> bool:
        return self.buckets is None or bucket in self.buckets


def is_wide(cluster: Cluster, step: PlanStep) -> bool:
    """Return whether a step has so many buckets that a driver must not deal with each."""
    buckets = step.partitioning.buckets if isinstance(step.partitioning, Partitioning) else 1
    return cluster.engine.is_distributed and buckets > runner.MOST_SINGLE_TASKS


def _dealt(
    sizes: Mapping[int, float], scans: Mapping[int, Sequence[Scan]], live: Mapping[str, Node]
) -> dict[Hashable, list[int]]:
    """Give each bucket to a node that has its largest run: the one that would finish first."""
    speeds = {name: node.speed for name, node in live.items()}
    seconds = defaultdict(lambda: inf, dict.fromkeys(live, 0.0))
    found: dict[Hashable, list[int]] = defaultdict(list)
    for bucket, size in sizes.items():
        files = [run.file for scan in scans[bucket] for run in scan.runs]
        holders = max(files, key=attrgetter("size")).nodes if files else ()
        node = min(holders, key=seconds.__getitem__, default="")
        seconds[node] += size / speeds.get(node, 1)
        found[node].append(bucket)
    return found


def _is_partitioned(step: PlanStep) -> bool:
    return isinstance(step.partitioning, Partitioning)


def _of_shuffle(
    arriving: "Arriving", of_rows: OfRows, context: TaskContext, scans: Sequence[Scan]
) -> Iterator[Any]:
    with closing(arriving(context)) as rows:
        yield from of_rows(context, rows, scans)


def _no_rows(context: TaskContext, scans: Sequence[Scan]) -> Iterator[Any]:
    return iter(())
