"""Makes a table's lost runs again, from input that is loaded a second time.

A run holds some rows of a range of loads, in one bucket. Deletes and upserts only ever take rows
away. So if reading those loads again gives as many rows as the runs had, they are the same rows.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.records import Content, Hole, Run
from cohabit.catalog.versions import Change, Version
from cohabit.common import arrays
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.files.runtime.cluster import Cluster, StoreState, open_cluster, scratch_directory
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.read_view import viewing
from cohabit.files.upkeep.inspection import inspect
from cohabit.ingest.input import Batch
from cohabit.ingest.options import REMEMBERED
from cohabit.tables.load.local_reader import LocalReader
from cohabit.tables.read.snapshot import Snapshot
from cohabit.tables.rewrite import changed_meanwhile, in_place_of, own_rows, swap
from cohabit.tables.shuffle.blocks import SLOT, bucket_numbers
from cohabit.tables.shuffle.partitioner import Partitioner
from cohabit.tables.write.run_writer import RunLayout, write_runs
from cohabit.tables.write.target import constraints_of
from cohabit.tables.write.writes import GroupWrite, writing

_MOST_NAMED = 5


@dataclass
class _Span:
    """The runs and holes that a range of loads has left in one bucket, or in all of a layer."""

    bucket: int
    first: int
    last: int
    runs: list[Run] = field(default_factory=list)
    holes: list[Hole] = field(default_factory=list)
    lost_rows: int = 0
    is_damaged: bool = False

    @property
    def rows(self) -> int:
        return own_rows(self.runs) + sum(hole.rows for hole in self.holes)

    def covers(self, load: Version) -> bool:
        return self.first <= load.number <= self.last


def refill(
    store: StoreState, name: str, known: Sequence[Content], reader: LocalReader, is_thorough: bool
) -> int:
    """Make a table's lost runs again, and return the number of rows that came back.

    `known` is the part of the input that the table has had before.
    """
    cluster = open_cluster(store)
    with viewing(cluster) as (db, view):
        record, last = catalog.find_table(db, name), versions.latest(db, name)
        if record is None or last is None:
            return 0
        lineage = versions.lineage(db, last)
    loads = [each for each in lineage if each.is_load]
    table, given = Snapshot(record, view), _with_any(loads, known)
    # A query that has made the table anew from itself has taken over the rows of earlier loads.
    given += [each for each in loads[1:] if given and each.action == "replace"]
    spans = _spans(table, last.holes, loads[0].number) if given else []
    spans = [span for span in spans if any(map(span.covers, given))]
    files = [run.file for span in spans for run in span.runs]
    lost = inspect(cluster, files, reader.progress, quick=not is_thorough).lost
    for span in spans:
        gone = [run for run in span.runs if run.file.path in lost]
        span.lost_rows = own_rows(gone) + sum(hole.rows for hole in span.holes)
        span.is_damaged = bool(gone or span.holes)
    if not (damaged := [span for span in spans if span.is_damaged]):
        return 0
    with rewriting_lock(store.directory, [name]):
        return _Refill(cluster, table, lineage, reader).run(damaged)


def _with_any(loads: Sequence[Version], known: Sequence[Content]) -> list[Version]:
    """Return the loads that read any of the `known` inputs, or an earlier part of one."""
    # A log that has grown is known by its longest part, which begins as the others do.
    heads, sources = {each.head_digest for each in known}, {each.source for each in known}
    return [
        load
        for load in loads
        if any(each.head_digest in heads or each.source in sources for each in load.contents)
    ]


def _spans(table: Snapshot, holes: Sequence[Hole], earliest: int) -> list[_Span]:
    """Join a table's runs and holes into spans, wherever their ranges of loads overlap."""
    is_layer = table.record.group.space is not None
    runs = table.runs(with_copies=True)
    parts = [_Span(run.bucket, run.loads[0], run.loads[1], [run]) for run in runs if run.loads]
    parts += [_Span(hole.bucket, hole.first_load, hole.last_load, [], [hole]) for hole in holes]
    # One version stands for all loads of format 1.
    parts = [replace(p, first=max(earliest, p.first), last=max(earliest, p.last)) for p in parts]
    # Runs whose ranges overlap may have shared out a load's rows in any way.
    spans: list[_Span] = []
    for part in sorted(parts, key=lambda part: (0 if is_layer else part.bucket, part.first)):
        if spans and (
            is_layer or (spans[-1].bucket == part.bucket and part.first <= spans[-1].last)
        ):
            spans[-1].last = max(spans[-1].last, part.last)
            spans[-1].runs += part.runs
            spans[-1].holes += part.holes
        else:
            spans.append(part)
    return spans


class _Refill:
    """Writes the damaged spans of one table again, as far as that can be proved exact."""

    def __init__(
        self,
        cluster: Cluster,
        table: Snapshot,
        lineage: Sequence[Version],
        reader: LocalReader,
    ) -> None:
        self._cluster = cluster
        self._table = table
        self._loads = [each for each in lineage if each.is_load]
        self._retyped_by = max((each.number for each in lineage if each.retypes), default=0)
        self._source = reader.input
        self._layers = reader.layers
        self._progress = reader.progress
        # Integers that later loads have brought had no say in the types of these.
        self._expected = replace(constraints_of(table.record), large_integers=frozenset())
        self._batches: dict[int, Batch] = {}
        self._inexact: dict[str, int] = defaultdict(int)
        """The rows that stay lost, by the reason."""

    def run(self, damaged: list[_Span]) -> int:
        spans = [span for span in damaged if self._can_be_read(span)]
        with writing(self._cluster, self._table.record.group) as writes:
            if self._table.record.group.space is None:
                written = self._write_buckets(writes, spans)
            else:
                written = self._write_layer(writes, spans)
            if written:
                self._publish(writes, written)
        way_out = "--replace loads the table anew"
        if self._table.record.unique:
            way_out = "--again then adds the input's rows that the table lacks"
        for reason, rows in self._inexact.items():
            notice(
                f"{self._table.owner} has lost {counted(rows, 'row')} that cannot be brought back"
                f" exactly: {reason}. `cohabit repair --give-up` goes on without them, and"
                f" {way_out}"
            )
        return sum(span.lost_rows for span, _ in written)

    def _can_be_read(self, span: _Span) -> bool:
        loads = [load for load in self._loads if span.covers(load)]
        if any(hole.group != self._table.record.group.name for hole in span.holes):
            reason = "the table has had a delete, upsert or rebucket since they were given up"
            if self._table.record.unique:
                reason = "the table has changed since they were given up"
        elif any(load.action in ("earlier", "bring back") for load in loads):
            reason = "how they were loaded is not known, as that was in format 1 or another branch"
        elif any(not load.contents and load.added_rows for load in loads):
            reason = "their files also had rows from a frame or a query"
        elif any(load.number < self._retyped_by for load in loads):
            reason = "a column has changed its type, or taken another's name, since their load"
        elif missing := list({c.source: None for load in loads for c in self._missing(load)}):
            listed = ", ".join(missing[:_MOST_NAMED])
            more = " and more, which `cohabit history` lists" if missing[_MOST_NAMED:] else ""
            reason = f"their files also had rows of {listed}{more}; load those with it"
        else:
            return True
        self._inexact[reason] += span.lost_rows
        return False

    def _missing(self, load: Version) -> list[Content]:
        found = self._batch(load).contents
        return [
            content
            for content in load.contents
            if not any(content.digest == each.digest or _may_begin(content, each) for each in found)
        ]

    def _batch(self, load: Version) -> Batch:
        if load.number not in self._batches:
            before = [c for each in self._loads if each.number < load.number for c in each.contents]
            stored = load.read_options or {}
            remembered = dict(stored.get(REMEMBERED, self._expected.shape_options))
            spellings = remembered.pop("spellings", ())
            source = self._source.as_read(stored)
            expected = replace(self._expected, shape_options=remembered, spellings=spellings)
            self._batches[load.number] = Batch(
                source, expected, before, is_replacing=True, only=load.contents
            )
        return self._batches[load.number]

    def _rows(self, spans: Sequence[_Span]) -> Iterator[tuple[Version, pa.Table]]:
        for load in self._loads:
            if any(span.covers(load) for span in spans) and load.contents:
                batch = self._batch(load)
                # The first passes only settle the types.
                while sum(1 for _ in batch.pieces()) and not batch.is_final():
                    self._progress("reading", 0)
                yield from ((load, piece.table) for piece in batch.pieces() if piece.table.num_rows)

    def _write_buckets(
        self, writes: GroupWrite, spans: list[_Span]
    ) -> list[tuple[_Span, list[Run]]]:
        record, counts = self._table.record, Counter[int]()
        scratch = scratch_directory(self._cluster.directory)
        with closing(Partitioner([SLOT], lambda _: max(1, len(spans)), scratch)) as rows:
            for load, table in self._rows(spans):
                slot_of = np.full(record.group.buckets, -1, np.int32)
                for slot, span in enumerate(spans):
                    if span.covers(load):
                        slot_of[span.bucket] = slot
                slots = slot_of[bucket_numbers(table, record.key, record.group.buckets)]
                counts.update(dict(enumerate(np.bincount(slots[slots >= 0]).tolist())))
                table = table.append_column(SLOT, arrays.arrow(slots))
                rows.add(table.filter(arrays.arrow(slots >= 0)), None)
            rows.finish()
            layout = RunLayout.of(record)
            exact = {n: span for n, span in enumerate(spans) if self._is_exact(span, counts[n])}
            if not exact:
                return []
            runs = write_runs(
                writes.to(record.name),
                record.group.data_set,
                rows,
                layout,
                lambda slot: record.group.locator(spans[slot].bucket) if record.colocate else None,
                partial(self._progress, "writing"),
                slots={slot: span.bucket for slot, span in exact.items()},
            )
        # The runs come in the order of their slots, and each slot has as many rows as its span.
        left, written = iter(runs), []
        for span in exact.values():
            own: list[Run] = []
            while own_rows(own) < span.rows:
                own.append(next(left))
            written.append((span, own))
        return written

    def _write_layer(self, writes: GroupWrite, spans: list[_Span]) -> list[tuple[_Span, list[Run]]]:
        if not spans:
            return []
        record = self._table.record
        with closing(self._layers.buffer(scratch_directory(self._cluster.directory))) as rows:
            for _, table in self._rows(spans):
                rows.add(table, None)
            layout = RunLayout.of(record)
            runs = rows.write(writes, record.name, layout, record.colocate, self._progress)
        return [(spans[0], runs)] if self._is_exact(spans[0], own_rows(runs)) else []

    def _is_exact(self, span: _Span, rows: int) -> bool:
        if rows != span.rows:
            reason = "the input has other rows than their files had, as after a delete or an upsert"
            if self._table.record.unique:
                reason += ", or where duplicates were left out"
            self._inexact[reason] += span.lost_rows
        return rows == span.rows

    def _publish(self, writes: GroupWrite, written: list[tuple[_Span, list[Run]]]) -> None:
        name, new = self._table.record.name, []
        for span, runs in written:
            places = [*(run.position or 0 for run in span.runs), *(h.position for h in span.holes)]
            loads = (span.first, span.last)
            new += [replace(run, loads=loads) for run in in_place_of(places, runs)]
        filled = Counter(hole for span, _ in written for hole in span.holes)
        with writes.publishing(new) as (db, commit):
            last = versions.latest(db, name)
            if last is None or filled - Counter(last.holes) or last.group != writes.group.name:
                raise changed_meanwhile(name)
            swap(db, commit, name, [run for span, _ in written for run in span.runs], new)
            holes = list((Counter(last.holes) - filled).elements())
            versions.record(db, name, commit, Change("refill", holes=holes))


def _may_begin(content: Content, longer: Content) -> bool:
    """Tell whether `content` may be the start of `longer`, as a log is of its grown copy."""
    is_alike = content.head_digest == longer.head_digest or content.source == longer.source
    return is_alike and content.size < longer.size
