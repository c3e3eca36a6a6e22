"""Reads one sheet of a workbook, every cell as the text that says its value."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, time
from functools import partial
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.common.units import MIB
from cohabit.errors import InputError, missing_extra
from cohabit.ingest import limits
from cohabit.ingest.chunk import Chunk, Job, RowOrigin
from cohabit.ingest.formats.header import (
    ROWS_SEARCHED,
    column_names,
    find_header,
    is_blank,
    report_title,
    tidy,
)
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.sources import InputFile

_CELLS_A_CHUNK = 1_000_000
_GROUPED_BY_POINT = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_FORMULA_WITHOUT_VALUE = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


class WorkbookReader:
    """Reads one sheet of one workbook."""

    def __init__(self, source: InputFile, options: ReadOptions, expected: TableConstraints) -> None:
        try:
            import python_calamine
        except ImportError as error:
            raise missing_extra(f"reading {source.name}", "excel") from error
        self._name = source.name
        try:
            with source.open() as stream:
                self._check_size(stream)
                stream.seek(0)
                workbook = python_calamine.CalamineWorkbook.from_filelike(stream)
            self._sheet = self._choose_sheet(workbook, options, expected)
        except python_calamine.CalamineError as error:
            raise InputError(f"cannot read the workbook {source.name}: {error}") from error
        self.sheet_name: str = self._sheet.name
        rows = _first_rows(self._sheet)
        has_names = options.header and options.names is None
        header = find_header(rows, expected if has_names else TableConstraints(()))
        self._header: list[str] | None = None
        self._columns: list[str] = []
        self._first_row = 0
        if header is not None:
            self._columns = column_names(source.name, rows[header.row], options)
            if options.header:
                report_title(source.name, rows[: header.row])
                self._header, self._first_row = rows[header.row], header.row + 1

    def jobs(self, size: int) -> Iterator[Job]:
        if self._columns:
            yield partial(self._chunks, size)

    def _chunks(self, size: int) -> Iterator[Chunk]:
        remaining = islice(_cells(self._sheet), self._first_row, None)
        step, first_row = _CELLS_A_CHUNK // len(self._columns), self._first_row + 1
        while True:
            cells = list(islice(remaining, step))
            rows = [list(map(_text, row)) for row in cells]
            columns = [
                pa.array([row[index] or None for row in rows], pa.string())
                for index in range(len(self._columns))
            ]
            table = pa.Table.from_arrays(columns, names=self._columns)
            share = size * len(rows) / max(1, self._sheet.height)
            origins = partial(_origins, rows, first_row)
            chunk = Chunk(table, origins, share, source=self._name, unit="row")
            # A cell that is a number has no spelling, but one that is text may be a local number.
            texts = (cell for row in cells for cell in row if isinstance(cell, str))
            chunk.points_may_group = any(map(_GROUPED_BY_POINT.fullmatch, texts))
            yield tidy(chunk, self._header)
            if len(rows) < step:
                return
            first_row += step

    def _choose_sheet(self, workbook: Any, options: ReadOptions, expected: TableConstraints) -> Any:
        if options.sheet is not None:
            name = names.resolve(options.sheet, workbook.sheet_names, "sheet", self._name)
            return workbook.get_sheet_by_name(name)
        filled, fitting = [], []
        for name in workbook.sheet_names:
            rows = _first_rows(workbook.get_sheet_by_name(name))
            if not all(map(is_blank, rows)):
                filled.append(name)
                header = find_header(rows, expected)
                if header is not None and header.required_found >= len(expected.required):
                    fitting.append(name)
        candidates = fitting or filled or workbook.sheet_names[:1]
        if len(candidates) > 1:
            raise InputError(
                f"{self._name} has several sheets: {names.listing(candidates)}",
                "choose one with --sheet",
            )
        if len(filled) > 1:
            notice(
                f"{self._name}: read the sheet {names.show(candidates[0])}; --sheet picks another"
            )
        return workbook.get_sheet_by_name(candidates[0])

    def _check_size(self, stream: IO[bytes]) -> None:
        """Refuse a workbook that could fill memory, as calamine holds a sheet as a full grid."""
        if not zipfile.is_zipfile(stream):
            return
        with zipfile.ZipFile(stream) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.SHEET_BYTES:
                raise InputError(
                    f"{self._name} unpacks to more than {limits.SHEET_BYTES // MIB:,} MiB",
                    "save it as CSV",
                )
            for name in archive.namelist():
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                    with archive.open(name) as sheet:
                        self._check_sheet(sheet)

    def _check_sheet(self, sheet: IO[bytes]) -> None:
        width, height, tail = 0, 0, b""
        while data := sheet.read(4 * MIB):
            data, tail = tail + data, data[-4096:]
            if formula := _FORMULA_WITHOUT_VALUE.search(data):
                raise InputError(
                    f"{self._name}: the formula in cell {formula[1].decode()} has no stored value",
                    "open the workbook in a spreadsheet program and save it",
                )
            cells = _FILLED_CELL.findall(data)
            for letters in {letters for letters, _ in cells}:
                width = max(width, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
            height = max([height, *(int(row) for row in {row for _, row in cells})])
            limits.check_columns(width, self._name)
            if width * height > limits.SHEET_CELLS:
                raise InputError(
                    f"{self._name}: a sheet spans more than {limits.SHEET_CELLS:,} cells",
                    "save it as CSV",
                )


def _cells(sheet: Any) -> Iterator[list[Any]]:
    return iter(sheet.iter_rows() if sheet.height else [])


def _first_rows(sheet: Any) -> list[list[str]]:
    return [list(map(_text, row)) for row in islice(_cells(sheet), ROWS_SEARCHED)]


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def _origins(cells: list[list[str]], first_row: int, rows: Sequence[int]) -> list[RowOrigin]:
    return [RowOrigin(first_row + row, "\t".join(cells[row])) for row in rows]
