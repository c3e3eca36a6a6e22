"""Summarizes a table by a column of repetitive text, straight from its dictionary's indices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.measures import Accumulator
from cohabit.query.operators.summaries.interface import SUMMARY, Batch, Summary, UnsuitedError
from cohabit.tables.read.damage import blaming
from cohabit.tables.read.directories import directory_of
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes


@dataclass(frozen=True)
class ValueSummary(Summary):
    """A summary with a row for each value of `column` in each batch."""

    column: str

    @property
    def grouped_by(self) -> Sequence[str]:
        return [self.column]

    def groups(self, stored: pa.Schema) -> list[pa.Field]:
        return [stored.field(self.column)]

    def batches(self, context: TaskContext, buckets: Sequence[Sequence[Scan]]) -> Iterator[Batch]:
        for run in (run for (scan,) in buckets for run in scan.runs):
            directory = directory_of(context.reader, run)
            pages = directory.columns.get(names.fold(self.column)) if directory else None
            with blaming(run):
                if pages is None or pages.has_plain_text:
                    raise UnsuitedError
        for (scan,) in buckets:
            for piece in read_pieces(context.reader, scan, slice_bytes(context) // 2):
                yield from ((SUMMARY, self._rows(part)) for part in self.in_window([piece]))

    def _rows(self, part: pa.RecordBatch) -> list[pa.Array]:
        column = part[self.column]
        column = column if pa.types.is_dictionary(column.type) else pc.dictionary_encode(column)
        values, codes = column.dictionary, arrays.integers(column.indices)
        if column.null_count:
            codes = np.where(arrays.valid(column), codes, np.int32(len(values)))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        counts = np.zeros(len(values), np.int64)
        _count_codes(codes, len(codes), counts)
        columns = [values]
        for kind, name in self.measures:
            if name is None:
                columns.append(arrays.arrow(counts))
                continue
            total = Accumulator(kind, part[name].type, len(values))
            total.add_rows(part[name], codes)
            columns.append(total.result())
        return columns if counts.all() else [c.filter(arrays.arrow(counts > 0)) for c in columns]


@kernel
def _count_codes(codes: Int32s, rows: int, counts: Int64s) -> int:
    for row in range(rows):
        counts[codes[row]] += 1
    return 0
