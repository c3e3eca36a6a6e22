"""A time that an input has in two columns, such as a date and a clock."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.ingest.chunk import Chunk, Literal


def joined_name(given: str) -> str:
    """Return the column's name for `--time date,clock`. Later loads find the two by it."""
    return re.sub(r"\s*,\s*", "_", given)


def with_joined_time(chunk: Chunk, time: str | None) -> Chunk:
    """Add the time column that joins a date and a clock. It is null if either of them is."""
    columns = chunk.table.column_names
    if time is None or "_" not in time or names.find(time, columns):
        return chunk
    for cut in (match.start() for match in re.finditer("_", time)):
        day, clock = (names.find(part, columns) for part in (time[:cut], time[cut + 1 :]))
        if day and clock:
            parts = _day(chunk.table[day]), _clock(chunk.table[clock])
            chunk.table = chunk.table.append_column(time, pc.binary_join_element_wise(*parts, " "))
            chunk.untyped = {**chunk.untyped, time: Literal.STRING}
            return chunk
    # One column may have the comma in its own name.
    if own := next((name for name in columns if names.find(joined_name(name), [time])), None):
        chunk.table = chunk.table.append_column(time, chunk.table[own])
        if own in chunk.untyped:
            chunk.untyped = {**chunk.untyped, time: chunk.untyped[own]}
    return chunk


def _day(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return dates as text, without the midnight that a workbook gives them."""
    return pc.replace_substring_regex(_text(values), r"[T ]00:00:00(\.0*)?$", "")


def _clock(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return clocks as text with colons. Among numbers such as 103000, 1530 is 00:15:30."""
    text = _text(values)
    digits = 6 if pc.any(pc.match_substring_regex(text, r"^\d{5,6}$")).as_py() else 4
    is_number = pc.match_substring_regex(text, r"^\d{1,6}$" if digits == 6 else r"^\d{3,4}$")
    if not pc.any(is_number).as_py():
        return text
    padded = pc.replace_substring_regex(pc.utf8_lpad(text, digits, "0"), r"(\d\d)", r":\1")
    return pc.if_else(is_number, pc.utf8_ltrim(padded, ":"), text)


def _text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim_whitespace(arrays.decoded(values).cast(pa.string()))
