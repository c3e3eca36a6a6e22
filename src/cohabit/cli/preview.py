"""The first rows of a result, for a terminal."""

import os
import re
import shutil

import pyarrow as pa

from cohabit.cli.terminal import print_table, printable, say
from cohabit.common.column_types import is_number
from cohabit.common.geometry import shape_columns
from cohabit.common.units import counted
from cohabit.query.output.shapes import spelled
from cohabit.query.output.text import as_text
from cohabit.query.output.writer import leading_rows
from cohabit.query.result import Result

_ROWS = 20
_CELL_WIDTH = 40


class Preview:
    """Runs the whole query, so that the closing line counts all of its rows."""

    def __init__(self, result: Result) -> None:
        chart = result._execution.layout.chart
        table = leading_rows(result._stream, result.schema, chart.most_rows if chart else _ROWS)
        self._rows, self._chart = result.stats.rows, None
        if chart is not None:
            has_colour = not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
            self._chart = chart.text(table, shutil.get_terminal_size().columns, colour=has_colour)
        table = table[:_ROWS]
        columns = [
            spelled(column) if shape_columns(pa.schema([field])) else column
            for field, column in zip(table.schema, table.columns, strict=True)
        ]
        self._table = pa.Table.from_arrays(columns, names=table.column_names)

    def show(self) -> None:
        if self._chart is not None:
            print(self._chart)
            return
        table, room = self._table, shutil.get_terminal_size().columns + 2
        columns: list[list[str]] = []
        for name, values in zip(table.column_names, table.columns, strict=True):
            cells = [_shortened(cell) for cell in (name, *_cells(values))]
            room -= max(map(len, cells)) + 2
            if columns and room < 0:
                break
            columns.append(cells)
        header, *rows = zip(*columns, strict=True)
        print_table(
            header, rows, right=[i for i, kind in enumerate(table.schema.types) if is_number(kind)]
        )
        hidden = [
            (self._rows - table.num_rows, "more row"),
            (table.num_columns - len(columns), "more column"),
        ]
        if more := [counted(count, noun) for count, noun in hidden if count]:
            say(f"... and {' and '.join(more)}; -o FILE or a pipe gets everything")


def _cells(values: pa.ChunkedArray) -> list[str]:
    cells = [cell or "" for cell in as_text(values).to_pylist()]
    if pa.types.is_timestamp(values.type):
        return [re.sub(r"\.0+(?!\d)", "", cell) for cell in cells]
    return cells


def _shortened(cell: str) -> str:
    cell = printable(cell)
    return cell if len(cell) <= _CELL_WIDTH else f"{cell[: _CELL_WIDTH - 3]}..."
