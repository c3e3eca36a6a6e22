"""Whether shapes meet, in floating point. Where rounding could matter, the answer is UNSURE."""

from math import inf, sqrt

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Float64s, Int64s, kernel
from cohabit.spatial.outlines import (
    COLLECTION,
    END,
    POINT,
    RING,
    Extent,
    Outlines,
    Point,
    around,
    end_of,
    next_near,
    point_at,
    squared_gap,
)
from cohabit.spatial.sweep import band_of

APART, MEETING, UNSURE = range(3)

_Shape = tuple[Float64s, Bytes, Float64s, int, int]
"""The points, links and blocks of some outlines, and where one shape begins and ends in them."""
_FEWEST_POINTS = 8
_ENTRIES_A_VERTEX = 8
_GRID_SIDE = 128
_UNTRIED = 3


def located(shapes: Outlines, ours: Int64s, x: Float64s, y: Float64s, theirs: Int64s) -> Bytes:
    """Test points against shapes. A point inside its shape, and off its boundary, is MEETING.

    It is fastest if the pairs of one shape follow each other.
    """
    found = np.empty(len(ours), np.uint8)
    largest = int(np.diff(shapes.starts).max(initial=0))
    bands, entries = arrays.scratch(largest + 3), arrays.scratch(_ENTRIES_A_VERTEX * largest + 1)
    grid = np.empty(_GRID_SIDE * _GRID_SIDE, np.uint8)
    _locate(len(ours), ours, theirs, x, y, *shapes, bands, entries, grid, found)
    return found


def contacts(
    first: Outlines, boxes: Float64s, ours: Int64s, second: Outlines, theirs: Int64s
) -> Bytes:
    """Test whether pairs of shapes meet. `boxes` are those of the first shapes.

    It is fastest if the first shapes are the ones with fewer vertices.
    """
    found = np.empty(len(ours), np.uint8)
    _contacts(len(ours), ours, theirs, boxes, boxes.shape[1], *first, *second, found)
    return found


def _side(a: Point, b: Point, p: Point) -> int:
    """Return 1 if p is left of the line from a to b, -1 if right, and 0 if that is not certain."""
    left, right = (b[0] - a[0]) * (p[1] - a[1]), (b[1] - a[1]) * (p[0] - a[0])
    error = (abs(left) + abs(right)) * 1e-15 + 1e-290
    return int(left - right > error) - int(right - left > error)


def _crossing(points: Float64s, links: Bytes, at: int, p: Point) -> int:
    """Return 1 if a ray east from p crosses a ring's segment, or UNSURE if p may be on it."""
    a, b = point_at(points, 2, at), point_at(points, 2, end_of(links, at))
    if (a[1] > p[1]) != (b[1] > p[1]):
        side = _side(a, b, p)
        return UNSURE if side == 0 else int(links[at] == RING and (side > 0) == (b[1] > a[1]))
    is_level = a[1] == p[1] or b[1] == p[1]
    return UNSURE if is_level and min(a[0], b[0]) <= p[0] <= max(a[0], b[0]) else 0


def _place(shape: _Shape, p: Point) -> int:
    points, links, blocks, at, stop = shape
    ray, inside = (p[0], p[1], 0.0, inf, p[1], 0.0), 0
    while True:
        at = next_near(blocks, 2, at, stop, ray, 0.0)
        if at >= stop:
            return inside
        crossing = 0 if links[at] == END else _crossing(points, links, at, p)
        if crossing == UNSURE:
            return UNSURE
        inside, at = inside ^ crossing, at + 1


def _into_bands(
    points: Float64s, links: Bytes, start: int, stop: int, most: int, bands: Int64s, entries: Int64s
) -> tuple[float, float, int]:
    """List a shape's segments by horizontal band. Return the bands' bottom, scale and number."""
    low, high, travel = inf, -inf, 0.0
    for at in range(start, stop):
        low, high = min(low, points[2 * at + 1]), max(high, points[2 * at + 1])
        if links[at] != END:
            travel += abs(points[2 * end_of(links, at) + 1] - points[2 * at + 1])
    count, scale = 1, 0.0
    if 1e-290 < high - low < 1e290:
        # A shape that goes up and down often gets fewer bands, or the entries would not fit.
        fitting = (_ENTRIES_A_VERTEX - 3) * (stop - start) * (high - low) / (travel + high - low)
        count = max(1, int(min(fitting, most, stop - start)))
        scale = count / (high - low)
    for band in range(count + 2):
        bands[band] = 0
    for is_listing in range(2):
        for at in range(start, stop):
            if links[at] != END:
                a, b = points[2 * at + 1], points[2 * end_of(links, at) + 1]
                top = band_of(max(a, b), low, scale, count)
                for band in range(band_of(min(a, b), low, scale, count), top + 1):
                    if is_listing:
                        entries[bands[band + 1]] = at
                    bands[band + 2 - is_listing] += 1
        for band in range(0 if is_listing else count):
            bands[band + 2] += bands[band + 1]
    return low, scale, count


def _into_grid(shape: _Shape, pairs: int, grid: Bytes) -> tuple[float, float, float, float, int]:
    """Mark as UNSURE the squares that a segment may touch. Return the grid's origin and size."""
    points, links, _, start, stop = shape
    left, low, right, high = inf, inf, -inf, -inf
    for at in range(start, stop):
        left, right = min(left, points[2 * at]), max(right, points[2 * at])
        low, high = min(low, points[2 * at + 1]), max(high, points[2 * at + 1])
    side = min(int(sqrt(pairs) * 1.5), _GRID_SIDE)
    across, up = side / max(right - left, 1e-290), side / max(high - low, 1e-290)
    for square in range(side * side):
        grid[square] = _UNTRIED
    budget = 2 * (side * side + stop - start)
    for at in range(start, stop):
        if links[at] != END:
            a, b = point_at(points, 2, at), point_at(points, 2, end_of(links, at))
            i, j = band_of(a[0], left, across, side), band_of(b[0], left, across, side)
            k, m = band_of(a[1], low, up, side), band_of(b[1], low, up, side)
            budget -= (abs(i - j) + 1) * (abs(k - m) + 1)
            if budget < 0:
                # Long slanting segments would mark all squares many times.
                grid[0] = UNSURE
                return left, low, 0.0, 0.0, 1
            for row in range(min(k, m), max(k, m) + 1):
                for column in range(min(i, j), max(i, j) + 1):
                    grid[row * side + column] = UNSURE
    return left, low, across, up, side


def _spread(grid: Bytes, square: int, start: int, stop: int, verdict: int) -> None:
    """Give one square's verdict to the untried squares beside it, as no segment divides them."""
    while square > start and grid[square - 1] == _UNTRIED:
        square -= 1
    while square < stop and grid[square] == _UNTRIED:
        grid[square], square = verdict, square + 1


@kernel
def _locate(
    pairs: int,
    ours: Int64s,
    theirs: Int64s,
    x: Float64s,
    y: Float64s,
    starts: Int64s,
    points: Float64s,
    links: Bytes,
    blocks: Float64s,
    kinds: Bytes,
    bands: Int64s,
    entries: Int64s,
    grid: Bytes,
    found: Bytes,
) -> int:
    first = 0
    while first < pairs:
        shape, last = ours[first], first + 1
        while last < pairs and ours[last] == shape:
            last += 1
        start, stop = starts[shape], starts[shape + 1]
        outline = points, links, blocks, start, stop
        if kinds[shape] == COLLECTION:
            for pair in range(first, last):
                found[pair] = UNSURE
        elif last - first < _FEWEST_POINTS + (stop - start) // 16:
            for pair in range(first, last):
                found[pair] = _place(outline, (x[theirs[pair]], y[theirs[pair]], 0.0))
        else:
            low, scale, count = _into_bands(
                points, links, start, stop, last - first, bands, entries
            )
            left, bottom, across, up, side = _into_grid(outline, last - first, grid)
            for pair in range(first, last):
                p = x[theirs[pair]], y[theirs[pair]], 0.0
                row = band_of(p[1], bottom, up, side) * side
                square = row + band_of(p[0], left, across, side)
                found[pair] = grid[square]
                if grid[square] >= UNSURE:
                    band, inside, doubts = band_of(p[1], low, scale, count), 0, 0
                    for entry in range(bands[band], bands[band + 1]):
                        crossing = _crossing(points, links, entries[entry], p)
                        inside, doubts = inside ^ crossing, doubts | crossing
                    found[pair] = UNSURE if doubts & UNSURE else inside
                    if grid[square] == _UNTRIED and found[pair] != UNSURE:
                        _spread(grid, square, row, row + side, inside)
        first = last
    return 0


def _touch(a: Point, b: Point, c: Point, d: Point) -> int:
    if squared_gap(around(a, b, 0.0), around(c, d, 0.0)) > 0:
        return APART
    if a == c or a == d or b == c or b == d:  # noqa: SIM109 - numba has no `in` for tuples of tuples
        return MEETING
    one, other = _side(a, b, c) * _side(a, b, d), _side(c, d, a) * _side(c, d, b)
    if one > 0 or other > 0:
        return APART
    return MEETING if one < 0 and other < 0 else UNSURE


def _any_inside(shape: _Shape, other: _Shape, box: Extent) -> int:
    """Test whether a line or ring of `shape` lies in `other`, given that no segments touch."""
    points, links, _, start, stop = shape
    for at in range(start, stop):
        if links[at] == END or links[at] == POINT:  # One vertex tells for its whole line or ring.
            p = point_at(points, 2, at)
            place = APART if squared_gap(p + p, box) > 0 else _place(other, p)
            if place != APART:
                return place
    return APART


@kernel
def _contacts(
    pairs: int,
    ours: Int64s,
    theirs: Int64s,
    boxes: Float64s,
    rows: int,
    starts: Int64s,
    points: Float64s,
    links: Bytes,
    blocks: Float64s,
    kinds: Bytes,
    other_starts: Int64s,
    other_points: Float64s,
    other_links: Bytes,
    other_blocks: Float64s,
    other_kinds: Bytes,
    found: Bytes,
) -> int:
    for pair in range(pairs):
        own, other = ours[pair], theirs[pair]
        start, stop = starts[own], starts[own + 1]
        other_start, other_stop = other_starts[other], other_starts[other + 1]
        box = boxes[own], boxes[rows + own], 0.0, boxes[2 * rows + own], boxes[3 * rows + own], 0.0
        verdict, there, enters_box = APART, other_start, False
        while verdict != MEETING:
            there = next_near(other_blocks, 2, there, other_stop, box, 0.0)
            if there >= other_stop:
                break
            if other_links[there] != END:
                c = point_at(other_points, 2, there)
                d = point_at(other_points, 2, end_of(other_links, there))
                near = around(c, d, 0.0)
                here = stop if squared_gap(near, box) > 0 else start
                enters_box |= here == start
                while verdict != MEETING:
                    here = next_near(blocks, 2, here, stop, near, 0.0)
                    if here >= stop:
                        break
                    if links[here] != END:
                        a, b = point_at(points, 2, here), point_at(points, 2, end_of(links, here))
                        verdict = _touch(a, b, c, d) or verdict
                    here += 1
            there += 1
        if verdict == APART and (kinds[own] == COLLECTION or other_kinds[other] == COLLECTION):
            verdict = UNSURE
        first = points, links, blocks, start, stop
        second = other_points, other_links, other_blocks, other_start, other_stop
        verdict = verdict or _any_inside(first, second, box)
        found[pair] = verdict or (_any_inside(second, first, box) if enters_box else APART)
    return 0
