"""Puts each key's events in time order, as two arrays that a kernel can go through."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.common.merging import merge_stretches
from cohabit.query.operators.segments import Segments, of_parts

if TYPE_CHECKING:
    from cohabit.query.expressions import Filter

CODE_BITS = 27
CODE = (1 << CODE_BITS) - 1
"""An event's mark has its code in these bits, and its row above them."""


class Codes(NamedTuple):
    """What an operator needs to know of each row of a batch. Rows with a code of 0 are left out."""

    numbers: Int32s
    meanings: Int32s | None = None
    """The code for each number, if the numbers are not the codes."""

    def by_row(self) -> Int32s:
        return self.numbers if self.meanings is None else self.meanings.take(self.numbers)


@dataclass(frozen=True)
class Timeline:
    """Key k's events are from `starts[k]` to `stops[k]`. At one time they are in stored order."""

    times: Int64s
    marks: Int64s
    starts: Int64s
    stops: Int64s

    @classmethod
    def of_one_key(cls, times: Int64s, marks: Int64s) -> "Timeline":
        return cls(times, marks, np.zeros(1, np.int64), np.array([len(times)]))

    @property
    def arguments(self) -> tuple[Int64s, Int64s, Int64s, Int64s, int]:
        """With which a kernel over a timeline begins."""
        return self.times, self.marks, self.starts, self.stops, len(self.starts)


def timeline(times: Sequence[pa.Array], codes: Iterable[Codes], by_key: Segments) -> Timeline:
    """Each has an item for each batch. `by_key` may go on with batches that are no events."""
    rows, keys = sum(map(len, times)), len(by_key.key_bounds) - 1
    starts, stops = np.zeros(keys + 1, np.int64), np.empty(keys, np.int64)
    _make_room(by_key.bounds, by_key.key_numbers, rows, keys, starts, stops)
    line = Timeline(arrays.scratch(rows), arrays.scratch(rows), starts[:-1], stops)
    overlaps, row = np.zeros(keys, np.uint8), 0
    for part, (numbers, meanings), (own, bounds) in zip(
        times, codes, of_parts(by_key.bounds, times), strict=True
    ):
        # fmt: off
        _scatter(
            arrays.integers(part), numbers, numbers if meanings is None else meanings,
            meanings is not None, row, bounds, by_key.key_numbers[own], len(bounds) - 1,
            line.times, line.marks, starts, stops, overlaps,
        )
        # fmt: on
        row += len(part)
    if overlaps.any():
        longest = int((stops - line.starts).max())
        spare_times, spare_marks, bounds = arrays.scratch(3 * (rows + 2)).reshape(3, -1)
        _merge(*line.arguments, overlaps, spare_times, spare_marks, bounds[: longest + 2])
    return line


def whole_instants(lines: Iterable[tuple[Timeline, int]]) -> Iterator[Timeline]:
    """One key's stretches, each with its count of rows. Rows are then counted through them all.

    The events of a stretch's last instant wait for the next one, which may have more of it.
    """
    times, marks, first_row = np.empty(0, np.int64), np.empty(0, np.int64), 0
    for line, rows in lines:
        stop = int(line.stops[0])
        times = np.append(times, line.times[:stop])
        marks = np.append(marks, line.marks[:stop] + (first_row << CODE_BITS))
        if cut := int(np.searchsorted(times, times[-1])) if len(times) else 0:
            yield Timeline.of_one_key(times[:cut], marks[:cut])
        times, marks, first_row = times[cut:], marks[cut:], first_row + rows
    yield Timeline.of_one_key(times, marks)


def flags(conditions: "Sequence[tuple[Filter, int]]", part: pa.RecordBatch, always: int) -> Codes:
    """An event has the bit of each condition that it meets, and those of `always`."""
    by_column: dict[str, tuple[Int32s, Int32s]] = {}
    others = []
    for condition, bit in conditions:
        name = condition.columns[0] if condition.is_of_one_text else ""
        coded = arrays.dictionary_codes(part[name]) if name else None
        if coded is None or (verdicts := condition.verdicts(name, coded[0])) is None:
            others.append((condition, bit))
            continue
        _, meanings = by_column.setdefault(name, (coded[1], np.full(len(verdicts), always, "i4")))
        meanings[verdicts] |= bit
    if len(by_column) == 1 and not others:
        return Codes(*by_column.popitem()[1])
    by_row = np.full(len(part), always, np.int32)
    for numbers, meanings in by_column.values():
        by_row |= meanings.take(numbers)
    for condition, bit in others:
        by_row[condition.rows(pa.Table.from_batches([part]), len(part))] |= bit
    return Codes(by_row)


def numbered(columns: Sequence[pa.Array], null: int) -> tuple[pa.Array, list[Codes]]:
    """The distinct values of some batches, and codes for them that follow `null`."""
    coded = [arrays.dictionary_codes(column) or _encoded(column) for column in columns]
    together = pc.dictionary_encode(pa.concat_arrays([values for values, _ in coded]))
    codes = np.where(arrays.valid(together), arrays.integers(together.indices) + null + 1, null)
    parts = np.split(codes, np.cumsum([len(values) for values, _ in coded[:-1]], dtype=np.int64))
    return together.dictionary, [
        Codes(numbers, np.append(meanings, null).astype(np.int32))
        for (_, numbers), meanings in zip(coded, parts, strict=True)
    ]


def _encoded(column: pa.Array) -> tuple[pa.Array, Int32s]:
    coded = arrays.dictionary_codes(pc.dictionary_encode(arrays.contiguous(arrays.decoded(column))))
    assert coded is not None
    return coded


@kernel
def _make_room(
    bounds: Int64s, key_numbers: Int64s, rows: int, keys: int, starts: Int64s, stops: Int64s
) -> int:
    segment = 0
    while bounds[segment] < rows:
        starts[key_numbers[segment] + 1] += bounds[segment + 1] - bounds[segment]
        segment += 1
    for key in range(keys):
        starts[key + 1] += starts[key]
        stops[key] = starts[key]
    return 0


@kernel
def _scatter(
    times: Int64s,
    numbers: Int32s,
    meanings: Int32s,
    has_meanings: int,
    first_row: int,
    bounds: Int64s,
    key_numbers: Int64s,
    segments: int,
    to_times: Int64s,
    to_marks: Int64s,
    starts: Int64s,
    stops: Int64s,
    overlaps: Bytes,
) -> int:
    """Appends each segment of a batch to its key's events."""
    for segment in range(segments):
        key, row, stop = key_numbers[segment], bounds[segment], bounds[segment + 1]
        at = before = stops[key]
        while row < stop:
            code = meanings[numbers[row]] if has_meanings else numbers[row]
            # A branch would often be mispredicted, so an unwanted event is written over.
            to_times[at], to_marks[at] = times[row], (first_row + row) << CODE_BITS | code
            at, row = at + (code != 0), row + 1
        if starts[key] < before < at and to_times[before] < to_times[before - 1]:
            overlaps[key] = 1
        stops[key] = at
    return 0


@kernel
def _merge(
    times: Int64s,
    marks: Int64s,
    starts: Int64s,
    stops: Int64s,
    keys: int,
    overlaps: Bytes,
    spare_times: Int64s,
    spare_marks: Int64s,
    bounds: Int64s,
) -> int:
    for key in range(keys):
        if overlaps[key]:
            merge_stretches(times, spare_times, marks, spare_marks, bounds, starts[key], stops[key])
    return 0
