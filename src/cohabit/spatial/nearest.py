"""The nearest shapes, through a tree of boxes that is packed along a Hilbert curve.

Two shapes are no closer than their boxes, and no further apart than any two of their vertices.
The tree gives each pair that those bounds leave possible, and exact distances then choose.
"""

from collections.abc import Iterator
from math import inf

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Float64s, Int64s, Mask, kernel
from cohabit.spatial import sweep
from cohabit.spatial.gaps import rival
from cohabit.spatial.matching import distances
from cohabit.spatial.metrics import Metric
from cohabit.spatial.outlines import extent_at, point_at, squared_distance, squared_gap
from cohabit.spatial.shapes import Shapes
from cohabit.tables.layout.ordering import stable_order

_LEAF = 8
_CURVE_BITS = 20
_DEEPEST = 64
_LEFT_OUT, _CHOSEN, _TIED = range(3)


class ShapeTree:
    """A binary tree of boxes. Node n has the children 2n and 2n + 1, and a leaf a few shapes."""

    def __init__(self, shapes: Shapes, metric: Metric) -> None:
        shapes = shapes.as_seen_by(metric)
        self._shapes, self._metric = shapes, metric
        rows = shapes.present
        self._rows = rows.take(_along_curve(shapes.corners.take(rows, 1))) if len(rows) else rows
        self._corners, self._extents = _placed(shapes, self._rows, metric)
        self._leaves, axes = 1 << (max(len(rows) - 1, 0) // _LEAF).bit_length(), metric.axes
        self._nodes = np.empty((2 * self._leaves, 2 * axes))
        _fill_nodes(self._extents, len(rows), axes, self._leaves, self._nodes)

    def nearest(
        self, probes: Shapes, count: int, bound: float = inf
    ) -> Iterator[tuple[Int64s, Int64s, Float64s]]:
        """Yield, probe by probe, at least its `count` nearest and all that tie with the last."""
        probes = probes.as_seen_by(self._metric)
        # In this order, each probe is near the one before it.
        metric, rows, size = self._metric, probes.sorted.bands.rows, len(self._rows)
        if not size:
            return
        count, cursor = min(count, size), np.array([0, self._leaves])
        reach = bound / metric.unit
        settings = np.array(
            [reach * reach * (1 + 1e-9) + (1e-6 if metric.radii else 0), *(metric.radii or (0, 0))]
        )
        tree = self._nodes, self._leaves, self._corners, self._extents, size
        placed, room = _placed(probes, rows, metric), sweep.MOST_PAIRS // 4 + size
        heap, stack = np.empty(count), np.empty(_DEEPEST, np.int64)
        while cursor[0] < len(rows):
            ours, theirs, lows = arrays.scratch(room), arrays.scratch(room), arrays.scratch(room)
            work = heap, stack, np.empty(_DEEPEST), cursor, room, lows.view(np.float64)
            arguments = *placed, len(rows), *tree, metric.axes, count, settings, *work, ours, theirs
            found = _search(*arguments)
            ours, theirs = rows.take(ours[:found]), self._rows.take(theirs[:found])
            exact = distances(probes, ours, self._shapes, theirs, metric)
            if bound < inf:
                kept = np.flatnonzero(exact <= bound)
                ours, theirs, exact = ours.take(kept), theirs.take(kept), exact.take(kept)
            yield ours, theirs, exact

    def reach(self, probes: Shapes, count: int) -> Float64s:
        """Return the distance to each probe's `count`th nearest shape, or infinity."""
        found = np.full(len(probes), 0.0 if count <= len(self._rows) else inf)
        for ours, _, exact in self.nearest(probes, count) if count <= len(self._rows) else ():
            is_kept = np.logical_or(*least(ours, exact, count))
            np.maximum.at(found, ours[is_kept], exact[is_kept])
        return found


def least(ours: Int64s, exact: Float64s, count: int) -> tuple[Mask, Mask]:
    """Mark the pairs among their row's `count` nearest, and those that tie for the last places.

    The pairs of a row follow each other.
    """
    verdicts, count = np.empty(len(ours), np.uint8), min(count, len(ours))
    _choose(len(ours), ours, exact, count, np.empty(count), verdicts)
    return verdicts == _CHOSEN, verdicts == _TIED


def _placed(shapes: Shapes, rows: Int64s, metric: Metric) -> tuple[Float64s, Float64s]:
    metric.check(shapes.boxes)
    corners = metric.places(*shapes.corners.take(rows, 1))
    if shapes.are_points:
        return corners, np.hstack([corners, corners])
    return corners, metric.extents(shapes.boxes.take(rows, 1))


def _along_curve(corners: Float64s) -> Int64s:
    halves = corners / 2
    halves -= halves.min(axis=1, keepdims=True)
    grid = (halves / (halves.max() or 1) * (2**_CURVE_BITS - 1)).astype(np.int64)
    codes = np.empty(grid.shape[1], np.int64)
    _hilbert(grid[0], grid[1], len(codes), codes)
    return stable_order([codes])


@kernel
def _hilbert(xs: Int64s, ys: Int64s, count: int, codes: Int64s) -> int:
    for row in range(count):
        x, y, code = xs[row], ys[row], 0
        for level in range(_CURVE_BITS):
            bit = _CURVE_BITS - 1 - level
            right, up = x >> bit & 1, y >> bit & 1
            code = code << 2 | (3 * right) ^ up
            # The lower quarters are mirrored, each in one diagonal.
            mirror, swap = -(right & ~up), (x ^ y) & (up - 1)
            x, y = x ^ swap ^ mirror, y ^ swap ^ mirror
        codes[row] = code
    return 0


@kernel
def _fill_nodes(extents: Float64s, count: int, axes: int, leaves: int, nodes: Float64s) -> int:
    for back in range(1, 2 * leaves):
        node = 2 * leaves - back
        parts, start, stop = nodes, 2 * node, 2 * node + 2
        if node >= leaves:
            start = (node - leaves) * _LEAF
            parts, stop = extents, min(start + _LEAF, count)
        for axis in range(axes):
            low, high = inf, -inf
            for part in range(start, stop):
                low = min(low, parts[2 * axes * part + axis])
                high = max(high, parts[2 * axes * part + axes + axis])
            nodes[2 * axes * node + axis], nodes[2 * axes * node + axes + axis] = low, high
    return 0


def _replace_greatest(heap: Float64s, size: int, value: float) -> None:
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and heap[child + 1] > heap[child]
        if heap[child] <= value:
            break
        heap[at], at = heap[child], child
    heap[at] = value


@kernel
def _search(
    corners: Float64s,
    extents: Float64s,
    probes: int,
    nodes: Float64s,
    leaves: int,
    other_corners: Float64s,
    other_extents: Float64s,
    others: int,
    axes: int,
    count: int,
    settings: Float64s,
    heap: Float64s,
    stack: Int64s,
    stack_gaps: Float64s,
    cursor: Int64s,
    room: int,
    lows: Float64s,
    ours: Int64s,
    theirs: Int64s,
) -> int:
    """List each probe's candidates, climbing the tree from the leaf of the last probe's nearest.

    `settings` has the squared bound and the ellipsoid's radii. All gaps here are squared.
    """
    found, row, home = 0, cursor[0], cursor[1]
    while row < probes and found + others <= room:
        corner, box = point_at(corners, axes, row), extent_at(extents, axes, row)
        for at in range(count):
            heap[at] = inf
        first, limit, closest, climbed, depth = found, settings[0], inf, home, 1
        stack[0], stack_gaps[0] = home, 0.0
        while True:
            while depth == 0 and climbed > 1:
                stack[0] = climbed ^ 1
                stack_gaps[0] = squared_gap(box, extent_at(nodes, axes, climbed ^ 1))
                depth, climbed = int(stack_gaps[0] <= limit), climbed >> 1
            if depth == 0:
                break
            depth -= 1
            node, gap = stack[depth], stack_gaps[depth]
            while node < leaves and gap <= limit:
                gap = squared_gap(box, extent_at(nodes, axes, 2 * node))
                other = squared_gap(box, extent_at(nodes, axes, 2 * node + 1))
                node = 2 * node + (other < gap)
                stack[depth], stack_gaps[depth] = node ^ 1, max(gap, other)
                gap, depth = min(gap, other), depth + (max(gap, other) <= limit)
            start = (node - leaves) * _LEAF
            for at in range(start, min(start + _LEAF, others) if gap <= limit else start):
                low = squared_gap(box, extent_at(other_extents, axes, at))
                if low <= limit:
                    theirs[found], lows[found], found = at, low, found + 1
                    high = squared_distance(corner, point_at(other_corners, axes, at))
                    if high < closest:
                        closest, home = high, node
                    if high < heap[0]:
                        _replace_greatest(heap, count, high)
                        last = heap[0] * (1 + 1e-9)
                        limit = min(
                            limit, rival(last, settings[1], settings[2]) if axes == 3 else last
                        )
        kept = first
        for at in range(first, found):
            ours[kept], theirs[kept] = row, theirs[at]
            kept += lows[at] <= limit
        found, row = kept, row + 1
    cursor[0], cursor[1] = row, home
    return found


@kernel
def _choose(
    pairs: int, ours: Int64s, exact: Float64s, count: int, heap: Float64s, verdicts: Bytes
) -> int:
    first = 0
    while first < pairs:
        stop = first + 1
        while stop < pairs and ours[stop] == ours[first]:
            stop += 1
        last, as_near = inf, 0
        if stop - first > count:
            for at in range(count):
                heap[at] = inf
            for pair in range(first, stop):
                if exact[pair] < heap[0]:
                    _replace_greatest(heap, count, exact[pair])
            last = heap[0]
            for pair in range(first, stop):
                as_near += exact[pair] <= last
        for pair in range(first, stop):
            is_tied = exact[pair] == last and as_near > count
            verdicts[pair] = _TIED if is_tied else _CHOSEN if exact[pair] <= last else _LEFT_OUT
        first = stop
    return 0
