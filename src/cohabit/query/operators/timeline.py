"""Gives a kernel each key's events in time order, one key after another.

They are gathered from the runs as the kernel asks for them, into buffers that stay in the cache.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.common.merging import merge_stretches
from cohabit.common.pointers import address_of
from cohabit.common.words import int32s_at, int64s_at
from cohabit.query.operators.segments import Segments

if TYPE_CHECKING:
    from cohabit.query.sql.trees.filters import Filter

CODE_BITS = 27
CODE = (1 << CODE_BITS) - 1
"""The mask for the code in an event's mark. The event's row is in the bits above."""

_ROWS, _TIMES, _MARKS, _SPARE, _SPARE_MARKS, _STRETCHES = range(6)
_KEY_BOUNDS, _ORDER, _BOUNDS, _PART_OF, _PARTS = range(6, 11)
"""The places in a timeline's handle. From the last on, it has three addresses for each batch."""


class Codes(NamedTuple):
    """What an operator needs to know of each row of a batch. Rows with a code of 0 are left out."""

    numbers: Int32s
    meanings: Int32s | None = None
    """The code for each number, if the numbers are not the codes."""

    def by_row(self) -> Int32s:
        return self.numbers if self.meanings is None else self.meanings.take(self.numbers)


@dataclass(frozen=True)
class Timeline:
    """Some keys' events in time order, which a kernel reads by passing `handle` to `events_of`."""

    handle: Int64s
    keys: int
    rows: int
    """The number of rows, which is at least the number of events."""
    held: Sequence[NDArray[Any]]
    """The arrays whose addresses are in the handle. The first two get a key's times and marks."""
    all_times: Sequence[Int64s]

    @classmethod
    def of(cls, times: Sequence[pa.Array], codes: Iterable[Codes], by_key: Segments) -> "Timeline":
        """Build a timeline from the times and the codes of each batch."""
        firsts = np.cumsum([0, *map(len, times)])
        keys, counts = len(by_key.key_bounds) - 1, np.diff(np.searchsorted(by_key.bounds, firsts))
        part_of = np.repeat(np.arange(len(times), dtype=np.int32), counts)
        lined_up: list[NDArray[Any]] = [by_key.key_bounds, by_key.order, by_key.bounds, part_of]
        longest = by_key.most_a_key(by_key.bounds) + 2
        buffers = arrays.scratch(5 * longest).reshape(5, -1)
        held: list[NDArray[Any]] = [*buffers, *lined_up]
        handle = [firsts[-1], *map(address_of, held)]
        all_times = list(map(arrays.integers, times))
        for own, (numbers, meanings), first in zip(all_times, codes, firsts.tolist(), strict=False):
            held += [numbers] if meanings is None else [numbers, meanings]
            # So that rows which are counted through all batches find their place.
            handle += [address_of(own, first), address_of(numbers, first)]
            handle.append(0 if meanings is None else address_of(meanings))
        return cls(np.array(handle, np.int64), keys, int(firsts[-1]), held, all_times)

    @classmethod
    def of_one_key(cls, times: Int64s, marks: Int64s) -> "Timeline":
        handle = np.array([len(times), address_of(times), address_of(marks), 0], np.int64)
        return cls(handle, 1, len(times), [times, marks], [times])

    @property
    def most_events(self) -> int:
        """A number that no key's count of events exceeds."""
        return len(self.held[0])

    def times(self, kind: pa.DataType) -> list[pa.Array]:
        return [arrays.arrow(each, kind) for each in self.all_times]

    def only_key(self, first_row: int) -> tuple[Int64s, Int64s]:
        """Return the only key's times and marks, with the rows counted on from `first_row`."""
        count = _gather_first(self.handle)
        return self.held[0][:count], self.held[1][:count] + (first_row << CODE_BITS)


def events_of(line: Int64s, key: int) -> tuple[Int64s, Int64s, int]:
    """Return a key's times, marks and their count, in a kernel. Ties keep their stored order."""
    (times, marks), count, overlaps = buffers_of(line), 0, False
    if not line[_SPARE]:
        return times, marks, line[_ROWS]
    low, high = segments_of(line, key)
    for index in range(low, high):
        (own, numbers, meanings, row, stop), before = segment_at(line, index), count
        while row < stop:
            code = code_at(numbers, meanings, row)
            # A branch would often be mispredicted, so an unwanted event is written over.
            times[count], marks[count] = own[row], row << CODE_BITS | code
            count, row = count + (code != 0), row + 1
        overlaps |= 0 < before < count and times[before] < times[before - 1]
    if overlaps:
        sort(line, count)
    return times, marks, count


def buffers_of(line: Int64s) -> tuple[Int64s, Int64s]:
    return int64s_at(line[_TIMES]), int64s_at(line[_MARKS])


def segments_of(line: Int64s, key: int) -> tuple[int, int]:
    return int64s_at(line[_KEY_BOUNDS])[key], int64s_at(line[_KEY_BOUNDS])[key + 1]


def segment_at(line: Int64s, index: int) -> tuple[Int64s, Int32s, int, int, int]:
    """Return a segment's batch's times, the arguments for `code_at`, and its range of rows."""
    segment, bounds = int64s_at(line[_ORDER])[index], int64s_at(line[_BOUNDS])
    start, stop = bounds[segment], bounds[segment + 1]
    part = _PARTS + 3 * int32s_at(line[_PART_OF])[segment]
    return int64s_at(line[part]), int32s_at(line[part + 1]), line[part + 2], start, stop


def code_at(numbers: Int32s, meanings: int, row: int) -> int:
    return int(int32s_at(meanings)[numbers[row]] if meanings else numbers[row])


def sort(line: Int64s, count: int) -> None:
    """Sort the first `count` entries of the timeline's two buffers by the first buffer."""
    (times, marks), bounds = buffers_of(line), int64s_at(line[_STRETCHES])
    spare_times, spare_marks = int64s_at(line[_SPARE]), int64s_at(line[_SPARE_MARKS])
    merge_stretches(times, spare_times, marks, spare_marks, bounds, 0, count)


def whole_instants(lines: Iterable[Timeline]) -> Iterator[Timeline]:
    """Recut one key's stretches so that none divides an instant, with the rows counted through.

    The events of a stretch's last instant wait for the next one, which may have more of it.
    """
    events, first_row = np.empty((2, 0), np.int64), 0
    for line in lines:
        times, marks = events = np.append(events, np.stack(line.only_key(first_row)), axis=1)
        if cut := int(np.searchsorted(times, times[-1])) if len(times) else 0:
            yield Timeline.of_one_key(times[:cut], marks[:cut])
        events, first_row = events[:, cut:], first_row + line.rows
    yield Timeline.of_one_key(*events)


def flags(
    conditions: "Sequence[tuple[Filter, int]]", parts: Sequence[pa.RecordBatch], always: int
) -> list[Codes]:
    """Code each event with the bits of `always`, and the bit of each condition that it meets.

    No two conditions share a bit. Each column is asked which bits its values still allow.
    """
    everything = always | sum(bit for _, bit in conditions)
    others = [each for each in conditions if not each[0].is_all_by_column]
    by_column = [each for each in conditions if each[0].is_all_by_column]
    allowed: list[list[Codes]] = []
    for name in dict.fromkeys(name for condition, _ in by_column for name in condition.columns):
        coded = list(filter(None, (arrays.possible_values(part[name]) for part in parts)))
        meanings = [np.full(len(values) + 1, everything, np.int32) for values, _ in coded]
        for condition, bit in (each for each in by_column if name in each[0].columns):
            verdicts = len(coded) == len(parts) and condition.verdicts(name, [v for v, _ in coded])
            if verdicts:
                for own, passes in zip(meanings, verdicts, strict=True):
                    own[~passes] &= ~bit
            elif (condition, bit) not in others:
                others.append((condition, bit))
        if len(coded) == len(parts):
            allowed.append([Codes(c, own) for (_, c), own in zip(coded, meanings, strict=True)])
    if not others and len(allowed) == 1:
        return allowed[0]
    if not others and not allowed:
        zeros = _zeros(1 << max(map(len, parts)).bit_length())
        return [Codes(zeros[: len(part)], np.array([everything], np.int32)) for part in parts]
    found = []
    for part, *of_columns in zip(parts, *allowed, strict=True):
        by_row = arrays.scratch_bytes(4 * len(part)).view(np.int32)[: len(part)]
        by_row[:] = everything - sum(bit for _, bit in others)
        for codes in of_columns:
            _allow_only(codes.numbers, codes.meanings, len(part), by_row)
        for condition, bit in others:
            by_row[condition.rows(pa.Table.from_batches([part]), len(part))] |= bit
        found.append(Codes(by_row))
    return found


def rows_with(bit: int, codes: Sequence[Codes]) -> Int64s:
    """Return the rows whose code has a bit, counted through all batches."""
    rows, count, first = arrays.scratch(sum(len(each.numbers) for each in codes) + 1), 0, 0
    for numbers, meanings in codes:
        address = 0 if meanings is None else address_of(meanings)
        count += _rows_with(bit, numbers, address, len(numbers), first, rows[count:])
        first += len(numbers)
    return rows[:count]


def write_by_row(codes: Sequence[Codes], target: Int32s) -> None:
    """Write the code of each row, counted through all batches."""
    first = 0
    for numbers, meanings in codes:
        address = 0 if meanings is None else address_of(meanings)
        first += _write_by_row(numbers, address, len(numbers), target[first:])


@lru_cache(2)
def _zeros(length: int) -> Int32s:
    return np.zeros(length, np.int32)


def numbered(
    columns: Sequence[pa.Array], null: int, *, is_sorted: bool = False
) -> tuple[pa.Array, list[Codes]]:
    """Return the distinct values of some batches, and their codes, which start after `null`."""
    coded = [arrays.dictionary_codes(column) or _encoded(column) for column in columns]
    together = pa.concat_arrays([values for values, _ in coded])
    distinct, places = _encoded(together)
    codes = np.append(np.arange(len(distinct)) + null + 1, null)
    if is_sorted:
        order = pc.sort_indices(distinct)
        distinct, codes[arrays.integers(order)] = distinct.take(order), codes[:-1].copy()
    codes = codes.take(places)
    parts = np.split(codes, np.cumsum([len(values) for values, _ in coded[:-1]], dtype=np.int64))
    return distinct, [
        Codes(numbers, np.append(meanings, null).astype(np.int32))
        for (_, numbers), meanings in zip(coded, parts, strict=True)
    ]


def _encoded(column: pa.Array) -> tuple[pa.Array, Int32s]:
    column = arrays.contiguous(arrays.decoded(column))
    if column.type in (pa.float32(), pa.float64()):
        # Arrow compares bits, while SQL takes -0 as 0, and all NaNs as one value.
        zero, nan = (pa.scalar(value, column.type) for value in (0.0, np.nan))
        column = pc.if_else(pc.is_nan(column), nan, pc.add(column, zero))
    coded = arrays.dictionary_codes(pc.dictionary_encode(column))
    assert coded is not None
    return coded


@kernel
def _allow_only(numbers: Int32s, meanings: Int32s, count: int, codes: Int32s) -> int:
    for row in range(count):
        codes[row] &= meanings[numbers[row]]
    return 0


@kernel
def _gather_first(line: Int64s) -> int:
    return events_of(line, 0)[2]


@kernel
def _rows_with(
    bit: int, numbers: Int32s, meanings: int, count: int, first: int, rows: Int64s
) -> int:
    found = 0
    for row in range(count):
        rows[found] = first + row
        found += code_at(numbers, meanings, row) & bit != 0
    return found


@kernel
def _write_by_row(numbers: Int32s, meanings: int, count: int, target: Int32s) -> int:
    for row in range(count):
        target[row] = code_at(numbers, meanings, row)
    return count
