"""Summarizes sorted runs by key, by key and period, or by period with a count of the keys."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.measures import Accumulator, Measure
from cohabit.query.operators.segments import Segments, batches_of, decoded_at, of_parts, segments
from cohabit.query.operators.summaries.interface import (
    KEYS,
    PARTNER,
    SUMMARY,
    Batch,
    Summary,
    UnsuitedError,
)
from cohabit.query.operators.summaries.periods import count_keys, periods_of
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import HotKey, Slice, key_slices


class _Part(NamedTuple):
    """Some rows of a run, and the stretches of them that are each in one group."""

    rows: pa.RecordBatch
    bounds: Int64s
    groups: Int32s | Int64s


@dataclass(frozen=True)
class KeySummary(Summary):
    """A summary by key, or by key and period. With the measure `KEYS`, it is by period alone."""

    key: tuple[str, ...]
    period: int = 0
    """The length of a period in the time's unit, or 0 for none. Periods count from 1970 in UTC."""
    numbers_keys: bool = False
    """Whether a number stands for each key, as the query only tells keys apart."""
    has_keys_once: bool = False
    """Whether each key must have just one row, as the query does not group."""

    @property
    def grouped_by(self) -> Sequence[str]:
        return [*self.key, str(self.time)] if self.period else self.key

    def groups(self, stored: pa.Schema) -> list[pa.Field]:
        key = [pa.field(n, pa.int64()) if self.numbers_keys else stored.field(n) for n in self.key]
        fields = [] if KEYS in self.measures else key
        return [*fields, stored.field(self.time)] if self.period else fields

    def batches(self, context: TaskContext, buckets: Sequence[Sequence[Scan]]) -> Iterator[Batch]:
        number = 0
        for runs, *partner in self._slices(context, buckets):
            parts, others = self.in_window(runs), batches_of(partner[0]) if partner else []
            runs.clear()
            if parts or others:
                keys = [part.select(self.key) for part in parts]
                found = segments(keys + [o.select([0]).rename_columns(self.key) for o in others])
                yield from self._of_slice(parts, others, found, number)
                number += len(found.key_bounds)

    def _slices(self, context: TaskContext, buckets: Sequence[Sequence[Scan]]) -> Iterator[Slice]:
        is_distinct = any(measure.kind == "distinct" for measure in self.measures)
        for scans in buckets:
            for part in key_slices(context, scans):
                if not isinstance(part, HotKey):
                    yield part
                elif is_distinct or self.numbers_keys or self.has_keys_once:
                    raise UnsuitedError
                else:
                    yield from ([[piece]] for piece in part.pieces(0))

    def _of_slice(
        self, own: list[pa.RecordBatch], others: list[pa.RecordBatch], found: Segments, number: int
    ) -> Iterator[Batch]:
        spans = zip([*own, *others], of_parts(found.bounds, [*own, *others]), strict=True)
        parts = [_Part(rows, bounds, found.key_numbers[among]) for rows, (among, bounds) in spans]
        parts, partner = parts[: len(own)], parts[len(own) :]
        if self.numbers_keys:
            numbers = np.arange(len(found.key_bounds) - 1)
            # Nulls sort first.
            keys = [
                arrays.arrow(
                    numbers + number, None, numbers > 0 if found.heads[0].null_count else None
                )
            ]
        else:
            keys = list(map(arrays.contiguous, found.keys.columns))
        for rows, bounds, groups in partner:
            numbered = keys[0].take(arrays.arrow(np.repeat(groups, np.diff(bounds))))
            yield PARTNER, [numbered, *map(arrays.decoded, rows.columns[1:])]
        if not parts:
            return
        if KEYS in self.measures:
            yield SUMMARY, self._by_period(parts, found)
        elif self.period:
            yield from ((SUMMARY, self._by_key_and_period(part, keys)) for part in parts)
        else:
            yield SUMMARY, self._by_key(parts, found, keys, has_partner=bool(partner))

    def _by_key(
        self, parts: list[_Part], found: Segments, keys: list[pa.Array], *, has_partner: bool
    ) -> list[pa.Array]:
        columns = keys + [
            _distinct_values([part.rows for part in parts], str(measure.column), found)
            if measure.kind == "distinct"
            else self._total(measure, parts, len(keys[0]))
            for measure in self.measures
        ]
        if not has_partner:
            return columns
        is_own = np.zeros(len(keys[0]), np.bool_)
        is_own[found.key_numbers[: sum(len(part.groups) for part in parts)]] = True
        return [column.filter(arrays.arrow(is_own)) for column in columns]

    def _by_key_and_period(self, part: _Part, keys: list[pa.Array]) -> list[pa.Array]:
        bounds, firsts, starts = periods_of(part.rows[self.time], part.bounds, self.period)
        numbers = np.repeat(part.groups.astype(np.int64, copy=False), np.diff(firsts))
        pieces = [_Part(part.rows, bounds, np.arange(len(starts)))]
        totals = [self._total(measure, pieces, len(starts)) for measure in self.measures]
        return [*(decoded_at(column, numbers) for column in keys), starts, *totals]

    def _by_period(self, parts: list[_Part], found: Segments) -> list[pa.Array]:
        cut = [periods_of(part.rows[self.time], part.bounds, self.period) for part in parts]
        starts, codes, keys = count_keys(cut, found)
        pieces = [
            _Part(part.rows, periods.bounds, own)
            for part, periods, own in zip(parts, cut, codes, strict=True)
        ]
        totals = (keys if m == KEYS else self._total(m, pieces, len(starts)) for m in self.measures)
        return [starts, *totals]

    def _total(self, measure: Measure, parts: list[_Part], count: int) -> pa.Array:
        kind, name = measure
        total = Accumulator(kind, parts[0].rows[name].type if name else None, count)
        for rows, bounds, groups in parts:
            column = rows[name] if name else None
            # Times are sorted within a key, so only the first or last ones matter.
            if column and name == self.time and kind in ("min", "max") and not column.null_count:
                ends = arrays.integers(column).take(
                    bounds[:-1] if kind == "min" else bounds[1:] - 1
                )
                column, bounds = arrays.arrow(ends, column.type), np.arange(len(bounds))
            total.add(column, bounds, groups)
        return total.result()


def _distinct_values(parts: list[pa.RecordBatch], name: str, found: Segments) -> pa.Array:
    tables = [pa.Table.from_batches([part.select([name])]) for part in parts]
    values = arrays.contiguous(arrays.concatenate(tables)[0])
    encoded = values if types.is_dictionary(values.type) else pc.dictionary_encode(values)
    null = len(encoded.dictionary)
    codes = encoded.indices.cast(pa.int32())
    codes = arrays.integers(pc.fill_null(codes, null) if codes.null_count else codes)
    counts, seen = np.empty(len(found.key_bounds) - 1, np.int64), np.full(null + 1, -1, np.int64)
    _count_distinct(
        codes, null, found.starts, found.stops, found.key_bounds, len(counts), seen, counts
    )
    return arrays.arrow(counts)


@kernel
def _count_distinct(
    codes: Int32s,
    null: int,
    starts: Int64s,
    stops: Int64s,
    key_bounds: Int64s,
    keys: int,
    seen: Int64s,
    counts: Int64s,
) -> int:
    for key in range(keys):
        seen[null], new = key, 0
        for segment in range(key_bounds[key], key_bounds[key + 1]):
            for row in range(starts[segment], stops[segment]):
                new += seen[codes[row]] != key
                seen[codes[row]] = key
        counts[key] = new
    return 0
