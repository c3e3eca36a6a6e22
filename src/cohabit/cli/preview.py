"""The first rows of a result, for a terminal."""

import os
import shutil
import sys
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.cli.terminal import print_table, printable, say
from cohabit.common.column_types import is_number
from cohabit.common.logical_types import described
from cohabit.common.units import counted
from cohabit.query.output.preview import PREVIEW_ROWS, cells_of, with_spelled_shapes
from cohabit.query.output.writer import leading_rows
from cohabit.query.result import Result

if TYPE_CHECKING:
    from cohabit.tables.publish import LoadReport

_CELL_WIDTH = 40


class Preview:
    """A result's first rows, or its chart. The whole query runs, so that all rows are counted."""

    def __init__(self, result: Result) -> None:
        chart = result._execution.layout.chart
        table = leading_rows(
            result._stream, result._plain_schema, chart.most_rows if chart else PREVIEW_ROWS
        )
        self._rows, self._chart = result.stats.rows, None
        if chart is not None:
            has_colour = not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
            self._chart = chart.text(table, shutil.get_terminal_size().columns, colour=has_colour)
        self._table = table[:PREVIEW_ROWS]

    def show(self) -> None:
        if self._chart is not None:
            print(self._chart)
        elif more := _print_rows(self._table, self._rows):
            say(f"... and {more}; -o FILE or a pipe gets everything")


def show_dry_run(report: "LoadReport") -> None:
    """Print a dry run's formats, columns and first rows, and what it would load.

    Each column gets a line of its own, as logs have more than fit across a terminal.
    """
    table = report.first_rows
    if report.formats:
        print(f"format: {', '.join(report.formats)}\n")
    if table is not None and table.num_columns:
        firsts = (
            "".join(cells_of(values.drop_null()[:1])) for values in with_spelled_shapes(table)
        )
        kinds = map(described, table.schema)
        lines = zip(table.column_names, kinds, map(_shortened, firsts), strict=True)
        print_table(["column", "type", "example"], list(lines))
        print()
        _print_rows(table, table.num_rows, is_cut=sys.stdout.isatty())
    bad = (
        f" and set aside {counted(report.rejected_rows, 'bad row')}" if report.rejected_rows else ""
    )
    if report.filtered_rows:
        bad += f", and --where would leave out {report.filtered_rows:,}"
    say(f"would load {counted(report.rows, 'row')} into {report.table}{bad}; nothing was stored")


def _print_rows(table: pa.Table, count: int, *, is_cut: bool = True) -> str:
    """Print a table, and return a phrase for the columns, and the rows of `count`, left out."""
    room = shutil.get_terminal_size().columns + 2
    columns: list[list[str]] = []
    for name, values in zip(table.column_names, with_spelled_shapes(table), strict=True):
        cells = [_shortened(cell) for cell in (name, *cells_of(values))]
        room -= max(map(len, cells)) + 2
        if columns and room < 0 and is_cut:
            break
        columns.append(cells)
    header, *rows = zip(*columns, strict=True)
    print_table(
        header, rows, right=[i for i, kind in enumerate(table.schema.types) if is_number(kind)]
    )
    hidden = [
        (count - table.num_rows, "more row"),
        (table.num_columns - len(columns), "more column"),
    ]
    return " and ".join(counted(number, noun) for number, noun in hidden if number)


def _shortened(cell: str) -> str:
    cell = printable(cell)
    return cell if len(cell) <= _CELL_WIDTH else f"{cell[: _CELL_WIDTH - 3]}..."
