"""Cuts a task's tables into slices of whole keys, and reads a slice one column at a time."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.compiled import Int32s
from cohabit.common.units import KIB, MIB
from cohabit.files.runtime.caches import RecentItems
from cohabit.files.runtime.reader import Reader
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.segments import of_parts, segments
from cohabit.query.pipelines.skipping import possible_rows
from cohabit.query.pipelines.vectors import (
    Dictionary,
    Stretches,
    UnsuitedError,
    Vector,
    vector_of,
)
from cohabit.query.plan.pipeline import Compared, Pipeline
from cohabit.tables.layout.key_directory import PLAIN_BYTES
from cohabit.tables.read.directories import directory_of
from cohabit.tables.read.key_ranges import slice_ranges
from cohabit.tables.read.scan import KeyRange, RunReader, Scan, read_together
from cohabit.tables.read.slices import slice_bytes

Scans = Mapping[str, Sequence[Scan]]
"""For each table, a scan of each of the same buckets."""

_LEAST_ROW_BYTES = 32
"""What a row counts as at least, as each step keeps some numbers for it."""
_OVERSIZE = 2
"""How much larger than planned a slice may turn out, which happens with a hot key."""
_FEW = 256
"""Pages are worth skipping only if at most one row in so many is wanted."""
_SKIPPED_ROWS = 32 * 1024
"""The fewest neighbouring rows that are worth skipping, which is a page."""


class _Span(NamedTuple):
    """Neighbouring rows of one run."""

    run: Run
    rows: range


class _KeyNumbers(NamedTuple):
    """The distinct keys of some tables' spans, and which of them each table's rows have."""

    keys: pa.Array
    tables: list[Stretches]


class _KeptNumbers(RecentItems[_KeyNumbers]):
    """Key numbers by their spans, as merging the runs' keys is the same work for each query."""

    most = 64 * MIB

    def size_of(self, value: _KeyNumbers) -> int:
        size: int = value.keys.get_total_buffer_size()
        size += sum(2 * each.bounds.nbytes for each in value.tables)
        return max(size, 64 * KIB)


def slices(context: TaskContext, scans: Scans, columns: Mapping[str, list[str]]) -> Iterator[Scans]:
    """Divide large buckets by key and put small ones together, by the size of some columns."""
    most, together, size = slice_bytes(context), list[Sequence[Scan]](), 0.0

    def as_scans(buckets: Sequence[Sequence[Scan]]) -> Scans:
        return dict(zip(scans, zip(*buckets, strict=True), strict=True))

    for bucket in zip(*scans.values(), strict=True):
        weighed = [
            _weighed(context.reader, scan, columns.get(table, ()))
            for table, scan in zip(scans, bucket, strict=True)
        ]
        own = sum(scan.memory_bytes for scan in weighed)
        if together and size + own > most:
            yield as_scans(together)
            together, size = [], 0.0
        if own <= most:
            together, size = [*together, bucket], size + own
            continue
        for keys in slice_ranges(context.reader, weighed, most):
            yield as_scans([[replace(scan, key_range=keys) for scan in bucket]])
    if together:
        yield as_scans(together)


class StoredSlice:
    """The rows that some tables have in one slice."""

    def __init__(self, context: TaskContext, scans: Scans, pipeline: Pipeline) -> None:
        self._reader, columns = context.reader, pipeline.stored_columns
        self._scans = {table: scans[table][0] for table in columns}
        self._spans: dict[str, list[_Span]] = {table: [] for table in columns}
        size, most = 0.0, _OVERSIZE * slice_bytes(context)
        for table, used in columns.items():
            for scan in scans[table]:
                own = list(self._spans_of(scan, pipeline.stored_tests[table]))
                weighed = _weighed(self._reader, scan, used)
                self._spans[table] += own
                size += sum(len(rows) * weighed.row_bytes(run) for run, rows in own)
        if size > most:
            raise UnsuitedError
        self.most_rows = 2 * most // _LEAST_ROW_BYTES
        """The most rows that a join may give."""
        self._keyed = [table for table, own in columns.items() if self._scans[table].key[0] in own]
        self._keys: dict[str, Vector] = {}

    def count(self, table: str) -> int:
        return sum(len(span.rows) for span in self._spans[table])

    def column(self, table: str, name: str) -> Vector:
        """Read a column. The key's first is coded alike in all tables, with no hashing."""
        if name != self._scans[table].key[0]:
            return vector_of(
                self._chunks(table, name, self._spans[table]),
                self._scans[table].schema.field(name).type,
            )
        if table not in self._keys:
            kind = self._key_type(table)
            self._number_keys([each for each in self._keyed if self._key_type(each) == kind])
        return self._keys[table]

    def few_rows(self, table: str, name: str, rows: Int32s) -> Vector | None:
        """Read some rows of a column, skipping the pages that have none, or return None if many."""
        scan = self._scans[table]
        is_key = name == scan.key[0]
        if len(rows) * _FEW > self.count(table) or (is_key and table in self._keys):
            return None
        spans, places = self._pages_of(table, rows)
        chunks = self._chunks(table, name, spans)
        if is_key:
            chunks = [arrays.contiguous(arrays.by_row(chunk)) for chunk in chunks]
        return vector_of(chunks, scan.schema.field(name).type).take(places)

    def _pages_of(self, table: str, rows: Int32s) -> tuple[list[_Span], Int32s]:
        """Return spans that have some rows and little else, and the places of those in them."""
        wanted, spans, firsts, start = np.sort(rows), [], [], 0
        for run, own in self._spans[table]:
            low, high = wanted.searchsorted(np.array([start, start + len(own)], np.int32))
            gaps = np.flatnonzero(np.diff(wanted[low:high]) > _SKIPPED_ROWS)
            for near in filter(len, np.split(wanted[low:high], gaps + 1)):
                spans.append(_Span(run, own[int(near[0]) - start : int(near[-1]) + 1 - start]))
                firsts.append(near[0])
            start += len(own)
        starts = np.array(firsts, np.int32)
        skipped = starts - np.cumsum([0, *(len(span.rows) for span in spans)], dtype=np.int32)[:-1]
        return spans, rows - skipped.take(starts.searchsorted(rows, "right") - 1)

    def _spans_of(self, scan: Scan, tests: Sequence[Compared]) -> Iterator[_Span]:
        for run in scan.runs:
            rows = range(run.rows)
            if scan.key_range != KeyRange():
                rows = RunReader(self._reader, run, scan).rows_in(scan.key_range)
            for possible in possible_rows(self._reader, scan, run, rows, tests):
                yield _Span(run, possible)

    def _key_type(self, table: str) -> pa.DataType:
        scan = self._scans[table]
        return scan.schema.field(scan.key[0]).type

    def _chunks(self, table: str, name: str, spans: Sequence[_Span]) -> list[pa.Array]:
        scan = self._scans[table]
        share = scan.share_of_columns / len(scan.schema)
        scan = replace(scan, schema=pa.schema([scan.schema.field(name)]), share_of_columns=share)
        tables = read_together([(RunReader(self._reader, run, scan), rows) for run, rows in spans])
        return [chunk for each in tables for chunk in each[0].chunks if len(chunk)]

    def _number_keys(self, tables: Sequence[str]) -> None:
        def files(table: str) -> Hashable:
            spans = ((run.file.path, run.file.checksums, rows) for run, rows in self._spans[table])
            return self._scans[table].key[0], self._key_type(table), *spans

        kept, identity = self._reader.caches.get(_KeptNumbers), tuple(map(files, tables))
        found = kept.get(identity) or self._merged_keys(tables)
        if not self._reader.is_frugal:
            kept[identity] = found
        dictionary = Dictionary(found.keys, is_key=True)
        for table, stretches in zip(tables, found.tables, strict=True):
            numbers = stretches.by_row()
            # Nulls sort first.
            present = numbers > 0 if found.keys.null_count else None
            self._keys[table] = Vector(numbers, found.keys.type, present, dictionary, stretches)

    def _merged_keys(self, tables: Sequence[str]) -> _KeyNumbers:
        chunks = [c for t in tables for c in self._chunks(t, self._scans[t].key[0], self._spans[t])]
        if not chunks:
            nothing = Stretches(np.zeros(0, np.int32), np.zeros(1, np.int32))
            return _KeyNumbers(pa.nulls(1, self._key_type(tables[0])), [nothing] * len(tables))
        found = segments([pa.RecordBatch.from_arrays([chunk], ["key"]) for chunk in chunks])
        parts = of_parts(found.bounds, [range(self.count(table)) for table in tables])
        own = [
            Stretches(found.key_numbers[among].astype(np.int32), bounds.astype(np.int32))
            for among, bounds in parts
        ]
        return _KeyNumbers(arrays.contiguous(found.keys[0]), own)


def _weighed(reader: Reader, scan: Scan, columns: Sequence[str]) -> Scan:
    """Return a scan whose size is the memory that a pipeline takes for some of its columns."""
    size, folded = 0.0, list(map(names.fold, columns))
    for run in scan.runs:
        directory, own = directory_of(reader, run), 0.0
        for pages in map((directory.columns if directory else {}).get, folded):
            if pages is None:
                # It may be the largest by far, such as a list.
                own += run.memory_bytes / min(len(folded), 2)
            else:
                own += run.rows * (pages.width or 4)
                own += 0 if pages.width else int(pages.pages[:, PLAIN_BYTES].sum())
        size += max(min(own, run.memory_bytes * 2), _LEAST_ROW_BYTES * run.rows)
    whole = sum(run.memory_bytes for run in scan.runs)
    return replace(scan, share_of_columns=size / max(whole, 1), keys=None)
