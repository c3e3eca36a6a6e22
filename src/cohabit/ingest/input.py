"""The input of one load: users' files or a frame in, typed Arrow tables out."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from cohabit.catalog.records import Content
from cohabit.common import names
from cohabit.common.column_types import is_text
from cohabit.common.extras import need_geo
from cohabit.common.geometry import shape_columns
from cohabit.common.logical_types import JSON, mark_of
from cohabit.engine.threads import stream_in_order
from cohabit.errors import InputError, UsageError
from cohabit.ingest.added_columns import with_added_columns
from cohabit.ingest.alterations import Renaming, followed_options, with_former_columns
from cohabit.ingest.chunk import Chunk, Job
from cohabit.ingest.formats.columnar import frame_batches, frame_jobs
from cohabit.ingest.formats.json_values import JsonStructure
from cohabit.ingest.geo import shapefiles
from cohabit.ingest.geo.metadata import GeometryMetadata, declared_in
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.parts import Part, PartFinder
from cohabit.ingest.rejects import IgnoredRejects, Rejects
from cohabit.ingest.repeats import Skipped
from cohabit.ingest.seen_objects import NONE_SEEN, SeenObjects
from cohabit.ingest.sources import InputFile, Spool, downloaded, find_sources
from cohabit.ingest.survey import Ledger
from cohabit.ingest.type_evidence import TypeEvidence
from cohabit.ingest.unpack import reading
from cohabit.ingest.urls import RemoteFile
from cohabit.ingest.values.converter import Converter

if TYPE_CHECKING:
    from cohabit.ingest.geo.converter import GeometryConverter


@dataclass(frozen=True)
class TypedChunk:
    """Some rows of an input, with the types that the table is to store."""

    table: pa.Table
    source: str
    share_done: float | None
    """How much of the input has been read, if its size is known."""


class JobSlice(NamedTuple):
    """Which of an input's jobs one reader does, where several have the same input."""

    own: range
    total: int


class Input:
    """Holds what can be read only once, such as standard input, until it is closed."""

    def __init__(
        self,
        given: Any,
        options: ReadOptions,
        scratch: Path,
        ignored: list[Path],
        rejects: Rejects | None = None,
    ) -> None:
        self.options = options
        self.rejects = rejects or Rejects(
            Path(options.rejects) if options.rejects else None, scratch
        )
        self.spool = Spool(scratch)
        self.frame: Any = None
        self.frame_name = "the frame"
        self.files: list[InputFile | RemoteFile] = []
        self._versions: dict[RemoteFile, str | None] = {}
        """The versions of the web's files that were left unread."""
        self._downloads: dict[RemoteFile, InputFile] = {}
        listed = [given] if isinstance(given, str | os.PathLike) else given
        if not isinstance(listed, list | tuple):
            self.frame = given
            return
        if not listed or not all(isinstance(each, str | os.PathLike) for each in listed):
            raise UsageError("there is nothing to load", "give file names, or one frame")
        if self.rejects.path is not None:
            ignored = [*ignored, self.rejects.path]
        with reading("the input"):
            real = [path.resolve() for path in ignored]
            self.files = list(
                find_sources(map(os.fspath, listed), self.spool, real, as_files=options.is_of_files)
            )

    @property
    def is_one_shot(self) -> bool:
        """Whether this is a stream, which reading uses up."""
        return self.frame is not None and not hasattr(self.frame, "__getitem__")

    def as_read(self, stored: Mapping[str, Any]) -> "Input":
        """Return the same files with the options of an earlier load, and ignore their bad rows."""
        other = copy(self)
        other.options = ReadOptions.from_stored(stored)
        other.rejects = IgnoredRejects(None, Path())
        return other

    def fetch(self, seen: SeenObjects) -> Iterator[float]:
        """Download what the table may lack, and yield the share that is done after each file."""
        remote = (file for file in self.files if isinstance(file, RemoteFile))
        wanted = [
            f
            for f in dict.fromkeys(remote)
            if f not in self._downloads and not seen.has(self._version(f))
        ]
        for number, source in enumerate(downloaded(wanted, self.spool, seen.has)):
            if seen.has(source.version):
                self._versions[wanted[number]] = source.version
            else:
                self._downloads[wanted[number]] = source
            yield (number + 1) / len(wanted)

    def sources(self, seen: SeenObjects) -> tuple[list[InputFile], list[RemoteFile]]:
        """Return the files to read, and the remote ones that need no reading."""
        for _ in self.fetch(seen):
            pass
        found = [self._downloads.get(f, f) if isinstance(f, RemoteFile) else f for f in self.files]
        unread = [f._replace(version=self._version(f)) for f in found if isinstance(f, RemoteFile)]
        return [file for file in found if isinstance(file, InputFile)], unread

    def _version(self, file: RemoteFile) -> str | None:
        return self._versions.get(file, file.version)

    def close(self) -> None:
        self.spool.close()
        self.rejects.clear()


class Batch:
    """The part of an input that one table is to take, and the passes that read it."""

    def __init__(
        self,
        given: Input,
        expected: TableConstraints,
        loaded: Iterable[Content],
        *,
        is_replacing: bool,
        only: Sequence[Content] | None = None,
        seen: SeenObjects = NONE_SEEN,
    ) -> None:
        """Plan what is new in the input. With `only`, repeat the load of those contents."""
        self._input = given
        if expected.has_shapes:
            need_geo("a spatial layer" if expected.is_layer else "a table with shapes")
        self._table = expected
        self._geometry_converter: GeometryConverter | None = None
        self.slice: JobSlice | None = None
        sources, unread = given.sources(seen)
        sources = shapefiles.gathered(sources) if expected.is_layer else sources
        if shapes := shape_columns(expected.schema):
            # The input's shapes need not have the type of the table's.
            kept = [field for field in expected.schema if field.name not in shapes]
            expected = replace(expected, schema=pa.schema(kept))
        self._expected = expected
        options, self._renaming = followed_options(given.options, expected), Renaming(expected)
        self._converter = Converter(options, expected)
        self._structure = _json_structure(options, expected)
        planner = PartFinder(
            options=given.options,
            expected=with_former_columns(expected),
            reads_shapes=self._table.has_shapes or self._table.keeps_shapes,
            ledger=Ledger.of(loaded),
            structure=self._structure,
            spool=given.spool,
            is_replacing=is_replacing,
            only=only,
        )
        # A log and its grown copy may come in one load; the shorter has to be seen first.
        by_size = sorted(sources, key=lambda source: source.listed_size)
        planned: dict[int, list[Part]] = {}
        self.objects: dict[str, list[str]] = {}
        """The digests of what each remote object holds, for `SeenObjects`."""
        for source in by_size:
            before = len(planner.known)
            planned[id(source)] = planned.get(id(source), []) + planner.parts(source)
            held = [*planner.known[before:], *(part.content for part in planned[id(source)])]
            if source.version and not expected.is_layer:
                self.objects[seen.key(source.version)] = [content.digest.hex() for content in held]
        self._parts = [part for source in sources for part in planned.pop(id(source), [])]
        self.skipped = [*planner.skipped, *(Skipped(file.name, file.name) for file in unread)]
        self.known = [*planner.known, *seen.contents_of(unread)]
        self.heads = [planner.heads[content.digest] for content in self.contents]
        self.declarations = list(dict.fromkeys(part.declared for part in self._parts))
        """What the inputs say of their shapes. Nodes that share a load all get the whole list."""

    @property
    def crs(self) -> str | None:
        """The CRS of a layer's main column, once a pass has begun."""
        return self._geometry_converter.crs if self._geometry_converter else None

    @property
    def contents(self) -> list[Content]:
        return [part.content for part in self._parts]

    @property
    def formats(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(part.format for part in self._parts))

    @property
    def made_text(self) -> set[str]:
        """The folded names of the table's columns that the next pass reads as text."""
        return set(self._converter.made_text)

    @property
    def is_empty(self) -> bool:
        return self._input.frame is None and not self._parts

    @property
    def memory_bytes(self) -> int:
        """An estimate of the memory that the rows take, for use before they are read."""
        return sum(part.size * part.expansion for part in self._parts)

    def pieces(self, threads: int | None = None) -> Iterator[TypedChunk]:
        """Make one pass over the input, whose rows count only if `is_final` is true afterwards."""
        total: float | None = sum(part.size for part in self._parts)
        jobs = self._file_jobs()
        declared, declarations = None, self.declarations
        if self._input.frame is not None:
            batches, total = frame_batches(self._input.frame)
            if self._table.has_shapes or self._table.keeps_shapes:
                first = next(batches := iter(batches))
                declared = declared_in(self._input.frame_name, first.schema)
                batches, declarations = chain([first], batches), [declared]
            jobs = (partial(self._run, job, None, declared) for job in frame_jobs(batches))
        if self._table.has_shapes or any(declarations):
            need_geo("a table with shapes")
            from cohabit.ingest.geo.converter import GeometryConverter

            options = self._input.options
            self._geometry_converter = GeometryConverter(options, self._table, declarations)
        self._converter.restart()
        done = 0.0
        seen: dict[str, dict[str, None]] = {}
        whole = {part.source.name: part.format for part in self._parts if not part.is_continued}
        with closing(stream_in_order(jobs, threads)) as chunks:
            for chunk in chunks:
                is_first = chunk.source not in seen and not chunk.table.num_rows
                self._input.rejects.add(chunk, whole.get(chunk.source) if is_first else None)
                done += chunk.input_bytes
                if chunk.table.num_rows:
                    seen.setdefault(chunk.source, {}).update(
                        dict.fromkeys(chunk.table.column_names)
                    )
                # The rest of a stale pass serves only to settle the types.
                is_stale = self._converter.is_stale or self._structure.is_stale
                yield TypedChunk(
                    pa.Table.from_arrays([]) if is_stale else chunk.table,
                    chunk.source,
                    min(1, done / total) if total else None,
                )
        # A quiet night's log may have no request, and so no key.
        quiet = {part.source.name for part in self._parts if part.keeps_messages}
        elsewhere = [*self._expected.schema.names, *chain.from_iterable(seen.values())]
        for source, columns in seen.items():
            is_quiet = source in quiet and "message" in columns
            self._check_required(source, elsewhere if is_quiet else list(columns))

    def smaller_copies(self, others: Iterable[Content]) -> list[Content]:
        """Return those of `others` that a file of this batch may have grown from."""
        ledger, found = Ledger(others), list[Content]()
        for part, head in zip(self._parts, self.heads, strict=True):
            found += ledger.possible_prefixes(head, part.content.size - 1)
            if part.export and (earlier := part.export.earlier_in(ledger)):
                found.append(earlier.content)
        return found

    def count_jobs(self) -> int:
        return sum(1 for _ in self._file_jobs())

    def evidence(self) -> TypeEvidence:
        of_json = *self._structure.evidence(), set(self._structure.twins)
        return TypeEvidence(self._converter.evidence(), *of_json, self.made_text)

    def learn(self, evidence: TypeEvidence) -> None:
        self._converter.learn(evidence.columns, evidence.made_text)
        self._structure.learn(evidence.kept_whole, evidence.json_types, evidence.twins)

    def must_read_again(self) -> bool:
        made_text = self._expected.with_former([*self.made_text])
        self._structure.learn(set(map(names.fold, made_text)), set(), set())
        is_stale = self._converter.must_read_again() or self._structure.is_stale
        self._structure.is_stale = False
        return is_stale

    def spellings(self) -> set[str]:
        return self._converter.spellings()

    def finish(self) -> None:
        self._converter.finish()
        self._renaming.report()
        if self._geometry_converter is not None:
            self._geometry_converter.report()

    def is_final(self) -> bool:
        if not self.must_read_again():
            self.finish()
            return True
        if self._input.is_one_shot:
            raise InputError(
                "later rows of the stream change how its earlier text should have been read",
                "say how to read it, with types or time_format",
            )
        self._input.rejects.clear()
        return False

    def _file_jobs(self) -> Iterator[Callable[[], Iterator[Chunk]]]:
        count = 0
        for part in self._parts:
            with reading(part.source.name):
                for job in part.jobs():
                    if self.slice is None or count in self.slice.own:
                        yield partial(self._run, job, part, part.declared)
                    count += 1
        if self.slice is not None and count != self.slice.total:
            raise InputError(
                f"the nodes do not divide {self._parts[0].source.name} alike",
                "do all of them have the same version of pyarrow?",
            )

    def _run(
        self, job: Job, part: Part | None, declared: GeometryMetadata | None
    ) -> Iterator[Chunk]:
        name = part.source.name if part else self._input.frame_name
        with reading(name):
            for chunk in job():
                chunk = replace(chunk, source=name, unit=(part and part.unit) or chunk.unit)
                chunk = with_added_columns(
                    chunk, part.source.folders if part else {}, self._expected
                )
                is_fixed = part is None or part.has_fixed_columns
                chunk = self._renaming.followed(chunk, has_fixed_columns=is_fixed)
                if not is_fixed:
                    chunk.may_retype = self._input.options.rejects is None
                elif part is None or chunk.table.num_columns:
                    self._check_required(name, chunk.table.column_names)
                chunk = self._converter.convert(chunk)
                yield (
                    self._geometry_converter.shaped(chunk, declared)
                    if self._geometry_converter
                    else chunk
                )

    def _check_required(self, source: str, columns: list[str]) -> None:
        for name in self._expected.required:
            if names.find(name, columns) is None:
                hint = names.suggest(name, columns, "column")
                if any(re.fullmatch(r"[-\d.:/ TZ+]+", column) for column in columns):
                    hint += "; if there is no header, give --no-header --names A,B,..."
                raise UsageError(f"{source} has no column {names.show(name)}", hint)


def typed_tables(
    frame: Any, expected: TableConstraints, options: ReadOptions | None = None
) -> Iterator[pa.Table]:
    """Yield the rows of a query's result with the types that a table is to store."""
    source = Input(None, options or ReadOptions(), Path(), [])
    source.frame = frame
    if expected.is_layer:
        source.frame_name = "the result"
    batch = Batch(source, expected, (), is_replacing=False)
    yield from (piece.table for piece in batch.pieces(threads=1))
    batch.finish()


def _json_structure(options: ReadOptions, table: TableConstraints) -> JsonStructure:
    """Tell JSON's readers which fields the table has, and which of them are text or JSON."""
    fields = [*table.schema, *options.column_fields.values()]
    latest = {names.fold(field.name): field for field in fields}
    as_text = table.with_former([field.name for field in fields if is_text(field.type)])
    as_json = table.with_former([name for name in latest if mark_of(latest[name]) == JSON])
    known = table.with_former([*table.schema.names, *table.required])
    dropped = [name for name, new in table.alterations.names.items() if new is None]
    # A dropped object must not come back as a column for each of its fields.
    whole = set(map(names.fold, [*as_text, *dropped]))
    return JsonStructure(whole, known, set(map(names.fold, as_json)))
