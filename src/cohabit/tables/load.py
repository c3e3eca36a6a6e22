"""Adds one batch to a table: read it all, write its runs, publish them at once.

Loads take no lock on their table. Each checks, as it publishes, that the table still is what it
was written for, and starts over if another load has changed that.
"""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Content, Group, Run, TableRecord
from cohabit.common import names
from cohabit.common.column_types import conform, is_text
from cohabit.common.feedback import Progress
from cohabit.common.key_kinds import KEY_TYPES, kind_of
from cohabit.errors import ConflictError, InputError
from cohabit.files.cluster import open_cluster, scratch_directory, store_exists
from cohabit.files.commit import begin_commit
from cohabit.files.creation import open_or_create
from cohabit.ingest.input import Batch, Input
from cohabit.ingest.options import ReadOptions
from cohabit.tables.bucket_count import choose_buckets
from cohabit.tables.drift import Drift
from cohabit.tables.partitioner import Partitioner
from cohabit.tables.run_writer import Layout, write_runs
from cohabit.tables.snapshot import schema_of
from cohabit.tables.target import Request, new_group, resolve

# An attempt fails only because another load has succeeded, so this is seldom approached.
_ATTEMPTS = 50


@dataclass(frozen=True)
class LoadReport:
    table: str
    rows: int = 0
    files: int = 0
    bytes: int = 0
    """Of one replica."""
    rejected_rows: int = 0
    skipped_inputs: int = 0
    """Input files that the table already had."""
    seconds: float = 0.0


def load(
    directory: Path, request: Request, given: Any, options: ReadOptions, progress: Progress
) -> LoadReport:
    started = time.perf_counter()
    kinds = {name: kind_of(data_type) for name, data_type in options.column_types.items()}
    request = replace(request, key_kinds=kinds)
    attempt = _Attempt(directory, request, options, progress)
    with closing(Input(given, options, scratch_directory(directory), [directory])) as source:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                report = attempt.run(source)
                break
            except ConflictError:
                if not attempts_left:
                    raise
            attempt.hand_back(source)
            attempt = _Attempt(directory, request, options, progress)
    return replace(report, seconds=time.perf_counter() - started)


class _Attempt:
    def __init__(
        self, directory: Path, request: Request, options: ReadOptions, progress: Progress
    ) -> None:
        self._directory = directory
        self._request = request
        self._progress = progress
        self._as_text = {name for name, kind in options.column_types.items() if is_text(kind)}
        self._loaded: list[Content] = []
        self._nodes = 1
        if not store_exists(directory):
            self._target = resolve(None, request)
            return
        cluster = open_cluster(directory)
        self._nodes = len(cluster.config.nodes)
        with cluster.catalog.read() as db:
            self._target = resolve(db, request)
            if self._target.appends_to is not None:
                self._loaded = catalog.contents(db, request.table)

    def run(self, source: Input) -> LoadReport:
        target = self._target
        self._progress("checking", 0)
        batch = Batch(source, target.expected, self._loaded, is_replacing=self._request.replace)
        if batch.is_empty:
            if target.appends_to is None:
                raise InputError(f"there is nothing to load into {names.show(target.name)}")
            return LoadReport(target.name, skipped_inputs=batch.skipped)
        self._read(batch)
        while not batch.is_final():
            self._rows.close()
            self._read(batch)
        self._rows.finish()
        runs = self._write(batch, source)
        self._rows.close()
        size = sum(run.file.size for run in runs)
        return LoadReport(
            target.name, self._rows.rows, len(runs), size, source.rejects.count, batch.skipped
        )

    def hand_back(self, source: Input) -> None:
        """Make the input ready for another attempt. A stream's rows are now only in our buffer."""
        if not source.is_one_shot:
            source.rejects.clear()
            self._rows.close()
            return
        schema = self._drift.schema

        def batches() -> Iterator[pa.RecordBatch]:
            with closing(self._rows):
                for bucket in range(self._rows.buckets):
                    for table, _ in self._rows.slices(bucket):
                        yield from conform(table, schema).to_batches()

        source.frame = pa.RecordBatchReader.from_batches(schema, batches())

    def _read(self, batch: Batch) -> None:
        target = self._target
        self._drift = self._drift_from(target.appends_to)
        self._rows = Partitioner(
            target.expected.key,
            lambda size: target.buckets or choose_buckets(size, self._nodes),
            scratch_directory(self._directory),
        )
        for piece in batch.pieces():
            self._drift.add_rows(piece.table, piece.source)
            self._rows.add(piece.table, piece.share_done)
            self._progress("reading", piece.share_done or 0)

    def _drift_from(self, table: TableRecord | None) -> Drift:
        drift = Drift(self._as_text)
        if table is not None:
            drift.add(schema_of(table), table.extents, "the table")
        return drift

    def _write(self, batch: Batch, source: Input) -> list[Run]:
        target, expected = self._target, self._target.expected
        key_kinds = expected.key_kinds or tuple(map(self._key_kind, expected.key))
        key_schema = pa.schema(zip(expected.key, map(KEY_TYPES.get, key_kinds), strict=True))
        self._drift.add(key_schema, {}, "the group")
        if expected.time is not None:
            self._drift.add(pa.schema([(expected.time, pa.null())]), {}, "the table")
        layout = Layout(self._drift.schema, expected.key, expected.time)
        # Only now, so that a first load that fails leaves no store behind.
        cluster = open_or_create(self._directory)
        with cluster.catalog.read() as db:
            group = self._group(db, key_kinds, batch)
        with begin_commit(cluster, target.directory) as commit:
            locator_of = group.locator if target.colocate else lambda _: None
            on_progress = partial(self._progress, "writing")
            runs = write_runs(commit, group.name, self._rows, layout, locator_of, on_progress)
            with commit.publishing([run.file for run in runs]) as (db, commit_id):
                if self._group(db, key_kinds, batch) != group:
                    raise self._conflict()
                self._publish(db, commit_id, group, runs, batch)
                source.rejects.save()
        return runs

    def _key_kind(self, name: str) -> str:
        field = self._drift.fields.get(names.fold(name))
        kind = self._request.key_kinds.get(names.fold(name)) or (field and kind_of(field.type))
        if not kind:
            raise InputError(
                f"the key {names.show(name)} has no values, so its type is unknown",
                f"give it, as in --type {name}=integer or --type {name}=text",
            )
        return kind

    def _group(self, db: Transaction, key_kinds: tuple[str, ...], batch: Batch) -> Group:
        """The group that the batch goes to. Raises if it was read for a table that is no more."""
        ours, now = self._target, resolve(db, self._request)
        group = now.group or new_group(db, now.name, key_kinds, self._rows.buckets)
        others = (
            set(catalog.contents(db, now.name)) - set(self._loaded) if now.appends_to else set()
        )
        was_replaced = bool(self._loaded) and not set(self._loaded) <= set(
            catalog.contents(db, now.name)
        )
        if (
            (group.key_kinds, group.buckets) != (key_kinds, self._rows.buckets)
            or (now.expected.required, now.colocate) != (ours.expected.required, ours.colocate)
            or was_replaced
            or batch.may_overlap(others)
        ):
            raise self._conflict()
        return group

    def _publish(
        self, db: Transaction, commit: int, group: Group, runs: list[Run], batch: Batch
    ) -> None:
        now = resolve(db, self._request)
        drift = self._drift_from(now.appends_to)
        try:
            drift.add(self._drift.schema, self._drift.extents, "the batch")
        except InputError as error:
            raise self._conflict() from error
        expected, schema = now.expected, drift.schema.serialize().to_pybytes()
        record = TableRecord(
            now.name, group, expected.key, expected.time, now.colocate, schema, drift.extents
        )
        catalog.save_table(db, record)
        if self._request.replace:
            catalog.empty_table(db, now.name, commit)
        catalog.add_runs(db, now.name, runs)
        catalog.add_contents(db, now.name, batch.contents)

    def _conflict(self) -> ConflictError:
        return ConflictError(
            f"other loads keep changing table {names.show(self._target.name)}",
            "nothing was committed; try again",
        )
