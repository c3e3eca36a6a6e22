"""Writes a run's key directory: its distinct keys with their rows, and each column's pages.

It lies inside the run's file, between the last row group and the footer, where Parquet's readers
never look. So it is replicated, verified, repaired and erased with the run. A run without one is
read through Arrow. docs/stored-format.md has the layout.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays, thrift
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int32s, Int64s
from cohabit.tables.layout.ordering import changes

MAGIC = b"COHABKD1"
MARK_ROWS = 8192
MOST_COLUMNS = 256
"""A wider run lists only the pages of its key."""

PAGE_FIELDS = 6
OFFSET, STORED_BYTES, PLAIN_BYTES, FIRST_ROW, VALUES, ENCODING = range(PAGE_FIELDS)
DICTIONARY, PLAIN, DELTA, INDICES = -1, 0, 5, 8
"""Parquet's numbers for the encodings, and one of our own for a dictionary page."""

Key = bytes | int
"""A value of the key's first column, in a form that Python orders as runs do."""

_Page = tuple[int, ...]

_FEWEST_ROWS_A_KEY = 5
_SAMPLE_BYTES = 16_384
_WORTH_COMPRESSING = 0.7
_DICTIONARY_PAGE = 2
_PHYSICAL_TYPES = {"INT32": 4, "INT64": 8, "FLOAT": 4, "DOUBLE": 8, "BYTE_ARRAY": 0}


class DamageError(Exception):
    """Part of a run is not valid. Its reader adds the name of the file."""


class KeyGroup(NamedTuple):
    """The keys of one row group. One key may end a group and begin the next."""

    start: int
    """The first row whose key is not null."""
    stop: int
    keys: int
    offset: int
    """Where each key's end is, as an int32 counted from `start`. Keys that are numbers follow.

    The offset is 0 for numbers that seldom repeat, whose column is no larger than such a list.
    """


class SortedKeys:
    """The first key column of a sorted run that is about to be written."""

    def __init__(self, column: pa.Array, codes: Int64s, group_rows: int, compression: str) -> None:
        """Find each row group's keys, from `codes` that are equal just where the keys are."""
        self.group_rows = group_rows
        self._compression = compression
        self._column = column
        self._type = arrays.decoded(column[:0]).type
        self._groups: list[tuple[range, pa.Array, Int32s]] = []
        for first in range(0, len(column), group_rows):
            stop = min(first + group_rows, len(column))
            start = min(max(first, column.null_count), stop)
            heads = np.flatnonzero(changes([codes[start:stop]]))
            keys = arrays.decoded(column.take(arrays.arrow(heads + start)))
            ends = np.append(heads, stop - start)[1:].astype(np.int32)
            self._groups.append((range(start, stop), keys, ends))
        self.is_raw = compression == "snappy" and is_bytes(self._type) and self._look_random()

    def _look_random(self) -> bool:
        # Snappy saves little on ids such as UUIDs, and takes longer than all other decoding.
        sample = self._groups[-1][1].buffers()[2][:_SAMPLE_BYTES]
        return bool(pa.compress(sample, "snappy").size > _WORTH_COMPRESSING * sample.size)

    def for_parquet(self) -> arrays.Column:
        """Return the column to write. Text gets a dictionary of each row group's keys."""
        if not is_bytes(self._type):
            return self._column
        chunks = []
        for number, (rows, keys, ends) in enumerate(self._groups):
            nulls = pa.nulls(rows.start - number * self.group_rows, pa.int32())
            indices = np.repeat(np.arange(len(ends), dtype=np.int32), np.diff(ends, prepend=0))
            both = pa.concat_arrays([nulls, arrays.arrow(indices)])
            chunks.append(pa.DictionaryArray.from_arrays(both, keys, safe=False))
        return pa.chunked_array(chunks)

    def added_to(self, file: pa.Buffer, schema: pa.Schema, key: str) -> pa.Buffer:
        """Return the Parquet file with its directory inserted."""
        columns = _columns(file, schema, key)
        if is_bytes(self._type) and not self._has_dictionaries(columns.get(key)):
            return file
        footer = footer_start(file[file.size - 8 :].to_pybytes(), file.size)
        sink, groups = pa.BufferOutputStream(), list[int]()
        sink.write(file[:footer])
        for rows, keys, ends in self._groups:
            is_listed = is_bytes(self._type) or len(ends) * _FEWEST_ROWS_A_KEY <= len(rows)
            groups += KeyGroup(rows.start, rows.stop, len(ends), sink.tell() if is_listed else 0)
            if is_listed:
                sink.write(ends)
            if is_listed and not is_bytes(self._type):
                sink.write(arrays.integers(keys))
        marks = np.array(
            sorted({row for rows, *_ in self._groups for row in (*rows[::MARK_ROWS], *rows[-1:])}),
            np.int64,
        )
        numbers = _as_lists([groups, marks.tolist(), *(chain(*each) for each in columns.values())])
        lists = {
            "groups": numbers[:1],
            "mark rows": numbers[1:2],
            "mark keys": _as_list(arrays.decoded(self._column.take(arrays.arrow(marks)))),
            # An empty list is enough to tell a column's name and type.
            **{f"type of {name}": _empty_list(schema.field(name).type) for name in columns},
            **{f"pages of {name}": numbers.slice(at, 1) for at, name in enumerate(columns, 2)},
        }
        settings = {
            "key": key,
            "compression": self._compression,
            "key compression": "none" if self.is_raw else self._compression,
            "group rows": str(self.group_rows),
        }
        row = pa.Table.from_arrays(list(lists.values()), names=list(lists))
        index = arrays.to_ipc(row.replace_schema_metadata(settings), None)
        for part in (index, index.size.to_bytes(4, "little"), MAGIC, file[footer:]):
            sink.write(part)
        return sink.getvalue()

    def _has_dictionaries(self, pages: list[_Page] | None) -> bool:
        """Tell whether Arrow has written the key's dictionaries as they were given."""
        if pages is None or any(page[ENCODING] == PLAIN for page in pages):
            return False
        entries = [page[VALUES] for page in pages if page[ENCODING] == DICTIONARY]
        return entries == [len(ends) for _, _, ends in self._groups]


def footer_start(end: bytes, file_size: int) -> int:
    """Return where a Parquet file's footer begins, from at least its last eight bytes."""
    return file_size - 8 - int.from_bytes(end[-8:-4], "little")


def ordered(keys: pa.Array) -> pa.Array:
    """View keys in the type whose Python values are `Key`s."""
    if types.is_date32(keys.type):
        return keys.view(pa.int32())
    return keys.view(pa.binary()) if is_bytes(keys.type) else keys


@lru_cache(64)
def stored_width(data_type: pa.DataType) -> int | None:
    """Return a value's bytes in Parquet: 0 for text, and None if kernels do not decode it."""
    if is_bytes(data_type):
        return 0
    is_time = types.is_timestamp(data_type) or types.is_date32(data_type)
    is_float = data_type in (pa.float32(), pa.float64())
    is_decoded = is_time or is_float or types.is_signed_integer(data_type)
    return max(4, data_type.byte_width) if is_decoded else None


def _as_list(values: pa.Array) -> pa.Array:
    return pa.ListArray.from_arrays(arrays.arrow(np.array([0, len(values)], np.int32)), values)


def _as_lists(lists: Sequence[Iterable[int]]) -> pa.Array:
    """Make one array of all the lists, as each of Arrow's objects costs a small run much time."""
    values, offsets = list[int](), [0]
    for each in lists:
        values += each
        offsets.append(len(values))
    return pa.ListArray.from_arrays(
        arrays.arrow(np.array(offsets, np.int32)), arrays.arrow(np.array(values, np.int64))
    )


@lru_cache(64)
def _empty_list(data_type: pa.DataType) -> pa.Array:
    return _as_list(pa.nulls(0, data_type))


def _columns(file: pa.Buffer, schema: pa.Schema, key: str) -> dict[str, list[_Page]]:
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(pa.BufferReader(file))
    groups, found = list(map(metadata.row_group, range(metadata.num_row_groups))), {}
    data = memoryview(file).cast("B")
    wanted = set(schema.names) if len(schema) <= MOST_COLUMNS else {key}
    for index, column in enumerate(map(metadata.schema.column, range(metadata.num_columns))):
        if column.name != column.path or column.name not in wanted:
            continue
        width = stored_width(schema.field(column.name).type)
        if width == _PHYSICAL_TYPES.get(column.physical_type, -1) and column.max_definition_level:
            pages = list(_pages(data, [group.column(index) for group in groups]))
            if {page[ENCODING] for page in pages} <= {DICTIONARY, PLAIN, DELTA, INDICES}:
                found[column.name] = pages
    return found


def _pages(file: memoryview, chunks: Sequence[Any]) -> Iterator[_Page]:
    """List the pages of a column's chunks, from the numbered fields of each `PageHeader`."""
    row = 0
    for chunk in chunks:
        at = chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset
        end = at + chunk.total_compressed_size
        while at < end:
            decoder = thrift.Decoder(file[at:end])
            header = decoder.struct()
            kind, plain_bytes, stored_bytes = (header[field][1] for field in (1, 2, 3))
            at += decoder.position
            if kind == _DICTIONARY_PAGE:
                yield at, stored_bytes, plain_bytes, row, header[7][1][1][1], DICTIONARY
            else:
                values, encoding = (header[5][1][field][1] for field in (1, 2))
                yield at, stored_bytes, plain_bytes, row, values, encoding
                row += values
            at += stored_bytes
