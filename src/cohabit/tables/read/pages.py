"""Decodes some Parquet pages of one column, as Cohabit writes them.

Arrow's reader cannot start at a page, hashes each dictionary anew, and spends longer on nulls than
on values. The list of pages has been validated, and the kernel checks all that is within them.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.common.words import copy, lowest_one, ones, put_word, word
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
    stored_width,
)

_WORTH_SKIPPING = 4096
_LOW = 0xFFFFFFFF
_BITS_A_WORD = 56
"""What a word holds whole, wherever in its first byte the bits begin."""
_ENTRIES, _NULLS = 0, 1
_DATA_HEADER = b"\x15\x00\x15"
"""How the header of each data page begins."""
_INVALID = "a page does not hold what its key directory says"


class Pages:
    """Some pages of one column chunk, and the room that decoding them takes."""

    def __init__(self, listed: list[list[int]], data_type: pa.DataType, compression: str) -> None:
        """Plan to read the pages, of which all but the first are neighbours in the file."""
        self._type, self._compression = data_type, compression
        self._width = stored_width(data_type) or 0
        self._rows = sum(page[VALUES] for page in listed if page[ENCODING] != DICTIONARY)
        self._most_values = max(page[VALUES] for page in listed)
        self._most_bytes = max(page[PLAIN_BYTES] for page in listed)
        texts = [] if self._width else [page for page in listed if page[ENCODING] != INDICES]
        self._texts = sum(page[VALUES] for page in texts)
        self._text_bytes = sum(page[PLAIN_BYTES] for page in texts)
        first, last = listed[0], listed[-1]
        start, first_end = first[OFFSET], first[OFFSET] + first[STORED_BYTES] + len(_DATA_HEADER)
        self._dictionary_bytes = first[STORED_BYTES] if first[ENCODING] == DICTIONARY else None
        self.spans = [(start, last[OFFSET] + last[STORED_BYTES] + arrays.SLACK_BYTES)]
        """The bytes of the file that `decode` needs. The directory and footer give the slack."""
        self._listed = np.array(listed)
        self._listed[:, OFFSET] -= start
        if len(listed) > 1 and (skipped := listed[1][OFFSET] - first_end) > _WORTH_SKIPPING:
            self.spans = [(start, first_end), (first_end + skipped, self.spans[0][1])]
            self._listed[1:, OFFSET] -= skipped

    def decode(self, spans: Sequence[pa.Buffer]) -> pa.Array:
        """Decode the pages. Text is a dictionary, with each value once unless some are plain."""
        source = np.frombuffer(spans[0] if len(spans) == 1 else b"".join(spans), np.uint8)
        pages, rows, width = self._listed, self._rows, self._width
        # Any bytes make a dictionary of numbers, so only what follows shows if it is misplaced.
        end = self._dictionary_bytes
        if end is not None and source[end : end + len(_DATA_HEADER)].tobytes() != _DATA_HEADER:
            raise DamageError(_INVALID)
        if self._text_bytes >= 2**31:
            raise DamageError(_INVALID)
        if self._compression not in ("snappy", "none"):
            source, pages = _inflated(source, pages, self._compression)
        values, validity = (
            arrays.scratch_bytes(rows * (width or 4)),
            np.zeros(rows // 8 + 16, np.uint8),
        )
        data = arrays.scratch_bytes(self._text_bytes)
        offsets = arrays.scratch_bytes(4 * self._texts).view(np.int32)
        most = self._most_values
        work, found = arrays.scratch(2 * most + self._most_bytes // 8 + 16), np.zeros(2, np.int64)
        # fmt: off
        if _decode(
            source, pages, len(pages), self._compression == "snappy", width,
            work[2 * most :].view(np.uint8), work, work[most:],
            offsets, data, values.view(np.int32), validity, found,
        ) < 0:
            raise DamageError(_INVALID)
        # fmt: on
        entries, nulls = found.tolist()
        buffers = [pa.py_buffer(validity) if nulls else None, pa.py_buffer(values)]
        if width and self._type.byte_width < width:
            return pa.Array.from_buffers(pa.int32(), rows, buffers, nulls).cast(self._type)
        if width:
            return pa.Array.from_buffers(self._type, rows, buffers, nulls)
        text = [None, pa.py_buffer(offsets[: entries + 1]), pa.py_buffer(data[: offsets[entries]])]
        dictionary = pa.Array.from_buffers(self._type, entries, text, 0)
        encoded = pa.dictionary(pa.int32(), self._type)
        return pa.DictionaryArray.from_buffers(encoded, rows, buffers, dictionary, nulls)


def _inflated(source: Bytes, pages: Int64s, compression: str) -> tuple[Bytes, Int64s]:
    codec = pa.Codec("lz4_raw" if compression == "lz4" else compression)
    parts = [
        codec.decompress(source[page[OFFSET] :][: page[STORED_BYTES]], page[PLAIN_BYTES])
        for page in pages.tolist()
    ]
    pages, sizes = pages.copy(), pages[:, PLAIN_BYTES]
    pages[:, OFFSET], pages[:, STORED_BYTES] = np.cumsum(sizes) - sizes, sizes
    return np.frombuffer(b"".join([*parts, bytes(arrays.SLACK_BYTES)]), np.uint8), pages


# Each function below returns -1 where it would leave its page.


@kernel
def _decode(
    source: Bytes,
    pages: Int64s,
    count: int,
    is_snappy: int,
    width: int,
    plain: Bytes,
    numbers: Int64s,
    dictionary: Int64s,
    offsets: Int32s,
    data: Bytes,
    values: Int32s,
    validity: Bytes,
    found: Int64s,
) -> int:
    """Decode each page's values to `numbers`, and from there to their rows. Text is numbered."""
    row, entries, texts = 0, 0, 0
    offsets[0] = 0
    for page in range(0, count * PAGE_FIELDS, PAGE_FIELDS):
        start, size = pages[page + OFFSET], pages[page + PLAIN_BYTES]
        rows, encoding = pages[page + VALUES], pages[page + ENCODING]
        if not is_snappy or not size:
            copy(plain, 0, source, start, size)
        elif _snappy(source, start, start + pages[page + STORED_BYTES], plain, size) < 0:
            return -1
        at, present = 0, rows
        if encoding != DICTIONARY:
            at = 4 + (word(plain, 0) & _LOW)
            present = -1 if at > size else _levels(plain, at, rows, validity, row)
        if present < 0:
            return -1
        if present == 0:
            status = -1 if encoding == DICTIONARY and size else 0
        elif encoding == INDICES:
            status = _indices(plain, at, size, present, entries, numbers)
            for index in range(present if width and status == 0 else 0):
                numbers[index] = dictionary[numbers[index]]
        elif encoding == DELTA:
            status = _deltas(plain, at, size, present, numbers) if width else -1
        elif width:
            status = 0 if at + present * width == size else -1
            for index in range(present if status == 0 else 0):
                numbers[index] = word(plain, at + index * width)
        else:
            status = _text(plain, at, size, present, offsets, texts, data)
            for index in range(present if encoding == PLAIN else 0):
                numbers[index] = texts + index
            texts += present
        if status < 0:
            return -1
        if encoding == DICTIONARY:
            entries = rows
            for index in range(rows if width else 0):
                dictionary[index] = numbers[index]
        else:
            _place(numbers, present, validity, row, rows, width, values)
            row, found[_NULLS] = row + rows, found[_NULLS] + rows - present
    found[_ENTRIES] = texts
    return 0


def _snappy(source: Bytes, at: int, end: int, target: Bytes, size: int) -> int:
    (stated, at), done = _varint(source, at), 0
    if stated != size:
        return -1
    while at < end:
        bits = word(source, at)
        kind, length, bits = bits & 3, (bits >> 2 & 63) + 1, bits >> 8
        if kind == 0:
            at += 1
            if length > 60:
                at, length = at + length - 60, (bits & (1 << 8 * (length - 60)) - 1) + 1
            if at + length > end or done + length > size:
                return -1
            # A copy of a fixed size is a few instructions, and the excess is written over.
            if length <= 48:
                copy(target, done, source, at, 48)
            else:
                copy(target, done, source, at, length)
            at += length
        else:
            if kind == 1:
                length, back, at = (length - 1 & 7) + 4, (length - 1) >> 3 << 8 | bits & 255, at + 2
            else:
                back, at = bits & (0xFFFF if kind == 2 else _LOW), at + 2 * kind - 1
            if back == 0 or back > done or done + length > size:
                return -1
            _repeat(target, done, back, length)
        done += length
    return 0 if done == size and at == end else -1


def _repeat(target: Bytes, at: int, back: int, length: int) -> None:
    stop, start = at + length, at - back
    # A short pattern is doubled until whole words of it can be copied.
    while at - start < 8 and at < stop:
        put_word(target, at, word(target, start))
        at += at - start
    while at < stop:
        put_word(target, at, word(target, start))
        at, start = at + 8, start + 8


def _varint(page: Bytes, at: int) -> tuple[int, int]:
    """Return a number of variable length, and where it ends."""
    value, shift, byte = 0, 0, 128
    while byte >= 128 and shift < 64:
        byte = word(page, at) & 255
        value, shift, at = value | (byte & 127) << shift, shift + 7, at + 1
    return value, at


def _signed(zigzag: int) -> int:
    return (zigzag >> 1 & 2**63 - 1) ^ -(zigzag & 1)


def _bits(page: Bytes, bit: int, count: int) -> int:
    """Return `count` bits, which are at most `_BITS_A_WORD`."""
    return word(page, bit >> 3) >> (bit & 7) & (1 << count) - 1


def _levels(page: Bytes, end: int, rows: int, validity: Bytes, first: int) -> int:
    """Set the bits of the rows that are not null, and count them."""
    at, row, stop, present = 4, first, first + rows, 0
    # The bits of the byte that `row` is in. Reading back a word that was just written is slow.
    held = _bits(validity, first & ~7, first & 7)
    while row < stop:
        header, at = _varint(page, at)
        is_packed, bit = header & 1, at * 8
        last = min(stop, row + ((header >> 1) * 8 if is_packed else header >> 1))
        at += header >> 1 if is_packed else 1
        if at > end or header < 2 or header > _LOW:
            return -1
        repeated = -_bits(page, bit, 1)
        while row < last:
            count = min(_BITS_A_WORD, last - row)
            bits = _bits(page, bit, count) if is_packed else repeated & (1 << count) - 1
            held |= bits << (row & 7)
            put_word(validity, row >> 3, held)
            held >>= (row & 7) + count & ~7
            present, row, bit = present + ones(bits), row + count, bit + count
    return present if at == end else -1


def _indices(page: Bytes, at: int, size: int, count: int, entries: int, numbers: Int64s) -> int:
    """Decode Parquet's hybrid of repeated and bit-packed values, after a byte with their width."""
    width, at, done, largest = word(page, at) & 255, at + 1, 0, 0
    while done < count:
        if at >= size or width > 32:
            return -1
        header, at = _varint(page, at)
        is_packed, bit = header & 1, at * 8
        length = min(count - done, (header >> 1) * 8 if is_packed else header >> 1)
        at += (header >> 1) * width if is_packed else width + 7 >> 3
        if at > size or header < 2 or header > _LOW:
            return -1
        step = width * is_packed
        for index in range(length):
            value = _bits(page, bit + index * step, width)
            numbers[done + index], largest = value, max(largest, value)
        done += length
    return 0 if largest < entries and at == size else -1


def _deltas(page: Bytes, at: int, size: int, count: int, numbers: Int64s) -> int:
    """Decode Parquet's DELTA_BINARY_PACKED."""
    block, at = _varint(page, at)
    parts, at = _varint(page, at)
    stated, at = _varint(page, at)
    value, at = _varint(page, at)
    if at > size or stated != count or parts < 1 or parts > block or block > _LOW:
        return -1
    value, done, part_size = _signed(value), 1, block // parts
    numbers[0] = value
    while done < count:
        least, widths = _varint(page, at)
        least, at = _signed(least), widths + parts
        for part in range(parts):
            if at > size:
                return -1
            width, bit = word(page, widths + part) & 255, at * 8
            length = min(part_size, count - done)
            if length > 0 and (width > 64 or at + (length * width + 7 >> 3) > size):
                return -1
            if width <= _BITS_A_WORD:
                for index in range(length):
                    value += least + _bits(page, bit + index * width, width)
                    numbers[done + index] = value
            else:
                for index in range(length):
                    high = _bits(page, bit + index * width + 32, width - 32)
                    value += least + (high << 32 | _bits(page, bit + index * width, 32))
                    numbers[done + index] = value
            done += length
            at += part_size * width >> 3 if done < count else 0
    return 0


def _text(
    page: Bytes, at: int, size: int, count: int, offsets: Int32s, first: int, data: Bytes
) -> int:
    end = offsets[first] + 0
    for entry in range(first + 1, first + count + 1):
        length, at = word(page, at) & _LOW, at + 4
        if at + length > size:
            return -1
        if length <= 48:
            copy(data, end, page, at, 48)
        else:
            copy(data, end, page, at, length)
        at, end = at + length, end + length
        offsets[entry] = end
    return 0 if at == size else -1


def _place(
    numbers: Int64s, present: int, validity: Bytes, row: int, rows: int, width: int, values: Int32s
) -> None:
    """Put the numbers in their rows. An 8-byte one takes two places, and a null has any value."""
    if present == rows and width == 8:
        copy(values, 2 * row, numbers, 0, 8 * rows)
    elif present == rows:
        for index in range(rows):
            values[row + index] = numbers[index]
    else:
        index = 0
        # Arrow looks up the index of a null too.
        for place in range(row, row if width else row + rows):
            values[place] = 0
        for first in range(row, row + rows, _BITS_A_WORD):
            bits = _bits(validity, first, min(_BITS_A_WORD, row + rows - first))
            while bits:
                place = first + lowest_one(bits)
                if width == 8:
                    put_word(values, 2 * place, numbers[index])
                else:
                    values[place] = numbers[index]
                bits, index = bits & bits - 1, index + 1
