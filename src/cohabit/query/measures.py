"""The common aggregates over stretches of rows, as DuckDB computes them, without DuckDB."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Float64s, Int32s, Int64s, kernel
from cohabit.common.words import lowest_one, word

_SUM, _MIN, _MAX, _COUNT = range(4)
_BITS_A_WORD = 56


class Measure(NamedTuple):
    """One aggregate of one column, or the count of all rows."""

    kind: str
    """An SQL aggregate's name."""
    column: str | None


class TooLargeSumError(Exception):
    """A sum might not fit in 64 bits."""


def can_measure(kind: str, data_type: pa.DataType) -> bool:
    is_time = types.is_date32(data_type) or (
        types.is_timestamp(data_type) and data_type.unit == "us"
    )
    is_integer, is_double = types.is_signed_integer(data_type), types.is_float64(data_type)
    is_ordered = is_integer or is_double or is_time
    allowed: dict[str, bool] = {
        "count": True,
        **dict.fromkeys(["sum", "avg"], is_integer or is_double),
        **dict.fromkeys(["min", "max"], is_ordered),
        **dict.fromkeys(["first", "last"], is_ordered or is_bytes(data_type)),
    }
    return allowed.get(kind, False)


class Accumulator:
    """Computes one aggregate for each group, other than `first` and `last`."""

    def __init__(self, kind: str, data_type: pa.DataType | None, groups: int) -> None:
        self._kind = kind
        self._type = data_type
        self._found = np.zeros(0 if kind == "count" else groups, np.int64)
        self._counts = np.zeros(groups, np.int64)
        """The number of values in each group that are not null."""

    def add(self, array: pa.Array | None, bounds: Int64s, groups: Int32s | Int64s) -> None:
        """Add the rows from `bounds[i]` up to `bounds[i + 1]` to the group `groups[i]`."""
        how = {"count": _COUNT, "min": _MIN, "max": _MAX}.get(self._kind, _SUM)
        values, validity, first_bit = np.empty(0, np.int64), np.empty(0, np.uint8), -1
        if array is not None and array.null_count == len(array):
            return
        if array is not None and array.null_count:
            validity, first_bit = _validity(array)
        if array is not None and how != _COUNT:
            values = arrays.integers(array).astype(np.int64, copy=False)
        is_double = array is not None and how != _COUNT and types.is_floating(array.type)
        # fmt: off
        if _fold(
            how, is_double, values, values.view(np.float64), validity, first_bit,
            bounds, groups.astype(np.int64, copy=False), len(groups),
            self._found, self._found.view(np.float64), self._counts,
        ):
            raise TooLargeSumError
        # fmt: on

    def result(self) -> pa.Array:
        if self._kind == "count" or self._type is None:
            return arrays.arrow(self._counts)
        is_double, has_values = types.is_floating(self._type), self._counts > 0
        found: NDArray[Any] = self._found.view(np.float64) if is_double else self._found
        present = None if has_values.all() else has_values
        if self._kind == "avg":
            return arrays.arrow(found / np.maximum(self._counts, 1), None, present)
        if self._kind == "sum" or is_double:
            return arrays.arrow(found, None, present)
        narrow = found.astype(f"i{self._type.byte_width}", copy=False)
        return arrays.arrow(narrow, self._type, present)


def _validity(array: pa.Array) -> tuple[Bytes, int]:
    """Return an array's validity bitmap, padded at the end, and the offset of its first bit."""
    first, stop = array.offset // 8, (array.offset + len(array) + 7) // 8
    bits = array.buffers()[0][first:stop].to_pybytes() + bytes(8)
    return np.frombuffer(bits, np.uint8), array.offset % 8


@kernel
def _fold(
    how: int,
    is_double: int,
    integers: Int64s,
    doubles: Float64s,
    validity: Bytes,
    first_bit: int,
    bounds: Int64s,
    groups: Int64s,
    stretches: int,
    found: Int64s,
    found_doubles: Float64s,
    counts: Int64s,
) -> int:
    """Fold each range of rows into its group's total. Return 1 if a sum may have overflowed.

    `first_bit` is -1 if there are no nulls.
    """
    overflow = 0
    if first_bit < 0:
        for stretch in range(stretches):
            group, start, stop = groups[stretch], bounds[stretch], bounds[stretch + 1]
            if how != _COUNT and is_double:
                _fold_doubles(how, doubles, start, stop, found_doubles, group, counts[group])
            elif how != _COUNT:
                overflow |= _fold_integers(how, integers, start, stop, found, group, counts[group])
            counts[group] += stop - start
        return overflow < 0
    # Only the values are visited, as many columns of a log are mostly null.
    stretch, end = 0, bounds[stretches]
    for first in range(0, end, _BITS_A_WORD):
        bits = word(validity, first >> 3) >> first_bit & (1 << min(_BITS_A_WORD, end - first)) - 1
        while bits:
            row, bits = first + lowest_one(bits), bits & bits - 1
            while bounds[stretch + 1] <= row:
                stretch += 1
            group = groups[stretch]
            if how != _COUNT and is_double:
                _fold_doubles(how, doubles, row, row + 1, found_doubles, group, counts[group])
            elif how != _COUNT:
                overflow |= _fold_integers(how, integers, row, row + 1, found, group, counts[group])
            counts[group] += 1
    return overflow < 0


def _fold_doubles(
    how: int, values: Float64s, start: int, stop: int, found: Float64s, group: int, count: int
) -> None:
    so_far, row = found[group] if count or how == _SUM else values[start], start
    while row < stop:
        value, row = values[row], row + 1
        if how == _SUM:
            so_far += value
        # DuckDB has NaN above all numbers.
        elif how == _MAX:
            so_far = value if value != value or value > so_far else so_far
        else:
            so_far = value if so_far != so_far or value < so_far else so_far
    found[group] = so_far


def _fold_integers(
    how: int, values: Int64s, start: int, stop: int, found: Int64s, group: int, count: int
) -> int:
    """Fold a range of integers into a group's total. Return -1 if a sum may have overflowed."""
    so_far, row = found[group] if count or how == _SUM else values[start], start
    bits = so_far ^ so_far >> 63
    while row < stop:
        value, row = values[row], row + 1
        if how == _SUM:
            so_far, bits = so_far + value, bits | value ^ value >> 63
        else:
            so_far = max(so_far, value) if how == _MAX else min(so_far, value)
    found[group] = so_far
    return -1 if how == _SUM and (bits + 1.0) * (stop - start + 1) >= 2.0**62 else 0
