"""Finds the cells that shapes are in. Cells tile the plane: each has its lower edges."""

from collections.abc import Iterator

import numpy as np

from cohabit.catalog.records import Cuts, Space
from cohabit.common.compiled import Float64s, Int64s
from cohabit.common.geometry import PLANE, Box


def rectangles(cuts: Cuts, around: Box = PLANE) -> list[Box]:
    """Return the cells' rectangles, in the order of their numbers. The outer ones are unbounded."""
    if isinstance(cuts, int):
        return [around]
    axis, place, below, above = cuts
    lower, upper = list(around), list(around)
    lower[axis + 2], upper[axis] = min(place, around[axis + 2]), max(place, around[axis])
    return rectangles(below, Box(*lower)) + rectangles(above, Box(*upper))


def locator_rectangles(space: Space) -> list[Box]:
    """Return the rectangles of the paper's locator table. Those of an R-tree overlap."""
    tiles = rectangles(space.cuts)
    return list(map(Box.around, tiles, space.extents)) if space.extents else tiles


def touched(cuts: Cuts, boxes: Float64s, rows: Int64s) -> Iterator[tuple[int, Int64s]]:
    """Yield each cell's number, with those of the `rows` whose boxes reach into it."""
    if isinstance(cuts, int):
        yield cuts, rows
    elif len(rows):
        axis, place, below, above = cuts
        yield from touched(below, boxes, rows[boxes[axis].take(rows) < place])
        yield from touched(above, boxes, rows[boxes[axis + 2].take(rows) >= place])


def cell_of(cuts: Cuts, points: Float64s) -> Int64s:
    """Return each point's cell, given a row of x and one of y. NaN is in the first cell."""
    found = np.zeros(points.shape[1], np.int64)
    for cell, rows in touched(cuts, np.vstack([points, points]), np.arange(len(found))):
        found[rows] = cell
    return found


def centres(boxes: Float64s) -> Float64s:
    return boxes[:2] / 2 + boxes[2:] / 2
