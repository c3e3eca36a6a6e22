"""UUIDs as 16 bytes, and as canonical text: lower case, with four hyphens."""

import binascii

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import cast_or_null, is_text, only
from cohabit.common.compiled import Bytes, Int32s, kernel

_LENGTH = 36
_DIGITS = np.delete(np.arange(_LENGTH), [8, 13, 18, 23])
_NIL = "00000000-0000-0000-0000-000000000000"


def are_canonical(text: pa.Array) -> bool:
    present = text.drop_null()
    if not len(present):
        return True
    offsets, data = arrays.offsets_and_bytes(present)
    is_as_long = offsets[-1] - offsets[0] == _LENGTH * len(present)
    return bool(is_as_long and _are_canonical(offsets, data, len(present)))


def canonical(values: pa.Array) -> pa.Array:
    """Spell bytes, or text that DuckDB reads as UUIDs, canonically. Other values become null."""
    if not is_text(values.type):
        if pa.types.is_binary(values.type):
            values = only(values, pc.equal(pc.binary_length(values), 16))
        return _spelled(cast_or_null(values, pa.binary(16)))
    if are_canonical(values):
        return values
    digits = pc.replace_substring(pc.ascii_lower(values), "-", "")
    digits = pc.replace_substring_regex(digits, r"^\{(.*)\}$", r"\1")
    digits = only(digits, pc.match_substring_regex(digits, "^[0-9a-f]{32}$"))
    return pc.replace_substring_regex(digits, "^(.{8})(.{4})(.{4})(.{4})", r"\1-\2-\3-\4-")


def packed(text: pa.Array) -> pa.Array:
    """Convert canonical text to Arrow's UUID type."""
    offsets, data = arrays.offsets_and_bytes(text.fill_null(_NIL) if text.null_count else text)
    rows = data[offsets[0] : offsets[-1]].reshape(len(text), _LENGTH)
    values = binascii.unhexlify(rows.take(_DIGITS, axis=1).tobytes())
    return pa.Array.from_buffers(pa.uuid(), len(text), [_validity(text), pa.py_buffer(values)])


def _spelled(values: pa.Array) -> pa.Array:
    count, start = len(values), 16 * values.offset
    digits = binascii.hexlify((values.buffers()[1] or b"")[start : start + 16 * count])
    rows = np.full((count, _LENGTH), ord("-"), np.uint8)
    rows[:, _DIGITS] = np.frombuffer(digits, np.uint8).reshape(count, len(_DIGITS))
    offsets = np.arange(count + 1, dtype=np.int32) * _LENGTH
    buffers = [_validity(values), pa.py_buffer(offsets), pa.py_buffer(rows.ravel())]
    return pa.Array.from_buffers(pa.string(), count, buffers)


def _validity(values: pa.Array) -> pa.Buffer | None:
    return arrays.arrow(arrays.valid(values)).buffers()[1] if values.null_count else None


@kernel
def _are_canonical(offsets: Int32s, data: Bytes, rows: int) -> int:
    for row in range(rows):
        at, digits = offsets[row] + 0, 0
        if offsets[row + 1] - at != 36:
            return 0
        for place in range(36):
            byte = data[at + place]
            digits += ((byte >= 48) & (byte <= 57)) | ((byte >= 97) & (byte <= 102))
        hyphens = (data[at + 8] == 45) & (data[at + 13] == 45)
        if digits != 32 or not (hyphens & (data[at + 18] == 45) & (data[at + 23] == 45)):
            return 0
    return 1
