"""Cuts a task's tables into slices of whole keys, and reads a slice one column at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.segments import segments
from cohabit.query.pipelines.vectors import UnsuitedError, Vector, coded, empty, vector_of
from cohabit.tables.read.key_ranges import slice_ranges
from cohabit.tables.read.scan import KeyRange, RunReader, Scan
from cohabit.tables.read.slices import slice_bytes

Scans = Mapping[str, Sequence[Scan]]
"""For each table, a scan of each of the same buckets."""

_LEAST_ROW_BYTES = 32
"""What a row counts as at least, as each step keeps some numbers for it."""
_OVERSIZE = 2
"""How much larger than planned a slice may turn out, which happens with a hot key."""
_FEW, _VERY_FEW = 5, 256
"""If one row in so many is wanted at most, those are read by themselves. A key loses its codes."""
_SKIPPED_ROWS = 64 * 1024
"""The fewest neighbouring rows that are worth skipping, which is two pages."""


class _Span(NamedTuple):
    """Neighbouring rows of one run."""

    run: Run
    rows: range


def slices(context: TaskContext, scans: Scans, columns: Mapping[str, list[str]]) -> Iterator[Scans]:
    """Divide large buckets by key and put small ones together, by the size of some columns."""
    most, together, size = _most_bytes(context), list[Sequence[Scan]](), 0.0

    def as_scans(buckets: Sequence[Sequence[Scan]]) -> Scans:
        return dict(zip(scans, zip(*buckets, strict=True), strict=True))

    for bucket in zip(*scans.values(), strict=True):
        weighed = [_weighed(s, columns.get(n, ())) for n, s in zip(scans, bucket, strict=True)]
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

    def __init__(
        self, context: TaskContext, scans: Scans, columns: Mapping[str, list[str]]
    ) -> None:
        self._reader = context.reader
        self._scans = {table: scans[table][0] for table in columns}
        self._spans: dict[str, list[_Span]] = {table: [] for table in columns}
        size = 0.0
        for table, names in columns.items():
            for scan in scans[table]:
                own, weighed = list(self._spans_of(scan)), _weighed(scan, names)
                self._spans[table] += own
                size += sum(len(rows) * weighed.row_bytes(run) for run, rows in own)
        self._keyed = [table for table, own in columns.items() if self._scans[table].key[0] in own]
        self._keys: dict[str, Vector] = {}
        if size > _OVERSIZE * _most_bytes(context):
            raise UnsuitedError
        self.most_rows = 2 * _OVERSIZE * _most_bytes(context) // _LEAST_ROW_BYTES
        """The most rows that a join may give."""

    def count(self, table: str) -> int:
        return sum(len(span.rows) for span in self._spans[table])

    def column(self, table: str, name: str) -> Vector:
        """Read a column. The key's first is coded alike in all tables, with no hashing."""
        if name != self._scans[table].key[0]:
            return vector_of(self._chunks(table, name), self._scans[table].schema.field(name).type)
        if table not in self._keys:
            kind = self._key_type(table)
            self._number_keys([each for each in self._keyed if self._key_type(each) == kind])
        return self._keys[table]

    def few_rows(self, table: str, name: str, rows: Int32s) -> Vector | None:
        """Read some rows of a column, skipping the pages that have none, or return None if many."""
        scan = self._scans[table]
        is_key = name == scan.key[0]
        if len(rows) * (_VERY_FEW if is_key else _FEW) > self.count(table):
            return None
        if is_key and table in self._keys:
            return None
        wanted, places = rows, None
        if (rows[1:] < rows[:-1]).any():
            wanted, places = np.unique(rows, return_inverse=True)
        parts = list(self._near(table, wanted))
        chunks = []
        for (_, own), column in zip(
            parts, self._columns(table, name, [s for s, _ in parts]), strict=True
        ):
            chunks += _at_rows(column, own)
        found = vector_of(chunks, scan.schema.field(name).type)
        return found if places is None else found.take(places.astype(np.int32))

    def _near(self, table: str, wanted: Int32s) -> Iterator[tuple[_Span, Int32s]]:
        """Yield spans that have some ascending rows and no page without any, with those rows."""
        starts = list(accumulate((len(span.rows) for span in self._spans[table]), initial=0))
        cuts = pairwise(wanted.searchsorted(np.array(starts, np.int32)).tolist())
        for span, start, (low, high) in zip(self._spans[table], starts, cuts, strict=False):
            own = wanted[low:high] + np.int32(span.rows.start - start)
            for near in (
                np.split(own, np.flatnonzero(np.diff(own) > _SKIPPED_ROWS) + 1) if len(own) else ()
            ):
                yield _Span(span.run, range(int(near[0]), int(near[-1]) + 1)), near - near[0]

    def _spans_of(self, scan: Scan) -> Iterator[_Span]:
        for run in scan.runs:
            rows = range(run.rows)
            if scan.key_range != KeyRange():
                rows = RunReader(self._reader, run, scan).rows_in(scan.key_range)
            if rows:
                yield _Span(run, rows)

    def _key_type(self, table: str) -> pa.DataType:
        scan = self._scans[table]
        return scan.schema.field(scan.key[0]).type

    def _columns(self, table: str, name: str, spans: Sequence[_Span]) -> Iterator[pa.ChunkedArray]:
        scan = self._scans[table]
        share = scan.share_of_columns / len(scan.schema)
        scan = replace(scan, schema=pa.schema([scan.schema.field(name)]), share_of_columns=share)
        return (RunReader(self._reader, run, scan).read(rows)[0] for run, rows in spans)

    def _chunks(self, table: str, name: str) -> list[pa.Array]:
        columns = self._columns(table, name, self._spans[table])
        return [chunk for column in columns for chunk in column.chunks if len(chunk)]

    def _number_keys(self, tables: Sequence[str]) -> None:
        chunks = [c for t in tables for c in self._chunks(t, self._scans[t].key[0])]
        keys = vector_of([], self._key_type(tables[0]))
        if chunks:
            found = segments([pa.RecordBatch.from_arrays([chunk], ["key"]) for chunk in chunks])
            numbers = empty(int(found.bounds[-1]) + 8, np.int32)
            _repeat(found.key_numbers, found.bounds, len(found.order), numbers)
            keys = coded(numbers[:-8], arrays.contiguous(found.keys[0]), is_key=True)
        bounds = pairwise(accumulate(map(self.count, tables), initial=0))
        for table, (start, stop) in zip(tables, bounds, strict=True):
            present = None if keys.present is None else keys.present[start:stop]
            self._keys[table] = replace(keys, values=keys.values[start:stop], present=present)


def _at_rows(column: pa.ChunkedArray, rows: Int32s) -> Iterator[pa.Array]:
    """Take some ascending rows from each chunk of a column."""
    for chunk in column.chunks:
        own, rows = np.split(rows, [rows.searchsorted(np.int32(len(chunk)))])
        rows = rows - np.int32(len(chunk))
        if pa.types.is_run_end_encoded(chunk.type):
            chunk, ends = arrays.run_ends(chunk)
            own = ends.searchsorted(own, "right")
        yield pc.take(chunk, arrays.arrow(own), boundscheck=False)


def _most_bytes(context: TaskContext) -> int:
    return slice_bytes(context)


def _weighed(scan: Scan, columns: Sequence[str]) -> Scan:
    """Return a scan whose size is that of some of its columns in a pipeline."""
    share = scan.share_of_columns * len(columns) / len(scan.schema)
    rows, size = sum(run.rows for run in scan.runs), sum(run.memory_bytes for run in scan.runs)
    least = _LEAST_ROW_BYTES * rows / max(size, 1)
    # A column of repetitive text takes only the size of its codes.
    stored = sum(run.file.size for run in scan.runs) / max(size, 1)
    return replace(scan, share_of_columns=max(share * min(1, 5 * stored), least), keys=None)


@kernel
def _repeat(values: Int64s, bounds: Int64s, count: int, found: Int32s) -> int:
    """Fill each range of rows with its value. Up to seven more are written, and written over."""
    for index in range(count):
        row, value = bounds[index], values[index]
        while row < bounds[index + 1]:
            for at in range(8):
                found[row + at] = value
            row += 8
    return 0
