"""The pairs of boxes that overlap, by a sweep along x through a few level bands."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from math import isqrt
from typing import NamedTuple

import numpy as np

from cohabit.common import arrays
from cohabit.common.arrays import taken
from cohabit.common.compiled import Float64s, Int32s, Int64s, kernel
from cohabit.tables.layout.bucket_hash import order_by
from cohabit.tables.layout.ordering import float_order

MOST_PAIRS = 1 << 19
_MOST_BANDS = 256


class Bands(NamedTuple):
    """Boxes by the band that has their ymin, and within it by their xmin."""

    rows: Int64s
    xmin: Float64s
    ymin: Float64s
    ymax: Float64s
    starts: Int64s
    measures: Float64s
    """Where the first band begins, the bands in a unit of y, and the height of the tallest box."""


class SortedBoxes:
    """The boxes that are not NaN, by their xmin."""

    def __init__(self, boxes: Float64s, *, are_points: bool = False) -> None:
        present = boxes.shape[1] - int(np.isnan(boxes[0]).sum())
        xmin, self.are_points = boxes[0, :present], are_points
        self.rows: Int64s | None = None
        """Where each came from. None if they came first, and in this order."""
        self.boxes = boxes[:, :present]
        if not (xmin[1:] >= xmin[:-1]).all() or np.isnan(xmin[:1]).any():
            self.rows = float_order(boxes[0])[:present]
            self.boxes = boxes.take(self.rows, 1)

    @cached_property
    def bands(self) -> Bands:
        xmin, ymin, _, ymax = self.boxes
        low, count, scale, tallest = ymin.min(initial=np.inf), 1, 0.0, 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            span = ymin.max(initial=-np.inf) - low
            if 1e-290 < span < 1e290:
                tallest = 0 if self.are_points else (ymax - ymin).max() * (1 + 1e-9)
                count = min(1 + isqrt(len(ymin)) // 4, _MOST_BANDS)
                count = int(min(count, 1 + 4 * span / tallest)) if tallest else count
                scale = count / span
        measures, numbers = np.array([low, scale, tallest]), np.empty(len(ymin), np.int32)
        _into_bands(ymin, len(ymin), measures, count, numbers)
        narrow, starts = order_by(numbers, count)
        order = arrays.scratch(len(narrow))
        order[:] = narrow
        lows = taken(ymin, order)
        highs = lows if self.are_points else taken(ymax, order)
        rows = order if self.rows is None else taken(self.rows, order)
        return Bands(rows, taken(xmin, order), lows, highs, starts, measures)


def overlapping(first: SortedBoxes, second: SortedBoxes) -> Iterator[tuple[Int64s, Int64s]]:
    """Yield the pairs of rows whose boxes overlap, grouped by the box that begins first."""
    if first.are_points and not second.are_points:
        yield from ((ours, theirs) for theirs, ours in overlapping(second, first))
        return
    # Nothing begins within a point and after it.
    later = () if second.are_points else _beginning_within(second, first, takes_ties=False)
    earlier = _beginning_within(first, second, takes_ties=True)
    yield from chain(earlier, ((ours, theirs) for theirs, ours in later))


def _beginning_within(
    own: SortedBoxes, others: SortedBoxes, *, takes_ties: bool
) -> Iterator[tuple[Int64s, Int64s]]:
    count, bands = own.boxes.shape[1], others.bands
    cursor, firsts = np.zeros(3, np.int64), bands.starts[:-1].copy()
    boxes = count, own.boxes[0], own.boxes[1], own.boxes[2], own.boxes[3], takes_ties
    while cursor[0] < count:
        ours, theirs = arrays.scratch(MOST_PAIRS), arrays.scratch(MOST_PAIRS)
        arguments = *boxes, *bands, len(firsts), firsts, cursor, MOST_PAIRS, ours, theirs
        if found := _scan(*arguments):
            ours = ours[:found] if own.rows is None else taken(own.rows, ours[:found])
            yield ours, theirs[:found]


def band_of(y: float, low: float, scale: float, count: int) -> int:
    """Return the band that has y. The result never falls as y rises, however it is rounded."""
    place = (y - low) * scale
    return int(min(place, count - 1.0)) if place > 0 else 0


@kernel
def _into_bands(y: Float64s, rows: int, measures: Float64s, count: int, numbers: Int32s) -> int:
    for row in range(rows):
        numbers[row] = band_of(y[row], measures[0], measures[1], count)
    return 0


@kernel
def _scan(
    count: int,
    xmin: Float64s,
    ymin: Float64s,
    xmax: Float64s,
    ymax: Float64s,
    takes_ties: int,
    other_rows: Int64s,
    other_xmin: Float64s,
    other_ymin: Float64s,
    other_ymax: Float64s,
    starts: Int64s,
    measures: Float64s,
    bands: int,
    firsts: Int64s,
    cursor: Int64s,
    room: int,
    ours: Int64s,
    theirs: Int64s,
) -> int:
    """List the pairs in which the other box begins within the first, until `room` is full.

    `firsts` has the first box of each band that the sweep has not passed.
    `cursor` has the box, the band and the other box to go on with.
    """
    found, row, band, at = 0, cursor[0], cursor[1], cursor[2]
    bottom, scale, tallest = measures[0], measures[1], measures[2]
    while row < count and found < room:
        begin, low, end, high = xmin[row], ymin[row], xmax[row], ymax[row]
        band = max(band, band_of(low - tallest, bottom, scale, bands))
        top = band_of(high, bottom, scale, bands)
        while band <= top and found < room:
            first, stop = firsts[band], starts[band + 1]
            while first < stop and (
                other_xmin[first] < begin or (other_xmin[first] == begin and not takes_ties)
            ):
                first += 1
            firsts[band], at = first, max(at, first)
            while at < stop and other_xmin[at] <= end and found < room:
                ours[found], theirs[found] = row, other_rows[at]
                found += (other_ymin[at] <= high) & (other_ymax[at] >= low)
                at += 1
            band += found < room
        if found < room:
            row, band, at = row + 1, 0, 0
    cursor[0], cursor[1], cursor[2] = row, band, at
    return found
