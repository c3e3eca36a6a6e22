"""Reads delimited text, every field as text."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.csv

from cohabit.common.feedback import notice
from cohabit.ingest import limits
from cohabit.ingest.chunk import BadRow, Chunk, Ending, Job, RowOrigin
from cohabit.ingest.formats.csv_dialect import Dialect
from cohabit.ingest.formats.csv_records import BAD_QUOTES, Grammar, Record, matches
from cohabit.ingest.formats.header import tidy
from cohabit.ingest.formats.interface import TextReader
from cohabit.ingest.text import LineBlock, Text

_OPENING = r'(?:^|[\t\n])"'
_DOUBLED = r'[\t\n]"[^"\t\n]*""[^\t\n]*"[\t\r\n]'


class CsvReader(TextReader):
    """Reads one delimited file, in blocks that end with whole records."""

    def __init__(self, name: str, dialect: Dialect) -> None:
        self._name = name
        self._dialect = dialect
        self._grammar = Grammar(dialect.delimiter, len(dialect.columns), dialect.has_quotes)
        self.name = "TSV" if dialect.delimiter == "\t" else "CSV"
        self.header_lines = dialect.lines_before_data

    def ending(self, tail: str) -> Ending:
        if self._grammar.has_quotes and tail.count('"') % 2 and tail.rstrip().endswith('"'):
            return Ending.PLAUSIBLE  # It may close a field that began on an earlier line.
        records = self._grammar.records(f"{tail}\n".encode(), 1, is_last=True)
        is_short = tail.count(self._dialect.delimiter) < len(self._dialect.columns)
        if any(record.fault for record in records) and is_short and tail.count('"') % 2 == 0:
            return Ending.CUT
        return Ending.PLAUSIBLE

    def jobs(self, text: Text) -> Iterator[Job]:
        unfinished: LineBlock | None = None
        nothing_read, may_lack_quotes = True, self._dialect.may_lack_quotes
        for block in text.blocks():
            self._drop_header(block)
            if may_lack_quotes and self._grammar.has_quotes and matches(block.data, _OPENING):
                may_lack_quotes = False
                self._settle_quotes(block)
            if self._dialect.padded:
                block.data = self._without_padding(block.data)
            if unfinished is not None:
                block.data, block.first_line = unfinished.data + block.data, unfinished.first_line
            records, unfinished = None, None
            if not self._grammar.is_simple(block.data):
                records = list(self._grammar.records(block.data, block.first_line, is_last=False))
                if records and records[0].stop - records[0].start > limits.LINE_BYTES + 2:
                    raise limits.line_too_long(self._name, records[0].line)
                if records and records[-1].start == records[-1].stop:
                    open_record = records.pop()
                    unfinished = LineBlock(block.data[open_record.start :], open_record.line, 0)
                    if len(unfinished.data) > limits.LINE_BYTES:
                        raise limits.line_too_long(self._name, open_record.line)
            nothing_read = False
            yield partial(self._parse, block, records)
        if unfinished is not None or nothing_read:
            block = unfinished or LineBlock(b"", 1, 0)
            yield partial(self._parse, block, self._records(block))

    def _settle_quotes(self, block: LineBlock) -> None:
        """Decide whether quotes enclose fields, as many programs write TSV and quote nothing."""
        plain = Grammar("\t", len(self._dialect.columns), has_quotes=False)
        if self._grammar.is_simple(block.data) or matches(block.data, _DOUBLED):
            return
        faults = [
            sum(bool(record.fault) for record in grammar.records(block.data, 1, is_last=True))
            for grammar in (plain, self._grammar)
        ]
        if faults[0] == 0 or faults[0] < faults[1]:
            notice(f"{self._name}: its quotes do not enclose fields, and are kept as they are")
            self._grammar = plain

    def _drop_header(self, block: LineBlock) -> None:
        count = self._dialect.lines_before_data - block.first_line + 1
        if count > 0:
            header = re.match(rb"(?:[^\r\n]*(?:\r\n|\n|\r)){0,%d}" % count, block.data)
            assert header is not None
            block.data = block.data[header.end() :]
            block.first_line += count

    def _without_padding(self, data: bytes) -> bytes:
        delimiter = re.escape(self._dialect.delimiter.encode())
        # The first branch passes over quoted text, so that spaces inside it stay.
        return re.sub(rb'("[^"]*")|(%s) +' % delimiter, lambda m: m[1] or m[2], data)

    def _records(self, block: LineBlock) -> list[Record]:
        return list(self._grammar.records(block.data, block.first_line, is_last=True))

    def _parse(self, block: LineBlock, records: list[Record] | None) -> Iterator[Chunk]:
        table = None
        if records is None:
            try:
                table = self._read(block.data)
            except pa.ArrowInvalid:
                records = self._records(block)
        bad_rows = list(block.bad_rows)
        if records is not None:
            good = [record for record in records if record.fault is None]
            table = self._read(b"".join(block.data[r.start : r.stop] for r in good))
            bad_rows += [_bad_row(block, r, r.fault) for r in records if r.fault]

        def origins(rows: Sequence[int]) -> list[RowOrigin]:
            good = [record for record in records or self._records(block) if not record.fault]
            return [_origin(block, good[row]) for row in rows]

        chunk = Chunk(table, origins, block.input_bytes, bad_rows=bad_rows, source=self._name)
        chunk.points_may_group = self._dialect.delimiter == ";"
        yield tidy(chunk, self._dialect.header)

    def _read(self, data: bytes) -> pa.Table:
        return pyarrow.csv.read_csv(
            # The line end keeps pyarrow from refusing no data, and from dropping a leading U+FEFF.
            pa.py_buffer(data if data[:1] not in (b"", b"\xef") else b"\n" + data),
            pyarrow.csv.ReadOptions(
                column_names=self._dialect.columns, use_threads=False, block_size=len(data) + 2
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._dialect.delimiter,
                quote_char='"' if self._grammar.has_quotes else False,
                newlines_in_values=True,
            ),
            pyarrow.csv.ConvertOptions(
                default_column_type=pa.string(),
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
                check_utf8=False,
            ),
        )


def _bad_row(block: LineBlock, record: Record, fault: str) -> BadRow:
    advice = "if quotes never enclose fields in this file, give --no-quotes"
    return BadRow(_origin(block, record), fault, advice=advice if fault == BAD_QUOTES else None)


def _origin(block: LineBlock, record: Record) -> RowOrigin:
    return RowOrigin(record.line, block.data[record.start : record.stop].decode().rstrip("\r\n"))
