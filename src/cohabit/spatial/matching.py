"""The pairs of shapes for which a predicate holds, or that are within a distance.

Boxes are compared first, and then outlines. GEOS decides what those leave open.
"""

from collections.abc import Iterator

import numpy as np

from cohabit.common.arrays import taken
from cohabit.common.compiled import Bytes, Float64s, Int64s, Mask, kernel
from cohabit.common.geometry import PLANE, Box
from cohabit.spatial.contact import MEETING, UNSURE, contacts, located
from cohabit.spatial.gaps import gaps
from cohabit.spatial.metrics import TURN, Metric
from cohabit.spatial.shapes import Shapes
from cohabit.spatial.sweep import SortedBoxes, overlapping

CONVERSES = {
    **{name: name for name in ("intersects", "touches", "overlaps", "crosses", "equals")},
    "contains": "within",
    "within": "contains",
    "covers": "covered_by",
    "covered_by": "covers",
}
"""The predicates, by Shapely's names. None of them holds for shapes that do not meet."""


def matches(
    left: Shapes, right: Shapes, predicate: str, cell: Box = PLANE
) -> Iterator[tuple[Int64s, Int64s]]:
    """Yield the pairs of rows that satisfy a predicate, and that this cell is to report.

    Only one cell reports a pair: that with the lower left corner of what their boxes share.
    """
    for ours, theirs in overlapping(left.sorted, right.sorted):
        if cell != PLANE and not (left.are_points or right.are_points):
            x, y = np.maximum(left.boxes[:2].take(ours, 1), right.boxes[:2].take(theirs, 1))
            here = np.flatnonzero((x >= cell.xmin) & (y >= cell.ymin))
            ours, theirs = ours.take(here), theirs.take(here)
        if len(kept := np.flatnonzero(holds(predicate, left, ours, right, theirs))):
            yield taken(ours, kept), taken(theirs, kept)


def within(
    left: Shapes, right: Shapes, metric: Metric, distance: float
) -> Iterator[tuple[Int64s, Int64s, Float64s]]:
    """Yield the pairs of rows that are at most `distance` apart, with their distances."""
    if len(left) < len(right):
        yield from ((b, a, found) for a, b, found in within(right, left, metric, distance))
        return
    left, right = left.as_seen_by(metric), right.as_seen_by(metric)
    for shapes in left, right:
        metric.check(shapes.boxes)
    earlier: list[Float64s] = []
    for rows, boxes in metric.turned(metric.widened(right.boxes, distance), left.boxes):
        for ours, theirs in overlapping(left.sorted, SortedBoxes(boxes)):
            theirs = rows.take(theirs)
            # Two wide shapes may be near each other both ways round the globe.
            for west, east in earlier:
                is_met = (west[theirs] <= left.boxes[2, ours]) & (
                    east[theirs] >= left.boxes[0, ours]
                )
                ours, theirs = ours[~is_met], theirs[~is_met]
            found = distances(left, ours, right, theirs, metric)
            if len(kept := np.flatnonzero(found <= distance)):
                yield ours.take(kept), theirs.take(kept), found.take(kept)
        earlier.append(np.full((2, len(right)), np.nan))
        earlier[-1][:, rows] = boxes[::2]


def holds(predicate: str, first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s) -> Mask:
    """Test a predicate on pairs of shapes that are neither null nor empty."""
    has_points_first = first.are_points and not second.are_points
    if predicate in ("within", "covered_by") or (
        has_points_first and predicate not in ("contains", "covers")
    ):
        predicate, first, ours, second, theirs = CONVERSES[predicate], second, theirs, first, ours
    if first.are_points and second.are_points and predicate in ("intersects", "contains", "covers"):
        return np.asarray((first.corners[:, ours] == second.corners[:, theirs]).all(axis=0))
    if second.are_points:
        verdicts = located(first.outlines, ours, second.corners[0], second.corners[1], theirs)
        found = (verdicts == MEETING) & (predicate in ("intersects", "contains", "covers"))
        open_ = np.flatnonzero(verdicts == UNSURE)
    else:
        verdicts = _contacts(first, ours, second, theirs)
        found = verdicts == MEETING
        open_ = np.flatnonzero(verdicts == UNSURE if predicate == "intersects" else verdicts)
    if len(open_):
        found[open_] = _by_geos(predicate, first, ours.take(open_), second, theirs.take(open_))
    return np.asarray(found)


def distances(
    first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s, metric: Metric
) -> Float64s:
    """Measure the distances between pairs of shapes that are neither null nor empty."""
    meeting = ours[:0]
    if not (first.are_points and second.are_points):
        meeting = _meeting(first, ours, second, theirs, is_round=metric.radii is not None)
    if not len(meeting):
        return gaps(metric, *first.measured(metric, ours), *second.measured(metric, theirs))
    found, apart = np.zeros(len(ours)), np.delete(np.arange(len(ours)), meeting)
    ours, theirs = ours.take(apart), theirs.take(apart)
    found[apart] = gaps(metric, *first.measured(metric, ours), *second.measured(metric, theirs))
    return found


def boxes_meet(
    first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s, shift: float = 0
) -> Mask:
    """Test whether pairs of boxes overlap, once the second are moved east by a whole `shift`."""
    found = np.empty(len(ours), np.uint8)
    sides = first.boxes, len(first), second.boxes, len(second)
    _boxes_meet(len(ours), ours, theirs, *sides, int(shift), found)
    return found.view(np.bool_)


def _meeting(first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s, is_round: bool) -> Int64s:
    pairs = np.flatnonzero(boxes_meet(first, ours, second, theirs))
    found = [pairs[holds("intersects", first, ours.take(pairs), second, theirs.take(pairs))]]
    if is_round and len(ours):
        # A longitude of 181 is one of -179.
        west, east = (
            np.nanmin(first.boxes[0]) - np.nanmax(second.boxes[2]),
            np.nanmax(first.boxes[2]) - np.nanmin(second.boxes[0]),
        )
        for shift in (TURN * n for n in range(-4, 5) if n and west <= TURN * n <= east):
            import shapely

            pairs = np.flatnonzero(boxes_meet(first, ours, second, theirs, shift))
            moved = shapely.transform(second.parsed(theirs[pairs]), np.array([shift, 0]).__add__)
            found.append(pairs[shapely.intersects(first.parsed(ours[pairs]), moved)])
    return np.concatenate(found)


def _contacts(first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s) -> Bytes:
    verdicts = np.empty(len(ours), np.uint8)
    is_larger = first.sizes.take(ours) >= second.sizes.take(theirs)
    for pairs, large, of_large, small, of_small in (
        (np.flatnonzero(is_larger), first, ours, second, theirs),
        (np.flatnonzero(~is_larger), second, theirs, first, ours),
    ):
        if len(pairs):
            one, other = of_small.take(pairs), of_large.take(pairs)
            # One vertex that is inside settles most pairs.
            own = located(large.outlines, other, small.corners[0], small.corners[1], one)
            rest = np.flatnonzero(own != MEETING)
            own[rest] = contacts(
                small.outlines, small.boxes, one[rest], large.outlines, other[rest]
            )
            verdicts[pairs] = own
    return verdicts


def _by_geos(predicate: str, first: Shapes, ours: Int64s, second: Shapes, theirs: Int64s) -> Mask:
    import shapely

    found = np.empty(len(ours), np.bool_)
    # It is the shape with more vertices that gains from being prepared.
    swap = (first.sizes.take(ours) < second.sizes.take(theirs)) & (
        predicate in ("intersects", "touches", "overlaps")
    )
    test = getattr(shapely, predicate)
    found[~swap] = test(first.parsed(ours[~swap], prepared=True), second.parsed(theirs[~swap]))
    found[swap] = test(second.parsed(theirs[swap], prepared=True), first.parsed(ours[swap]))
    return found


@kernel
def _boxes_meet(
    pairs: int,
    ours: Int64s,
    theirs: Int64s,
    boxes: Float64s,
    rows: int,
    others: Float64s,
    other_rows: int,
    shift: int,
    found: Bytes,
) -> int:
    for pair in range(pairs):
        a, b = ours[pair], theirs[pair]
        found[pair] = (
            boxes[a] <= others[2 * other_rows + b] + shift
            and others[b] + shift <= boxes[2 * rows + a]
            and boxes[rows + a] <= others[3 * other_rows + b]
            and others[other_rows + b] <= boxes[3 * rows + a]
        )
    return 0
