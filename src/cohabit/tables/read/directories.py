"""Reads a run through its key directory: just some rows, and the key without decoding it."""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from contextlib import suppress
from operator import itemgetter

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Run, StoredFile
from cohabit.common import arrays, names
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int32s
from cohabit.errors import StoreError
from cohabit.files.runtime.reader import OpenFile, Reader
from cohabit.tables.layout import key_directory
from cohabit.tables.layout.key_directory import (
    ENCODING,
    FIRST_ROW,
    INDICES,
    MAGIC,
    ColumnPages,
    Key,
    KeyDirectory,
)
from cohabit.tables.layout.ordering import changes
from cohabit.tables.read.pages import DamagedPageError, Pages

_MOST_KEPT = 2048
_kept: OrderedDict[tuple[str, bytes], KeyDirectory | None] = OrderedDict()
"""Files never change, and their checksums tell those of two stores apart."""


def directory_of(reader: Reader, run: Run) -> KeyDirectory | None:
    if run.to_sort_by or run.bounds:
        return None
    identity = (run.file.path, run.file.checksums)
    with suppress(KeyError):
        return _kept[identity]
    found = _kept[identity] = _read_directory(reader.open(run.file), run.file)
    if len(_kept) > _MOST_KEPT:
        _kept.popitem(last=False)
    return found


def _read_directory(source: OpenFile, file: StoredFile) -> KeyDirectory | None:
    end = key_directory.footer_start(
        source.between(file.size - 8, file.size).to_pybytes(), file.size
    )
    trailer = source.between(max(0, end - 4 - len(MAGIC)), max(0, end)).to_pybytes()
    if trailer[4:] != MAGIC:
        return None
    end -= len(trailer)
    index = source.between(end - int.from_bytes(trailer[:4], "little"), end)
    # A copy is aligned, and does not hold on to the blocks around it.
    return key_directory.parse(pa.py_buffer(index.to_pybytes()))


class DirectoryReader:
    """One task's access to a run that has a directory. It keeps keys until their rows are read."""

    def __init__(self, reader: Reader, run: Run, directory: KeyDirectory) -> None:
        self.directory = directory
        self._run = run
        self._source = reader.open(run.file)
        self._groups: dict[int, pa.RunEndEncodedArray] = {}

    def has(self, name: str) -> bool:
        return names.fold(name) in self.directory.columns

    def first_row(self, key: Key) -> int:
        """The first whose key is not below this one. Nulls are below all."""
        rows, mark = self.directory.mark_rows, bisect_left(self.directory.mark_keys, key)
        if mark == len(rows):
            return self._run.rows
        if mark == 0 or rows[mark - 1] + 1 == rows[mark]:
            return rows[mark]
        number = rows[mark] // self.directory.group_rows
        group = self._keys_of(number)
        keys = key_directory.ordered(group.values)
        below = bisect_left(range(len(keys)), key, key=lambda index: keys[index].as_py())
        return int(self.directory.groups[number].start + group.run_ends[below - 1].as_py())

    def column(self, name: str, rows: range) -> arrays.Column:
        """The key is run-end encoded, unless some of it is null. Text may be a dictionary."""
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
            self._groups[number] = arrays.run_end_encoded(*self._read_keys(number))
        return self._groups[number]

    def _read_keys(self, number: int) -> tuple[pa.Array, Int32s]:
        group, kind = self.directory.groups[number], self.directory.key.type
        column = self.directory.columns[names.fold(self.directory.key.name)]
        if not group.offset:
            values = arrays.integers(self._values(column, range(group.start, group.stop)))
            firsts = np.flatnonzero(changes([values]))
            ends = np.append(firsts[1:], len(values)).astype(np.int32)
            return arrays.arrow(values.take(firsts), kind), ends
        width = 0 if is_bytes(kind) else kind.byte_width
        stored = self._source.between(group.offset, group.offset + group.keys * (4 + width))
        ends = np.frombuffer(stored, np.int32, group.keys).copy()
        if width:
            numbers = np.frombuffer(stored, f"i{width}", offset=4 * group.keys)
            return arrays.arrow(numbers.copy(), kind), ends
        page = column.dictionaries[number * self.directory.group_rows]
        return self._decoded(Pages([page], kind, self.directory.key_compression)).dictionary, ends

    def _values(self, column: ColumnPages, rows: range) -> pa.Array:
        """`rows` are in one row group."""
        first = bisect_right(column.listed, rows.start, key=itemgetter(FIRST_ROW)) - 1
        wanted = column.listed[
            first : bisect_left(column.listed, rows.stop, key=itemgetter(FIRST_ROW))
        ]
        skipped = rows.start - wanted[0][FIRST_ROW]
        if wanted[0][ENCODING] == INDICES:
            wanted.insert(
                0, column.dictionaries[rows.start - rows.start % self.directory.group_rows]
            )
        return self._decoded(Pages(wanted, column.type, self.directory.compression)).slice(
            skipped, len(rows)
        )

    def _decoded(self, pages: Pages) -> pa.Array:
        try:
            return pages.decode([self._source.between(*span) for span in pages.spans])
        except DamagedPageError:
            raise StoreError(
                f"a page of {self._run.file.name} is not valid, though its checksum is right"
            ) from None


def _chunked(chunks: list[pa.Array]) -> arrays.Column:
    return chunks[0] if len(chunks) == 1 else pa.chunked_array(chunks)
