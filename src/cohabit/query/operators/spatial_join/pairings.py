"""Divides a spatial join into tasks, and runs what those need to know first."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cohabit.catalog.records import Run
from cohabit.common.geometry import Box
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import Output, Task, TaskContext
from cohabit.query.operators.spatial_join import border, radii
from cohabit.query.operators.spatial_join.border import Wanted
from cohabit.query.operators.spatial_join.task import DISTANCE, RunPairing, SpatialJoin
from cohabit.spatial.cells import rectangles
from cohabit.spatial.reach import Reach, stacked
from cohabit.tables.read.run_filter import ALL, RunFilter
from cohabit.tables.read.snapshot import Snapshot, bounds_of, by_bucket
from cohabit.tables.shuffle.blocks import SLOT
from cohabit.tables.shuffle.exchange import exchanging


@dataclass(frozen=True)
class LayerJoin:
    """A join of two layers by their own shapes."""

    job: SpatialJoin
    left: Snapshot
    right: Snapshot
    selections: tuple[RunFilter, RunFilter] = (ALL, ALL)
    """The runs that each side's filter leaves."""

    @property
    def shares_cells(self) -> bool:
        group = self.left.record.group
        return group == self.right.record.group and not group.has_blocks

    def larger_first(self) -> "LayerJoin":
        """Swap the sides of an inner join by distance, so that the fewer shapes are sent."""
        job = self.job
        if job.match.predicate or job.match.nearest or job.keeps_left or job.right.reprojection:
            return self
        if self.left.rows >= self.right.rows:
            return self
        outputs = {
            output: (side if side == DISTANCE else 1 - side, name)
            for output, (side, name) in job.outputs.items()
        }
        job = replace(job, left=job.right, right=job.left, outputs=outputs)
        return LayerJoin(job, self.right, self.left, self.selections[::-1])

    def pairings(self) -> list[RunPairing]:
        """Pair the runs from the catalog alone, without what other tasks must find out first."""
        if self.job.match.predicate is None:
            return [pairing for pairing, _ in self._by_left()]
        return list(self._in_cells().values() if self.shares_cells else self._where_runs_overlap())

    @contextmanager
    def prepared(self, runner: Runner) -> Iterator[list[RunPairing]]:
        with ExitStack() as stack:
            if self.job.match.predicate is None:
                yield self._with_borders(runner, stack)
            elif self.shares_cells and self.job.keeps_left:
                yield self._with_matched_copies(runner)
            else:
                yield self.pairings()

    def _runs(self, side: int, *, with_copies: bool = False) -> list[Run]:
        layer = (self.left, self.right)[side]
        runs, selection = layer.runs(with_copies=with_copies), self.selections[side]
        return [run for run in runs if selection.has(run)]

    def _units(self, side: int) -> list[list[Run]]:
        runs, group = self._runs(side), (self.left, self.right)[side].record.group
        return [[run] for run in runs] if group.has_blocks else [*by_bucket(runs).values()]

    def _in_cells(self) -> dict[int, RunPairing]:
        left, right = (by_bucket(self._runs(side, with_copies=True)) for side in (0, 1))
        cells, pairings = rectangles(self.left.space.cuts), {}
        for cell, runs in left.items():
            others = _meeting(right.get(cell, []), runs)
            met = _meeting(runs, others)
            if kept := [r for r in runs if r in met or (self.job.keeps_left and not r.is_copy)]:
                pairings[cell] = RunPairing(kept, others, cells[cell])
        return pairings

    def _with_matched_copies(self, runner: Runner) -> list[RunPairing]:
        """Pair each cell's runs, and note the left shapes whose copies match in other cells.

        A row is unmatched only if its copies find nothing either, so they are tried first.
        """
        pairings, matched = self._in_cells(), defaultdict(set)
        copies = [replace(m, left=[r for r in m.left if r.is_copy]) for m in pairings.values()]
        match = partial(self.job.matched_copies, self.left.space.cuts)
        work = [_task(partial(match, m), *m.left, *m.right) for m in copies if m.left]
        for found in runner.run("matching", work):
            for cell, digest in found:
                matched[cell].add(digest)
        return [replace(m, matched_elsewhere=frozenset(matched[c])) for c, m in pairings.items()]

    def _where_runs_overlap(self) -> Iterator[RunPairing]:
        """Pair overlapping blocks, as in the paper. A left join keeps a block's pairs together."""
        others, is_placed = self._units(1), self.job.right.reprojection is None
        for unit in self._units(0):
            met = [_meeting(each, unit) for each in others] if is_placed else others
            if self.job.keeps_left:
                yield RunPairing(unit, [run for each in met for run in each])
            else:
                yield from (RunPairing(unit, each) for each in met if each)

    def _by_left(self) -> list[tuple[RunPairing, Box | None]]:
        """Make a pairing wherever left shapes are stored, with its cell if the layers share it."""
        if not self.shares_cells:
            return [(RunPairing(unit, []), None) for unit in self._units(0)]
        right, cells = by_bucket(self._runs(1, with_copies=True)), rectangles(self.left.space.cuts)
        return [
            (RunPairing(runs, right.get(cell, [])), cells[cell])
            for cell, runs in by_bucket(self._runs(0)).items()
        ]

    def _with_borders(self, runner: Runner, stack: ExitStack) -> list[RunPairing]:
        job, planned, units = self.job, self._by_left(), self._units(1)
        wanted = list(map(Wanted, self._reaches(runner, planned, units), (c for _, c in planned)))
        bounds = stacked(list(map(bounds_of, units)))
        takers, sources = defaultdict[int, dict[int, Wanted]](dict), defaultdict(list)
        for slot, ((pairing, cell), each) in enumerate(zip(planned, wanted, strict=True)):
            is_near = np.ones(len(units)) if job.right.reprojection else each.reach.meets(bounds)
            for number in np.flatnonzero(is_near).tolist():
                if cell is None or units[number][0].bucket != pairing.left[0].bucket:
                    takers[number][slot] = each
                    sources[slot].append(number)
        pairings = [pairing for pairing, _ in planned]
        if takers:
            rows = stack.enter_context(exchanging(runner.cluster, [SLOT], len(planned)))
            work = [
                _task(
                    partial(border.send, job.right, units[n], own, rows.shuffle_writer), *units[n]
                )
                for n, own in takers.items()
            ]
            sent = {}
            for number, found in zip(takers, list(runner.run("sending", work)), strict=True):
                sent[number] = range(len(rows.blocks), len(rows.blocks) + len(found))
                rows.blocks += found
            for slot, numbers in sources.items():
                runs = [run for number in numbers for run in units[number]]
                blocks = [block for number in numbers for block in sent[number]]
                if (own := border.received(wanted[slot], runs, rows, blocks, slot)).places:
                    pairings[slot] = replace(pairings[slot], border=own)
        return [each for each in pairings if job.keeps_left or each.right or each.border]

    def _reaches(
        self, runner: Runner, planned: list[tuple[RunPairing, Box | None]], units: list[list[Run]]
    ) -> list[Reach]:
        job, match = self.job, self.job.match
        if match.nearest is None:
            boxes = (stacked([run.bounds for run in each.left]) for each, _ in planned)
            return [Reach.around(match.metric, own, match.distance, 2) for own in boxes]
        bounds = stacked(list(map(bounds_of, units)))
        work = [
            _task(partial(radii.local_reach, job, each, cell, bounds), *each.left, *each.right)
            for each, cell in planned
        ]
        reaches = list(runner.run("measuring", work))
        if not any(np.isinf(each.radii).any() for each in reaches):
            return reaches
        sample = runner.run(
            "sampling", [_task(partial(radii.sampled, job, unit), *unit) for unit in units]
        )
        return radii.bounded(job, reaches, list(sample))


def _meeting(runs: Sequence[Run], others: Sequence[Run]) -> list[Run]:
    around = bounds_of(others)
    return [run for run in runs if around and run.bounds and run.bounds.overlaps(around)]


def _task(run: Callable[[TaskContext], Iterator[Output]], *runs: Run) -> Task[Output]:
    return Task(run, [each.file for each in runs])
