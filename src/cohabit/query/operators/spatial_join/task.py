"""What a task of a spatial join does with the runs that meet in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from math import inf

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from cohabit.catalog.records import Cuts, Run
from cohabit.common import arrays
from cohabit.common.compiled import Float64s, Int64s, Mask
from cohabit.common.geometry import PLANE, Box
from cohabit.common.units import MIB
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.spatial_join.border import Border
from cohabit.query.operators.spatial_join.sides import ShapeRows, SpatialSide, sorts
from cohabit.spatial.cells import cell_of
from cohabit.spatial.matching import matches, within
from cohabit.spatial.metrics import Metric
from cohabit.spatial.nearest import least
from cohabit.spatial.reach import Reach, stacked
from cohabit.spatial.shapes import Shapes
from cohabit.tables.read.slices import slice_bytes

LEFT, RIGHT, DISTANCE = range(3)
NO_COLUMN = pa.field(" pair", pa.bool_())
"""A placeholder column, for pairs that are only counted."""

_PIECE_BYTES = 32 * MIB
_STREAMED_BYTES = 8 * MIB
_IS_OWN = " own"

_Pairs = tuple[pa.Table, Int64s, Int64s, Float64s | None]
"""Some right rows; and for each pair its left row, its right row and its distance."""


@dataclass(frozen=True)
class Match:
    """Which pairs are joined: those for which the predicate holds, or else by their distance."""

    predicate: str | None = None
    metric: Metric = Metric()  # noqa: RUF009 - it is frozen
    distance: float = inf
    nearest: int | None = None

    @property
    def radius(self) -> float:
        return 0 if self.predicate else self.distance


@dataclass(frozen=True)
class RunPairing:
    """Runs of the two layers whose shapes may match, and the cell in which their pairs count."""

    left: Sequence[Run]
    right: Sequence[Run]
    cell: Box = PLANE
    matched_elsewhere: frozenset[bytes] = frozenset()
    """Digests of the cell's own left shapes whose copies have a match in another cell."""
    border: Border | None = None


@dataclass(frozen=True)
class SpatialJoin:
    """Joins the rows of one task. It is sent to the nodes, and keeps no state."""

    match: Match
    keeps_left: bool
    left: SpatialSide
    right: SpatialSide
    outputs: Mapping[str, tuple[int, str]]
    """The origin of each column of the result: LEFT or RIGHT and its name there, or DISTANCE."""

    def run(self, pairing: RunPairing, context: TaskContext) -> Iterator[pa.Table]:
        for part, others in self._parts(pairing, context):
            yield from self._joined(part, others, pairing)

    def probe(
        self, tables: Iterable[pa.Table], runs: Sequence[Run], context: TaskContext
    ) -> Iterator[pa.Table]:
        """Join left rows that may be anywhere, reading only the right runs that they reach."""
        most, bounds = slice_bytes(context), stacked([run.bounds for run in runs])
        for part in self.left.parts(tables, most // 4):
            reach = Reach.around(self.match.metric, part.shapes.boxes, self.match.radius, 16)
            near = [runs[number] for number in np.flatnonzero(reach.meets(bounds)).tolist()]
            others: Iterable[ShapeRows] = self.right.parts(
                self.right.tables(near, context, most), most
            )
            if sum(run.memory_bytes for run in near) <= most:
                others = list(others)
            yield from self._joined(part, others, RunPairing([], near))

    def matched_copies(
        self, cuts: Cuts, pairing: RunPairing, context: TaskContext
    ) -> Iterator[list[tuple[int, bytes]]]:
        """Yield the home cell and the digest of each left shape that has a match here.

        Equal shapes have equal matches, so a digest of the shape stands for the row.
        """
        job = replace(self, left=self.left.for_matching, right=self.right.for_matching)
        for part, others in job._parts(pairing, context):
            is_matched = np.zeros(len(part.shapes), np.bool_)
            for _, ours, _, _ in job._pairs(part, others, pairing.cell):
                is_matched[ours] = True
            rows = np.flatnonzero(is_matched)
            own_cells = cell_of(cuts, part.shapes.boxes[:2, rows]).tolist()
            yield list(zip(own_cells, _digests(part.shapes, rows), strict=True))

    def _parts(
        self, pairing: RunPairing, context: TaskContext
    ) -> Iterator[tuple[ShapeRows, Iterable[ShapeRows]]]:
        """Yield each left part with the right parts that it has to meet.

        The smaller side is held in memory. If that is the left, each of its parts reads the right.
        """
        most, border = slice_bytes(context), pairing.border
        small = min(most, _STREAMED_BYTES)
        left, right = (sum(run.memory_bytes for run in s) for s in (pairing.left, pairing.right))
        right += border.memory_bytes if border else 0
        holds_right = right <= (most if self.match.nearest else min(most, max(left, small)))

        def others(size: int) -> Iterator[ShapeRows]:
            own = self.right.tables(pairing.right, context, size)
            return self.right.parts(
                chain(own, border.tables(self.right, context) if border else ()), size
            )

        is_mirrored = self.left == self.right and list(pairing.left) == list(pairing.right)
        if is_mirrored and holds_right and not (border or self.keeps_left):
            own = list(others(2 * most))
            yield from ((part, own) for part in own)
            return
        size, kept = small if holds_right else most, None
        if self.match.nearest and not holds_right:
            size = max(1, most // self.match.nearest)
        for part in self.left.parts(self._left_tables(pairing.left, context, size), size):
            if holds_right:
                kept = list(others(2 * most)) if kept is None else kept
            yield part, others(most if self.match.nearest else small) if kept is None else kept

    def _left_tables(
        self, runs: Sequence[Run], context: TaskContext, size: int
    ) -> Iterator[pa.Table]:
        is_marked = self.keeps_left and any(run.is_copy for run in runs)
        for run in runs:
            for table in self.left.tables([run], context, size):
                if is_marked:
                    is_own = arrays.arrow(np.full(table.num_rows, not run.is_copy))
                    table = table.append_column(_IS_OWN, is_own)
                yield table

    def _joined(
        self, part: ShapeRows, others: Iterable[ShapeRows], pairing: RunPairing
    ) -> Iterator[pa.Table]:
        is_alone = np.ones(len(part.shapes), np.bool_)
        for right, ours, theirs, exact in self._pairs(part, others, pairing.cell):
            if self.keeps_left:
                is_alone[ours] = False
            yield from self._gathered([part.table, right], [ours, theirs], exact)
        if self.keeps_left:
            if _IS_OWN in part.table.column_names:
                is_alone &= arrays.mask(part.table[_IS_OWN])
            _strike_matched_elsewhere(is_alone, part.shapes, pairing)
            if is_alone.any():
                yield self._rows([part.table, None], [np.flatnonzero(is_alone)], None)

    def _pairs(self, part: ShapeRows, others: Iterable[ShapeRows], cell: Box) -> Iterator[_Pairs]:
        match = self.match
        if match.nearest is not None:
            is_whole = isinstance(others, list) and len(others) < 2
            found = (pairs for other in others for pairs in self._nearest(part, other))
            yield from found if is_whole else self._nearest_of_all(found)
            return
        for other in others:
            if match.predicate is not None:
                for ours, theirs in matches(part.shapes, other.shapes, match.predicate, cell):
                    yield other.table, ours, theirs, None
            else:
                for pairs in within(part.shapes, other.shapes, match.metric, match.distance):
                    yield other.table, *pairs

    def _nearest(self, part: ShapeRows, other: ShapeRows) -> Iterator[_Pairs]:
        match = self.match
        assert match.nearest is not None
        for pairs in other.tree(match.metric).nearest(part.shapes, match.nearest, match.distance):
            yield _first(match.nearest, other.table, *pairs)

    def _nearest_of_all(self, found: Iterator[_Pairs]) -> Iterator[_Pairs]:
        """Merge the nearest pairs from several right parts, which may displace one another."""
        assert self.match.nearest is not None
        kept: list[tuple[pa.Table, Int64s, Float64s]] = []

        def merge(count: int) -> None:
            tables, ours, exact = zip(*kept, strict=True)
            order = np.argsort(rows := np.concatenate(ours), kind="stable")
            pairs = rows[order], order, np.concatenate(exact)[order]
            table, rows, order, distances = _first(count, arrays.concatenate(tables), *pairs)
            kept[:] = [(table.take(arrays.arrow(order)), rows, distances)]

        for table, ours, theirs, exact in found:
            assert exact is not None
            kept.append((table.take(arrays.arrow(theirs)), ours, exact))
            if sum(len(each[1]) for each in kept) > 2 * len(kept[0][1]):
                merge(self.match.nearest)
        if kept:
            merge(self.match.nearest)
            yield kept[0][0], kept[0][1], np.arange(len(kept[0][1])), kept[0][2]

    def _gathered(
        self, tables: Sequence[pa.Table], rows: Sequence[Int64s], exact: Float64s | None
    ) -> Iterator[pa.Table]:
        """Gather the pairs' rows in bounded pieces, as one large shape may be in many pairs."""
        count, each = len(rows[LEFT]), 0.0
        sizes = np.zeros(1)
        for side, name in (origin for origin in self.outputs.values() if origin[0] != DISTANCE):
            column = tables[side].select([name])
            if column[0].type == pa.binary():
                lengths = arrays.integers(pc.binary_length(column[0]))
                sizes = sizes + lengths.take(rows[side])
            else:
                each += arrays.decoded_bytes(column) / max(1, column.num_rows)
        cuts = []
        if count * each + sizes.sum() > _PIECE_BYTES:
            ends = np.cumsum(np.broadcast_to(sizes + each, count))
            cuts = np.searchsorted(ends, np.arange(_PIECE_BYTES, ends[-1], _PIECE_BYTES)).tolist()
        for start, stop in pairwise([0, *cuts, count]):
            if start < stop:
                some = [own[start:stop] for own in rows]
                yield self._rows(tables, some, None if exact is None else exact[start:stop])

    def _rows(
        self, tables: Sequence[pa.Table | None], rows: Sequence[Int64s], exact: Float64s | None
    ) -> pa.Table:
        count, columns = len(rows[LEFT]), {}
        for output, (side, name) in self.outputs.items():
            if side == DISTANCE:
                columns[output] = (
                    pa.nulls(count, pa.float64()) if exact is None else arrays.arrow(exact)
                )
            elif (table := tables[side]) is None:
                columns[output] = pa.nulls(count, self.right.schema.field(name).type)
            else:
                columns[output] = pc.take(table[name], arrays.arrow(rows[side]), boundscheck=False)
        columns = columns or {NO_COLUMN.name: pa.nulls(count, NO_COLUMN.type)}
        return pa.Table.from_arrays(list(columns.values()), names=list(columns))


def _first(
    count: int, right: pa.Table, ours: Int64s, theirs: Int64s, exact: Float64s
) -> tuple[pa.Table, Int64s, Int64s, Float64s]:
    """Keep each left row's `count` nearest pairs.

    Ties go to the right rows that sort first, by all their columns.
    """
    is_kept, is_tied = least(ours, exact, count)
    if len(tied := np.flatnonzero(is_tied)):
        rivals, place_of = np.unique(theirs[tied], return_inverse=True)
        rows = right.take(arrays.arrow(rivals))
        columns = [arrays.decoded(rows[field.name]) for field in rows.schema if sorts(field)]
        names = [str(number) for number in range(len(columns))]
        order = pc.sort_indices(
            pa.Table.from_arrays(columns, names), [(n, "ascending") for n in names]
        )
        ranks = np.argsort(arrays.integers(order))
        tied = tied[np.lexsort([ranks[place_of], ours[tied]])]
        places = np.arange(len(tied)) - np.searchsorted(ours[tied], ours[tied])
        taken = np.bincount(ours[is_kept], minlength=ours.max() + 1)
        is_kept[tied[places + taken[ours[tied]] < count]] = True
    if is_kept.all():
        return right, ours, theirs, exact
    kept = np.flatnonzero(is_kept)
    return right, ours.take(kept), theirs.take(kept), exact.take(kept)


def _strike_matched_elsewhere(is_alone: Mask, shapes: Shapes, pairing: RunPairing) -> None:
    if pairing.matched_elsewhere:
        reaches_out = (shapes.boxes[2] >= pairing.cell.xmax) | (
            shapes.boxes[3] >= pairing.cell.ymax
        )
        rows = np.flatnonzero(is_alone & reaches_out)
        is_alone[rows] = [each not in pairing.matched_elsewhere for each in _digests(shapes, rows)]


def _digests(shapes: Shapes, rows: Int64s) -> list[bytes]:
    return list(map(xxhash.xxh3_128_digest, shapes.values.take(arrays.arrow(rows)).to_pylist()))
