"""Joins Parquet files with one schema into one file, without decoding them.

pyarrow encodes a file on one core. This way every task encodes its own row groups.
"""

import secrets
import shutil
from collections.abc import Collection, Iterable
from tempfile import SpooledTemporaryFile
from typing import BinaryIO

import pyarrow as pa

from cohabit.common import thrift
from cohabit.common.units import MIB
from cohabit.tables.layout.key_directory import footer_start

_MAGIC = b"PAR1"
_FOOTER_BYTES_IN_MEMORY = 8 * MIB

# Field ids from parquet.thrift.
_FILE_SCHEMA, _FILE_ROWS, _FILE_ROW_GROUPS = 2, 3, 4
_PHYSICAL_TYPE, _LOGICAL_TYPE, _TIME, _IS_ADJUSTED_TO_UTC = 1, 10, 7, 1
_GROUP_COLUMNS, _GROUP_ROWS, _GROUP_OFFSET, _GROUP_ORDINAL = 1, 3, 5, 7
_CHUNK_OFFSET, _CHUNK_METADATA = 2, 3
_CHUNK_INDEXES = (4, 5, 6, 7)
_PAGE_OFFSETS = (9, 10, 11)


def stitch(
    empty: pa.Buffer, files: Iterable[pa.Buffer], sink: BinaryIO, zoned: Collection[int] = ()
) -> None:
    """Write the row groups of `files` as one Parquet file, with the schema of the file `empty`.

    The leaves with the numbers in `zoned` are times of day in UTC. Arrow says that of all or none.
    """
    sink.write(_MAGIC)
    position, rows, count = len(_MAGIC), 0, 0
    # The footer describes each column of each row group, so that of a wide result is large.
    with SpooledTemporaryFile(_FOOTER_BYTES_IN_MEMORY) as groups:
        for file in files:
            body, footer = _split(file)
            for group in footer[_FILE_ROW_GROUPS][1][1]:
                _move(group, position - len(_MAGIC))
                rows, count = rows + group[_GROUP_ROWS][1], count + 1
                groups.write(thrift.encode(thrift.STRUCT, group))
            sink.write(body)
            position += body.size
        before, after = _footer_around_groups(empty, rows, count, zoned)
        size = len(before) + groups.tell() + len(after)
        sink.write(before)
        groups.seek(0)
        shutil.copyfileobj(groups, sink)
    sink.write(after + size.to_bytes(4, "little") + _MAGIC)


def _footer_around_groups(
    empty: pa.Buffer, rows: int, count: int, zoned: Collection[int]
) -> tuple[bytes, bytes]:
    _, footer = _split(empty)
    leaves = [element for element in footer[_FILE_SCHEMA][1][1] if _PHYSICAL_TYPE in element]
    for index in zoned:
        leaves[index][_LOGICAL_TYPE][1][_TIME][1][_IS_ADJUSTED_TO_UTC] = [thrift.TRUE, b""]
    mark = secrets.token_bytes(16)
    footer[_FILE_ROWS] = [thrift.I64, rows]
    footer[_FILE_ROW_GROUPS] = [thrift.LIST, (thrift.STRUCT, [mark] * count)]
    parts = thrift.encode(thrift.STRUCT, footer).split(mark)
    return parts[0], b"".join(parts[1:])


def _split(file: pa.Buffer) -> tuple[pa.Buffer, thrift.Struct]:
    end = file.size - 8
    start = footer_start(file[end:].to_pybytes(), file.size)
    return file[len(_MAGIC) : start], thrift.Decoder(file[start:end].to_pybytes()).struct()


def _move(group: thrift.Struct, distance: int) -> None:
    group.pop(_GROUP_ORDINAL, None)
    offsets = [group.get(_GROUP_OFFSET)]
    for chunk in group[_GROUP_COLUMNS][1][1]:
        # A page index holds offsets of its own, so it would be wrong from here on.
        for field in _CHUNK_INDEXES:
            chunk.pop(field, None)
        offsets += [chunk.get(_CHUNK_OFFSET), *map(chunk[_CHUNK_METADATA][1].get, _PAGE_OFFSETS)]
    for offset in offsets:
        if offset is not None and offset[1]:
            offset[1] += distance
