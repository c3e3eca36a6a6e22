"""One side of a spatial join: its rows and their shapes, a part at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays, crs, wkb
from cohabit.common.geometry import GEOMETRY
from cohabit.files.runtime.tasks import TaskContext
from cohabit.spatial.metrics import Metric
from cohabit.spatial.nearest import ShapeTree
from cohabit.spatial.shapes import Shapes
from cohabit.tables.read.scan import Scan, read_pieces

PLACED = " placed"
"""The column with the shapes in the other side's CRS. No user's column starts with a space."""


class RowFilter(Protocol):
    """A condition that needs one row at a time."""

    @property
    def columns(self) -> Sequence[str]: ...

    def apply(self, table: pa.Table) -> pa.Table: ...


class ShapeRows:
    """Rows that are joined at once."""

    def __init__(self, table: pa.Table, shapes: Shapes) -> None:
        self.table, self.shapes = table, shapes
        self._tree: ShapeTree | None = None

    def tree(self, metric: Metric) -> ShapeTree:
        self._tree = self._tree or ShapeTree(self.shapes, metric)
        return self._tree


@dataclass(frozen=True)
class SpatialSide:
    """What a join reads of one table."""

    schema: pa.Schema
    where: RowFilter | None = None
    shapes: tuple[str, ...] = (GEOMETRY,)
    """The column of shapes, or those of x and y."""
    reprojection: tuple[str, str] | None = None
    """This side's CRS and the other side's, if the shapes have to be converted."""

    @cached_property
    def for_matching(self) -> "SpatialSide":
        """This side with only the columns that decide which shapes there are."""
        needed = {*self.shapes, *(self.where.columns if self.where else ())}
        schema = pa.schema(field for field in self.schema if field.name in needed)
        return SpatialSide(schema, self.where, self.shapes, self.reprojection)

    def tables(self, runs: Sequence[Run], context: TaskContext, size: int) -> Iterator[pa.Table]:
        for table in read_pieces(context.reader, Scan(runs, self.schema, ()), size):
            table = self.where.apply(table) if self.where else table
            if self.reprojection is not None:
                placed = _reprojected(Shapes(table[GEOMETRY]), *self.reprojection)
                table = table.append_column(PLACED, placed)
            if table.num_rows:
                yield table

    def parts(self, tables: Iterable[pa.Table], size: int) -> Iterator[ShapeRows]:
        waiting: list[pa.Table] = []
        held = 0
        for table in tables:
            if waiting and held + table.nbytes > size:
                yield self.part(arrays.concatenate(waiting))
                waiting, held = [], 0
            waiting.append(table)
            held += table.nbytes
        if waiting:
            yield self.part(arrays.concatenate(waiting))

    def part(self, table: pa.Table) -> ShapeRows:
        if len(self.shapes) == 1:
            return ShapeRows(table, Shapes(table[PLACED if self.reprojection else self.shapes[0]]))
        x, y = (arrays.decoded(table[name]).cast(pa.float64(), safe=False) for name in self.shapes)
        present = arrays.valid(x) & arrays.valid(y)
        x, y = (arrays.integers(each).view(np.float64) for each in (x, y))
        return ShapeRows(table, Shapes(wkb.points(x, y, present & np.isfinite(x) & np.isfinite(y))))


def columns_read(
    schema: pa.Schema, used: Sequence[str], where: RowFilter | None, *, breaks_ties: bool
) -> pa.Schema:
    wanted = {*used, *(where.columns if where else ())}
    return pa.schema(f for f in schema if f.name in wanted or (breaks_ties and sorts(f)))


def sorts(field: pa.Field) -> bool:
    """Return whether a column helps to break a tie for nearest."""
    return not (pa.types.is_nested(field.type) or pa.types.is_null(field.type))


def _reprojected(given: Shapes, source: str, target: str) -> pa.Array:
    """Convert shapes to the CRS `target`. One with no place there is null, and matches nothing."""
    import shapely

    shapes = crs.reprojected(given.parsed(np.arange(len(given))), source, target)
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken])
    return pa.array(shapely.to_wkb(shapes, byte_order=1, flavor="iso"), pa.binary())
