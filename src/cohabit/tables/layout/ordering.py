"""The order of a table's rows: by key, then time, with nulls first and ties as they came."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cohabit.common import arrays
from cohabit.common.arrays import Column
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Float64s, Int64s, Mask

Digits = NDArray[np.uint64]


def codes(column: Column) -> list[Int64s]:
    """Return integers that sort as the column does. If it has nulls, a first array marks them."""
    if column.null_count == len(column):
        return [np.zeros(len(column), np.int64)]
    column = arrays.contiguous(arrays.by_row(column))
    if not (pa.types.is_dictionary(column.type) and _has_plain_text(column.dictionary)):
        column = arrays.decoded(column)
    values = arrays.integers(column) if pa.types.is_primitive(column.type) else _ranks(column)
    if column.null_count == 0:
        return [values.astype(np.int64, copy=False)]
    present = arrays.valid(column)
    return [
        present.astype(np.int64),
        np.where(present, values, values[present.argmax()]).astype(np.int64),
    ]


def key_codes(columns: Sequence[Column]) -> list[Int64s]:
    return [code for column in columns for code in codes(column)]


def stable_order(fields: Sequence[Int64s]) -> Int64s:
    """Return the row numbers that sort `fields`, of which the first counts most.

    numpy sorts plain integers with vector instructions, many times faster than it can argsort. So
    each pass packs some bits of the fields above the row's position, least significant first.
    """
    rows = len(fields[0])
    positions = np.arange(rows, dtype=np.uint64)
    position_bits = max(1, (rows - 1).bit_length())
    order = None
    for digits in _digits(fields, 64 - position_bits) if rows > 1 else ():
        packed = digits if order is None else digits.take(order)
        packed <<= np.uint64(position_bits)
        packed |= positions
        packed.sort()
        packed &= np.uint64((1 << position_bits) - 1)
        order = packed.view(np.int64) if order is None else order.take(packed.view(np.int64))
    return positions.view(np.int64) if order is None else order


def order_by_leading(leading: Sequence[Int64s], rest: Sequence[Int64s]) -> Int64s:
    """Return the `stable_order` of all fields, by sorting on `leading` alone if that suffices."""
    if len(rest) != 1 or (rest[0][1:] >= rest[0][:-1]).all():
        return stable_order([*leading, *rest])
    order = stable_order(leading)  # Runs that follow one another in time need no more than this.
    times = rest[0].take(order)
    is_in_order = changes([field.take(order) for field in leading])[1:] | (times[1:] >= times[:-1])
    return order if is_in_order.all() else stable_order([*leading, *rest])


def float_order(values: Float64s) -> Int64s:
    """Return the row numbers that sort floats, with NaN last."""
    bits = np.where(np.isnan(values), np.nan, values).view(np.int64)
    return stable_order([bits ^ (bits >> 63 & np.iinfo(np.int64).max)])


def changes(fields: Sequence[Int64s]) -> Mask:
    """Mark each row that differs from the one before it."""
    differs = np.ones(len(fields[0]), np.bool_)
    np.not_equal(fields[0][1:], fields[0][:-1], out=differs[1:])
    for field in fields[1:]:
        differs[1:] |= field[1:] != field[:-1]
    return differs


def numbered(columns: Sequence[Column]) -> Int64s:
    """Number the rows so that those with equal values get equal numbers."""
    fields = key_codes(columns)
    order = stable_order(fields)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(changes([field.take(order) for field in fields]))
    return numbers


def _digits(fields: Sequence[Int64s], width: int) -> Iterator[Digits]:
    fields = list(fields)
    # Logs mostly arrive in time order, which a stable sort keeps for nothing.
    while fields and (fields[-1][1:] >= fields[-1][:-1]).all():
        fields.pop()
    digits, used = None, 0
    for field in reversed(fields):
        low, high = field.min(), field.max()
        left = (int(high) - int(low)).bit_length()
        rest = (field - low).view(np.uint64)
        while left:
            bits = min(left, width - used)
            part = rest if bits == left else rest & np.uint64((1 << bits) - 1)
            rest = rest if bits == left else rest >> np.uint64(bits)
            digits = part if digits is None else digits | (part << np.uint64(used))
            used, left = used + bits, left - bits
            if used == width:
                yield digits
                digits, used = None, 0
    if digits is not None:
        yield digits


def _has_plain_text(values: pa.Array) -> bool:
    return is_bytes(values.type) and not values.null_count


def _ranks(values: pa.Array) -> Int64s:
    if pa.types.is_dictionary(values.type):
        return _ranks(values.dictionary).take(arrays.integers(values.indices), mode="clip")
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    ranks = np.empty(len(encoded.dictionary), np.int64)
    ranks[arrays.integers(pc.array_sort_indices(encoded.dictionary))] = np.arange(len(ranks))
    return ranks.take(arrays.integers(encoded.indices))
