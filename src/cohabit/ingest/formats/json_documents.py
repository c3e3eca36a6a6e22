"""Reads JSON whose records span lines or share one: arrays, and objects that wrap one."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.common.units import MIB
from cohabit.errors import InputError
from cohabit.ingest import limits
from cohabit.ingest.chunk import BadRow, Chunk, Ending, Job, RowOrigin
from cohabit.ingest.formats.interface import FIRST_LINES, Sample, TextReader
from cohabit.ingest.formats.json import JsonLines
from cohabit.ingest.formats.json_escapes import mended
from cohabit.ingest.formats.json_values import DECODER, RecordError, Row, TooDeepError
from cohabit.ingest.formats.lines import MOST_SPARSE_CELLS
from cohabit.ingest.survey import READ_BYTES
from cohabit.ingest.text import Text

_BETWEEN_VALUES = re.compile(r"[\s,]*")
_NOT_MARKS = bytes(set(range(256)) - set(b'"[]{}'))
_LINE_END = r"[^\S\r\n]*+[\r\n]"
_SPANS_LINES = re.compile(rf"\s*+(\[|\{{{_LINE_END}|\{{[^\r\n]*[\[{{,]{_LINE_END}\s*+[^{{])")


def detect(sample: Sample) -> TextReader | None:
    head, lines = sample.head, sample.lines[:FIRST_LINES]
    is_mostly_objects = sum(line.startswith('{"') for line in lines) * 2 > len(lines) > 2
    begins_as_json = re.match(r'\s*(\{\s*["}]|\[\s*(\{\s*["}]|\]\s*$))', head)
    if not (is_mostly_objects or begins_as_json or sample.options.format == "json"):
        return None
    wrapper = _wrapper(sample)
    # With no line end in sight, they could be longer than a line may be.
    is_run_together = len(head) > limits.LINE_BYTES // 4 and len(lines) == 1
    if wrapper is not None or is_run_together or _SPANS_LINES.match(head):
        return JsonDocument(sample, wrapper)
    return JsonLines(sample.source, sample.structure)


def _wrapper(sample: Sample) -> str | None:
    """Return the field with the records, if no object of the sample has the key outside it."""
    scanner, wanted = _Scanner(sample.source, iter([sample.head])), _key_fields(sample)
    # For those with lists, the folded names in their records.
    fields: dict[str, set[str] | None] = {}
    with suppress(InputError):
        while scanner.take("{"):
            for name in scanner.fields():
                if names.fold(name) in wanted:
                    return None
                if not scanner.take("["):
                    fields[name] = None
                    scanner.value()
                    continue
                inside = fields[name] = fields.get(name) or set()
                for _, item in scanner.items():
                    inside.update(map(names.fold, item) if isinstance(item, dict) else [""])
    lists = {name: own for name, own in fields.items() if own is not None and "" not in own}
    if any(names.find(name, sample.expected.schema.names) for name in lists):
        return None
    having = [name for name, own in lists.items() if own & wanted]
    if len(having) > 1:
        raise InputError(
            f"{sample.source} has records with the key under each of {names.listing(having)}",
            f"take out the list that you want, as with jq .{having[-1]}",
        )
    is_alone = len(fields) == len(lists) == 1 and not (wanted and any(lists.values()))
    return next(iter(lists if is_alone else having), None)


def _key_fields(sample: Sample) -> set[str]:
    folded = set(map(names.fold, sample.expected.key_names))
    return folded | {name.partition(".")[0] for name in folded}


class JsonDocument(TextReader):
    """Reads a JSON document record by record, with at most a chunk of it in memory."""

    has_fixed_columns = False
    is_document = True

    def __init__(self, sample: Sample, wrapper: str | None) -> None:
        self.name = (
            "JSON" if wrapper is None else f"JSON with its records under {names.show(wrapper)}"
        )
        self.is_list = wrapper is not None or sample.head.lstrip().startswith("[")
        self._source, self._structure, self._wrapper = sample.source, sample.structure, wrapper
        self._key_fields, self._left_out = _key_fields(sample), set[str]()

    def ending(self, tail: str) -> Ending:
        return Ending.COMPLETE

    def jobs(self, text: Text) -> Iterator[Job]:
        rows: list[Row] = []
        origins, bad_rows, size = list[RowOrigin](), list[BadRow](), 0
        for origin, record in self._new_records(text):
            size += len(origin.text) + 1
            try:
                rows.append(self._structure.flatten(record))
                origins.append(origin)
            except RecordError as error:
                bad_rows.append(BadRow(origin, str(error)))
            except (TooDeepError, RecursionError):
                raise limits.too_deep(f"{self._source}, line {origin.line}") from None
            limits.check_columns(self._structure.field_count, self._source)
            if len(rows) * self._structure.field_count > MOST_SPARSE_CELLS or size > READ_BYTES:
                yield self._job(rows, origins, bad_rows, size)
                rows, origins, bad_rows, size = [], [], [], 0
        yield self._job(rows, origins, bad_rows, size)

    def _job(
        self, rows: list[Row], origins: list[RowOrigin], bad_rows: list[BadRow], size: int
    ) -> Job:
        def origins_of(wanted: Sequence[int]) -> list[RowOrigin]:
            return [origins[row] for row in wanted]

        columns, untyped = self._structure.columns(rows)
        return partial(iter, [Chunk(pa.table(columns), origins_of, size, untyped, bad_rows)])

    def _new_records(self, text: Text) -> Iterator[tuple[RowOrigin, Any]]:
        """Yield the records that are not those of the earlier export, which are in its order."""
        earlier = self._records(text.earlier) if text.earlier else iter(())
        known = next(earlier, None)
        for record in self._records(text):
            if known is not None and known[0].text == record[0].text:
                known = next(earlier, None)
            else:
                yield record
        if known is not None:
            raise InputError(
                f"{self._source} is an export that the table has, but with a record changed",
                "--replace swaps in its rows, and --again adds all of them",
            )

    def _records(self, text: Text) -> Iterator[tuple[RowOrigin, Any]]:
        scanner = _Scanner(self._source, self._decoded(text))
        while not scanner.is_done():
            if scanner.take("["):
                yield from scanner.items()
            elif self._wrapper is not None and scanner.take("{"):
                yield from self._wrapped(scanner)
            else:
                yield scanner.value()

    def _wrapped(self, scanner: "_Scanner") -> Iterator[tuple[RowOrigin, Any]]:
        line, has_records = scanner.line, False
        for name in scanner.fields():
            if name == self._wrapper and scanner.take("["):
                has_records = True
                yield from scanner.items()
                continue
            if names.fold(name) in self._key_fields:
                raise InputError(
                    f"{self._source}, line {line}: the key is outside {names.show(self._wrapper)}"
                    " here, and was only within it before"
                )
            scanner.value()
            if name not in self._left_out:
                self._left_out.add(name)
                notice(
                    f"{self._source}: {names.show(name)} is outside the records, and is not loaded"
                )
        if not has_records:
            raise InputError(
                f"{self._source}, line {line}: this object has no list {names.show(self._wrapper)}"
            )

    def _decoded(self, text: Text) -> Iterator[str]:
        decoder = codecs.getincrementaldecoder(text.encoding)()
        skip, line = text.start, 1
        for data in text.raw():
            try:
                piece = decoder.decode(data[skip:])
            except UnicodeDecodeError as error:
                line += data.count(b"\n", 0, error.start)
                raise InputError(
                    f"{self._source}, line {line}: the text is not valid {text.encoding.upper()}",
                    "name the file's encoding, as in --encoding cp1252",
                ) from None
            yield piece.lstrip("\ufeff\0") if line == 1 else piece
            skip, line = max(0, skip - len(data)), line + piece.count("\n")


class _Scanner:
    """Goes through the outer brackets of a text that comes in pieces, and parses their items."""

    def __init__(self, source: str, pieces: Iterator[str]) -> None:
        self.line = 1
        self._source, self._pieces = source, _mended(pieces)
        self._buffer, self._position = "", 0

    def is_done(self) -> bool:
        while True:
            self._go_to(_BETWEEN_VALUES.match(self._buffer, self._position).end())  # type: ignore[union-attr]
            if self._position < len(self._buffer):
                return False
            if not self._read_more():
                return True

    def take(self, mark: str) -> bool:
        if is_next := not self.is_done() and self._buffer[self._position] == mark:
            self._position += 1
        return is_next

    def items(self) -> Iterator[tuple[RowOrigin, Any]]:
        """Yield the items of the array that has just begun."""
        while not self.take("]"):
            if self.is_done():
                raise self._invalid("the array is not closed")
            yield self.value()

    def fields(self) -> Iterator[str]:
        """Yield the names in the object that has just begun. The caller takes each one's value."""
        while not self.take("}"):
            if type(name := self.value()[1]) is not str or not self.take(":"):
                raise self._invalid("expected a field's name and a colon")
            yield name

    def value(self) -> tuple[RowOrigin, Any]:
        self.is_done()
        while True:
            buffer, start = self._buffer, self._position
            try:
                value, end = DECODER.raw_decode(buffer, start)
            except json.JSONDecodeError as error:
                is_cut = error.pos > len(buffer) - 64 or "Unterminated" in error.msg
                if is_cut and self._read_value():
                    continue
                self._go_to(error.pos)
                raise self._invalid(error.msg) from None
            except RecursionError:
                raise limits.too_deep(f"{self._source}, line {self.line}") from None
            except RecordError as error:
                raise InputError(f"{self._source}, line {self.line}: {error}") from None
            if end - start > limits.LINE_BYTES:
                raise limits.line_too_long(self._source, self.line)
            origin = RowOrigin(self.line, buffer[start:end])
            self._go_to(end)
            return origin, value

    def _go_to(self, position: int) -> None:
        self.line += self._buffer.count("\n", self._position, position)
        self._position = position

    def _read_value(self) -> bool:
        """Read on for a value that is cut off, and tell whether there was more text."""
        is_long = len(self._buffer) - self._position > MIB
        has_more = self._read_more()
        # Parsing a long value again after each piece would take many times its size and time.
        while is_long and len(self._buffer) <= limits.LINE_BYTES and self._read_more():
            pass
        if _exceeds_limit(self._buffer[self._position :]):
            raise limits.line_too_long(self._source, self.line)
        return has_more

    def _read_more(self) -> bool:
        if (more := next(self._pieces, None)) is not None:
            self._buffer, self._position = self._buffer[self._position :] + more, 0
        return more is not None

    def _invalid(self, cause: str) -> InputError:
        return InputError(f"{self._source}, line {self.line}: not valid JSON: {cause}")


def _exceeds_limit(text: str) -> bool:
    """Tell, by its quotes and brackets, whether the value that begins a text is too long."""
    data = text[: limits.LINE_BYTES + 1].encode(errors="replace")
    if len(data) <= limits.LINE_BYTES:
        return False
    plain = data[: limits.LINE_BYTES].replace(b"\\\\", b"__").replace(b'\\"', b"__")
    marks = np.frombuffer(plain.translate(None, _NOT_MARKS), np.uint8)
    is_quoted = np.logical_xor.accumulate(marks == ord('"'))
    steps = np.isin(marks, list(b"[{")).astype(np.int8) - np.isin(marks, list(b"]}"))
    depths = np.cumsum(steps * ~is_quoted, dtype=np.int32)
    return not (~is_quoted & (depths == 0)).any()


def _mended(pieces: Iterator[str]) -> Iterator[str]:
    """Mend the escapes in pieces of text, cut anew so that no number or escape spans two."""
    rest = ""
    for piece in pieces:
        cut = max(map(piece.rfind, '" ,\n')) + 1
        if cut or len(rest) > limits.LINE_BYTES:
            yield mended(rest + piece[:cut])
            rest = ""
        rest += piece[cut:]
    yield mended(rest)
