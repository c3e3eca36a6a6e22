"""Decodes some Parquet pages of one column, as Cohabit writes them.

Arrow's reader cannot start at a page, hashes each dictionary anew, and spends longer on nulls than
on values. The list of pages has been validated, and the kernel checks all that is within them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.arrays import SLACK_BYTES
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.common.words import copy, lowest_one, word
from cohabit.tables.layout.directory_index import ColumnPages
from cohabit.tables.layout.key_directory import (
    DELTA,
    DICTIONARY,
    ENCODING,
    INDICES,
    OFFSET,
    PAGE_FIELDS,
    PLAIN,
    PLAIN_BYTES,
    STORED_BYTES,
    VALUES,
    DamageError,
)
from cohabit.tables.read.encodings import (
    BITS_A_WORD,
    LOW,
    bits_at,
    deltas,
    indices,
    levels,
    snappy,
    text,
)

_WORTH_SKIPPING = 64 * 1024
_ENTRIES, _TEXT_BYTES, _HIGH_BIT = range(3)
"""What the kernel leaves at the start of `numbers`."""
_DATA_HEADER = b"\x15\x00\x15"
"""How the header of each data page begins."""
_INVALID = "a page does not hold what its key directory says"
_NO_BYTES, _NO_OFFSETS = np.zeros(0, np.uint8), np.zeros(0, np.int32)
_BYTE, _INT32, _INT64 = map(np.dtype, (np.uint8, np.int32, np.int64))

Read = Callable[[int, int], pa.Buffer]
"""Returns a file's bytes between two offsets."""


class _Source(NamedTuple):
    """The kernel's first arguments: some pages, and the bytes that they are in."""

    pages: Int64s
    dictionary: int
    """The number of the dictionary page, or -1."""
    first: int
    stop: int
    head: Bytes
    """The bytes from the dictionary page on."""
    body: Bytes
    body_offset: int


def decode(column: ColumnPages, dictionary: int, pages: range, read: Read) -> tuple[pa.Array, bool]:
    """Decode some neighbouring data pages of one row group, with a dictionary page unless -1.

    Text is a dictionary, with each value once unless some are plain. Also tell if it is ASCII.
    """
    listed, width = column.listed, column.width
    source = _fetched(column, dictionary, pages, read)
    if column.compression not in ("snappy", "none"):
        source = _inflated(source, column.compression)
    rows = most = most_bytes = texts = text_bytes = known_bytes = 0
    if dictionary >= 0:
        _, _, known_bytes, _, texts, _ = listed[dictionary]
    for _, _, size, _, count, encoding in listed[pages.start : pages.stop]:
        rows += count
        most, most_bytes = (
            count if count > most else most,
            size if size > most_bytes else most_bytes,
        )
        if encoding != INDICES:
            texts, text_bytes = texts + count, text_bytes + size
    offsets, data = _NO_OFFSETS, _NO_BYTES
    if not width:
        if (text_bytes := text_bytes + known_bytes) >= 2**31:
            raise DamageError(_INVALID)
        offsets, data = np.empty(texts + 1, _INT32), arrays.scratch_bytes(text_bytes)
    is_snappy, most = column.compression == "snappy", most + SLACK_BYTES
    work = arrays.scratch(2 * most + is_snappy * (known_bytes + most_bytes + 2 * SLACK_BYTES) // 8)
    size = (rows * (width or 4) + 2 * SLACK_BYTES) & -SLACK_BYTES
    values = pa.allocate_buffer(size + rows // 8 + 16)
    # fmt: off
    nulls = _decode(
        *source, is_snappy, width,
        work, work[most:].view(_INT32), work[2 * most :].view(_BYTE), offsets, data,
        np.frombuffer(values, _INT32, size // 4), np.frombuffer(values, _INT64, size // 8),
        np.frombuffer(values, _BYTE, -1, size),
    )
    # fmt: on
    if nulls < 0:
        raise DamageError(_INVALID)
    buffers = [values.slice(size) if nulls else None, values.slice(0, size)]
    if width:
        found = pa.Array.from_buffers(column.decoded_type, rows, buffers, nulls)
        return (found if column.decoded_type is column.type else found.cast(column.type)), True
    entries, text_bytes, high_bit = work[:3].tolist()
    own = [None, pa.py_buffer(offsets[: entries + 1]), pa.py_buffer(data[:text_bytes])]
    known = pa.Array.from_buffers(column.type, entries, own, 0)
    found = pa.DictionaryArray.from_buffers(column.decoded_type, rows, buffers, known, nulls)
    return found, not high_bit


def _fetched(column: ColumnPages, dictionary: int, pages: range, read: Read) -> _Source:
    """Read the pages. What follows them in the file gives the slack."""
    listed = column.listed
    last = listed[pages[-1] if pages else dictionary]
    start = listed[pages.start if pages else dictionary][OFFSET]
    stop = last[OFFSET] + last[STORED_BYTES] + SLACK_BYTES
    if dictionary < 0:
        head = body = np.frombuffer(read(start, stop), _BYTE)
    else:
        offset, size = listed[dictionary][: STORED_BYTES + 1]
        if start - offset - size > _WORTH_SKIPPING:
            head = np.frombuffer(read(offset, offset + size + SLACK_BYTES), _BYTE)
            body = np.frombuffer(read(start, stop), _BYTE)
        else:
            head = body = np.frombuffer(read(offset, stop), _BYTE)
            start = offset
        # Any bytes make a dictionary of numbers, so only what follows shows if it is misplaced.
        if head[size : size + len(_DATA_HEADER)].tobytes() != _DATA_HEADER:
            raise DamageError(_INVALID)
    return _Source(column.pages, dictionary, pages.start, pages.stop, head, body, start)


def _inflated(source: _Source, compression: str) -> _Source:
    codec = pa.Codec("lz4_raw" if compression == "lz4" else compression)
    heads = [source.dictionary] if source.dictionary >= 0 else []
    pages = source.pages[[*heads, *range(source.first, source.stop)]]
    parts = []
    for offset, stored, size, _, _, encoding in pages.tolist():
        own = source.head if encoding == DICTIONARY else source.body[offset - source.body_offset :]
        parts.append(codec.decompress(own[:stored], size))
    sizes = pages[:, PLAIN_BYTES]
    pages[:, OFFSET], pages[:, STORED_BYTES] = np.cumsum(sizes) - sizes, sizes
    plain = np.frombuffer(b"".join([*parts, bytes(SLACK_BYTES)]), _BYTE)
    return _Source(pages, len(heads) - 1, len(heads), len(pages), plain, plain, 0)


@kernel
def _decode(
    pages: Int64s,
    dictionary: int,
    first: int,
    stop: int,
    head: Bytes,
    body: Bytes,
    body_offset: int,
    is_snappy: int,
    width: int,
    numbers: Int64s,
    codes: Int32s,
    plain: Bytes,
    offsets: Int32s,
    data: Bytes,
    narrow: Int32s,
    wide: Int64s,
    validity: Bytes,
) -> int:
    """Decode pages to `wide` if values have 8 bytes, or else to `narrow`. Text is numbered.

    A page with nulls goes by way of `numbers` or `codes`. Return the count of nulls, or -1.
    """
    row, nulls, entries, texts, free = 0, 0, 0, 0, 0
    known = plain if is_snappy else head
    if not width:
        offsets[0] = 0
    for number in range(first - (dictionary >= 0), stop):
        fields = PAGE_FIELDS * (dictionary if number < first else number)
        size, encoding = pages[fields + PLAIN_BYTES], pages[fields + ENCODING]
        page, at = (head, 0) if number < first else (body, pages[fields + OFFSET] - body_offset)
        if is_snappy and size:
            if snappy(page, at, at + pages[fields + STORED_BYTES], plain, free, free + size) < 0:
                return -1
            page, at = plain, free
        end, rows = at + size, pages[fields + VALUES]
        present = rows
        if encoding != DICTIONARY:
            start, at = at + 4, at + 4 + (word(page, at) & LOW)
            present = -1 if at > end else levels(page, start, at, rows, validity, row)
        if present < 0:
            return -1
        is_dense = present == rows
        longs, long_at = (wide, row) if is_dense and width == 8 else (numbers, 0)
        shorts, short_at = (narrow, row) if is_dense and width != 8 else (codes, 0)
        if present == 0:
            status = -1 if encoding == DICTIONARY and size else 0
        elif encoding == INDICES:
            status = indices(page, at, end, present, entries, shorts, short_at)
            for index in range(present if width == 8 and status == 0 else 0):
                longs[long_at + index] = word(known, 8 * shorts[index])
            for index in range(short_at, short_at + (present if width == 4 and status == 0 else 0)):
                shorts[index] = word(known, 4 * shorts[index])
        elif encoding == DELTA:
            status = deltas(page, at, end, present, longs, long_at) if width else -1
            for index in range(present if width == 4 else 0):
                shorts[short_at + index] = longs[index]
        elif width:
            status = 0 if at + present * width == end else -1
            if status == 0 and encoding == PLAIN and width == 8:
                copy(longs, long_at, page, at, end - at)
            elif status == 0 and encoding == PLAIN:
                copy(shorts, short_at, page, at, end - at)
        else:
            status = text(page, at, end, present, offsets, texts, data)
            for index in range(present if encoding == PLAIN else 0):
                shorts[short_at + index] = texts + index
            texts += present
        if status < 0:
            return -1
        if encoding == DICTIONARY:
            entries, free = rows, size
            continue
        if not is_dense and width == 8:
            _spread(numbers, validity, row, row + rows, wide)
        elif not is_dense:
            # Arrow looks up the index of a null too.
            for place in range(row, row if width else row + rows):
                narrow[place] = 0
            _spread(codes, validity, row, row + rows, narrow)
        row, nulls = row + rows, nulls + rows - present
    if not width:
        largest = np.uint8(0)
        for at in range(offsets[texts]):
            largest = max(largest, data[at])
        numbers[_ENTRIES], numbers[_TEXT_BYTES] = texts, offsets[texts]
        numbers[_HIGH_BIT] = largest >= 128
    return nulls


def _spread(
    given: Int32s | Int64s, validity: Bytes, row: int, stop: int, values: Int32s | Int64s
) -> None:
    """Put values in the rows that are not null."""
    index = 0
    for first in range(row, stop, BITS_A_WORD):
        bits = bits_at(validity, first, min(BITS_A_WORD, stop - first))
        while bits:
            values[first + lowest_one(bits)] = given[index]
            bits, index = bits & bits - 1, index + 1
