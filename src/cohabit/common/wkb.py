"""Reads and writes little-endian ISO WKB, where making a shape of each value would be slow."""

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.arrays import Column
from cohabit.common.compiled import Bytes, Float64s, Int32s, Int64s, Mask, kernel
from cohabit.common.geometry import Box
from cohabit.common.words import swapped, word

_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])
_POINT_BYTES = _POINT.itemsize
_MAGNITUDE = 0x7FFF_FFFF_FFFF_FFFF
_INFINITY = 0x7FF0_0000_0000_0000
_NAN = 0x7FF8_0000_0000_0000

MOST_LEVELS = 1000
"""GEOS recurses into collections, and overflows the stack where they nest some thousands deep."""
_COLLECTION_BYTES = 9


def points(x: Float64s, y: Float64s, present: Mask) -> pa.Array:
    records = np.empty(len(x), _POINT)
    records["order"], records["kind"], records["x"], records["y"] = 1, 1, x, y
    fixed = arrays.arrow(records.view(np.uint8), pa.uint8()).buffers()[1]
    validity = arrays.arrow(present).buffers()[1]
    values = pa.Array.from_buffers(pa.binary(_POINT.itemsize), len(x), [validity, fixed])
    return values.cast(pa.binary())


def as_points(values: pa.Array) -> tuple[Float64s, Float64s] | None:
    """Return the x and y of the values, or None unless each is a flat point."""
    if values.null_count or not len(values) or (lengths(values) != _POINT.itemsize).any():
        return None
    offsets, data = arrays.offsets_and_bytes(values)
    records = data[offsets[0] : offsets[-1]].view(_POINT)
    is_plain = (records["order"] == 1).all() and (records["kind"] == 1).all()
    return (records["x"].copy(), records["y"].copy()) if is_plain else None


def lengths(values: pa.Array) -> Int32s:
    return np.diff(arrays.offsets_and_bytes(values)[0]) if len(values) else np.empty(0, np.int32)


def boxes(column: Column) -> Float64s:
    """Return rows of xmin, ymin, xmax and ymax, with NaN for a shape that is null or empty."""
    return boxes_and_corners(column)[:4]


def boxes_and_corners(column: Column) -> Float64s:
    """Return the rows of `boxes`, and a fifth with the y of a vertex that is at xmin."""
    values = arrays.contiguous(arrays.decoded(column))
    found = arrays.scratch(5 * len(values))
    if len(values):
        _extremes(*arrays.offsets_and_bytes(values), len(values), found)
    result = found.view(np.float64).reshape(5, -1)
    if values.null_count:
        result[:, ~arrays.valid(values)] = np.nan
    return result


def bounds(of_boxes: Float64s) -> Box | None:
    low = np.fmin.reduce(of_boxes[:2], axis=1, initial=np.nan)
    high = np.fmax.reduce(of_boxes[2:], axis=1, initial=np.nan)
    return None if np.isnan(low[0]) else Box(*low.tolist(), *high.tolist())


def is_well_formed(column: Column, *, is_strict: bool) -> bool:
    """Tell whether each value is one whole shape, or null.

    `is_strict` also requires what a layer's shapes have: finite coordinates, closed rings, and
    lines of more than one point.
    """
    for chunk in arrays.chunks_of(column):
        values = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk
        if values.null_count == len(values):
            continue
        if values.type != pa.binary():
            return False
        values = values.drop_null() if values.null_count else values
        offsets, data = arrays.offsets_and_bytes(values)
        if not _are_well_formed(offsets, data, len(values), is_strict):
            return False
    return True


def has_too_deep(column: Column) -> bool:
    """Tell whether any shape in a column nests too deeply for GEOS."""
    for chunk in arrays.chunks_of(column):
        values = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk
        if values.type == pa.binary() and values.null_count < len(values):
            offsets, data = arrays.offsets_and_bytes(values)
            large = np.flatnonzero(np.diff(offsets) > MOST_LEVELS * _COLLECTION_BYTES)
            if len(large) and _any_too_deep(offsets, data, large):
                return True
    return False


def is_too_deep(value: bytes) -> bool:
    """Tell whether collections nest too deeply for GEOS, in WKB of any flavour and byte order."""
    if len(value) <= MOST_LEVELS * _COLLECTION_BYTES:
        return False
    offsets = np.array([0, len(value)], np.int32)
    return _any_too_deep(offsets, np.frombuffer(value, np.uint8), np.zeros(1, np.int64))


def _any_too_deep(offsets: Int32s, data: Bytes, rows: Int64s) -> bool:
    return bool(_too_deep(offsets, data, rows, len(rows), np.empty(MOST_LEVELS + 1, np.int64)))


@kernel
def _too_deep(offsets: Int32s, data: Bytes, rows: Int64s, count: int, parts: Int64s) -> int:
    """Walk the headers as GEOS does. `parts` has what is left of each open collection."""
    for index in range(count):
        at, end = int(offsets[rows[index]]), int(offsets[rows[index] + 1])
        depth, parts[0], is_big = 0, 1, False
        while depth >= 0 and at + 9 <= end:
            is_big = is_big if data[at] > 1 else data[at] == 0
            code, parts[depth] = _number_at(data, at + 1, is_big), parts[depth] - 1
            kind, iso = (code & 0xFFFF) % 1000, (code & 0xFFFF) // 1000
            # PostGIS flags Z, M and an SRID in the highest bits.
            has_z, has_m = iso == 1 or iso == 3 or code >> 31 == 1, iso == 2 or iso == 3
            step = 16 + 8 * (int(has_z) + int(has_m or code >> 30 & 1 == 1))
            at += 5 + 4 * (code >> 29 & 1)
            if kind == 1 or at + 4 > end:
                at += step
            elif kind == 2 or kind == 8:
                at += 4 + step * _number_at(data, at, is_big)
            elif kind == 3:
                rings, at = _number_at(data, at, is_big), at + 4
                while rings and at + 4 <= end:
                    rings, at = rings - 1, at + 4 + step * _number_at(data, at, is_big)
            elif depth == MOST_LEVELS:
                return 1
            else:
                depth += 1
                parts[depth], at = _number_at(data, at, is_big), at + 4
            while depth >= 0 and not parts[depth]:
                depth -= 1
    return 0


def _number_at(data: Bytes, at: int, is_big_endian: bool) -> int:
    number = word_at(data, at)
    return swapped(number) >> 32 & 0xFFFF_FFFF if is_big_endian else number


@kernel
def _are_well_formed(offsets: Int32s, data: Bytes, rows: int, is_strict: int) -> int:
    for row in range(rows):
        at, end = int(offsets[row]), int(offsets[row + 1])
        # Only a collection nests, so no stack is needed: `parts` are those left of a multi-shape.
        shapes, parts, part_kind = 1, 0, 0
        while shapes:
            if at + 9 > end or data[at] != 1:
                return 0
            code, count = word_at(data, at + 1), word_at(data, at + 5)
            kind, step = code % 1000, 16 + 8 * ((code // 1000 + 1) // 2)
            if code > 3007 or not 1 <= kind <= 7 or (parts and kind != part_kind):
                return 0
            shapes, parts, at = shapes - 1, max(0, parts - 1), at + 5
            if kind == 1:
                at = _after_point(data, at, end, step, is_strict)
            elif kind == 2:
                at = _after_line(data, at, end, step, is_strict, 0)
            elif kind == 3:
                at += 4
                while count and at <= end:
                    at, count = _after_line(data, at, end, step, is_strict, 1), count - 1
            else:
                shapes, at = shapes + count, at + 4
                parts, part_kind = count if kind < 7 else 0, kind - 3
        if at != end:
            return 0
    return 1


def _after_point(data: Bytes, at: int, end: int, step: int, is_strict: int) -> int:
    """Return where a point's coordinates end, or a place after `end` if they are not valid."""
    if at + step > end or not is_strict:
        return at + step
    x, y = word(data, at) & _MAGNITUDE, word(data, at + 8) & _MAGNITUDE
    # An empty point has NaN for both.
    return at + step if max(x, y) < _INFINITY or min(x, y) > _INFINITY else end + 1


def _after_line(data: Bytes, at: int, end: int, step: int, is_strict: int, is_ring: int) -> int:
    """Return where a line or a ring ends, or a place after `end` if it is not valid."""
    if at + 4 > end:
        return end + 1
    count, first = word_at(data, at), at + 4
    stop = first + count * step
    if stop > end or not is_strict or not count:
        return stop
    is_valid, at = count > 1 + is_ring, first
    while at < stop:
        is_valid &= max(word(data, at) & _MAGNITUDE, word(data, at + 8) & _MAGNITUDE) < _INFINITY
        at += step
    for axis in range(2 * is_ring):
        one, other = word(data, first + 8 * axis), word(data, stop - step + 8 * axis)
        is_valid &= one == other or (one | other) & _MAGNITUDE == 0
    return stop if is_valid else end + 1


@kernel
def _extremes(offsets: Int32s, data: Bytes, rows: int, found: Int64s) -> int:
    # A collection's parts follow its header as shapes of their own, so no stack is needed.
    for row in range(rows):
        at, end, rings, step = int(offsets[row]), int(offsets[row + 1]), 0, 16
        xmin = ymin = corner = _NAN
        xmax = ymax = ~_NAN
        if end - at == _POINT_BYTES and data[at + 1] == 1:
            x, y, at = word(data, at + 5), word(data, at + 13), end
            if x & _MAGNITUDE <= _INFINITY and y & _MAGNITUDE <= _INFINITY:
                found[row] = found[2 * rows + row] = x
                found[rows + row] = found[3 * rows + row] = found[4 * rows + row] = y
                continue
        while at + (4 if rings else 9) <= end:
            kind = 2
            if rings:
                rings -= 1
            else:
                code = word_at(data, at + 1)
                kind, step, at = code % 1000, 16 + 8 * ((code // 1000 + 1) // 2), at + 5
            count = 1
            if kind != 1:
                count, at = word_at(data, at), at + 4
            if kind > 2:
                rings, count = count if kind == 3 else 0, 0
            stop = min(at + count * step, end)
            while at + step <= stop:
                x, y = word(data, at), word(data, at + 8)
                if x & _MAGNITUDE <= _INFINITY and y & _MAGNITUDE <= _INFINITY:
                    x, y = _flipped(x), _flipped(y)
                    corner = y if x < xmin else corner
                    xmin, ymin, xmax, ymax = min(xmin, x), min(ymin, y), max(xmax, x), max(ymax, y)
                at += step
            at = stop
        found[row], found[rows + row] = _flipped(xmin), _flipped(ymin)
        found[2 * rows + row], found[3 * rows + row] = _flipped(xmax), _flipped(ymax)
        found[4 * rows + row] = _flipped(corner)
    return 0


def word_at(data: Bytes, at: int) -> int:
    low = np.int64(data[at]) | np.int64(data[at + 1]) << 8
    return int(low | np.int64(data[at + 2]) << 16 | np.int64(data[at + 3]) << 24)


def _flipped(bits: int) -> int:
    """Convert between the bits of a float and an integer that sorts as the float does."""
    return bits ^ (bits >> 63 & _MAGNITUDE)
