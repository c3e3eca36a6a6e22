"""Numbers the groups of rows that agree in some columns, mostly without hashing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.query.pipelines.vectors import Vector, empty, is_fixed, take

_FEW_GROUPS = 4096


@dataclass(frozen=True, eq=False)
class Groups:
    """A group's number for each row. Some numbers may have no rows."""

    numbers: Int32s
    count: int

    @cached_property
    def sizes(self) -> Int64s:
        sizes = np.zeros(self.count, np.int64)
        _count(self.numbers, len(self.numbers), sizes)
        return sizes

    @cached_property
    def bounds(self) -> Int32s:
        """Where each group begins in `order`, and where the last one ends."""
        bounds = empty(self.count + 1, np.int32)
        bounds[0] = 0
        np.cumsum(self.sizes, out=bounds[1:])
        return bounds

    @cached_property
    def order(self) -> Int32s | None:
        """The rows by group, each in its present order, or None if they stand so already."""
        if _is_ascending(self.numbers, len(self.numbers)):
            return None
        order = empty(len(self.numbers), np.int32)
        _cluster(self.numbers, len(order), self.bounds.copy(), order)
        return order

    def edge_rows(self, *, last: bool = False) -> Int32s:
        """Return each group's first or last row, or -1 if it has none."""
        rows = np.full(self.count, -1, np.int32)
        _edge_rows(self.numbers, len(self.numbers), last, rows)
        return rows

    def take(self, rows: Int32s | None) -> "Groups":
        return self if rows is None else Groups(take(self.numbers, rows), self.count)


def groups_of(vectors: Sequence[Vector], rows: int) -> Groups:
    """Group rows by some columns. If the key is among those, its groups are in the keys' order."""
    key = next((vector for vector in vectors if vector.is_key), None)
    others = [by_value(vector) for vector in vectors if vector is not key]
    if not others:
        return Groups(np.zeros(rows, np.int32), 1) if key is None else by_value(key)
    rest = reduce(_combined, others)
    if key is None:
        return rest
    keys = by_value(key)
    if _is_dense(2 * keys.count * rest.count, rows):
        return _combined(keys, rest)
    numbers, seen = empty(rows, np.int32), np.full((2, rest.count), -1, np.int32)
    count = _number_pairs(keys.numbers, rest.numbers, *walk(keys), rows, *seen, numbers)
    return Groups(numbers, count)


def by_value(vector: Vector) -> Groups:
    """Group rows by one column. The nulls are one group."""
    if (dictionary := vector.dictionary) is None:
        found = _by_number(vector)
    elif dictionary.is_distinct:
        found = Groups(vector.values, len(dictionary.values))
    elif is_fixed(vector.type):
        found = _hashed(dictionary.ranks).take(vector.values)
    elif len(dictionary.values) > len(vector):
        found = _hashed(vector.to_arrow())
    else:
        found = _hashed(dictionary.values).take(vector.values)
    if vector.present is None:
        return found
    return Groups(np.where(vector.present, found.numbers, np.int32(found.count)), found.count + 1)


def walk(groups: Groups) -> tuple[bool, Int32s]:
    """Return the arguments with which a kernel's `row_at` visits the rows group by group."""
    return (False, groups.numbers) if groups.order is None else (True, groups.order)


def row_at(is_moved: int, order: Int32s, index: int) -> int:
    return int(order[index]) if is_moved else index


def _by_number(vector: Vector) -> Groups:
    values = vector.sortable()
    known = values if vector.present is None else values[vector.present]
    low, high = (int(known.min()), int(known.max())) if len(known) else (0, 0)
    if not _is_dense(high - low, len(values)):
        return _hashed(values if vector.present is None else values * vector.present)
    numbers = np.subtract(values, low, out=empty(len(values), np.int32), casting="unsafe")
    return Groups(numbers, high - low + 1)


def _combined(first: Groups, second: Groups) -> Groups:
    rows, count = len(first.numbers), first.count * second.count
    if not _is_dense(count, rows):
        return _hashed(first.numbers * np.int64(second.count) + second.numbers)
    numbers = np.multiply(first.numbers, np.int32(second.count), out=empty(rows, np.int32))
    return Groups(np.add(numbers, second.numbers, out=numbers), count)


def _is_dense(count: int, rows: int) -> bool:
    """Tell whether an array with a place for each of `count` groups is affordable."""
    return count <= max(rows, _FEW_GROUPS)


def _hashed(values: "Int64s | arrays.Column") -> Groups:
    array = arrays.arrow(values) if isinstance(values, np.ndarray) else values
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    return Groups(arrays.integers(encoded.indices), len(encoded.dictionary))


@kernel
def _count(numbers: Int32s, rows: int, sizes: Int64s) -> int:
    for row in range(rows):
        sizes[numbers[row]] += 1
    return 0


@kernel
def _is_ascending(numbers: Int32s, rows: int) -> int:
    # Without an exit, the inner loop is vectorized.
    for start in range(1, rows, 4096):
        falls = False
        for row in range(start, min(start + 4096, rows)):
            falls |= numbers[row] < numbers[row - 1]
        if falls:
            return 0
    return 1


@kernel
def _cluster(numbers: Int32s, rows: int, places: Int32s, order: Int32s) -> int:
    for row in range(rows):
        group = numbers[row]
        place = places[group]
        order[place], places[group] = row, place + 1
    return 0


@kernel
def _edge_rows(numbers: Int32s, rows: int, is_last: int, found: Int32s) -> int:
    for index in range(rows):
        row = index if is_last else rows - 1 - index
        found[numbers[row]] = row
    return 0


@kernel
def _number_pairs(
    keys: Int32s,
    codes: Int32s,
    is_moved: int,
    order: Int32s,
    rows: int,
    last_keys: Int32s,
    last_numbers: Int32s,
    numbers: Int32s,
) -> int:
    """Number the pairs of key and code. A pair is new unless its code was last seen in its key."""
    count = 0
    for index in range(rows):
        row = row_at(is_moved, order, index)
        key, code = keys[row], codes[row]
        is_new, known = last_keys[code] != key, last_numbers[code]
        number = known + (count - known) * is_new
        last_keys[code], last_numbers[code], numbers[row] = key, number, number
        count += is_new
    return count
