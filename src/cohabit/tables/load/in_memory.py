"""Reads an input as a load would, into one table in memory."""

from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.files.runtime.cluster import scratch_directory
from cohabit.ingest.input import Batch, Input
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.repeats import report_skipped
from cohabit.tables.layout.schema_evolution import SchemaEvolution


def read_in_memory(
    given: Any, expected: TableConstraints, options: ReadOptions, store: Path
) -> pa.Table:
    with closing(Input(given, options, scratch_directory(store), [store])) as source:
        batch = Batch(source, expected, (), is_replacing=True)
        report_skipped(batch.skipped)
        while True:
            evolution, tables = SchemaEvolution(()), []
            for piece in batch.pieces():
                evolution.add_rows(piece.table, piece.source)
                if piece.table.num_rows:
                    tables.append(piece.table)
            if batch.is_final():
                break
        source.rejects.save()
    schema = evolution.schema
    return pa.concat_tables([arrays.empty_table(schema), *(conform(t, schema) for t in tables)])
