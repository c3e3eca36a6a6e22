"""The types that a table's columns can have, and how two of them widen without loss."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common import names
from cohabit.common.arrays import Column, chunks_of, contiguous
from cohabit.common.units import NANOSECONDS

MOST_DECIMAL_DIGITS = 38


def is_text(data_type: pa.DataType) -> bool:
    return bool(types.is_string(data_type))


def is_bytes(data_type: pa.DataType) -> bool:
    """Tell whether values are stored as offsets into a buffer of bytes."""
    return is_text(data_type) or types.is_binary(data_type)


def is_number(data_type: pa.DataType) -> bool:
    return any(test(data_type) for test in (types.is_integer, types.is_floating, types.is_decimal))


def stored_type(data_type: pa.DataType) -> pa.DataType:
    """Return the one type that stands for all of Arrow's in-memory layouts of the same values."""
    if isinstance(data_type, pa.BaseExtensionType):
        is_bool8 = data_type.extension_name == "arrow.bool8"
        return pa.bool_() if is_bool8 else stored_type(data_type.storage_type)
    if types.is_dictionary(data_type) or types.is_run_end_encoded(data_type):
        return stored_type(data_type.value_type)
    if types.is_large_string(data_type) or types.is_string_view(data_type):
        return pa.string()
    if types.is_large_binary(data_type) or types.is_binary_view(data_type):
        return pa.binary()
    if types.is_decimal(data_type) and data_type.precision <= MOST_DECIMAL_DIGITS:
        return pa.decimal128(data_type.precision, data_type.scale)
    if types.is_float16(data_type):
        return pa.float32()
    # Parquet has no unit of seconds, and one kind of date.
    if types.is_timestamp(data_type) and data_type.unit == "s":
        return pa.timestamp("ms", data_type.tz)
    if types.is_time32(data_type):
        return pa.time32("ms")
    if types.is_date64(data_type):
        return pa.date32()
    return map_children(data_type, stored_type)


def map_children(
    data_type: pa.DataType, change: Callable[[pa.DataType], pa.DataType]
) -> pa.DataType:
    if types.is_map(data_type):
        return pa.map_(change(data_type.key_type), change(data_type.item_type))
    if types.is_struct(data_type):
        return pa.struct([(field.name, change(field.type)) for field in data_type])
    if types.is_nested(data_type) and not types.is_union(data_type):
        return pa.list_(change(data_type.value_type))
    return data_type


def widen(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    """Return the narrowest type for the values of both types, or None if there is none.

    Integers widen to floats and times to finer units. Those two hold only for values in range,
    which `cast` checks.
    """
    if first == second or types.is_null(second):
        return first
    if types.is_null(first):
        return second
    if is_number(first) and is_number(second):
        return _widen_numbers(first, second)
    if types.is_timestamp(first) and types.is_timestamp(second):
        comparable = (first.tz is None) == (second.tz is None)
        return pa.timestamp(_finer(first, second).unit, first.tz) if comparable else None
    if _both(first, second, types.is_time) or _both(first, second, types.is_duration):
        return _finer(first, second)
    for date, other in ((first, second), (second, first)):
        if types.is_date(date) and types.is_timestamp(other) and other.tz is None:
            return other
    if _both(first, second, lambda t: types.is_binary(t) or types.is_fixed_size_binary(t)):
        return pa.binary()
    return _widen_nested(first, second)


def widen_all(data_types: Iterable[pa.DataType]) -> pa.DataType | None:
    def step(wide: pa.DataType | None, other: pa.DataType) -> pa.DataType | None:
        return None if wide is None else widen(wide, other)

    return reduce(step, data_types, pa.null())


def cast(column: Column, data_type: pa.DataType) -> Column:
    """Change a column's layout or widen its type. Raises ArrowInvalid rather than lose a value."""
    if column.type == data_type:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), data_type)
    if types.is_run_end_encoded(column.type):
        return cast(pc.run_end_decode(column), data_type)
    if types.is_dictionary(column.type) and column.type.value_type != data_type:
        # Arrow cannot take from a dictionary of string views, so convert the dictionary first.
        plain = [cast(c.dictionary, data_type).take(c.indices) for c in chunks_of(column)]
        return pa.chunked_array(plain, data_type)
    if types.is_nested(column.type) and is_text(data_type):
        spell = partial(json.dumps, default=str, ensure_ascii=False, separators=(",", ":"))
        return pa.array([None if v is None else spell(v) for v in column.to_pylist()], data_type)
    if types.is_duration(column.type) and is_text(data_type):
        # Arrow's text is the bare number, which has lost its meaning.
        spelled = pc.binary_join_element_wise(column.cast(pa.string()), column.type.unit, "")
        return spelled.cast(data_type)
    if types.is_integer(column.type) and types.is_decimal(data_type):
        column = column.cast(pa.decimal128(20, 0))
    return column.cast(data_type)


def cast_or_null(values: pa.Array, data_type: pa.DataType) -> pa.Array:
    """Cast values to a type, with a null for each value that does not fit."""
    try:
        return contiguous(cast(values, data_type))
    except (pa.ArrowNotImplementedError, pa.ArrowTypeError):
        return pa.nulls(len(values), data_type)
    except pa.ArrowInvalid:
        if len(values) == 1:
            return pa.nulls(1, data_type)
    halves = values[: len(values) // 2], values[len(values) // 2 :]
    return pa.concat_arrays([cast_or_null(half, data_type) for half in halves])


def only(column: Column, condition: Column) -> Column:
    """Return the column with nulls where `condition` does not hold."""
    if pc.all(condition).as_py():
        return column
    return pc.if_else(condition, column, pa.nulls(1, column.type)[0])


def conform(table: pa.Table, schema: pa.Schema, *, keep_dictionaries: bool = False) -> pa.Table:
    """Give `table` the columns of `schema`, by name. A column that it lacks reads null."""
    if table.schema == schema:
        return table
    positions = {names.fold(name): position for position, name in enumerate(table.column_names)}
    # A query's result may repeat a name.
    is_in_order, columns = table.column_names == schema.names, []
    for index, field in enumerate(schema):
        position = index if is_in_order else positions.get(names.fold(field.name))
        column = pa.nulls(table.num_rows, field.type) if position is None else table[position]
        is_encoded = types.is_dictionary(column.type) or types.is_run_end_encoded(column.type)
        is_encoded = is_encoded and column.type.value_type == field.type
        columns.append(column if keep_dictionaries and is_encoded else cast(column, field.type))
    return pa.Table.from_arrays(columns, names=schema.names)


def with_distinct_names(schema: pa.Schema) -> pa.Schema:
    """Rename repeated columns, which SQL allows, but no file or frame does."""
    if len(set(map(names.fold, schema.names))) == len(schema):
        return schema
    return pa.schema(map(pa.Field.with_name, schema, names.distinct(schema.names)))


def describe(data_type: pa.DataType) -> str:
    return "text" if is_text(data_type) else str(data_type)


def _both(first: pa.DataType, second: pa.DataType, test: Callable[[pa.DataType], bool]) -> bool:
    return test(first) and test(second)


def _finer(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    return first if NANOSECONDS[first.unit] <= NANOSECONDS[second.unit] else second


def _widen_numbers(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    narrow, wide = sorted((first, second), key=lambda number: number.bit_width)
    if _both(first, second, types.is_floating):
        return wide
    if types.is_floating(first) or types.is_floating(second):
        return None if types.is_decimal(wide) else pa.float64()
    if _both(first, second, types.is_integer):
        if types.is_signed_integer(first) == types.is_signed_integer(second):
            return wide
        if pa.uint64() not in (first, second):
            return pa.int64()
    (whole, scale), (other_whole, other_scale) = _digits(narrow), _digits(wide)
    scale = max(scale, other_scale)
    precision = max(whole, other_whole) + scale
    if precision <= MOST_DECIMAL_DIGITS:
        return pa.decimal128(precision, scale)
    return pa.decimal256(precision, scale) if precision <= 2 * MOST_DECIMAL_DIGITS else None


def _digits(number: pa.DataType) -> tuple[int, int]:
    """Return the most digits that a numeric type has before and after the point."""
    if types.is_decimal(number):
        return number.precision - number.scale, number.scale
    return len(str(2 ** (number.bit_width - types.is_signed_integer(number)))), 0


def _widen_nested(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    if _both(first, second, types.is_map):
        key = widen(first.key_type, second.key_type)
        item = widen(first.item_type, second.item_type)
        return None if key is None or item is None else pa.map_(key, item)
    if _both(first, second, types.is_list):
        item = widen(first.value_type, second.value_type)
        return None if item is None else pa.list_(item)
    if _both(first, second, types.is_struct):
        fields = {field.name: field.type for field in first}
        for field in second:
            fields[field.name] = widen(fields.get(field.name, pa.null()), field.type)
        return None if any(each is None for each in fields.values()) else pa.struct(fields)
    return None


def leaf_columns(path: str, column: Column) -> Iterator[tuple[str, Column]]:
    """Yield the values at each leaf of a nested column, under the paths of `leaf_types`."""
    if types.is_map(column.type):
        column = column.cast(pa.list_(column.type.field(0)))
    if types.is_struct(column.type):
        for field, child in zip(column.type, column.flatten(), strict=True):
            yield from leaf_columns(f"{path}\0{field.name}", child)
    elif types.is_list(column.type):
        yield from leaf_columns(f"{path}\0", pc.list_flatten(column))
    else:
        yield path, column


def leaf_types(path: str, data_type: pa.DataType) -> Iterator[tuple[str, pa.DataType]]:
    return ((leaf, column.type) for leaf, column in leaf_columns(path, pa.nulls(0, data_type)))
