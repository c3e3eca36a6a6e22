"""Reads JSON Lines, and JSON documents that hold an array of records.

pyarrow reads a block of lines whose fields and types are those seen before. It would round long
numbers and refuse mixed types, so any other block goes through Python's parser.
"""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
from pyarrow import types

from cohabit.common import names
from cohabit.common.column_types import leaf_columns
from cohabit.errors import InputError
from cohabit.ingest import limits
from cohabit.ingest.chunk import BadRow, Chunk, Ending, Job, Origin
from cohabit.ingest.formats.csv_records import matches
from cohabit.ingest.formats.json_values import (
    DECODER,
    JsonStructure,
    Path,
    RecordError,
    TooDeepError,
    literal_of,
)
from cohabit.ingest.survey import count_lines
from cohabit.ingest.text import LineBlock, Text

_CELLS_A_CHUNK = 1_000_000
_LEARNING_BYTES = 64 * 1024
_ONE_OBJECT_A_LINE = r"^(?:[ \t]*\{[^\n]*\}[ \t\r]*\n)*$"
_LONG_FRACTION = (
    r"[:\[,]\s*-?(?:\d{16,}[.eE]|[\d.]+[eE][-+]?\d{3}|"
    + "|".join(rf"\d{{{whole}}}\.\d{{{16 - whole}}}" for whole in range(1, 16))
    + ")"
)
_LONG_INTEGER = r"[:\[,]\s*-?(?:9\d{15}|\d{17})"
_BETWEEN_RECORDS = re.compile(r"[\s,]*")
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")


def is_json(head: str) -> bool:
    lines = [line for line in head[:65536].splitlines()[:20] if line.strip()]
    is_mostly_objects = sum(line.startswith('{"') for line in lines) * 2 > len(lines) > 2
    return is_mostly_objects or bool(re.match(r'\s*(\{\s*["}]|\[\s*(\{\s*["}]|\]\s*$))', head))


def is_document(head: str) -> bool:
    """Whether records may span lines, or share one."""
    line_end = r"[^\S\r\n]*+[\r\n]"
    goes_on = rf"[^\r\n]*[\[{{,]{line_end}\s*+[^{{]"
    return bool(re.match(rf"\s*+(\[|\{{{line_end}|\{{{goes_on})", head))


class JsonReader:
    """Reads one file of JSON Lines, or one document with an array of records."""

    def __init__(self, name: str, structure: JsonStructure) -> None:
        self._name = name
        self._structure = structure

    def ending(self, tail: str) -> Ending:
        try:
            DECODER.decode(tail)
        except json.JSONDecodeError:
            return Ending.CUT
        except (RecordError, RecursionError):
            pass
        return Ending.COMPLETE

    def jobs(self, text: Text) -> Iterator[Job]:
        # Each block may teach the shape something, so they are parsed here, in order.
        chunks = self._lines(text) if text.line_end else self._chunks(self._document(text))
        return (partial(iter, [chunk]) for chunk in chunks)

    def _lines(self, text: Text) -> Iterator[Chunk]:
        for block in text.blocks():
            if chunk := self._read_known(block):
                yield chunk
                continue
            # What the first lines teach is often enough to read the rest quickly.
            cut = block.data.find(b"\n", _LEARNING_BYTES) + 1 or len(block.data)
            first = LineBlock(block.data[:cut], block.first_line, 0, block.bad_rows)
            yield from self._read_carefully(first)
            line = block.first_line + count_lines(first.data)
            rest = LineBlock(block.data[cut:], line, block.input_bytes - len(first.data))
            if rest.data:
                chunk = self._read_known(rest)
                yield from [chunk] if chunk else self._read_carefully(rest)

    def _read_carefully(self, block: LineBlock) -> Iterator[Chunk]:
        lines = enumerate(block.data.decode().split("\n"), block.first_line)
        records = ((Origin(n, line.rstrip("\r")), None) for n, line in lines if line.strip())
        return self._chunks(records, list(block.bad_rows))

    def _read_known(self, block: LineBlock) -> Chunk | None:
        """None if pyarrow might not read this block exactly."""
        data, known = block.data, self._structure.field_types
        line_count = count_lines(data)
        if not known or line_count * len(known) > 16 * _CELLS_A_CHUNK:
            return None
        risky = [_LONG_FRACTION] if any(_has(types.is_floating, t) for t in known.values()) else []
        if any(types.is_list(t) and _has(types.is_integer, t) for t in known.values()):
            risky.append(_LONG_INTEGER)
        if not matches(data, _ONE_OBJECT_A_LINE) or (risky and matches(data, "|".join(risky))):
            return None
        try:
            table = pyarrow.json.read_json(
                pa.py_buffer(data),
                parse_options=pyarrow.json.ParseOptions(
                    explicit_schema=pa.schema(_struct(known)), unexpected_field_behavior="error"
                ),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        columns: dict[str, pa.ChunkedArray] = {}
        untyped = {}
        for name, column in _leaves(table.column_names, table.columns):
            if column.null_count == len(column):
                continue
            if names.find(name, columns) or _has_inexact_floats(column):
                return None
            columns[name] = column if types.is_list(column.type) else column.cast(pa.string())
            if not types.is_list(column.type):
                untyped[name] = literal_of([column.type])
        if table.num_rows != line_count or not columns:
            return None

        def origins(rows: Sequence[int]) -> list[Origin]:
            lines = block.lines()
            return [Origin(block.first_line + row, lines[row].as_py().rstrip()) for row in rows]

        return Chunk(pa.table(columns), origins, block.input_bytes, untyped, block.bad_rows)

    def _chunks(
        self, records: Iterable[tuple[Origin, Any]], bad_rows: list[BadRow] | None = None
    ) -> Iterator[Chunk]:
        """A record that is None is still to be parsed from its origin's text."""
        rows: list[dict[str, tuple[Path, Any]]] = []
        origins: list[Origin] = []
        bad_rows, size = bad_rows or [], 0
        for origin, record in records:
            size += len(origin.text) + 1
            try:
                rows.append(self._row(origin, record))
                origins.append(origin)
            except json.JSONDecodeError as error:
                bad_rows.append(
                    BadRow(origin, f"not valid JSON at column {error.colno}: {error.msg}")
                )
            except RecordError as error:
                bad_rows.append(BadRow(origin, str(error)))
            if len(rows) * self._structure.field_count > _CELLS_A_CHUNK or size > limits.LINE_BYTES:
                yield self._chunk(rows, origins, bad_rows, size)
                rows, origins, bad_rows, size = [], [], [], 0
        yield self._chunk(rows, origins, bad_rows, size)

    def _row(self, origin: Origin, record: Any) -> dict[str, tuple[Path, Any]]:
        try:
            record = DECODER.decode(origin.text) if record is None else record
            row = self._structure.flatten(record)
        except (TooDeepError, RecursionError):
            raise limits.too_deep(f"{self._name}, line {origin.line}") from None
        if self._structure.field_count > limits.COLUMNS:
            limits.check_columns(self._structure.field_count, f"{self._name}, line {origin.line}")
        if _SURROGATE_ESCAPE.search(origin.text):
            try:
                json.dumps(record, ensure_ascii=False).encode()
            except UnicodeEncodeError:
                raise RecordError("a string has half of a surrogate pair") from None
        if not row:
            raise RecordError("the record has no fields")
        return row

    def _chunk(
        self, rows: list[Any], origins: list[Origin], bad_rows: list[BadRow], size: int
    ) -> Chunk:
        table, untyped = self._structure.columns(rows)
        return Chunk(table, lambda wanted: [origins[i] for i in wanted], size, untyped, bad_rows)

    def _document(self, text: Text) -> Iterator[tuple[Origin, Any]]:
        """The items of top-level arrays, and top-level objects, without holding the document."""
        pieces = self._decoded(text)
        buffer, position, line, in_array = "", 0, 1, False
        while True:
            start = _BETWEEN_RECORDS.match(buffer, position).end()  # type: ignore[union-attr]
            line += buffer.count("\n", position, start)
            position = start
            if buffer.startswith("]" if in_array else "[", position):
                position, in_array = position + 1, not in_array
                continue
            try:
                record, end = DECODER.raw_decode(buffer, position)
            except json.JSONDecodeError as error:
                if len(buffer) - position > limits.LINE_BYTES and (
                    error.pos > len(buffer) - 64 or "Unterminated" in error.msg
                ):
                    raise limits.line_too_long(self._name, line) from None
                more = next(pieces, None) if len(buffer) - position <= limits.LINE_BYTES else None
                if more is not None:
                    buffer, position = buffer[position:] + more, 0
                    continue
                if position == len(buffer) and not in_array:
                    return
                line += buffer.count("\n", position, error.pos)
                cause = "the array is not closed" if position == len(buffer) else error.msg
                raise InputError(f"{self._name}, line {line}: not valid JSON: {cause}") from None
            except RecursionError:
                raise limits.too_deep(f"{self._name}, line {line}") from None
            except RecordError as error:
                raise InputError(f"{self._name}, line {line}: {error}") from None
            yield Origin(line, buffer[position:end]), record
            line += buffer.count("\n", position, end)
            position = end

    def _decoded(self, text: Text) -> Iterator[str]:
        decoder = codecs.getincrementaldecoder(text.encoding)()
        skip, line = text.start, 1
        for data in text.raw():
            try:
                piece = decoder.decode(data[skip:])
            except UnicodeDecodeError as error:
                line += data.count(b"\n", 0, error.start)
                raise InputError(
                    f"{self._name}, line {line}: the text is not valid {text.encoding.upper()}",
                    "name the file's encoding, as in --encoding cp1252",
                ) from None
            yield piece.removeprefix("\ufeff") if line == 1 else piece
            skip, line = max(0, skip - len(data)), line + piece.count("\n")


def _struct(field_types: dict[Path, pa.DataType]) -> pa.StructType:
    children: dict[str, dict[Path, pa.DataType]] = {}
    for path, data_type in field_types.items():
        children.setdefault(path[0], {})[path[1:]] = data_type
    fields = {}
    for name, below in children.items():
        nested = {path: data_type for path, data_type in below.items() if path}
        fields[name] = _struct(nested) if nested else below[()]
    return pa.struct(fields)


def _leaves(
    column_names: Iterable[str], columns: Iterable[pa.ChunkedArray], prefix: str = ""
) -> Iterator[tuple[str, pa.ChunkedArray]]:
    for name, column in zip(column_names, columns, strict=True):
        if types.is_struct(column.type):
            yield from _leaves(column.type.names, column.flatten(), f"{prefix}{name.strip()}.")
        else:
            yield f"{prefix}{name.strip()}" or "column_1", column


def _has(test: Any, data_type: pa.DataType) -> bool:
    children = (data_type.field(i).type for i in range(data_type.num_fields))
    return test(data_type) or any(_has(test, child) for child in children)


def _has_inexact_floats(column: pa.ChunkedArray) -> bool:
    """Whether an integer may have been rounded on its way into a float."""
    return any(
        (pc.max(pc.abs(leaf)).as_py() or 0) >= 2**53
        for _, leaf in leaf_columns("", column)
        if types.is_floating(leaf.type)
    )
