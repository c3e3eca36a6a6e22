"""A column's values for one slice, in a form that kernels can index and that copies no text."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Int32s, Int64s, Mask, kernel
from cohabit.common.words import lowest_one, word
from cohabit.query.operators.segments import decoded_at

FAR = 2**62
"""The size from which numbers, such as DuckDB's infinite times, are left to it. A sum of two may
overflow."""
_SIGN = -(2**63)


class UnsuitedError(Exception):
    """A slice does not suit the kernels, so DuckDB has to run the whole query on it."""


class Room:
    """The memory that is left for a slice's vectors, which cannot spill."""

    def __init__(self, size: int) -> None:
        self._left = size
        self._counted: set[int] = set()

    def check(self, size: int) -> None:
        if size > self._left:
            raise UnsuitedError

    def hold(self, vector: "Vector") -> "Vector":
        """Count a vector that is kept until the slice ends, and return it."""
        own = [vector.values, *([vector.dictionary.values] if vector.dictionary else [])]
        for part in (each for each in own if id(each) not in self._counted):
            self._counted.add(id(part))
            self._left -= part.nbytes
        self.check(0)
        return vector


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The values that a vector's codes stand for. There is at least one."""

    values: pa.Array
    is_key: bool = False
    """Whether these are the slice's keys, which are distinct and in order."""
    each_once: Int32s | None = None
    """The codes of the vector that the values have come from, if it has them all in order."""

    @cached_property
    def plain(self) -> "Vector":
        return vector_of([self.values], self.values.type)

    @cached_property
    def distinct(self) -> tuple[Int32s, pa.Array]:
        """Each value's place among the different ones, and those. Runs repeat each other's."""
        encoded = pc.dictionary_encode(self.values, null_encoding="encode")
        return arrays.integers(encoded.indices), encoded.dictionary

    @cached_property
    def ranks(self) -> Int64s:
        """A number for each value, which compares as the value does."""
        if is_fixed(self.values.type):
            return self.plain.sortable()
        places, values = self.distinct
        return take(arrays.integers(pc.rank(values)), places)


class Stretches(NamedTuple):
    """Numbers that each hold for some neighbouring rows."""

    numbers: Int32s
    bounds: Int32s

    def by_row(self) -> Int32s:
        found = empty(int(self.bounds[-1]) + 8, np.int32)
        _repeat(self.numbers, self.bounds, len(self.numbers), found)
        return found[:-8]


@dataclass(frozen=True, eq=False)
class Vector:
    """Values of a fixed width, or codes into a dictionary. A null has any value or valid code."""

    values: NDArray[Any]
    type: pa.DataType
    present: Mask | None = None
    """Which rows are not null. None is all of them."""
    dictionary: Dictionary | None = None
    stretches: Stretches | None = None
    """The same codes by stretch, as a stored key has them."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_key(self) -> bool:
        return self.dictionary is not None and self.dictionary.is_key

    def take(self, rows: Int32s | None) -> "Vector":
        """Return some rows, or all for None."""
        if rows is None:
            return self
        present = None if self.present is None else take(self.present, rows)
        return Vector(take(self.values, rows), self.type, present, self.dictionary)

    def take_or_null(self, rows: Int32s) -> "Vector":
        """Return some rows, with a null for each that is -1."""
        if not len(self):
            return vector_of([pa.nulls(len(rows), self.type)], self.type)
        return self.take(rows).only(rows >= 0)

    def only(self, kept: Mask | None) -> "Vector":
        """Make each row null that is not kept."""
        if kept is None or kept.all():
            return self
        return replace(self, present=both(self.present, kept))

    def plain(self) -> NDArray[Any]:
        """Return the values of a type that has a fixed width."""
        if self.dictionary is None:
            return self.values
        return take(self.dictionary.plain.values, self.values)

    def decoded_bytes(self) -> int:
        """Estimate the size of the values without a dictionary."""
        if self.dictionary is None:
            return self.values.nbytes
        return int(self.dictionary.values.nbytes * len(self) / len(self.dictionary.values))

    def is_present(self) -> Mask:
        return np.ones(len(self), np.bool_) if self.present is None else self.present

    def is_true(self) -> Mask:
        return self.plain() if self.present is None else self.plain() & self.present

    def sortable(self) -> Int64s:
        """Return numbers that compare as the values do in DuckDB."""
        if self.dictionary is not None:
            return take(self.dictionary.ranks, self.values)
        if self.values.dtype == np.uint64:
            return self.values.view(np.int64) ^ _SIGN
        if self.values.dtype.kind != "f":
            return widened(self.values)
        # NaN is above all numbers, and -0.0 equals 0.0.
        with np.errstate(invalid="ignore"):
            numbers = np.where(np.isnan(self.values), np.nan, self.values + np.float64(0))
        bits = numbers.view(np.int64)
        return bits ^ (bits >> 63 & ~_SIGN)

    def to_arrow(self, *, keeps_dictionary: bool = False) -> pa.Array:
        if types.is_decimal128(self.type):
            words = empty(2 * len(self), np.int64)
            words[::2] = low = self.plain()
            np.right_shift(low, 63, out=words[1::2])
            validity = None if self.present is None else arrays.arrow(self.present).buffers()[1]
            return pa.Array.from_buffers(self.type, len(self), [validity, pa.py_buffer(words)])
        if self.dictionary is None or is_fixed(self.type):
            return arrays.arrow(self.plain(), self.type, self.present)
        values, codes = self.dictionary.values, arrays.arrow(self.values, None, self.present)
        if self.values is self.dictionary.each_once and values.null_count == codes.null_count:
            return values
        if keeps_dictionary and 2 * len(values) < len(self) and not types.is_nested(self.type):
            return pa.DictionaryArray.from_arrays(codes, values, safe=False)
        if self.present is None:
            return decoded_at(values, widened(self.values))
        return values.take(codes)


def is_fixed(kind: pa.DataType) -> bool:
    """Tell whether a vector can hold the values of a type themselves. A decimal has 64 bits."""
    is_number = types.is_integer(kind) or kind in (pa.float32(), pa.float64())
    is_time = types.is_timestamp(kind) or types.is_date32(kind) or types.is_time(kind)
    return bool(is_number or is_time or types.is_boolean(kind) or types.is_decimal128(kind))


def vector_of(chunks: Sequence[pa.Array], kind: pa.DataType) -> Vector:
    """Concatenate arrays into a vector. Their dictionaries are concatenated too."""
    chunks = [chunk for chunk in chunks if len(chunk)] or [pa.nulls(0, kind)]
    present = None
    if any(chunk.null_count for chunk in chunks):
        present = concatenated([_present(chunk) for chunk in chunks])
    if is_fixed(kind):
        return Vector(concatenated([_fixed(arrays.decoded(c)) for c in chunks]), kind, present)
    is_coded = [types.is_dictionary(c.type) or c.null_count == len(c) for c in chunks]
    if all(is_coded) and not types.is_nested(kind) and not types.is_null(kind):
        codes, dictionary = _together(chunks, kind)
        return Vector(codes, kind, present, dictionary)
    values = arrays.contiguous(pa.chunked_array(list(map(arrays.decoded, chunks)), kind))
    codes = counting(len(values))
    dictionary = (
        Dictionary(values, each_once=codes) if len(values) else Dictionary(pa.nulls(1, kind))
    )
    return Vector(codes, kind, present, dictionary)


def coded(codes: Int32s, values: pa.Array) -> Vector:
    """Make a vector from codes into some values, which may have nulls."""
    if not len(values):
        return vector_of([], values.type)
    found = Vector(codes, values.type, None, Dictionary(values))
    return found.only(take(_present(values), codes)) if values.null_count else found


def chained(first: Vector, second: Vector) -> Vector:
    """Return the rows of one vector and then those of another, which has the same type."""
    present, dictionary, values = None, first.dictionary, [first.values, second.values]
    if first.present is not None or second.present is not None:
        present = concatenated([first.is_present(), second.is_present()])
    if dictionary is None or second.dictionary is None:
        dictionary, values = None, [first.plain(), second.plain()]
    elif dictionary is not second.dictionary:
        values[1] = values[1] + np.int32(len(dictionary.values))
        dictionary = Dictionary(pa.concat_arrays([dictionary.values, second.dictionary.values]))
    return Vector(concatenated(values), first.type, present, dictionary)


def empty(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Allocate uninitialized items, with room for a kernel to go a few past the end."""
    size = np.dtype(dtype).itemsize
    return arrays.scratch_bytes(count * size).view(dtype)[:count]


def concatenated(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts, out=empty(sum(map(len, parts)), parts[0].dtype))


def widened(values: NDArray[Any]) -> Int64s:
    if values.dtype == np.int64:
        return values
    wide = empty(len(values), np.int64)
    wide[:] = values
    return wide


def both(first: Mask | None, second: Mask | None) -> Mask | None:
    return first if second is None else second if first is None else first & second


def take(values: NDArray[Any], rows: Int32s, out: NDArray[Any] | None = None) -> NDArray[Any]:
    """Gather values. A row of -1 gives the first."""
    found = empty(len(rows), values.dtype) if out is None else out
    if values.itemsize == 8:
        _take_words(values.view(np.int64), rows, len(rows), found.view(np.int64))
    elif values.itemsize == 4:
        _take_halves(values.view(np.int32), rows, len(rows), found.view(np.int32))
    elif values.itemsize == 1:
        _take_bytes(values.view(np.uint8), rows, len(rows), found.view(np.uint8))
    else:
        values.take(rows, out=found, mode="clip")
    return found


def counting(count: int) -> Int32s:
    """Return `np.arange`, in memory that is reused."""
    rows = empty(count, np.int32)
    _count_up(count, rows)
    return rows


def true_rows(mask: Mask) -> Int32s:
    rows = empty(int(np.count_nonzero(mask)), np.int32)
    bits = np.append(np.packbits(mask, bitorder="little"), np.zeros(8, np.uint8))
    _true_rows(bits, len(mask), rows)
    return rows


def or_else(numbers: Int32s, is_kept: Mask, other: int) -> Int32s:
    """Return the numbers, with another in the place of each that is not kept."""
    found = empty(len(numbers), np.int32)
    _or_else(numbers, is_kept.view(np.uint8), other, len(found), found)
    return found


def _fixed(chunk: pa.Array) -> NDArray[Any]:
    if types.is_boolean(chunk.type):
        return _unpacked(chunk, 1)
    if types.is_decimal128(chunk.type):
        words = np.frombuffer(
            chunk.buffers()[1] or b"", np.int64, 2 * len(chunk), 16 * chunk.offset
        )
        low, high = words[::2].copy(), words[1::2]
        if chunk.type.precision > 18 and ((high != low >> 63) & _present(chunk)).any():
            raise UnsuitedError
        return low
    kind = "f" if types.is_floating(chunk.type) else "i"
    kind = "u" if types.is_unsigned_integer(chunk.type) else kind
    return arrays.integers(chunk).view(f"{kind}{chunk.type.byte_width}")


def _present(chunk: pa.Array) -> Mask:
    if chunk.null_count in (0, len(chunk)):
        return np.full(len(chunk), not chunk.null_count)
    return _unpacked(chunk, 0)


def _unpacked(chunk: pa.Array, buffer: int) -> Mask:
    """Return the bits of one of an array's buffers."""
    first, skipped = divmod(chunk.offset, 8)
    packed = np.frombuffer(chunk.buffers()[buffer] or b"", np.uint8)[first:]
    bits = np.unpackbits(packed, count=skipped + len(chunk), bitorder="little")
    return bits[skipped:].view(np.bool_)


def _together(chunks: Sequence[pa.Array], kind: pa.DataType) -> tuple[Int32s, Dictionary]:
    """Concatenate the codes and the dictionaries of chunks, of which some may have only nulls."""
    codes, entries, count = [], [], 0
    for chunk in chunks:
        if chunk.null_count == len(chunk):
            codes.append(np.zeros(len(chunk), np.int32))
            continue
        own = arrays.integers(chunk.indices).astype(np.int32, copy=False)
        own = or_else(own, _present(chunk), 0) if chunk.null_count else own
        codes.append(own + np.int32(count) if count else own)
        entries.append(chunk.dictionary)
        count += len(chunk.dictionary)
    values = arrays.contiguous(pa.chunked_array(entries or [pa.nulls(1, kind)]))
    return concatenated(codes), Dictionary(values)


@kernel
def _take_words(values: Int64s, rows: Int32s, count: int, found: Int64s) -> int:
    for index in range(count):
        found[index] = values[max(rows[index], 0)]
    return 0


@kernel
def _take_halves(values: Int32s, rows: Int32s, count: int, found: Int32s) -> int:
    for index in range(count):
        found[index] = values[max(rows[index], 0)]
    return 0


@kernel
def _take_bytes(values: Bytes, rows: Int32s, count: int, found: Bytes) -> int:
    for index in range(count):
        found[index] = values[max(rows[index], 0)]
    return 0


@kernel
def _true_rows(mask: Bytes, count: int, rows: Int32s) -> int:
    found = 0
    for first in range(0, count, 64):
        bits = word(mask, first >> 3)
        while bits:
            rows[found] = first + lowest_one(bits)
            found, bits = found + 1, bits & bits - 1
    return found


@kernel
def _or_else(numbers: Int32s, is_kept: Bytes, other: int, count: int, found: Int32s) -> int:
    for row in range(count):
        found[row] = other + (numbers[row] - other) * is_kept[row]
    return 0


@kernel
def _repeat(values: Int32s, bounds: Int32s, count: int, found: Int32s) -> int:
    """Fill each range of rows with its value. Up to seven more are written, and written over."""
    for index in range(count):
        row, value = np.int64(bounds[index]), values[index]
        while row < bounds[index + 1]:
            for at in range(8):
                found[row + at] = value
            row += 8
    return 0


@kernel
def _count_up(count: int, rows: Int32s) -> int:
    for row in range(count):
        rows[row] = row
    return 0
