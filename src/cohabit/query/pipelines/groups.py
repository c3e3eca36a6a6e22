"""Numbers the groups of rows that agree in some columns, mostly without hashing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.query.pipelines.vectors import Stretches, Vector, empty, is_fixed, or_else, take

_FEW_GROUPS = 4096


@dataclass(frozen=True, eq=False)
class Groups:
    """A group's number for each row. Some numbers may have no rows."""

    numbers: Int32s
    count: int
    stretches: Stretches | None = None
    """The same numbers by stretch, if they are known."""

    @property
    def sizes(self) -> Int32s:
        return self._census[0]

    @property
    def firsts(self) -> Int32s:
        """Each group's first row, or -1 if it has none."""
        return self._census[1]

    @cached_property
    def _census(self) -> tuple[Int32s, Int32s]:
        sizes, firsts = empty(self.count, np.int32), empty(self.count, np.int32)
        if self.count == 1:
            sizes[0], firsts[0] = len(self.numbers), 0 if len(self.numbers) else -1
        elif self.stretches is not None:
            numbers, bounds = self.stretches
            _count_stretches(numbers, bounds, len(numbers), self.count, sizes, firsts)
        else:
            _count(self.numbers, len(self.numbers), self.count, sizes, firsts)
        return sizes, firsts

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
        if self.stretches is None:
            _cluster(self.numbers, len(order), self.bounds.copy(), order)
        else:
            numbers, bounds = self.stretches
            _cluster_stretches(numbers, bounds, len(numbers), self.bounds.copy(), order)
        return order

    def lasts(self) -> Int32s:
        """Return each group's last row, or -1 if it has none."""
        backwards = Groups(self.numbers[::-1].copy(), self.count).firsts
        return np.where(backwards < 0, backwards, len(self.numbers) - 1 - backwards)

    def take(self, rows: Int32s | None) -> "Groups":
        if rows is not None and self.count == 1:
            return Groups(np.zeros(len(rows), np.int32), 1)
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
    count = _number_pairs(keys.numbers, rest.numbers, *walk(keys), rows, seen[0], seen[1], numbers)
    return Groups(numbers, count)


def few_groups(vectors: Sequence[Vector], rows: int, most: int) -> Groups | None:
    """Group rows that are the very same, if that needs no hashing and at most `most` numbers."""
    parts = []
    for vector in vectors:
        if (found := _by_code(vector, most)) is None:
            return None
        parts.append(_with_nulls(found, vector))
        most //= parts[-1].count
    return reduce(_combined, parts) if parts else groups_of([], rows)


def by_value(vector: Vector) -> Groups:
    """Group rows by one column. The nulls are one group."""
    if (dictionary := vector.dictionary) is None:
        found = _by_code(vector, max(len(vector), _FEW_GROUPS))
        found = found or _hashed(
            vector.sortable() * (1 if vector.present is None else vector.present)
        )
    elif dictionary.is_key:
        found = Groups(vector.values, len(dictionary.values), vector.stretches)
    elif is_fixed(vector.type):
        found = _by_places(_hashed(dictionary.ranks), vector)
    elif len(dictionary.values) > len(vector):
        found = _hashed(vector.to_arrow())
    else:
        places, values = dictionary.distinct
        found = _by_places(Groups(places, len(values)), vector)
    return _with_nulls(found, vector)


def walk(groups: Groups) -> tuple[bool, Int32s]:
    """Return the arguments with which a kernel's `row_at` visits the rows group by group."""
    return (False, groups.numbers) if groups.order is None else (True, groups.order)


def row_at(is_moved: int, order: Int32s, index: int) -> int:
    return int(order[index]) if is_moved else index


def _by_code(vector: Vector, most: int) -> Groups | None:
    """Number rows by their codes, or by how far they are above the least, if `most` will do."""
    values = vector.values
    if vector.dictionary is not None:
        if (
            is_bytes(vector.type)
            and not vector.is_key
            and len(vector.dictionary.values) < len(values)
        ):
            places, distinct = vector.dictionary.distinct
            return (
                _by_places(Groups(places, len(distinct)), vector) if len(distinct) <= most else None
            )
        count = len(vector.dictionary.values)
        return Groups(values, count) if count <= most else None
    if values.dtype.kind == "f" or values.dtype == np.uint64:
        return None
    # The first rows mostly show that the values are too far apart.
    if _extent(vector, 64)[1] > most:
        return None
    low, count = _extent(vector, len(vector))
    if count > most:
        return None
    values = values.view(np.uint8) if values.dtype.kind == "b" else values
    numbers = empty(len(values), np.int32)
    # Narrow values would wrap around, and wide ones are right though they do.
    np.subtract(values, values.dtype.type(low), out=numbers, dtype=np.int32, casting="unsafe")
    return Groups(numbers, count)


def _extent(vector: Vector, rows: int) -> tuple[int, int]:
    """Return the least value of the first rows, and how many there can be up to their greatest."""
    known = vector.values[:rows]
    known = known if vector.present is None else known[vector.present[:rows]]
    low, high = (int(known.min()), int(known.max())) if len(known) else (0, 0)
    return low, high - low + 1


def _by_places(entries: Groups, vector: Vector) -> Groups:
    """Group rows by the groups of their dictionary's entries."""
    if entries.count == len(entries.numbers):
        return Groups(vector.values, entries.count)
    return entries.take(vector.values)


def _with_nulls(groups: Groups, vector: Vector) -> Groups:
    if vector.present is None:
        return groups
    return Groups(or_else(groups.numbers, vector.present, groups.count), groups.count + 1)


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
def _count(numbers: Int32s, rows: int, groups: int, sizes: Int32s, firsts: Int32s) -> int:
    for group in range(groups):
        sizes[group], firsts[group] = 0, -1
    for row in range(rows - 1, -1, -1):
        group = numbers[row]
        sizes[group], firsts[group] = sizes[group] + 1, row
    return 0


@kernel
def _count_stretches(
    numbers: Int32s, bounds: Int32s, stretches: int, groups: int, sizes: Int32s, firsts: Int32s
) -> int:
    for group in range(groups):
        sizes[group], firsts[group] = 0, -1
    for at in range(stretches - 1, -1, -1):
        group = numbers[at]
        sizes[group], firsts[group] = sizes[group] + bounds[at + 1] - bounds[at], bounds[at]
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
def _cluster_stretches(
    numbers: Int32s, bounds: Int32s, stretches: int, places: Int32s, order: Int32s
) -> int:
    for at in range(stretches):
        place, row, stop = np.int64(places[numbers[at]]), np.int64(bounds[at]), bounds[at + 1]
        places[numbers[at]] = place + stop - row
        while row < stop:
            order[place] = row
            place, row = place + 1, row + 1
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
