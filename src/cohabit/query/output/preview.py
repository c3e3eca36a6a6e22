"""The first rows of a result as text, for a terminal or a notebook."""

import re
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import pyarrow as pa

from cohabit.common import arrays, markup
from cohabit.common.column_types import conform, is_number
from cohabit.common.geometry import shape_columns
from cohabit.common.units import counted
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.execution import ROWS, Execution
from cohabit.query.output.shapes import spelled
from cohabit.query.output.text import as_text

PREVIEW_ROWS = 20
_LONGEST_CELL = 200


def first_rows_as_html(execution: Execution, schema: pa.Schema) -> str:
    """Render the first rows as HTML, and stop the query once it is known to have more."""
    head, most = arrays.empty_table(schema), PREVIEW_ROWS + 1
    with closing(execution.for_preview(most).stream(partial(_leading, schema, most))) as tables:
        for table in tables:
            if (head := pa.concat_tables([head, table])).num_rows >= most:
                break
    columns = list(map(cells_of, with_spelled_shapes(head[:PREVIEW_ROWS])))
    rows = [list(map(_shortened, row)) for row in zip(*columns, strict=True)]
    numbers = [index for index, kind in enumerate(schema.types) if is_number(kind)]
    count = f"the first {len(rows)} rows" if len(head) > len(rows) else counted(len(rows), "row")
    return markup.tag("div", markup.table(schema.names, rows, numbers), markup.tag("small", count))


def with_spelled_shapes(table: pa.Table) -> list[pa.ChunkedArray]:
    return [
        spelled(column) if shape_columns(pa.schema([field])) else column
        for field, column in zip(table.schema, table.columns, strict=True)
    ]


def cells_of(values: pa.ChunkedArray) -> list[str]:
    cells = [cell or "" for cell in as_text(values).to_pylist()]
    if pa.types.is_timestamp(values.type):
        return [re.sub(r"\.0+(?!\d)", "", cell) for cell in cells]
    return cells


def _leading(
    schema: pa.Schema, most: int, tables: Iterator[pa.Table], context: TaskContext
) -> Iterator[pa.Table]:
    for table in tables:
        context.counts[ROWS] += table.num_rows
        yield conform(table[:most], schema)
        if context.counts[ROWS] >= most:
            return


def _shortened(cell: str) -> str:
    return cell if len(cell) <= _LONGEST_CELL else f"{cell[:_LONGEST_CELL]}..."
