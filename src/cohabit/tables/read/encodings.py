"""Decodes Snappy and Parquet's encodings, for the kernel in `pages`.

Each function returns -1 where it would leave its page. It may read and write up to
`arrays.SLACK_BYTES` beyond the end of an array's content.
"""

import numpy as np

from cohabit.common.compiled import Bytes, Int32s, Int64s
from cohabit.common.words import copy, ones, put_eight, put_word, word

LOW = 0xFFFFFFFF
BITS_A_WORD = 56
"""What a word holds whole, wherever in its first byte the bits begin."""
_SHORT = 32
"""A copy of this fixed size is an instruction or two, and the excess is written over."""


def snappy(source: Bytes, at: int, end: int, target: Bytes, first: int, stop: int) -> int:
    """Inflate the bytes from `at` to `end` into those of `target` from `first` to `stop`."""
    (stated, at), done = _varint(source, at), first
    if stated != stop - first:
        return -1
    while at < end:
        bits = word(source, at)
        kind, upper, bits = bits & 3, bits >> 2 & 63, bits >> 8
        # Masks stand in for branches on the kind, which would often be mispredicted.
        is_text, is_near = (kind - 1) >> 63, ((kind ^ 1) - 1) >> 63
        length = upper + 1 + (is_near & 3 - (upper & 56))
        back = bits & (1 << (4 << kind)) - 1 | is_near & upper >> 3 << 8
        after = at + 1 + (is_text & upper + 1) + (1 << kind >> 1)
        is_whole = is_text | (length - back - 1 & back - (done - first) - 1) >> 63
        if is_whole & (length - _SHORT - 1 & after - end - 1 & done + length - stop - 1) < 0:
            start = done - back + (is_text & at + 1 - done + back)
            copy(target, done, source if kind == 0 else target, start, _SHORT)
        elif kind == 0:
            at += 1
            if length > 60:
                at, length = at + length - 60, (bits & (1 << 8 * (length - 60)) - 1) + 1
            after = at + length
            if after > end or done + length > stop:
                return -1
            copy(target, done, source, at, length)
        else:
            if back == 0 or back > done - first or done + length > stop:
                return -1
            _repeat(target, done, back, length)
        at, done = after, done + length
    return 0 if done == stop and at == end else -1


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


def bits_at(page: Bytes, bit: int, count: int) -> int:
    """Return `count` bits, which are at most `BITS_A_WORD`."""
    return word(page, bit >> 3) >> (bit & 7) & (1 << count) - 1


def levels(page: Bytes, at: int, end: int, rows: int, validity: Bytes) -> int:
    """Set the bits of the rows that are not null, and count them."""
    row, present = 0, 0
    # The bits of the byte that `row` is in. Reading back a word that was just written is slow.
    held = 0
    while row < rows:
        header, at = _varint(page, at)
        is_packed, bit = header & 1, at * 8
        last = min(rows, row + ((header >> 1) * 8 if is_packed else header >> 1))
        at += header >> 1 if is_packed else 1
        if at > end or header < 2 or header > LOW:
            return -1
        repeated = -bits_at(page, bit, 1)
        while row < last:
            count = min(BITS_A_WORD, last - row)
            bits = bits_at(page, bit, count) if is_packed else repeated & (1 << count) - 1
            held |= bits << (row & 7)
            put_word(validity, row >> 3, held)
            held >>= (row & 7) + count & ~7
            present, row, bit = present + ones(bits), row + count, bit + count
    return present if at == end else -1


def indices(
    page: Bytes, at: int, end: int, count: int, entries: int, codes: Int32s, first: int
) -> int:
    """Decode Parquet's hybrid of repeated and bit-packed values, after a byte with their width."""
    width, at, done, stop = word(page, at) & 255, at + 1, first, first + count
    while done < stop:
        if at >= end or width > 32:
            return -1
        header, start = _varint(page, at)
        is_packed = header & 1
        last = min(stop, done + ((header >> 1) * 8 if is_packed else header >> 1))
        at = start + ((header >> 1) * width if is_packed else width + 7 >> 3)
        if at > end or header < 2 or header > LOW:
            return -1
        if not is_packed:
            value = bits_at(page, 8 * start, width)
            while done < last:
                put_eight(codes, done, value, value, 0, LOW)
                put_eight(codes, done + 8, value, value, 0, LOW)
                done += 16
        elif width <= 16:
            while done < last:
                upper = word(page, start + (width >> 1)) >> 4 * (width & 1)
                put_eight(codes, done, word(page, start), upper, width, (1 << width) - 1)
                done, start = done + 8, start + width
        else:
            for index in range(last - done):
                codes[done + index] = bits_at(page, 8 * start + index * width, width)
        done = last
    least, largest = np.int32(0), np.int32(0)
    for index in range(first, stop):
        least, largest = min(least, codes[index]), max(largest, codes[index])
    return 0 if least == 0 and largest < entries and at == end else -1


def deltas(page: Bytes, at: int, end: int, count: int, numbers: Int64s, first: int) -> int:
    """Decode Parquet's DELTA_BINARY_PACKED."""
    block, at = _varint(page, at)
    parts, at = _varint(page, at)
    stated, at = _varint(page, at)
    value, at = _varint(page, at)
    if at > end or stated != count or parts < 1 or parts > block or block > LOW:
        return -1
    value, done, stop, part_size = _signed(value), first + 1, first + count, block // parts
    numbers[first] = value
    while done < stop:
        least, widths = _varint(page, at)
        least, at = _signed(least), widths + parts
        for part in range(parts):
            if at > end:
                return -1
            width, bit = word(page, widths + part) & 255, at * 8
            length = min(part_size, stop - done)
            if length > 0 and (width > 64 or at + (length * width + 7 >> 3) > end):
                return -1
            if width <= BITS_A_WORD:
                for index in range(length):
                    value += least + bits_at(page, bit + index * width, width)
                    numbers[done + index] = value
            else:
                for index in range(length):
                    high = bits_at(page, bit + index * width + 32, width - 32)
                    value += least + (high << 32 | bits_at(page, bit + index * width, 32))
                    numbers[done + index] = value
            done += length
            at += part_size * width >> 3 if done < stop else 0
    return 0


def text(
    page: Bytes, at: int, end: int, count: int, offsets: Int32s, first: int, data: Bytes
) -> int:
    """Append `count` values, each after its length, to the `first` that `data` has."""
    size = offsets[first] + 0
    for entry in range(first + 1, first + count + 1):
        length, at = word(page, at) & LOW, at + 4
        if at + length > end:
            return -1
        if length <= 48:
            copy(data, size, page, at, 48)
        else:
            copy(data, size, page, at, length)
        at, size = at + length, size + length
        offsets[entry] = size
    return 0 if at == end else -1
