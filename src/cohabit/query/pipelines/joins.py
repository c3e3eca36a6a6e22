"""Pairs the rows of two row sets by the numbers of their groups, in the order of the left one."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common.compiled import Int32s, Int64s, Mask, kernel
from cohabit.query.pipelines.groups import Groups, groups_of
from cohabit.query.pipelines.ordering import Criterion, ordering
from cohabit.query.pipelines.vectors import (
    UnsuitedError,
    Vector,
    both,
    chained,
    counting,
    empty,
    or_else,
    take,
    true_rows,
    widened,
)


class Pairs(NamedTuple):
    """The rows of a join."""

    left: Int32s | None
    """None if each left row is there once."""
    right: Int32s


class Sides(NamedTuple):
    """The rows of both sides, in groups that have the same number if they match."""

    left: Groups
    right: Groups

    @classmethod
    def of(cls, equal: Sequence[tuple[Vector, Vector]], known: Mask | None = None) -> "Sides":
        """Group both sides by some columns. A right row that is not `known` matches nothing."""
        left, right = zip(*equal, strict=True)
        if len(equal) == 1 and left[0].is_key and left[0].dictionary is right[0].dictionary:
            assert left[0].dictionary is not None
            ours, theirs, count = left[0].values, right[0].values, len(left[0].dictionary.values)
        else:
            rows = len(left[0])
            groups = groups_of([chained(*pair) for pair in equal], rows + len(right[0]))
            ours, theirs, count = groups.numbers[:rows], groups.numbers[rows:], groups.count
        # Each side's nulls get a group of their own.
        if (present := reduce(both, [each.present for each in left], None)) is not None:
            ours = or_else(ours, present, count)
        if (present := reduce(both, [each.present for each in right], known)) is not None:
            theirs = or_else(theirs, present, count + 1)
        return cls(Groups(ours, count + 2), Groups(theirs, count + 2))

    def has_match(self) -> Mask:
        return take(self.right.sizes > 0, self.left.numbers)

    def pairs(self, most: int) -> Pairs:
        """Pair each left row with each of its matches, if that makes at most `most` rows."""
        left, right = self
        if right.sizes[:-1].max() <= 1:
            return _matched(take(right.firsts, left.numbers))
        if (count := int((widened(left.sizes) * right.sizes).sum())) > most:
            raise UnsuitedError
        ours, theirs = empty(count, np.int32), empty(count, np.int32)
        _pair(left.numbers, len(left.numbers), right.bounds, ours, theirs)
        return Pairs(ours, theirs if right.order is None else take(right.order, theirs))

    def nearest(self, times: Sequence[Vector], *, is_strict: bool, looks_ahead: bool) -> Pairs:
        """Pair each left row with its last match up to its time, or its first from then on."""
        left, right = self
        theirs = Vector(times[1].sortable(), pa.int64()).take(right.order)
        order = ordering(right.bounds, [Criterion(theirs, is_descending=looks_ahead)])
        wanted = ~times[0].sortable() if looks_ahead else times[0].sortable()
        rows = empty(len(wanted), np.int32)
        _nearest(left.numbers, wanted, len(rows), right.bounds, order.values, is_strict, rows)
        found = _matched(rows if times[0].present is None else or_else(rows, times[0].present, -1))
        rows = found.right
        for moved in (order.rows, right.order):
            rows = rows if moved is None else take(moved, rows)
        return Pairs(found.left, rows)


def padded(left: Int32s | None, count: int) -> Pairs:
    """Add the rows that some pairs lack, from `count` in all. The right side is a pair, or -1."""
    if left is None:
        return Pairs(None, counting(count))
    bounds = Groups(left, count).bounds
    ours, theirs = empty(count + len(left), np.int32), empty(count + len(left), np.int32)
    rows = _pad(bounds, count, ours, theirs)
    return Pairs(None if rows == count else ours[:rows], theirs[:rows])


def _matched(rows: Int32s) -> Pairs:
    """Return the pairs of the left rows whose match is not -1."""
    if rows.min(initial=0) >= 0:
        return Pairs(None, rows)
    kept = true_rows(rows >= 0)
    return Pairs(kept, take(rows, kept))


@kernel
def _pair(groups: Int32s, rows: int, bounds: Int32s, left: Int32s, right: Int32s) -> int:
    count = 0
    for row in range(rows):
        for match in range(bounds[groups[row]], bounds[groups[row] + 1]):
            left[count], right[count] = row, match
            count += 1
    return count


@kernel
def _pad(bounds: Int32s, rows: int, left: Int32s, right: Int32s) -> int:
    count = 0
    for row in range(rows):
        start, stop = bounds[row], bounds[row + 1]
        left[count], right[count] = row, start if start < stop else -1
        count += 1
        for pair in range(start + 1, stop):
            left[count], right[count] = row, pair
            count += 1
    return count


@kernel
def _nearest(
    groups: Int32s,
    wanted: Int64s,
    rows: int,
    bounds: Int32s,
    times: Int64s,
    is_strict: int,
    found: Int32s,
) -> int:
    for row in range(rows):
        first = low = np.int64(bounds[groups[row]])
        high = np.int64(bounds[groups[row] + 1])
        while low < high:
            middle = (low + high) >> 1
            is_before = times[middle] < wanted[row] if is_strict else times[middle] <= wanted[row]
            low, high = (middle + 1, high) if is_before else (low, middle)
        found[row] = low - 1 if low > first else -1
    return 0
