"""Reads a run through its key directory: just some rows, and the key without decoding it."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from contextlib import suppress
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int32s
from cohabit.files.runtime.caches import RecentItems
from cohabit.files.runtime.reader import OpenFile, Reader
from cohabit.tables.layout import key_directory
from cohabit.tables.layout.directory_index import ColumnPages, KeyDirectory, parse
from cohabit.tables.layout.key_directory import (
    ENCODING,
    FIRST_ROW,
    INDICES,
    MAGIC,
    DamageError,
    Key,
)
from cohabit.tables.layout.ordering import changes
from cohabit.tables.read.damage import blaming
from cohabit.tables.read.pages import Pages

_MOST_VERIFIED = 256


class _Directories(RecentItems[KeyDirectory | None]):
    """Parsed key directories. Files never change, and checksums tell those of two stores apart."""

    most = 2048


def directory_of(reader: Reader, run: Run) -> KeyDirectory | None:
    if run.to_sort_by or run.bounds:
        return None
    identity = (run.file.path, run.file.checksums, run.rows)
    kept = reader.caches.get(_Directories)
    with suppress(KeyError):
        return kept[identity]
    with blaming(run):
        found = kept[identity] = _read_directory(reader.open(run.file), run)
    return found


def _read_directory(source: OpenFile, run: Run) -> KeyDirectory | None:
    size = run.file.size
    end = key_directory.footer_start(source.between(max(0, size - 8), size).to_pybytes(), size)
    trailer = source.between(max(0, end - 4 - len(MAGIC)), max(0, end)).to_pybytes()
    if trailer[4:] != MAGIC:
        return None
    end -= len(trailer)
    if (start := end - int.from_bytes(trailer[:4], "little")) < 0:
        raise DamageError("its key directory is longer than the file")
    # A copy is aligned, and does not hold on to the blocks around it.
    return parse(pa.py_buffer(source.between(start, end).to_pybytes()), start, run.rows)


class DirectoryReader:
    """One task's access to a run that has a directory. Its methods raise `DamageError`."""

    def __init__(self, reader: Reader, run: Run, directory: KeyDirectory) -> None:
        self.directory = directory
        self._run = run
        self._source = reader.open(run.file)
        self._groups: dict[int, pa.RunEndEncodedArray] = {}
        """The keys of some row groups, which are kept until their rows are read."""

    def has(self, name: str) -> bool:
        return names.fold(name) in self.directory.columns

    def first_row(self, key: Key) -> int:
        """Return the first row whose key is not below `key`. Nulls are below all."""
        rows, mark = self.directory.mark_rows, bisect_left(self.directory.mark_keys, key)
        # A mark is trusted only once it has been compared with its group's keys.
        for row in rows[max(0, mark - 1) : mark + 1]:
            if row // self.directory.group_rows not in self.directory.verified:
                self._keys_of(row // self.directory.group_rows)
        if mark == len(rows):
            return self._run.rows
        if mark == 0 or rows[mark - 1] + 1 == rows[mark]:
            return rows[mark]
        number = rows[mark] // self.directory.group_rows
        group = self._keys_of(number)
        keys = key_directory.ordered(group.values)
        below = bisect_left(range(len(keys)), key, key=lambda index: keys[index].as_py())
        return int(self.directory.groups[number].start + group.run_ends[below - 1].as_py())

    def columns(self, wanted: Sequence[str], rows: range, time: str | None) -> list[arrays.Column]:
        """Read some columns. The key is run-end encoded unless it has nulls; text may be coded.

        `time` is the column by which the rows of each key are sorted, if there is one.
        """
        found = {names.fold(name): self._column(name, rows) for name in wanted}
        keys = found.get(names.fold(self.directory.key.name))
        times, verified = found.get(names.fold(time)) if time else None, self.directory.verified
        if keys is not None and times is not None and rows not in verified:
            _check_times(keys, times)
            if len(verified) < _MOST_VERIFIED:
                verified.add(rows)
        return list(found.values())

    def _column(self, name: str, rows: range) -> arrays.Column:
        if names.fold(name) == names.fold(self.directory.key.name):
            return self._keys(rows)
        column = self.directory.columns[names.fold(name)]
        chunks = [self._values(column, part) for part in self._by_group(rows)]
        return _chunked(list(map(arrays.decoded, chunks)) if column.has_plain_text else chunks)

    def _by_group(self, rows: range) -> list[range]:
        step = self.directory.group_rows
        firsts = range(rows.start - rows.start % step, rows.stop, step)
        return [range(max(first, rows.start), min(first + step, rows.stop)) for first in firsts]

    def _keys(self, rows: range) -> arrays.Column:
        chunks, nulls = [], 0
        for part in self._by_group(rows):
            number = part.start // self.directory.group_rows
            start = self.directory.groups[number].start
            nulls += max(0, min(start, part.stop) - part.start)
            if part.stop > start:
                chunks.append(self._keys_of(number)[max(0, part.start - start) : part.stop - start])
            if part.stop == self.directory.groups[number].stop:
                self._groups.pop(number, None)
        if not nulls:
            return _chunked(chunks)
        plain = [arrays.contiguous(arrays.decoded(chunk)) for chunk in chunks]
        return pa.chunked_array([pa.nulls(nulls, self.directory.key.type), *plain])

    def _keys_of(self, number: int) -> pa.RunEndEncodedArray:
        if number not in self._groups:
            keys, ends = self._read_keys(number)
            if number not in self.directory.verified:
                self._check_keys(number, key_directory.ordered(keys), ends)
                self.directory.verified.add(number)
            self._groups[number] = arrays.run_end_encoded(keys, ends)
        return self._groups[number]

    def _check_keys(self, number: int, keys: pa.Array, ends: Int32s) -> None:
        """Require that a group's keys ascend, divide its rows, and agree with its marks."""
        group, rows = self.directory.groups[number], self.directory.mark_rows
        is_valid = len(keys) == len(ends) == group.keys and not keys.null_count
        is_valid = is_valid and ends[0] > 0 and ends[-1] == group.stop - group.start
        if is_valid and (ends[1:] > ends[:-1]).all():
            marks = slice(bisect_left(rows, group.start), bisect_left(rows, group.stop))
            places = ends.searchsorted(
                (np.array(rows[marks]) - group.start).astype(np.int32), "right"
            )
            is_marked = (
                keys.take(arrays.arrow(places)).to_pylist() == self.directory.mark_keys[marks]
            )
            if is_marked and not pc.less(keys[:-1], keys[1:]).false_count:
                return
        raise DamageError("its key directory has keys or rows that are out of order")

    def _read_keys(self, number: int) -> tuple[pa.Array, Int32s]:
        group, kind = self.directory.groups[number], self.directory.key.type
        column = self.directory.columns[names.fold(self.directory.key.name)]
        if not group.offset:
            given = self._values(column, range(group.start, group.stop))
            if given.null_count:
                raise DamageError("its key directory has keys for rows that have none")
            values = arrays.integers(given)
            firsts = np.flatnonzero(changes([values]))
            ends = np.append(firsts[1:], len(values)).astype(np.int32)
            return arrays.arrow(values.take(firsts), kind), ends
        width = 0 if is_bytes(kind) else kind.byte_width
        stored = self._source.between(group.offset, group.offset + group.keys * (4 + width))
        ends = np.frombuffer(stored, np.int32, group.keys).copy()
        if width:
            numbers = np.frombuffer(stored, f"i{width}", offset=4 * group.keys)
            return arrays.arrow(numbers.copy(), kind), ends
        if (page := column.dictionaries.get(number * self.directory.group_rows)) is None:
            raise DamageError("its key directory lacks the keys of a row group")
        return self._decoded(column, [page]).dictionary, ends

    def _values(self, column: ColumnPages, rows: range) -> pa.Array:
        """Decode some rows of one row group."""
        first = bisect_right(column.listed, rows.start, key=itemgetter(FIRST_ROW)) - 1
        wanted = column.listed[
            first : bisect_left(column.listed, rows.stop, key=itemgetter(FIRST_ROW))
        ]
        skipped = rows.start - wanted[0][FIRST_ROW]
        if wanted[0][ENCODING] == INDICES:
            wanted.insert(
                0, column.dictionaries[rows.start - rows.start % self.directory.group_rows]
            )
        return self._decoded(column, wanted).slice(skipped, len(rows))

    def _decoded(self, column: ColumnPages, listed: list[list[int]]) -> pa.Array:
        pages = Pages(listed, column.type, column.compression)
        return pages.decode([self._source.between(*span) for span in pages.spans])


def _check_times(keys: arrays.Column, times: arrays.Column) -> None:
    """Require that time goes back only where a key ends. A misplaced end seldom passes."""
    if not (pa.types.is_run_end_encoded(keys.type) and pa.types.is_timestamp(times.type)):
        return
    for own, part in zip(arrays.chunks_of(keys), arrays.chunks_of(times), strict=True):
        values = arrays.integers(part)
        if part.null_count:
            values = np.where(arrays.valid(part), values, -(2**63))
        goes_back = values[1:] < values[:-1]
        goes_back[arrays.run_ends(own)[1][:-1] - 1] = False
        if goes_back.any():
            raise DamageError("the rows of a key are not in the order of their times")


def _chunked(chunks: list[pa.Array]) -> arrays.Column:
    return chunks[0] if len(chunks) == 1 else pa.chunked_array(chunks)
