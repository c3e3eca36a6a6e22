"""The four kinds of key, and how other types are brought to them before hashing."""

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common.arrays import Column, contiguous
from cohabit.common.column_types import cast_or_null, is_number, is_text, only

KEY_TYPES = {"integer": pa.int64(), "text": pa.string(), "binary": pa.binary(), "date": pa.date32()}

# Past these a float may be a rounded id, even though it is whole.
_EXACT_BELOW = {16: 2**11, 32: 2**24, 64: 2**53}


def kind_of(data_type: pa.DataType) -> str | None:
    if is_number(data_type):
        return "integer"
    if is_text(data_type):
        return "text"
    if types.is_binary(data_type) or types.is_fixed_size_binary(data_type):
        return "binary"
    return "date" if types.is_date(data_type) else None


def without_nan(column: Column) -> Column:
    """Replace NaN with null, as pandas writes a missing integer as NaN."""
    return only(column, pc.invert(pc.is_nan(column))) if types.is_floating(column.type) else column


def to_key(column: Column, kind: str) -> pa.Array:
    """Convert a column to a key of this kind, with a null for each value that is no such key."""
    values, target = contiguous(column), KEY_TYPES[kind]
    if values.type == target:
        return values
    if types.is_floating(values.type):
        limit = float(_EXACT_BELOW[values.type.bit_width])
        values = values.cast(pa.float64())
        exact = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), limit))
        values = only(values, exact).cast(pa.int64())
    is_midnight_maybe = types.is_timestamp(values.type) and values.type.tz is None
    if is_midnight_maybe and kind == "date":
        # pandas has no date type, and writes dates as times at midnight.
        dates = values.cast(target)
        return only(dates, pc.equal(dates.cast(values.type), values))
    convertible = {kind, "text"} if kind == "binary" else {kind}
    if kind == "text" or kind_of(values.type) in convertible:
        return cast_or_null(values, target)
    return pa.nulls(len(values), target)
