"""Finds the rows of one bucket that have the same key and unique values as others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.common.compiled import Bytes, Int32s, Int64s, Mask
from cohabit.common.units import MIB
from cohabit.files.runtime.caches import RecentItems
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import Reader
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.layout.key_directory import ordered
from cohabit.tables.layout.ordering import numbered
from cohabit.tables.layout.unique_index import (
    HashedValues,
    ReadBytes,
    UniqueIndex,
    index_columns,
    read_index,
)
from cohabit.tables.read.block_digests import checksums_at_once
from cohabit.tables.read.damage import DamagedRunError, blaming
from cohabit.tables.read.scan import MOST_LOOK_UPS, Scan, read_pieces
from cohabit.tables.read.slices import HotKey, key_slices, slice_bytes
from cohabit.tables.read.snapshot import by_bucket

_PIECE_BYTES = 32 * MIB


class _Indexes(RecentItems[UniqueIndex | None]):
    """The headers of runs' indexes."""

    most = 8192


class _FirstLists(RecentItems[tuple[Int32s, Bytes]]):
    """The part of the last indexes that each load searches, for a process that loads often."""

    most = 64 * MIB

    def size_of(self, value: tuple[Int32s, Bytes]) -> int:
        return max(value[0].nbytes + value[1].nbytes, self.most // 8192)


@dataclass(frozen=True)
class Uniqueness:
    """The columns in which no two rows of a table are all alike."""

    schema: pa.Schema
    """The key and the unique columns, with the types in which they are compared."""
    key: tuple[str, ...]
    unique: tuple[str, ...]

    @classmethod
    def of(cls, schema: pa.Schema, key: tuple[str, ...], unique: tuple[str, ...]) -> "Uniqueness":
        return cls(pa.schema(map(schema.field, dict.fromkeys((*key, *unique)))), key, unique)

    def new_rows(
        self, reader: Reader, tables: Sequence[pa.Table], stored: Sequence[Run]
    ) -> list[pa.Table]:
        """Leave out each row that an earlier one or one of the `stored` runs has already."""
        values = self._hashed(tables)
        is_known = np.zeros(len(values.rows), np.bool_)
        is_known[values.repeats()] = True
        # A retry is most likely of the newest rows.
        for run in reversed(stored):
            places = self._candidates(reader, run, values)
            if len(places := places[~is_known[places]]):
                is_known[places] = self._are_in(reader, run, values, places)
        stays = np.ones(sum(table.num_rows for table in tables), np.bool_)
        stays[values.rows[is_known]] = False
        masks = np.split(stays, np.cumsum([table.num_rows for table in tables[:-1]], dtype=int))
        return [
            table if own.all() else arrays.by_rows(table).filter(arrays.arrow(own))
            for table, own in zip(tables, masks, strict=True)
            if own.any()
        ]

    def count_repeats(
        self, cluster: Cluster, runs: Sequence[Run], on_progress: Callable[[float], None]
    ) -> int:
        """Count the rows of some runs that repeat another, with a task for each bucket."""
        tasks = [
            Task(partial(self._repeats, own), [run.file for run in own])
            for own in by_bucket(runs).values()
        ]
        return sum(run_tasks(cluster, tasks, TaskMetrics(), on_progress))

    def _repeats(self, runs: Sequence[Run], task: TaskContext) -> Iterator[int]:
        """Count the rows of one bucket's runs that repeat another, a part at a time."""
        for tables in filter(None, self._parts(self._scan(runs), task)):
            yield len(self._hashed(tables).repeats())

    def check_index(self, reader: Reader, run: Run, table: pa.Table) -> None:
        """Require that a run's index rules out none of some rows that the run has."""
        values = self._hashed([table])
        if len(self._candidates(reader, run, values)) < len(values.rows):
            raise DamagedRunError(run.file.name, "its index of unique values lacks some rows")

    def _parts(self, scan: Scan, task: TaskContext) -> Iterator[list[pa.Table]]:
        """Read rows in parts that fit in memory, and that keep equal rows together."""
        if not self.key:
            yield list(read_pieces(task.reader, scan, _PIECE_BYTES))
            return
        for part in key_slices(task, [scan]):
            if not isinstance(part, HotKey):
                yield part.pop()
                continue
            size = sum(len(rows) * scan.row_bytes(run) for run, rows in part.places[0])
            passes = ceil(size / slice_bytes(task))
            for number in range(passes):
                yield [self._share(piece, number, passes) for piece in part.pieces(0)]

    def _share(self, table: pa.Table, number: int, count: int) -> pa.Table:
        values = self._hashed([table])
        rows = values.rows[values.hashes % count == number]
        return arrays.by_rows(table).take(arrays.arrow(rows))

    def _candidates(self, reader: Reader, run: Run, values: HashedValues) -> Int64s:
        """Return the places of the rows that the run's index cannot rule out."""
        identity, read = (run.file.path, run.file.checksums), _bytes_of(reader, run)
        headers, kept = reader.caches.get(_Indexes), reader.caches.get(_FirstLists)
        with blaming(run):
            if is_first_use := (index := headers.get(identity)) is None:
                index = headers[identity] = read_index(read, run.file.size)
            if index is None or index.columns != self._indexed:
                return np.arange(len(values.rows))
            if not len(places := index.in_range(values)):
                return places
            if (lists := kept.get(identity)) is None:
                lists = index.first_lists(read)
                # A process that loads once is faster if it can use the memory again.
                if not is_first_use:
                    kept[identity] = lists
            return index.matching(values.hashes, places, lists, read)

    def _are_in(self, reader: Reader, run: Run, values: HashedValues, places: Int64s) -> Mask:
        """Compare some rows with those of a run. For a few keys, only their pages are read."""
        wanted, hashes = values.at(places), np.sort(values.hashes[places])
        scan, found = self._scan([run]), np.zeros(len(places), np.bool_)
        if self.key:
            keys = arrays.decoded(values.columns[0].take(arrays.arrow(places))).unique()
            if len(keys) <= MOST_LOOK_UPS and not keys.null_count:
                scan = replace(scan, keys=frozenset(ordered(keys).to_pylist()))
        for piece in read_pieces(reader, scan, _PIECE_BYTES):
            stored = self._hashed([piece])
            if len(alike := stored.with_hashes(hashes)):
                pairs = zip(wanted, stored.at(alike), strict=True)
                numbers = numbered([pa.concat_arrays(pair) for pair in pairs])
                found |= np.isin(numbers[: len(places)], numbers[len(places) :])
        return found

    @cached_property
    def _indexed(self) -> list[list[str]]:
        return index_columns(self.schema, self.key, self.unique)

    def _scan(self, runs: Sequence[Run]) -> Scan:
        return Scan(runs, self.schema, self.key, only_copies=True)

    def _hashed(self, tables: Sequence[pa.Table]) -> HashedValues:
        own = [conform(table, self.schema, keep_dictionaries=True) for table in tables]
        return HashedValues(arrays.concatenate(own), self.key, self.unique)


def _bytes_of(reader: Reader, run: Run) -> ReadBytes:
    return reader.open(run.file, checksums_at_once).between
