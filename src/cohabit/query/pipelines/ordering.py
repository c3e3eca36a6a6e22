"""Puts each group's rows in order. Stored rows mostly are, and are then only checked."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cohabit.common.compiled import Int32s, Int64s, Mask, kernel
from cohabit.common.merging import merge_stretches
from cohabit.query.pipelines.vectors import (
    Stretches,
    Vector,
    counting,
    empty,
    take,
    true_rows,
    widened,
)

_BLOCKS_A_ROW = 16


class Criterion(NamedTuple):
    """The values of one term of an ORDER BY."""

    vector: Vector
    is_descending: bool = False
    has_nulls_first: bool = False


@dataclass(frozen=True, eq=False)
class Ordering:
    """The order of rows within their groups."""

    rows: Int32s | None
    """The rows in order, or None if they stood so already."""
    bounds: Int32s
    """Where each group begins, and where the last one ends."""
    values: Int64s
    """The last criterion for the rows in order, as numbers that ascend within `value_bounds`."""
    value_bounds: Int32s
    """The bounds of the rows that agree in the other criteria, and in whether the last is null."""
    present: Mask | None
    """Where the last criterion is not null, for the rows in their order before."""
    sorted_rows: int
    """The number of rows that were neither in order nor in the reverse of it."""

    @cached_property
    def group_starts(self) -> Int32s:
        """The first row of each row's group."""
        return Stretches(self.bounds[:-1], self.bounds).by_row()

    @cached_property
    def group_stops(self) -> Int32s:
        return Stretches(self.bounds[1:], self.bounds).by_row()

    @cached_property
    def peer_bounds(self) -> Int32s:
        """Where each set of rows that tie in all criteria begins, and where the last one ends."""
        return _refined(self.values, self.value_bounds)

    @cached_property
    def peers(self) -> Int32s:
        """The number of each row's set of peers."""
        if not self.has_ties:
            return counting(len(self.values))
        return Stretches(counting(len(self.peer_bounds) - 1), self.peer_bounds).by_row()

    @cached_property
    def has_ties(self) -> bool:
        return bool(_has_ties(self.values, self.value_bounds, len(self.value_bounds) - 1))


def ordering(bounds: Int32s, criteria: Sequence[Criterion]) -> Ordering:
    """Order clustered rows by the first criterion, those that tie by the next, and so on."""
    count, rows, within, sorted_rows = int(bounds[-1]), None, bounds, 0
    values = None
    for numbers in (each for criterion in criteria for each in _ascending(criterion)):
        if values is not None:
            within = _refined(values, within)
        values = numbers if rows is None else take(numbers, rows)
        if not _is_in_order(values, within, len(within) - 1):
            rows = counting(count) if rows is None else rows
            buffers = np.empty((5, int(np.diff(within).max()) + 2), np.int64)
            unsorted, values = values, empty(count, np.int64)
            sorted_rows += _sort(unsorted, within, len(within) - 1, values, rows, *buffers)
    values = np.zeros(count, np.int64) if values is None else values
    return Ordering(
        rows, bounds, values, within, criteria[-1].vector.present if criteria else None, sorted_rows
    )


def leading_rows(criterion: Criterion, count: int) -> Int32s | None:
    """Return some rows, among which are all that can be in the first `count`, or None for all."""
    vector, is_descending, has_nulls_first = criterion
    if not (size := len(vector) // (_BLOCKS_A_ROW * count)):
        return None
    values = vector.values if vector.dictionary is None else vector.sortable()
    values = vector.sortable() if values.dtype.kind not in "iu" else values
    if vector.present is not None:
        limits = np.iinfo(values.dtype)
        far = limits.max if is_descending == has_nulls_first else limits.min
        values = np.where(vector.present, values, values.dtype.type(far))
    # So many blocks have a row as good as this value that no worse row is needed.
    blocks = np.arange(0, len(values), size)
    if is_descending:
        return true_rows(values >= np.sort(np.maximum.reduceat(values, blocks))[-count])
    return true_rows(values <= np.sort(np.minimum.reduceat(values, blocks))[count - 1])


def _refined(values: Int64s, bounds: Int32s) -> Int32s:
    """Cut groups wherever their values change."""
    finer = empty(len(values) + 1, np.int32)
    return finer[: _cut_at_changes(values, bounds, len(bounds) - 1, finer) + 1]


def _ascending(criterion: Criterion) -> Iterator[Int64s]:
    """Yield one or two arrays of numbers, by which the rows ascend in the criterion's order."""
    vector = criterion.vector
    values = vector.sortable()
    if criterion.is_descending:
        values = np.invert(values, out=empty(len(values), np.int64))
    if vector.present is not None:
        yield widened(vector.present if criterion.has_nulls_first else ~vector.present)
        values = values * vector.present
    yield values


@kernel
def _is_in_order(values: Int64s, bounds: Int32s, groups: int) -> int:
    """Tell whether values fall only where a group begins. Two flat loops beat a nested one."""
    falls = 0
    for row in range(1, bounds[groups]):
        falls += values[row] < values[row - 1]
    for group in range(1, groups):
        row = bounds[group]
        if 0 < row < bounds[group + 1]:
            falls -= values[row] < values[row - 1]
    return falls == 0


@kernel
def _has_ties(values: Int64s, bounds: Int32s, groups: int) -> int:
    ties = 0
    for row in range(1, bounds[groups]):
        ties += values[row] == values[row - 1]
    for group in range(1, groups):
        row = bounds[group]
        if 0 < row < bounds[group + 1]:
            ties -= values[row] == values[row - 1]
    return ties


@kernel
def _sort(
    unsorted: Int64s,
    bounds: Int32s,
    groups: int,
    values: Int64s,
    rows: Int32s,
    own: Int64s,
    spare: Int64s,
    items: Int64s,
    spare_items: Int64s,
    stretches: Int64s,
) -> int:
    """Sort each group's values with their rows, and count the rows that needed merging."""
    merged = 0
    for group in range(groups):
        start, stop = int(np.int64(bounds[group])), int(np.int64(bounds[group + 1]))
        falls, rises, size = 0, 0, stop - start
        for row in range(start + 1, stop):
            falls += unsorted[row] < unsorted[row - 1]
            rises += unsorted[row] > unsorted[row - 1]
        if not falls:
            for row in range(start, stop):
                values[row] = unsorted[row]
            continue
        if not rises:
            for at in range((size + 1) // 2):
                low, high = start + at, stop - 1 - at
                values[low], values[high] = unsorted[high], unsorted[low]
                rows[low], rows[high] = rows[high], rows[low]
            continue
        first, step = (stop - 1, -1) if falls > rises else (start, 1)
        for at in range(size):
            own[at], items[at] = unsorted[first + at * step], rows[first + at * step]
        merge_stretches(own, spare, items, spare_items, stretches, 0, size)
        merged += size
        for at in range(size):
            values[start + at], rows[start + at] = own[at], items[at]
    return merged


@kernel
def _cut_at_changes(values: Int64s, bounds: Int32s, groups: int, finer: Int32s) -> int:
    count = 0
    for group in range(groups):
        start = bounds[group]
        for row in range(start, bounds[group + 1]):
            finer[count] = row
            count += (row == start) | (values[row] != values[max(row - 1, start)])
    finer[count] = bounds[groups]
    return count
