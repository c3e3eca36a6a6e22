"""What a task of `sjoin` does with the runs that meet in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import shapely
import xxhash

from cohabit.catalog.records import Cuts, Run
from cohabit.common import arrays, crs
from cohabit.common.compiled import Int64s, Mask
from cohabit.common.geometry import GEOMETRY, PLANE, Box
from cohabit.common.units import MIB
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.join.columns import ColumnOrigin
from cohabit.spatial.cells import cell_of
from cohabit.spatial.matching import Shapes, matches
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes

if TYPE_CHECKING:
    from cohabit.query.expressions import Filter

_PIECE_BYTES = 32 * MIB
_SHAPES_ALONE = pa.schema([(GEOMETRY, pa.binary())])

_Part = tuple[pa.Table, Shapes]


@dataclass(frozen=True)
class RunPairing:
    """Runs of the two layers whose shapes may meet, and the cell in which their pairs count."""

    left: Sequence[Run]
    right: Sequence[Run]
    cell: Box = PLANE
    matched_elsewhere: frozenset[bytes] = frozenset()
    """Digests of the cell's own left shapes whose copies have a match in another cell."""


@dataclass(frozen=True)
class SpatialJoin:
    """Joins the runs of one pairing. It is sent to the nodes, and keeps no state."""

    predicate: str
    keeps_left: bool
    reads: tuple[pa.Schema, pa.Schema]
    sources: Mapping[str, ColumnOrigin]
    chosen: list[str]
    where: "Filter | None"
    reprojection: tuple[str, str] | None
    """From the right layer's CRS to the left's."""

    def run(self, pairing: RunPairing, context: TaskContext) -> Iterator[pa.Table]:
        for table in self._joined(pairing, context):
            table = self.where.apply(table) if self.where else table
            if table.num_rows:
                yield table.select(self.chosen)

    def matched_copies(
        self, cuts: Cuts, pairing: RunPairing, context: TaskContext
    ) -> Iterator[list[tuple[int, bytes]]]:
        """The own cell and the digest of each left shape that has a match here.

        Equal shapes have equal matches, so a digest of the shape stands for the row.
        """
        job = replace(self, reads=(_SHAPES_ALONE, _SHAPES_ALONE))
        for (_, shapes), others in job._pairings(pairing.left, pairing.right, context):
            is_matched = np.zeros(len(shapes.values), np.bool_)
            for _, other in others:
                for ours, _ in matches(shapes, other, self.predicate, pairing.cell):
                    is_matched[ours] = True
            rows = np.flatnonzero(is_matched)
            own_cells = cell_of(cuts, shapes.boxes[:2, rows]).tolist()
            yield list(zip(own_cells, _digests(shapes, rows), strict=True))

    def _joined(self, pairing: RunPairing, context: TaskContext) -> Iterator[pa.Table]:
        own = sum(run.rows for run in pairing.left if not run.is_copy)
        runs = sorted(pairing.left, key=lambda run: run.is_copy)
        for (left, shapes), others in self._pairings(runs, pairing.right, context):
            is_alone = np.arange(left.num_rows) < own
            own -= left.num_rows
            for right, other in others:
                for ours, theirs in matches(shapes, other, self.predicate, pairing.cell):
                    is_alone[ours] = False
                    yield from self._gathered([(left, shapes), (right, other)], [ours, theirs])
            if self.keeps_left:
                _strike_matched_elsewhere(is_alone, shapes, pairing)
                yield self._rows([left, None], [np.flatnonzero(is_alone)])

    def _pairings(
        self, left: Sequence[Run], right: Sequence[Run], context: TaskContext
    ) -> Iterator[tuple[_Part, Iterable[_Part]]]:
        """A right side that is too large for memory is read again for each part of the left."""
        fits = sum(run.memory_bytes for run in right) <= slice_bytes(context)
        kept = list(self._parts(1, right, context)) if fits else None
        for part in self._parts(0, left, context):
            yield part, self._parts(1, right, context) if kept is None else kept

    def _parts(self, side: int, runs: Sequence[Run], context: TaskContext) -> Iterator[_Part]:
        most = slice_bytes(context)
        for table in _in_parts(
            read_pieces(context.reader, Scan(runs, self.reads[side], ()), most), most
        ):
            values = arrays.contiguous(arrays.decoded(table[GEOMETRY]))
            if side == 1 and self.reprojection is not None:
                values = _reprojected(values, *self.reprojection)
            yield table, Shapes(values)

    def _gathered(self, parts: Sequence[_Part], rows: Sequence[Int64s]) -> Iterator[pa.Table]:
        """In pieces of bounded size, as one large shape may be in very many pairs."""
        sizes = np.zeros(len(rows[0]))
        for side, ((table, shapes), own) in enumerate(zip(parts, rows, strict=True)):
            sizes += arrays.decoded_bytes(table.drop_columns(GEOMETRY)) / table.num_rows
            if any(source.taken == (side, GEOMETRY) for source in self.sources.values()):
                sizes += shapes.sizes.take(own)
        ends = np.cumsum(sizes)
        cuts = np.searchsorted(ends, np.arange(_PIECE_BYTES, ends[-1], _PIECE_BYTES))
        for start, stop in pairwise([0, *cuts.tolist(), len(ends)]):
            yield self._rows([table for table, _ in parts], [own[start:stop] for own in rows])

    def _rows(self, tables: Sequence[pa.Table | None], rows: Sequence[Int64s]) -> pa.Table:
        columns = []
        for side, name in (source.taken for source in self.sources.values()):
            if (table := tables[side]) is None:
                columns.append(pa.nulls(len(rows[0]), self.reads[side].field(name).type))
            else:
                columns.append(table[name].take(arrays.arrow(rows[side])))
        return pa.Table.from_arrays(columns, names=list(self.sources))


def _in_parts(tables: Iterable[pa.Table], most_bytes: int) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    size = 0
    for table in tables:
        if waiting and size + table.nbytes > most_bytes:
            yield arrays.concatenate(waiting)
            waiting, size = [], 0
        waiting.append(table)
        size += table.nbytes
    if waiting:
        yield arrays.concatenate(waiting)


def _strike_matched_elsewhere(is_alone: Mask, shapes: Shapes, pairing: RunPairing) -> None:
    if pairing.matched_elsewhere:
        reaches_out = (shapes.boxes[2] >= pairing.cell.xmax) | (
            shapes.boxes[3] >= pairing.cell.ymax
        )
        rows = np.flatnonzero(is_alone & reaches_out)
        is_alone[rows] = [each not in pairing.matched_elsewhere for each in _digests(shapes, rows)]


def _digests(shapes: Shapes, rows: Int64s) -> list[bytes]:
    return list(map(xxhash.xxh3_128_digest, shapes.values.take(arrays.arrow(rows)).to_pylist()))


def _reprojected(values: pa.Array, source: str, target: str) -> pa.Array:
    """A shape with no place in `target` matches nothing."""
    shapes = crs.reprojected(
        shapely.from_wkb(values.to_numpy(zero_copy_only=False)), source, target
    )
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken])
    return pa.array(shapely.to_wkb(shapes, byte_order=1, flavor="iso"), pa.binary())
