"""Reads a run through its key directory: just some rows, and the key without decoding it."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int32s
from cohabit.common.units import MIB
from cohabit.files.runtime.caches import RecentItems
from cohabit.files.runtime.reader import OpenFile, Reader
from cohabit.tables.layout import key_directory
from cohabit.tables.layout.directory_index import ColumnPages, KeyDirectory, parse
from cohabit.tables.layout.key_directory import (
    MAGIC,
    DamageError,
    Key,
)
from cohabit.tables.layout.ordering import changes
from cohabit.tables.layout.unique_index import index_start
from cohabit.tables.read.block_digests import checksums_at_once
from cohabit.tables.read.damage import blaming
from cohabit.tables.read.pages import Part, decode

_MOST_VERIFIED = 256
KEPT_KEY_BYTES = 64 * MIB
_LEAST_KEPT_BYTES = KEPT_KEY_BYTES // 2048


class _Directories(RecentItems[KeyDirectory | None]):
    """Parsed key directories. Files never change, and checksums tell those of two stores apart."""

    most = 2048


class _GroupKeys:
    """The keys of one row group, each with the row after its last."""

    def __init__(self, keys: pa.Array, ends: Int32s, is_ascii: bool) -> None:
        self.encoded, self.is_ascii = arrays.run_end_encoded(keys, ends), is_ascii
        self.size: int = keys.get_total_buffer_size() + ends.nbytes
        self._whole, self._ends = (keys, ends), ends.data
        parts = arrays.offsets_and_bytes(keys) if is_bytes(keys.type) else [arrays.integers(keys)]
        self._parts: list[Any] = [part.data for part in parts]

    def between(self, start: int, stop: int) -> tuple[pa.Array, Int32s]:
        if start == 0 and stop == self._ends[-1]:
            return self._whole
        first, last = bisect_right(self._ends, start), bisect_left(self._ends, stop)
        ends = self._whole[1][first : last + 1] - start
        ends[-1] = stop - start
        return self._whole[0].slice(first, len(ends)), ends

    def rows_below(self, key: Key) -> int:
        if isinstance(key, bytes):
            offsets, data = self._parts
            places = range(len(self._ends))
            below = bisect_left(places, key, key=lambda n: bytes(data[offsets[n] : offsets[n + 1]]))
        else:
            below = bisect_left(self._parts[0], key)
        return self._ends[below - 1] if below else 0


class _KeptKeys(RecentItems[_GroupKeys]):
    """The keys of the row groups that were used last, for look-ups and for a bucket's shares."""

    most = KEPT_KEY_BYTES

    def size_of(self, value: _GroupKeys) -> int:
        # With its directory, a group of few keys takes more than they do.
        return max(value.size, _LEAST_KEPT_BYTES)


def directory_of(reader: Reader, run: Run) -> KeyDirectory | None:
    if run.to_sort_by or run.bounds:
        return None
    identity = (run.file.path, run.file.checksums, run.rows)
    kept = reader.caches.get(_Directories)
    try:
        return kept[identity]
    except KeyError:
        pass
    with blaming(run):
        found = kept[identity] = _read_directory(reader.open(run.file), run)
    return found


def _read_directory(source: OpenFile, run: Run) -> KeyDirectory | None:
    size = run.file.size
    end = key_directory.footer_start(source.between(max(0, size - 8), size).to_pybytes(), size)
    end = index_start(source.between, end)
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

    def __init__(
        self, reader: Reader, run: Run, directory: KeyDirectory, *, keeps_keys: bool = True
    ) -> None:
        self.directory = directory
        self.is_ascii = True
        """Whether all text so far has been ASCII."""
        self._run = run
        self._read = reader.open(run.file, checksums_at_once).between
        self._kept = reader.caches.get(_KeptKeys) if keeps_keys and not reader.is_frugal else None
        self._groups: dict[int, _GroupKeys] = {}
        """The keys of some row groups, which are held until their rows are read."""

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
        return self.directory.groups[number].start + self._keys_of(number).rows_below(key)

    def columns(self, wanted: Iterable[str], rows: range, time: str | None) -> list[arrays.Column]:
        """Read columns by folded name. The key is run-end encoded unless it has nulls.

        Text may be coded. `time` is the column by which the rows of each key are sorted, if any.
        """
        directory, parts = self.directory, self._by_group(rows)
        found, keys = {}, None
        for name in wanted:
            if (column := directory.columns[name]) is directory.key_pages:
                found[name] = keys = self._keys(parts)
                continue
            chunks = [self._values(column, part) for part in parts]
            found[name] = _chunked(
                list(map(arrays.decoded, chunks)) if column.has_plain_text else chunks
            )
        if (times := _unverified_times([(self, rows)], found, time)) is not None:
            _verify_times([(self, rows)], self._keys(parts) if keys is None else keys, times)
        return list(found.values())

    def _by_group(self, rows: range) -> list[range]:
        step = self.directory.group_rows
        if rows.start % step + len(rows) <= step:
            return [rows]
        firsts = range(rows.start - rows.start % step, rows.stop, step)
        return [range(max(first, rows.start), min(first + step, rows.stop)) for first in firsts]

    def _keys(self, parts: list[range]) -> arrays.Column:
        chunks, nulls = [], 0
        for part in parts:
            number = part.start // self.directory.group_rows
            start, stop, _, _ = self.directory.groups[number]
            nulls += max(0, min(start, part.stop) - part.start)
            if part.stop > start:
                keys, first = self._keys_of(number).encoded, max(start, part.start)
                is_whole = part.stop - first == stop - start
                chunks.append(keys if is_whole else keys.slice(first - start, part.stop - first))
            if part.stop == stop:
                self._groups.pop(number, None)
        if not nulls:
            return _chunked(chunks)
        plain = [arrays.contiguous(arrays.decoded(chunk)) for chunk in chunks]
        return pa.chunked_array([pa.nulls(nulls, self.directory.key.type), *plain])

    def _key_ends(self, rows: range) -> tuple[pa.Array, Int32s]:
        """Return the keys of some rows of one row group, and the end of each among those rows."""
        number = rows.start // self.directory.group_rows
        keys, (start, stop, _, _) = self._keys_of(number), self.directory.groups[number]
        if rows.stop == stop:
            del self._groups[number]
        return keys.between(rows.start - start, rows.stop - start)

    def _keys_of(self, number: int) -> _GroupKeys:
        found = self._groups.get(number) or (
            self._kept and self._kept.get((self.directory, number))
        )
        if not found:
            keys, ends, is_ascii = self._read_keys(number)
            if number not in self.directory.verified:
                self._check_keys(number, key_directory.ordered(keys), ends)
                self.directory.verified.add(number)
            found = _GroupKeys(keys, ends, is_ascii)
            if self._kept:
                self._kept[self.directory, number] = found
        self._groups[number] = found
        self.is_ascii &= found.is_ascii
        return found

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

    def _read_keys(self, number: int) -> tuple[pa.Array, Int32s, bool]:
        group, kind = self.directory.groups[number], self.directory.key.type
        column = self.directory.key_pages
        if not group.offset:
            given = self._values(column, range(group.start, group.stop))
            if given.null_count:
                raise DamageError("its key directory has keys for rows that have none")
            values = arrays.integers(given)
            firsts = np.flatnonzero(changes([values]))
            ends = np.append(firsts[1:], len(values)).astype(np.int32)
            return arrays.arrow(values.take(firsts), kind), ends, True
        width = 0 if is_bytes(kind) else kind.byte_width
        stored = self._read(group.offset, group.offset + group.keys * (4 + width))
        ends = np.frombuffer(stored, np.int32, group.keys).copy()
        if width:
            numbers = np.frombuffer(stored, f"i{width}", offset=4 * group.keys)
            return arrays.arrow(numbers.copy(), kind), ends, True
        if (page := column.dictionaries.get(number * self.directory.group_rows)) is None:
            raise DamageError("its key directory lacks the keys of a row group")
        found, is_ascii = decode([Part(column, self._read, range(0), page, range(0))])
        return found.dictionary, ends, is_ascii

    def _values(self, column: ColumnPages, rows: range) -> pa.Array:
        """Decode some rows of one row group."""
        found, is_ascii = decode([Part.of(column, self._read, rows)])
        self.is_ascii &= is_ascii
        return found


_Spans = Sequence[tuple[DirectoryReader, range]]


def read_joined(
    spans: _Spans, wanted: Iterable[str], time: str | None
) -> tuple[list[pa.Array], bool]:
    """Read rows of several runs to one array a column, and tell whether all text is ASCII.

    The runs must have the same types and key, and the rows no null key.
    """
    groups = [(source, part) for source, rows in spans for part in source._by_group(rows)]
    found, keys, is_ascii, first = {}, None, True, spans[0][0].directory
    for name in wanted:
        if first.columns[name] is first.key_pages:
            found[name] = keys = _joined_keys(groups)
        else:
            parts = [
                Part.of(each.directory.columns[name], each._read, rows) for each, rows in groups
            ]
            found[name], is_own_ascii = decode(parts)
            is_ascii &= is_own_ascii
    if (times := _unverified_times(spans, found, time)) is not None:
        _verify_times(spans, _joined_keys(groups) if keys is None else keys, times)
    return list(found.values()), is_ascii and all(source.is_ascii for source, _ in spans)


def _joined_keys(groups: _Spans) -> pa.RunEndEncodedArray:
    keys, ends = zip(*(source._key_ends(rows) for source, rows in groups), strict=True)
    lengths = np.array([len(rows) for _, rows in groups], np.int32)
    shifted = (lengths.cumsum(dtype=np.int32) - lengths).repeat(list(map(len, ends)))
    shifted += np.concatenate(ends)
    return arrays.run_end_encoded(pa.concat_arrays(keys), shifted)


def _unverified_times(
    spans: _Spans, columns: Mapping[str, arrays.Column], time: str | None
) -> arrays.Column | None:
    """Return the times, if they are among the columns and their order is still to be checked."""
    is_verified = all(rows in source.directory.verified for source, rows in spans)
    return None if is_verified or time is None else columns.get(names.fold(time))


def _verify_times(spans: _Spans, keys: arrays.Column, times: arrays.Column) -> None:
    _check_times(keys, times)
    for source, rows in spans:
        if len(source.directory.verified) < _MOST_VERIFIED:
            source.directory.verified.add(rows)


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
