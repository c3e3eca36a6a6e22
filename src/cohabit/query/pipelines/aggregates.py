"""The aggregates that kernels compute, each with one value for every group's number."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.compiled import Float64s, Int32s, Int64s, kernel
from cohabit.query.pipelines.groups import Groups, by_value, row_at, walk
from cohabit.query.pipelines.vectors import (
    FAR,
    UnsuitedError,
    Vector,
    both,
    true_rows,
    vector_of,
    widened,
)
from cohabit.query.plan.pipeline import Aggregate

_KEEP_NULLS = ("first", "last", "list")


def aggregated(aggregate: Aggregate, groups: Groups, arguments: Sequence[Vector]) -> Vector:
    """Compute an aggregate, which takes each group's rows in their present order."""
    function = aggregate.function
    present = reduce(both, [argument.present for argument in arguments], None)
    if present is not None and function not in _KEEP_NULLS:
        rows = true_rows(present)
        groups = groups.take(rows)
        arguments = [replace(each, present=None).take(rows) for each in arguments]
    if function == "count":
        return Vector(widened(groups.sizes), pa.int64())
    values = arguments[0]
    if function == "count distinct":
        return Vector(_distinct_counts(groups, values), pa.int64())
    if function == "sum":
        return Vector(_sums(groups, values), aggregate.field.type).only(groups.sizes > 0)
    if function in ("first", "last"):
        return values.take_or_null(groups.firsts if function == "first" else groups.lasts())
    if function in ("min", "max"):
        rows, best = np.full(groups.count, -1, np.int32), np.empty(groups.count, np.int64)
        flip = -1 if function == "max" else 0
        _least_rows(groups.numbers, arguments[-1].sortable(), flip, len(values), best, rows)
        return values.take_or_null(rows)
    lists = pa.ListArray.from_arrays(
        arrays.arrow(groups.bounds), values.take(groups.order).to_arrow()
    )
    found = lists if function == "list" else pc.binary_join(lists, aggregate.separator)
    return vector_of([found], found.type).only(groups.sizes > 0)


def _sums(groups: Groups, vector: Vector) -> Int64s | Float64s:
    if groups.count == 1 and vector.type == pa.int32():
        return np.array([vector.plain().sum(dtype=np.int64)])
    if vector.type == pa.float64():
        doubles = np.zeros(groups.count, np.float64)
        _add_doubles(groups.numbers, vector.plain(), len(vector), doubles)
        return doubles
    sums = np.zeros(groups.count, np.int64)
    if _add_integers(groups.numbers, widened(vector.plain()), len(vector), sums):
        raise UnsuitedError
    return sums


def _distinct_counts(groups: Groups, vector: Vector) -> Int64s:
    values = by_value(vector)
    # Each key's rows stand in a few stretches, so it is the cheaper one to cluster by.
    outer, inner = (values, groups) if vector.is_key else (groups, values)
    counts, seen = np.zeros(groups.count, np.int64), np.full(inner.count, -1, np.int32)
    # fmt: off
    _count_pairs(
        outer.numbers, inner.numbers, groups.numbers, *walk(outer), len(vector), seen, counts
    )
    # fmt: on
    return counts


@kernel
def _add_doubles(groups: Int32s, values: Float64s, rows: int, sums: Float64s) -> int:
    for row in range(rows):
        sums[groups[row]] += values[row]
    return 0


@kernel
def _add_integers(groups: Int32s, values: Int64s, rows: int, sums: Int64s) -> int:
    """Add each value to its group's sum. Return 1 if a sum has come near to overflowing."""
    bits = 0
    for row in range(rows):
        value = values[row]
        total = sums[groups[row]] = sums[groups[row]] + value
        bits |= value ^ value >> 63 | total ^ total >> 63
    return bits >= FAR


@kernel
def _least_rows(
    groups: Int32s, values: Int64s, flip: int, rows: int, best: Int64s, found: Int32s
) -> int:
    """Find each group's row with the least value, or the greatest if `flip` is -1."""
    for index in range(rows):
        # Times ascend, so in this direction the best changes seldom.
        row = rows - 1 - index if flip else index
        group, value = groups[row], values[row] ^ flip
        if found[group] < 0 or value < best[group]:
            best[group], found[group] = value, row
    return 0


@kernel
def _count_pairs(
    outer: Int32s,
    inner: Int32s,
    groups: Int32s,
    is_moved: int,
    order: Int32s,
    rows: int,
    seen: Int32s,
    counts: Int64s,
) -> int:
    """Count each group's distinct pairs of codes, visiting the rows by their outer one."""
    for index in range(rows):
        row = row_at(is_moved, order, index)
        counts[groups[row]] += seen[inner[row]] != outer[row]
        seen[inner[row]] = outer[row]
    return 0
