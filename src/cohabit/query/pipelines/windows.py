"""Window functions over ordered rows. Each is a function of a frame, which only moves forward."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cohabit.common.compiled import Float64s, Int32s, Int64s, Mask, kernel
from cohabit.query.pipelines.ordering import Ordering
from cohabit.query.pipelines.vectors import (
    FAR,
    UnsuitedError,
    Vector,
    counting,
    empty,
    or_else,
    take,
    true_rows,
    widened,
)
from cohabit.query.plan.pipeline import UNBOUNDED, Edge, Windowed


def windowed(window: Windowed, order: Ordering, argument: Vector | None) -> Vector:
    """Compute a window function for the rows in order."""
    starts, stops = _edges(order, window.start, 0), _edges(order, window.end, 1)
    if window.function == "dense_rank":
        return Vector(
            _counts(None, take(order.peers, starts), order.peers + np.int32(1)), pa.int64()
        )
    present = argument.present if argument is not None and window.skips_nulls else None
    if window.function == "count" or argument is None:
        return Vector(_counts(present, starts, stops), pa.int64())
    if window.function == "sum":
        has_values = starts < stops if present is None else _counts(present, starts, stops) > 0
        return Vector(_sums(argument, order, starts, stops), window.field.type).only(has_values)
    rows = empty(len(starts), np.int32)
    if window.function in ("first", "last"):
        if present is not None:
            # The frames are counted in the rows that are not null.
            argument = replace(argument, present=None).take(true_rows(present))
            before = _totals_before(widened(present)).astype(np.int32)
            starts, stops = take(before, starts), take(before, stops)
        _end_rows(starts, stops, len(rows), window.function == "last", rows)
    else:
        values = argument.sortable() if window.function == "min" else ~argument.sortable()
        own = counting(len(rows))
        own = own if present is None else or_else(own, present, -1)
        _least_in_frames(values, own, starts, stops, len(rows), empty(len(rows), np.int32), rows)
    return argument.take_or_null(rows)


def _edges(order: Ordering, edge: Edge, after: int) -> Int32s:
    """Return the row at an edge of each row's frame, or with `after` the one past it."""
    count, offset = len(order.values), edge.offset + after
    if abs(edge.offset) >= UNBOUNDED:
        return order.group_starts if offset < 0 else order.group_stops
    if edge.unit == "rows" or (edge.unit == "groups" and not order.has_ties):
        if offset in (0, 1):
            return counting(count + 1)[offset:][:count]
        found = empty(count, np.int32)
        _row_edges(order.group_starts if offset < 0 else order.group_stops, count, offset, found)
        return found
    if edge.unit == "groups" and offset in (0, 1):
        return take(order.peer_bounds[offset:], order.peers)
    found, values, bounds = empty(count, np.int32), order.values, order.value_bounds
    if edge.unit == "groups":
        values, bounds = widened(order.peers), order.bounds
    elif _largest(values) >= FAR:
        raise UnsuitedError
    _value_edges(values, bounds, len(bounds) - 1, offset, found)
    if edge.unit == "groups" or order.present is None:
        return found
    # At any distance from a null there are just its peers.
    present = order.present if order.rows is None else take(order.present, order.rows)
    return np.where(present, found, _edges(order, Edge("groups", 0), after))


def _counts(present: Mask | None, starts: Int32s, stops: Int32s) -> Int64s:
    if present is not None:
        return _integer_sums(widened(present), starts, stops)
    counts = empty(len(starts), np.int64)
    _lengths(starts, stops, len(counts), counts)
    return counts


def _sums(argument: Vector, order: Ordering, starts: Int32s, stops: Int32s) -> Int64s | Float64s:
    values = argument.plain()
    if argument.present is not None:
        values = np.where(argument.present, values, values.dtype.type(0))
    if values.dtype == np.float64:
        sums = empty(len(values), np.float64)
        _double_sums(values, starts, stops, len(sums), empty(len(sums), np.float64), sums)
        return sums
    if _largest(values) * int(np.diff(order.bounds).max(initial=0)) >= FAR:
        raise UnsuitedError
    return _integer_sums(widened(values), starts, stops)


def _integer_sums(values: Int64s, starts: Int32s, stops: Int32s) -> Int64s:
    # The totals may wrap around, and their differences are still right.
    sums = empty(len(starts), np.int64)
    _differences(_totals_before(values), starts, stops, len(sums), sums)
    return sums


def _totals_before(values: Int64s) -> Int64s:
    totals = empty(len(values) + 1, np.int64)
    _add_up(values, len(values), totals)
    return totals


def _largest(values: Int64s) -> int:
    return max(int(values.max(initial=0)), -int(values.min(initial=0)))


@kernel
def _row_edges(limits: Int32s, rows: int, offset: int, found: Int32s) -> int:
    for row in range(rows):
        found[row] = (
            max(row + offset, limits[row]) if offset < 0 else min(row + offset, limits[row])
        )
    return 0


@kernel
def _value_edges(values: Int64s, bounds: Int32s, groups: int, offset: int, found: Int32s) -> int:
    """Find, for each row, the first of its group whose value is at least `offset` higher."""
    for group in range(groups):
        row, stop = np.int64(bounds[group]), bounds[group + 1]
        edge = row
        while row < stop:
            # Arithmetic stands in for a branch, which would be mispredicted half of the time.
            is_below = (edge < stop) & (values[min(edge, stop - 1)] < values[row] + offset)
            found[row] = edge
            row, edge = row + 1 - is_below, edge + is_below
    return 0


@kernel
def _lengths(starts: Int32s, stops: Int32s, rows: int, counts: Int64s) -> int:
    for row in range(rows):
        counts[row] = max(stops[row] - starts[row], 0)
    return 0


@kernel
def _end_rows(starts: Int32s, stops: Int32s, rows: int, is_last: int, found: Int32s) -> int:
    for row in range(rows):
        end = stops[row] - 1 if is_last else starts[row]
        found[row] = end if starts[row] < stops[row] else -1
    return 0


@kernel
def _add_up(values: Int64s, rows: int, totals: Int64s) -> int:
    total = totals[0] = 0
    for row in range(rows):
        total += values[row]
        totals[row + 1] = total
    return 0


@kernel
def _differences(totals: Int64s, starts: Int32s, stops: Int32s, rows: int, sums: Int64s) -> int:
    for row in range(rows):
        sums[row] = totals[max(stops[row], starts[row])] - totals[starts[row]]
    return 0


# A frame of the next two kernels has two parts. `tails` has the total from each row of the first
# up to `middle`, and one running total has the second. So no value is ever taken out of a total,
# which would be inexact for doubles, and each is added at most twice.


@kernel
def _double_sums(
    values: Float64s, starts: Int32s, stops: Int32s, rows: int, tails: Float64s, sums: Float64s
) -> int:
    middle, end, running = 0, 0, 0.0
    for row in range(rows):
        start, stop = starts[row], max(stops[row], starts[row])
        if start > middle:
            middle, end, running, tail = stop, stop, 0.0, 0.0
            for at in range(stop - 1, start - 1, -1):
                tail = tails[at] = tail + values[at]
        while end < stop:
            running, end = running + values[end], end + 1
        sums[row] = tails[start] + running if start < middle else running
    return 0


@kernel
def _least_in_frames(
    values: Int64s,
    own: Int32s,
    starts: Int32s,
    stops: Int32s,
    rows: int,
    tails: Int32s,
    found: Int32s,
) -> int:
    """Find the row with the least value in each frame. `own` is -1 for a row that is null."""
    middle, end, running = 0, 0, -1
    for row in range(rows):
        start, stop = starts[row], max(stops[row], starts[row])
        if start > middle:
            middle, end, running, tail = stop, stop, -1, -1
            for at in range(stop - 1, start - 1, -1):
                tail = tails[at] = _lesser(values, own[at], tail)
        while end < stop:
            running, end = _lesser(values, running, own[end]), end + 1
        found[row] = _lesser(values, tails[start], running) if start < middle else running
    return 0


def _lesser(values: Int64s, first: int, second: int) -> int:
    return second if first < 0 or (second >= 0 and values[second] < values[first]) else first
