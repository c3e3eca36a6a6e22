"""Lines up the keys of sorted runs, looking at each key once a run rather than once a row."""

from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Int32s, Int64s, Mask, kernel
from cohabit.common.merging import merge_stretches
from cohabit.common.words import copy, swapped, word
from cohabit.tables.layout.ordering import changes, key_codes, stable_order

_SIGN = -(2**63)
_HEAD_BYTES = 7


@dataclass(frozen=True)
class Segments:
    """The segments of some runs, ordered by key and then by run.

    A segment is the neighbouring rows of one run that have one key.
    """

    bounds: Int64s
    """Each segment's first row, and the last one's end, counted through the runs in order."""
    order: Int64s
    is_new_key: Mask
    heads: pa.Table
    """The key of each segment, in the order of the runs."""

    @cached_property
    def starts(self) -> Int64s:
        return self.bounds.take(self.order)

    @cached_property
    def stops(self) -> Int64s:
        return self.bounds[1:].take(self.order)

    @cached_property
    def key_bounds(self) -> Int64s:
        """Each key's first segment, and the count of all."""
        return np.append(np.flatnonzero(self.is_new_key), len(self.order))

    @cached_property
    def key_numbers(self) -> Int64s:
        """The row of `keys` for each segment, in the order of the runs."""
        numbers = arrays.scratch(len(self.order))
        _number_keys(self.order, self.is_new_key.view(np.uint8), len(numbers), numbers)
        return numbers

    @cached_property
    def keys(self) -> pa.Table:
        """One row for each distinct key."""
        return gathered(self.heads, self.order.take(self.key_bounds[:-1]))

    def most_a_key(self, bounds: Int64s) -> int:
        """Return the most items, such as rows, of any key. `bounds` has each segment's first."""
        return _longest(self.key_bounds, self.order, bounds, len(self.key_bounds) - 1)


def batches_of(runs: Sequence[pa.Table]) -> list[pa.RecordBatch]:
    return [part for run in runs for part in run.to_batches() if part.num_rows]


def segments(parts: Sequence[pa.RecordBatch]) -> Segments:
    """Find the segments of one or more batches, each sorted, not empty and of key columns only."""
    heads, bounds, rows = [], [np.zeros(1, np.int64)], 0
    for part in parts:
        own, ends = _key_ends(part)
        heads.append(own)
        bounds.append(np.add(ends, rows, dtype=np.int64))
        rows += part.num_rows
    keys = arrays.concatenate(heads)
    if keys.num_columns == 1 and not keys[0].null_count:
        order, is_new_key = in_key_order(arrays.contiguous(keys[0]))
    else:
        codes = key_codes(keys.columns)
        order = stable_order(codes)
        is_new_key = changes([code.take(order) for code in codes])
    return Segments(np.concatenate(bounds), order, is_new_key, keys)


def of_parts(bounds: Int64s, parts: Sequence[Sized]) -> Iterator[tuple[slice, Int64s]]:
    """Yield, for each batch, the slice of `bounds` in it, and those bounds among its own rows."""
    rows = np.cumsum([0, *map(len, parts)])
    for index, (first, stop) in enumerate(pairwise(np.searchsorted(bounds, rows).tolist())):
        yield slice(first, stop), bounds[first : stop + 1] - rows[index]


def gathered(table: pa.Table, rows: Int64s) -> pa.Table:
    columns = [decoded_at(arrays.contiguous(column), rows) for column in table.columns]
    return pa.Table.from_arrays(columns, names=table.column_names)


def decoded_at(column: pa.Array, rows: Int64s) -> pa.Array:
    """Take rows of a column and decode them, several times as fast as `take` for short text."""
    if pa.types.is_dictionary(column.type) and not column.null_count:
        column, rows = (
            column.dictionary,
            arrays.integers(column.indices).take(rows).astype(np.int64),
        )
    if is_bytes(column.type) and not column.null_count:
        offsets, data = arrays.offsets_and_bytes(column)
        places = arrays.scratch_bytes(4 * len(rows)).view(np.int32)[: len(rows) + 1]
        if (size := _text_offsets(offsets, rows, len(rows), places)) < 2**31:
            text = arrays.scratch_bytes(size)
            _gather_text(offsets, data, len(data), rows, len(rows), places, text)
            buffers = [None, pa.py_buffer(places), pa.py_buffer(text[:size])]
            return pa.Array.from_buffers(column.type, len(rows), buffers, 0)
    return arrays.decoded(column.take(arrays.arrow(rows)))


def _key_ends(part: pa.RecordBatch) -> tuple[pa.Table, Int32s | Int64s]:
    """Return each key of some sorted rows, and the row after its last."""
    if part.num_columns == 1 and pa.types.is_run_end_encoded(part[0].type):
        keys, ends = arrays.run_ends(part[0])
        return pa.Table.from_arrays([keys], names=part.column_names), ends
    columns = [arrays.contiguous(arrays.by_row(column)) for column in part.columns]
    firsts = np.flatnonzero(np.logical_or.reduce(list(map(_changes, columns))))
    values = [arrays.decoded(column.take(arrays.arrow(firsts))) for column in columns]
    return pa.Table.from_arrays(values, names=part.column_names), np.append(firsts[1:], len(part))


def _changes(column: pa.Array) -> Mask:
    # Equal indices are equal values. If equal values have two, a key only gets two segments.
    values = column.indices if pa.types.is_dictionary(column.type) else column
    if values.null_count:
        return changes(key_codes([values]))
    if is_bytes(values.type):
        return np.append(True, arrays.mask(pc.not_equal(values[1:], values[:-1])))
    return changes([arrays.integers(values)])


def in_key_order(keys: pa.Array) -> tuple[Int64s, Mask]:
    """Return the stable order of keys that come in sorted stretches, and where each key begins."""
    count, is_text = len(keys), is_bytes(keys.type)
    heads, spare_heads, spare_order, bounds, depths = arrays.scratch(5 * count + 10).reshape(5, -1)
    offsets, data = np.empty(0, np.int32), np.empty(0, np.uint8)
    if is_text:
        offsets, data = arrays.offsets_and_bytes(keys)
    else:
        heads[:count] = arrays.integers(keys)
    order, is_new = arrays.scratch(count), np.zeros(count + 1, np.uint8)
    # fmt: off
    _merge_keys(
        is_text, offsets, data, len(data), count,
        heads, spare_heads, order, spare_order, bounds, depths, is_new,
    )
    # fmt: on
    return order, is_new[:count].view(np.bool_)


@kernel
def _merge_keys(
    is_text: int,
    offsets: Int32s,
    data: Bytes,
    size: int,
    count: int,
    heads: Int64s,
    spare_heads: Int64s,
    order: Int64s,
    spare_order: Int64s,
    bounds: Int64s,
    depths: Int64s,
    is_new: Bytes,
) -> int:
    """Merge sorted stretches of keys into `order`, and mark each new key in `is_new`.

    Text is merged by its first bytes. Keys that tie and are not equal go on to the next ones.
    """
    for key in range(count):
        order[key] = key
    is_new[0], is_new[count], depths[0], low = 1, 1, 0, 0
    while low < count:
        high, differs = low + 1, False
        while not is_new[high]:
            differs = differs or not is_text or _differ(offsets, data, order[low], order[high])
            high += 1
        if not differs:
            low = high
            continue
        depth = depths[low]
        for at in range(low, high if is_text else low):
            heads[at] = _head(data, size, offsets[order[at]] + depth, offsets[order[at] + 1])
        merge_stretches(heads, spare_heads, order, spare_order, bounds, low, high)
        depths[low] = depth + _HEAD_BYTES
        for at in range(low + 1, high):
            is_new[at], depths[at] = heads[at] != heads[at - 1], depth + _HEAD_BYTES
        low = low if is_text else high
    return 0


def _head(data: Bytes, size: int, start: int, stop: int) -> int:
    """Pack up to seven bytes, padded with zeros, and their count into a number that sorts alike."""
    length, bits = min(stop - start, _HEAD_BYTES), 0
    if start + 8 <= size:
        bits = word(data, start) & (1 << 8 * length) - 1
    else:
        for at in range(length):
            bits |= int(np.int64(data[start + at])) << 8 * at
    return (swapped(bits) | length) ^ _SIGN


def _differ(offsets: Int32s, data: Bytes, first: int, second: int) -> bool:
    ours, theirs, length = offsets[first], offsets[second], offsets[first + 1] - offsets[first]
    if length != offsets[second + 1] - theirs:
        return True
    if length < 8:
        at = 0
        while at < length and data[ours + at] == data[theirs + at]:
            at += 1
        return bool(at < length)
    bits = word(data, ours + length - 8) ^ word(data, theirs + length - 8)
    at = 0
    while at + 8 < length and not bits:
        bits, at = word(data, ours + at) ^ word(data, theirs + at), at + 8
    return bits != 0


@kernel
def _longest(key_bounds: Int64s, order: Int64s, bounds: Int64s, keys: int) -> int:
    longest = 0
    for key in range(keys):
        rows = 0
        for at in range(key_bounds[key], key_bounds[key + 1]):
            rows += bounds[order[at] + 1] - bounds[order[at]]
        longest = max(longest, rows)
    return longest


@kernel
def _number_keys(order: Int64s, is_new_key: Bytes, count: int, numbers: Int64s) -> int:
    key = -1
    for index in range(count):
        key += is_new_key[index]
        numbers[order[index]] = key
    return 0


@kernel
def _text_offsets(offsets: Int32s, rows: Int64s, count: int, places: Int32s) -> int:
    size = 0
    for index in range(count):
        places[index] = size
        size += offsets[rows[index] + 1] - offsets[rows[index]]
    places[count] = size
    return size


@kernel
def _gather_text(
    offsets: Int32s, data: Bytes, size: int, rows: Int64s, count: int, places: Int32s, text: Bytes
) -> int:
    for index in range(count):
        start, length = offsets[rows[index]], places[index + 1] - places[index]
        # A copy of a fixed size is a few instructions, and the excess is written over.
        if length <= 48 and start + 48 <= size:
            copy(text, places[index], data, start, 48)
        else:
            copy(text, places[index], data, start, length)
    return 0
