"""Reads the runs of one bucket: through their key directories, and with Arrow where those end."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.column_types import conform
from cohabit.common.units import MIB
from cohabit.files.runtime.reader import Reader
from cohabit.tables.layout.key_directory import Key, KeyDirectory
from cohabit.tables.read.arrow_files import COLUMNS_AT_ONCE, read_all, read_steps
from cohabit.tables.read.directories import DirectoryReader, directory_of

MOST_LOOK_UPS = 16
"""For more keys, reading their buckets whole is as fast."""
_FEWEST_STEP_BYTES = MIB
_SMALL_STEP = 16_384


class KeyRange(NamedTuple):
    """The rows whose key's first column is from `low` on, and below `high`."""

    low: Key | None = None
    """None includes the nulls."""
    high: Key | None = None

    def has(self, key: Key) -> bool:
        is_below = self.low is not None and key < self.low  # type: ignore[operator]
        return not is_below and (self.high is None or key < self.high)  # type: ignore[operator]

    def of_keys(self, keys: Iterable[Key]) -> list["KeyRange"]:
        """A range for each of them that is in this one."""
        inside = sorted(filter(self.has, set(keys)))
        return [KeyRange(key, key + b"\0" if isinstance(key, bytes) else key + 1) for key in inside]


@dataclass(frozen=True)
class Scan:
    """Some columns of one table's runs in one bucket. Text may come back as dictionaries."""

    runs: Sequence[Run]
    schema: pa.Schema
    key: tuple[str, ...]
    share_of_columns: float = 1.0
    keys: frozenset[Key] | None = None
    """Rows whose key begins with none of these may be left out."""
    key_range: KeyRange = KeyRange()  # noqa: RUF009 - it is a tuple
    """Rows outside it must be. It is narrowed only where all runs have directories."""

    @property
    def memory_bytes(self) -> float:
        return sum(run.memory_bytes for run in self.runs) * self.share_of_columns

    @property
    def has_few_keys(self) -> bool:
        return self.keys is not None and len(self.keys) <= MOST_LOOK_UPS

    @property
    def wanted_bytes(self) -> float:
        """For sharing out work, where a look-up counts for nothing."""
        return 0 if self.has_few_keys else self.memory_bytes

    def row_bytes(self, run: Run) -> float:
        return max(1, run.memory_bytes * self.share_of_columns / run.rows)

    def is_look_up(self, reader: Reader) -> bool:
        return self.has_few_keys and all(sorted_directory(reader, run, self) for run in self.runs)


def sorted_directory(reader: Reader, run: Run, scan: Scan) -> KeyDirectory | None:
    """The run's directory, if it is one of the scan's key."""
    directory = directory_of(reader, run) if scan.key else None
    is_of_key = directory and names.fold(directory.key.name) == names.fold(scan.key[0])
    return directory if is_of_key else None


class RunReader:
    """Reads stretches of one run. That is fastest if each begins where the last one ended."""

    def __init__(self, reader: Reader, run: Run, scan: Scan) -> None:
        self.run = run
        self.scan = scan
        self._reader = reader
        directory = directory_of(reader, run)
        self._indexed = DirectoryReader(reader, run, directory) if directory else None
        is_narrow = len(scan.schema) <= COLUMNS_AT_ONCE
        self._own = [
            name
            for name in scan.schema.names
            if is_narrow and self._indexed and self._indexed.has(name)
        ]
        self._others = [field for field in scan.schema if field.name not in self._own]
        self._has_types = directory is not None and all(
            directory.columns[names.fold(field.name)].type == field.type
            for field in scan.schema
            if field.name in self._own
        )
        self.close()

    def close(self) -> None:
        """Let go of what Arrow has read ahead. A later read opens the file again."""
        self._steps: Iterator[pa.Table] = iter(())
        self._pending: pa.Table = None
        self._next_row = -1

    def rows_in(self, keys: KeyRange) -> range:
        if keys == KeyRange():
            return range(self.run.rows)
        assert self._indexed is not None
        start = 0 if keys.low is None else self._indexed.first_row(keys.low)
        return range(
            start, self.run.rows if keys.high is None else self._indexed.first_row(keys.high)
        )

    def read(self, rows: range) -> pa.Table:
        """The key's first column may be run-end encoded, with an entry for each key."""
        columns = [self._indexed.column(name, rows) for name in self._own if self._indexed]
        if columns and not self._others:
            table = pa.Table.from_arrays(columns, self._own)
            return table if self._has_types else _conformed(table, self.scan)
        others = self._by_arrow(rows)
        if not columns:
            return _conformed(others, self.scan)
        table = pa.Table.from_arrays(
            [*columns, *others.columns], [*self._own, *others.column_names]
        )
        return _conformed(table, self.scan)

    def _by_arrow(self, rows: range) -> pa.Table:
        schema = pa.schema(self._others)
        if len(rows) == self.run.rows:
            return read_all(self._reader, self.run, schema)
        if rows.start != self._next_row:
            rest, row_bytes = range(rows.start, self.run.rows), self.scan.row_bytes(self.run)
            step = max(len(rows), _fewest_rows(row_bytes))
            self._steps = read_steps(self._reader, self.run, schema, rest, step, row_bytes)
            self._pending = next(self._steps)
        if not self._pending.num_columns:
            # The run is older than these columns, and a table with none loses count of its rows.
            self._next_row = rows.stop
            return pa.table({schema.names[0]: pa.nulls(len(rows))})
        parts = [self._pending]
        while sum(map(len, parts)) < len(rows):
            parts.append(next(self._steps))
        table = pa.concat_tables(parts)
        self._pending, self._next_row = table[len(rows) :], rows.stop
        return table[: len(rows)]


def read_whole(reader: Reader, run: Run, scan: Scan) -> pa.Table:
    """All rows of the run, whatever keys the scan is narrowed to."""
    return arrays.by_rows(RunReader(reader, run, scan).read(range(run.rows)))


def read_pieces(reader: Reader, scan: Scan, piece_bytes: int) -> Iterator[pa.Table]:
    """The rows, in order. No piece has rows of two runs."""
    return map(arrays.by_rows, encoded_pieces(reader, scan, piece_bytes))


def encoded_pieces(reader: Reader, scan: Scan, piece_bytes: int) -> Iterator[pa.Table]:
    """As `read_pieces`, but the key may be run-end encoded."""
    is_look_up = scan.is_look_up(reader)
    ranges = scan.key_range.of_keys(scan.keys or ()) if is_look_up else [scan.key_range]
    for run in scan.runs:
        source, step = RunReader(reader, run, scan), 1 + int(piece_bytes / scan.row_bytes(run))
        for rows in filter(None, map(source.rows_in, ranges)):
            if step < min(len(rows), _SMALL_STEP):
                yield from read_range(reader, run, scan, rows, step)
                continue
            for start in range(0, len(rows), step):
                yield source.read(rows[start : start + step])


def read_range(reader: Reader, run: Run, scan: Scan, rows: range, step: int) -> Iterator[pa.Table]:
    """For small steps, of which a page has many."""
    tables = read_steps(reader, run, scan.schema, rows, step, scan.row_bytes(run))
    return (_conformed(table, scan) for table in tables)


def _conformed(table: pa.Table, scan: Scan) -> pa.Table:
    return conform(table, scan.schema, keep_dictionaries=True)


def joined(tables: Sequence[pa.Table], schema: pa.Schema) -> pa.Table:
    """The tables of a slice, one after another."""
    return arrays.concatenate(tables) if tables else arrays.empty_table(schema)


def _fewest_rows(row_bytes: float) -> int:
    """A step of Arrow's reader should be worth its call."""
    return 1 + int(_FEWEST_STEP_BYTES / row_bytes)
