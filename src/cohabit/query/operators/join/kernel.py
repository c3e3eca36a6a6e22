"""Which rows of two sides' sorted runs go together, as row numbers. Null keys never match."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s, Mask
from cohabit.query.operators.segments import batches_of, segments

KINDS = ("inner", "left", "right", "full", "semi", "anti")
NO_ROW = -1


def pairs(
    left: Sequence[pa.Table], right: Sequence[pa.Table], how: str, most_rows: int
) -> Iterator[tuple[Int64s, Int64s]]:
    """Yield the row numbers of the joined pairs, at most `most_rows` at a time even for one key.

    The runs hold only their key columns, and rows are counted through all the runs of a side.
    """
    left_rows = sum(run.num_rows for run in left)
    if left_rows + sum(run.num_rows for run in right) == 0:
        return
    found = segments(batches_of([*left, *right]))
    key_of = np.cumsum(found.is_new_key) - 1
    lengths, is_left = found.stops - found.starts, found.starts < left_rows
    can_match = np.logical_and.reduce([arrays.valid(column) for column in found.keys.columns])

    def rows_by_key(of_side: Mask) -> Int64s:
        return np.bincount(key_of[of_side], lengths[of_side], len(can_match)).astype(np.int64)

    left_counts, right_counts = rows_by_key(is_left), rows_by_key(~is_left)
    is_matched = (can_match & (left_counts > 0) & (right_counts > 0)).take(key_of)

    def rows_of(chosen: Mask) -> Int64s:
        return arrays.ranges(found.starts[chosen], found.stops[chosen])

    if how == "semi":
        yield from _alone(rows_of(is_left & is_matched), most_rows)
    elif how != "anti":
        chosen = is_left & is_matched
        keys = key_of[chosen]
        yield from _products(
            rows_of(chosen),
            rows_of(~is_left) - left_rows,
            np.repeat((np.cumsum(right_counts) - right_counts).take(keys), lengths[chosen]),
            None
            if right_counts.take(keys).max(initial=1) == 1
            else np.repeat(right_counts.take(keys), lengths[chosen]),
            most_rows,
        )
    if how in ("left", "full", "anti"):
        yield from _alone(rows_of(is_left & ~is_matched), most_rows)
    if how in ("right", "full"):
        alone = _alone(rows_of(~is_left & ~is_matched) - left_rows, most_rows)
        yield from ((none, rows) for rows, none in alone)


def _alone(rows: Int64s, most_rows: int) -> Iterator[tuple[Int64s, Int64s]]:
    for part in _parts(len(rows), most_rows):
        yield rows[part], np.full(len(rows[part]), NO_ROW)


def _products(
    left: Int64s, right: Int64s, firsts: Int64s, counts: Int64s | None, most_rows: int
) -> Iterator[tuple[Int64s, Int64s]]:
    """Pair `left[i]` with `counts[i]` rows of `right`, by default one, from `firsts[i]` on."""
    if counts is None:
        for part in _parts(len(left), most_rows):
            yield left[part], right.take(firsts[part])
        return
    ends = np.cumsum(counts)
    for part in _parts(int(ends[-1]), most_rows):
        low, high = np.searchsorted(ends, [part.start, part.stop - 1], side="right")
        rows = slice(low, high + 1)
        begins = ends[rows] - counts[rows]
        skipped = np.maximum(part.start - begins, 0)
        taken = np.minimum(counts[rows], part.stop - begins)
        positions = arrays.ranges(firsts[rows] + skipped, firsts[rows] + taken)
        yield np.repeat(left[rows], taken - skipped), right.take(positions)


def _parts(total: int, most: int) -> Iterator[slice]:
    """Divide `total` items into slices of nearly equal size, with at most `most` in each."""
    count = -(-total // most)
    return (slice(total * i // count, total * (i + 1) // count) for i in range(count))
