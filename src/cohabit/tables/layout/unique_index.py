"""A run's index of its key and unique columns, which proves that most rows are not in the run.

The hashes and the layout are part of the stored format, and docs/stored-format.md describes them.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays, names
from cohabit.common.arrays import Column
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.common.words import swapped, word
from cohabit.tables.layout.key_directory import DamageError, footer_start
from cohabit.tables.layout.ordering import numbered, stable_order

MAGIC = b"COHABUX1"

_ROWS_A_SLOT = 8
_WINDOW = 16
"""How many fingerprints are compared at once. So many zeros follow the last of each list."""
_MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64
_LOW = 0xFFFFFFFF
_LANES = 0x0001000100010001
_TOP_BITS = 0x8000800080008000 - 2**64
_TRAILER_BYTES = 8 + len(MAGIC)

ReadBytes = Callable[[int, int], pa.Buffer]


class HashedValues:
    """The key and unique values of a table's rows, apart from those with a null unique value."""

    def __init__(self, table: pa.Table, key: Sequence[str], unique: Sequence[str]) -> None:
        given = {name: _plain(table[name]) for name in (*key, *unique)}
        self.rows: Int64s = np.arange(table.num_rows)
        """The number of each row in `table`."""
        if any(given[name].null_count for name in unique):
            has_all = np.logical_and.reduce([arrays.valid(given[name]) for name in unique])
            self.rows = np.flatnonzero(has_all)
            given = {name: each.take(arrays.arrow(self.rows)) for name, each in given.items()}
        self.columns: list[pa.Array] = list(given.values())
        self.hashes: Int64s = np.zeros(len(self.rows), np.int64)
        self.measures: list[Int64s] = []
        """Numbers that follow the order of most ids. A run has the range of each."""
        for column in self.columns if len(self.rows) else ():
            numbers, *measures = _numbers(column)
            _mix_into(self.hashes, numbers, len(numbers))
            self.measures += measures

    @cached_property
    def ranges(self) -> list[tuple[int, int]]:
        return [(int(each.min()), int(each.max())) for each in self.measures]

    @cached_property
    def by_slot(self) -> Int64s:
        """All places, in an order that reads any index from its start to its end."""
        return stable_order([self.hashes >> 40 & 0xFFFFFF])

    def at(self, places: Int64s) -> list[pa.Array]:
        """Return some rows' values, in a form in which equal values have equal bytes."""
        taken = (column.take(arrays.arrow(places)) for column in self.columns)
        return [_comparable(arrays.decoded(column)) for column in taken]

    def repeats(self) -> Int64s:
        """Return the places of the rows whose values an earlier row has too."""
        ordered = np.sort(self.hashes)
        if not len(shared := ordered[1:][ordered[1:] == ordered[:-1]]):
            return np.arange(0)
        places = self.with_hashes(shared)
        _, firsts = np.unique(numbered(self.at(places)), return_index=True)
        return np.delete(places, firsts)

    def with_hashes(self, ordered: Int64s) -> Int64s:
        """Return the places of the rows that have one of some sorted hashes."""
        nearest = ordered.take(ordered.searchsorted(self.hashes), mode="clip")
        return np.flatnonzero(nearest == self.hashes)


@dataclass(frozen=True)
class UniqueIndex:
    """What an index says of itself. Its lists stay in the file until they are needed."""

    columns: list[list[str]]
    rows: int
    ranges: list[tuple[int, int]]
    offset: int

    @property
    def slots(self) -> int:
        return _slots(self.rows)

    @property
    def list_bytes(self) -> int:
        return 2 * (self.rows + _WINDOW)

    @property
    def second_list(self) -> int:
        """The offset of the second fingerprints, which are read only where the first match."""
        return self.offset + 4 * (self.slots + 1) + self.list_bytes

    def in_range(self, values: HashedValues) -> Int64s:
        """Return the places of the rows that the run's ranges do not rule out."""
        pairs = list(zip(self.ranges, values.ranges, strict=False))
        if not pairs or any(high < first or last < low for (low, high), (first, last) in pairs):
            return np.arange(0)
        places = values.by_slot
        for measure, ((low, high), (first, last)) in zip(values.measures, pairs, strict=False):
            # Random ids fill nearly all of any run's range, so testing them would save nothing.
            if 16 * (min(high, last) - max(low, first)) < 15 * (last - first):
                own = measure.take(places)
                places = places[(own >= low) & (own <= high)]
        return places

    def first_lists(self, read: ReadBytes) -> tuple[Int32s, Bytes]:
        """Read where each slot starts, and the first fingerprints."""
        data, size = read(self.offset, self.second_list), 4 * (self.slots + 1)
        starts = np.require(np.frombuffer(data, np.int32, self.slots + 1), requirements="A")
        if starts[0] or starts[-1] != self.rows or (starts[1:] < starts[:-1]).any():
            raise DamageError("its index of unique values has slots that are out of order")
        return starts, np.frombuffer(data, np.uint8, self.list_bytes, size)

    def matching(
        self, hashes: Int64s, places: Int64s, lists: tuple[Int32s, Bytes], read: ReadBytes
    ) -> Int64s:
        """Return those of `places` whose hash the run may have."""
        starts, found = lists[0], np.empty(len(places), np.int64)
        found = found[: _probe(hashes, places, len(places), *lists, self.slots, found)]
        # Chance lets one row in 8,192 through. Many more are real, and need no second test.
        if len(found) > 16 + len(places) // 2048:
            return found

        def has_second(value: int) -> bool:
            slot = _slot(value, self.slots)
            stored = read(*(self.second_list + 2 * int(at) for at in starts[slot : slot + 2]))
            return (value >> 16 & 0xFFFF) in np.frombuffer(stored, np.uint16)

        return found[np.array([has_second(each) for each in hashes[found].tolist()], np.bool_)]


def index_columns(schema: pa.Schema, key: Sequence[str], unique: Sequence[str]) -> list[list[str]]:
    """Name what an index is of. One that was made for other columns or types is of no use."""

    def described(role: str, name: str) -> list[str]:
        kind = schema.field(name).type
        hashed_as = "integer" if types.is_integer(kind) else str(kind)
        return [role, names.fold(name), hashed_as]

    return [described("key", name) for name in key] + [described("unique", name) for name in unique]


def with_index(file: pa.Buffer, values: HashedValues, columns: list[list[str]]) -> pa.Buffer:
    """Return a Parquet file with an index of its values inserted before its footer."""
    rows = len(values.rows)
    starts, prints = np.zeros(_slots(rows) + 2, np.int32), np.zeros(rows + _WINDOW, np.int32)
    _fill(values.hashes, rows, _slots(rows), starts, prints)
    header = json.dumps({"columns": columns, "rows": rows, "ranges": values.ranges}).encode()
    halves = np.concatenate([prints, prints >> 16]).astype(np.uint16)
    size = starts[:-1].nbytes + halves.nbytes + len(header) + _TRAILER_BYTES
    trailer = np.array([len(header), size], "<u4").tobytes() + MAGIC
    footer, sink = footer_start(file[-8:].to_pybytes(), file.size), pa.BufferOutputStream()
    for part in (file[:footer], starts[:-1], halves, header, trailer, file[footer:]):
        sink.write(part)
    return sink.getvalue()


def index_start(read: ReadBytes, footer: int) -> int:
    """Return where a run's index begins. Without one, that is where its footer does."""
    trailer = read(max(0, footer - _TRAILER_BYTES), max(0, footer)).to_pybytes()
    size = int.from_bytes(trailer[4:8], "little") if trailer[8:] == MAGIC else 0
    if size > max(0, footer):
        raise DamageError("its index of unique values is longer than the file")
    return footer - size


def read_index(read: ReadBytes, file_size: int) -> UniqueIndex | None:
    footer = footer_start(read(max(0, file_size - 8), file_size).to_pybytes(), file_size)
    if (offset := index_start(read, footer)) == footer:
        return None
    end = footer - _TRAILER_BYTES
    start = max(offset, end - int.from_bytes(read(end, end + 4).to_pybytes(), "little"))
    try:
        header = json.loads(read(start, end).to_pybytes())
        ranges = [(int(low), int(high)) for low, high in header["ranges"]]
        index = UniqueIndex(header["columns"], int(header["rows"]), ranges, offset)
    except (ValueError, LookupError, TypeError) as error:
        raise DamageError("its index of unique values has no valid header") from error
    if index.rows < 0 or index.second_list + index.list_bytes != start:
        raise DamageError("its index of unique values has lists of the wrong length")
    return index


def _plain(column: Column) -> pa.Array:
    """Return one array, which is a dictionary only of text or bytes that are not null."""
    values = arrays.contiguous(arrays.by_row(column))
    if types.is_dictionary(values.type):
        is_kept = is_bytes(values.type.value_type) and not values.dictionary.null_count
        return values if is_kept else arrays.decoded(values)
    return values


def _comparable(values: pa.Array) -> pa.Array:
    """Convert values to int64s or bytes. As in SQL, -0.0 equals 0.0, and NaN equals NaN."""
    kind = values.type
    if is_bytes(kind):
        return values
    if types.is_decimal(kind):
        return values.view(pa.binary(kind.byte_width)).cast(pa.binary())
    if types.is_fixed_size_binary(kind) or types.is_null(kind):
        return values.cast(pa.binary())
    if types.is_floating(kind):
        floats = arrays.integers(values.cast(pa.float64())).view(np.float64)
        numbers = np.where(np.isnan(floats), np.nan, np.where(floats == 0, 0, floats))
        return arrays.arrow(numbers.view(np.int64), present=arrays.valid(values))
    if types.is_boolean(kind) or types.is_integer(kind):
        return values.cast(pa.int64(), safe=False)
    return arrays.arrow(arrays.integers(values).astype(np.int64), present=arrays.valid(values))


def _numbers(column: pa.Array) -> list[Int64s]:
    """Return the number that each value is hashed as, and then its measures. Nulls give zeros."""
    if column.null_count == len(column):
        column = arrays.decoded(column)
    if types.is_dictionary(column.type):
        codes = arrays.integers(column.indices)
        found = [each.take(codes, mode="clip") for each in _numbers(column.dictionary)]
    elif is_bytes((values := _comparable(column)).type):
        found = [np.empty(len(values), np.int64) for _ in range(3)]
        _digest(*arrays.offsets_and_bytes(values), len(values), found[0], found[1], found[2])
    else:
        found = [arrays.integers(values)] * 2
    if column.null_count:
        present = arrays.valid(column)
        return [np.where(present, each, 0) for each in found]
    return found


def _slots(rows: int) -> int:
    return rows // _ROWS_A_SLOT + 1


def _slot(value: int, slots: int) -> int:
    return (value >> 33 & 0x7FFFFFFF) * slots >> 31


def _mixed(state: int, value: int) -> int:
    state = (state ^ value) * _MULTIPLIER
    return state ^ (state >> 32 & _LOW)


@kernel
def _mix_into(hashes: Int64s, numbers: Int64s, rows: int) -> int:
    for row in range(rows):
        hashes[row] = _mixed(_mixed(hashes[row], numbers[row]), 1)
    return 0


@kernel
def _digest(
    offsets: Int32s, data: Bytes, rows: int, digests: Int64s, heads: Int64s, tails: Int64s
) -> int:
    for row in range(rows):
        start, stop = offsets[row] + 0, offsets[row + 1] + 0
        state, first, last = _mixed(0, stop - start), 0, 0
        if stop - start >= 8:
            first, last = word(data, start), word(data, stop - 8)
        else:
            for at in range(start, stop):
                first |= (data[at] + 0) << 8 * (at - start)
            last = first
        while start + 8 < stop:
            state, start = _mixed(state, word(data, start)), start + 8
        digests[row], heads[row], tails[row] = _mixed(state, last), swapped(first), swapped(last)
    return 0


@kernel
def _fill(hashes: Int64s, rows: int, slots: int, starts: Int32s, prints: Int32s) -> int:
    for row in range(rows):
        starts[_slot(hashes[row], slots) + 2] += 1
    for slot in range(slots):
        starts[slot + 2] += starts[slot + 1]
    # Each slot's cursor moves from its start to its end, which is the next one's start.
    for row in range(rows):
        cursor = _slot(hashes[row], slots) + 1
        prints[starts[cursor]] = hashes[row]
        starts[cursor] += 1
    return 0


@kernel
def _probe(
    hashes: Int64s,
    places: Int64s,
    count: int,
    starts: Int32s,
    prints: Bytes,
    slots: int,
    found: Int64s,
) -> int:
    hits = 0
    for number in range(count):
        value = hashes[places[number]]
        slot, wanted = _slot(value, slots), value & 0xFFFF
        start, stop, zeros = starts[slot] + 0, starts[slot + 1] + 0, 0
        # A fixed window is tested for an equal lane, as a loop's end would be mispredicted.
        for part in range(_WINDOW // 4):
            lanes = word(prints, 2 * start + 8 * part) ^ wanted * _LANES
            # Only a lane of zero borrows. Clearing the top bits keeps that from overflowing.
            zeros |= ((lanes & ~_TOP_BITS) - _LANES) & ~lanes & _TOP_BITS
        if zeros or stop - start > _WINDOW:
            for at in range(start, stop):
                if word(prints, 2 * at) & 0xFFFF == wanted:
                    found[hits] = places[number]
                    hits += 1
                    break
    return hits
