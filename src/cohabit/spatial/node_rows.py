"""Samples and divides a layer's rows on the nodes that have them. The driver gets only boxes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common.feedback import Progress
from cohabit.common.geometry import GEOMETRY
from cohabit.errors import LostRowsError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.spatial.division import BlockExtents, Division, add_extents
from cohabit.spatial.sample import BoxSample
from cohabit.tables.read.scan import Scan, read_pieces, read_whole
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import Snapshot
from cohabit.tables.shuffle.blocks import SLOT, BucketSlices
from cohabit.tables.shuffle.exchange import (
    Origin,
    ShuffleBlock,
    ShuffleWriter,
    WaitingBlocks,
    exchanging,
)

Output = TypeVar("Output")

_SHAPES_ALONE = pa.schema([(GEOMETRY, pa.binary())])


@dataclass(frozen=True)
class _Stored:
    """One task's rows, in runs that are on the same nodes."""

    runs: list[Run]
    schema: pa.Schema

    @property
    def bytes(self) -> float:
        return sum(run.memory_bytes for run in self.runs)

    def task(self, run: Callable[[TaskContext], Iterator[Output]]) -> Task[Output]:
        return Task(run, [each.file for each in self.runs])

    def tables(self, task: TaskContext) -> Iterator[pa.Table]:
        return read_pieces(task.reader, Scan(self.runs, self.schema, ()), slice_bytes(task) // 4)

    def add_to(self, sample: BoxSample, task: TaskContext) -> None:
        for run in self.runs:
            shapes = read_whole(task.reader, run, Scan([run], _SHAPES_ALONE, ()))
            sample.add_rows(shapes, max(0, run.memory_bytes - shapes.nbytes) / run.rows)


@dataclass(frozen=True)
class _Waiting:
    """One task's rows, in a working file."""

    slices: BucketSlices
    bytes: float

    def task(self, run: Callable[[TaskContext], Iterator[Output]]) -> Task[Output]:
        return Task(run, near=[node] if (node := self.slices.node) else ())

    def tables(self, task: TaskContext) -> Iterator[pa.Table]:
        return iter(self.slices.read(task.storage))

    def add_to(self, sample: BoxSample, task: TaskContext) -> None:
        for table in self.tables(task):
            sample.add_rows(table)


_Part = _Stored | _Waiting


class NodeRows:
    """The `LayerRows` that are on the nodes. A lost node costs only the parts that it had."""

    def __init__(
        self,
        cluster: Cluster,
        parts: Sequence[_Part],
        progress: Progress,
        budget: MemoryBudget | None = None,
        waiting: WaitingBlocks | None = None,
    ) -> None:
        self._cluster, self._parts, self._waiting = cluster, parts, waiting
        self._progress, self._budget = progress, budget
        self._sample: BoxSample | None = None

    @property
    def has_rows(self) -> bool:
        return bool(self._parts)

    def sample(self) -> BoxSample:
        if self._sample is None:
            whole = BoxSample()
            of_part = partial(_sampled, sum(part.bytes for part in self._parts))
            for own in self._run("sampling", of_part, self._parts):
                whole.add(own.boxes, own.weights, own.bytes)
            self._sample = whole
        return self._sample

    @contextmanager
    def divided(self, division: Division) -> Iterator[tuple[WaitingBlocks, BlockExtents]]:
        with exchanging(self._cluster, [SLOT], division.slots) as rows:
            scatter = partial(_scattered, rows.shuffle_writer, division)

            def again(parts: list[_Part]) -> list[list[ShuffleBlock]]:
                return [blocks for blocks, _ in self._run("dividing", scatter, parts)]

            found: BlockExtents = {}
            origins, outputs = [], self._run("dividing", scatter, self._parts)
            for part, (blocks, extents) in zip(self._parts, outputs, strict=True):
                origins.append(Origin(blocks, part))
                add_extents(found, extents)
            rows.add(origins, again)
            yield rows, found

    def _run(
        self,
        stage: str,
        work: Callable[[_Part, TaskContext], Iterator[Output]],
        parts: Sequence[_Part],
    ) -> list[Output]:
        """Run `work` on each part, for one output each. Rows that a node loses are made again."""
        done: list[Output] = []
        while left := parts[len(done) :]:
            tasks = [part.task(partial(work, part)) for part in left]
            on_progress = partial(self._progress, stage)
            outputs = run_tasks(self._cluster, tasks, TaskMetrics(), on_progress, self._budget)
            try:
                with closing(outputs):
                    for output in outputs:
                        done.append(output)
            except LostRowsError as error:
                if self._waiting is None or not self._waiting.make_again({error.node}):
                    raise
        return done


def stored_rows(
    cluster: Cluster, layers: Sequence[tuple[Snapshot, Sequence[Run]]], progress: Progress
) -> NodeRows:
    parts = []
    for layer, runs in layers:
        by_place = defaultdict(list)
        for run in runs:
            by_place[run.bucket, run.file.locator].append(run)
        parts += [_Stored(own, layer.schema) for own in by_place.values()]
    return NodeRows(cluster, parts, progress)


def waiting_rows(
    cluster: Cluster, rows: WaitingBlocks, progress: Progress, budget: MemoryBudget | None = None
) -> NodeRows:
    """Return the `NodeRows` for rows that wait on the nodes, in an exchange with one bucket."""
    parts = [
        _Waiting(rows.slices(0, [index]), block.memory_bytes)
        for index, block in enumerate(rows.blocks)
    ]
    return NodeRows(cluster, parts, progress, budget, rows)


def _sampled(whole_bytes: float, part: _Part, task: TaskContext) -> Iterator[BoxSample]:
    sample = BoxSample(whole_bytes)
    part.add_to(sample, task)
    yield sample


def _scattered(
    shuffle_writer: ShuffleWriter, division: Division, part: _Part, task: TaskContext
) -> Iterator[tuple[list[ShuffleBlock], BlockExtents]]:
    found: BlockExtents = {}

    def tables() -> Iterator[pa.Table]:
        for table, extents in (division.of(t) for t in part.tables(task) if t.num_rows):
            add_extents(found, extents)
            yield table

    yield list(shuffle_writer(tables(), task)), found
