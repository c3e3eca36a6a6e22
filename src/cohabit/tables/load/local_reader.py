"""Reads a load's input, and stages its rows. Here it is done in the calling process."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa

from cohabit.catalog.records import Content, Group
from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.common.feedback import Progress
from cohabit.errors import ConflictError
from cohabit.files.runtime.cluster import scratch_directory
from cohabit.ingest.input import Batch, Input
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.rejects import Rejects
from cohabit.ingest.repeats import changed_files, report_changed, report_skipped
from cohabit.ingest.seen_objects import NONE_SEEN
from cohabit.ingest.sources import Spool
from cohabit.ingest.survey import Head
from cohabit.ingest.urls import RemoteFile
from cohabit.tables.admission import coming_record, unique_columns
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.publish import LoadReport, Publisher
from cohabit.tables.write.request import MakeCondition
from cohabit.tables.write.run_writer import RunLayout
from cohabit.tables.write.sieve import FILTERED, filtered, report_undecided
from cohabit.tables.write.staging import HashBuffer, Layers, RowBuffer, StagedRows
from cohabit.tables.write.target import LoadTarget

_SHOWN_ROWS = 10


@dataclass(frozen=True)
class StagedBatch:
    """The staged rows of an input, with what reading it has found out."""

    rows: StagedRows | None
    """None if the table has all of the input already."""
    evolution: SchemaEvolution
    contents: Sequence[Content]
    heads: Sequence[Head]
    skipped: int
    rejects: Rejects
    changed: Sequence[str]
    """The inputs that have taken the place of a loaded file, and may repeat its rows."""
    spellings: Collection[str] = ()
    """How the input spells dates and numbers."""


class BatchReader(Protocol):
    """Reads one load's input. If another writer changes the table first, it is asked again."""

    known: list[Content]
    """The part of the input that the table has had before."""
    objects: Mapping[str, Sequence[str]]
    """The digests of what each remote object that was read holds."""

    def staged(self, publisher: Publisher) -> AbstractContextManager[StagedBatch]: ...


class LocalReader:
    """Reads files, URLs, standard input or a frame on this machine's cores."""

    def __init__(
        self,
        directory: Path,
        given: Any,
        options: ReadOptions,
        layers: Layers,
        progress: Progress,
    ) -> None:
        self.known: list[Content] = []
        self.objects: Mapping[str, Sequence[str]] = {}
        self.layers = layers
        self.progress = progress
        self._directory, self._scratch = directory, scratch_directory(directory)
        self._given, self._options = given, options
        self._stack = ExitStack()
        self._kept: tuple[StagedBatch, RowBuffer] | None = None
        """A stream's rows from the last attempt, if they need no reading again."""

    @cached_property
    def input(self) -> Input:
        source = Input(self._given, self._options, self._scratch, [self._directory])
        return self._stack.enter_context(closing(source))

    @contextmanager
    def staged(self, publisher: Publisher) -> Iterator[StagedBatch]:
        batch, rows = self._kept or self._read(publisher)
        try:
            yield batch
        except ConflictError:
            if not self.input.is_one_shot:
                self.input.rejects.clear()
                rows.close()
            # A stream's rows are now only in the buffer.
            elif (frame := rows.as_input(batch.evolution.schema)) is not None:
                self.input.frame = frame
            else:
                self._kept = batch, rows
            raise
        rows.close()

    def tried(self, publisher: Publisher) -> LoadReport:
        """Read all of the input as a load would, and keep only its first rows."""
        batch = self._batch(publisher)
        target, where = publisher.target, publisher.request.where
        while True:
            evolution = publisher.new_evolution().allowing(batch.made_text)
            tables: Iterator[pa.Table] = (table for table, _ in self._pieces(batch, evolution))
            left_out = Counter[str]()
            if where is not None:
                tables = self._filtered(where, target, evolution, tables, batch, left_out)
            first, count = list[pa.Table](), 0
            for table in tables:
                if table.num_rows and count < _SHOWN_ROWS:
                    first.append(table[: _SHOWN_ROWS - count])
                count += table.num_rows
            if batch.is_final():
                break
        if count:
            unique_columns(target, evolution.schema)
        report_undecided(left_out)
        report_changed(self._changed(batch, publisher), None)
        rows = [conform(table, evolution.schema) for table in first]
        return LoadReport(
            publisher.target.name,
            count,
            rejected_rows=self.input.rejects.count,
            skipped_inputs=len(batch.skipped),
            formats=batch.formats,
            filtered_rows=left_out[FILTERED],
            first_rows=pa.concat_tables([arrays.empty_table(evolution.schema), *rows]),
        )

    def close(self) -> None:
        self._stack.close()

    def _filtered(
        self,
        where: MakeCondition,
        target: LoadTarget,
        evolution: SchemaEvolution,
        tables: Iterator[pa.Table],
        batch: Batch,
        left_out: Counter[str],
    ) -> Iterator[pa.Table]:
        """Yield the rows that meet a condition. They wait until all columns' types are known."""
        with closing(Spool(self._scratch)) as spool:
            waiting = [spool.add(pa.BufferReader(arrays.to_ipc(t, None))) for t in tables if len(t)]
            if not waiting or batch.must_read_again():
                return
            layout = RunLayout(evolution.schema, (), None)
            condition = where(coming_record(target, Group(target.name, (), 1), layout))
            for opened in waiting:
                with opened() as stream:
                    yield filtered(
                        condition, arrays.from_ipc(pa.py_buffer(stream.read())), left_out
                    )

    def _batch(self, publisher: Publisher) -> Batch:
        source = self.input
        is_remote = any(isinstance(file, RemoteFile) for file in source.files)
        seen = publisher.seen_objects() if is_remote else NONE_SEEN
        for share in source.fetch(seen):
            self.progress("downloading", share)
        self.progress("checking", 0)
        batch = Batch(
            source,
            publisher.target.expected,
            publisher.loaded,
            is_replacing=publisher.is_replacing,
            seen=seen,
        )
        self.known, self.objects = batch.known, batch.objects
        report_skipped(batch.skipped)
        return batch

    def _changed(self, batch: Batch, publisher: Publisher) -> list[str]:
        loaded = publisher.loaded
        return changed_files(batch.contents, batch.heads, batch.known, loaded, self._options)

    def _pieces(
        self, batch: Batch, evolution: SchemaEvolution
    ) -> Iterator[tuple[pa.Table, float | None]]:
        for piece in batch.pieces():
            evolution.add_rows(piece.table, piece.source)
            yield piece.table, piece.share_done
            self.progress("reading", piece.share_done or 0)

    def _read(self, publisher: Publisher) -> tuple[StagedBatch, RowBuffer]:
        target, source = publisher.target, self.input
        batch = self._batch(publisher)
        changed = self._changed(batch, publisher)
        found = batch.contents, batch.heads, len(batch.skipped), source.rejects, changed
        while True:
            evolution = publisher.new_evolution().allowing(batch.made_text)
            rows = (
                self.layers.buffer(self._scratch)
                if target.is_layer
                else HashBuffer(target, self._scratch)
            )
            self._stack.callback(rows.close)
            if batch.is_empty:
                return StagedBatch(None, evolution, *found), rows
            for table, share_done in self._pieces(batch, evolution):
                rows.add(table, share_done)
            if batch.is_final():
                break
            rows.close()
        rows.finish(batch.crs)
        return StagedBatch(rows, evolution, *found, batch.spellings()), rows
