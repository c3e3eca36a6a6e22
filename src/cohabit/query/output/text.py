"""Values as CSV and JSON text, with every digit kept."""

import json
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.arrays import Column
from cohabit.common.column_types import cast, is_number, is_text
from cohabit.common.logical_types import FOR_DUCKDB, JSON, converted_table
from cohabit.errors import UsageError

# What spreadsheets would run. A signed number is only a number to them.
_FORMULA = r"^(?:[\t\r]|\s*[=@]|\s*[-+].)"
_SIGNED_NUMBER = r"^[-+]\d+(?:[.,]\d+)?$"


@dataclass(frozen=True)
class Lines:
    """Some rows as text, and how many of their cells a spreadsheet would run."""

    data: pa.Buffer
    formulas: int = 0

    @property
    def nbytes(self) -> int:
        return int(self.data.size)


def csv_lines(table: pa.Table, *, escape_formulas: bool) -> Lines:
    """Encode rows as CSV. A null is an empty field, and empty text is a pair of quotes."""
    fields, formulas = [], 0
    for column in table.columns:
        column = arrays.contiguous(arrays.decoded(column))
        text = as_text(column)
        if is_text(column.type):
            runs = pc.and_not(
                *(pc.match_substring_regex(text, p) for p in (_FORMULA, _SIGNED_NUMBER))
            )
            if count := runs.true_count:
                formulas += count
                text = pc.if_else(runs, _concat("'", text), text) if escape_formulas else text
        if is_text(column.type) or types.is_nested(column.type):
            needs_quotes = pc.match_substring_regex(text, '[,"\r\n]|^$|^[ \ufeff]| $')
            if needs_quotes.true_count:
                quoted = _concat('"', pc.replace_substring(text, '"', '""'), '"')
                text = pc.if_else(needs_quotes, quoted, text)
        fields.append(text)
    return Lines(
        _as_lines(pc.binary_join_element_wise(*fields, ",", null_handling="replace")), formulas
    )


def json_lines(schema: pa.Schema, table: pa.Table) -> Lines:
    """Encode rows as JSON Lines. Values that `schema` marks as JSON are not quoted as strings."""
    table = converted_table(table, schema, {JSON: FOR_DUCKDB[JSON]})
    columns = [arrays.contiguous(column) for column in table.columns]
    return Lines(_as_lines(_json(pa.StructArray.from_arrays(columns, table.column_names))))


def feature_lines(properties: pa.Table, shapes: pa.Array) -> Lines:
    """Encode rows as GeoJSON features, each led by a comma."""
    columns = [arrays.contiguous(column) for column in properties.columns]
    struct = pa.StructArray.from_arrays(columns, properties.column_names)
    start, described = ',\n{"type":"Feature","properties":', _json(struct) if columns else "{}"
    return Lines(_joined(_concat(start, described, ',"geometry":', shapes.fill_null("null"), "}")))


def as_text(column: Column) -> pa.Array:
    values = arrays.contiguous(arrays.decoded(column))
    try:
        text = _as_text(values)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise _no_text(values.type) from None
    if types.is_temporal(values.type) and pc.starts_with(text, "<").true_count:
        numbers = arrays.integers(values).tolist()
        pairs = zip(text.to_pylist(), numbers, strict=True)
        spelled = [_beyond(n, values.type) if t and t[0] == "<" else t for t, n in pairs]
        return pa.array(spelled, pa.string())
    return text


def _beyond(number: int, data_type: pa.DataType) -> str:
    """Return the text of a time or date that Arrow calls out of range: 24:00:00 or an infinity."""
    if types.is_time(data_type):
        return "24:00:00"
    if abs(number) < 2 ** (data_type.bit_width - 1) - 1:
        raise _no_text(data_type)
    return "infinity" if number > 0 else "-infinity"


def _no_text(data_type: pa.DataType) -> UsageError:
    return UsageError(f"cannot write this {data_type} as text", "cast that column, with ::text")


def _as_text(values: pa.Array) -> pa.Array:
    data_type = values.type
    if types.is_union(data_type):
        raise _no_text(data_type)
    if types.is_nested(data_type):
        return pc.if_else(values.is_valid(), _json(values), None)
    if types.is_binary(data_type) or types.is_fixed_size_binary(data_type):
        return pa.array(
            [v if v is None else f"\\x{v.hex()}" for v in values.to_pylist()], pa.string()
        )
    if types.is_timestamp(data_type) and data_type.tz == "UTC":
        # The same text as Arrow's, which would look up the zone for every value.
        return _concat(values.cast(pa.timestamp(data_type.unit)).cast(pa.string()), "Z")
    if types.is_duration(data_type):
        return cast(values, pa.string())
    if types.is_interval(data_type):
        spelled = [
            v and f"P{v.months}M{v.days}DT{Decimal(v.nanoseconds).scaleb(-9):f}S"
            for v in values.to_pylist()
        ]
        return pa.array(spelled, pa.string())
    text = values.cast(pa.string())
    if types.is_decimal(data_type) and pc.match_substring(text, "E").true_count:
        return pa.array([v if v is None else f"{v:f}" for v in values.to_pylist()], pa.string())
    return text


def _json(column: pa.Array) -> pa.Array:
    values = arrays.decoded(column)
    data_type = values.type
    if types.is_union(data_type):
        raise _no_text(data_type)
    if types.is_struct(data_type) and not data_type.num_fields:
        text = pa.repeat("{}", len(values))
    elif types.is_struct(data_type):
        parts: list[str | pa.Array] = []
        for field, child in zip(data_type, values.flatten(), strict=True):
            parts += [
                f"{',' if parts else '{'}{json.dumps(field.name, ensure_ascii=False)}:",
                _json(child),
            ]
        text = _concat(*parts, "}")
    elif types.is_nested(data_type):
        lists = values.cast(pa.list_(data_type.field(0)))
        lengths = arrays.integers(pc.fill_null(lists.value_lengths(), 0))
        offsets = arrays.arrow(np.append(0, np.cumsum(lengths)).astype(np.int32))
        items = pa.ListArray.from_arrays(offsets, _json(lists.flatten()))
        text = _concat("[", pc.binary_join(items, ","), "]")
    elif data_type == pa.json_():
        # Valid JSON has line ends only where a space would do.
        text = pc.replace_substring_regex(values.storage, "[\r\n]", " ")
    elif types.is_floating(data_type):
        # JSON has no number for infinity or NaN.
        text = as_text(values)
        text = pc.if_else(pc.is_finite(values.cast(pa.float64())), text, _concat('"', text, '"'))
    elif is_number(data_type) or types.is_boolean(data_type):
        text = as_text(values)
    else:
        text = _json_string(as_text(values))
    return pc.if_else(values.is_valid(), text, "null")


def _json_string(text: pa.Array) -> pa.Array:
    data = arrays.offsets_and_bytes(text)[1]
    special = np.unique(data[(data < 32) | (data == ord('"')) | (data == ord("\\"))]).tolist()
    # The backslash goes first, as the other escapes bring in more of it.
    for character in sorted(map(chr, special), key=lambda character: character != "\\"):
        text = pc.replace_substring(text, character, json.dumps(character)[1:-1])
    return _concat('"', text, '"')


def _concat(*parts: str | pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _as_lines(rows: pa.Array) -> pa.Buffer:
    return _joined(_concat(rows, "\n"))


def _joined(lines: pa.Array) -> pa.Buffer:
    offsets, _ = arrays.offsets_and_bytes(lines)
    return lines.buffers()[2][int(offsets[0]) : int(offsets[-1])]
