"""Some rows' shapes, in each of the forms that a join may come to need."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cohabit.common import arrays, wkb
from cohabit.common.arrays import Column
from cohabit.common.compiled import Float64s, Int32s, Int64s, Mask
from cohabit.spatial.antimeridian import unwrapped
from cohabit.spatial.metrics import TURN, Metric
from cohabit.spatial.outlines import LINE, RING, Outlines, flat_outlines, of_points
from cohabit.spatial.sweep import SortedBoxes


class Shapes:
    """A column of shapes. GEOS parses one only when the kernels cannot settle one of its pairs."""

    def __init__(self, column: Column) -> None:
        self.values: pa.Array = arrays.contiguous(arrays.decoded(column))
        found = wkb.boxes_and_corners(self.values)
        self.boxes, self.corners = found[:4], found[::4]
        self._measured: dict[Metric, tuple[Outlines, Float64s]] = {}

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def present(self) -> Int64s:
        """The rows whose shapes are neither null nor empty."""
        return np.flatnonzero(~np.isnan(self.boxes[0]))

    @cached_property
    def are_points(self) -> bool:
        return not (self.boxes[:2] < self.boxes[2:]).any()

    @cached_property
    def sorted(self) -> SortedBoxes:
        return SortedBoxes(self.boxes, are_points=self.are_points)

    @cached_property
    def sizes(self) -> Int32s:
        return wkb.lengths(self.values)

    @cached_property
    def outlines(self) -> Outlines:
        return flat_outlines(self.values)

    def as_seen_by(self, metric: Metric) -> "Shapes":
        """Return the shapes with their edges going the way round that the metric takes."""
        if not metric.has_short_edges or self.are_points:
            return self
        return self._unwrapped or self

    @cached_property
    def _unwrapped(self) -> "Shapes | None":
        """The shapes with each edge going the short way round, or None if all do so already."""
        if not (self.boxes[2] - self.boxes[0] > TURN / 2).any():
            return None
        import shapely

        starts, points, links, _, _ = self.outlines
        is_long = (abs(np.diff(points[::2])) > TURN / 2) & np.isin(links[:-1], [LINE, RING])
        if not is_long.any():
            return None
        rows = np.unique(np.searchsorted(starts, np.flatnonzero(is_long), "right") - 1)
        values = np.array(self.values.to_pylist(), object)
        values[rows] = shapely.to_wkb(unwrapped(self.parsed(rows)), byte_order=1, flavor="iso")
        return Shapes(pa.array(values, pa.binary()))

    def measured(self, metric: Metric, rows: Int64s) -> tuple[tuple[Outlines, Float64s], Int64s]:
        """Return what `metric.outlines` gives for some rows, and where the rows are in that."""
        if self.are_points and len(rows) <= len(self) and metric not in self._measured:
            corners = self.boxes[:2].take(rows, 1)
            metric.check(corners)
            return metric.outlines(of_points(corners)), np.arange(len(rows))
        if metric not in self._measured:
            metric.check(self.boxes)
            self._measured[metric] = metric.outlines(self.outlines)
        return self._measured[metric], rows

    def parsed(self, rows: Int64s, *, prepared: bool = False) -> NDArray[Any]:
        import shapely

        shapes, is_parsed = self._parsed
        is_wanted = np.zeros(len(shapes), np.bool_)
        is_wanted[rows] = True
        if len(new := np.flatnonzero(is_wanted & ~is_parsed)):
            values = self.values.take(arrays.arrow(new)).to_pylist()
            shapes[new], is_parsed[new] = shapely.from_wkb(np.array(values, object)), True
        if prepared:
            shapely.prepare(shapes[is_wanted])
        return shapes.take(rows)

    @cached_property
    def _parsed(self) -> tuple[NDArray[Any], Mask]:
        return np.full(len(self), None, object), np.zeros(len(self), np.bool_)
