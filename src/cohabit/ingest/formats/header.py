"""Finds the header among the first rows of a CSV file or a sheet, and tidies their cells."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.compiled import Int64s
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.errors import InputError
from cohabit.ingest.chunk import Chunk, RowOrigin, all_untyped
from cohabit.ingest.options import ReadOptions, TableConstraints

ROWS_SEARCHED = 100

Rows = Sequence[Sequence[str]]


class HeaderCandidate(NamedTuple):
    """A row that may be the header. Of two candidates, the greater is the better."""

    required_found: int
    fits_rows: bool
    width: int
    row: int


def is_blank(row: Iterable[str]) -> bool:
    return not any(cell.strip() for cell in row)


def find_header(rows: Rows, expected: TableConstraints) -> HeaderCandidate | None:
    """Find the first row that names the key and time columns, or else the first full one."""
    filled = [(index, row) for index, row in enumerate(rows) if not is_blank(row)]
    if not filled:
        return None
    usual_width = Counter(len(row) for _, row in reversed(filled)).most_common(1)[0][0]
    required = {names.fold(name) for name in expected.with_former(expected.required)}

    def rank(index: int, row: Sequence[str]) -> tuple[int, bool, bool, int]:
        cells = [names.fold(cell) for cell in row if cell.strip()]
        found = len(required.intersection(cells))
        is_title = len(cells) == 1 < usual_width
        return found, len(row) == usual_width, not is_title, -index

    index, row = max(filled, key=lambda entry: rank(*entry))
    found, fits_rows, _, _ = rank(index, row)
    return HeaderCandidate(found, fits_rows, len(row), index)


def report_title(source: str, above: Rows) -> None:
    if title := [row for row in above if not is_blank(row)]:
        first = names.show(" ".join(cell for cell in title[0] if cell.strip()))
        notice(f"{source}: skipped {counted(len(title), 'line')} above the header, from {first}")


def column_names(source: str, header: Sequence[str], options: ReadOptions) -> list[str]:
    if options.names is not None:
        given = names.split(options.names)
        if len(given) != len(header):
            raise InputError(
                f"{source} has {counted(len(header), 'column')}, but --names gives {len(given)}"
            )
        return names.distinct(given)
    if not options.header:
        return names.distinct([""] * len(header))
    unique = names.distinct(header)
    for cell, name in zip(header, unique, strict=True):
        if cell.strip() not in ("", name):
            notice(f"{source}: a second column {names.show(cell)} is loaded as {names.show(name)}")
    return unique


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

        def kept_origins(rows: Sequence[int]) -> list[RowOrigin]:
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
