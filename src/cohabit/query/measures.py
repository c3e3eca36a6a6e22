"""The common aggregates over stretches of rows, as DuckDB computes them, without DuckDB."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Float64s, Int64s, kernel

_SUM, _MIN, _MAX = 0, 1, 2


class Measure(NamedTuple):
    """One aggregate of one column, or the count of all rows."""

    kind: str
    """Besides SQL's, `distinct` counts the values of a key that its earlier runs lack."""
    column: str | None

    @property
    def name(self) -> str:
        return f"{self.kind} of {self.column}" if self.column else "count of all rows"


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
        "distinct": is_integer or is_time or is_bytes(data_type),
    }
    return allowed.get(kind, False)


def measured(
    kind: str, column: arrays.Column | None, bounds: Int64s, order: Int64s | None = None
) -> pa.Array:
    """A value for each stretch from one of `bounds` to the next. No stretch is empty.

    With an `order`, the stretches are of that list of the column's rows.
    """
    if column is None:
        return arrays.arrow(np.diff(bounds))
    array = arrays.contiguous(column)
    if kind in ("first", "last"):
        rows = bounds[:-1] if kind == "first" else bounds[1:] - 1
        return arrays.decoded(array.take(arrays.arrow(rows if order is None else order.take(rows))))
    if kind == "count":
        present = arrays.valid(array) if order is None else arrays.valid(array).take(order)
        return arrays.arrow(np.diff(np.cumsum(present).take(bounds[1:] - 1), prepend=0))
    is_double = types.is_floating(array.type)
    found, counts = _folded({"min": _MIN, "max": _MAX}.get(kind, _SUM), array, bounds, order)
    has_values = counts > 0 if array.null_count else None
    if kind == "avg":
        return arrays.arrow(found / np.maximum(counts, 1), None, has_values)
    if kind == "sum" or is_double:
        return arrays.arrow(found, None, has_values)
    return arrays.arrow(
        found.astype(f"i{array.type.byte_width}", copy=False), array.type, has_values
    )


def _folded(
    how: int, array: pa.Array, bounds: Int64s, order: Int64s | None
) -> tuple[NDArray[Any], Int64s]:
    """Each stretch's sum, least or greatest value, and its number of values that are not null."""
    stretches, values = len(bounds) - 1, arrays.integers(array)
    found, counts = arrays.scratch(stretches), arrays.scratch(stretches)
    validity = np.frombuffer(array.buffers()[0] if array.null_count else b"", np.uint8)
    nulls = (validity, array.offset if array.null_count else -1)
    rows = (bounds, stretches, bounds if order is None else order, order is not None)
    if types.is_floating(array.type):
        _fold_floats(how, values.view(np.float64), *nulls, *rows, found.view(np.float64), counts)
        return found.view(np.float64), counts
    if _fold_integers(how, values.astype(np.int64, copy=False), *nulls, *rows, found, counts):
        raise TooLargeSumError
    return found, counts


@kernel
def _fold_floats(
    how: int,
    values: Float64s,
    validity: Bytes,
    first_bit: int,
    bounds: Int64s,
    stretches: int,
    order: Int64s,
    is_ordered: int,
    found: Float64s,
    counts: Int64s,
) -> int:
    for stretch in range(stretches):
        so_far, count = 0.0, 0
        for at in range(bounds[stretch], bounds[stretch + 1]):
            row = order[at] if is_ordered else at
            if _is_valid(validity, first_bit, row):
                value = values[row]
                # DuckDB has NaN above all numbers.
                is_above = so_far == so_far and (value != value or value > so_far)
                is_below = value == value and (so_far != so_far or value < so_far)
                if how == _SUM:
                    so_far += value
                elif count == 0 or (is_above if how == _MAX else is_below):
                    so_far = value
                count += 1
        found[stretch], counts[stretch] = so_far, count
    return 0


@kernel
def _fold_integers(
    how: int,
    values: Int64s,
    validity: Bytes,
    first_bit: int,
    bounds: Int64s,
    stretches: int,
    order: Int64s,
    is_ordered: int,
    found: Int64s,
    counts: Int64s,
) -> int:
    """Returns 1 if a sum may have overflowed."""
    for stretch in range(stretches):
        so_far, count, bits = 0, 0, 0
        for at in range(bounds[stretch], bounds[stretch + 1]):
            row = order[at] if is_ordered else at
            if _is_valid(validity, first_bit, row):
                value = values[row]
                if how == _SUM:
                    so_far += value
                    bits |= value ^ value >> 63
                elif count == 0 or (value > so_far if how == _MAX else value < so_far):
                    so_far = value
                count += 1
        if (bits + 1.0) * count >= 2.0**62:
            return 1
        found[stretch], counts[stretch] = so_far, count
    return 0


def _is_valid(validity: Bytes, first_bit: int, row: int) -> bool:
    """With no nulls there is no bitmap, and `first_bit` is -1."""
    return first_bit < 0 or validity[first_bit + row >> 3] >> (first_bit + row & 7) & 1 == 1
