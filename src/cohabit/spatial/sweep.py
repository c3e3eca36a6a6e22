"""The pairs of boxes that overlap, by a sweep along x."""

from collections.abc import Iterator

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Float64s, Int64s, kernel

MOST_PAIRS = 1 << 19


def overlapping(left: Float64s, right: Float64s) -> Iterator[tuple[Int64s, Int64s]]:
    """Both are sorted by xmin. Each pair is found from the box that begins first."""
    yield from _beginning_within(left, right, np.searchsorted(right[0], left[0], "left"))
    later = _beginning_within(right, left, np.searchsorted(left[0], right[0], "right"))
    yield from ((theirs, ours) for ours, theirs in later)


def _beginning_within(
    boxes: Float64s, others: Float64s, starts: Int64s
) -> Iterator[tuple[Int64s, Int64s]]:
    cursor, count = np.zeros(2, np.int64), boxes.shape[1]
    sides = (boxes[1], boxes[2], boxes[3], others[0], others[1], others[3])
    while cursor[0] < count:
        ours, theirs = arrays.scratch(MOST_PAIRS), arrays.scratch(MOST_PAIRS)
        found = _scan(count, starts, *sides, others.shape[1], cursor, MOST_PAIRS, ours, theirs)
        if found:
            yield ours[:found], theirs[:found]


@kernel
def _scan(
    count: int,
    starts: Int64s,
    ymin: Float64s,
    xmax: Float64s,
    ymax: Float64s,
    other_xmin: Float64s,
    other_ymin: Float64s,
    other_ymax: Float64s,
    others: int,
    cursor: Int64s,
    room: int,
    ours: Int64s,
    theirs: Int64s,
) -> int:
    """`cursor` is the box, and the other box, with which to go on."""
    found, row, at = 0, cursor[0], cursor[1]
    while row < count:
        at = max(at, starts[row])
        low, high, end = ymin[row], ymax[row], xmax[row]
        while at < others and other_xmin[at] <= end and found < room:
            ours[found], theirs[found] = row, at
            found += (other_ymin[at] <= high) & (other_ymax[at] >= low)
            at += 1
        if found == room:
            break
        row, at = row + 1, 0
    cursor[0], cursor[1] = row, at
    return found
