"""Tidies a table of text cells, as CSV files and sheets give them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.common.feedback import notice
from cohabit.ingest.chunk import Chunk, Origin, all_untyped


def tidy(chunk: Chunk, header: Sequence[str] | None) -> Chunk:
    """Drop blank rows, repeats of the header, and empty columns that have no name."""
    table = chunk.table
    dropped = _rows_matching(table, [""] * table.num_columns)
    if header is not None:
        repeats = _rows_matching(table, header)
        if len(repeats) and table.num_columns > 1:
            notice(f"{chunk.where(chunk.origins([repeats[0]])[0])}: skipped a repeated header")
            dropped = np.concatenate([dropped, repeats])
        table = table.select(
            [i for i, cell in enumerate(header) if cell.strip() or _has_values(table[i])]
        )
    if len(dropped):
        kept = np.delete(np.arange(table.num_rows), dropped)
        table, origins = table.take(arrays.arrow(kept)), chunk.origins

        def kept_origins(rows: Sequence[int]) -> list[Origin]:
            return origins([int(kept[row]) for row in rows])

        chunk.origins = kept_origins
    chunk.table, chunk.untyped = table, all_untyped(table)
    return chunk


def _rows_matching(table: pa.Table, cells: Sequence[str]) -> Int64s:
    rows = None
    for column, cell in zip(table.columns, cells, strict=True):
        values = column if rows is None else column.take(arrays.arrow(rows))
        trimmed = pc.utf8_trim(values, " \t\ufeff")
        matches = arrays.mask(pc.fill_null(pc.equal(trimmed, cell.strip()), not cell.strip()))
        rows = np.flatnonzero(matches) if rows is None else rows[matches]
        if len(rows) == 0:
            break
    assert rows is not None
    return rows


def _has_values(column: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.not_equal(pc.utf8_trim_whitespace(column), "")).as_py())
