"""Decodes the text column that a run is sorted by, with one string for each key.

Arrow would hash every value of each page into a new dictionary. In a sorted column equal values
are neighbours, so it is enough to compare a value with the one before it.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cohabit.catalog.records import StoredFile
from cohabit.common import arrays, thrift
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.files.runtime.reader import Reader

FEWEST_ROWS = 4096
"""For fewer, loading the kernels would take longer than they save."""

_CODECS = {"LZ4": "lz4_raw", "SNAPPY": "snappy", "ZSTD": "zstd"}
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_PLAIN, _RLE_DICTIONARY = 0, 8
_MOST_HEADER_BYTES = 16_384
_ROW, _KEYS, _CAPACITY = 0, 1, 2
"""The places in the kernels' state: the next row, the keys so far, and the room for their bytes."""


def sorted_text(
    reader: Reader, stored: StoredFile, file: pq.ParquetFile, name: str
) -> pa.Array | None:
    """None if the column is not plainly of this kind, and has to be left to Arrow."""
    metadata, kind = file.metadata, file.schema_arrow.field(name).type
    if (
        metadata.num_rows < FEWEST_ROWS
        or not is_bytes(kind)
        or (chunks := _chunks(file, name)) is None
    ):
        return None
    capacity = sum(chunk.total_uncompressed_size for chunk in chunks)
    if capacity >= 2**31:
        return None
    rows, state = metadata.num_rows, np.array([0, 0, capacity], np.int64)
    indices, offsets = (arrays.scratch(rows // 2 + 1).view(np.int32) for _ in range(2))
    data = arrays.scratch(capacity // 8 + 1).view(np.uint8)
    offsets[0] = 0
    for chunk in chunks:
        if not _decode(_pages(reader, stored, chunk), rows, offsets, data, indices, state):
            return None
    if state[_ROW] != rows:
        return None
    count = int(state[_KEYS])
    buffers = [
        None,
        pa.py_buffer(offsets[: count + 1].copy()),
        pa.py_buffer(data[: offsets[count]]),
    ]
    keys = pa.Array.from_buffers(kind, count, buffers)
    if count == rows:
        return keys
    return pa.DictionaryArray.from_arrays(arrays.arrow(indices[:rows]), keys, safe=False)


def _chunks(file: pq.ParquetFile, name: str) -> list[pq.ColumnChunkMetaData] | None:
    """The column's, if each row group is sorted by it and it has no null."""
    found = []
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        if not group.sorting_columns:
            return None
        index = group.sorting_columns[0].column_index
        chunk = group.column(index)
        has_no_null = chunk.is_stats_set and chunk.statistics.null_count == 0
        is_optional = file.schema.column(index).max_definition_level == 1
        if not (chunk.path_in_schema == name and has_no_null and is_optional):
            return None
        found.append(chunk)
    return found if all(chunk.compression in _CODECS for chunk in found) else None


def _pages(
    reader: Reader, stored: StoredFile, chunk: pq.ColumnChunkMetaData
) -> Iterator[tuple[thrift.Struct, Bytes]]:
    """It stops at a page of another kind, which leaves the column short of rows."""
    start = chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset
    rest = reader.read(stored, start, start + chunk.total_compressed_size)
    codec = pa.Codec(_CODECS[chunk.compression])
    while rest.size:
        decoder = thrift.Decoder(rest[:_MOST_HEADER_BYTES].to_pybytes())
        header = decoder.struct()
        if header[1][1] not in (_DATA_PAGE, _DICTIONARY_PAGE):
            return
        size, end = header[2][1], decoder.position + header[3][1]
        yield header, np.frombuffer(codec.decompress(rest[decoder.position : end], size), np.uint8)
        rest = rest[end:]


def _decode(
    pages: Iterator[tuple[thrift.Struct, Bytes]],
    rows: int,
    offsets: Int32s,
    data: Bytes,
    indices: Int32s,
    state: Int64s,
) -> bool:
    """Append one column chunk. The numbers are field ids of Parquet's `PageHeader`."""
    dictionary, places = np.empty(0, np.uint8), np.zeros(1, np.int32)
    for header, page in pages:
        if header[1][1] == _DICTIONARY_PAGE:
            dictionary, places = page, np.empty(header[7][1][1][1] + 1, np.int32)
            if _find_values(page, len(page), len(places) - 1, places) < 0:
                return False
            continue
        count, encoding = (header[5][1][field][1] for field in (1, 2))
        # The definition levels come first, after their length. They all say "not null".
        values = page[4 + int.from_bytes(page[:4].tobytes(), "little") :]
        if state[_ROW] + count > rows or encoding not in (_PLAIN, _RLE_DICTIONARY):
            return False
        out = (offsets, data, indices, state)
        if encoding == _PLAIN:
            status = _append_plain(values, len(values), count, *out)
        else:
            entries = len(places) - 1
            status = _append_encoded(values, len(values), count, dictionary, places, entries, *out)
        if status < 0:
            return False
    return True


# Each kernel returns -1 where it would leave its arrays.


@kernel
def _find_values(page: Bytes, size: int, count: int, places: Int32s) -> int:
    """Where each value's length stands, and where the last value ends."""
    at = 0
    for entry in range(count):
        places[entry] = at
        if at + 4 > size:
            return -1
        at += 4 + _length(page, at)
        if at > size:
            return -1
    places[count] = at
    return 0


@kernel
def _append_plain(
    page: Bytes, size: int, count: int, offsets: Int32s, data: Bytes, indices: Int32s, state: Int64s
) -> int:
    at, row = 0, state[_ROW]
    for number in range(count):
        if at + 4 > size or at + 4 + _length(page, at) > size:
            return -1
        key = _key_of(page, at + 4, _length(page, at), offsets, data, state)
        if key < 0:
            return -1
        indices[row + number] = key
        at += 4 + _length(page, at)
    state[_ROW] = row + count
    return 0


@kernel
def _append_encoded(
    page: Bytes,
    size: int,
    count: int,
    dictionary: Bytes,
    places: Int32s,
    entries: int,
    offsets: Int32s,
    data: Bytes,
    indices: Int32s,
    state: Int64s,
) -> int:
    row = state[_ROW]
    if _unpack(page, size, row, row + count, indices) < 0:
        return -1
    last_entry, key = -1, 0
    for at in range(row, row + count):
        entry = indices[at]
        if entry != last_entry:
            if entry < 0 or entry >= entries:
                return -1
            start = places[entry] + 4
            key = _key_of(dictionary, start, places[entry + 1] - start, offsets, data, state)
            if key < 0:
                return -1
            last_entry = entry
        indices[at] = key
    state[_ROW] = row + count
    return 0


def _unpack(page: Bytes, size: int, row: int, stop: int, indices: Int32s) -> int:
    """Parquet's hybrid of repeated and bit-packed values, after a byte with their width."""
    if size < 1 or page[0] > 31:
        return -1
    width, at = _byte(page, 0), 1
    mask = (1 << width) - 1
    while row < stop:
        header, shift, byte = 0, 0, 128
        while byte >= 128:
            if at >= size or shift > 28:
                return -1
            byte = _byte(page, at)
            header, shift, at = header | (byte & 127) << shift, shift + 7, at + 1
        is_packed = header & 1
        end = at + ((header >> 1) * width if is_packed else (width + 7) >> 3)
        last = min(stop, row + ((header >> 1) * 8 if is_packed else header >> 1))
        if end > size:
            return -1
        bits, held = 0, 0
        for target in range(row, last):
            while held < width:
                bits, held, at = bits | _byte(page, at) << held, held + 8, at + 1
            indices[target] = bits & mask
            if is_packed:
                bits, held = bits >> width, held - width
        row, at = last, end
    return 0


def _byte(page: Bytes, at: int) -> int:
    """Widened first, as arithmetic on an unsigned value would stay unsigned."""
    return int(np.int64(page[at]))


def _length(page: Bytes, at: int) -> int:
    length = 0
    for byte in range(4):
        length |= _byte(page, at + byte) << 8 * byte
    return length


def _key_of(
    source: Bytes, start: int, length: int, offsets: Int32s, data: Bytes, state: Int64s
) -> int:
    """The number of the last key if the value equals it, and else that of a new key."""
    keys = int(state[_KEYS])
    end = offsets[keys]
    if keys > 0 and end - offsets[keys - 1] == length:
        same = 0
        while same < length and data[end - length + same] == source[start + same]:
            same += 1
        if same == length:
            return keys - 1
    if end + length > state[_CAPACITY]:
        return -1
    for byte in range(length):
        data[end + byte] = source[start + byte]
    offsets[keys + 1], state[_KEYS] = end + length, keys + 1
    return keys
