"""Joins two layers by how their shapes lie to each other."""

from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cohabit.catalog.records import Run, Space
from cohabit.common import crs, names
from cohabit.common.feedback import Progress, notice
from cohabit.common.geometry import GEOMETRY
from cohabit.common.names import Names
from cohabit.errors import UsageError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, run_tasks
from cohabit.query.execution import Execution, Finish, Output, ResultLayout
from cohabit.query.operators.join.columns import checked_filter, chosen_columns, column_sources
from cohabit.query.operators.spatial_join.task import RunPairing, SpatialJoin
from cohabit.spatial.cells import rectangles
from cohabit.tables.read.snapshot import Snapshot, bounds_of, by_bucket

PREDICATES = ("intersects", "contains", "within", "covers", "touches", "crosses", "overlaps")


def plan_sjoin(
    left: Snapshot,
    right: Snapshot,
    predicate: str,
    how: str,
    columns: Names | None,
    where: str | None,
    suffix: str,
) -> tuple[SpatialJoin, pa.Schema]:
    predicate = names.resolve(predicate, PREDICATES, "predicate", "sjoin")
    how, layers = names.resolve(how, ("inner", "left"), "join kind", "sjoin"), (left, right)
    reprojection = _reprojection(left, right)
    sources = column_sources(left, right, {GEOMETRY: GEOMETRY}, how, suffix)
    fields = {
        n: layers[s.taken[0]].schema.field(s.taken[1]).with_name(n) for n, s in sources.items()
    }
    chosen = chosen_columns(columns, sources, left, right, [GEOMETRY])
    condition = checked_filter("--where", where, pa.schema(fields.values()))
    used = {name: sources[name] for name in [*chosen, *(condition.columns if condition else [])]}
    taken = {source.taken for source in used.values()}
    first, second = (
        pa.schema(f for f in layer.schema if f.name == GEOMETRY or (side, f.name) in taken)
        for side, layer in enumerate(layers)
    )
    job = SpatialJoin(
        predicate=predicate,
        keeps_left=how == "left",
        reads=(first, second),
        sources=used,
        chosen=chosen,
        where=condition,
        reprojection=reprojection,
    )
    return job, pa.schema(map(fields.get, chosen))


class SpatialJoinExecution(Execution):
    """Runs a spatial join, as one task for each pairing of runs."""

    def __init__(
        self,
        cluster: Cluster,
        layers: Sequence[Snapshot],
        plan: tuple[SpatialJoin, pa.Schema],
        progress: Progress,
        budget: MemoryBudget | None,
    ) -> None:
        self._job, schema = plan
        self._left, self._right = layers
        super().__init__(
            cluster, ResultLayout(schema, layers, time=self._left.record.time), progress, budget
        )

    def outputs(
        self, finish: Finish[Output], metrics: TaskMetrics
    ) -> Generator[Output, None, None]:
        group = self._left.record.group
        if group == self._right.record.group and not group.has_blocks:
            pairings = self._in_cells(self._left.space, metrics)
        else:
            pairings = list(self._where_runs_overlap())
        tasks = [_task(partial(_finished, self._job, each, finish), each) for each in pairings]
        on_progress = partial(self.progress, "joining")
        yield from run_tasks(self.cluster, tasks, metrics, on_progress, self.budget)

    def _in_cells(self, space: Space, metrics: TaskMetrics) -> list[RunPairing]:
        left, right = (by_bucket(each.runs(with_copies=True)) for each in (self._left, self._right))
        cells, pairings = rectangles(space.cuts), {}
        for cell, runs in left.items():
            others = _meeting(right.get(cell, []), runs)
            met = _meeting(runs, others)
            if kept := [r for r in runs if r in met or (self._job.keeps_left and not r.is_copy)]:
                pairings[cell] = RunPairing(kept, others, cells[cell])
        if not self._job.keeps_left:
            return list(pairings.values())
        # A row is alone only if its copies find nothing either, so they are tried first.
        copies = [replace(m, left=[r for r in m.left if r.is_copy]) for m in pairings.values()]
        tasks = [
            _task(partial(self._job.matched_copies, space.cuts, m), m) for m in copies if m.left
        ]
        matched = defaultdict(set)
        on_progress = partial(self.progress, "matching")
        for found in run_tasks(self.cluster, tasks, metrics, on_progress, self.budget):
            for cell, digest in found:
                matched[cell].add(digest)
        return [replace(m, matched_elsewhere=frozenset(matched[c])) for c, m in pairings.items()]

    def _where_runs_overlap(self) -> Iterator[RunPairing]:
        """A task for each pair of blocks, as in the paper. A left join needs all pairs of one."""
        others = _units(self._right)
        for unit in _units(self._left):
            met = others if self._job.reprojection else [_meeting(each, unit) for each in others]
            if self._job.keeps_left:
                yield RunPairing(unit, [run for each in met for run in each])
            else:
                yield from (RunPairing(unit, each) for each in met if each)


def _reprojection(left: Snapshot, right: Snapshot) -> tuple[str, str] | None:
    target, source = left.space.crs, right.space.crs
    if crs.is_same(source, target):
        return None
    both = f"{right.owner} has {crs.shown(source)}, and {left.owner} {crs.shown(target)}"
    if source is None or target is None:
        raise UsageError(both, "load both with a --crs")
    notice(f"{both}, so each task reprojects it; loading it --with the other is faster")
    return source, target


def _units(layer: Snapshot) -> list[list[Run]]:
    runs = layer.runs()
    return [[run] for run in runs] if layer.record.group.has_blocks else [*by_bucket(runs).values()]


def _meeting(runs: Sequence[Run], others: Sequence[Run]) -> list[Run]:
    around = bounds_of(others)
    return [run for run in runs if around and run.bounds and run.bounds.overlaps(around)]


def _task(run: "partial[Iterator[Output]]", pairing: RunPairing) -> Task[Output]:
    return Task(run, [each.file for each in (*pairing.left, *pairing.right)])


def _finished(
    job: SpatialJoin, pairing: RunPairing, finish: Finish[Output], context: TaskContext
) -> Iterator[Output]:
    return finish(job.run(pairing, context), context)
