"""The pairs of shapes for which a predicate holds. Boxes are compared first, and GEOS decides."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray

from cohabit.common import arrays, wkb
from cohabit.common.compiled import Int64s, Mask
from cohabit.common.geometry import PLANE, Box
from cohabit.spatial.sweep import overlapping
from cohabit.tables.layout.ordering import float_order

_SYMMETRIC = ("intersects", "touches", "overlaps")


class Shapes:
    """Some rows' shapes. One is parsed only when its box has met another."""

    def __init__(self, values: pa.Array) -> None:
        self.values = values
        found = wkb.boxes_and_corners(values)
        self.boxes, self.corners = found[:4], found[::4]
        present = len(values) - int(np.isnan(self.boxes[0]).sum())
        xmin = self.boxes[0, :present]
        self.order = (
            None
            if (xmin[1:] >= xmin[:-1]).all() and not np.isnan(xmin[:1]).any()
            else float_order(self.boxes[0])[:present]
        )
        """The rows that have a box, by xmin. None if they come first, and in that order."""
        self.sorted = (
            self.boxes[:, :present] if self.order is None else self.boxes.take(self.order, 1)
        )
        self.are_points = bool((self.sorted[:2] == self.sorted[2:]).all())

    @cached_property
    def sizes(self) -> NDArray[np.int32]:
        return wkb.lengths(self.values)

    @cached_property
    def _parsed(self) -> tuple[NDArray[Any], Mask]:
        return np.full(len(self.values), None, object), np.zeros(len(self.values), np.bool_)

    def take(self, rows: Int64s, *, prepared: bool = False) -> NDArray[Any]:
        shapes, is_parsed = self._parsed
        is_wanted = np.zeros(len(shapes), np.bool_)
        is_wanted[rows] = True
        if len(new := np.flatnonzero(is_wanted & ~is_parsed)):
            values = self.values.take(arrays.arrow(new)).to_numpy(zero_copy_only=False)
            shapes[new], is_parsed[new] = shapely.from_wkb(values), True
        if prepared:
            shapely.prepare(shapes[is_wanted])
        return shapes.take(rows)


def matches(
    left: Shapes, right: Shapes, predicate: str, cell: Box = PLANE
) -> Iterator[tuple[Int64s, Int64s]]:
    """Of two shapes that meet in several cells, only one cell reports the pair.

    It is the one with their reference point: the lower left corner of what their boxes share.
    """
    for ours, theirs in overlapping(left.sorted, right.sorted):
        ours = ours if left.order is None else left.order.take(ours)
        theirs = theirs if right.order is None else right.order.take(theirs)
        if cell != PLANE and not (left.are_points or right.are_points):
            x, y = np.maximum(left.boxes[:2, ours], right.boxes[:2, theirs])
            is_here = (x >= cell.xmin) & (y >= cell.ymin)
            ours, theirs = ours[is_here], theirs[is_here]
        if predicate == "within":
            holds = _holds("contains", right, theirs, left, ours)
        else:
            holds = _holds(predicate, left, ours, right, theirs)
        if holds.any():
            yield ours[holds], theirs[holds]


def _holds(predicate: str, first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s) -> Mask:
    if predicate == "intersects" and first.are_points and not second.are_points:
        return _holds(predicate, second, theirs, first, ours)
    if second.are_points and predicate in ("intersects", "covers", "contains"):
        test = shapely.contains_xy if predicate == "contains" else shapely.intersects_xy
        x, y = second.boxes[0].take(theirs), second.boxes[1].take(theirs)
        return np.asarray(test(first.take(ours, prepared=True), x, y))
    holds = np.empty(len(ours), np.bool_)
    # It is the shape with more corners that gains from being prepared.
    swap = (first.sizes.take(ours) < second.sizes.take(theirs)) & (predicate in _SYMMETRIC)
    holds[~swap] = _by_geos(predicate, first, ours[~swap], second, theirs[~swap])
    holds[swap] = _by_geos(predicate, second, theirs[swap], first, ours[swap])
    return holds


def _by_geos(predicate: str, first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s) -> Mask:
    prepared, holds = first.take(ours, prepared=True), np.zeros(len(ours), np.bool_)
    if predicate == "intersects":
        # One corner settles most pairs, before the second shape is parsed.
        holds = shapely.intersects_xy(prepared, *second.corners[:, theirs])
    open_ = np.flatnonzero(~holds)
    holds[open_] = getattr(shapely, predicate)(prepared[open_], second.take(theirs[open_]))
    return holds
