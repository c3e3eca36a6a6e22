"""Shapes as plain arrays of vertices, for kernels, with boxes that let a search skip most of them.

Neighbouring vertices lie close together. So the boxes around aligned stretches of 8, 64, 512 and
4,096 segments serve as an index, which takes no sorting to build and no stack to search.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Float64s, Int32s, Int64s, kernel
from cohabit.common.wkb import word_at
from cohabit.common.words import word

# What leads from a vertex to the next. A lone point counts as a segment with no length.
END, LINE, RING, POINT = range(4)
COLLECTION = 7
"""WKB's code. Its polygons may overlap, so counting crossings does not tell what is inside."""

Point = tuple[float, float, float]
Extent = tuple[float, float, float, float, float, float]
"""A box in space: its lowest corner, and then its highest. In the plane, z is 0."""

_SMALLEST, _LARGEST = 8, 4096


class Outlines(NamedTuple):
    """The vertices of some shapes, one shape after another."""

    starts: Int64s
    """Where each shape's vertices begin, and where the last one's end."""
    points: Float64s
    """Two coordinates for each vertex, or three in space."""
    links: Bytes
    blocks: Float64s
    kinds: Bytes
    """WKB's code for each shape."""


def flat_outlines(values: pa.Array) -> Outlines:
    """Read the vertices out of little-endian ISO WKB."""
    offsets, data = arrays.offsets_and_bytes(values)
    rows, room = len(values), int(offsets[-1] - offsets[0]) // 16 + 1
    starts, bits = arrays.scratch(rows + 1), arrays.scratch(2 * room)
    links, kinds = arrays.scratch_bytes(room), np.zeros(rows, np.uint8)
    present = arrays.valid(values).view(np.uint8)
    count = _vertices(offsets, data, present, rows, starts, bits, links, kinds)
    points = bits[: 2 * count].view(np.float64)
    return Outlines(
        starts, points, links[:count], blocks_of(points, points, links[:count], 2), kinds
    )


def of_points(places: Float64s) -> Outlines:
    """Make the outlines of points, given a row of x and one of y."""
    count = places.shape[1]
    links, kinds = np.full(count, POINT, np.uint8), np.ones(count, np.uint8)
    # A search skips no blocks within a point, so there are none.
    return Outlines(np.arange(count + 1), places.T.ravel(), links, np.empty(0), kinds)


def blocks_of(points: Float64s, degrees: Float64s, links: Bytes, axes: int) -> Float64s:
    """Compute the boxes around blocks of vertices. On the globe they allow for each `bulge`."""
    blocks = arrays.scratch((len(links) + _LARGEST) // 4 * 2 * axes).view(np.float64)
    _fill_blocks(points, degrees, links, len(links), axes, blocks)
    return blocks


def point_at(points: Float64s, axes: int, at: int) -> Point:
    return points[axes * at], points[axes * at + 1], points[3 * at + 2] if axes == 3 else 0.0


def extent_at(boxes: Float64s, axes: int, at: int) -> Extent:
    return point_at(boxes, axes, 2 * at) + point_at(boxes, axes, 2 * at + 1)


def end_of(links: Bytes, at: int) -> int:
    return at if links[at] == POINT else at + 1


def around(a: Point, b: Point, margin: float) -> Extent:
    low = min(a[0], b[0]) - margin, min(a[1], b[1]) - margin, min(a[2], b[2]) - margin
    return low + (max(a[0], b[0]) + margin, max(a[1], b[1]) + margin, max(a[2], b[2]) + margin)  # noqa: RUF005 - numba cannot unpack here


def squared_gap(a: Extent, b: Extent) -> float:
    x = max(a[0] - b[3], b[0] - a[3], 0.0)
    y = max(a[1] - b[4], b[1] - a[4], 0.0)
    z = max(a[2] - b[5], b[2] - a[5], 0.0)
    return x * x + y * y + z * z


def squared_distance(a: Point, b: Point) -> float:
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return x * x + y * y + z * z


def bulge(a: Point, b: Point, degrees: Float64s, at: int, end: int) -> float:
    """Return a bound on how far a segment on the globe strays from the chord between its ends."""
    east, north = degrees[2 * end] - degrees[2 * at], degrees[2 * end + 1] - degrees[2 * at + 1]
    turn: float = 2 * abs(east) + abs(north)
    return sqrt(squared_distance(a, b)) * turn * 0.01


def next_near(blocks: Float64s, axes: int, at: int, stop: int, box: Extent, limit: float) -> int:
    """Skip the blocks from `at` on whose squared gap to the box is above the limit."""
    while at % _SMALLEST == 0 and at + 2 < stop:
        size = _LARGEST
        while size >= _SMALLEST and (
            at & (size - 1) != 0
            or not squared_gap(extent_at(blocks, axes, _block(at, size)), box) > limit
        ):
            size >>= 3
        if size < _SMALLEST:
            break
        at += size
    return at


def _block(at: int, size: int) -> int:
    """Number a block of vertices by its middle, which no two blocks share."""
    return (2 * at + size) >> 3


def _joined(a: Extent, b: Extent) -> Extent:
    low = min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])
    return low + (max(a[3], b[3]), max(a[4], b[4]), max(a[5], b[5]))  # noqa: RUF005 - as above


@kernel
def _fill_blocks(
    points: Float64s, degrees: Float64s, links: Bytes, count: int, axes: int, blocks: Float64s
) -> int:
    size = _SMALLEST
    while size <= _LARGEST:
        first = 0
        while first < count:
            box, at = (inf, inf, inf, -inf, -inf, -inf), first
            while at < min(first + size, count):
                if size > _SMALLEST:
                    box = _joined(box, extent_at(blocks, axes, _block(at, size >> 3)))
                elif links[at] != END:
                    end = end_of(links, at)
                    a, b = point_at(points, axes, at), point_at(points, axes, end)
                    margin = bulge(a, b, degrees, at, end) if axes == 3 else 0.0
                    box = _joined(box, around(a, b, margin))
                at += size >> 3
            low = 2 * axes * _block(first, size)
            blocks[low], blocks[low + 1] = box[0], box[1]
            blocks[low + axes], blocks[low + axes + 1] = box[3], box[4]
            if axes == 3:
                blocks[low + 2], blocks[low + 5] = box[2], box[5]
            first += size
        size <<= 3
    return 0


@kernel
def _vertices(
    offsets: Int32s,
    data: Bytes,
    present: Bytes,
    rows: int,
    starts: Int64s,
    bits: Int64s,
    links: Bytes,
    kinds: Bytes,
) -> int:
    found = 0
    for row in range(rows):
        starts[row] = found
        at, end, rings, step = int(offsets[row]), int(offsets[row + 1]), 0, 16
        while present[row] and at + (4 if rings else 9) <= end:
            kind, link = 2, RING
            if rings:
                rings -= 1
            else:
                code = word_at(data, at + 1)
                kind, step, at = code % 1000, 16 + 8 * ((code // 1000 + 1) // 2), at + 5
                link, kinds[row] = LINE, kinds[row] or kind
            count = 1
            if kind != 1:
                count, at = word_at(data, at), at + 4
            if kind > 2:
                rings, count = count if kind == 3 else 0, 0
            first, stop = found, min(at + count * step, end)
            while at + step <= stop:
                x, y = word(data, at), word(data, at + 8)
                bits[2 * found], bits[2 * found + 1], links[found] = x, y, link
                # An empty point has NaN, whose exponent has all bits set.
                found += (x >> 52 & 0x7FF != 0x7FF) and (y >> 52 & 0x7FF != 0x7FF)
                at += step
            if found > first:
                links[found - 1] = POINT if found == first + 1 else END
            at = stop
    starts[rows] = found
    return found
