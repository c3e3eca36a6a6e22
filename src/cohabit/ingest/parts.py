"""Decides, for each input file, which format it has and which part of it is new."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property, partial
from typing import Any

from cohabit.catalog.records import Content
from cohabit.common.feedback import notice
from cohabit.common.units import KIB, MIB
from cohabit.ingest import encoding, limits
from cohabit.ingest.chunk import Ending, Job
from cohabit.ingest.exports import Export, opening_of
from cohabit.ingest.formats import avro, columnar, csv_dialect, orc
from cohabit.ingest.formats.csv import CsvReader
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.json import JsonLines
from cohabit.ingest.formats.json_values import JsonStructure
from cohabit.ingest.formats.workbook import WorkbookReader
from cohabit.ingest.geo import geojson, shapefiles
from cohabit.ingest.geo.metadata import GeometryMetadata
from cohabit.ingest.lakes.position import Position
from cohabit.ingest.lakes.tables import LakeTable
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.repeats import Skipped
from cohabit.ingest.sources import InputFile, Spool, is_stream
from cohabit.ingest.survey import (
    HOLE,
    Head,
    Ledger,
    Prefix,
    Survey,
    digest_of,
    head_of,
    survey,
)
from cohabit.ingest.text import Text, find_line_end
from cohabit.ingest.unpack import binary_format, reading, seekable, unpack

_HEAD_BYTES = 256 * KIB
_STILL_WRITTEN_SECONDS = 24 * 3600
_BINARY_FORMATS = {
    "parquet": "Parquet",
    "arrow": "Arrow IPC",
    "orc": "ORC",
    "avro": "Avro",
    "xlsx": "xlsx",
}


@dataclass(frozen=True)
class Part:
    """The new part of one file."""

    source: InputFile
    size: int
    jobs: Callable[[], Iterator[Job]]
    content: Content
    format: str
    has_fixed_columns: bool = True
    """False for JSON, where a record leaves out the fields that are null."""
    expansion: int = 1
    """About how many times its size its rows take in memory."""
    declared: GeometryMetadata | None = None
    unit: str | None = None
    """What messages call a line, if it was none in the user's file."""
    is_continued: bool = False
    """Whether the table has the file's earlier lines."""
    keeps_messages: bool = False
    export: Export | None = None


@dataclass
class PartFinder:
    """Finds each file's format, and the part of it that the table does not have yet."""

    options: ReadOptions
    expected: TableConstraints
    ledger: Ledger
    structure: JsonStructure
    spool: Spool
    is_replacing: bool
    reads_shapes: bool = False
    only: Sequence[Content] | None = None
    """The contents of a load that is repeated. Whatever else the files have is passed over."""
    skipped: list[Skipped] = field(default_factory=list)
    heads: dict[bytes, Head] = field(default_factory=dict)
    """The head of each new content, by the content's digest."""
    known: list[Content] = field(default_factory=list)
    """What the ledger had of the files."""

    def parts(self, packed: InputFile) -> list[Part]:
        with reading(packed.name):
            sources = list(unpack(packed, self.spool))
            sources = shapefiles.gathered(sources) if self.expected.is_layer else sources
            is_compressed = (
                len(sources) == 1 and sources[0].name == packed.name and sources[0] is not packed
            )
            has_choice = self.options.sheet is not None or self.expected.is_layer
            digest = digest_of(packed) if is_compressed and not has_choice else None
        if digest and not self.options.again and (known := self.ledger.packed_as(digest)):
            self._skip(packed, known)
            return []
        parts = []
        for source in sources:
            with reading(source.name):
                part = self._part(source)
            if part is not None and self._is_wanted(part.content):
                if digest:
                    part = replace(part, content=replace(part.content, packed_digest=digest))
                parts.append(part)
                self.ledger.add(part.content)
        return parts

    def _may_be_wanted(self, source: InputFile) -> bool:
        """Tell from its name and head alone whether a file may have one of the `only` contents."""
        if self.only is None or self._wanted.last_from(source.name):
            return True
        return bool(self._wanted.possible_prefixes(head_of(source)))

    @cached_property
    def _wanted(self) -> Ledger:
        return Ledger(self.only or ())

    def _is_wanted(self, content: Content) -> bool:
        return self.only is None or any(each.digest == content.digest for each in self.only)

    def _part(self, source: InputFile) -> Part | None:
        given = self.options.format
        if source.table is not None:
            return self._lake_part(source, source.table)
        if self.expected.is_layer and given is None:
            from cohabit.ingest.geo.vector_files import vector_ending

            head = _head(source)
            if ending := vector_ending(source, head):
                return self._vector_part(source, ending)
            code_page = encoding.marked_encoding(head, self.options.encoding) or "utf-8"
            if geojson.is_geojson(_decoded(head, code_page)):
                return self._geojson_part(source, code_page)
        found = binary_format(source) if given is None else given
        if found in _BINARY_FORMATS:
            return self._binary_part(source, found)
        return self._text_part(source)

    def _binary_part(self, source: InputFile, kind: str) -> Part | None:
        source = seekable(source, self.spool)
        # Each sheet of a workbook is a content of its own.
        workbook = WorkbookReader(source, self.options, self.expected) if kind == "xlsx" else None
        identity = (
            replace(source, folders={**source.folders, "": workbook.sheet_name})
            if workbook
            else source
        )
        if (content := self._new_content(identity)) is None:
            return None
        size, declared = content.size, None
        if self.reads_shapes and kind in ("parquet", "arrow"):
            declared = columnar.declared_shapes(source, kind)
        readers: dict[str, Callable[[InputFile, int], Iterator[Job]]] = {
            "parquet": partial(columnar.parquet_jobs, known=self.expected.schema),
            "arrow": columnar.arrow_jobs,
            "orc": orc.jobs,
            "avro": avro.jobs,
        }
        jobs = partial(workbook.jobs, size) if workbook else partial(readers[kind], source, size)
        expansion = 1 if kind == "arrow" else 3
        return Part(
            source,
            size,
            jobs,
            content,
            _BINARY_FORMATS[kind],
            expansion=expansion,
            declared=declared,
        )

    def _lake_part(self, source: InputFile, table: LakeTable) -> Part | None:
        position = Position(source.name, table, self._known, self.expected.schema)
        new = position.increment() if self.only is None else position.repeated(self.only)
        self.known += {each.source: each for each in position.loaded}.values()
        if new is None:
            for each in position.loaded[-1:]:
                loaded_as = source.name if each.source == position.source else each.source
                self.skipped.append(Skipped(source.name, loaded_as))
            return None
        self.heads[new.content.digest] = position.head
        jobs = partial(columnar.lake_jobs, source, table, new.rows)
        kind = f"a table of {table.kind}"
        return Part(source, new.rows.bytes, jobs, new.content, kind, expansion=3)

    def _vector_part(self, source: InputFile, ending: str) -> Part | None:
        from cohabit.ingest.geo.vector_files import VectorReader

        reader = VectorReader(source, ending, self.options)
        # Each layer of a GeoPackage is a content of its own, and a shapefile is all of its parts.
        marks = {name: digest_of(part).hex() for name, part in source.parts.items()}
        marks[""] = reader.layer if ending == ".gpkg" else ""
        if (content := self._new_content(replace(source, folders=source.folders | marks))) is None:
            return None
        jobs = partial(reader.jobs, content.size)
        return Part(source, content.size, jobs, content, ending, declared=reader.declared)

    def _geojson_part(self, source: InputFile, code_page: str) -> Part | None:
        if (content := self._new_content(source)) is None:
            return None
        with source.open() as stream:
            features: Any = geojson.Features(source.name, stream, code_page)
            lines = replace(source, open=self.spool.add(features), path=None)
        end = survey(lines, Ledger([]), b"\n").whole
        jobs = partial(
            JsonLines(source.name, self.structure).jobs, Text(lines, "utf-8", b"\n", 0, end)
        )
        return Part(
            source,
            end.size,
            jobs,
            content,
            "GeoJSON",
            False,
            declared=features.declared,
            unit="feature",
        )

    def _new_content(self, source: InputFile) -> Content | None:
        if not self._may_be_wanted(source):
            return None
        surveyed = survey(source, self._known, None)
        if surveyed.loaded is not None and surveyed.loaded.size == surveyed.whole.size:
            self._skip(source, surveyed.loaded)
            return None
        if surveyed.loaded is not None and self.only is None:
            # Avro files and Arrow streams can be appended to.
            self._report_alike(source, surveyed.loaded)
        return self._content(source, surveyed, surveyed.whole)

    def _content(self, source: InputFile, surveyed: Survey, end: Prefix) -> Content:
        self.heads[end.digest] = surveyed.head
        name = source.name.encode(errors="backslashreplace").decode()
        return Content(name, end.size, end.digest, surveyed.head.digest(), None)

    def _text_part(self, source: InputFile) -> Part | None:
        from cohabit.ingest.formats import detection

        raw_head = _head(source)
        marked = encoding.marked_encoding(raw_head, self.options.encoding)
        head = _decoded(raw_head, marked or "utf-8")
        if encoding.is_binary(head) and self.options.format is None:
            raise encoding.not_text(source.name)
        if not head.strip():
            notice(f"{source.name} is empty")
            return None
        reader = detection.reader_for(self._sample(source, head))
        line_end = None if reader and reader.is_document else find_line_end(head, marked or "utf-8")
        if not self._may_be_wanted(source):
            return None
        surveyed = survey(source, self._known, line_end)
        start = surveyed.loaded.size if surveyed.loaded else 0
        if surveyed.loaded is not None and start == surveyed.whole.size:
            self._skip(source, surveyed.loaded)
            return None
        name = marked or "utf-8"
        if marked is None and (foreign := surveyed.foreign) is not None:
            name = encoding.legacy_encoding(
                source.name, foreign.sample, foreign.line, foreign.follows_utf8
            )
            head = _decoded(raw_head, name)
            if reader and reader.keeps_any_bytes and name == "utf-8":
                notice(
                    f"{source.name}, line {foreign.line}: bytes that are not UTF-8 are kept as"
                    " \\xNN; --encoding names another code page"
                )
        reader = reader or self._csv_reader(
            source, head, is_whole=len(raw_head) == surveyed.whole.size
        )
        if reader is None:
            notice(f"{source.name} is empty")
            return None
        opening = opening_of(reader, raw_head, name, line_end)
        # Every file with the same columns begins with one that has only a header.
        has_grown = surveyed.loaded is not None and (
            start > opening or surveyed.loaded == self._known.last_from(source.name)
        )
        if self.only is None:
            end = self._end(source, surveyed, reader, name, has_grown=has_grown)
        elif then := survey(source, self._wanted, line_end).loaded:
            end = Prefix(then.size, then.digest)
        else:
            later = Export(Text(source, name, line_end, 0, surveyed.whole), opening, reader.is_list)
            earlier = later.earlier_in(self._wanted, surveyed.data)
            return self._text_part(later.before(earlier.gained)) if earlier else None
        if surveyed.loaded is not None:
            self.known.append(surveyed.loaded)
        if end.size <= start:
            return None
        export = Export(Text(source, name, line_end, start, end), opening, reader.is_list)
        text = self._new_text(export, surveyed, has_grown=has_grown)
        if reader.remark and self.only is None:
            notice(f"{source.name}: {reader.remark}")
        return Part(
            source,
            text.end.size - start,
            partial(reader.jobs, text),
            self._content(source, surveyed, end),
            reader.name,
            reader.has_fixed_columns,
            is_continued=start > 0 or text is not export.text,
            keeps_messages=reader.keeps_messages,
            export=export,
        )

    def _new_text(self, export: Export, surveyed: Survey, *, has_grown: bool) -> Text:
        """Leave out the rows of an earlier export, and tell the user what the table has had."""
        source, earlier = export.text.source, export.earlier_in(self._known, surveyed.data)
        if earlier is not None:
            self.known.append(earlier.content)
        if self.only is None:
            if earlier is not None:
                as_other = earlier.content.source != source.name and f" as {earlier.content.source}"
                notice(
                    f"{source.name} has grown since it was loaded{as_other or ''};"
                    " only its new rows are added"
                )
            elif alike := self._known.diverging(surveyed.head, surveyed.loaded):
                self._report_alike(source, alike[-1])
            elif has_grown:
                notice(f"{source.name} has grown since it was loaded; only its new lines are added")
        return export.without(earlier) if earlier else export.text

    def _sample(self, source: InputFile, head: str) -> Sample:
        modified = datetime.fromtimestamp(source.modified)
        return Sample(source.name, head, modified, self.options, self.expected, self.structure)

    def _csv_reader(self, source: InputFile, head: str, *, is_whole: bool) -> CsvReader | None:
        lines = f"{head}\n" if is_whole else head
        dialect = csv_dialect.sniff(source.name, lines, self.options, self.expected)
        return CsvReader(source.name, dialect) if dialect else None

    def _end(
        self, source: InputFile, surveyed: Survey, reader: TextReader, name: str, *, has_grown: bool
    ) -> Prefix:
        """Return the part to load now, which lacks a last line that may still be written to."""
        if source.path is None or self.is_replacing or not surveyed.lines.size:
            return surveyed.whole
        is_fresh = time.time() - source.path.stat().st_mtime < _STILL_WRITTEN_SECONDS
        if is_fresh and reader.keeps_messages and (end := _before_parts(source, surveyed, reader)):
            notice(
                f"{source.name}: its last line is split and unfinished, and waits for a later load"
            )
            return end
        if not (tail := surveyed.tail.decode(name, "replace")).strip():
            return surveyed.whole
        ending = reader.ending(tail)
        if is_fresh and (ending is Ending.CUT or (ending is Ending.PLAUSIBLE and has_grown)):
            notice(
                f"{source.name}: its last line has no line end and may be half written,"
                " so it is left for a later load"
            )
            return surveyed.lines
        return surveyed.whole

    def _report_alike(self, source: InputFile, known: Content) -> None:
        # `report_changed` tells of a file that keeps its name.
        if known.source != source.name or is_stream(source.name):
            notice(
                f"{source.name} starts like {known.source}, which the table has, but then"
                " differs, so some rows may now be there twice"
            )

    @property
    def _known(self) -> Ledger:
        return Ledger([]) if self.options.again else self.ledger

    def _skip(self, source: InputFile, known: Content) -> None:
        self.skipped.append(Skipped(source.name, known.source))
        self.known.append(known)


def _before_parts(source: InputFile, surveyed: Survey, reader: TextReader) -> Prefix | None:
    """Return the part before the last lines, if those are only the first pieces of one line."""
    size = surveyed.lines.size
    with source.open() as stream:
        start = stream.seek(max(0, size - MIB))
        for line in reversed(stream.read(size - start).splitlines(keepends=True)):
            if not reader.is_unfinished(line.decode(errors="replace").rstrip("\r\n")):
                break
            size -= len(line)
    return Prefix(size, digest_of(source, size)) if size < surveyed.lines.size else None


def _head(source: InputFile) -> bytes:
    """Read enough of the start of a file to hold the header and some rows."""
    with source.open() as stream:
        head = stream.read(_HEAD_BYTES)
        if head.startswith(HOLE):
            while head and not head.strip(b"\0"):
                head = stream.read(_HEAD_BYTES)
            head = head.lstrip(b"\0")
        while len(head) < 4 * MIB and head.count(b"\n") + head.count(b"\r") < 20:
            if not (more := stream.read(len(head) + 1)):
                break
            head += more
        if len(head) >= 4 * MIB and not re.search(rb"[\r\n]", head):
            head += stream.read(limits.LINE_BYTES - len(head) + 2)
    return head


def _decoded(raw: bytes, name: str) -> str:
    return raw.decode(name, "replace").removeprefix("\ufeff")
