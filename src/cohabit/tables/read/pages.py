"""Decodes some Parquet pages of one column, as Cohabit writes them.

Arrow's reader cannot start at a page, hashes each dictionary anew, and spends longer on nulls than
on values. The list of pages has been validated, and the kernel checks all that is within them.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.arrays import SLACK_BYTES
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.common.words import copy, lowest_one, ones, put_word, word
from cohabit.tables.layout.directory_index import ColumnPages
from cohabit.tables.layout.key_directory import (
    DELTA,
    DICTIONARY,
    ENCODING,
    FIRST_ROW,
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
_ROWS, _NULLS, _TEXTS, _HIGH_BIT = range(4)
"""What the kernel counts in `totals`, from one call to the next."""
_DATA_HEADER = b"\x15\x00\x15"
"""How the header of each data page begins."""
_INVALID = "a page does not hold what its key directory says"
_NO_BYTES, _NO_OFFSETS = np.zeros(0, np.uint8), np.zeros(0, np.int32)
_BYTE, _INT32, _INT64 = map(np.dtype, (np.uint8, np.int32, np.int64))

Read = Callable[[int, int], pa.Buffer]
"""Returns a file's bytes between two offsets."""


class Part(NamedTuple):
    """Some rows of one row group, and the pages that have them."""

    column: ColumnPages
    read: Read
    rows: range
    dictionary: int
    """The number of the dictionary page, or -1."""
    pages: range

    @classmethod
    def of(cls, column: ColumnPages, read: Read, rows: range) -> "Part":
        first = bisect_right(column.first_rows, rows.start) - 1
        stop, dictionary = bisect_left(column.first_rows, rows.stop, first + 1), -1
        if column.listed[first][ENCODING] == INDICES:
            dictionary = column.dictionaries[rows.start - rows.start % column.group_rows]
        return cls(column, read, rows, dictionary, range(first, stop))


class _Source(NamedTuple):
    """The kernel's first arguments: some pages, and the bytes that they are in."""

    pages: Int64s
    dictionary: int
    first: int
    stop: int
    head: Bytes
    """The bytes from the dictionary page on."""
    body: Bytes
    body_offset: int


def decode(parts: Sequence[Part]) -> tuple[pa.Array, bool]:
    """Decode parts of one type to one array, and tell whether all its text is ASCII.

    Text is a dictionary, with each value once a part unless some are plain.
    """
    column, width = parts[0].column, parts[0].column.width
    rows = most = plain_bytes = texts = text_bytes = 0
    for own, _, wanted, dictionary, pages in parts:
        rows, most = rows + len(wanted), max(most, own.most_values)
        plain_bytes = max(plain_bytes, own.snappy_bytes)
        if not width:
            heads = [own.listed[dictionary]] if dictionary >= 0 else []
            for page in heads + (
                own.listed[pages.start : pages.stop] if own.has_plain_text else []
            ):
                if page[ENCODING] != INDICES:
                    texts, text_bytes = texts + page[VALUES], text_bytes + page[PLAIN_BYTES]
    if max(texts, text_bytes) >= 2**31:
        raise DamageError(_INVALID)
    offsets, data = _NO_OFFSETS, _NO_BYTES
    if not width:
        offsets, data = np.empty(texts + 1, _INT32), arrays.scratch_bytes(text_bytes)
    most, size = most + SLACK_BYTES, (rows * (width or 4) + 2 * SLACK_BYTES) & -SLACK_BYTES
    work, totals = arrays.scratch(2 * most + plain_bytes // 8 + SLACK_BYTES), np.zeros(4, _INT64)
    values, spare = pa.allocate_buffer(size + rows // 8 + 16), work.view(_BYTE)
    # fmt: off
    targets: tuple[Any, ...] = (
        width, work, spare[8 * most : 12 * most].view(_INT32), spare[12 * most :],
        spare[16 * most :], offsets, data, np.frombuffer(values, _INT32, size // 4),
        np.frombuffer(values, _INT64, size // 8), np.frombuffer(values, _BYTE, -1, size), totals,
    )
    # fmt: on
    for part in parts:
        source, codec = _fetched(part), part.column.compression
        if codec not in ("snappy", "none"):
            source = _inflated(source, codec)
        if _decode(*source, part.rows.start, part.rows.stop, codec == "snappy", *targets) < 0:
            raise DamageError(_INVALID)
    _, nulls, texts, high_bit = totals.tolist()
    buffers = [values.slice(size) if nulls else None, values.slice(0, size)]
    if width:
        found = pa.Array.from_buffers(column.decoded_type, rows, buffers, nulls)
        return (found if column.decoded_type is column.type else found.cast(column.type)), True
    entries = [None, pa.py_buffer(offsets[: texts + 1]), pa.py_buffer(data[: offsets[texts]])]
    known = pa.Array.from_buffers(column.type, texts, entries, 0)
    found = pa.DictionaryArray.from_buffers(column.decoded_type, rows, buffers, known, nulls)
    return found, not high_bit


def _fetched(part: Part) -> _Source:
    """Read the pages. What follows them in the file gives the slack."""
    (column, read, _, dictionary, pages), listed = part, part.column.listed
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
    first_row: int,
    stop_row: int,
    is_snappy: int,
    width: int,
    numbers: Int64s,
    codes: Int32s,
    present_bits: Bytes,
    plain: Bytes,
    offsets: Int32s,
    data: Bytes,
    narrow: Int32s,
    wide: Int64s,
    validity: Bytes,
    totals: Int64s,
) -> int:
    """Append rows to `wide` if values have 8 bytes, or else to `narrow`. Text is numbered.

    A page with nulls or unwanted rows goes by way of `numbers` or `codes`. Return -1 for damage.
    """
    row, texts, entries, free = totals[_ROWS], totals[_TEXTS], 0, 0
    known, first_text = plain if is_snappy else head, texts
    if not width and not texts:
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
        present, low = rows, max(0, first_row - pages[fields + FIRST_ROW])
        high = min(rows, stop_row - pages[fields + FIRST_ROW])
        if encoding != DICTIONARY:
            start, at = at + 4, at + 4 + (word(page, at) & LOW)
            present = -1 if at > end else levels(page, start, at, rows, present_bits)
        if present < 0:
            return -1
        is_direct = present == rows == high - low
        longs, long_at = (wide, row) if is_direct and width == 8 else (numbers, 0)
        shorts, short_at = (narrow, row) if is_direct and width != 8 else (codes, 0)
        if present == 0:
            status = -1 if encoding == DICTIONARY and size else 0
        elif encoding == INDICES:
            status = indices(page, at, end, present, entries, shorts, short_at)
            for index in range(present if width == 8 and status == 0 else 0):
                longs[long_at + index] = word(known, 8 * shorts[index])
            for index in range(short_at, short_at + (present if width == 4 and status == 0 else 0)):
                shorts[index] = word(known, 4 * shorts[index])
            for index in range(short_at, short_at + (present if first_text else 0)):
                shorts[index] += first_text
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
        nulls = high - low - _append_bits(present_bits, low, high, validity, row)
        # Arrow looks up the index of a null too.
        for place in range(row, row + high - low if nulls and not width else row):
            narrow[place] = 0
        if not is_direct and width == 8:
            _spread(numbers, present_bits, low, high, nulls, wide, row)
        elif not is_direct:
            _spread(codes, present_bits, low, high, nulls, narrow, row)
        row, totals[_NULLS] = row + high - low, totals[_NULLS] + nulls
    if not width:
        largest = np.uint8(0)
        for at in range(offsets[first_text], offsets[texts]):
            largest = max(largest, data[at])
        totals[_HIGH_BIT] |= largest >= 128
    totals[_ROWS], totals[_TEXTS] = row, texts
    return 0


def _append_bits(source: Bytes, low: int, high: int, target: Bytes, at: int) -> int:
    """Copy the bits from `low` to `high` to the place `at`, and count those that are set."""
    found, held = 0, bits_at(target, at & ~7, at & 7)
    for first in range(low, high, BITS_A_WORD):
        bits, place = bits_at(source, first, min(BITS_A_WORD, high - first)), at + first - low
        held |= bits << (at & 7)
        put_word(target, place >> 3, held)
        found, held = found + ones(bits), held >> BITS_A_WORD
    return found


def _spread(
    given: Int32s | Int64s,
    present_bits: Bytes,
    low: int,
    high: int,
    nulls: int,
    values: Int32s | Int64s,
    row: int,
) -> None:
    """Put the values of a page's rows from `low` to `high` in their places, from `row` on."""
    index = 0
    for first in range(0, low, BITS_A_WORD):
        index += ones(bits_at(present_bits, first, min(BITS_A_WORD, low - first)))
    for place in range(0 if nulls else high - low):
        values[row + place] = given[index + place]
    for first in range(low, high if nulls else low, BITS_A_WORD):
        bits = bits_at(present_bits, first, min(BITS_A_WORD, high - first))
        while bits:
            values[row + first - low + lowest_one(bits)] = given[index]
            bits, index = bits & bits - 1, index + 1
